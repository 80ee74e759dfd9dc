"""All that a search knows from one root: its forest, frontier, proofs and belief."""

import math
from dataclasses import dataclass

import numpy as np

from gpvoc import growth
from gpvoc.arrays import Floats, Ints
from gpvoc.dynamics import Dynamics
from gpvoc.errors import ProblemError
from gpvoc.explore import explore
from gpvoc.frontier import Frontier
from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.learning import Hyperparameters
from gpvoc.gp.prior import Prior
from gpvoc.graph import Graph, Outcome
from gpvoc.hindsight import Hindsight
from gpvoc.mdp import State
from gpvoc.priors import PriorSource
from gpvoc.proofs import Proofs
from gpvoc.rollouts import Estimate
from gpvoc.spread import Spread
from gpvoc.uct import COUNT, MEAN, PENDING, SQUARES, Forest, Route

REVISION_GROWTH = 1.3  # revising at geometric intervals keeps its share of the time constant


@dataclass(frozen=True)
class Settings:
    """The options of a `Planner` that shape a search."""

    policy: str | None
    posterior: bool  # whether that policy uses the belief
    depth: int | None
    prior: Prior | None
    exploration: float | None
    lookahead: float


class Knowledge:
    """The knowledge state. The forest is the record; the frontier and belief derive from it.

    Each result updates the belief incrementally. Now and then a revision explores for proofs,
    moves the frontier, refits a learnt prior and rebuilds the belief on them.

    Attributes:
        posterior: If False, the belief is built only when someone asks for it.
        steps: Steps that rollouts have taken, which pay for exploring.
        playouts: Without proofs, the choices of the playout from each state and depth.
    """

    frontier: Frontier

    def __init__(
        self,
        dynamics: Dynamics,
        root: State,
        settings: Settings,
        seed: int,
        earlier: "Knowledge | None",
    ) -> None:
        self.settings, self.dynamics = settings, dynamics
        self.graph = Graph(dynamics, root, seed)
        if not self.graph.actions[0]:
            raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
        self.forest, self.spread = Forest(self.graph), Spread()
        self.priors: PriorSource = PriorSource(
            settings.prior, earlier.priors.learnt if earlier else Hyperparameters()
        )
        self.posterior = settings.posterior
        self.playouts: dict[tuple[int, int], tuple[int, ...]] = {}
        self.steps, self.solved = 0, False
        self._history: list[tuple[list[int], list[float]]] = []  # each rollout's edges and returns
        self._recorded, self._revise_at, self._best_return = 0, 1, -math.inf
        self._belief: Belief | None = None
        if earlier:
            self._inherit(earlier)

        fixed = growth.lasting_frontier(self.forest, settings.depth if self.posterior else 1)
        self.grows = fixed is None
        provable = dynamics.exact and not dynamics.has_payoff and settings.lookahead > 0
        self.proofs = Proofs(self.graph) if self.grows and provable else None
        self._hindsight = Hindsight(self.graph) if self.grows else None
        if fixed:
            self.frontier = fixed
        self.revise()

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            evidence = self.evidence()
            prior = self.priors.prior(self.frontier, evidence, self.spread, self._hindsight)
            self._belief = posterior(prior, evidence)
        return self._belief

    @property
    def puzzle(self) -> bool:
        """Whether returns are being kept as proven lower bounds."""
        return self.graph.solitary and self._best_return > -math.inf

    @property
    def exploration(self) -> float:
        given = self.settings.exploration
        return self.spread.exploration() if given is None else given

    def evidence(self) -> Evidence:
        return Evidence(*self.forest.table[self.frontier.edges].T[[COUNT, MEAN, SQUARES]])

    def observations(self) -> tuple[Ints, Floats]:
        """The leaf and the return of every rollout through the present frontier."""
        leaf_at = self.frontier.leaf_at
        seen = [
            (leaf_at[edge], value)
            for edges, returns in self._history
            for edge, value in zip(edges, returns, strict=False)
            if edge in leaf_at
        ]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])

    def expectant_belief(self) -> Belief:
        """A copy of the belief that counts on the pending trials."""
        pending = self.forest.table[self.frontier.edges, PENDING].astype(np.int64)
        return self.belief.assuming(np.repeat(np.arange(len(pending)), pending))

    def descend(self, leaves: list[int], rng: np.random.Generator) -> list[Route]:
        """For each leaf, the route through it to where its rollout starts."""
        frontier, closed = self.frontier, self.proofs.closed if self.proofs else None
        if len(leaves) == 1:
            route, choice = frontier.route_to(leaves[0]), frontier.sites[leaves[0]][2]
            self.forest.descend(route, choice, self.exploration, rng, closed)
            return [route]
        routes = [frontier.route_to(leaf) for leaf in leaves]
        choices = [frontier.sites[leaf][2] for leaf in leaves]
        self.forest.descend_batch(routes, choices, self.exploration, rng, closed)
        return routes

    def record(self, route: Route, estimate: Estimate) -> list[tuple[int, Outcome]]:
        """Take in a result. Returns its steps if it is a puzzle's best line so far."""
        past_horizon = len(route.choices) == self.dynamics.max_depth == len(route.edges)
        returns = route.returns(0.0 if past_horizon else estimate.value, self.dynamics.discount)
        self.forest.record(route, returns)
        self._history.append((route.edges, returns))
        self.spread.add(returns[0])
        self._recorded += 1
        self.steps += 1 + len(estimate.line or ())
        if self._hindsight and estimate.first_movers is not None:
            self._hindsight.add(route, estimate.first_movers, returns[0])
        if self._belief is None or not self.posterior:
            self._belief = None
        else:
            self._observe(self._belief, route.edges, returns)
        if self.graph.solitary and self.dynamics.exact and not estimate.cut:
            return self._keep_line(route, estimate, self.frontier.sign * returns[0])
        return []

    def revise_if_due(self) -> None:
        if self._recorded >= self._revise_at:
            self.revise()

    def revise(self) -> None:
        self._revise_at = math.floor(self._recorded * REVISION_GROWTH) + 1
        if self.proofs:
            visits = self.forest.rows(0, 0)[:, COUNT] + 1
            explore(self.graph, self.proofs, self.settings.lookahead * self.steps, visits)
            self.solved = self.proofs.solved
        if self.grows:
            self.frontier = growth.grown_frontier(self.forest, self.proofs, self.priors.noise_ratio)
        if self.grows or self.priors.given is None:
            self._belief = None
        if self.posterior:
            _ = self.belief  # now, so that looking at a search cannot change what it does next

    def _observe(self, belief: Belief, edges: list[int], returns: list[float]) -> None:
        leaf_at = self.frontier.leaf_at
        for edge, value in zip(edges, returns, strict=False):
            if edge in leaf_at:
                belief.observe(leaf_at[edge], value)
                if self.priors.given is None and self.priors.learnt.surprised_by(value):
                    self._revise_at = 0

    def _keep_line(
        self, route: Route, estimate: Estimate, gain: float
    ) -> list[tuple[int, Outcome]]:
        """A record return is checked against `transitions`, and only so becomes a proof."""
        if self.proofs is None:
            if estimate.line:
                self.playouts[route.state, len(route.choices)] = tuple(estimate.line)
            return []
        played_out = estimate.line is not None or not self.graph.actions[route.state]
        if not played_out or gain <= self._best_return:
            return []
        self._best_return, self._revise_at = gain, 0
        return self.graph.follow(0, [*route.choices, *(estimate.line or ())])

    def _inherit(self, earlier: "Knowledge") -> None:
        """Keep what an earlier root knew of this one's future."""
        self.graph.inherit(earlier.graph)
        there = earlier.graph.find(self.graph.states[0])
        depths = [depth for state, depth in earlier.forest.nodes if state == there]
        if not depths:
            return
        # In a problem with cycles the state may also be the old root; a move was made, though.
        steps = min(depths, key=lambda depth: depth or math.inf)
        moved = self.forest.inherit(earlier.forest, steps)
        for edges, returns in earlier._history:
            kept = [(moved[e], r) for e, r in zip(edges, returns, strict=False) if e in moved]
            if kept:
                self._history.append(([e for e, _ in kept], [r for _, r in kept]))
                if edges[steps:] and edges[steps] in moved:
                    self.spread.add(returns[steps])
