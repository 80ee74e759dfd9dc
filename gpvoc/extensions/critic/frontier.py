"""A critic's lead of the search: the leaves are the root's actions, and rollouts are steered."""

import math
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import Past, Result, Settings, Start
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.extensions.critic.learning import root
from gpvoc.extensions.critic.learning.fitted_q import MAX_ACTIONS
from gpvoc.extensions.critic.learning.memos import Memo
from gpvoc.extensions.critic.learning.replay import ACTION
from gpvoc.extensions.critic.learning.rounds import Results
from gpvoc.extensions.critic.rollouts.incumbent import Incumbent
from gpvoc.extensions.critic.rollouts.pilot import MOST_LINES, Pilot
from gpvoc.extensions.critic.rollouts.steered import Steered
from gpvoc.gp.belief import Belief
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import Action
from gpvoc.problem.trajectory import Sample

PROBED, PROBE_ROUNDS = 0.15, 2**30  # the share of calls that step from the root; their first round
FIRST_ROLLOUTS = 12  # before the first fit, unless the budget is small or large


class RootCritic:
    """It leads wherever a tree would not grow far, or has no proofs to offer. Otherwise it waits.

    Attributes:
        budget: That of the search, or 0.
    """

    def __init__(self, forest: Forest, settings: Settings, earlier: "RootCritic | None") -> None:
        self._forest, self._graph = forest, forest.graph
        dynamics, state = forest.graph.dynamics, forest.graph.states[0]
        self.pilot: Pilot = Pilot(
            dynamics, state, settings.priors, earlier.pilot if earlier else None
        )
        self._incumbent: Incumbent = Incumbent(
            state, forest.graph.sign[0], earlier._incumbent if earlier else None
        )
        self.leads, self.budget, self._steered = False, 0, settings.policy != "uniform"
        self.rounds = np.zeros(len(self._graph.actions[0]), np.int64)
        self._probed = self.rounds.copy()
        self._plain = dict[int, tuple[int, float]]()  # the choice and return of each without steps
        self._results = self._told = self._revised_at = self._issued = 0
        self._latest: tuple[int, Surrogate] | None = None

    @staticmethod
    def suits(graph: Graph, settings: Settings) -> bool:
        given = settings.priors.given
        wanted = not settings.estimator and (given is None or given.targets == "steps")
        return wanted and 1 < len(graph.actions[0]) <= MAX_ACTIONS

    # When it leads, and when it is fitted

    @property
    def _wanted(self) -> bool:
        graph, pilot = self._graph, self.pilot
        if 2 * self._told > self._results:  # the caller has estimates of their own
            return False
        if graph.dynamics.exact:
            return graph.chance
        return pilot.chance or not pilot.opponent

    @property
    def due(self) -> bool:
        """The results double between fits, in step with the one that the decision needs."""
        done = self._revised_at
        if self.leads != self._wanted:
            return True
        if not done:
            half = self.budget // 2 or 2 * FIRST_ROLLOUTS
            sooner = max(half // 4, min(half // 2, FIRST_ROLLOUTS), 1)
            return self._results >= (half if self.pilot.ground.sketch else sooner)
        doublings = math.log2(self.budget / done) if self.budget > done else 1
        return self._results >= round(done * 2 ** (doublings / max(round(doublings), 1)))

    def revise(self) -> None:
        self.leads, self._revised_at = self._wanted, self._results
        if self.leads:
            self.pilot.revise()

    # What is believed

    @property
    def planning(self) -> bool:
        """Whether the best line is the answer."""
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

    def belief(self, cut: Cut) -> Belief | None:
        """For the policy. None until there is something to go by."""
        return self.surrogate(cut).belief if self._results or self.pilot.critic() else None

    def surrogate(self, cut: Cut) -> Surrogate:
        """With every result in it."""
        if self._latest is None or self._latest[0] != self._results:
            numbers = self._numbers()
            values = self._values(numbers, returns := self._returns(numbers))
            if self.path:
                sign, plan = self._graph.sign[0], self._incumbent.plan
                values = root.under_plan(values, returns, sign, plan.choices[0], plan.gain)
            self._latest = self._results, values
        surrogate = self._latest[1]
        choices = np.array([choice for _, _, choice in cut.sites], np.int64)
        return replace(surrogate, leaves=surrogate.leaves.at(choices))

    def prior(self) -> Prior | None:
        critic = self.pilot.critic()
        return critic.prior() if critic else None

    def _numbers(self) -> list[int | None]:
        """Those that the critic has for the root's actions."""
        graph, known = self._graph, self.pilot.critic() or self.pilot.buffer
        return [known.actions.find((action, graph.sign[0])) for action in graph.actions[0]]

    def _returns(self, numbers: list[int | None]) -> Results:
        """Of the lines from this root, and then those told without steps."""
        own = self.pilot.buffer.own.values()
        choices = [numbers.index(rollout.steps[0, ACTION]) for rollout in own]
        return Results(
            np.array([rollout.value for rollout in own]),
            np.array(choices, np.int64),
            np.array([rollout.round for rollout in own], np.int64),
        ).joined(self._plain_returns())

    def _plain_returns(self) -> Results:
        """Each is a round alone."""
        choices, values = np.reshape(list(self._plain.values()), (-1, 2)).T
        return Results(values, choices.astype(np.int64), np.arange(len(values)) - 2**40)

    def _values(self, numbers: list[int | None], returns: Results) -> Surrogate:
        graph, pilot, critic = self._graph, self.pilot, self.pilot.critic()
        state, own = graph.states[0], pilot.buffer.own
        if critic is None or (not own and (self._plain or critic.distrust == 1)):
            return root.of_returns(returns, len(self.rounds))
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
        return choices[0] % len(self.rounds) if wanted else None

    @property
    def probes(self) -> int:
        """How many single steps from the root go with each trial, to compare the actions by."""
        if self.planning and self.tries.min() > 0:
            return 0
        most = int(np.clip(PROBED * self.pilot.usual - 0.5, 1, len(self.rounds)))
        return round((1 - self.pilot.distrust) * most)

    @property
    def lines(self) -> int:
        """And how many whole lines. Each would be one more evaluation of a payoff."""
        free = self._steered and not self._graph.dynamics.has_payoff
        return self.pilot.spare_lines if free else 0

    def first_step(self, choice: int) -> tuple[Descent, Steered, int]:
        """A root action in its next round; with the playout from there, and the round."""
        forest, graph, route = self._forest, self._graph, Descent.at_root()
        self.rounds[choice] += 1
        seed, varies = self._seed(self.rounds[choice]), choice == self.planned
        round_, self._issued = int(self.rounds[choice]), self._issued + 1
        if graph.dynamics.exact:
            outcome = graph.draw(0, choice, step_generator(seed))
        else:
            outcome = graph.step(0, choice, seed)
            forest.successors[forest.node(0, 0) + choice] = outcome.state
        forest.extend(route, choice, outcome)
        move = graph.states[0], graph.actions[0][choice], graph.states[outcome.state]
        playout = replace(
            self.pilot.playout(Sample(*move, outcome.reward, 0, (seed, 0))),
            steered=self._steered,
            plan=self._incumbent.plan if self.planning else None,
            varies=varies,
            seeking=self._incumbent.seeking,
        )
        return route, playout, round_

    def probe(self, choice: int) -> tuple[int, int]:
        """What goes with a trial has rounds of its own, so that the trials' lines stay paired."""
        self._probed[choice] += 1
        return choice, self._seed(PROBE_ROUNDS + self._probed[choice])

    def _seed(self, round_: int) -> int:
        return self.pilot.buffer.seed_of(int(round_), self._graph.seed)

    @property
    def tries(self) -> Ints:
        """`[actions]` how often each has been started."""
        return self.rounds + self._probed

    def record(self, start: Start, result: Result, value: float) -> None:
        """Take in a result with its return from the root."""
        graph, route, estimate = self._graph, start.route, result.estimate
        self._results += 1
        if result.memo and "rooted" in result.memo:  # `recall` has its steps
            return
        ended = start.terminal or start.depth == graph.dynamics.max_depth
        played = estimate.steps is not None or (ended and result.reached)
        if findings := estimate.findings:
            self.pilot.record(result.trial, findings, value, start.round)
            self._incumbent.record(result.trial, findings)
        elif played and self._wanted:
            line = graph.spell(zip(route.choices, route.outcomes, strict=True))
            self.pilot.record_line(result.trial, [*line, *(estimate.steps or ())], value)
        else:
            self._plain[result.trial] = route.choices[0], value
            self._told += not (played or result.length)

    # For the record

    def memo(self, trial: int, written: set[str]) -> Memo:
        """`rooted` tells a journal that it need not take the route's steps again."""
        if trial in self._plain:
            return {}
        return (
            self.pilot.memo(trial, written) | {"rooted": self.leads} | self._incumbent.memo(trial)
        )

    def recall(self, past: Past) -> None:
        self.pilot.recall(found := past.memos, past.withdrawn)
        self._incumbent.recall(found)
        rounds = (memo.get("round", 0) for memo in (*found.values(), *past.withdrawn))
        self.rounds[:] = max([0, *rounds])
        self._probed[:] = (len(past.events) + len(past.withdrawn)) * (len(self.rounds) + MOST_LINES)
        self._latest = None
