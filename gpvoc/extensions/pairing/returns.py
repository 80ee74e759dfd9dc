"""The returns through each leaf, from rollouts that share their random numbers in rounds.

The return of leaf i in round k is modelled in `gp/luck.py` as

    G(i, k) = value(i) + loading(i) · z(k) + noise,    z(k) ~ N(0, 1).

Pairing works best if a round's rollouts use their random numbers at the same steps. UCT's descents
below the leaves have unequal lengths, which puts the numbers out of step. So the first rounds are
*shallow*: their rollouts start right after a leaf's action, with no UCT below it.
"""

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.ucb import SQUARES
from gpvoc.core.trials import Result
from gpvoc.gp.data import Inputs, TrainingData
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate

# This many shallow rounds are enough to see how much of the returns' variance a round shares.
FEWEST_SHALLOW_ROUNDS = 3
# There are this many if it shares more than half, since pairing then gains more than UCT would.
MOST_SHALLOW_ROUNDS = 16


class PairedReturns(LeafReturns):
    """Hands out the rounds' seeds, and marks each return with its round for the GP."""

    def __init__(self, spec: ModelSpec, seed: int, earlier: LeafReturns | None) -> None:
        super().__init__(spec, seed, earlier)
        self._seeds: list[int] = []
        self._round_of: dict[int, int] = {}  # by seed
        # Whether each round is shallow. That is fixed as it opens, so that its rollouts are alike.
        self._is_shallow: list[bool] = []
        self._next_round: dict[int, int] = {}  # by edge
        # The share of the returns' variance within a leaf that their rounds do not explain.
        self._own_share = 0.0

    @property
    def _shallow_rounds(self) -> int:
        """The number of first rounds that are shallow."""
        return MOST_SHALLOW_ROUNDS if self._own_share < 1 / 2 else FEWEST_SHALLOW_ROUNDS

    def descend(
        self,
        cut: Cut,
        descents: list[Descent],
        choices: list[int | None],
        exploration: float,
        rng: np.random.Generator,
    ) -> list[int]:
        """Go on from each leaf with the random numbers of its next round, and return the seeds."""
        forest = cut.forest
        seeds = []
        for descent, choice in zip(descents, choices, strict=True):
            edge = forest.node(descent.state, len(descent.choices)) + (choice or 0)
            round_ = self._next_round.get(edge, 0)
            self._next_round[edge] = round_ + 1
            if round_ == len(self._seeds):
                self._round(int(rng.integers(2**32)))
            seeds.append(self._seeds[round_])
            shared = np.random.default_rng([1, seeds[-1]])
            if choice is not None and self._is_shallow[round_]:
                forest.extend(descent, choice, cut.graph.draw(descent.state, choice, shared))
            else:
                forest.descend([descent], [choice], exploration, shared, cut.closed)
        return seeds

    def record(self, descent: Descent, result: Result) -> None:
        self._keep(result.reading(paired=True))
        round_ = self._round(result.seed)
        for edge in descent.edges:
            self._next_round[edge] = max(self._next_round.get(edge, 0), round_ + 1)

    def until_refit(self, mean: float, value: float) -> float:
        """Return a new return, shrunk towards its leaf's mean.

        Its round's effect is not estimated until the next refit. So only that share of its distance
        from the mean counts which rounds do not usually explain.
        """
        return mean + self._own_share * (value - mean)

    def settled(self, cut: Cut, fitted: Surrogate) -> Surrogate:
        """Return the GP of all the returns, with the effects of the latest rounds taken out too."""
        return self.surrogate(cut)

    def _round(self, seed: int) -> int:
        """Return the number of the round with a seed, and open that round if it is new."""
        if seed not in self._round_of:
            self._round_of[seed] = len(self._seeds)
            self._is_shallow.append(len(self._seeds) < self._shallow_rounds)
            self._seeds.append(seed)
        return self._round_of[seed]

    def _training_data(self, cut: Cut, leaves: Inputs, refitting: bool) -> TrainingData:
        data = super()._training_data(cut, leaves, refitting)
        scatter = cut.forest.table[cut.edges, SQUARES].sum()
        if refitting and scatter:
            self._own_share = min(float(data.targets.squares.sum() / scatter), 1.0)
        return data
