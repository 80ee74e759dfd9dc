from concurrent.futures import ThreadPoolExecutor

import pytest

import gpvoc

HORIZON = 10


class Walk(gpvoc.MDP):
    horizon = HORIZON

    def __init__(self):
        self.calls = []

    def actions(self, line):
        return (0, 1, 2)

    def step(self, line, action, rng):
        self.calls.append(action)
        return (*line, action), action * rng.random()


class Puzzle(Walk):
    step = gpvoc.MDP.step

    def transitions(self, line, action):
        self.calls.append(action)
        return [(1.0, (*line, action), float(hash((*line, action)) % 7))]


class Dice(Puzzle):
    def transitions(self, line, action):
        ((_, after, reward),) = super().transitions(line, action)
        return [(0.5, (*after, 0), reward), (0.5, (*after, 1), 0.0)]


class Glide(Walk):
    def actions(self, line):
        return gpvoc.Interval(0.0, 1.0)


@pytest.mark.parametrize("problem", [Walk, Puzzle, Dice, Glide])
@pytest.mark.parametrize("policy", [None, "uct"])
@pytest.mark.parametrize("limit", [0, 37, 500])
def test_the_limit_is_passed_by_at_most_one_rollout(problem, policy, limit):
    counted = problem()
    decision = gpvoc.Planner(counted, policy).plan((), model_calls=limit)
    assert decision.stopped == "model_calls"
    assert limit <= decision.model_calls == len(counted.calls) <= limit + HORIZON


@pytest.mark.parametrize("options", [{"batch": 16}, {"workers": 8}], ids=str)
def test_batches_and_workers_keep_to_it(options):
    with ThreadPoolExecutor(8) as pool:
        decision = gpvoc.Planner(Walk()).plan((), model_calls=205, executor=pool, **options)
    assert decision.stopped == "model_calls"
    assert 205 <= decision.model_calls <= 205 + HORIZON


def test_a_journals_calls_count(tmp_path):
    planner = gpvoc.Planner(Walk())
    first, again = (planner.plan((), model_calls=200, journal=tmp_path / "j") for _ in "12")
    assert again.rollouts == first.rollouts


def test_rollouts_that_make_no_call_still_end():
    problem = Puzzle()
    problem.horizon = 2
    assert gpvoc.Planner(problem, "uct").plan((), model_calls=100).rollouts == 100


def test_the_first_limit_reached_is_named():
    assert gpvoc.Planner(Walk()).plan((), 5, model_calls=10**6).stopped == "budget"
    with pytest.raises(ValueError, match="model_calls"):
        gpvoc.Planner(Walk()).plan((), model_calls=-1)
