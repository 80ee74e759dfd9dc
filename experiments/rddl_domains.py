"""Two moves in each of rddlrepository's domains, under pyRDDLGym's own checks of the actions."""

import time
from typing import Any

import pyRDDLGym
from rddlrepository import RDDLRepoManager

import gpvoc
from experiments.support.runner import Options, Rows, Study

BUDGET, HORIZON = 4, 2


def episode(options: Options, seed: int) -> Rows:
    name, start = options["domain"], time.process_time()
    instance = RDDLRepoManager().get_problem(name).list_instances()[0]
    env = pyRDDLGym.make(name, instance, enforce_action_constraints=True)
    observation, _ = env.reset(seed=seed)
    try:
        problem: Any = gpvoc.adapters.from_gymnasium(env, horizon=HORIZON)
        for _ in range(2):
            action = gpvoc.Planner(problem, seed=seed).plan(observation, BUDGET).action
            observation, _, ended, cut, _ = env.step(problem.native_action(action))
            if ended or cut:
                break
        outcome = "planned"
    except gpvoc.ProblemError as error:
        outcome = f"refused: {error}"[:100]
    return [{"outcome": outcome, "seconds": time.process_time() - start}]


if __name__ == "__main__":
    study, arguments = Study.from_command_line(__doc__, {"--only": {"nargs": "+"}})
    domains = {
        name: {"domain": name} for name in arguments.only or RDDLRepoManager().list_problems()
    }
    study.report("rddl-domains", study.run("rddl-domains", episode, domains, 1))
