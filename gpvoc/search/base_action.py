"""The base policy's action stands until fresh rollouts have confirmed a departure from it.

A search proposes the action that looks best among several, so the rollouts that chose it flatter
it. The proposal therefore meets the base policy in pairs of new rollouts. The two of a pair share
their random numbers, and these are drawn after the proposal was made. So the differences d₁ … dₙ
between their returns are an unbiased sample of what the departure gains. Their evidence is

    z = Σd / √(Σd² + (n · u)²)

standard errors, where u is the error from rare outcomes that no rollout has met (`unseen_error`).

Following every proposal would gain the sum of their leads over the base policy (Kakade and
Langford, 2002). So the pairs of all earlier moves together show whether this search can be trusted.
With z₀ for their evidence, kept between 0 and `SETTLED`, a departure is confirmed while

    z + z₀ > `CONFIRMED`.

A search may be stopped at any time, so it goes in stages that double in length. The frontier has
the first part of each, and the pairs have as much of the rest as they need.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.core.engine import Engine
from gpvoc.core.frontier import Frontier
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.trials import FIRST_PAIR, Note, Result, Side, Start, returns_of
from gpvoc.gp.rounds import unseen_error, z_score
from gpvoc.problem.base_policy import BasePolicy, root_action
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem

# The trials of the first stage. Under a large budget it has 1.5 to 3 times as many.
FIRST_STAGE = 16
# The share of a stage, at its end, that may go to pairs.
PAIRED_SHARE = 0.4
# A standard error takes two pairs, and a stage has room for them however short it is.
FEWEST_PAIRS = 2
# The standard errors that confirm a departure. With 0 an optimal base policy is left at one move in
# seven, and with 1 much of the gain over a poor one is lost.
CONFIRMED = 0.5
# A lead of so many standard errors needs no more pairs.
SETTLED = 2.0
# While there is nothing to confirm, the frontier is asked for a proposal so often in a stage.
LOOKS = 3


class Played(NamedTuple):
    """One rollout of a pair.

    Attributes:
        leads: A short rollout spends its spare calls on further pairs. These are their differences.
    """

    round: int
    action: Action
    value: float
    leads: Sequence[float]


class Pairs(NamedTuple):
    """The evidence on one departure.

    Attributes:
        leads: `[n]` how much more the root's player got by it than by the base policy.
        odd: `[n]` which of those are of odd rounds.
        spread: The standard deviation of a return, and `steps` the length of a rollout.
    """

    leads: Floats
    odd: Mask
    spread: float
    steps: int

    def evidence(self, rollouts: int) -> float:
        """Return z, given the search's number of rollouts. A single pair shows nothing."""
        if len(self.leads) < FEWEST_PAIRS:
            return 0.0
        return z_score(self.leads, unseen_error(self.spread, self.steps, rollouts))

    @property
    def settled(self) -> bool:
        """Whether it leads clearly, with as much doubt of rare outcomes as its own pairs leave."""
        return self.evidence(len(self.leads)) > SETTLED


class Progress(NamedTuple):
    """How far a search has got.

    Attributes:
        trials: Those that are pending or have a result.
        failing: The root's actions that have only failed.
    """

    trials: int
    budget: int | None
    failing: Collection[Action]


class Confirmation:
    """Puts pairs of rollouts among an engine's trials, and has the last word on its decision.

    Args:
        earlier: That of the move before, whose pairs add to the record of all moves.
    """

    def __init__(
        self, policy: BasePolicy, rooted: RootedProblem, earlier: "Confirmation | None"
    ) -> None:
        self._policy = policy
        self._rooted = rooted
        self._sign = rooted.dynamics.sign(rooted.root)
        self._base = root_action(policy, rooted)
        self._played: dict[int, Played] = {}  # by trial
        self._rounds: dict[int, int] = {}  # by trial, since a withdrawn one may be told again
        self._latest_round = FIRST_PAIR
        self._challenger: tuple[Action, ...] = ()  # the path that is being tested, if any
        self._second: Side | None = None  # the rest of a pair that has been begun
        self._next_look = 0
        self._steps = 0  # of the longest rollout that has a result
        self._earlier_leads: Floats = earlier._all_leads() if earlier else np.zeros(0)
        self._trust = float(np.clip(z_score(self._earlier_leads), 0, SETTLED))

    def propose(
        self, engine: Engine, n: int, progress: Progress, rng: np.random.Generator
    ) -> list[Start]:
        """Return the starts of up to `n` rollouts: the engine's, and pairs when they are due."""
        starts: list[Start] = []
        while len(starts) < n:
            now = progress._replace(trials=progress.trials + len(starts))
            first, end = paired_trials(now.trials, now.budget)
            if not first <= now.trials < end - 1:
                self._challenger = ()
            elif not self._second:
                self._update_challenger(engine, now, math.ceil((end - first) / LOOKS), rng)
            if not (self._second or self._challenger):
                due = first if now.trials < first else max(self._next_look, now.trials + 1)
                wanted = min(n - len(starts), due - now.trials)
                if more := engine.propose(wanted, now.budget, rng):
                    starts += more
                    continue
                # The engine has nothing left to ask, so a departure is tested at once. It gets
                # about as many pairs as the engine had trials.
                self._challenger = self._proposal(engine, now, rng)
                if not self._challenger or self._latest_round - FIRST_PAIR > now.trials // 3:
                    break
            starts.append(self._next_side(engine.frontier, rng))
        return starts

    def record(self, start: Start, result: Result) -> None:
        """Take in a result, if it is of a pair."""
        trial = result.trial
        note = result.note or {}
        self._steps = max(self._steps, start.depth + result.model_calls)
        round_ = note.get("pair") or self._rounds.get(trial, start.round)
        if round_ >= FIRST_PAIR:
            self._rounds[trial] = round_
            self._latest_round = max(self._latest_round, round_)
            value = returns_of(self._rooted, start, result)[0]
            leads = note.get("leads", result.estimate.leads)
            self._played[trial] = Played(round_, start.trajectory[0].action, value, leads)

    def withdraw(self, trial: int) -> None:
        self._played.pop(trial, None)

    def note(self, trial: int) -> Note:
        """Return what a journal needs to put a result back in its pair."""
        played = self._played.get(trial)
        return {"pair": played.round, "leads": list(played.leads)} if played else {}

    def decide(
        self, frontier: Frontier, answer: Recommendation, progress: Progress
    ) -> Recommendation:
        """Return the answer with the best action that is the base policy's or is confirmed."""
        answer = answer.without(progress.failing)
        if not self._departs(frontier, answer, progress):
            return answer
        proposed = {answer.path[0], *self._tested()}
        confirmed = {a for a in proposed if self._is_confirmed(a, progress)}
        if answer.path[0] in confirmed:
            return answer
        allowed = [action == self._base or action in confirmed for action in answer.actions]
        best = int(np.where(allowed, answer.values, -np.inf).argmax())
        return answer._replace(path=(answer.actions[best],), path_regrets=None)

    def worth(
        self, engine: Engine, cost: float, progress: Progress, rng: np.random.Generator
    ) -> bool:
        """Return whether an unconfirmed departure promises more than the rest of a stage costs."""
        answer = engine.decide(rng).without(progress.failing)
        taken = self.decide(engine.frontier, answer, progress).path[0]
        if taken == answer.path[0]:
            return False
        values = dict(zip(answer.actions, answer.values, strict=True))
        trials_left = paired_trials(progress.trials, progress.budget)[1] - progress.trials
        return bool(values[answer.path[0]] - values[taken] > cost * trials_left)

    def _departs(self, frontier: Frontier, answer: Recommendation, progress: Progress) -> bool:
        """Return whether an answer leaves the base policy on evidence that may flatter it."""
        if frontier.solved or answer.guaranteed or frontier.outplays_base_policy:
            return False
        if self._base in progress.failing or self._base not in answer.actions:
            return False
        return answer.path[0] != self._base

    def _update_challenger(
        self, engine: Engine, progress: Progress, interval: int, rng: np.random.Generator
    ) -> None:
        """Drop a challenger that needs no more pairs. Without one, look for one at intervals."""
        if self._challenger and not self._is_open(self._challenger[0]):
            self._challenger = ()
            self._next_look = 0
        if not self._challenger and progress.trials >= self._next_look:
            self._next_look = progress.trials + interval
            self._challenger = self._proposal(engine, progress, rng)

    def _proposal(
        self, engine: Engine, progress: Progress, rng: np.random.Generator
    ) -> tuple[Action, ...]:
        """Return the engine's best path if that needs pairs, and otherwise no action."""
        if not self._steps:  # a first batch has nothing to go by
            return ()
        answer = engine.decide(rng).without(progress.failing)
        departs = self._departs(engine.frontier, answer, progress)
        if departs and not self._pairs(answer.path[0]).settled:
            return answer.path
        return ()

    def _is_open(self, action: Action) -> bool:
        """Return whether an action's pairs have shown neither a clear lead nor a loss."""
        pairs = self._pairs(action)
        return len(pairs.leads) <= FEWEST_PAIRS or (pairs.leads.sum() > 0 and not pairs.settled)

    def _is_confirmed(self, action: Action, progress: Progress) -> bool:
        pairs = self._pairs(action)
        # In a game, odd and even rounds may have different opponents, and neither may refute it.
        least = min(pairs.leads[pairs.odd].sum(), pairs.leads[~pairs.odd].sum())
        if self._rooted.dynamics.seen.opponent and least < 0:
            return False
        return pairs.evidence(progress.trials) + self._trust > CONFIRMED

    def _tested(self) -> list[Action]:
        """Return the departures that have met the base policy."""
        actions = dict.fromkeys(played.action for played in self._played.values())
        return [action for action in actions if action != self._base]

    def _all_leads(self) -> Floats:
        """Return the leads of every pair, at this move and at all earlier ones."""
        return np.concatenate(
            [self._earlier_leads, *(self._pairs(a).leads for a in self._tested())]
        )

    def _pairs(self, action: Action) -> Pairs:
        """Return the evidence of the rounds in which both an action and the base have results."""
        bases = {p.round: p for p in self._played.values() if p.action == self._base}
        leads: list[float] = []
        rounds: list[int] = []
        returns = []
        for played in self._played.values():
            if played.action == action and (base := bases.get(played.round)):
                found = [played.value - base.value, *played.leads, *base.leads]
                leads += found
                rounds += [played.round] * len(found)
                returns.append((played.value, base.value))
        variance = np.var(returns, axis=0, ddof=1).mean() if len(returns) > 1 else 0.0
        odd = np.array(rounds) % 2 == 1
        return Pairs(self._sign * np.array(leads), odd, math.sqrt(variance), self._steps)

    def _next_side(self, frontier: Frontier, rng: np.random.Generator) -> Start:
        """Start the second rollout of a pair, or else the first of a new one."""
        side = self._second
        self._second = None
        if side is None:
            self._latest_round += 1
            seed = int(rng.integers(2**32))
            side = Side(self._challenger, self._base, self._policy, self._latest_round, seed)
            self._second = side._replace(policy=None)
        # A payoff's noise is taken to be its own, as it is without a base policy.
        shared = None if self._rooted.dynamics.has_payoff else side.seed
        return frontier.start_side(side)._replace(round=side.round, seed=shared)


def paired_trials(trials: int, budget: int | None) -> tuple[int, int]:
    """Return the first trial that may be of a pair, and the end, for the stage of the next trial.

    Under a budget, one of the stages ends with it.
    """
    length = float(budget or FIRST_STAGE)
    while length >= 3 * FIRST_STAGE:
        length /= 2
    begin = 0
    while (end := round(length)) <= trials:
        begin = end
        length *= 2
    pairs = max(round(PAIRED_SHARE * (end - begin) / 2), FEWEST_PAIRS)
    return max(end - 2 * pairs, 2), end
