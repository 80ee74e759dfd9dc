"""When a critic of the steps is fitted, and whether its belief leads the search or the tree's."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpvoc.frontiers.base import Past, Result, Settings, Start
from gpvoc.gp.belief import Belief
from gpvoc.gp.learner import Learner
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.crn import step_generator
from gpvoc.problem.graph import Graph
from gpvoc.problem.playout import Playout, Round, play_out_in_round
from gpvoc.training.critic.fitted_q import FittedQ
from gpvoc.training.critic.replay import Memo, ReplayBuffer
from gpvoc.training.critic.root import RootValues, root_values
from gpvoc.training.critic.rounds import action_learner
from gpvoc.training.priors import Priors
from gpvoc.trees.cut import Cut
from gpvoc.trees.forest import Forest, Route

LONGEST_PAUSE = 256  # results between fits that come to nothing, unless one root has more
FEW_ACTIONS, MAX_ACTIONS = 16, 256  # at the root
PLAIN_ROUNDS = 64  # after which common random numbers alone give way to the tree
FIRST_ROLLOUTS = 8  # before a fit, which also waits for a round or two


class RootCritic:
    """While it `leads`, a trial takes one step, and plays on with the numbers of its round.

    Otherwise the cut grows, and the critic only watches.

    Attributes:
        values: Those of the latest fit that was due.
        due_at: The number of results at which the next one is.
        budget: That of the search, or 0.
    """

    def __init__(self, forest: Forest, priors: Priors, earlier: "RootCritic | None") -> None:
        self._forest, self._graph, self._priors = forest, forest.graph, priors
        width = len(self._graph.actions[0])
        self.buffer: ReplayBuffer = earlier.buffer.advanced() if earlier else ReplayBuffer()
        self.values: RootValues | None = None
        self.leads, self.budget = not self._graph.dynamics.exact, 0
        # One round is one draw of chance, which is too little to write any action off.
        self.due_at = max((2 if width <= FEW_ACTIONS else 1) * width + 1, FIRST_ROLLOUTS)
        self._rounds = [0] * width
        self._told: dict[int, tuple[int, float]] = {}  # the choice and return of each without steps
        self._arrivals: dict[object, object] = {}  # the first outcome of each root action
        self._latest: tuple[int, FittedQ, RootValues] | None = None
        self._results, self._pause, self._chance = 0, 0, False
        self._kernel_learner: Learner | None = None
        self._action_learner: Learner | None = None
        if earlier:
            self._inherit(earlier)

    @staticmethod
    def suits(graph: Graph, settings: Settings) -> bool:
        given = settings.priors.given
        wanted = not settings.estimator and (given is None or given.targets == "steps")
        return wanted and 1 < len(graph.actions[0]) <= MAX_ACTIONS

    def _inherit(self, earlier: "RootCritic") -> None:
        self._chance, self.leads = earlier._chance, self.leads and earlier.leads
        self._kernel_learner, self._action_learner = (
            earlier._kernel_learner,
            earlier._action_learner,
        )
        if earlier.leads and earlier.values and earlier.values.r2:
            self.due_at = 0
        elif not earlier.leads and earlier._pause:  # a critic that failed is costly to ask
            self._pause = earlier._pause
            self.due_at = max(earlier.due_at - earlier._results, self.due_at)

    # What is believed

    @property
    def _useless(self) -> bool:
        """A board game is better served by its tree, as is a caller who has their own estimates."""
        graph = self._graph
        board_game = graph.dynamics.exact and not (graph.solitary or graph.chance)
        return board_game or 2 * len(self._told) > self._results

    @property
    def _gamble(self) -> bool:
        """Whether chance hides the values, and not an opponent whom proofs could see through."""
        graph = self._graph
        if graph.dynamics.exact:
            return graph.chance and not graph.dynamics.has_player
        return self._chance

    def revise(self, results: int, puzzle: bool) -> None:
        if self._useless:
            self.leads = False
        elif results < self.due_at:
            self.leads |= not (results or self._pause) and self._gamble
        else:
            fitted, self.values = self._fit(results)
            self._kernel_learner = fitted.learner
            if not self._gamble:
                self.leads = self.values.decisive and not puzzle
            else:
                self.leads = bool(self.values.r2) or results < PLAIN_ROUNDS * len(self._rounds)
            self._schedule(results)

    def belief(self, cut: Cut) -> Belief | None:
        """For the policy. It is as of the latest fit that was due, and None before the first."""
        return _at_leaves(self.values.surrogate, cut).belief if self.values else None

    def surrogate(self, cut: Cut, results: int) -> Surrogate:
        """With every result in it."""
        return _at_leaves(self._fit(results)[1].surrogate, cut)

    def prior(self, results: int) -> Prior | None:
        """None if the steps have taught nothing."""
        fitted = self._fit(results)[0]
        return fitted.prior() if fitted.split or fitted.learner else None

    def _fit(self, results: int) -> tuple[FittedQ, RootValues]:
        if self._latest is None or self._latest[0] != results:
            buffer, graph = self.buffer, self._graph
            root = buffer.state(graph.dynamics, graph.states[0])
            actions = [buffer.actions.number((a, graph.sign[0])) for a in graph.actions[0]]
            fitted = FittedQ(buffer, graph.dynamics, self._priors, self._kernel_learner, root)
            self._action_learner = learner = self._action_learner or action_learner()
            told = list(self._told.values())
            self._latest = (
                results,
                fitted,
                root_values(learner, buffer, fitted.split, actions, told),
            )
        return self._latest[1:]

    def _schedule(self, done: int) -> None:
        """The results double between fits, in step with the one that the decision needs."""
        if self.leads:
            doublings = math.log2(self.budget / done) if self.budget > done > 0 else 1
            self._pause, due = 0, round(done * 2 ** (doublings / max(round(doublings), 1)))
        else:
            self._pause = min(2 * max(done, self._pause), max(LONGEST_PAUSE, 2 * done))
            due = done + self._pause
        self.due_at = max(due, FIRST_ROLLOUTS)

    # The way of a rollout

    def first_step(self, choice: int) -> tuple[Route, Playout, int]:
        """A root action in its next round; with the playout from there, and the round."""
        forest, graph, route = self._forest, self._graph, Route.at_root()
        round_ = self._next_round(choice)
        seed = self.buffer.seed_of(round_, graph.seed)
        if graph.dynamics.exact:
            outcome = graph.draw(0, choice, step_generator(seed))
        else:
            outcome = graph.step(0, choice, seed)
            forest.successors[forest.node(0, 0) + choice] = outcome.state
        forest.extend(route, choice, outcome)
        # A critic learns more from playouts that act differently.
        alike = self.values is not None and self.values.plain
        return route, partial(play_out_in_round, Round(seed, alike)), round_

    def _next_round(self, choice: int) -> int:
        self._rounds[choice] += 1
        return self._rounds[choice]

    def record(self, start: Start, result: Result, value: float) -> bool:
        """Take in a result with its return from the root. True if that ends the critic's lead."""
        graph, route, steps = self._graph, start.route, result.estimate.steps
        self._results += 1
        if result.reached:
            self._note_arrival(route.choices[0], route.outcomes[0][1:3])
        if result.memo and "rooted" in result.memo:  # `recall` has its steps
            return False
        ended = start.terminal or start.depth == graph.dynamics.max_depth
        if steps is None and not (ended and result.reached):
            self._told[result.trial] = route.choices[0], value
        elif not (graph.dynamics.exact and self._useless):
            line = [*graph.spell(zip(route.choices, route.outcomes, strict=True)), *(steps or ())]
            round_ = start.round or -1 - result.trial  # with its own numbers, it is a round alone
            self.buffer.add(result.trial, graph.dynamics, graph.states[0], line, value, round_)
        return self.leads and self._useless

    def _note_arrival(self, action: object, outcome: object) -> None:
        self._chance |= self._arrivals.setdefault(action, outcome) != outcome

    # For the record

    def memo(self, trial: int, written: set[str]) -> Memo:
        """`rooted` tells a journal that it need not take the route's steps again."""
        if trial in self._told:
            return {}
        memo = self.buffer.written(trial, written)
        return memo | {"rooted": self.leads} if memo or not self._useless else {}

    def recall(self, past: Past) -> None:
        memos = past.memos
        self.buffer.read(memos, past.withdrawn, self._graph.dynamics.has_features)
        for memo in (memo for memo in memos.values() if "states" in memo):
            self._note_arrival(memo["actions"][0], (memo["states"][1], memo["rewards"][0]))
        rounds = (memo.get("round", 0) for memo in (*memos.values(), *past.withdrawn))
        self._rounds = [max(0, max(rounds, default=0))] * len(self._rounds)
        self._latest = None


def _at_leaves(surrogate: Surrogate, cut: Cut) -> Surrogate:
    if len(cut.sites) == len(surrogate.leaves.points):
        return replace(surrogate)  # a copy has a belief of its own
    choices = np.array([choice for _, _, choice in cut.sites], np.int64)
    return replace(surrogate, leaves=surrogate.leaves.at(choices))
