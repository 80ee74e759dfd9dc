"""What the strategies for payoffs share: every result trains one model of finished lines."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from gpvoc.policies import POLICIES, stopping
from gpvoc.problem.line import Line
from gpvoc.problem.moves import Moves
from gpvoc.problem.playout import Estimate, play_out_keeping_steps
from gpvoc.problem.seeds import generator
from gpvoc.strategies.base import Past, Settings, Start, Strategy
from gpvoc.strategies.payoffs.coders import Coder
from gpvoc.strategies.payoffs.sources.base import designs_of
from gpvoc.strategies.payoffs.surrogate import Surrogate
from gpvoc.strategies.payoffs.tally import PENDING, Design, Tally
from gpvoc.trees.frontier import Leaf


class Payoffs(Strategy):
    """A start's `route` is its line. Only a journal's can be unfinished; a playout ends those.

    Args:
        tame: Whether bad outcomes may be pulled in, which is right only if the best one counts.
    """

    playout = staticmethod(play_out_keeping_steps)

    def __init__(
        self, moves: Moves, coder: Coder, settings: Settings, tame: bool, earlier: Strategy | None
    ) -> None:
        self.moves, self.coder, self.settings = moves, coder, settings
        self.policy, self.sign = POLICIES[settings.policy](), moves.dynamics.sign(moves.root)
        self.tally = Tally(len(coder.columns))
        noisy = None if (given := moves.dynamics.problem.noisy) is None else bool(given)
        self._learnt = Surrogate(coder.columns, settings.prior, noisy, tame * self.sign, moves.seed)
        self._latest: Surrogate | None = None
        if isinstance(earlier, Payoffs):
            self._inherit(earlier)

    @property
    def surrogate(self) -> Surrogate:
        """The model of all results so far."""
        self._latest = self._latest or self._learnt.updated(self.tally)
        return self._latest

    @abstractmethod
    def _choose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Design]:
        """Up to `n` designs to evaluate."""

    @abstractmethod
    def _pays(self, cost: float, rng: np.random.Generator) -> bool:
        """`worth`, for a model that can be believed."""

    @property
    @abstractmethod
    def _size(self) -> float:
        """About how many designs there are."""

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        return list(map(self._open, self._choose(n, budget, rng)))

    def release(self, start: Start) -> None:
        if start.terminal:
            self.tally.table[self._number(start.route), PENDING] -= 1

    def forget(self, start: Start) -> None:
        self.tally.discard(self._number(start.route))

    def record(self, start: Start, estimate: Estimate) -> Line:
        rest = () if start.terminal else estimate.notes or ()
        offset, weight = self.moves.worth(rest)
        line = (*start.route, *rest)
        if start.terminal or (weight and self._finished(line)):
            self._take(self._number(line), (estimate.value - offset) / weight)
        return ()

    def fail(self, start: Start) -> None:
        if start.terminal:
            self.tally.fail(self._number(start.route))
            self._latest = None

    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        surrogate, size = self.surrogate, self._size
        if surrogate.exact and len(self.tally) >= size:
            return self._pays(cost, rng)
        needed = stopping.rollouts_to_learn(surrogate.learner.scale, size, cost)
        return (surrogate.prior is None and len(self.tally.results) < needed) or self._pays(
            cost, rng
        )

    def line(self, start: Start) -> Line:
        return start.route

    def resume(self, line: Line) -> Start:
        if self._finished(line):
            return self._open(self._designs([line])[0])
        return Start(line[-1].state, False, len(line), None, line)

    def restore(self, past: Past) -> None:
        dynamics = self.moves.dynamics
        for line, value, steps, reached, seed, _ in past.results:
            estimate = Estimate(value)
            if steps and reached:  # its seed tells which design the playout went on to
                left = dynamics.max_depth - len(line)
                played = self.playout(dynamics, line[-1].state, left, generator(seed))
                estimate = played.estimate._replace(value=value)
            if reached:
                self.record(Start(None, self._finished(line), len(line), None, line), estimate)

    def _take(self, number: int, payoff: float) -> None:
        self.tally.record(number, payoff)
        self._latest = None

    def _open(self, design: Design) -> Start:
        number = self.tally.number(design, self.sign)
        self.tally.table[number, PENDING] += 1
        state, depth = design.line[-1].state, len(design.line)
        return Start(state, True, depth, Leaf(state, None, depth), design.line)

    def _number(self, line: Line) -> int:
        number = self.tally.numbers.get(self._key(line))
        return self.tally.number(self._designs([line])[0]) if number is None else number

    def _key(self, line: Line) -> Hashable:
        """That of its design, without working out its point."""
        return Design(line, np.zeros(0), *self.moves.worth(line)).key

    def _designs(self, lines: Sequence[Line]) -> list[Design]:
        return designs_of(self.moves, self.coder, lines)

    def _finished(self, line: Line) -> bool:
        return bool(line) and not self.moves.dynamics.options(line[-1].state)

    def _inherit(self, earlier: "Payoffs") -> None:
        """Keep the results of the lines that pass through the new root."""
        self._learnt.learner.inherit(earlier.surrogate.learner)
        for number, payoff in earlier.tally.results:
            line = earlier.tally.designs[number].line
            states = [earlier.moves.root, *(step.state for step in line)]
            if self.moves.root in states:
                self.tally.record(self._number(line[states.index(self.moves.root) :]), payoff)
