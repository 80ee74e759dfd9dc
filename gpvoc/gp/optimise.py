"""Maximising a model's marginal likelihood, by GPyTorch's objective and BoTorch's fitter."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from gpvoc.arrays import on_cpu
from gpvoc.gp.data import TrainingData
from gpvoc.gp.model import Model

BREAKDOWN = 1e6  # the loss where a kernel gives no covariance; the line search then steps back


@on_cpu()
def optimised(
    starts: Sequence[Model], blocks: Sequence[TrainingData], steps: int, networks: bool = False
) -> Model:
    """Return a copy of the likeliest of some models, at a mode of its hyperparameters' posterior.

    Args:
        blocks: Independent sets of training data, which share the hyperparameters.
        networks: Whether to train the plain torch modules inside its kernel and mean too.
    """
    with _exact_gradients():
        objectives = [_Objective(copy.deepcopy(start), blocks) for start in starts]
        with torch.no_grad():
            best = min(objectives, key=lambda objective: float(objective.loss()))
        _minimise(best, steps, networks)
    model = best.model.eval()
    model.scores = np.hstack([part.scores.detach() for part in model.hyperparameter_sets()])
    return model


class _Objective:
    """The negative log posterior of a model's hyperparameters, for each training row."""

    def __init__(self, model: Model, blocks: Sequence[TrainingData]) -> None:
        self.model = model.train()  # some kernels cache their matrices in eval mode
        for network in _networks(model):
            network.eval()  # dropout would make the loss random
        trained = [model.trained_on(block) for block in blocks]
        self.mlls = [ExactMarginalLogLikelihood(gp.likelihood, gp) for gp in trained]
        self._rows = sum(block.size for block in blocks)

    def loss(self) -> Tensor:
        try:
            total = sum(map(_log_posterior, self.mlls)) - self._surplus_priors()
        except (NanError, NotPSDError, ValueError):  # the last is for a prior's support
            return torch.tensor(BREAKDOWN)
        return -total / self._rows if total.isfinite() else torch.tensor(BREAKDOWN)

    def _surplus_priors(self) -> Tensor:
        """Return the log priors that all blocks but the first have counted again."""
        total = torch.zeros(())
        if len(self.mlls) > 1:
            for _, module, prior, value_of, _ in self.model.named_priors():
                total = total + prior.log_prob(value_of(module)).sum()
        return (len(self.mlls) - 1) * total


def _log_posterior(mll: ExactMarginalLogLikelihood) -> Tensor:
    gp = mll.model
    of_means = mll(gp.forward(*gp.train_inputs), gp.train_targets) * len(gp.train_targets)
    return of_means + gp.likelihood.noise_covar.log_density_within()


class _Coordinates:
    """A parameter as the optimiser sees it, so that a step of 1 is sensible in any units.

    GPyTorch's raw values are like logarithms below 0, but grow with the value above it. There the
    coordinate is their logarithm. A mean's parameters are measured in the targets' `scale`.
    """

    def __init__(self, parameter: Tensor, constrained: bool, scale: float) -> None:
        self.parameter, self._constrained, self._scale = parameter, constrained, scale
        self.values = self.of(parameter.detach()).clone().requires_grad_()

    def of(self, raw: Tensor) -> Tensor:
        """Return the coordinates of raw values."""
        return raw.where(raw < 0, raw.log1p()) if self._constrained else raw / self._scale

    def apply(self) -> Tensor:
        """Set the parameter from the coordinates. Return its slope in them."""
        values = self.values.detach()
        if self._constrained:
            self.parameter.data = values.where(values < 0, values.expm1())
            return values.clamp(min=0).exp()
        self.parameter.data = values * self._scale
        return values.new_tensor(self._scale)


def _minimise(objective: _Objective, steps: int, networks: bool) -> None:
    from botorch.optim.fit import fit_gpytorch_mll_scipy  # slow to import

    model = objective.model
    free: dict[str, _Coordinates] = {}
    bounds: dict[str, Any] = {}
    left_alone = {id(p) for part in _networks(model) for p in part.parameters(recurse=False)}
    for name, parameter, constraint in model.named_parameters_and_constraints():
        if parameter.requires_grad and (networks or id(parameter) not in left_alone):
            of_mean = name.rpartition(".")[0] == "mean_module"
            scale = model.units.scale if of_mean else 1.0
            # The new key hides BoTorch's own bounds, which are on the raw values.
            free[f"{name}'"] = own = _Coordinates(parameter, constraint is not None, scale)
            if constraint is not None and not constraint.enforced:
                bounds[f"{name}'"] = own.of(constraint.lower_bound), own.of(constraint.upper_bound)

    def loss_and_gradients() -> tuple[Tensor, list[Tensor]]:
        slopes, loss = [own.apply() for own in free.values()], objective.loss()
        parameters = [own.parameter for own in free.values()]
        if not loss.requires_grad:
            return loss, [torch.zeros_like(parameter) for parameter in parameters]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return loss, [(g * slope).nan_to_num() for g, slope in zip(gradients, slopes, strict=True)]

    coordinates = {name: own.values for name, own in free.items()}
    options = {"maxiter": steps, "maxfun": math.ceil(1.5 * steps), "ftol": 1e-6}
    fit_gpytorch_mll_scipy(
        objective.mlls[0], coordinates, bounds, loss_and_gradients, options=options
    )
    for own in free.values():
        own.apply()


def _networks(model: Model) -> list[torch.nn.Module]:
    """Return the plain torch modules in a model, apart from mere lists of other modules."""
    others = gpytorch.Module, torch.nn.ModuleList, torch.nn.ModuleDict
    return [module for module in model.modules() if not isinstance(module, others)]


@contextmanager
def _exact_gradients() -> Iterator[None]:
    """Allow gradients and use exact solves, whatever the caller has set."""
    exact = gpytorch.settings.fast_computations(False, False, False)
    with torch.inference_mode(False), torch.enable_grad(), exact, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of jitter at poor hyperparameters, and of early stops
        yield
