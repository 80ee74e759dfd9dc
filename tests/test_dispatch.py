import subprocess
import sys

import pytest

import gpvoc
from experiments.problems.simulators import Sailing
from experiments.support.ablations import PARTS, without
from gpvoc.core.frontier import Frontier
from gpvoc.core.tree.frontier import TreeFrontier
from gpvoc.envs import ChoiceTree
from gpvoc.extensions.critic.frontier import CriticFrontier
from tests.problems import Table, after_rollouts, frontier_of
from tests.test_features_combine import KINDS, planner_of, searched

PAPER = """
import sys
import gpvoc
for problem in (gpvoc.envs.BanditTree(4), gpvoc.envs.PegSolitaire()):
    for policy in ("phi", "psi", "psi-ross", "thompson", "bayes-uct", "uniform"):
        gpvoc.Planner(problem, policy, 2).plan(problem.root, 8, cost=1e-9)
    gpvoc.Planner(tree := gpvoc.envs.BanditTree(4)).plan(tree.root, 8, cost=1e-9)
    for policy in ("uct", "voi", "halving"):
        gpvoc.Planner(problem, policy).plan(problem.root, 8)
print([name for name in sys.modules if name.startswith("gpvoc.extensions")])
"""


def test_the_papers_searches_load_no_extension():
    assert subprocess.check_output([sys.executable, "-c", PAPER], text=True) == "[]\n"


@pytest.mark.parametrize("kind", KINDS)
def test_only_a_bandit_rule_changes_the_frontier(kind):
    found = {type(frontier_of(searched(kind, 2, policy=p)[1])) for p in (None, "phi", "uniform")}
    assert len(found) == 1


def test_chance_that_shows_late_hands_the_search_to_the_critic_with_its_results(tmp_path):
    def transitions(state, action):
        after = 3 * state + action + 1
        return [(1.0, after, after % 5)] if state < 4 else [(0.5, after, 1), (0.5, after + 1, 0)]

    problem = Table({}, actions=lambda s: (0, 1, 2), transitions=transitions, horizon=14)
    planner = gpvoc.Planner(problem)
    with planner.search(0, journal=tmp_path / "journal") as search:
        assert type(frontier_of(search)) is TreeFrontier
        assert planner.plan(search, 20, batch=3).rollouts == 20
    with planner.search(0, journal=tmp_path / "journal") as resumed:
        for each in (search, resumed):
            assert type(frontier_of(each)) is CriticFrontier
            assert frontier_of(each).forest.returns.count == 20


def test_results_told_by_hand_change_no_frontier():
    planner = gpvoc.Planner(Sailing())
    search = planner.search((1, 1, 2))
    frontier = frontier_of(search)
    for budget in (2, 4, 6):
        (trial,) = search.ask()
        search.tell(trial, -trial.state[0])
        planner.plan(search, budget)
        assert frontier_of(search) is frontier
    assert type(frontier) is CriticFrontier


def test_random_play_told_by_hand_is_improved_on_by_uct():
    """Behind the door, one of three keys gives 10 and the others -10. Staying out gives 0."""
    hall = Table({}, transitions=None)
    hall.actions = lambda place: {
        "hall": ("door", "stay"),
        "door": (0, 1, 2),
        "key": ("turn",),
    }.get(place[0], ())

    def step(place, action, rng):
        if place[0] == "key":
            return ("out",), (10 if place[1] == 2 else -10) + rng.normal()
        return (action,) if place[0] == "hall" else ("key", action), rng.normal()

    hall.step = step
    search = gpvoc.Planner(hall).search(("hall",))
    for _ in range(300):
        (trial,) = search.ask()
        place, total, rng = trial.state, 0.0, trial.rng()
        while actions := hall.actions(place):
            place, reward = step(place, actions[rng.integers(len(actions))], rng)
            total += reward
        search.tell(trial, total)
    assert search.decision().action == "door"


@pytest.mark.parametrize("kind", ["bandit tree", "sampled", "exact", "game", "interval"])
def test_a_base_policy_changes_no_frontier_and_no_model(kind):
    problem = KINDS[kind][0]

    def first(state, rng):
        actions = problem.actions(state)
        return actions.low if isinstance(actions, gpvoc.Interval) else actions[0]

    found = [frontier_of(searched(kind, 4, base_policy=policy)[1]) for policy in (None, first)]
    assert len({(type(f), type(getattr(f, "returns", None))) for f in found}) == 1


def test_among_designs_a_base_policys_own_is_tried_first():
    words = Table({}, actions=lambda word: range(9) if len(word) < 6 else ())
    words.transitions = lambda word, letter: [(1.0, (*word, letter), 0.0)]
    words.payoff = lambda word, rng: float(word == (3,) * 6)
    decision = gpvoc.Planner(words, base_policy=lambda word, rng: 3).plan((), 12)
    assert (decision.path, decision.values[3]) == ((3,) * 6, pytest.approx(1, abs=0.1))


def test_chance_is_not_forgotten_at_a_later_root():
    table = {0: {a: [(0.5, 1, 0.0), (0.5, 1, 1.0)] for a in "ab"}}
    table |= {state: {a: [(1.0, state + 1, float(a == "a"))] for a in "ab"} for state in (1, 2)}
    search = after_rollouts(Table(table), 0, 4)
    search.advance(1)
    assert type(frontier_of(search)) is CriticFrontier


def test_there_are_at_most_eight_frontiers():
    for kind in KINDS:
        planner_of(kind).search(KINDS[kind][0].root)
    gpvoc.Planner(ChoiceTree({"a": range(3)}, dict, outcomes={"a": "max"})).search(())
    classes = [Frontier]
    for known in classes:
        classes += known.__subclasses__()
    assert len(classes) == 8


def total(design):
    return -sum((value - 3) ** 2 for value in design.values())


def test_a_subclass_with_its_own_steps_is_refused_what_only_a_space_can_give():
    class PassesOn(ChoiceTree):
        def actions(self, state):
            return super().actions(state)

    tree = PassesOn({"a": range(9)}, lambda design: design, outcomes={"a": "max"})
    with pytest.raises(gpvoc.ProblemError, match="PassesOn has its own actions"):
        gpvoc.Planner(tree).plan((), 3)


def test_what_a_subclass_rules_out_is_never_tried_however_rare_it_is():
    class Picky(ChoiceTree):
        def actions(self, state):
            return [4, 5] if state == (3, 3, 3) else super().actions(state)

    search = after_rollouts(Picky(dict.fromkeys("abcd", range(9)), total, noisy=False), (), 45)
    assert search.observations()[1].max() == -1


@pytest.mark.parametrize("part", PARTS)
def test_each_ablation_changes_the_search_that_has_that_part(part):
    kind = {"solver": "game", "critic": "sampled", "networks": "evaluator"}.get(PARTS[part][0])
    if part == "credit":  # it is for chance, and rewards that come only at the end
        maze = Table({}, actions=lambda place: (0, 1, 2), transitions=None, horizon=8)
        maze.step = lambda place, move, rng: (place + move * (rng.random() < 0.8), 0.0)
        maze.horizon_value = lambda place: float(place > 13)
        planner, root = gpvoc.Planner(maze), 0
    elif kind == "sampled":
        planner, root = gpvoc.Planner(Sailing()), (1, 1, 2)
    elif kind:
        planner, root = planner_of(kind), KINDS[kind][0].root
    else:
        tree = ChoiceTree(dict.fromkeys("abc", range(9)), lambda design: -(2.0 ** -total(design)))
        planner, root = gpvoc.Planner(tree), ()
    assert without(planner, [part]).plan(root, 40) != planner.plan(root, 40)
