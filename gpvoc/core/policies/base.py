"""What a policy is: one method for users to write, and a few more that the engine relies on."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, plain_array
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backup import Tree
from gpvoc.core.voc import phi
from gpvoc.errors import DataError, ProblemError
from gpvoc.gp.belief import Belief


class Policy(ABC):
    """A rule for choosing the leaf that gets the next rollout. Subclass it and define `scores`."""

    @abstractmethod
    def scores(self, state: KnowledgeState) -> Tensor:
        """Return `[m]` scores. The highest gets the next rollout; -inf marks a useless leaf.

        The engine leaves out the leaves that cannot be chosen, and breaks ties at random.
        """


class BuiltInPolicy(Policy):
    """A policy that also says how to decide, as the engine needs.

    Attributes:
        name: Its shorthand for `policy=`.
        only_for: The one kind of problem that it can search, as `dispatch.py` names it.
    """

    _stable = ("scores",)
    name: str | None = None
    only_for: str | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        # Some policies override `choose` with a shortcut to the argmax of their own `scores`. A
        # subclass with other scores must not inherit that shortcut.
        super().__init_subclass__(**options)
        if "scores" in vars(cls) and "choose" not in vars(cls):
            cls.choose = BuiltInPolicy.choose  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return repr(self.name) if "name" in vars(type(self)) else f"{type(self).__name__}()"

    def for_new_search(self, exploration: float | None) -> Self:
        """Return the instance for one search to use: a copy, if it keeps a state.

        Args:
            exploration: UCT's constant, if the user has given one.
        """
        return self

    def plan_for(self, budget: int | None) -> None:
        """Take note of the search's budget, if the policy divides it up in advance."""

    def choose(self, state: KnowledgeState) -> int | None:
        """Return the allowed leaf of highest score, or None if no rollout is of any value."""
        scores = self._checked(self.scores(state), state.num_leaves)
        leaf = state.best(scores)
        return None if leaf is None or scores[leaf] == -np.inf else leaf

    def values(self, tree: Tree, belief: Belief, dynamic: Floats) -> Floats:
        """Return the `[actions]` values to decide by, given their ψ. By default they are φ."""
        return phi.static_values(tree, belief.means)

    def voc(self, state: KnowledgeState) -> Floats:
        """Return the `[m]` value of one more rollout at each leaf. By default it is VOC-φ."""
        belief = state.belief
        m = state.num_leaves
        gain = belief.uncertain() / np.sqrt(belief.variances + belief.noises + 1e-300)
        leaves = np.arange(m)
        voc = np.empty(m)
        # The covariance is taken a few rows at a time, since all m² entries may not fit in memory.
        for some in np.array_split(leaves, 1 + m * m // 2**22):
            voc[some] = phi.voc(state.tree, belief.means, belief.block(some, leaves), gain[some])
        return voc

    def _checked(self, given: Tensor, m: int) -> Floats:
        """Return a policy's scores as an array, or raise an error that says what is wrong."""
        source = f"the scores of the policy {self!r}"
        try:
            scores = plain_array(given, source)
        except DataError as error:
            raise ProblemError(f"{error}.") from None
        if scores.shape != (m,):
            found = "are None" if given is None else f"have shape {scores.shape}"
            raise ProblemError(f"{source} {found}; expected shape ({m},), one for each leaf.")
        if np.isnan(scores).any():
            leaf = np.isnan(scores).argmax()
            raise ProblemError(f"{source} have NaN for leaf {leaf}; expected numbers, or -inf.")
        return scores


class SelectionRule(BuiltInPolicy):
    """A policy that picks one leaf outright. That leaf scores 1, and the others 0."""

    @abstractmethod
    def select(self, state: KnowledgeState) -> int | None:
        """Return an allowed leaf, or None if there is none."""

    def choose(self, state: KnowledgeState) -> int | None:
        return self.select(state)

    def scores(self, state: KnowledgeState) -> Tensor:
        return torch.from_numpy(np.arange(state.num_leaves) == self.select(state)).double()


class Preference(SelectionRule):
    """The allowed leaf that ranks highest in an order that is given."""

    def __init__(self, ranks: Floats) -> None:
        self._ranks = ranks

    def select(self, state: KnowledgeState) -> int | None:
        return state.best(self._ranks)


class LeastKnown(SelectionRule):
    """The leaf of highest variance, which spreads out the rollouts of an initial design."""

    def select(self, state: KnowledgeState) -> int | None:
        variances = state.belief.variances
        # Rounding lets the seed break near ties.
        return state.best((variances / (variances.max() or 1)).round(2))
