"""Numbers that describe the options of a category, and tell the GP which of them are alike."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import ProblemError
from gpvoc.problem.interval import Interval
from gpvoc.problem.options import Options, in_feature_order, is_numeric

# More would each get too little of the kernel's prior, so their principal components stand in.
MAX_DESCRIPTORS = 4


class Descriptors(NamedTuple):
    """The descriptors of one choice.

    Attributes:
        values: `[options + 1, k]`, in the order of the options' features. The last row is their
            mean, for a design without any of them.
    """

    row_of: dict[Hashable, int]
    values: Floats

    def of(self, design: Mapping[str, Any], name: str) -> Floats:
        """Return the descriptors of the option that a design has for the choice of that name."""
        return self.values[self.row_of.get(design[name], -1) if name in design else -1]

    @property
    def units(self) -> Floats:
        """The values, with each descriptor from 0 to 1."""
        return (self.values - self.values.min(axis=0)) / np.ptp(self.values, axis=0)


def checked_descriptors(given: Any, choices: Mapping[str, Options]) -> dict[str, Descriptors]:
    """Return the descriptors that `ChoiceTree(descriptors=)` spells out, in the choices' order."""
    if not isinstance(given, Mapping):
        raise ProblemError(f"descriptors is {given!r}; expected {{choice: {{option: numbers}}}}.")
    if unknown := [name for name in given if name not in choices]:
        raise ProblemError(f"descriptors has {unknown[0]!r}, which is not among the choices.")
    return {name: _of(name, choices[name], given[name]) for name in choices if name in given}


def _of(name: str, options: Options, given: Any) -> Descriptors:
    if isinstance(options, Interval) or is_numeric(options):
        raise ProblemError(f"descriptors are for categories, but the choice {name!r} has numbers.")
    ordered = in_feature_order(options)
    try:
        table = np.array([np.atleast_1d(given[option]) for option in ordered], np.float64)
    except KeyError as error:
        raise ProblemError(f"the descriptors of {name!r} lack the option {error}.") from None
    except (IndexError, TypeError, ValueError):
        table = np.array(np.inf)
    if table.ndim != 2 or np.isinf(table).any():
        raise ProblemError(
            f"the descriptors of {name!r} must be {{option: numbers}}, with as many finite numbers "
            "for each option, and NaN for any that is unknown."
        )
    table = table[:, np.fmax.reduce(table) > np.fmin.reduce(table)]
    table = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    table = _distinct_columns(table)
    if table.shape[1] > MAX_DESCRIPTORS:
        table = _principal_components(table)
    rows = {option: row for row, option in enumerate(ordered)}
    return Descriptors(rows, np.vstack([table, table.mean(axis=0)]))


def _distinct_columns(table: Floats) -> Floats:
    """Return the table without the columns that repeat an earlier one, in whatever units."""
    standard = (table - table.mean(axis=0)) / table.std(axis=0)
    # Each is turned so that its first clear entry is positive.
    leading = standard[(np.abs(standard) > 0.5).argmax(axis=0), np.arange(table.shape[1])]
    shapes = (standard * np.sign(leading)).round(6) + 0.0
    return (
        table[:, np.sort(np.unique(shapes, axis=1, return_index=True)[1])] if table.size else table
    )


def _principal_components(table: Floats) -> Floats:
    standard = (table - table.mean(axis=0)) / table.std(axis=0)
    scores, spreads, _ = np.linalg.svd(standard, full_matrices=False)
    return (scores * spreads)[:, spreads > 1e-9 * spreads[0]][:, :MAX_DESCRIPTORS]
