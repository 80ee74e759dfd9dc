"""A sheet of experiments as a search: what to run next, and what to expect of it."""

import math
import re
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpvoc.envs.choice_tree import ChoiceTree, tree_of
from gpvoc.errors import DataError
from gpvoc.frontiers.base import Forecast
from gpvoc.planner import Planner
from gpvoc.problem.options import is_numeric
from gpvoc.problem.space import ListedSpace, Made, Space, line_of
from gpvoc.search.search import ledger_of
from gpvoc.tables.cells import same_text, tidy_text
from gpvoc.tables.numbers import parse
from gpvoc.tables.table import Table, position

RANGE_STEPS = 1000  # about so many round numbers stand for a range
QUANTILES = (0.05, 0.5, 0.95)


class Prediction(NamedTuple):
    """The median outcome, and its 90% interval."""

    low: float
    middle: float
    high: float


class Campaign:
    """`ranges` are like `heat=20:90` or `heat=20:90:5`, and `values` like `oven=gas,wood`."""

    def __init__(
        self, table: Table, ranges: Sequence[str], values: Sequence[str], minimise: bool, seed: int
    ) -> None:
        self.table, self.sign, self._seed = table, -1 if minimise else 1, seed
        self.choices = _widened(table, ranges, values)
        listed = "open" in table.statuses and not (ranges or values)
        space = ListedSpace(self.choices, table.designs) if listed else Space(self.choices)
        space.repeats = False
        tree: ChoiceTree = tree_of(space, minimise)
        self._search = search = Planner(tree, seed=seed).search(tree.root)
        for design, outcome, status in zip(
            table.designs, table.outcomes, table.statuses, strict=True
        ):
            if status == "measured":
                search.add(design, outcome)
            elif status == "failed":
                search.fail(ledger_of(search).hold(design))
            elif status == "running":
                ledger_of(search).hold(design)

    def propose(self, n: int) -> list[Made]:
        return [trial.state for trial in self._search.ask(n)]

    @cached_property
    def best(self) -> tuple[Made, float] | None:
        """The best design so far, and the mean of its outcomes."""
        table = self.table
        if "measured" not in table.statuses:
            return None
        best = self._search.decision().path
        rows = zip(table.designs, table.outcomes, strict=True)
        return best, float(np.nanmean([outcome for design, outcome in rows if design == best]))

    def predict(self, designs: Sequence[Made]) -> list[Prediction] | None:
        """None until two outcomes have differed."""
        if (forecast := self._forecast(designs)) is None:
            return None
        return [
            Prediction(*row) for row in np.quantile(forecast.outcomes, QUANTILES, axis=1).T.tolist()
        ]

    def gain(self, designs: Sequence[Made]) -> float | None:
        """By how much the best of some designs is expected to beat the best so far."""
        if not (best := self.best) or (forecast := self._forecast([best[0], *designs])) is None:
            return None
        values = self.sign * forecast.values
        return float(np.mean(values.max(axis=0) - values[0]))

    def _forecast(self, designs: Sequence[Made]) -> Forecast | None:
        lines = list(map(line_of, designs))
        rng = np.random.default_rng(self._seed)
        return ledger_of(self._search).frontier.forecast(lines, rng)[0] if lines else None


def _widened(table: Table, ranges: Sequence[str], values: Sequence[str]) -> dict[str, list[Any]]:
    choices: dict[str, list[Any]] = table.choices()
    for option in values:
        name, text = _named(table, option, "--values", "name=a,b,c")
        decimal_comma = is_numeric(choices[name]) and "," in table.layout.marks.values()
        parts = text.split(";" if decimal_comma or ";" in text else ",")
        texts = [tidy_text(part) for part in parts if part.strip()]
        if is_numeric(choices[name]) and (choices[name] or all(parse(t).valid for t in texts)):
            choices[name] = _united(choices[name], [_number(t, option) for t in texts])
        else:
            known = {same_text(old): old for old in choices[name]}
            choices[name] = sorted(
                {*choices[name], *(known.setdefault(same_text(t), t) for t in texts)}
            )
    for option in ranges:
        name, text = _named(table, option, "--range", "name=low:high or name=low:high:step")
        numbers = [_number(part, option) for part in text.split(":")]
        if not is_numeric(choices[name]):
            raise DataError(
                f"--range {option}: {name!r} holds text; give further texts with --values."
            )
        choices[name] = _united(choices[name], _steps(numbers, option))
    for name, options in choices.items():
        if not options:
            raise DataError(f"{name!r} has no values yet; give some with --values or --range.")
    return choices


def _named(table: Table, option: str, flag: str, form: str) -> tuple[str, str]:
    cuts = [match.start() for match in re.finditer("=", option)]
    if not cuts:
        raise DataError(f"{flag} {option}: expected {form}.")
    known = {same_text(name) for name in table.names}
    at = next((cut for cut in cuts if same_text(tidy_text(option[:cut])) in known), cuts[0])
    return table.names[position(table.names, option[:at])], option[at + 1 :]


def _number(text: str, option: str) -> float:
    number = parse(text.strip())
    value = number.with_point if "," not in text else number.with_comma
    if value is None:
        raise DataError(f"{option}: {text!r} is not a number.")
    return value


def _steps(numbers: list[float], option: str) -> list[float]:
    """Whole bounds that lie far apart give whole numbers."""
    if (
        len(numbers) not in (2, 3)
        or not numbers[0] < numbers[1]
        or min(numbers[2:], default=1) <= 0
    ):
        raise DataError(
            f"--range {option}: expected low:high or low:high:step, with low below high."
        )
    low, high = numbers[:2]
    step = 10.0 ** math.ceil(math.log10((high - low) / RANGE_STEPS))
    step = max(step, 1.0) if high - low >= 10 and low % 1 == high % 1 == 0 else step
    step = numbers[2] if numbers[2:] else step
    if (high - low) / step > 10 * RANGE_STEPS:
        raise DataError(f"--range {option} passes the limit of {10 * RANGE_STEPS:,} steps.")
    steps = [
        float(f"{round(low + step * k, 12 - math.ceil(math.log10(high - low))):.12g}")
        for k in range(int((high - low) / step + 1e-9) + 1)
    ]
    return steps if numbers[2:] else [*steps, high]


def _united(old: Sequence[Hashable], new: Sequence[float]) -> list[Any]:
    numbers: set[Any] = {*old, *new}
    whole = all(float(number).is_integer() and abs(number) < 2**53 for number in numbers)
    return sorted(map(int if whole else float, numbers))
