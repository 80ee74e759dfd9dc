"""The GP over a frontier's leaves at one moment, which every belief comes from."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gpvoc.arrays import Floats
from gpvoc.gp.belief import Belief, LowRankBelief, belief_of
from gpvoc.gp.data import Inputs, TrainingData
from gpvoc.gp.learner import Learner
from gpvoc.gp.process import Process
from gpvoc.gp.warp import Warp

AVERAGED_POINTS = 200  # past so many, hyperparameters agree enough for one set to stand for all


@dataclass
class Surrogate:
    """Nothing is worked out until it is asked for.

    Attributes:
        noise: The variance of one more result at each leaf, if it is not the likelihood's.
        warp: What the targets have been through.
        earlier: A process whose factor may serve again.
    """

    learner: Learner
    data: TrainingData
    leaves: Inputs
    noise: float | Floats | None = None
    warp: Warp = field(default_factory=Warp)
    earlier: Process | None = None

    @cached_property
    def process(self) -> Process:
        return self.learner.central(self.data, self.earlier)

    @cached_property
    def belief(self) -> Belief:
        return belief_of(self.process, self.leaves, self.noise)

    def samples(self, rounds: int) -> list[Belief]:
        """Beliefs under hyperparameters that are as likely as each other."""
        learner = self.learner
        if learner.model.given or self.data.size > AVERAGED_POINTS or not rounds:
            return [self.belief]
        return [
            LowRankBelief(Process(learner.model, values, learner.units, self.data).at(self.leaves))
            for values in learner.samples(self.data, rounds)
        ]

    def plus(self, mean: Floats, covariance: Floats, noise: float = 0.0) -> "Surrogate":
        """With an independent normal term added to the leaves' values."""
        factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
        root, inputs = np.tril(factor)[np.argsort(pivots), :rank], self.data.inputs
        leaves = self.leaves._replace(
            offsets=self.leaves.offsets + mean, loadings=np.hstack([self.leaves.loadings, root])
        )
        inputs = inputs._replace(loadings=np.pad(inputs.loadings, ((0, 0), (0, rank))))
        own = float(self.process.noise[0]) if self.noise is None else self.noise
        return replace(
            self, data=self.data._replace(inputs=inputs), leaves=leaves, noise=own + noise
        )
