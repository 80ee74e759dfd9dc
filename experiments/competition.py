"""The International Probabilistic Planning Competition's problems, by `step` alone."""

import time
from typing import Any

import pandas as pd

from experiments.support import methods
from experiments.support.ablations import ABLATED
from experiments.support.modules import absolute, load
from experiments.support.runner import Options, Rows, Study

ROLLOUTS, AHEAD, MOVES, EPISODES = 32, 15, 40, 12
METHODS: dict[str, Options] = {
    "default": {},
    "uct": {"policy": "uct", "budget": ROLLOUTS * 11 // 10},
    **ABLATED,
}


def episode(options: Options, seed: int) -> Rows:
    problems, name = load(options["problems"]), (options["domain"], options["instance"])
    world, model = problems.Competition(*name), problems.Competition(*name)
    model.horizon, began = AHEAD, time.process_time()
    planner = methods.planner(model, options, seed)
    search = planner.search(model.start)

    def choose(state: Any, left: int) -> Any:
        if left < MOVES:
            search.advance(state)
        return planner.plan(search, options.get("budget", ROLLOUTS)).action

    share = problems.share(*name, world.episode(choose, seed))
    seconds = (time.process_time() - began) / MOVES
    return [{"share": share, "calls": model.calls / MOVES, "seconds": seconds}]


def main() -> None:
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "problems": {"type": absolute, "help": "a module with NAMES, Competition and share"},
            "--instance": {"type": int, "default": 3},
            "--only": {"nargs": "+", "choices": list(METHODS), "default": list(METHODS)},
        },
    )
    common, tables = {"problems": arguments.problems, "instance": arguments.instance}, {}
    for domain in load(arguments.problems).NAMES:
        load(arguments.problems).Competition(domain, arguments.instance)  # before workers fork
        rivals = {name: METHODS[name] | common | {"domain": domain} for name in arguments.only}
        tables[domain] = study.run(f"{domain}-{arguments.instance}", episode, rivals, EPISODES)
    table = pd.concat(tables, names=["domain"]).groupby(["method", "domain"], sort=False)
    summary = table[["share", "calls", "seconds"]].mean().assign(se=table["share"].sem())
    study.report(f"competition-{arguments.instance}", summary.sort_index())
    study.report(f"competition-{arguments.instance}-mean", summary.groupby("method").mean())


if __name__ == "__main__":
    main()
