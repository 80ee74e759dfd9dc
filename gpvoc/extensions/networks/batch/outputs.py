"""Bringing what a user's model returns to the CPU, and checking it."""

from typing import Any

import numpy as np
import torch

from gpvoc.arrays import LARGEST, Ints, plain_array
from gpvoc.compiling import in_place
from gpvoc.errors import DataError, ProblemError
from gpvoc.extensions.networks.batch.rounds import Outputs

ROUNDING = 1e-6  # of a discount or a reward in single precision
MASK = -9000  # a state whose best logit is so low has only masks, such as -1e4 or -1e9

# What can be wrong with a row, and the message for it.
REWARD, DISCOUNT, BOUNDS, VALUE, FAR_VALUE, LOGITS, NO_ACTION = range(7)
FAULTS = {
    REWARD: "has the reward {reward}; expected a finite number",
    DISCOUNT: "has the discount {discount}; expected a number from -1 to 1",
    BOUNDS: "ends the episode with the reward {reward}, which is outside return_bounds={bounds}",
    VALUE: "has the value {value}; expected a finite number",
    FAR_VALUE: "has the value {value}, which is far outside return_bounds={bounds}",
    LOGITS: "has NaN or +inf among its logits; expected numbers, or -inf to rule an action out",
    NO_ACTION: "has no legal action, as all its logits are masked; {cure}",
}


def of_roots(logits: Any, values: Any, bounds: tuple[float, float]) -> Outputs:
    """Return the roots' logits and values, as if steps without a reward had led to them."""
    table = _array(logits, "logits", np.float32)
    if table.ndim != 2 or not table.shape[1]:
        raise ProblemError(f"logits has shape {table.shape}; expected [roots, actions].")
    rows = len(table)
    outputs = Outputs(np.zeros(rows), np.ones(rows), table, _vector(values, "values", rows))
    _check(outputs, bounds, None)
    return outputs


def of_step(returned: Any, roots: Ints, actions: int, bounds: tuple[float, float]) -> Outputs:
    """Return all that `step` has returned but the states, for one step below each of some roots."""
    if not isinstance(returned, tuple | list) or len(returned) != 5:
        found = f"{len(returned)} things" if isinstance(returned, tuple | list) else type(returned)
        raise ProblemError(
            f"step returned {found}; expected (next_states, rewards, discounts, logits, values)."
        )
    _, rewards, discounts, logits, values = returned
    rows = len(roots)
    table = _array(logits, "step's logits", np.float32)
    if table.shape != (rows, actions):
        raise ProblemError(
            f"step's logits have shape {table.shape}; expected {(rows, actions)}, with a row for "
            "each state that it was given."
        )
    outputs = Outputs(
        _vector(rewards, "step's rewards", rows),
        _vector(discounts, "step's discounts", rows),
        table,
        _vector(values, "step's values", rows),
    )
    _check(outputs, bounds, roots)
    return outputs


def _array(given: Any, name: str, dtype: type) -> np.ndarray:
    if not isinstance(given, torch.Tensor):
        try:
            given = plain_array(given, name)
        except DataError as error:
            raise ProblemError(f"{error}.") from None
    elif given.dtype == torch.bfloat16:  # which NumPy lacks
        given = given.float().numpy(force=True)
    else:
        given = given.numpy(force=True)
    if dtype is np.float32 and given.dtype == np.float64:
        with np.errstate(over="ignore"):  # the least double is a mask, and becomes -inf
            return given.astype(dtype, order="C")
    return np.asarray(given, dtype, order="C")


def _vector(given: Any, name: str, rows: int) -> np.ndarray:
    array = _array(given, name, np.float64)
    if array.shape == (rows,):
        return array
    if array.shape == (rows, 1) or (rows == 1 and not array.shape):  # as `squeeze` leaves one row
        return array.reshape(rows)
    raise ProblemError(
        f"{name} have shape {array.shape}; expected ({rows},), with a number for each state."
    )


def _check(outputs: Outputs, bounds: tuple[float, float], roots: Ints | None) -> None:
    row, fault = _first_fault(*outputs, *bounds)
    if row < 0:
        return
    place = f"the root in row {row}"
    cure = "leave finished episodes out"
    if roots is not None:
        place = f"row {row} of step's result, below the root in row {roots[row]},"
        cure = "give a discount of 0 where the episode ends"
    message = FAULTS[fault].format(
        reward=outputs.rewards[row],
        discount=outputs.discounts[row],
        value=outputs.values[row],
        bounds=bounds,
        cure=cure,
    )
    raise ProblemError(f"{place} {message}.")


@in_place
def _first_fault(
    rewards: np.ndarray,
    discounts: np.ndarray,
    logits: np.ndarray,
    values: np.ndarray,
    low: float,
    high: float,
) -> tuple[int, int]:
    """Return the first row that is wrong, or -1, and its fault. An ended row needs no networks."""
    for row in range(len(rewards)):
        reward = rewards[row]
        if not abs(reward) <= LARGEST:
            return row, REWARD
        if not abs(discounts[row]) <= 1:
            return row, DISCOUNT
        if discounts[row] == 0:
            if not low - ROUNDING * abs(low) <= reward <= high + ROUNDING * abs(high):
                return row, BOUNDS
            continue
        if not abs(values[row]) <= LARGEST:
            return row, VALUE
        if not 2 * low - high <= values[row] <= 2 * high - low:  # a linear head may overshoot
            return row, FAR_VALUE
        numbers = True
        legal = False
        for action in range(logits.shape[1]):
            numbers &= logits[row, action] < np.inf
            legal |= logits[row, action] > MASK
        if not numbers:
            return row, LOGITS
        if not legal:
            return row, NO_ACTION
    return -1, 0
