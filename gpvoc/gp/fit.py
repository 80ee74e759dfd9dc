"""Fitting a prior to past returns."""

import math
from collections.abc import Hashable, Iterable
from contextlib import suppress

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean

from gpvoc.arrays import Floats, Ints, Numbers, on_cpu
from gpvoc.errors import DataError
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units, as_observations, pool
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.groups import (
    BLOCK_POINTS,
    affordable_blocks,
    group_numbers,
    pieces_of,
    shuffled_groups,
)
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.objective import Block, block_factor, log_marginal_likelihood
from gpvoc.gp.optimise import Fit, optimised
from gpvoc.gp.prior import FitReport, Prior
from gpvoc.gp.process import Process, whiten
from gpvoc.gp.starts import checked_copy, starting_models, with_outputscale
from gpvoc.gp.warp import LEAST_KEPT, Warp, likeliest_warp

# A fit uses a sample of the data whose covariances have about this many entries in all. The
# cross-validation covers all of the data.
MAX_WORK = 2 * BLOCK_POINTS**2
# The optimiser takes at most this many steps.
STEPS = 100
# A return is a gross outlier if it lies beyond the middle 60% of them by this many times their
# range.
OUTLYING = 1000
# With a user's kernel the mean is fitted, so the model needs no random constant.
WITH_OWN_KERNEL = Hyperprior(noise=(0.1, 3.0), level=0.0)
# A warp leaves at least this share of the points unchanged.
LEAST_KEPT_SHARE = 0.02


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

    Raises:
        DataError: If the data cannot be used, or the fit fails. It names the cause.
    """
    x, y = as_observations(features, returns)
    if not len(y):
        raise DataError("there are no returns to fit; expected at least one row.")
    if not isinstance(kernel, Kernel | None):
        raise DataError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
    if not isinstance(mean, Mean | None):
        raise DataError(f"mean is {mean!r}; expected an instance of a GPyTorch mean.")
    y = _clip_outliers(y) if kernel is None else y
    rows = np.column_stack([group_numbers(groups, np.column_stack([x, y])), x, y])
    rows = rows[np.lexsort(rows.T)]  # Sorted, not even rounding depends on their order.
    y = rows[:, -1]
    keyed, targets, point_of_row = pool(rows[:, :-1], y)
    features = np.ascontiguousarray(keyed[:, 1:])
    untrained = untrained_model(np.ascontiguousarray(rows[:, 1:-1]), kernel, mean)
    data = TrainingData(
        Inputs.of(untrained.columns.points(features), np.arange(len(keyed))), targets
    )
    members = shuffled_groups(keyed[:, 0])
    repeats = bool(targets.counts.max() > 1)

    model, failure = fitted_model(untrained, data, members)
    if failure:
        raise DataError(
            f"the fit failed: {failure}. Check that the kernel and its gradient are finite on "
            "these features, and that its priors allow any frozen values. To bound a function of "
            "several parameters, use a SmoothedBoxPrior."
        )
    prior = prior_of(model, repeats)
    prior.report = _report(prior, features, data, members, point_of_row, y)

    blocks = affordable_blocks(data, members, MAX_WORK / 2)
    if (warp := _warp(_starts(untrained, data, members), data, blocks)).sign:
        warped_model, failure = fitted_model(
            untrained, data._replace(targets=warp(targets)), members
        )
        if not failure and _evidence(warped_model, blocks, warp) > _evidence(model, blocks, Warp()):
            prior.warped = warp, prior_of(warped_model, repeats)
    return prior


@on_cpu()
def untrained_model(features: Floats, kernel: Kernel | None, mean: Mean | None) -> Model:
    """Return the model to fit to results at `[n, d]` features."""
    mean = checked_copy(mean, features) if mean else None
    if kernel is None:
        columns = Columns.of(features)
        default = DefaultKernel.learnable(columns, len(np.unique(features, axis=0)))
        return Model(columns, default, Hyperprior(), mean)
    columns = Columns.plain(features.shape[1])
    kernel = with_outputscale(kernel, features)
    return Model(columns, kernel, WITH_OWN_KERNEL, mean or ConstantMean().double())


@torch.no_grad()
def _warp(starts: list[Model], data: TrainingData, blocks: list[Block]) -> Warp:
    """Return the identity, or if the returns have a long tail, the strongest warp that they allow.

    A strong warp suits a later search, which soon gets past the best of these returns and then has
    to tell apart the good ones that it finds.
    """
    # Hyperparameters that were fitted to the tail would explain it away.
    for start in starts:
        with suppress(DataError):  # A kernel may not be positive definite at every start.
            factors = [block_factor(start.trained_on(b.data), b.same_group) for b in blocks]
            break
    else:
        return Warp()
    sample = Pooled._make(np.hstack([block.data.targets for block in blocks]))

    def whitened(columns: Floats) -> Floats:
        parts = torch.from_numpy(columns).split([len(factor) for factor in factors])
        return torch.cat(list(map(whiten, factors, parts))).numpy()

    for sign in (1, -1):
        if likeliest_warp(sample, sign, whitened).sign:
            share = np.clip(LEAST_KEPT / data.size, LEAST_KEPT_SHARE, 0.5)
            return Warp.of(data.targets, sign, share)
    return Warp()


@torch.no_grad()
def _evidence(model: Model, blocks: list[Block], warp: Warp) -> float:
    """Return the log likelihood of the returns in their own units, up to a constant.

    Args:
        model: A model of the returns after the `warp`.
    """
    total = 0.0
    for data, same_group in blocks:
        trained = model.trained_on(data._replace(targets=warp(data.targets)))
        log_jacobians = np.log(warp.slope(data.targets.mean) / model.units.scale)
        total += float(log_marginal_likelihood(trained, same_group))
        total += float(data.targets.counts @ log_jacobians)
    return total


def _starts(untrained: Model, data: TrainingData, groups: list[Ints]) -> list[Model]:
    """Return the models from which a fit may start, suited to the largest block of the data."""
    location, scale = data.units()
    model = untrained.in_units(Units(location, scale or abs(location) or 1.0))
    blocks = affordable_blocks(data, groups, MAX_WORK)
    return starting_models(model, max((block.data for block in blocks), key=lambda d: d.size))


def fitted_model(
    untrained: Model, data: TrainingData, groups: list[Ints], networks: bool = True
) -> Fit:
    """Return the model at a mode of its posterior, or at its start if all returns are equal.

    Args:
        groups: The rows of each independent group, in a random order.
    """
    starts = _starts(untrained, data, groups)
    if not data.units().scale:
        return Fit(starts[0])
    # The default kernel's cost grows with the number of columns, so it gets a smaller sample.
    cost = 1 if untrained.has_own_kernel else np.clip(2 * len(untrained.columns), 12, 128)
    return optimised(starts, affordable_blocks(data, groups, MAX_WORK / cost), STEPS, networks)


@torch.no_grad()
def _report(
    prior: Prior, features: Floats, data: TrainingData, groups: list[Ints], rows: Ints, y: Floats
) -> FitReport:
    """Return how well the prior predicts each point's returns from those of the other points."""
    model = Model.fixed(Columns.plain(features.shape[1]), prior.mean, prior.kernel, prior.noise)
    data = data._replace(inputs=data.inputs._replace(points=features))
    mean, variance = np.empty((2, data.size))
    for group in groups:
        for piece in pieces_of(group):
            mean[piece], variance[piece] = Process(model, data.at(piece)).leave_one_out()
    errors = y - mean[rows]
    spreads = np.sqrt(variance.clip(min=0) + prior.noise)[rows]
    return FitReport(
        returns=len(y),
        points=data.size,
        rmse=math.sqrt(np.mean(errors**2)),
        baseline_rmse=float(y.std()),
        coverage=float(np.mean(np.abs(errors) <= scipy.special.ndtri(0.95) * spreads)),
    )


def _clip_outliers(y: Floats) -> Floats:
    """Return the returns with gross outliers clipped, or a diverged run would set the scale."""
    low, high = np.quantile(y, [0.2, 0.8], method="nearest")
    reach = OUTLYING * (high - low)
    inside = y[(low - reach <= y) & (y <= high + reach)]
    return y.clip(inside.min(), inside.max()) if reach else y
