"""Gumbel's search and PUCT for many roots of a PyTorch `step`, called as `BatchPlanner` is.

They follow mctx's `gumbel_muzero_policy` and AlphaZero, and spare the games a second framework.
`python -m experiments.networks` checks that this Gumbel search chooses as mctx's does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

Step = Callable[[Tensor, Tensor], Sequence[Tensor]]
MAX_VISIT_INIT = 50.0  # as in mctx
DIRICHLET_SHARE = 0.25  # as in AlphaZero


class Found(NamedTuple):
    """The `[B]` actions to take, and the `[B, A]` training target and action values."""

    actions: Tensor
    policy: Tensor
    values: Tensor

    @property
    def value(self) -> Tensor:
        """`[B]` the value of the action that the policy favours."""
        return self.values.gather(1, self.policy.argmax(dim=1, keepdim=True))[:, 0].float()


class Trees(NamedTuple):
    """Arrays of `[B, nodes]`, and of `[B, nodes, A]` for `logits`, `priors` and `children`."""

    logits: Any
    priors: Any
    children: Any
    evaluation: Any
    value: Any
    visits: Any
    reward: Any
    discount: Any
    parent: Any


@dataclass
class Gumbel:
    """Danihelka et al. (2022). With `explore`, its actions are samples, as self-play needs."""

    step: Step
    value_scale: float = 0.1
    considered: int = 16
    explore: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(self.seed)

    def plan(self, states: Tensor, logits: Tensor, values: Tensor, budget: int) -> Found:
        noise = self.explore * self._rng.gumbel(size=logits.shape)
        considered = logits.isfinite().sum(dim=1).clip(max=self.considered).numpy()
        schedule = np.array([_halving(m, budget) for m in range(self.considered + 1)])[considered]

        def select(trees: Trees, turn: int) -> tuple[Any, Any]:
            return _gumbel_leaves(trees, noise, schedule[:, turn].copy(), self.value_scale)

        trees = _search(self.step, states, logits, values, budget, select)
        visits, completed, bonus = _root_statistics(trees, self.value_scale)
        scores = trees.logits[:, 0] + bonus
        most_visited = visits == visits.max(axis=1, keepdims=True)
        actions = np.where(most_visited, scores + noise, -np.inf).argmax(axis=1)
        policy = torch.tensor(scores).softmax(dim=1).float()
        return Found(torch.tensor(actions), policy, torch.tensor(completed))


@dataclass
class Puct:
    """AlphaZero's search. With `explore`, the root has Dirichlet noise and actions are samples."""

    step: Step
    constant: float = 1.25
    explore: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(self.seed)

    def plan(self, states: Tensor, logits: Tensor, values: Tensor, budget: int) -> Found:
        if self.explore:
            noise = torch.tensor(self._rng.exponential(size=logits.shape)) * logits.isfinite()
            noise /= noise.sum(dim=1, keepdim=True)
            logits = torch.lerp(logits.softmax(dim=1), noise.float(), DIRICHLET_SHARE).log()

        def select(trees: Trees, turn: int) -> tuple[Any, Any]:
            return _puct_leaves(trees, self.constant)

        trees = _search(self.step, states, logits, values, budget, select)
        visits, completed, _ = _root_statistics(trees, 0.0)
        scores = visits + np.tanh(completed) / 2
        if self.explore:
            scores = np.log(visits + 1e-30) + self._rng.gumbel(size=visits.shape)
        actions = np.where(visits > 0, scores, -np.inf).argmax(axis=1)
        return Found(*map(torch.tensor, (actions, np.float32(visits / budget), completed)))


def _search(
    step: Step,
    states: Tensor,
    logits: Tensor,
    values: Tensor,
    budget: int,
    select: Callable[[Trees, int], tuple[Any, Any]],
) -> Trees:
    size = len(states), budget + 1
    wide = *size, logits.shape[1]
    trees = Trees(
        logits=np.zeros(wide, np.float32),
        priors=np.zeros(wide, np.float32),
        children=np.zeros(wide, np.int32),
        evaluation=np.zeros(size),
        value=np.zeros(size),
        visits=np.zeros(size),
        reward=np.zeros(size),
        discount=np.zeros(size),
        parent=np.zeros(size, np.int32),
    )
    kept = states.new_empty((budget + 1, *states.shape))
    rows = torch.arange(len(states))
    for node in range(budget + 1):
        if node:
            parents, actions = select(trees, node - 1)
            chosen = kept[torch.from_numpy(parents), rows]
            states, rewards, discounts, logits, values = step(chosen, torch.from_numpy(actions))
            trees.children[rows.numpy(), parents, actions] = node
            trees.parent[:, node] = parents
            trees.reward[:, node] = rewards.numpy()
            trees.discount[:, node] = discounts.numpy()
        kept[node] = states
        trees.logits[:, node] = logits.numpy()
        trees.priors[:, node] = logits.softmax(dim=1).numpy()
        trees.evaluation[:, node] = values.numpy()
        _back_up(trees, node)
    return trees


def _halving(actions: int, budget: int) -> list[int]:
    """Return, for each simulation, how many visits the root action that it takes has had."""
    if actions <= 1:
        return list(range(budget))
    phases = math.ceil(math.log2(actions))
    schedule: list[int] = []
    visits = 0
    while len(schedule) < budget:
        for _ in range(max(1, budget // (phases * actions))):
            schedule += [visits] * actions
            visits += 1
        actions = max(2, actions // 2)
    return schedule[:budget]


@numba.njit(cache=True)
def _back_up(trees: Trees, leaf: int) -> None:
    for row in range(len(trees.value)):
        node = leaf
        value = trees.evaluation[row, leaf]
        while True:
            trees.visits[row, node] += 1
            trees.value[row, node] += (value - trees.value[row, node]) / trees.visits[row, node]
            if node == 0:
                break
            value = trees.reward[row, node] + trees.discount[row, node] * value
            node = trees.parent[row, node]


@numba.njit(cache=True, inline="always")
def _complete(trees: Trees, row: int, node: int, scale: float, out: Any) -> None:
    """Write each action's visits, its completed value, and that value on the scale of logits."""
    weighted = 0.0
    mass = 0.0
    total = 0.0
    most = 0.0
    for action in range(out.shape[1]):
        child = trees.children[row, node, action]
        out[0, action] = trees.visits[row, child] if child else 0.0
        if child:
            value = trees.reward[row, child] + trees.discount[row, child] * trees.value[row, child]
            prior = max(trees.priors[row, node, action], 1e-38)
            out[1, action] = value
            weighted += prior * value
            mass += prior
            total += out[0, action]
            most = max(most, out[0, action])
    mixed = (trees.evaluation[row, node] + total * weighted / max(mass, 1e-300)) / (total + 1)
    low = np.inf
    high = -np.inf
    for action in range(out.shape[1]):
        if not out[0, action]:
            out[1, action] = mixed
        low = min(low, out[1, action])
        high = max(high, out[1, action])
    factor = (MAX_VISIT_INIT + most) * scale / max(high - low, 1e-8)
    for action in range(out.shape[1]):
        out[2, action] = factor * (out[1, action] - low)


@numba.njit(cache=True)
def _root_statistics(trees: Trees, scale: float) -> tuple[Any, Any, Any]:
    out = np.zeros((len(trees.value), 3, trees.logits.shape[2]))
    for row in range(len(out)):
        _complete(trees, row, 0, scale, out[row])
    return out[:, 0], out[:, 1], out[:, 2]


@numba.njit(cache=True)
def _gumbel_leaves(trees: Trees, noise: Any, due: Any, scale: float) -> tuple[Any, Any]:
    parents = np.zeros(len(noise), np.int64)
    actions = np.zeros(len(noise), np.int64)
    out = np.zeros((3, noise.shape[1]))
    scores = np.zeros(noise.shape[1])
    for row in range(len(noise)):
        while True:
            node = parents[row]
            _complete(trees, row, node, scale, out)
            for a in range(len(scores)):
                scores[a] = trees.logits[row, node, a] + out[2, a]
            if node == 0:
                for a in range(len(scores)):
                    scores[a] += noise[row, a] if out[0, a] == due[row] else -np.inf
            else:
                top = scores.max()
                for a in range(len(scores)):
                    scores[a] = math.exp(scores[a] - top)
                total = scores.sum()
                for a in range(len(scores)):
                    scores[a] = scores[a] / total - out[0, a] / trees.visits[row, node]
            actions[row] = scores.argmax()
            if not trees.children[row, node, actions[row]]:
                break
            parents[row] = trees.children[row, node, actions[row]]
    return parents, actions


@numba.njit(cache=True)
def _puct_leaves(trees: Trees, constant: float) -> tuple[Any, Any]:
    parents = np.zeros(len(trees.value), np.int64)
    actions = np.zeros(len(trees.value), np.int64)
    for row in range(len(parents)):
        while True:
            node = parents[row]
            weight = constant * math.sqrt(trees.visits[row, node])
            best = -np.inf
            for a in range(trees.logits.shape[2]):
                child = trees.children[row, node, a]
                score = trees.value[row, node] + weight * trees.priors[row, node, a]
                if child:
                    onward = trees.discount[row, child] * trees.value[row, child]
                    bonus = weight * trees.priors[row, node, a] / (1 + trees.visits[row, child])
                    score = trees.reward[row, child] + onward + bonus
                if score > best and trees.logits[row, node, a] > -np.inf:
                    best = score
                    actions[row] = a
            if not trees.children[row, node, actions[row]]:
                break
            parents[row] = trees.children[row, node, actions[row]]
    return parents, actions
