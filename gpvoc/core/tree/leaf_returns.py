"""The paper's training data: the returns of the rollouts through each leaf.

The return of a rollout through leaf i is modelled as

    return = level + f(x_i) + own_i + Σ_d step_d(the first d steps on the path to i) + noise.

Here x_i are the leaf's features, f is a GP, and own_i is a part that no other leaf shares. Each
prefix of a path has a random effect of its own, so two leaves are the more alike the longer their
paths agree. The variance of those effects falls by `PATH_DECAY` from one depth to the next. If the
user gives a prior, it replaces all of this.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.recommendation import Inflation
from gpvoc.core.tree.cut import Cut, LeafKey
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.ucb import COUNT, MEAN, PENDING
from gpvoc.core.trials import Result
from gpvoc.gp.belief import Belief
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.prior import Prior
from gpvoc.gp.results import Reading, Results, training_data
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate

# Each step on a path has this share of the variance of the step before it.
PATH_DECAY = 0.7
# These are the medians of three priors, as shares of the returns' variance: for f, for each of a
# leaf's own part and its path's, and for the noise. Where all leaves are payoffs, most is signal.
VARIANCES_OF_PAYOFFS = (0.6, 0.05, 0.1)
# The returns of random playouts are mostly noise.
VARIANCES_OF_PLAYOUTS = (0.12, 0.015, 0.5)
# Rollouts in a tree are often cheap, so the learner spends only this share of its usual work.
EFFORT = 0.15


class LeafReturns:
    """Fits the GP over a cut's leaves to the returns of their rollouts.

    Subclasses change what the GP is trained on (`payoffs.py`), or give rollouts common random
    numbers (`extensions/pairing`).

    Attributes:
        learner: The learner of the latest refit.
        noise_ratio: The variance of a return about its leaf's value, over that among the leaves.
    """

    def __init__(self, spec: ModelSpec, seed: int, earlier: "LeafReturns | None") -> None:
        self.spec = spec
        self._seed = seed
        # This is the learner of the root before the last move, from which learning starts.
        self._inherited: Learner | None = earlier._latest if earlier else None
        self.learner: Learner | None = None
        self.noise_ratio: float = earlier.noise_ratio if earlier else math.inf
        # These are the latest leaves, with the untrained learner and the GP's inputs for them.
        self._layout: tuple[list[LeafKey], Learner, Inputs] | None = None
        # This is the cut of the latest refit.
        self._refitted: Cut | None = None
        # This caches an untrained learner, with the arguments that it was made from.
        self._untrained: tuple[object, Learner] | None = None
        # This is the untrained learner from which `learner` was trained.
        self._learner_origin: Learner | None = None
        self._offsets = np.zeros(0)
        # The forest does not keep a result's stated variance or its round, so these do.
        self._readings: list[Reading] = []
        # While no result has either, the forest's running statistics are all that the GP needs.
        self._all_plain = True

    @property
    def scale(self) -> float | None:
        return self._latest.scale if self._latest else None

    @property
    def _latest(self) -> Learner | None:
        return self.learner or self._inherited

    def begin(self, cut: Cut) -> None:
        """Take in the first cut, before any result."""

    def refit(self, cut: Cut, offsets: Floats) -> Surrogate:
        """Learn the hyperparameters from the results so far, and return the GP under them.

        Args:
            offsets: `[m]` additions to the leaves' prior means.
        """
        surrogate = self.surrogate(cut, offsets)
        if cut.leaf_keys:
            self.learner = surrogate.learner
            self._offsets = offsets
            self._refitted = cut
            self._learner_origin = self._layout[1] if self._layout else None
            if self.scale:
                level = self.learner.model.level * self.scale**2
                variance = surrogate.belief.prior_variances.mean() - level
                self.noise_ratio = surrogate.belief.noises.mean() / (variance or 1.0)
        return surrogate

    def surrogate(self, cut: Cut, offsets: Floats | None = None) -> Surrogate:
        """Return the GP conditioned on all results, without storing what it learns.

        Args:
            offsets: `[m]` additions to the leaves' prior means, which `refit` passes. Without them,
                and on the cut of the latest refit, the GP has that refit's offsets and
                hyperparameters.
        """
        if self._layout is None or self._layout[0] != cut.leaf_keys:
            self._layout = cut.leaf_keys, *self._lay_out(cut)
        _, untrained, leaves = self._layout
        unchanged = offsets is None and self._refitted is cut
        if unchanged or offsets is not None:
            leaves = leaves._replace(offsets=self._offsets if offsets is None else offsets)
        data = self._training_data(cut, leaves, offsets is not None)
        learner = self.learner or untrained.after(self._inherited)
        if self.learner and untrained is not self._learner_origin:
            learner = untrained.continuing(self.learner)
        return Surrogate(learner if unchanged else learner.updated(data, EFFORT), data, leaves)

    def first_to_differ(self, value: float) -> bool:
        """Return whether all results so far were equal, and this one differs from them."""
        return bool(self.learner and not self.scale and value != self.learner.units.location)

    def resting(self, cut: Cut) -> Mask | None:
        """Return a mask of leaves to avoid while any others can be chosen, or None."""
        return None

    def extra_uncertainty(
        self, cut: Cut, surrogate: Surrogate
    ) -> tuple[Inflation, Sequence[Belief]]:
        """Return how a decision allows for errors that the surrogate's belief leaves out.

        Returns:
            The inflation of its draws, and beliefs under other hyperparameters to draw from. If
                there are none of those, it draws from the surrogate's belief.
        """
        return Inflation(), ()

    # What users can look at

    def statistics(self, cut: Cut) -> tuple[Floats, Floats]:
        """Return the `[m]` number of results at each leaf, and their `[m]` average."""
        rows = cut.forest.table[cut.edges]
        return rows[:, COUNT], rows[:, MEAN]

    def label_features(self, cut: Cut) -> Callable[[], Floats] | None:
        """Return a function that gives the features for each of the GP's labels, or None."""
        return lambda: cut.features

    def observations(self, cut: Cut) -> tuple[Floats, Floats]:
        return cut.observations()

    def single_targets(self, cut: Cut, data: TrainingData) -> tuple[Ints, Floats]:
        """Return each result's row in the pooled data, and the results."""
        leaves, returns = cut.results()
        return np.searchsorted(data.inputs.labels[:, 0], leaves), returns

    def prior(self, cut: Cut) -> Prior:
        return prior_of(self.surrogate(cut).learner.model)

    # The paper's rollouts are independent. A subclass may pair them.

    def descend(
        self,
        cut: Cut,
        descents: list[Descent],
        choices: list[int | None],
        exploration: float,
        rng: np.random.Generator,
    ) -> Sequence[int | None]:
        """Go on from the leaves by UCT. Return each rollout's seed, or None if it has its own."""
        cut.forest.descend(descents, choices, exploration, rng, cut.closed)
        return [None] * len(descents)

    def record(self, descent: Descent, result: Result) -> None:
        """Take in a rollout that the forest has just recorded."""
        self._keep(result.reading(paired=False))

    def until_refit(self, mean: float, value: float) -> float:
        """Return the value with which a new return updates the belief, until the next refit.

        Here it is the return itself. A subclass may correct it, given the leaf's present `mean`.
        """
        return value

    def settled(self, cut: Cut, fitted: Surrogate) -> Surrogate:
        """Return the GP to decide by, given the one that has been updated since its refit."""
        return fitted

    def _keep(self, reading: Reading) -> None:
        self._readings.append(reading)
        self._all_plain &= reading.variance is None and reading.round is None

    def _training_data(self, cut: Cut, leaves: Inputs, refitting: bool) -> TrainingData:
        """Return a training row for each leaf that has results."""
        if self._all_plain:
            rows = cut.forest.table[cut.edges, :PENDING]
            seen = np.flatnonzero(rows[:, COUNT])
            return TrainingData(leaves.at(seen), Pooled(*rows[seen].T.copy()))
        results = self._single_returns(cut)
        seen = np.unique(results.leaves)
        return training_data(results.at(seen), leaves.at(seen), exact=False)

    def _single_returns(self, cut: Cut) -> Results:
        """Return the returns through each leaf. Those from before the last move count as plain."""
        history = cut.forest.history
        readings = [Reading(0.0)] * (len(history) - len(self._readings)) + self._readings
        return Results.of(
            [
                (leaf, reading._replace(value=value))
                for rollout, reading in zip(history, readings, strict=True)
                for leaf, value in cut.leaves_passed(*rollout)
            ]
        )

    def _lay_out(self, cut: Cut) -> tuple[Learner, Inputs]:
        """Return an untrained learner for a cut's leaves, and the GP's inputs for them."""
        dynamics = cut.graph.dynamics
        count = len(cut.leaf_keys)
        spec = self.spec if count else _spec_without_leaves()
        if spec.given:
            features = cut.features
            spec.given.check_features(features.shape[1], dynamics.problem.feature_names)
            columns = Columns.plain(features.shape[1])
            inputs = Inputs.of(features, np.arange(count))
            return self._new_learner(spec, columns, Hyperprior(), features), inputs
        features = cut.features if dynamics.has_features else np.zeros((count, 0))
        columns = Columns.plain(features.shape[1]) if spec.kernel else Columns.spanning(features)
        points = columns.points(features)
        labels = _path_labels(cut.lineage)
        decay = PATH_DECAY ** np.arange(labels.shape[1] - 1)
        smooth, own, noise = (
            VARIANCES_OF_PAYOFFS if len(cut.payoffs) == count else VARIANCES_OF_PLAYOUTS
        )
        # The shares add up to 1. The last one is for the leaf's action, and takes what is left.
        path = Effect(own, 1.5, (*(decay[:-1] * (1 - PATH_DECAY)), decay[-1]))
        hyperprior = Hyperprior(smooth, (Effect(own, 1.5), path), (noise, 2.0))
        return self._new_learner(spec, columns, hyperprior, points), Inputs.of(points, labels)

    def _new_learner(
        self, spec: ModelSpec, columns: Columns, hyperprior: Hyperprior, sample: Floats
    ) -> Learner:
        """Return an untrained learner. It is cached, since most new cuts need the same one."""
        recipe = spec, columns.columns, hyperprior
        if self._untrained is None or self._untrained[0] != recipe:
            self._untrained = recipe, spec.learner(columns, hyperprior, sample, self._seed)
        return self._untrained[1]


@cache
def _spec_without_leaves() -> ModelSpec:
    """Return a prior for a cut in which all is proven, so that there is nothing to learn."""
    return ModelSpec(Prior.independent())


def _path_labels(lineage: Ints) -> Ints:
    """Return each leaf's labels for the random effects, as `[m, levels + 2]`.

    The first column is the leaf's number, for its own part. The next have one label for each
    distinct prefix of the paths. The last is the leaf's number again, for the last step of its
    path.
    """
    own = np.arange(len(lineage))
    labels = [own]
    start = np.zeros(len(own), np.int64)
    for steps in lineage.T:
        start = np.unique(start * (steps.max() + 2) + steps, return_inverse=True)[1]
        labels.append(np.where(steps < 0, -1 - own, start))
    return np.column_stack([*labels, own])
