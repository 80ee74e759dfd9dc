"""What is believed of the root's actions under a critic, and the playouts that start from them."""

import math
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.settings import Settings
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.trials import History, Note, Result, Start
from gpvoc.extensions.critic import belief
from gpvoc.extensions.critic.agent import Agent
from gpvoc.extensions.critic.audit import Audit, checked
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.evaluations import Evaluation, Evaluations
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.extensions.critic.rollouts.playout import CriticPlayout
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.mdp import Action

FIRST_ROLLOUTS = 12  # before the first fit, unless the budget is small or large
RACE_DEVIATIONS = 3  # below the best, at which an action drops out of the rounds
OUTLIER = 3  # deviations of a step, by which an outcome that has not been seen may differ
GOLDEN_RATIO = (1 + 5**0.5) / 2
EXPLORING_ROUNDS = 2**29  # the first of those; evaluations count their rounds from 1


class RootCritic:
    """Values the root's actions by a critic and by fresh rollouts, and steers those rollouts."""

    def __init__(self, forest: Forest, settings: Settings, earlier: "RootCritic | None") -> None:
        self._forest, self._graph, self._base_policy = forest, forest.graph, settings.base_policy
        root = self._graph.states[0]
        sign = self._graph.sign[0]
        size = len(self._graph.actions[0])
        config = settings.config(CriticConfig)
        agent = incumbent = evaluations = None
        audit = Audit()
        if earlier:
            agent, incumbent, evaluations = earlier.agent, earlier._incumbent, earlier._evaluations
            audit = earlier._checked()[1]
        challenge_every = config.challenge_every if self._base_policy else 0
        self.agent: Agent = Agent(self._graph.dynamics, root, settings, agent)
        self._incumbent: Incumbent = Incumbent(root, sign, incumbent)
        self._evaluations: Evaluations = Evaluations(size, sign, challenge_every, evaluations)
        self._earlier_audit: Audit = audit
        audited = audit.exposure > 0 and not self._base_policy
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
    def path(self) -> tuple[Action, ...]:
        """The plan's actions, if it is the answer."""
        plan = self._incumbent.plan
        if not (self._planning and plan.gain > -np.inf):
            return ()
        return self._incumbent.path or (self._graph.actions[0][plan.choices[0]],)

    def unseen_scale(self) -> float:
        """Return how far outcomes that have not been seen yet may shift an action's value.

        After n tries their probability is about 1 / (n + 2), by the rule of succession. Their size
        is that of an outlier among steps, which each have an equal share of the returns' variance.
        """
        deviation = self._forest.returns.scale if self.agent.chance else None
        size = OUTLIER * (deviation or 0.0) / self.agent.usual**0.5
        return size / (int(self.tries.sum()) + 2)

    def surrogate(self, choices: list[int]) -> Surrogate:
        """Return the GP over some of the root's actions, with every result in it."""
        values, plan = self._checked()[0], self._incumbent.plan
        if self.path:
            sign = self._graph.sign[0]
            values = belief.under_plan(values, self._best_gains, sign, plan.choices[0], plan.gain)
        return replace(values, leaves=values.leaves.at(np.array(choices, np.int64)))

    def _checked(self) -> tuple[Surrogate, Audit]:
        if self._latest is None or self._latest[0] != self._results:
            critic, memory = self.agent.critic(), self.agent.config.audit_memory
            returns = self._evaluations.results(critic.luck if critic else {})
            shortfall = self._evaluations.shortfall(critic.regrets if critic else {})
            prior, continuation = self._prior(critic)
            earlier = self._earlier_audit
            found = checked(
                prior, returns, shortfall, earlier, memory, self.agent.chance, continuation
            )
            self._latest = self._results, found
        return self._latest[1]

    def _prior(self, critic: FittedQ | None) -> tuple[Surrogate, Floats | float]:
        """Return the critic's own belief, and the probability that more steps follow an action."""
        graph = self._graph
        sign = self._graph.sign[0]
        returns = self._forest.returns
        if critic is None:
            means = np.full(len(self._explored), returns.mean)
            return belief.of_guesses(means, (returns.scale or 1.0) ** 2), 1.0
        row = critic.states.find(graph.states[0])
        if row is not None and row < len(critic.last.values):
            numbers = np.array([critic.actions.find((action, sign)) for action in graph.actions[0]])
            continuation = belief.continuation_probabilities(critic, row, numbers)
            return belief.of_critic(critic, row, numbers, continuation), continuation
        model = self.agent.model
        assert model.linear
        node, scale = model.node(graph.dynamics, graph.states[0]), model.linear.scale
        return belief.of_guesses(sign * node.values * scale, scale**2), 1.0

    # The way of a rollout

    @property
    def _planning(self) -> bool:
        """Whether the best trajectory is the answer."""
        certain = not (self.agent.chance or self._graph.dynamics.seen.opponent)
        return self.agent.config.steered and certain and self._incumbent.sparse is not False

    @property
    def planned(self) -> int | None:
        """The plan's first choice, if the next trial is one of those that work on the plan."""
        choices = self._incumbent.plan.choices
        wanted = self._issued % 2 == 0 and self._planning and choices
        return choices[0] % len(self._explored) if wanted else None

    def contender(self, choices: list[int], fitted: Surrogate | None) -> int | None:
        """Return the action to evaluate next, if the next trial is an evaluation.

        It is a race (Maron and Moore, 1994): each round goes to all that may still be the best.
        """
        if not self._evaluation_is_due or fitted is None:
            return None
        gains, unseen = self._graph.sign[0] * fitted.belief.means, self.unseen_scale()
        covariance, best = fitted.belief.whole(), gains.argmax()
        variances = np.diag(covariance) + covariance[best, best] - 2 * covariance[best]
        upper_bounds = gains + RACE_DEVIATIONS * (variances.clip(min=0) ** 0.5 + unseen)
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
        graph = self._graph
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
            base_policy=self._base_policy if evaluation and evaluation.by_base else None,
            plan=self._incumbent.plan if self._planning else None,
            varies=varies,
            seeks_novelty=self._incumbent.seeks_novelty,
        )
        return descent, playout, round_

    # Taking in what happens

    def record(self, start: Start, result: Result, value: float) -> None:
        """Take in a result with its return from the root."""
        trial = result.trial
        choice = start.origin.choices[0]
        estimate = result.estimate
        ended = start.terminal or start.depth == self._graph.dynamics.max_depth
        self._results += 1
        self._best_gains[choice] = max(self._best_gains[choice], self._graph.sign[0] * value)
        if result.note and "rooted" in result.note:  # `recall` has its steps
            if "by_base" in result.note:
                evaluation = Evaluation(choice, result.note["evaluation"], result.note["by_base"])
                self._evaluations.record(trial, evaluation, value)
        elif experience := estimate.experience:
            seen = self._graph.dynamics.seen
            changed = seen.changed
            self.agent.record(trial, experience, value, start.round)
            if seen.changed != changed:
                self._incumbent = Incumbent(self._graph.states[0], self._graph.sign[0], None)
            self._incumbent.record(trial, experience)
            if start.round < EXPLORING_ROUNDS:
                self._evaluations.record(
                    trial, Evaluation(choice, start.round, experience.by_base), value
                )
        elif estimate.steps is not None or (ended and result.reached):
            self.agent.record_steps(trial, [*start.trajectory, *(estimate.steps or ())], value)
        else:  # an estimate without steps counts as an evaluation, in a round of its own
            evaluation = Evaluation(choice, -1 - trial, self._evaluations.base_leads)
            self._evaluations.record(trial, evaluation, value)

    def note(self, trial: int, written: set[str]) -> Note:
        """Return what a journal needs beside a trial's result."""
        evaluation, _ = self._evaluations.by_trial.get(trial, (None, 0))
        if evaluation and evaluation.round < 0:
            return {}
        note = self.agent.note(trial, written) | self._incumbent.note(trial)
        if evaluation:
            note |= {"evaluation": evaluation.round, "by_base": evaluation.by_base}
        return note

    def recall(self, history: History) -> None:
        """Take in the notes, and move on to rounds that none of their trials has had."""
        self.agent.recall(history.notes, history.withdrawn)
        self._incumbent.recall(history.notes, self._graph.dynamics)
        trials = len(history.events) + len(history.withdrawn)
        self._explored[:] = self._evaluations.issued[:] = trials
        self._latest = None
