"""What `gpvoc suggest` prints: for people, or as JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gpvoc.cli.suggesting.campaign import Campaign, MeasuredDesign
from gpvoc.cli.suggesting.settings import Setting
from gpvoc.errors import DataError
from gpvoc.extensions.designs.outcomes.goals import Goal
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.files import printable
from gpvoc.problem.options import is_numeric
from gpvoc.tables.cells import as_text
from gpvoc.tables.sheet import RESULT_DIGITS

LISTED_OPTIONS = 8  # A setting with more values is summed up.
LISTED_FRONT = 20  # At most so many trade-offs are printed.


def suggest(
    campaign: Campaign,
    designs: list[DesignPath],
    output: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Print the warnings and the batch, and save the files that were asked for."""
    notes = campaign.table.notes
    if (
        not campaign.plain
        and any(map(campaign.table.counts, range(len(campaign.table.statuses))))
        and not campaign.front
    ):
        notes.append("no row so far has every outcome and meets the bounds.")
    for note in notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    if not designs:
        raise DataError("every design has been tried; add some with --values or --range.")
    if plot:
        from gpvoc.cli.suggesting.plots import save_plot  # Matplotlib is an extra

        save_plot(campaign, plot)
    if output:
        campaign.sheet.write(output, list(map(campaign.sheet.row, designs, campaign.fidelities)))
    report = Report(campaign, designs)
    if as_json:
        print(json.dumps(report.as_data()))
        return
    report.show()
    if output:
        print(f"Saved {output}")


class Report:
    """A batch of proposals, with what is known of the sheet."""

    def __init__(self, campaign: Campaign, designs: list[DesignPath]) -> None:
        self._campaign = campaign
        self._designs = designs
        self._sheet = campaign.sheet
        self._table = campaign.table
        layout = campaign.table.layout
        self._column = dict(zip(self._table.names, layout.chosen, strict=True))
        self._column |= {g.name: i for g, i in zip(campaign.goals, layout.targets, strict=True)}
        # A row that the sheet lists is known by its id, though that is no setting.
        columns = zip(layout.header, *map(self._sheet.row, designs), strict=True)
        self._records = {
            name: list(map(as_text, cells))
            for name, *cells in columns
            if name in self._table.left_out and any(cell != "" for cell in cells)
        }
        self._predictions = campaign.predict(designs)
        self._chances = campaign.chances(designs)

    def as_data(self) -> dict[str, Any]:
        """Return the report for JSON. With several targets, an outcome has a number for each."""
        campaign = self._campaign

        def each(values: dict[str, Any]) -> Any:
            return values if len(campaign.goals) > 1 else next(iter(values.values()), None)

        def measured(result: MeasuredDesign) -> dict[str, Any]:
            outcome = each({**result.outcomes, **result.limits})
            return {"design": self._table.completed(result.design), "outcome": outcome}

        proposals = [
            {
                "design": self._table.completed(design),
                "fidelity": campaign.fidelities[i],
                "predicted": each({name: p[i].middle for name, p in self._predictions.items()}),
                "interval": each({name: p[i][::2] for name, p in self._predictions.items()}),
                "chance": self._chances and self._chances[i],
                "records": {name: cells[i] for name, cells in self._records.items()},
            }
            for i, design in enumerate(self._designs)
        ]
        return {
            "proposals": proposals,
            "best": campaign.best and measured(campaign.best),
            "front": None if campaign.plain else list(map(measured, campaign.front)),
            "expected_gain": campaign.gain(self._designs),
            "columns": self._roles(),
            "constraints": campaign.settings.constraints,
            "warnings": self._table.notes,
        }

    def show(self) -> None:
        campaign = self._campaign
        _print_table(["column", "taken as"], self._roles().items())
        for constraint in campaign.settings.constraints:
            print(f"Constraint: {printable(constraint)}")
        self._show_proposals()
        if front := campaign.front:
            print(f"The best trade-offs so far ({len(front)}) as measured, the compromise first:")
            names = [goal.name for goal in campaign.goals]
            rows = [[*self._cells(r.design), *self._outcomes(r)] for r in front[:LISTED_FRONT]]
            _print_table([*self._table.names, *names], rows)
        elif campaign.plain and (best := campaign.best):
            pairs = zip(self._table.names, self._cells(best.design), strict=True)
            design = ", ".join(f"{name} {value}" for name, value in pairs if value)
            within = " within the limits" if campaign.confined else ""
            print(printable(f"Best so far{within}: {self._outcomes(best)[0]}, at {design}"))
        if not self._predictions and (fidelities := self._table.fidelities):
            print(printable(f"There are too few outcomes at {fidelities.full} to predict from."))
        elif not self._predictions:
            how = "follows the past" if campaign.follows_past else "is spread out"
            print(f"There are too few outcomes to predict from, so this batch {how}.")
        elif (gain := campaign.gain(self._designs)) is not None:
            shown = self._sheet.estimate(self._column[campaign.goals[0].name], gain, 2)
            amount = f"about {shown}" if shown.strip("0.%") else "less than the sheet's last digit"
            print(f"This batch is expected to improve on that by {amount}.")

    def _show_proposals(self) -> None:
        header = list(self._table.names)
        rows = list(map(self._cells, self._designs))
        for name, cells in reversed(self._records.items()):
            header = [name, *header]
            rows = [[c, *row] for c, row in zip(cells, rows, strict=True)]
        at = ""
        if fidelities := self._table.fidelities:
            at = f" at {fidelities.full}"
            header.append(self._sheet.header[fidelities.place])
            rows = [[*row, str(f)] for row, f in zip(rows, self._campaign.fidelities, strict=True)]
        for name, predictions in self._predictions.items():
            header += [f"predicted {name}{at}", "90% interval"]
            for row, prediction in zip(rows, predictions, strict=True):
                low, middle, high = (
                    self._sheet.estimate(self._column[name], x) for x in prediction
                )
                row += [middle, f"{low} to {high}"]
        if self._chances:
            header.append("chance of meeting the bounds")
            rows = [[*row, f"{p:.0%}"] for row, p in zip(rows, self._chances, strict=True)]
        print("\nRun next:")
        _print_table(header, rows)
        if fidelities:
            cost = sum(fidelities.costs[str(name)] for name in self._campaign.fidelities)
            print(f"This batch costs {cost:g}.")
        print()

    def _cells(self, design: DesignPath) -> list[str]:
        return list(map(self._sheet.shown, self._table.layout.chosen, design))

    def _outcomes(self, result: MeasuredDesign) -> list[str]:
        return [
            result.limits.get(name)
            or self._sheet.estimate(self._column[name], value, RESULT_DIGITS)
            for name, value in result.outcomes.items()
        ]

    def _roles(self) -> dict[str, str]:
        """Return what each column was taken as, in the sheet's order."""
        roles = dict.fromkeys(filter(None, self._sheet.header), "not used")
        roles |= {name: f"left out: {reason}" for name, reason in self._table.left_out.items()}
        roles |= {name: rule.role for name, (_, rule) in self._table.derived.items()}
        roles |= {setting.name: self._setting(setting) for setting in self._campaign.settings.all}
        if fidelities := self._table.fidelities:
            costs = ", ".join(f"{name} costs {cost:g}" for name, cost in fidelities.costs.items())
            roles[self._sheet.header[fidelities.place]] = f"fidelity: {costs}"
        for name, (parent, unless) in self._table.conditions.items():
            values = sorted(self._sheet.shown(self._column[parent], value) for value in unless)
            roles[name] += f"; blank if {parent} is {' or '.join(values)}"
        return roles | {goal.name: self._goal(goal) for goal in self._campaign.goals}

    def _setting(self, setting: Setting) -> str:
        values = setting.offered
        texts = [self._sheet.shown(self._column[setting.name], value) for value in values]
        kind = "continuous setting" if setting.levels else "setting"
        if len(values) <= LISTED_OPTIONS:
            return f"{kind}: {', '.join(texts)}"
        if not is_numeric(values):
            return f"{kind}: {', '.join(texts[:3])} and {len(texts) - 3} more"
        steps = np.diff(values)
        if not np.allclose(steps, steps[0], atol=0):
            return f"{kind}: {len(values)} values from {texts[0]} to {texts[-1]}"
        step = self._sheet.shown(self._column[setting.name], float(f"{steps[0]:.9g}"))
        return f"{kind}: {texts[0]} to {texts[-1]} in steps of {step}"

    def _goal(self, goal: Goal) -> str:
        wishes = [{1: "to maximise", -1: "to minimise"}[goal.sign]] if goal.sign else []
        for words, value in (
            ("close to", goal.aim),
            ("at least", goal.low),
            ("at most", goal.high),
        ):
            if value is not None and math.isfinite(value):
                wishes.append(f"{words} {self._sheet.shown(self._column[goal.name], value)}")
        return f"outcome: {', '.join(wishes)}"


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name in header:
        shown.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    Console(highlight=False, width=None if sys.stdout.isatty() else 1000).print(shown)
