"""Workbooks with several tabs, and with merged cells."""

import openpyxl
import pytest

from gpvoc.errors import DataError
from gpvoc.tables import workbook
from gpvoc.tables.questions import Question
from gpvoc.tables.table import Format, read_table

HEADER = ["heat", "time", "yield"]
FIRST = [[60, 10, 30], [60, 20, 31], [80, 10, 28]]
SECOND = [[80, 20, 88], [100, 30, 41]]


@pytest.fixture
def read(tmp_path):
    def read(sheets, merged=(), **form):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            tab = book.create_sheet(name)
            for row in rows:
                tab.append(row)
        for span in merged:
            tab.merge_cells(span)
        book.save(tmp_path / "runs.xlsx")
        return read_table(tmp_path / "runs.xlsx", "yield", None, Format(**form))

    return read


def test_rounds_are_joined_by_the_names_of_their_columns(read):
    legend = [["yield", "in %"], ["heat", "in °C"], ["time", "in min"], ["source", "lab 2"]]
    reversed_round = [["Second round"], *(row[::-1] for row in [HEADER, *SECOND])]
    table = read({"Legend": legend, "Round 1": [HEADER, *FIRST], "Round 2": reversed_round})
    assert table.designs == [tuple(row[:2]) for row in FIRST + SECOND]
    assert table.outcomes == [30, 31, 28, 88, 41]


def test_rows_that_were_copied_forward_count_once(read):
    table = read({"R1": [HEADER, *FIRST, FIRST[0]], "R2": [HEADER, *FIRST, *SECOND]})
    assert table.outcomes == [30, 31, 28, 30, 88, 41]


def test_a_fault_names_its_tab(read):
    with pytest.raises(DataError, match="row 2 of the tab 'R2' has 'hot'"):
        read({"R1": [HEADER, *FIRST], "R2": [HEADER, ["hot", 10, 3]]})


@pytest.mark.parametrize(
    ("name", "rows", "reason"),
    [
        ("T2", [["heat", "salt", "yield"], *SECOND], "columns differ"),
        ("Aniline", [HEADER, *SECOND], "names do not show"),
        ("T2", [HEADER, *([*row[:2], 5] for row in FIRST)], "designs of another"),
    ],
)
def test_tabs_that_may_be_other_studies_are_asked_about(read, name, rows, reason):
    sheets = {"T1": [HEADER, *FIRST], name: rows}
    with pytest.raises(Question, match=reason) as asked:
        read(sheets)
    for answer in asked.value.answers:
        count = sum(len(sheets[tab]) - 1 for tab in answer.values)
        assert len(read(sheets, tabs=answer.values).outcomes) == count


@pytest.mark.parametrize(("tab", "message"), [("R9", "no tab 'R9'"), ("x", "'x' has no column")])
def test_a_tab_that_cannot_be_read_is_named(read, tab, message):
    with pytest.raises(DataError, match=message):
        read({"R1": [HEADER, *FIRST], "x": [["a", "b"]]}, tabs=["R1", tab])


def test_a_merged_cell_counts_for_each_row_and_a_merged_heading_for_none(read, monkeypatch):
    rows = [["Yield study"], ["Conditions", None, "yield"], HEADER, *FIRST, *SECOND]
    merged = ["A1:C1", "A2:B2", "C2:C3", "A4:A5", "A6:A7"]
    table = read({"runs": rows}, merged)
    assert (table.names, table.designs) == (HEADER[:2], [tuple(r[:2]) for r in FIRST + SECOND])
    monkeypatch.setattr(workbook, "MAX_CELLS", 10)
    with pytest.raises(DataError, match="merged cells pass the limit"):
        read({"runs": rows}, merged)


def test_a_remark_beside_the_table_is_passed_over(read):
    table = read({"runs": [HEADER, *FIRST, [80, 20, 88, None, "best so far"]]})
    assert (table.outcomes[-1], "right of the header" in table.notes[0]) == (88, True)
