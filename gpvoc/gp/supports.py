"""Keeping hyperparameters where their GPyTorch priors allow them to be.

A prior such as `UniformPrior(8, 20)` is on a value g(raw), where g is made of the parameter's
constraint, the closure that the prior was registered with, and the prior's own transform. Outside
its support the density is 0 and has no gradient, so an optimiser must be given the support as
bounds on `raw`. GPyTorch has no inverse of g, so they are found by bisection. That takes g to be
monotone in each entry of one parameter, as it is for every prior that a stock kernel accepts.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from torch import Tensor

from gpvoc.errors import DataError

# Raw values are sought between sinh(-REACH) and sinh(REACH), which covers any sensible magnitude.
REACH = 100.0
# So many steps of bisection narrow that range to the precision of a float.
HALVINGS = 60
# A fit stays inside a support by this share of a bound, since torch holds a bound as a float32.
BOUND_MARGIN = 1e-6
# A value that lay outside its support starts inside it by this share of a bound.
START_MARGIN = 0.01


class Support:
    """The interval that a prior allows, for a value that is a function of one parameter.

    Attributes:
        name: The name that the prior has within its model.
    """

    def __init__(
        self, name: str, parameter: Tensor, value: Callable[[], Tensor], low: Tensor, high: Tensor
    ) -> None:
        self.name = name
        self.parameter = parameter
        self._value = value
        self._low = low
        self._high = high

    @torch.no_grad()
    def holds(self) -> Tensor:
        """Return which entries of the value lie strictly inside."""
        value = self._value()
        return (self._low < value) & (value < self._high)

    @torch.no_grad()
    def raw_bounds(self, margin: float = BOUND_MARGIN) -> tuple[Tensor, Tensor]:
        """Return the least and the most raw value of each entry; infinite where there is no limit.

        Args:
            margin: How far inside to stay, as a share of the bound or of the support's width.
        """
        width = self._high - self._low
        # A bound of 0 has no size of its own to take a share of.
        sizes = [bound.abs().where(bound != 0, margin) for bound in (self._low, self._high)]
        low = self._low + margin * sizes[0].minimum(width).nan_to_num(posinf=0)
        high = self._high - margin * sizes[1].minimum(width).nan_to_num(posinf=0)
        ends = self._raw_at(low), self._raw_at(high)
        shape = self.parameter.shape
        return torch.minimum(*ends).view(shape), torch.maximum(*ends).view(shape)

    def _raw_at(self, target: Tensor) -> Tensor:
        """Return the raw values at which the value is `target`, or the infinity towards it."""
        left = torch.full_like(self.parameter, -REACH).flatten()
        right = -left
        at_left = self._value_at(left)
        at_right = self._value_at(right)
        rising = at_left < at_right
        if ((at_left < target) != (at_right < target)).any():
            for _ in range(HALVINGS):
                middle = (left + right) / 2
                further = (self._value_at(middle) < target) == rising
                left = middle.where(further, left)
                right = right.where(further, middle)
        way_up = rising.double() * 2 - 1
        raw = right.sinh().where(target <= at_left.maximum(at_right), way_up * math.inf)
        return raw.where(target > at_left.minimum(at_right), -way_up * math.inf)

    def _value_at(self, position: Tensor) -> Tensor:
        """Return the value at raw = sinh(position). A logarithm of a negative number is -inf."""
        kept = self.parameter.data
        self.parameter.data = position.sinh().view(kept.shape)
        try:
            return self._value().nan_to_num(-math.inf, math.inf, -math.inf)
        finally:
            self.parameter.data = kept


def supports(module: Module) -> Iterator[Support]:
    """Return the bounded supports of a module's priors on single parameters that are learnt."""
    for name, owner, prior, closure, _ in module.named_priors():
        low, high = _interval(prior)
        if not (low.isfinite().any() or high.isfinite().any()):
            continue

        value = partial(_value_under, prior, closure, owner)
        parameter = _sole_parameter(module, value)
        if parameter is not None and low.numel() in (1, parameter.numel()):
            yield Support(name, parameter, value, low.flatten(), high.flatten())


def move_into_supports(module: Module) -> None:
    """Move each hyperparameter that its prior rules out to a nearby value that it allows."""
    for support in supports(module):
        if not (inside := support.holds()).all():
            raw = support.parameter.data
            moved = raw.clamp(*support.raw_bounds(START_MARGIN))
            support.parameter.data = raw.where(inside.view(raw.shape), moved)
            if not (support.holds().all() and moved.isfinite().all()):
                raise DataError(
                    f"{support.name} allows no value that the parameter's constraint allows; "
                    "widen one of the two."
                )


def _interval(prior: Any) -> tuple[Tensor, Tensor]:
    """Return the ends of a prior's support, which are infinite if it names none."""
    try:
        support = prior.support
    except NotImplementedError:
        support = None
    # A prior on a vector wraps the constraint that holds for each of its entries.
    support = getattr(support, "base_constraint", support)
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    return _as_float64(low), _as_float64(high)


def _as_float64(bound: Tensor | float) -> Tensor:
    return torch.as_tensor(bound, dtype=torch.float64, device="cpu")


def _sole_parameter(module: Module, value: Callable[[], Tensor]) -> Tensor | None:
    """Return the one learnt parameter that a value depends on, if it has an entry for each."""
    learnt = [parameter for parameter in module.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        found = value()
        if not found.requires_grad:
            return None
        gradients = torch.autograd.grad(found.sum(), learnt, allow_unused=True)
    used = [p for p, gradient in zip(learnt, gradients, strict=True) if gradient is not None]
    return used[0] if len(used) == 1 and used[0].numel() == found.numel() else None


def _value_under(prior: Any, closure: Callable[[Module], Tensor], owner: Module) -> Tensor:
    """Return the value whose density a prior gives, as a vector."""
    try:
        return prior.transform(closure(owner)).flatten()
    except AttributeError:  # A prior of the user's own may have no transform.
        return closure(owner).flatten()
