"""The picture that `--plot` saves."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpvoc import view
from gpvoc.cli.suggesting.campaign import Campaign
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.files import printable, replace_file
from gpvoc.problem.options import is_numeric

PLOTTED_COLUMNS, PLOTTED_OPTIONS = 11, 24


def save_plot(campaign: Campaign, path: Path) -> None:
    """Plot the front of several outcomes, progress by fidelity, or else progress and effects."""
    of_search = len(campaign.goals) > 1 or campaign.table.fidelities
    figure = view.plot(campaign.search) if of_search else _progress(campaign)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower() or "png")
    replace_file(path, content.getvalue())


def _progress(campaign: Campaign) -> Figure:
    table = campaign.table
    best = campaign.best
    goal = campaign.goals[0]
    names = table.names[:PLOTTED_COLUMNS] if best and campaign.predict([best.design]) else []
    width = min(len(names) + 1, 3)
    height = math.ceil((len(names) + 1) / width)
    figure = Figure(figsize=(4 * width, 3.2 * height), layout="constrained")
    progress = figure.add_subplot(height, width, 1)
    outcomes = np.array([outcome for outcome in table.outcomes if not math.isnan(outcome)])
    runs = np.arange(1, len(outcomes) + 1)
    merits = np.where(goal.violation(outcomes) > 0, -np.inf, goal.merit(outcomes))
    progress.plot(runs, outcomes, ".", color="grey")
    progress.step(runs, [outcomes[merits[:run].argmax()] for run in runs], where="post")
    progress.set(title="Outcomes, and the best so far", xlabel="experiment")
    progress.set_ylabel(printable(goal.name), parse_math=False)
    for column in range(len(names)):
        assert best
        _plot_effect(figure.add_subplot(height, width, column + 2), campaign, best.design, column)
    return figure


def _plot_effect(axes: Any, campaign: Campaign, best: DesignPath, column: int) -> None:
    """Plot the predicted outcome as one column alone is changed in the best design."""
    name, _, options, *_ = campaign.settings.all[column]
    options = options[:: math.ceil(len(options) / PLOTTED_OPTIONS)]
    designs = [(*best[:column], option, *best[column + 1 :]) for option in options]
    low, middle, high = np.array(*campaign.predict(designs).values()).T
    if is_numeric(options):
        axes.fill_between(options, low, high, alpha=0.2)
        axes.plot(options, middle, ".-")
    else:
        places = range(len(options))
        axes.errorbar(places, middle, [middle - low, high - middle], fmt="o")
        labels = [printable(option)[:20] for option in options]
        axes.set_xticks(places, labels, rotation=40, ha="right", parse_math=False)
    axes.set_title(printable(name), parse_math=False)
