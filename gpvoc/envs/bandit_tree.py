"""The paper's bandit trees."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.checks import amount, whole_number
from gpvoc.problem.mdp import MDP, Transition

Node = tuple[int, int]  # level, and position within the level
MAX_HEIGHT = 20


class BanditTree(MDP):
    """A binary tree with a noisy arm at each end, in which a move may slip to the other side.

    Args:
        height: Moves from `root` to an arm.
        seed: Draws the arms' `means`.
        correlated: Means from a GP with mean ½, unit variance and an RBF kernel of scale 1 over
            arm indices; otherwise uniform between 0.45 and 0.55.
        noise: An arm's variance; by default 0.1 if correlated, and else 0.01.
        slip: The probability of going the other way.
    """

    root: Node = (0, 0)

    def __init__(
        self,
        height: int = 7,
        *,
        seed: int = 0,
        correlated: bool = True,
        noise: float | None = None,
        slip: float = 0.25,
    ) -> None:
        whole_number("height", height, 1)
        amount("noise", noise, optional=True)
        if height > MAX_HEIGHT:
            raise ValueError(f"height is {height}, past the limit of {MAX_HEIGHT}.")
        if not 0 <= slip <= 1:
            raise ValueError(f"slip is {slip!r}; expected a probability.")
        self.height = height
        self.slip = slip
        papers_noise = 0.1 if correlated else 0.01
        self.noise = papers_noise if noise is None else noise
        rng = np.random.default_rng(seed)
        arms = 2**height
        if correlated:
            smoother = _rbf_square_root()
            white = rng.standard_normal(arms + len(smoother) - 1)
            self.means = 0.5 + np.convolve(white, smoother, mode="valid")
        else:
            self.means = rng.uniform(0.45, 0.55, arms)

    def actions(self, state: Node) -> tuple[str, ...]:
        return ("left", "right") if state[0] < self.height else ()

    def transitions(self, state: Node, action: str) -> list[Transition]:
        level = state[0] + 1
        wanted = 2 * state[1] + (action == "right")
        return [(1 - self.slip, (level, wanted), 0.0), (self.slip, (level, wanted ^ 1), 0.0)]

    def payoff(self, state: Node, rng: np.random.Generator) -> float:
        return self.means[state[1]] + self.noise**0.5 * rng.standard_normal()

    def features(self, state: Node) -> list[float]:
        """Return the mean index of the arms below."""
        return [(state[1] + 0.5) * 2 ** (self.height - state[0]) - 0.5]

    def identity(self) -> Any:
        return "BanditTree", self.height, self.slip, self.noise, self.means[:16].round(6)

    def optimal_values(self, state: Node = root) -> dict[str, float]:
        """Return the true value of each action, for measuring regret."""
        values = self.means
        stay = 1 - self.slip
        for _ in range(self.height - state[0] - 1):
            pairs = values.reshape(-1, 2)
            values = np.maximum(pairs @ [stay, self.slip], pairs @ [self.slip, stay])
        return {
            action: sum(
                p * float(values[after[1]]) for p, after, _ in self.transitions(state, action)
            )
            for action in self.actions(state)
        }

    def render(self, state: Node) -> str:
        width = 2 ** (self.height - state[0])
        first = state[1] * width
        return f"arms {first} to {first + width - 1}" if width > 1 else f"arm {first}"


@lru_cache(maxsize=1)
def _rbf_square_root() -> Floats:
    """Return the filter that gives white noise the covariance exp(-distance² / 2)."""
    distances = np.fft.ifftshift(np.arange(-32, 33))
    return np.fft.fftshift(np.fft.ifft(np.sqrt(np.fft.fft(np.exp(-(distances**2) / 2)).real)).real)
