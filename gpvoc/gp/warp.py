"""Warping the targets, so that a diverged run does not drown the differences among good ones.

The GP is fitted to g(y) in place of y (Snelson et al., 2004). The warp g leaves alone all targets
that are better than a pivot, and compresses the worse ones. If higher is better,

    t     = max(pivot - y, 0) / spread,
    g(y)  = pivot - spread B log(1 + log(1 + t) / B)        for y below the pivot,
    g′(y) = 1 / ((1 + t) (1 + log(1 + t) / B)),

where B is `BEND`. So g is linear near the pivot, then logarithmic, and at last doubly logarithmic.
If lower is better, it is mirrored. A warp is *stronger* if its spread is smaller, or its pivot is
nearer the best target.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.data import Pooled, TrainingData

# The weaker candidates have their pivot at the median, and these multiples of the usual spread.
SPREAD_FACTORS = (16, 4, 1)
# The stronger candidates leave only these shares of the designs unchanged.
KEPT_SHARES = (0.25, 0.12, 0.05)
# A candidate has to leave this many designs unchanged, since its spread is estimated from them.
LEAST_KEPT = 4
# Each candidate has to beat the next weaker one by this much log likelihood for each design.
PENALTY_PER_DESIGN = 0.08
# That penalty is at most this in total, so that enough data outweigh it, as they would a prior.
MAX_PENALTY = 2.0
# Once log(1 + t) is about this large, the second logarithm takes over.
BEND = 3.0


class Warp(NamedTuple):
    """The map g, which compresses the targets that are worse than `pivot`.

    It applies to a design's mean, not to single results, so that the best mean stays the best.

    Attributes:
        sign: +1 if higher is better, -1 if lower is, and 0 to change nothing.
    """

    sign: int = 0
    pivot: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, targets: Pooled, sign: int, share: float) -> "Warp":
        """Return the warp that leaves the best `share` of the designs unchanged.

        Its spread is the root mean square distance of their results from the pivot.
        """
        ordered = np.sort(sign * targets.mean)  # `np.quantile` would take ten times as long.
        pivot = sign * float(np.interp(1 - share, np.linspace(0, 1, len(ordered)), ordered))
        gains = sign * (targets.mean - pivot)
        if not (gains < 0).any():
            return cls()
        better = gains >= 0
        noise = targets.squares[better].sum() / targets.counts[better].sum()
        spread = math.sqrt(np.mean(gains[better] ** 2) + noise)
        return cls(sign, pivot, spread or -float(gains[~better].max()))

    def __call__(self, targets: Pooled) -> Pooled:
        """Return warped targets. The scatter about each mean is scaled by the slope there."""
        if not self.sign:
            return targets
        slope = self.slope(targets.mean)
        return Pooled(targets.counts, self.apply(targets.mean), targets.squares * slope * slope)

    def of_data(self, data: TrainingData) -> TrainingData:
        """Return warped training data, with each row's noise scaled to match.

        A row's error is scaled by the slope of g between its mean and one standard error better.
        The slope at the mean alone would make a bad but noisy row look certain.
        """
        if not (self.sign and data.uneven):
            return data._replace(targets=self(data.targets))
        noise = data.uneven
        means = data.targets.mean
        step = self.sign * (noise.errors() + 1e-6 * self.spread)
        slope = ((self.apply(means + step) - self.apply(means)) / step).clip(1e-50, 1)
        # Bad results tend to vary more than good ones. So a row without repeats, which cannot show
        # its own noise, keeps the whole of σ² after the warp.
        noise_factor = np.where(noise.freedom > 0, slope**2, 1)
        noise = noise._replace(
            shares=noise.shares * noise_factor,
            known=noise.known * slope**2,
            next_shares=noise.next_shares * noise_factor,
            next_known=noise.next_known * slope**2,
        )
        inputs = data.inputs._replace(loadings=data.inputs.loadings * slope[:, None])
        return TrainingData(inputs, self(data.targets), data.exact, noise)

    def apply(self, values: Floats) -> Floats:
        """Return g(y) for each value."""
        t = self._distance_past_pivot(values)
        pulled = self.pivot - self.sign * self.spread * BEND * np.log1p(np.log1p(t) / BEND)
        return np.where(t > 0, pulled, values)

    def slope(self, values: Floats) -> Floats:
        """Return g′(y) for each value."""
        t = self._distance_past_pivot(values)
        return 1 / (1 + t) / (1 + np.log1p(t) / BEND)

    def undo(self, values: Floats) -> Floats:
        """Return g⁻¹ of each value. Extreme values are clipped first, to avoid overflow."""
        if not self.sign:
            return values
        t = self._distance_past_pivot(values).clip(max=4 * BEND)
        stretched = self.pivot - self.sign * self.spread * np.expm1(BEND * np.expm1(t / BEND))
        return np.where(t > 0, stretched, values)

    def _distance_past_pivot(self, values: Floats) -> Floats:
        """Return t: by how many spreads each value is worse than the pivot, if it is."""
        return (self.sign * (self.pivot - values) / self.spread).clip(0, 1e100)


def likeliest_warp(targets: Pooled, sign: int, whiten: Callable[[Floats], Floats]) -> Warp:
    """Return the candidate warp under which the targets are likeliest, which may be the identity.

    With the GP's scale set to its best value for each candidate, the log likelihood for each design
    is, up to a constant,

        mean(log g′(y)) - log ‖L⁻¹ (g(y) - mean g(y))‖.

    Args:
        whiten: Multiplies `[n, k]` targets by L⁻¹, where L is the Cholesky factor of their
            covariance.
    """
    at_median = Warp.of(targets, sign, 0.5)
    size = len(targets.mean)
    if not at_median.sign:
        return at_median
    warps = [
        Warp(),
        *(at_median._replace(spread=at_median.spread * factor) for factor in SPREAD_FACTORS),
    ]
    warps += [Warp.of(targets, sign, share) for share in KEPT_SHARES if share * size >= LEAST_KEPT]
    means = np.array([warp(targets).mean for warp in warps])
    whitened = whiten(means.T - means.mean(axis=1))
    log_jacobians = np.array([np.log(warp.slope(targets.mean)).mean() for warp in warps])
    log_likelihoods = log_jacobians - np.log((whitened**2).sum(axis=0) + 1e-300) / 2
    penalty = min(PENALTY_PER_DESIGN, MAX_PENALTY / size)
    return warps[int(np.argmax(log_likelihoods - penalty * np.arange(len(warps))))]
