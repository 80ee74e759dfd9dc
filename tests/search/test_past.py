import pickle

import numpy as np
import optuna
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from typer.testing import CliRunner

import gpvoc
from gpvoc.adapters import OptunaSampler
from gpvoc.cli import app
from gpvoc.envs import BanditTree, ChoiceTree
from tests.problems import after_rollouts

CHOICES = {"a": range(20), "b": range(20), "c": range(20), "kind": ["p", "q", "r"]}


def score(design):
    apart = [design[name] - best for name, best in zip("abc", (4, 15, 9), strict=True)]
    return 30 * (design["kind"] == "q") - sum(np.square(apart))


def sister(design):
    return 1e-4 * score(design | {"a": design["a"] - 1}) + 7


TREE = ChoiceTree(CHOICES, score)


def drawn(count, choices=CHOICES):
    rng = np.random.default_rng(0)
    return [{name: o[rng.integers(len(o))] for name, o in choices.items()} for _ in range(count)]


def results(function=sister, count=60):
    designs = drawn(count)
    return [TREE.features(TREE.path(d)) for d in designs], [function(d) for d in designs]


def search_with(tree, designs):
    search = gpvoc.Planner(tree).search(())
    for design in designs:
        search.add(tree.path(design), tree.payoff(tree.path(design), None))
    return search


def best_score(tree, budget, **options):
    return score(tree.design(gpvoc.Planner(tree, **options).plan((), budget).path))


@pytest.mark.parametrize("kernel", [None, MaternKernel(ard_num_dims=6)])
def test_a_sister_in_other_units_needs_no_initial_design(kernel):
    assert best_score(TREE, 1, past=[results()], kernel=kernel) >= 10 > best_score(TREE, 5)


def test_past_results_are_never_the_new_searchs_own_and_its_model_gives_its_belief():
    search = after_rollouts(TREE, (), 4, past=[results(), results(score)])
    assert (search.rollouts, len(search.observations()[1])) == (4, 4)
    assert max(search.decision().values.values()) == search.observations()[1].max()
    posterior = pickle.loads(pickle.dumps(search)).model.posterior(search.features)
    assert torch.allclose(posterior.mean[:, 0], search.belief.mean)
    assert torch.allclose(posterior.variance[:, 0], search.belief.covariance.diagonal())


def test_a_reversed_past_is_overruled_and_one_of_noise_is_dropped():
    x, y = results()
    assert best_score(TREE, 20, past=[(x, -np.array(y))]) > 20
    shuffled = gpvoc.Planner(TREE, past=[(x, np.random.default_rng(0).permutation(y))])
    assert shuffled.plan((), 8) == gpvoc.Planner(TREE).plan((), 8)


def test_a_search_with_other_options_and_the_other_direction_teaches_what_it_can():
    wider = {"kind": ["q", "s", "p"], "c": range(-5, 15), "b": range(10, 30), "a": range(12)}
    earlier = ChoiceTree(wider, lambda design: -sister(design), minimise=True)
    assert best_score(TREE, 2, past=[search_with(earlier, drawn(60, wider))]) > 15


@pytest.mark.parametrize("form", ["search", "dict", "frame", "rows", "array"])
def test_each_outcome_learns_from_its_own_past_within_the_constraints(form):
    def outcomes(design):
        return {"gain": score(design), "cost": (design["c"] - 11) ** 2}

    goals = {"gain": "max", "cost": "<=9"}
    tree = ChoiceTree(CHOICES, outcomes, outcomes=goals, constraints=["a + b <= 18"])
    x, rows = results(outcomes)
    frame = pd.DataFrame(rows)
    forms = {"dict": frame.to_dict("list"), "frame": frame, "rows": rows, "array": frame.to_numpy()}
    task = search_with(tree, drawn(60)) if form == "search" else (x, forms[form])
    design = tree.design(gpvoc.Planner(tree, past=[task]).plan((), 4).path)
    assert design["a"] + design["b"] <= 18
    assert (score(design) > 10, outcomes(design)["cost"] <= 9) == (True, True)


def test_a_first_batch_follows_the_past_without_repeats():
    trials = gpvoc.Planner(TREE, past=[results()]).search(()).ask(6)
    assert len({trial.state for trial in trials}) == 6
    assert min(score(TREE.design(trial.state)) for trial in trials) > -20


@pytest.mark.parametrize("depth", [None, 5])
def test_a_sister_tree_points_to_the_best_arms_before_any_rollout(depth):
    tree = BanditTree(5, seed=3)
    past = [(np.arange(32.0), 100 * tree.means)]
    search = gpvoc.Planner(tree, depth=depth, past=past).search(tree.root)
    assert np.corrcoef(search.belief.mean, tree.means[search.features[:, 0].long()])[0, 1] > 0.7


def test_ten_thousand_results_are_taken():
    assert best_score(TREE, 1, past=[results(count=10_000)]) > 20


class Corridor(gpvoc.MDP):
    """Only eight steps right in a row pay, which random rollouts seldom take."""

    horizon, discount = 10, 0.95

    def __init__(self, prize):
        self.prize = prize

    def actions(self, place):
        return ("back", "rest", "on") if place < 8 else ()

    def features(self, place):
        return [place]

    def step(self, place, action, rng):
        after = place + 1 if action == "on" else max(place - (action == "back"), 0)
        return after, self.prize * ((after == 8) - 0.02 * (action == "on") + rng.normal(0, 0.01))


def test_an_earlier_search_of_a_simulator_starts_the_new_critic():
    earlier = after_rollouts(Corridor(1), 0, 300)
    assert earlier.decision().action == "on"
    started, cold = (gpvoc.Planner(Corridor(50), past=p).plan(0, 6) for p in ([earlier], None))
    assert started.action == "on"
    assert started.values["on"] > 20 > cold.values["on"]
    assert gpvoc.Planner(Corridor(-1), past=[earlier]).plan(0, 300).values["on"] > 0


@pytest.mark.parametrize(
    ("past", "message"),
    [
        ([(np.eye(3), [1, 2, 3])], "past= has 3 features for each result, but the problem gives 6"),
        ([(np.eye(6), np.arange(6)), (np.eye(6), [np.nan] * 6)], r"past\[1\]: returns has nan"),
        ([(np.full((2, 6), np.nan), [1, 2])], "features has nan in row 0"),
        ([(np.eye(6), [1, 2])], r"expected \(6,\)"),
        ([(np.eye(6), {"cost": np.arange(6)})], "outcome 'cost'"),
        ([7], "expected a search, or a pair"),
        ((np.eye(6), np.arange(6)), "expected a search, or a pair"),
        ("runs.csv", "expected a list"),
    ],
)
def test_a_bad_past_is_named(past, message):
    with pytest.raises((gpvoc.DataError, ValueError), match=message):
        gpvoc.Planner(TREE, past=past).search(())


def test_a_search_of_other_choices_or_a_prior_beside_it_is_refused():
    other = ChoiceTree({"z": range(5)}, lambda design: design["z"])
    with pytest.raises(gpvoc.DataError, match=r"has the choices \['z'\]"):
        gpvoc.Planner(TREE, past=[after_rollouts(other, (), 3)])
    with pytest.raises(ValueError, match="both prior"):
        gpvoc.Planner(TREE, prior=gpvoc.Prior(), past=[results()])


@pytest.mark.parametrize("depth", [None, 4])
@pytest.mark.parametrize("factor", [1e-5, 1e3])
def test_a_prior_in_other_units_is_kept_but_warns_once(factor, depth):
    prior = gpvoc.Prior(0.0, MaternKernel(), 0.1)
    tree = ChoiceTree(
        dict.fromkeys("abcd", range(3)), lambda d: factor * hash((*d.values(),)) / 2**63
    )
    with pytest.warns(gpvoc.GpvocWarning, match="past=") as caught:
        search = after_rollouts(tree, (), 40, prior=prior, depth=depth)
    assert (len(caught), search.prior.noise) == (1, 0.1)


def test_a_related_sheet_guides_the_first_batch(tmp_path):
    rows = [d | {"kind": d["kind"].upper(), "yield": sister(d), "by": "me"} for d in drawn(60)]
    pd.DataFrame(rows)[["yield", "kind", "c", "b", "a", "by"]].to_csv(
        tmp_path / "old.csv", index=False
    )
    (tmp_path / "new.csv").write_text("a,b,c,kind,yield\n")
    flags = ["--values=kind=p,q", *(f"--range={name}=0:19:1" for name in "abc"), "--target=yield"]
    files = [
        str(tmp_path / "new.csv"),
        f"--past={tmp_path / 'old.csv'}",
        f"-o{tmp_path / 'next.csv'}",
    ]
    printed = CliRunner().invoke(app, ["suggest", *files, *flags], catch_exceptions=False).stdout
    assert "follows the past" in printed
    assert np.median(list(map(score, pd.read_csv(tmp_path / "next.csv").to_dict("records")))) > 10


def test_an_earlier_study_guides_a_new_one_with_other_ranges():
    def objective(function, high, kinds):
        def run(trial):
            design = {name: trial.suggest_int(name, 0, high) for name in "abc"}
            return function(design | {"kind": trial.suggest_categorical("kind", kinds)})

        return run

    earlier = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    earlier.optimize(objective(lambda design: -sister(design), 24, ["s", "q", "p"]), 60)
    sampler = pickle.loads(pickle.dumps(OptunaSampler(0, past=[earlier])))
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.optimize(objective(score, 19, ["p", "q", "r"]), 7)
    assert (study.trials[0].params, len(study.trials)) == (earlier.best_params, 7)
    assert study.best_value > 20
    with pytest.raises(ValueError, match="has 1 objectives"):
        optuna.create_study(directions=["minimize"] * 2, sampler=sampler).ask()
