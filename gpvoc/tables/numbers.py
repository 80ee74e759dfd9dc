"""Numbers as people write them: either decimal mark, grouped thousands, percent signs."""

import math
import re
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from gpvoc.tables.cells import Cell

PLAIN = str.maketrans("−–’－．，０１２３４５６７８９", "--'-.,0123456789")


def _pattern(mark: str, separator: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{separator} ']\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Number(NamedTuple):
    """What a cell is worth under each decimal mark; None where it is no number."""

    with_point: float | None
    with_comma: float | None

    def under(self, mark: str) -> float | None:
        return self.with_point if mark == "." else self.with_comma

    @property
    def either(self) -> float | None:
        """Its worth under a point or, failing that, under a comma."""
        return self.with_comma if self.with_point is None else self.with_point

    @property
    def valid(self) -> bool:
        return self != (None, None)

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the cell reads under only one."""
        if None not in self or not self.valid:
            return None
        return "." if self.with_comma is None else ","


@lru_cache(maxsize=2**16)
def parse(cell: Cell) -> Number:
    if isinstance(cell, float):
        return Number(cell, cell)
    text = cell.translate(PLAIN).removeprefix("'").removesuffix("%").rstrip()
    return Number(_under(text, ".", ","), _under(text, ",", "."))


def _under(text: str, mark: str, separator: str) -> float | None:
    if not PATTERNS[mark].fullmatch(text):
        return None
    value = float(re.sub(f"[{separator} ']", "", text).replace(mark, "."))
    return value if math.isfinite(value) else None


def whole_if_all_are(numbers: Collection[float]) -> list[float]:
    """Return ints if all numbers are whole, so that a count is written 80 and not 80.0."""
    whole = all(float(number).is_integer() and abs(number) < 2**53 for number in numbers)
    return list(map(int if whole else float, numbers))
