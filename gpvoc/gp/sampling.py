"""The steps of sequential Monte Carlo, on scores whose prior is standard normal."""

from collections.abc import Callable

import numpy as np

from gpvoc.arrays import Floats, Ints

STRIDES = np.array([0.3, 0.6, 0.95])  # of a move, as a share of the prior's width


def metropolis(
    density: Callable[[Floats], Floats],
    scores: Floats,
    current: Floats,
    chances: Floats,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """`[moves, particles, P]` by steps that keep the prior (Cotter et al., 2013).

    Args:
        density: The log likelihood of each of `[particles, P]` scores.
        current: What it gives for `scores`. It is also returned for the last ones.
        chances: `[P]` that a move changes each score.
    """
    shape = (moves, *scores.shape)
    strides = rng.choice(STRIDES, (*shape[:2], 1)) * (rng.random(shape) < chances)
    keeps, pushes = np.sqrt(1 - strides**2), strides * rng.standard_normal(shape)
    bars, walk = np.log(rng.random(shape[:2])), np.empty(shape)
    for move in range(moves):
        proposal = keeps[move] * scores + pushes[move]
        proposed = density(proposal)
        accepted = proposed >= current + bars[move]
        current = np.where(accepted, proposed, current)
        walk[move] = scores = np.where(accepted[:, None], proposal, scores)
    return walk, current


def weights_of(logs: Floats) -> Floats:
    logs = np.nan_to_num(logs, nan=-1e300, neginf=-1e300)
    return np.exp(logs - logs.max())


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematically, so that equal weights keep each once; in a random order."""
    quantiles = (rng.permutation(count) + rng.random()) / count * weights.sum()
    return np.searchsorted(weights.cumsum(), quantiles).clip(max=len(weights) - 1)
