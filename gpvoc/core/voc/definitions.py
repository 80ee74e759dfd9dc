"""The paper's general definitions, by plain Monte Carlo, for study rather than for planning."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.voc.psi import draw_leaves, optimal_values
from gpvoc.core.voc.shortlist import DenseView

ValueFunction = Literal["phi", "psi"]
# The expectation over the results of the rollouts takes this many quasi-random draws.
OUTER_DRAWS = 1024
# For each of those, ψ averages over this many draws of the leaves.
INNER_DRAWS = 2048


def values_after(
    state: DenseView, leaves: Sequence[int], f: ValueFunction, rng: np.random.Generator
) -> Floats:
    """Return `[actions, draws]` of each root action's φ or ψ, after rollouts at `leaves`."""
    if f not in ("phi", "psi"):
        raise ValueError(f"value is {f!r}; expected 'phi' or 'psi'.")
    covariance = state.covariance.copy()
    # Row k is how far the means move for each standard deviation of the k-th result.
    moves = np.zeros((len(leaves), len(covariance)))
    for move, leaf in zip(moves, leaves, strict=True):
        if covariance[leaf, leaf] > 1e-12 * state.covariance[leaf, leaf]:
            move[:] = covariance[leaf] / np.sqrt(covariance[leaf, leaf] + state.noise[leaf])
            covariance -= np.outer(move, move)
    results = np.zeros((0, 1))
    if leaves:
        from scipy.stats.qmc import MultivariateNormalQMC  # slow to import

        results = MultivariateNormalQMC(np.zeros(len(leaves)), seed=rng).random(OUTER_DRAWS).T
    means = state.means[:, None] + moves.T @ results
    if f == "phi":
        return optimal_values(state.tree, means)
    inner = INNER_DRAWS if leaves else INNER_DRAWS * 16
    rest = draw_leaves(np.zeros(len(covariance)), covariance, rng, inner)
    return np.array([optimal_values(state.tree, rest + m[:, None]).mean(axis=1) for m in means.T]).T


def value_of_computation(
    state: DenseView,
    leaves: Sequence[int],
    f: ValueFunction,
    prime: bool,
    rng: np.random.Generator,
) -> float:
    """Return the VOC of a sequence of rollouts (Definition 3), or VOC′ (Equation 2) if `prime`."""
    after = values_after(state, leaves, f, rng)
    # ψ is a martingale (Equation 1), and its mean over the same draws cancels their noise.
    now = after.mean(axis=1) if f == "psi" else values_after(state, (), f, rng)[:, 0]
    reference = after[now.argmax()] if prime else now.max()
    return float((after.max(axis=0) - reference).mean())


def bayesian_simple_regret(state: DenseView, f: ValueFunction, rng: np.random.Generator) -> float:
    """Return what knowing every leaf would add to the best action's φ or ψ (Definition 4)."""
    truth = optimal_values(
        state.tree, draw_leaves(state.means, state.covariance, rng, INNER_DRAWS * 16)
    )
    now = truth.mean(axis=1) if f == "psi" else values_after(state, (), f, rng)[:, 0]
    return float(truth.max(axis=0).mean() - now.max())
