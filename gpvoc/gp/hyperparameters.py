"""Positive hyperparameters with log-normal priors, which the built-in kernels are made of.

Each is stored as its *score*, the standard score of its logarithm under its prior:

    value = median exp(width score),        score ~ Normal(0, 1).

So optimisers and samplers see one unconstrained vector with a standard normal prior, in which 0 is
a sensible start.
"""

import copy
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from gpytorch import Module
from gpytorch.priors import NormalPrior
from numpy.typing import ArrayLike
from torch import Tensor

from gpvoc.arrays import Floats, on_cpu

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)


class LogNormal(NamedTuple):
    """The prior of one hyperparameter, or of a vector of them.

    Attributes:
        width: The standard deviation of the logarithm. With 0, the value is not learnt.
        is_variance: Whether it is the variance of one of the terms that add up to a target.
    """

    median: ArrayLike
    width: ArrayLike = 0.0
    is_variance: bool = False


class Hyperparameters(Module):
    """Several hyperparameters, kept as the standard scores of their logarithms.

    Attributes:
        priors: Their priors, each with a vector of medians and one of widths.
        scores: `[P]`, or `[chains, P]` for several GPs at once. Their prior is standard normal.
    """

    def __init__(self, *priors: LogNormal) -> None:
        super().__init__()
        self.priors = [_as_vectors(prior) for prior in priors]
        self._sizes = [np.size(prior.median) for prior in self.priors]
        self._medians = torch.from_numpy(np.hstack([prior.median for prior in self.priors]))
        self._widths = torch.from_numpy(np.hstack([prior.width for prior in self.priors]))
        learnt = bool(self._widths.any())
        self.scores = torch.nn.Parameter(torch.zeros_like(self._medians), requires_grad=learnt)
        if learnt:
            self.register_prior("scores_prior", _standard_normal(), _scores_of)

    def joined(self) -> Tensor:
        """Return the `[..., P]` values of all the hyperparameters, as one vector."""
        return self._medians * (self._widths * self.scores).exp()

    def rows(self) -> Sequence[Tensor]:
        """Return the values as one `[..., 1, size]` tensor for each prior."""
        return self.joined().unsqueeze(-2).split_with_sizes(self._sizes, dim=-1)


def set_scores(sets: Sequence[Hyperparameters], scores: Floats) -> None:
    """Give each set of hyperparameters its part of `[..., P]` scores, in place.

    This bypasses `Module.__setattr__`, which would be slow in a sampler's inner loop.
    """
    start = 0
    for part in sets:
        stop = start + part.scores.shape[-1]
        part._parameters["scores"] = torch.nn.Parameter(torch.from_numpy(scores[..., start:stop]))
        start = stop


@on_cpu()
def working_copy(module: AnyModule) -> AnyModule:
    """Return a copy of a user's kernel or mean as we use it: float64, on the CPU, in eval mode."""
    return copy.deepcopy(module).cpu().double().eval()


def shallow_copy(module: AnyModule) -> AnyModule:
    """Return a copy whose tensors can be replaced without changing the original.

    It shares the tensors themselves, and so takes a small part of the time of a deep copy.
    """
    twin = object.__new__(type(module))
    parts = module._modules.items()
    children = {name: None if part is None else shallow_copy(part) for name, part in parts}
    vars(twin).update(vars(module), _modules=children, _parameters=dict(module._parameters))
    return twin


def _as_vectors(prior: LogNormal) -> LogNormal:
    median = np.array(prior.median, np.float64, ndmin=1)
    return prior._replace(median=median, width=np.zeros_like(median) + np.asarray(prior.width))


@cache
@torch.inference_mode(False)
@on_cpu()
def _standard_normal() -> NormalPrior:
    """Return the prior of all scores, which is slow to build."""
    return NormalPrior(0.0, 1.0).double()


def _scores_of(module: Hyperparameters) -> Tensor:
    """Return the scores, for their prior. GPyTorch's own closure for this cannot be pickled."""
    return module.scores
