"""The frontier of designs for one player without chance, whose leaves move with the GP."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import islice

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import Frontier, next_refit
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.policies.greedy import Default
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.cut import Leaf
from gpvoc.core.trials import Result, Side, Start, finished, start_after
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.candidates.grid import Lattice
from gpvoc.extensions.designs.config import DesignConfig
from gpvoc.extensions.designs.finalists import Finalists, Forecast, first_action_tree, first_choices
from gpvoc.extensions.designs.improvement import ExpectedImprovement, OneOutcome
from gpvoc.extensions.designs.initial_design import spread_out
from gpvoc.extensions.designs.leaves import DesignCut
from gpvoc.extensions.designs.model.observations import (
    COUNT,
    FAILURES,
    MEAN,
    PENDING,
    STREAK,
    Design,
    Observations,
)
from gpvoc.extensions.designs.model.payoffs import PayoffModel, Recipe
from gpvoc.extensions.designs.model.regions import Regions, tempered
from gpvoc.extensions.designs.results import DesignResults
from gpvoc.extensions.designs.rounds import MANY_DESIGNS, lagging_in_rounds
from gpvoc.extensions.designs.selection import CandidatePolicy, Candidates, Rules
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.extensions.designs.space.space import Sampling
from gpvoc.extensions.designs.subproblem import cut_along
from gpvoc.gp.data import Inputs
from gpvoc.gp.prior import Prior
from gpvoc.problem.base_policy import base_trajectory
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.trajectory import Trajectory

FULL_POOL_RESULTS = 400  # past so many results, fewer candidates are scored
EFFORT = 0.75  # of the learner, for each result; less of it finds worse designs
GENERATIONS = 4  # of candidates, in which the optimum of related tasks is sought
SHOWN = 256  # unmeasured designs among the leaves that users see
# The leader is repeated once there are so many times the results of an initial design.
RESULTS_BEFORE_REPEAT = 2
# With so many results for each design, the GP is refitted only as they grow by `REFIT_GROWTH`.
MANY_REPEATS = 8
REFIT_GROWTH = 1.04
# The next result of a design that has had fewer than this is still taken in at once.
FEW_REPEATS = 4


class DesignFrontier(Frontier):
    """Breeds candidates from the best designs at each step, for the policy to choose among."""

    default_policy: CandidatePolicy = ExpectedImprovement()
    # Only an old journal's trajectory can be unfinished, and a playout ends that.
    playout = DefaultPlayout(keep_steps=True)
    takes_unreached = False

    def __init__(
        self,
        source: Source,
        declared: Declaration | None,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        super().__init__(source.rooted)
        self._config = config = settings.config(DesignConfig)
        # Pulling bad payoffs in is right only if nothing is added to them.
        warps = config.warp and all(design.terms == (0, 1) for design in source.sample)
        sign = self.sign if warps else 0
        recipe = Recipe(EFFORT, sign, config.chains, plateaus=config.avoid_plateaus)
        self._results = DesignResults(
            self.rooted, declared, source.encoder, source.sample, recipe, settings
        )
        self.overall = self._results.overall
        self.outcomes = self._results.outcomes
        self.observations = self.overall.observations
        self.encoder = source.encoder
        self.size = source.size
        self._source = source
        self._declared = declared
        self._given = settings.spec.given
        self._base_policy = settings.base_policy
        self._rules = _rules_of(declared, config)
        size = np.clip(len(source.encoder.columns) + 2, *config.initial_designs)
        foreknown = settings.spec.given or self.overall.fitted.learner.guides
        self._initial_size = 0 if foreknown else int(min(size, source.size))
        self._shown: tuple[object, DesignCut] | None = None
        self._looks_for_noise_at = RESULTS_BEFORE_REPEAT * max(int(size), 1)
        # Candidates that serve until the next refit, and the leaves that they have counted on.
        self._standing: Candidates | None = None
        self._expected: list[int] = []
        self._refit_at = 0
        if isinstance(earlier, DesignFrontier):
            self._results.inherit(earlier._results)

    @property
    def payoffs(self) -> PayoffModel:
        """The overall GP of all results so far."""
        return self.overall.payoffs

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if n and self._standing and len(self.observations.results) < self._refit_at:
            return self._state(self._standing, self._expected[:], rng)
        if n:
            self._results.keep_fits()
        if not self._informed:
            return None
        if n and (len(self.observations) < self._initial_size or self._due_repeat() is not None):
            return None
        share = min(FULL_POOL_RESULTS / max(self.payoffs.data.size, 1), 1)
        pool = self._pool(_effort(n) * share, rng)
        if n:
            for design in pool.shortcuts:
                self.observations.number(design, self.sign)
        candidates = self._candidates(pool, rng)
        pending = candidates.expect_pending()
        if n:
            self._expected = pending[:]
        return self._state(candidates, pending, rng)

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        return [self.default_policy if type(policy) is Default else policy]

    def worth(self, state: KnowledgeState, cost: float) -> bool:
        return self.default_policy.worth(state, cost)

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        candidates = state.details
        assert isinstance(candidates, Candidates)
        self._let_stand(candidates, leaves)
        return [self._open(design) for design in map(candidates.design, leaves) if design]

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Spread designs out until the GP can guide. With no new design left, repeat old ones."""
        self._standing = None
        if (number := self._due_repeat()) is not None:
            return [self._open(self.observations.designs[number])]
        if self._base_policy and not len(self.observations):
            return [self.resume(base_trajectory(self._base_policy, self.rooted))]
        if self.payoffs.learner.model.related and (chosen := self._promising(n, rng)):
            return list(map(self._open, chosen))
        count = min(self._initial_size - len(self.observations), n) if self._informed else n
        if count > 0:
            pool = self._source.pool((), self.observations, max(_effort(n) / 4, n / 50), rng)
            if chosen := spread_out(pool, self.observations, self.encoder.columns, count, rng):
                return list(map(self._open, chosen))
            self._initial_size = 0
        return list(map(self._open, self._least_tried(n)))

    def resume(self, trajectory: Trajectory) -> Start:
        self._standing = None
        if self.dynamics.options(trajectory[-1].state):
            return start_after(self.rooted, trajectory)
        return self._open(self._design(trajectory))

    def start_side(self, side: Side) -> Start:
        if side.policy:
            return self.resume(base_trajectory(side.policy, self.rooted))
        steps = [self.rooted.likeliest(self.rooted.root, side.action)]
        for action in side.departure[1:]:
            steps.append(self.rooted.likeliest(steps[-1].state, action))
        return self.resume(steps)

    def release(self, start: Start) -> None:
        if start.terminal:
            self.observations.release(start.origin)

    def prior(self) -> Prior:
        return self._results.prior()

    def leaves(self) -> Leaves:
        moment = self.payoffs, len(self.observations)
        if self._shown is None or self._shown[0] != moment:
            designs = self._shortlist(np.random.default_rng(self.rooted.seed))
            self._shown = moment, self._cut(designs)
        return self._shown[1].leaves(self.outcomes[0].payoffs, self.outcomes[0].observations)

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        designs = self._shortlist(rng)
        (finalists,) = self._finalists(designs)
        answer = finalists.recommend(self._first_actions(designs), self.sign, rng)
        guaranteed = self._results.exact and bool(self.observations.results)
        return self._tempered(answer)._replace(guaranteed=guaranteed)

    def forecast(
        self, trajectories: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        """Return draws of some designs' results for each outcome; None if it has no model yet."""
        pairs = zip(self.outcomes, self._finalists(self._source.designs(trajectories)), strict=True)
        return [part.forecast(rng) if outcome.payoffs.informed else None for outcome, part in pairs]

    @property
    def learning(self) -> Learning:
        scales = [o.payoffs.learner.scale for o in self.outcomes if o.goal.objective]
        all_known = self._results.exact and self.observations.admitted.sum() >= self.size
        unknowns = 0 if all_known or self._given else self.size
        return Learning(math.prod(filter(None, scales)) if self._informed else None, unknowns)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        if start.terminal:
            self._results.record(start.origin, result)
        elif end := finished(self.rooted, start.origin, result):
            self.overall.record(self._design(end[0]), end[1])
        return ()

    def _fail(self, start: Start) -> None:
        self._standing = None
        if start.terminal:
            self.overall.fail(start.origin)

    # How designs compare, which with goals is by their Pareto front

    def _candidates(self, pool: Pool, rng: np.random.Generator) -> Candidates:
        return OneOutcome(self.payoffs, self.observations, pool, self._rules, self.sign)

    def _parents(self, rng: np.random.Generator) -> list[Design]:
        """Return the designs to vary. One that breaks a constraint may have a valid child."""
        count = self._config.parents
        others = self.payoffs.ranking(self.observations, self.sign, admitted=False)[: count // 2]
        return [self.observations.designs[i] for i in (*self._ranking()[:count], *others)]

    def _ranking(self) -> Ints:
        """Return the measured designs, best first. Results rank them until noise shows."""
        observations = self.observations
        believed = self.payoffs.ranking(observations, self.sign)
        if self.payoffs.noisy:
            return believed
        offsets, weights = observations.terms[believed].T
        values = self.sign * (offsets + weights * observations.table[believed, MEAN])
        return believed[np.argsort(-values, kind="stable")]

    # Repeats

    def _due_repeat(self) -> int | None:
        """Return the number of a design that has to be run again whatever its VOC is, or None."""
        observations = self.observations
        results = len(observations.results)
        if results < self._looks_for_noise_at or not self._rules.sampling.repeats:
            return None
        runs = observations.table[:, [COUNT, PENDING, FAILURES]].sum(axis=1)
        if self.dynamics.problem.paired and self.size > MANY_DESIGNS and not self._results.exact:
            return lagging_in_rounds(self._ranking(), runs, results)
        # The leader gets one repeat if nothing else has shown whether there is noise.
        unknown = any(not (o.payoffs.noisy or o.payoffs.exact) for o in self.outcomes)
        if unknown and runs.max() <= 1:
            return next(iter(self._ranking().tolist()), None)
        return None

    def _let_stand(self, candidates: Candidates, leaves: list[int]) -> None:
        """Keep the candidates for further choices, if these are repeats among many repeats.

        One such result changes little. Until the next refit it counts as if it were pending.
        """
        observations = self.observations
        results = len(observations.results)
        counts = observations.rows(candidates.numbers[leaves])[:, COUNT]
        if counts.min() < FEW_REPEATS or results < MANY_REPEATS * len(observations):
            self._standing = None
            return
        if candidates is not self._standing:
            self._standing = candidates
            self._refit_at = next_refit(results, REFIT_GROWTH)
        candidates.expect(leaves[-1])  # the engine has counted on the others
        self._expected += leaves

    # Helpers

    def _state(
        self, candidates: Candidates, pending: list[int], rng: np.random.Generator
    ) -> KnowledgeState:
        model = partial(self._candidate_model, candidates)
        size = len(candidates.points)
        return KnowledgeState(model, size, rng, pending=pending, details=candidates)

    def _open(self, design: Design) -> Start:
        number = self.observations.number(design, self.sign)
        self.observations.table[number, PENDING] += 1
        state = design.trajectory[-1].state
        depth = len(design.trajectory)
        return Start(state, True, depth, Leaf(state, None, depth), design)

    def _design(self, trajectory: Trajectory) -> Design:
        return self._source.designs([trajectory])[0]

    @property
    def _informed(self) -> bool:
        """Whether some outcome has varied, and no bound has been missed by every result alike."""
        flat = [outcome for outcome in self.outcomes if not outcome.payoffs.informed]
        missed = any((o.goal.violation(o.observations.table[:, MEAN]) > 0).any() for o in flat)
        return len(flat) < len(self.outcomes) and not missed

    def _pool(self, effort: float, rng: np.random.Generator) -> Pool:
        parents = [*self._parents(rng), *self._favourites]
        return self._source.pool(parents, self.observations, effort, rng)

    @cached_property
    def _favourites(self) -> list[Design]:
        """The designs that related tasks favour most, which are found by breeding."""
        if not self.overall.fitted.learner.model.related or self._source.complete:
            return []
        payoffs = self._results.untrained_overall().fitted
        rng = np.random.default_rng(0)
        none = Observations(len(self.encoder.columns))
        best = list[Design]()
        for _ in range(GENERATIONS):
            pool = self._source.pool(best, none, 1, rng)
            inputs = Inputs.of(pool.points, np.arange(len(pool.points)))
            order = np.argsort(-self.sign * payoffs.central.mean(inputs), kind="stable")
            designs = filter(None, map(pool.design, order.tolist()))
            best = list(islice(designs, self._config.parents // 2))
        return best

    def _promising(self, n: int, rng: np.random.Generator) -> list[Design]:
        """Return new designs by their upper bounds, which need no scale but a past to go by."""
        pool = self._pool(_effort(n), rng)
        chosen = list[Design]()
        candidates = OneOutcome(self.payoffs, self.observations, pool, self._rules, self.sign)
        candidates.expect_pending()
        candidates.log_chance[: len(candidates.known)] = -np.inf
        for _ in range(n):
            means, variances = np.atleast_2d(candidates.belief.means, candidates.belief.variances)
            bounds = (self.sign * means + variances**0.5).mean(axis=0) + candidates.log_chance
            for leaf, design in islice(candidates.in_order(bounds, rng), 1):
                chosen.append(design)
                candidates.expect(leaf)
        return chosen

    def _least_tried(self, n: int) -> list[Design]:
        """Return up to `n` designs to try again, unless they can teach nothing."""
        observations = self.observations
        results = self.observations.results
        settled = (self._results.exact and results) or (self.size < 2 and len(results) >= 2)
        if settled or not self._rules.sampling.repeats:
            return []
        order = np.argsort(observations.table[:, [COUNT, PENDING, STREAK]].sum(1), kind="stable")
        order = order[observations.admitted[order]]
        if self._results.exact:  # every one has failed, or is under way
            order = order[observations.table[order, PENDING] == 0][:n]
        else:
            order = np.resize(order, n)
        designs = observations.designs if observations.admitted.any() else self._source.sample
        return [designs[i] for i in order.tolist()]

    def _candidate_model(self, candidates: Candidates) -> TreeModel:
        designs = candidates.designs
        surrogate = self.payoffs.at(candidates.points, candidates.numbers)
        actions = self.dynamics.options(self.rooted.root)
        if isinstance(actions, Interval):
            actions = list(dict.fromkeys(design.path[0] for design in designs if design))
        tree = first_action_tree(designs, actions, self.sign, surrogate.belief)
        counts, averages = self.observations.rows(candidates.numbers).T[[COUNT, MEAN]]
        return TreeModel(tree, self.sign, surrogate, surrogate.belief, counts, averages)

    def _tempered(self, answer: Recommendation) -> Recommendation:
        """Return an answer whose claims allow for a surprise in an unseen region."""
        if self._given or answer.prob_best is None:
            return answer
        sample = self._source.sample
        points = np.array([design.point for design in sample])
        novelty = Regions(self.encoder.columns, points, self.observations.points, None).novelty
        firsts = first_choices(sample, answer.actions)
        return answer._replace(prob_best=tempered(answer.prob_best, firsts, novelty))

    def _finalists(self, designs: Sequence[Design]) -> list[Finalists]:
        """Return some designs under each outcome's GP."""
        return [Finalists(designs, o.payoffs, o.observations, self.size) for o in self.outcomes]

    def _first_actions(self, designs: Sequence[Design]) -> Sequence[Action]:
        """Return the root's actions. An interval or a constraint leaves only those at hand."""
        observations = self.observations
        actions = self.dynamics.options(self.rooted.root)
        if isinstance(actions, Interval):
            numbers = observations.measured[observations.admitted[observations.measured]]
            tried = [observations.designs[number] for number in numbers] or designs
            return list(dict.fromkeys(design.trajectory[0].action for design in tried))
        if self._declared and self._declared.space.confined:
            firsts = {design.trajectory[0].action for design in designs}
            return [action for action in actions if action in firsts]
        return actions

    def _shortlist(self, rng: np.random.Generator) -> list[Design]:
        """Return the measured designs, best first, and the most promising others."""
        source = self._source
        measured = [self.observations.designs[number] for number in self._ranking()[: 4 * SHOWN]]
        if source.complete:
            return distinct([*measured, *source.sample])
        candidates = self._candidates(self._pool(1, rng), rng)
        promising = candidates.in_order(candidates.log_voc(1, rng), rng)
        found = [*measured, *(design for _, design in islice(promising, SHOWN))] or [*source.sample]
        return distinct([*found, *source.across_root(found[0], rng)])

    def _cut(self, designs: Sequence[Design]) -> DesignCut:
        if self._source.complete:  # in the problem's own order, and the same each time
            designs = distinct([*self._source.sample, *designs])
        known = {design.trajectory[-1].state: design for design in designs}
        cut = cut_along(self.rooted, [design.trajectory for design in designs])
        ends = [known.get(t[-1].state) or self._design(t) for t in cut.trajectories()]
        return DesignCut(cut, ends)


def _rules_of(declared: Declaration | None, config: DesignConfig) -> Rules:
    if declared is None:
        return Rules(Sampling(), config)
    space = declared.space
    if space.conditional and not declared.own_features:
        return Rules(space.sampling, config, Lattice(space).branches)
    return Rules(space.sampling, config)


def _effort(batch: int) -> float:
    """Return a factor on the size of the pool, which a large batch needs more of."""
    return min(1 + max(batch - 1, 0) / 24, 6)


def distinct(designs: Iterable[Design]) -> list[Design]:
    """Return the first of each set of designs that share their results."""
    first: dict[object, Design] = {}
    for design in designs:
        first.setdefault(design.key, design)
    return list(first.values())
