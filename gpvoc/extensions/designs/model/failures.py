"""A second GP, of where trials are wasted: they fail, or only find a plateau again."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.model.observations import COUNT, FAILURES, Observations
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, affordable
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process
from gpvoc.gp.spec import ModelSpec

MAX_POINTS, EFFORT = 512, 0.4


class FailureModel(NamedTuple):
    """A regression on whether each trial was wasted. It has no GP until one has been."""

    columns: Columns
    seed: int
    learner: Learner | None = None
    process: Process | None = None

    def updated(self, observations: Observations, ties: Floats) -> "FailureModel":
        """Return the model of these trials. `ties` counts each design's results on a plateau."""
        wasted = observations.table[:, FAILURES] + ties
        if not wasted.any():
            return FailureModel(self.columns, self.seed)
        trials = observations.table[:, COUNT] + observations.table[:, FAILURES]
        trials[[number for number, _ in observations.cheap if not trials[number]]] = 1
        tried = np.flatnonzero(trials)
        tried = affordable(tried, tried.astype(np.float64), MAX_POINTS)
        rate = wasted[tried] / trials[tried]
        rates = Pooled(trials[tried], rate, trials[tried] * rate * (1 - rate))
        data = TrainingData(Inputs.of(observations.points[tried], tried), rates)
        learner = (self.learner or self._untrained()).updated(data, EFFORT)
        return self._replace(learner=learner, process=Process(learner.model, data))

    def log_success(self, points: Floats, numbers: Ints) -> Floats:
        """Return the log probability that a trial of each design is not wasted."""
        if self.process is None:
            return np.zeros(len(points))
        rate = self.process.at(Inputs.of(points, numbers))
        return log_ndtr((0.5 - rate.mean) / np.sqrt(rate.variance + rate.noise + 1e-4))

    def _untrained(self) -> Learner:
        return ModelSpec().learner(self.columns, Hyperprior(), np.zeros(0), self.seed, np.inf)
