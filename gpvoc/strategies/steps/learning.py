"""For rewards along the way: a critic and shared luck, for as long as they earn their place."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.leaves import ListedPrior
from gpvoc.policies.base import Situation
from gpvoc.problem.crn import step_generator
from gpvoc.problem.line import Line
from gpvoc.problem.playout import Estimate, Luck, play_out_with_luck
from gpvoc.strategies.base import Past, Start, Strategy
from gpvoc.strategies.growing import Growing
from gpvoc.strategies.steps.appraisal import Appraisal, appraise
from gpvoc.strategies.steps.memory import Memory
from gpvoc.trees.forest import COUNT, PENDING, Route
from gpvoc.trees.frontier import SplitRule

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

LONGEST_PAUSE = 256  # results between appraisals that come to nothing, unless one root has more
FEW_ACTIONS, MAX_ACTIONS = 16, 256  # at the root
LUCKY_ROUNDS = 64  # after which shared luck alone gives way to the tree
FIRST_ROLLOUTS = 8  # before an appraisal, which also waits for a round or two


class Learning(Growing):
    """While `_rooted`, the leaves are the root's actions and the belief is an appraisal of them.

    A trial then takes one step, and plays on under the luck of its round. Otherwise the frontier
    grows, and the critic only watches.
    """

    def _begin(self, earlier: Strategy | None) -> None:
        super()._begin(earlier)
        actions, dynamics = self.graph.actions[0], self.graph.dynamics
        self._learns = self.priors.given is None and not self.settings.estimator
        self._learns &= 1 < len(actions) <= MAX_ACTIONS
        # One round is one draw of luck, which is too little to write any action off.
        first_rounds = 2 if len(actions) <= FEW_ACTIONS else 1
        self._appraise_at = max(first_rounds * len(actions) + 1, FIRST_ROLLOUTS)
        self._memory = Memory()
        self._restoring = self._remembered = False
        self._rooted = self._learns and not dynamics.exact
        self._appraisal: Appraisal | None = None
        self._latest: tuple[int, Appraisal] | None = None
        self._rounds = [0] * len(actions)
        self._arrivals: dict[int, Any] = {}
        self._chance = False
        self._budget = 0
        self._pause = 0  # between appraisals, while the critic only watches
        if isinstance(earlier, Learning):
            self._memory, self._chance = earlier._memory, earlier._chance
            self._memory.advance()
            self._rooted &= earlier._rooted
            if earlier._rooted and earlier._appraisal and earlier._appraisal.skill:
                self._appraise_at = 0
            elif not earlier._rooted and earlier._pause:  # a critic that failed is costly to ask
                self._pause = earlier._pause
                self._appraise_at = max(earlier._appraise_at - earlier._recorded, self._appraise_at)

    # What is believed

    def _revise(self) -> None:
        graph = self.graph
        if graph.dynamics.exact and not (graph.solitary or graph.chance):
            self._learns = self._rooted = False  # a board game is better served by its tree
        if self._learns and self._recorded >= self._appraise_at:
            self._appraisal = self._appraise()
            self._latest = self._recorded, self._appraisal
            self._rooted = self._suits(self._appraisal)
            self._schedule()
        super()._revise()
        if self._rooted:
            self._revise_at = self._appraise_at

    def _schedule(self) -> None:
        """The results double between appraisals, in step with the one that the decision needs."""
        done = self._recorded
        if self._rooted:
            doublings = math.log2(self._budget / done) if self._budget > done > 0 else 1
            self._pause, due = 0, round(done * 2 ** (doublings / max(round(doublings), 1)))
        else:
            self._pause = min(2 * max(done, self._pause), max(LONGEST_PAUSE, 2 * done))
            due = done + self._pause
        self._appraise_at = max(due, FIRST_ROLLOUTS)

    def _suits(self, appraisal: Appraisal) -> bool:
        if self.graph.dynamics.exact or not self._chance:
            return appraisal.decisive
        return bool(appraisal.skill) or self._recorded < LUCKY_ROUNDS * len(self._rounds)

    def _split(self) -> SplitRule:
        return (lambda *_: None) if self._rooted else super()._split()

    def _appraise(self) -> Appraisal:
        memory, graph = self._memory, self.graph
        root = memory.state(graph.dynamics, graph.states[0])
        actions = [memory.actions.number((action, graph.sign[0])) for action in graph.actions[0]]
        return appraise(memory, graph.dynamics, root, actions)

    @property
    def belief(self) -> Belief:
        """To look at, it has every result. The policy's has only counted on the latest."""
        if not self._rooted:
            return super().belief
        if self._latest is None or self._latest[0] != self._recorded:
            self._latest = self._recorded, self._appraise()
        return self._belief_from(self._latest[1])

    def _belief_for_policy(self, expectant: bool = False) -> Belief | None:
        if not self._rooted:
            return super()._belief_for_policy(expectant)
        if self._belief is None and self._appraisal:
            self._belief = self._belief_from(self._appraisal)
        if self._belief is None or not expectant:
            return self._belief
        return self._counting_on_pending(self._belief)

    def _belief_from(self, appraisal: Appraisal) -> Belief:
        mean, covariance, noise = appraisal.belief
        leaves = [choice for _, _, choice in self.frontier.sites if choice is not None]
        prior = ListedPrior(mean[leaves], covariance[np.ix_(leaves, leaves)], noise, self.frontier)
        return posterior(prior, Evidence.none(len(leaves)))

    @property
    def _scale(self) -> float | None:
        if not self._rooted:
            return super()._scale
        returns = self.forest.returns
        return returns.exploration() if self._appraisal and returns.high > returns.low else None

    def _observe(self, edges: list[int], returns: list[float]) -> None:
        if not self._rooted:
            super()._observe(edges, returns)
        elif self._belief and (leaf := self.frontier.leaf_at.get(edges[0])) is not None:
            self._belief.observe(leaf, self._belief.means[leaf])

    # The way of a rollout

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        self._budget = budget or 0
        return super().propose(n, budget, rng)

    def _choose(self, situation: Situation) -> int | None:
        if not self._rooted:
            return super()._choose(situation)
        tried = situation.rows[:, [COUNT, PENDING]].sum(axis=1)
        leaf = self.policy.choose(situation) if self._appraisal else None
        return situation.best(-tried) if leaf is None else leaf

    def _descend(
        self, leaves: list[int], exploration: float, rng: np.random.Generator
    ) -> list[Start]:
        if not self._rooted:
            return super()._descend(leaves, exploration, rng)
        starts, graph = [], self.graph
        for leaf in leaves:
            choice, route = self.frontier.sites[leaf][2] or 0, Route.at_root()
            round_ = self._next_round(choice)
            luck = self._memory.luck(graph.seed, round_)
            if graph.dynamics.exact:
                outcome = graph.draw(0, choice, step_generator(luck))
            else:
                outcome = graph.step(0, choice, luck)
                self.forest.successors[self.frontier.edges[leaf]] = outcome.state
            self.forest.extend(route, choice, outcome)
            route.round = round_
            # A critic learns more from playouts that act differently.
            alike = self._appraisal is not None and self._appraisal.steady
            playout = partial(play_out_with_luck, Luck(luck, alike))
            starts.append(self._open(route, self.frontier.leaf(leaf))._replace(playout=playout))
        return starts

    def _next_round(self, choice: int) -> int:
        self._rounds[choice] += 1
        return self._rounds[choice]

    def _take(self, route: Route, estimate: Estimate) -> Line:
        super()._take(route, estimate)
        graph, first = self.graph, route.outcomes[0][1:3]
        self._chance |= self._arrivals.setdefault(route.choices[0], first) != first
        told = estimate.choices is None and graph.actions[route.state]
        self._remembered = False
        if self._learns and told and len(route.choices) < graph.dynamics.max_depth:
            if not self._restoring:  # the caller has estimates of their own, and no steps to show
                self._learns = self._rooted = False
                self._revise_at, self._belief = 0, None
        elif self._learns and not self._restoring:
            self._remember(route, estimate)
        return ()

    def _remember(self, route: Route, estimate: Estimate) -> None:
        graph, played = self.graph, estimate.notes or ()
        line = [*graph.spell(zip(route.choices, route.outcomes, strict=True)), *played]
        # A rollout with luck of its own is a round by itself.
        round_ = route.round or -1 - self._recorded
        value = self.forest.history[-1][1][0]
        self._memory.add(graph.dynamics, graph.states[0], line, value, round_)
        self._remembered = True

    def model(self) -> "SingleTaskGP":
        if not self._rooted:
            return super().model()
        from gpvoc.gp.model import gp_of  # BoTorch is slow to import

        return gp_of(self.belief.prior)

    # For journals

    def memo(self) -> Any:
        return self._memory.written() | {"rooted": self._rooted} if self._remembered else None

    def restore(self, past: Past) -> None:
        if memos := [result.memo for result in past.results if result.memo]:
            self._memory = Memory()
            self._memory.read(memos, self.graph.dynamics.has_features)
            firsts = {(m["actions"][0], m["states"][1], m["rewards"][0]) for m in memos}
            self._chance |= len(firsts) > len({first[0] for first in firsts})
            self._rounds = [max(0, *(memo["round"] for memo in memos))] * len(self._rounds)
        if 2 * len(memos) < len(past.results):  # the tree knows more than the critic would
            self._learns = self._rooted = False
        self._restoring = True
        try:
            super().restore(past)
        finally:
            self._restoring = False
