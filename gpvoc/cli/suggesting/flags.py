"""What `--target`, `--range`, `--values` and `--constraint` ask for."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import key_of, same_text, tidy_text
from gpvoc.tables.header import position
from gpvoc.tables.levels import multiples
from gpvoc.tables.numbers import parse
from gpvoc.tables.options import spelt_like
from gpvoc.tables.questions import Question
from gpvoc.tables.record import Table
from gpvoc.tables.request import Format, Request
from gpvoc.tables.sheet import Sheet
from gpvoc.tables.table import read_table

RANGE_STEPS = 1000  # about so many round numbers stand for a range


class Flags(NamedTuple):
    """The flags' texts: targets like `cost:min`, ranges like `heat=20:90`, values like `a=b`."""

    targets: Sequence[str]
    ranges: Sequence[str] = ()
    values: Sequence[str] = ()
    constraints: Sequence[str] = ()
    minimise: bool = False

    @property
    def request(self) -> Request:
        """What to ask of the sheet. A target has two spellings, as a name may hold a colon."""
        spellings = [[text, *filter(None, text.rpartition(":")[:1])] for text in self.targets]
        return Request(spellings, self._mentions)

    def related_table(self, path: Path, table: Table, form: Format) -> Table:
        """Read a related task's sheet for the settings and the targets that `table` has."""
        try:
            form = replace(form, ignore=(), tabs=(), errors=())
            return read_table(path, self.request, table.names, form)
        except Question as question:  # --tab speaks of the main sheet only.
            raise DataError(f"{question.doubt} Save each task as a file of its own.") from None

    def goals(self, sheet: Sheet, table: Table) -> dict[str, str]:
        """Return the goals as `ChoiceTree` takes them, in the order of the table's results."""
        header = sheet.header
        goals = dict[str, list[str]]()
        for text in self.targets:
            name, _, goal = text.rpartition(":")
            if key_of(text) in map(key_of, header) or not name:
                name = text
                goal = "min" if self.minimise else "max"
            column = position(header, name)
            if match := re.fullmatch(r"\s*([<>=≤≥]+)([^<>=≤≥a-df-z]+)", goal):
                goal = f"{match[1]}{_number(sheet, table, column, match[2], f'--target {text}')!r}"
            goals.setdefault(header[column], []).append(goal)
        return {name: ", ".join(dict.fromkeys(parts)) for name, parts in goals.items()}

    def further(self, sheet: Sheet, table: Table) -> dict[str, list[str] | list[float]]:
        """Return the values that `--values` adds to each column."""
        found: dict[str, list[str]] = {}
        for option in self.values:
            name, text = _named(table, option, "--values", "name=a,b,c")
            column = table.layout.chosen[table.names.index(name)]
            parts = text.split(";" if table.layout.marks.get(column) == "," or ";" in text else ",")
            found.setdefault(name, []).extend(tidy_text(part) for part in parts if part.strip())
        return {name: _values(sheet, table, name, texts) for name, texts in found.items()}

    def steps(self, sheet: Sheet, table: Table) -> dict[str, list[float]]:
        """Return the values that `--range` gives each column."""
        found: dict[str, list[float]] = {}
        for option in self.ranges:
            name, text = _named(table, option, "--range", "name=low:high or name=low:high:step")
            column = table.layout.chosen[table.names.index(name)]
            flag = f"--range {option}"
            if column not in table.layout.marks:
                raise DataError(f"{flag}: {name!r} holds text; give further texts with --values.")
            unit = sheet.percent_unit(column)
            numbers = [_number(sheet, table, column, part, flag) / unit for part in text.split(":")]
            steps = _steps([float(f"{number:.12g}") for number in numbers], flag)
            found.setdefault(name, []).extend(float(f"{step * unit:.12g}") for step in steps)
        return found

    def _mentions(self, name: str) -> bool:
        word = re.escape(same_text(name))
        for text in (*self.ranges, *self.values):
            if re.match(rf"{word} ?=", same_text(tidy_text(text))):
                return True
        constraints = (same_text(tidy_text(text)) for text in self.constraints)
        return any(re.search(rf"(?<!\w){word}(?![\w(])", text) for text in constraints)


def _values(sheet: Sheet, table: Table, name: str, texts: list[str]) -> list[str] | list[float]:
    column = table.layout.chosen[place := table.names.index(name)]
    if column in table.layout.marks and (table.designs or all(parse(t).valid for t in texts)):
        return [_number(sheet, table, column, text, f"--values {name}") for text in texts]
    seen = dict.fromkeys(design[place] for design in table.designs if design[place])
    return [spelt_like(text, seen) for text in texts]


def _named(table: Table, option: str, flag: str, form: str) -> tuple[str, str]:
    cuts = [match.start() for match in re.finditer("=", option)]
    if not cuts:
        raise DataError(f"{flag} {option}: expected {form}.")
    known = {same_text(name) for name in table.names}
    at = next((cut for cut in cuts if same_text(tidy_text(option[:cut])) in known), cuts[0])
    return table.names[position(table.names, option[:at])], option[at + 1 :]


def _number(sheet: Sheet, table: Table, column: int, text: str, flag: str) -> float:
    """Return a flag's number on its column's scale. An ambiguous percentage is refused."""
    text = text.strip()
    number = parse(text)
    name = sheet.header[column]
    percent = text.endswith("%")
    grouped = re.fullmatch(r"-?[1-9]\d{0,2}(,000)+", text) and sheet.mark(column) == "."
    value = number.with_comma if "," in text and not grouped else number.with_point
    if value is None:
        raise DataError(f"{flag}: {text!r} is not a number.")
    cells = [parse(row[column]).under(sheet.mark(column)) for row in table.layout.rows]
    fractions = 0 < max((abs(cell) for cell in cells if cell is not None), default=0) <= 1
    if fractions and value > 2 and percent != sheet.percent(column):
        if percent:
            raise DataError(f"{flag}: {name!r} is not in percent; write {text} as its numbers are.")
        if sheet.percent_unit(column) != 1:
            raise DataError(
                f"{flag}: {name!r} is shown in percent; write {text}% if you mean that."
            )
    return float(f"{value * sheet.percent_unit(column):.15g}") if percent else value


def _steps(numbers: list[float], flag: str) -> list[float]:
    """Return the values of a range. Whole bounds that lie far apart give whole numbers."""
    rising = len(numbers) in (2, 3) and numbers[0] < numbers[1]
    if not rising or min(numbers[2:], default=1) <= 0:
        raise DataError(f"{flag}: expected low:high or low:high:step, with low below high.")
    low, high = numbers[:2]
    step = 10.0 ** math.ceil(math.log10((high - low) / RANGE_STEPS))
    step = max(step, 1.0) if high - low >= 10 and low % 1 == high % 1 == 0 else step
    if not numbers[2:]:
        return sorted({low, *multiples(low, high, step), high})
    step = numbers[2]
    if (high - low) / step > 10 * RANGE_STEPS:
        raise DataError(f"{flag} passes the limit of {10 * RANGE_STEPS:,} steps.")
    return [
        float(f"{round(low + step * k, 12 - math.ceil(math.log10(high - low))):.12g}")
        for k in range(int((high - low) / step + 1e-9) + 1)
    ]
