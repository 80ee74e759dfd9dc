"""The space of designs that a sheet and its flags describe."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpvoc.cli.suggesting.flags import Flags
from gpvoc.errors import DataError
from gpvoc.extensions.designs.constraints.constraint import Constraint
from gpvoc.extensions.designs.constraints.parser import parse, quoted
from gpvoc.extensions.designs.constraints.variables import Variables
from gpvoc.extensions.designs.space.choices import Design, DesignPath, When
from gpvoc.extensions.designs.space.space import ListedSpace, Sampling, Space
from gpvoc.problem.interval import Interval
from gpvoc.problem.options import is_numeric
from gpvoc.tables.levels import SUM_ERROR, Levels, levels_of, mixture_levels, mixtures
from gpvoc.tables.numbers import whole_if_all_are
from gpvoc.tables.options import spelt_like
from gpvoc.tables.record import Table
from gpvoc.tables.roles.dependence import Attribute, Total
from gpvoc.tables.sheet import Sheet

SPACING = 0.02  # of a range, within which two proposals would be near-twins


class Setting(NamedTuple):
    """A column that the experimenter sets.

    Attributes:
        seen: Its values in the rows.
        offered: The values that a proposal may have.
        levels: If its numbers are readings of a continuous setting, how they are rounded.
        bounded: Whether rows outside what is offered only teach.
    """

    name: str
    seen: list[Any]
    offered: list[Any]
    levels: Levels | None = None
    bounded: bool = False

    @property
    def options(self) -> list[Any] | Interval:
        values = _sorted([*self.seen, *self.offered])
        if self.levels is None:
            return values
        return Interval(values[0], values[-1], self.levels.log and values[0] > 0)

    def meant(self, value: Any) -> Any:
        """Return the setting that a row's value is a reading of."""
        if self.levels is None or value is None:
            return value
        nearest = self.offered[int(np.abs(np.array(self.offered) - value).argmin())]
        return nearest if abs(nearest - value) <= self.levels.near else value


class SheetSettings:
    """A sheet's settings. The space has them by name, so the sheet's order changes nothing.

    Attributes:
        all: In the sheet's order.
        constraints: The user's, and the sums that every row keeps.
    """

    def __init__(self, table: Table, sheet: Sheet, flags: Flags) -> None:
        self._table = table
        self.constraints = list(flags.constraints)
        further = flags.further(sheet, table)
        steps = flags.steps(sheet, table)
        self.listed = "open" in table.statuses and not (further or steps)
        columns = {
            name: [v for v in values if v is not None] for name, values in table.columns().items()
        }
        self._order = sorted(table.names, key=lambda name: (self._depth(name), name))
        for name, (_, rule) in table.derived.items():
            if name in table.names and isinstance(rule, Total):
                self.constraints.append(f"{' + '.join(map(quoted, rule.weights))} = {quoted(name)}")
        given = {name: [*further.get(name, ()), *steps.get(name, ())] for name in columns}
        known = {name: _sorted([*cells, *given[name]]) for name, cells in columns.items()}
        if empty := [name for name, values in known.items() if not values]:
            raise DataError(f"{empty[0]!r} has no values yet; give some with --values or --range.")
        variables = Variables({name: tuple(values) for name, values in known.items()}, ())
        asked = [c for text in flags.constraints for c in parse(text, variables.all)]
        numeric = [name for name in sorted(known) if is_numeric(known[name]) and not self.listed]
        levels = self._levels(columns, numeric, asked)
        for pin in (c for c in asked if c.single and c.low == c.high and not c.negated):
            place = int(np.flatnonzero(pin.weights)[0])
            if (name := table.names[place]) in numeric:  # it need not have been tried yet
                given[name].append(pin.low / pin.weights[place])
        self.all = []
        for name, cells in columns.items():
            rounded = levels.get(name)
            own = rounded.values if rounded else cells
            offered = _sorted(given[name] if name in steps else [*own, *given[name]])
            self.all.append(Setting(name, _sorted(cells), offered, rounded, name in steps))
        self.space = self._space()

    def path(self, design: DesignPath) -> DesignPath:
        """Return a design in the space's order, given it in the sheet's."""
        named: Design = {
            s.name: s.offered[0] if v is None else v for s, v in zip(self.all, design, strict=True)
        }
        return tuple(named[name] for name in self._order if self._applies(name, named))

    def design(self, path: DesignPath) -> DesignPath:
        """Return a design in the sheet's order, with None for a setting that does not apply."""
        named = self.space.design(path)
        return tuple(_plain(named.get(setting.name), setting.offered) for setting in self.all)

    def related_design(self, row: DesignPath) -> Design:
        """Return a related table's row by name, with its texts spelt as this sheet has them."""
        design: Design = dict(zip(self._table.names, row, strict=True))
        for name, seen, offered, *_ in self.all:
            if not is_numeric(offered) and (cell := design[name]) is not None:
                options = {*seen, *offered}
                spelling = spelt_like(cell if isinstance(cell, str) else f"{cell:.15g}", options)
                design[name] = spelling if spelling in options else None
        return {name: value for name, value in design.items() if value is not None}

    def _depth(self, name: str) -> int:
        """Return how many settings decide, one after the other, whether this one applies."""
        condition = self._table.conditions.get(name)
        return 1 + self._depth(condition.parent) if condition else 0

    def _applies(self, name: str, design: Design) -> bool:
        if (condition := self._table.conditions.get(name)) is None:
            return True
        parent, unless = condition
        return design[parent] not in unless and self._applies(parent, design)

    def _choices(self) -> dict[str, Any]:
        choices: dict[str, Any] = {s.name: s.options for s in self.all}
        for name, (parent, unless) in self._table.conditions.items():
            setting = self.all[self._table.names.index(parent)]
            values = _sorted([*setting.seen, *setting.offered])
            choices[name] = When({parent: [v for v in values if v not in unless]}, choices[name])
        return {name: choices[name] for name in self._order}

    def _descriptors(self) -> dict[str, dict[Hashable, list[float]]]:
        """Return the numbers that go with each option of a category; NaN where there is none."""
        found: dict[str, dict[Hashable, list[float]]] = {}
        for _, (_, rule) in sorted(self._table.derived.items()):
            if not isinstance(rule, Attribute):
                continue
            setting = self.all[self._table.names.index(rule.owner)]
            holds_numbers = is_numeric([value for value in rule.by_option.values() if value])
            if holds_numbers and not is_numeric(setting.offered):
                for option in _sorted([*setting.seen, *setting.offered]):
                    value = rule.by_option.get(option)
                    numbers = found.setdefault(rule.owner, {}).setdefault(option, [])
                    numbers.append(math.nan if value is None else value)
        return found

    def _levels(
        self, columns: dict[str, list[Any]], numeric: list[str], asked: Sequence[Constraint]
    ) -> dict[str, Levels | None]:
        """Return round levels for the numeric columns that are readings, or parts of a mixture."""
        conditions = self._table.conditions
        # Other columns depend on which value these have, so no value in between will do.
        parents = {condition.parent for condition in conditions.values()}
        parents |= {r.owner for _, r in self._table.derived.values() if isinstance(r, Attribute)}
        levels = {name: levels_of(columns[name]) for name in numeric if name not in parents}
        always = [name for name in numeric if name not in conditions]
        for group, total in self._sums(columns, always, asked):
            parts = np.array([columns[name] for name in group], np.float64).T
            if np.ptp(parts, axis=0).any():
                levels |= zip(group, mixture_levels(parts, total), strict=True)
        return levels

    def _sums(
        self, columns: dict[str, list[Any]], numeric: list[str], asked: Sequence[Constraint]
    ) -> list[tuple[list[str], float]]:
        """Return the mixtures that a constraint names or the rows show. The latter become one."""
        if not (self._table.designs and numeric):
            return []
        names = self._table.names
        found = []
        sums = [c for c in asked if not (c.single or c.counts)]
        groups = [{names[j] for j in np.flatnonzero(c.weights)} for c in sums]
        for constraint, group in zip(sums, groups, strict=True):
            weights = set(constraint.weights[constraint.weights != 0].tolist())
            if constraint.low == constraint.high and len(weights) == 1 and group <= set(numeric):
                found.append((sorted(group), constraint.low / weights.pop()))
        rows = np.array([columns[name] for name in numeric], np.float64).T
        for places, total in mixtures(rows):
            parts = [numeric[j] for j in places]
            if not any(
                set(parts) <= group and len(set(c.weights[c.weights != 0])) == 1
                for c, group in zip(sums, groups, strict=True)
            ):
                found.append((parts, total))
                self.constraints.append(" + ".join(map(quoted, parts)) + f" = {total:.12g}")
                self._table.notes.append(
                    f"{self.constraints[-1]} in every row, so the proposals keep that sum; "
                    "to change it, give a --constraint on the same sum."
                )
        return found

    def _space(self) -> Space:
        settings = sorted(self.all)
        designs = self._table.designs
        choices = self._choices()
        sampling = Sampling(False, SUM_ERROR, 0.0 if self.listed else SPACING)
        if self.listed:
            return ListedSpace(
                choices, map(self.path, designs), self.constraints, sampling, self._descriptors()
            )
        limits = []
        for s in settings:
            if s.bounded and s.offered != s.options:
                near = float(s.levels.near) if s.levels else 0
                low, high = s.offered[0] - near, s.offered[-1] + near
                limits.append(f"{low!r} <= {quoted(s.name)} <= {high!r}")
        settable = {s.name: s.offered for s in settings if s.offered != s.options}
        rows = set(map(self.path, designs))
        twins = {self.path(tuple(map(Setting.meant, self.all, row))) for row in designs} - rows
        forbidden = partial(_is_among, twins) if twins else ()
        constraints = [*self.constraints, *limits]
        return Space(choices, forbidden, constraints, settable, sampling, self._descriptors())


def _is_among(paths: set[DesignPath], design: Design) -> bool:
    return tuple(design.values()) in paths


def _sorted(values: Iterable[Hashable]) -> list[Any]:
    distinct: set[Any] = set(values)
    return sorted(whole_if_all_are(distinct) if is_numeric(list(distinct)) else distinct)


def _plain(value: Any, offered: list[Any]) -> Any:
    """Return a value in the type that it is offered in, so that 80 is not shown as 80.0."""
    return offered[offered.index(value)] if value in offered else value
