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
    assert (again.rollouts, again.model_calls) == (first.rollouts, first.model_calls)
    more = planner.plan((), model_calls=300, journal=tmp_path / "j")
    assert 300 <= more.model_calls <= 300 + HORIZON


def test_rollouts_that_make_no_call_still_end():
    problem = Puzzle()
    problem.horizon = 2
    assert gpvoc.Planner(problem, "uct").plan((), model_calls=100).rollouts == 100


def test_the_first_limit_reached_is_named():
    assert gpvoc.Planner(Walk()).plan((), 5, model_calls=10**6).stopped == "budget"
    with pytest.raises(ValueError, match="model_calls"):
        gpvoc.Planner(Walk()).plan((), model_calls=-1)


class Drift(Walk):
    def step(self, line, action, rng):
        self.calls.append(action)
        return (*line, action + rng.random()), float(action)

    def features(self, line):
        return [sum(line)]


@pytest.mark.parametrize("problem", [Drift, Dice])
@pytest.mark.parametrize("limit", [37, 500])
def test_a_tree_that_it_cannot_pay_for_is_made_less_deep(problem, limit):
    counted = problem()
    with pytest.warns(gpvoc.GpvocWarning, match="depth=5 would take over half"):
        decision = gpvoc.Planner(counted, "phi", 5).plan((), model_calls=limit)
    assert decision.rollouts > limit / 4 / HORIZON
    assert limit <= len(counted.calls) <= limit + HORIZON


@pytest.mark.parametrize("kind", [Walk, Puzzle, Dice])
def test_a_limit_that_cannot_find_the_payoffs_is_refused_and_not_passed_by_far(kind):
    class Paying(kind):
        def actions(self, line):
            return (0, 1, 2) * (sum(map(bool, line)) < 6 and len(line) < HORIZON)

        def payoff(self, line, rng):
            return sum(line)

    counted = Paying()
    with pytest.raises(gpvoc.ProblemError, match="model_calls=100 is too few"):
        gpvoc.Planner(counted).plan((), model_calls=100)
    assert len(counted.calls) <= 100 + 3 * HORIZON
