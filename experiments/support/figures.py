"""Regret curves and reliability diagrams."""

from itertools import cycle
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

COLOURS = {
    "phi": "#0072B2",
    "psi": "#009E73",
    "psi-ross": "#56B4E9",
    "uniform": "#999999",
    "uct": "#D55E00",
    "voi": "#E69F00",
    "halving": "#8C564B",
    "bayes-uct": "#CC79A7",
    "thompson": "#7B4FB5",
    "best-playout": "#000000",
}
OTHER_COLOURS = ("#E6007E", "#8DB600", "#002060", "#00CED1")  # for policies from outside
OURS = ("phi", "psi", "psi-ross")


def plot_curves(
    summary: pd.DataFrame, path: Path, title: str, label: str, optimum: float | None = None
) -> None:
    """Mean regret against budget with one standard error; `optimum` is added to it and drawn."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    others = cycle(OTHER_COLOURS)
    for method, rows in summary.reset_index().groupby("method", sort=False):
        style = "o-" if method in OURS or method not in COLOURS else ".--"
        heights = rows["regret"] + (optimum or 0)
        axes.errorbar(
            rows["budget"],
            heights,
            rows["se"],
            fmt=style,
            label=method,
            color=COLOURS.get(str(method)) or next(others),
            capsize=2,
            markersize=4,
        )
    if optimum is not None:
        axes.axhline(optimum, color="black", linestyle=":", label="optimum")
    budgets = summary.index.unique("budget")
    axes.set_xscale("log", base=2)
    axes.set_xticks(budgets, [str(budget) for budget in budgets])
    axes.set(title=title, xlabel="rollouts", ylabel=label)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def plot_reliability(table: pd.DataFrame, path: Path) -> None:
    """How often decisions were right against the `prob_best` claimed, in fifths of each kind's."""
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="black", linestyle=":")
    for kind, rows in table.groupby("kind", sort=False):
        fifths = rows.groupby(pd.qcut(rows["confidence"].rank(method="first"), 5), observed=True)
        claimed, right = fifths["confidence"].mean(), fifths["right"]
        axes.errorbar(claimed, right.mean(), right.sem(), fmt="o-", label=kind, markersize=4)
    axes.set(xlabel="prob_best of the chosen action", ylabel="share that were the best")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
