"""For payoffs behind chance or an opponent: the model's belief is backed up through the tree."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.policies import stopping
from gpvoc.policies.base import Situation
from gpvoc.problem.moves import Moves
from gpvoc.strategies.base import Settings, Start, Strategy, Verdict
from gpvoc.strategies.payoffs.base import Payoffs
from gpvoc.strategies.payoffs.coders import Coder
from gpvoc.strategies.payoffs.contest import ranking
from gpvoc.strategies.payoffs.excerpt import lines_to_leaves
from gpvoc.strategies.payoffs.fan import fan_out
from gpvoc.strategies.payoffs.scene import Cut, Scene
from gpvoc.strategies.payoffs.tally import Design
from gpvoc.trees.best_line import best_line
from gpvoc.trees.rests import Rests
from gpvoc.voc import psi

REVISION_GROWTH = 1.25  # between revisions, each result only updates the belief
FEW_RESULTS = 16  # at which the doubt of unseen detail equals the posterior's own
PLANS, ROOT_SAMPLES = 2, 256


class Chances(Payoffs):
    """The frontier is the `whole` tree, or else an excerpt that each revision draws anew."""

    def __init__(
        self,
        moves: Moves,
        coder: Coder,
        whole: Cut | None,
        settings: Settings,
        earlier: Strategy | None,
    ) -> None:
        super().__init__(moves, coder, settings, False, earlier)
        self._whole, self._rests = whole, Rests()
        self._scene: Scene | None = None
        self._shown: tuple[object, Scene] | None = None
        self._full: dict[int, Cut] = {}  # an excerpt of every action, by its number of samples
        self._revise_at = 0

    @property
    def _size(self) -> float:
        return len(self._whole.leaf_of) if self._whole else math.inf

    def _choose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Design]:
        if self._scene is None or len(self.tally.results) >= self._revise_at:
            self._learnt, self._scene = self.surrogate, self._look()
            self._revise_at = math.floor(len(self.tally.results) * REVISION_GROWTH) + 1
        situation, chosen = self._scene.open_situation(n, budget, rng), list[Design]()
        if (resting := self._rests.resting(self._scene.cut.firsts)) is not None:
            situation.avoid(resting)
        while situation.open and (leaf := self._next_leaf(situation)) is not None:
            chosen.append(self._scene.cut.designs[leaf])
            if len(chosen) == n:
                break
            situation.expect(leaf)
        self._rests.clock += len(chosen)
        return chosen

    def _next_leaf(self, situation: Situation) -> int | None:
        leaf = self.policy.choose(situation) if self._learnt.informed else None
        if leaf is None and not (self._whole and self._learnt.informed):
            variances = situation.belief.variances  # rounded, so that the seed breaks the ties
            return situation.best((variances / (variances.max() or 1)).round(2))
        return leaf

    def _take(self, number: int, payoff: float) -> None:
        super()._take(number, payoff)
        if (
            self._scene
            and (leaf := self._scene.cut.leaf_of.get(self.tally.designs[number].key)) is not None
        ):
            self._scene.observe(leaf, payoff)
            self._rests.wake([leaf])
        if not self._learnt.informed:
            self._revise_at = 0

    def fail(self, start: Start) -> None:
        super().fail(start)
        key = self._key(start.route)
        if self._scene and key in self._scene.cut.leaf_of:
            self._rests.rest([self._scene.cut.leaf_of[key]])

    def _pays(self, cost: float, rng: np.random.Generator) -> bool:
        situation = (self._scene or self._look()).open_situation(1, None, rng)
        return situation.open and stopping.worth(situation, cost)

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        scene = self.outlook()
        situation, draws = scene.situation(rng), scene.root_draws(rng)
        values = self.policy.values(situation, draws.mean(axis=1))
        line = best_line(
            scene.frontier, scene.estimates(), self.policy.recommend(situation, values)
        )
        actions = scene.frontier.graph.actions[0]
        return Verdict.of(
            actions, self.sign * values, psi.probability_best(self._widened(draws)), line
        )

    def _widened(self, draws: Floats) -> Floats:
        """A few results can all miss the detail between them, and then seem surer than they are."""
        unseen = 1 - len(self.tally.measured) / self._size
        doubt = (
            (self.surrogate.prior is None) * unseen * FEW_RESULTS / max(len(self.tally.results), 1)
        )
        means = draws.mean(axis=1, keepdims=True)
        return means + math.hypot(1, doubt) * (draws - means)

    def outlook(self) -> Scene:
        if self._shown is None or self._shown[0] is not self.surrogate:
            self._shown = self.surrogate, self._look()
        return self._shown[1]

    def _look(self) -> Scene:
        return Scene(self._whole or self._cut(), self.surrogate, self.tally, self.policy)

    def _cut(self) -> Cut:
        surrogate, tally = self.surrogate, self.tally
        samples = max(ROOT_SAMPLES, 4 ** math.ceil(math.log(4 * len(tally.results) + 1, 4)))
        if samples in self._full:
            return self._full[samples]
        best = ranking(surrogate, surrogate.central, tally, self.sign)[:PLANS]
        plans = [tally.designs[number].line for number in best]
        rng = np.random.default_rng([self.moves.seed, len(tally.results)])
        excerpt, full = fan_out(self.moves, plans, samples, rng)
        frontier = excerpt.frontier()
        cut = Cut(frontier, self._designs(list(map(excerpt.original, lines_to_leaves(frontier)))))
        self._full = {samples: cut} if full else {}
        return cut
