"""What a blank or a word among a setting's cells means."""

import pytest

from gpvoc.errors import DataError
from gpvoc.tables.table import Format, Request, read_table

HEATS = [20, 40, 60, 80, 40, 20, 80, 60, 20, 60]


@pytest.fixture
def read(tmp_path):
    def read(**columns):
        columns |= {"heat": HEATS, "yield": [3.1, 4.7, 1.2, 5.9, 2.6, 5.3, 5.8, 9.7, 9.3, 2.3]}
        rows = [columns, *zip(*columns.values(), strict=True)]
        (tmp_path / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        return read_table(tmp_path / "t.csv", Request([["yield"]]), None, Format())

    return read


def test_a_blank_additive_is_none_and_its_amount_does_not_apply(read):
    table = read(salt=[""] * 5 + ["LiCl"] * 3 + ["NaI"] * 2, dose=[""] * 5 + [1, 2, 1, 2, 1])
    assert (table.designs[0], table.designs[5]) == (("none", None, 20), ("LiCl", 1, 20))
    assert table.conditions["dose"] == ("salt", {"none"})


def test_a_blank_part_of_a_mixture_is_zero(read):
    table = read(a=[100, 50, "", 20, 70] * 2, b=["", 50, 100, 80, 30] * 2)
    assert [design[:2] for design in table.designs[:3]] == [(100, 0), (50, 50), (0, 100)]


@pytest.mark.parametrize("word", ["auto", "None", "rt"])
def test_a_word_that_recurs_among_numbers_is_an_option(read, word):
    assert read(x=[word, 1, 10, 1, 10] * 2).choices()["x"] == ["1", "10", word.replace("N", "n")]


@pytest.mark.parametrize(
    "cells",
    [
        ["a", "b", "", "a", "b", "a", "b", "a", "b", "a"],
        ["a", "", "", "b", "", "", "a", "", "b", ""],
        [5, "", "", 0, 5, 10, 0, 5, "", 10],
        [5, "NA", "NA", 5, 5, 10, 10, 5, "NA", 10],
    ],
    ids=["one gap", "only changes are written", "0 is written", "not available"],
)
def test_other_blanks_are_an_error(read, cells):
    with pytest.raises(DataError, match="for 'x', but a design needs every setting"):
        read(x=cells)


def test_a_few_single_words_may_be_options_or_remarks(read):
    with pytest.raises(DataError, match="'x': its few cells may be remarks"):
        read(x=["", "", "LiCl", "", "", "", "NaI", "", "", ""])
