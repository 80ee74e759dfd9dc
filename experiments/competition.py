"""The International Probabilistic Planning Competition's problems, by `step` alone."""

import time

import numpy as np
import pandas as pd

from experiments.problems.competition import DOMAINS, INSTANCES, MOVES, Competition, share
from experiments.support import methods
from experiments.support.ablations import ABLATED
from experiments.support.runner import Options, Rows, Study

ROLLOUTS = 32  # for each move
AHEAD = 15  # the steps of a rollout
EPISODES = 12
METHODS: dict[str, Options] = {
    "default": {},
    "uct": {"policy": "uct", "budget": ROLLOUTS * 11 // 10},
    **ABLATED,
}
SMOKE_TEST: Options = {"budget": 4, "seeds": 1}


def episode(options: Options, seed: int) -> Rows:
    """One episode, in which the search is carried from move to move."""
    domain = options["domain"]
    instance = options["instance"]
    world = Competition(domain, instance)
    model = Competition(domain, instance, horizon=AHEAD)
    rng = np.random.default_rng([seed, 77])

    began = time.process_time()
    planner = methods.planner(model, options, seed)
    state = world.root
    search = planner.search(state)
    total = 0.0
    for move in range(MOVES):
        if move > 0:
            search.advance(state)
        action = planner.plan(search, options.get("budget", ROLLOUTS)).action
        state, reward = world.step(state, action, rng)
        total += reward
    seconds = (time.process_time() - began) / MOVES
    calls = model.calls / MOVES
    scaled = share(domain, instance, total)
    return [{"share": scaled, "return": total, "calls": calls, "seconds": seconds}]


def main() -> None:
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "--instance": {"type": int, "choices": INSTANCES, "default": 3},
            "--only": {
                "nargs": "+",
                "choices": list(METHODS),
                "default": ["default", "uct"],
                "help": "the methods to run, by default gpvoc's and UCT",
            },
        },
    )
    instance = arguments.instance
    tables = {}
    for domain in DOMAINS:
        # A step made now is translated and compiled once, for all the workers that are forked.
        problem = Competition(domain, instance)
        problem.step(problem.root, problem.actions(problem.root)[0], np.random.default_rng(0))
        common = {"domain": domain, "instance": instance} | (SMOKE_TEST if study.quick else {})
        rivals = {name: METHODS[name] | common for name in arguments.only}
        tables[domain] = study.run(f"{domain}-{instance}", episode, rivals, EPISODES)
    table = pd.concat(tables, names=["domain"]).groupby(["method", "domain"], sort=False)
    summary = table[["share", "return", "calls", "seconds"]].mean()
    summary.insert(1, "se", table["share"].sem())
    study.report(f"competition-{instance}", summary.sort_index())
    shares = summary.dropna(subset="share").drop(columns="return").groupby("method")
    # The domains' errors are independent, so their squares add.
    errors = shares["se"].apply(lambda each: np.linalg.norm(each) / len(each))
    study.report(f"competition-{instance}-mean", shares.mean().assign(se=errors))


if __name__ == "__main__":
    main()
