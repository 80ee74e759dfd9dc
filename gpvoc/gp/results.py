"""Single results, each with its own precision, and the training rows that they come to.

A result either states its variance or is plain. The plain results of a leaf have one variance,
which is learnt (`scatter.py`), and may share luck with other leaves' (`luck.py`). A row is the mean
of both kinds, weighted by their precision.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, Pooled, RowNoise, TrainingData
from gpvoc.gp.luck import RoundTable, WithoutLuck
from gpvoc.gp.scatter import Variances, shrunk_variances, tail_variances

# The least variance, as a share of the results' own, so that an exact result has a finite weight.
LEAST_VARIANCE = 1e-24


class Reading(NamedTuple):
    """One result as a model takes it.

    Attributes:
        variance: That of its error, if the user has stated one.
        round: The seed that it shares with results at other leaves, if there is one.
    """

    value: float
    variance: float | None = None
    round: int | None = None


class Results(NamedTuple):
    """`[n]` readings and their leaves. NaN stands for a variance or a round that is None."""

    leaves: Ints
    values: Floats
    variances: Floats
    rounds: Floats

    @classmethod
    def of(cls, results: Sequence[tuple[int, Reading]]) -> "Results":
        table = np.array([(leaf, *reading) for leaf, reading in results], np.float64)
        leaves, *columns = table.reshape(-1, 4).T.copy()
        return cls(leaves.astype(np.int64), *columns)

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
    else:  # this guess only weighs plain results against stated ones
        guess = least if exact else results.values.var() + least
        variances = Variances(np.full(size, guess), guess)
    ratios = variances.each / variances.typical
    stated_means, stated_precisions = _stated_part(results.where(~is_plain), size, least)

    precisions = counts / variances.each + stated_precisions
    plain_weights = counts / variances.each / precisions
    means = plain_weights * means + stated_precisions / precisions * stated_means
    doubts = plain.doubts
    if freedom.any():
        # Where few results are repeats, it is the GP and not the repeats that tells the noise.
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
    inputs = inputs._replace(loadings=plain_weights[:, None] * plain.loadings)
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

    If repeats scatter more than their errors allow, the excess is added to every variance
    (DerSimonian and Laird, 1986, with equal weights).
    """
    counts, _, squares = results.pooled(size)
    expected = results.variances @ (1 - 1 / counts[results.leaves])
    excess = max(squares.sum() - expected, 0.0) / max((counts - 1).clip(min=0).sum(), 1)
    weights = 1 / (results.variances + excess + least)
    precisions = np.bincount(results.leaves, weights, size).astype(np.float64)
    shares = weights / precisions[results.leaves]
    return np.bincount(results.leaves, shares * results.values, size).astype(np.float64), precisions


def _distances(means: Floats, sign: int) -> Floats:
    """Return how far each mean lies from the best of the others, or else from the median."""
    if not sign or len(means) < 2:
        return means - np.median(means)
    second, first = np.sort(sign * means)[-2:]
    return np.where(sign * means == first, first - second, first - sign * means)
