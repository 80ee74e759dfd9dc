"""From a column's cells to numbers or categories."""

import re
from collections import Counter
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import Cell, Uncalculated, as_text, same_text
from gpvoc.tables.numbers import parse

MAX_CATEGORIES = 200
RECALCULATE = "open the file in a spreadsheet program and save it"
UNCALCULATED = f"a formula that was never calculated; {RECALCULATE}"
WITH_UNIT = re.compile(r"([$€£¥]?) ?[-+]?\d[\d.,]* ?(\D{0,8})")
# A SMILES string with a ring, in which letter case tells an aromatic atom from an aliphatic one.
RING = re.compile(r"(?=.*[a-zA-Z](\d).+\1)[BCFHINOPSbclnoprs\d()\[\]=#@+\-./\\]+")


class Column(NamedTuple):
    """A column's cells, and the numbers of their rows in the file."""

    name: str
    rows: list[int]
    cells: list[Cell]

    def fault(self, index: int, reason: str) -> DataError:
        return DataError(
            f"row {self.rows[index]} has {self.cells[index]!r} for {self.name!r}, {reason}."
        )

    def check_calculated(self) -> None:
        for index, cell in enumerate(self.cells):
            if isinstance(cell, Uncalculated):
                raise self.fault(index, UNCALCULATED)

    def at(self, places: list[int]) -> "Column":
        return Column(self.name, [self.rows[i] for i in places], [self.cells[i] for i in places])

    def mostly_numbers(self) -> bool:
        return 2 * sum(parse(cell).valid for cell in self.cells) >= len(self.cells)

    def has_units(self) -> bool:
        """Return whether all cells are numbers with one currency before or one unit after."""
        found = [WITH_UNIT.fullmatch(as_text(cell)) for cell in set(self.cells)]
        return len(found) > 2 and all(found) and len({m.groups() for m in found if m}) == 1

    def marks(self) -> set[str]:
        """Return the decimal marks that its cells leave no doubt about."""
        return {mark for cell in self.cells if (mark := parse(cell).mark)}

    def numbers(self, mark: str | None, cure: str) -> list[float]:
        """Return the cells as numbers, with `mark` as the decimal mark if one is known."""
        values = []
        percent = 2 * sum(str(cell).endswith("%") for cell in self.cells) > len(self.cells)
        for index, cell in enumerate(self.cells):
            number = parse(cell)
            value = number.under(mark or ".")
            if not number.valid:
                reason = f"which is not a number; {cure}"
                raise self.fault(index, UNCALCULATED if str(cell).startswith("=") else reason)
            if value is None:
                raise self.fault(
                    index, f"but the decimal mark is {mark!r}; use one mark throughout"
                )
            if not mark and number.with_point != number.with_comma:
                raise self.fault(
                    index, "which may be a decimal or thousands; name the decimal mark"
                )
            if str(cell).endswith("%") != percent:
                raise self.fault(index, "but percent signs must be on all of a column or none")
            values.append(float(value))
        return values

    def categories(self, match_case: bool, notes: list[str]) -> list[str]:
        """Return the cells as text, each in the commonest spelling of the same text."""
        texts = list(map(as_text, self.cells))
        usual: dict[str, str] = {}
        spelling = {}
        for text, _ in Counter(texts).most_common():
            exact = RING.fullmatch(text) and text
            spelling[text] = usual.setdefault(
                text if match_case else exact or same_text(text), text
            )
            if len(usual) > MAX_CATEGORIES:
                raise DataError(
                    f"{self.name!r} passes the limit of {MAX_CATEGORIES} different texts; "
                    "if it holds labels or notes, choose the columns without it."
                )
            if spelling[text] != text:
                row = self.rows[texts.index(text)]
                notes.append(
                    f"row {row} has {text!r} for {self.name!r}, taken as {spelling[text]!r}; "
                    "match case to keep them apart."
                )
        return [spelling[text] for text in texts]
