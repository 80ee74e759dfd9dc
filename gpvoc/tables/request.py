"""What the user asks of a file, and the user's answers for where it is ambiguous."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpvoc.errors import DataError


@dataclass(frozen=True)
class Format:
    """The user's answers for where a file is ambiguous.

    Attributes:
        categorical: Columns whose numbers are only names.
        decimal: `"."` or `","`; by default the file's own numbers tell.
        encoding: By default it is detected.
        match_case: Keep texts apart that differ only in letter case.
        ignore: Columns that are no settings.
        tabs: The tabs of a workbook to read as one table.
        errors: The columns of the targets' standard errors.
        fidelity: The column of fidelities with their costs, such as `method=coarse:1,fine:30`.
    """

    categorical: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    match_case: bool = False
    ignore: Sequence[str] = ()
    tabs: Sequence[str] = ()
    errors: Sequence[str] = ()
    fidelity: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal is {self.decimal!r}; expected '.' or ','.")
        for option in ("categorical", "ignore", "tabs"):  # One name needs no list around it.
            if isinstance(name := getattr(self, option), str):
                object.__setattr__(self, option, [name])


class Request(NamedTuple):
    """What is wanted of a whole sheet, with its rows that have no outcome.

    Attributes:
        targets: For each outcome, the names that its column may have.
        mentions: Whether the user has spoken of a column as a setting.
    """

    targets: Sequence[Sequence[str]]
    mentions: Callable[[str], bool] = lambda _: False
