"""One rollout for the caller or a worker to carry out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpvoc.core.tree.cut import Leaf
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Playout
from gpvoc.problem.seeds import generator


@dataclass(frozen=True, slots=True)
class Trial:
    """One rollout to carry out: estimate the return from `state`, or its payoff if `terminal`.

    Attributes:
        id: Counts the search's trials from 0.
        seed: For the trial's own randomness; it fits in 32 bits.
        steps_left: Steps that still count. At 0, a live state is worth the problem's
            `horizon_value`, or without one what the planner's `rollout` would say.
        leaf: The leaf that was chosen; None for a trial read back from a journal.
        origin: Names the search, so that no other accepts the trial.
        fidelity: The name of the fidelity to measure at; None if the problem has none.
    """

    id: int
    state: State
    seed: int
    terminal: bool
    steps_left: int
    leaf: Leaf | None = field(compare=False, repr=False)
    origin: str = field(compare=False, repr=False)
    _playout: Playout | None = field(default=None, compare=False, repr=False)
    fidelity: Any = None

    def rng(self) -> np.random.Generator:
        """Return the generator that `plan` hands to this trial's `payoff` or `rollout`."""
        return generator(self.seed)
