"""The prior that a search learns from its own rollouts."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.means import Mean

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import GpvocWarning
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.kernels import LeafKernel, LeafMean, WarpedKernel
from gpvoc.gp.layout import Layout
from gpvoc.gp.leaves import LeafPrior
from gpvoc.gp.likelihood import (
    LENGTH,
    LINEAR,
    NOISE,
    OWN,
    PATH,
    SMOOTH,
    covariance,
    hyperprior,
    posterior_mode,
    sample_of,
)

MAX_POINTS = 192  # in one fit
SURPRISE = 8.0  # scales from the location


@dataclass(frozen=True)
class Hyperparameters:
    """What has been learnt. `logs` is None until two returns have differed."""

    location: float = 0.0
    scale: float = 1.0
    logs: Floats | None = None

    @property
    def known_scale(self) -> float | None:
        return None if self.logs is None else self.scale

    @property
    def noise_ratio(self) -> float:
        """The variance of a return about its leaf's value, over that among the leaves' values."""
        return (
            math.inf
            if self.logs is None
            else 1 / np.exp(self.logs[:NOISE] - self.logs[NOISE]).sum()
        )

    def surprised_by(self, value: float) -> bool:
        """Whether a return calls for a refit at once."""
        return abs(value - self.location) > (0 if self.logs is None else SURPRISE * self.scale)

    def refit(self, layout: Layout, evidence: Evidence) -> "Hyperparameters":
        """New estimates. If the fit fails, these are kept with a warning."""
        seen = np.flatnonzero(evidence.counts)
        if not len(seen):
            return self
        count, mean, squares = evidence.at(seen)
        location = float(mean.mean())
        scale = math.sqrt(mean.var() + squares.sum() / count.sum())
        if scale <= 1e-13 * abs(location):
            return replace(self, location=location)
        if len(seen) > MAX_POINTS:
            seen = np.random.default_rng(len(seen)).choice(seen, MAX_POINTS, replace=False)
            count, mean, squares = evidence.at(seen)
        standard = Evidence(count, (mean - location) / scale, squares / scale**2)
        try:
            logs = posterior_mode(sample_of(layout, seen, standard), self.logs)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            message = f"refitting the prior failed ({error}); keeping the last good one."
            warnings.warn(message, GpvocWarning, stacklevel=2)
            return (
                self
                if self.logs is not None
                else Hyperparameters(location, scale, hyperprior(layout)[0])
            )
        return Hyperparameters(location, scale, logs)


class LearntPrior(LeafPrior):
    """The prior for given hyperparameters, with `trend` `[m]` added to its mean."""

    learnt = True

    def __init__(self, learnt: Hyperparameters, layout: Layout, trend: Floats) -> None:
        logs = hyperprior(layout)[0] if learnt.logs is None else learnt.logs
        self._layout, self._location, self._level = layout, learnt.location, learnt.scale**2
        self._weights = np.exp(logs[:LENGTH]) * self._level
        if not layout.smooth:
            self._weights[[SMOOTH, LINEAR]] = 0
        self._lengths = np.exp(logs[LENGTH] + logs[LENGTH + 1 :])
        self._stretched = layout.points / self._lengths
        self.features = layout.features
        self.mean = learnt.location + trend
        self.variance = self._level + self._weights[[SMOOTH, PATH, OWN]].sum()
        self.variance += self._weights[LINEAR] * (layout.points**2).sum(axis=1)
        self.noise = np.full(len(trend), self._weights[NOISE])

    def block(self, rows: Ints, columns: Ints) -> Floats:
        points, kinship = self._layout.points, self._layout.kinship(rows, columns)
        parts = (self._stretched[rows], self._stretched[columns], points[rows] @ points[columns].T)
        return covariance(*parts, kinship, self._weights, self._level)

    def modules(self) -> tuple[Mean, kernels.Kernel]:
        kernel = LeafKernel(self.inputs, self._by_leaf, self._weights[[PATH, OWN]].sum())
        kernel += kernels.ConstantKernel().double().initialize(constant=_tensor([self._level]))
        if self._weights[SMOOTH]:
            matern = kernels.MaternKernel(nu=2.5, ard_num_dims=len(self._lengths))
            smooth = kernels.ScaleKernel(matern).double()
            matern.lengthscale = _tensor(self._lengths)
            smooth.outputscale = _tensor(self._weights[SMOOTH])
            linear = (
                kernels.LinearKernel().double().initialize(variance=_tensor(self._weights[LINEAR]))
            )
            kernel += WarpedKernel(smooth + linear, self._layout.warp)
        return LeafMean(self.inputs, self.mean, self._location), kernel

    def _by_leaf(self, rows: Ints, columns: Ints) -> Floats:
        shared = self._weights[PATH] * self._layout.kinship(rows, columns)
        return shared + self._weights[OWN] * (rows[:, None] == columns)


def _tensor(values: object) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64)
