"""No command overwrites results, and each can overwrite what it wrote itself."""

from pathlib import Path

import openpyxl
import pytest
from typer.testing import CliRunner

from gpvoc.cli import app

SHEET = "id,heat,time,yield,notes\nA1,60,10,30,\nA2,60,20,31,ok\nA3,80,10,28,\nA4,100,30,35,\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text(SHEET)


def run(command, *options):
    arguments = [command, "runs.csv", "--target", "yield", *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.mark.parametrize("option", [("suggest", "-o"), ("suggest", "--plot"), ("fit", "-o")])
@pytest.mark.parametrize(
    "content",
    [
        b"heat,time,yield\n60,30,77.7\n",
        b"heat;time;YIELD\n60;30;failed\n",
        b"heat,time,yield,purity\n60,30,,98\n",
        b"heat,time,yield,notes\n60,30,,went black\n",
        b"heat,time,yield\n60,30,,77.7\n",
        b'heat,time,yield\n60,30,\n"77.7',
        b"salt,strength\n1,2\n",
        b'{"yield": 77.7}',
        b"%PDF-1.4 a lab report",
        b"PK\x03\x04 damaged",
        "heat,time,yield\n60,30,77.7\n".encode("utf-16"),
    ],
)
def test_a_file_that_may_hold_results_is_left_alone(option, content):
    Path("next.png").write_bytes(content)
    with pytest.raises(ValueError, match=r"would overwrite next\.png.*choose another file"):
        run(*option, "next.png")
    assert Path("next.png").read_bytes() == content


@pytest.mark.parametrize("where", ["outcome", "formula", "tab"])
def test_a_workbook_that_was_added_to_is_left_alone(where):
    run("suggest", "-n1", "-o", "next.xlsx")
    book = openpyxl.load_workbook("next.xlsx")
    if where == "tab":
        book.create_sheet().append(["peak area", 1234])
    else:
        book.active["D2"] = 0 if where == "outcome" else "=1/3"
    book.save("next.xlsx")
    with pytest.raises(ValueError, match="would overwrite"):
        run("suggest", "-o", "next.xlsx")


@pytest.mark.parametrize(
    "arguments",
    [
        ("suggest", "-o", "next.csv"),
        ("suggest", "-o", "next.xlsx"),
        ("suggest", "--plot", "plot.png"),
        ("suggest", "--plot", "plot.svg"),
        ("fit", "-o", "prior.json"),
    ],
)
def test_a_command_replaces_an_empty_file_and_its_own(arguments):
    Path("runs.csv").write_text(SHEET + "A5,80,30,,ask first\n")
    Path(arguments[-1]).touch()
    assert run(*arguments).exit_code == run(*arguments).exit_code == 0
    assert Path(arguments[-1]).stat().st_size > 0
