"""Finding the columns that follow from others, and so are no settings."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

Floats = NDArray[np.float64]  # `gpvoc.arrays` has it too, but a table is read before torch loads
Values = Mapping[str, Sequence[Any]]  # each column's values, with None where it is blank

CHANCE = 0.01  # the most that a free setting would have of following a category by coincidence
SPARE_ROWS = 4  # distinct rows beyond a sum's terms, that must bear it out
ROUNDED = 0.005  # of a column's range, by which its recorded digits may miss a formula


class Attribute(NamedTuple):
    """A column that has one value for each option of a category, as a ligand's cone angle does."""

    owner: str
    by_option: Mapping[Hashable, Any]

    @property
    def role(self) -> str:
        return f"goes with {self.owner}"

    def value(self, design: Mapping[str, Any]) -> Any:
        return self.by_option.get(design[self.owner])


class Total(NamedTuple):
    """A column that is a weighted sum of others, plus a constant."""

    weights: Mapping[str, float]
    constant: float = 0.0

    @property
    def is_plain(self) -> bool:
        return not self.constant and set(self.weights.values()) == {1}

    @property
    def role(self) -> str:
        return f"{'the sum of' if self.is_plain else 'follows from'} {', '.join(self.weights)}"

    def value(self, design: Mapping[str, Any]) -> float:
        total = self.constant + sum(w * design[name] for name, w in self.weights.items())
        return float(f"{total:.{12 if self.is_plain else 6}g}")


Derived = Attribute | Total


def attributes(columns: Values, kept: Collection[str]) -> dict[str, Attribute]:
    """Return the columns that go with a category, apart from those to be `kept` as settings."""
    rows = list(dict.fromkeys(zip(*columns.values(), strict=True)))  # repeats show nothing
    distinct = {name: [row[i] for row in rows] for i, name in enumerate(columns)}
    owners = [name for name, values in distinct.items() if any(isinstance(v, str) for v in values)]
    found: dict[str, Attribute] = {}
    for owner in sorted(owners, key=lambda name: -len(set(distinct[name]))):
        if owner in found:
            continue
        taken = {owner, *kept, *found, *(attribute.owner for attribute in found.values())}
        for name in (name for name in columns if name not in taken):
            pairs = set(zip(distinct[owner], distinct[name], strict=True))
            agreeing = sum((n / len(rows)) ** 2 for n in Counter(distinct[name]).values())
            if len(dict(pairs)) == len(pairs) and agreeing ** (len(rows) - len(pairs)) < CHANCE:
                found[name] = Attribute(owner, dict(pairs))
    return found


def totals(columns: Values) -> dict[str, Total]:
    """Return the columns that are sums of others. Of two that are in step, it is the later."""
    free, found = _numeric(columns), {}
    for name in reversed(list(free)):
        others = {other: values for other, values in free.items() if other != name}
        if total := _sum_of(free[name], others):
            found[name] = total
            del free[name]
    # A total of totals would need them first, so its terms are spelt out.
    return {name: _sum_of(np.array(columns[name], float), free) or found[name] for name in found}


def restatements(columns: Values, outcomes: Sequence[float]) -> Iterator[tuple[str, str]]:
    """Yield the name and the role of each column that only restates a target."""
    rows = [row for row, outcome in enumerate(outcomes) if not math.isnan(outcome)]
    target = np.array(outcomes)[rows]
    numbers = _numeric({name: [values[row] for row in rows] for name, values in columns.items()})
    if len(set(target)) <= SPARE_ROWS:
        return
    ranks = [name for name, values in numbers.items() if _is_rank(values, target)]
    yield from ((name, "the target's rank") for name in ranks)
    mean = _sum_of(target, {name: v for name, v in numbers.items() if name not in ranks})
    if mean is None or len(mean.weights) < 2:
        return
    folds = np.column_stack([numbers[name] for name in mean.weights])
    if _close(folds.mean(axis=1), target):
        yield from ((name, "the target's folds") for name in mean.weights)
        for name, values in numbers.items():
            if any(_close(folds.std(axis=1, ddof=ddof), values) for ddof in (0, 1)):
                yield name, "the spread of the target's folds"


def _numeric(columns: Values) -> dict[str, Floats]:
    """Return the columns of numbers that have no blanks, and that vary."""
    return {
        name: np.array(values, np.float64)
        for name, values in columns.items()
        if len(set(values)) > 1 and all(isinstance(value, int | float) for value in values)
    }


def _sum_of(column: Floats, others: Mapping[str, Floats]) -> Total | None:
    """Return a column as a sum of others with positive weights, if enough rows show it is one."""
    if not others:
        return None
    table = np.column_stack(list(others.values()))
    centred, spreads = table - table.mean(axis=0), np.ptp(table, axis=0)
    shares = nnls(centred / spreads, column - column.mean(), maxiter=100 * len(others))[0]
    terms = np.flatnonzero(shares > 2 * ROUNDED * np.ptp(column))
    parts, names = table[:, terms], np.array(list(others))[terms].tolist()
    if not len(terms) or len(np.unique(parts, axis=0)) < len(terms) + SPARE_ROWS:
        return None
    if _close(parts.sum(axis=1), column):
        return Total(dict.fromkeys(names, 1.0))
    design = np.column_stack([parts, np.ones(len(column))])
    *weights, constant = solution = np.linalg.lstsq(design, column)[0].tolist()
    fits = _close(design @ solution, column)
    return Total(dict(zip(names, weights, strict=True)), constant) if fits else None


def _close(computed: Floats, recorded: Floats) -> bool:
    """Return whether values agree as far as their recorded digits, and their range, can show."""
    decimals = next(
        (d for d in range(12) if np.allclose(recorded.round(d), recorded, 1e-12, 0)), 12
    )
    error = min(10.0**-decimals, 4 * ROUNDED * np.ptp(recorded)) + 1e-9 * np.ptp(recorded)
    return bool(np.abs(computed - recorded).max() <= error)


def _is_rank(values: Floats, target: Floats) -> bool:
    """Return whether some values count the target's order from 1, with ties broken in any way."""
    if values.min() >= 2 or len(set(values)) < len(set(target)):
        return False
    for gains in (target, -target):
        lowest = 1 + np.searchsorted(np.unique(gains), gains)
        within = (lowest <= values) & (values <= np.searchsorted(np.sort(gains), gains, "right"))
        if within.all() and (np.diff(gains[np.argsort(values)]) >= 0).all():
            return True
    return False
