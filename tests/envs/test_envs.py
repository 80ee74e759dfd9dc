import itertools

import numpy as np
import pytest

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree, PegSolitaire
from tests.problems import action_values

CHOICES = {"oven": ["gas", "wood"], "heat": [150, 200, 250], "minutes": [10, 20, 30]}


def taste(design):
    return (design["oven"] == "wood") - abs(design["heat"] - 200) / 50 + design["minutes"] / 30


def test_bandit_arms_have_the_papers_covariance():
    means = np.array([BanditTree(2, seed=seed).means for seed in range(5000)])
    assert means.mean() == pytest.approx(0.5, abs=0.04)
    assert np.cov(means.T)[0] == pytest.approx(np.exp(-(np.arange(4) ** 2) / 2), abs=0.05)


def test_the_bandit_solver_agrees_with_value_iteration():
    tree = BanditTree(4, seed=3)
    arms = {((4, arm), None, 3): mean for arm, mean in enumerate(tree.means)}
    assert tree.optimal_values((1, 1)) == pytest.approx(action_values(tree, (1, 1), arms))


def test_pegs_jump_over_a_peg_into_a_hole_on_the_board():
    board = PegSolitaire("oo.\n#o#\n#.#\n#oo")
    assert board.actions(board.root) == [((0, 0), (0, 2)), ((0, 1), (2, 1))]
    ((_, after, reward),) = board.transitions(board.root, ((0, 1), (2, 1)))
    assert (board.render(after).split(), reward) == (list("o...ooo"), 1)


def test_the_peg_solver_agrees_with_value_iteration():
    board = PegSolitaire(seed=5)
    assert board.root.bit_count() == 9
    assert board.optimal_values() == action_values(board, board.root)


@pytest.mark.parametrize(
    ("minimise", "best"), [(False, ("wood", 200, 30)), (True, ("gas", 150, 10))]
)
def test_the_path_is_the_best_design(minimise, best):
    tree = ChoiceTree(CHOICES, taste, minimise=minimise, forbidden=[{"oven": "gas", "heat": 250}])
    assert gpvoc.Planner(tree).plan(tree.root, 25).path == best
    assert tree.design(best)["heat"] == best[1]


@pytest.mark.parametrize(
    "forbidden",
    [
        [{"heat": 200, "minutes": minutes} for minutes in CHOICES["minutes"]],
        lambda design: design["heat"] == 200,
    ],
)
def test_forbidden_designs_leave_no_dead_ends(forbidden):
    tree = ChoiceTree(CHOICES, taste, forbidden=forbidden)
    leaves = gpvoc.Planner(tree).search(()).leaves
    assert [leaf.state for leaf in leaves] == list(
        itertools.product(["gas", "wood"], [150, 250], [10, 20, 30])
    )


def test_a_tree_too_large_to_list_still_names_a_whole_design():
    tree = ChoiceTree({f"x{i}": range(4) for i in range(14)}, lambda design: sum(design.values()))
    path = gpvoc.Planner(tree).plan((), 100).path
    assert len(path) == 14
    assert sum(path) > 14 * 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choices": {}}, "choices is empty"),
        ({"choices": {"x": []}}, "the choice 'x'"),
        ({"choices": {"x": [1, np.nan]}}, "the choice 'x'"),
        ({"forbidden": [{"oven": "coal"}]}, "oven='coal'"),
        ({"forbidden": lambda design: True}, "every design is forbidden"),
    ],
)
def test_faulty_choices_are_named(options, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        ChoiceTree(**{"choices": CHOICES, "score": taste, **options})


def test_a_table_is_replayed(tmp_path):
    (tmp_path / "t.csv").write_text(
        "oven,heat,taste\ngas,150,1\nwood,200,5\nwood,200,7\nwood,150,\n"
    )
    with pytest.warns(gpvoc.GpvocWarning, match="1 row has no outcome"):
        tree = ChoiceTree.from_table(tmp_path / "t.csv", "taste")
    assert (tree.actions(("wood",)), tree.feature_names) == (
        [200],
        ["oven=gas", "oven=wood", "heat"],
    )
    assert {tree.payoff(("wood", 200), np.random.default_rng(seed)) for seed in range(20)} == {5, 7}
