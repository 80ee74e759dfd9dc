"""Which rows below the header are experiments."""

import math
import statistics
from collections.abc import Sequence

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Cell, Row, Uncalculated, as_text, key_of
from gpvoc.tables.header import Headed
from gpvoc.tables.numbers import parse
from gpvoc.tables.outcomes import STATUSES, is_result

TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "合计", "合計"}
MEANS = {"mean", "average", "avg", "mittelwert", "moyenne"}
SUMMARIES = TOTALS | MEANS | {"median", "min", "max", "count", "sd", "std", "stdev", "std dev"}
LONGEST_UNIT = 24
LOOKED_AT = 200  # rows, to tell what a column holds


def experiments(tab: Headed, targets: Sequence[int], notes: list[str]) -> list[Row]:
    """Return the rows as wide as the header, without units, totals, footnotes or the header."""
    header = tab.header
    rows = []
    beside = []
    for number, cells in tab.body:
        if len(cells) > len(header) and tab.name in DELIMITERS:
            raise DataError(
                f"row {number} has {len(cells)} cells, but the header has {len(header)}; "
                "quote any text or number that holds the delimiter."
            )
        if len(cells) > len(header):  # A workbook's cells cannot have slipped, so these are asides.
            beside.append(number)
            cells = cells[: len(header)]
        cells += [""] * (len(header) - len(cells))
        repeats_header = list(map(as_text, cells)) == header  # as in files that were joined
        if not repeats_header and cells.count("") < len(cells):
            rows.append((number, cells))
    if 2 * len(beside) > len(rows) > 2:
        raise DataError(f"row {beside[0]} and most others go on past the header; name each column.")
    if beside:
        notes.append(f"cells to the right of the header were passed over, as in row {beside[0]}.")
    top = [cells for _, cells in rows[1:LOOKED_AT]]
    filled = [[cells[i] for cells in top if cells[i] != ""] for i in range(len(header))]
    numeric = [2 * sum(map(is_result, column)) > len(column) for column in filled]
    if rows and _holds_units(rows[0][1], filled, numeric, targets):
        notes.append(f"row {rows[0][0]} holds units, and was passed over.")
        rows = [row for row in rows if row[1] != rows[0][1]]
    usual = [2 * len(column) > len(top) and i not in targets for i, column in enumerate(filled)]
    kept: list[Row] = []
    for number, cells in rows:
        if _sums_up(cells, kept, targets[0], numeric, usual):
            notes.append(f"row {number} sums up the others, and was passed over.")
        elif _is_footnote(cells, kept, usual, targets):
            notes.append(f"row {number} holds only a remark, and was passed over.")
        else:
            kept.append((number, cells))
    return kept


def _holds_units(
    cells: list[Cell], below: list[list[Cell]], numeric: list[bool], targets: Sequence[int]
) -> bool:
    """Return whether a row has short texts above numbers, and nothing that lies below too."""
    if any(
        isinstance(c, Uncalculated) or is_result(c) or len(as_text(c)) > LONGEST_UNIT for c in cells
    ):
        return False
    # A dash is no unit under a setting, but no result under a target.
    texts = [i for i, c in enumerate(cells) if (key_of(c) not in STATUSES if i in targets else c)]
    if any(not numeric[i] and cells[i] in below[i] for i in texts):
        return False
    return any(numeric[i] or (i in targets and not below[i]) for i in texts)


def _is_footnote(
    cells: list[Cell], above: list[Row], usual: list[bool], targets: Sequence[int]
) -> bool:
    """Return whether a row has one new text and nothing else, where others have several cells."""
    if cells.count("") != len(cells) - 1 or sum(usual) < 2:
        return False
    place = next(i for i, cell in enumerate(cells) if cell != "")
    text = cells[place]
    if place in targets or len(as_text(text).split()) < 2:
        return False
    return not any(row[place] == text and row.count("") < len(row) - 1 for _, row in above)


def _sums_up(
    cells: list[Cell], above: list[Row], target: int, numeric: list[bool], usual: list[bool]
) -> bool:
    """Return whether a row sums up those above. A word such as "mean" may also be an option."""
    words = {
        i: word
        for i, cell in enumerate(cells)
        if isinstance(cell, str) and (word := cell.casefold().rstrip(":.")) in SUMMARIES
        if not any(row[i] == cell for _, row in reversed(above))
    }
    gaps = [cells[i] == "" for i, expected in enumerate(usual) if expected]
    if words and above and (any(numeric[i] for i in words) or any(gaps)):
        return True
    if not (words or (gaps and all(gaps))) or (own := parse(cells[target]).either) is None:
        return False
    values = [value for _, row in above if (value := parse(row[target]).either) is not None]
    return len(set(values)) > 1 and any(
        (not words or kind & set(words.values())) and math.isclose(own, of(values), rel_tol=2e-3)
        for kind, of in ((TOTALS, math.fsum), (MEANS, statistics.fmean))
    )
