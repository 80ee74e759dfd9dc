"""Fitting a prior to past returns by marginal likelihood."""

import copy
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, LinearKernel, ScaleKernel
from scipy.special import ndtri
from torch import Tensor

from gpvoc.arrays import Floats, Ints, Numbers
from gpvoc.errors import DataError
from gpvoc.gp.evidence import as_observations, pool
from gpvoc.gp.payoffs.fitting import fit_design_kernel
from gpvoc.gp.prior import FitReport, Prior

BLOCK_POINTS = 1024  # a group with more distinct points is cut at random into independent blocks
MAX_WORK = 2 * BLOCK_POINTS**3  # sum of the blocks' cubed sizes; blocks beyond it are only scored
LEAST_NOISE = 1e-7  # as a share of the returns' variance
OUTLYING = 1000  # spreads of the middle returns
HYPERPRIOR_WIDTH = 3.0  # on each logarithm: enough to settle what the data leave open
START_LENGTHS = (2.0, 0.5, 0.1, 0.02)  # as multiples of each feature's spread


class Blocks(NamedTuple):
    """`b` independent sets of `n` distinct points, with their pooled, standardised returns."""

    points: Tensor  # [b, n]
    x: Tensor  # [b, n, d]
    counts: Tensor  # [b, n]
    mean: Tensor  # [b, n]
    squares: Tensor  # [b, n]


def fit_prior(
    features: Numbers,
    returns: Numbers,
    *,
    kernel: Kernel | None = None,
    groups: Iterable[Hashable] | None = None,
) -> Prior:
    """Fit a constant mean, an output scale, the kernel's hyperparameters and the noise.

    Args:
        features: `[n, d]`. Repeated rows are pooled, which leaves the likelihood unchanged.
        returns: `[n]`.
        kernel: Any GPyTorch kernel, which is left untouched. By default, the one that a search
            learns for payoffs; gross outliers then count as merely extreme.
        groups: `[n]` labels of independent instances that share the hyperparameters.

    Returns:
        A prior in the data's own units, with its cross-validation in `report`.
    """
    x, y = as_observations(features, returns)
    if not len(y):
        raise DataError("there are no returns to fit; expected at least one row.")
    if not (kernel is None or isinstance(kernel, Kernel)):
        raise DataError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
    y = _fenced(y) if kernel is None else y
    location = float(y.mean())
    scale = float(y.std()) if np.ptp(y) else abs(location) or 1.0
    standard = (y - location) / scale
    labels = _group_numbers(groups, len(y))
    blocks, point_of_row = _blocks(x, standard, labels)

    if kernel is None:
        model = _Model.fixed(*fit_design_kernel(x, standard, labels), x)
    else:
        with torch.enable_grad():
            model = _Model(kernel, x)
            model.fit(_affordable(blocks), informative=bool(np.ptp(y)))
    with torch.no_grad():
        predicted, variance = model.leave_one_out(blocks)
        errors = standard - predicted[point_of_row]
        model.kernel.outputscale = model.kernel.outputscale * scale**2
        mean, noise = location + scale * float(model.mean), scale**2 * float(model.noise)
    prior = Prior(mean, model.kernel, noise)
    prior.num_features = x.shape[1]
    prior.report = FitReport(
        returns=len(y),
        points=len(predicted),
        rmse=scale * math.sqrt(np.mean(errors**2)),
        baseline_rmse=float(y.std()),
        coverage=float(np.mean(np.abs(errors) <= ndtri(0.95) * np.sqrt(variance[point_of_row]))),
    )
    return prior


class _Model(torch.nn.Module):
    """A GP on standardised returns, with positive hyperparameters held as logarithms."""

    def __init__(self, kernel: Kernel, x: Floats) -> None:
        super().__init__()
        kernel = copy.deepcopy(kernel)
        self.kernel = (kernel if isinstance(kernel, ScaleKernel) else ScaleKernel(kernel)).double()
        self.mean = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.log_noise = torch.nn.Parameter(torch.full((), math.log(0.1), dtype=torch.float64))
        self._x = torch.from_numpy(x)
        self._spread = torch.from_numpy(np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0))
        for part in self.kernel.modules():
            for name, parameter in part.named_parameters(recurse=False):
                if type(getattr(part, f"{name}_constraint", None)) is Positive:
                    value = getattr(part, f"{name}_constraint").transform(parameter.detach())
                    logarithmic = Positive(torch.exp, torch.log)  # type: ignore[call-arg]
                    part.register_constraint(name, logarithmic)
                    parameter.data = value.log()

    @classmethod
    def fixed(cls, kernel: Kernel, noise: float, x: Floats) -> "_Model":
        model = cls(kernel, x)
        model.kernel.outputscale = torch.ones((), dtype=torch.float64)
        model.log_noise.data.fill_(math.log(noise))
        return model

    @property
    def noise(self) -> Tensor:
        return LEAST_NOISE + self.log_noise.exp()

    def fit(self, blocks: list[Blocks], informative: bool) -> None:
        """Climb from the best of a few starts. Equal returns say nothing, and leave the first."""
        free: dict[str, Tensor] = {
            name: value for name, value in self.named_parameters() if value.requires_grad
        }
        self._start(START_LENGTHS[0])
        if not informative:
            return
        centre = {name: value.detach().clone() for name, value in free.items()}
        points = sum(block.counts.numel() for block in blocks)

        def loss() -> Tensor:
            distance = sum(((free[name] - centre[name]) ** 2).sum() for name in free)
            misfit = torch.stack(list(map(self.negative_log_likelihood, blocks))).sum()
            return (misfit + distance / (2 * HYPERPRIOR_WIDTH**2)) / points

        with torch.no_grad():
            losses = []
            for length in START_LENGTHS:
                self._start(length)
                losses.append(float(loss()))
            self._start(START_LENGTHS[int(np.argmin(losses))])
        bounds: dict[str, Any] = {name: (value - 20, value + 20) for name, value in centre.items()}
        options = {"maxiter": 100, "ftol": 1e-6}
        scipy_minimize(ForwardBackwardClosure(loss, free), free, bounds, options=options)

    def negative_log_likelihood(self, blocks: Blocks) -> Tensor:
        """Of all the single returns, up to a constant, from their pooled statistics."""
        covariance = self._covariance(blocks)
        with torch.no_grad():
            factor = _cholesky(covariance)
            inverse = torch.cholesky_inverse(factor)
        residual = (blocks.mean - self.mean).unsqueeze(-1)
        alpha = (inverse @ residual).detach()
        # Equal to the usual terms in value and gradient, without differentiating the Cholesky.
        moved = covariance - covariance.detach()
        between = (alpha * (2 * residual - residual.detach())).sum()
        between += ((inverse - alpha @ alpha.mT) * moved).sum()
        between += 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum()
        within = (blocks.counts - 1).sum() * self.noise.log() + blocks.squares.sum() / self.noise
        return (between + within) / 2

    def leave_one_out(self, all_blocks: list[Blocks]) -> tuple[Floats, Floats]:
        """Mean and variance of a return at each point, given only the block's other points."""
        size = sum(blocks.counts.numel() for blocks in all_blocks)
        mean, variance = torch.empty(2, size, dtype=torch.float64)
        for blocks in all_blocks:
            inverse = torch.cholesky_inverse(_cholesky(self._covariance(blocks)))
            precision = inverse.diagonal(dim1=-2, dim2=-1)
            alpha = (inverse @ (blocks.mean - self.mean).unsqueeze(-1)).squeeze(-1)
            mean[blocks.points] = blocks.mean - alpha / precision
            variance[blocks.points] = 1 / precision + self.noise * (1 - 1 / blocks.counts)
        return mean.numpy(), variance.numpy()

    def _covariance(self, blocks: Blocks) -> Tensor:
        return self.kernel(blocks.x).to_dense() + torch.diag_embed(self.noise / blocks.counts)

    @torch.no_grad()
    def _start(self, length: float) -> None:
        """Set every free lengthscale and slope from the data, and the prior variance to 1."""
        for part in self.kernel.modules():
            if getattr(part, "has_lengthscale", False) and part.raw_lengthscale.requires_grad:
                spread = (
                    self._spread if part.active_dims is None else self._spread[part.active_dims]
                )
                if part.lengthscale.numel() not in (1, len(spread)):
                    raise DataError(
                        f"the kernel has {part.lengthscale.numel()} lengthscales, "
                        f"but got {len(spread)} features."
                    )
                spread = spread if part.lengthscale.numel() > 1 else spread.square().mean().sqrt()
                limits = part.raw_lengthscale_constraint
                wanted = length * spread * math.sqrt(len(self._spread))
                part.lengthscale = wanted.clamp(
                    limits.lower_bound * 1.01, limits.upper_bound * 0.99
                )
            if isinstance(part, LinearKernel) and part.raw_variance.requires_grad:
                x = self._x if part.active_dims is None else self._x[:, part.active_dims]
                part.variance = 1 / x.square().sum(1).mean().clamp(min=1e-300).expand_as(
                    part.variance
                )
        variance = self.kernel(self._x[:BLOCK_POINTS], diag=True).mean()
        if variance > 0:
            self.kernel.outputscale = self.kernel.outputscale / variance


def _fenced(y: Floats) -> Floats:
    """A diverged run would otherwise set the scale, and all else would look equal."""
    low, high = np.quantile(y, [0.2, 0.8], method="nearest")
    reach = OUTLYING * (high - low)
    inside = y[(low - reach <= y) & (y <= high + reach)]
    return y.clip(inside.min(), inside.max()) if reach else y


def _cholesky(covariance: Tensor) -> Tensor:
    for jitter in (0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        bump = torch.diag_embed(jitter * covariance.diagonal(dim1=-2, dim2=-1))
        factor, failed = torch.linalg.cholesky_ex(covariance + bump)
        if not failed.any():
            return factor
    raise DataError("the kernel is not positive definite on these features.")


def _group_numbers(groups: Iterable[Hashable] | None, rows: int) -> Floats:
    if groups is None:
        return np.zeros(rows)
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != rows:
        raise DataError(f"groups has {len(labels)} labels; expected {rows}, one a row of features.")
    numbers: dict[Hashable, int] = {}
    for row, label in enumerate(labels):
        if label != label:
            raise DataError(f"groups has {label} in row {row}; expected a label.")
        numbers.setdefault(label, len(numbers))
    return np.array([numbers[label] for label in labels], np.float64)


def _blocks(x: Floats, y: Floats, groups: Floats) -> tuple[list[Blocks], Ints]:
    """Blocks, batched by size, and the number of the distinct point that each row repeats."""
    keyed, evidence, point_of_row = pool(np.column_stack([groups, x]), y)
    rng = np.random.default_rng(0)
    by_size = defaultdict(list)
    for members in np.split(np.arange(len(keyed)), np.flatnonzero(np.diff(keyed[:, 0])) + 1):
        for block in np.array_split(
            rng.permutation(members), math.ceil(len(members) / BLOCK_POINTS)
        ):
            by_size[len(block)].append(block)
    batches = []
    for size, members_of in by_size.items():
        together = max(BLOCK_POINTS**2 // size**2, 1)  # bounds the memory of a batch
        for start in range(0, len(members_of), together):
            index = np.array(members_of[start : start + together])
            arrays = (index, keyed[index, 1:], *evidence.at(index))
            batches.append(Blocks(*map(torch.from_numpy, arrays)))
    return batches, point_of_row


def _affordable(all_blocks: list[Blocks]) -> list[Blocks]:
    work = np.cumsum([len(blocks.x) * blocks.x.shape[1] ** 3 for blocks in all_blocks])
    return all_blocks[: np.searchsorted(work, MAX_WORK, side="right")]
