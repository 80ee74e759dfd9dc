"""The search's GP for users: as a BoTorch model over features, and as a prior to start from."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, Units
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.hyperpriors import without_hyperpriors
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import JITTER, Model
from gpvoc.gp.prior import Prior
from gpvoc.gp.process import Process

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

MATCH_TOLERANCE = 1e-12


class Catalogue:
    """Finds the labels, offsets and loadings of the leaves and the training rows by their features.

    Args:
        leaf_features: With `data_features`, needed only if the model has no columns to give them.

    Attributes:
        leaves: `[m, d]` features, followed by a number if features alone do not tell rows apart.
        rows: Likewise for the training rows.
    """

    def __init__(
        self,
        process: Process,
        leaves: Inputs,
        leaf_features: Floats | None = None,
        data_features: Floats | None = None,
    ) -> None:
        model, count = process.model, len(leaves.points)
        self.inputs = Inputs._make(
            map(np.concatenate, zip(leaves, process.data.inputs, strict=True))
        )
        if leaf_features is None or data_features is None:
            features = model.columns.features(self.inputs.points)
        else:
            features = np.vstack([leaf_features, data_features])
        self.width = features.shape[1]
        distinct, numbers = np.unique(np.column_stack(self.inputs[1:]), axis=0, return_inverse=True)
        labelled = not model.given or model.effects.raw_variances.max() > np.log(1e-299)
        if labelled and len(np.unique(features, axis=0)) < len(distinct):
            features = np.column_stack([features, numbers])
        self.features, self.leaves, self.rows = features, features[:count], features[count:]

    def find(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Labels, offsets and loadings for `[..., d]` features. Others get new labels."""
        known = torch.from_numpy(self.features)
        size = known.abs().amax(0).clamp(min=1e-300)
        flat = x.detach().reshape(-1, len(size)) / size
        distance, row = torch.cdist(flat, known / size, p=torch.inf).min(-1)
        found = distance <= MATCH_TOLERANCE
        weights = torch.from_numpy(np.random.default_rng(0).random(len(size)))
        stranger = -1 - (flat * weights).sum(-1).view(torch.int64).abs()
        labels, offsets, loadings = (torch.from_numpy(part)[row] for part in self.inputs[1:])
        return (
            labels.where(found[:, None], stranger[:, None]).view(*x.shape[:-1], labels.shape[1]),
            (offsets * found).view(x.shape[:-1]),
            (loadings * found[:, None]).view(*x.shape[:-1], loadings.shape[1]),
        )


class SearchMean(Mean):
    """The model's mean, in the targets' units."""

    def __init__(self, mean: Mean | None, units: Units, catalogue: Catalogue) -> None:
        super().__init__()
        self.mean, self._units, self._catalogue = mean, units, catalogue

    def forward(self, x: Tensor) -> Tensor:
        standard = 0.0 if self.mean is None else self.mean(x[..., : self._catalogue.width])
        return self._units.location + self._units.scale * standard + self._catalogue.find(x)[1]


class SearchKernel(Kernel):
    """The model's kernels, in the targets' units."""

    def __init__(self, model: Model, units: Units, catalogue: Catalogue) -> None:
        super().__init__()
        self.model, self._units, self._catalogue = model, units, catalogue

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        model, width = self.model, self._catalogue.width
        (labels1, one), (labels2, two) = (self._catalogue.find(x)[::2] for x in (x1, x2))
        standard = model.effects.forward(labels1, labels2, diag) + model.level
        if model.kernel is not None:
            standard = standard + model.smooth(x1[..., :width], x2[..., :width], diag)
        return self._units.scale**2 * standard + ((one * two).sum(-1) if diag else one @ two.mT)


class NegatedMean(Mean):
    def __init__(self, mean: Mean) -> None:
        super().__init__()
        self.mean = mean

    def forward(self, x: Tensor) -> Tensor:
        return -self.mean(x)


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
    from botorch.settings import validate_input_scaling

    rows, targets = single_targets or (np.arange(process.data.size), process.data.targets.mean)
    inputs, units, noise = process.data.inputs, process.units, float(process.noise[0])
    least = JITTER * units.scale**2 * process.covariance(inputs, inputs, diag=True).numpy()
    parts = np.bincount(rows, minlength=len(least))  # of each training row
    noises = (np.maximum(noise / process.data.targets.counts, least) * parts)[rows]
    model = copy.deepcopy(process.model)
    mean, kernel = model.mean_module, model.kernel
    if not (model.given and kernel and catalogue.width == catalogue.features.shape[1]) or (
        model.effects.raw_variances.max() > np.log(1e-299)
    ):
        mean, kernel = SearchMean(mean, units, catalogue), SearchKernel(model, units, catalogue)
    if sign < 0 and mean is not None:
        mean = NegatedMean(mean)
    leaves, values, errors = np.array(updates, np.float64).reshape(-1, 3).T
    x = torch.from_numpy(np.vstack([catalogue.rows[rows], catalogue.leaves[leaves.astype(int)]]))
    y, variances = map(torch.from_numpy, (sign * np.r_[targets, values], np.r_[noises, errors]))
    with validate_input_scaling(False), gpytorch.settings.min_fixed_noise(double_value=0.0):
        exact = SingleTaskGP(
            x,
            y[:, None],
            variances[:, None] if len(y) else None,
            likelihood=None if len(y) else _likelihood(noise),
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
        )
    return exact.requires_grad_(False).eval()


def prior_of(learner: Learner, repeats: bool = True) -> Prior:
    """Learnt hyperparameters in the targets' units. Random effects become noise.

    Args:
        repeats: Whether any input has two results. If none has, a leaf's own part looks like noise.
    """
    model, units = learner.model, learner.units
    model.select(learner.values)
    variance, effects = units.scale**2, float(model.effects.raw_variances.exp().sum())
    noise, kernel = variance * float(model.noise()), model.kernel
    mean = units.location + units.scale * float(getattr(model.mean_module, "constant", 0.0))
    if kernel is None:
        prior = Prior.independent(mean, variance * effects, noise)
    elif isinstance(kernel, DesignKernel):
        own = effects * repeats
        kernel = DesignKernel(
            kernel.columns, [model.level, kernel.variances[1], own], kernel.factors
        )
        prior = Prior(mean, scaled(unit_scale(kernel), variance), noise)
        prior.noise += variance * (effects - own)
    else:
        prior = Prior(mean, scaled(kernel, variance), noise)
        prior.noise += variance * effects
    prior.num_features = model.columns.starts[-1] if model.kernel is not None else None
    prior.targets = "returns"
    return prior


def scaled(kernel: ScaleKernel, factor: float) -> ScaleKernel:
    """A copy with so many times the variance."""
    kernel = without_hyperpriors(kernel)
    kernel.outputscale = kernel.outputscale * factor
    return kernel


def unit_scale(kernel: Kernel) -> ScaleKernel:
    kernel = ScaleKernel(kernel).double()
    kernel.outputscale = torch.ones((), dtype=torch.float64)
    return kernel


def _likelihood(noise: float) -> GaussianLikelihood:
    """BoTorch takes a new result's noise for the mean of the old ones', and there may be none."""
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None)).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood
