import itertools

import numpy as np
import pyRDDLGym
import pytest

import gpvoc
from gpvoc.adapters import from_gymnasium


@pytest.fixture
def make(tmp_path):
    def make(fluents, cpfs, reward, rules="", most="pos-inf", discount=1.0, things=2, **options):
        (tmp_path / "d.rddl").write_text(
            "domain d { types { thing : object; hue : {@red, @blue, @grey}; }; "
            f"pvariables {{ {fluents} }}; cpfs {{ {cpfs} }}; reward = {reward}; "
            f"action-preconditions {{ {rules} }}; }}"
        )
        names = ", ".join(f"t{i:02}" for i in range(things))
        (tmp_path / "i.rddl").write_text(
            f"non-fluents nf {{ domain = d; objects {{ thing : {{{names}}}; }}; }} instance i {{ "
            f"domain = d; non-fluents = nf; max-nondef-actions = {most}; horizon = 2; "
            f"discount = {discount}; }}"
        )
        files = (str(tmp_path / name) for name in ("d.rddl", "i.rddl"))
        env = pyRDDLGym.make(*files, enforce_action_constraints=True, **options)
        return env, env.reset(seed=0)[0]

    return make


LATE = "late : {state-fluent, bool, default = false};"
PICK = "pick(thing) : {action-fluent, bool, default = false};"


@pytest.mark.parametrize(("discount", "waits"), [(0.5, 0), (1.0, 1)])
def test_the_instances_discount_counts(make, discount, waits):
    fluents = (
        LATE + LATE.replace("late", "saved") + "wait : {action-fluent, bool, default = false};"
    )
    reward = "if (late) then 1.5 * saved else 1.0 * ~wait"
    env, state = make(fluents, "saved' = wait; late' = true;", reward, discount=discount)
    assert gpvoc.Planner(from_gymnasium(env)).plan(state, 16).action == (waits,)


@pytest.mark.parametrize("vectorized", [False, True])
def test_whole_numbers_are_one_feature_and_enumerations_one_for_each_value(make, vectorized):
    fluents = "n : {state-fluent, int, default = 7}; c : {state-fluent, hue, default = @blue};"
    fluents += "paint : {action-fluent, hue, default = @red};"
    env, state = make(fluents, "n' = n + 1; c' = paint;", "c == @grey", vectorized=vectorized)
    problem = from_gymnasium(env)
    assert sorted(problem.features(problem.snapshot(state))) == [0, 0, 1, 7]
    assert gpvoc.Planner(problem).plan(state, 12).action == (2,)


@pytest.mark.parametrize("things", [4, 10])
def test_the_actions_are_those_that_the_preconditions_allow_in_each_state(make, things):
    rule = "[sum_{?t : thing} pick(?t)] >= 1; [sum_{?t : thing} pick(?t)] <= 2 - late;"
    env, state = make(LATE + PICK, "late' = true;", "0", rule, things=things)
    problem, every = from_gymnasium(env), list(itertools.product((0, 1), repeat=things))
    first = problem.actions(state)
    assert set(first) == {action for action in every if sum(action) in (1, 2)}
    later, _ = problem.step(state, first[0], np.random.default_rng(0))
    assert set(problem.actions(later)) == {action for action in every if sum(action) == 1}


@pytest.mark.parametrize(("counts_all", "actions"), [(True, 5), (False, 9)])
def test_only_the_actions_that_count_are_limited(make, counts_all, actions):
    fluents = LATE + PICK + "paint : {action-fluent, hue, default = @red};"
    env, state = make(
        fluents, "late' = true;", "0", most=1, enforce_action_count_non_bool=counts_all
    )
    problem = from_gymnasium(env)
    assert len(problem.actions(state)) == actions
    for action in problem.actions(state):
        problem.step(state, action, np.random.default_rng(0))


@pytest.mark.parametrize("most", ["pos-inf", 1])
def test_a_continuous_action_is_made_legal(make, most):
    fluents = LATE + "pour(thing) : {action-fluent, real, default = 0.0};"
    total = "[sum_{?t : thing} pour(?t)]"
    rules = "forall_{?t : thing} [pour(?t) >= 0]; forall_{?t : thing} [pour(?t) <= 1];"
    env, state = make(fluents, "late' = true;", total, f"{rules} {total} <= 1.2;", most)
    problem = from_gymnasium(env)
    _, reward, *_ = env.step(problem.native_action(gpvoc.Planner(problem).plan(state, 24).action))
    assert 0.7 < reward <= 1.2


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("fluent", ["pour", "pour(thing)"])
@pytest.mark.parametrize(("low", "high"), [(0.7, 1.1), (0.1, 0.7)])
def test_bounds_that_float32_cannot_hold_are_reached_exactly(make, vectorized, fluent, low, high):
    fluents = LATE + f"{fluent} : {{action-fluent, real, default = {low}}};"
    value = fluent.replace("thing", "?t")
    every = "forall_{?t : thing}" if "thing" in fluent else ""
    rules = f"{every} [{value} >= {low}]; {every} [{value} <= {high}];"
    env, state = make(fluents, "late' = true;", "0", rules, vectorized=vectorized)
    problem = from_gymnasium(env)
    span = problem.actions(state)
    for end, bound in ((span.low, low), (span.high, high)):
        action = problem.native_action(end)
        assert all(np.all(np.float64(value) == bound) for value in action.values())
        env.step(action)


def test_a_default_that_float32_cannot_hold_does_not_count_as_an_action(make):
    fluents = LATE + "pour(thing) : {action-fluent, real, default = 0.1};"
    rules = "forall_{?t : thing} [pour(?t) >= 0]; forall_{?t : thing} [pour(?t) <= 1];"
    env, _ = make(fluents, "late' = true;", "sum_{?t : thing} pour(?t)", rules, most=1)
    assert env.step(from_gymnasium(env).native_action((1.0, 0.5)))[1] == 1.1


def test_planning_writes_to_neither_of_the_users_logs(make, tmp_path):
    fluents = LATE + "pour : {action-fluent, real, default = 0.0};"
    paths = {"log_path": str(tmp_path / "logs/run"), "debug_path": str(tmp_path / "logs/debug")}
    env, state = make(fluents, "late' = true;", "pour", "pour >= 0; pour <= 1;", **paths)
    env.simlogger.write_freq = 1

    def logs():
        return {file.name: file.read_text() for file in (tmp_path / "logs").iterdir()}

    before = logs()
    problem = from_gymnasium(env)
    action = gpvoc.Planner(problem).plan(state, 4).action
    assert logs() == before
    env.step(problem.native_action(action))
    assert logs() != before


def test_hidden_state_is_refused(make):
    fluents = LATE + PICK + "seen : {observ-fluent, bool};"
    with pytest.raises(gpvoc.ProblemError, match="POMDP"):
        from_gymnasium(make(fluents, "late' = true; seen = late';", "0")[0])
