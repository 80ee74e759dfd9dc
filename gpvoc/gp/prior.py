"""A prior over leaf values: any GPyTorch mean and kernel, and a noise variance."""

import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.means import LinearMean, Mean

from gpvoc.arrays import Floats, Numbers, on_cpu
from gpvoc.errors import DataError
from gpvoc.gp import storage
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, TrainingData, as_features, as_observations, pool
from gpvoc.gp.hyperparameters import working_copy
from gpvoc.gp.kernels import WhiteKernel, constant_mean, evaluated, evaluated_mean
from gpvoc.gp.model import Model
from gpvoc.gp.process import Process
from gpvoc.gp.warp import Warp

TARGETS = (None, "returns", "steps", "evaluations")
# What the fields of a damaged file can raise.
DAMAGE = (AttributeError, KeyError, OverflowError, RuntimeError, TypeError, ValueError)


@dataclass(frozen=True)
class FitReport:
    """How a fitted prior predicts each point's returns when all of them are left out.

    Attributes:
        rmse: Root mean squared error.
        baseline_rmse: The same for predicting the overall mean.
        coverage: Share of returns within their 90% interval.
    """

    returns: int
    points: int
    rmse: float
    baseline_rmse: float
    coverage: float


class Prior:
    """A Gaussian process over leaf features.

    Args:
        mean: A GPyTorch mean, or a constant.
        kernel: A GPyTorch kernel; by default an RBF of unit variance and lengthscale.
        noise: The variance of one return about its leaf's value.

    Attributes:
        num_features: How many features it expects, if it was fitted.
        feature_names: Their names, if it was fitted to a table.
        report: Its cross-validation, if it was fitted.
        targets: What it was learnt from: `"returns"`, a critic's `"steps"`, or an evaluator's
            `"evaluations"`. A search uses it for the same. None if it was made by hand.
        warped: A warp that tames bad outcomes, and the prior over the outcomes so warped. A search
            of designs uses these in its place.
    """

    @on_cpu()
    def __init__(
        self, mean: Mean | float = 0.0, kernel: Kernel | None = None, noise: float = 1.0
    ) -> None:
        if isinstance(mean, Real) and math.isfinite(mean):
            mean = constant_mean(float(mean))
        if kernel is None:
            kernel = RBFKernel().double()
            kernel.lengthscale = torch.ones(1, dtype=torch.float64)
        if not isinstance(mean, Mean):
            raise DataError(f"mean is {mean!r}; expected a GPyTorch mean or a finite number.")
        if not isinstance(kernel, Kernel):
            raise DataError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
        self.mean: Mean = working_copy(mean)
        self.kernel: Kernel = working_copy(kernel)
        self.noise = _variance(noise, "noise")
        self.num_features: int | None = None
        self.feature_names: Sequence[str] | None = None
        self.report: FitReport | None = None
        self.targets: str | None = None
        self.warped: tuple[Warp, Prior] | None = None

    @classmethod
    def independent(
        cls, mean: Mean | float = 0.0, variance: float = 1.0, noise: float = 1.0
    ) -> "Prior":
        """Return a prior under which no leaf says anything about another."""
        return cls(mean, WhiteKernel(_variance(variance, "variance")), noise)

    def __repr__(self) -> str:
        kinds = (type(module).__name__ for module in (self.mean, self.kernel))
        return "Prior(mean={}, kernel={}, noise={:.4g})".format(*kinds, self.noise)

    def predict(
        self, features: Numbers, returns: Numbers, new_features: Numbers
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the mean and variance `[k]` of a new noisy return at `new_features` `[k, d]`.

        Args:
            features: `[n, d]` points observed so far.
            returns: `[n]` returns there.
        """
        x, y = as_observations(features, returns)
        new = as_features(new_features, "new_features")
        self.check_features(new.shape[1])
        if len(y) and x.shape[1] != new.shape[1]:
            raise DataError(f"features has {x.shape[1]} columns, new_features {new.shape[1]}.")
        x, targets, _ = pool(x if len(y) else new[:0], y)
        labels = np.unique(np.vstack([x, new]) + 0.0, axis=0, return_inverse=True)[1]
        model = Model.fixed(Columns.plain(new.shape[1]), self.mean, self.kernel, self.noise)
        data = TrainingData(Inputs.of(x, labels[: len(x)]), targets)
        found = Process(model, data).at(Inputs.of(new, labels[len(x) :]))
        return torch.from_numpy(found.mean), torch.from_numpy(found.variance + self.noise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON. The file is replaced whole or not at all."""
        storage.write(path, self._fields())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, kernel: Kernel | None = None, mean: Mean | None = None
    ) -> "Prior":
        """Read what `save` wrote. No code is run.

        Args:
            kernel: The kernel that the prior was made with, for a copy of it to take the saved
                numbers. It is needed if the file cannot rebuild its class.
            mean: Likewise for the mean.
        """
        if not (isinstance(kernel, Kernel | None) and isinstance(mean, Mean | None)):
            raise DataError(f"got kernel={kernel!r} and mean={mean!r}; expected GPyTorch modules.")
        fields = storage.read(path)
        try:
            return cls._from_fields(fields, mean, kernel)
        except storage.MismatchError as error:
            raise DataError(f"the prior in {path} cannot be loaded: {error}.") from None
        except DAMAGE as error:
            raise DataError(f"the prior in {path} is damaged ({error!r}); fit it again.") from error

    def check_features(self, count: int, names: Sequence[str] | None = None) -> None:
        """Raise if these are not the features that the prior was made for."""
        expected = self.num_features or _dimensions(self.kernel)
        if isinstance(self.mean, LinearMean):
            expected = expected or len(self.mean.weights)
        if names and self.feature_names and _folded(names) != _folded(self.feature_names):
            got = list(names)
            wanted = list(self.feature_names)
            raise DataError(f"the prior was fitted to the features {wanted}, but got {got}.")
        if expected not in (None, count):
            raise DataError(
                f"the prior expects {expected} features, but got {count}; "
                "fit it to the same features that the problem gives."
            )
        if (least := _least_features(self.kernel)) > count:
            raise DataError(
                f"the prior's kernel expects at least {least} features, but got {count}; "
                "check its active_dims, or fit it to the same features that the problem gives."
            )

    @torch.no_grad()
    def mean_at(self, x: Floats) -> Floats:
        """Return the `[n]` means at features `[n, d]`."""
        return evaluated_mean(self.mean, torch.from_numpy(x)).numpy().copy()

    @torch.no_grad()
    def variance_at(self, x: Floats) -> Floats:
        """Return the `[n]` variances at features `[n, d]`, without the noise."""
        return evaluated(self.kernel, torch.from_numpy(x), torch.from_numpy(x), True).numpy().copy()

    @torch.no_grad()
    def covariance(self, x1: Floats, x2: Floats) -> Floats:
        """Return the `[n, k]` covariances between features `[n, d]` and `[k, d]`."""
        covariance = evaluated(self.kernel, torch.from_numpy(x1), torch.from_numpy(x2), False)
        return covariance.numpy().copy()

    def _fields(self) -> dict[str, Any]:
        return {
            "mean": storage.describe(self.mean),
            "kernel": storage.describe(self.kernel),
            "noise": self.noise,
            "num_features": self.num_features,
            "feature_names": self.feature_names and list(self.feature_names),
            "report": self.report and asdict(self.report),
            "targets": self.targets,
            "warped": self.warped
            and {"warp": self.warped[0]._asdict(), **self.warped[1]._fields()},
        }

    @classmethod
    def _from_fields(
        cls, fields: dict[str, Any], mean: Mean | None, kernel: Kernel | None
    ) -> "Prior":
        modules = storage.rebuild(fields["mean"], mean), storage.rebuild(fields["kernel"], kernel)
        prior = cls(*modules, fields["noise"])
        prior.num_features = fields["num_features"] and int(fields["num_features"])
        prior.feature_names = fields["feature_names"] and tuple(fields["feature_names"])
        prior.report = fields["report"] and FitReport(**fields["report"])
        prior.targets = fields["targets"]
        if prior.targets not in TARGETS:
            raise ValueError(f"targets is {prior.targets!r}")
        if fields["warped"]:
            warp = Warp(**fields["warped"]["warp"])
            finite = math.isfinite(warp.pivot) and 0 < warp.spread < math.inf
            if not (finite and warp.sign in (1, -1)):
                raise ValueError(f"its warp is {warp}")
            prior.warped = warp, cls._from_fields(fields["warped"], mean, kernel)
        return prior


def _folded(names: Sequence[str]) -> list[str]:
    return [name.casefold() for name in names]


def _variance(value: float, name: str) -> float:
    number = float(value.detach()) if isinstance(value, torch.Tensor) else value
    if not (isinstance(number, Real) and 0 <= number < math.inf):
        raise DataError(f"{name} is {value!r}; expected a variance, finite and not negative.")
    return float(number)


def _least_features(kernel: Kernel) -> int:
    """Return how many features there must be for a kernel's `active_dims` to be among them."""
    if kernel.active_dims is not None:
        return int(kernel.active_dims.max()) + 1
    return max(map(_least_features, storage.parts_of(kernel)), default=0)


def _dimensions(kernel: Kernel) -> int | None:
    """Return the number of features that a kernel with a lengthscale for each insists on."""
    if kernel.active_dims is not None:
        return None
    return kernel.ard_num_dims or next(
        filter(None, map(_dimensions, storage.parts_of(kernel))), None
    )
