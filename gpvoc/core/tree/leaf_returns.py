"""The paper's training data: the returns of the rollouts through each leaf."""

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

PATH_DECAY = 0.7  # of the variance that a step adds, from one level to the next
# The variance that is expected of the features, of a leaf's own part and its path's, and of noise.
OF_PAYOFFS, OF_PLAYOUTS = (0.6, 0.05, 0.1), (0.12, 0.015, 0.5)
EFFORT = 0.15  # of the learner, for each result


class LeafReturns:
    """Fits the GP over a cut's leaves to the returns of their rollouts.

    A learnt prior has a random effect for each step on a leaf's path, so that siblings are alike.

    Attributes:
        learner: The learner of the latest refit.
        noise_ratio: The variance of a return about its leaf's value, over that among the leaves.
    """

    def __init__(self, spec: ModelSpec, seed: int, earlier: "LeafReturns | None") -> None:
        self.spec, self._seed = spec, seed
        self._inherited: Learner | None = earlier._latest if earlier else None
        self.learner: Learner | None = None
        self.noise_ratio: float = earlier.noise_ratio if earlier else math.inf
        self._layout: tuple[list[LeafKey], Learner, Inputs] | None = None
        self._refitted: Cut | None = None
        self._untrained: tuple[object, Learner] | None = None
        self._lineage: Learner | None = None  # the untrained learner that `learner` comes from
        self._offsets = np.zeros(0)
        # What the forest does not keep of each result at this root: its variance and its round.
        self._readings: list[Reading] = []
        self._all_alike = True

    @property
    def scale(self) -> float | None:
        return self._latest.scale if self._latest else None

    @property
    def _latest(self) -> Learner | None:
        return self.learner or self._inherited

    def begin(self, cut: Cut) -> None:
        """Take in the first cut, before any result."""

    def refit(self, cut: Cut, offsets: Floats) -> Surrogate:
        """Learn from the results so far. `offsets` are how leaves are expected to differ."""
        surrogate = self.surrogate(cut, offsets)
        if cut.leaf_keys:
            self.learner, self._offsets, self._refitted = surrogate.learner, offsets, cut
            self._lineage = self._layout[1] if self._layout else None
            if self.scale:
                level = self.learner.model.level * self.scale**2
                variance = surrogate.belief.prior_variances.mean() - level
                self.noise_ratio = surrogate.belief.noises.mean() / (variance or 1.0)
        return surrogate

    def surrogate(self, cut: Cut, offsets: Floats | None = None) -> Surrogate:
        """Return the GP of all results: under the latest refit, or given `offsets` a new one."""
        if self._layout is None or self._layout[0] != cut.leaf_keys:
            self._layout = cut.leaf_keys, *self._lay_out(cut)
        _, untrained, leaves = self._layout
        unchanged = offsets is None and self._refitted is cut
        if unchanged or offsets is not None:
            leaves = leaves._replace(offsets=self._offsets if offsets is None else offsets)
        data = self._training_data(cut, leaves, offsets is not None)
        learner = self.learner or untrained.after(self._inherited)
        if self.learner and untrained is not self._lineage:
            learner = untrained.continuing(self.learner)
        return Surrogate(learner if unchanged else learner.updated(data, EFFORT), data, leaves)

    def first_to_differ(self, value: float) -> bool:
        """Return whether a result gives the scale that is still lacking."""
        return bool(self.learner and not self.scale and value != self.learner.units.location)

    def resting(self, cut: Cut) -> Mask | None:
        """Return the leaves that are to be left alone while there are others, if there are any."""
        return None

    def doubt(self, cut: Cut, surrogate: Surrogate) -> tuple[Inflation, Sequence[Belief]]:
        """Return how a decision widens its draws, and any other beliefs that it draws from."""
        return Inflation(), ()

    # What users can look at

    def statistics(self, cut: Cut) -> tuple[Floats, Floats]:
        """Return the `[m]` number of results at each leaf, and their `[m]` average."""
        rows = cut.forest.table[cut.edges]
        return rows[:, COUNT], rows[:, MEAN]

    def label_features(self, cut: Cut) -> Callable[[], Floats] | None:
        """Return `TreeModel.label_features`."""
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
        """Return what a leaf's belief, which has that mean, is to take a new return for."""
        return value

    def settled(self, cut: Cut, fitted: Surrogate) -> Surrogate:
        """Return the GP to decide by, given the one that has been updated since its refit."""
        return fitted

    def _keep(self, reading: Reading) -> None:
        self._readings.append(reading)
        self._all_alike &= reading.variance is None and reading.round is None

    def _training_data(self, cut: Cut, leaves: Inputs, refitting: bool) -> TrainingData:
        """Return the forest's running statistics, or else go through its rollouts one by one."""
        if self._all_alike:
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
        dynamics, count = cut.graph.dynamics, len(cut.leaf_keys)
        spec = self.spec if count else _spec_without_leaves()
        if spec.given:
            features = cut.features
            spec.given.check_features(features.shape[1], dynamics.problem.feature_names)
            columns = Columns.plain(features.shape[1])
            inputs = Inputs.of(features, np.arange(count))
            return self._new_learner(spec, columns, Hyperprior(), features), inputs
        features = cut.features if dynamics.has_features else np.zeros((count, 0))
        columns = Columns.plain(features.shape[1]) if spec.kernel else Columns.spanning(features)
        points, labels = columns.points(features), _path_labels(cut.lineage)
        decay = PATH_DECAY ** np.arange(labels.shape[1] - 1)
        smooth, own, noise = OF_PAYOFFS if len(cut.payoffs) == count else OF_PLAYOUTS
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
    """Return each leaf's labels: its number, one for each prefix of its path, its number again."""
    own = np.arange(len(lineage))
    labels, start = [own], np.zeros(len(own), np.int64)
    for steps in lineage.T:
        start = np.unique(start * (steps.max() + 2) + steps, return_inverse=True)[1]
        labels.append(np.where(steps < 0, -1 - own, start))
    return np.column_stack([*labels, own])
