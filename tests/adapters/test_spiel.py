import pickle

import numpy as np
import pyspiel
import pytest

import gpvoc
from gpvoc.adapters import from_openspiel
from gpvoc.adapters.spiel import MEMORYLESS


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


def test_positions_whose_futures_differ_by_a_repetition_are_not_merged():
    def played(moves):
        state = pyspiel.load_game("chess").new_initial_state("7k/8/8/8/8/8/Q7/K7 w - - 0 1")
        for move in moves.split():
            state.apply_action(state.string_to_action(move))
        return from_openspiel("chess").snapshot(state)

    repeated = played("Kb1 Kg7 Ka1 Kh8 Kb1 Kg7 Ka1")
    fresh = played("Kb2 Kh7 Kb1 Kh6 Kb2 Kg7 Ka1")
    assert str(repeated) == str(fresh)
    assert repeated != fresh
    assert repeated == played("Kb1 Kg7 Ka1 Kh8 Kb1 Kg7 Ka1")


SMALL = {
    "breakthrough": "(rows=4,columns=2)",
    "clobber": "(rows=3,columns=3)",
    "connect_four": "(rows=4,columns=4)",
    "havannah": "(board_size=2)",
    "hex": "(board_size=3)",
    "mnk": "(m=3,n=3,k=3)",
    "pig": "(winscore=8,diceoutcomes=3,horizon=12)",
    "y": "(board_size=3)",
}


@pytest.mark.parametrize("name", sorted(MEMORYLESS & set(pyspiel.registered_names())))
def test_positions_that_are_merged_have_the_same_successors_and_rewards(name):
    game = from_openspiel(name + SMALL.get(name, ""))
    rng = np.random.default_rng(0)
    first = {}
    for _ in range(150):
        position = game.start(rng)
        while (actions := game.actions(position)) and position.state.move_number() < 12:
            twin = first.setdefault(position, position)
            action = actions[rng.integers(min(len(actions), 3))]
            if twin.state.history() != position.state.history():
                assert game.transitions(twin, action) == game.transitions(position, action)
            position, _ = game.step(position, action, rng)
