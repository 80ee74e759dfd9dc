"""The error for a file that can be read in more than one way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpvoc.errors import DataError


class Answer(NamedTuple):
    """One way to read a file, and how to ask for it.

    Attributes:
        meaning: When it is the right one, such as "If it is measured".
        keyword: The option that asks for it: "columns", "ignore" or "tabs".
        values: All that the option should then hold.
    """

    meaning: str
    keyword: str
    values: Sequence[str]


class Question(DataError):
    """A file leaves something open that only its user knows.

    Attributes:
        spell: Writes an answer in the message. By default that is as a keyword of
            `ChoiceTree.from_table`; the command line writes whole commands instead.
    """

    def __init__(self, doubt: str, answers: Sequence[Answer]) -> None:
        super().__init__(doubt, answers)
        self.doubt = doubt
        self.answers = answers
        self.spell: Callable[[Answer], str] = _as_keyword

    def __str__(self) -> str:
        answers = [f"{answer.meaning}:\n  {self.spell(answer)}" for answer in self.answers]
        return "\n".join([self.doubt, *answers])


def _as_keyword(answer: Answer) -> str:
    return f"{answer.keyword}={list(answer.values)!r}"
