"""A frontier of finished lines, with the model's belief over it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.payoffs.process import Process
from gpvoc.policies.base import Policy, Situation
from gpvoc.strategies.base import Outlook
from gpvoc.strategies.payoffs.surrogate import Surrogate
from gpvoc.strategies.payoffs.tally import COUNT, FAILURES, MEAN, PENDING, Design, Tally
from gpvoc.trees.frontier import Frontier

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

DECISION_ROUNDS = 2  # of sampling hyperparameters


class Cut:
    """A frontier, and the design at each of its leaves.

    Attributes:
        firsts: `[m]` the first leaf that has the same design as each.
    """

    def __init__(self, frontier: Frontier, designs: Sequence[Design]) -> None:
        self.frontier, self.designs = frontier, designs
        self.points = np.array([design.point for design in designs])
        self.leaf_of: dict[Hashable, int] = {}
        self.firsts = np.array([self.leaf_of.setdefault(d.key, i) for i, d in enumerate(designs)])

    def numbers(self, tally: Tally) -> Ints:
        """`[m]` each leaf's number in the tally, or one past it."""
        numbers = len(tally) + np.arange(len(self.designs))
        for key, number in tally.numbers.items():
            if key in self.leaf_of:
                numbers[self.leaf_of[key]] = number
        return numbers[self.firsts]


class Scene(Outlook):
    """The belief is of warped payoffs. Estimates and draws are in the user's units."""

    def __init__(self, cut: Cut, surrogate: Surrogate, tally: Tally, policy: Policy) -> None:
        self.cut, self.frontier, self._surrogate = cut, cut.frontier, surrogate
        self._tally, self._policy, self.numbers = tally, policy, cut.numbers(tally)
        self.belief = self._belief(surrogate.central)
        self.rows = tally.rows(self.numbers)
        self.frontier.forest.table[self.frontier.edges, :PENDING] = self.rows[:, :PENDING]

    def observe(self, leaf: int, payoff: float) -> None:
        """Take in a result without revising the model. Only for payoffs that are not warped."""
        self.belief.observe(leaf, payoff)
        self.rows[leaf] = self._tally.table[self._tally.numbers[self.cut.designs[leaf].key]]
        self.frontier.forest.table[self.frontier.edges[leaf], :PENDING] = self.rows[leaf, :PENDING]

    def open_situation(self, n: int, budget: int | None, rng: np.random.Generator) -> Situation:
        """For choosing `n` leaves, with pending trials counted in and settled leaves left out."""
        tally, pending = self._tally, np.flatnonzero(self._tally.table[:, PENDING])
        leaves = [
            self.cut.leaf_of[key]
            for number in pending
            if (key := tally.designs[number].key) in self.cut.leaf_of
            for _ in range(int(tally.table[number, PENDING]))
        ]
        belief = self.belief.assuming(np.array(leaves)) if leaves or n > 1 else self.belief
        situation = Situation(self.frontier, belief, budget, rng)
        if self._surrogate.exact:
            situation.forbid(self.rows[:, COUNT] > 0)
        return situation

    def situation(self, rng: np.random.Generator) -> Situation:
        self.belief.prior.inputs = self._inputs[: len(self.numbers)]
        return Situation(self.frontier, self.belief, None, rng)

    def estimates(self) -> Floats:
        return self._surrogate.warp.undo(self.belief.means)

    def voc(self, rng: np.random.Generator) -> Floats:
        return self._policy.voc(self.situation(rng))

    def root_draws(self, rng: np.random.Generator) -> Floats:
        processes, sign = self._surrogate.sample(DECISION_ROUNDS), self.frontier.sign
        situations = (Situation(self.frontier, self._belief(p), None, rng) for p in processes)
        draws = np.hstack([situation.root_draws(len(processes)) for situation in situations])
        return sign * self._surrogate.warp.undo(sign * draws)

    def observations(self) -> tuple[Floats, Floats]:
        numbers, payoffs = self._results
        return self._surrogate.columns.features(self._tally.points[numbers]), payoffs

    def model(self) -> "SingleTaskGP":
        from gpvoc.gp.model import exact_gp  # BoTorch is slow to import

        surrogate, (numbers, payoffs) = self._surrogate, self._results
        kept = np.isin(numbers, surrogate.numbers)
        rows, hypothesis = (
            np.searchsorted(surrogate.numbers, numbers[kept]),
            surrogate.central.hypothesis,
        )
        means = self._tally.table[numbers[kept], MEAN]
        warped = surrogate.evidence.mean[rows] + surrogate.warp.slope(means) * (
            payoffs[kept] - means
        )
        variances = hypothesis.moments(self._tally.points[numbers[kept]])[1]
        inputs = self._inputs[len(self.numbers) :][rows]
        return exact_gp(hypothesis.modules(), inputs, warped, hypothesis.noise, variances)

    @property
    def failed(self) -> Mask:
        """`[m]` mask of the leaves that have given nothing but failures."""
        return (self.rows[:, FAILURES] > 0) & (self.rows[:, COUNT] == 0)

    @property
    def _results(self) -> tuple[Ints, Floats]:
        numbers, payoffs = np.array(self._tally.results).reshape(-1, 2).T
        return numbers.astype(np.int64), payoffs.copy()

    @cached_property
    def _inputs(self) -> Floats:
        """The features of the leaves and then of the results, numbered if that tells more apart."""
        surrogate = self._surrogate
        numbers = np.concatenate([self.numbers, surrogate.numbers])
        points = np.vstack([self.cut.points, self._tally.points[surrogate.numbers]])
        features = surrogate.columns.features(points)
        alike = len(np.unique(features, axis=0)) < len(np.unique(numbers))
        own = surrogate.central.hypothesis.own
        return np.column_stack([features, numbers]) if alike and own else features

    def _belief(self, process: Process) -> Belief:
        prior = self._surrogate.at(process, self.cut.points, self.numbers)
        return posterior(prior, Evidence.none(len(self.numbers)))
