"""Single results, each with its own precision, and the training rows that they are pooled into.

A result is *stated* if the user gave its standard error, and otherwise *plain*. The plain results
of a leaf have one variance, which is learnt (`scatter.py`). Under common random numbers, part of
their noise is shared with other leaves (`luck.py`).

A leaf's training row is the mean of both kinds, weighted by their precision. If the mean of its n
plain results has the weight w, then

    variance of the row = w² (σ² ratio / n + extra) + (1 - w)² / precision of the stated results.

The GP learns σ², and `ratio` is the leaf's noise variance over a typical leaf's. The `extra`
variance allows for the leaf's noise and its loading being only estimates. `RowNoise` holds the
factor on σ² as the row's `shares`, and all the rest as `known`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose parts load on first use

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, Pooled, RowNoise, TrainingData
from gpvoc.gp.luck import AdjustedResults, RoundTable
from gpvoc.gp.scatter import Variances, shrunk_variances, tail_variances
from gpvoc.problem.fidelities import FULL

# The least variance, as a share of the results' own, so that an exact result has a finite weight.
LEAST_VARIANCE = 1e-24
# Stated errors are believed, unless a χ² test of the repeats rejects them at this level.
SIGNIFICANCE = 1e-3


class Reading(NamedTuple):
    """One result as a model takes it.

    Attributes:
        variance: That of its error, if the user has stated one.
        round: The seed that it shares with results at other leaves, if there is one.
        fidelity: The number of the fidelity at which it was measured.
    """

    value: float
    variance: float | None = None
    round: int | None = None
    fidelity: int = FULL


class Results(NamedTuple):
    """`[n]` readings and their leaves. NaN stands for a variance or a round that is None."""

    leaves: Ints
    values: Floats
    variances: Floats
    rounds: Floats
    fidelities: Ints

    @classmethod
    def of(cls, results: Sequence[tuple[int, Reading]]) -> "Results":
        table = np.array([(leaf, *reading) for leaf, reading in results], np.float64)
        leaves, values, variances, rounds, fidelities = table.reshape(-1, 5).T.copy()
        return cls(leaves.astype(np.int64), values, variances, rounds, fidelities.astype(np.int64))

    def where(self, chosen: np.ndarray) -> "Results":
        return Results._make(column[chosen] for column in self)

    def at(self, leaves: Ints) -> "Results":
        """Return the results at some sorted leaves, with those leaves numbered anew from 0."""
        kept = self.where(np.isin(self.leaves, leaves))
        return kept._replace(leaves=np.searchsorted(leaves, kept.leaves))

    def pooled(self, size: int) -> Pooled:
        """Return the plain averages at leaves 0 to `size` - 1. Equal results have no scatter."""
        counts = np.bincount(self.leaves, None, size).astype(np.float64)
        # Measuring from one of each leaf's own results makes the scatter of equal ones exactly 0.
        anchors = np.zeros(size)
        anchors[self.leaves] = self.values
        offsets = self.values - anchors[self.leaves]
        shifts = np.bincount(self.leaves, offsets, size) / counts.clip(min=1)
        squares = np.bincount(self.leaves, (offsets - shifts[self.leaves]) ** 2, size)
        return Pooled(counts, anchors + shifts, squares.astype(np.float64))


def training_data(results: Results, inputs: Inputs, exact: bool, sign: int = 0) -> TrainingData:
    """Return a row for each of some inputs, which the results' leaves number.

    Args:
        exact: Whether plain results have no noise.
        sign: +1 or -1 if the decision is for the highest or the lowest row, and else 0.
    """
    size = len(inputs.points)
    everything = results.pooled(size)
    is_plain = np.isnan(results.variances)
    if is_plain.all() and (exact or not everything.squares.any()):
        return TrainingData(inputs, everything, exact)

    least = LEAST_VARIANCE * results.values.var() + 1e-200
    plain = _plain_part(results.where(is_plain), size, exact)
    counts, means, squares = plain.pooled
    freedom = (counts - 1).clip(min=0) * bool(squares.any())
    if freedom.any():
        variances = shrunk_variances(squares, freedom)
    else:
        # No repeat tells the noise of the plain results, so they are like the stated ones.
        guess = least + (0.0 if exact else float(np.nanmedian(results.variances)))
        variances = Variances(np.full(size, guess), guess)
        plain = plain._replace(extra_variances=variances.each / counts.clip(min=1))
    ratios = variances.each / variances.typical
    stated_means, stated_precisions = _stated_part(results.where(~is_plain), size, least)

    precisions = counts / variances.each + stated_precisions
    plain_weights = counts / variances.each / precisions
    means = plain_weights * means + stated_precisions / precisions * stated_means
    extra_variances = plain.extra_variances
    if freedom.any():
        # The heavy tails come from estimating a variance from repeats. Where few results are
        # repeats, the variance comes mostly from the GP's own fit, so the tails count only by the
        # share of repeats.
        repeat_share = freedom.sum() / counts.sum()
        tails = tail_variances(_distances(means, sign), 1 / precisions, freedom)
        extra_variances = extra_variances + repeat_share * tails

    stated_counts = everything.counts - counts
    stated_variances = stated_counts / stated_precisions.clip(min=1e-300)
    # If a leaf's noise is uncertain, so is that of its next result.
    plain_variances = plain.unshared + (counts - 1).clip(min=0) * extra_variances
    noise = RowNoise(
        shares=plain_weights**2 * ratios / counts.clip(min=1),
        known=stated_precisions / precisions / precisions + plain_weights**2 * extra_variances,
        next_shares=ratios * counts / everything.counts,
        next_known=(stated_counts * stated_variances + counts * plain_variances)
        / everything.counts,
        squares=squares / ratios,
        freedom=freedom,
    )
    inputs = inputs._replace(loadings=plain_weights[:, None] * plain.shared_errors)
    return TrainingData(inputs, Pooled(everything.counts, means, squares), exact, noise)


def _plain_part(results: Results, size: int, exact: bool) -> AdjustedResults:
    """Return the pooled plain results, less any noise that they share within rounds."""
    pooled = results.pooled(size)
    if exact:
        pooled = pooled._replace(squares=np.zeros(size))
    if pooled.squares.any():
        # Results that come in steps, such as passes and failures, often agree by chance.
        # So repeats are taken to scatter by at least half of the smallest step.
        step = np.diff(np.unique(results.values)).min()
        least = max(step**2 / 4, LEAST_VARIANCE * pooled.squares.max())
        pooled = pooled._replace(squares=pooled.squares.clip(min=least) * (pooled.counts > 1))
        alone = np.isnan(results.rounds)
        if not alone.all():
            rounds = np.where(alone, -1 - np.arange(len(alone)), results.rounds).astype(np.int64)
            table = RoundTable(results.leaves, rounds, results.values, pooled)
            if table.overlap:
                return table.adjusted()
    return AdjustedResults(pooled, np.zeros((size, 0)), np.zeros(size), np.zeros(size))


def _stated_part(results: Results, size: int, least: float) -> tuple[Floats, Floats]:
    """Return each leaf's precision-weighted mean of its stated results, and the mean's precision.

    If the stated variances are true, the weighted squares about those means follow a χ²
    distribution. If they are far too large for that, one excess is added to every variance, chosen
    so that the squares equal their degrees of freedom (Paule and Mandel, 1982).
    """
    leaves = results.leaves
    values = results.values
    freedom = len(leaves) - len(np.unique(leaves))

    def weighed(excess: float) -> tuple[Floats, Floats, float]:
        weights = 1 / (results.variances + excess + least)
        precisions = np.bincount(leaves, weights, size).astype(np.float64)
        means = np.bincount(leaves, weights / precisions[leaves] * values, size).astype(np.float64)
        return means, precisions, float(weights @ (values - means[leaves]) ** 2)

    means, precisions, squares = weighed(0.0)
    if freedom and scipy.special.chdtrc(freedom, squares) < SIGNIFICANCE:
        most = results.pooled(size).squares.sum() / freedom
        share = scipy.optimize.brentq(lambda s: weighed(s * most)[2] - freedom, 0, 2, xtol=1e-30)
        means, precisions, _ = weighed(share * most)
    return means, precisions


def _distances(means: Floats, sign: int) -> Floats:
    """Return how far each mean would have to move to change the decision.

    That is its distance from the best of the other means. If `sign` is 0 there is no best, and the
    distance from the median is used.
    """
    if not sign or len(means) < 2:
        return means - np.median(means)
    second, first = np.sort(sign * means)[-2:]
    return np.where(sign * means == first, first - second, first - sign * means)
