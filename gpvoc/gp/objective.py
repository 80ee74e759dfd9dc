"""What a fit minimises: the negative log posterior of a model's hyperparameters.

For independent blocks b of training rows, with prior means m, prior covariances K and noise N,

    log posterior = Σ_b log Normal(y_b; m_b, K_b + N_b) + Σ log prior(hyperparameter) + constant.

This is GPyTorch's `ExactMarginalLogLikelihood`, and is tested against it. That class is exact only
under settings that hold for the whole process, and BoTorch's fitter changes the warning filters, so
a fit through them would disturb other threads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from gpvoc.gp.data import TrainingData
from gpvoc.gp.model import Model
from gpvoc.gp.process import cholesky, whiten


class Block(NamedTuple):
    """Training data that are independent of those in other blocks.

    Attributes:
        same_group: `[n, n]` which pairs of rows are of one group, if it holds several. Those of
            different groups are independent too.
    """

    data: TrainingData
    same_group: Tensor | None = None


class Objective:
    """The negative log posterior of a model's hyperparameters, divided by the number of rows.

    Attributes:
        trouble: The reason why the loss was not finite, the last time that it was not.
        ruled_out: Whether that reason was a prior, rather than the kernel or the mean.
    """

    def __init__(self, model: Model, blocks: Sequence[Block]) -> None:
        self.model = model.train()  # Some kernels cache their matrices in eval mode.
        for network in networks_of(model):
            network.eval()  # Dropout would make the loss random.
        self.trouble: str | None = None
        self.ruled_out = False
        self._blocks = [(model.trained_on(data), same_group) for data, same_group in blocks]
        self._rows = sum(block.data.size for block in blocks)

    def loss(self) -> Tensor:
        """Return the loss, which is infinite where the priors or the kernel have no value."""
        total = torch.zeros((), dtype=torch.float64)
        for name, module, prior, value_of, _ in self.model.named_priors():
            try:
                total = total + prior.log_prob(value_of(module)).sum()
            except ValueError:  # Some priors raise outside their support; others give -inf or NaN.
                total = total + math.nan
            if not total.isfinite():
                value = value_of(module).flatten().tolist()
                return self._no_value(f"{name} rules out {value}", ruled_out=True)
        try:
            for trained, same_group in self._blocks:
                total = total + log_marginal_likelihood(trained, same_group)
        except (NanError, NotPSDError, ValueError) as error:
            return self._no_value(str(error).rstrip("."))
        if not total.isfinite():
            return self._no_value("the kernel or the mean gives numbers that are not finite")
        return -total / self._rows

    def _no_value(self, trouble: str, ruled_out: bool = False) -> Tensor:
        self.trouble = trouble
        self.ruled_out = ruled_out
        return torch.tensor(math.inf)


def log_marginal_likelihood(trained: Model, same_group: Tensor | None = None) -> Tensor:
    """Return the log density of a block's single results, up to a constant."""
    factor = block_factor(trained, same_group)
    white = whiten(factor, (trained.train_targets - trained.mean(trained.train_inputs))[:, None])
    of_means = -white.square().sum() / 2 - factor.diagonal().log().sum()
    # Some kernels, such as those with inducing points, add a term of their own to the likelihood.
    added = sum(term.loss() for term in trained.added_loss_terms())
    return of_means + trained.likelihood.noise_covar.log_density_within() + added


def block_factor(trained: Model, same_group: Tensor | None) -> Tensor:
    """Return the Cholesky factor of the covariance of a block's rows, with their noise."""
    covariance = trained.covariance(trained.train_inputs, trained.train_inputs)
    if same_group is not None:
        covariance = covariance * same_group
    return cholesky(covariance, trained.likelihood.noise_covar.of_rows())


def networks_of(model: Model) -> list[torch.nn.Module]:
    """Return the plain torch modules in a model, apart from mere lists of other modules."""
    others = gpytorch.Module, torch.nn.ModuleList, torch.nn.ModuleDict
    return [module for module in model.modules() if not isinstance(module, others)]
