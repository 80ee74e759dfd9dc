"""Episodes of two-player games against OpenSpiel's C++ MCTS, and against perfect play."""

from functools import cache

import numpy as np
import pyspiel

import gpvoc
from experiments.support import methods
from experiments.support.runner import Options, Rows

BOT_ROLLOUTS = 100
CALLS_SAMPLED_EVERY = 5  # games, in which our UCT also searches each position to count its calls


def against_bot(options: Options, seed: int) -> Rows:
    """One game, as the first player on even seeds. Regret is 1 less the score."""
    game = pyspiel.load_game(options.get("game", "connect_four"))
    problem, rng = gpvoc.adapters.from_openspiel(game), np.random.default_rng([seed, 1])
    state, side, bot = game.new_initial_state(), seed % 2, _bot(game, options["bot_c"], seed)
    rival = _bot(game, options["rival_c"], seed + 2**24) if "rival_c" in options else None
    search, decisions, calls, uct_calls = None, [], 0, 0
    while not state.is_terminal():
        if state.current_player() != side:
            action = bot.step(state)
        elif rival:
            action = rival.step(state)
        else:
            planner = methods.planner(problem, options, int(rng.integers(2**32)))
            if search and options.get("reuse"):
                search.advance(state)
            else:
                search = planner.search(state)
            decisions.append(planner.plan(search, BOT_ROLLOUTS))
            action = decisions[-1].action
            if seed % CALLS_SAMPLED_EVERY == 0:
                calls += decisions[-1].model_calls
                uct_calls += gpvoc.Planner(problem, "uct").plan(state, BOT_ROLLOUTS).model_calls
        state.apply_action(action)
    score = (state.returns()[side] + 1) / 2
    rollouts = sum(decision.rollouts for decision in decisions) / max(len(decisions), 1)
    row = {"regret": 1 - score, "score": score, "rollouts": rollouts}
    return [row | ({"calls": calls, "uct calls": uct_calls} if calls else {})]


def against_perfect_play(options: Options, seed: int) -> Rows:
    """Tic-tac-toe against one who picks at random among optimal moves. Regret is a loss."""
    game, rng = pyspiel.load_game("tic_tac_toe"), np.random.default_rng([seed, 1])
    problem, state, side = gpvoc.adapters.from_openspiel(game), game.new_initial_state(), seed % 2
    decisions = []
    while not state.is_terminal():
        if state.current_player() == side:
            decisions.append(
                methods.planner(problem, options, int(rng.integers(2**32))).plan(state, 1000)
            )
            state.apply_action(decisions[-1].action)
        else:
            now = _minimax(problem.snapshot(state))
            optimal = [
                a
                for a in state.legal_actions()
                if _minimax(problem.snapshot(state.child(a))) == now
            ]
            state.apply_action(int(rng.choice(optimal)))
    spent = {
        "rollouts": sum(d.rollouts for d in decisions),
        "calls": sum(d.model_calls for d in decisions),
    }
    return [{"regret": float(state.returns()[side] < 0), **spent}]


def _bot(game: pyspiel.Game, exploration: float, seed: int) -> pyspiel.MCTSBot:
    evaluator = pyspiel.RandomRolloutEvaluator(1, seed)
    return pyspiel.MCTSBot(game, evaluator, exploration, BOT_ROLLOUTS, 1000, True, seed, False)


@cache
def _minimax(position: "gpvoc.adapters.spiel.Position") -> float:
    state = position.state
    if state.is_terminal():
        return state.returns()[0]
    values = [_minimax(type(position)(state.child(action))) for action in state.legal_actions()]
    return min(values) if state.current_player() else max(values)
