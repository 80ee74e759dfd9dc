"""The paper's peg solitaire: 4×4, 9 pegs, depth 2, budgets 8 to 128 for each move."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from gpytorch.means import LinearMean

import gpvoc
from experiments.support import methods, paper
from experiments.support.figures import plot_curves
from experiments.support.runner import Options, Rows, Study, compare_by_budget

BUDGETS = (8, 16, 32, 64, 128)
DEPTH, BOARDS, TUNING_BOARDS, TUNING_BUDGET = 2, 300, 100, 32
BEST_PLAYOUT = {"policy": "best-playout"}
# What `tuned` chooses. A quick run takes it as given, and plays only the smallest budget.
QUICK_METHODS: dict[str, Options] = {
    "uct": {"policy": "uct", "exploration": 1.29},
    "phi": {"policy": "phi", "depth": DEPTH, "left": 2.5, "signal": 0.3, "lengthscale": 2},
}


def episode(options: Options, seed: int) -> Rows:
    """A whole game at each budget. Regret is the pegs left above the optimum."""
    board = gpvoc.envs.PegSolitaire(seed=seed)
    fewest = board.root.bit_count() - max(board.optimal_values().values())
    rows = []
    for budget in options.get("budgets", BUDGETS):
        pegs, rollouts, calls = play(board, options, budget, seed)
        row = {"regret": pegs - fewest, "optimum": fewest, "rollouts": rollouts, "calls": calls}
        rows.append({"budget": budget, **row})
    return rows


def play(
    board: gpvoc.envs.PegSolitaire, options: Options, budget: int, seed: int
) -> tuple[int, int, int]:
    """The pegs left, and the rollouts and model calls spent. Forced moves are not searched."""
    rng, prior = np.random.default_rng([seed, 1]), _prior(options)
    state, search, rollouts, calls = board.root, None, 0, 0
    while jumps := board.actions(state):
        if len(jumps) == 1:
            jump = jumps[0]
        elif options.get("policy") == BEST_PLAYOUT["policy"]:
            jump, steps = _best_playout(board, state, budget, rng)
            rollouts, calls = rollouts + budget, calls + steps
        else:
            planner = methods.planner(board, options, int(rng.integers(2**32)), prior)
            if search and options.get("reuse"):
                search.advance(state)
            else:
                search = planner.search(state)
            decision = planner.plan(search, budget)
            jump = decision.action
            rollouts, calls = rollouts + decision.rollouts, calls + decision.model_calls
        state = board.step(state, jump, rng)[0]
    return state.bit_count(), rollouts, calls


def _best_playout(
    board: gpvoc.envs.PegSolitaire, root: int, budget: int, rng: np.random.Generator
) -> tuple[gpvoc.envs.peg_solitaire.Jump, int]:
    """The first jump of the longest of `budget` random playouts, shared evenly among the jumps."""
    jumps, playouts = board.actions(root), []
    for first in np.resize(rng.permutation(len(jumps)), budget):
        state, length = board.step(root, jumps[first], rng)[0], 1
        while options := board.actions(state):
            state = board.step(state, options[rng.integers(len(options))], rng)[0]
            length = length + 1
        playouts.append((length, jumps[first]))
    return max(playouts, key=lambda playout: playout[0])[1], sum(length for length, _ in playouts)


def _prior(options: Options) -> gpvoc.Prior | None:
    """A leaf is expected to earn the pegs on its board, less those that will be left."""
    if "signal" not in options:
        return None
    mean = LinearMean(16).initialize(weights=torch.ones(16, 1), bias=1.0 - options["left"])
    return methods.normal_prior(
        mean, options["signal"], 1 - options["signal"], options.get("lengthscale")
    )


def tuned(study: Study, own: Sequence[str] = ()) -> dict[str, Options]:
    grids = {policy: methods.exploration_grid(policy, 1.0) for policy in methods.ROOT_BANDITS}
    for policy in (*methods.VOC_AND_UNIFORM, *methods.INDEPENDENT, *own):
        third = (
            {"exploration": (0.3, 1)} if policy in methods.INDEPENDENT else {"lengthscale": (1, 2)}
        )
        fixed = {"policy": policy, "depth": DEPTH} | methods.fingerprint(policy)
        grids[policy] = methods.grid(fixed, left=(1, 2.5, 4), signal=(0.3, 0.7), **third)
    return study.tune("peg", episode, grids, TUNING_BOARDS, budgets=[TUNING_BUDGET])


def results(study: Study, own: Sequence[str] = ()) -> pd.DataFrame:
    return study.run("peg", episode, tuned(study, own) | {"best-playout": BEST_PLAYOUT}, BOARDS)


def check_main_claim(study: Study, own: Sequence[str]) -> None:
    rivals = {
        name: options | {"budgets": BUDGETS[:1]}
        for name, options in paper.with_own_policies(QUICK_METHODS, own).items()
    }
    table = study.run("peg", episode, rivals, BOARDS, quick_seeds=BOARDS)
    summary = compare_by_budget(table, "uct")
    plot(study, table, summary)
    print("The paper's claim: with few rollouts a move, VOC-phi leaves fewer pegs than UCT.")
    paper.print_verdict(study, summary, BUDGETS[0], "boards", "Pegs above the optimum")


def plot(study: Study, table: pd.DataFrame, summary: pd.DataFrame) -> None:
    title = "Peg solitaire, rollouts for each move"
    plot_curves(summary, study.out / "peg.png", title, "mean pegs left", table["optimum"].mean())


def main() -> None:
    study, arguments = Study.from_command_line(__doc__, methods.POLICY_FLAG)
    if study.quick:
        check_main_claim(study, arguments.policy)
        return
    table = results(study, arguments.policy)
    summary = compare_by_budget(table, "uct")
    study.report("peg", summary)
    study.report("peg-against-phi", compare_by_budget(table, "phi"))
    study.report("peg-against-psi", compare_by_budget(table, "psi"))
    plot(study, table, summary)


if __name__ == "__main__":
    main()
