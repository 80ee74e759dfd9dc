"""The paper's frontier: leaves at a cut through a UCT forest, which is the record of results."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpvoc.core.frontier import Frontier, Past, Result, Settings, Start, next_revision
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies import POLICIES
from gpvoc.core.tree.backoff import Backoff
from gpvoc.core.tree.cut import Cut, Leaf, cut_at, no_split
from gpvoc.core.tree.forest import PENDING, Descent, Forest
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.leaves import TreeLeaves
from gpvoc.extensions.critic.frontier import RootCritic
from gpvoc.extensions.critic.learning.memos import Memo
from gpvoc.extensions.solver.growth import split_where_earned
from gpvoc.extensions.solver.prover import Prover, PuzzleState
from gpvoc.extensions.solver.rave import Rave
from gpvoc.gp.belief import Belief
from gpvoc.gp.export import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.graph import Graph
from gpvoc.problem.playout import play_out, play_out_keeping_steps
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory


class TreeFrontier(Frontier):
    """Each result updates the belief. Now and then a revision cuts anew and refits the prior.

    Args:
        fixed: Gives a cut to keep. Without one, the cut grows where the rollouts go, and proofs,
            RAVE and a critic take part as far as the problem allows.
    """

    def __init__(
        self,
        moves: RootedProblem,
        settings: Settings,
        earlier: Frontier | None,
        fixed: Callable[[Forest], Cut] | None = None,
    ) -> None:
        super().__init__(moves)
        before = earlier if isinstance(earlier, TreeFrontier) else None
        self.graph, self._settings = Graph(self.dynamics, moves.root, moves.seed), settings
        self.forest, self._rests = Forest(self.graph), Backoff()
        if before:
            self.forest.inherit(before.forest)
        self._posterior, self._grows = POLICIES[settings.policy].posterior, fixed is None
        self.critic: RootCritic | None = None
        self.prover: Prover | None = None
        # A forced move has no use for a critic, but the moves after it have.
        self._latest_critic: RootCritic | None = before._latest_critic if before else None
        if self._grows and RootCritic.suits(self.graph, settings):
            self.critic = RootCritic(self.forest, settings, self._latest_critic)
            self._latest_critic = self.critic
        if self._grows and Prover.suits(self.dynamics, settings.lookahead):
            self.prover = Prover(self.forest, settings.lookahead)
        priors = settings.priors.over(None, "returns") if self.critic else settings.priors
        self._returns: LeafReturns = LeafReturns(
            priors, moves.seed, before._returns if before else None
        )
        self._rave = Rave(self.graph) if self._grows and not priors.given else None
        self.playout = play_out_keeping_steps if self._rave else play_out
        self._pending = self._results = 0
        self._belief: Belief | None = None
        if fixed:
            self.cut = fixed(self.forest)
        self._revise()

    @classmethod
    def at_depth(
        cls, depth: int, moves: RootedProblem, settings: Settings, earlier: Frontier | None
    ) -> "TreeFrontier":
        return cls(moves, settings, earlier, partial(cut_at, depth=depth))

    def uses(self, option: str) -> bool:
        if option == "lookahead":
            return self.prover is not None
        return not self._led and len(self.cut.payoffs) < max(len(self.cut.sites), 1)

    # Which leaves, and what is believed of them

    @property
    def _led(self) -> RootCritic | None:
        """The critic, while the leaves are the root's actions and the belief is its own."""
        return self.critic if self.critic and self.critic.leads else None

    def update(self) -> None:
        if self._results >= self._revise_at or (self._led and self._led.due):
            self._revise()

    def _revise(self) -> None:
        if self.critic:
            self.critic.revise()
        self._revise_at: float = math.inf if self._led else next_revision(self._results)
        self.at_once = 1 if self._led else math.inf
        if self._grows:
            split = split_where_earned(self.forest, self._returns.noise_ratio)
            split = no_split if self._led else split
            self.cut = self.prover.cut(split) if self.prover else Cut(self.forest, split)
            self.solved = bool(self.prover and self.prover.proofs.solved)
        if self._grows or not self._returns.priors.given:
            self._belief = None
        if self._led:
            self._belief = self._led.belief(self.cut)
        elif self._posterior:  # now, so that looking at a search cannot change what it does
            self._tree_belief()

    def _tree_belief(self) -> Belief:
        if self._belief is None:
            cut = self.cut
            offsets = self._rave.offsets(cut) if self._rave else np.zeros(len(cut.sites))
            self._belief = self._returns.revise(cut, offsets).belief
        return self._belief

    def _surrogate(self) -> Surrogate:
        if self._led:
            return self._led.surrogate(self.cut)
        self._tree_belief()
        return self._returns.surrogate(self.cut)

    # Choosing

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if self.critic and n:
            self.critic.budget = budget or 0
        belief = self._belief if self._led or (n and not self._posterior) else self._tree_belief()
        if not (belief or n):
            return None
        if belief and (n > 1 or self._pending) and not self._led:
            pending = self.forest.table[self.cut.edges, PENDING].astype(np.int64)
            belief = belief.with_fantasies(np.repeat(np.arange(len(pending)), pending))
        puzzle = self.prover and self.prover.puzzle and not (n and self._settings.policy)
        if (exploration := self._settings.exploration) is None:
            exploration = self.forest.returns.exploration()
        state = (PuzzleState if puzzle else KnowledgeState)(
            self.cut, belief, rng, budget, exploration
        )
        state.avoid(self._rests.resting(self.cut.edges) if n else None)
        return state

    @property
    def informed(self) -> bool:
        if self._led:
            return self._belief is not None
        return not self._posterior or self._returns.scale is not None

    def fallback(self, state: KnowledgeState) -> int | None:
        if self._led:
            tries = self._led.tries[[choice or 0 for *_, choice in self.cut.sites]]
            return state.best(-tries.astype(np.float64))
        # There is more to be found below a cut that grows, even if no leaf can change the decision.
        return state.least_known() if self._grows or not self.informed else None

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        cut = self.cut
        if critic := self._led:
            return [self._steer(critic, leaves[0], state)]
        choices = [cut.sites[leaf][2] for leaf in leaves]
        routes = [cut.route_to(leaf) for leaf in leaves]
        self.forest.descend(routes, choices, state.exploration, state.rng)
        return list(map(self._open, routes, map(cut.leaf, leaves)))

    def _steer(self, critic: RootCritic, leaf: int, state: KnowledgeState) -> Start:
        """Results say little until the critic is fitted to their steps, so fantasies stand in."""
        choices = [choice or 0 for _, _, choice in self.cut.sites]
        if (planned := critic.planned) in choices and state.allowed[choices.index(planned)]:
            leaf = choices.index(planned)
        route, playout, round_ = critic.first_step(choices[leaf])
        state.expect(leaf)
        lines, probes = critic.lines, []
        for _ in range(lines + critic.probes):
            probe, score = state.best_phi() if self.informed else (0, -math.inf)
            if score == -math.inf or not playout.steered:
                probe = self.fallback(state) or 0
            probes.append(critic.probe(choices[probe]))
            state.expect(probe)
        playout = replace(playout, lines=tuple(probes[:lines]), probes=tuple(probes[lines:]))
        return self._open(route, self.cut.leaf(leaf))._replace(playout=playout, round=round_)

    def _open(self, route: Descent, leaf: Leaf | None) -> Start:
        self.forest.finish(route)
        self._pending += 1
        self._rests.clock += 1
        graph, state = self.graph, route.state
        return Start(graph.states[state], not graph.actions[state], len(route.choices), leaf, route)

    # Taking in what happens

    def release(self, start: Start) -> None:
        self._pending -= 1
        self.forest.release(start.route)

    def record(self, start: Start, result: Result) -> Trajectory:
        route, estimate = start.route, result.estimate
        if not result.reached:
            route.edges, route.rows = route.edges[: start.depth], route.rows[: start.depth]
        returns = self.forest.record(route, estimate)
        self._results += 1
        self._rests.wake(route.edges)
        if self._belief and not self._led:
            self._observe(self._belief, route.edges, returns)
        if self._rave and estimate.steps is not None:
            self._rave.add(result.trial, route, estimate.steps, returns[0])
        elif self._rave and result.memo and "moves" in result.memo:
            self._rave.read(result.trial, result.memo["moves"], returns[0])
        if self.critic:
            self.critic.record(start, result, returns[0])
        kept = self.prover.record(route, result, returns[0]) if self.prover else ()
        if kept:
            self._revise_at = 0
        return kept

    def _observe(self, belief: Belief, edges: list[int], returns: list[float]) -> None:
        leaf_at = self.cut.leaf_at
        for edge, value in zip(edges, returns, strict=False):
            if edge not in leaf_at:
                continue
            belief.observe(leaf_at[edge], value)
            if self._returns.first_to_differ(value):
                self._revise_at = 0

    def fail(self, start: Start) -> None:
        self._rests.rest(self.cut.leaf_at.keys() & start.route.edges)

    # For the record

    def line(self, start: Start) -> Trajectory:
        return self.graph.spell(zip(start.route.choices, start.route.outcomes, strict=True))

    def resume(self, line: Trajectory) -> Start:
        return self._open(self.forest.route_of(line), None)

    def memo(self, trial: int, written: set[str]) -> Memo | None:
        memo = self.critic.memo(trial, written) if self.critic else {}
        if self._rave and (moves := self._rave.written(trial)):
            memo["moves"] = moves
        return memo or None

    def recall(self, past: Past) -> None:
        if self.critic:
            self.critic.recall(past)
        if self.prover:
            for line in past.kept:
                self.prover.recall(line, self.moves.worth(line)[0])
        if past.events:
            self._revise_at = 0

    # For stopping and deciding

    @property
    def scale(self) -> float | None:
        if not self._led:
            return self._returns.scale
        returns = self.forest.returns
        return returns.exploration() if returns.high > returns.low else None

    @property
    def unknowns(self) -> float:
        return 0 if self._returns.priors.given else len(self.cut.sites)

    def leaves(self) -> TreeLeaves:
        belief = None if self._led else self._tree_belief
        proofs, learnt = self.prover.proofs if self.prover else None, not self._returns.priors.given
        plan = self._led.path if self._led else ()
        return TreeLeaves(self.cut, self._surrogate, belief, proofs, learnt, plan)

    def prior(self) -> Prior:
        if self._led and (prior := self._led.prior()):
            return prior
        return prior_of(self._returns.surrogate(self.cut).learner)
