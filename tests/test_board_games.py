"""The experiments' own board games, which the figures on self-play rest on."""

import numpy as np
import pyspiel
import torch

from experiments.problems.boards import GAMES


def test_connect_four_has_the_rules_of_openspiel():
    game, rng = GAMES["connect_four"], np.random.default_rng(0)
    for _ in range(30):
        state, boards = pyspiel.load_game("connect_four").new_initial_state(), game.boards(1)
        while not state.is_terminal():
            assert game.legal(boards.numpy())[0].nonzero()[0].tolist() == state.legal_actions()
            mover, column = state.current_player(), rng.choice(state.legal_actions())
            boards, rewards, discounts = game.after(boards, torch.tensor([column]))
            state.apply_action(column)
            assert rewards.item() == state.returns()[mover]
            assert discounts.item() == -(not state.is_terminal())


def test_othello_has_the_known_numbers_of_openings():
    game = GAMES["othello"]
    boards, counts = game.boards(1), []
    for _ in range(4):  # until the smaller board's edge matters, they are the full game's
        rows, cells = torch.from_numpy(game.legal(boards.numpy())).nonzero().T.contiguous()
        boards = game.after(boards[rows], cells)[0]
        counts.append(len(boards))
    assert counts == [4, 12, 56, 244]
