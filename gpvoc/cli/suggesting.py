"""`gpvoc suggest`."""

import io
import json
import sys
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gpvoc.cli.campaign import Campaign
from gpvoc.errors import DataError
from gpvoc.files import replace_file
from gpvoc.problem.options import is_numeric
from gpvoc.problem.space import Made
from gpvoc.tables.cells import as_text
from gpvoc.tables.sheet import Sheet

PLOTTED_COLUMNS, PLOTTED_OPTIONS = 11, 24


def suggest(
    campaign: Campaign, n: int, output: Path | None, plot: Path | None, as_json: bool
) -> None:
    table, sheet = campaign.table, Sheet(campaign.table)
    for note in table.notes:
        print(f"warning: {note}", file=sys.stderr)
    if not (designs := campaign.propose(n)):
        raise DataError("every design has been tried; add some with --values or --range.")
    if len(designs) < n:
        print(f"warning: only {len(designs)} untried designs are left.", file=sys.stderr)
    rows, predictions = list(map(sheet.row, designs)), campaign.predict(designs)
    best, gain = campaign.best, campaign.gain(designs)
    if plot:
        _plot(campaign, plot)
    if output:
        sheet.write(output, rows)

    def named(design: Made) -> dict[str, Any]:
        return dict(zip(table.names, design, strict=True))

    if as_json:
        proposals = [
            {"design": named(d), "predicted": p and p.middle, "interval": p and [p.low, p.high]}
            for d, p in zip_longest(designs, predictions or ())
        ]
        so_far = best and {"design": named(best[0]), "outcome": best[1]}
        summary = {"proposals": proposals, "best": so_far, "expected_gain": gain}
        return print(json.dumps(summary | {"warnings": table.notes}))
    extra = ["predicted", "90% interval"] if predictions else []
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name in (*table.names, *extra):
        shown.add_column(Text(_printable(name)), overflow="fold")
    for i, row in enumerate(rows):
        cells = [as_text(row[column]) for column in table.layout.chosen]
        if predictions:
            low, middle, high = predictions[i]
            cells += [f"{middle:.4g}", f"{low:.4g} to {high:.4g}"]
        shown.add_row(*(Text(_printable(cell)) for cell in cells))
    Console(highlight=False, width=None if sys.stdout.isatty() else 1000).print(shown)
    if best:
        print(f"Best so far: {best[1]:.6g}, from {named(best[0])}")
    if gain is None:
        print("There are too few outcomes to predict from, so this batch is spread out.")
    else:
        print(f"This batch is expected to improve on that by {gain:.3g}")
    if output:
        print(f"Saved {output}")


def _printable(text: Any) -> str:
    return "".join(c if c.isprintable() else "\ufffd" for c in str(text))


def _plot(campaign: Campaign, path: Path) -> None:
    """Progress, and the predicted outcome as each column alone is changed in the best design."""
    from matplotlib.figure import Figure

    table, best = campaign.table, campaign.best
    names = table.names[:PLOTTED_COLUMNS] if best and campaign.predict([best[0]]) else []
    width = min(len(names) + 1, 3)
    height = -(-(len(names) + 1) // width)
    figure = Figure(figsize=(4 * width, 3.2 * height), layout="constrained")
    progress = figure.add_subplot(height, width, 1)
    outcomes = np.array([outcome for outcome in table.outcomes if outcome == outcome])
    runs = np.arange(1, len(outcomes) + 1)
    progress.plot(runs, outcomes, ".", color="grey")
    progress.step(
        runs, campaign.sign * np.maximum.accumulate(campaign.sign * outcomes), where="post"
    )
    progress.set(title="Outcomes, and the best so far", xlabel="experiment")
    progress.set_ylabel(_printable(table.layout.header[table.layout.outcome]), parse_math=False)
    for column, name in enumerate(names):
        assert best
        _plot_effect(
            figure.add_subplot(height, width, column + 2),
            campaign,
            best[0],
            column,
            campaign.choices[name],
        )
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower() or "png")
    replace_file(path, content.getvalue())


def _plot_effect(
    axes: Any, campaign: Campaign, best: Made, column: int, options: Sequence[Any]
) -> None:
    options = options[:: -(-len(options) // PLOTTED_OPTIONS)]
    designs = [(*best[:column], option, *best[column + 1 :]) for option in options]
    low, middle, high = np.array(campaign.predict(designs)).T
    if is_numeric(options):
        axes.fill_between(options, low, high, alpha=0.2)
        axes.plot(options, middle, ".-")
    else:
        places = range(len(options))
        axes.errorbar(places, middle, [middle - low, high - middle], fmt="o")
        labels = [_printable(option)[:20] for option in options]
        axes.set_xticks(places, labels, rotation=40, ha="right", parse_math=False)
    axes.set_title(_printable(campaign.table.names[column]), parse_math=False)
