"""What the frontiers for payoffs share: every result trains one GP over finished lines."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from gpvoc.core.frontier import Frontier, Result, Settings, Start
from gpvoc.core.tree.cut import Leaf
from gpvoc.extensions.designs.candidates.base import designs_of
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import PENDING, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.prior import Prior
from gpvoc.problem.playout import play_out_keeping_steps
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory


class PayoffFrontier(Frontier):
    """Only a journal's line can be unfinished; a playout ends those.

    Args:
        stock: Some designs like those that will be asked about.
        size: About how many there are in all.
        tame: Whether bad outcomes may be pulled in, which is right only if the best one counts.
    """

    playout = staticmethod(play_out_keeping_steps)
    takes_unreached = False
    effort: float  # of the learner for each result
    chains: int | None = None  # the learner's
    hyperprior = Hyperprior()

    def __init__(
        self,
        moves: RootedProblem,
        encoder: Encoder,
        stock: Sequence[Design],
        size: float,
        tame: bool,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        super().__init__(moves)
        self.encoder, self.size, self._priors = encoder, size, settings.priors
        self._like = np.array([design.point for design in stock])
        self.observations, self._revised = self._untrained(tame * self.sign)
        self._latest: PayoffModel | None = None
        if isinstance(earlier, PayoffFrontier):
            self._inherit(earlier)

    def _untrained(self, sign: int, offset: int = 0) -> tuple[Observations, PayoffModel]:
        """For results whose bad ones the player of `sign` tames. `offset` gives it its own seed."""
        columns, seed = self.encoder.columns, self.moves.seed + offset
        noisy = None if (given := self.dynamics.problem.noisy) is None else bool(given)
        return (
            Observations(len(columns), partial(self.moves.obeys, recorded=True)),
            PayoffModel(
                columns, self._like, self._priors, noisy, sign, seed, self.hyperprior, self.chains
            ),
        )

    @property
    def payoffs(self) -> PayoffModel:
        """The GP of all results so far. Only a revision keeps it, to learn on from."""
        self._latest = self._latest or self._revised.updated(self.observations, self.effort)
        return self._latest

    @property
    def informed(self) -> bool:
        return self._revised.informed

    @property
    def scale(self) -> float | None:
        return self.payoffs.learner.scale

    @property
    def _shown_model(self) -> tuple[PayoffModel, Observations]:
        """The one that users see."""
        return self.payoffs, self.observations

    @property
    def _exact(self) -> bool:
        return self.payoffs.exact

    @property
    def unknowns(self) -> float:
        all_known = self._exact and self.observations.admitted.sum() >= self.size
        return 0 if all_known or self.payoffs.given else self.size

    def prior(self) -> Prior:
        payoffs, observations = self._shown_model
        prior = payoffs.prior(observations)
        if self.dynamics.has_features:
            return prior
        location, scale = payoffs.learner.units  # a code of the steps is of this root alone
        return Prior.independent(location, scale**2, prior.noise)

    def resume(self, line: Trajectory) -> Start:
        if self._finished(line):
            return self.open(self.designs([line])[0])
        return self.end_of(line)

    def open(self, design: Design) -> Start:
        number = self.observations.number(design, self.sign)
        self.observations.table[number, PENDING] += 1
        state, depth = design.line[-1].state, len(design.line)
        return Start(state, True, depth, Leaf(state, None, depth), design.line)

    def release(self, start: Start) -> None:
        if start.terminal:
            self.observations.table[self._number(start.route), PENDING] -= 1

    def forget(self, start: Start) -> None:
        self.observations.discard(self._number(start.route))

    def record(self, start: Start, result: Result) -> Trajectory:
        rest = () if start.terminal else result.estimate.steps
        if rest is None and result.length:  # its seed tells which design the playout went on to
            left, rng = self.dynamics.max_depth - start.depth, generator(result.seed)
            rest = self.playout(self.dynamics, start.state, left, rng).estimate.steps
        (offset, weight), line = self.moves.worth(rest or ()), (*start.route, *(rest or ()))
        if start.terminal or (weight and self._finished(line)):
            self._take(self._number(line), (result.estimate.value - offset) / weight)
        return ()

    def fail(self, start: Start) -> None:
        if start.terminal:
            self.observations.fail(self._number(start.route))
            self._latest = None

    def designs(self, lines: Sequence[Trajectory]) -> list[Design]:
        return designs_of(self.moves, self.encoder, lines)

    def _take(self, number: int, payoff: float) -> None:
        self.observations.record(number, payoff)
        self._latest = None

    def _number(self, line: Trajectory) -> int:
        number = self.observations.numbers.get(self._key(line))
        return self.observations.number(self.designs([line])[0]) if number is None else number

    def _key(self, line: Trajectory) -> Hashable:
        """That of its design, without working out its point."""
        return Design(line, np.zeros(0), *self.moves.worth(line)).key

    def _finished(self, line: Trajectory) -> bool:
        return bool(line) and not self.dynamics.options(line[-1].state)

    def _inherit(self, earlier: "PayoffFrontier") -> None:
        """Keep the results of the lines that pass through the new root."""
        self._revised.inherit(earlier.payoffs)
        for number, payoff in earlier.observations.results:
            if rest := self._rest_of(earlier, number):
                self.observations.record(self._number(rest), payoff)

    def _rest_of(self, earlier: "PayoffFrontier", number: int) -> Trajectory:
        """What follows this root in an earlier design, if that passes through it."""
        line = earlier.observations.designs[number].line
        states = [earlier.moves.root, *(step.state for step in line)]
        return line[states.index(self.moves.root) :] if self.moves.root in states else ()
