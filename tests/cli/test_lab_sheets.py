"""Sheets as labs keep them give the advice that the clean sheet gives."""

import csv
import datetime
import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from gpvoc.cli import app
from gpvoc.errors import DataError, ProblemError
from gpvoc.tables.sheet import Sheet
from gpvoc.tables.table import Format, Request, read_table

HEADER = ["oven", "heat", "time", "yield"]
ROWS = [
    [oven, heat, time, round(heat / 2 + time / 3 + 4 * (oven == "gas"), 1)]
    for oven, heat, time in zip(
        ["gas", "wood"] * 4, [60, 100, 80, 60, 100, 80, 80, 100], [10, 20, 30, 20, 10, 10, 20, 30],
        strict=True,
    )
]  # fmt: skip


def save(path, rows):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return path


@pytest.fixture
def run(tmp_path):
    def run(rows, *options, name="runs.csv", text=False):
        path = save(tmp_path / name, rows) if rows else tmp_path / name
        targets = [] if "--target" in options else ["--target", "yield"]
        arguments = ["suggest", str(path), *targets, *map(str, options)] + ["--json"] * (not text)
        output = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
        return output if text else json.loads(output)

    return run


@pytest.fixture
def read(tmp_path):
    def read(rows, name="runs.csv"):
        return read_table(save(tmp_path / name, rows), Request([["yield"]]), None, Format())

    return read


def proposed(answer, *names):
    return np.array([[p["design"][name] for name in names] for p in answer["proposals"]])


def with_column(name, cells):
    return [[name, *HEADER], *([cell, *row] for cell, row in zip(cells, ROWS, strict=False))]


RECORDS = {
    "when": [datetime.datetime(2024, 3, 4 + i // 3) for i in range(8)],
    "Tag": ["04.03.2024", "5 Mar 2024", "3/6/2024 14:05", "March 7, 2024"] * 2,
    "Run #": [3, 1, 2, 4, 5, 6, 8, 7],
    "SampleID": [f"A-{i}" for i in range(8)],
    "n": range(11, 19),
    "entry": range(58, 500, 60),
    "Experiment": [1.1, 1.2, 2.1, 2.2, 2.3, 3.1, 3.2, 4.1],
    "Run no.": [4, 4, 17, 17, 30, 30, 52, 52],
    "Rep.": [1, 2] * 4,
    "Operator": ["AB", "CD"] * 4,
    "Comments": ["ok"] * 8,
    "misc": ["", "", "cloudy", "", "", "", "", "spilt a little"],
}
SETTINGS = {
    "batch": [16, 32] * 4,
    "batch size": [1, 2] * 4,
    "NO": range(50, 450, 50),
    "run time": [1, 2, 3, 4] * 2,
    "index": [1.33, 1.5] * 4,
    "tube ID": [0.5, 1.5] * 4,
    "ratio": ["1/2/10", "1/4/20"] * 4,
    "pooling": ["mean", "sum", "max", "min"] * 2,
}


@pytest.mark.parametrize("file", ["runs.csv", "runs.xlsx"])
@pytest.mark.parametrize("name", RECORDS | SETTINGS)
def test_records_are_left_out_and_settings_that_resemble_them_are_not(read, name, file):
    table = read(with_column(name, (RECORDS | SETTINGS)[name]), file)
    assert table.names == [name] * (name in SETTINGS) + HEADER[:3]
    assert len(table.designs) == len(ROWS)
    assert [repr(name) in note and "--column" in note for note in table.notes] == [True] * (
        name in RECORDS
    )


def test_the_numbers_of_an_excerpt_are_ids_despite_their_gaps(read):
    rows = [["run", *HEADER], *([7 * i + i % 3, *row] for i, row in enumerate(ROWS * 2))]
    assert read(rows).names == HEADER[:3]


def test_a_column_is_a_setting_if_the_user_says_so(run):
    rows = with_column("operator", ["AB", "CD"] * 4)
    for options in (
        ["-c", "operator", "-c", "heat", "-c", "time"],
        ["--constraint", "operator = AB"],
    ):
        assert run(rows, "-n", 1, *options)["columns"]["operator"] == "setting: AB, CD"


def test_ordinary_layouts_change_nothing(run):
    clean, total = run([HEADER, *ROWS], "-n", 3), round(sum(row[3] for row in ROWS), 1)
    for rows in (
        [HEADER, ["", "°C", "min", "%"], *ROWS, ["Total", "", "", total], ["", "Mean", "", 48]],
        [HEADER, ["-"] * 4, *ROWS[:4], ["", "", "", sum(row[3] for row in ROWS[:4])], *ROWS[4:]],
        [row[::-1] for row in [*with_column("id", range(8)), [9, "", "", "", ""]]],
    ):
        answer = run(rows, "-n", 3)
        assert (answer["proposals"], answer["best"]) == (clean["proposals"], clean["best"])


def test_readings_become_round_settings_that_are_no_twins(run):
    noise = [0.2, 0.1, -0.2, -0.1, -0.3, 0.3, 0.1, 0.2]
    rows = [[r[0], round(r[1] + e, 1), *r[2:]] for r, e in zip(ROWS, noise, strict=True)]
    answer = run([HEADER, *rows], "-n", 12)
    assert answer["columns"]["heat"] == "continuous setting: 60 to 100 in steps of 5"
    designs = {tuple(p["design"].values()) for p in answer["proposals"]}
    assert len(designs - {tuple(row[:3]) for row in ROWS}) == 12
    assert all(isinstance(heat, int) and heat % 5 == 0 for _, heat, _ in designs)


def test_a_batch_on_a_fine_range_has_no_near_twins(run):
    rows = [[x, -((x - 52) ** 2)] for x in range(0, 101, 10)]
    doses = proposed(run([["x", "yield"], *rows], "--range", "x=0:100:0.1"), "x")
    assert np.diff(np.sort(doses.ravel())).min() > 1.9


def test_a_range_bounds_the_proposals_and_the_rows_outside_teach(run):
    answer = run([HEADER, *ROWS], "--range", "heat=65:75:5", "-n", 4)
    assert set(proposed(answer, "heat").ravel()) <= {65, 70, 75}
    assert all(38 < proposal["predicted"] < 55 for proposal in answer["proposals"])
    assert run([HEADER, *ROWS], "--range", "heat=50:80:5")["best"]["design"]["heat"] == 80


@pytest.mark.parametrize(
    ("text", "low"),
    [("<0.5", 1), ("< LOD", 1), ("n.d.", 1), ("ND", 1), ("≤ 2", 1), (">100", 0), ("> ULOQ", 0)],
)
def test_a_result_beyond_a_limit_is_low_or_high(read, text, low):
    table = read([HEADER, *ROWS, ["gas", 60, 30, text]])
    *others, value = table.outcomes
    assert table.statuses[-1] == "measured"
    assert 0 < value < min(others) if low else value > max(others)
    assert repr(text) in table.notes[0]


@pytest.mark.parametrize("saved", ["", "0"], ids=["no value", "zeros"])
def test_formulas_that_were_never_calculated_are_refused(tmp_path, saved):
    book = save(tmp_path / "a.xlsx", [HEADER, *([*row[:3], "=1/3"] for row in ROWS)])
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb"<v ?/>|<v></v>", f"<v>{saved}</v>".encode(), old.read(name))
            )
    with pytest.raises(DataError, match=r"row 2 has '=1/3' .* never calculated"):
        read_table(tmp_path / "b.xlsx", Request([["yield"]]), None, Format())


def test_percentages_in_a_workbook_keep_their_scale_and_their_format(run, tmp_path):
    book = openpyxl.load_workbook(
        save(tmp_path / "p.xlsx", [["salt", "yield"], [0.2, 3], [0.4, 4]])
    )
    book.active["A2"].number_format = book.active["A3"].number_format = "0%"
    book.save(tmp_path / "p.xlsx")
    options = "--range", "salt=10%:50%:10%", "-o", tmp_path / "next.xlsx"
    assert "setting: 10%, 20%, 30%" in run(None, *options, name="p.xlsx", text=True)
    cells = openpyxl.load_workbook(tmp_path / "next.xlsx").active["A"][1:]
    assert {(c.value, c.number_format) for c in cells} == {(0.1, "0%"), (0.3, "0%"), (0.5, "0%")}
    with pytest.raises(DataError, match="shown in percent"):
        run(None, "--range", "salt=10:50", name="p.xlsx")


amounts = st.builds(lambda n, p: n / 10**p, st.integers(-99_999, 99_999), st.integers(0, 6))
texts = st.sampled_from(["gas", "a;b", 'say "x", y', "=1+x", "-ve", "Öl", "x|y"])


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", "xlsx"]),
    st.booleans(),
    st.sampled_from([2, 2.5]),
    st.lists(st.tuples(texts, amounts), min_size=1, max_size=4),
)
def test_a_batch_that_is_appended_and_filled_in_reads_back(
    tmp_path_factory, form, percent, old, new
):
    folder, suffix = tmp_path_factory.mktemp("sheets"), ".xlsx" if form == "xlsx" else ".csv"
    sheet, batch = folder / f"runs{suffix}", folder / f"next{suffix}"

    def table():
        return read_table(sheet, Request([["yield"]]), None, Format())

    if form == "xlsx":
        book = openpyxl.load_workbook(
            save(sheet, [["id", "kind", "dose", "yield"], [1, True, old, 3]])
        )
        book.active["C2"].number_format = "0.0%" if percent else "0.00"
        book.save(sheet)
    else:
        dose = str(old).replace(".", form[1]) + "%" * percent
        sheet.write_text("id,kind,dose,yield\n1,True,{},3\n".replace(",", form[0]).format(dose))
    writer, new = Sheet(table()), [*new, ("True", 7)]
    writer.write(batch, list(map(writer.row, new)))
    if form == "xlsx":
        for *cells, _ in openpyxl.load_workbook(batch).active.iter_rows(min_row=2):
            book.active.append([*(cell.value for cell in cells), 4])
            book.active.cell(book.active.max_row, 2).data_type = cells[1].data_type
            assert (cells[2].data_type, cells[2].number_format) == (
                "n",
                book.active["C2"].number_format,
            )
        assert cells[1].value is True
        book.save(sheet)
    else:
        lines = batch.read_text("utf-8-sig").splitlines()[1:]
        sheet.write_text(sheet.read_text() + "".join(f"{line}4\n" for line in lines), "utf-8")
    assert table().designs == [("True", old), *new]


def test_a_sum_that_every_row_keeps_is_kept_and_can_be_overruled(run):
    rng = np.random.default_rng(0)
    parts = (100 * rng.dirichlet([2, 2, 2, 1], 25)).round(1)
    rows = [
        ["a", "b", "c d", "e", "heat", "yield"],
        *([*p, 60 + 20 * (i % 2), p[0]] for i, p in enumerate(parts)),
    ]
    answer = run(rows)
    assert answer["constraints"] == ["a + b + `c d` + e = 100"]
    assert "in every row" in answer["warnings"][0]
    shares = proposed(answer, "a", "b", "c d", "e")
    assert set(shares.sum(axis=1)) == {100}
    assert answer["best"]["outcome"] == parts[:, 0].max()
    assert not (shares % 1).any()
    answer = run(rows, "--constraint", "a + b + `c d` + e = 90", "--constraint", "heat = 70")
    assert set(proposed(answer, "a", "b", "c d", "e", "heat").sum(axis=1)) == {160}


def test_several_targets_give_predictions_chances_and_a_front(run, tmp_path):
    rows = [
        [*HEADER, "cost: net", "purity"],
        *([*r, r[1] * r[2] / 100, 130 - r[1] / 2] for r in ROWS),
    ]
    rows[1][4] = ""
    options = "--target", "yield", "--target", "cost: net:min", "--target", "purity:>=85"
    answer = run(rows, *options, "--plot", tmp_path / "front.png", "-o", tmp_path / "next.csv")
    assert sorted(tuple(best["design"].values()) for best in answer["front"]) == [
        ("gas", 80, 20), ("gas", 80, 30), ("wood", 80, 10)
    ]  # fmt: skip
    for proposal in answer["proposals"]:
        assert list(proposal["design"]) == HEADER[:3]
        assert list(proposal["predicted"]) == ["yield", "cost: net", "purity"]
        assert (proposal["chance"] > 0.5) == (proposal["design"]["heat"] < 90)
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "next.csv").read_text().splitlines()[1].endswith(",,,")
    unmet = run([HEADER, *ROWS], "--target", "yield:>500", "-n", 1)
    assert (unmet["front"], "meets the bounds" in unmet["warnings"][-1]) == ([], True)


def test_it_prints_for_people(run):
    text = run(with_column("date", ["2024-03-04"] * 8), "-n", 2, text=True)
    assert re.search(r"date +left out: dates.*heat +setting: 60, 80, 100.*Run next", text, re.S)
    assert "Best so far: 60.0, at oven wood, heat 100, time 30" in text
    assert not re.search(r"[{}]|\.\d\d", text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--constraint", "haet <= 80"], "character 1: .* nearest name is heat"),
        (["--constraint", "heat >= 90", "--constraint", "heat + time <= 95"], "together"),
        (["--target", "yield:most"], "'yield' has the goal 'most'"),
    ],
)
def test_a_bad_constraint_or_goal_is_named(run, options, message):
    with pytest.raises(ProblemError, match=message):
        run([HEADER, *ROWS], *options)


def test_another_outcome_is_told_by_the_rows_that_await_it(read):
    table = read([*with_column("purity", range(80, 96, 2)), ["", "gas", 60, 30, "running"]])
    assert table.left_out == {"purity": "measured with the outcome"}
    with pytest.raises(DataError, match="row 10 has '' for 'heat'"):
        read([HEADER, *ROWS, ["gas", "", "", ""]])


def test_a_listed_candidate_is_shown_with_its_id(run):
    rows = [*with_column("id", range(8)), ["Z-9", "gas", 60, 30, ""]]
    assert run(rows, "-n", 1)["proposals"][0]["records"] == {"id": "Z-9"}
    assert re.search("Z-9 +gas", run(rows, "-n", 1, text=True))
