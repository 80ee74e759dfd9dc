"""Trains Connect Four players by self-play under gpvoc's search, Gumbel's and PUCT.

All get the same network, games and evaluations. The plot has each one's strength as it trains.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import gpvoc
from experiments.peers.batched import Gumbel, Puct
from experiments.problems.boards import GAMES, Player
from experiments.support.runner import Options, Rows, Study
from experiments.support.training import GAMES_AT_ONCE, Mover, Teacher, match, train
from gpvoc.core.target import TEMPERATURE

BUDGET = 16  # evaluations for a move
GENERATIONS = 40
LOOKS = 5  # at each player's strength, in the course of its training
OPENINGS = 500  # of a match, each played from both sides
CONTROL = "Gumbel, gpvoc's target"


def gpvoc_teacher(player: Player, seed: int) -> Teacher:
    planner = gpvoc.BatchPlanner(player.step, return_bounds=(-1, 1), seed=seed)

    def teach(boards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = player(boards)
        found = planner.plan(boards, logits, values, BUDGET)
        return torch.multinomial(found.policy, 1)[:, 0], found.policy, found.value

    return teach


def peer_teacher(kind: Any, player: Player, seed: int) -> Teacher:
    search = kind(player.step, explore=True, seed=seed)

    def teach(boards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = search.plan(boards, *player(boards), BUDGET)
        return found.actions, found.policy, found.value

    return teach


def control_teacher(player: Player, seed: int) -> Teacher:
    """Gumbel's search with gpvoc's target, which shows how much of a gain is the target's.

    That search has no posterior. Its values get the temperature that gpvoc's search, which runs on
    a few of the boards for this alone, has on average.
    """
    search = Gumbel(player.step, explore=True, seed=seed)
    planner = gpvoc.BatchPlanner(player.step, return_bounds=(-1, 1), seed=seed)

    def teach(boards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = player(boards)
        errors = planner.plan(boards[:32], logits[:32], values[:32], BUDGET).errors
        deviation = errors[errors > 0].square().mean().sqrt().nan_to_num(0.01)
        found = search.plan(boards, logits, values, BUDGET)
        means = found.values.float()
        policy = ((logits + means / (TEMPERATURE * deviation)) / 2).softmax(dim=1)
        return torch.multinomial(policy, 1)[:, 0], policy, found.value

    return teach


TEACHERS: dict[str, Callable[[Player, int], Teacher]] = {
    "gpvoc": gpvoc_teacher,
    "Gumbel": partial(peer_teacher, Gumbel),
    "PUCT": partial(peer_teacher, Puct),
    CONTROL: control_teacher,
}


SEARCHES: dict[str, Any] = {
    "Gumbel": Gumbel,
    "PUCT": Puct,
    "gpvoc": partial(gpvoc.BatchPlanner, return_bounds=(-1, 1)),
}


def weights(options: Options, teacher: str, seed: int, look: int = LOOKS) -> Path:
    name = "".join(filter(str.isalnum, teacher))
    run = f"{options['game']}-{options['generations']}-{name}-{seed}"
    return Path(options["out"]) / "players" / f"{run}-{look}.pt"


def trained(options: Options, teacher: str, seed: int, look: int = LOOKS) -> Player:
    player = Player(GAMES[options["game"]])
    player.load_state_dict(torch.load(weights(options, teacher, seed, look)))
    return player


def training(options: Options, _: int) -> Rows:
    """Train one player, and save it at each look."""
    seed = options["seed"]
    torch.manual_seed(seed)
    player = Player(GAMES[options["game"]])
    teacher = TEACHERS[options["teacher"]](player, seed)
    due = {look * options["generations"] // LOOKS: look for look in range(1, LOOKS + 1)}
    start = time.process_time()
    for generation in train(player, teacher, options["generations"]):
        if generation in due:
            path = weights(options, options["teacher"], seed, due[generation])
            path.parent.mkdir(exist_ok=True)
            torch.save(player.state_dict(), path)
    return [{"teacher": options["teacher"], "seconds": time.process_time() - start}]


def mover(player: Player, search: Any, budget: int = BUDGET) -> Mover:
    return lambda boards: search.plan(boards, *player(boards), budget).actions


def strength(options: Options, _: int) -> Rows:
    """A network's score against a rival's last, when both move by the same search."""
    seed = options["seed"]
    player = trained(options, options["teacher"], seed, options["look"])
    rival = trained(options, options["rival"], seed)
    search = SEARCHES[options["search"]]
    first, second = (mover(network, search(network.step)) for network in (player, rival))
    scores = match(player.game, first, second, options["openings"], seed)
    row = {name: options[name] for name in ("teacher", "rival", "search", "seed")}
    generation = options["look"] * options["generations"] // LOOKS
    return [row | {"generation": generation, "score": scores.mean().item()}]


def train_all(
    study: Study, game: str, teachers: list[str], seeds: int
) -> tuple[Options, pd.DataFrame]:
    """Train the players that are not saved yet. Return the options that find them, and times."""
    generations = LOOKS if study.quick else GENERATIONS
    common: Options = {"game": game, "generations": generations, "out": str(study.out)}
    runs = {
        f"{teacher} {seed}": common | {"teacher": teacher, "seed": seed, "seeds": 1}
        for seed in range(seeds)
        for teacher in teachers
    }
    return common, study.run(f"{game}-training", training, runs, 1)


def plot(table: pd.DataFrame, path: Path, game: str) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for teacher, rows in table.groupby("teacher", sort=False):
        scores = rows.groupby("generation")["score"]
        games = GAMES_AT_ONCE * scores.mean().index
        style = "o-" if teacher == "gpvoc" else ".--"
        axes.errorbar(games, scores.mean(), scores.sem().fillna(0), fmt=style, label=teacher)
    axes.axhline(0.5, color="black", linestyle=":")
    axes.set(title=f"Self-play in {game}", xlabel="games played")
    axes.set(ylabel="score against the last network of Gumbel's search")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(title="trained under", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    more: dict[str, Options] = {
        "--game": {"choices": list(GAMES), "default": "connect_four"},
        "--seeds": {"type": int, "default": 1, "help": "players to train under each search"},
        "--control": {"action": "store_true", "help": "also give Gumbel's search gpvoc's target"},
    }
    study, arguments = Study.from_command_line(__doc__, more)
    game = arguments.game
    teachers = [teacher for teacher in TEACHERS if teacher != CONTROL or arguments.control]
    common, times = train_all(study, game, teachers, arguments.seeds)
    pairs = [(t, "Gumbel", look, "Gumbel") for t in teachers for look in range(1, LOOKS + 1)]
    pairs += [("gpvoc", r, LOOKS, search) for r in teachers[1:] for search in ("Gumbel", "gpvoc")]
    matches = {
        f"{teacher} {look} against {rival} by {search} {seed}": common
        | {"teacher": teacher, "rival": rival, "look": look, "seed": seed, "seeds": 1}
        | {"search": search}
        | {"openings": 20 if study.quick else OPENINGS // (1 if look == LOOKS else 4)}
        for teacher, rival, look, search in pairs
        for seed in range(arguments.seeds)
    }
    table = study.run(f"{game}-strength", strength, matches, 1)
    curves = table.query("rival == 'Gumbel' and search == 'Gumbel'")
    plot(curves, study.out / f"self-play-{game}.png", game)
    last = table[table["generation"] == common["generations"]]
    scores = last.pivot_table(
        "score", ["teacher", "rival", "search"], "seed", margins=True, margins_name="mean"
    )
    study.report(f"{game}-scores", scores.iloc[:-1])
    study.report(f"{game}-seconds", times.groupby("teacher")[["seconds"]].mean())
    print(f"\nThe plot is self-play-{game}.png in {study.out}, and the networks are in players/.")


if __name__ == "__main__":
    main()
