"""What is believed of the root's actions under a critic, and the playouts that start from them."""

import math
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.settings import Settings
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.trials import FIRST_PAIR, History, Note, Result, Side, Start
from gpvoc.extensions.critic import belief
from gpvoc.extensions.critic.agent import Agent
from gpvoc.extensions.critic.audit import Audit, checked
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.evaluations import GOLDEN_RATIO, Evaluation, Evaluations
from gpvoc.extensions.critic.experience import BOTH, NEITHER, Sample
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.extensions.critic.rollouts.playout import CriticPlayout
from gpvoc.gp.belief import Belief
from gpvoc.gp.rounds import unseen_error
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.mdp import Action

FIRST_ROLLOUTS = 12  # before the first fit, unless the budget is small or large
RACE_DEVIATIONS = 3  # below the best, at which an action drops out of the rounds
TIE = 1e-6  # the relative difference within which the critic, which iterates, takes values as equal
PATIENCE = 0.95  # the discount that tells a sooner reward from an equal one that comes later
EXPLORING_ROUNDS = 2**29  # the first of those; evaluations count their rounds from 1


class RootCritic:
    """Values the root's actions by a critic and by fresh rollouts, and steers those rollouts."""

    def __init__(self, forest: Forest, settings: Settings, earlier: "RootCritic | None") -> None:
        self._forest, self._graph, self._base_policy = forest, forest.graph, settings.base_policy
        root = self._graph.states[0]
        sign = self._graph.sign[0]
        size = len(self._graph.actions[0])
        seen = self._graph.dynamics.seen
        config = settings.config(CriticConfig)
        agent = incumbent = evaluations = None
        audit = Audit()
        if earlier:
            agent, incumbent, evaluations = earlier.agent, earlier._incumbent, earlier._evaluations
            audit = earlier._checked()[1]
        challenge_every = config.challenge_every if self._base_policy else 0
        self.agent: Agent = Agent(self._graph.dynamics, root, settings, agent)
        self._incumbent: Incumbent = Incumbent(root, sign, incumbent)
        self._evaluations: Evaluations = Evaluations(size, seen, challenge_every, evaluations)
        self._earlier_audit: Audit = audit
        audited = audit.information > 0 and not self._base_policy
        self._evaluation_share = config.later_evaluations if audited else config.evaluations
        self._explored = np.zeros(size, np.int64)
        self._best_gains = np.full(size, -np.inf)
        self._results = self._fitted_at = self._issued = self._turn = 0
        self._latest: tuple[int, tuple[Surrogate, Audit]] | None = None

    # When it is fitted, and what is believed

    def fit_is_due(self, budget: int) -> bool:
        """Return whether the results have doubled, in step with the fit that the decision needs."""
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
        self._evaluations.policy_changed()

    @property
    def informed(self) -> bool:
        """Whether there is anything to go by."""
        return bool(self._results or self.agent.critic())

    @property
    def plays_root(self) -> bool:
        """Whether the root's player follows the critic, and no longer a base policy."""
        return self._graph.sign[0] not in self._evaluations.by_base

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
        return unseen_error(spread or 0.0, self.agent.usual, int(self.tries.sum()))

    def surrogate(self, choices: list[int]) -> Surrogate:
        """Return the GP over some of the root's actions, with every result in it."""
        values, plan = self._checked()[0], self._incumbent.plan
        sign = self._graph.sign[0]
        if self.path:
            values = belief.under_plan(values, self._best_gains, sign, plan.choices[0], plan.gain)
        elif self._credits_the_unknown and (
            root := belief.Root.find(self.agent.critic(), self._graph)
        ):
            credit = self.agent.config.credit * belief.still_unknown(root)
            values = belief.with_credit(values, sign * credit)
        return replace(values, leaves=values.leaves.at(np.array(choices, np.int64)))

    @property
    def _credits_the_unknown(self) -> bool:
        """Whether the decision counts on later learning, as a plan does where there is no chance.

        Where rewards come along the way, they are a better guide than novelty. An opponent would
        learn as much as we do.
        """
        alone = self.plays_root and not self._graph.dynamics.seen.opponent
        return self.agent.chance and alone and bool(self._incumbent.sparse)

    def soonest(self, choice: int) -> int:
        """Return, of the root actions that are as good as a chosen one, that which wins soonest.

        That is the best of them under a discount (Blackwell, 1962). Where waiting is free, noise
        alone would keep a search waiting. So an action that has only ever put all rewards off must
        lead by a standard deviation.
        """
        posterior = self._checked()[0].belief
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
        patient = sign * belief.of_critic(root).means[tied]
        impatient = sign * self._prior(self.agent.fitted(PATIENCE)).means[tied]
        # The discount leaves PATIENCE ** t of a reward that is t steps away.
        left = np.divide(impatient, patient, out=np.zeros(len(tied)), where=patient > 0)
        soonest = tied[left >= left.max() * PATIENCE**0.5]
        if choice in soonest or not len(soonest):
            return choice
        return int(soonest[gains[soonest].argmax()])

    def _checked(self) -> tuple[Surrogate, Audit]:
        if self._latest is None or self._latest[0] != self._results:
            critic, memory = self.agent.critic(), self.agent.config.audit_memory
            returns = self._evaluations.results(critic.luck if critic else {})
            shortfall = self._evaluations.shortfall(critic.regrets if critic else {})
            found = checked(
                self._prior(critic),
                returns,
                shortfall,
                self._earlier_audit,
                memory,
                self.agent.chance,
            )
            self._latest = self._results, found
        return self._latest[1]

    def _prior(self, critic: FittedQ | None) -> belief.ActionPrior:
        """Return the critic's own belief about the root's actions."""
        graph = self._graph
        sign = self._graph.sign[0]
        returns = self._forest.returns
        if critic is None:
            means = np.full(len(self._explored), returns.mean)
            return belief.of_guesses(means, (returns.scale or 1.0) ** 2)
        if root := belief.Root.find(critic, graph):
            return belief.of_critic(root)
        model = self.agent.model
        assert model.linear
        node, scale = model.node(graph.dynamics, graph.states[0]), model.linear.scale
        return belief.of_guesses(sign * node.values * scale, scale**2)

    # The way of a rollout

    @property
    def _planning(self) -> bool:
        """Whether the best trajectory is the answer."""
        return self.agent.can_plan and self._incumbent.sparse is not False

    @property
    def planned(self) -> int | None:
        """The plan's first choice, if the next trial is one of those that work on the plan."""
        choices = self._incumbent.varied.choices
        wanted = self._issued % 2 == 0 and self._planning and choices
        return choices[0] % len(self._explored) if wanted else None

    def contender(self, choices: list[int], fitted: Surrogate | None) -> int | None:
        """Return the action to evaluate next, if the next trial is an evaluation.

        It is a race (Maron and Moore, 1994): each round goes to all that may still be the best.
        """
        if not self._evaluation_is_due or fitted is None:
            return None
        gains, unseen = self._graph.sign[0] * fitted.belief.means, self.unseen_scale()
        best = int(gains.argmax())
        upper_bounds = gains + RACE_DEVIATIONS * (_deviations_from(fitted.belief, best) + unseen)
        # An action's own noise may be far above the pooled one, so few samples rule nothing out.
        tries = self.tries[choices]
        upper_bounds[tries < math.isqrt(int(tries.mean()))] = np.inf
        upper_bounds[best] = np.inf
        racing = np.argsort(-upper_bounds)[: max(np.count_nonzero(upper_bounds >= gains[best]), 2)]
        return choices[racing[self._evaluations.rounds[choices][racing].argmin()]]

    @property
    def _evaluation_is_due(self) -> bool:
        # No cycle through the actions keeps step with multiples of the golden ratio.
        return self._turn * GOLDEN_RATIO % 1 < self._evaluation_share

    @property
    def tries(self) -> Ints:
        """`[actions]` how often each root action has been started."""
        return self._evaluations.issued + self._explored

    def first_step(self, choice: int) -> tuple[Descent, CriticPlayout, int]:
        """Take a root action in its next round. Return the descent, its playout and the round."""
        varies = choice == self.planned
        evaluation = None
        self._issued += 1
        if not varies and self._evaluation_is_due:
            evaluation = self._evaluations.next(choice, self.agent.model.linear is not None)
        else:
            self._explored[choice] += 1
        if not varies:
            self._turn += 1
        round_ = evaluation.round if evaluation else EXPLORING_ROUNDS + int(self._explored[choice])
        return *self._step(choice, round_, evaluation, varies), round_

    def in_pair(self, side: Side) -> tuple[Descent, CriticPlayout]:
        """Take a root action in one of the pairs that test a departure from the base policy."""
        choice = self._graph.actions[0].index(side.action)
        evaluation = self._evaluations.in_pair(choice, side.round, self._graph.sign[0])
        descent, playout = self._step(choice, side.round, evaluation, varies=False)
        return descent, replace(playout, rivals=(side.departure[0], side.base))

    def _step(
        self, choice: int, round_: int, evaluation: Evaluation | None, varies: bool
    ) -> tuple[Descent, CriticPlayout]:
        graph = self._graph
        by_base = evaluation.by_base if evaluation else NEITHER
        seed, descent = self.agent.buffer.seed_of(round_, graph.seed), Descent(graph)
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
            evaluates=evaluation is not None,
            base_policy=self._base_policy if by_base else None,
            by_base=by_base,
        )
        return descent, self._incumbent.given_to(playout, varies) if self._planning else playout

    # Taking in what happens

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
        self._best_gains[choice] = max(self._best_gains[choice], self._graph.sign[0] * value)
        if result.note and "rooted" in result.note:  # `recall` has its steps
            if "by_base" in result.note:
                # Earlier releases noted only whether both players followed the base policy.
                both_or_neither = BOTH if result.note["by_base"] else NEITHER
                by_base = frozenset(result.note.get("base_players", both_or_neither))
                evaluation = Evaluation(choice, result.note["evaluation"], by_base)
                self._evaluations.record(trial, evaluation, value)
        elif experience := estimate.experience:
            seen = self._graph.dynamics.seen
            changed = seen.changed
            self.agent.record(trial, experience, value, start.round)
            if seen.changed != changed:
                self._incumbent = Incumbent(self._graph.states[0], self._graph.sign[0], None)
            self._incumbent.record(trial, experience)
            if not EXPLORING_ROUNDS <= start.round < FIRST_PAIR:
                self._evaluations.record(
                    trial, Evaluation(choice, start.round, experience.by_base), value
                )
        elif estimate.steps is not None or (ended and result.reached and not by_hand):
            self.agent.record_steps(trial, [*start.trajectory, *(estimate.steps or ())], value)
        else:  # an estimate without steps counts as an evaluation, in a round of its own
            evaluation = Evaluation(choice, -1 - trial, self._evaluations.by_base)
            self._evaluations.record(trial, evaluation, value)

    def note(self, trial: int, written: set[str]) -> Note:
        """Return what a journal needs beside a trial's result."""
        evaluation, _ = self._evaluations.by_trial.get(trial, (None, 0))
        if evaluation and evaluation.round < 0:
            return {}
        note = self.agent.note(trial, written) | self._incumbent.note(trial)
        if evaluation:
            note |= {"evaluation": evaluation.round, "by_base": bool(evaluation.by_base)}
            if len(evaluation.by_base) == 1:
                note["base_players"] = list(evaluation.by_base)
        return note

    def recall(self, history: History) -> None:
        """Take in the notes, and move on to rounds that none of their trials has had."""
        self.agent.recall(history.notes, history.withdrawn)
        self._incumbent.recall(history.notes, self._graph.dynamics)
        trials = len(history.events) + len(history.withdrawn)
        self._explored[:] = self._evaluations.issued[:] = trials
        self._latest = None


def _deviations_from(values: Belief, leaf: int) -> Floats:
    """Return the standard deviation of each value's difference from that of one leaf.

    Var(X − Y) = Var X + Var Y − 2 Cov(X, Y).
    """
    covariances = values.block(np.array([leaf]))[0]
    variances: Floats = values.variances + covariances[leaf] - 2 * covariances
    return np.sqrt(variances.clip(min=0))
