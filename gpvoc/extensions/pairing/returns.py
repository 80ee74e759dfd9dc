"""The returns through each leaf, with the luck that a round shares taken out."""

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.ucb import SQUARES
from gpvoc.core.trials import Result
from gpvoc.gp.data import Inputs, TrainingData
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate

# Descents of unequal length put a round's random numbers out of step. So a leaf's first rounds
# start right after its action: enough to see whether most luck is shared, and more if it is.
FEWEST_FLAT_ROUNDS, MOST_FLAT_ROUNDS = 3, 16


class PairedReturns(LeafReturns):
    """Hands out the rounds' seeds. `gp/luck.py` takes their luck out again."""

    def __init__(self, spec: ModelSpec, seed: int, earlier: LeafReturns | None) -> None:
        super().__init__(spec, seed, earlier)
        self._seeds: list[int] = []
        self._round_of: dict[int, int] = {}  # by seed
        self._is_flat: list[bool] = []  # settled as a round opens, so that its rollouts are alike
        self._next_round: dict[int, int] = {}  # by edge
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
        self._keep(result.reading(paired=True))
        round_ = self._round(result.seed)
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
        data = super()._training_data(cut, leaves, refitting)
        scatter = cut.forest.table[cut.edges, SQUARES].sum()
        if refitting and scatter:
            self._own_share = min(float(data.targets.squares.sum() / scatter), 1.0)
        return data
