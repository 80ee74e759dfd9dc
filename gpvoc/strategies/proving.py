"""For exact models without payoffs: a growing frontier, with proofs running beside it."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.policies.base import Situation
from gpvoc.policies.default import log_improvements
from gpvoc.policies.stopping import log_of
from gpvoc.problem.line import Line
from gpvoc.problem.playout import Estimate
from gpvoc.strategies.base import Past, Strategy, Verdict
from gpvoc.strategies.steps.appraisal import Appraisal
from gpvoc.strategies.steps.learning import Learning
from gpvoc.trees.forest import COUNT, Route
from gpvoc.trees.frontier import Frontier
from gpvoc.trees.proofs.bounds import STEPS, Proofs
from gpvoc.trees.proofs.conspiracy import explore
from gpvoc.trees.proofs.frontier import ProvenFrontier
from gpvoc.voc import psi


class Proving(Learning):
    """The steps that rollouts take pay for exploring transitions, `lookahead` outcomes each."""

    def _begin(self, earlier: Strategy | None) -> None:
        super()._begin(earlier)
        self.proofs = Proofs(self.graph)
        self.forest.closed = self.proofs.closed
        self._steps, self._best_return = 0, -math.inf

    def _cut(self) -> Frontier:
        visits = self.forest.rows(0, 0)[:, COUNT] + 1
        explore(self.graph, self.proofs, self.settings.lookahead * self._steps, visits)
        self.solved = self.proofs.solved
        return ProvenFrontier(self.forest, self._split(), self.proofs)

    @property
    def _puzzle(self) -> bool:
        """Whether returns are being kept as proven lower bounds."""
        return self.graph.solitary and self._best_return > -math.inf

    def _suits(self, appraisal: Appraisal) -> bool:
        return not self._puzzle and super()._suits(appraisal)

    def _choose(self, situation: Situation) -> int | None:
        if self._puzzle and self.settings.policy is None and self.priors.informed:
            return situation.best(log_improvements(situation))
        return super()._choose(situation)

    def _take(self, route: Route, estimate: Estimate) -> Line:
        """A record return is checked against `transitions`, and only so becomes a proof."""
        super()._take(route, estimate)
        self._steps += 1 + len(estimate.choices or ())
        gain = self.frontier.sign * self.forest.history[-1][1][0]
        played_out = estimate.choices is not None or not self.graph.actions[route.state]
        if not (self.graph.solitary and played_out) or estimate.cut or gain <= self._best_return:
            return ()
        self._best_return, self._revise_at = gain, 0
        return self.graph.spell(self.graph.follow(0, [*route.choices, *(estimate.choices or ())]))

    def restore(self, past: Past) -> None:
        for line in past.kept:
            self._route(line)
        self._steps += sum(result.steps for result in past.results)
        super().restore(past)

    def _pays(self, situation: Situation, cost: float) -> bool:
        if self._puzzle:
            return bool(log_improvements(situation).max() > log_of(cost))
        return super()._pays(situation, cost)

    def root_draws(self, rng: np.random.Generator) -> Floats:
        return super().root_draws(rng).clip(*self._root_bounds().T[:, :, None])

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        situation, draws = self._situation(self.belief, budget, rng), self.root_draws(rng)
        bounds = self._root_bounds()
        values = self.policy.values(situation, draws.mean(axis=1)).clip(*bounds.T)
        # A learnt prior knows nothing of values beyond the returns seen.
        seen = self.forest.returns.span(self.frontier.sign)
        credible = seen if self.priors.given is None else (-np.inf, np.inf)
        choice = self.proofs.choose(0, 0, values, credible)
        choice = self.policy.recommend(situation, values) if choice is None else choice
        as_good = (bounds == bounds[choice]).all(axis=1)
        prob_best = as_good / as_good.sum() if self.solved else psi.probability_best(draws)
        return self._verdict(values, prob_best, choice)

    def _root_bounds(self) -> Floats:
        """`[num_actions, 2]` the least and most that each root action is worth to its player."""
        known = self.proofs.action_bounds(0, 0)
        if known is None:
            return np.array([[-np.inf, np.inf]])
        return np.sort(self.frontier.sign * known[:, :STEPS], axis=1)
