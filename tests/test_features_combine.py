"""Every feature on every kind of problem: it works, or is refused by name."""

import copy
import io
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel

import gpvoc
from gpvoc.core.policies import POLICIES
from gpvoc.envs import BanditTree, ChoiceTree
from tests.problems import frontier_of

BUDGET = 20


class Walk(gpvoc.MDP):
    """Push towards 3. A state is its depth and its place, which no two lines share."""

    root, horizon = (0, 0.0), 14

    def actions(self, state):
        return (-1, 0, 1)

    def features(self, state):
        return [state[1]]

    def moved(self, state, push, slip=0.0):
        place = state[1] + push * (1 + 1 / (state[0] + math.pi)) + slip
        return (state[0] + 1, place), -abs(place - 3)


class Sampled(Walk):
    horizon = 5

    def step(self, state, push, rng):
        return self.moved(state, push, 0.2 * rng.normal())


class Glide(Sampled):
    def actions(self, state):
        return gpvoc.Interval(-2.0, 2.0)


class Exact(Walk):
    def transitions(self, state, push):
        return [(0.7, *self.moved(state, push)), (0.3, *self.moved(state, push, 0.37))]


class Game(Walk):
    def transitions(self, state, push):
        return [(1.0, *self.moved(state, push))]

    def player(self, state):
        return state[0] % 2


class Words(gpvoc.MDP):
    root = ()

    def actions(self, word):
        return (0, 1, 2) if len(word) < 12 else ()

    def transitions(self, word, letter):
        return [(1.0, (*word, letter), 0.0)]

    def features(self, word):
        return [sum(word)]

    def payoff(self, word, rng):
        return guess(word, rng)


def guess(word, rng):
    return math.sin(sum(word) / 3) + math.sin(7 * hash(word)) / 5


def score(design):
    return math.sin(design["x"] / 2) - abs(design["y"] - 4) / 3


KINDS = {
    "bandit tree": (BanditTree(4), {}),
    "designs": (ChoiceTree({"x": range(9), "y": range(9)}, score), {}),
    "game": (Game(), {}),
    "sampled": (Sampled(), {}),
    "exact": (Exact(), {}),
    "interval": (Glide(), {}),
    "evaluator": (Words(), {"rollout": guess}),
}
pytestmark = pytest.mark.parametrize("kind", KINDS)


def planner_of(kind, **options):
    problem, own = KINDS[kind]
    return gpvoc.Planner(problem, **own, **options)


def searched(kind, budget=BUDGET, journal=None, **options):
    planner = planner_of(kind, **options)
    search = planner.search(planner.problem.root, journal=journal)
    assert planner.plan(search, budget).rollouts == budget
    return planner, search


def values_of(search):
    return np.array(list(search.decision().values.values()))


def assert_alike(one, other):
    """The same results are in both. Hyperparameters are sampled, so values only come close."""
    seen, again = (sorted(search.observations()[1].tolist()) for search in (one, other))
    assert again == pytest.approx(seen)
    spread = np.ptp(seen)
    assert values_of(other).max() == pytest.approx(values_of(one).max(), abs=spread / 4)


def test_a_journal_brings_back_the_search(kind, tmp_path):
    planner, search = searched(kind, journal=tmp_path / "journal")
    pending = search.ask(2)
    search.close()
    with planner.search(planner.problem.root, journal=tmp_path / "journal") as resumed:
        assert (resumed.rollouts, resumed.pending) == (BUDGET, pending)
        if kind not in ("game", "exact"):  # whose cut also depends on when proofs were sought
            assert_alike(search, resumed)
        assert planner.plan(resumed, BUDGET + 4).rollouts == BUDGET + 4


def test_a_pickled_search_goes_on_as_the_original(kind):
    planner, search = searched(kind, kernel=RQKernel())
    twin = pickle.loads(pickle.dumps(search))
    assert planner.plan(twin, BUDGET + 4) == planner.plan(search, BUDGET + 4)


def test_a_batch_is_filled_and_spread_out(kind):
    trials = searched(kind, 8)[1].ask(6)
    assert len(trials) == 6
    assert len({trial.state for trial in trials}) > 1


def test_an_executor_spends_the_budget(kind):
    planner = planner_of(kind)
    with ThreadPoolExecutor(3) as pool:
        assert planner.plan(planner.problem.root, BUDGET, executor=pool, batch=2).rollouts == BUDGET


def test_an_added_line_counts_unless_chance_hides_which_it_is(kind):
    _, search = searched(kind)
    path = {"designs": (8, 8), "game": (-1,) * 14, "evaluator": (0,) * 12}.get(kind)
    if path is None:
        first = search.decision().action
        with pytest.raises(gpvoc.ProblemError, match="chance"):
            search.add([first] * 4, 0.0)
        return
    if kind == "game":
        with pytest.warns(gpvoc.GpvocWarning, match="no payoff ends that line"):
            search.add(path, 1000.0)
        assert search.rollouts == BUDGET
        return
    before = search.decision().values[path[0]]
    added = search.add(path, 1000.0)
    assert search.decision().values[path[0]] > before + 1
    search.withdraw(added)
    assert values_of(search).max() < 10


def test_a_withdrawn_result_is_gone_and_all_else_stays(kind):
    (_, search), (planner, slipped) = searched(kind), searched(kind)
    (trial,) = slipped.ask()
    slipped.tell(trial, 1000.0)
    slipped.withdraw(trial)
    if kind not in ("game", "exact"):
        assert_alike(search, slipped)
    assert values_of(slipped).max() < 10
    assert planner.plan(slipped, BUDGET + 4).rollouts == BUDGET + 4


def test_a_search_advances_and_withdrawing_keeps_what_it_brought(kind):
    planner, search = searched(kind)
    problem = planner.problem
    search.advance(
        problem.step(problem.root, search.decision().action, np.random.default_rng(0))[0]
    )
    brought, (trial,) = values_of(search), search.ask()
    search.tell(trial, 1000.0)
    search.withdraw(trial)
    assert values_of(search) == pytest.approx(brought, abs=0.3 * np.abs(brought).max() + 1e-9)
    assert planner.plan(search, 4).rollouts > 0


def test_a_high_cost_ends_the_search_sooner(kind):
    planner = planner_of(kind)
    dear, cheap = (planner.plan(planner.problem.root, 40, cost=cost) for cost in (10.0, 1e-9))
    assert dear.stopped == "cost"
    assert dear.rollouts < cheap.rollouts


@pytest.mark.parametrize("kernel", [None, RQKernel()], ids=["default", "rq"])
def test_a_learnt_prior_is_saved_and_starts_the_next_search(kind, kernel, tmp_path):
    searched(kind, kernel=kernel)[1].prior.save(tmp_path / "prior")
    prior = gpvoc.Prior.load(tmp_path / "prior")
    again = searched(kind, prior=prior)[1]
    again.prior.save(tmp_path / "again")
    assert gpvoc.Prior.load(tmp_path / "again").noise == prior.noise
    assert np.isfinite(values_of(again)).all()


def test_a_prior_made_by_hand_is_the_belief_before_any_result(kind):
    if kind in ("sampled", "exact", "interval"):  # the critic stays, and takes the prior's kernel
        short, long = (RQKernel().initialize(lengthscale=length) for length in (0.01, 5.0))
        searches = [searched(kind, prior=gpvoc.Prior(0, k, 0.3))[1] for k in (short, long)]
        assert {type(frontier_of(search)) for search in searches} == {
            type(frontier_of(searched(kind, 0)[1]))
        }
        assert searches[0].decision().values != searches[1].decision().values
        return
    _, search = searched(kind, 0, prior=gpvoc.Prior(-7.0, noise=0.3))
    assert search.belief.mean.numpy() == pytest.approx(-7)
    assert search.belief.noise.numpy() == pytest.approx(0.3)
    with pytest.warns(gpvoc.GpvocWarning, match="far outside what prior= predicts"):
        searched(kind, prior=gpvoc.Prior(70.0, noise=0.3))


def test_a_kernel_is_copied_and_its_hyperparameters_are_learnt(kind):
    kernel = RQKernel()
    before, after = (searched(kind, n, kernel=kernel)[1].prior.kernel for n in (0, BUDGET))
    first, learnt = ([k for k in p.modules() if isinstance(k, RQKernel)] for p in (before, after))
    assert learnt[0].alpha.item() != pytest.approx(first[0].alpha.item())
    assert not any(parameter.any() for parameter in kernel.parameters())


@pytest.mark.parametrize("budget", [0, BUDGET])
@pytest.mark.parametrize("kernel", [None, RQKernel()], ids=["default", "rq"])
def test_the_model_has_the_data_and_gives_the_belief(kind, kernel, budget):
    _, search = searched(kind, budget, kernel=kernel)
    model, belief = search.model, search.belief
    posterior, scale = model.posterior(search.features).distribution, belief.covariance.max()
    assert torch.allclose(posterior.mean, belief.mean, rtol=0, atol=1e-4 * scale**0.5)
    assert torch.allclose(posterior.covariance_matrix, belief.covariance, atol=1e-4 * scale)
    assert bool(len(model.train_targets)) == bool(budget)


@pytest.mark.parametrize("policy", [name for name in POLICIES if name])
def test_a_named_policy_searches_or_says_why_not(kind, policy):
    if (kind, policy) == ("game", "psi-ross"):  # the opponent's moves have to be in the tree
        with pytest.raises(gpvoc.ProblemError, match="policy"):
            searched(kind, 40, policy=policy, depth=3)
    elif kind == "interval" and policy in ("voi", "halving"):
        with pytest.raises(gpvoc.ProblemError, match="policy"):
            searched(kind, 40, policy=policy)
    else:
        _, search = searched(kind, 12, policy=policy)
        assert np.isfinite(values_of(search)).all()
        assert len(search.voc()) == len(search.leaves) == len(search.belief.mean)
        assert search.worth(0.0) in (True, False)


def test_a_search_is_drawn(kind):
    _, search = searched(kind)
    figure = gpvoc.view.plot(search)
    figure.savefig(io.BytesIO())
    assert len(figure.axes[0].get_yticks()) == min(len(search.decision().values), 10)
    assert gpvoc.view.to_dot(search).count("shape=box") >= min(len(search.leaves), 50)


@pytest.mark.parametrize("option", ["exploration", "lookahead"])
def test_no_option_is_ignored_in_silence(kind, option):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        low, high = (searched(kind, 30, **{option: x})[1].decision() for x in (0.01, 10))
    assert (low == high) == any(option in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    "option", [{"depth": 2}, {"prior": gpvoc.Prior(0.0)}, {"kernel": RQKernel()}], ids=min
)
def test_a_bandit_rule_says_which_options_it_has_no_use_for(kind, option):
    with pytest.warns(gpvoc.GpvocWarning, match=f"{min(option)}= has no effect.*'uct'"):
        given = searched(kind, 12, policy="uct", **option)[1].decision()
    assert given.values == searched(kind, 12, policy="uct")[1].decision().values


def test_a_limit_on_calls_stops_the_search_or_is_refused_by_name(kind):
    planner, limit = planner_of(kind), 60
    if kind in ("designs", "evaluator"):  # finding the ways to their payoffs takes more
        with pytest.raises(gpvoc.ProblemError, match="model_calls=60 is too few"):
            planner.plan(planner.problem.root, model_calls=limit)
        limit += planner.plan(planner.problem.root, 0).model_calls
    limited = planner.plan(planner.problem.root, model_calls=limit)
    assert limited.stopped in ("model_calls", "solved", "exhausted")
    assert limited.rollouts


def test_a_base_policy_is_followed_or_refused_by_name(kind):
    problem, options = KINDS[kind]

    def first(state, rng):
        actions = problem.actions(state)
        return actions.low if isinstance(actions, gpvoc.Interval) else actions[0]

    if isinstance(problem, ChoiceTree) or options.keys() & {"rollout", "batch_rollout", "guide"}:
        with pytest.raises(ValueError, match="base_policy"):
            gpvoc.Planner(problem, base_policy=first, **options).plan(problem.root, BUDGET)
    else:
        decision = gpvoc.Planner(problem, base_policy=first, **options).plan(problem.root, BUDGET)
        assert decision.action in problem.actions(problem.root)


def test_fidelities_are_weighed_or_refused_by_name(kind):
    unpriced, options = KINDS[kind]
    problem, seen = copy.copy(unpriced), set()
    problem.fidelities = {"rough": 1, "fine": 5}

    def payoff(state, rng, fidelity):
        seen.add(fidelity)
        return unpriced.payoff(state, rng)

    problem.payoff = payoff
    if kind in ("bandit tree", "designs"):
        assert gpvoc.Planner(problem).plan(problem.root, spend=20).stopped == "spend"
        assert seen == {"rough", "fine"}
    else:
        with pytest.raises(gpvoc.ProblemError, match="fidelities need"):
            gpvoc.Planner(problem, **options).plan(problem.root, spend=20)
        assert not seen


def test_an_earlier_search_teaches_or_is_refused_by_name(kind):
    earlier = searched(kind)[1]
    if kind in ("interval", "evaluator"):
        with pytest.raises(gpvoc.ProblemError, match="past= are not for"):
            searched(kind, past=[earlier])
    else:
        taught, cold = (searched(kind, 6, past=past)[1] for past in ([earlier], None))
        assert values_of(taught).tolist() != values_of(cold).tolist()


def test_a_decision_has_a_policy_that_favours_the_better_actions(kind):
    decision = searched(kind)[1].decision()
    assert sum(decision.policy.values()) == pytest.approx(1)
    sign = 1 - 2 * KINDS[kind][0].player(KINDS[kind][0].root)
    favourite = max(decision.policy, key=decision.policy.get)
    assert favourite == max(decision.values, key=lambda action: sign * decision.values[action])
