"""Layered graphs with a value and a policy network whose flaws are known, and peers for them."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpvoc

Place = tuple[int, int]  # a layer, and a state within it


class Layered(gpvoc.MDP):
    """Each move leads to a random state of the next layer. With two players, layers alternate.

    Attributes:
        truth: `[depth, width, moves]` exact action values for player 0.
        estimates: `[depth + 1, width]` the value network; a state's error is fixed.
        logits: `[depth, width, moves]` the policy network, for the mover.
    """

    def __init__(
        self, width: int, moves: int, depth: int, flaw: float, players: int, seed: int
    ) -> None:
        rng, shape = np.random.default_rng([seed, 3]), (depth, width, moves)
        self.depth, self.players, self._moves = depth, players, range(moves)
        self.successors = rng.integers(width, size=shape)
        arrivals = rng.normal(0, 0.5, (depth, width))[
            np.arange(depth)[:, None, None], self.successors
        ]
        self.rewards = arrivals + rng.normal(0, 0.3, shape)
        self.signs = 1 - 2 * (np.arange(depth + 1) % players)
        self.truth, values = np.zeros(shape), np.zeros((depth + 1, width))
        for layer in reversed(range(depth)):
            self.truth[layer] = self.rewards[layer] + values[layer + 1, self.successors[layer]]
            values[layer] = self.signs[layer] * (self.signs[layer] * self.truth[layer]).max(axis=1)
        self.estimates = values + rng.normal(0, flaw, values.shape)
        self.estimates[depth] = 0
        self.logits = (
            self.signs[:-1, None, None] * self.truth + rng.normal(0, 2 * flaw, shape)
        ) / 1.5
        self._noise = rng.normal(0, self.logits.std(axis=2).mean(), shape)

    def actions(self, state: Place) -> range:
        return self._moves if state[0] < self.depth else range(0)

    def transitions(self, state: Place, move: int) -> list[tuple[float, Place, float]]:
        return [(1.0, (state[0] + 1, int(self.successors[state][move])), self.rewards[state][move])]

    def player(self, state: Place) -> int:
        return state[0] % self.players

    def hints(self, kind: str) -> NDArray[np.float64]:
        return {"network": self.logits, "noise": self._noise, "none": 0 * self.logits}[kind]

    def one_ply(self, root: Place) -> int:
        return int(np.argmax(self.rewards[root] + self.estimates[1, self.successors[root]]))


def gumbel(graph: Layered, hints: str, roots: list[int], evaluations: int) -> list[int]:
    """mctx's moves from some roots. Its root's own evaluation is not counted."""
    arrays = graph.successors, graph.rewards, graph.estimates, graph.hints(hints), graph.signs
    return _compiled_gumbel(evaluations)(arrays, np.array(roots)).tolist()


@cache
def _compiled_gumbel(evaluations: int) -> Any:
    import jax
    import jax.numpy as jnp
    import mctx

    def step(arrays: Any, key: Any, move: Any, state: Any) -> Any:
        (successors, rewards, estimates, logits, signs), (layer, place) = arrays, state
        last = len(rewards) - 1
        live = layer <= last
        here = jnp.minimum(layer, last)
        below = jnp.minimum(layer + 1, last + 1)
        after = successors[here, place, move]
        output = mctx.RecurrentFnOutput(
            reward=live * signs[here] * rewards[here, place, move],
            discount=1.0 * live * signs[here] * signs[below],
            prior_logits=logits[jnp.minimum(below, last), after],
            value=signs[below] * estimates[below, after],
        )
        return output, (below, after)

    def search(arrays: Any, roots: Any) -> Any:
        root = mctx.RootFnOutput(
            prior_logits=arrays[3][0, roots],
            value=arrays[2][0, roots],
            embedding=(0 * roots, roots),
        )
        key = jax.random.key(0)
        return mctx.gumbel_muzero_policy(
            arrays, key, root, step, evaluations, gumbel_scale=0.0
        ).action

    return jax.jit(search)
