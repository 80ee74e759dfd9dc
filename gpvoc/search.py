"""A search in progress: it hands out trials, takes their results, and can say what to do."""

import math
import os
import uuid
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import torch

from gpvoc.decide import decide, optimal_value_draws
from gpvoc.dynamics import MAX_STEPS, Dynamics
from gpvoc.errors import GpvocWarning
from gpvoc.frontier import Leaf
from gpvoc.gp.belief import Belief
from gpvoc.journal.records import Entry, Journal
from gpvoc.knowledge import Knowledge, Settings
from gpvoc.mdp import MDP, State
from gpvoc.options import whole_number
from gpvoc.policies import POLICIES
from gpvoc.policies.base import Situation
from gpvoc.results import Decision, Trial
from gpvoc.rollouts import Estimate, finite_result
from gpvoc.uct import Route
from gpvoc.voc import definitions
from gpvoc.voc.definitions import KnowledgeState, ValueFunction

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

REPEATS = (1, 2, 4, 8, 16, 32, 64, 128)  # at one leaf, over which `worth` averages
LEAST_TO_JUDGE, LEAST_IF_ALL_EQUAL = 12, 128  # rollouts before a learnt prior may end a search
SEED_STRIDE = 0x9E3779B1  # odd, so that no two of 2³² trials share a seed


class Search:
    """Made by `Planner.search`. Use it from one thread; the trials may run anywhere.

    Attributes:
        problem: The problem that it searches.
        rollouts: Results told since it started or last advanced, a journal's included.
    """

    def __init__(
        self,
        problem: MDP,
        state: State,
        settings: Settings,
        seed: int | None,
        journal: str | os.PathLike[str] | None,
    ) -> None:
        self.problem, self._settings = problem, settings
        # Streams of the seed's own, so that a problem drawn with the same seed stays unknown.
        self._entropy = np.random.SeedSequence(seed, spawn_key=[0x670C]).generate_state(4).tolist()
        self._rng = np.random.default_rng(self._entropy)
        self._next_id = 0
        self._journal: Journal | None = None
        self._start(state, None, journal)

    # What the caller drives

    def ask(self, n: int = 1) -> list[Trial]:
        """Up to `n` trials, chosen with the pending ones in mind; none if nothing is left to learn.

        Trials that a journal left pending come first.
        """
        whole_number("n", n, 0)
        again, self._reissue = self._reissue[:n], self._reissue[n:]
        try:
            leaves = self._choose(n - len(again))
            for leaf, route in zip(leaves, self._knowledge.descend(leaves, self._rng), strict=True):
                seed = (self._entropy[0] + self._next_id * SEED_STRIDE) % 2**32
                again.append(
                    self._open(self._next_id, seed, route, self._knowledge.frontier.leaf(leaf))
                )
                if self._journal:
                    self._journal.asked(again[-1].id, seed, route)
        except BaseException:
            self._reissue[:0] = again
            raise
        return again

    def tell(self, trial: Trial, value: float) -> None:
        """Report the return from `trial.state`. Any order will do, and so will a repeat."""
        self._check_origin(trial)
        self._tell(trial, Estimate(finite_result(value, trial)))

    def fail(self, trial: Trial) -> None:
        """Report that a trial gave no result. Its leaf rests, the longer the more often it fails."""
        self._check_origin(trial)
        if trial.id in self._results:
            raise ValueError(f"trial {trial.id} cannot fail: it has a result already.")
        if trial.id in self._pending:
            self._failed[trial.id] = route = self._close(trial.id)
            for edge in filter(self._knowledge.frontier.leaf_at.__contains__, route.edges):
                streak = self._rests.get(edge, (0, 0))[0] + 1
                self._rests[edge] = streak, self._next_id + 4**streak - 3
            if self._journal:
                self._journal.failed(trial.id)

    def decision(self) -> Decision:
        """What to do on present knowledge. Asking changes nothing that the search does next."""
        knowledge = self._knowledge
        values, prob_best, path = decide(
            knowledge, self._policy, self._view(believing=self._policy.posterior)
        )
        actions = knowledge.graph.actions[0]
        return Decision(
            action=path[0],
            values=dict(zip(actions, values.tolist(), strict=True)),
            prob_best=None
            if prob_best is None
            else dict(zip(actions, prob_best.tolist(), strict=True)),
            path=path,
            rollouts=self.rollouts,
            stopped="solved" if knowledge.solved else "exhausted" if self._exhausted else "caller",
            model_calls=knowledge.dynamics.calls + self._playout_steps,
            failures=len(self._failed),
        )

    def advance(self, state: State, *, journal: str | os.PathLike[str] | None = None) -> None:
        """Move to the state that was really reached, keeping its subtree and the learnt prior.

        `rollouts` starts again from 0. A journal is of one root, so the old one is closed.
        """
        if self._pending:
            raise ValueError(f"trials {list(self._pending)} are pending; tell or fail them first.")
        self.close()
        self._start(state, self._knowledge, journal)

    def close(self) -> None:
        """Release the journal to other writers."""
        if self._journal:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # What the caller can look at

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return [trial for trial, _ in self._pending.values()]

    @property
    def leaves(self) -> list[Leaf]:
        """The frontier, in the order of every `[m]` array. With `depth=None` it changes."""
        frontier = self._knowledge.frontier
        return [frontier.leaf(leaf) for leaf in range(len(frontier.sites))]

    @property
    def belief(self) -> Belief:
        """The posterior over the leaves, given the results told."""
        return self._knowledge.belief

    @property
    def features(self) -> torch.Tensor:
        """`[m, d]` the points at which `model` has the leaves."""
        return torch.from_numpy(self.belief.prior.inputs.copy())

    @property
    def model(self) -> "SingleTaskGP":
        """The belief as a GPyTorch exact GP, built anew on each use."""
        from gpvoc.gp.model import exact_gp  # BoTorch is slow to import

        return exact_gp(self.belief.prior, *self._knowledge.observations())

    def observations(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Features `[n, d]` and returns `[n]` of the rollouts so far, as `fit_prior` takes them."""
        leaves, returns = self._knowledge.observations()
        return torch.from_numpy(self._knowledge.frontier.features[leaves]), torch.from_numpy(
            returns
        )

    def voc(self) -> torch.Tensor:
        """`[m]` value of one more rollout at each leaf: VOC-ψ under a ψ policy, else VOC-φ."""
        view = self._view()
        return torch.from_numpy(self._policy.voc(view) if len(view.allowed) else np.zeros(0))

    def value_of(
        self, leaves: Sequence[int], value: ValueFunction = "phi", *, prime: bool = False
    ) -> float:
        """VOC, or VOC′ if `prime`, of rollouts at a sequence of leaves' numbers. It is sampled."""
        state, rng = self._knowledge_state()
        return definitions.value_of_computation(state, list(leaves), value, prime, rng)

    def regret(self, value: ValueFunction = "psi") -> float:
        """The Bayesian simple regret of deciding now by φ or ψ. It is sampled."""
        state, rng = self._knowledge_state()
        return definitions.bayesian_simple_regret(state, value, rng)

    def value_draws(self) -> torch.Tensor:
        """`[num_actions, draws]` from the posterior of the root actions' true values."""
        view = self._view()
        return torch.from_numpy(view.sign * optimal_value_draws(self._knowledge, view))

    def worth(self, cost: float) -> bool:
        """Whether some number of rollouts at one leaf gains more than `cost` each."""
        knowledge, view = self._knowledge, self._view(bool(self._pending))
        if knowledge.solved or not view.open:
            return False
        if self._settings.prior is None:
            least = LEAST_IF_ALL_EQUAL if knowledge.learnt.logs is None else LEAST_TO_JUDGE
            if self.rollouts < least:
                return True
        floor = math.log(cost) if cost else -math.inf
        return any(self._policy.best_log_voc(view, k) > floor + math.log(k) for k in REPEATS)

    # For the planner's own loop

    def _resume(self, budget: int | None) -> None:
        """Prepare for a loop that will carry out all pending trials itself."""
        self._budget, self._reissue = budget, self.pending
        if self._journal:
            self._journal.flush()

    def _tell(self, trial: Trial, estimate: Estimate) -> None:
        if trial.id in self._results:
            if estimate.value != self._results[trial.id]:
                raise ValueError(
                    f"trial {trial.id} was told {self._results[trial.id]!r}, and now a different "
                    f"result, {estimate.value!r}; each trial has one."
                )
            if self._journal:
                self._journal.flush()
            return
        steps = len(estimate.line or ())
        try:
            if self._journal:
                self._journal.told(trial.id, estimate.value, steps)
        finally:  # a full disk must not lose the result
            self._playout_steps += steps
            route = self._failed.pop(trial.id, None) or self._close(trial.id)
            self._results[trial.id] = estimate.value
            self.rollouts += 1
            best_line = self._knowledge.record(route, estimate)
        self._exhausted = False
        for edge in route.edges if self._rests else ():
            self._rests.pop(edge, None)
        if best_line and self._journal:
            self._journal.found(best_line)
        self._knowledge.revise_if_due()
        if estimate.cut and not self._warned:
            self._warned = True
            warnings.warn(
                f"a rollout from {trial.state!r} was cut after the limit of {MAX_STEPS:,} steps; "
                "give the problem a horizon, or a discount below 1.",
                GpvocWarning,
                stacklevel=2,
            )

    def _start(
        self, state: State, earlier: Knowledge | None, journal: str | os.PathLike[str] | None
    ) -> None:
        dynamics, root = Dynamics(self.problem), self.problem.snapshot(state)
        self._knowledge = Knowledge(dynamics, root, self._settings, self._entropy[1], earlier)
        self._policy = POLICIES[self._settings.policy]()
        self._origin = uuid.uuid4().hex
        self._pending: dict[int, tuple[Trial, Route]] = {}
        self._failed: dict[int, Route] = {}
        self._results: dict[int, float] = {}
        self._reissue: list[Trial] = []
        self._rests: dict[int, tuple[int, int]] = {}  # edge: failures in a row, trial to rest until
        self._budget: int | None = None
        self.rollouts = self._playout_steps = 0
        self._exhausted = self._warned = False
        self._journal = None
        if journal is not None:
            self._journal = Journal(journal, self._knowledge.forest, self._origin)
            try:
                self._read(self._journal)
            except BaseException:
                self.close()
                raise

    def _read(self, journal: Journal) -> None:
        self._origin = journal.origin
        entries = journal.entries()
        for entry in entries:
            self._restore(entry)
        for line in journal.lines():
            self._knowledge.graph.follow(0, line)
        if entries:
            self._rng = np.random.default_rng([*self._entropy, self._next_id])
            self._knowledge.revise()

    def _restore(self, entry: Entry) -> None:
        trial = self._open(entry.id, entry.seed, entry.route, None)
        if entry.value is None and not entry.failed and entry.rest is None:
            self._reissue.append(trial)
            return
        route = self._close(entry.id)
        if entry.value is None:
            if entry.failed:
                self._failed[entry.id] = route
            return
        self._results[entry.id] = value = entry.value
        self.rollouts += 1
        if entry.rest is not None:  # the return still holds for the steps that were found again
            for reward in reversed(entry.rest):
                value = reward + self._knowledge.dynamics.discount * value
            route.edges, route.rows = (
                route.edges[: len(route.choices)],
                route.rows[: len(route.choices)],
            )
        self._knowledge.record(route, Estimate(value))
        self._knowledge.steps += entry.steps

    def _choose(self, n: int) -> list[int]:
        knowledge, leaves = self._knowledge, list[int]()
        if knowledge.solved or not n:
            return leaves
        belief = None
        if self._policy.posterior:
            belief = knowledge.expectant_belief() if n > 1 or self._pending else knowledge.belief
        situation = knowledge.situation(belief, self._budget, self._rng)
        if self._rests:
            resting = [edge for edge, (_, until) in self._rests.items() if self._next_id < until]
            situation.avoid(np.isin(knowledge.frontier.edges, resting))
        while situation.open:
            if knowledge.informed:
                leaf = self._policy.choose(situation)
            else:  # with no scale yet, spread out
                leaf = situation.best(situation.belief.variances)
            if leaf is None:
                break
            leaves.append(leaf)
            if len(leaves) == n:
                break
            situation.expect(leaf)
        self._exhausted = not (leaves or self._pending)
        return leaves

    def _view(self, expectant: bool = False, believing: bool = True) -> Situation:
        """The situation, with a generator of its own so that looking leaves no trace."""
        belief = (
            self._knowledge.expectant_belief() if expectant else self.belief if believing else None
        )
        return self._knowledge.situation(
            belief, self._budget, np.random.default_rng(self._entropy[2:])
        )

    def _knowledge_state(self) -> tuple[KnowledgeState, np.random.Generator]:
        view = self._view()
        arrays = (view.belief.means, view.belief.covariance.numpy(), view.belief.prior.noise)
        return KnowledgeState(view.tree, *arrays), view.rng

    def _open(self, number: int, seed: int, route: Route, leaf: Leaf | None) -> Trial:
        graph, state = self._knowledge.graph, route.state
        steps_left = graph.dynamics.max_depth - len(route.choices)
        terminal = not graph.actions[state]
        trial = Trial(number, graph.states[state], seed, terminal, steps_left, leaf, self._origin)
        self._knowledge.forest.finish(route)
        self._pending[number] = trial, route
        self._next_id = max(self._next_id, number + 1)
        return trial

    def _close(self, number: int) -> Route:
        trial, route = self._pending.pop(number)
        if self._reissue:
            self._reissue = [other for other in self._reissue if other is not trial]
        self._knowledge.forest.release(route)
        return route

    def _check_origin(self, trial: Trial) -> None:
        known = isinstance(trial, Trial) and trial.origin == self._origin
        if not (
            known and any(trial.id in ids for ids in (self._pending, self._results, self._failed))
        ):
            raise ValueError(
                f"{trial!r} is not a trial of this search; expected one from its ask()."
            )
