"""Carrying out trials: a payoff, the user's estimate, or a random playout."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from gpvoc.arrays import Numbers, one_number, plain_array
from gpvoc.errors import RolloutError
from gpvoc.extensions.designs.outcomes.goals import Goal
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate, Playout
from gpvoc.search.failures import Failure
from gpvoc.search.trial import Trial

LARGEST = 1e100  # variances of larger returns would overflow

Results = Sequence[Estimate | Failure]
Rollout = Callable[[State, np.random.Generator], float]
BatchRollout = Callable[[list[State]], Numbers]


class RolloutRunner:
    """Turns trials into estimates. It holds no state of the search, so workers can run it."""

    def __init__(
        self,
        dynamics: Dynamics,
        rollout: Rollout | None,
        batch_rollout: BatchRollout | None,
        playout: Playout,
    ) -> None:
        self._playout = playout
        self._dynamics, self._rollout, self._batch_rollout = dynamics, rollout, batch_rollout

    def evaluate(self, trials: Sequence[Trial]) -> Results:
        """An estimate for each trial, or what went wrong with it."""
        if self._batch_rollout is None:
            return list(map(self._attempt, trials))
        live = [trial for trial in trials if trial.steps_left and not trial.terminal]
        scored = self._score(self._batch_rollout, live) if live else {}
        return [scored.get(trial.id) or self._attempt(trial) for trial in trials]

    def _attempt(self, trial: Trial) -> Estimate | Failure:
        try:
            rng = trial.rng()
            if self._rollout is not None and trial.steps_left and not trial.terminal:
                return Estimate(finite_result(self._rollout(trial.state, rng), trial))
            return self._play_out(trial, rng)
        except Exception as error:
            return Failure(error)

    def _play_out(self, trial: Trial, rng: np.random.Generator) -> Estimate:
        dynamics, playout = self._dynamics, trial._playout or self._playout
        estimate, state, weight = playout(dynamics, trial.state, trial.steps_left, rng)
        if weight is None or not dynamics.has_payoff:
            return estimate
        if dynamics.goals:
            return checked_result(dynamics.problem.payoff(state, rng), trial, dynamics.goals)
        payoff = finite_result(dynamics.problem.payoff(state, rng), trial)
        return estimate._replace(value=estimate.value + weight * payoff)

    @staticmethod
    def _score(score: BatchRollout, trials: list[Trial]) -> dict[int, Estimate | Failure]:
        try:
            with torch.no_grad():
                scores = plain_array(score([t.state for t in trials]), "batch_rollout's result")
            if scores.size != len(trials):
                raise RolloutError(
                    f"batch_rollout returned shape {scores.shape} for {len(trials)} states; "
                    "expected one number for each."
                )
        except Exception as error:
            return dict.fromkeys((trial.id for trial in trials), Failure(error))
        return {
            trial.id: Estimate(value)
            if abs(value) <= LARGEST
            else Failure(_not_finite(value, trial))
            for trial, value in zip(trials, scores.flatten().tolist(), strict=True)
        }


def checked_result(value: Any, trial: Trial, goals: Sequence[Goal]) -> Estimate:
    """A number, or with goals `{name: number}`. None and NaN stand for a lacking outcome."""
    if not goals:
        return Estimate(finite_result(value, trial))
    names, start = [goal.name for goal in goals], f"the score of {trial.state!r} (trial {trial.id})"
    if not hasattr(value, "items"):
        raise RolloutError(f"{start} is {value!r}; expected {{name: number}} for {names}.")
    outcomes = {}
    for name, given in value.items():
        if name not in names:
            raise RolloutError(f"{start} has {name!r}, which is not among the outcomes {names}.")
        if (number := one_number(given)) is not None and abs(number) <= LARGEST:
            outcomes[name] = number
        elif not _is_lacking(given):
            raise RolloutError(
                f"{start} has {given!r} for {name!r}; "
                f"expected a finite number within ±{LARGEST:g}, or None."
            )
    if not outcomes:
        raise RolloutError(f"{start} is {value!r}; expected a number for at least one of {names}.")
    return Estimate(0.0, outcomes=outcomes)


def _is_lacking(given: Any) -> bool:
    try:
        return given is None or math.isnan(given)
    except (TypeError, ValueError, OverflowError):
        return False


def finite_result(value: float, trial: Trial) -> float:
    """The value as a float. Tensors and arrays of one element will do."""
    if (number := one_number(value)) is not None and abs(number) <= LARGEST:
        return number
    raise _not_finite(value, trial)


def _not_finite(value: object, trial: Trial) -> RolloutError:
    source = "payoff of" if trial.terminal else "rollout from"
    hint = " For several outcomes, give ChoiceTree outcomes=." * isinstance(value, dict)
    return RolloutError(
        f"the {source} {trial.state!r} (trial {trial.id}) gave {value!r}; "
        f"expected a finite number within ±{LARGEST:g}.{hint}"
    )
