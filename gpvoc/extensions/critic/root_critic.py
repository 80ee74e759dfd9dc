"""What is believed of the root's actions under a critic, and what each trial from the root is for.

The belief is the posterior of `audit.py`. Where rewards are sparse, its means are then shifted: to
agree with the best plan if there is no chance, and by a credit for later learning if there is.

A trial has one of three purposes:

- While the problem calls for a plan, every other trial works on it (`rollouts/incumbent.py`).
- Of the other trials, a fixed share are audit rollouts (`audit_rollouts.py`).
- The rest explore.
"""

import math
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.settings import Settings
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.trials import FIRST_PAIR, History, Note, Result, Side, Start
from gpvoc.extensions.critic import belief
from gpvoc.extensions.critic.agent import Agent
from gpvoc.extensions.critic.audit import Audit, audited_belief
from gpvoc.extensions.critic.audit_rollouts import GOLDEN_RATIO, AuditRollout, AuditRollouts
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import BOTH, NEITHER, Sample
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.extensions.critic.rollouts.playout import CriticPlayout
from gpvoc.gp.belief import Belief
from gpvoc.gp.rounds import unseen_error
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.mdp import Action

# The first fit waits for this many results, but for between an eighth and a quarter of the budget.
FIRST_ROLLOUTS = 12
# An action gets no audit rollouts while it lies this many standard deviations below the best.
RACE_DEVIATIONS = 3
# Values within this relative difference are equal, since the induction stops at that precision.
TIE = 1e-6
# The discount that tells a sooner reward from an equal one that comes later.
TIE_DISCOUNT = 0.95
# The rounds of audit rollouts count from 1, and those of all other trials from this number.
EXPLORING_ROUNDS = 2**29


class RootCritic:
    """Values the root's actions by a critic and by fresh rollouts, and steers those rollouts."""

    def __init__(self, forest: Forest, settings: Settings, earlier: "RootCritic | None") -> None:
        self._forest = forest
        self._graph = forest.graph
        self._base_policy = settings.base_policy
        root = self._graph.states[0]
        sign = self._graph.sign[0]
        size = len(self._graph.actions[0])
        seen = self._graph.dynamics.seen
        config = settings.config(CriticConfig)
        agent = None
        incumbent = None
        audit_rollouts = None
        audit = Audit()
        if earlier:
            agent = earlier.agent
            incumbent = earlier._incumbent
            audit_rollouts = earlier._audit_rollouts
            audit = earlier._audited()[1]
        challenge_every = config.challenge_every if self._base_policy else 0
        self.agent: Agent = Agent(self._graph.dynamics, root, settings, agent)
        self._incumbent: Incumbent = Incumbent(root, sign, incumbent)
        self._audit_rollouts: AuditRollouts = AuditRollouts(
            size, seen, challenge_every, audit_rollouts
        )
        self._earlier_audit: Audit = audit
        audited = audit.information > 0 and not self._base_policy
        self._audit_share = config.later_audit_share if audited else config.audit_share
        self.tries = np.zeros(size, np.int64)  # how often each root action has been started
        self._explored = np.zeros(size, np.int64)  # the latest exploring round of each
        self._recalled = 0  # the trials that a journal has started
        self._best_gains = np.full(size, -np.inf)
        self._results = 0
        self._fitted_at = 0  # the number of results at the latest refit
        self._issued = 0  # all trials that have been started
        self._turn = 0  # those of them that did not work on the plan
        self._latest: tuple[int, tuple[Surrogate, Audit]] | None = None

    # When it is fitted, and what is believed

    def fit_is_due(self, budget: int) -> bool:
        """Return whether it is time to refit the critic.

        The first fit comes early, or at half of the budget if a critic from an earlier move already
        steers. After that the results about double from fit to fit. The factor is adjusted so that
        a fit falls on the end of the budget, where the decision needs one anyway.
        """
        done = self._fitted_at
        if not done:
            half = budget // 2 or 2 * FIRST_ROLLOUTS
            sooner = max(half // 4, min(half // 2, FIRST_ROLLOUTS), 1)
            return self._results >= (half if self.agent.model.linear else sooner)
        doublings = math.log2(budget / done) if budget > done else 1
        return self._results >= round(done * 2 ** (doublings / max(round(doublings), 1)))

    def refit(self) -> None:
        """Fit the critic to every step, and steer by it from now on."""
        self._fitted_at = self._results
        self.agent.refit()
        self._audit_rollouts.policy_changed()

    @property
    def informed(self) -> bool:
        """Whether there is any result, or a critic from an earlier move."""
        return bool(self._results or self.agent.critic())

    @property
    def plays_root(self) -> bool:
        """Whether the root's player follows the critic, and no longer a base policy."""
        return self._graph.sign[0] not in self._audit_rollouts.by_base

    @property
    def path(self) -> tuple[Action, ...]:
        """The plan's actions, if it is the answer."""
        plan = self._incumbent.plan
        if not (self._planning and plan.gain > -np.inf):
            return ()
        return self._incumbent.path or (self._graph.actions[0][plan.choices[0]],)

    def unseen_scale(self) -> float:
        """Return how far outcomes that have not been seen yet may shift an action's value."""
        spread = self._forest.returns.scale if self.agent.chance else None
        return unseen_error(spread or 0.0, self.agent.usual_calls, int(self.tries.sum()))

    def surrogate(self, choices: list[int]) -> Surrogate:
        """Return the GP over some of the root's actions, with every result in it."""
        values = self._audited()[0]
        plan = self._incumbent.plan
        sign = self._graph.sign[0]
        if self.path:
            values = belief.under_plan(values, self._best_gains, sign, plan.choices[0], plan.gain)
        elif self._credits_the_unknown and (
            root := belief.Root.find(self.agent.critic(), self._graph)
        ):
            credit = self.agent.config.credit * belief.onward_bonuses(root)
            values = belief.with_credit(values, sign * credit)
        return replace(values, leaves=values.leaves.at(np.array(choices, np.int64)))

    @property
    def _credits_the_unknown(self) -> bool:
        """Whether the decision credits an action with what may be learnt after it.

        That is for sparse rewards under chance, where no plan can seek out new states. Rewards
        along the way would be a better guide than novelty, and an opponent would learn as much as
        the root's player does.
        """
        alone = self.plays_root and not self._graph.dynamics.seen.opponent
        return self.agent.chance and alone and bool(self._incumbent.sparse)

    def soonest(self, choice: int) -> int:
        """Return the root action that wins soonest, among those that are as good as a chosen one.

        That is the best of them under a discount (Blackwell, 1962). Where waiting is free, noise
        alone could keep a search waiting for ever. So if the chosen action has never had a reward
        or ended the episode, all actions within a standard deviation of it count as equally good.
        """
        posterior = self._audited()[0].belief
        sign = self._graph.sign[0]
        gains = sign * posterior.means
        root = belief.Root.find(self.agent.critic(), self._graph)
        if root is None or gains[choice] <= 0 or self._graph.dynamics.discount < 1:
            return choice
        margins = np.full(len(gains), TIE * gains[choice])
        if root.only_waits(choice):
            margins += _deviations_from(posterior, choice)
        tied = np.flatnonzero(gains >= gains[choice] - margins)
        if len(tied) == 1:
            return choice
        undiscounted = sign * belief.critic_prior(root).means[tied]
        discounted = sign * self._prior(self.agent.fitted(TIE_DISCOUNT)).means[tied]
        # The discount leaves TIE_DISCOUNT ** t of a reward that is t steps away. So the ratio of
        # the two values shows how soon an action wins. Those within half a step of the soonest tie.
        left = np.divide(discounted, undiscounted, out=np.zeros(len(tied)), where=undiscounted > 0)
        soonest = tied[left >= left.max() * TIE_DISCOUNT**0.5]
        if choice in soonest or not len(soonest):
            return choice
        return int(soonest[gains[soonest].argmax()])

    def _audited(self) -> tuple[Surrogate, Audit]:
        """Return the GP over all root actions and the audit, cached until the next result."""
        if self._latest is None or self._latest[0] != self._results:
            critic = self.agent.critic()
            memory = self.agent.config.audit_memory
            returns = self._audit_rollouts.results(critic.control_variates if critic else {})
            suboptimality = self._audit_rollouts.suboptimality(critic.regrets if critic else {})
            found = audited_belief(
                self._prior(critic),
                returns,
                suboptimality,
                self._earlier_audit,
                memory,
                self.agent.chance,
            )
            self._latest = self._results, found
        return self._latest[1]

    def _prior(self, critic: FittedQ | None) -> belief.ActionPrior:
        """Return the critic's own belief about the root's actions.

        Without a critic, all actions have the mean and the spread of the returns so far. A critic
        that has not been fitted to this root gives the values of its linear approximation.
        """
        graph = self._graph
        sign = self._graph.sign[0]
        returns = self._forest.returns
        if critic is None:
            means = np.full(len(self._explored), returns.mean)
            return belief.independent_prior(means, (returns.scale or 1.0) ** 2)
        if root := belief.Root.find(critic, graph):
            return belief.critic_prior(root)
        model = self.agent.model
        assert model.linear
        node = model.node(graph.dynamics, graph.states[0])
        scale = model.linear.scale
        return belief.independent_prior(sign * node.values * scale, scale**2)

    # Starting a trial

    @property
    def _planning(self) -> bool:
        """Whether the problem calls for a plan, so that the best trajectory is the answer."""
        return self.agent.can_plan and self._incumbent.sparse is not False

    @property
    def planned(self) -> int | None:
        """The plan's first choice, if the next trial is one of those that work on the plan."""
        choices = self._incumbent.varied.choices
        wanted = self._issued % 2 == 0 and self._planning and choices
        return choices[0] % len(self._explored) if wanted else None

    def contender(self, choices: list[int], fitted: Surrogate | None) -> int | None:
        """Return the action for the next trial, if that is to be an audit rollout.

        The actions race (Maron and Moore, 1994): every round goes to all that may still be the
        best, and to at least two. The one that has had the fewest rounds is next.
        """
        if not self._audit_is_due or fitted is None:
            return None
        gains = self._graph.sign[0] * fitted.belief.means
        unseen = self.unseen_scale()
        best = int(gains.argmax())
        upper_bounds = gains + RACE_DEVIATIONS * (_deviations_from(fitted.belief, best) + unseen)
        # An action's own noise may be far above the pooled one, so few samples rule nothing out.
        tries = self.tries[choices]
        upper_bounds[tries < math.isqrt(int(tries.mean()))] = np.inf
        upper_bounds[best] = np.inf
        racing = np.argsort(-upper_bounds)[: max(np.count_nonzero(upper_bounds >= gains[best]), 2)]
        return choices[racing[self._audit_rollouts.rounds[choices][racing].argmin()]]

    @property
    def _audit_is_due(self) -> bool:
        return self._turn * GOLDEN_RATIO % 1 < self._audit_share

    def first_step(self, choice: int) -> tuple[Descent, CriticPlayout, int]:
        """Start a trial with a root action. Return its descent, its playout and its round."""
        varies = choice == self.planned
        audit_rollout = None
        self._issued += 1
        self.tries[choice] += 1
        if not varies and self._audit_is_due:
            audit_rollout = self._audit_rollouts.next(choice, self.agent.model.linear is not None)
        else:
            self._explored[choice] += 1
        if not varies:
            self._turn += 1
        round_ = (
            audit_rollout.round if audit_rollout else EXPLORING_ROUNDS + int(self._explored[choice])
        )
        return *self._step(choice, round_, audit_rollout, varies), round_

    def in_pair(self, side: Side) -> tuple[Descent, CriticPlayout]:
        """Take a root action in one of the pairs that test a departure from the base policy."""
        choice = self._graph.actions[0].index(side.action)
        self.tries[choice] += 1
        audit_rollout = self._audit_rollouts.in_pair(choice, side.round, self._graph.sign[0])
        descent, playout = self._step(choice, side.round, audit_rollout, varies=False)
        return descent, replace(playout, rivals=(side.departure[0], side.base))

    def _step(
        self, choice: int, round_: int, audit_rollout: AuditRollout | None, varies: bool
    ) -> tuple[Descent, CriticPlayout]:
        """Take a root action with a round's random numbers. Return the descent and its playout."""
        graph = self._graph
        by_base = audit_rollout.by_base if audit_rollout else NEITHER
        seed = self.agent.buffer.seed_of(round_, graph.seed)
        descent = Descent(graph)
        listed = []
        if graph.dynamics.exact:
            listed = [(p, graph.states[s], r) for p, s, r, *_ in graph.outcomes(0, choice)]
            outcome = graph.draw(0, choice, step_generator(seed))
        else:
            outcome = graph.step(0, choice, seed)
            self._forest.successors[self._forest.node(0, 0) + choice] = outcome.state
        self._forest.extend(descent, choice, outcome)
        move = graph.states[0], graph.actions[0][choice], graph.states[outcome.state]
        playout = replace(
            self.agent.playout(Sample(*move, outcome.reward, 0, (seed, 0), listed=listed)),
            is_audit=audit_rollout is not None,
            base_policy=self._base_policy if by_base else None,
            by_base=by_base,
        )
        if self._planning:
            playout = self._incumbent.given_to(playout, varies)
        return descent, playout

    # Taking in results

    def record(self, start: Start, result: Result, value: float, by_hand: bool) -> None:
        """Take in a result with its return from the root.

        Args:
            by_hand: Whether the caller tells estimates, so that UCT and not the critic plays on.
        """
        trial = result.trial
        choice = start.origin.choices[0]
        estimate = result.estimate
        ended = start.terminal or start.depth == self._graph.dynamics.max_depth
        self._results += 1
        if trial < self._recalled:
            self.tries[choice] += 1
        self._best_gains[choice] = max(self._best_gains[choice], self._graph.sign[0] * value)
        if result.note and "rooted" in result.note:
            # The result comes from a journal, and `recall` has already taken in its steps.
            if "by_base" in result.note:
                # Earlier releases noted only whether both players followed the base policy.
                both_or_neither = BOTH if result.note["by_base"] else NEITHER
                by_base = frozenset(result.note.get("base_players", both_or_neither))
                audit_rollout = AuditRollout(choice, result.note["evaluation"], by_base)
                self._audit_rollouts.record(trial, audit_rollout, value)
        elif experience := estimate.experience:
            # The critic's own playout made it.
            seen = self._graph.dynamics.seen
            changed = seen.changed
            self.agent.record(trial, experience, value, start.round)
            if seen.changed != changed:
                self._incumbent = Incumbent(self._graph.states[0], self._graph.sign[0], None)
            self._incumbent.record(trial, experience)
            if not EXPLORING_ROUNDS <= start.round < FIRST_PAIR:
                self._audit_rollouts.record(
                    trial, AuditRollout(choice, start.round, experience.by_base), value
                )
        elif estimate.steps is not None or (ended and result.reached and not by_hand):
            # Another playout or the caller made it, and its steps are known.
            self.agent.record_steps(trial, [*start.trajectory, *(estimate.steps or ())], value)
        else:
            # An estimate without steps counts as an audit rollout, in a round of its own.
            audit_rollout = AuditRollout(choice, -1 - trial, self._audit_rollouts.by_base)
            self._audit_rollouts.record(trial, audit_rollout, value)

    def note(self, trial: int, written: set[str]) -> Note:
        """Return what a journal needs beside a trial's result."""
        audit_rollout, _ = self._audit_rollouts.by_trial.get(trial, (None, 0))
        if audit_rollout and audit_rollout.round < 0:
            return {}
        note = self.agent.note(trial, written) | self._incumbent.note(trial)
        if audit_rollout:
            note |= {"evaluation": audit_rollout.round, "by_base": bool(audit_rollout.by_base)}
            if len(audit_rollout.by_base) == 1:
                note["base_players"] = list(audit_rollout.by_base)
        return note

    def recall(self, history: History) -> None:
        """Take in a journal's notes, and move on to rounds that none of their trials has had."""
        self.agent.recall(history.notes, history.withdrawn)
        self._incumbent.recall(history.notes, self._graph.dynamics)
        self._recalled = len(history.events) + len(history.withdrawn)
        self._explored[:] = self._recalled
        self._latest = None


def _deviations_from(values: Belief, leaf: int) -> Floats:
    """Return the standard deviation of each value's difference from that of one leaf.

    Var(X − Y) = Var X + Var Y − 2 Cov(X, Y).
    """
    covariances = values.block(np.array([leaf]))[0]
    variances: Floats = values.variances + covariances[leaf] - 2 * covariances
    return np.sqrt(variances.clip(min=0))
