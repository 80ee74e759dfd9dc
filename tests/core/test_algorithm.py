import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpvoc
from gpvoc.core.algorithm import search_by_voc
from gpvoc.envs import BanditTree, PegSolitaire
from gpvoc.search import loop
from tests.problems import random_problem


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("given", [True, False], ids=["given prior", "learnt prior"])
def test_without_chance_phi_picks_the_leaves_that_botorch_picks(seed, given):
    tree = BanditTree(4, seed=seed, slip=0)
    prior = gpvoc.Prior(0.5, RBFKernel(), 0.1) if given else None
    search = gpvoc.Planner(tree, "phi", 4, prior, seed=seed).search(tree.root)
    for arm in (3, 12):  # two results part the ties of the prior, and give a learnt one its scale
        search.add(["right" if arm >> bit & 1 else "left" for bit in (3, 2, 1, 0)], tree.means[arm])
    unrivalled = 0
    for _ in range(20):
        features = search.features
        acquisition = gpvoc.DiscreteKnowledgeGradient(search.model, features)
        with torch.no_grad():
            values = acquisition(features[:, None, :]).numpy()
        (trial,) = search.ask()
        best = np.flatnonzero(values >= values.max() * (1 - 1e-4))
        assert search.leaves.index(trial.leaf) in best
        unrivalled += len(best) == 1
        search.tell(trial, tree.payoff(trial.state, trial.rng()))
    assert unrivalled >= 15


@pytest.mark.parametrize("options", [{}, {"policy": "phi", "depth": 3}], ids=str)
def test_ask_and_tell_take_the_steps_that_plan_takes(options):
    tree = BanditTree(4)
    planner = gpvoc.Planner(tree, rollout=lambda state, rng: state[1] / 8, **options)
    search = planner.search(tree.root)
    for _ in range(30):
        (trial,) = search.ask()
        terminal = trial.terminal
        value = tree.payoff(trial.state, trial.rng()) if terminal else trial.state[1] / 8
        search.tell(trial, value)
    assert search.decision().values == planner.plan(tree.root, 30).values


@pytest.mark.parametrize("options", [{}, {"timeout": 60}], ids=["this thread", "workers"])
def test_every_plan_runs_the_one_loop(options, monkeypatch):
    runs = []
    monkeypatch.setattr(
        loop, "search_by_voc", lambda *steps: runs.append(0) or search_by_voc(*steps)
    )
    pegs = PegSolitaire()
    for problem, root in ((pegs, pegs.root), (random_problem(0), 0)):
        assert gpvoc.Planner(problem).plan(root, 3, **options).rollouts
    assert len(runs) == 2
