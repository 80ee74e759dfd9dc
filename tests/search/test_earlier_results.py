import math
import pickle
import shutil
from pathlib import Path

import pytest

import gpvoc
from experiments.control import LinearQuadratic
from experiments.problems.simulators import Inventory
from gpvoc.envs import BanditTree, ChoiceTree, PegSolitaire
from tests.problems import Arms, after_rollouts


def score(design):
    return -abs(design["x"] - 13) - abs(design["y"] - 4)


def grid(x=range(20), y=range(20), **options):
    return ChoiceTree({"x": x, "y": y}, score, **options)


@pytest.mark.parametrize("options", [{}, {"policy": "phi", "depth": 2}, {"policy": "uct"}])
def test_added_results_count_until_withdrawn_here_and_in_the_journal(options, tmp_path):
    planner = gpvoc.Planner(grid(range(12, 15), range(3, 6)), **options)
    with planner.search((), journal=tmp_path / "journal") as search:
        for x in range(12, 15):
            for y in range(3, 6):
                search.add((x, y), score({"x": x, "y": y}))
        slip, (pending,) = search.add((12, 3), 500.0), search.ask()
        assert (search.decision().action, search.rollouts) == (12, 0)
        search.withdraw(slip)
        search.tell(pending, score(search.problem.design(pending.state)))
        assert (search.decision().path, search.rollouts) == ((13, 4), 1)
    resumed = planner.plan((), 0, journal=tmp_path / "journal")
    assert (resumed.path, resumed.rollouts) == ((13, 4), 1)


def test_a_told_result_can_be_withdrawn_and_corrected(tmp_path):
    with gpvoc.Planner(Arms()).search("root", journal=tmp_path / "journal") as search:
        (trial,) = search.ask()
        with pytest.raises(ValueError, match="no result"):
            search.withdraw(trial)
        search.tell(trial, 50.0)
        search.withdraw(trial)
        assert search.rollouts == 0
        search.tell(trial, 5.0)
    with gpvoc.Planner(Arms()).search("root", journal=tmp_path / "journal") as again:
        assert again.observations()[1].tolist() == search.observations()[1].tolist() == [5.0]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ((25, 0.5), 0, "x=25"),
        ((1, 7.0), 0, "y=7.0"),
        ((1,), 0, "stops before the end"),
        ((1, 0.5, 1), 0, "after the end"),
        ((2, 0.95), 0, "forbidden"),
        ({"x": 1}, 0, "tree.path"),
        ((1, 0.5), math.nan, "finite"),
    ],
)
def test_a_result_that_cannot_be_is_refused_by_name_and_changes_nothing(
    path, value, message, tmp_path
):
    tree = grid(y=gpvoc.Interval(0, 1), forbidden=lambda d: d["y"] > 0.9)
    with gpvoc.Planner(tree).search((), journal=tmp_path / "journal") as search:
        before = (tmp_path / "journal").read_bytes()
        with pytest.raises(ValueError, match=message):
            search.add(path, value)
        assert (tmp_path / "journal").read_bytes() == before
        assert not len(search.observations()[1])


def test_a_path_through_chance_names_no_line():
    with pytest.raises(gpvoc.ProblemError, match="chance"):
        gpvoc.Planner(BanditTree(2)).search((0, 0)).add(("left", "left"), 1.0)


def test_thousands_of_results_are_taken_in():
    tree = grid(range(100), range(100))
    search = gpvoc.Planner(tree).search(())
    for k in range(0, 10_000, 3):
        search.add(divmod(k, 100), score(tree.design(divmod(k, 100))))
    assert gpvoc.Planner(tree).plan(search, 3).path == (13, 4)


def test_a_journal_outlives_changes_of_the_space(tmp_path):
    def told(tree, budget=0):
        return gpvoc.Planner(tree).plan((), budget, journal=tmp_path / "journal").rollouts

    assert told(grid([1, 2], gpvoc.Interval(0, 1)), 6) == 6
    assert told(grid([1, 2, 3], gpvoc.Interval(-1, 5))) == 6
    with pytest.warns(gpvoc.GpvocWarning, match="stay in the file"):
        assert 0 < told(grid([2, 3], gpvoc.Interval(0, 1))) < 6
    assert told(grid(gpvoc.Interval(0, 9, integer=True), gpvoc.Interval(0, 1))) == 6
    with pytest.raises(gpvoc.JournalError, match="choices"):
        told(ChoiceTree({"x": [1, 2], "z": gpvoc.Interval(0, 1)}, score))


def test_a_released_journal_outlives_an_added_option(tmp_path):
    from tests.release.journals import PROBLEMS

    tree, root = PROBLEMS["designs"]()
    shutil.copy(Path(__file__).parents[1] / "release" / "8034b9f-designs.jsonl", tmp_path / "old")
    name, options = next(iter(tree.choices.items()))
    wider = ChoiceTree(tree.choices | {name: [*options, options[0] * 2 + options[-1]]}, tree._score)
    assert gpvoc.Planner(wider).plan(root, 0, journal=tmp_path / "old").rollouts == 24


def test_another_score_and_an_edited_one_are_refused_but_a_renamed_one_is_not(tmp_path):
    def run(function):
        return gpvoc.Planner(ChoiceTree({"x": range(9)}, function)).plan(
            (), 3, journal=tmp_path / "j"
        )

    def loss(design):
        return design["x"]

    run(loss)

    def loss(design):
        return float(design["x"])

    def renamed(design):
        return design["x"]

    def accuracy(design):
        return -design["x"]

    assert run(renamed).rollouts == 3
    for other in (loss, accuracy):
        with pytest.raises(gpvoc.JournalError, match="score has changed"):
            run(other)


def test_a_trial_that_kills_the_process_is_set_aside(tmp_path):
    tried = []

    def deadly(design):
        tried.append(design["x"])
        if design["x"] == tried[0]:
            raise SystemExit
        return design["x"]

    planner = gpvoc.Planner(ChoiceTree({"x": range(9)}, deadly))
    for _ in range(3):
        with pytest.raises(SystemExit):
            planner.plan((), 6, journal=tmp_path / "journal")
    with pytest.warns(gpvoc.GpvocWarning, match="now counts as failed"):
        decision = planner.plan((), 6, journal=tmp_path / "journal")
    assert (decision.rollouts, decision.failures, tried.count(tried[0])) == (6, 1, 3)


@pytest.mark.parametrize("policy", [None, "uct"])
@pytest.mark.parametrize("problem", [grid(), BanditTree(3), PegSolitaire(size=6, pegs=22)])
def test_a_pickled_search_goes_on_as_the_original_would(problem, policy):
    search, planner = (
        after_rollouts(problem, problem.root, 9, policy=policy),
        gpvoc.Planner(problem, policy),
    )
    copy = pickle.loads(pickle.dumps(search))
    assert planner.plan(copy, 20) == planner.plan(search, 20)


@pytest.mark.parametrize(("problem", "root"), [(Inventory(), 3), (LinearQuadratic(1), (1.0,))])
def test_so_does_one_with_a_critic(problem, root):
    search, planner = after_rollouts(problem, root, 25), gpvoc.Planner(problem)
    copy = pickle.loads(pickle.dumps(search))
    assert planner.plan(copy, 30) == planner.plan(search, 30)


def test_a_pickled_search_keeps_writing_its_journal(tmp_path):
    planner = gpvoc.Planner(grid())
    with planner.search((), journal=tmp_path / "journal") as search:
        planner.plan(search, 4)
        packed = pickle.dumps(search)
    with pickle.loads(packed) as copy:
        planner.plan(copy, 7)
    assert planner.plan((), 0, journal=tmp_path / "journal").rollouts == 7
