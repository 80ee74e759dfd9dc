"""What a policy sees: the paper's knowledge state, with the pending trials counted in."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Mask
from gpvoc.core.leaves import TreeModel
from gpvoc.core.tree.backup import Tree, back_up_tensor
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.ucb import PENDING
from gpvoc.core.voc.shortlist import DenseView, dense_view
from gpvoc.errors import ProblemError
from gpvoc.gp.belief import DENSE_LEAVES, Belief
from gpvoc.gp.export import Catalogue, exact_gp

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class Details(Protocol):
    """What a search of designs knows beyond one belief, such as which designs may fail."""

    def log_voc(self, repeats: int, rng: np.random.Generator) -> Floats:
        """Return the `[m]` log VOC of `repeats` results at each design.

        It assumes that the final answer has to be a design that has been measured.
        """

    def allowed(self) -> Mask:
        """Return the `[m]` leaves that may be chosen."""

    def expect(self, leaf: int) -> None:
        """Count on one more result at a leaf."""


class KnowledgeState:
    """The belief about `m` leaves from which a policy chooses one. Read it within `scores`.

    Higher is better for the root's player, and pending trials count as having given their means.
    Tensors are float64 copies, and are computed only when they are read.

    Attributes:
        rng: The search's NumPy generator, for a policy that draws.
    """

    _stable = ("mean", "variance", "noise", "covariance", "features", "model", "root_values")

    def __init__(
        self,
        tree_model: Callable[[], TreeModel],
        num_leaves: int,
        rng: np.random.Generator,
        *,
        belief: Belief | None = None,
        pending: Sequence[int] = (),
        tree: Tree | None = None,
        cut: Cut | None = None,
        details: Details | None = None,
    ) -> None:
        """Make a state, as frontiers do and users do not.

        Args:
            tree_model: Gives the tree and its GP. It is called only if they are needed.
            belief: The model's belief with the pending trials in it, if that is at hand.
                Otherwise the leaves that are `pending` are counted in when it is first needed.
            tree: The model's tree, if that is at hand.
            cut: The cut through the UCT forest, if the leaves are one.
        """
        self._make_model = tree_model
        self._belief = belief
        self._pending = list(pending)
        self.num_leaves = num_leaves
        self.rng = rng
        self._cut = cut
        self._tree = cut.tree if cut else tree
        self.details = details
        self.open = num_leaves > 0  # This says whether any leaf may still be chosen.
        self._allowed = cut.all_leaves if cut else np.ones(num_leaves, np.bool_)
        self._rows: Floats | None = None
        self._forbid_certain()

    # For any policy

    @property
    def mean(self) -> Tensor:
        """`[m]` posterior means of the leaves' values."""
        return self.sign * self.belief.mean

    @property
    def variance(self) -> Tensor:
        """`[m]` posterior variances."""
        return torch.from_numpy(self.belief.variances.copy())

    @property
    def noise(self) -> Tensor:
        """`[m]` variance of one rollout's result at each leaf."""
        return self.belief.noise

    @property
    def covariance(self) -> Tensor:
        """`[m, m]` posterior covariance."""
        return self.belief.covariance

    @property
    def features(self) -> Tensor:
        """`[m, d]` the points at which `model` has the leaves."""
        return torch.from_numpy(self._catalogue.leaves.copy())

    @cached_property
    def model(self) -> "SingleTaskGP":
        """The BoTorch model whose posterior at `features` is this belief."""
        process = self.tree_model.surrogate.process
        updates = self.belief.updates
        return exact_gp(process, self._catalogue, updates=updates, sign=self.sign)

    def root_values(self, leaf_values: Tensor) -> Tensor:
        """Back `[..., m]` values of the leaves up to `[..., actions]` values of the root's actions.

        At `mean` it gives the static values φ, and its average over posterior draws is ψ.
        """
        values = torch.as_tensor(leaf_values, dtype=torch.float64, device="cpu")
        if values.shape[-1:] != (self.num_leaves,):
            raise ValueError(
                f"leaf_values has shape {tuple(values.shape)}; expected [..., {self.num_leaves}]."
            )
        return back_up_tensor(self.tree, self.sign * values)

    # For the built-in policies, which work on NumPy arrays of returns

    @cached_property
    def tree_model(self) -> TreeModel:
        return self._make_model()

    @property
    def tree(self) -> Tree:
        return self._tree or self.tree_model.tree

    @property
    def sign(self) -> int:
        return self._cut.sign if self._cut else self.tree_model.sign

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            self._belief = self.tree_model.belief.with_fantasies(self._pending)
        return self._belief

    @property
    def cut(self) -> Cut:
        if self._cut is None:
            raise ProblemError("a bandit rule needs a UCT tree; pass it as policy= by itself.")
        return self._cut

    @property
    def rows(self) -> Floats:
        """`[m, 5]` the leaves' UCT statistics, in the columns that `tree/ucb.py` names."""
        if self._rows is None:
            self._rows = self.cut.forest.table.take(self.cut.edges, axis=0)
        return self._rows

    @property
    def allowed(self) -> Mask:
        """`[m]` the leaves that may be chosen."""
        return self._allowed & self.details.allowed() if self.details else self._allowed

    def dense(self, limit: int = DENSE_LEAVES) -> DenseView:
        """Return the belief as dense arrays, for a shortlist if there are over `limit` leaves."""
        return dense_view(self.tree, self.belief, self.allowed, self.rng, limit)

    def best(self, scores: Floats) -> int | None:
        """Return the allowed leaf of highest score, with ties broken at random."""
        leaves = np.flatnonzero(self.allowed)
        if not len(leaves):
            return None
        scores = scores[leaves]
        tied = leaves[scores == scores.max()]
        return int(tied[0] if len(tied) == 1 else tied[self.rng.integers(len(tied))])

    # For the engine and the frontiers

    def expect(self, leaf: int) -> None:
        """Count one more trial at a leaf as pending, as if its result had been the mean."""
        vars(self).pop("model", None)
        if self._cut:
            self.rows[leaf, PENDING] += 1
        if self.details:
            self.details.expect(leaf)
        if self._belief is None:
            self._pending.append(leaf)
        else:
            self._belief.fantasise(leaf)
            self._forbid_certain()

    def avoid(self, leaves: Mask | None) -> None:
        """Disallow some leaves, unless no others are left."""
        if leaves is not None and (self._allowed & ~leaves).any():
            self.forbid(leaves)

    def forbid(self, leaves: Mask) -> None:
        """Disallow some leaves."""
        self._allowed = self._allowed & ~leaves
        self.open = bool(self._allowed.any())

    @cached_property
    def _catalogue(self) -> Catalogue:
        return self.tree_model.catalogue()

    def _forbid_certain(self) -> None:
        """Disallow the leaves whose values are known exactly, since a rollout there is useless."""
        if self._belief and self._belief.noiseless and not self.details:
            self.forbid(~self._belief.uncertain())
