"""Carrying out trials: a payoff, the user's estimate, or a random playout."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from gpvoc.arrays import Numbers
from gpvoc.dynamics import Dynamics
from gpvoc.errors import RolloutError
from gpvoc.mdp import Action, State
from gpvoc.results import Trial

LARGEST = 1e100  # variances of larger returns would overflow

Rollout = Callable[[State, np.random.Generator], float]
BatchRollout = Callable[[list[State]], Numbers]


class Estimate(NamedTuple):
    """A trial's result.

    Attributes:
        line: The choices of a built-in playout, as positions in each state's actions.
        first_movers: For each action in it, the sign of the player who took it first.
        cut: Whether the playout was stopped only because it went on too long.
    """

    value: float
    line: Sequence[int] | None = None
    first_movers: dict[Action, int] | None = None
    cut: bool = False


class Evaluator:
    """Turns trials into estimates. It holds no state of the search, so workers can run it."""

    def __init__(
        self,
        dynamics: Dynamics,
        rollout: Rollout | None,
        batch_rollout: BatchRollout | None,
        note_movers: bool,
    ) -> None:
        self._note_movers = note_movers
        self._dynamics, self._rollout, self._batch_rollout = dynamics, rollout, batch_rollout

    def evaluate(self, trials: Sequence[Trial]) -> list[Estimate | Exception]:
        """An estimate for each trial, or what went wrong with it."""
        if self._batch_rollout is None:
            return list(map(self._attempt, trials))
        live = [trial for trial in trials if trial.steps_left and not trial.terminal]
        scored = self._score(self._batch_rollout, live) if live else {}
        return [scored.get(trial.id) or self._attempt(trial) for trial in trials]

    def _attempt(self, trial: Trial) -> Estimate | Exception:
        try:
            rng = trial.rng()
            if self._rollout is not None and trial.steps_left and not trial.terminal:
                return Estimate(finite_result(self._rollout(trial.state, rng), trial))
            return self._play_out(trial, rng)
        except Exception as error:
            return error

    def _play_out(self, trial: Trial, rng: np.random.Generator) -> Estimate:
        dynamics, state = self._dynamics, trial.state
        total, weight = 0.0, 1.0
        line: list[int] = []
        first_movers: dict[Action, int] = {}
        while actions := dynamics.actions(state):
            if len(line) == trial.steps_left:
                return Estimate(total, line, first_movers, dynamics.endless)
            line.append(int(rng.random() * len(actions)))
            action = actions[line[-1]]
            if self._note_movers and action not in first_movers:
                first_movers[action] = dynamics.sign(state)
            state, reward = dynamics.step(state, action, rng)
            total += weight * reward
            weight *= dynamics.discount
        if dynamics.has_payoff:
            total += weight * finite_result(dynamics.problem.payoff(state, rng), trial)
        return Estimate(total, line, first_movers)

    @staticmethod
    def _score(score: BatchRollout, trials: list[Trial]) -> dict[int, Estimate | Exception]:
        try:
            with torch.no_grad():
                scores = torch.as_tensor(score([t.state for t in trials]), dtype=torch.float64)
            if scores.numel() != len(trials):
                raise RolloutError(
                    f"batch_rollout returned shape {tuple(scores.shape)} for {len(trials)} states; "
                    "expected one number for each."
                )
        except Exception as error:
            return dict.fromkeys((trial.id for trial in trials), error)
        return {
            trial.id: Estimate(value) if abs(value) <= LARGEST else _not_finite(value, trial)
            for trial, value in zip(trials, scores.flatten().tolist(), strict=True)
        }


def finite_result(value: float, trial: Trial) -> float:
    """The value as a float. Tensors and arrays of one element will do."""
    if isinstance(value, float) and abs(value) <= LARGEST:
        return float(value)
    try:
        number = value.item() if isinstance(value, (np.ndarray, torch.Tensor)) else value
        if not isinstance(number, (str, bytes)) and abs(float(number)) <= LARGEST:
            return float(number)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise _not_finite(value, trial)


def _not_finite(value: object, trial: Trial) -> RolloutError:
    source = "payoff of" if trial.terminal else "rollout from"
    return RolloutError(
        f"the {source} {trial.state!r} (trial {trial.id}) gave {value!r}; "
        f"expected a finite number within ±{LARGEST:g}."
    )
