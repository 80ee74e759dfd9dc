"""Carrying out trials: a payoff, the user's estimate, or a random playout."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gpvoc.arrays import LARGEST, Numbers, one_number, plain_array
from gpvoc.errors import RolloutError
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import State
from gpvoc.problem.measurement import Measurement, value_and_variance
from gpvoc.problem.playout import DefaultPlayout, Estimate, Playout
from gpvoc.search.failures import Failure
from gpvoc.search.trial import Trial

if TYPE_CHECKING:
    from gpvoc.extensions.designs.space.declaration import Declaration

Told = float | Measurement | Mapping[str, Any]  # a result as a user gives it
Results = Sequence[Estimate | Failure]
Rollout = Callable[[State, np.random.Generator], float | Measurement]
BatchRollout = Callable[[list[State]], Numbers]


@dataclass
class RolloutRunner:
    """Turns trials into estimates. It holds no state of the search, so workers can run it."""

    _dynamics: Dynamics
    _declared: "Declaration | None"
    _rollout: Rollout | None
    _batch_rollout: BatchRollout | None

    def evaluate(self, trials: Sequence[Trial]) -> Results:
        """Return an estimate for each trial, or what went wrong with it."""
        if self._batch_rollout is None:
            return list(map(self._attempt, trials))
        live = [trial for trial in trials if self._is_estimated(trial)]
        scored = self._score(self._batch_rollout, live) if live else {}
        return [scored.get(trial.id) or self._attempt(trial) for trial in trials]

    def _is_estimated(self, trial: Trial) -> bool:
        """Return whether a trial's value comes from the user's estimate, if there is one."""
        return not trial.terminal and bool(trial.steps_left or self._dynamics.estimates_cut_states)

    def _attempt(self, trial: Trial) -> Estimate | Failure:
        try:
            rng = trial.rng()
            playout = trial._playout or DefaultPlayout()
            steered = isinstance(playout, DefaultPlayout) and playout.base_policy
            rollout = self._rollout if self._is_estimated(trial) else None
            if rollout is None and not steered:
                return self._play_out(trial, playout, rng)
            unused = rng.bit_generator.state
            if rollout is not None:
                estimate = checked_result(rollout(trial.state, rng), trial, None)
            else:
                estimate = self._play_out(trial, playout, rng)
            return estimate._replace(noisy=rng.bit_generator.state != unused)
        except Exception as error:
            return Failure(error)

    def _play_out(self, trial: Trial, playout: Playout, rng: np.random.Generator) -> Estimate:
        dynamics = self._dynamics
        estimate, state, weight = playout(dynamics, trial.state, trial.steps_left, rng)
        if dynamics.seen.chance:
            estimate = estimate._replace(chance=True)
        if weight is None or not dynamics.has_payoff:
            return estimate
        fidelity = dynamics.fidelities.number(trial.fidelity) if dynamics.fidelities else FULL
        payoff = checked_result(dynamics.payoff(state, rng, fidelity), trial, self._declared)
        whole = payoff.scaled(estimate.value, weight)
        return estimate._replace(
            value=whole.value, outcomes=whole.outcomes, variances=whole.variances
        )

    @staticmethod
    def _score(score: BatchRollout, trials: list[Trial]) -> dict[int, Estimate | Failure]:
        try:
            with torch.no_grad():
                given = score([trial.state for trial in trials])
                if isinstance(given, list | tuple) and Measurement in map(type, given):
                    return _measured(given, trials)
                scores = plain_array(given, "batch_rollout's result")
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


def checked_result(value: Any, trial: Trial, declared: "Declaration | None") -> Estimate:
    """Return a result that is one number, or for a space with goals, its outcomes by name."""
    if not (declared and declared.goals):
        value, variance = value_and_variance(value)
        variances = None if variance is None else {"": variance}
        return Estimate(finite_result(value, trial), variances=variances)
    source = f"the score of {trial.state!r} (trial {trial.id})"
    if not hasattr(value, "items"):
        return Estimate(0.0, outcomes=declared.checked_outcomes(value, source))
    parts = {name: value_and_variance(result) for name, result in value.items()}
    outcomes = declared.checked_outcomes({name: part[0] for name, part in parts.items()}, source)
    stated = {name: known for name in outcomes if (known := parts[name][1]) is not None}
    return Estimate(0.0, outcomes=outcomes, variances=stated or None)


def _measured(results: Sequence[Any], trials: list[Trial]) -> dict[int, Estimate | Failure]:
    """Return the estimates of a batch in which some results are measurements."""
    if len(results) != len(trials):
        raise RolloutError(f"batch_rollout gave {len(results)} results for {len(trials)} states.")
    estimates: dict[int, Estimate | Failure] = {}
    for trial, result in zip(trials, results, strict=True):
        try:
            estimates[trial.id] = checked_result(result, trial, None)
        except RolloutError as error:
            estimates[trial.id] = Failure(error)
    return estimates


def finite_result(value: Any, trial: Trial) -> float:
    """Return the value as a float. Tensors and arrays of one element will do."""
    if (number := one_number(value)) is not None and abs(number) <= LARGEST:
        return number
    raise _not_finite(value, trial)


def _not_finite(value: object, trial: Trial) -> RolloutError:
    source = "payoff of" if trial.terminal else "rollout from"
    hint = " For several outcomes, give ChoiceTree outcomes=." if isinstance(value, dict) else ""
    return RolloutError(
        f"the {source} {trial.state!r} (trial {trial.id}) gave {value!r}; "
        f"expected a finite number within ±{LARGEST:g}.{hint}"
    )
