"""What the engine asks of a frontier."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Numbers
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.tree.cut import Leaf
from gpvoc.extensions.critic.learning.memos import Memo
from gpvoc.gp.prior import Prior
from gpvoc.gp.priors import Priors
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate, Playout, play_out
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

DEFAULT_LOOKAHEAD = 1.5
REVISION_GROWTH = 1.3  # revising at geometric intervals keeps its share of the time constant


@dataclass(frozen=True)
class Settings:
    """The options of a `Planner` that shape a search.

    Attributes:
        estimator: Whether the user has a `rollout` or a `batch_rollout`.
    """

    policy: str | None
    depth: int | None
    priors: Priors
    exploration: float | None
    lookahead: float
    estimator: bool = False
    guide: Callable[[State], Numbers] | None = None

    @property
    def chosen(self) -> set[str]:
        """Which of `exploration` and `lookahead` the user has asked something of."""
        asked = self.exploration is not None, self.lookahead not in (0, DEFAULT_LOOKAHEAD)
        return set(compress(("exploration", "lookahead"), asked))


class Start(NamedTuple):
    """Where a trial starts, `depth` steps from the root.

    Attributes:
        route: The way there: a line, unless the frontier has a form of its own.
        playout: One for this trial alone, in place of the frontier's.
        round: That of its common random numbers, or 0 if it has its own.
    """

    state: State
    terminal: bool
    depth: int
    leaf: Leaf | None
    route: Any
    playout: Playout | None = None
    round: int = 0


class Result(NamedTuple):
    """What came of a trial.

    Attributes:
        length: That of its built-in playout.
        added: Whether it is of a whole line that was measured elsewhere.
        reached: False if it is read back and a sampled last step went another way this time, so
            that only that step's action and reward still hold.
        memo: What `Frontier.memo` gave, if it is read back.
    """

    trial: int
    estimate: Estimate
    seed: int = 0
    length: int = 0
    added: bool = False
    reached: bool = True
    memo: Memo | None = None


Event = tuple[
    Trajectory, Result | None
]  # a trial's line, and its result or else None for a failure


class Past(NamedTuple):
    """The record of a search, from which its state follows.

    Attributes:
        kept: The lines that `record` gave to keep.
        withdrawn: The memos of withdrawn results, which later ones may refer to.
    """

    events: Sequence[Event]
    kept: Sequence[Trajectory] = ()
    withdrawn: Sequence[Memo] = ()

    @property
    def memos(self) -> dict[int, Memo]:
        return {r.trial: r.memo for _, r in self.events if r and r.memo}


class Forecast(NamedTuple):
    """`[lines, draws]` from the posterior: of expected returns, and of single results."""

    values: Floats
    outcomes: Floats


class Frontier(ABC):
    """Which leaves there are now, how a trial starts at one, and where its result goes.

    A start is pending from when it is handed out until `release`, after which it may be given to
    `record` or `fail`.

    Attributes:
        playout: How a trial goes on from its start, if the user has no estimate. Workers run it.
        at_once: How many leaves may be chosen from one knowledge state.
        takes_unreached: Whether a result still counts if its line was not found again in full.
        solved: Whether the best action is proven.
    """

    playout: Playout = staticmethod(play_out)
    at_once: float = math.inf
    takes_unreached = True
    solved = False

    def __init__(self, moves: RootedProblem) -> None:
        self.moves, self.dynamics = moves, moves.dynamics
        self.sign = moves.dynamics.sign(moves.root)

    def uses(self, option: str) -> bool:
        """Whether it has a use for `exploration` or `lookahead` just now."""
        return False

    # Choosing

    def due(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        """Up to `n` starts that no policy is asked about, such as an initial design."""
        return []

    @abstractmethod
    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        """For choosing `n` leaves; None if there is no belief yet. With 0, it leaves no trace."""

    @property
    def informed(self) -> bool:
        """Whether the belief can guide a policy yet."""
        return self.scale is not None

    def fallback(self, state: KnowledgeState) -> int | None:
        """A leaf for when the policy cannot be asked, or sees no value in any."""
        return None

    @abstractmethod
    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        """Trials at the chosen leaves. None at all means that there is more to choose from."""

    def spare(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Up to `n` starts for when nothing else is left."""
        return []

    # Taking in what happens

    @abstractmethod
    def release(self, start: Start) -> None:
        """The trial is no longer under way."""

    def forget(self, start: Start) -> None:  # noqa: B027
        """After `release`, if neither `record` nor `fail` will follow. The latest goes first."""

    @abstractmethod
    def record(self, start: Start, result: Result) -> Trajectory:
        """Returns a line to keep, if one proves more than its return."""

    @abstractmethod
    def fail(self, start: Start) -> None:
        """The trial gave no result."""

    def update(self) -> None:  # noqa: B027
        """After one or many results."""

    # For the record

    def line(self, start: Start) -> Trajectory:
        """The steps from the root to a start."""
        return start.route

    def end_of(self, line: Trajectory) -> Start:
        """A start that is not pending."""
        state, before = line[-1].state, line[-2].state if line[1:] else self.moves.root
        leaf = Leaf(before, line[-1].action, len(line) - 1)
        return Start(state, not self.dynamics.options(state), len(line), leaf, line)

    def root_return(self, start: Start, result: Result) -> float:
        """A result with the rewards on the way to its start."""
        offset, weight = self.moves.worth(self.line(start))
        live = start.depth < self.dynamics.max_depth or start.terminal or not result.reached
        rest = result.estimate.value if live else self.dynamics.horizon_value(start.state)
        return offset + weight * rest

    @abstractmethod
    def resume(self, line: Trajectory) -> Start:
        """A pending start at the end of a line."""

    def memo(self, trial: int, written: set[str]) -> Memo | None:
        """What its line and its value do not tell of a result, less what was `written` before."""
        return None

    def recall(self, past: Past) -> None:  # noqa: B027
        """Take in the memos and the kept lines, before the events are replayed."""

    # For stopping and deciding

    @property
    @abstractmethod
    def scale(self) -> float | None:
        """That of the results; None until two have differed."""

    @property
    @abstractmethod
    def unknowns(self) -> float:
        """About how many values a learnt prior must see the like of; 0 if it need see no more."""

    @abstractmethod
    def leaves(self) -> Leaves:
        """For users to look at."""

    def finalists(self, rng: np.random.Generator) -> Leaves:
        """Those that the decision is made among."""
        return self.leaves()

    @abstractmethod
    def prior(self) -> Prior:
        """The hyperparameters learnt so far."""

    def forecast(
        self, lines: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        """Of whole lines, for each outcome; None without a model of it."""
        return [None]


def next_revision(results: int) -> int:
    return math.floor(results * REVISION_GROWTH) + 1
