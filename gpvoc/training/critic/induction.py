"""Backward induction on sampled steps. The model does not change with time, so each step serves
every stage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpvoc.arrays import Floats, Ints, Mask

FOLDS = 4  # each critic is fitted without one of them

# Given how often each cell was met: a map from sums of centred targets to values.
Regress = Callable[[Floats], Callable[[Floats], Floats]]


class Steps(NamedTuple):
    """Transitions `[n]` between numbered states.

    Attributes:
        stage: The steps that were left when each was taken, at most as many as are worked out.
        final: Whether it ended its line because time was up. Those train only the last stage.
        signs: `[states]` +1 or -1 for the player to move, and 0 if terminal.
        open: `[actions, states]` which actions each has.
    """

    state: Ints
    action: Ints
    reward: Floats
    after: Ints
    fold: Ints
    stage: Ints
    final: Mask
    signs: Floats
    open: Mask


class Induction(NamedTuple):
    """What the critics say. Of a step, only the one that has not seen it speaks.

    Attributes:
        values: `[folds, actions]` at the root.
        onward: `[folds, states]` the states' values one stage on.
        targets: `[n]` each step's Bellman target.
        regrets: `[n]` how much the best action would have added to each step's return.
        r2: The share of the Bellman targets' variance that the states explain.
    """

    values: Floats
    onward: Floats
    targets: Floats
    regrets: Floats
    r2: float


class _Backup:
    def __init__(self, steps: Steps, used: Mask, regress: Regress) -> None:
        actions, states = steps.open.shape
        folds, rows = np.nonzero((steps.fold != np.arange(FOLDS)[:, None]) & used)
        cells = (folds * actions + steps.action[rows]) * states + steps.state[rows]
        shape, size = (FOLDS, actions, states), FOLDS * actions * states
        self._counts = np.bincount(cells, minlength=size).reshape(shape).astype(np.float64)
        self._totals = self._counts.sum(axis=(1, 2), keepdims=True).clip(min=1)
        self._rewards = np.bincount(cells, steps.reward[rows], size).reshape(shape)
        arrivals = np.ones(len(rows)), (cells, folds * states + steps.after[rows])
        self._moves = csr_array(arrivals, shape=(size, FOLDS * states))
        self._regression = regress(self._counts)
        self._range = steps.reward.min(), steps.reward.max()

    def __call__(self, onward: Floats) -> Floats:
        sums = self._rewards + (self._moves @ onward.ravel()).reshape(self._counts.shape)
        mean = sums.sum(axis=(1, 2), keepdims=True) / self._totals
        values = self._regression(sums - mean * self._counts)
        values += mean
        # Extrapolation that feeds on itself would diverge.
        return values.clip(self._range[0] + onward.min(), self._range[1] + onward.max(), out=values)


def induce(steps: Steps, regress: Regress, discount: float, root: int, stages: int) -> Induction:
    backup = _Backup(steps, ~steps.final, regress)
    last = _Backup(steps, steps.final, regress) if steps.final.any() else backup
    closed = np.where(steps.open | (steps.signs == 0), 0, -np.inf)
    order = np.argsort(steps.stage, kind="stable")
    bounds = np.searchsorted(steps.stage[order], np.arange(1, stages + 2))
    bellman, regrets, errors, surprises = np.zeros((4, len(order)))
    best = onward = np.zeros((FOLDS, len(steps.signs)))
    for stage in range(stages):
        onward = best
        values = (backup if stage else last)(discount * onward)
        best = steps.signs * (steps.signs * values + closed).max(axis=1)
        if len(rows := order[bounds[stage] : bounds[stage + 1]]):
            fold, state = steps.fold[rows], steps.state[rows]
            taken = values[fold, steps.action[rows], state]
            targets = steps.reward[rows] + discount * onward[fold, steps.after[rows]]
            bellman[rows] = targets
            regrets[rows], errors[rows] = best[fold, state] - taken, targets - taken
            # A fold's rollouts share much of their chance, which neither should be judged on.
            errors[rows] -= _means(errors[rows], fold)
            surprises[rows] = targets - _means(targets, fold)
    surprises -= _means(surprises, steps.action)
    variance = float(surprises @ surprises)
    visible = variance > 1e-12 * float(steps.reward @ steps.reward)
    r2 = 1 - float(errors @ errors) / variance if visible else 0.0
    return Induction(values[:, :, root], onward, bellman, regrets, r2)


def _means(values: Floats, labels: Ints) -> Floats:
    return (np.bincount(labels, values) / np.bincount(labels).clip(min=1))[labels]
