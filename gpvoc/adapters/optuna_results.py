"""An Optuna study's objectives and constraints as goals, and its finished trials as results."""

import math

import numpy as np
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from gpvoc.arrays import LARGEST
from gpvoc.extensions.designs.outcomes.goals import MAX_BOUNDS, Goal, goals_of
from gpvoc.problem.playout import Outcomes

NEIGHBOURS = 5  # complete trials, whose curves a pruned one is taken to follow


class StudyResults:
    """A study's goals and results. Constraints past the limit merge into the last one.

    Attributes:
        goals: The study's goals; none for one objective without constraints.
        key: A value that changes when results that were given earlier should be worked out again.
    """

    def __init__(self, study: Study, trials: list[FrozenTrial]) -> None:
        self._complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        self._signs = [-1 if d == StudyDirection.MINIMIZE else 1 for d in study.directions]
        finished = [trial for trial in trials if trial.state.is_finished()]
        names = sorted({name for trial in finished for name in trial.constraints})
        self._bounds = {name: f"bound {min(i, MAX_BOUNDS - 1)}" for i, name in enumerate(names)}
        wanted = {str(i): "max" if sign > 0 else "min" for i, sign in enumerate(self._signs)}
        wanted |= dict.fromkeys(self._bounds.values(), "<=0")
        self.goals: tuple[Goal, ...] = goals_of(wanted) if len(wanted) > 1 else ()
        self.minimise = not self.goals and self._signs[0] < 0
        pruned = any(trial.state == TrialState.PRUNED for trial in trials)
        self.key = self._signs, names, pruned and len(self._complete).bit_length()

    def of(self, trial: FrozenTrial, values: list[float] | None = None) -> float | Outcomes | None:
        """Return a finished trial's result, or None if it counts as a failure.

        Args:
            values: Its objectives, if they are not to be those that it has.
        """
        complete = trial.state == TrialState.COMPLETE
        values = values or (trial.values if complete else [self._extrapolated(trial)])
        outcomes = {str(i): value for i, value in enumerate(values)} | self.constraints(trial)
        if not all(abs(value) <= LARGEST for value in outcomes.values()):
            return None
        return outcomes if self.goals else values[0]

    def constraints(self, trial: FrozenTrial) -> Outcomes:
        """Return a trial's constraints. One that a complete trial leaves unset is met, at 0."""
        given = trial.constraints
        outcomes = Outcomes()
        if trial.state == TrialState.COMPLETE:
            given = dict.fromkeys(self._bounds, 0.0) | given
        for name in sorted(self._bounds.keys() & given.keys()):
            value = 0.0 if given[name] < -LARGEST else given[name]
            bound = self._bounds[name]
            outcomes[bound] = max(value, outcomes.get(bound, value))
        return outcomes

    def _extrapolated(self, trial: FrozenTrial) -> float:
        """Return where a pruned trial would have ended, had it gone on as its neighbours did.

        NaN if there is no telling. It was pruned, so it is never taken for the best.
        """
        if trial.state != TrialState.PRUNED or (step := trial.last_step) is None:
            return math.nan
        pairs = [(t.intermediate_values.get(step, math.nan), t.values[0]) for t in self._complete]
        pairs = [pair for pair in pairs if all(abs(value) <= LARGEST for value in pair)]
        if not (pairs and abs(value := trial.intermediate_values[step]) <= LARGEST):
            return math.nan
        then, ends = np.array(pairs).T
        sign = self._signs[0]
        slope = ends.std() / then.std() if len(pairs) > 2 and then.std() and ends.std() else 1.0
        near = np.argsort(np.abs(then - value))[:NEIGHBOURS]
        end = np.median(ends[near] + slope * (value - then[near]))
        return float(sign * min(sign * end, np.quantile(sign * ends, 0.9)))
