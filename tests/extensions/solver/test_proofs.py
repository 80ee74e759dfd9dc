import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpvoc
from gpvoc.envs import PegSolitaire
from tests.problems import Table, action_values, after_rollouts, frontier_of, random_problem, seeds


@given(seeds, st.booleans(), st.booleans(), st.integers(0, 12), st.booleans())
def test_bounds_always_hold_the_true_values(seed, stochastic, game, rollouts, bounded):
    problem = random_problem(seed, stochastic=stochastic, game=game, states=12)
    if bounded:
        problem.return_bounds = (-10, 10)
    search = after_rollouts(problem, 0, rollouts)
    frontier = frontier_of(search)
    low, high, _ = getattr(frontier, "cutter", frontier).prover.proofs.action_bounds(0, 0).T
    values = np.array(list(action_values(problem, 0).values()))
    assert (low <= values + 1e-12).all()
    assert (values <= high + 1e-12).all()


@given(seeds, st.booleans(), st.booleans())
def test_a_solved_root_stops_the_search_with_an_optimal_action(seed, stochastic, game):
    problem = random_problem(seed, stochastic=stochastic, game=game, states=10)
    search = after_rollouts(problem, 0, 500)
    decision, values = search.decision(), action_values(problem, 0)
    best = (min if problem.player(0) else max)(values.values())
    assert (decision.stopped, search.ask(3)) == ("solved", [])
    assert values[decision.action] == pytest.approx(best)


def test_a_discounted_cycle_is_solved_without_a_horizon():
    problem = Table({0: {"stay": [(1, 0, 1.0)], "leave": [(1, 1, 9.0)]}}, discount=0.9)
    assert gpvoc.Planner(problem).plan(0).values == pytest.approx({"stay": 10, "leave": 9})


def test_among_equal_proven_lines_the_quickest_wins():
    corridor = {s: {"wait": [(1, s, 0.0)], "on": [(1, s + 1, float(s == 3))]} for s in range(4)}
    assert gpvoc.Planner(Table(corridor, horizon=30)).plan(0).path == ("on",) * 4


@pytest.mark.parametrize("seed", range(5))
def test_a_puzzles_path_earns_at_least_the_best_return_seen(seed):
    board = PegSolitaire(size=5, pegs=15, seed=seed)
    search = after_rollouts(board, board.root, 12)
    state = board.root
    for jump in search.decision().path:
        assert jump in board.actions(state)
        state = board.transitions(state, jump)[0][1]
    assert len(search.decision().path) >= frontier_of(search).forest.returns.high


def test_a_move_proven_to_lose_is_never_taken_however_bad_the_rest_looks():
    lost = {"kill": [(1, "end", -1.0)]}
    table = {0: {"blunder": [(1, "lost", 0)], "block": [(1, 1, 0)]}, "lost": lost}
    table |= {s: {a: [(1, 2 * s + a, 0)] for a in (0, 1)} for s in range(1, 4000)}
    game = Table(table, return_bounds=(-1, 1), player=lambda state: int(state == "lost"))
    decision = gpvoc.Planner(game, rollout=lambda state, rng: -1.0).plan(0, 30)
    assert decision.action == "block"
    assert decision.policy["blunder"] == 0


def test_a_users_rollout_proves_nothing():
    board = PegSolitaire(size=6, pegs=22)
    search = after_rollouts(
        board, board.root, 5, rollout=lambda state, rng: 1000.0, prior=gpvoc.Prior(1000.0)
    )
    assert frontier_of(search).cutter.prover.proofs.action_bounds(0, 0)[:, 0].max() < 22


def test_exploring_stays_within_three_times_ucts_calls():
    board = PegSolitaire(size=6, pegs=20)
    calls, transitions = [], board.transitions
    board.transitions = lambda *move: calls.append(move) or transitions(*move)
    ours = gpvoc.Planner(board).plan(board.root, 64).model_calls
    assert ours == len(calls)
    assert ours < 3 * gpvoc.Planner(board, "uct").plan(board.root, 64).model_calls


def test_playouts_reveal_a_good_move_that_few_of_them_started_with():
    """Five of thirty items are to be picked, and only item 7 is of any use."""
    problem = Table(
        {}, actions=lambda picked: sorted(set(range(30)) - picked) if len(picked) < 5 else []
    )
    problem.player = lambda picked: len(picked) % 2
    problem.transitions = None
    problem.step = lambda picked, item, rng: (picked | {item}, float(item == 7))
    search = after_rollouts(problem, frozenset(), 150, policy="uniform")
    assert search.model.mean_module(search.features).argmax() == 7


@pytest.mark.parametrize(("moves", "right"), [((3, 0, 3, 0, 3, 6), 3), ((3, 0, 3, 0, 3), 3)])
def test_without_return_bounds_a_win_is_still_taken_and_a_loss_blocked(moves, right):
    game = gpvoc.adapters.from_openspiel("connect_four")
    game.return_bounds = gpvoc.MDP.return_bounds
    state = game.game.new_initial_state()
    for move in moves:
        state.apply_action(move)
    assert {gpvoc.Planner(game, seed=seed).plan(state, 12).action for seed in range(12)} == {right}
