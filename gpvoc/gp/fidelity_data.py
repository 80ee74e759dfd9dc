"""Training data from results at several fidelities, whose units need have nothing in common.

The rows of the full fidelity come first, and stay as they are. Each other fidelity's rows are
brought to the same mean and spread, so that one set of priors suits them all. What is left of
their differences is for `fidelity_kernel.py` to learn.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # whose parts load on first use

from gpvoc.arrays import Floats
from gpvoc.gp.data import (
    MAX_POINTS,
    Inputs,
    Pooled,
    RowNoise,
    TrainingData,
    Units,
    affordable,
    labels_at,
)
from gpvoc.gp.results import Results, training_data
from gpvoc.gp.scatter import shrunk_variances


def with_cheap_results(
    full: TrainingData, cheap: Results, points: Floats, ranked: bool
) -> TrainingData:
    """Return the rows of the full fidelity, followed by those of the cheaper ones.

    Args:
        points: Those of all leaves, by their numbers.
        ranked: Whether only the order of a cheap fidelity's results is to count. Then neither a
            diverged run nor a skewed scale does harm, whichever way the fidelity runs.
    """
    fidelities = np.unique(cheap.fidelities).tolist()
    parts = []
    for fidelity in fidelities:
        results = cheap.where(cheap.fidelities == fidelity)
        leaves = np.unique(results.leaves)
        paired = np.isin(leaves, full.inputs.labels[:, 0]).astype(np.float64)
        leaves = affordable(leaves, paired, MAX_POINTS // len(fidelities))
        inputs = Inputs.of(points[leaves], labels_at(leaves, fidelity))
        parts.append(training_data(results.at(leaves), inputs, full.exact))
    units = _common_units(full, parts)
    if ranked:
        parts = list(map(_normal_scores, parts))
    parts = [_in_units(part, units) for part in parts]
    return _joined([full, *parts])


def _common_units(full: TrainingData, cheap: Sequence[TrainingData]) -> Units:
    """Return the full results' units. Until they have any, the nearest fidelity's are a guess."""
    known = [part.units() for part in (full, *reversed(cheap)) if part.size]
    return Units(known[0].location, next((units.scale for units in known if units.scale), 0.0))


def _normal_scores(data: TrainingData) -> TrainingData:
    """Return the rows with the normal scores of their ranks, and with errors stretched to match."""
    means = data.targets.mean
    scores = scipy.special.ndtri((scipy.stats.rankdata(means) - 0.5) / len(means))
    if not np.ptp(scores):
        return data
    # The slope is taken over a row's error, or over the mean gap between rows if that is more.
    order = means.argsort()
    reach = np.maximum(data.noise.errors(), np.ptp(means) / len(means))
    low, high = (np.interp(means + side * reach, means[order], scores[order]) for side in (-1, 1))
    # Between ties the scores only jump, and a stated error must not be lost there.
    slopes = np.maximum((high - low) / (2 * reach), np.ptp(scores) / np.ptp(means) / len(means))
    return _mapped(data, scores, slopes)


def _in_units(data: TrainingData, units: Units) -> TrainingData:
    own = data.units()
    if not own.scale:  # equal results tell their level and no more, and one of them does that
        data = data.at(slice(1))
    slope = units.scale / own.scale if own.scale else 1.0
    means = units.location + slope * (data.targets.mean - own.location)
    return _mapped(data, means, np.full(data.size, slope))


def _mapped(data: TrainingData, means: Floats, slopes: Floats) -> TrainingData:
    """Return the data with other means, from a map that has those slopes at the old ones."""
    stretch = slopes**2
    counts, _, squares = data.targets
    noise = data.uneven and data.uneven._replace(
        known=data.uneven.known * stretch,
        next_known=data.uneven.next_known * stretch,
        squares=data.uneven.squares * stretch,
    )
    inputs = data.inputs._replace(loadings=data.inputs.loadings * slopes[:, None])
    return TrainingData(inputs, Pooled(counts, means, squares * stretch), data.exact, noise)


def _joined(parts: Sequence[TrainingData]) -> TrainingData:
    """Return the rows of all parts. The luck that paired results share stays within a part."""
    points, labels, offsets, loadings = zip(*(part.inputs for part in parts), strict=True)
    stacked = map(np.concatenate, (points, labels, offsets))
    inputs = Inputs._make([*stacked, scipy.linalg.block_diag(*loadings)])
    targets = Pooled._make(map(np.concatenate, zip(*(p.targets for p in parts), strict=True)))
    noise = None
    if any(part.uneven for part in parts):
        noises = _with_own_levels([part.noise for part in parts])
        noise = RowNoise._make(map(np.concatenate, zip(*noises, strict=True)))
    return TrainingData(inputs, targets, parts[0].exact, noise)


def _with_own_levels(noises: Sequence[RowNoise]) -> list[RowNoise]:
    """Return each fidelity's noise as a multiple of the first's σ², by the scatter of repeats."""
    squares = np.array([noise.squares.sum() for noise in noises])
    freedom = np.array([noise.freedom.sum() for noise in noises]) * (squares > 0)
    if not freedom.any():
        return list(noises)
    variances = shrunk_variances(squares, freedom).each
    return [
        noise._replace(
            shares=noise.shares * ratio,
            next_shares=noise.next_shares * ratio,
            squares=noise.squares / ratio,
        )
        for noise, ratio in zip(noises, variances / variances[0], strict=True)
    ]
