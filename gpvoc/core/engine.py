"""The steps of Algorithm 1 that need a policy, on any frontier: choose, stop and decide."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core import stopping
from gpvoc.core.frontier import Frontier, Start
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings

# A choice of leaves may only expand the frontier, and start no rollout. After this many such
# choices in a row, the engine falls back on the frontier's unguided trials.
MAX_EXPANSIONS = 32


class Engine:
    """A policy choosing among a frontier's leaves, for one root."""

    def __init__(self, frontier: Frontier, settings: Settings) -> None:
        self.frontier = frontier
        self.policy = settings.policy.for_new_search(settings.exploration)

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        """Return the starts of up to `n` rollouts, chosen with the pending ones in mind."""
        self.policy.plan_for(budget)
        starts: list[Start] = []
        while len(starts) < n and not self.frontier.solved:
            wanted = n - len(starts)
            more = self._chosen_starts(wanted, budget, rng) or self.frontier.unguided(wanted, rng)
            if not more:
                break
            starts += more
        return starts

    def worth(self, cost: float, results: int, rng: np.random.Generator) -> bool:
        """Return whether some number of further rollouts would gain more than `cost` each."""
        if self.frontier.solved:
            return False
        state = self.frontier.knowledge(0, None, rng)
        if state is None:
            return True
        if not state.open:
            return False
        if results < stopping.rollouts_to_learn(self.frontier.learning, cost):
            return True
        return self.frontier.worth(state, cost)

    def decide(self, rng: np.random.Generator) -> Recommendation:
        """Return the action to take on present knowledge."""
        return self.frontier.decide(self.policy, rng)

    def voc(self, rng: np.random.Generator) -> Floats:
        """Return the `[m]` value of one more rollout at each of the leaves that users see."""
        model = self.frontier.leaves().model
        if not model.tree.num_leaves:
            return np.zeros(0)
        state = KnowledgeState(lambda: model, model.tree.num_leaves, rng, belief=model.belief)
        return self.policy.voc(state)

    def _chosen_starts(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        """Return up to `n` starts at leaves that the policy chooses, if it can choose any."""
        frontier = self.frontier
        for _ in range(MAX_EXPANSIONS):
            state = None if frontier.solved else frontier.knowledge(n, budget, rng)
            if state is None:
                break
            leaves = self._choose(state, 1 if frontier.one_at_a_time else n)
            if not leaves:
                break
            if starts := frontier.start(leaves, state):
                return starts
        return []

    def _choose(self, state: KnowledgeState, n: int) -> list[int]:
        """Choose up to `n` leaves in turn, each as if the earlier ones had returned their means."""
        leaves: list[int] = []
        rules = self.frontier.rules(self.policy)
        while state.open:
            for rule in rules:
                if (leaf := rule.choose(state)) is not None:
                    break
            if leaf is None:
                break
            leaves.append(leaf)
            if len(leaves) == n:
                break
            state.expect(leaf)
        return leaves
