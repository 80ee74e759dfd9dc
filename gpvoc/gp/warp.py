"""Taming outcomes, so that a diverged run does not drown the differences among good ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.data import Pooled, TrainingData

EASES = (16, 4, 1)  # of the spread of a warp about the median, from gentle to firm
SHARES, LEAST_KEPT = (0.25, 0.12, 0.05), 4  # of the designs, that still firmer warps leave alone
# The log density that each firmer warp has to gain: so much a design, up to a total that more
# designs can outweigh, as they would any prior.
HANDICAP, MOST_HANDICAP = 0.08, 2.0
BEND = 3.0  # spreads, past which even the logarithm is pulled in


class Warp(NamedTuple):
    """A map that pulls in the outcomes worse than `pivot` by logarithms, and leaves the others.

    It applies to a design's mean, not to single results, so that the best mean stays the best.

    Attributes:
        sign: +1 if higher is better, -1 if lower is, and 0 to change nothing.
    """

    sign: int = 0
    pivot: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, targets: Pooled, sign: int, share: float) -> "Warp":
        """Return the warp that leaves the best `share` of designs alone, and has their scale."""
        ordered = np.sort(sign * targets.mean)  # `np.quantile` takes ten times as long
        pivot = sign * float(np.interp(1 - share, np.linspace(0, 1, len(ordered)), ordered))
        gains = sign * (targets.mean - pivot)
        if not (gains < 0).any():
            return cls()
        better = gains >= 0
        noise = targets.squares[better].sum() / targets.counts[better].sum()
        spread = math.sqrt(np.mean(gains[better] ** 2) + noise)
        return cls(sign, pivot, spread or -float(gains[~better].max()))

    def __call__(self, targets: Pooled) -> Pooled:
        if not self.sign:
            return targets
        slope = self.slope(targets.mean)
        return Pooled(targets.counts, self.apply(targets.mean), targets.squares * slope * slope)

    def of_data(self, data: TrainingData) -> TrainingData:
        """Return warped data. A row's error is stretched as the way to a better mean is."""
        if not (self.sign and data.uneven):
            return data._replace(targets=self(data.targets))
        noise, means = data.uneven, data.targets.mean
        reach = self.sign * (noise.errors() + 1e-6 * self.spread)
        slope = ((self.apply(means + reach) - self.apply(means)) / reach).clip(1e-50, 1)
        # A row without repeats has σ² on the warped scale, since worse results tend to vary more.
        stretch = np.where(noise.freedom > 0, slope**2, 1)
        noise = noise._replace(
            shares=noise.shares * stretch,
            known=noise.known * slope**2,
            next_shares=noise.next_shares * stretch,
            next_known=noise.next_known * slope**2,
        )
        inputs = data.inputs._replace(loadings=data.inputs.loadings * slope[:, None])
        return TrainingData(inputs, self(data.targets), data.exact, noise)

    def apply(self, values: Floats) -> Floats:
        short = self._shortfall(values)
        pulled = self.pivot - self.sign * self.spread * BEND * np.log1p(np.log1p(short) / BEND)
        return np.where(short > 0, pulled, values)

    def slope(self, values: Floats) -> Floats:
        short = self._shortfall(values)
        return 1 / (1 + short) / (1 + np.log1p(short) / BEND)

    def undo(self, values: Floats) -> Floats:
        if not self.sign:
            return values
        short = self._shortfall(values).clip(max=4 * BEND)
        stretched = self.pivot - self.sign * self.spread * np.expm1(BEND * np.expm1(short / BEND))
        return np.where(short > 0, stretched, values)

    def _shortfall(self, values: Floats) -> Floats:
        return (self.sign * (self.pivot - values) / self.spread).clip(0, 1e100)


def likeliest_warp(targets: Pooled, sign: int, whiten: Callable[[Floats], Floats]) -> Warp:
    """Return the warp under which the targets are likeliest (Snelson et al., 2004), or none.

    Args:
        whiten: Divides `[n, k]` targets by the Cholesky factor of their covariance.
    """
    first, size = Warp.of(targets, sign, 0.5), len(targets.mean)
    if not first.sign:
        return first
    warps = [Warp(), *(first._replace(spread=first.spread * ease) for ease in EASES)]
    warps += [Warp.of(targets, sign, share) for share in SHARES if share * size >= LEAST_KEPT]
    means = np.array([warp(targets).mean for warp in warps])
    white = whiten(means.T - means.mean(axis=1))
    stretch = np.array([np.log(warp.slope(targets.mean)).mean() for warp in warps])
    gains = stretch - np.log((white**2).sum(axis=0) + 1e-300) / 2
    handicap = min(HANDICAP, MOST_HANDICAP / size)
    return warps[int(np.argmax(gains - handicap * np.arange(len(warps))))]
