"""What can be said against a column's being a setting."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """Why a column is no setting or, if that is not `certain`, why it may be none."""

    reason: str
    certain: bool


def left_out(role: str) -> Verdict:
    return Verdict(role, True)


def doubt(reason: str) -> Verdict:
    return Verdict(reason, False)
