"""A GP spans the root's interval, and VOC decides between a new action and another look."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from gpvoc.arrays import Floats
from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.critic.effects import Normal
from gpvoc.gp.critic.surface import Surface
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.leaves import ListedPrior
from gpvoc.policies import stopping
from gpvoc.problem.interval import Interval, ruler
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import Action
from gpvoc.problem.moves import Moves
from gpvoc.problem.playout import Estimate, Luck, play_out_with_luck
from gpvoc.strategies.at_root import AtRoot, Summary
from gpvoc.strategies.base import Past, Start, Strategy, Verdict
from gpvoc.strategies.steps.appraisal import split_returns
from gpvoc.strategies.steps.memory import Memory
from gpvoc.voc import phi, psi
from gpvoc.voc.lines import flat_lines, log_rises

GROWTH, ROUND = 1.8, 4  # of the results between revisions; trials that share their luck
SPREAD, NEAR = 64, 32  # candidates all over, and near the best
STRIDES = (0.2, 0.07, 0.02, 0.007)
FAR_NOISE = 5.0  # what follows the critic's first step is believed only if it is plain to see
PERSISTENCE = (0.0, 0.75, 0.9)  # the chance that a playout repeats its action, by turns
LONG = 16  # steps, within which dithering gets far enough
MOST_SHOWN, DRAWS = 512, 1024


class Spanning(AtRoot):
    """Below the root, a few values stand for each interval, and a critic picks among them."""

    def __init__(self, moves: Moves, interval: Interval, earlier: Strategy | None) -> None:
        super().__init__(moves)
        self._ruler, self._memory, self._skilled = ruler(interval), Memory(), False
        if isinstance(earlier, Spanning):
            self._memory, self._skilled = earlier._memory, earlier._skilled
            self._memory.advance()
        self._start = qmc.Halton(self._ruler.size, seed=moves.seed)
        self._rounds: list[int] = []
        self._round_of: list[tuple[Line, int]] = []
        self._issued, self._revise_at = 0, 4 * (self._ruler.size + 2)
        self._plan: tuple[Floats, Belief] | None = None
        self._latest: tuple[int, list[Surface]] | None = None
        self._failures: list[Floats] = []
        self._memo, self._round = False, 0

    # The way of a rollout

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        starts = []
        for _ in range(n):
            # Only an action that was tried can be the answer, so the last trial tries the best.
            last = (
                len(self.returns) + len(self._round_of) + 1 == budget and len(self.returns) > ROUND
            )
            # A critic that an earlier root has trained gains little from each early revision.
            waits = self._skilled and bool(self._memory.root and budget)
            if revised := (len(self.returns) >= self._revise_at and not waits) or last:
                self._revise(rng)
            starts.append(self._begin(self._ruler.at(self._next_point(revised))))
        return starts

    def _next_point(self, best: bool) -> Floats:
        if self._plan is None:
            return self._start.random(1)[0]
        points, belief = self._plan
        chosen = 0 if best else int(self._log_voc(belief, 1).argmax())
        belief.observe(chosen, belief.means[chosen])
        return points[chosen]

    def _log_voc(self, belief: Belief, repeats: int) -> Floats:
        everywhere = np.arange(len(belief.means))
        covariance = belief.block(everywhere, everywhere)
        gain = phi.gains(covariance, belief.prior.noise, everywhere >= 0, repeats)
        return log_rises(*flat_lines(self.sign * belief.means), covariance, gain)

    def _begin(self, action: Action) -> Start:
        round_, self._issued = 1 + self._issued // ROUND, self._issued + 1
        seed = self._memory.luck(self.moves.seed, round_)
        start = self.resume([self.moves.draw(self.moves.root, action, seed)])
        self._round_of.append((start.route, round_))
        persistence = PERSISTENCE[round_ % 3] * (self.dynamics.max_depth >= LONG)
        luck = Luck(seed, not self._skilled, persistence)
        return start._replace(playout=partial(play_out_with_luck, luck))

    def release(self, start: Start) -> None:
        rounds = (round_ for line, round_ in self._round_of if line is start.route)
        self._round = next(rounds, -1 - len(self.returns))
        self._round_of = [entry for entry in self._round_of if entry[0] is not start.route]

    def _take(self, line: Line, estimate: Estimate, value: float) -> None:
        self._rounds.append(self._round)
        self._memo = estimate.notes is not None
        if estimate.notes is not None:
            whole = [*line, *estimate.notes]
            self._memory.add(self.dynamics, self.moves.root, whole, value, self._round, free=True)

    def fail(self, start: Start) -> None:
        self._failures.append(self._units([start.route[0].action])[0])
        self._revise_at *= self._plan is None

    # What is believed

    def _revise(self, rng: np.random.Generator) -> None:
        self._revise_at = math.ceil(len(self.returns) * GROWTH)
        surfaces, size = self._surfaces(), self._ruler.size
        self._skilled = len(surfaces) > 1
        tried = self._units([action for action, _ in self.returns[-MOST_SHOWN:]])
        spread = np.vstack([tried[-NEAR:], (rng.random((SPREAD, size)) * 1.2 - 0.1).clip(0, 1)])
        points = spread
        for stride in STRIDES:
            points = self._viable(points, tried)
            best = points[np.argmax(self.sign * sum(s.mean(points) for s in surfaces))]
            points = np.vstack([best, best + stride * rng.standard_normal((4 * NEAR, size))])
        near = best + rng.choice(STRIDES[:3], (NEAR, 1)) * rng.standard_normal((NEAR, size))
        points = self._viable(np.vstack([best, near, spread]), tried)
        prior = ListedPrior(*_normal(surfaces, points))
        self._plan = points, posterior(prior, Evidence.none(len(points)))

    def _viable(self, points: Floats, tried: Floats) -> Floats:
        """The nearest allowed points, less those nearer to a failure than to a result."""
        points = self._ruler.units(self._ruler.numbers(points))
        if not self._failures:
            return points
        to_result, to_failure = (
            np.abs(points[:, None] - np.array(others)).sum(-1).min(1)
            for others in (tried, self._failures)
        )
        return points[to_result <= to_failure] if (to_result <= to_failure).any() else tried

    def _surfaces(self) -> list[Surface]:
        """GPs whose sum is the actions' value."""
        if self._latest is None or self._latest[0] != len(self.returns):
            x, rounds = self._units([action for action, _ in self.returns]), np.array(self._rounds)
            own = sum(rollout.root == self._memory.root for rollout in self._memory.rollouts)
            complete = own == len(x) or (own >= 16 and self._memory.forgetful)
            if complete and (parts := split_returns(self._memory, self.dynamics)):
                x, rounds = x[-own:], rounds[-own:]
                surfaces = [
                    Surface(x, parts.near, rounds),
                    Surface(x, parts.far, rounds, FAR_NOISE),
                ]
            else:
                surfaces = [Surface(x, np.array([value for _, value in self.returns]), rounds)]
            self._latest = len(self.returns), surfaces
        return self._latest[1]

    def _units(self, actions: list[Action]) -> Floats:
        return self._ruler.units(np.array(actions, np.float64).reshape(-1, self._ruler.size))

    def _summary(self) -> Summary:
        actions = list(dict.fromkeys(action for action, _ in self.returns))
        if not actions:
            middle = self._ruler.at(np.full(self._ruler.size, 0.5))
            return Summary([middle], Normal(np.zeros(1), np.ones((1, 1)), 1.0))
        return Summary(actions, _normal(self._surfaces(), self._units(actions)))

    # When to stop, and what to recommend

    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        scale = float(np.std([value for _, value in self.returns] or 0)) or None
        if self._plan is None or rollouts < stopping.rollouts_to_learn(scale, SPREAD, cost):
            return True
        return any(np.exp(self._log_voc(self._plan[1], k).max()) > k * cost for k in (1, 8, 64))

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        actions, (mean, covariance, _) = self._summary()
        best, chances = np.argsort(-self.sign * mean)[:MOST_SHOWN], np.zeros(len(mean))
        draws = psi.draw_leaves(self.sign * mean[best], covariance[np.ix_(best, best)], rng, DRAWS)
        chances[best] = psi.probability_best(draws)
        return Verdict.of(actions, mean, chances, (actions[best[0]],))

    # For journals

    def memo(self) -> Any:
        return self._memory.written() | {"rooted": True} if self._memo else None

    def restore(self, past: Past) -> None:
        if memos := [result.memo for result in past.results if result.memo]:
            self._memory = Memory()
            self._memory.read(memos, self.dynamics.has_features)
        for number, result in enumerate(past.results):
            offset, weight = self.moves.worth(result.line)
            self.returns.append((result.line[0].action, offset + weight * result.value))
            self._rounds.append(result.memo["round"] if result.memo else -1 - number)
        self._issued = ROUND * max([*self._rounds, 0])
        self._start.fast_forward(len(past.results) + len(past.failures))


def _normal(surfaces: list[Surface], points: Floats) -> Normal:
    first, *others = (Normal(s.mean(points), s.covariance(points), s.noise) for s in surfaces)
    return first.plus(others[0]) if others else first
