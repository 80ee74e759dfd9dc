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
    "misc": ["", "", "went cloudy at once", "", "", "", "", "spilt a little on the way"],
    "": [907, 14, 5521, 86, 3, 770, 41, 1200],
    "seed": [0, 42] * 4,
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
    assert [repr(name or "column 1") in note and "--column" in note for note in table.notes] == [
        True
    ] * (name in RECORDS)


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
    rows = [[*row, purity] for row, purity in zip(ROWS, range(80, 96, 2), strict=True)]
    table = read([[*HEADER, "purity"], *rows, ["gas", 60, 30, "running", ""]])
    assert table.left_out == {"purity": "measured"}
    with pytest.raises(DataError, match="row 10 has '' for 'heat'"):
        read([HEADER, *ROWS, ["gas", "", "", ""]])


def test_a_listed_candidate_is_shown_with_its_id(run):
    rows = [*with_column("id", range(8)), ["Z-9", "gas", 60, 30, ""]]
    assert run(rows, "-n", 1)["proposals"][0]["records"] == {"id": "Z-9"}
    assert re.search("Z-9 +gas", run(rows, "-n", 1, text=True))


@pytest.mark.parametrize(
    ("cell", "bound", "meets"),
    [
        ("<0.5", "<=0.3", False),
        ("<0.5", "<=0.5", True),
        ("<0.5", ">=0.1", False),
        (">0.5", ">=0.505", False),
        (">0.5", ">=0.1", True),
        (">0.5", "<=0.9", False),
    ],
)
def test_a_limit_meets_only_the_bounds_that_it_is_sure_to(run, cell, bound, meets):
    rows = [[*row, (0.2, 0.6, 0.25)[i % 3]] for i, row in enumerate(ROWS)]
    rows = [[*HEADER, "impurity"], *rows, ["gas", 100, 30, 99, cell]]
    best = run(rows, "--target", "yield", "--target", f"impurity:{bound}", "-n", 1)["best"]
    assert (best["outcome"] == {"yield": 99, "impurity": cell}) == meets
    assert meets or best["outcome"]["yield"] < 99


def test_a_best_result_beyond_a_limit_is_shown_as_one(run):
    rows = [HEADER, *ROWS, ["gas", 100, 30, ">99"]]
    assert "Best so far: >99, at" in run(rows, "-n", 1, text=True)
    assert run([*rows, ["gas", 100, 30, 97]], "-n", 1)["best"]["outcome"] == ">98"


@pytest.mark.parametrize("measured", [4, 14])
def test_pending_rows_are_proposed_if_nothing_else_is_left(run, measured):
    scope = [[kind, heat] for heat in (40, 60, 80, 100) for kind in "pqrst"]
    rows = [[*design, 3 * i if i < measured else "PENDING"] for i, design in enumerate(scope)]
    answer = run([["kind", "heat", "yield"], *rows], "-n", 4)
    assert [list(p["design"].values()) in scope[measured:] for p in answer["proposals"]] == [
        True
    ] * 4
    assert "taken as candidates" in answer["warnings"][0]


def test_a_count_that_is_blank_or_zero_without_an_outcome_is_no_setting(read):
    rows = [[*row, 2 + i % 2] for i, row in enumerate(ROWS)]
    waiting = [["gas", 60, 30, "", 0], ["gas", 100, 30, "", ""]]
    assert read([[*HEADER, "n"], *rows, *waiting]).names == HEADER[:3]


def test_options_that_differ_in_case_can_be_offered(run):
    rows = [["metal", "heat", "yield"], ["Co", 20, 1], ["Ni", 40, 2]]
    answer = run(rows, "--values", "metal=CO,ni", "-n", 1)
    assert answer["columns"]["metal"] == "setting: CO, Co, Ni"


@pytest.mark.parametrize("options", [[], ["--range", "energy=0.2:0.4:0.1"]])
def test_a_ratio_holds_in_every_proposal(run, options):
    runs = [(p, s) for p in (100, 150, 200, 250) for s in (400, 600, 800, 1000) if (p + s) % 150]
    rows = [[p, s, round(p / s, 3), round(99 - 40 * (p / s - 0.3) ** 2, 2)] for p, s in runs]
    answer = run([["power", "speed", "energy", "yield"], *rows], "-n", 3, *options)
    power, speed, energy = proposed(answer, "power", "speed", "energy").T
    assert energy == pytest.approx(power / speed, rel=0.01)
