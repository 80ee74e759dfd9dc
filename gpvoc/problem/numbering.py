"""Numbers for states and actions, which a journal knows only by their digests."""

from collections.abc import Hashable
from typing import Any

from gpvoc.problem.digest import digest


class Numbering:
    """Numbers values as they turn up. One that a journal names is None until it does."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self._awaited: dict[str, int] = {}
        self._digests: dict[int, str] = {}

    def find(self, value: Hashable) -> int | None:
        if (number := self._numbers.get(value)) is None and self._awaited:
            number = self._awaited.get(digest(value))
            # Unequal values may have one digest, and the first to turn up keeps the number.
            return number if number is not None and self.values[number] is None else None
        return number

    def number(self, value: Hashable) -> int:
        if (number := self._numbers.get(value)) is None:
            number = self.find(value) if self._awaited else None
            number = self._numbers[value] = len(self.values) if number is None else number
            if number == len(self.values):
                self.values.append(value)
            else:
                self.values[number] = value
        return number

    def awaiting(self, name: str) -> int:
        """Return the number of the value with this digest."""
        if not self._awaited:
            self._awaited = {self.digest(number): number for number in range(len(self.values))}
        if name not in self._awaited:
            self._awaited[name] = len(self.values)
            self._digests[len(self.values)] = name
            self.values.append(None)
        return self._awaited[name]

    def digest(self, number: int) -> str:
        if number not in self._digests:
            self._digests[number] = digest(self.values[number])
        return self._digests[number]

    def copy(self) -> "Numbering":
        twin = Numbering()
        vars(twin).update({name: part.copy() for name, part in vars(self).items()})
        return twin

    def keeping(self, numbers: range | list[int]) -> "Numbering":
        """Return a copy with only these numbers, numbered anew."""
        kept = Numbering()
        moved = {old: new for new, old in enumerate(numbers)}
        kept.values = [self.values[number] for number in numbers]
        kept._numbers = {value: moved[n] for value, n in self._numbers.items() if n in moved}
        kept._digests = {moved[n]: name for n, name in self._digests.items() if n in moved}
        if len(kept._numbers) < len(numbers):
            kept._awaited = {kept.digest(number): number for number in range(len(numbers))}
        return kept
