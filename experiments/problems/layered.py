"""Layered graphs with a value and a policy network whose flaws are known."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

import gpvoc

Place = tuple[int, int]  # a layer, and a state within it


class Tables(NamedTuple):
    """A graph in mctx's conventions, with its states numbered, for a batched search.

    Attributes:
        successors: With `rewards` and `discounts`, one entry for each move of each state in turn.
        logits: `[states, moves]`, and `values` `[states]`.
    """

    successors: Tensor
    rewards: Tensor
    discounts: Tensor
    logits: Tensor
    values: Tensor

    def step(self, states: Tensor, moves: Tensor) -> tuple[Tensor, ...]:
        """Take a step. Those past the end of a game, which Gumbel's search takes, stay there."""
        edges = torch.add(moves, states, alpha=self.logits.shape[1])
        after = self.successors.take(edges)
        return (
            after,
            self.rewards.take(edges),
            self.discounts.take(edges),
            self.logits.index_select(0, after),
            self.values.take(after),
        )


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

    def batched(self, hints: str = "network") -> tuple[Tables, tuple[Tensor, Tensor, Tensor]]:
        """Return the tables, and all the first layer's states with their logits and values."""
        width = self.successors.shape[1]
        layers = np.arange(self.depth + 1)[:, None, None]
        past_the_end = ((0, 1), (0, 0), (0, 0))
        successors = np.pad(self.successors, past_the_end) + width * (layers + 1).clip(
            max=self.depth
        )
        signs = self.signs[:, None, None]
        discounts = signs * np.roll(signs, -1) * (layers < self.depth - 1)
        tables = Tables(
            torch.tensor(successors).flatten(),
            torch.tensor(signs * np.pad(self.rewards, past_the_end)).float().flatten(),
            torch.tensor(discounts + 0 * successors).float().flatten(),
            torch.tensor(np.pad(self.hints(hints), past_the_end)).float().flatten(0, 1),
            torch.tensor(signs[:, 0] * self.estimates).float().flatten(),
        )
        return tables, (torch.arange(width), tables.logits[:width], tables.values[:width])

    def regrets(self, moves: ArrayLike) -> NDArray[np.float64]:
        """Return the regret of a move at each of the first roots."""
        chosen = np.asarray(moves)
        truth = self.truth[0, : len(chosen)]
        return truth.max(axis=1) - truth[np.arange(len(chosen)), chosen]
