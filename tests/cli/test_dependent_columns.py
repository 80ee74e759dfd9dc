"""Columns that follow from others, or that apply only to some rows."""

import csv
import itertools
import json

import numpy as np
import pytest
from scipy.stats import rankdata
from typer.testing import CliRunner

from gpvoc.cli import app
from gpvoc.errors import DataError, ProblemError


@pytest.fixture
def run(tmp_path):
    def run(rows, *options):
        with (tmp_path / "runs.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        flags = ["--target=yield", "--json", f"-o{tmp_path / 'next.csv'}", *options]
        arguments = ["suggest", str(tmp_path / "runs.csv"), *flags]
        answer = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
        batch = list(csv.reader((tmp_path / "next.csv").open(encoding="utf-8-sig")))[1:]
        return answer | {"designs": [p["design"] for p in answer["proposals"]], "batch": batch}

    return run


ANGLES = {"a": 118, "b": 145, "c": 170, "d": 182, "e": 131, "f": 157}
LIGANDS = [["angle", "ligand", "smiles", "heat", "yield"]] + [
    [angle, name, name * 3, heat, round(heat / 9 - abs(angle - 200) / 2, 1)]
    for k, (name, angle) in enumerate(ANGLES.items())
    for heat in (40, 60, 80, 100)[k % 2 :][:3]
]


def test_descriptors_stay_with_their_category_unless_overruled(run):
    answer = run(LIGANDS, "-n4")
    assert answer["columns"]["angle"] == answer["columns"]["smiles"] == "goes with ligand"
    assert "'angle', 'smiles' (goes with ligand)" in answer["warnings"][0]
    assert all(design["angle"] == ANGLES[design["ligand"]] for design in answer["designs"])
    assert all(row[:3] == [str(ANGLES[row[1]]), row[1], row[1] * 3] for row in answer["batch"])
    assert "setting: " in run(LIGANDS, "--values=angle=200")["columns"]["angle"]


@pytest.mark.parametrize("good", ["x", "y"])
def test_an_untried_ligand_is_proposed_for_its_descriptors(run, good):
    untried = [[190 if name == good else 110, name, name * 3, 80, ""] for name in "xy"]
    assert run(LIGANDS + untried, "-n1")["designs"][0]["ligand"] == good


def test_a_new_option_without_descriptors_leaves_them_blank(run):
    batch = run(LIGANDS, "--values=ligand=z", "--constraint=ligand = z", "-n1")["batch"]
    assert batch[0][:3] == ["", "z", ""]


PARTS = [["a", "total", "b", "kelvin", "heat", "yield"]] + [
    [a, a + b, b, heat + 273.15, heat, (a * b + heat) % 17]
    for a, b, heat in np.random.default_rng(0).integers(1, 9, (14, 3)).tolist()
]


@pytest.mark.parametrize("options", [[], ["--constraint=total <= 7"]])
def test_a_total_stays_the_sum_of_its_parts(run, options):
    answer = run(PARTS, *options)
    for design in answer["designs"]:
        assert design["total"] == design["a"] + design["b"] <= (7 if options else 16)
        assert design["kelvin"] == pytest.approx(design["heat"] + 273.15)
    assert all(float(total) == float(a) + float(b) for a, total, b, *_ in answer["batch"])
    assert options or answer["columns"]["total"] == "the sum of a, b"


@pytest.mark.parametrize("method", ["min", "dense", "ordinal"])
def test_a_targets_folds_their_spread_and_its_rank_are_left_out(run, method):
    rng = np.random.default_rng(0)
    folds = rng.normal(0.8, 0.05, (10, 3)).round(3)
    means = folds.mean(axis=1).round(4)
    extras = np.column_stack([folds, folds.std(axis=1).round(4), rankdata(-means, method), means])
    rows = [[c, d, *row] for (c, d), row in zip(rng.integers(5, size=(10, 2)), extras, strict=True)]
    answer = run([["c", "d", "f1", "f2", "f3", "spread", "place", "yield"], *rows])
    assert set(answer["designs"][0]) == {"c", "d"}
    assert answer["columns"]["f2"] == "left out: the target's folds"


def log(blank):
    rows = [["neighbours", "kernel", "degree", "model", "yield"]]
    for k in range(1, 5):
        rows += [
            [k * 2, blank, blank, "knn", 0.8 - k / 50],
            [blank, "poly", k, "svm", 0.6 + k / 50],
        ]
    return [*rows, *([blank, "rbf", blank, "svm", 0.7 + k / 99] for k in range(3))]


def test_blanks_that_another_setting_explains_mean_that_it_does_not_apply(run, tmp_path):
    options = "--values=neighbours=3,5", "--values=degree=7", "--values=kernel=linear"
    answer = run(log(""), *options, f"--plot={tmp_path / 'plot.png'}")
    assert answer["columns"]["neighbours"].endswith("blank if model is svm")
    assert {tuple(row[:4]) for row in answer["batch"]} == {
        ("3", "", "", "knn"),
        ("5", "", "", "knn"),
        ("", "poly", "7", "svm"),
        *(("", "linear", str(degree), "svm") for degree in (1, 2, 3, 4, 7)),
    }
    assert answer["best"]["design"] == {
        "neighbours": 2,
        "kernel": None,
        "degree": None,
        "model": "knn",
    }


def test_na_among_numbers_is_a_blank_and_a_stray_gap_is_still_an_error(run):
    rows = [[k * 2, "NA", "knn", k] for k in range(4)] + [["NA", k, "tree", k] for k in range(4)]
    header = ["neighbours", "depth", "model", "yield"]
    assert run([header, *rows], "--values=depth=9")["batch"] == [["NA", "9", "tree", ""]]
    with pytest.raises(DataError, match="row 3 has '' for 'heat'"):
        run([*LIGANDS[:2], [*LIGANDS[2][:3], "", 5], *LIGANDS[3:]])


def test_a_footnote_is_passed_over(run):
    answer = run([*LIGANDS, ["", "* dried overnight"]])
    assert "row 20 holds only a remark" in answer["warnings"][1]
    assert answer["designs"] == run(LIGANDS)["designs"]


@pytest.mark.parametrize(
    ("word", "count", "listed"),
    [("PENDING", 60, True), ("PENDING", 12, False), ("running", 60, False)],
)
def test_pending_on_most_of_many_rows_lists_candidates(run, word, count, listed):
    scope = list(itertools.product("abcd", (1, 2, 5, 10), (20, 40, 70, 90)))
    scope = [scope[i] for i in np.random.default_rng(0).permutation(64)[:count]]
    rows = [[*design, design[2] + row if row < 5 else word] for row, design in enumerate(scope)]
    answer = run([["base", "time", "heat", "yield"], *rows], "-n3")
    assert [tuple(design.values()) in scope[5:] for design in answer["designs"]] == [listed] * 3
    assert any("taken as candidates" in note for note in answer["warnings"]) == listed


@pytest.mark.parametrize("seed", range(4))
def test_the_trade_offs_meet_the_bounds_and_none_beats_another(run, seed):
    loadings = np.array([0.5, 0.75, 1, 1, 1, 1.25, 1.5, 1.75, 2, 2, 2.25, 2.5])
    luck = np.random.default_rng(seed).normal(1, 0.1, 12)
    columns = loadings, (40 + 20 * loadings) * luck, (90 - 20 * loadings) * luck, 98 + luck
    rows = np.column_stack(columns).round(2)
    rows[-1, -1] = 60
    options = "--target=turnover", "--target=purity:>=95", "--values=loading=3"
    answer = run([["loading", "yield", "turnover", "purity"], *rows], *options)
    front = np.array([list(row["outcome"].values()) for row in answer["front"]])
    assert (front[:, 2].min() >= 95, answer["best"]) == (True, answer["front"][0])
    assert not (front[:, None, :2] > front[:, :2]).all(axis=2).any()


def test_no_row_is_called_best_if_none_meets_the_bounds(run):
    rows = [[heat, heat / 2, 90 + heat / 99] for heat in (10, 20, 40, 70)]
    answer = run([["heat", "yield", "purity"], *rows], "--target=purity:>=95", "--values=heat=90")
    assert (answer["best"], answer["front"]) == (None, [])


def test_too_many_settings_are_refused(run):
    rows = np.random.default_rng(0).integers(5, size=(3, 1002))
    with pytest.raises(ProblemError, match="limit of 1,000"):
        run([[*(f"s{i}" for i in range(1001)), "yield"], *rows])


def logged(done, stopped):
    """A tuning log in which the runs of size 5 gave no result."""
    return [["size", "rate", "took", "state", "yield"]] + [
        [size, rate, f"0 days 00:00:0{size}.25{rate // 2}", *ending]
        for size, rate in itertools.product(range(1, 6), range(1, 6))
        for ending in [(stopped, "") if size == 5 else (done, 2 * size + rate % 3)]
        if (size + rate) % 3
    ]


@pytest.mark.parametrize(
    "words", [("COMPLETE", "PRUNED"), ("ok", "RuntimeFailedConfig"), ("", "running")]
)
def test_a_logs_column_of_statuses_says_which_rows_are_not_to_be_run_again(run, words):
    rows = logged(*words)
    answer = run(rows, "-n4")
    assert answer["columns"]["state"] == "left out: statuses"
    assert answer["columns"]["took"] == "left out: dates"
    proposed = {(design["size"], design["rate"]) for design in answer["designs"]}
    assert len(proposed) == 4
    assert not proposed & {(size, rate) for size, rate, *_ in rows}
    assert run(rows, "-n4", "--column=size", "--column=rate")["designs"] == answer["designs"]


def test_planned_rows_are_candidates_and_other_words_are_settings(run):
    assert {design["size"] for design in run(logged("done", "planned"), "-n2")["designs"]} == {5}
    assert "left out" not in run(logged("squared_error", "absolute_error"))["columns"]["state"]
