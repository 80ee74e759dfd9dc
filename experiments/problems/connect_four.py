"""A small two-headed network for Connect Four, its training, and PUCT to play against."""

import math
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyspiel
import torch
from torch import nn

import gpvoc
from experiments.support.runner import Options, Rows

TRAINING_GAMES, TEACHER_ROLLOUTS, EPOCHS = 2500, 150, 8
EVALUATIONS, OPENING_MOVES = 32, 4
GAME = pyspiel.load_game("connect_four")


def network() -> nn.Module:
    """Seven logits, and the value for the mover before its tanh."""
    return nn.Sequential(
        *(nn.Conv2d(2, 32, 4, padding=1), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(32 * 5 * 6, 64), nn.ReLU(), nn.Linear(64, 8)),
    )


def _planes(state: pyspiel.State) -> np.ndarray:
    marks = np.array(list(str(state).replace("\n", ""))).reshape(6, 7)
    mine, theirs = ("x", "o") if state.current_player() == 0 else ("o", "x")
    return np.array([marks == mine, marks == theirs], np.float32)


def train(path: Path, games: int) -> None:
    """Imitate OpenSpiel's MCTS in games against itself, with some random moves for variety."""
    rng, boards, moves, results = np.random.default_rng(0), [], [], []
    evaluator = pyspiel.RandomRolloutEvaluator(1, 0)
    teacher = pyspiel.MCTSBot(GAME, evaluator, 1.4, TEACHER_ROLLOUTS, 1000, True, 0, False)
    for _ in range(games):
        state, movers = GAME.new_initial_state(), []
        while not state.is_terminal():
            boards.append(_planes(state))
            moves.append(teacher.step(state))
            movers.append(state.current_player())
            whim = rng.random() < (0.5 if state.move_number() < OPENING_MOVES else 0.03)
            state.apply_action(int(rng.choice(state.legal_actions())) if whim else moves[-1])
        results += [state.returns()[mover] for mover in movers]
    x, move, result = torch.tensor(np.array(boards)), torch.tensor(moves), torch.tensor(results)
    x, move, result = torch.cat([x, x.flip(-1)]), torch.cat([move, 6 - move]), result.repeat(2)
    torch.manual_seed(0)
    model = network()
    optimiser = torch.optim.AdamW(model.parameters(), 2e-3, weight_decay=0.1)
    for batch in (b for _ in range(EPOCHS) for b in torch.randperm(len(x)).split(256)):
        out = model(x[batch])
        loss = nn.functional.cross_entropy(out[:, :7], move[batch])
        optimiser.zero_grad()
        (loss + (out[:, 7].tanh() - result[batch]).square().mean()).backward()
        optimiser.step()
    torch.save(model.state_dict(), path)


class Heads:
    """The value for player 0, and the logits of the legal moves."""

    def __init__(self, weights: str) -> None:
        self._model = network().requires_grad_(False)
        self._model.load_state_dict(torch.load(weights))
        self.of = lru_cache(maxsize=4096)(self._of)

    def _of(self, position: Any) -> tuple[float, np.ndarray]:
        state = position.state
        out = self._model(torch.from_numpy(_planes(state)[None]))[0].numpy()
        return (-1) ** state.current_player() * math.tanh(out[7]), out[state.legal_actions()]


def puct(problem: Any, heads: Heads, root: Any, constant: float) -> int:
    """AlphaZero's search. Reaching the end of the game costs no evaluation."""
    nodes: dict[Any, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def visit(position: Any) -> float:
        if not position.actions:
            return position.score
        value, logits = heads.of(position)
        if position not in nodes:
            nodes[position] = np.exp(logits) / np.exp(logits).sum(), 0 * logits, 0 * logits
            return value
        (prior, counts, totals), sign = nodes[position], (-1) ** problem.player(position)
        means = np.where(counts > 0, totals / counts.clip(min=1), sign * value)
        choice = np.argmax(means + constant * prior * math.sqrt(1 + counts.sum()) / (1 + counts))
        value = visit(problem.transitions(position, position.actions[choice])[0][1])
        counts[choice] += 1
        totals[choice] += sign * value
        return value

    for _ in range(8 * EVALUATIONS):
        if len(nodes) <= EVALUATIONS:
            visit(root)
    _, counts, totals = nodes[root]
    return root.actions[int(np.argmax(counts + totals / (2 * counts + 1)))]


def game(options: Options, seed: int) -> Rows:
    """Each random opening is played from both sides. Regret is 1 less the score."""
    problem: Any = gpvoc.adapters.from_openspiel(GAME)
    heads, rng, side = _heads(options["weights"]), np.random.default_rng([seed // 2, 1]), seed % 2
    planner = gpvoc.Planner(
        problem, rollout=lambda s, _: heads.of(s)[0], seed=seed, guide=lambda s: heads.of(s)[1]
    )
    position = problem.start(rng)
    while position.actions:
        if position.state.move_number() < OPENING_MOVES:
            move = int(rng.choice(position.actions))
        elif problem.player(position) != side:
            move = puct(problem, heads, position, options["against"])
        elif "c" in options:
            move = puct(problem, heads, position, options["c"])
        else:
            move = planner.plan(position, EVALUATIONS).action
        position = problem.step(position, move, rng)[0]
    return [{"regret": (1 - (-1) ** side * position.score) / 2}]


_heads = cache(Heads)
