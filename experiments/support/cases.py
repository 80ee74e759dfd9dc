"""The scoreboard's problems: several of every kind, each with a loss that is lower when better."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import gpvoc
from experiments import bandit_tree, control, measured_data, peg_solitaire
from experiments.problems import datasets, games
from experiments.problems.layered import Layered
from experiments.problems.simulators import SIMULATORS, Blinded, Simulator
from experiments.support import methods
from experiments.support.runner import Episode, Options, Rows

TREE_PRIOR: Options = {"depth": 4, "optimism": 0.5, "signal": 0.25}
PEG_PRIOR: Options = {"depth": 2, "left": 2.5, "signal": 0.3}
GRAPHS = 6
_graph = cache(Layered)


class Case(NamedTuple):
    kind: str
    episode: Episode
    options: Options
    seeds: int


class Listed(gpvoc.MDP):
    """A simulator with its `transitions`."""

    def __init__(self, simulator: Simulator) -> None:
        self.horizon = simulator.horizon
        vars(self).update(
            actions=simulator.actions, transitions=simulator.outcomes, features=simulator.features
        )


def judged(decision: gpvoc.Decision, truth: Mapping[Any, float]) -> Rows:
    """Regret, and the confidence claimed beside whether it was borne out."""
    top = max(truth.values())
    row = {"loss": top - truth[decision.action]}
    if decision.prob_best:
        claimed = decision.prob_best[decision.action]
        row |= {"confidence": claimed, "right": float(row["loss"] < 1e-9)}
    return [row]


def bandit(options: Options, seed: int) -> Rows:
    tree, planner = bandit_tree.make(options, seed)
    return judged(planner.plan(tree.root, options["budget"]), tree.optimal_values())


def designs(options: Options, seed: int) -> Rows:
    """The logarithm of the answer's rank, or else of its regret."""
    (row,) = measured_data.episode(options, seed)
    loss = math.log(row["rank"] if "rank" in row else max(row["regret"], 1e-6))
    return [{"loss": loss, **{name: row[name] for name in ("confidence", "right") if name in row}}]


def sequences(options: Options, seed: int) -> Rows:
    return [{"loss": measured_data.episode(options, seed)[0]["regret"]}]


def simulated(options: Options, seed: int) -> Rows:
    simulator = SIMULATORS[options["problem"]]
    root = simulator.start(np.random.default_rng([seed, 1]))
    truth, problem = simulator.exact_values(root), Listed(simulator) if "exact" in options else None
    if "blind" in options:
        problem, root = Blinded(simulator, *options["blind"]), (root, 0)  # type: ignore[assignment]
    planner = gpvoc.Planner(problem or simulator, seed=seed)
    return judged(planner.plan(root, options["budget"]), truth)


def layered(options: Options, seed: int) -> Rows:
    graph = _graph(400, 8, options["layers"], 0.5, options["players"], seed % GRAPHS)
    root, network = (0, seed // GRAPHS % 400), options.get("network")
    planner = gpvoc.Planner(
        bandit_tree.StepsOnly(graph) if "sampled" in options else graph,
        rollout=(lambda state, _: float(graph.estimates[state])) if network else None,
        seed=seed,
        guide=graph.logits.__getitem__ if network == "both" else None,
    )
    return judged(planner.plan(root, options["budget"]), dict(enumerate(graph.truth[root])))


def regret_of(episode: Episode, options: Options, seed: int) -> Rows:
    return [{"loss": row["regret"]} for row in episode(options, seed)]


def pegs(options: Options, seed: int) -> Rows:
    return regret_of(peg_solitaire.episode, options, seed)


def large_pegs(options: Options, seed: int) -> Rows:
    """A whole game on a board that is too large to prove. The loss is the pegs left."""
    board = gpvoc.envs.PegSolitaire(size=options["size"], pegs=options["pegs"], seed=seed)
    return [{"loss": peg_solitaire.play(board, options, options["budget"], seed)[0]}]


def connect_four(options: Options, seed: int) -> Rows:
    return regret_of(games.against_bot, options, seed)


def interval(options: Options, seed: int) -> Rows:
    """A claim is right if no action that was tried is better."""
    problem, state, decision = control.decided(options, seed)
    truth = {action: -problem.regret(state, action) for action in decision.values}
    return [judged(decision, truth)[0] | {"loss": -truth[decision.action]}]


def paper_cases() -> dict[str, Case]:
    """Each of the paper's policies, on both of its problems."""
    cases = {}
    for policy in (*methods.VOC_AND_UNIFORM, *methods.INDEPENDENT, *methods.ROOT_BANDITS):
        on_trees: Options = {"policy": policy, "budget": 128}
        on_pegs: Options = {"policy": policy, "budgets": [32]}
        if policy not in methods.ROOT_BANDITS:
            correlated = policy not in methods.INDEPENDENT
            on_trees |= TREE_PRIOR | ({"lengthscale": 4} if correlated else {})
            on_pegs |= PEG_PRIOR | ({"lengthscale": 2} if correlated else {})
        cases[policy] = Case("given prior", bandit, on_trees, 100)
        cases[f"{policy}-pegs"] = Case("given prior", pegs, on_pegs, 50)
    return cases


def all_cases(folder: str | None) -> dict[str, Case]:
    """The tables are among them if their `folder` is given."""
    quiet = {"setting": "uncorrelated-quiet"}
    cases = paper_cases() | {
        "depth-4": Case("bandit tree", bandit, {"depth": 4, "budget": 64}, 300),
        "correlated-32": Case("bandit tree", bandit, {"budget": 32}, 400),
        "correlated-128": Case("bandit tree", bandit, {"budget": 128}, 100),
        "uncorrelated": Case("bandit tree", bandit, {"setting": "uncorrelated", "budget": 64}, 200),
        "uncorrelated-quiet": Case("bandit tree", bandit, quiet | {"budget": 64}, 200),
        "step-only": Case("bandit tree", bandit, {"sampled": True, "budget": 32}, 40),
        "branin": Case("designs", designs, {"set": "branin", "budget": 40}, 60),
        "hartmann": Case("designs", designs, {"set": "hartmann", "budget": 60}, 60),
        "sequences": Case("designs", sequences, {"set": "sequences", "budget": 150}, 16),
        "connect-four": Case("game", connect_four, {"bot_c": 1.4}, 100),
        "layered-game": Case("game", layered, {"layers": 10, "players": 2, "budget": 64}, 300),
        "pegs": Case("exact", pegs, {"budgets": [8]}, 400),
        "pegs-large": Case("exact", large_pegs, {"size": 6, "pegs": 24, "budget": 32}, 200),
        "layered-puzzle": Case("exact", layered, {"layers": 10, "players": 1, "budget": 64}, 200),
    }
    for name in (*datasets.SMALL, *datasets.LARGE, *datasets.FURTHER) if folder else ():
        cases[name] = Case("designs", designs, {"folder": folder, "set": name, "budget": 60}, 60)
    for name in SIMULATORS:
        for budget in (50, 200):
            options: Options = {"problem": name, "budget": budget}
            cases[f"{name}-{budget}"] = Case("sampled", simulated, options, 200)
    for name in ("sailing", "queues"):
        options = {"problem": name, "budget": 100}
        cases[f"{name}-blind"] = Case("sampled", simulated, options | {"blind": (20, True)}, 100)
        cases[f"{name}-exact"] = Case("exact", simulated, options | {"budget": 32, "exact": 1}, 150)
    options = {"layers": 10, "players": 1, "budget": 64, "sampled": True}
    cases["layered-steps"] = Case("sampled", layered, options, 200)
    for size in (1, 3):
        cases[f"control-{size}"] = Case("interval", interval, {"size": size}, 100)
    for players, network, budget in ((1, "both", 16), (2, "both", 64), (2, "value", 32)):
        options = {"layers": 10, "players": players, "network": network, "budget": budget}
        cases[f"network-{network}-{budget}"] = Case("evaluator", layered, options, 600)
    return cases
