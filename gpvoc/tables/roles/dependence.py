"""Columns that follow exactly from others, and so cannot be set freely.

There are three forms. A column y is

    an attribute of a category c,   y = table[c],          as a ligand's cone angle is;
    a total,                        y = k + Σ wᵢ xᵢ,       with weights wᵢ > 0;
    a product,                      y = k Π xᵢ^eᵢ,         with eᵢ a multiple of ±½, as in a ratio.

A formula must hold in every row, as closely as the recorded digits can show, and in enough
different rows to rule out a coincidence.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from gpvoc.tables.levels import Floats
from gpvoc.tables.roles.profile import Profile, groups_of
from gpvoc.tables.roles.records import is_serial

CHANCE = 0.01  # A free setting would follow a category by coincidence at most this often.
NUMBERED_CHANCE = 0.001  # The same for a category of numbers, since any column might be one.
SPARE_ROWS = 4  # So many different rows, beyond one for each term, must bear a formula out.
ROUNDED = 0.02  # A column's recorded digits may miss a formula by this share of its range.
MOST_FACTORS = 6  # The search for a product stops at so many columns.
MOST_COLUMNS = 150  # Formulas are not sought among more columns, as the time grows with their cube.
SEARCHED_ROWS = 300  # A formula is sought in about so many rows, and then checked in all.


class Attribute(NamedTuple):
    """A column that has one value for each option of its `owner`."""

    owner: str
    by_option: Mapping[Hashable, Any]

    @property
    def terms(self) -> list[str]:
        return [self.owner]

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
    def terms(self) -> list[str]:
        return list(self.weights)

    @property
    def is_plain(self) -> bool:
        return not self.constant and set(self.weights.values()) == {1}

    @property
    def role(self) -> str:
        return f"{'the sum of' if self.is_plain else 'follows from'} {', '.join(self.weights)}"

    def value(self, design: Mapping[str, Any]) -> float | None:
        if any(design[name] is None for name in self.weights):
            return None
        total = self.constant + sum(w * design[name] for name, w in self.weights.items())
        return float(f"{total:.{12 if self.is_plain else 6}g}")


class Product(NamedTuple):
    """A column that is a product of powers of others, times a constant."""

    powers: Mapping[str, float]
    factor: float

    @property
    def terms(self) -> list[str]:
        return list(self.powers)

    @property
    def role(self) -> str:
        return f"follows from {', '.join(self.powers)}"

    def value(self, design: Mapping[str, Any]) -> float | None:
        """Return a design's value, or None if it has none, as when it divides by zero."""
        if any(design[name] is None for name in self.powers):
            return None
        try:
            product = math.prod(math.pow(design[name], e) for name, e in self.powers.items())
        except (ValueError, OverflowError):
            return None
        return float(f"{self.factor * product:.6g}")


Formula = Total | Product
Derived = Attribute | Formula


def derived_columns(
    columns: list[Profile], sources: Collection[str], kept: Collection[str]
) -> dict[str, Derived]:
    """Return the rule of each column that follows from others. An attribute's table is left empty.

    A formula is preferred to a numbered category, since it also holds for untried values.

    Args:
        sources: The columns from which others may follow.
        kept: Columns that the user has spoken of as settings. One of these is returned only if it
            is a total, since then none of its parts can give way instead.
    """
    texts = [column for column in columns if column.name in sources and not column.is_numeric]
    found: dict[str, Derived] = dict(_attributes(texts, columns, kept))
    rest = [column for column in columns if column.name not in found]
    formulas = _formulas(rest, sources, kept)
    rest = [column for column in rest if column.name not in formulas]
    numbered = [column for column in rest if column.name in sources and column.is_complete]
    numbered = [column for column in numbered if column.is_whole or column.is_round]
    in_use = {term for rule in (*found.values(), *formulas.values()) for term in rule.terms}
    return found | formulas | _attributes(numbered, rest, {*kept, *in_use})


def group_labels(columns: list[Profile]) -> list[Profile]:
    """Return the columns that number the combinations of others, as "Mix 17" does a recipe.

    Such a column fixes those others, just as a ligand fixes its descriptors. But descriptors have
    about as many values as there are ligands, while settings reuse a few values in new
    combinations. A serial number that fixes every other column is a label in any case.
    """
    columns = [column for column in columns if column.varies]
    labels = []
    for owner in (column for column in columns if column.count > 3 and is_serial(column)):
        rows = len(owner.codes)
        if owner.count == rows:
            continue
        fixed = _fixed_by(owner, columns)
        reused = [column for column in fixed if 2 * column.count <= owner.count]
        combinations = groups_of(reused, rows).max() + 1
        combines = 2 * len(reused) > len(fixed) and combinations >= 0.8 * owner.count
        if len(fixed) > 1 and (combines or len(fixed) == len(columns) - 1):
            labels.append(owner)
    return labels


def formula_of(column: Profile, others: Sequence[Profile]) -> Formula | None:
    """Return a column as a total or a product of others, in the rows where it has a number."""
    rows = np.flatnonzero(~np.isnan(column.numbers))
    if len(column.values) < 2 or len(others) > MOST_COLUMNS:
        return None
    sample = rows
    if len(rows) > SEARCHED_ROWS:
        sample = np.random.default_rng(0).choice(rows, SEARCHED_ROWS, replace=False)
    others = [other for other in others if np.ptp(other.numbers[sample]) > 0]  # false of NaN
    if not others:
        return None
    return _total(column, others, sample) or _product(column, others, sample)


def agrees(computed: Floats, column: Profile, slack: Floats | float = 0.0) -> bool:
    """Return whether values match a column to its last digit, or within some further `slack`."""
    span = np.ptp(column.values)
    error = np.minimum(_last_digit(column) + slack, ROUNDED * span) + 1e-5 * span
    return bool((np.abs(computed - column.numbers) <= error)[~np.isnan(column.numbers)].all())


def _attributes(
    owners: list[Profile], columns: list[Profile], kept: Collection[str]
) -> dict[str, Attribute]:
    """Return the columns that one of the `owners` fixes in more rows than chance would explain."""
    found: dict[str, Attribute] = {}
    if not columns:
        return found
    # A repeat of a whole row is no further evidence.
    witnesses = np.unique(groups_of(columns, len(columns[0].codes)), return_index=True)[1]
    taken = set(kept)
    for owner in sorted(owners, key=lambda owner: (-owner.count, not is_serial(owner))):
        if owner.name in found or not 1 < owner.count < len(witnesses):
            continue
        for column in _fixed_by(owner, [column for column in columns if column.name not in taken]):
            shares = np.bincount(column.codes[witnesses] + 1) / len(witnesses)
            chance = (shares @ shares) ** (len(witnesses) - owner.count)
            if owner.is_numeric:
                # Without this, a setting that was changed only once would go with any other.
                is_category = owner.count > 2 and (is_serial(owner) or column.count == owner.count)
                follows = is_category and chance < NUMBERED_CHANCE
            else:
                follows = chance < CHANCE
            if follows:
                found[column.name] = Attribute(owner.name, {})
                taken |= {owner.name, column.name}
    return found


def _fixed_by(owner: Profile, columns: list[Profile]) -> list[Profile]:
    """Return the other columns that have the same cell wherever `owner` has."""
    _, firsts, options = np.unique(owner.codes, return_index=True, return_inverse=True)
    twins = firsts[options]  # for each row, the first one with the same option
    repeats = np.flatnonzero(twins != np.arange(len(twins)))
    if not len(repeats):
        return []
    row = repeats[-1]  # One row rules out most columns, which matters in a wide sheet.
    return [
        column
        for column in columns
        if column is not owner
        and column.count <= owner.count
        and column.codes[row] == column.codes[twins[row]]
        and (column.codes == column.codes[twins]).all()
    ]


def _formulas(
    columns: list[Profile], sources: Collection[str], kept: Collection[str]
) -> dict[str, Formula]:
    """Return the columns that are formulas of others.

    Any term of a product could be written in terms of the rest. The one that was computed is taken
    to be the one that is not round, or else has the most values, or else comes last.
    """
    columns = [column for column in columns if column.is_complete and column.varies]
    found: dict[str, Formula] = {}
    if len(columns) > MOST_COLUMNS:
        return found
    by_freedom = sorted(columns, key=lambda c: (c.name in kept, c.is_round, -c.count, -c.place))
    for column in by_freedom:
        others = [
            c for c in columns if c.name in sources and column.name not in sources_of(c.name, found)
        ]
        free = [other for other in others if other.name not in found]
        formula = formula_of(column, free)
        if formula is None and len(free) < len(others):  # It may be a ratio to a total.
            formula = formula_of(column, others)
        # Round levels that some readings happen to fit were not computed from them.
        if isinstance(formula, Total) and not formula.is_plain and column.is_round:
            terms = [other for other in others if other.name in formula.terms]
            formula = None if any(term.is_scattered for term in terms) else formula
        if formula and (column.name not in kept or isinstance(formula, Total)):
            found[column.name] = formula
    return found


def sources_of(name: str, rules: Mapping[str, Derived]) -> set[str]:
    """Return a column's name, and those of all the columns that it is computed from."""
    terms = rules[name].terms if name in rules else []
    return {name}.union(*(sources_of(term, rules) for term in terms))


def _total(column: Profile, others: list[Profile], sample: Any) -> Total | None:
    """Return a column as a total. Non-negative least squares leaves out the needless terms."""
    y = column.numbers[sample]
    x = np.column_stack([other.numbers[sample] for other in others])
    scaled = (x - x.mean(axis=0)) / np.ptp(x, axis=0)
    shares, miss = nnls(scaled, y - y.mean(), maxiter=100 * len(others))
    terms = [others[j] for j in np.flatnonzero(shares > ROUNDED / 2 * np.ptp(y))]
    if miss > ROUNDED * np.ptp(y) * math.sqrt(len(y)) or not _borne_out(terms, sample):
        return None
    names = [term.name for term in terms]
    parts = np.column_stack([term.numbers for term in terms])
    if agrees(parts.sum(axis=1), column):
        return Total(dict.fromkeys(names, 1.0))
    design = np.column_stack([parts, np.ones(len(parts))])
    solution = np.linalg.lstsq(design[sample], y)[0]
    if not agrees(design @ solution, column):
        return None
    return Total(dict(zip(names, solution[:-1].tolist(), strict=True)), float(solution[-1]))


def _product(column: Profile, others: list[Profile], sample: Any) -> Product | None:
    """Return a column as a product, which is a weighted sum of logarithms.

    Factors are added one by one, each time the one that explains most of what is left. One that
    was added in error ends with the power 0.
    """
    sample = sample[column.numbers[sample] > 0]
    others = [other for other in others if (other.numbers[sample] > 0).all()]
    if column.values[0] < 0 or len(sample) <= SPARE_ROWS or not others:
        return None
    # Rounding moves the logarithm of a small number most, so those rows count for less.
    y = column.numbers[sample]
    trust = 1 / (0.01 + _last_digit(column) / y)
    logs = np.log(np.column_stack([y, *(other.numbers[sample] for other in others)]))
    logs = trust[:, None] * (logs - np.average(logs, axis=0, weights=trust**2))
    unexplained = logs.copy()
    chosen: list[int] = []
    for _ in range(min(MOST_FACTORS, len(others))):
        lengths = np.linalg.norm(unexplained, axis=0) + 1e-6
        best = 1 + int(np.argmax(np.abs(unexplained[:, 0] @ unexplained[:, 1:]) / lengths[1:]))
        chosen.append(best)
        direction = unexplained[:, best] / lengths[best]
        unexplained -= np.outer(direction, direction @ unexplained)
        if np.linalg.norm(unexplained[:, 0]) > 0.2 * np.linalg.norm(logs[:, 0]):
            continue
        powers = np.round(2 * np.linalg.lstsq(logs[:, chosen], logs[:, 0])[0]) / 2
        factors = {
            others[j - 1]: float(e) for j, e in sorted(zip(chosen, powers, strict=True)) if e
        }
        if _borne_out(list(factors), sample) and (product := _checked(column, factors, sample)):
            return product
    return None


def _checked(column: Profile, powers: dict[Profile, float], sample: Any) -> Product | None:
    """Return the product with these powers, if it gives the column in every row."""
    with np.errstate(all="ignore"):  # A row that gives no number then fails to agree.
        product = np.prod([term.numbers**power for term, power in powers.items()], axis=0)
        factor = column.numbers[sample].sum() / product[sample].sum()
        # The factors' own rounding carries over, unless they were set to round values.
        relative_error = sum(
            abs(power) * _last_digit(term) / 2 / np.maximum(np.abs(term.numbers), 1e-300)
            for term, power in powers.items()
            if not term.is_round
        )
        for candidate in (float(f"{factor:.1g}"), float(factor)):
            computed = candidate * product
            if agrees(computed, column, np.abs(computed) * relative_error):
                return Product({term.name: power for term, power in powers.items()}, candidate)
    return None


def _borne_out(terms: list[Profile], sample: Any) -> bool:
    """Return whether enough rows differ in a formula's terms for it to be no coincidence."""
    rows = set(zip(*(term.codes[sample].tolist() for term in terms), strict=True))
    return len(rows) >= len(terms) + SPARE_ROWS


def _last_digit(column: Profile) -> float:
    """Return the unit of the last decimal that a column records."""
    values = column.values[:: len(column.values) // SEARCHED_ROWS + 1]
    for decimals in range(12):
        if (np.abs(values.round(decimals) - values) <= 1e-12 * np.abs(values)).all():
            return 10.0**-decimals
    return 1e-12
