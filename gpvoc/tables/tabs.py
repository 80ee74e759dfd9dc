"""Joining the tabs of a workbook that hold one table, such as a tab for each round."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

from gpvoc.errors import DataError
from gpvoc.tables.cells import Cell, Reading, Row, key_of
from gpvoc.tables.header import Headed
from gpvoc.tables.questions import Answer, Question


class TabRow(int):
    """A row's number, which also names its tab when it is written in a message."""

    tab = ""

    def __str__(self) -> str:
        return f"{int(self)} of the tab {self.tab!r}"


def named_tabs(tabs: list[Reading], names: Sequence[str]) -> list[Reading]:
    """Return the tabs that the user has named, or all of them if the user has named none."""
    by_name = {key_of(tab.name): tab for tab in tabs}
    for name in names:
        if key_of(name) not in by_name:
            raise DataError(f"there is no tab {name!r}; found {[tab.name for tab in tabs]}.")
    return [by_name[key] for key in dict.fromkeys(map(key_of, names))] or tabs


def check_are_rounds(tabs: list[Headed]) -> None:
    """Ask which tabs to read, unless they have the same columns and names that only count up."""
    columns = {frozenset(filter(None, map(key_of, tab.header))) for tab in tabs}
    if len(columns) > 1:
        raise _which_tabs(tabs, "their columns differ")
    if len({re.sub(r"[\d\W_]+", "", tab.name.casefold()) for tab in tabs}) > 1:
        raise _which_tabs(tabs, "their names do not show that they are rounds of one study")


def check_designs_differ(tabs: list[Headed], rows: list[Row], designs: Sequence[Hashable]) -> None:
    """Ask which tabs to read if one mostly has another's designs, as for a second substrate."""
    by_tab: dict[str, set[Hashable]] = {}
    for (number, _), design in zip(rows, designs, strict=True):
        by_tab.setdefault(getattr(number, "tab", ""), set()).add(design)
    earlier: set[Hashable] = set()
    for name, own in by_tab.items():
        if 2 * len(own & earlier) > len(own):
            raise _which_tabs(tabs, f"{name!r} has the designs of another, with other outcomes")
        earlier |= own


def joined(
    tabs: list[Headed], bodies: list[list[Row]], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """Return one header and the rows of all tabs, with their cells matched by the columns' names.

    A row that an earlier tab has too, as in a tab that collects the others, counts once.
    """
    if len(tabs) == 1:
        return tabs[0].header, bodies[0]
    names: dict[tuple[str, int], str] = {}
    for tab in tabs:
        names |= {key: name for key, name in _keyed(tab.header) if key not in names}
    rows: list[Row] = []
    earlier: Counter[tuple[Cell, ...]] = Counter()
    for tab, body in zip(tabs, bodies, strict=True):
        place = {key: i for i, (key, _) in enumerate(_keyed(tab.header))}
        own: Counter[tuple[Cell, ...]] = Counter()
        for number, cells in body:
            aligned = tuple(cells[place[key]] if key in place else "" for key in names)
            own[aligned] += 1
            if own[aligned] > earlier[aligned]:
                located = TabRow(number)
                located.tab = tab.name
                rows.append((located, list(aligned)))
        earlier |= own
    notes.append(f"the tabs {', '.join(repr(tab.name) for tab in tabs)} were read as one table.")
    return list(names.values()), rows


def _keyed(header: list[str]) -> Iterator[tuple[tuple[str, int], str]]:
    """Yield each column's name after a key that also tells columns of the same name apart."""
    seen: Counter[str] = Counter()
    for name in header:
        seen[key_of(name)] += 1
        yield (key_of(name), seen[key_of(name)]), name


def _which_tabs(tabs: list[Headed], reason: str) -> Question:
    """Return the question, with an answer for each set of tabs that have the same columns."""
    alike: dict[frozenset[str], list[str]] = {}
    for tab in tabs:
        alike.setdefault(frozenset(filter(None, map(key_of, tab.header))), []).append(tab.name)
    answers = [
        Answer("To read these as one table", "tabs", names) for names in alike.values() if names[1:]
    ]
    answers += [Answer(f"To read only {tab.name!r}", "tabs", [tab.name]) for tab in tabs]
    return Question(f"{len(tabs)} sheets of the workbook have the target, but {reason}.", answers)
