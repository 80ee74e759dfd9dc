"""What is wanted of each of a design's outcomes."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import LARGEST, Floats, one_number
from gpvoc.errors import ProblemError, RolloutError
from gpvoc.problem.playout import Outcomes

MAX_OBJECTIVES, MAX_BOUNDS = 4, 8
SIGNS = {"max": 1, "min": -1} | {
    f"{stem}imi{letter}e": sign for stem, sign in (("max", 1), ("min", -1)) for letter in "sz"
}
COMPARISON = re.compile(r"(<=|>=|==|[<>=≤≥])\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
FORMS = "'max', 'min', '=7', '>=95' or '<=3', or several with commas, such as 'max, <=99'"


class Goal(NamedTuple):
    """What is wanted of one outcome: an objective, bounds, or both.

    Attributes:
        sign: +1 to maximise, -1 to minimise, and otherwise 0.
        aim: The value to come closest to, if there is one.
    """

    name: str
    sign: int = 0
    aim: float | None = None
    low: float = -math.inf
    high: float = math.inf

    @property
    def objective(self) -> bool:
        return self.sign != 0 or self.aim is not None

    @property
    def bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    @property
    def better(self) -> int:
        """+1 if a higher value is never worse, -1 if a lower one is not, and otherwise 0."""
        leanings = {self.sign, int(self.low > -math.inf), -int(self.high < math.inf)} - {0}
        return leanings.pop() if len(leanings) == 1 and self.aim is None else 0

    def merit(self, values: Floats) -> Floats:
        """Return an objective's values in a form of which more is better."""
        return self.sign * values if self.aim is None else -np.abs(values - self.aim)

    def violation(self, values: Floats) -> Floats:
        """Return how far values lie outside the bounds; negative inside them."""
        return np.maximum(self.low - values, values - self.high)


def goals_of(outcomes: Mapping[str, Any]) -> tuple[Goal, ...]:
    """Return the goals that `ChoiceTree(outcomes=)` spells out."""
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise ProblemError(f"outcomes is {outcomes!r}; expected {{name: goal}}, with {FORMS}.")
    goals = tuple(_goal(name, text) for name, text in outcomes.items())
    for kind, count, most in (
        ("objectives", sum(goal.objective for goal in goals), MAX_OBJECTIVES),
        ("bounded outcomes", sum(goal.bounded for goal in goals), MAX_BOUNDS),
    ):
        if count > most:
            raise ProblemError(f"{count} {kind} pass the limit of {most}; combine some of them.")
    return goals


def checked_outcomes(value: Any, goals: Sequence[Goal], source: str) -> Outcomes:
    """Return a result as `{name: number}`. None and NaN stand for an outcome that is lacking."""
    names = [goal.name for goal in goals]
    outcomes = {}
    if not hasattr(value, "items"):
        raise RolloutError(f"{source} is {value!r}; expected {{name: number}} for {names}.")
    for name, given in value.items():
        if name not in names:
            raise RolloutError(f"{source} has {name!r}, which is not among the outcomes {names}.")
        if (number := one_number(given)) is not None and abs(number) <= LARGEST:
            outcomes[name] = number
        elif not _is_lacking(given):
            raise RolloutError(
                f"{source} has {given!r} for {name!r}; "
                f"expected a finite number within ±{LARGEST:g}, or None."
            )
    if not outcomes:
        raise RolloutError(f"{source} is {value!r}; expected a number for at least one of {names}.")
    return outcomes


def _is_lacking(given: Any) -> bool:
    try:
        return given is None or math.isnan(given)
    except (TypeError, ValueError, OverflowError):
        return False


def _goal(name: str, text: Any) -> Goal:
    if not (name and isinstance(name, str)):
        raise ProblemError(f"an outcome's name is {name!r}; expected some text.")
    goal = Goal(name)
    start = f"the outcome {name!r} has the goal {text!r}"
    for part in map(str.strip, str(text).casefold().replace("−", "-").split(",")):
        match = COMPARISON.fullmatch(part)
        sign, number = (match[1], float(match[2])) if match else ("", 0.0)
        if not (match or part in SIGNS) or not math.isfinite(number):
            raise ProblemError(f"{start}; expected {FORMS}.")
        if sign in ("", "=", "=="):
            if goal.objective:
                raise ProblemError(f"{start}; expected only one of max, min and a value to aim at.")
            goal = goal._replace(aim=number) if match else goal._replace(sign=SIGNS[part])
        elif sign[0] in ">≥":
            number = math.nextafter(number, math.inf) if sign == ">" else number
            goal = goal._replace(low=max(goal.low, number))
        else:
            number = math.nextafter(number, -math.inf) if sign == "<" else number
            goal = goal._replace(high=min(goal.high, number))
    if goal.low >= goal.high:
        raise ProblemError(f"{start}, which leaves no room between its bounds.")
    return goal
