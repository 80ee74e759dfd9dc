"""What the critic believes of the root's actions, and the playouts that it hands out."""

import math
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.settings import Settings
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.trials import Note, Past, Result, Start
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning import root
from gpvoc.extensions.critic.learning.replay import ACTION
from gpvoc.extensions.critic.learning.rounds import Results
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.extensions.critic.rollouts.pilot import MOST_LINES, Pilot
from gpvoc.extensions.critic.rollouts.steered import Steered
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.mdp import Action

PROBED, PROBE_ROUNDS = 0.15, 2**30  # the share of calls that step from the root; their first round
FIRST_ROLLOUTS = 12  # before the first fit, unless the budget is small or large


class RootCritic:
    """Values the root's actions by fitted Q-iteration, and steers the rollouts from them.

    Attributes:
        pilot: Holds the steps, the fitted critic, and what rollouts need of both.
    """

    def __init__(self, forest: Forest, settings: Settings, earlier: "RootCritic | None") -> None:
        self._forest, self._graph = forest, forest.graph
        dynamics, state = forest.graph.dynamics, forest.graph.states[0]
        config, inherited = settings.config(CriticConfig), earlier.pilot if earlier else None
        self.pilot: Pilot = Pilot(dynamics, state, settings.priors, config, inherited)
        self._incumbent: Incumbent = Incumbent(
            state, forest.graph.sign[0], earlier._incumbent if earlier else None
        )
        self._steered = config.steered
        self._rounds, self._extra_rounds = np.zeros((2, len(self._graph.actions[0])), np.int64)
        self._plain = dict[int, tuple[int, float]]()  # the choice and return of each without steps
        self._results = self._fitted_at = self._issued = 0
        self._latest: tuple[int, Surrogate] | None = None

    def fit_is_due(self, budget: int) -> bool:
        """Return whether the results have doubled, in step with the fit that the decision needs."""
        done = self._fitted_at
        if not done:
            half = budget // 2 or 2 * FIRST_ROLLOUTS
            sooner = max(half // 4, min(half // 2, FIRST_ROLLOUTS), 1)
            return self._results >= (half if self.pilot.ground.sketch else sooner)
        doublings = math.log2(budget / done) if budget > done else 1
        return self._results >= round(done * 2 ** (doublings / max(round(doublings), 1)))

    def refit(self) -> None:
        """Fit the critic to every step, and steer by it from now on."""
        self._fitted_at = self._results
        self.pilot.revise()

    # What is believed

    @property
    def planning(self) -> bool:
        """Whether the best trajectory is the answer."""
        pilot = self.pilot
        certain = not (pilot.chance or pilot.opponent or self._graph.chance)
        return self._steered and certain and self._incumbent.far is not False

    @property
    def path(self) -> tuple[Action, ...]:
        """The plan's actions, if it is the answer."""
        plan = self._incumbent.plan
        if not (self.planning and plan.gain > -np.inf):
            return ()
        first = self._graph.actions[0][plan.choices[0]]
        return tuple(step.action for step in plan.steps) or (first,)

    @property
    def informed(self) -> bool:
        """Whether there is anything to go by."""
        return bool(self._results or self.pilot.critic())

    def surrogate(self, choices: list[int]) -> Surrogate:
        """Return the GP over some of the root's actions, with every result in it."""
        if self._latest is None or self._latest[0] != self._results:
            numbers = self._numbers()
            values = self._values(numbers, returns := self._returns(numbers))
            if self.path:
                sign, plan = self._graph.sign[0], self._incumbent.plan
                values = root.under_plan(values, returns, sign, plan.choices[0], plan.gain)
            self._latest = self._results, values
        surrogate = self._latest[1]
        return replace(surrogate, leaves=surrogate.leaves.at(np.array(choices, np.int64)))

    def prior(self) -> Prior | None:
        critic = self.pilot.critic()
        return critic.prior() if critic else None

    def _numbers(self) -> list[int | None]:
        """Return the critic's numbers for the root's actions."""
        graph, known = self._graph, self.pilot.critic() or self.pilot.buffer
        return [known.actions.find((action, graph.sign[0])) for action in graph.actions[0]]

    def _returns(self, numbers: list[int | None]) -> Results:
        """Return the results of the trajectories from this root, and then those without steps."""
        own = self.pilot.buffer.own.values()
        choices = [numbers.index(rollout.steps[0, ACTION]) for rollout in own]
        return Results(
            np.array([rollout.value for rollout in own]),
            np.array(choices, np.int64),
            np.array([rollout.round for rollout in own], np.int64),
        ).joined(self._plain_returns())

    def _plain_returns(self) -> Results:
        """Return the results that came without steps, each as a round of its own."""
        choices, values = np.reshape(list(self._plain.values()), (-1, 2)).T
        return Results(values, choices.astype(np.int64), np.arange(len(values)) - 2**40)

    def _values(self, numbers: list[int | None], returns: Results) -> Surrogate:
        graph, pilot, critic = self._graph, self.pilot, self.pilot.critic()
        state, own = graph.states[0], pilot.buffer.own
        if critic is None or (not own and (self._plain or critic.distrust == 1)):
            return root.of_returns(returns, len(self._rounds))
        row = critic.states.find(state)
        if row is not None and row < len(critic.last.values):
            told = self._plain_returns() if own else None
            return root.of_critic(critic, row, np.array(numbers), told)
        sketch, stop = pilot.ground.sketch, pilot.ground.stop(graph.dynamics, state)
        assert sketch
        return root.of_guesses(stop.sign * stop.values * sketch.scale, sketch.scale**2)

    # The way of a rollout

    @property
    def planned(self) -> int | None:
        """The plan's first choice, if the next trial is one of those that work on the plan."""
        choices = self._incumbent.plan.choices
        wanted = self._issued % 2 == 0 and self.planning and choices
        return choices[0] % len(self._rounds) if wanted else None

    @property
    def extra_steps(self) -> int:
        """The number of single steps from the root to take with each trial, to compare actions."""
        if self.planning and self.tries.min() > 0:
            return 0
        most = int(np.clip(PROBED * self.pilot.usual - 0.5, 1, len(self._rounds)))
        return round((1 - self.pilot.distrust) * most)

    @property
    def extra_trajectories(self) -> int:
        """The number of extra full trajectories to run with each trial; none if payoffs cost."""
        free = self._steered and not self._graph.dynamics.has_payoff
        return self.pilot.spare_lines if free else 0

    def first_step(self, choice: int) -> tuple[Descent, Steered, int]:
        """Take a root action in its next round. Return the descent, its playout and the round."""
        forest, graph, descent = self._forest, self._graph, Descent(self._graph)
        self._rounds[choice] += 1
        seed, varies = self._seed(self._rounds[choice]), choice == self.planned
        round_, self._issued = int(self._rounds[choice]), self._issued + 1
        if graph.dynamics.exact:
            outcome = graph.draw(0, choice, step_generator(seed))
        else:
            outcome = graph.step(0, choice, seed)
            forest.successors[forest.node(0, 0) + choice] = outcome.state
        forest.extend(descent, choice, outcome)
        move = graph.states[0], graph.actions[0][choice], graph.states[outcome.state]
        playout = replace(
            self.pilot.playout(Sample(*move, outcome.reward, 0, (seed, 0))),
            plan=self._incumbent.plan if self.planning else None,
            varies=varies,
            seeking=self._incumbent.seeking,
        )
        return descent, playout, round_

    def extra_sample(self, choice: int) -> tuple[int, int]:
        """Return a choice with a seed for an extra sample, apart from the trials' paired seeds."""
        self._extra_rounds[choice] += 1
        return choice, self._seed(PROBE_ROUNDS + self._extra_rounds[choice])

    def _seed(self, round_: int) -> int:
        return self.pilot.buffer.seed_of(int(round_), self._graph.seed)

    @property
    def tries(self) -> Ints:
        """`[actions]` how often each root action has been started."""
        return self._rounds + self._extra_rounds

    def record(self, start: Start, result: Result, value: float) -> None:
        """Take in a result with its return from the root."""
        estimate = result.estimate
        self._results += 1
        if result.note and "rooted" in result.note:  # `recall` has its steps
            return
        ended = start.terminal or start.depth == self._graph.dynamics.max_depth
        if experience := estimate.experience:
            self.pilot.record(result.trial, experience, value, start.round)
            self._incumbent.record(result.trial, experience)
        elif estimate.steps is not None or (ended and result.reached):
            steps = [*start.trajectory, *(estimate.steps or ())]
            self.pilot.record_line(result.trial, steps, value)
        else:
            self._plain[result.trial] = start.origin.choices[0], value

    # For the record

    def note(self, trial: int, written: set[str]) -> Note:
        """Return a trial's steps. `rooted` tells a journal that it need not take them again."""
        if trial in self._plain:
            return {}
        return self.pilot.memo(trial, written) | {"rooted": True} | self._incumbent.memo(trial)

    def recall(self, past: Past) -> None:
        self.pilot.recall(found := past.notes, past.withdrawn)
        self._incumbent.recall(found)
        rounds = (memo.get("round", 0) for memo in (*found.values(), *past.withdrawn))
        self._rounds[:] = max([0, *rounds])
        self._extra_rounds[:] = (len(past.events) + len(past.withdrawn)) * (
            len(self._rounds) + MOST_LINES
        )
        self._latest = None
