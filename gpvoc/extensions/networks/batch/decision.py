"""What a search of many roots has found."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import in_place
from gpvoc.core.recommendation import Inflation
from gpvoc.extensions.networks.root import MEAN, VARIANCE

DRAWS = 512  # from the posterior, for `prob_best`


class BatchDecision:
    """What to do at each of `B` roots. Tensors are on the device of the roots' logits.

    Attributes:
        actions: `[B]` the action of highest value.
        value: `[B]` that action's value, for the player to move.
        values: `[B, A]` each action's posterior mean, or -inf if it is ruled out.
        policy: `[B, A]` an improved policy, to train the logits on and to sample moves from.
        evaluations: `[B]` the steps that each root took. One that is solved stops early.
    """

    def __init__(
        self,
        best: Ints,
        beliefs: Floats,
        policy: Floats,
        evaluations: Ints,
        bounds: tuple[float, float],
        has_scale: bool,
        like: Tensor,
        seed: int,
    ) -> None:
        self._beliefs = beliefs
        self._best = best.copy()
        self._bounds = bounds
        self._has_scale = has_scale
        self._seed = seed
        self._device = like.device
        self._dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
        self.actions = torch.from_numpy(best).to(self._device)
        self.value = self._tensor(beliefs[np.arange(len(best)), MEAN, best])
        self.values = self._tensor(beliefs[:, MEAN])
        self.policy = self._tensor(policy)
        self.evaluations = torch.from_numpy(evaluations).to(self._device)

    def __repr__(self) -> str:
        return f"BatchDecision(actions={self.actions}, value={self.value})"

    @cached_property
    def errors(self) -> Tensor:
        """`[B, A]` the standard error of each of `values`, which is 0 if it is proven.

        It leaves out any error that the value network makes alike in a state and all below it.
        Until two evaluations have differed, it is infinite.
        """
        errors = np.sqrt(self._beliefs[:, VARIANCE])
        return self._tensor(errors if self._has_scale else np.where(errors > 0, np.inf, 0.0))

    @cached_property
    def solved(self) -> Tensor:
        """`[B]` whether the best action is proven, by a win or by the end of every line of play."""
        proven = self._beliefs[:, VARIANCE] == 0
        won = (proven & (self._beliefs[:, MEAN] >= self._bounds[1])).any(axis=1)
        return torch.from_numpy(won | proven.all(axis=1)).to(self._device)

    @cached_property
    def prob_best(self) -> Tensor:
        """`[B, A]` the posterior probability that each action is the best, from 512 draws."""
        roots, _, actions = self._beliefs.shape
        half = np.random.default_rng(self._seed).standard_normal((DRAWS // 2, actions))
        inflation = Inflation()
        half[inflation.inflated(len(half))] *= inflation.factor
        chances = np.zeros((roots, actions))
        draws = np.vstack([half, -half])
        errors = np.sqrt(self._beliefs[:, VARIANCE])
        _count_best(self._beliefs[:, MEAN], errors, self._best, draws, *self._bounds, chances)
        return self._tensor(chances)

    def _tensor(self, array: Floats) -> Tensor:
        return torch.tensor(array, dtype=self._dtype, device=self._device)


@in_place
def _count_best(
    means: Floats, errors: Floats, best: Ints, draws: Floats, low: float, high: float, out: Floats
) -> None:
    """Write the share of the draws that each action wins. A proof at a bound holds in them all."""
    for root in range(len(means)):
        if errors[root, best[root]] == 0 and means[root, best[root]] >= high:
            out[root, best[root]] = 1.0
            continue
        for draw in draws:
            winner = best[root]
            highest = means[root, winner] + errors[root, winner] * draw[winner]
            for action in range(len(draw)):
                value = means[root, action] + errors[root, action] * draw[action]
                if value > highest and (errors[root, action] or value > low):
                    winner = action
                    highest = value
            out[root, winner] += 1 / len(draws)
