"""What a study prints under `--quick`: one short table, with a line for each of its own tables."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

COUNTS = ("seed", "seeds", "budget", "size", "n")  # columns that are not measurements
LAYOUT = "{:<24} {:<20} {:<32} {}"


def heading(folder: Path) -> str:
    return (
        "This is a smoke test: it shows that the study runs, on too few seeds to compare methods.\n"
        f"The whole tables are in {folder}. Leave out --quick for the real figures.\n\n"
        + LAYOUT.format("table", "column", "lowest", "highest")
    )


def line(name: str, table: pd.DataFrame) -> str:
    """Return the lowest and highest rows of the first measurement in a table that has a value."""
    for column, values in table.select_dtypes("number").items():
        finite = values[np.isfinite(values)].sort_values()
        if column not in COUNTS and len(finite):
            lowest = f"{finite.iloc[0]:.3g} ({_label(finite.index[0])})"
            highest = f"{finite.iloc[-1]:.3g} ({_label(finite.index[-1])})"
            return LAYOUT.format(name, _label(column), lowest, highest)
    return f"{name:<24} has no figures from so few seeds"


def _label(key: Hashable) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(str, key))
    return str(key)
