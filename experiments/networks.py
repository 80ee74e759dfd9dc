"""Value and policy networks against mctx's Gumbel search and PUCT. mctx is installed by hand."""

import importlib.util
from functools import cache

import numpy as np
import pandas as pd

import gpvoc
from experiments.problems import connect_four
from experiments.problems.layered import Layered, gumbel
from experiments.support.runner import Options, Rows, Study

GRAPHS = {"400×8×10": (400, 8, 10, 0.5), "300×14×6": (300, 14, 6, 0.35)}
BUDGETS, INSTANCES, ROOTS, GAMES = (16, 32, 128), 6, 25, 200
_graph = cache(Layered)


def episode(options: Options, seed: int) -> Rows:
    """The mean regret over some roots of one graph."""
    graph = _graph(*GRAPHS[options["graph"]], options["players"], seed)
    roots, hints = list(range(options["roots"])), graph.hints(options["guide"])
    if options["search"] == "gumbel":
        moves = [gumbel(graph, options["guide"], roots, budget) for budget in BUDGETS]
    elif options["search"] == "one ply":
        moves = [[graph.one_ply((0, root)) for root in roots]] * len(BUDGETS)
    elif options["search"] == "random":
        moves = [np.random.default_rng(seed).integers(hints.shape[2], size=len(roots)).tolist()] * 3
    else:
        guide = None if options["guide"] == "none" else hints.__getitem__
        planner = gpvoc.Planner(
            graph, rollout=lambda s, _: float(graph.estimates[s]), seed=seed, guide=guide
        )
        searches = [planner.search((0, root)) for root in roots]
        moves = [[planner.plan(search, budget).action for search in searches] for budget in BUDGETS]
    truth = graph.truth[0, roots]
    regrets = [np.mean(truth.max(axis=1) - truth[roots, chosen]) for chosen in moves]
    return [{"budget": b, "regret": regret} for b, regret in zip(BUDGETS, regrets, strict=True)]


def graphs(study: Study) -> None:
    searches = [("gpvoc", guide) for guide in ("network", "none", "noise")]
    searches += [("one ply", "none"), ("random", "none")]
    if importlib.util.find_spec("mctx"):
        searches += [("gumbel", "network"), ("gumbel", "none")]
    tables = {}
    for name in GRAPHS:
        for players in (1, 2):
            common = {"graph": name, "players": players, "roots": 2 if study.quick else ROOTS}
            rivals = {f"{s}, {g}": common | {"search": s, "guide": g} for s, g in searches}
            tables[name, players] = study.run("layered", episode, rivals, INSTANCES)
    table = pd.concat(tables, names=["graph", "players"]).reset_index()
    means = table.pivot_table("regret", ["graph", "players", "budget"], "method")
    study.report("layered", means)
    study.report("layered-overall", np.exp(np.log(means).groupby("budget").mean()))


def games(study: Study) -> None:
    weights = study.out / "connect-four.pt"
    if not weights.exists():
        connect_four.train(weights, 20 if study.quick else connect_four.TRAINING_GAMES)
    common: Options = {"weights": str(weights)}
    grid = [common | {"c": c, "against": 1.25} for c in (0.5, 0.8, 1.25, 2.0, 3.0, 5.0)]
    best = study.tune("puct", connect_four.game, {"puct": grid}, 60)["puct"]
    table = study.run(
        "guided-games", connect_four.game, {"gpvoc": common | {"against": best["c"]}}, GAMES
    )
    study.report(
        "guided-games",
        (1 - table[["regret"]]).rename(columns={"regret": "score"}).agg(["size", "mean", "sem"]),
    )


if __name__ == "__main__":
    Study.run_parts(__doc__, {"graphs": graphs, "games": games})
