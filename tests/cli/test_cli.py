import json
import shlex
import subprocess
import sys

import numpy as np
import pytest

import gpvoc
from gpvoc import cli


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["gpvoc", *arguments])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("command", [[], ["plan"], ["fit"], ["suggest"]])
def test_help_does_not_import_torch(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "gpvoc", *command, "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "Usage" in done.stdout
    assert "typer" in done.stderr
    assert "torch" not in done.stderr


def test_the_version_is_the_packages(run):
    assert run("--version")[:2] == (0, f"gpvoc {gpvoc.__version__}\n")


def test_the_demo_clears_the_board_to_one_peg(run):
    code, shown, _ = run("plan", "peg", "--seed", "3")
    assert code == 0
    assert "P(best)" in shown
    assert shown.partition("End")[2].partition("Return")[0].count("o") == 1


@pytest.mark.parametrize(
    "problem", ["bandit-tree", "gym:FrozenLake-v1", "gym:Blackjack-v1", "spiel:tic_tac_toe"]
)
def test_an_episode_is_played_to_its_end_as_json(run, problem):
    code, shown, _ = run("plan", problem, "--budget", "16", "--json")
    episode = json.loads(shown)
    assert (code, episode["finished"]) == (0, True)
    assert episode["return"] == pytest.approx(sum(step["reward"] for step in episode["steps"]))
    assert sum(action["prob_best"] for action in episode["steps"][0]["actions"]) == pytest.approx(1)


def test_a_fitted_prior_suits_the_tree_of_the_same_table(run, tmp_path):
    rows = "".join(
        f"{oven};{heat},5;{heat + len(oven)}\n"
        for oven in ("gas", "[/wood]")
        for heat in range(0, 12, 2)
    )
    (tmp_path / "t.csv").write_text("oven;heat;taste\n" + rows)
    code, shown, _ = run("fit", "t.csv", "--target", "taste", "-o", "p.json")
    assert (code, "'heat': 0.5 to 10.5" in shown) == (0, True)
    tree = gpvoc.envs.ChoiceTree.from_table(tmp_path / "t.csv", "taste")
    planner = gpvoc.Planner(tree, prior=gpvoc.Prior.load(tmp_path / "p.json"))
    assert planner.plan((), 6).path == ("[/wood]", 10.5)
    assert "would overwrite the table" in run("fit", "t.csv", "--target", "taste", "-o", "t.csv")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "chess"], "no problem 'chess'"),
        (["plan", "gym:Nothing-v0"], "cannot make 'Nothing-v0'"),
        (["plan", "peg", "--policy", "best"], "policy is 'best'"),
        (["plan", "peg", "--board", "o.o"], "no jump is possible"),
        (["fit", "none.csv", "--target", "y"], "none.csv: No such file"),
    ],
)
def test_an_error_is_one_line(run, arguments, message):
    assert message in run(*arguments)[0]


def test_a_prior_is_of_one_target(run):
    assert "one outcome" in run("fit", "t.csv", "--target", "a", "--target", "b")[0]


@pytest.mark.parametrize("command", [["fit"], ["suggest", "-n", "1", "--values", "heat=50,70"]])
def test_a_question_comes_with_a_command_for_each_answer(run, tmp_path, command):
    rows = [f"{i},{20 * (i % 3)},{i**0.5:.2f},{300 * (1 + i // 5)}" for i in range(7)]
    (tmp_path / "my runs.csv").write_text("\n".join(["day,heat,taste,cook's rpm", *rows]))
    options = "my runs.csv", "--target", "taste", "--ignore", "day", "--json"
    message = run(*command, *options)[0]
    measured, is_set = (shlex.split(line) for line in message.splitlines() if "gpvoc " in line)
    for words, used in ((measured, False), (is_set, True)):
        code, shown, _ = run(*words[1:])
        answer = json.loads(shown)
        names = answer.get("features") or list(answer["proposals"][0]["design"])
        assert (code, names) == (0, ["heat", "cook's rpm"][: 1 + used])


def test_a_prior_does_not_learn_from_ids_or_folds_unless_they_are_named(run, tmp_path):
    folds = np.random.default_rng(0).normal(0.8, 0.04, (12, 3)).round(3)
    rows = [[i, i % 4, *row, row.mean().round(4)] for i, row in enumerate(folds)]
    names = ["entry", "depth", "a", "b", "c"]
    lines = [",".join(map(str, row)) for row in [[*names, "score"], *rows]]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert json.loads(run("fit", "t.csv", "--target=score", "--json")[1])["features"] == ["depth"]
    run("fit", "t.csv", "--target=score", *(f"--column={name}" for name in names))
    tree = gpvoc.envs.ChoiceTree.from_table(tmp_path / "t.csv", "score", names)
    assert gpvoc.Prior.load(tmp_path / "prior.json").feature_names == tuple(tree.feature_names)
