import csv
import json

import openpyxl
import pytest
from typer.testing import CliRunner

from gpvoc.cli import app
from gpvoc.errors import DataError
from gpvoc.tables.table import Format, Request, read_table


def suggest(path, *options):
    arguments = ["suggest", str(path), "--target", "yield", *map(str, options)]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_rounds_pasted_back_into_an_empty_sheet_find_the_best(tmp_path):
    sheet, batch = tmp_path / "runs.csv", tmp_path / "next.csv"
    sheet.write_text("oven,heat,yield\n")
    for _ in range(4):
        suggest(
            sheet,
            "-n",
            5,
            "-o",
            batch,
            "--values",
            "oven=gas,wood,steam",
            "--range",
            "heat=100:300",
        )
        with sheet.open("a") as file:
            for oven, heat, _ in list(csv.reader(batch.open()))[1:]:
                print(
                    oven,
                    heat,
                    5 * (oven == "wood") - (int(heat) - 220) ** 2 / 500,
                    sep=",",
                    file=file,
                )
    answer = json.loads(suggest(sheet, "--json", "--plot", tmp_path / "plot.png"))
    assert answer["best"]["outcome"] > 4.9
    assert len({tuple(line.split(",")[:2]) for line in sheet.read_text().splitlines()}) == 21
    assert all(p["interval"][0] < p["predicted"] < p["interval"][1] for p in answer["proposals"])
    assert 0 <= answer["expected_gain"] < 0.5
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_open_rows_are_the_candidates_and_keep_their_spelling(tmp_path):
    sheet, batch = tmp_path / "runs.csv", tmp_path / "next.csv"
    rows = [
        "Lösung;Menge;yield",
        "Öl;0,50;1,5",
        "=HYPERLINK(1);1,50;2,5",
        "Öl;1,50;failed",
        "Öl;2,0;running",
    ]
    sheet.write_text("\n".join([*rows, "=HYPERLINK(1);2,50;", "öl;-0,25;"]), "utf-8")
    assert "Best so far: 1.5" in suggest(sheet, "-o", batch, "--minimise")
    header, *proposed = batch.read_text("utf-8-sig").splitlines()
    assert (header, sorted(proposed)) == (rows[0], ["'=HYPERLINK(1);2,50;", "öl;-0,25;"])
    assert ("=HYPERLINK(1)", 2.5) in read_table(batch, Request([["yield"]]), None, Format()).designs
    suggest(sheet, "-o", tmp_path / "next.xlsx", "--values", "Menge=7,5")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "next.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if str(cell.value).startswith("=")} == {"s"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "runs.csv"], "overwrite"),
        (["--plot", "runs.csv"], "overwrite"),
        ([], "every design has been tried"),
        (["--range", "x=5:1"], "low below high"),
        (["--range", "x=a:b"], "not a number"),
        (["--range", "z=0:1"], "no column 'z'"),
        (["--values", "x"], "expected name="),
    ],
)
def test_a_bad_request_is_named_and_leaves_the_sheet_alone(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs.csv").write_text("x,yield\n1,2\n2,3\n")
    with pytest.raises((ValueError, DataError), match=message):
        suggest("runs.csv", *options)
    assert (tmp_path / "runs.csv").read_text() == "x,yield\n1,2\n2,3\n"
