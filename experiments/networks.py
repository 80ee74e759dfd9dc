"""Value and policy networks, against mctx's Gumbel search and PUCT at as many calls to the model.

`pip install mctx` for the rows that need it. `experiments.self_play` compares them in training.
"""

import importlib.util
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyspiel
import torch

import gpvoc
from experiments import self_play
from experiments.peers import mctx_search, planners
from experiments.peers.batched import Gumbel, Puct
from experiments.problems.boards import Player
from experiments.problems.connect_four import exact_values
from experiments.problems.layered import Layered
from experiments.support import training
from experiments.support.runner import Options, Rows, Study, use_one_thread

HAS_MCTX = importlib.util.find_spec("mctx") is not None
BUDGETS = (24, 96)
ROOTS = 1000  # of each graph, for a batch
SINGLE_ROOTS = 50  # of each graph, for single searches
GRAPHS = 4  # of each kind
MATCH_BUDGETS = {16: 1500, 96: 600}  # and the openings of a match at each
NETWORKS = {"connect_four": 3, "othello": 1}  # among which those openings are divided
RIVALS = {
    "Gumbel": [{"value_scale": scale, "considered": m} for scale in (0.1, 0.3) for m in (16, 4)],
    "PUCT": [{"constant": constant} for constant in (0.5, 0.8, 1.25, 2.0)],
}
FEWEST_STONES = 16  # on a board that is solved; emptier ones take too long


@cache
def _graph(moves: int, players: int, seed: int, roots: int = ROOTS) -> Layered:
    return Layered(roots, moves, 10, 0.5, players, seed)


def regret(options: Options, seed: int) -> Rows:
    """The mean regret over the roots of one graph."""
    graph = _graph(options["moves"], options["players"], seed)
    tables, roots = graph.batched(options["guide"])
    budget = options["budget"]
    search = options["search"]
    moves: Any
    if search == "BatchPlanner":
        moves = gpvoc.BatchPlanner(tables.step, seed=seed).plan(*roots, budget).actions
    elif search == "mctx":
        moves = mctx_search.gumbel_search(tables, ROOTS, budget)()
        ours = Gumbel(tables.step).plan(*roots, budget).actions.numpy()
        if np.mean(ours == moves) < 0.98:
            raise AssertionError("the Gumbel search in peers/ does not choose as mctx does.")
    elif search == "PUCT":
        moves = Puct(tables.step, options["constant"]).plan(*roots, budget).actions
    elif search == "one ply":
        moves = [graph.one_ply((0, root)) for root in range(ROOTS)]
    elif search == "random":
        moves = np.random.default_rng(seed).integers(options["moves"], size=ROOTS)
    else:
        hints = graph.hints(options["guide"])
        planner = gpvoc.Planner(
            graph,
            rollout=lambda s, _: float(graph.estimates[s]),
            seed=seed,
            guide=hints.__getitem__,
        )
        moves = [planner.plan((0, root), budget).action for root in range(SINGLE_ROOTS)]
    return [{"regret": graph.regrets(moves).mean()}]


def graphs(study: Study) -> None:
    searches = [("BatchPlanner", guide) for guide in ("network", "none", "noise")]
    searches += [(search, "network") for search in ("Planner", "PUCT", "one ply", "random")]
    searches += [("mctx", "network"), ("mctx", "none")] if HAS_MCTX else []
    tables = {}
    for moves, players, budget in product((8, 20), (1, 2), BUDGETS):
        case = {"moves": moves, "players": players, "budget": budget, "guide": "network"}
        grid = [{"constant": constant} for constant in (1.25, 2.5, 5.0, 10.0)]
        tuned = study.tune("layered", regret, {"PUCT": grid}, 1, search="PUCT", **case)["PUCT"]
        rivals = {f"{s}, {g}": case | tuned | {"search": s, "guide": g} for s, g in searches}
        tables[moves, players, budget] = study.run("layered", regret, rivals, GRAPHS)
    table = pd.concat(tables, names=["moves", "players", "budget"]).reset_index()
    means = table.pivot_table("regret", ["moves", "players", "budget"], "method")
    study.report("layered", means.T)
    study.report("layered-overall", np.exp(np.log(means).groupby("budget").mean()).T)


def _cpu_seconds(study: Study, *works: Callable[[], object]) -> list[float]:
    """The median processor time of each, after a warm-up. They take turns."""
    times: list[list[float]] = [[] for _ in works]
    while len(times[0]) < 2 or (sum(sum(own[1:]) for own in times) < 1.5 and not study.quick):
        for work, own in zip(works, times, strict=True):
            start = time.process_time()
            work()
            own.append(time.process_time() - start)
    return [statistics.median(own[1:]) for own in times]


def speed(study: Study) -> None:
    """Microseconds for an evaluation on one thread, under a model that only looks up tables."""
    use_one_thread()
    cases = list(product((256,), (8, 20), BUDGETS))
    cases += [] if study.quick else product((1, 64, 4096), (7, 362), BUDGETS[:1])
    rows = {}
    for roots, moves, budget in cases:
        tables, (states, logits, values) = _graph(moves, 2, 0, max(roots, 256)).batched()
        planner = gpvoc.BatchPlanner(tables.step)
        plan = partial(planner.plan, states[:roots], logits[:roots], values[:roots], budget)
        evaluations = int(plan().evaluations.sum())
        peers = [mctx_search.gumbel_search(tables, roots, budget)] if HAS_MCTX else []
        ours, *theirs = _cpu_seconds(study, plan, *peers)
        row = {"gpvoc": 1e6 * ours / evaluations}
        if theirs:
            row["mctx"] = 1e6 * theirs[0] / (roots * budget)
            row["ratio"] = row["gpvoc"] / row["mctx"]
        rows[roots, moves, budget] = row
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["roots", "actions", "budget"])
    study.report("batch-speed", table)


def single_speed(study: Study) -> None:
    """A whole `plan` over its evaluations, in simulations of OpenSpiel's Python `MCTSBot`."""
    graph = _graph(8, 2, 0)
    game = gpvoc.adapters.from_openspiel("connect_four")
    start = pyspiel.load_game("connect_four").new_initial_state()
    cases = {
        "layered graph": (
            gpvoc.Planner(
                graph,
                rollout=lambda s, _: float(graph.estimates[s]),
                guide=graph.logits.__getitem__,
            ),
            (0, 0),
        ),
        "Connect Four": (gpvoc.Planner(game, rollout=lambda s, _: hash(s) % 99 / 99 - 0.5), start),
    }
    rows = {}
    for (name, (planner, root)), budget in product(cases.items(), (32, 256)):
        plan = partial(planner.plan, root, budget)
        ours, peer = _cpu_seconds(study, plan, planners.python_mcts(500))
        step = ours / plan().rollouts
        rows[name, budget] = {"µs": 1e6 * step, "simulations": step / (peer / 500)}
    study.report("single-speed", pd.DataFrame.from_dict(rows, orient="index"))


def duel(options: Options, seed: int) -> Rows:
    """A match between two searches under one network. Regret is the first one's lost share."""
    player = self_play.trained(options, "Gumbel", options["network"])
    kinds = self_play.SEARCHES
    first, second = (
        self_play.mover(player, kinds[kind](player.step, **constants), options["budget"])
        for kind, constants in (options["first"], options["second"])
    )
    scores = training.match(
        player.game, first, second, options["openings"], seed + options["network"]
    )
    return [{"regret": 1 - scores.mean().item()}]


def _games(game: str, study: Study) -> None:
    """gpvoc against each rival's best constants, under networks that Gumbel's search trained."""
    networks = 1 if study.quick else NETWORKS[game]
    common, _ = self_play.train_all(study, game, ["Gumbel"], networks)
    rows = {}
    for budget, openings in MATCH_BUDGETS.items():
        case = common | {"budget": budget, "openings": 4 if study.quick else openings // networks}
        grids = {kind: [{"first": (kind, c)} for c in grid] for kind, grid in RIVALS.items()}
        tuning: Options = case | {
            "network": 0,
            "second": ("Gumbel", {}),
            "openings": case["openings"] * networks // 3,
        }
        best = study.tune(f"{game}-search", duel, grids, 1, **tuning)
        rivals: Options = {"Gumbel, mctx's defaults": ("Gumbel", {})}
        rivals |= {f"{kind}, tuned": tuned["first"] for kind, tuned in best.items()}
        for name, rival in rivals.items():
            duels: dict[str, Options] = {
                str(network): case | {"first": ("gpvoc", {}), "second": rival, "network": network}
                for network in range(networks)
            }
            scores = 1 - study.run(f"{game}-search", duel, duels, 1)["regret"]
            rows[budget, name] = {**scores, "mean": scores.mean(), "constants": str(rival[1])}
    study.report(f"{game}-search", pd.DataFrame.from_dict(rows, orient="index"))


@torch.no_grad()
def errors(study: Study) -> None:
    """A trained network's errors against exact values, by its own value."""
    common, _ = self_play.train_all(study, "connect_four", ["Gumbel"], 1)
    player: Player = self_play.trained(common, "Gumbel", 0)
    boards = training.self_play(player.game, self_play.TEACHERS["Gumbel"](player, 0))[0]
    boards = boards[boards.count_nonzero(dim=1) >= FEWEST_STONES].unique(dim=0)
    boards = boards[:: 50 if study.quick else 2]
    logits, values = player(boards)
    children, _, discounts, _, onward = player.step(boards, logits.argmax(dim=1))
    live = discounts != 0
    table = pd.DataFrame({"value": values[live], "gap": (values + onward)[live]})
    table["error"] = table["value"] - exact_values(boards[live].numpy())
    table["child's error"] = exact_values(children[live].numpy()) - onward[live].numpy()
    groups = table.groupby(pd.cut(table["value"].abs(), [0, 0.3, 0.6, 0.8, 0.9, 1]), observed=True)
    summary = groups[["error", "gap"]].std().assign(positions=groups.size())
    summary["correlation"] = groups.apply(lambda rows: rows["error"].corr(rows["child's error"]))
    study.report("network-errors", summary)


if __name__ == "__main__":
    parts: dict[str, Callable[[Study], None]] = {"graphs": graphs, "errors": errors}
    parts |= {game: partial(_games, game) for game in NETWORKS}
    # JAX must not be loaded before workers are forked, so the timings come last.
    Study.run_parts(__doc__, parts | {"single_speed": single_speed, "speed": speed})
