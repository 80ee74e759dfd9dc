import math
import re

import pytest

import gpvoc
from gpvoc.envs import BanditTree
from tests.problems import Arms, Table


def problem(outcomes=((1, 1, 0),), **attributes):
    return Table({(2, 3): {"left": outcomes, "right": [(1, 2, 0)]}}, **attributes)


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (
            problem([(0.9, 1, 0)]),
            "transitions((2, 3), 'left') has probabilities that sum to 0.9; expected 1.",
        ),
        (problem([]), "sum to 0; expected 1"),
        (problem([(1.5, 1, 0), (-0.5, 2, 0)]), "a probability of -0.5"),
        (problem([(math.nan, 1, 0)]), "a probability of nan"),
        (problem([(1, 1, math.inf)]), "transitions((2, 3), 'left') has a reward of inf"),
        (problem([(1, 1)]), "expected [(probability, next_state, reward), ...]"),
        (problem([(1, [1], 0)]), "the state [1] is unhashable; use a tuple"),
        (problem(features=lambda state: [math.nan]), "features(1) returned [nan]"),
        (problem(features=lambda state: [0] * state), "features(2) has length 2"),
        (problem(features=lambda state: [[0, 0]] * 2), "features(1) has shape (2, 2)"),
        (problem(player=lambda state: 2), "player((2, 3)) returned 2"),
        (problem(actions=lambda state: None), "actions((2, 3)) returned None"),
        (problem(actions=lambda state: [[1]]), "unhashable action"),
        (problem(actions=lambda state: [1, 1]), "list each action once"),
        (problem(actions=lambda state: []), "the root state (2, 3) is terminal"),
        (problem(actions=lambda state: range(10**12)), "past the limit of 250,000"),
        (problem(discount=1.5), "Table.discount is 1.5"),
        (problem(horizon=0), "Table.horizon is 0"),
        (problem(transitions=None), "neither transitions nor step"),
        (
            problem(transitions=None, step=lambda *_: (1, math.nan)),
            "returned (1, nan); expected (next_state, reward)",
        ),
        (Table, "expected an instance"),
    ],
)
def test_a_faulty_problem_is_named(faulty, message):
    with pytest.raises(gpvoc.ProblemError, match=re.escape(message)):
        gpvoc.Planner(faulty).plan((2, 3), 8)


@pytest.mark.parametrize(
    "option",
    [
        {"policy": "best"},
        {"depth": 0},
        {"depth": 2.5},
        {"prior": "p.json"},
        {"rollout": 3},
        {"seed": -1},
        {"exploration": -1},
    ],
)
def test_a_faulty_planner_option_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} is .*; expected"):
        gpvoc.Planner(Arms(), **option)


@pytest.mark.parametrize(
    "option",
    [
        {"budget": -1},
        {"budget": True},
        {"seconds": math.nan},
        {"cost": -1},
        {"batch": 0},
        {"on_error": "no"},
        {"executor": 4},
    ],
)
def test_a_faulty_limit_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} is .*; expected"):
        gpvoc.Planner(Arms()).plan("root", **option)


def test_a_huge_tree_is_refused_before_it_is_built():
    calls = []
    wide = Table({}, actions=lambda state: range(100))
    wide.transitions = lambda state, action: calls.append(state) or [(1, (*state, action), 0)]
    with pytest.raises(gpvoc.ProblemError, match="250,000 actions at depth 3; use depth=2 or less"):
        gpvoc.Planner(wide, depth=50).search(())
    assert len(calls) < 3000


def test_the_ross_rule_refuses_a_game():
    tree = BanditTree(3)
    tree.player = lambda state: state[0] % 2
    with pytest.raises(gpvoc.ProblemError, match="use policy='psi'"):
        gpvoc.Planner(tree, "psi-ross", 2, gpvoc.Prior()).plan(tree.root, 2)


@pytest.mark.parametrize("method", ["transitions", "step"])
def test_a_state_that_is_changed_in_place_is_refused(method):
    class Board:
        moves = 0

    def move(state, action, rng=None):
        state[0].moves += 1
        after = state[0], state[1] + 1
        return (after, 0.0) if rng else [(1.0, after, 0.0)]

    problem = Table(
        {}, **{"transitions": None, method: move}, actions=lambda state: [0, 1], horizon=3
    )
    with pytest.raises(gpvoc.ProblemError, match="in place"):
        gpvoc.Planner(problem).plan((Board(), 0), 5)
