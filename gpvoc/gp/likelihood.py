"""The learnt kernel, and the posterior of its hyperparameters.

In units of the returns' own spread, a leaf's value is the sum of a constant, a Matérn-5/2 function
of its features, a linear one, a part shared along its path, and a part of its own. A search fits
this a dozen times, so the marginal likelihood and its gradient are written out and compiled:
through GPyTorch, one gradient costs more than a whole fit does here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import fmin_l_bfgs_b

from gpvoc.arrays import Floats, Ints, compiled, inlined
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.layout import Layout

# The hyperparameters, all as logarithms. After these, each feature has a factor on LENGTH.
SMOOTH, LINEAR, PATH, OWN, NOISE, LENGTH = range(6)
# Normal hyperpriors on the five variances, on the features' factors, and on LENGTH.
CENTRES = np.log([0.5, 0.1, 0.05, 0.05, 0.1])
WIDTHS = np.array([1.2, 1.5, 1.5, 1.5, 2.0])
ROLLOUT_SHIFT = np.log([0.2, 0.2, 0.3, 0.3, 5.0])  # most of a playout's return is luck
FEATURE_WIDTH = 1.2
TYPICAL_LENGTH = 1.5
MAX_SCORE = 6.0  # standard deviations from the hyperprior's centre
MAX_EVALUATIONS = 20


class Sample(NamedTuple):
    """`n` leaves with standardised evidence, and the hyperprior."""

    points: Floats
    products: Floats
    kinship: Floats
    evidence: Evidence
    centres: Floats
    widths: Floats


def hyperprior(layout: Layout) -> tuple[Floats, Floats]:
    """Centres and widths. Where leaves lie densely, much shorter lengthscales are credible."""
    density, d = max(-math.log(2 * layout.spacing), 0.0), layout.points.shape[1]
    centres = np.concatenate([CENTRES, [math.log(TYPICAL_LENGTH) - density / 2], np.zeros(d)])
    if not layout.direct:
        centres[:LENGTH] += ROLLOUT_SHIFT
    if not layout.smooth:
        centres[[SMOOTH, LINEAR]] = -50.0
    return centres, np.concatenate([WIDTHS, [0.6 + density / 4], np.full(d, FEATURE_WIDTH)])


def sample_of(layout: Layout, leaves: Ints, evidence: Evidence) -> Sample:
    points = layout.points[leaves]
    kinship = layout.kinship(leaves, leaves)
    return Sample(points, points @ points.T, kinship, evidence, *hyperprior(layout))


def posterior_mode(sample: Sample, previous: Floats | None) -> Floats:
    """Climb from the best of a few starts, since the lengthscale often has several modes."""
    size = len(sample.centres)
    starts = [np.zeros(size), -1.5 * np.eye(1, size, LENGTH)[0]]
    if previous is not None and len(previous) == size:
        starts.append(
            ((previous - sample.centres) / sample.widths).clip(-0.9 * MAX_SCORE, 0.9 * MAX_SCORE)
        )
    start = min(starts, key=lambda start: _loss(start, sample)[0])

    def unbounded(free: Floats) -> tuple[float, Floats]:  # SciPy is slow to set up bounds
        squashed = np.tanh(free / MAX_SCORE)
        loss, gradient = loss_and_gradient(MAX_SCORE * squashed, sample)
        return loss, gradient * (1 - squashed * squashed)

    free = MAX_SCORE * np.arctanh(start / MAX_SCORE)
    free, least, _ = fmin_l_bfgs_b(unbounded, free, maxfun=MAX_EVALUATIONS, pgtol=0.2)
    if not (np.isfinite(free).all() and math.isfinite(least)):
        raise FloatingPointError("the likelihood is not finite")
    return sample.centres + sample.widths * MAX_SCORE * np.tanh(free / MAX_SCORE)


def loss_and_gradient(scores: Floats, sample: Sample) -> tuple[float, Floats]:
    """The negative log posterior density, at standard scores of the hyperprior."""
    loss, factor, alpha, smooth, slope = _loss(scores, sample)
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return loss, _gradient(scores, sample, inverse.T, alpha, smooth, slope)


@compiled
def covariance(
    a: Floats, b: Floats, products: Floats, kinship: Floats, weights: Floats, level: float
) -> Floats:
    """The kernel between two sets of points, each divided by the lengthscales."""
    result = _squared_distances(a, b)
    for i in range(len(a)):
        for j in range(len(b)):
            smooth = _matern(result[i, j])[0]
            result[i, j] = level + _mix(weights, smooth, products[i, j], kinship[i, j])
    return result


def _loss(scores: Floats, sample: Sample) -> tuple[float, Floats, Floats, Floats, Floats]:
    upper, smooth, slope = _noisy_covariance(scores, sample)
    factor, failed = lapack.dpotrf(upper.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    alpha = lapack.dpotrs(factor, sample.evidence.mean, lower=True)[0]
    return _density(scores, sample, factor.T, alpha), factor, alpha, smooth, slope


@compiled
def _noisy_covariance(scores: Floats, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Upper triangles of the means' covariance, and of its Matérn part and that part's slope."""
    weights, stretched = _unpack(scores, sample)
    upper = _squared_distances(stretched, stretched)
    smooth, slope = np.empty_like(upper), np.empty_like(upper)
    for i in range(len(upper)):
        for j in range(i, len(upper)):
            smooth[i, j], slope[i, j] = _matern(upper[i, j])
            upper[i, j] = 1 + _mix(
                weights, smooth[i, j], sample.products[i, j], sample.kinship[i, j]
            )
        upper[i, i] += weights[NOISE] / sample.evidence.counts[i]
    return upper, smooth, slope


@compiled
def _density(scores: Floats, sample: Sample, factor: Floats, alpha: Floats) -> float:
    counts, mean, squares = sample.evidence
    log_noise = sample.centres[NOISE] + sample.widths[NOISE] * scores[NOISE]
    between = (mean * alpha).sum() + 2 * np.log(np.diag(factor)).sum()
    within = (counts.sum() - len(counts)) * log_noise + squares.sum() / math.exp(log_noise)
    return (between + within + (scores**2).sum()) / 2


@compiled
def _gradient(
    scores: Floats, sample: Sample, inverse: Floats, alpha: Floats, smooth: Floats, slope: Floats
) -> Floats:
    (weights, stretched), (counts, _, squares) = _unpack(scores, sample), sample.evidence
    n = len(alpha)
    gradient, sloped = np.zeros(len(scores)), np.zeros((n, n))
    by_smooth = by_linear = by_path = 0.0
    for i in range(n):
        for j in range(i, n):
            # The gradient of twice the loss in this entry of the covariance and in its mirror.
            pull = (inverse[i, j] - alpha[i] * alpha[j]) * (1 if i == j else 2)
            by_smooth += pull * smooth[i, j]
            by_linear += pull * sample.products[i, j]
            by_path += pull * sample.kinship[i, j]
            sloped[i, j] = pull * slope[i, j]
        gradient[OWN] += inverse[i, i] - alpha[i] ** 2
        gradient[NOISE] += (inverse[i, i] - alpha[i] ** 2) / counts[i]
    gradient[SMOOTH], gradient[LINEAR], gradient[PATH] = by_smooth, by_linear, by_path
    gradient[:LENGTH] *= weights
    gradient[NOISE] += counts.sum() - n - squares.sum() / weights[NOISE]
    for k, feature in enumerate(stretched.T.copy()):
        total = 0.0
        for i in range(n):
            for j in range(i, n):
                total += sloped[i, j] * (feature[i] - feature[j]) ** 2
        gradient[LENGTH + 1 + k] = -2 * weights[SMOOTH] * total
    gradient[LENGTH] = gradient[LENGTH + 1 :].sum()
    return gradient * sample.widths / 2 + scores


@compiled
def _unpack(scores: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """The five variances, and the points divided by their lengthscales."""
    logs = sample.centres + sample.widths * scores
    return np.exp(logs[:LENGTH]), sample.points * np.exp(-logs[LENGTH] - logs[LENGTH + 1 :])


@compiled
def _squared_distances(a: Floats, b: Floats) -> Floats:
    squared = np.zeros((len(a), len(b)))
    columns = b.T.copy()
    for i in range(len(a)):
        for k in range(len(columns)):
            own = a[i, k]
            for j in range(len(b)):
                squared[i, j] += (own - columns[k, j]) ** 2
    return squared


@compiled
def _matern(squared: float) -> tuple[float, float]:
    """The Matérn-5/2 correlation, and its derivative in the squared distance."""
    r = math.sqrt(5 * squared)
    decay = math.exp(-r)
    return (1 + r + 5 / 3 * squared) * decay, -5 / 6 * (1 + r) * decay


@inlined
def _mix(weights: Floats, smooth: float, product: float, kinship: float) -> float:
    own = weights[OWN] if kinship == 1 else 0.0
    return weights[SMOOTH] * smooth + weights[LINEAR] * product + weights[PATH] * kinship + own
