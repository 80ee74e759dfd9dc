import numpy as np
import pytest
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel

import gpvoc
from experiments.problems.simulators import Inventory, Sailing
from gpvoc.envs import ChoiceTree
from tests.problems import Arms, after_rollouts, frontier_of


def test_a_kernel_is_refused_beside_a_prior_and_without_features():
    tree = ChoiceTree({"x": range(5)}, len)
    with pytest.raises(ValueError, match="both kernel"):
        gpvoc.Planner(tree, prior=gpvoc.Prior(), kernel=RBFKernel())
    with pytest.raises(ValueError, match="instance of a GPyTorch kernel"):
        gpvoc.Planner(tree, kernel=RBFKernel)
    with pytest.raises(gpvoc.ProblemError, match="no features"):
        gpvoc.Planner(Arms(), kernel=RBFKernel())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ard_num_dims": 3}, "cannot take 2 features.*have 3"),
        ({"active_dims": [7]}, "cannot take 2 features"),
        ({"batch_shape": torch.Size([2])}, "batch_shape"),
    ],
)
def test_a_kernel_that_does_not_suit_the_features_is_named(options, message):
    tree = ChoiceTree({"x": range(5), "y": range(5)}, len)
    with pytest.raises(gpvoc.DataError, match=message):
        gpvoc.Planner(tree, kernel=RBFKernel(**options)).search(())


def test_a_learnt_prior_is_refused_for_other_features():
    def tree(*names):
        return ChoiceTree(dict.fromkeys(names, range(5)), lambda design: design["x"])

    with pytest.raises(gpvoc.DataError, match="fitted to the features"):
        gpvoc.Planner(tree("y", "x"), prior=after_rollouts(tree("x", "y"), (), 6).prior).search(())
    steps = after_rollouts(Sailing(), (1, 1, 2), 40, kernel=RBFKernel()).prior
    with pytest.raises(gpvoc.ProblemError, match="no features"):
        gpvoc.Planner(Arms(), prior=steps)


def test_a_period_is_learnt_in_a_search():
    arms = Arms(np.sin(np.arange(60) * 2 * np.pi / 7.3), noise=0.05)
    arms.features = lambda arm: [arm]
    kernel = PeriodicKernel()
    kernel.period_length = 7.0
    search = after_rollouts(arms, "root", 30, kernel=kernel)
    assert search.prior.kernel.base_kernel.period_length.item() == pytest.approx(7.3, rel=0.02)


def test_a_warp_is_saved_with_its_prior_and_used_as_it_is(tmp_path):
    def loss(design):
        return 10 ** (sum(abs(level - 3) for level in design.values()) / 3)

    tree = ChoiceTree(dict.fromkeys("abcd", range(8)), loss, minimise=True)
    after_rollouts(tree, (), 40).prior.save(tmp_path / "prior")
    prior = gpvoc.Prior.load(tmp_path / "prior")
    payoffs = frontier_of(after_rollouts(tree, (), 20, prior=prior)).payoffs
    assert payoffs.warp == prior.warped[0]
    assert payoffs.warp.sign == -1
    assert payoffs.learner.model.given


@pytest.mark.parametrize("withdraw", [False, True])
def test_a_result_told_by_hand_does_not_end_the_critic(withdraw):
    planner = gpvoc.Planner(Sailing())
    search = after_rollouts(planner.problem, (1, 1, 2), 20)
    (trial,) = search.ask()
    search.tell(trial, -20.0)
    if withdraw:
        search.withdraw(trial)
    planner.plan(search, 150)
    critic = frontier_of(search).critic
    assert len(critic.agent.buffer.own) == 149 + withdraw


def test_withdrawing_keeps_the_steps_of_this_root_and_of_earlier_ones():
    planner = gpvoc.Planner(Inventory())
    search = after_rollouts(planner.problem, 3, 40)
    search.advance(5)
    planner.plan(search, 20)
    before, (trial,) = search.decision().values, search.ask()
    search.tell(trial, 1e6)
    search.withdraw(trial)
    assert len(frontier_of(search).critic.agent.buffer.rollouts) == 60
    assert search.decision().values == pytest.approx(before)


def test_a_journal_keeps_the_steps_that_a_withdrawn_result_first_told_of(tmp_path):
    planner, trials = gpvoc.Planner(Inventory()), []
    with planner.search(3, journal=tmp_path / "journal") as search:
        trials += search.ask()
        planner.plan(search, 30)
        search.withdraw(trials[0])
    with planner.search(3, journal=tmp_path / "journal") as resumed:
        assert len(frontier_of(resumed).critic.agent.buffer.rollouts) == 29
        assert resumed.decision().values == pytest.approx(search.decision().values)


def test_a_journal_brings_back_what_playouts_showed_of_each_move(tmp_path):
    game = gpvoc.adapters.from_openspiel("connect_four")
    planner, root = gpvoc.Planner(game, lookahead=0), game.start(np.random.default_rng(0))
    with planner.search(root, journal=tmp_path / "journal") as search:
        planner.plan(search, 20)  # which ends with a revision
    with planner.search(root, journal=tmp_path / "journal") as resumed:
        ours, theirs = (s.model.mean_module(s.features).numpy() for s in (search, resumed))
        assert np.ptp(ours) > 0.01
        assert theirs == pytest.approx(ours)


def test_patterns_in_what_is_almost_all_noise_earn_few_high_claims():
    trees = [gpvoc.envs.BanditTree(5, seed=seed, correlated=False, noise=1.0) for seed in range(20)]
    decisions = [gpvoc.Planner(t, seed=seed).plan(t.root, 32) for seed, t in enumerate(trees)]
    assert sum(max(decision.prob_best.values()) >= 0.8 for decision in decisions) <= 5
