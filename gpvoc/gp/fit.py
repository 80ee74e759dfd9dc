"""Fitting a prior to past returns."""

import math
from collections.abc import Hashable, Iterable

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from scipy.special import ndtri

from gpvoc.arrays import Floats, Ints, Numbers
from gpvoc.errors import DataError
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, TrainingData, Units, as_observations, pool
from gpvoc.gp.export import prior_of
from gpvoc.gp.hyperpriors import learnable, register
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.likelihood import log_likelihood
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.prior import FitReport, Prior
from gpvoc.gp.process import Process
from gpvoc.gp.warp import LEAST_KEPT, Warp, likeliest_warp

BLOCK_POINTS = 1024  # a group with more distinct points is cut at random into independent blocks
MAX_WORK = 2 * BLOCK_POINTS**2  # entries of the covariances that are fitted to; the rest is scored
MAX_BLOCKS, STEPS = 64, 60
OUTLYING = 1000  # spreads of the middle returns
WIDTH = 3.0  # of the hyperpriors of a user's kernel: enough to settle what the data leave open
FIRMEST_SHARE = 0.02  # of the points, that a warp leaves as they are
START_LENGTHS = (2.5, 0.6, 0.12, 0.025)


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
            learns; gross outliers then count as merely extreme.
        groups: `[n]` labels of independent instances that share the hyperparameters.

    Returns:
        A prior in the data's own units, with its cross-validation in `report`. If the returns have
        a long tail, it also carries a warp and a prior for the warped returns.
    """
    x, y = as_observations(features, returns)
    if not len(y):
        raise DataError("there are no returns to fit; expected at least one row.")
    if not (kernel is None or isinstance(kernel, Kernel)):
        raise DataError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
    y = _fenced(y) if kernel is None else y
    keyed, targets, point_of_row = pool(np.column_stack([_group_numbers(groups, len(y)), x]), y)
    columns = Columns.of(x) if kernel is None else Columns.plain(x.shape[1])
    points = columns.points(np.ascontiguousarray(keyed[:, 1:]))
    data = TrainingData(Inputs.of(points, np.arange(len(points))), targets)
    blocks, repeats = _blocks(keyed[:, 0]), bool(targets.counts.max() > 1)

    learner = _fit(columns, kernel, data, blocks)
    prior = prior_of(learner, repeats)
    prior.report = _report(prior, keyed[:, 1:], data, blocks, point_of_row, y)

    if (warp := _warp(learner, data, blocks[0])).sign:
        warped = data._replace(targets=warp(targets))
        rival, rows = _fit(columns, kernel, warped, blocks), blocks[0]
        stretch = targets.counts[rows] @ np.log(warp.slope(targets.mean[rows]))
        if _evidence(rival, warped.at(rows)) + stretch > _evidence(learner, data.at(rows)):
            prior.warped = warp, prior_of(rival, repeats)
    return prior


def _warp(learner: Learner, data: TrainingData, rows: Ints) -> Warp:
    """None, unless the returns have a long tail; and then the firmest that they can place.

    A search soon gets past the best of these returns, and has to tell apart what it finds there.
    """
    # Hyperparameters that were fitted to the tail would explain it away.
    unfitted = Learner(learner.model, 0).in_units(learner.units).central(data.at(rows))
    for sign in (1, -1):
        if likeliest_warp(unfitted.data.targets, sign, unfitted.whiten_array).sign:
            share = np.clip(LEAST_KEPT / data.size, FIRMEST_SHARE, 0.5)
            return Warp.of(data.targets, sign, share)
    return Warp()


def _evidence(learner: Learner, data: TrainingData) -> float:
    """The log likelihood of the returns in their own units, up to a constant."""
    learner.model.select(learner.values)
    standard = float(log_likelihood(learner.model, data, learner.units)())
    return standard - data.targets.counts.sum() * math.log(learner.units.scale)


def _fit(
    columns: Columns, kernel: Kernel | None, data: TrainingData, blocks: list[Ints]
) -> Learner:
    """Climb from the best of a few starts. Equal returns say nothing, and leave the first."""
    location, scale = data.units()
    units, points = Units(location, scale or abs(location) or 1.0), data.inputs.points
    if kernel is None:
        distinct = len(np.unique(points, axis=0))
        models = [Model.learnable(columns, Hyperprior(), points=distinct)]
    else:
        models = [_with_kernel(columns, kernel, points, length) for length in START_LENGTHS]
    if not scale:
        return Learner(models[0], 0).in_units(units)
    # The default kernel costs as much again for every few columns.
    share = np.clip(2 * len(columns), 12, 128) if kernel is None else 1
    sample = _affordable(blocks, MAX_WORK / share)
    likelihoods = [[log_likelihood(m, data.at(rows), units) for rows in sample] for m in models]
    best = int(np.argmax([sum(float(part()) for part in parts) for parts in likelihoods]))
    return Learner(models[best], 0).in_units(units).at_mode(likelihoods[best], STEPS)


def _with_kernel(columns: Columns, kernel: Kernel, features: Floats, length: float) -> Model:
    mean = ConstantMean()
    register(mean, "raw_constant", 0.0, WIDTH)
    hyperprior = Hyperprior(effects=[Effect(0.0)], noise=(0.1, WIDTH), level=0.0)
    return Model(columns, learnable(kernel, features, WIDTH, length), hyperprior, mean)


@torch.no_grad()
def _report(
    prior: Prior, features: Floats, data: TrainingData, blocks: list[Ints], rows: Ints, y: Floats
) -> FitReport:
    model = Model.fixed(Columns.plain(features.shape[1]), prior.mean, prior.kernel, prior.noise)
    data, (mean, variance) = (
        data._replace(inputs=data.inputs._replace(points=features)),
        np.empty((2, data.size)),
    )
    for block in blocks:
        process = Process(model, model.centres, Units(), data.at(block))
        mean[block], variance[block] = process.leave_one_out()
    errors, spreads = y - mean[rows], np.sqrt(variance.clip(min=0) + prior.noise)[rows]
    return FitReport(
        returns=len(y),
        points=data.size,
        rmse=math.sqrt(np.mean(errors**2)),
        baseline_rmse=float(y.std()),
        coverage=float(np.mean(np.abs(errors) <= ndtri(0.95) * spreads)),
    )


def _fenced(y: Floats) -> Floats:
    """A diverged run would otherwise set the scale, and all else would look equal."""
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
    """The rows of independent blocks, each in a random order, the largest block first."""
    rng, blocks = np.random.default_rng(0), list[Ints]()
    for members in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(groups)) + 1):
        blocks += np.array_split(rng.permutation(members), math.ceil(len(members) / BLOCK_POINTS))
    return sorted(blocks, key=len, reverse=True)


def _affordable(blocks: list[Ints], work: float) -> list[Ints]:
    """Blocks whose covariances have so many entries in all; the last may be cut."""
    kept = []
    for block in blocks[:MAX_BLOCKS]:
        if work >= 4:
            kept.append(block[: int(work**0.5)])
            work -= len(kept[-1]) ** 2
    return kept
