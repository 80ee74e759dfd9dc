import math
import pickle

import numpy as np
import pytest

import gpvoc
from gpvoc.envs import BanditTree, PegSolitaire
from tests.problems import Arms, after_rollouts

PRIOR = gpvoc.Prior.independent(noise=0.1)


@pytest.mark.filterwarnings("ignore:prior= has no effect")
@pytest.mark.parametrize("policy", [None, "phi", "psi", "uct", "voi", "halving"])
def test_pending_trials_keep_a_batch_from_piling_up(policy):
    search = gpvoc.Planner(Arms(np.zeros(8)), policy, prior=PRIOR).search("root")
    trials = search.ask(5) + search.ask(1) + search.ask(2)
    assert sorted(trial.state for trial in trials) == list(range(8))
    assert len({trial.seed for trial in trials}) == 8
    assert search.belief.covariance.diagonal().tolist() == [1] * 8


def test_results_may_come_in_any_order_twice_and_through_pickle():
    beliefs = []
    for order in (1, -1):
        search = gpvoc.Planner(BanditTree(), "phi", 4, gpvoc.Prior()).search((0, 0))
        for trial in 2 * pickle.loads(pickle.dumps(search.ask(6)))[::order]:
            search.tell(trial, trial.id)
        assert (search.rollouts, search.pending) == (6, [])
        beliefs.append(search.belief.mean.numpy())
    assert beliefs[0] == pytest.approx(beliefs[1])


def test_wrong_results_are_refused_and_change_nothing():
    planner = gpvoc.Planner(Arms(), prior=PRIOR)
    search, other = planner.search("root"), planner.search("root")
    told, open_ = search.ask(2)
    search.tell(told, 1.0)
    mean = search.belief.mean.tolist()
    with pytest.raises(ValueError, match="a different result"):
        search.tell(told, 2.0)
    with pytest.raises(ValueError, match="has a result already"):
        search.fail(told)
    with pytest.raises(ValueError, match="not a trial of this search"):
        search.tell(other.ask(2)[1], 2.0)
    for value in (math.nan, math.inf, 1e200, None, "1", [1, 2]):
        with pytest.raises(gpvoc.RolloutError, match="expected a finite number"):
            search.tell(open_, value)
    assert (search.belief.mean.tolist(), search.pending) == (mean, [open_])


def test_a_failed_trial_leaves_the_belief_alone_and_may_still_report():
    search = gpvoc.Planner(Arms(), prior=PRIOR).search("root")
    (trial,) = search.ask()
    search.fail(trial)
    assert (search.rollouts, search.pending, search.decision().failures) == (0, [], 1)
    search.tell(trial, 1.0)
    assert (search.rollouts, search.decision().failures) == (1, 0)


@pytest.mark.parametrize("options", [{}, {"policy": "uniform", "depth": 3}, {"policy": "uct"}])
def test_advancing_keeps_the_subtrees_rollouts(options):
    tree = BanditTree(4)
    ends, payoff = [], tree.payoff
    tree.payoff = lambda state, rng: ends.append(state) or payoff(state, rng)
    search = after_rollouts(tree, tree.root, 100, **options)
    before = sum(payoff_state[1] >= 8 for payoff_state in ends)
    search.advance((1, 1))
    assert search.rollouts == 0
    assert before - 6 <= len(search.observations()[1]) <= before
    assert all(leaf.state[1] >= 2 ** (leaf.state[0] - 1) for leaf in search.leaves)


def test_advancing_keeps_proofs():
    board = PegSolitaire(seed=3)
    search = after_rollouts(board, board.root, 500)
    path = search.decision().path
    search.advance(board.transitions(board.root, path[0])[0][1])
    decision = search.decision()
    assert (decision.stopped, decision.model_calls, len(decision.path)) == (
        "solved",
        0,
        len(path) - 1,
    )


def test_an_unforeseen_state_starts_afresh_with_the_learnt_prior():
    search = after_rollouts(BanditTree(4), (1, 0), 40)
    noise = search.prior.noise
    search.advance((1, 1))
    assert len(search.observations()[1]) == 0
    assert search.belief.noise[0].item() == pytest.approx(noise)


def test_advancing_refuses_to_drop_pending_trials():
    search = gpvoc.Planner(BanditTree(3)).search((0, 0))
    search.ask()
    with pytest.raises(ValueError, match="tell or fail them first"):
        search.advance((1, 0))
