"""The designs that a decision is made among. A root action is worth its best one."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.frontier import Forecast
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import UNMEASURED_DOUBT, Leaves, Path
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.backup import MAX, Edge, Tree, TreeBuilder
from gpvoc.core.tree.cut import Cut
from gpvoc.core.voc import psi
from gpvoc.extensions.designs.model.observations import COUNT, FAILURES, MEAN, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.belief import Belief
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.mdp import Action

FORECAST_DRAWS, PAYOFF_DRAWS = 2048, 480  # the second is shared evenly by up to six beliefs


class Finalists(Leaves):
    """The answer is a measured design, if there is one.

    Args:
        size: About how many designs there are in all.
        shown: Gives the leaves that users see, which spell out every step.

    Attributes:
        firsts: For each design, the place of its first action; one past the last if it has none.
    """

    samples, drawn, doubted_share = 6, 256, 0.4

    def __init__(
        self,
        designs: Sequence[Design],
        actions: Sequence[Action],
        payoffs: PayoffModel,
        observations: Observations,
        sign: int,
        size: float,
        shown: Callable[[], Leaves],
    ) -> None:
        self._designs, self._actions, self._payoffs = designs, actions, payoffs
        self._size = size
        self._sign, self._shown, numbers = sign, shown, observations.find(designs)
        self._surrogate = payoffs.at(np.array([design.point for design in designs]), numbers)
        self._rows, self._terms = observations.rows(numbers), np.array([d[2:] for d in designs]).T
        self.firsts = _places(designs, actions)
        self._viable = (self._rows[:, COUNT] > 0) | (self._rows[:, FAILURES] == 0)
        self._viable |= not self._viable.any()

    @property
    def cut(self) -> Cut:
        return self._shown().cut

    def observations(self) -> tuple[Floats, Floats]:
        return self._shown().observations()

    @property
    def surrogate(self) -> Surrogate:
        return self._surrogate

    @property
    def actions(self) -> Sequence[Action]:
        return self._actions

    @property
    def belief(self) -> Belief:
        return self._beliefs[0]

    def beliefs(self) -> list[Belief]:
        return self._beliefs

    @cached_property
    def _beliefs(self) -> list[Belief]:
        return self.surrogate.samples(self.samples)

    @cached_property
    def tree(self) -> Tree:
        builder, (offsets, weights) = TreeBuilder(len(self._designs)), self._sign * self._terms
        edges: list[list[Edge]] = [[] for _ in range(len(self._actions) + 1)]
        for leaf in np.flatnonzero(self._viable).tolist():
            edges[self.firsts[leaf]].append(Edge(leaf, offsets[leaf], weights[leaf]))
        spreads = np.sqrt(self.belief.prior_variances)
        lowest = (offsets + weights * self.belief.means - 10 * np.abs(weights) * spreads).min()
        hopeless = Edge(builder.zero, lowest)
        builder.add(MAX, [Edge(builder.add(MAX, e)) if e else hopeless for e in edges[:-1]])
        return builder.finish()

    def doubt(self) -> Floats:
        """The more of the space is measured, the less room it has for surprises."""
        factor = np.clip(self._size / 2 / max(self._payoffs.data.size, 1), 1, UNMEASURED_DOUBT)
        return np.where(self._rows[:, COUNT] > 0, 1.0, factor)

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        measured = self._rows[:, COUNT] > 0
        values = self._sign * (self._terms[0] + self._terms[1] * self.payoffs())
        best = int(np.where(measured if measured.any() else self._viable, values, -np.inf).argmax())
        values = np.where(self._viable, values, values.min())
        tops = action_values(values, self.firsts, len(self._actions), values.min(), best)
        return tops, self._designs[best].path

    def payoffs(self) -> Floats:
        """`[m]` estimates. Results are taken at their word until there is a sign of noise."""
        model, measured = self._payoffs, self._rows[:, COUNT] > 0
        payoffs = model.warp.undo(np.mean([belief.means for belief in self._beliefs], axis=0))
        return payoffs if model.noisy else np.where(measured, self._rows[:, MEAN], payoffs)

    def payoff_draws(self, leaves: Ints, rng: np.random.Generator) -> Floats:
        """`[leaves, draws]`, of which some are widened by the doubt."""
        draws = []
        for belief in self._beliefs:
            means, count = belief.means[leaves], PAYOFF_DRAWS // len(self._beliefs)
            errors = psi.draw_leaves(0 * means, belief.block(leaves, leaves), rng, count)
            errors[:, self.doubted(count)] *= self.doubt()[leaves, None]
            draws.append(means[:, None] + errors)
        return self._payoffs.warp.undo(np.hstack(draws))

    def forecast(self, rng: np.random.Generator) -> Forecast:
        values, outcomes, everyone = [], [], np.arange(len(self._designs))
        for belief in self._beliefs:
            count = FORECAST_DRAWS // len(self._beliefs)
            values.append(psi.draw_leaves(belief.means, belief.block(everyone), rng, count))
            outcomes.append(rng.normal(values[-1], belief.noises[:, None] ** 0.5))
        (offsets, weights), undo = self._terms[:, :, None], self._payoffs.warp.undo
        return Forecast(*(offsets + weights * undo(np.hstack(d)) for d in (values, outcomes)))


def action_values(
    values: Floats, firsts: Ints, actions: int, floor: float, answer: int | None = None
) -> Floats:
    """`[actions, ...]` the best of each one's designs. No guess outranks the design `answer`."""
    tops = np.full((actions + 1, *values.shape[1:]), floor)
    np.maximum.at(tops, firsts, values)
    if answer is not None:
        tops = tops.clip(max=np.nextafter(values[answer], -np.inf))
        tops[firsts[answer]] = values[answer]
    return tops[:-1]


def _places(designs: Sequence[Design], actions: Sequence[Action]) -> Ints:
    place = {action: i for i, action in enumerate(actions)}
    return np.array([place.get(design.line[0].action, len(actions)) for design in designs])
