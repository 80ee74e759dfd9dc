"""The order of a sheet's columns, as evidence of their roles."""

from collections.abc import Sequence

from gpvoc.tables.roles.profile import Profile


class Sides:
    """Where the settings stand. People write them on one side of the target, nearly always left.

    Attributes:
        near: The columns on the settings' side, from the far end up to the target.
        far: The columns on the other side, from the target on.
        tell: Whether the order is evidence. It is not if a program has sorted the names.
    """

    def __init__(self, columns: list[Profile], targets: Sequence[Profile]) -> None:
        self._first = min(target.place for target in targets)
        left = [column for column in columns if column.place < self._first]
        right = [column for column in columns if column.place > self._first]
        levels_left = sum(not column.is_scattered for column in left)
        levels_right = sum(column.is_round for column in right)
        self.mirrored = not left or (levels_left == 0 and levels_right > 1)
        self.near = right[::-1] if self.mirrored else left
        self.far = left[::-1] if self.mirrored else right
        names = [c.name.casefold() for c in sorted([*columns, *targets], key=lambda c: c.place)]
        self.tell = len(names) < 4 or names != sorted(names)

    def is_far(self, column: Profile) -> bool:
        """Return whether any column of the sheet stands across the target from the settings."""
        return (column.place > self._first) != self.mirrored
