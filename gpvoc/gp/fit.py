"""Fitting a prior to past returns."""

import math
from collections.abc import Hashable, Iterable

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean

from gpvoc.arrays import Floats, Ints, Numbers, on_cpu
from gpvoc.errors import DataError
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, TrainingData, Units, as_observations, pool
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.optimise import optimised
from gpvoc.gp.prior import FitReport, Prior
from gpvoc.gp.process import Process, log_likelihood
from gpvoc.gp.starts import checked_copy, starting_models, with_outputscale
from gpvoc.gp.warp import LEAST_KEPT, Warp, likeliest_warp

BLOCK_POINTS = 1024  # a group with more distinct points is cut at random into independent blocks
MAX_WORK = 2 * BLOCK_POINTS**2  # entries of the covariances that are fitted to; the rest is scored
MAX_BLOCKS, STEPS = 64, 100
OUTLYING = 1000  # spreads of the middle returns
# Beside a user's kernel are noise and each point's own part. The mean is fitted, so has no level.
WITH_OWN_KERNEL = Hyperprior(noise=(0.1, 3.0), level=0.0)
FIRMEST_SHARE = 0.02  # of the points, that a warp leaves as they are


def fit_prior(
    features: Numbers,
    returns: Numbers,
    *,
    kernel: Kernel | None = None,
    groups: Iterable[Hashable] | None = None,
    mean: Mean | None = None,
) -> Prior:
    """Fit a mean, an output scale, the kernel's parameters and the noise to past returns.

    Args:
        features: `[n, d]`. Repeated rows are pooled, which leaves the likelihood unchanged.
        returns: `[n]`.
        kernel: Any GPyTorch kernel. A copy is fitted, with any networks inside it. By default, the
            one that a search learns; gross outliers then count as merely extreme.
        groups: `[n]` labels of independent instances that share the hyperparameters.
        mean: Any GPyTorch mean, of which a copy is fitted too. By default a constant.

    Returns:
        A prior in the data's own units, with its cross-validation in `report`. If the returns have
        a long tail, it also carries a warp and a prior for the warped returns.
    """
    x, y = as_observations(features, returns)
    if not len(y):
        raise DataError("there are no returns to fit; expected at least one row.")
    if not isinstance(kernel, Kernel | None):
        raise DataError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
    if not isinstance(mean, Mean | None):
        raise DataError(f"mean is {mean!r}; expected an instance of a GPyTorch mean.")
    y = _fenced(y) if kernel is None else y
    keyed, targets, point_of_row = pool(np.column_stack([_group_numbers(groups, len(y)), x]), y)
    features = np.ascontiguousarray(keyed[:, 1:])
    untrained = untrained_model(x, kernel, mean)
    data = TrainingData(
        Inputs.of(untrained.columns.points(features), np.arange(len(keyed))), targets
    )
    blocks, repeats = _blocks(keyed[:, 0]), bool(targets.counts.max() > 1)

    model, rows = fitted_model(untrained, data, blocks), blocks[0]
    prior = prior_of(model, repeats)
    prior.report = _report(prior, features, data, blocks, point_of_row, y)

    if (warp := _warp(_starts(untrained, data, rows)[0], data, rows)).sign:
        warped = data._replace(targets=warp(targets))
        rival = fitted_model(untrained, warped, blocks)
        stretch = targets.counts[rows] @ np.log(warp.slope(targets.mean[rows]))
        if _evidence(rival, warped.at(rows)) + stretch > _evidence(model, data.at(rows)):
            prior.warped = warp, prior_of(rival, repeats)
    return prior


@on_cpu()
def untrained_model(features: Floats, kernel: Kernel | None, mean: Mean | None) -> Model:
    """Return the model to fit to results at `[n, d]` features."""
    mean = checked_copy(mean, features) if mean else None
    if kernel is None:
        columns = Columns.of(features)
        default = DefaultKernel.learnable(columns, len(np.unique(features, axis=0)))
        return Model(columns, default, Hyperprior(), mean)
    columns, kernel = Columns.plain(features.shape[1]), with_outputscale(kernel, features)
    return Model(columns, kernel, WITH_OWN_KERNEL, mean or ConstantMean().double())


def _warp(model: Model, data: TrainingData, rows: Ints) -> Warp:
    """Return no warp, unless the returns have a long tail; then the firmest that they can place.

    A search soon gets past the best of these returns, and has to tell apart what it finds there.
    """
    # Hyperparameters that were fitted to the tail would explain it away.
    unfitted = Process(model, data.at(rows))
    for sign in (1, -1):
        if likeliest_warp(unfitted.data.targets, sign, unfitted.whiten_array).sign:
            share = np.clip(LEAST_KEPT / data.size, FIRMEST_SHARE, 0.5)
            return Warp.of(data.targets, sign, share)
    return Warp()


def _evidence(model: Model, data: TrainingData) -> float:
    """Return the log likelihood of the returns in their own units, up to a constant."""
    standard = float(log_likelihood(model.trained_on(data)))
    return standard - data.targets.counts.sum() * math.log(model.units.scale)


def _starts(untrained: Model, data: TrainingData, rows: Ints) -> list[Model]:
    """Return the models to fit from, in the units of the data."""
    location, scale = data.units()
    model = untrained.in_units(Units(location, scale or abs(location) or 1.0))
    return starting_models(model, data.at(rows))


def fitted_model(
    untrained: Model, data: TrainingData, blocks: list[Ints], networks: bool = True
) -> Model:
    """Return the model at the mode. Equal returns say nothing, and leave it at its start."""
    starts = _starts(untrained, data, blocks[0])
    if not data.units().scale:
        return starts[0]
    # The default kernel costs as much again for every few columns.
    share = 1 if untrained.has_own_kernel else np.clip(2 * len(untrained.columns), 12, 128)
    sample = [data.at(rows) for rows in _affordable(blocks, MAX_WORK / share)]
    return optimised(starts, sample, STEPS, networks)


@torch.no_grad()
def _report(
    prior: Prior, features: Floats, data: TrainingData, blocks: list[Ints], rows: Ints, y: Floats
) -> FitReport:
    model = Model.fixed(Columns.plain(features.shape[1]), prior.mean, prior.kernel, prior.noise)
    data = data._replace(inputs=data.inputs._replace(points=features))
    mean, variance = np.empty((2, data.size))
    for block in blocks:
        process = Process(model, data.at(block))
        mean[block], variance[block] = process.leave_one_out()
    errors, spreads = y - mean[rows], np.sqrt(variance.clip(min=0) + prior.noise)[rows]
    return FitReport(
        returns=len(y),
        points=data.size,
        rmse=math.sqrt(np.mean(errors**2)),
        baseline_rmse=float(y.std()),
        coverage=float(np.mean(np.abs(errors) <= scipy.special.ndtri(0.95) * spreads)),
    )


def _fenced(y: Floats) -> Floats:
    """Return the returns with gross outliers clipped, or a diverged run would set the scale."""
    low, high = np.quantile(y, [0.2, 0.8], method="nearest")
    reach = OUTLYING * (high - low)
    inside = y[(low - reach <= y) & (y <= high + reach)]
    return y.clip(inside.min(), inside.max()) if reach else y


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


def _blocks(groups: Floats) -> list[Ints]:
    """Return the rows of independent blocks, each in a random order, the largest block first."""
    rng, blocks = np.random.default_rng(0), list[Ints]()
    for members in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(groups)) + 1):
        blocks += np.array_split(rng.permutation(members), math.ceil(len(members) / BLOCK_POINTS))
    return sorted(blocks, key=len, reverse=True)


def _affordable(blocks: list[Ints], work: float) -> list[Ints]:
    """Return blocks whose covariances have so many entries in all; the last may be cut."""
    kept = []
    for block in blocks[:MAX_BLOCKS]:
        if work >= 4:
            kept.append(block[: int(work**0.5)])
            work -= len(kept[-1]) ** 2
    return kept
