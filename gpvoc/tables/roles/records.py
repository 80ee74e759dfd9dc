"""Columns that only keep the books: dates, statuses, indexes, notes, and an export's statistics.

The cells show most of these. A column's name is consulted only for what no cell can show: who ran
an experiment, or which repeat it was, looks exactly like a setting.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.tables.levels import are_round
from gpvoc.tables.outcomes import status_word
from gpvoc.tables.roles.evidence import is_orthogonal
from gpvoc.tables.roles.profile import Profile, count_groups
from gpvoc.tables.roles.verdicts import Verdict, doubt, left_out

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = (
    r"(19|20)\d\d[-/.年]\d\d?[-/.月]\d\d?日?|[0-3]?\d[-/.][0-3]?\d[-/.](19|20)\d\d"
    r"|20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    rf"|[0-3]\d/[0-3]\d/\d\d|\d\d?[-. ]*{MONTH}([- ]\d{{2,4}})?|{MONTH} \d\d?(,? \d{{4}})?"
)
CLOCKED = r"(\d+ days?,? )?\d\d?:\d\d:\d\d\.\d+"  # Nobody sets a time to a fraction of a second.
DATE = re.compile(rf"(?:{DAY})([t, _]+\d\d?[:-]?\d\d.*)?|{CLOCKED}", re.IGNORECASE)
WELL = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])")

NUMBERED = r"( ?(id|no|nr|num|number|#|name|code|order))?"
RECORD_NAMES = {
    "dates": re.compile(r"date"),
    "notes": re.compile(r"(\w+ )?(notes?|comments?|remarks?)"),
    "operators": re.compile(rf"(operator|user|analyst|technician|chemist|\w+ by){NUMBERED}"),
    "seeds": re.compile(r"(random )?seed|random state"),
}
# Amounts have these names too, such as a batch of 64, so the cells must agree.
COUNTER_NAME = re.compile(
    rf"(run|entry|exp|experiment|trial|sample|test|batch|lot|round|well|plate|vial|std|fold){NUMBERED}"
    rf"|(\w+ )?(replicate|rep|repeat|repetition){NUMBERED}|(\w+ )?(id|no|nr|#)|number|index|row"
)
NAMELESS = re.compile(r"column 1|unnamed: 0( \d)?")  # pandas saves its index without a name.

IN_ORDER = 6  # So many rows that count up by one are row numbers.
SHUFFLED = 11  # So many rows that hold a range of whole numbers once each are row numbers too.
LARGEST_SCREEN = 44  # No screen tries so many options once each while other settings vary.
PROSE = 4  # A text of so many words is a remark, and no option.


class Export(NamedTuple):
    """A tuning library's table of trials, whose format says which columns are its parameters.

    Attributes:
        prefix: What the names of the parameters start with.
        own: The names of the columns that the library adds to them.
    """

    library: str
    prefix: str
    own: re.Pattern[str]


EXPORTS = (
    Export(
        "Optuna",
        "params_",
        re.compile(r"number|values?|state|duration|(values|datetime|user_attrs|system_attrs)_.+"),
    ),
    Export(
        "scikit-learn",
        "param_",
        re.compile(r"params|iter|(split\d+|mean|std|rank)_(test|train|fit|score)_.+"),
    ),
)


def export_of(header: Sequence[str]) -> Export | None:
    """Return the format that a header is in, if it is a library's."""
    for export in EXPORTS:
        has_parameters = any(name.startswith(export.prefix) for name in header)
        if has_parameters and any(map(export.own.fullmatch, header)):
            return export
    return None


def parameters_of(header: Sequence[str]) -> set[str]:
    """Return the columns that a library's format marks as its parameters."""
    export = export_of(header)
    return {name for name in header if export and name.startswith(export.prefix)}


def evident_record(column: Profile, export: Export | None) -> Verdict | None:
    """Return what a column records, if it is plainly no setting whatever the others hold."""
    name = plain_name(column.name)
    dates = [bool(DATE.fullmatch(text)) for text in column.texts[:100]]
    if dates and np.mean(dates) >= 0.8:
        return left_out("dates")
    if column.texts and all(status_word(text) is not None for text in column.texts):
        return left_out("statuses")
    if export and export.own.fullmatch(column.name):
        return left_out(f"recorded by {export.library}")
    for role, pattern in RECORD_NAMES.items():
        # Seed crystals are weighed, and a yield may be "increased by" an amount.
        is_amount = column.is_numeric and not (column.is_whole and role in ("dates", "seeds"))
        if pattern.fullmatch(name) and not is_amount:
            return left_out(role)
    if NAMELESS.fullmatch(name) and _is_index(column):
        return left_out("an index")
    if COUNTER_NAME.fullmatch(name) and _counts(column, name):
        return left_out("ids")
    return None


def likely_record(column: Profile, others: int, after_target: bool) -> Verdict | None:
    """Return a verdict on a column whose cells look like row numbers, labels or notes.

    Args:
        others: How many other columns vary, and so might be the settings.
        after_target: Whether it stands where the results are written.
    """
    rows = int(column.filled.sum())
    if not others or not rows:
        return None
    if not column.varies:
        is_odd = after_target and column.is_numeric and not are_round(column.values)
        return doubt("it repeats one unround number after the target") if is_odd else None
    if column.is_numeric:
        if not (column.is_whole and len(column.values) == rows >= IN_ORDER):
            return None
        in_order = (np.diff(column.numbers[column.filled]) == 1).all()
        if in_order or (rows >= SHUFFLED and _usual_gap(column) == 1):
            if others > 1 or (column.values[0] <= 1 and column.place == 0):
                return left_out("row numbers")
            return doubt("it may number the rows")
        return None
    if len(column.texts) < 0.9 * rows and not _is_prose(column):
        return doubt("it may hold places on a plate") if _are_wells(column) else None
    if _is_prose(column) and 2 * len(column.texts) > rows:
        if after_target or 2 * rows <= len(column.codes):
            return left_out("notes")
        return doubt("its long texts may be remarks, or options such as prompts")
    if 2 * rows <= len(column.codes):
        return doubt("its few cells may be remarks")
    if rows < IN_ORDER or len(column.texts) < 0.9 * rows:
        return None
    if rows >= LARGEST_SCREEN or (others > 1 and is_serial(column)):
        return left_out("labels")
    return doubt("it has another text in each row, as a label does")


def counters(columns: list[Profile]) -> dict[str, Verdict]:
    """Doubt whole numbers that count down the sheet, unless they are a factor of a plan."""
    found = {}
    for column in filter(_counts_up, columns):
        rows = len(column.codes)
        others = [other for other in columns if other is not column]
        # A factor is crossed with the others, so that many rows differ in it alone.
        is_crossed = count_groups(others, rows) < 0.8 * count_groups(columns, rows)
        if not (is_crossed or is_orthogonal(columns)):
            found[column.name] = doubt("it counts up down the sheet, as an index does")
    return found


def _counts_up(column: Profile) -> bool:
    """Return whether whole numbers count from 0 or 1, as rounds do, or rise in uneven steps."""
    if not (column.is_whole and column.is_complete and column.count > 3):
        return False
    steps = np.diff(column.numbers)
    if column.count >= SHUFFLED and (steps > 0).all() and not column.is_round:
        return True
    from_one = column.values[0] in (0, 1) and column.values[-1] <= column.count
    moves = 2 * np.bincount(column.codes).max() <= len(column.codes)
    return bool(from_one and moves and np.mean((steps == 0) | (steps == 1)) >= 0.9)


def is_serial(column: Profile) -> bool:
    """Return whether a column holds serial numbers, such as 17 or "Mix 17"."""
    if column.is_numeric:
        return column.is_whole and _usual_gap(column) == 1
    stems = {re.sub(r"\d+", "", text) for text in column.texts}
    return 3 * len(stems) <= len(column.texts)


def _is_index(column: Profile) -> bool:
    """Return whether a column's cells could index rows. Tables that were joined repeat theirs."""
    if column.is_numeric:
        return column.is_whole and (_once_each(column) or _usual_gap(column) == 1)
    return _once_each(column)


def _are_wells(column: Profile) -> bool:
    """Return whether a column holds places such as A1 and H12, from several rows of a plate."""
    letters = {text[0] for text in column.texts}
    return (
        len(column.texts) >= SHUFFLED
        and len(letters) > 1
        and all(map(WELL.fullmatch, column.texts))
    )


def _counts(column: Profile, name: str) -> bool:
    """Return whether the cells bear out a name such as "run" or "batch"."""
    if not column.is_numeric:
        numbered = all(re.search(r"\d", text) for text in column.texts)
        return numbered or _once_each(column) or name.endswith("id")
    if column.is_whole and _usual_gap(column) == 1:
        return True
    # An excerpt's numbers have gaps, but they are no scale, and they rise or never come back.
    rising = (np.diff(column.numbers[~np.isnan(column.numbers)]) >= 0).all()
    unique = column.is_whole and _once_each(column) and name != "batch"
    is_offset = column.is_whole and column.count > 3 and column.values[0] % _usual_gap(column) != 0
    return bool(rising or unique) and bool(is_offset or not column.is_round)


def _once_each(column: Profile) -> bool:
    return len(column.texts) == column.filled.sum()


def _usual_gap(column: Profile) -> float:
    """Return the median gap between neighbouring values, or a lone value's distance from 0."""
    if len(column.values) == 1:
        return max(float(column.values[0]), 1.0)
    return float(np.median(np.diff(column.values)))


def _is_prose(column: Profile) -> bool:
    return bool(np.mean([len(text.split()) for text in column.texts]) >= PROSE)


def plain_name(name: str) -> str:
    """Return a name as lower-case words, so that "SampleID" and "sample_id" are the same."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.sub(r"\(.*\)|[_.\-/]", " ", name).casefold().split())
