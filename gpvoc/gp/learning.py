"""The prior that a search learns from its own rollouts.

In units of the returns' own spread, a leaf's value is the sum of a constant, a Matérn-5/2 function
of its features, a linear one, a part shared along its path, and a part of its own. The weights,
lengthscales and noise are the mode of their posterior. This runs many times in every search, so
the marginal likelihood and its gradient are written out in NumPy: through GPyTorch, one gradient
costs as much as a whole fit does here.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.means import Mean
from scipy.linalg import lapack
from scipy.optimize import minimize

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import GpvocWarning
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.kernels import LeafKernel, LeafMean, WarpedKernel
from gpvoc.gp.leaf_prior import LeafPrior

# The hyperparameters, all as logarithms. After these, each feature has a factor on LENGTH.
SMOOTH, LINEAR, PATH, OWN, NOISE, LENGTH = range(6)
# Normal hyperpriors on the five variances.
CENTRES = np.log([0.5, 0.1, 0.05, 0.05, 0.1])
WIDTHS = np.array([1.2, 1.5, 1.5, 1.5, 2.0])
FEATURE_WIDTH = 0.7
TYPICAL_LENGTH = 1.5
PATH_DECAY = 0.7  # of the variance that a step adds, from one level to the next
MAX_POINTS = 192  # in one fit
MAX_EVALUATIONS = 20


class Layout:
    """What a kernel may know of the leaves, in units that do not depend on the problem's.

    Args:
        features: `[m, d]`.
        lineage: `[m, levels]` the steps on each leaf's path, -1 past its end.
        smooth: False if the features only encode the path, which has its own kernel.
    """

    def __init__(self, features: Floats, lineage: Ints, smooth: bool) -> None:
        self.features, self.lineage = features, lineage
        used = features if smooth else features[:, :0]
        low, high, middle = used.min(axis=0), used.max(axis=0), np.median(used, axis=0)
        # Such as learning rates: many orders of magnitude, and most values at the low end.
        self._logarithmic = (low > 0) & (high >= 100 * low) & (middle < 0.15 * high)
        used = np.log(used, where=self._logarithmic, out=used.copy())
        span = np.ptp(used, axis=0)
        varying = span > 1e-12 * np.abs(used).max(axis=0)
        self._centre, self._scale = used.mean(axis=0), varying / np.where(varying, span, 1)
        points = (used - self._centre) * self._scale
        radius = math.sqrt((points**2).sum(axis=1).mean()) or 1.0
        self._scale /= radius
        self.points = points / radius

    @cached_property
    def hyperprior(self) -> tuple[Floats, Floats]:
        """Centres and widths. Where leaves lie densely, much shorter lengthscales are credible."""
        sample = self.points[:: max(len(self.points) // 32, 1)]
        squared = _squared_distances(sample, self.points)
        nearest = np.where(squared > 1e-12, squared, 1.0).min(axis=1)
        density = max(-math.log(2 * math.sqrt(np.median(nearest))), 0.0)
        d = self.points.shape[1]
        centres = np.r_[CENTRES, math.log(TYPICAL_LENGTH) - density / 2, np.zeros(d)]
        return centres, np.r_[WIDTHS, 0.6 + density / 4, np.full(d, FEATURE_WIDTH)]

    def warp(self, features: torch.Tensor) -> torch.Tensor:
        """The map from features to `points`, for GPyTorch."""
        used = features[..., : len(self._scale)]
        used = used.clamp(min=1e-300).log().where(torch.from_numpy(self._logarithmic), used)
        return (used - torch.from_numpy(self._centre)) * torch.from_numpy(self._scale)

    def kinship(self, rows: Ints, columns: Ints) -> Floats:
        """The correlation of values that are sums of independent parts along their paths."""
        apart = np.ones((len(rows), len(columns)))
        together = np.ones(apart.shape, np.bool_)
        for steps in self.lineage.T:
            together &= steps[rows, None] == np.where(steps < 0, -2, steps)[columns]
            apart[together] *= PATH_DECAY
        apart[rows[:, None] == columns] = 0
        return 1 - apart


@dataclass(frozen=True)
class Hyperparameters:
    """What has been learnt. `logs` is None until two returns have differed."""

    location: float = 0.0
    scale: float = 1.0
    logs: Floats | None = None

    def surprised_by(self, value: float, scales: float) -> bool:
        return abs(value - self.location) > (0 if self.logs is None else scales * self.scale)

    def refit(self, layout: Layout, evidence: Evidence) -> "Hyperparameters":
        """New estimates. If the fit fails, these are kept with a warning."""
        seen = np.flatnonzero(evidence.counts)
        if not len(seen):
            return self
        count, mean, squares = evidence.at(seen)
        location = float(mean.mean())
        scale = math.sqrt(mean.var() + squares.sum() / count.sum())
        if scale <= 1e-13 * abs(location):
            return replace(self, location=location)
        if len(seen) > MAX_POINTS:
            seen = np.random.default_rng(len(seen)).choice(seen, MAX_POINTS, replace=False)
            count, mean, squares = evidence.at(seen)
        standard = Evidence(count, (mean - location) / scale, squares / scale**2)
        try:
            logs = _Posterior(layout, seen, standard).mode(self.logs)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            message = f"refitting the prior failed ({error}); keeping the last good one."
            warnings.warn(message, GpvocWarning, stacklevel=2)
            return (
                self
                if self.logs is not None
                else Hyperparameters(location, scale, layout.hyperprior[0])
            )
        return Hyperparameters(location, scale, logs)


class LearntPrior(LeafPrior):
    """The prior for given hyperparameters, with `trend` `[m]` added to its mean."""

    def __init__(self, learnt: Hyperparameters, layout: Layout, trend: Floats) -> None:
        logs = layout.hyperprior[0] if learnt.logs is None else learnt.logs
        self._layout, self._location, self._level = layout, learnt.location, learnt.scale**2
        self._weights = np.exp(logs[:LENGTH]) * self._level
        if not layout.points.any():
            self._weights[[SMOOTH, LINEAR]] = 0
        self._lengths = np.exp(logs[LENGTH] + logs[LENGTH + 1 :])
        self._stretched = layout.points / self._lengths
        self.features = layout.features
        self.mean = learnt.location + trend
        self.variance = self._level + self._weights[[SMOOTH, PATH, OWN]].sum()
        self.variance += self._weights[LINEAR] * (layout.points**2).sum(axis=1)
        self.noise = np.full(len(trend), self._weights[NOISE])

    def block(self, rows: Ints, columns: Ints) -> Floats:
        points, stretched = self._layout.points, self._stretched
        block = _matern(_squared_distances(stretched[rows], stretched[columns]))[0]
        block *= self._weights[SMOOTH]
        block += self._weights[LINEAR] * points[rows] @ points[columns].T
        block += self._by_leaf(rows, columns) + self._level
        return block

    def modules(self) -> tuple[Mean, kernels.Kernel]:
        kernel = LeafKernel(self.inputs, self._by_leaf, self._weights[[PATH, OWN]].sum())
        kernel += kernels.ConstantKernel().double().initialize(constant=_tensor([self._level]))
        if self._weights[SMOOTH]:
            matern = kernels.MaternKernel(nu=2.5, ard_num_dims=len(self._lengths))
            smooth = kernels.ScaleKernel(matern).double()
            matern.lengthscale = _tensor(self._lengths)
            smooth.outputscale = _tensor(self._weights[SMOOTH])
            linear = (
                kernels.LinearKernel().double().initialize(variance=_tensor(self._weights[LINEAR]))
            )
            kernel += WarpedKernel(smooth + linear, self._layout.warp)
        return LeafMean(self.inputs, self.mean, self._location), kernel

    def _by_leaf(self, rows: Ints, columns: Ints) -> Floats:
        shared = self._weights[PATH] * self._layout.kinship(rows, columns)
        return shared + self._weights[OWN] * (rows[:, None] == columns)


class _Posterior:
    """The posterior density of the hyperparameters, given standardised evidence."""

    def __init__(self, layout: Layout, leaves: Ints, evidence: Evidence) -> None:
        self._centres, self._widths = layout.hyperprior
        self._evidence = evidence
        self._points = layout.points[leaves]
        self._smooth = float(layout.points.any())
        self._linear = self._points @ self._points.T
        self._kinship = layout.kinship(leaves, leaves)
        self._repeats, self._squares = (evidence.counts - 1).sum(), evidence.squares.sum()

    def mode(self, previous: Floats | None) -> Floats:
        """Climb from the best of a few starts, since the lengthscale often has several modes."""
        starts = [np.zeros(len(self._centres)) for _ in range(2)]
        starts[1][LENGTH] = -1.5
        if previous is not None and len(previous) == len(self._centres):
            starts.append((previous - self._centres) / self._widths)
        fit = minimize(
            self.loss,
            min(starts, key=lambda start: self.loss(start)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-6, 6)] * len(self._centres),
            options={"maxfun": MAX_EVALUATIONS, "gtol": 0.1},
        )
        if not (np.isfinite(fit.x).all() and math.isfinite(fit.fun)):
            raise FloatingPointError("the likelihood is not finite")
        return self._centres + self._widths * fit.x

    def loss(self, scores: Floats) -> tuple[float, Floats]:
        """Negative log density and its gradient, at standard scores of the hyperprior."""
        logs = self._centres + self._widths * scores
        weights, (count, mean, _) = np.exp(logs[:LENGTH]), self._evidence
        weights[SMOOTH] *= self._smooth
        stretched = self._points * np.exp(-logs[LENGTH] - logs[LENGTH + 1 :])
        smooth, slope = _matern(_squared_distances(stretched, stretched))
        covariance = 1 + weights[SMOOTH] * smooth + weights[LINEAR] * self._linear
        covariance += weights[PATH] * self._kinship
        covariance.flat[:: len(mean) + 1] += weights[OWN] + weights[NOISE] / count

        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        root = lapack.dtrtri(factor, lower=True)[0]
        inverse = root.T @ root
        alpha = inverse @ mean
        within = self._squares / weights[NOISE]
        loss = mean @ alpha + 2 * np.log(factor.diagonal()).sum()
        loss += self._repeats * logs[NOISE] + within + scores @ scores

        pull = inverse - alpha[:, None] * alpha  # the loss's gradient in the covariance
        gradient = np.empty(len(logs))
        gradient[SMOOTH] = np.vdot(pull, smooth)
        gradient[LINEAR] = np.vdot(pull, self._linear)
        gradient[PATH] = np.vdot(pull, self._kinship)
        gradient[OWN] = pull.trace()
        gradient[NOISE] = (pull.diagonal() / count).sum()
        gradient[:LENGTH] *= weights
        gradient[NOISE] += self._repeats - within
        pull *= slope
        spread = pull.sum(axis=1)[:, None] * stretched - pull @ stretched
        gradient[LENGTH + 1 :] = -4 * weights[SMOOTH] * (stretched * spread).sum(axis=0)
        gradient[LENGTH] = gradient[LENGTH + 1 :].sum()
        return loss / 2, gradient * self._widths / 2 + scores


def _squared_distances(a: Floats, b: Floats) -> Floats:
    squared = -2 * a @ b.T
    squared += (a * a).sum(axis=1)[:, None]
    squared += (b * b).sum(axis=1)
    return np.maximum(squared, 0, out=squared)


def _matern(squared: Floats) -> tuple[Floats, Floats]:
    """The Matérn-5/2 correlation, and its derivative in the squared distance."""
    r = np.sqrt(5 * squared)
    decay = np.exp(-r)
    first_terms = (1 + r) * decay
    return first_terms + 5 / 3 * squared * decay, -5 / 6 * first_terms


def _tensor(values: object) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64)
