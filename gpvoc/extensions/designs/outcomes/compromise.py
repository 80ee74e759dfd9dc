"""The decision among designs with several outcomes."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, Path
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.backup import Tree
from gpvoc.core.tree.cut import Cut
from gpvoc.extensions.designs.finalists import Finalists, action_values
from gpvoc.extensions.designs.model.observations import COUNT, Design, Observations
from gpvoc.extensions.designs.outcomes.models import Standings
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.mdp import Action

WEIGHED = 384  # designs, whose outcomes are drawn for the confidence


class Compromise(Leaves):
    """A root action is worth the utility of its best design.

    Args:
        designs: Those that may be the answer, the best measured one first.
        each: The same designs under each outcome's GP.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        each: Sequence[Finalists],
        standings: Standings,
        observations: Observations,
    ) -> None:
        self._designs, self._each, self._standings = designs, each, standings
        numbers = observations.find(designs).clip(max=len(observations))
        self._whole = np.append(standings.whole, False)[numbers]
        self._measured = np.append(observations.table[:, COUNT] > 0, False)[numbers]
        names, ranked = [goal.name for goal in standings.goals], standings.ranking()
        self.measured = {
            observations.designs[i].path: dict(zip(names, values, strict=True))
            for i, values in zip(ranked, standings.values[ranked].tolist(), strict=True)
        }
        self.front = dict(islice(self.measured.items(), len(standings.front)))

    @property
    def cut(self) -> Cut:
        return self._each[0].cut

    @property
    def surrogate(self) -> Surrogate:
        return self._each[0].surrogate

    @property
    def tree(self) -> Tree:
        return self._each[0].tree

    @property
    def actions(self) -> Sequence[Action]:
        return self._each[0].actions

    def observations(self) -> tuple[Floats, Floats]:
        return self._each[0].observations()

    def own_draws(self, rng: np.random.Generator) -> Floats:
        rows = np.sort(np.argsort(-self._utilities, kind="stable")[:WEIGHED])
        draws = np.stack([each.payoff_draws(rows, rng) for each in self._each], -1)
        utilities, firsts = self._standings.utility(draws), self._each[0].firsts[rows]
        return action_values(utilities, firsts, len(self.actions), utilities.min() - 1)

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        utilities = self._utilities
        among = next(mask for mask in (self._whole, self._measured, ~self._whole) if mask.any())
        best = 0 if self._whole[0] else int(np.where(among, utilities, -np.inf).argmax())
        firsts = self._each[0].firsts
        tops = action_values(utilities, firsts, len(self.actions), utilities.min() - 1, best)
        return tops, self._designs[best].path

    @cached_property
    def _utilities(self) -> Floats:
        return self._standings.utility(np.column_stack([each.payoffs() for each in self._each]))
