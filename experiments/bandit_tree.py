"""The paper's bandit trees: height 7, depth 4, budgets to 128."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

import gpvoc
from experiments.support import methods, paper
from experiments.support.figures import plot_curves
from experiments.support.runner import Options, Rows, Study, compare_by_budget

BUDGETS = (8, 16, 32, 64, 128)
DEPTH, TUNING_TREES, PSI_TREES = 4, 300, 2500


class Setting(NamedTuple):
    title: str
    correlated: bool
    noise: float
    trees: int

    @property
    def spread(self) -> float:
        """The standard deviation of a random arm's return."""
        return math.sqrt((1 if self.correlated else 0.1**2 / 12) + self.noise)


# The paper's N(0, 0.01) may give a variance or a standard deviation, so both are run.
SETTINGS = {
    "correlated": Setting("Correlated arms", True, 0.1, 10_000),
    "uncorrelated": Setting("Uncorrelated arms, noise variance 0.01", False, 0.01, 5000),
    "uncorrelated-quiet": Setting("Uncorrelated arms, noise deviation 0.01", False, 1e-4, 5000),
}


# What `tuned` chooses on correlated trees. A quick run takes it as given.
QUICK_METHODS: dict[str, Options] = {
    "uct": {"policy": "uct", "exploration": 2.87},
    "phi": {"policy": "phi", "depth": DEPTH, "optimism": 0, "signal": 0.25, "lengthscale": 4},
}
QUICK_TREES = 500


class StepsOnly(gpvoc.MDP):
    """The same problem without its list of transitions."""

    def __init__(self, problem: gpvoc.MDP) -> None:
        vars(self).update(
            {name: getattr(problem, name) for name in ("actions", "step", "payoff", "features")}
        )


def make(options: Options, seed: int) -> tuple[gpvoc.envs.BanditTree, gpvoc.Planner]:
    setting, prior = SETTINGS[options.get("setting", "correlated")], None
    tree = gpvoc.envs.BanditTree(seed=seed, correlated=setting.correlated, noise=setting.noise)
    if "signal" in options:
        total, mean = setting.spread**2, 0.5 + options["optimism"] * setting.spread
        variance, noise = options["signal"] * total, (1 - options["signal"]) * total
        prior = methods.normal_prior(mean, variance, noise, options.get("lengthscale"))
    return tree, methods.planner(
        StepsOnly(tree) if options.get("sampled") else tree, options, seed, prior
    )


def regret(tree: gpvoc.envs.BanditTree, decision: gpvoc.Decision) -> float:
    values = tree.optimal_values()
    return max(values.values()) - values[decision.action]


def episode(options: Options, seed: int) -> Rows:
    """One search, whose decision is read at each budget on the way."""
    tree, planner = make(options, seed)
    search, rows = planner.search(tree.root), []
    for budget in options.get("budgets", BUDGETS):
        decision = planner.plan(search, budget)
        rows.append({"budget": budget, "regret": regret(tree, decision)})
    return rows


def tuned(study: Study, name: str, own: Sequence[str] = ()) -> dict[str, Options]:
    setting = SETTINGS[name]
    grids = {
        p: methods.exploration_grid(p, setting.spread, setting=name) for p in methods.ROOT_BANDITS
    }
    for policy in (*methods.VOC_AND_UNIFORM, *methods.INDEPENDENT, *own):
        rbf = setting.correlated and policy not in methods.INDEPENDENT
        third = (
            {"lengthscale": (4, 8)}
            if rbf
            else {"exploration": (setting.spread / 3, setting.spread)}
        )
        fixed = {"policy": policy, "depth": DEPTH, "setting": name} | methods.fingerprint(policy)
        grids[policy] = methods.grid(fixed, optimism=(0, 0.5, 1), signal=(0.05, 0.25), **third)
    return study.tune(name, episode, grids, TUNING_TREES, budgets=BUDGETS[-1:])


def results(study: Study, name: str, own: Sequence[str] = ()) -> pd.DataFrame:
    best = tuned(study, name, own)
    for policy in ("psi", "psi-ross"):
        best[policy] |= {"seeds": PSI_TREES}
    return study.run(name, episode, best, SETTINGS[name].trees)


def check_main_claim(study: Study, own: Sequence[str]) -> None:
    rivals = paper.with_own_policies(QUICK_METHODS, own)
    table = study.run("correlated", episode, rivals, QUICK_TREES, quick_seeds=QUICK_TREES)
    summary = compare_by_budget(table, "uct")
    plot_curves(summary, study.out / "correlated.png", SETTINGS["correlated"].title, "mean regret")
    print("The paper's claim: on correlated bandit trees, VOC-phi has less regret than UCT.")
    paper.print_verdict(study, summary, BUDGETS[-1], "trees", "Regret")


def main() -> None:
    study, arguments = Study.from_command_line(__doc__, methods.POLICY_FLAG)
    if study.quick:
        check_main_claim(study, arguments.policy)
        return
    for name, setting in SETTINGS.items():
        table = results(study, name, arguments.policy)
        summary = compare_by_budget(table, "uct")
        study.report(name, summary)
        study.report(f"{name}-against-phi", compare_by_budget(table, "phi"))
        study.report(
            f"{name}-ross",
            compare_by_budget(table[table["method"].isin(["psi", "psi-ross"])], "psi"),
        )
        plot_curves(summary, study.out / f"{name}.png", setting.title, "mean regret")


if __name__ == "__main__":
    main()
