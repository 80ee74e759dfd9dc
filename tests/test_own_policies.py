"""A policy of one's own, on every kind of problem."""

import pickle

import numpy as np
import pytest
import torch

import gpvoc
from gpvoc import policies
from gpvoc.envs import ChoiceTree
from tests.problems import Arms, mover_values, random_problem
from tests.test_features_combine import KINDS, planner_of, score, searched

every_kind = pytest.mark.parametrize("kind", KINDS)


class Rule(gpvoc.Policy):
    def __init__(self, rule):
        self.rule, self.calls = rule, 0

    def scores(self, state):
        self.calls += 1
        return self.rule(state)


class Optimist(gpvoc.Policy):
    def scores(self, state):
        return state.mean + 2 * state.variance.sqrt()


def trials_of(kind, policy, budget=24):
    planner, states = planner_of(kind, policy=policy), []
    search = planner.search(planner.problem.root)
    while search.rollouts < budget:
        states.append(search.ask()[0].state)
        planner.plan(search, search.rollouts + 1)
    return states


@every_kind
def test_after_the_initial_design_the_policy_chooses_every_leaf(kind):
    last = Rule(lambda state: torch.arange(len(state.mean)))
    planner, search = searched(kind, 14, policy=last)
    for _ in range(4):
        before, (trial,) = last.calls, search.ask()
        assert last.calls > before
        if kind in ("sampled", "exact"):
            assert trial.leaf.action == 1
        planner.plan(search, search.rollouts + 1)


@every_kind
def test_opposite_policies_ask_for_other_trials(kind):
    first, last = (Rule(lambda s, sign=sign: sign * torch.arange(len(s.mean))) for sign in (-1, 1))
    assert trials_of(kind, first, 18) != trials_of(kind, last, 18)


@every_kind
def test_the_model_gives_the_belief_with_pending_trials_counted_in(kind):
    totals = []

    def check(state):
        posterior, m = state.model.posterior(state.features).distribution, len(state.mean)
        scale = state.covariance.max() + state.noise.max()
        assert torch.allclose(posterior.mean, state.mean, rtol=0, atol=1e-3 * scale**0.5)
        assert torch.allclose(posterior.covariance_matrix, state.covariance, atol=1e-3 * scale)
        assert torch.allclose(state.covariance.diagonal(), state.variance, atol=1e-6 * scale)
        assert state.noise.shape == (m,)
        assert state.root_values(state.mean.expand(2, 3, m)).shape[:2] == (2, 3)
        totals.append(len(state.model.train_targets))
        return state.variance

    policy = Rule(Optimist().scores)
    _, search = searched(kind, 14, policy=policy)
    policy.rule = check
    assert len(search.ask(3)) == 3
    assert totals[-1] > totals[0]


@every_kind
@pytest.mark.parametrize(("name", "policy"), [(None, policies.Default), ("psi", policies.Psi)])
def test_a_name_is_shorthand_for_its_object(kind, name, policy):
    assert (
        searched(kind, 14, policy=policy())[1].decision()
        == searched(kind, 14, policy=name)[1].decision()
    )


@every_kind
def test_a_search_with_a_policy_of_ones_own_builds_on_the_default_and_is_pickled(kind):
    assert searched(kind, 16, policy=Rule(policies.Default().scores))[1].rollouts == 16
    planner, search = searched(kind, 16, policy=Optimist())
    assert planner.plan(pickle.loads(pickle.dumps(search)), 18) == planner.plan(search, 18)


@pytest.mark.parametrize("seed", range(6))
def test_root_values_are_those_of_value_iteration_for_the_player_to_move(seed):
    problem, found = random_problem(seed, game=True), []
    prior = gpvoc.Prior.independent()

    def note(state):
        draws = torch.from_numpy(state.rng.standard_normal((5, len(state.mean))))
        found.append((draws, state.root_values(draws)))
        return state.mean

    search = gpvoc.Planner(problem, Rule(note), 2, prior).search(0)
    search.ask()
    (draws, values), sign = found[0], -1 if problem.player(0) else 1
    assert pytest.approx(mover_values(search, 0, sign * draws.numpy().T)) == values.numpy().T


def test_higher_is_better_for_a_minimiser_too():
    tree = ChoiceTree({"x": range(40)}, lambda design: abs(design["x"] - 9), minimise=True)

    def rule(state):
        assert torch.allclose(
            state.model.posterior(state.features).mean[:, 0], state.mean, atol=1e-3
        )
        return Optimist().scores(state)

    assert gpvoc.Planner(tree, Rule(rule)).plan((), 14).action == 9


def test_no_forbidden_design_is_asked_for_however_high_it_scores():
    tree = ChoiceTree(dict.fromkeys("wxyz", range(12)), score, forbidden=lambda d: d["x"] > 5)
    planner = gpvoc.Planner(tree, Rule(lambda state: state.features[:, 1]))
    search = planner.search(())
    planner.plan(search, 8)
    assert [trial.state[1] for trial in search.ask(3)] == [5, 5, 5]


@pytest.mark.parametrize("policy", [policies.Phi, policies.Default])
def test_the_quick_choice_of_a_built_in_is_its_highest_score(policy):
    for seed in range(6):
        problem, prior = random_problem(seed), gpvoc.Prior()
        one, two = (gpvoc.Planner(problem, p, 2, prior) for p in (policy(), Rule(policy().scores)))
        quick, scored = one.search(0), two.search(0)
        leaves = [s.leaves.index(s.ask()[0].leaf) for s in (quick, scored)]
        voc = one.search(0).voc()
        assert voc[leaves[0]] == pytest.approx(voc[leaves[1]])


@pytest.mark.parametrize("parent", [policies.Phi, policies.Thompson, policies.Default])
def test_a_subclass_of_a_built_in_is_asked_for_its_own_scores(parent):
    class First(parent):
        def scores(self, state):
            return super().scores(state).clamp(0, 1) - 2 * torch.arange(3)

    arms = Arms()
    gpvoc.Planner(arms, First(), 1, gpvoc.Prior.independent()).plan("root", 6)
    assert arms.pulls == [0] * 6


def test_one_stateful_policy_serves_many_searches():
    planner = gpvoc.Planner(Arms(np.arange(8.0)), policies.Halving())
    assert planner.plan("root", 48) == planner.plan("root", 48)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda state: state.mean[:, None], r"have shape \(3, 1\); expected shape \(3,\)"),
        (lambda state: state.mean * np.nan, "NaN for leaf 0"),
        (lambda state: None, "are None"),
        (lambda state: ["a", "b", "c"], "array of numbers"),
    ],
)
def test_bad_scores_name_the_policy(rule, message):
    planner = gpvoc.Planner(Arms(), Rule(rule), 1, gpvoc.Prior.independent())
    with pytest.raises(gpvoc.ProblemError, match=rf"policy Rule\(\).*{message}"):
        planner.plan("root", 3)


def test_a_policy_is_refused_by_name_where_it_makes_no_sense():
    several = ChoiceTree({"x": range(5)}, dict, outcomes={"a": "max", "b": "min"})
    with pytest.raises(gpvoc.ProblemError, match=r"policy=Optimist\(\)"):
        gpvoc.Planner(several, Optimist()).search(())
    assert gpvoc.Planner(several, policies.HypervolumeGain()).search(()).ask()
    with pytest.raises(gpvoc.ProblemError, match=r"ExpectedImprovement\(\) is only for designs"):
        planner_of("sampled", policy=policies.ExpectedImprovement()).search((0, 0.0))
    with pytest.raises(ValueError, match="expected an instance"):
        gpvoc.Planner(Arms(), Optimist)
