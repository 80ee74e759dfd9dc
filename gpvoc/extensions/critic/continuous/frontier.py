"""The frontier over an interval: a GP spans it, and the leaves are candidate actions.

The first trials follow a Halton sequence. From then on, each refit of the GP makes a new set of
candidates: the point of the best posterior mean, some points near it, and some from all over the
interval. The policy chooses among those until the next refit. The decision is the best of the
actions that have been tried, unless a plan on the grid has done as well as any of them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import qmc

from gpvoc.arrays import Floats
from gpvoc.core.frontier import Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown, Preference
from gpvoc.core.policies.greedy import Default
from gpvoc.core.recommendation import Inflation, Recommendation, draw_root_values
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.trials import (
    FIRST_PAIR,
    History,
    Note,
    Result,
    Side,
    Start,
    returns_of,
    start_after,
)
from gpvoc.core.voc import psi
from gpvoc.extensions.critic.agent import Agent
from gpvoc.extensions.critic.continuous.values import (
    ActionValues,
    Tried,
    TriedActions,
    untried_model,
)
from gpvoc.extensions.critic.experience import BOTH, NEITHER, Sample
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory

# The factor by which the results grow from one refit to the next.
REFIT_GROWTH = 1.8
# This many trials in a row share their random numbers, so that their actions can be compared.
ROUND_SIZE = 4
# The number of candidates that are drawn from the whole interval.
GLOBAL = 64
# The number that are drawn near the best point. As many of the latest tried points join them.
LOCAL = 32
# The random search for the best point takes steps of these sizes in turn, in the unit cube.
STEP_SIZES = (0.2, 0.07, 0.02, 0.007)
# This many of the latest results are compared with failures. A decision takes as many draws.
RECENT = 512


class IntervalFrontier(Frontier):
    """Chooses among candidates from the root's interval. Below, a critic picks from a grid."""

    one_at_a_time = True
    models_returns = False

    def __init__(
        self,
        rooted: RootedProblem,
        interval: Interval,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        super().__init__(rooted)
        self._unit = normaliser(interval)
        inherited = earlier._agent if isinstance(earlier, IntervalFrontier) else None
        self._agent: Agent = Agent(self.dynamics, rooted.root, settings, inherited)
        plans = earlier._incumbent if isinstance(earlier, IntervalFrontier) else None
        self._incumbent: Incumbent = Incumbent(rooted.root, self.sign, plans)
        self._halton = qmc.Halton(self._unit.size, seed=rooted.seed)
        self._tried = TriedActions(rooted, self._unit, settings)
        self._fitted = self._tried.untrained  # as of the latest refit
        self._base_policy = settings.base_policy
        self._has_estimator = settings.has_estimator
        self.playout = DefaultPlayout(discretise=True, base_policy=settings.base_policy)
        self._played: set[int] = set()  # the trials that came with their steps
        self._failures: list[Action] = []
        self._issued = 0
        self._pending = 0
        self._just_refitted = False
        self._refit_at = 4 * (self._unit.size + 2)
        self._candidates: tuple[Floats, Surrogate] | None = None
        self._latest: tuple[int, ActionValues] | None = None

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if n and self._plan_is_due:
            return None
        self._just_refitted = bool(n) and self._refit_is_due(budget)
        if self._just_refitted:
            self._refit(rng)
        if self._candidates is None:
            return None
        points, surrogate = self._candidates
        model = partial(untried_model, surrogate, self.sign)
        return KnowledgeState(model, len(points), rng, belief=surrogate.belief)

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        """Return the rules that pick the next candidate. Each later one is a fallback.

        Only an action that has been tried can be the answer. So right after a refit, the default
        policy tries the first candidate, which is the new best point.
        """
        if self._candidates and self._just_refitted and type(policy) is Default:
            return [Preference(-np.arange(float(len(self._candidates[0]))))]
        return [policy, LeastKnown()]

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        assert self._candidates
        state.expect(leaves[0])  # its result waits for the next refit
        return [self._start_with(self._unit.at(self._candidates[0][leaves[0]]))]

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Start a trial that works on the plan, or one that comes before the GP has candidates."""
        if self._plan_is_due:
            grid = self._unit.grid
            choices = self._incumbent.varied.choices or (0,)
            return [self._start_with(grid[choices[0] % len(grid)], varies=True)]
        if self._base_policy and not self._issued:
            return [self._start_with(self._tried.first)]
        return [self._start_with(self._unit.at(self._halton.random(1)[0]))]

    def start_side(self, side: Side) -> Start:
        return self._start_in(side.round, side.action)

    def resume(self, trajectory: Trajectory) -> Start:
        self._pending += 1
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        self._pending -= 1

    def note(self, trial: int, written: set[str]) -> Note | None:
        if trial not in self._played:
            return None
        note = self._agent.note(trial, written) | self._incumbent.note(trial)
        return {"round": self._tried.results[trial].round} | note

    def leaves(self) -> Leaves:
        return self._tried.leaves(self._values())

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        actions = self._tried.actions
        model = self._tried.model(self._values())
        # The surface knows nothing of the critic's own errors, so every draw is inflated.
        draws, inflated = draw_root_values(
            model.tree, [model.belief], Inflation(share=1.0), rng, RECENT
        )
        values = policy.values(model.tree, model.belief, draws.mean(axis=1))
        path = (actions[int(values.argmax())],)
        answer = Recommendation(actions, values, path, draws, psi.probability_best(inflated))
        plan = self._incumbent.plan
        if self._planning and plan.steps and plan.gain >= max(self.sign * self._tried.returns):
            return _with_plan(answer, self._incumbent.path, plan.gain)
        return answer

    def prior(self) -> Prior:
        return self._tried.prior(self._values())

    @property
    def learning(self) -> Learning:
        returns = self._tried.returns
        spread = float(returns.std()) if len(returns) else 0.0
        return Learning(spread or None, GLOBAL)

    @property
    def _planning(self) -> bool:
        """Whether the problem calls for a plan, whose actions lie on the grid.

        It does if it is deterministic, its rewards are sparse, and its rollouts have more steps
        than the grid has points.
        """
        agent = self._agent
        if self._base_policy or self._has_estimator or not self._incumbent.sparse:
            return False
        return agent.can_plan and agent.usual_calls > len(self._unit.grid)

    @property
    def _plan_is_due(self) -> bool:
        return self._planning and self._issued % 2 == 0

    def _start_with(self, action: Action, varies: bool = False) -> Start:
        round_ = 1 + self._issued // ROUND_SIZE
        self._issued += 1
        return self._start_in(round_, action, varies)

    def _start_in(self, round_: int, action: Action, varies: bool = False) -> Start:
        """Start a trial with an action in a round. If it `varies`, it works on the plan."""
        root = self.rooted.root
        seed = self._agent.buffer.seed_of(round_, self.rooted.seed)
        step = self.rooted.draw(root, action, seed)
        # The critic knows only the grid's actions, so only a plan's first step trains it.
        first = Sample(root, *step[:3], 0, (seed, 0), called=varies, on_grid=varies)
        config = self._agent.config
        playout = replace(
            self._agent.playout(first),
            config=replace(config, optimism=config.interval_optimism),
            usual_calls=0,
            is_audit=bool(self._base_policy),
            base_policy=self._base_policy,
            by_base=BOTH if self._base_policy else NEITHER,
        )
        if varies:
            playout = self._incumbent.given_to(
                replace(playout, usual_calls=self._agent.usual_calls - 1), True
            )
        shared = int(generator(seed).integers(2**32)) if self._has_estimator else None
        return self.resume([step])._replace(playout=playout, round=round_, seed=shared)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        trial = result.trial
        note = result.note or {}
        value = returns_of(self.rooted, start, result)[0]
        round_ = note.get("round", start.round or -1 - trial)
        self._tried.results[trial] = Tried(start.trajectory[0].action, value, round_)
        if experience := result.estimate.experience:
            changed = self.dynamics.seen.changed
            self._agent.record(trial, experience, value, round_)
            if self.dynamics.seen.changed != changed:
                self._incumbent = Incumbent(self.rooted.root, self.sign, None)
            self._incumbent.record(trial, experience)
        elif result.added and "rooted" not in note:
            self._agent.record_steps(trial, start.trajectory, value)
        if experience or result.added or "rooted" in note:
            self._played.add(trial)
        return ()

    def _fail(self, start: Start) -> None:
        self._failures.append(start.trajectory[0].action)
        if self._candidates:
            self._refit_at = 0

    def _recall(self, history: History) -> None:
        notes = history.notes
        self._agent.recall(notes, history.withdrawn)
        self._incumbent.recall(notes, self.dynamics)
        rounds = [note.get("round", 0) for note in notes.values()]
        self._issued = ROUND_SIZE * max([0, *(round_ for round_ in rounds if round_ < FIRST_PAIR)])
        self._halton.fast_forward(len(history.events))

    def _values(self) -> ActionValues:
        """Return the GP of all results."""
        count = len(self._tried.results)
        if self._latest is None or self._latest[0] != count:
            # The critic has no values for a base policy's actions, which lie off its grid.
            trained = 2 * len(self._played) > count and not self._base_policy
            critic = self._agent.critic() if trained else None
            trials = list(self._agent.buffer.own)
            self._latest = count, self._tried.values(self._fitted, critic, trials)
        return self._latest[1]

    def _refit_is_due(self, budget: int | None) -> bool:
        results = len(self._tried.results)
        if results + self._pending + 1 == budget and results > ROUND_SIZE:
            return True  # so that the last trial can try the best point
        # A critic that an earlier root has trained gains little from each early refit.
        trained = self._agent.buffer.root and budget and self._agent.model.linear
        return results >= self._refit_at and not (trained and self._candidates)

    def _refit(self, rng: np.random.Generator) -> None:
        """Make new candidates: the best point first, then some near it and some all over."""
        self._refit_at = math.ceil(len(self._tried.results) * REFIT_GROWTH)
        values = self._values()
        size = self._unit.size
        tried = self._tried.points[-RECENT:]
        self._fitted = values
        self._agent.refit()
        # Drawing from a little beyond the cube puts some points on its faces.
        spread = np.vstack([tried[-LOCAL:], (rng.random((GLOBAL, size)) * 1.2 - 0.1).clip(0, 1)])
        points = spread
        for step_size in STEP_SIZES:
            points = self._viable(points, tried)
            best = points[np.argmax(self.sign * values.mean(points))]
            points = np.vstack([best, best + step_size * rng.standard_normal((4 * LOCAL, size))])
        near = best + rng.choice(STEP_SIZES[:3], (LOCAL, 1)) * rng.standard_normal((LOCAL, size))
        points = self._viable(np.vstack([best, near, spread]), tried)
        self._candidates = points, values.at(points)

    def _viable(self, points: Floats, tried: Floats) -> Floats:
        """Return the nearest allowed points, less those nearer to a failure than to a result.

        If that leaves none, return the `tried` points.
        """
        points = self._unit.units(self._unit.numbers(points))
        if not self._failures:
            return points
        to_result, to_failure = (
            np.abs(points[:, None] - others).sum(-1).min(1)
            for others in (tried, self._tried.units_of(self._failures))
        )
        return points[to_result <= to_failure] if (to_result <= to_failure).any() else tried


def _with_plan(answer: Recommendation, path: tuple[Action, ...], gain: float) -> Recommendation:
    """Return the answer in which a plan's first action is sure of its gain, and is the best."""
    assert answer.draws is not None
    others = [i for i, action in enumerate(answer.actions) if action != path[0]]
    actions = [*(answer.actions[i] for i in others), path[0]]
    values = np.append(np.minimum(answer.values[others], np.nextafter(gain, -np.inf)), gain)
    draws = np.vstack([answer.draws[others], np.full(answer.draws.shape[1], gain)])
    return Recommendation(actions, values, path, draws, psi.probability_best(draws), None, True)
