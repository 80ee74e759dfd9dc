"""A sheet of experiments as a search: what to run next, and what to expect of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpvoc.cli.suggesting.flags import Flags
from gpvoc.cli.suggesting.settings import SheetSettings
from gpvoc.core.recommendation import Recommendation
from gpvoc.envs.choice_tree import ChoiceTree, features_of, tree_of
from gpvoc.errors import DataError
from gpvoc.extensions.designs.finalists import Forecast
from gpvoc.extensions.designs.frontier import DesignFrontier
from gpvoc.extensions.designs.outcomes.goals import Goal, goals_of
from gpvoc.extensions.designs.outcomes.hypervolume import undominated
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.declaration import trajectory_of
from gpvoc.planner import Planner
from gpvoc.problem.measurement import Measurement
from gpvoc.problem.playout import Outcomes
from gpvoc.search.search import log_of
from gpvoc.tables.outcomes import Limit
from gpvoc.tables.record import Table
from gpvoc.tables.sheet import Sheet

QUANTILES = (0.05, 0.5, 0.95)
LARGEST_BATCH = 24  # More pending rows than this, if they are most of a sheet, list candidates.


class Prediction(NamedTuple):
    """The median outcome, and its 90% interval."""

    low: float
    middle: float
    high: float


class MeasuredDesign(NamedTuple):
    """A design, and the means of its outcomes.

    Attributes:
        limits: For each mean that rests on a cell such as `<0.5`, the text to show instead.
    """

    design: DesignPath
    outcomes: Outcomes
    limits: dict[str, str]


class Campaign:
    """The search behind a sheet. Its designs are in the order of the sheet's columns.

    Args:
        related: The tables of related tasks, by their files' names.

    Attributes:
        plain: Whether the one outcome is simply maximised or minimised.
        fidelities: That of each of the latest proposals; None if the sheet has none.
    """

    def __init__(self, table: Table, flags: Flags, seed: int, related: Mapping[str, Table]) -> None:
        self.table = table
        self.sheet = Sheet(table)
        self._seed = seed
        self.goals = goals_of(flags.goals(self.sheet, table))
        first = self.goals[0]
        self.settings = SheetSettings(table, self.sheet, flags)
        self.plain = len(self.goals) == 1 and bool(first.sign) and not first.bounded
        self.fidelities: list[str | None] = []
        minimise = self.plain and first.sign < 0
        costs = table.fidelities.costs if table.fidelities else None
        tree = tree_of(self.settings.space, minimise, () if self.plain else self.goals, costs)
        past = [self._task(tree, name, other) for name, other in related.items()]
        self.search = search = Planner(tree, seed=seed, past=past).search(tree.root)
        results = [
            _within_knowledge(values, limits, goal)
            for values, limits, goal in zip(table.results, table.limits, self.goals, strict=True)
        ]
        self._results: dict[DesignPath, dict[int, Outcomes]] = {}  # by the index of the row
        for row, (design, status) in enumerate(zip(table.designs, table.statuses, strict=True)):
            path = self.settings.path(design)
            fidelity = table.fidelity(row)
            if status == "measured":
                values = [column[row] for column in results]
                outcomes = self._outcomes(values)
                told = self._with_errors(outcomes, row)
                search.add(path, told[first.name] if self.plain else told, fidelity=fidelity)
                if table.counts(row):
                    self._results.setdefault(path, {})[row] = outcomes
            elif status == "failed":
                search.fail(log_of(search).hold(path, fidelity))
            elif status in ("running", "pending"):
                log_of(search).hold(path, fidelity)

    def propose(self, n: int) -> list[DesignPath]:
        trials = self.search.ask(n)
        self.fidelities = [trial.fidelity for trial in trials]
        return [self.settings.design(trial.state) for trial in trials]

    @cached_property
    def best(self) -> MeasuredDesign | None:
        """The best row within the limits, if any is; with several outcomes, the compromise."""
        if not (self.plain and self._results):
            return next(iter(self.front), None)
        if self._recommendation.path in self._results:
            return self._result(self._recommendation.path)
        name, sign, *_ = self.goals[0]
        return max(map(self._result, self._results), key=lambda r: sign * r.outcomes[name])

    @cached_property
    def front(self) -> list[MeasuredDesign]:
        """The search's front as it was measured, less any row that another then beats."""
        trade_offs = self._recommendation.trade_offs if self._results else None
        rows = list(map(self._result, trade_offs.front)) if trade_offs else []
        return self._unbeaten(self._unbeaten(rows, as_printed=False), as_printed=True)

    @property
    def confined(self) -> bool:
        """Whether some measured rows lie outside the constraints and ranges, but not the best."""
        obeying = {self.settings.space.obeys(path, recorded=True) for path in self._results}
        return obeying == {True, False}

    @property
    def follows_past(self) -> bool:
        """Whether some related table has a pattern to go by."""
        return self._frontier.payoffs.learner.model.related is not None

    def predict(self, designs: Sequence[DesignPath]) -> dict[str, list[Prediction]]:
        """Return predictions for each outcome of which two results have differed."""
        return {
            name: [
                Prediction(*row) for row in np.quantile(f.outcomes, QUANTILES, axis=1).T.tolist()
            ]
            for name, f in self._forecasts(designs).items()
        }

    def chances(self, designs: Sequence[DesignPath]) -> list[float] | None:
        """Return each design's chance of meeting all bounds; None without bounds or a model."""
        outcomes = self._frontier.outcomes
        if not (bounded := [outcome.relaxed_goal for outcome in outcomes if outcome.goal.bounded]):
            return None
        forecasts = self._forecasts(designs)
        if any(goal.name not in forecasts for goal in bounded):
            return None
        within = [(goal.violation(forecasts[goal.name].outcomes) <= 0).mean(1) for goal in bounded]
        return np.prod(within, axis=0).tolist()

    def gain(self, designs: Sequence[DesignPath]) -> float | None:
        """Return by how much the best of some designs is expected to beat the best so far."""
        if self.table.fidelities:  # a cheap result cannot become the best
            full = self.table.fidelities.full
            designs = list(compress(designs, (name == full for name in self.fidelities)))
        if not (self.plain and self.best and designs):
            return None
        for forecast in self._forecasts([self.best.design, *designs]).values():
            values = self.goals[0].sign * forecast.values
            return float(np.mean(values.max(axis=0) - values[0]))
        return None

    @cached_property
    def _recommendation(self) -> Recommendation:
        """The engine's answer. `Search.decision` would also warn of what the report says."""
        return log_of(self.search).engine.decide(np.random.default_rng(self._seed))

    def _unbeaten(self, rows: list[MeasuredDesign], as_printed: bool) -> list[MeasuredDesign]:
        merits = []
        for goal, column in zip(self.goals, self.table.layout.targets, strict=True):
            if goal.objective:
                values = [row.outcomes[goal.name] for row in rows]
                if as_printed:
                    values = [self.sheet.rounded(column, value) for value in values]
                merits.append(goal.merit(np.array(values)))
        return list(compress(rows, undominated(np.column_stack(merits)))) if merits else rows

    def _outcomes(self, values: Sequence[float]) -> Outcomes:
        pairs = zip(self.goals, values, strict=True)
        return {goal.name: value for goal, value in pairs if not math.isnan(value)}

    def _with_errors(self, outcomes: Outcomes, row: int) -> dict[str, float | Measurement]:
        told = dict[str, float | Measurement](outcomes)
        for goal, target in zip(self.goals, self.table.layout.targets, strict=True):
            if target in self.table.errors and goal.name in outcomes:
                column, errors = self.table.errors[target]
                if self.sheet.percent_unit(column) != self.sheet.percent_unit(target):
                    raise DataError(
                        f"only one of {goal.name!r} and its errors is shown in percent; "
                        "give both columns the same format."
                    )
                if not math.isnan(errors[row]):
                    told[goal.name] = Measurement(outcomes[goal.name], errors[row])
        return told

    def _task(self, tree: ChoiceTree, name: str, other: Table) -> tuple[Any, Any]:
        """Return the features and the outcomes of a related table's measured rows."""
        self.table.notes.extend(f"{name}: {note}" for note in other.notes)
        rows = list(filter(other.counts, range(len(other.statuses))))
        if not rows:
            raise DataError(f"{name}: no row has an outcome to learn from.")
        designs = [self.settings.related_design(other.designs[row]) for row in rows]
        values = [[column[row] for column in other.results] for row in rows]
        outcomes = [row[0] if self.plain else self._outcomes(row) for row in values]
        return features_of(tree, designs), outcomes

    def _result(self, path: DesignPath) -> MeasuredDesign:
        means = {}
        shown = {}
        table = self.table
        for goal, limits, column in zip(
            self.goals, table.limits, table.layout.targets, strict=True
        ):
            rows = self._results[path].items()
            told = {row: outcomes[goal.name] for row, outcomes in rows if goal.name in outcomes}
            if told:
                means[goal.name] = float(np.mean(list(told.values())))
            if not limits.keys().isdisjoint(told):
                shown[goal.name] = self._as_limit(told, limits, column)
        return MeasuredDesign(self.settings.design(path), means, shown)

    def _as_limit(self, told: dict[int, float], limits: dict[int, Limit], column: int) -> str:
        """Return what is known of a mean of some rows: 0.7 and `<0.5` give `<0.6`."""
        own = [limits[row] for row in told if row in limits]
        if len(own) == len(told) and len(set(own)) == 1:
            return own[0].text
        bounds = [limits[row].value if row in limits else value for row, value in told.items()]
        if None in bounds or len({limit.side for limit in own}) > 1:
            return f"about {self.sheet.estimate(column, float(np.mean(list(told.values()))))}"
        sign = "<" if own[0].side < 0 else ">"
        return sign + self.sheet.shown(column, float(f"{np.mean(np.array(bounds)):.6g}"))

    @property
    def _frontier(self) -> DesignFrontier:
        frontier = log_of(self.search).frontier
        assert isinstance(frontier, DesignFrontier)
        return frontier

    def _forecasts(self, designs: Sequence[DesignPath]) -> dict[str, Forecast]:
        trajectories = [trajectory_of(self.settings.path(design)) for design in designs]
        found = self._frontier.forecast(trajectories, np.random.default_rng(self._seed))
        return {goal.name: f for goal, f in zip(self.goals, found, strict=True) if f}


def next_batch(
    table: Table, flags: Flags, seed: int, related: Mapping[str, Table], count: int
) -> tuple[Campaign, list[DesignPath]]:
    """Return a sheet's campaign, and up to `count` designs to run next.

    Most people mark a run as pending when it is under way. EDBO+ marks every candidate so. Pending
    rows are taken for candidates if there are too many for one batch, or else if no batch can be
    made without them.
    """
    pending = table.statuses.count("pending")
    mostly_pending = 2 * pending > len(table.statuses)
    designs: list[DesignPath] = []
    needs_pending = mostly_pending and pending > LARGEST_BATCH
    if not needs_pending:
        campaign = Campaign(replace(table, notes=table.notes.copy()), flags, seed, related)
        designs = campaign.propose(count)
        needs_pending = pending > 0 and len(designs) < (count if mostly_pending else 1)
    if needs_pending:
        note = (
            f"{pending:,} of {len(table.statuses):,} rows are pending, and are taken as "
            "candidates; write 'running' for those that are under way."
        )
        statuses = ["open" if status == "pending" else status for status in table.statuses]
        table = replace(table, statuses=statuses, notes=[*table.notes, note])
        campaign = Campaign(table, flags, seed, related)
        designs = campaign.propose(count)
    if 0 < len(designs) < count:
        campaign.table.notes.append(f"only {len(designs)} untried designs are left.")
    return campaign, designs


def _within_knowledge(values: list[float], limits: dict[int, Limit], goal: Goal) -> list[float]:
    """Return a target's results, with no limit meeting a bound that it may in truth miss.

    `<0.5` usually counts as 0.25. Under the bound `<=0.3` it counts as 0.5, which it may be.
    """
    values = values.copy()
    lowest = 0.0 if np.nanmin([0.0, *values]) >= 0 else -math.inf
    for row, (side, limit, _) in limits.items():
        if limit is None or not goal.low <= values[row] <= goal.high:
            continue
        if not goal.low <= limit <= goal.high:
            values[row] = limit
        elif side < 0 and lowest < goal.low:
            values[row] = max(lowest, goal.low - (limit - values[row]))
        elif side > 0 and goal.high < math.inf:
            values[row] = goal.high + (values[row] - limit)
    return values
