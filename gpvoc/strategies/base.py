"""What the search asks of a strategy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Numbers
from gpvoc.gp.prior import Prior
from gpvoc.policies.base import Situation
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import Estimate, Playout, play_out
from gpvoc.trees.frontier import Frontier, Leaf

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


@dataclass(frozen=True)
class Settings:
    """The options of a `Planner` that shape a search.

    Attributes:
        estimator: Whether the user has a `rollout` or a `batch_rollout`.
    """

    policy: str | None
    depth: int | None
    prior: Prior | None
    exploration: float | None
    lookahead: float
    estimator: bool = False
    guide: Callable[[State], Numbers] | None = None


class Start(NamedTuple):
    """Where a trial starts, `depth` steps from the root.

    Attributes:
        route: The strategy's own note.
        playout: One for this trial alone, in place of the strategy's.
    """

    state: State
    terminal: bool
    depth: int
    leaf: Leaf | None
    route: Any
    playout: Playout | None = None


class Verdict(NamedTuple):
    """For each root action its value and probability of being best, and the best line."""

    values: dict[Action, float]
    prob_best: dict[Action, float] | None
    path: tuple[Action, ...]

    @classmethod
    def of(
        cls,
        actions: Sequence[Action],
        values: Floats,
        chances: Floats | None,
        path: tuple[Action, ...],
    ) -> "Verdict":
        def by_action(numbers: Floats) -> dict[Action, float]:
            return dict(zip(actions, (numbers + 0.0).tolist(), strict=True))  # -0.0 prints badly

        return cls(by_action(values), None if chances is None else by_action(chances), path)


class Forecast(NamedTuple):
    """`[lines, draws]` from the posterior: of expected returns, and of single results."""

    values: Floats
    outcomes: Floats


class Outlook(ABC):
    """What a strategy believes now, for users to look at. Looking changes nothing."""

    frontier: Frontier

    @abstractmethod
    def situation(self, rng: np.random.Generator) -> Situation:
        """The frontier's tree, statistics and belief, without the pending trials."""

    @abstractmethod
    def estimates(self) -> Floats:
        """`[m]` the value of each leaf that the decision goes by."""

    @abstractmethod
    def voc(self, rng: np.random.Generator) -> Floats:
        """`[m]` value of one more rollout at each leaf."""

    @abstractmethod
    def root_draws(self, rng: np.random.Generator) -> Floats:
        """`[num_actions, draws]` posterior draws of each root action's value, for its player."""

    @abstractmethod
    def observations(self) -> tuple[Floats, Floats]:
        """Features `[n, d]` and returns `[n]` of the results."""

    @abstractmethod
    def model(self) -> "SingleTaskGP":
        """The belief as a GPyTorch exact GP."""


class Strategy(ABC):
    """How to search one kind of problem from one root.

    A start is pending from `propose` or `resume` until `release`, after which it may be given to
    `record` or `fail`.

    Attributes:
        playout: How a trial goes on from its start, if the user has no estimate. Workers run it.
        solved: Whether the best action is proven.
    """

    playout: Playout = staticmethod(play_out)
    solved = False

    @abstractmethod
    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        """Up to `n` starts, chosen with the pending ones in mind."""

    @abstractmethod
    def release(self, start: Start) -> None:
        """The trial is no longer under way."""

    def forget(self, start: Start) -> None:  # noqa: B027
        """After `release`, if neither `record` nor `fail` will follow. The latest goes first."""

    @abstractmethod
    def record(self, start: Start, estimate: Estimate) -> Line:
        """Take in a result. Returns a line for the journal if one proves more than its return."""

    @abstractmethod
    def fail(self, start: Start) -> None:
        """Take in that a trial gave no result."""

    @abstractmethod
    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        """Whether some number of rollouts beyond those spent would gain more than `cost` each."""

    @abstractmethod
    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        """What to do on present knowledge."""

    @abstractmethod
    def outlook(self) -> Outlook: ...

    def forecast(self, lines: Sequence[Line], rng: np.random.Generator) -> Forecast | None:
        """Of whole lines; None without a model of them."""
        return None

    # For journals

    @abstractmethod
    def line(self, start: Start) -> Line:
        """The steps from the root to a start."""

    def memo(self) -> Any:
        """Plain data from the result that was recorded last, which `restore` would like back."""
        return None

    @abstractmethod
    def resume(self, line: Line) -> Start:
        """The start at the end of a line."""

    @abstractmethod
    def restore(self, past: "Past") -> None:
        """Take in what a journal holds, before anything else."""


class Result(NamedTuple):
    """A result read back.

    Attributes:
        value: The return from the end of `line`.
        steps: The length of its built-in playout.
        reached: False if a sampled last step went another way this time, so that only its action
            and reward still hold.
        seed: That of its trial.
        memo: What `Strategy.memo` gave.
    """

    line: Line
    value: float
    steps: int = 0
    reached: bool = True
    seed: int = 0
    memo: Any = None


class Past(NamedTuple):
    """A journal's results, its failed lines, and the lines that `record` gave it to keep."""

    results: list[Result]
    failures: list[Line]
    kept: list[Line]
