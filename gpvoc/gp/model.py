"""The model of leaf values, which is a GPyTorch exact GP.

The model works in standard units, in which a target y is (y - location) / scale. There, the value
of leaf i with features x_i, and one result at that leaf, are

    value_i = offset_i + m(x_i) + c + f(x_i) + h(x_i) + Σ_e u_e[label_ie] + loadings_i · z,
    result  = value_i + noise,        noise ~ Normal(0, σ²).

The terms are independent of each other, and any of them may be absent:

    offset     a known addition to the leaf's prior mean
    m          the user's mean function
    c          a constant that all leaves share, with the variance `level`
    f          a GP with the user's kernel, or with the default one (`default_kernel.py`)
    h          a GP that the results of related tasks have trained (`past.py`)
    u_e        a random effect: one normal variable for each label, such as a step on a path
    z          standard normal variables, through which a known covariance enters

So the prior covariance of two leaves is

    level + k(x_i, x_j) + k_h(x_i, x_j) + Σ_e v_e [label_ie = label_je] + loadings_i · loadings_j.

The kernel's parameters, the effects' variances v_e and σ² are the hyperparameters. With several
fidelities, `fidelity_kernel.py` builds the value at each of them from f + h.
"""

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
    """The prior over a model's hyperparameters, for targets of unit variance.

    Attributes:
        kernel: The share of the variance that the default kernel is expected to explain.
        effects: The random effects. The first has a label for each leaf, so no two leaves share it.
        noise: The median of the noise variance σ², and the standard deviation of its logarithm.
        level: The variance of the constant that all targets share.
        fidelities: The number of fidelities. If there are several, `FidelityKernel` relates them.
    """

    kernel: float = 1.0
    effects: Sequence[Effect] = (Effect(0.003, 2.5),)
    noise: tuple[float, float] = (0.003, 2.5)
    level: float = 1.0
    fidelities: int = 1

    def with_fidelities(self, count: int) -> "Hyperprior":
        """Return the hyperprior for a problem with `count` fidelities.

        `FidelityKernel` has its own constant and its own term for each leaf, so with several
        fidelities those two are switched off here.
        """
        if count == 1:
            return self
        return self._replace(effects=(Effect(1e-8),), level=0.0, fidelities=count)


class RelatedTasks(ABC):
    """The term h of the model: a GP that the results of other tasks have trained.

    Its predictions are costly, so `encode` computes what they need of each input just once. The
    result is called that input's *code*.
    """

    @abstractmethod
    def encode(self, features: Tensor) -> Tensor:
        """Return the `[..., m, k]` codes of `[..., m, d]` features, for `mean` and `covariance`."""

    @abstractmethod
    def mean(self, codes: Tensor) -> Tensor:
        """Return the `[..., m]` means."""

    @abstractmethod
    def covariance(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """Return the covariances between two sets of codes, or only their diagonal."""


class Encoded(NamedTuple):
    """`Inputs` as the model takes them: `[..., m, k]` tensors, in standard units.

    Attributes:
        points: The coordinates that a built-in kernel takes.
        features: The features that a user's kernel and mean take. If nothing needs them, this
            tensor has no columns.
        codes: The codes that `RelatedTasks` take, if the model has any.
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
    """The GP prior that the top of this module defines, at one or several sets of hyperparameters.

    It works in standard units. A user's mean and kernel stay in the targets' own units, and what
    they return is converted. A model is treated as immutable: `with_scores`, `in_units` and
    `trained_on` return copies.

    Args:
        given: Whether the user gave this prior, so that nothing in it is to be learnt.

    Attributes:
        scores: `[..., P]` the built-in hyperparameters, as standard scores under their priors (see
            `hyperparameters.py`). A leading axis makes this a batch of models.
        has_own_kernel: Whether the kernel is the user's, and not a built-in one.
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
        self.mean_module = mean
        self.covar_module = kernel
        self.related = related
        self.effects = shallow_copy(effects)
        several = hyperprior.fidelities > 1
        self.fidelities = FidelityKernel(hyperprior.fidelities) if several else None
        self.has_own_kernel = not isinstance(kernel, PointKernel | None)
        self.scores = np.zeros(sum(len(part.scores) for part in self.hyperparameter_sets()))

    @classmethod
    def fixed(
        cls, columns: Columns, mean: Mean, kernel: Kernel, noise: float, own: float = 0.0
    ) -> "Model":
        """Return the model of a given prior, which has nothing to learn.

        Args:
            own: The variance of a further term at each leaf, independent of all other leaves.
        """
        independent = isinstance(kernel, WhiteKernel)
        # A white kernel becomes a random effect, so that leaves with equal features stay apart.
        effects = [Effect(own + kernel.variance if independent else own)]
        hyperprior = Hyperprior(kernel=1.0, effects=effects, noise=(noise, 0.0), level=0.0)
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
        """Return `total` plus the covariances of the terms that depend on the features, h and f."""
        if self.related:
            total = total + self.related.covariance(a.codes, b.codes, diag)
        if self.covar_module is None:
            return total
        if self.has_own_kernel:
            return total + self.kernel(a.features, b.features, diag)
        return total + self.kernel(a.points, b.points, diag)

    def kernel(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """Return k in standard units. A user's kernel takes features, and ours takes points."""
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
