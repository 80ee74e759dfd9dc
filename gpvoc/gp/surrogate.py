"""The GP over a frontier's leaves at one moment, with its training data.

This is where the parts of the package meet. A `Learner` gives the `Model`, a `Process` conditions
it on the training data, and the `Posterior` at the leaves becomes the search's `Belief`.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
import scipy  # whose parts load on first use
import torch

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.belief import DENSE_LEAVES, Belief, LowRankBelief, belief_of, independent_belief
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, RowNoise, TrainingData, Units
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.process import Posterior, Process
from gpvoc.gp.warp import Warp

# Up to this many leaves, it is quickest to compute their whole prior covariance in one call.
FEW = 256
# With more training rows than this, the hyperparameters are known well enough to use just one set.
AVERAGED_POINTS = 200
# A decision averages over this many draws of the hyperparameters.
BELIEFS = 6


@cache
@torch.inference_mode(False)
def standard_learner() -> Learner:
    """Return a learner with nothing to learn: leaves and noise have variance 1."""
    hyperprior = Hyperprior(kernel=0.0, effects=[Effect(1.0)], noise=(1.0, 0.0), level=0.0)
    return Learner(Model(Columns([]), None, hyperprior))


def square_root(covariance: Floats) -> Floats:
    """Return an `[m, rank]` matrix R such that R Rᵀ is the covariance, which may be singular."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]


@dataclass
class Surrogate:
    """A learner's GP with its training data and its leaves. Nothing is computed until needed.

    Attributes:
        noise: The variance of one more result at each leaf, if it is not the likelihood's.
        warp: The warp that has been applied to the targets.
        earlier: A process on fewer rows, whose Cholesky factor may be extended.
    """

    learner: Learner
    data: TrainingData
    leaves: Inputs
    noise: float | Floats | None = None
    warp: Warp = field(default_factory=Warp)
    earlier: Process | None = None

    def __post_init__(self) -> None:
        self.leaves = self.data.alike(self.leaves)

    @classmethod
    def independent(
        cls, means: Floats, variance: float, targets: Floats, errors: Floats, noise: float | Floats
    ) -> "Surrogate":
        """Return the GP of leaves that each have one target, with an error of known variance.

        That variance is infinite for a leaf without a target.
        """
        seen = np.flatnonzero(errors < np.inf)
        leaves = Inputs.of(np.zeros((len(means), 0)), np.arange(len(means)), means)
        stated = RowNoise.stated(errors[seen])
        data = TrainingData(leaves.at(seen), Pooled.single(targets[seen]), uneven=stated)
        return cls(standard_learner().in_units(Units(0.0, variance**0.5)), data, leaves, noise)

    @cached_property
    def process(self) -> Process:
        return Process(self.learner.model, self.data, self.earlier)

    @cached_property
    def belief(self) -> Belief:
        learner = self.learner
        leaves = self.leaves
        if learner.model.independent and len(leaves.points) > DENSE_LEAVES:
            return independent_belief(
                Process(learner.model, self.data.at(slice(0))).at(leaves), self.data
            )
        if self._rows is None:
            return belief_of(self.process.at(leaves), self.noise)
        return belief_of(self._posterior(learner.model, self._rows), self.noise)

    def samples(self, count: int) -> list[Belief]:
        """Return a belief for each of up to `count` posterior draws of the hyperparameters."""
        models = self.learner.samples(count) if self.data.size <= AVERAGED_POINTS else []
        if models in ([], [self.learner.model]):
            return [self.belief]
        if self._rows is not None:
            return [belief_of(self._posterior(model, self._rows)) for model in models]
        return [LowRankBelief(Process(model, self.data).at(self.leaves)) for model in models]

    @cached_property
    def _rows(self) -> Ints | None:
        """The leaf of each training row, if the leaves are few and each row is one."""
        return self.data.inputs.among(self.leaves) if len(self.leaves.points) <= FEW else None

    @torch.no_grad()
    def _posterior(self, model: Model, rows: Ints) -> Posterior:
        """Return the posterior at the leaves, with one call to the kernel."""
        leaves = model.encode(self.leaves)
        trained = torch.from_numpy(rows)
        among = model.covariance(leaves, leaves)
        across = among.index_select(0, trained)
        process = Process(model, self.data, covariance=across.index_select(1, trained))
        return Posterior(process, self.leaves, among, across)

    def plus(self, mean: Floats, covariance: Floats, noise: float = 0.0) -> "Surrogate":
        """Return the GP with an independent normal term added to the leaves' values."""
        root = square_root(covariance)
        inputs = self.data.inputs
        leaves = self.leaves._replace(
            offsets=self.leaves.offsets + mean, loadings=np.hstack([self.leaves.loadings, root])
        )
        inputs = inputs._replace(loadings=np.pad(inputs.loadings, ((0, 0), (0, root.shape[1]))))
        present_noise = float(self.process.noise[0]) if self.noise is None else self.noise
        return replace(
            self, data=self.data._replace(inputs=inputs), leaves=leaves, noise=present_noise + noise
        )
