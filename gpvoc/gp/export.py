"""The search's GP for users, as a BoTorch model over features."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy  # whose parts load on first use
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from torch import Tensor

from gpvoc.arrays import Floats, Ints, on_cpu
from gpvoc.gp.data import Inputs
from gpvoc.gp.model import Encoded, Model
from gpvoc.gp.process import JITTER, Process

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class Catalogue:
    """A table from features back to the model's inputs, for the leaves and the training rows.

    A BoTorch model takes nothing but features, whereas ours also takes labels, offsets and
    loadings. The exported model looks those up here.

    Args:
        leaf_features: The leaves' features. They and `data_features` are needed only if the model's
            columns cannot recover the features from the points.

    Attributes:
        leaves: `[m, d]` the leaves' features. If inputs that differ have equal features, a further
            column holds a number that tells them apart.
        rows: The same for the training rows.
    """

    def __init__(
        self,
        process: Process,
        leaves: Inputs,
        leaf_features: Floats | None = None,
        data_features: Floats | None = None,
    ) -> None:
        model = process.model
        count = len(leaves.points)
        both = zip(leaves, process.data.inputs, strict=True)
        self._inputs = inputs = Inputs._make(map(np.concatenate, both))
        if leaf_features is None or data_features is None:
            features = model.columns.features(inputs.points)
        else:
            features = np.vstack([leaf_features, data_features])
        self.width = features.shape[1]
        distinct, numbers = np.unique(np.column_stack(inputs[1:]), axis=0, return_inverse=True)
        labelled = not model.given or model.effects.variance
        if labelled and len(np.unique(features, axis=0)) < len(distinct):
            features = np.column_stack([features, numbers])
        self.features = features
        self.leaves = features[:count]
        self.rows = features[count:]

    @cached_property
    def _sizes(self) -> Floats:
        """`[d]` the largest size of each feature."""
        return np.abs(self.features).max(axis=0).clip(min=1e-300)

    @cached_property
    def _index(self) -> "scipy.spatial.KDTree":
        """Finds a row by its features, without a table of its distances to all the others."""
        return scipy.spatial.KDTree(self.features / self._sizes)

    def encode(self, model: Model, features: Tensor) -> Encoded:
        """Return the inputs at `[..., m, d]` features. Unlisted ones get labels of their own."""
        size = torch.from_numpy(self._sizes)
        relative = features.detach() / size
        distance, row = map(torch.as_tensor, self._index.query(relative.numpy(), p=np.inf))
        found = distance[..., None] <= 1e-12  # Converting points to features rounds them.
        # An unlisted input gets a negative label that is a hash of its features, so that it shares
        # its random effects only with itself.
        weights = torch.from_numpy(np.random.default_rng(0).random(len(size)))
        hashed = -1 - (relative * weights).sum(-1, keepdim=True).view(torch.int64).abs()
        x = features[..., : self.width]
        points = model.columns.transform(x) if len(model.columns) else x
        labels, offsets, loadings = (torch.from_numpy(part)[row] for part in self._inputs[1:])
        weight = found.double() / model.units.scale
        labels = labels.where(found, hashed)
        offsets = offsets[..., None] * weight
        return Encoded(points, x, labels, offsets, loadings * weight, model.codes(x))


class SearchMean(Mean):
    """A model's mean over features, in the targets' units and times a sign."""

    def __init__(self, model: Model, catalogue: Catalogue, sign: int) -> None:
        super().__init__()
        self.model = model
        self._catalogue = catalogue
        self._sign = sign

    def forward(self, x: Tensor) -> Tensor:
        location, scale = self.model.units
        mean = self.model.mean(self._catalogue.encode(self.model, x))
        return self._sign * (location + scale * mean)


class SearchKernel(Kernel):
    """A model's covariance over features, in the targets' units."""

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        super().__init__()
        self.model = model
        self._catalogue = catalogue

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = (self._catalogue.encode(self.model, x) for x in (x1, x2))
        return self.model.units.scale**2 * self.model.covariance(a, b, diag)


class KnownNoise(FixedNoiseGaussianLikelihood):
    """Fixed noise that may be tiny. GPyTorch's floor of 1e-6 takes the units to be standard."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise  # Only the constructor applies the floor.

    def get_fantasy_likelihood(self, **options: Any) -> Self:
        if (new := options.get("noise")) is None:
            return super().get_fantasy_likelihood(**options)  # This raises GPyTorch's own error.
        return type(self)(torch.cat([self.noise.expand(*new.shape[:-1], -1), new], -1))


@torch.no_grad()
@on_cpu()
def exact_gp(
    process: Process,
    catalogue: Catalogue,
    single_targets: tuple[Ints, Floats] | None = None,
    updates: Sequence[tuple[int, float, float]] = (),
    sign: int = 1,
) -> "SingleTaskGP":
    """Return the process as a BoTorch model over the catalogue's features.

    Args:
        single_targets: Training rows and single targets, to use in place of the pooled ones.
        updates: Further observations: each one's leaf, value and noise.
        sign: -1 gives a model of the negated targets.
    """
    from botorch.models import SingleTaskGP  # slow to import

    model = copy.deepcopy(process.model)
    data = process.data
    noise = float(process.noise[0])
    rows, targets = single_targets or (np.arange(data.size), data.targets.mean)
    variances = model.units.scale**2 * model.covariance(process.rows, process.rows, True).numpy()
    # A row that is split into k single targets gives each of them k times its own noise.
    parts = np.bincount(rows, minlength=data.size)
    noises = (np.maximum(process.row_noises, JITTER * variances) * parts)[rows]
    leaves, values, errors = np.array(updates, np.float64).reshape(-1, 3).T
    x = torch.from_numpy(np.vstack([catalogue.rows[rows], catalogue.leaves[leaves.astype(int)]]))
    y = torch.from_numpy(sign * np.r_[targets, values])
    mean = model.mean_module
    kernel = model.covar_module
    if not (model.given and kernel) or model.effects.variance or sign < 0:
        mean = SearchMean(model, catalogue, sign)
        kernel = SearchKernel(model, catalogue)
    likelihood = _likelihood(torch.from_numpy(np.r_[noises, errors]), noise)
    exact = SingleTaskGP(x, y[:, None], None, likelihood, kernel, mean, outcome_transform=None)
    return exact.requires_grad_(False).eval()


def _likelihood(noises: Tensor, usual: float) -> Likelihood:
    """Return the likelihood of results with those noises, or of a `usual` one if there are none."""
    if len(noises):
        return KnownNoise(noises)
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None)).double()
    likelihood.noise = torch.tensor(usual, dtype=torch.float64)
    return likelihood
