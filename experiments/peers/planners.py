"""Other ways to do gpvoc's work, each as a function to time."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pyspiel
import torch
from botorch.sampling import SobolQMCNormalSampler
from numpy.typing import NDArray
from open_spiel.python.algorithms import mcts

FANTASIES = 64

Floats = NDArray[np.float64]


@numba.njit(cache=True)
def frazier_best(mean: Floats, covariance: Floats, noise: Floats) -> int:
    """The best knowledge gradient, with one sort for each candidate (Frazier et al., 2009)."""
    m = len(mean)
    best, best_value = 0, -1.0
    lines, starts = np.empty(m, np.int64), np.empty(m)
    for candidate in range(m):
        slope = covariance[candidate] / math.sqrt(
            covariance[candidate, candidate] + noise[candidate]
        )
        count = 0
        for line in np.argsort(slope):
            start = -np.inf
            while count:
                top = lines[count - 1]
                if slope[line] == slope[top]:
                    start = -np.inf if mean[line] > mean[top] else np.inf
                else:
                    start = (mean[top] - mean[line]) / (slope[line] - slope[top])
                if start > starts[count - 1]:
                    break
                count -= 1
            if start < np.inf:
                lines[count], starts[count] = line, start
                count += 1
        value = 0.0
        for k in range(1, count):
            z = abs(starts[k])
            loss = (
                math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * math.erfc(z / math.sqrt(2)) / 2
            )
            value += (slope[lines[k]] - slope[lines[k - 1]]) * loss
        if value > best_value:
            best, best_value = candidate, value
    return best


@torch.no_grad()
def fantasised_voc(model: Any, points: torch.Tensor) -> torch.Tensor:
    fantasy = model.fantasize(
        points[:, None], SobolQMCNormalSampler(torch.Size([FANTASIES]), seed=0)
    )
    return (
        fantasy.posterior(points).mean.amax(-2).mean(0)[:, 0] - model.posterior(points).mean.max()
    )


def sampled_voc(mean: torch.Tensor, covariance: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    slopes = covariance / (covariance.diagonal() + noise).sqrt()[:, None]
    z = torch.randn(FANTASIES, 1, 1, dtype=mean.dtype)
    return (mean + z * slopes).amax(-1).mean(0) - mean.max()


def python_mcts(simulations: int) -> Callable[[], object]:
    """OpenSpiel's Python MCTS from the start of tic-tac-toe, with no solver to end it early."""
    game, rng = pyspiel.load_game("tic_tac_toe"), np.random.RandomState(0)
    bot = mcts.MCTSBot(
        game, 2, simulations, mcts.RandomRolloutEvaluator(1, rng), solve=False, random_state=rng
    )
    return lambda: bot.step(game.new_initial_state())


def gumbel_search(simulations: int) -> Callable[[], object] | None:
    """mctx on one root with two actions and a trivial model, if it is installed."""
    try:
        import jax
        import mctx
    except ImportError:
        return None
    logits, zero = jax.numpy.zeros((1, 2)), jax.numpy.zeros(1)

    def step(_: object, key: Any, action: Any, state: Any) -> Any:
        value = jax.random.normal(key, (1,))
        output = mctx.RecurrentFnOutput(
            reward=zero, discount=zero + 1, prior_logits=logits, value=value
        )
        return output, 2 * state + action

    root = mctx.RootFnOutput(prior_logits=logits, value=zero, embedding=zero)
    search = jax.jit(lambda key: mctx.gumbel_muzero_policy((), key, root, step, simulations).action)
    return lambda: search(jax.random.key(0)).block_until_ready()
