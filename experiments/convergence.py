"""Random MDPs, half with rare outcomes: does regret fall, and are confident claims right?"""

from experiments.problems.random_mdp import RandomMdp
from experiments.support import methods
from experiments.support.runner import Options, Rows, Study, compare_by_budget

BUDGETS, PROBLEMS, TUNING_PROBLEMS = (200, 1500), 100, 30
SPREAD = 4.0  # about the standard deviation of a return
SURE = 0.95


def episode(options: Options, seed: int) -> Rows:
    problem, rows = RandomMdp(seed, rare=seed % 2 == 1), []
    truth = problem.true_values()
    for budget in options.get("budgets", BUDGETS):
        decision = methods.planner(problem, options, seed).plan(problem.root, budget)
        regret = truth.max() - truth[decision.action]
        sure = decision.prob_best is not None and decision.prob_best[decision.action] >= SURE
        rows.append(
            {
                "budget": budget,
                "regret": regret,
                "value error": abs(decision.values[decision.action] - truth[decision.action]),
                "sure": float(sure),
                "sure and wrong": float(sure and regret > 1e-9),
                "calls": decision.model_calls,
            }
        )
    return rows


def main() -> None:
    study, _ = Study.from_command_line(__doc__)
    grids = {"uct": methods.exploration_grid("uct", SPREAD)}
    rivals = study.tune("convergence", episode, grids, TUNING_PROBLEMS, budgets=[600])
    rivals |= {"default": {}, "random": {"policy": "uct", "budgets": [1]}}
    table = study.run("convergence", episode, rivals, PROBLEMS)
    study.report("convergence", compare_by_budget(table.query("budget > 1"), "uct"))
    at_random = table.query("budget == 1")[["regret"]].agg(["mean", "sem"])
    study.report("convergence-at-random", at_random)


if __name__ == "__main__":
    main()
