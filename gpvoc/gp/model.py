"""The model of leaf values, which is a GPyTorch exact GP."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor

from gpvoc.arrays import Floats, Ints, on_cpu
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, TrainingData, Units
from gpvoc.gp.fidelity_kernel import FidelityKernel
from gpvoc.gp.hyperparameters import Hyperparameters, set_scores, shallow_copy
from gpvoc.gp.kernels import (
    Effect,
    PointKernel,
    RandomEffects,
    WhiteKernel,
    evaluated,
    evaluated_mean,
    inner_products,
)
from gpvoc.gp.likelihood import pooled_likelihood


class Hyperprior(NamedTuple):
    """What is expected of targets of unit variance.

    Attributes:
        kernel: The share of their variance that the default kernel explains.
        effects: The random effects. The first is what a leaf shares with no other.
        noise: The median of the noise variance, and the width of its logarithm.
        level: The variance of a constant that all targets share.
        fidelities: How many there are. With several, `FidelityKernel` joins them.
    """

    kernel: float = 1.0
    effects: Sequence[Effect] = (Effect(0.003, 2.5),)
    noise: tuple[float, float] = (0.003, 2.5)
    level: float = 1.0
    fidelities: int = 1

    def with_fidelities(self, count: int) -> "Hyperprior":
        """Return this for so many fidelities, whose kernel has the levels and leaves' own parts."""
        if count == 1:
            return self
        return self._replace(effects=(Effect(1e-8),), level=0.0, fidelities=count)


class RelatedTasks(ABC):
    """A GP that other tasks' results have trained, and that adds to the values."""

    @abstractmethod
    def encode(self, features: Tensor) -> Tensor:
        """Return the `[..., m, k]` codes of `[..., m, d]` features, which the other two take."""

    @abstractmethod
    def mean(self, codes: Tensor) -> Tensor:
        """Return the `[..., m]` means."""

    @abstractmethod
    def covariance(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """Return the covariances between two sets of codes, or only their diagonal."""


class Encoded(NamedTuple):
    """`Inputs` as the model takes them: `[..., m, k]` tensors, in standard units.

    Attributes:
        points: What a `PointKernel` takes.
        features: What a user's kernel and mean take. Without those it has no columns.
        codes: What `RelatedTasks` take, if there are any.
    """

    points: Tensor
    features: Tensor
    labels: Tensor
    offsets: Tensor
    loadings: Tensor
    codes: Tensor

    def at(self, rows: Ints | slice) -> "Encoded":
        return Encoded._make(part[rows] for part in self)


class Model(ExactGP):
    """A value is the sum of a mean, a function of the features, random effects and given terms.

    It models targets in standard units. A user's mean and kernel stay in the targets' own units.
    Nothing changes a model: the methods that set something return a copy.

    Args:
        given: Whether it is a prior to use as it is.

    Attributes:
        scores: `[..., P]` the scores of all its `Hyperparameters`.
    """

    def __init__(
        self,
        columns: Columns,
        kernel: Kernel | None,
        hyperprior: Hyperprior,
        mean: Mean | None = None,
        given: bool = False,
        related: RelatedTasks | None = None,
    ) -> None:
        likelihood, effects = _untrained_parts(hyperprior.noise, tuple(hyperprior.effects))
        super().__init__(None, None, shallow_copy(likelihood))
        self.columns = columns
        self.level = hyperprior.level
        self.given = given
        self.units = Units()
        self.mean_module, self.covar_module, self.related = mean, kernel, related
        self.effects = shallow_copy(effects)
        several = hyperprior.fidelities > 1
        self.fidelities = FidelityKernel(hyperprior.fidelities) if several else None
        self.has_own_kernel = not isinstance(kernel, PointKernel | None)
        self.scores = np.zeros(sum(len(part.scores) for part in self.hyperparameter_sets()))

    @classmethod
    def fixed(
        cls, columns: Columns, mean: Mean, kernel: Kernel, noise: float, own: float = 0.0
    ) -> "Model":
        """Return the model of a prior. Each leaf also has a term of its `own` variance."""
        independent = isinstance(kernel, WhiteKernel)
        effects = [Effect(own + kernel.variance if independent else own)]
        hyperprior = Hyperprior(1.0, effects, (noise, 0.0), 0.0)
        return cls(columns, None if independent else kernel, hyperprior, mean, given=True)

    # The prior

    def forward(self, *inputs: Tensor) -> MultivariateNormal:
        encoded = Encoded(*inputs)
        return MultivariateNormal(
            self.mean(encoded), to_linear_operator(self.covariance(encoded, encoded))
        )

    def mean(self, inputs: Encoded) -> Tensor:
        """Return the `[..., m]` prior means."""
        mean = inputs.offsets[..., 0]
        if self.related and self.fidelities:
            mean = mean + self.fidelities.mean(inputs.labels, self.related.mean(inputs.codes))
        elif self.related:
            mean = mean + self.related.mean(inputs.codes)
        if self.mean_module is not None and mean.numel():
            location, scale = self.units
            return mean + (evaluated_mean(self.mean_module, inputs.features) - location) / scale
        return mean

    def covariance(self, a: Encoded, b: Encoded, diag: bool = False) -> Tensor:
        """Return the `[..., len(a), len(b)]` prior covariances, or only their diagonal."""
        total = self.effects.forward(a.labels, b.labels, diag) + self.level
        if a.loadings.numel():
            total = total + inner_products(a.loadings, b.loadings, diag)
        if not total.numel():
            return total
        if self.fidelities:
            designs = self._plus_features(total.new_zeros(()), a, b, diag)
            return total + self.fidelities.forward(a.labels, b.labels, diag, designs=designs)
        return self._plus_features(total, a, b, diag)

    def _plus_features(self, total: Tensor, a: Encoded, b: Encoded, diag: bool) -> Tensor:
        """Return some covariances plus those that come of the features."""
        if self.related:
            total = total + self.related.covariance(a.codes, b.codes, diag)
        if self.covar_module is None:
            return total
        if self.has_own_kernel:
            return total + self.kernel(a.features, b.features, diag)
        return total + self.kernel(a.points, b.points, diag)

    def kernel(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """Return the kernel in standard units. A user's takes features, and ours takes points."""
        assert self.covar_module
        if self.has_own_kernel:
            return evaluated(self.covar_module, x1, x2, diag) / self.units.scale**2
        return self.covar_module.forward(x1, x2, diag)

    def encode(self, inputs: Inputs) -> Encoded:
        """Return some inputs as `forward` takes them."""
        points, labels, offsets, loadings = inputs
        scale = self.units.scale
        features = points[:, :0]
        if self.has_own_kernel or self.mean_module or self.related:
            features = self.columns.features(points)
        arrays = points, features, labels, offsets[:, None] / scale, loadings / scale
        codes = self.codes(torch.from_numpy(features))
        return Encoded._make([*map(torch.from_numpy, arrays), codes])

    def codes(self, features: Tensor) -> Tensor:
        """Return the related tasks' codes of some features."""
        return self.related.encode(features) if self.related else features

    @property
    def independent(self) -> bool:
        """Whether it is a given prior under which no leaf says anything of another."""
        return self.given and self.covar_module is None

    def hyperparameter_sets(self) -> list[Hyperparameters]:
        """Return the built-in hyperparameters, in the order of `scores`."""
        sets = [self.effects.variances, self.likelihood.noise_covar]
        if self.fidelities:
            sets += [self.fidelities.cheap, self.fidelities.last]
        if isinstance(self.covar_module, PointKernel):
            own = self.covar_module.modules()
            return [*(part for part in own if isinstance(part, Hyperparameters)), *sets]
        return sets

    # Copies

    def with_scores(self, scores: Floats) -> Self:
        """Return the model at other built-in hyperparameters: `[P]`, or `[chains, P]`."""
        twin = shallow_copy(self)
        twin.scores = scores
        set_scores(twin.hyperparameter_sets(), scores)
        return twin

    def in_units(self, units: Units) -> Self:
        """Return the model for targets of another location and scale."""
        twin = shallow_copy(self)
        twin.units = units
        return twin

    def trained_on(self, data: TrainingData) -> Self:
        """Return the model with training data. It shares its parameters with this one."""
        twin = shallow_copy(self)
        location, scale = self.units
        twin.train_inputs = self.encode(data.inputs)
        twin.prediction_strategy = None
        twin.train_targets = torch.from_numpy((data.targets.mean - location) / scale)
        twin.likelihood.noise_covar.pool(data, scale)
        return twin


@lru_cache(maxsize=64)
@torch.inference_mode(False)
@on_cpu()
def _untrained_parts(
    noise: tuple[float, float], effects: tuple[Effect, ...]
) -> tuple[GaussianLikelihood, RandomEffects]:
    """Return a likelihood and random effects, which take longer to build than to copy."""
    return pooled_likelihood(*noise), RandomEffects(effects)
