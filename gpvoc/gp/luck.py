"""The noise that results share if they have common random numbers.

The results with one seed make up a *round*. Each round k has one standard normal factor z_k, which
we call its *luck*, since it makes the round's results better or worse together. Leaf i gives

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

# Expectation-maximisation takes so many steps.
STEPS = 8
# How far a leaf's loading is expected to lie from the common one, as a share of that.
LOADING_SPREAD = 0.5
# One pseudo-residual keeps the estimates of v_i cautious. Its square is so many times the mean of
# the real ones, or the leaf's whole variance if that is less.
CAUTION = 10.0
# At least this share of a leaf's variance is its own noise, which keeps the equations solvable.
LEAST_SHARE = 1e-9


class WithoutLuck(NamedTuple):
    """What the results of `n` leaves say once the common factor of each round is subtracted.

    Attributes:
        pooled: The least-squares estimates of the values, and the residual sums of squares.
        shared_errors: `[n, r]` a square root of the covariance that those estimates have because
            the factors z_k are themselves estimated.
        doubts: `[n]` the variance that each estimate has because its loading is uncertain.
        unshared: `[n]` (loading_i - common)², the variance that the factor adds to a leaf's result
            beyond what it adds to every leaf's.
    """

    pooled: Pooled
    shared_errors: Floats
    doubts: Floats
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
        """Whether two leaves with repeats share a round. Nothing else can show shared luck."""
        return bool((self._present[self._pooled.counts > 1].astype(bool).sum(axis=0) > 1).any())

    def without_luck(self) -> WithoutLuck:
        """Fit the factor model, and return the estimates with the factors subtracted."""
        counts, means, totals = self._pooled
        freedom = (counts - 1).clip(min=0)
        sizes = counts.clip(min=1)
        total_variances = shrunk_variances(totals, freedom)
        residual = self._even_residual()
        has_residuals = residual.freedom >= 2
        noises = total_variances.each / 2
        loadings = np.sqrt(np.minimum(total_variances.each, total_variances.typical) / 2)
        # By default the start gives half of the variance to the factor. The steps would be slow to
        # find that it explains nearly all, so they start there if equal loadings fit that well.
        if (
            has_residuals
            and (even_variance := residual.squares / residual.freedom) < total_variances.typical / 4
        ):
            noises = np.full(len(counts), max(even_variance, LEAST_SHARE * total_variances.typical))
            loadings = np.sqrt(total_variances.typical - noises)
        for _ in range(STEPS):
            # The E step.
            luck, luck_variances = self._luck(loadings, noises)
            # The M step is a Bayesian regression of each leaf's results on their rounds' factors.
            # Its slope, the loading, is shrunk towards the common one.
            mean_luck = self._present @ luck / sizes
            luck_squares = (self._present @ luck**2 - counts * mean_luck**2).clip(min=0)
            luck_squares += self._present @ luck_variances * freedom / sizes
            cross_products = self._deviations @ luck
            common = (cross_products / noises).sum() / (luck_squares / noises).sum()
            prior_variance = (LOADING_SPREAD * common) ** 2
            gains = prior_variance / (prior_variance * luck_squares + noises)
            loadings = common + gains * (cross_products - common * luck_squares)
            squares = (totals - 2 * loadings * cross_products + loadings**2 * luck_squares).clip(
                min=0
            )
            # Few results may fit well by chance. So one large pseudo-residual is added to the real
            # ones, and is divided among the leaves. Its effect fades as results come in.
            pseudo_square = (
                np.minimum(total_variances.each, CAUTION * squares / sizes)
                if has_residuals
                else total_variances.each
            )
            squares += pseudo_square * freedom / freedom.sum() + LEAST_SHARE * totals
            noises = shrunk_variances(squares, freedom).each
        mean_luck = self._present @ self._luck(loadings, noises)[0] / sizes
        return WithoutLuck(
            Pooled(counts, means - loadings * mean_luck, squares),
            self._shared_errors(loadings, noises),
            doubts=gains * noises * (mean_luck**2 + 1 / sizes),
            unshared=(loadings - common) ** 2,
        )

    def _even_residual(self) -> SumOfSquares:
        """Return the residual sum of squares that is left if all leaves have the same loading."""
        leaves, rounds = np.nonzero(self._present * (self._pooled.counts > 1)[:, None])
        deviations = self._deviations[leaves, rounds] / self._present[leaves, rounds]
        return Rounds(RoundResults(deviations, leaves, rounds)).residual

    def _luck(self, loadings: Floats, noises: Floats) -> tuple[Floats, Floats]:
        """Return each round's expected luck, and its variance if the values were known.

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
