"""An evaluator's values as training data: a GP for how the actions of one state differ."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.priors import Priors

GUIDE_CORRELATION, GUIDE_DOUBT = 0.6, 0.3  # of logits with values, before any evaluation
REWARD_DOUBT = 0.25
VAGUE = 30.0  # scales, by which the level of a state is unknown
WORK = 80  # of the learner at each revision
HYPERPRIOR = Hyperprior(0.0, [Effect(0.0)], (0.7, 0.6), 0.0)


class Evaluations(NamedTuple):
    """One row for each action whose outcome was evaluated.

    Attributes:
        states: The number of the state that it was taken in.
        hints: `[n, 2]` its logit, with its player's sign, and its reward.
        features: `[n, d]` of its outcome, if there is a kernel for them.
    """

    states: Ints
    hints: Floats
    features: Floats
    values: Floats


class Trend:
    """A value is its state's level, a line in the hints, any kernel of the user's, and noise.

    Args:
        variance: That of all evaluations, which stands for one more degree of freedom.
        logits: Their mean square.

    Attributes:
        slopes: `[2]` of the line.
        variance: What the trend leaves.
    """

    def __init__(
        self,
        priors: Priors,
        learner: Learner | None,
        rows: Evaluations,
        variance: float,
        logits: float,
    ) -> None:
        members = np.eye(rows.states.max() + 1)[rows.states]
        table = np.column_stack([rows.hints, rows.values])
        table -= members @ (members.T @ table / members.sum(axis=0)[:, None])
        freedom = len(table) - members.shape[1]
        scale = math.sqrt((table[:, 2] @ table[:, 2] + variance) / (freedom + 1))
        unit = scale / math.sqrt(logits) if logits else 1e-9
        # Logits have the rewards in them already.
        centre = np.array([GUIDE_CORRELATION * unit, 0.8 if logits else 1.0])
        doubt = np.array([GUIDE_DOUBT * unit, REWARD_DOUBT if logits else 0.1])
        loadings = np.hstack([table[:, :2] * doubt, VAGUE * scale * members])
        inputs = Inputs.of(rows.features, np.arange(len(table)), table[:, :2] @ centre, loadings)
        data = TrainingData(inputs, Pooled.single(table[:, 2].copy()))
        if learner is None:
            columns = Columns.plain(rows.features.shape[1])
            kernel = priors.kernel if len(columns) else None
            model = priors._replace(kernel=kernel).model(columns, HYPERPRIOR, rows.features)
            learner = Learner(model, 0)
        if not learner.model.given:
            learner = learner.in_units(Units(0.0, scale)).learnt(data, WORK)
        self.learner, self._process, self._width = learner, learner.central(data), len(loadings.T)
        probes = self._mean(rows.features[[0, 0, 0]], np.eye(3, self._width, -1))
        self.slopes = centre + doubt * (probes[1:] - probes[0])
        own = float(learner.model.effects.raw_variances.exp().sum())
        self.variance = float(self._process.noise[0]) + own * learner.units.scale**2

    def by_features(self, features: Floats) -> Floats:
        """The kernel's part, up to a constant."""
        return self._mean(features, np.zeros((len(features), self._width)))

    def _mean(self, features: Floats, loadings: Floats) -> Floats:
        return self._process.mean(
            Inputs.of(features, -1 - np.arange(len(features)), None, loadings)
        )
