"""A frontier at one moment, with the GP over its leaves. Looking at it changes nothing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.backup import Tree, choice_among
from gpvoc.core.tree.best_line import best_line
from gpvoc.core.tree.cut import Cut, cut_at
from gpvoc.core.tree.forest import COUNT, MEAN, Forest
from gpvoc.extensions.designs.outcomes.goals import Outcomes
from gpvoc.gp.belief import DENSE_LEAVES, Belief
from gpvoc.gp.export import Catalogue
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem

DOUBT = 2.5  # returns are biased, since no playout or evaluator plays best
UNMEASURED_DOUBT = 4.0  # payoffs are not, but the GP may know less of the others than it thinks

Path = tuple[Action, ...]
Front = dict[Path, Outcomes]


class Leaves(ABC):
    """Values `[actions]` are those of the root's player.

    Attributes:
        samples: Of the hyperparameters, that a decision averages over; 0 for the central ones.
        drawn: The most leaves whose values are drawn; the others stay at their means.
        front: The best trade-offs, if there are several outcomes.
        measured: All designs that could be on it.
    """

    samples, drawn = 0, DENSE_LEAVES
    front: Front | None = None
    measured: Front | None = None

    @property
    @abstractmethod
    def cut(self) -> Cut: ...

    @property
    @abstractmethod
    def surrogate(self) -> Surrogate: ...

    @abstractmethod
    def observations(self) -> tuple[Floats, Floats]:
        """Features `[n, d]` and returns `[n]` of the results."""

    @property
    def tree(self) -> Tree:
        return self.cut.tree

    @property
    def actions(self) -> Sequence[Action]:
        return self.cut.graph.actions[0]

    @property
    def belief(self) -> Belief:
        return self.surrogate.belief

    def beliefs(self) -> list[Belief]:
        """As likely as each other."""
        return self.surrogate.samples(self.samples)

    def catalogue(self) -> Catalogue:
        return Catalogue(self.surrogate.process, self.surrogate.leaves)

    def training_rows(self) -> tuple[Ints, Floats]:
        """For each single target, its row in the surrogate's pooled data; and the targets."""
        data = self.surrogate.data
        return np.arange(data.size), data.targets.mean

    def estimates(self) -> Floats:
        """`[m]` in the user's units."""
        return self.surrogate.warp.undo(self.belief.means)

    def as_returns(self, values: Floats) -> Floats:
        """`[actions, k]` values that were backed up from the GP's targets, in the user's units."""
        return values

    def doubt(self) -> Floats:
        """`[m]` how many times wider each leaf's posterior is, if a learnt prior is wrong."""
        return np.full(self.tree.num_leaves, DOUBT)

    @property
    def doubted_share(self) -> float:
        """Of the draws, that take a learnt prior to be wrong."""
        return 1 / 3

    def doubted(self, draws: int) -> Mask:
        """`[draws]` which ones those are, evenly spread."""
        return np.diff(np.ceil(np.arange(draws + 1) * self.doubted_share)) > 0

    def own_draws(self, rng: np.random.Generator) -> Floats | None:
        """`[actions, k]` of the root actions' values, if those are no back-up of one belief."""
        return None

    def under_proofs(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """`[actions, k]` draws that rank the root's actions, given what is proven of them."""
        return draws

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        """The root actions' values, given their dynamic values ψ; and the line to recommend."""
        values = policy.values(state, dynamic)
        return values, best_line(self.cut, self.estimates(), policy.recommend(state, values))


class RootLeaves(Leaves):
    """Each of some root actions is a leaf.

    Args:
        returns: The first action and the return of every result.
    """

    def __init__(
        self,
        moves: RootedProblem,
        actions: Sequence[Action],
        returns: Sequence[tuple[Action, float]],
    ) -> None:
        self._moves, self._actions, self._returns = moves, actions, returns
        self.sign = moves.dynamics.sign(moves.root)

    @property
    def tree(self) -> Tree:
        return choice_among(len(self._actions), self.sign)

    @property
    def actions(self) -> Sequence[Action]:
        return self._actions

    @cached_property
    def cut(self) -> Cut:
        moves = self._moves
        dynamics = Dynamics(moves.dynamics.problem, menus=True)  # looking is not counted
        cut = cut_at(Forest(Graph(dynamics, moves.root, moves.seed, tuple(self._actions))), 1)
        (leaves, returns), size = self._seen(), len(self._actions)
        counts = np.bincount(leaves, minlength=size)
        cut.forest.table[cut.edges, COUNT] = counts
        cut.forest.table[cut.edges, MEAN] = np.bincount(leaves, returns, size) / counts.clip(min=1)
        return cut

    def observations(self) -> tuple[Floats, Floats]:
        leaves, returns = self._seen()
        return self.cut.features[leaves], returns

    def _seen(self) -> tuple[Ints, Floats]:
        leaf_of = {action: leaf for leaf, action in enumerate(self._actions)}
        seen = [(leaf_of[action], value) for action, value in self._returns if action in leaf_of]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])


def catalogue_by_label(surrogate: Surrogate, features: Floats) -> Catalogue:
    """For a GP whose inputs are labelled with their rows in `features`."""
    leaves, data = (features[i.labels[:, 0]] for i in (surrogate.leaves, surrogate.data.inputs))
    return Catalogue(surrogate.process, surrogate.leaves, leaves, data)
