import pickle

import numpy as np
import pyspiel
import pytest

import gpvoc
from gpvoc.adapters import from_openspiel


def after(name, *moves):
    state = pyspiel.load_game(name).new_initial_state()
    for move in moves:
        state.apply_action(move)
    return state


@pytest.mark.parametrize(("moves", "best"), [((0, 3, 1, 4), 2), ((0, 4, 1), 2), ((0,), 4)])
def test_tic_tac_toe_wins_blocks_and_finds_the_only_draw(moves, best):
    state = after("tic_tac_toe", *moves)
    decision = gpvoc.Planner(from_openspiel("tic_tac_toe")).plan(state, 1000)
    assert (decision.action, decision.stopped, state.history()) == (best, "solved", list(moves))


def test_connect_four_sees_an_open_three_coming():
    state = after("connect_four", 2, 2, 3)
    assert gpvoc.Planner(from_openspiel("connect_four")).plan(state, 400).action in (1, 4)


def test_transpositions_are_equal_and_survive_pickling():
    game = from_openspiel("tic_tac_toe")
    one, two = (game.snapshot(after("tic_tac_toe", *moves)) for moves in ((0, 1, 2), (2, 1, 0)))
    assert len({one, two, pickle.loads(pickle.dumps(one))}) == 1


def test_chance_nodes_are_folded_into_the_move():
    game = from_openspiel("pig(winscore=10)")
    outcomes = game.transitions(game.start(np.random.default_rng(0)), 0)
    assert [(p, game.player(state)) for p, state, _ in outcomes] == [(1 / 6, 1)] + [(1 / 6, 0)] * 5
    assert gpvoc.Planner(game).plan(after("pig(winscore=10)", 0, 5, 0, 5), 20).action == 1


def test_intermediate_rewards_add_up_to_the_games_return():
    game, rng = from_openspiel("2048"), np.random.default_rng(0)
    state, total = game.start(rng), 0
    for _ in range(30):
        state, reward = game.step(state, game.actions(state)[0], rng)
        total += reward
    assert total == state.state.returns()[0] > 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("kuhn_poker", "imperfect information"),
        ("matrix_rps", "simultaneously"),
        ("pig(players=3)", "3 players"),
        ("chesss", "no game"),
    ],
)
def test_other_games_are_refused_with_the_reason(name, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        from_openspiel(name)


def test_a_snapshot_outlives_and_ignores_its_original():
    game, state = from_openspiel("morpion_solitaire"), after("morpion_solitaire")
    position, moves = game.snapshot(state), state.legal_actions()
    state.apply_action(moves[0])
    del state
    for _ in range(6):  # each parent is let go
        position, _ = game.step(position, game.actions(position)[-1], np.random.default_rng(0))
    assert position.actions == after("morpion_solitaire", *position.state.history()).legal_actions()


@pytest.mark.parametrize("moves", [0, 2])
def test_a_position_that_was_set_up_is_not_taken_for_the_opening(moves):
    state = pyspiel.load_game("chess").new_initial_state("7k/8/6K1/8/8/8/8/R7 w - - 0 1")
    for _ in range(moves):
        state.apply_action(state.legal_actions()[0])
    assert str(from_openspiel("chess").snapshot(state)) == str(state)
