"""Starting points for fitting a user's kernel and mean, in the units of the data.

A value that the user has set or frozen is left as it is, and so is the inside of a custom kernel.
Only a prior that rules the value out can move it. An output scale that is set but not frozen may be
in other units than the data, so each start is offered both with it and with one that suits them.
"""

import copy
import math

import numpy as np
import torch
from gpytorch import Module, kernels
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor

from gpvoc.arrays import Floats, on_cpu
from gpvoc.errors import DataError
from gpvoc.gp.data import TrainingData
from gpvoc.gp.hyperparameters import shallow_copy, working_copy
from gpvoc.gp.isolation import isolated
from gpvoc.gp.kernels import evaluated
from gpvoc.gp.model import Model
from gpvoc.gp.supports import move_into_supports

# A likelihood often has several modes, so a fit tries several lengthscales. They are these
# multiples of each feature's standard deviation, times the square root of the number of features.
LENGTHS = (0.8, 2.0, 0.2, 0.04)
# These are the parameters by which GPyTorch's kernels set their own variance.
AMPLITUDES = ("raw_outputscale", "raw_variance", "raw_mixture_weights", "raw_constant")


@on_cpu()
def with_outputscale(kernel: Kernel, features: Floats) -> ScaleKernel:
    """Return a float64 copy of a kernel that takes such features, with an output scale.

    A scale that is added stays at 1 if the user has fixed, bounded or put a prior on another.
    """
    if kernel.batch_shape:
        shape = list(kernel.batch_shape)
        raise DataError(f"the kernel has a batch_shape of {shape}; expected none.")
    kernel = checked_copy(kernel, features)
    for _, raw, constraint in kernel.named_parameters_and_constraints():
        if constraint is not None and not constraint.enforced and raw.requires_grad:
            raw.data = raw.data.clamp(constraint.lower_bound, constraint.upper_bound)
    if isinstance(kernel, ScaleKernel):
        return kernel
    scaled = ScaleKernel(kernel).double().eval()
    scaled.outputscale = torch.ones((), dtype=torch.float64)
    scaled.raw_outputscale.requires_grad_(not any(map(_pins_amplitude, kernel.modules())))
    return scaled


@torch.no_grad()
def checked_copy(module: Module, features: Floats) -> Module:
    """Return a float64 copy of a kernel or a mean, in eval mode, if it can take such features."""
    module = working_copy(module)
    probe = copy.deepcopy(module)  # Some kernels cache what they make of their first inputs.
    try:
        with isolated(probe):
            probe(torch.from_numpy(features[:2])).to_dense()
    except (IndexError, RuntimeError) as error:
        what = "kernel" if isinstance(module, Kernel) else "mean"
        width = features.shape[1]
        raise DataError(f"the {what} cannot take {width} features: {error}") from error
    return module


@torch.no_grad()
@on_cpu()
def starting_models(model: Model, data: TrainingData) -> list[Model]:
    """Return copies of an untrained model, whose kernel and mean roughly suit some data."""
    x = model.encode(data.inputs).features
    y = torch.from_numpy(data.targets.mean - data.inputs.offsets)
    mean = copy.deepcopy(model.mean_module)
    _start_mean(mean, x, y)
    if model.covar_module is None or not model.has_own_kernel:
        start = shallow_copy(model)
        start.mean_module = mean
        return [allowed_copy(start)]
    starts = []
    for length in LENGTHS:
        start = shallow_copy(model)
        start.mean_module = mean
        start.covar_module = copy.deepcopy(model.covar_module).train()
        _start_kernel(start.covar_module, x, y - y.mean(), model.units.scale**2, length)
        start.covar_module.eval()
        starts.append(allowed_copy(start))
        if as_set := _with_set_scales(start.covar_module, model.covar_module):
            start = shallow_copy(start)
            start.covar_module = as_set
            starts.append(allowed_copy(start))
    return starts


def _with_set_scales(started: Kernel, given: Kernel) -> Kernel | None:
    """Return a started kernel with the output scales that the user has set, if there are any.

    A scale of 1 does not count, since that is also what `with_outputscale` adds.
    """
    twin = copy.deepcopy(started)
    restored = None
    for ours, theirs in zip(twin.modules(), given.modules(), strict=True):
        learnt = isinstance(theirs, ScaleKernel) and theirs.raw_outputscale.requires_grad
        if learnt and not _unset(theirs, "outputscale") and abs(theirs.outputscale - 1) > 1e-6:
            ours.raw_outputscale.copy_(theirs.raw_outputscale)
            restored = twin
    return restored


@on_cpu()
@torch.inference_mode(False)
def allowed_copy(model: Model) -> Model:
    """Return the model with the user's kernel and mean within the supports of their priors."""
    allowed = shallow_copy(model)
    for name in ["mean_module", "covar_module"] if model.has_own_kernel else ["mean_module"]:
        module = getattr(model, name)
        if module is not None and any(module.named_priors()):
            setattr(allowed, name, copy.deepcopy(module))
            move_into_supports(getattr(allowed, name))
    return allowed


def _start_mean(mean: Mean | None, x: Tensor, y: Tensor) -> None:
    if isinstance(mean, ConstantMean) and _unset(mean, "constant"):
        _set(mean, "constant", y.mean())
    elif isinstance(mean, LinearMean) and all(p.requires_grad for p in mean.parameters()):
        columns = x if mean.bias is None else torch.hstack([x, x.new_ones(len(x), 1)])
        solution = torch.from_numpy(np.linalg.lstsq(columns.numpy(), y.numpy())[0])
        mean.weights.copy_(solution[: x.shape[1], None])
        if mean.bias is not None:
            mean.bias.copy_(solution[-1:])


def _start_kernel(kernel: Kernel, x: Tensor, y: Tensor, variance: float, length: float) -> None:
    """Suit a kernel to the features `x`, and bring it to about that `variance` if it can be."""
    used = x if kernel.active_dims is None else x[:, kernel.active_dims]
    if isinstance(kernel, ScaleKernel):
        free = kernel.raw_outputscale.requires_grad
        base = kernel.base_kernel
        # A ScaleKernel has its base's `active_dims`, and applies them in the base's place.
        inner = x if base.active_dims is not None else used
        _start_kernel(base, inner, y, 1.0 if free else variance / kernel.outputscale.item(), length)
        if free and (found := evaluated(kernel, x[:256], x[:256], True).mean()) > 0:
            _set(kernel, "outputscale", kernel.outputscale * variance / found)
    elif isinstance(kernel, kernels.AdditiveKernel):
        for part in kernel.kernels:
            _start_kernel(part, used, y, variance / len(kernel.kernels), length)
    elif isinstance(kernel, kernels.ProductKernel):
        for part in kernel.kernels:
            _start_kernel(part, used, y, variance ** (1 / len(kernel.kernels)), length)
    else:
        _start_simple_kernel(kernel, used, y, variance, length)


def _start_simple_kernel(
    kernel: Kernel, x: Tensor, y: Tensor, variance: float, length: float
) -> None:
    spreads = x.std(0, correction=0).where(x.amax(0) > x.amin(0), 1.0)
    if isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
        # The lengthscale of a periodic kernel has no unit, so only the period needs a start.
        if _unset(kernel, "period_length"):
            periods = 1 / _peak_frequencies(x, y, 1)[0]
            periods /= 2 if isinstance(kernel, kernels.CosineKernel) else 1
            _set(kernel, "period_length", _for_each(kernel.period_length, periods))
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        count = kernel.num_mixtures
        if _unset(kernel, "mixture_means"):
            _set(kernel, "mixture_means", _peak_frequencies(x, y, count)[:, None])
        if _unset(kernel, "mixture_scales"):
            _set(kernel, "mixture_scales", 1 / (8 * math.pi * length * spreads))
        if _unset(kernel, "mixture_weights"):
            _set(kernel, "mixture_weights", x.new_tensor(variance / count))
    elif isinstance(kernel, kernels.LinearKernel) and _unset(kernel, "variance"):
        _set(kernel, "variance", variance / x.square().sum(1).mean().clamp(min=1e-300))
    elif kernel.has_lengthscale and _unset(kernel, "lengthscale"):
        lengths = length * math.sqrt(x.shape[1]) * spreads
        _set(kernel, "lengthscale", _for_each(kernel.lengthscale, lengths))


def _peak_frequencies(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Return `[count, d]` the highest peaks of each feature's periodogram, in cycles a unit."""
    spans = (x.amax(0) - x.amin(0)).where(x.amax(0) > x.amin(0), 1.0)
    cycles = torch.arange(0.5, min(len(x), 512) / 2 + count, 0.125, dtype=torch.float64)
    peaks = []
    for column, span in zip(x.T, spans, strict=True):
        power = (torch.exp(2j * math.pi * cycles[:, None] * column / span) * y).sum(1).abs()
        is_peak = (power >= power.roll(1)) & (power >= power.roll(-1))
        peaks.append(cycles[(power * is_peak).argsort(descending=True)[:count]] / span)
    return torch.stack(peaks, dim=1)


def _for_each(parameter: Tensor, values: Tensor) -> Tensor:
    """Return a value for each feature, or their root mean square if a parameter has not as many."""
    return values if parameter.shape[-1] == len(values) else values.square().mean().sqrt()


def _unset(module: Module, name: str) -> bool:
    """Return whether a hyperparameter is to be learnt, and still has GPyTorch's first value."""
    raw, constraint = _raw_and_constraint(module, name)
    first: Tensor | float = 0.0
    if constraint is not None and not constraint.enforced:
        first = constraint.lower_bound.clamp(min=0)
    return bool(raw.requires_grad and (raw == first).all())


def _raw_and_constraint(module: Module, name: str) -> tuple[Tensor, Interval | None]:
    return getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint", None)


def _set(module: Module, name: str, value: Tensor) -> None:
    """Set a hyperparameter to a value, or as near to it as its constraint allows."""
    raw, constraint = _raw_and_constraint(module, name)
    if constraint is not None:
        low = constraint.lower_bound.double()
        high = constraint.upper_bound.double()
        margin = 0.01 * torch.minimum(low.abs().maximum(value.abs()), high - low)
        value = constraint.inverse_transform(value.maximum(low + margin).minimum(high - margin))
    raw.copy_(value.expand_as(raw))


def _pins_amplitude(module: torch.nn.Module) -> bool:
    """Return whether the user has frozen, bounded or put a prior on a module's own amplitude."""
    for name in AMPLITUDES:
        if (raw := getattr(module, name, None)) is not None:
            bounded = type(getattr(module, f"{name}_constraint", Positive())) is not Positive
            has_prior = hasattr(module, f"{name.removeprefix('raw_')}_prior")
            return bounded or has_prior or not raw.requires_grad
    return False
