"""`gpvoc suggest --fidelity`."""

import csv
import json
import math
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpvoc.cli import app
from gpvoc.errors import DataError

FLAG = "method=coarse:1,fine:30"
SHEET = """heat,minutes,method,yield
20,10,coarse,310
40,30,Coarse,550
60,20,coarse,620
80,40,coarse,400
60,20,fine,71
20,10,fine,44
40,10,coarse,running
80,10,coarse,failed
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text(SHEET)


def suggest(*more, flag=FLAG):
    words = ["suggest", "runs.csv", "--target", "yield", "--fidelity", flag, *more]
    return CliRunner().invoke(app, words, catch_exceptions=False).stdout


def test_each_proposal_has_a_fidelity_and_only_the_last_one_counts():
    report = json.loads(suggest("--json", "-n", "4", "--plot", "plot.png"))
    assert report["best"] == {"design": {"heat": 60, "minutes": 20}, "outcome": 71}
    assert report["columns"]["method"] == "fidelity: coarse costs 1, fine costs 30"
    trials = [(*p["design"].values(), p["fidelity"]) for p in report["proposals"]]
    assert len(set(trials)) == 4
    assert "coarse" in {fidelity for *_, fidelity in trials} <= {"coarse", "fine"}
    assert not {(40, 10), (80, 10), (60, 20)} & {trial[:2] for trial in trials}
    assert all(0 < p["predicted"] < 120 for p in report["proposals"])
    assert Path("plot.png").stat().st_size


def test_batches_that_are_filled_in_lead_to_the_best_design_and_repeat_nothing():
    def truth(heat, minutes):
        return 80 - abs(heat - 60) / 2 - abs(minutes - 30)

    Path("runs.csv").write_text("heat,minutes,method,yield\n")
    values = ["--values", "heat=20,40,60,80", "--values", "minutes=10,20,30,40"]
    trials = []
    for _ in range(5):
        suggest("-n", "4", "-o", "next.csv", *values, flag="method=coarse:1,fine:8")
        with open("next.csv") as batch, open("runs.csv", "a") as sheet:
            for heat, minutes, method, _ in list(csv.reader(batch))[1:]:
                result = truth(int(heat), int(minutes)) * (1 if method == "fine" else 0.1)
                print(heat, minutes, method, round(result, 2), sep=",", file=sheet)
                trials.append((heat, minutes, method))
    assert len(set(trials)) == len(trials) == 20
    assert ("60", "30", "fine") in trials


def test_cheap_results_alone_predict_nothing_and_are_followed_up_in_full():
    Path("runs.csv").write_text("".join(SHEET.splitlines(keepends=True)[:5]))
    shown = suggest("-n", "1")
    assert "too few outcomes at fine" in shown
    assert "Best so far" not in shown
    assert json.loads(suggest("-n", "1", "--json"))["proposals"][0]["fidelity"] == "fine"


def test_fidelities_may_be_numbers_and_candidates_need_none():
    rows = [f"{x},5.0,{math.sin(x):.2f}" for x in range(4)]
    rows += ["1,100,0.5", *(f"{x},," for x in range(4, 9))]
    Path("runs.csv").write_text("\n".join(["x,epochs,yield", *rows]))
    suggest("-n", "3", "-o", "next.csv", flag="epochs=5:1,100:20")
    batch = list(csv.DictReader(Path("next.csv").read_text().splitlines()))
    assert "5.0" in {row["epochs"] for row in batch} <= {"5.0", "100"}
    assert {int(row["x"]) for row in batch} <= set(range(9))


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("method", "expected COLUMN=NAME:COST"),
        ("way=coarse:1,fine:30", "'way'"),
        ("yield=coarse:1,fine:30", "that is a target"),
        ("method=coarse,fine:30", "'coarse' is not NAME:COST"),
        ("method=coarse:0,fine:30", "positive, finite"),
        ("method=coarse:1,Coarse:30", "comes twice"),
        ("method=fine:30", "2 to 8"),
        ("method=rough:1,fine:30", "row 2 has 'coarse' for 'method'.*one of rough, fine"),
    ],
)
def test_a_flag_that_does_not_fit_the_sheet_is_refused(flag, message):
    with pytest.raises(DataError, match=message):
        suggest(flag=flag)


def test_a_result_without_its_fidelity_is_refused():
    Path("runs.csv").write_text(SHEET + "20,40,,12\n")
    with pytest.raises(DataError, match="row 10 has '' for 'method'"):
        suggest()
