"""Minimising a loss over a model's hyperparameters by SciPy's L-BFGS-B, and noticing a failure.

The constraints and the supports of priors are known bounds. A kernel may have unknown ones too,
past which it gives no covariance. A descent that such a place has stopped finds the bound by
bisection, and goes on along it.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.gp.blas import one_blas_thread
from gpvoc.gp.model import Model
from gpvoc.gp.objective import Objective, networks_of
from gpvoc.gp.supports import supports

# A *breakdown* is a point at which the loss is not finite. The optimiser is told that the loss
# there is this much above the loss at the start, which makes it step back.
BREAKDOWN = 1e6
# A descent that has met a breakdown has failed to reach a mode if it ends on a steeper slope than
# this.
STEEP = 0.1
# A fit makes at most this many descents, each within the bounds that the earlier ones have found.
ATTEMPTS = 4
# The bisection for such a bound takes this many steps.
HALVINGS = 12


class _Coordinates:
    """A parameter as the optimiser sees it, so that a step of 1 is sensible in any units.

    GPyTorch's raw values are like logarithms below 0, but grow with the value above it. There the
    coordinate is their logarithm. A mean's parameters are measured in the targets' `scale`.

    Attributes:
        low, high: The bounds of the coordinates.
    """

    def __init__(self, name: str, parameter: Tensor, constrained: bool, scale: float) -> None:
        self.name = name
        self.parameter = parameter
        self.low = np.full(parameter.numel(), -np.inf)
        self.high = np.full(parameter.numel(), np.inf)
        self._constrained = constrained
        self._scale = scale

    def of(self, raw: Tensor) -> Floats:
        """Return the coordinates of raw values, as a vector."""
        raw = raw.detach().expand_as(self.parameter)
        values = raw.where(raw < 0, raw.log1p()) if self._constrained else raw / self._scale
        return values.flatten().numpy()

    def confine(self, low: Tensor, high: Tensor) -> None:
        """Keep the raw values within these bounds too."""
        self.low = np.maximum(self.low, self.of(low))
        self.high = np.minimum(self.high, self.of(high))

    def apply(self, coordinates: Floats) -> Tensor:
        """Set the parameter from its coordinates, and return its derivative by them."""
        values = torch.from_numpy(coordinates).view(self.parameter.shape)
        if self._constrained:
            self.parameter.data = values.where(values < 0, values.expm1())
            return values.clamp(min=0).exp()
        self.parameter.data = values * self._scale
        return values.new_tensor(self._scale)


def _free_parameters(model: Model, networks: bool) -> list[_Coordinates]:
    """Return what is to be fitted, within the bounds of its constraints and of its priors."""
    left_alone = {id(p) for part in networks_of(model) for p in part.parameters(recurse=False)}
    free: dict[int, _Coordinates] = {}
    for name, parameter, constraint in model.named_parameters_and_constraints():
        if parameter.requires_grad and (networks or id(parameter) not in left_alone):
            of_mean = name.rpartition(".")[0] == "mean_module"
            scale = model.units.scale if of_mean else 1.0
            free[id(parameter)] = _Coordinates(name, parameter, constraint is not None, scale)
            if constraint is not None and not constraint.enforced:
                free[id(parameter)].confine(constraint.lower_bound, constraint.upper_bound)
    for support in supports(model):
        if id(support.parameter) in free:
            free[id(support.parameter)].confine(*support.raw_bounds())
    return list(free.values())


class Descent:
    """The search for the minimum of an objective. It moves the objective's own model.

    Args:
        first_loss: The loss at the start, which is finite.
        networks: Whether to train the plain torch modules inside the kernel and the mean too.
    """

    def __init__(self, objective: Objective, first_loss: float, networks: bool) -> None:
        self._objective = objective
        self._worst = first_loss + BREAKDOWN
        self._free = _free_parameters(objective.model, networks)
        sizes = [free.parameter.numel() for free in self._free]
        # For each coordinate, this is the index of the parameter that it belongs to.
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._low = np.concatenate([free.low for free in self._free])
        self._high = np.concatenate([free.high for free in self._free])
        self._without_gradient = {free.name for free in self._free}
        self._broken: Floats | None = None  # This is the latest breakdown.

    def run(self, steps: int) -> str | None:
        """Move the model to a minimum, or at most `steps` towards one in each descent.

        Returns:
            The reason why that failed, or None if it did not.
        """
        point = np.concatenate([free.of(free.parameter) for free in self._free])
        for _ in range(ATTEMPTS):
            point, stopped_short = self._descend(point, steps)
            if not stopped_short:
                break
            # The region that a prior on several parameters allows need not be a box, so bounds are
            # sought only if the kernel or the mean broke down.
            if not self._objective.ruled_out:
                self._bound_off_breakdown(point)
        self._apply(point)
        if stopped_short:
            return self._objective.trouble
        if self._without_gradient:
            return f"the gradient of {', '.join(sorted(self._without_gradient))} is never finite"
        return None

    def _descend(self, start: Floats, steps: int) -> tuple[Floats, bool]:
        """Return where one descent ends, and whether a breakdown has stopped it on a slope."""
        self._broken = None
        with one_blas_thread:
            result = scipy.optimize.minimize(
                self._loss_and_gradient,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(self._low, self._high),
                options={"maxiter": steps, "maxfun": math.ceil(1.5 * steps), "ftol": 1e-6},
            )
        out_of_steps = result.status == 1
        if self._broken is None or out_of_steps:
            return result.x, False
        # The gradient that SciPy reports may belong to a point that it tried and rejected.
        _, gradient = self._loss_and_gradient(result.x)
        downhill = (result.x - gradient).clip(self._low, self._high) - result.x
        return result.x, bool(np.abs(downhill).max() > STEEP)

    def _bound_off_breakdown(self, point: Floats) -> None:
        """Tighten the bounds, so that the next descent stays clear of the latest breakdown.

        Each parameter in turn is moved alone from `point` to its value at the breakdown. If the
        loss is then not finite, bisection finds how far it can go.
        """
        assert self._broken is not None
        for number in range(len(self._free)):
            good = point
            bad = np.where(self._owners == number, self._broken, point)
            if self._has_loss(bad):
                continue
            for _ in range(HALVINGS):
                if self._has_loss(middle := (good + bad) / 2):
                    good = middle
                else:
                    bad = middle
            self._low = np.where(bad < point, good, self._low)
            self._high = np.where(bad > point, good, self._high)

    @torch.no_grad()
    def _has_loss(self, point: Floats) -> bool:
        self._apply(point)
        return bool(self._objective.loss().isfinite())

    def _loss_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        slopes = self._apply(point)
        loss = self._objective.loss()
        if not loss.isfinite():
            self._broken = point.copy()
            return self._worst, np.zeros(len(point))
        parameters = [free.parameter for free in self._free]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for free, gradient in zip(self._free, gradients, strict=True):
            if free.name in self._without_gradient and gradient.isfinite().all():
                self._without_gradient.remove(free.name)
        parts = [(g * slope).flatten() for g, slope in zip(gradients, slopes, strict=True)]
        return loss.item(), torch.cat(parts).nan_to_num().numpy()

    def _apply(self, point: Floats) -> list[Tensor]:
        """Set all parameters, and return their derivatives by their coordinates."""
        return [free.apply(point[self._owners == number]) for number, free in enumerate(self._free)]
