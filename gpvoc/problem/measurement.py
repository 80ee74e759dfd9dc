"""A result that says how precise it is."""

from dataclasses import dataclass

from gpvoc.arrays import LARGEST, one_number
from gpvoc.errors import RolloutError


@dataclass(frozen=True)
class Measurement:
    """A result and its standard error. It will do wherever a number is a result.

    Attributes:
        error: The standard deviation of `value` about the truth; 0 if it is exact. If repeats
            scatter more than their errors allow, the search adds the excess.
    """

    value: float
    error: float

    def __post_init__(self) -> None:
        error = one_number(self.error)
        if error is None or not 0 <= error <= LARGEST:
            raise RolloutError(
                f"the Measurement of {self.value!r} has the error {self.error!r}; expected a "
                f"finite number from 0 to {LARGEST:g}. If it is unknown, give the value alone."
            )
        object.__setattr__(self, "error", error)


def value_and_variance(result: object) -> tuple[object, float | None]:
    """Return a result's value, and its variance if it states one."""
    if isinstance(result, Measurement):
        return result.value, result.error**2
    return result, None
