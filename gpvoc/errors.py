"""What gpvoc raises and warns."""

import warnings
from typing import Any


class GpvocError(Exception):
    """Base of gpvoc's errors.

    Attributes:
        search: The search that the error interrupted, with all its results, if there was one.
    """

    search: Any = None


class ProblemError(GpvocError, ValueError):
    """A problem breaks the `MDP` contract, or is too large."""


class DataError(GpvocError, ValueError):
    """A table, an array or a saved prior cannot be used."""


class RolloutError(GpvocError, ValueError):
    """A rollout raised or gave no finite number."""


class JournalError(GpvocError):
    """A journal cannot be opened, resumed or written."""


class GpvocWarning(UserWarning):
    """gpvoc carried on, but the result may not be what was meant."""


def warn(message: str) -> None:
    """Give a `GpvocWarning`."""
    warnings.warn(message, GpvocWarning, stacklevel=2)
