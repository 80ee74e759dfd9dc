"""The noise that results share if they have common random numbers.

The results with one seed make up a *round*. A lucky seed makes all results of its round better, and
an unlucky one makes them worse. So each round k has a standard normal *factor* z_k, and leaf i
gives

    y_ik = value_i + loading_i z_k + noise_ik,        noise_ik ~ Normal(0, v_i),
    loading_i ~ Normal(common, (LOADING_SPREAD common)²).

This is a factor analysis with one factor, in a table with empty cells. A leaf that ignores the seed
has a loading of 0. The loadings and the variances v_i are learnt by expectation-maximisation: the E
step estimates each z_k, and the M step regresses each leaf's results on those estimates.
Subtracting loading_i z_k from the results then leaves more precise estimates of the values.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Pooled
from gpvoc.gp.rounds import RoundResults, Rounds, SumOfSquares
from gpvoc.gp.scatter import shrunk_variances

# Expectation-maximisation takes this many steps.
STEPS = 8
# How far a leaf's loading is expected to lie from the common one, as a share of that.
LOADING_SPREAD = 0.5
# One pseudo-residual keeps the estimates of v_i cautious. Its square is this many times the mean of
# the real ones, or the leaf's whole variance if that is less.
CAUTION = 10.0
# At least this share of a leaf's variance is its own noise, which keeps the equations solvable.
LEAST_SHARE = 1e-9


class AdjustedResults(NamedTuple):
    """What the results of `n` leaves say once the factor of each round is subtracted.

    Attributes:
        pooled: The least-squares estimates of the values, and the residual sums of squares.
        shared_errors: `[n, r]` a square root of the covariance that those estimates have because
            the factors z_k are themselves estimated.
        extra_variances: `[n]` the variance that each estimate has because its loading is uncertain.
        unshared: `[n]` the variance of (loading_i - common) z_k. That is the part of a round's
            effect on a leaf that does not cancel when it is compared with a typical leaf.
    """

    pooled: Pooled
    shared_errors: Floats
    extra_variances: Floats
    unshared: Floats


class RoundTable:
    """A table of leaves by rounds, in which any cell may be empty.

    Args:
        pooled: The same results, pooled by leaf. At least one leaf must have repeats, and every
            leaf with repeats must have a sum of squares above 0.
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
        """Whether two leaves with repeats share a round. Without that, no factor can be seen."""
        return bool((self._present[self._pooled.counts > 1].astype(bool).sum(axis=0) > 1).any())

    def adjusted(self) -> AdjustedResults:
        """Fit the factor model, and return the estimates with the factors subtracted."""
        counts, means, totals = self._pooled
        freedom = (counts - 1).clip(min=0)
        sizes = counts.clip(min=1)
        # These are the leaves' variances before any factor is subtracted.
        overall = shrunk_variances(totals, freedom)
        residual = self._even_residual()
        has_residuals = residual.freedom >= 2
        noises = overall.each / 2
        loadings = np.sqrt(np.minimum(overall.each, overall.typical) / 2)
        # By default the start gives half of the variance to the factor. The steps would be slow to
        # find that it explains nearly all, so they start there if equal loadings fit that well.
        even_variance = residual.squares / residual.freedom if has_residuals else np.inf
        if even_variance < overall.typical / 4:
            noises = np.full(len(counts), max(even_variance, LEAST_SHARE * overall.typical))
            loadings = np.sqrt(overall.typical - noises)
        for _ in range(STEPS):
            # The E step estimates each round's factor.
            z, z_variances = self._factors(loadings, noises)
            # The M step is a Bayesian regression of each leaf's results on their rounds' factors.
            # Its slope, the loading, is shrunk towards the common one.
            mean_z = self._present @ z / sizes
            z_squares = (self._present @ z**2 - counts * mean_z**2).clip(min=0)
            z_squares += self._present @ z_variances * freedom / sizes
            cross_products = self._deviations @ z
            common = (cross_products / noises).sum() / (z_squares / noises).sum()
            prior_variance = (LOADING_SPREAD * common) ** 2
            gains = prior_variance / (prior_variance * z_squares + noises)
            loadings = common + gains * (cross_products - common * z_squares)
            squares = (totals - 2 * loadings * cross_products + loadings**2 * z_squares).clip(min=0)
            # Few results may fit well by chance. So one large pseudo-residual is added to the real
            # ones, and is divided among the leaves. Its effect fades as results come in.
            pseudo_square = overall.each
            if has_residuals:
                pseudo_square = np.minimum(overall.each, CAUTION * squares / sizes)
            squares += pseudo_square * freedom / freedom.sum() + LEAST_SHARE * totals
            noises = shrunk_variances(squares, freedom).each
        mean_z = self._present @ self._factors(loadings, noises)[0] / sizes
        return AdjustedResults(
            Pooled(counts, means - loadings * mean_z, squares),
            self._shared_errors(loadings, noises),
            extra_variances=gains * noises * (mean_z**2 + 1 / sizes),
            unshared=(loadings - common) ** 2,
        )

    def _even_residual(self) -> SumOfSquares:
        """Return the residual sum of squares that is left if all leaves have the same loading."""
        leaves, rounds = np.nonzero(self._present * (self._pooled.counts > 1)[:, None])
        deviations = self._deviations[leaves, rounds] / self._present[leaves, rounds]
        return Rounds(RoundResults(deviations, leaves, rounds)).residual

    def _factors(self, loadings: Floats, noises: Floats) -> tuple[Floats, Floats]:
        """Return the mean of each round's factor, and its variance if the values were known.

        The values come from generalised least squares, to which only leaves with repeats add.
        """
        rows = self._pooled.counts > 1
        present = self._present[rows]
        deviations = self._deviations[rows]
        weights = loadings[rows] / noises[rows]
        variances = 1 / (1 + (weights * loadings[rows]) @ present)
        links = weights[:, None] * present
        # These would be the factors if each leaf's value were the plain average of its results. The
        # linear system then finds how far the values lie from those averages.
        apparent = variances * (weights @ deviations)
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
