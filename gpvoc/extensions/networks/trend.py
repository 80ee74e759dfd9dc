"""An evaluator's values as training data: a GP for how the actions of one state differ."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.networks.config import NetworkConfig
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process
from gpvoc.gp.spec import ModelSpec

REWARD_STD = 0.25  # of the reward's slope, where there are logits
LEVEL_STD = 30.0  # in scales: the level of a state is as good as unknown
WORK = 80  # of the learner at each refit
HYPERPRIOR = Hyperprior(0.0, [Effect(0.0)], (0.7, 0.6), 0.0)


class TrendData(NamedTuple):
    """Training data, with one row for each action whose outcome was evaluated.

    Attributes:
        states: The number of the state that it was taken in.
        regressors: `[n, 2]` its logit, with its player's sign, and its reward.
        features: `[n, d]` of its outcome, if there is a kernel for them.
    """

    states: Ints
    regressors: Floats
    features: Floats
    values: Floats


class Trend:
    """A GP for an action's value: its state's level, a linear part, any user's kernel, and noise.

    Args:
        variance: The variance of all evaluations, which stands for one more degree of freedom.
        logit_square: The mean square of the logits.

    Attributes:
        slopes: `[2]` in the logit and in the reward.
        variance: What the trend leaves.
    """

    def __init__(
        self,
        spec: ModelSpec,
        learner: Learner | None,
        rows: TrendData,
        variance: float,
        logit_square: float,
        config: NetworkConfig,
    ) -> None:
        members = np.eye(rows.states.max() + 1)[rows.states]
        table = np.column_stack([rows.regressors, rows.values])
        table -= members @ (members.T @ table / members.sum(axis=0)[:, None])
        freedom = len(table) - members.shape[1]
        scale = math.sqrt((table[:, 2] @ table[:, 2] + variance) / (freedom + 1))
        unit = scale / math.sqrt(logit_square) if logit_square else 1e-9
        correlation, correlation_std = config.guide_correlation
        # Logits have the rewards in them already.
        centre = np.array([correlation * unit, 0.8 if logit_square else 1.0])
        std = np.array([correlation_std * unit, REWARD_STD if logit_square else 0.1])
        loadings = np.hstack([table[:, :2] * std, LEVEL_STD * scale * members])
        inputs = Inputs.of(rows.features, np.arange(len(table)), table[:, :2] @ centre, loadings)
        data = TrainingData(inputs, Pooled.single(table[:, 2].copy()))
        if learner is None:
            columns = Columns.plain(rows.features.shape[1])
            learner = spec._replace(past=()).learner(columns, HYPERPRIOR, rows.features)
        if not learner.model.given:
            learner = learner.in_units(Units(0.0, scale)).learnt(data, WORK)
        self.learner = learner
        self._width = len(loadings.T)
        self._process = Process(learner.model, data)
        self.slopes = centre + std * self._process.loaded_terms()[:2]
        own = learner.model.effects.variance
        self.variance = float(self._process.noise[0]) + own * learner.units.scale**2

    def by_features(self, features: Floats) -> Floats:
        """Return the kernel's part of the mean, up to a constant."""
        labels, loadings = -1 - np.arange(len(features)), np.zeros((len(features), self._width))
        return self._process.mean(Inputs.of(features, labels, None, loadings))
