"""The designs that a decision is made among. A root action is worth its best one."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.recommendation import Inflation, Recommendation, draw_root_values
from gpvoc.core.tree.backup import MAX, Edge, Tree, TreeBuilder
from gpvoc.core.voc import psi
from gpvoc.extensions.designs.model.observations import COUNT, FAILURES, MEAN, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.belief import Belief
from gpvoc.gp.surrogate import BELIEFS
from gpvoc.problem.mdp import Action

DRAWN_DESIGNS = 256  # whose values are drawn; the others stay at their means
FORECAST_DRAWS, PAYOFF_DRAWS = 2048, 480


class Forecast(NamedTuple):
    """`[designs, draws]` from the posterior: of expected returns, and of single results."""

    values: Floats
    outcomes: Floats


class Finalists:
    """Some designs under the GP of one outcome.

    Args:
        size: About how many designs there are in all.
    """

    def __init__(
        self, designs: Sequence[Design], model: PayoffModel, observations: Observations, size: float
    ) -> None:
        self._designs = designs
        self._model = model
        numbers = observations.find(designs)
        self._beliefs = model.at(np.array([d.point for d in designs]), numbers).samples(BELIEFS)
        self._rows = observations.rows(numbers)
        self._terms = np.array([d.terms for d in designs]).T
        self._measured = self._rows[:, COUNT] > 0
        # The GP may know less than it thinks of designs that were never measured: all the more if
        # its forecasts have been off, and the less if little of the space is left for surprises.
        room = size / 2 / max(model.data.size, 1)
        factor = np.clip(room, 1, Inflation().factor * model.inflation)
        self._inflation = Inflation(np.where(self._measured, 1.0, factor))

    def recommend(
        self, actions: Sequence[Action], sign: int, rng: np.random.Generator
    ) -> Recommendation:
        """Return the best design that was measured, or if none was, the most promising one."""
        viable = self._measured | (self._rows[:, FAILURES] == 0)
        if not viable.any():
            viable[:] = True
        designs = [d if ok else None for d, ok in zip(self._designs, viable, strict=True)]
        tree = first_action_tree(designs, actions, sign, self._beliefs[0])
        draws, inflated = draw_root_values(tree, self._beliefs, self._inflation, rng, DRAWN_DESIGNS)
        values = sign * (self._terms[0] + self._terms[1] * self.payoffs())
        among = self._measured if self._measured.any() else viable
        best = int(np.where(among, values, -np.inf).argmax())
        values = np.where(viable, values, values.min())
        firsts = first_choices(self._designs, actions)
        return Recommendation(
            actions,
            action_values(values, firsts, len(actions), values.min(), best),
            self._designs[best].path,
            sign * self._model.warp.undo(sign * draws),
            psi.probability_best(inflated),
            path_regrets=partial(self._regrets, best, values, viable, sign, rng),
        )

    def _regrets(
        self, answer: int, values: Floats, viable: Mask, sign: int, rng: np.random.Generator
    ) -> Floats:
        """Return draws of how far a design falls short of the best, among the likeliest rivals."""
        errors = np.sqrt(self._beliefs[0].variances) * self._inflation.factor * self._terms[1]
        order = np.argsort(-values - 2 * errors, kind="stable")
        rivals = order[viable[order] & (order != answer)][: DRAWN_DESIGNS - 1]
        drawn = np.append(answer, rivals)
        offsets, weights = self._terms[:, drawn, None]
        payoffs = self.payoff_draws(drawn, rng, FORECAST_DRAWS, self._doubts()[drawn])
        draws = sign * (offsets + weights * payoffs)
        return draws.max(axis=0) - draws[0]

    def _doubts(self) -> Floats:
        """Return the `[m]` variances that allow for noise which few repeats have underrated.

        A search leaves a design alone if its first results happen to be low and alike, so a rule
        that stops when it is sure would pick out just those cases. Student's t with f + 2 degrees
        of freedom has 1 + 2 / f times the variance of the normal.
        """
        belief = self._beliefs[0]
        counts = self._rows[:, COUNT]
        own = np.minimum(belief.noises / counts.clip(min=1), belief.variances)
        return own * 2 / (counts - 1).clip(min=1) * (self._measured & belief.learnt)

    def payoffs(self) -> Floats:
        """Return `[m]` estimates. Results are taken at their word until noise shows."""
        payoffs = self._model.warp.undo(np.mean([belief.means for belief in self._beliefs], axis=0))
        return (
            payoffs if self._model.noisy else np.where(self._measured, self._rows[:, MEAN], payoffs)
        )

    def payoff_draws(
        self,
        leaves: Ints,
        rng: np.random.Generator,
        total: int = PAYOFF_DRAWS,
        doubts: Floats | None = None,
    ) -> Floats:
        """Return `[leaves, draws]` of some designs' payoffs, inflated if the prior is learnt.

        Args:
            doubts: Variances to add to theirs.
        """
        added = 0.0 if doubts is None else np.diag(doubts)
        draws = []
        count = total // len(self._beliefs)
        factors = np.asarray(self._inflation.factor)[leaves, None]
        for belief in self._beliefs:
            errors = psi.draw_leaves(
                np.zeros(len(leaves)), belief.block(leaves, leaves) + added, rng, count
            )
            if belief.learnt:
                errors[:, self._inflation.inflated(errors.shape[1])] *= factors
            draws.append(belief.means[leaves, None] + errors)
        return self._model.warp.undo(np.hstack(draws))

    def forecast(self, rng: np.random.Generator) -> Forecast:
        values = []
        outcomes = []
        count = FORECAST_DRAWS // len(self._beliefs)
        for belief in self._beliefs:
            values.append(psi.draw_leaves(belief.means, belief.whole(), rng, count))
            outcomes.append(rng.normal(values[-1], belief.noises[:, None] ** 0.5))
        offsets, weights = self._terms[:, :, None]
        undo = self._model.warp.undo
        return Forecast(*(offsets + weights * undo(np.hstack(d)) for d in (values, outcomes)))


def first_action_tree(
    designs: Sequence[Design | None], actions: Sequence[Action], sign: int, belief: Belief
) -> Tree:
    """Return the tree in which a root action is worth its best design, and little without one."""
    builder = TreeBuilder(len(designs))
    edges = {action: list[Edge]() for action in actions}
    lows = sign * belief.means - 10 * np.sqrt(belief.prior_variances)
    floor = np.inf
    for leaf, design in enumerate(designs):
        if design and design.trajectory[0].action in edges:
            edges[design.trajectory[0].action].append(
                Edge(leaf, sign * design.offset, sign * design.weight)
            )
            floor = min(floor, sign * design.offset + design.weight * lows[leaf])
    hopeless = Edge(builder.zero, floor if floor < np.inf else 0.0)
    builder.add(MAX, [Edge(builder.add(MAX, own)) if own else hopeless for own in edges.values()])
    return builder.finish()


def first_choices(designs: Sequence[Design], actions: Sequence[Action]) -> Ints:
    """Return the place of each design's first action, or one past the last if it has none."""
    place = {action: i for i, action in enumerate(actions)}
    return np.array([place.get(design.trajectory[0].action, len(actions)) for design in designs])


def action_values(
    values: Floats, firsts: Ints, actions: int, floor: float, answer: int | None = None
) -> Floats:
    """Return `[actions, ...]` the best of each action's designs. None outranks the `answer`."""
    tops = np.full((actions + 1, *values.shape[1:]), floor)
    np.maximum.at(tops, firsts, values)
    if answer is not None:
        tops = tops.clip(max=np.nextafter(values[answer], -np.inf))
        tops[firsts[answer]] = values[answer]
    return tops[:-1]
