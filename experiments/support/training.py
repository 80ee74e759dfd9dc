"""Training a board game's networks by self-play under any batched search, and matches."""

from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from experiments.problems.boards import Game, Player

GAMES_AT_ONCE = 512
REMEMBERED_GENERATIONS = 8
BATCH = 512
REUSE = 3  # the times that a position is trained on, on average
LEARNING_RATE = 2e-3
LAMBDA = 0.7  # of the value's target: 1 is the game's result, and 0 the search's own value
OPENING_MOVES = 4  # of a match's games, which are random

# From boards to the actions to play, the target policies, and the search's values.
Teacher = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
Mover = Callable[[Tensor], Tensor]  # boards to actions


def train(player: Player, teacher: Teacher, generations: int) -> Iterator[int]:
    """Play games and learn from them in turn, as AlphaZero does. Yield after each generation."""
    optimiser = torch.optim.AdamW(player.parameters(), LEARNING_RATE, weight_decay=0.05, fused=True)
    memory: deque[tuple[Tensor, ...]] = deque(maxlen=REMEMBERED_GENERATIONS)
    for generation in range(1, generations + 1):
        memory.append(_with_mirror_images(player.game, *self_play(player.game, teacher)))
        boards, policies, results = map(torch.cat, zip(*memory, strict=True))
        steps = REUSE * len(memory[-1][0]) // (2 * BATCH)
        for rows in torch.randint(len(boards), (steps, BATCH)):
            logits, values = player(boards[rows])
            loss = torch.nn.functional.cross_entropy(logits.clip(min=-50), policies[rows])
            optimiser.zero_grad()
            (loss + (values - results[rows]).square().mean()).backward()
            optimiser.step()
        yield generation


@torch.no_grad()
def self_play(game: Game, teacher: Teacher) -> tuple[Tensor, Tensor, Tensor]:
    """Return every position of some games, its target policy, and its mover's λ-return."""
    boards = game.boards(GAMES_AT_ONCE)
    moves = []
    while len(boards):
        actions, policy, values = teacher(boards)
        after, rewards, discounts = game.after(boards, actions)
        moves.append((boards, policy, rewards, values, discounts != 0))
        boards = after[discounts != 0]
    later = torch.zeros(0)
    for _, _, results, values, going in reversed(moves):
        results[going] -= later
        later = results.lerp_(values, 1 - LAMBDA)
    positions, policies, results, _, _ = map(torch.cat, zip(*moves, strict=True))
    return positions, policies, results


@torch.no_grad()
def match(game: Game, first: Mover, second: Mover, openings: int, seed: int) -> Tensor:
    """Return the first player's score in each random opening, which is played from both sides."""
    generator = torch.Generator().manual_seed(seed)
    boards = game.boards(openings)
    for _ in range(OPENING_MOVES):
        legal = torch.from_numpy(game.legal(boards.numpy())).float()
        boards = game.after(boards, torch.multinomial(legal, 1, generator=generator)[:, 0])[0]
    lead = _results(game, boards, first, second) - _results(game, boards, second, first)
    return 0.5 + lead / 4


def _results(game: Game, boards: Tensor, mover: Mover, other: Mover) -> Tensor:
    """Play the games out, and return their results for the player who moves first."""
    after, results, discounts = game.after(boards, mover(boards))
    if (going := discounts != 0).any():
        results[going] -= _results(game, after[going], other, mover)
    return results


def _with_mirror_images(
    game: Game, boards: Tensor, policies: Tensor, results: Tensor
) -> tuple[Tensor, ...]:
    images = boards.view(-1, *game.start.shape).flip(-1).flatten(1)
    mirrored = policies[:, game.mirror]
    return torch.cat([boards, images]), torch.cat([policies, mirrored]), results.repeat(2)
