"""The returns through each leaf, with the luck that a round shares taken out."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.trials import Result
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.rounds import RoundResults, Rounds
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate

# Descents of unequal length put a round's random numbers out of step. So a leaf's first rounds
# start right after its action: enough to see whether most luck is shared, and more if it is.
FEWEST_FLAT_ROUNDS, MOST_FLAT_ROUNDS = 3, 16


class PairedReturns(LeafReturns):
    """Hands out the rounds' seeds, and estimates each leaf by generalised least squares."""

    def __init__(self, spec: ModelSpec, seed: int, earlier: LeafReturns | None) -> None:
        super().__init__(spec, seed, earlier)
        self._seeds: list[int] = []
        self._round_of: dict[int, int] = {}  # by seed
        self._is_flat: list[bool] = []  # settled as a round opens, so that its rollouts are alike
        self._next_round: dict[int, int] = {}  # by edge
        self._rounds: list[int] = []  # of the results at this root
        self._own_share = 0.0  # of a return's noise, that its round does not explain

    @property
    def _flat(self) -> int:
        """The first rounds, which start right after a leaf's action with no UCT below it."""
        return MOST_FLAT_ROUNDS if self._own_share < 1 / 2 else FEWEST_FLAT_ROUNDS

    def descend(
        self,
        cut: Cut,
        descents: list[Descent],
        choices: list[int | None],
        exploration: float,
        rng: np.random.Generator,
    ) -> list[int]:
        forest, seeds = cut.forest, []
        for descent, choice in zip(descents, choices, strict=True):
            edge = forest.node(descent.state, len(descent.choices)) + (choice or 0)
            round_ = self._next_round.get(edge, 0)
            self._next_round[edge] = round_ + 1
            if round_ == len(self._seeds):
                self._round(int(rng.integers(2**32)))
            seeds.append(self._seeds[round_])
            shared = np.random.default_rng([1, seeds[-1]])
            if choice is not None and self._is_flat[round_]:
                forest.extend(descent, choice, cut.graph.draw(descent.state, choice, shared))
            else:
                forest.descend([descent], [choice], exploration, shared, cut.closed)
        return seeds

    def record(self, descent: Descent, result: Result) -> None:
        self._rounds.append(round_ := self._round(result.seed))
        for edge in descent.edges:
            self._next_round[edge] = max(self._next_round.get(edge, 0), round_ + 1)

    def until_refit(self, mean: float, value: float) -> float:
        return mean + self._own_share * (value - mean)

    def settled(self, cut: Cut, fitted: Surrogate) -> Surrogate:
        return self.surrogate(cut)

    def _round(self, seed: int) -> int:
        if seed not in self._round_of:
            self._round_of[seed] = len(self._seeds)
            self._is_flat.append(len(self._seeds) < self._flat)
            self._seeds.append(seed)
        return self._round_of[seed]

    def _training_data(self, cut: Cut, leaves: Inputs, refitting: bool) -> TrainingData:
        history = cut.forest.history
        # Each rollout from before the last move counts as a round of its own.
        rounds = [*range(len(self._rounds) - len(history), 0), *self._rounds]
        rows = [
            (value, leaf, round_)
            for rollout, round_ in zip(history, rounds, strict=True)
            for leaf, value in cut.leaves_passed(*rollout)
        ]
        values, passed, rounds_of_rows = np.reshape(rows, (-1, 3)).T
        if len(values) < 2 or not np.ptp(values):
            return super()._training_data(cut, leaves, refitting)
        table = Rounds(
            RoundResults(values, passed.astype(np.int64), rounds_of_rows.astype(np.int64))
        )
        fit, counts = table.estimates(table.residual), table.counts
        if refitting:
            self._own_share = fit.own / (fit.own + fit.shared)
        # The likelihood has each leaf's own noise, so the loadings hold only the rest of its error.
        covariance = fit.covariance + np.diag(_untested_variances(fit.values, counts))
        spectrum, vectors = np.linalg.eigh(covariance - np.diag(fit.own / counts))
        kept = spectrum > 1e-6 * fit.own / counts.max()
        inputs = leaves.at(table.tried)
        return TrainingData(
            inputs._replace(loadings=vectors[:, kept] * spectrum[kept] ** 0.5),
            Pooled(counts, fit.values, fit.own * (counts - 1)),
        )


def _untested_variances(estimates: Floats, counts: Floats) -> Floats:
    """Return how far each leaf's estimate may be off because it has had only one result.

    The model gives every leaf the same share of a round's luck. One result cannot show whether that
    holds, so all that sets it apart from the other leaves may be a larger share of luck.
    """
    return np.where(counts == 1, (estimates - np.median(estimates)) ** 2, 0.0)
