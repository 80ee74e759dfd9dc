"""Improving on a heuristic: `base_policy=` beside it alone, policy rollout, and the default."""

from typing import Any

import numpy as np

import gpvoc
from experiments.problems import operations
from experiments.support.runner import Options, Rows, Study, compare

ROLLOUTS = 32
EPISODES = 24
PROBLEMS: dict[str, Any] = {kind.__name__: kind for kind in operations.PROBLEMS}
METHODS: dict[str, Options] = {
    "heuristic": {"way": "heuristic"},
    "random": {"way": "random"},
    "policy rollout": {"way": "rollout", "rollouts": 56},  # for at least as many calls
    "default": {"way": "search", "base": False},
    "base policy": {"way": "search", "base": True},
}
SMOKE_TEST: Options = {"rollouts": 8, "seeds": 1}


def policy_rollout(problem: Any, root: Any, rollouts: int, seed: int) -> Any:
    """Return the action that does best before the heuristic, under common random numbers."""

    def played(action: Any, round_: int) -> float:
        rng = np.random.default_rng([seed, round_])
        state, total = problem.step(root, action, rng)
        while problem.actions(state):
            state, reward = problem.step(state, problem.heuristic(state), rng)
            total += reward
        return float(total)

    actions = sorted(problem.actions(root), key=lambda action: action != problem.heuristic(root))
    rounds = range(-(-rollouts // len(actions)))
    return max(actions, key=lambda action: round(sum(played(action, k) for k in rounds), 9))


def episode(options: Options, seed: int) -> Rows:
    """One episode. Its regret is the sum of its actions' exact regrets."""
    problem = PROBLEMS[options["problem"]](seed)
    way = options["way"]
    base_policy = problem.heuristic if options.get("base") else None
    planner = gpvoc.Planner(problem, seed=seed, base_policy=base_policy)
    world, own = np.random.default_rng([9, seed]), np.random.default_rng([1, seed])
    state, regret, search = problem.root, 0.0, planner.search(problem.root)
    while actions := problem.actions(state):
        if way == "heuristic" or len(actions) == 1:
            action = problem.heuristic(state)
        elif way == "random":
            action = actions[own.integers(len(actions))]
        elif way == "rollout":
            action = policy_rollout(problem, state, options["rollouts"], int(own.integers(2**31)))
        else:
            action = planner.plan(search, options.get("rollouts", ROLLOUTS)).action
        regret += max(problem.q(state).values()) - problem.q(state)[action]
        state, _ = problem.draw(state, action, world)
        if way == "search" and problem.actions(state):
            search.advance(state)
    return [{"regret": regret, "calls": problem.calls}]


def main() -> None:
    flag = {"nargs": "+", "choices": list(PROBLEMS), "default": list(PROBLEMS)}
    study, arguments = Study.from_command_line(__doc__, {"--only": flag})
    for name in arguments.only:
        common = {"problem": name} | (SMOKE_TEST if study.quick else {})
        rivals = {method: options | common for method, options in METHODS.items()}
        table = study.run(name, episode, rivals, EPISODES)
        study.report(name, compare(table, "base policy"))


if __name__ == "__main__":
    main()
