"""The returns of a root's lines, split by depth, so that each part counts as far as it tells."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.replay import ACTION, DEPTH, DRAW
from gpvoc.extensions.critic.learning.rounds import Results, least_squares

RETURNS_SHARE = 0.1  # the variance that is expected among actions, as a share of a return's
MEMORY = 3.0  # the depth at which half of that is left
STEPS_A_ROUND = 5  # with a round for so many steps of the horizon, returns count whole
SIGNIFICANCE = 0.9999  # to overrule that expectation; strict, since rewards have heavy tails


class SplitReturns(NamedTuple):
    """Had the critic acted best after the first step, as far as it is trusted.

    Attributes:
        parts: `[lines, bands]`, which sum to the returns. The first is the first reward plus the
            critic's value of the state that it came with. The others are what the steps at depths
            1, 2 to 3, 4 to 7 and so on have added to its values.
        actions: `[lines]` the numbers of their first ones, and `rounds` the draws of those.
    """

    parts: Floats
    actions: Ints
    rounds: Ints

    @classmethod
    def of(
        cls,
        steps: Ints,
        rewards: Floats,
        regrets: Floats,
        rests: Floats,
        discount: float,
        trust: float,
    ) -> "SplitReturns":
        """Of steps, line after line: `regrets` is what each gave away, `rests` what it led to."""
        depths = steps[:, DEPTH]
        first = depths == 0
        # Where a line stops, there is nothing but the critic to go by.
        ahead = discount * rests * np.where(np.roll(first, -1), 1, trust)
        errors = rewards + ahead + trust * (regrets - np.roll(rests, 1)) * ~first
        bands = np.frexp(depths)[1]
        parts = np.zeros((first.sum(), bands.max(initial=0) + 1))
        np.add.at(parts, (np.cumsum(first) - 1, bands), discount**depths * errors)
        return cls(parts, steps[first, ACTION], steps[first, DRAW])

    @property
    def near(self) -> Floats:
        return self.parts[:, 0]

    @property
    def far(self) -> Floats:
        """It is much noisier than `near`, and shows how far the critic is wrong."""
        return self.parts[:, 1:].sum(axis=1)

    def shrunk(self, horizon: int) -> tuple[Floats, float]:
        """`[lines]` the returns, with each later part shrunk to its mean over all actions.

        A first action matters less and less along a line, while the noise stays. So this is a
        λ-return, which becomes the whole return as the lines grow many. Also the variance of
        what is shrunk away from each action's value.
        """
        actions = np.unique(self.actions, return_inverse=True)[1]
        rounds = np.unique(self.rounds, return_inverse=True)[1]
        each, returns, doubt = len(actions) / (actions.max() + 1), self.near.copy(), 0.0
        if each * STEPS_A_ROUND >= horizon:
            return returns + self.far, doubt
        for band, part in enumerate(self.parts.T[1:], 1):
            centred, total = part - part.mean(), float(part.var())
            returns += part.mean()
            if total <= 1e-20 * part.mean() ** 2 + 1e-200:
                continue
            estimates, errors, noise = least_squares(Results(centred, actions, rounds), total)
            signal = RETURNS_SHARE * total / (1 + (0.7 * 2**band / MEMORY) ** 2)
            expected = signal / (signal + noise / each)
            weight = max(expected, _evident(estimates, errors, len(part) - len(estimates)))
            returns += weight * centred
            doubt += weight * (1 - weight) * noise / each
        return returns, doubt


def _evident(estimates: Floats, errors: Floats, freedom: int) -> float:
    """The share of the estimates' variance that an F-test would not put down to their errors."""
    if len(estimates) < 2 or not freedom:
        return 0.0
    scores, level = np.linalg.solve(errors, np.c_[estimates, np.ones(len(estimates))]).T
    ratio = float(scores @ scores - (scores @ level) ** 2 / (level @ level)) / (len(scores) - 1)
    critical = float(fdtri(len(scores) - 1, freedom, SIGNIFICANCE))
    return 1 - critical / max(ratio, critical)
