"""Measured tables as design tasks."""

import math
from collections.abc import Hashable
from functools import cache

import numpy as np
import pandas as pd

from experiments.problems import measured
from experiments.problems.tasks import Design, Task

SMALL = ("barrel", "arylation", "nas-macro")
LARGE = ("fcnet-naval", "fcnet-protein", "gb1", "nas-201", "gpu-kernel")
FURTHER = ("tfbind", "dedispersion", "storm", "nmt")
# The file, its column of outcomes, whether they are to be minimised, and columns to leave out.
FILES = {
    "barrel": ("crossed_barrel.csv", "toughness", False, []),
    "arylation": ("direct_arylation.csv", "yield", False, []),
    "nas-macro": (measured.NAS_MACRO, "accuracy", False, []),
    "fcnet-naval": ("fcnet_naval.csv.gz", "loss", True, []),
    "fcnet-protein": ("fcnet_protein.csv.gz", "loss", True, []),
    "gb1": ("gb1.csv.gz", "fitness", False, []),
    "nas-201": ("nasbench201_cifar10.csv.gz", "accuracy", False, []),
    "gpu-kernel": ("kernel_convolution_a6000.csv", "time_ms", True, []),
    "tfbind": ("tfbind8_six6.csv.gz", "score", False, []),
    "dedispersion": ("gpu_dedispersion_a100.csv.gz", "time_ms", True, []),
    "storm": ("sw_storm_wordcount.csv.gz", "throughput", False, ["latency"]),
    "nmt": ("nmt_sw_en.csv.gz", "bleu", False, ["decode_time"]),
    "oer": ("oer_plate_a.csv.gz", "overpotential", True, []),
}


class Table(Task):
    """Replays one of a design's measurements at random. A design with none fails."""

    def __init__(self, rows: pd.DataFrame, target: str, minimise: bool) -> None:
        names = [name for name in rows if name != target]
        self.outcomes: dict[tuple[Hashable, ...], list[float]] = {}
        for *design, value in zip(*(rows[c].tolist() for c in (*names, target)), strict=True):
            self.outcomes.setdefault(tuple(design), []).append(value)
        self._sign = -1 if minimise else 1
        self.gains = {d: self._sign * sum(v) / len(v) for d, v in self.outcomes.items()}
        self._ordered = np.sort([gain for gain in self.gains.values() if not math.isnan(gain)])
        self.best_firsts = {d[0] for d, gain in self.gains.items() if gain == self._ordered[-1]}
        choices = {name: sorted(set(rows[name].tolist())) for name in names}
        whole = len(self.outcomes) == math.prod(map(len, choices.values()))
        super().__init__(choices, self._replay, self._rank, minimise, None if whole else self._has)

    def _has(self, design: Design) -> bool:
        return tuple(design.values()) in self.outcomes

    def _replay(self, design: Design, rng: np.random.Generator) -> float:
        values = self.outcomes[tuple(design.values())]
        return values[rng.integers(len(values))]

    def _rank(self, design: Design) -> dict[str, float]:
        gain, ordered = self.gains[tuple(design.values())], self._ordered
        gain = ordered[0] if math.isnan(gain) else gain
        better = len(ordered) - int(np.searchsorted(ordered, gain, side="right"))
        return {"regret": ordered[-1] - gain, "rank": better + 1, "share": gain / ordered[-1]}


@cache
def load(folder: str, name: str, part: tuple[str, Hashable] | None = None) -> Table:
    """A table; or the `part` of it in which one column has one value, without that column."""
    file, target, minimise, unused = FILES[name]
    if file == measured.NAS_MACRO:
        rows = measured.nas_macro(folder)
    else:
        rows = measured.read(folder, file).drop(columns=unused)
    if "sequence" in rows:
        letters = rows["sequence"].str
        sites = {f"site {i}": letters[i] for i in range(letters.len().max())}
        rows = pd.DataFrame(sites | {target: rows[target]})
    if part:
        rows = rows[rows[part[0]] == part[1]].drop(columns=part[0])
    return Table(rows, target, minimise)
