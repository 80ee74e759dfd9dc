"""Seeing a search: a plot of its posterior and its rollouts, and its tree as Graphviz text."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from gpvoc.core.policies import Default
from gpvoc.core.recommendation import Inflation, draw_root_values
from gpvoc.core.tree.cut import Cut
from gpvoc.files import printable
from gpvoc.problem.fidelities import Fidelities
from gpvoc.search.search import Search, log_of
from gpvoc.search.trial_log import TrialLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpvoc.extensions.designs.outcomes.frontier import TradeOffs
    from gpvoc.extensions.designs.outcomes.goals import Goal

__all__ = ["plot", "to_dot"]

PLOTTED_ACTIONS, LABEL_LENGTH = 10, 60


def plot(search: Search) -> "Figure":
    """Plot the leading root actions' posteriors and each leaf's rollouts. It needs Matplotlib.

    With several outcomes, it draws the front instead. With fidelities, it draws the results at each
    and the best so far, against what has been spent.
    """
    from matplotlib.figure import Figure

    log = log_of(search)
    answer = log.frontier.decide(Default(), np.random.default_rng(0))
    if log.traits.declared and len(goals := log.traits.declared.goals) > 1:
        return _plot_front(answer.trade_offs, goals)
    if log.dynamics.fidelities:
        return _plot_spending(log, log.dynamics.fidelities)
    leaves = log.frontier.leaves()
    actions = answer.actions
    cut = leaves.cut
    draws = answer.draws
    if draws is None:  # UCT on an interval decides without the posterior
        model = leaves.model
        rng = np.random.default_rng(0)
        draws, _ = draw_root_values(model.tree, [model.belief], Inflation(), rng)
    draws = cut.sign * draws
    leading = np.argsort(-cut.sign * np.median(draws, axis=1), kind="stable")[:PLOTTED_ACTIONS]
    colours = {int(choice): f"C{rank}" for rank, choice in enumerate(leading)}
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    values, rollouts = figure.subplots(1, 2, width_ratios=(2, 3))

    for row, (choice, colour) in enumerate(colours.items()):
        low, lower, middle, upper, high = np.quantile(draws[choice], [0.05, 0.25, 0.5, 0.75, 0.95])
        values.hlines([row, row], [low, lower], [high, upper], colour, linewidths=[1.5, 6])
        values.plot(middle, row, "o", color="white", markeredgecolor=colour, markersize=8)
    values.set_yticks(range(len(colours)), [_short(actions[c]) for c in colours], parse_math=False)
    values.set(title="Root actions", xlabel="value: median, 50% and 90% intervals")
    values.set_ylim(len(colours) - 0.5, -0.5)

    counts = leaves.model.counts
    visited = np.flatnonzero(counts).tolist()
    firsts = _likeliest_first_choices(cut)
    by_action = {actions[choice]: colour for choice, colour in colours.items()}
    paints = [by_action.get(cut.graph.actions[0][firsts[leaf]], "grey") for leaf in visited]
    rollouts.vlines(
        visited, 0, counts[visited], paints, linewidths=np.clip(200 / (len(counts) + 1), 1, 12)
    )
    rollouts.set(title="Rollouts", xlabel="leaf, coloured by the root action likeliest to reach it")
    rollouts.set(xlim=(-1, len(counts)), ylim=(0, counts.max(initial=1) * 1.05))
    for axis in (rollouts.xaxis, rollouts.yaxis):
        axis.get_major_locator().set_params(integer=True)
    for axes in (values, rollouts):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _plot_front(trade_offs: "TradeOffs", goals: Sequence["Goal"]) -> "Figure":
    """Plot each pair of objectives, and the first objective against each other outcome."""
    from matplotlib.figure import Figure

    goals = sorted(goals, key=lambda goal: not goal.objective)
    pairs = [(x, y) for x, y in combinations(goals, 2) if y.objective or x is goals[0]]
    width = min(len(pairs), 3)
    front = list(trade_offs.front.values())
    height = math.ceil(len(pairs) / width)
    measured = list(trade_offs.measured.values())
    figure = Figure(figsize=(1 + 4.2 * width, 3.8 * height), layout="constrained")
    for place, (x, y) in enumerate(pairs, 1):
        axes = figure.add_subplot(height, width, place)
        for label, designs, size, colour, marker in (
            ("measured", measured, 16, "silver", "o"),
            ("front", front, 30, "C0", "o"),
            ("compromise", front[:1], 150, "C1", "*"),
        ):
            across, up = ([design[goal.name] for design in designs] for goal in (x, y))
            axes.scatter(across, up, size, color=colour, marker=marker, label=label)
        for goal, axis, line in ((x, axes.xaxis, axes.axvline), (y, axes.yaxis, axes.axhline)):
            estimated = " (estimated)" if goal.name in trade_offs.estimated else ""
            axis.set_label_text(_short(goal.name) + estimated, parse_math=False)
            for mark in (goal.low, goal.high, goal.aim):
                if mark is not None and np.isfinite(mark):
                    line(mark, color="grey", linestyle=":" if mark is goal.aim else "--")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(handles=figure.axes[0].collections, loc="outside upper center", ncols=3)
    return figure


def _plot_spending(log: TrialLog, fidelities: Fidelities) -> "Figure":
    """Plot each fidelity apart, since their units may differ. Added results count at their cost."""
    from matplotlib.figure import Figure

    goal = next(iter(log.traits.declared.goals), None) if log.traits.declared else None
    trials = log.in_turn()
    count = len(fidelities.names)
    numbers = np.array([fidelity % count for fidelity, _ in trials], np.int64)
    spent = np.array(fidelities.costs)[numbers].cumsum()
    told = [next(iter(x.values())) if isinstance(x, dict) else x for _, x in trials]
    results = np.array(told, np.float64)
    figure = Figure(figsize=(7, 0.8 + 1.9 * count), layout="constrained")
    for number, axes in enumerate(figure.subplots(count, sharex=True)):
        own = (numbers == number) & ~np.isnan(results)
        values = results[own]
        merits = log.frontier.sign * values
        if goal:
            merits = np.where(goal.violation(values) > 0, -np.inf, goal.merit(values))
        axes.plot(spent[own], values, ".", color="grey")
        if best := [values[merits[:end].argmax()] for end in range(1, len(values) + 1)]:
            axes.step([*spent[own], spent[-1]], [*best, best[-1]], f"C{number}", where="post")
        title = f"{_short(fidelities.names[number])}, at {fidelities.costs[number]:g} each"
        axes.set_title(title, parse_math=False)
        axes.set_ylabel("results, and the best")
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("spent")
    return figure


def to_dot(search: Search, max_states: int = 200) -> str:
    """Return the tree as Graphviz text, nearest states first. Leaves are boxes, chances points."""
    leaves = log_of(search).frontier.leaves()
    cut = leaves.cut
    graph = leaves.cut.graph
    places = sorted([*cut.branches, *cut.payoffs], key=lambda place: place[1])[:max_states]
    counts = leaves.model.counts
    means = leaves.model.surrogate.warp.undo(leaves.model.belief.means)
    lines = ["digraph search {", "  rankdir=LR;"]
    named = set()

    def estimate(leaf: int) -> str:
        return f"{means[leaf]:.4g} (rollouts: {counts[leaf]:.0f})"

    def state_node(state: int, depth: int) -> str:
        name = f"s{state}_{depth}"
        if name not in named:
            named.add(name)
            label = _escaped(graph.states[state])
            leaf = cut.payoffs.get((state, depth))
            if leaf is None:
                lines.append(f'  {name} [label="{label}"];')
            else:
                lines.append(f'  {name} [shape=box, label="{label}\\n{estimate(leaf)}"];')
        return name

    for state, depth in places:
        source = state_node(state, depth)
        for choice, branch in cut.branches.get((state, depth), {}).items():
            target = f"{source}_{choice}"
            if not isinstance(branch, list):
                text = estimate(branch) if isinstance(branch, int) else f"{branch:.4g} (proven)"
                lines.append(f'  {target} [shape=box, label="{text}"];')
            elif len(branch) == 1:
                target = state_node(branch[0].state, depth + 1)
            else:
                lines.append(f"  {target} [shape=point];")
                for probability, after, *_ in branch:
                    reached = state_node(after, depth + 1)
                    lines.append(
                        f'  {target} -> {reached} [style=dashed, label="{probability:.3g}"];'
                    )
            lines.append(
                f'  {source} -> {target} [label="{_escaped(graph.actions[state][choice])}"];'
            )
    return "\n".join([*lines, "}\n"])


def _likeliest_first_choices(cut: Cut) -> dict[int, int]:
    """Return for each leaf the root action that is likeliest to lead to it."""
    ways = {(0, 0): (1.0, 0)}
    firsts = {}
    for (state, depth), branches in cut.branches.items():
        for choice, branch in branches.items():
            chance, first = ways[state, depth] if depth else (1.0, choice)
            if isinstance(branch, int):
                firsts[branch] = first
            elif isinstance(branch, list):
                for outcome in branch:
                    below = (outcome.state, depth + 1)
                    way = (chance * outcome.probability, first)
                    ways[below] = max(way, ways.get(below, way))
    return firsts | {leaf: ways[place][1] for place, leaf in cut.payoffs.items()}


def _short(value: Any) -> str:
    text = printable(" ".join(str(value).split()))
    return text if len(text) <= LABEL_LENGTH else text[: LABEL_LENGTH - 1] + "…"


def _escaped(value: Any) -> str:
    """Return text that Graphviz shows as it is, within double quotes."""
    lines = map(_short, str(value).splitlines()[:20])
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return "\\n".join(line.translate(escapes) for line in lines)
