"""Taming outcomes, so that a diverged run does not drown the differences among good ones."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.evidence import Evidence

BEND = 3.0  # spreads, past which even the logarithm is pulled in


class Warp(NamedTuple):
    """Outcomes better than `pivot` stay as they are. Worse ones are pulled in by logarithms.

    It applies to a design's mean, not to single results, so that the best mean stays the best.

    Attributes:
        sign: +1 if higher is better, -1 if lower is, and 0 to change nothing.
    """

    sign: int = 0
    pivot: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, evidence: Evidence, sign: int, share: float) -> "Warp":
        """Keeps the best `share` of the designs as they are, and takes its scale from them."""
        pivot = sign * float(np.quantile(sign * evidence.mean, 1 - share))
        gains = sign * (evidence.mean - pivot)
        if not (gains < 0).any():
            return cls()
        better = gains >= 0
        noise = evidence.squares[better].sum() / evidence.counts[better].sum()
        spread = math.sqrt(np.mean(gains[better] ** 2) + noise)
        return cls(sign, pivot, spread or -float(gains[~better].max()))

    def __call__(self, evidence: Evidence) -> Evidence:
        short, slope = self._shortfall(evidence.mean), self.slope(evidence.mean)
        pulled = self.pivot - self.sign * self.spread * BEND * np.log1p(np.log1p(short) / BEND)
        mean = np.where(short > 0, pulled, evidence.mean)
        return Evidence(evidence.counts, mean, evidence.squares * slope * slope)

    def slope(self, values: Floats) -> Floats:
        short = self._shortfall(values)
        return 1 / (1 + short) / (1 + np.log1p(short) / BEND)

    def undo(self, values: Floats) -> Floats:
        short = self._shortfall(values).clip(max=4 * BEND)
        stretched = self.pivot - self.sign * self.spread * np.expm1(BEND * np.expm1(short / BEND))
        return np.where(short > 0, stretched, values)

    def _shortfall(self, values: Floats) -> Floats:
        return (self.sign * (self.pivot - values) / self.spread).clip(0, 1e100)
