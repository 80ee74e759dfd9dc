"""A GP spans the root's interval, and VOC decides between a new action and another look."""

import math
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from gpvoc.arrays import Floats
from gpvoc.core.frontier import Frontier, Past, Result, Settings, Start
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backup import choice_among
from gpvoc.extensions.critic.continuous.leaves import IntervalLeaves, units_of
from gpvoc.extensions.critic.continuous.values import ActionValues, Chart, Learners, Returns
from gpvoc.extensions.critic.learning.memos import Memo
from gpvoc.extensions.critic.rollouts.pilot import Pilot
from gpvoc.gp.belief import Belief
from gpvoc.gp.prior import Prior
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Sample, Trajectory

GROWTH, ROUND = 1.8, 4  # of the results between revisions; trials with common random numbers
SPREAD, NEAR = 64, 32  # candidates all over, and near the best
STRIDES = (0.2, 0.07, 0.02, 0.007)
REMEMBERED = 512  # results that a failure is compared with


class IntervalFrontier(Frontier):
    """Below the root, a few values stand for each interval, and a critic picks among them."""

    at_once = 1

    def __init__(
        self, moves: RootedProblem, interval: Interval, settings: Settings, earlier: Frontier | None
    ) -> None:
        super().__init__(moves)
        before = earlier if isinstance(earlier, IntervalFrontier) else None
        self._normaliser, self._priors = normaliser(interval), settings.priors
        pilot = before._pilot if before else None
        self._pilot: Pilot = Pilot(self.dynamics, moves.root, self._priors, pilot)
        self._buffer = self._pilot.buffer
        self._chart = Chart(moves, self._normaliser, settings.priors)
        self._learners = Learners.of(moves, self._normaliser, self._chart)
        self._halton = qmc.Halton(self._normaliser.size, seed=moves.seed)
        self._returns: list[tuple[Action, float]] = []
        self._rounds: dict[int, int] = {}  # of each result, by trial
        self._played: set[int] = set()  # the trials that came with their steps
        self._failures: list[Action] = []
        self._issued, self._pending, self._revise_at = 0, 0, 4 * (self._normaliser.size + 2)
        self._candidates: tuple[Floats, Belief] | None = None
        self._latest: tuple[int, ActionValues] | None = None

    # Which leaves, and what is believed of them

    def _values(self) -> ActionValues:
        results = len(self._returns)
        if self._latest is None or self._latest[0] != results:
            points, values = self._tried(), np.array([value for _, value in self._returns])
            returns = Returns(list(self._rounds), points, values, list(self._rounds.values()))
            critic = self._pilot.critic() if 2 * len(self._played) > results else None
            own = list(self._buffer.own)
            self._latest = results, ActionValues(self._learners, self._chart, returns, critic, own)
        return self._latest[1]

    def _tried(self) -> Floats:
        return units_of(self._normaliser, [action for action, _ in self._returns])

    def _revise(self, rng: np.random.Generator) -> None:
        """The candidates are the best point, which comes first, some near it, and some all over."""
        self._revise_at = math.ceil(len(self._returns) * GROWTH)
        values, size, tried = self._values(), self._normaliser.size, self._tried()[-REMEMBERED:]
        self._learners = values.learners
        self._pilot.revise()
        spread = np.vstack([tried[-NEAR:], (rng.random((SPREAD, size)) * 1.2 - 0.1).clip(0, 1)])
        points = spread
        for stride in STRIDES:
            points = self._viable(points, tried)
            best = points[np.argmax(self.sign * values.mean(points))]
            points = np.vstack([best, best + stride * rng.standard_normal((4 * NEAR, size))])
        near = best + rng.choice(STRIDES[:3], (NEAR, 1)) * rng.standard_normal((NEAR, size))
        points = self._viable(np.vstack([best, near, spread]), tried)
        self._candidates = points, values.at(points).belief

    def _viable(self, points: Floats, tried: Floats) -> Floats:
        """The nearest allowed points, less those nearer to a failure than to a result."""
        points = self._normaliser.units(self._normaliser.numbers(points))
        if not self._failures:
            return points
        to_result, to_failure = (
            np.abs(points[:, None] - others).sum(-1).min(1)
            for others in (tried, units_of(self._normaliser, self._failures))
        )
        return points[to_result <= to_failure] if (to_result <= to_failure).any() else tried

    # Choosing

    def due(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        results = len(self._returns)
        # Only an action that was tried can be the answer, so the last trial tries the best.
        last = results + self._pending + 1 == budget and results > ROUND
        # A critic that an earlier root has trained gains little from each early revision.
        waits = bool(self._buffer.root and budget and self._pilot.ground.sketch)
        if last or (results >= self._revise_at and not waits):
            self._revise(rng)
            return self._at_candidate(0)
        return [] if self._candidates else [self._begin(self._halton.random(1)[0])]

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if self._candidates is None:
            return None
        points, belief = self._candidates
        return KnowledgeState(choice_among(len(points), self.sign), belief, rng, budget)

    @property
    def informed(self) -> bool:
        return True

    def fallback(self, state: KnowledgeState) -> int | None:
        return state.least_known()

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        return self._at_candidate(leaves[0])

    def spare(self, n: int, rng: np.random.Generator) -> list[Start]:
        return list(map(self._begin, self._halton.random(n)))

    def _at_candidate(self, leaf: int) -> list[Start]:
        assert self._candidates
        points, belief = self._candidates
        belief.fantasise(leaf)  # its result waits for the next revision
        return [self._begin(points[leaf])]

    def _begin(self, point: Floats) -> Start:
        round_, self._issued = 1 + self._issued // ROUND, self._issued + 1
        seed = self._buffer.seed_of(round_, self.moves.seed)
        step = self.moves.draw(self.moves.root, self._normaliser.at(point), seed)
        # The critic knows only the menus' actions, so this step does not train it.
        playout = self._pilot.playout(Sample(self.moves.root, *step[:3], 0, (seed, 0), paid=False))
        return self.resume([step])._replace(playout=replace(playout, usual=0), round=round_)

    # Taking in what happens

    def resume(self, line: Trajectory) -> Start:
        self._pending += 1
        return self.end_of(line)

    def release(self, start: Start) -> None:
        self._pending -= 1

    def record(self, start: Start, result: Result) -> Trajectory:
        trial, line, memo = result.trial, start.route, result.memo
        value = self.root_return(start, result)
        self._returns.append((line[0].action, value))
        self._rounds[trial] = (memo or {}).get("round", start.round or -1 - trial)
        if memo and "rooted" in memo:
            self._played.add(trial)
        elif findings := result.estimate.findings:
            self._pilot.record(trial, findings, value, self._rounds[trial])
            self._played.add(trial)
        elif result.added:
            self._pilot.record_line(trial, line, value)
            self._played.add(trial)
        return ()

    def fail(self, start: Start) -> None:
        self._failures.append(start.route[0].action)
        self._revise_at *= self._candidates is None

    def memo(self, trial: int, written: set[str]) -> Memo | None:
        if trial not in self._played:
            return None
        return {"round": self._rounds[trial], "rooted": True} | self._pilot.memo(trial, written)

    def recall(self, past: Past) -> None:
        memos = past.memos
        self._pilot.recall(memos, past.withdrawn)
        self._issued = ROUND * max([0, *(memo.get("round", 0) for memo in memos.values())])
        self._halton.fast_forward(len(past.events))

    # For stopping and deciding

    @property
    def scale(self) -> float | None:
        return float(np.std([value for _, value in self._returns] or 0)) or None

    @property
    def unknowns(self) -> float:
        return SPREAD

    def leaves(self) -> IntervalLeaves:
        return IntervalLeaves(self.moves, self._normaliser, self._returns, self._values().at)

    def prior(self) -> Prior:
        return self._values().prior(self._priors)
