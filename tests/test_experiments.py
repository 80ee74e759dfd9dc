import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from experiments import measured_data, peg_solitaire
from experiments.peers import multi_fidelity, optimisers
from experiments.problems import datasets, functions, priced
from experiments.problems.tasks import Bench
from experiments.support import paper
from experiments.support.runner import Study, compare, compare_by_budget

DATA = Path(__file__).parents[2] / "shared" / "data"


def logged(options, seed):
    with open(options["log"], "a") as log:
        print(seed, file=log)
    return [{"regret": seed}]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_interrupted_study_reruns_only_what_it_lost(tmp_path):
    study, methods = Study(tmp_path, False, 1), {"one": {"log": str(tmp_path / "log")}}
    first = study.run("trial", logged, methods, 6)
    checkpoint = tmp_path / "trial.checkpoint"
    checkpoint.write_text(checkpoint.read_text()[:-5])
    assert study.run("trial", logged, methods, 6).equals(first)
    log = "".join((tmp_path / "log").read_text().split())
    assert log[:6] == "012345"
    assert log[6:] in ("01", "23", "45")  # whichever chunk was written last


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("flags", [[], ["--quick"]])
def test_a_study_draws_a_policy_from_outside_in_its_own_colour(flags, tmp_path, monkeypatch):
    own, saved = "tests.test_own_policies:Optimist", []
    monkeypatch.setattr(peg_solitaire.methods, "VOC_AND_UNIFORM", ("phi", "psi"))
    monkeypatch.setattr(peg_solitaire.methods, "ROOT_BANDITS", ("uct",))
    monkeypatch.setattr(peg_solitaire.methods, "INDEPENDENT", ())
    monkeypatch.setattr(peg_solitaire, "BUDGETS", (8,))
    monkeypatch.setattr(peg_solitaire, "BOARDS", 2)
    monkeypatch.setattr(peg_solitaire, "TUNING_BOARDS", 1)
    monkeypatch.setattr(peg_solitaire, "TUNING_BUDGET", 4)
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    arguments = [*flags, "--workers=1", f"--out={tmp_path}", f"--policy={own}"]
    monkeypatch.setattr(sys, "argv", ["peg_solitaire", *arguments])
    peg_solitaire.main()
    colours = {bar.get_label(): bar[0].get_color() for bar in saved[0].axes[0].containers}
    assert own in colours
    assert len(set(colours.values())) == len(colours)


def test_a_smoke_test_prints_one_table_and_no_missing_numbers(tmp_path, capsys):
    study = Study(tmp_path, True, 1)
    table = pd.DataFrame(
        {"seeds": 2, "ratio": np.nan, "regret": [3, np.nan, 1]}, index=["uct", "voi", "phi"]
    )
    study.report("first", table)
    study.report("second", table[["ratio"]])
    printed = capsys.readouterr().out
    assert printed.count("smoke test") == 1
    assert [" ".join(line.split()) for line in printed.splitlines()[-2:]] == [
        "first regret 1 (phi) 3 (uct)",
        "second has no figures from so few seeds",
    ]
    assert pd.read_csv(tmp_path / "first-summary.csv", index_col=0).equals(table)


@pytest.mark.parametrize(
    ("regrets", "verdict"),
    [([0, 1, 1], "holds"), ([3, 0, 3], "neither confirmed nor refuted"), ([4, 5, 6], "fails")],
)
def test_the_verdict_on_the_papers_claim_follows_the_results(regrets, verdict, tmp_path, capsys):
    table = pd.DataFrame(
        {
            "method": ["uct"] * 3 + ["phi"] * 3,
            "seed": [0, 1, 2] * 2,
            "budget": 8,
            "regret": [2, 2, 3, *regrets],
        }
    )
    summary = compare_by_budget(table, "uct")
    paper.print_verdict(Study(tmp_path, True, 1), summary, 8, "trees", "Regret")
    assert verdict in capsys.readouterr().out


def test_errors_are_paired():
    table = pd.DataFrame(
        {"method": list("aaabbb"), "seed": [0, 1, 2] * 2, "regret": [1, 5, 9, 2, 10, 18]}
    )
    row = compare(table, "a").loc["b"]
    assert (row["ratio"], row["ratio se"], row["difference se"]) == pytest.approx(
        (2, 0, 4 / 3**0.5)
    )


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured data are not part of the project")
@pytest.mark.parametrize(
    ("name", "designs"), [("barrel", 600), ("arylation", 1728), ("gpu-kernel", 4362)]
)
def test_measured_data_are_read_whole_and_planned_on(name, designs):
    (row,) = measured_data.episode({"folder": str(DATA), "set": name, "budget": 30}, 0)
    assert len(datasets.load(str(DATA), name).outcomes) == designs
    assert row["rank"] < designs / 10


@pytest.mark.parametrize("way", multi_fidelity.WAYS)
def test_a_way_to_spend_a_sum_uses_most_of_it_and_measures_in_full(way):
    points = np.random.default_rng(0).random((40, 2))
    table = priced.PricedTable(points, points.sum(axis=1)[:, None] * [3, 1], [0.125, 1.0])
    account = multi_fidelity.Account(table, 6)
    multi_fidelity.WAYS[way](account, 0)
    assert -1e-9 < account.left < 1
    assert table.rank(account.ranked(-1)[0]) <= 20


@pytest.mark.parametrize("peer", ["random_search", "tpe"])
def test_a_peer_spends_its_budget_and_no_more(peer):
    bench = Bench(functions.branin(0), np.random.default_rng(0))
    optimisers.PEERS[peer](bench, 15, 0)
    assert bench.spent == len(bench.log) == 15
