"""`Planner(problem)` with no options, against tuned baselines, and what each part of it adds."""

from collections.abc import Callable

import pandas as pd

from experiments import bandit_tree, peg_solitaire
from experiments.problems import games, toy_text
from experiments.support import methods
from experiments.support.runner import Options, Study, compare, compare_by_budget

AT_128: Options = {"budgets": [128]}


def bandit_trees(study: Study) -> None:
    spread = bandit_tree.SETTINGS["correlated"].spread
    grids = {"uct": methods.exploration_grid("uct", spread, **AT_128)}
    rivals = study.tune("default-bandit", bandit_tree.episode, grids, bandit_tree.TUNING_TREES)
    rivals |= {"default": AT_128, "step only": AT_128 | {"sampled": True, "seeds": 80}}
    rivals |= {p: AT_128 | {"policy": p, "seeds": 400} for p in ("uniform", "thompson")}
    table = study.run("default-bandit", bandit_tree.episode, rivals, 1200)
    study.report("default-bandit", compare(table, "uct"))


def uct_to_match(study: Study) -> None:
    # UCT is given the best of three constants at each budget, picked on the reported seeds.
    budgets = [2**power for power in range(7, 9 if study.quick else 14)]
    longer = {
        f"uct {c}": {"policy": "uct", "exploration": c, "budgets": budgets} for c in (1.5, 3, 6)
    }
    table = study.run("uct-to-match", bandit_tree.episode, longer, 200)
    study.report("uct-to-match", table.pivot_table("regret", "budget", "method", ["mean", "sem"]))


def pegs(study: Study) -> None:
    at_32 = {"budgets": [32]}
    ours: dict[str, Options] = {
        "default": {},
        "with reuse": at_32 | {"reuse": True},
        "no proofs": at_32 | {"lookahead": 0},
        "uniform with proofs": at_32 | {"policy": "uniform"},
    }
    table = study.run("default-peg", peg_solitaire.episode, ours, peg_solitaire.BOARDS)
    published = peg_solitaire.results(study)
    table = pd.concat([published[published["method"].isin(["uct", "best-playout"])], table])
    study.report("default-peg", compare_by_budget(table, "best-playout"))


def gymnasium(study: Study) -> None:
    for name, spread in (("FrozenLake-v1", 0.25), ("Taxi-v4", 100)):
        grids = {"uct": methods.exploration_grid("uct", spread, env=name)}
        ours: dict[str, Options] = {
            "default": {"env": name},
            "no proofs": {"env": name, "lookahead": 0},
        }
        rivals = study.tune(name, toy_text.episode, grids, 40) | ours
        study.report(name, compare(study.run(name, toy_text.episode, rivals, 120), "uct"))


def connect_four(study: Study) -> None:
    grid = [{"bot_c": 1.4, "rival_c": o["exploration"]} for o in methods.exploration_grid("", 1.0)]
    best = study.tune("mcts-bot", games.against_bot, {"bot": grid}, 600)["bot"]
    bot, fewer = {"bot_c": best["rival_c"]}, {"seeds": 200}
    ours: dict[str, Options] = {
        "default": bot,
        "with reuse": bot | fewer | {"reuse": True},
        "no proofs": bot | fewer | {"lookahead": 0},
        "no proofs, no RAVE": bot | fewer | {"lookahead": 0, "without": ["RAVE"]},
        "uct": bot | fewer | {"policy": "uct"},
    }
    table = study.run("connect-four", games.against_bot, ours, 400).drop(columns="regret")
    study.report("connect-four", compare(table, "default", "score"))


def tic_tac_toe(study: Study) -> None:
    table = study.run(
        "tic-tac-toe", games.against_perfect_play, {"default": {}, "uct": {"policy": "uct"}}, 100
    )
    study.report("tic-tac-toe", compare(table, "uct"))


PARTS: dict[str, Callable[[Study], None]] = {
    "connect-four": connect_four,
    "tic-tac-toe": tic_tac_toe,
    "gymnasium": gymnasium,
    "bandit-trees": bandit_trees,
    "uct-to-match": uct_to_match,
    "pegs": pegs,
}

if __name__ == "__main__":
    Study.run_parts(__doc__, PARTS)
