"""The GP prior: a GPyTorch mean, kernels and likelihood, over targets in standard units."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.errors import DataError
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.hyperpriors import FIXED, SUFFIX, learnable, logarithmic, register
from gpvoc.gp.kernels import Covariance, Effect, RandomEffects, StagedKernel, WhiteKernel

JITTER = 1e-10  # the least noise, as a share of the prior variance, that keeps a solve stable
KERNEL_WIDTH = 1.2  # of the hyperpriors of a user's kernel in a search, where data are few
# How many of a tensor's hyperparameters a Metropolis move changes, and the most chance for any one.
# Particles get few moves for each result, so timid ones would leave them all alike.
MOVED, MOST_CHANCE = 3.2, 0.6


class Hyperprior(NamedTuple):
    """What is expected of targets of unit variance.

    Attributes:
        kernel: The share of their variance that the features explain.
        effects: The first is what a leaf shares with no other, even at the same point.
        noise: Its typical variance, and the width of that variance's logarithm.
        level: The variance of a constant.
    """

    kernel: float = 1.0
    effects: Sequence[Effect] = (Effect(0.003, 2.5),)
    noise: tuple[float, float] = (0.003, 2.5)
    level: float = 1.0


class Model(gpytorch.Module):
    """A value is a mean, a function of the features, random effects, and a known covariance.

    Hyperparameters are one vector, or a row for each of several chains; see `select`.

    Args:
        columns: They turn points into the features that any but a `StagedKernel` is given.
    """

    def __init__(
        self,
        columns: Columns,
        kernel: Kernel | None,
        hyperprior: Hyperprior,
        mean: Mean | None = None,
        given: bool = False,
    ) -> None:
        super().__init__()
        self.columns, self.level, self.given = columns, hyperprior.level, given
        self.mean_module, self.kernel = mean, kernel
        self.effects = RandomEffects(hyperprior.effects)
        self.likelihood = GaussianLikelihood(noise_constraint=logarithmic())
        noise, width = hyperprior.noise
        register(self.likelihood.noise_covar, "raw_noise", [math.log(noise or 1e-300)], width)
        self.noiseless = not noise
        self.staged = isinstance(kernel, StagedKernel) and not given
        self._selected: Floats | None = None
        self._gather()

    @classmethod
    def learnable(
        cls,
        columns: Columns,
        hyperprior: Hyperprior,
        kernel: Kernel | None = None,
        sample: Floats | None = None,
        points: float = 0,
    ) -> "Model":
        """With a user's `kernel`, suited to a `sample` of points, or else the default one.

        Args:
            points: How many distinct ones there are, if their options may have jumps.
        """
        if kernel is not None and sample is not None:
            kernel = learnable(kernel, columns.features(sample), KERNEL_WIDTH)
        elif hyperprior.kernel and len(columns):
            kernel = DesignKernel.learnable(columns, points, hyperprior.kernel)
        return cls(columns, kernel, hyperprior)

    @classmethod
    def fixed(
        cls, columns: Columns, mean: Mean, kernel: Kernel, noise: float, own: float = 0.0
    ) -> "Model":
        """A prior's own modules, which nothing changes, in the targets' own units."""
        independent = isinstance(kernel, WhiteKernel)
        effects = [Effect(own + kernel.variance if independent else own, 0.0)]
        hyperprior = Hyperprior(1.0, effects, (noise, 0.0), 0.0)
        return cls(columns, None if independent else kernel, hyperprior, mean, given=True)

    @property
    def independent(self) -> bool:
        return self.given and self.kernel is None

    def select(self, values: Floats) -> None:
        """Set the hyperparameters to `[P]` or `[chains, P]` values."""
        if values is not self._selected:
            self._selected = values
            self._assign(values, self._slots if values.ndim == 1 else self._batched_slots)

    def noise(self) -> Tensor:
        """`[..., 1]` variance."""
        return self.likelihood.noise * (not self.noiseless)

    def mean(self, inputs: Inputs) -> Tensor:
        """`[m]`, without the inputs' offsets."""
        if self.mean_module is None or not len(inputs.points):
            return torch.zeros(len(inputs.points), dtype=torch.float64)
        mean = _checked(self.mean_module(self._features(inputs.points)), len(inputs.points), "mean")
        return mean.detach() if self.given else mean

    def between(self, a: Inputs, b: Inputs, scale: float, diag: bool = False) -> Covariance:
        """A function that gives `[..., len(a), len(b)]` covariances under what is selected."""
        effects = self.effects.between(torch.from_numpy(a.labels), torch.from_numpy(b.labels), diag)
        known = torch.tensor(self.level, dtype=torch.float64)
        if a.loadings.shape[1]:
            products = (a.loadings * b.loadings).sum(1) if diag else a.loadings @ b.loadings.T
            known = torch.from_numpy(products / scale**2 + self.level)
        if self.kernel is None or not (len(a.points) and len(b.points)):
            return lambda: effects().add_(known)
        if self.staged:
            x = torch.from_numpy(a.points)
            smooth = self.kernel.between(x, x if a is b else torch.from_numpy(b.points), diag)
        else:
            smooth = self._chain_by_chain(self._features(a.points), self._features(b.points), diag)
        return lambda: effects().add_(smooth()).add_(known)

    def smooth(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """The part of `between` that is a function of features, for any batch of them."""
        assert self.kernel is not None
        if self.staged:
            return self.kernel.between(*map(self.columns.transform, (x1, x2)), diag)()
        return self.kernel(x1, x2, diag=diag).to_dense()

    def log_own_priors(self) -> Tensor | float:
        """The density of the priors that a user has put on a kernel's hyperparameters."""
        if not self._own_priors:
            return 0.0

        def density() -> Tensor:
            terms = (prior.log_prob(value(part)).sum() for part, prior, value in self._own_priors)
            return torch.stack(list(terms)).sum()

        return self._for_each_chain(density)

    def _features(self, points: Floats) -> Tensor:
        return torch.from_numpy(self.columns.features(points))

    def _chain_by_chain(self, x1: Tensor, x2: Tensor, diag: bool) -> Covariance:
        """Not every kernel takes a batch of hyperparameters."""

        def covariance() -> Tensor:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not self.given):
                values = self.smooth(x1, x2, diag)
            return _checked(values, len(x1), "kernel") if diag else values

        return lambda: self._for_each_chain(covariance)

    def _for_each_chain(self, function: Covariance) -> Tensor:
        if self._selected is None or self._selected.ndim == 1:
            return function()
        results = []
        for values in self._selected:
            self._assign(values, self._slots[: len(self._slots) - len(self._batched_slots)])
            results.append(function())
        return torch.stack(results)

    def _gather(self) -> None:
        """Lay the hyperparameters end to end, with those of a user's kernel first."""
        self._slots: list[tuple[Tensor, slice, tuple[int, ...]]] = []
        centres: list[float] = []
        self._own_priors, widths, additive, chances = [], [], [], []
        modules = [self.mean_module, self.kernel, self.effects, self.likelihood]
        for module in filter(None, modules * (not self.given)):
            for name, part, prior, value, _ in module.named_priors():
                if not name.endswith(SUFFIX):
                    self._own_priors.append((part, prior, value))
                    continue
                size, start = prior.loc.numel(), len(centres)
                self._slots.append((value(part), slice(start, start + size), prior.loc.shape))
                centres += prior.loc.flatten().tolist()
                widths += prior.scale.flatten().tolist()
                additive += [any(w in name for w in ("variance", "noise", "outputscale"))] * size
                chances += [
                    min(MOVED / max(int((prior.scale > FIXED).sum()), 1), MOST_CHANCE)
                ] * size
        self._batched_slots = self._slots if self.staged else self._slots[-2:]
        self.centres, self.widths = np.array(centres), np.array(widths)
        self.additive, self.chances = np.array(additive), np.array(chances) * (self.widths > FIXED)

    def hyperparameters(self) -> list[Tensor]:
        return [parameter for parameter, _, _ in self._slots]

    @staticmethod
    def _assign(values: Floats, slots: list[tuple[Tensor, slice, tuple[int, ...]]]) -> None:
        chains = values.shape[:-1]
        for parameter, place, shape in slots:
            parameter.data = torch.from_numpy(values[..., place].reshape((*chains, *shape)))


def cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """The lower factor of `covariance + diag(noise)`, with as little jitter as it takes."""
    scale = covariance.diagonal(dim1=-2, dim2=-1) + 1e-300
    for jitter in (JITTER, 1e-8, 1e-6, 1e-4, 1e-2):
        factor, failed = torch.linalg.cholesky_ex(
            covariance + noise.maximum(jitter * scale).diag_embed()
        )
        if not failed.any():
            return factor
    raise DataError("the kernel is not positive definite on these features.")


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def _checked(values: Tensor, size: int, name: str) -> Tensor:
    if values.shape != (size,) or not values.isfinite().all():
        raise DataError(f"the prior's {name} must give one finite number for each leaf.")
    return values
