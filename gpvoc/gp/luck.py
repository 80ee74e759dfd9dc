"""The luck that results share if they have the same random numbers.

Results with one seed make up a round. With a standard normal luck z for each round k, leaf i gives

    y_ik = value_i + loading_i z_k + noise_ik.

A leaf that ignores the seed has a loading of 0. Loadings are expected to be alike, and are learnt
with the noises by expectation-maximisation, as in a factor analysis with empty cells.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Pooled
from gpvoc.gp.rounds import RoundResults, Rounds, SumOfSquares
from gpvoc.gp.scatter import shrunk_variances

STEPS = 8
# How far a leaf's loading is expected to lie from the common one, as a share of that.
LOADING_SPREAD = 0.5
# How many times more than the others a result that fits badly is taken to scatter.
CAUTION = 10.0
# The least share of the scatter that is a leaf's own, which keeps the equations solvable.
LEAST_SHARE = 1e-9


class WithoutLuck(NamedTuple):
    """What the results of `n` leaves say once their rounds' luck is taken out.

    Attributes:
        pooled: The least-squares estimates of the values, and the scatter that luck leaves.
        shared_errors: `[n, r]` a square root of the covariance that luck leaves in those estimates.
        doubts: `[n]` the variance that doubt about its loading adds to each estimate.
        unshared: `[n]` the variance of the luck that a leaf has beyond the common loading.
    """

    pooled: Pooled
    shared_errors: Floats
    doubts: Floats
    unshared: Floats


class RoundTable:
    """A table of leaves by rounds, in which any cell may be empty.

    Args:
        pooled: The same results by leaf. Some leaf has repeats, and all repeats have some scatter.
    """

    def __init__(self, leaves: Ints, rounds: Ints, values: Floats, pooled: Pooled) -> None:
        self._pooled = pooled
        rounds = np.unique(rounds, return_inverse=True)[1]
        shape = len(pooled.counts), rounds.max() + 1
        cells = np.ravel_multi_index((leaves, rounds), shape)
        self._present = np.bincount(cells, None, np.prod(shape)).reshape(shape).astype(np.float64)
        deviations = values - pooled.mean[leaves]
        self._deviations = np.bincount(cells, deviations, np.prod(shape)).reshape(shape)

    @property
    def overlap(self) -> bool:
        """Whether two leaves with repeats share a round. Nothing else can show shared luck."""
        return bool((self._present[self._pooled.counts > 1].astype(bool).sum(axis=0) > 1).any())

    def without_luck(self) -> WithoutLuck:
        counts, means, totals = self._pooled
        freedom = (counts - 1).clip(min=0)
        sizes = counts.clip(min=1)
        whole = shrunk_variances(totals, freedom)
        residual = self._even_residual()
        tested = residual.freedom >= 2
        noises = whole.each / 2
        loadings = np.sqrt(np.minimum(whole.each, whole.typical) / 2)
        # The steps are slow to find that nearly all is luck, so they start there if that fits.
        if tested and (even := residual.squares / residual.freedom) < whole.typical / 4:
            noises = np.full(len(counts), max(even, LEAST_SHARE * whole.typical))
            loadings = np.sqrt(whole.typical - noises)
        for _ in range(STEPS):
            luck, luck_variances = self._luck(loadings, noises)
            # Regress each leaf's results on their rounds' luck.
            mean_luck = self._present @ luck / sizes
            spread = (self._present @ luck**2 - counts * mean_luck**2).clip(min=0)
            spread += self._present @ luck_variances * freedom / sizes
            moments = self._deviations @ luck
            common = (moments / noises).sum() / (spread / noises).sum()
            prior_variance = (LOADING_SPREAD * common) ** 2
            gains = prior_variance / (prior_variance * spread + noises)
            loadings = common + gains * (moments - common * spread)
            squares = (totals - 2 * loadings * moments + loadings**2 * spread).clip(min=0)
            # Few results may fit well by chance. So one made-up residual, which is large, is added
            # to the real ones and spread over the leaves. It fades as results come in.
            bad_fit = np.minimum(whole.each, CAUTION * squares / sizes) if tested else whole.each
            squares += bad_fit * freedom / freedom.sum() + LEAST_SHARE * totals
            noises = shrunk_variances(squares, freedom).each
        mean_luck = self._present @ self._luck(loadings, noises)[0] / sizes
        return WithoutLuck(
            Pooled(counts, means - loadings * mean_luck, squares),
            self._shared_errors(loadings, noises),
            doubts=gains * noises * (mean_luck**2 + 1 / sizes),
            unshared=(loadings - common) ** 2,
        )

    def _even_residual(self) -> SumOfSquares:
        """Return the scatter that would be left if all leaves had the same loading."""
        leaves, rounds = np.nonzero(self._present * (self._pooled.counts > 1)[:, None])
        deviations = self._deviations[leaves, rounds] / self._present[leaves, rounds]
        return Rounds(RoundResults(deviations, leaves, rounds)).residual

    def _luck(self, loadings: Floats, noises: Floats) -> tuple[Floats, Floats]:
        """Return each round's expected luck, and its variance if the values were known.

        The values come from generalised least squares, to which only leaves with repeats add.
        """
        rows = self._pooled.counts > 1
        present, deviations = self._present[rows], self._deviations[rows]
        weights = loadings[rows] / noises[rows]
        variances = 1 / (1 + (weights * loadings[rows]) @ present)
        links = weights[:, None] * present
        apparent = variances * (weights @ deviations)  # if each value were its results' average
        precision = np.diag(present.sum(axis=1) / noises[rows]) - (links * variances) @ links.T
        shifts = np.linalg.solve(precision, links @ apparent)
        return apparent + variances * (shifts @ links), variances

    def _shared_errors(self, loadings: Floats, noises: Floats) -> Floats:
        """Return L such that the estimates' covariance is diag(noise / count) + L Lᵀ.

        In units of each leaf's own error, their precision is I - B Bᵀ, where B links the leaves to
        their rounds. With B = U S Vᵀ, the inverse of that is I + U S² / (1 - S²) Uᵀ.
        """
        errors = np.sqrt(noises / self._pooled.counts.clip(min=1))
        variances = 1 / (1 + (loadings**2 / noises) @ self._present)
        links = (errors * loadings / noises)[:, None] * self._present * np.sqrt(variances)
        vectors, singular, _ = np.linalg.svd(links, full_matrices=False)
        kept = singular > 1e-3
        shares = singular[kept] ** 2
        return errors[:, None] * vectors[:, kept] * np.sqrt(shares / (1 - shares).clip(min=1e-12))
