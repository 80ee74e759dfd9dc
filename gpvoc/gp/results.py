"""Single results, each with its own precision, and the training rows that they come to.

A result either states its variance or is plain. The plain results of a leaf have one variance,
which is learnt (`scatter.py`), and may share luck with other leaves' (`luck.py`). A row is the mean
of both kinds, weighted by their precision. With the weight w on the mean of its n plain results,

    variance of the row = w² (σ² ratio / n + doubt) + (1 - w)² / precision of the stated ones.

The GP learns σ², and `ratio` is the leaf's noise over a typical leaf's. `RowNoise` has the factor
on σ² as the row's `share`, and all the rest as `known`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose parts load on first use

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, Pooled, RowNoise, TrainingData
from gpvoc.gp.luck import RoundTable, WithoutLuck
from gpvoc.gp.scatter import Variances, shrunk_variances, tail_variances
from gpvoc.problem.fidelities import FULL

# The least variance, as a share of the results' own, so that an exact result has a finite weight.
LEAST_VARIANCE = 1e-24
# Stated errors are believed until repeats scatter in a way that they give less chance than this.
BELIED = 1e-3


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
        """Return the results at some leaves, in rising order, which are numbered anew from 0."""
        kept = self.where(np.isin(self.leaves, leaves))
        return kept._replace(leaves=np.searchsorted(leaves, kept.leaves))

    def pooled(self, size: int) -> Pooled:
        """Return the plain averages at leaves 0 to `size` - 1. Equal results have no scatter."""
        counts = np.bincount(self.leaves, None, size).astype(np.float64)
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
        plain = plain._replace(doubts=variances.each / counts.clip(min=1))
    ratios = variances.each / variances.typical
    stated_means, stated_precisions = _stated_part(results.where(~is_plain), size, least)

    precisions = counts / variances.each + stated_precisions
    plain_weights = counts / variances.each / precisions
    means = plain_weights * means + stated_precisions / precisions * stated_means
    doubts = plain.doubts
    if freedom.any():
        # The doubt is about a variance that comes from repeats. Where few results are repeats,
        # the variance comes mostly from the GP's own fit, so the doubt counts by their share.
        repeats = freedom.sum() / counts.sum()
        tails = tail_variances(_distances(means, sign), 1 / precisions, freedom)
        doubts = doubts + repeats * tails

    stated_counts = everything.counts - counts
    stated_variances = stated_counts / stated_precisions.clip(min=1e-300)
    # Doubt about a leaf's noise holds for its next result too.
    plain_variances = plain.unshared + (counts - 1).clip(min=0) * doubts
    noise = RowNoise(
        shares=plain_weights**2 * ratios / counts.clip(min=1),
        known=stated_precisions / precisions / precisions + plain_weights**2 * doubts,
        next_shares=ratios * counts / everything.counts,
        next_known=(stated_counts * stated_variances + counts * plain_variances)
        / everything.counts,
        squares=squares / ratios,
        freedom=freedom,
    )
    inputs = inputs._replace(loadings=plain_weights[:, None] * plain.shared_errors)
    return TrainingData(inputs, Pooled(everything.counts, means, squares), exact, noise)


def _plain_part(results: Results, size: int, exact: bool) -> WithoutLuck:
    pooled = results.pooled(size)
    if exact:
        pooled = pooled._replace(squares=np.zeros(size))
    if pooled.squares.any():
        # Results that come in steps, such as passes and failures, often agree by chance.
        step = np.diff(np.unique(results.values)).min()
        least = max(step**2 / 4, LEAST_VARIANCE * pooled.squares.max())
        pooled = pooled._replace(squares=pooled.squares.clip(min=least) * (pooled.counts > 1))
        alone = np.isnan(results.rounds)
        if not alone.all():
            rounds = np.where(alone, -1 - np.arange(len(alone)), results.rounds).astype(np.int64)
            table = RoundTable(results.leaves, rounds, results.values, pooled)
            if table.overlap:
                return table.without_luck()
    return WithoutLuck(pooled, np.zeros((size, 0)), np.zeros(size), np.zeros(size))


def _stated_part(results: Results, size: int, least: float) -> tuple[Floats, Floats]:
    """Return each leaf's weighted mean and its precision.

    With true variances, the weighted squares about those means are a χ². If they are far too large
    for one, every variance gets the excess that brings them down to its mean (Paule and Mandel,
    1982).
    """
    leaves, values = results.leaves, results.values
    freedom = len(leaves) - len(np.unique(leaves))

    def weighed(excess: float) -> tuple[Floats, Floats, float]:
        weights = 1 / (results.variances + excess + least)
        precisions = np.bincount(leaves, weights, size).astype(np.float64)
        means = np.bincount(leaves, weights / precisions[leaves] * values, size).astype(np.float64)
        return means, precisions, float(weights @ (values - means[leaves]) ** 2)

    means, precisions, squares = weighed(0.0)
    if freedom and scipy.special.chdtrc(freedom, squares) < BELIED:
        most = results.pooled(size).squares.sum() / freedom
        share = scipy.optimize.brentq(lambda s: weighed(s * most)[2] - freedom, 0, 2, xtol=1e-30)
        means, precisions, _ = weighed(share * most)
    return means, precisions


def _distances(means: Floats, sign: int) -> Floats:
    """Return how far each mean lies from the best of the others, or else from the median."""
    if not sign or len(means) < 2:
        return means - np.median(means)
    second, first = np.sort(sign * means)[-2:]
    return np.where(sign * means == first, first - second, first - sign * means)
