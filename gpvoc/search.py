"""A search in progress: it hands out trials, takes their results, and can say what to do."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import torch

from gpvoc.decide import decide
from gpvoc.dynamics import MAX_STEPS, Dynamics
from gpvoc.errors import GpvocWarning
from gpvoc.frontier import Leaf
from gpvoc.gp.belief import Belief
from gpvoc.knowledge import Knowledge, Settings
from gpvoc.ledger import Ledger
from gpvoc.mdp import MDP, State
from gpvoc.options import amount, whole_number
from gpvoc.policies import POLICIES, stopping
from gpvoc.policies.base import Situation
from gpvoc.results import Decision, Trial
from gpvoc.rollouts import Estimate, finite_result
from gpvoc.voc import definitions

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class Search:
    """Made by `Planner.search`. Use it from one thread; the trials may run anywhere."""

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
        self._budget: int | None = None
        self._exhausted = self._warned = False
        self._start(state, None, 0, journal)

    # What the caller drives

    def ask(self, n: int = 1) -> list[Trial]:
        """Up to `n` trials, chosen with the pending ones in mind; none if nothing is left to learn.

        Trials that a journal left pending come first.
        """
        whole_number("n", n, 0)
        ledger, knowledge = self._ledger, self._knowledge
        if leaves := self._choose(n - len(ledger.unissued)):
            for leaf, route in zip(leaves, knowledge.descend(leaves, self._rng), strict=True):
                ledger.issue(route, knowledge.frontier.leaf(leaf))
        trials, ledger.unissued = ledger.unissued[:n], ledger.unissued[n:]
        return trials

    def tell(self, trial: Trial, value: float) -> None:
        """Report the return from `trial.state`. Any order will do, and so will a repeat."""
        self._ledger.check(trial)
        self._tell(trial, Estimate(finite_result(value, trial)))

    def fail(self, trial: Trial) -> None:
        """Report that a trial gave no result. Its leaf rests, the longer the more it fails."""
        self._ledger.check(trial)
        self._ledger.fail(trial.id)

    def worth(self, cost: float) -> bool:
        """Whether some number of further rollouts would gain more than `cost` each."""
        amount("cost", cost)
        knowledge = self._knowledge
        belief = knowledge.expectant_belief() if self._ledger.pending else knowledge.belief
        situation = self._situation(belief, self._rng_for_looking())
        if knowledge.solved or not situation.open:
            return False
        if knowledge.priors.given is None:
            needed = stopping.rollouts_to_learn(knowledge.priors.learnt, len(belief.means), cost)
            if self.rollouts < needed:
                return True
        return stopping.worth(situation, cost)

    def decision(self) -> Decision:
        """What to do on present knowledge. Asking changes nothing that the search does next."""
        knowledge, ledger = self._knowledge, self._ledger
        belief = knowledge.belief if knowledge.posterior else None
        situation = self._situation(belief, self._rng_for_looking())
        values, prob_best, path = decide(knowledge, self._policy, situation)
        stopped = "solved" if knowledge.solved else "exhausted" if self._exhausted else "caller"
        calls = knowledge.dynamics.calls + ledger.playout_steps
        return Decision(
            path[0], values, prob_best, path, self.rollouts, stopped, calls, len(ledger.failed)
        )

    def advance(self, state: State, *, journal: str | os.PathLike[str] | None = None) -> None:
        """Move to the state that was really reached, keeping its subtree and the learnt prior.

        `rollouts` starts again from 0. A journal is of one root, so the old one is closed.
        """
        if pending := list(self._ledger.pending):
            raise ValueError(f"trials {pending} are pending; tell or fail them first.")
        self.close()
        self._start(state, self._knowledge, self._ledger.next_id, journal)

    def close(self) -> None:
        """Release the journal to other writers."""
        self._ledger.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # What the caller can look at

    @property
    def rollouts(self) -> int:
        """Results told since the search started or last advanced, a journal's included."""
        return len(self._ledger.results)

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return [trial for trial, _ in self._ledger.pending.values()]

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
        features = self._knowledge.frontier.features[leaves]
        return torch.from_numpy(features), torch.from_numpy(returns)

    def voc(self) -> torch.Tensor:
        """`[m]` value of one more rollout at each leaf: VOC-ψ under a ψ policy, else VOC-φ."""
        view = self._view()
        return torch.from_numpy(self._policy.voc(view) if len(view.allowed) else np.zeros(0))

    def value_of(
        self,
        leaves: Sequence[int],
        value: definitions.ValueFunction = "phi",
        *,
        prime: bool = False,
    ) -> float:
        """VOC, or VOC′ if `prime`, of rollouts at a sequence of leaves' numbers. It is sampled."""
        state, rng = self._knowledge_state(), self._rng_for_looking()
        return definitions.value_of_computation(state, list(leaves), value, prime, rng)

    def regret(self, value: definitions.ValueFunction = "psi") -> float:
        """The Bayesian simple regret of deciding now by φ or ψ. It is sampled."""
        state, rng = self._knowledge_state(), self._rng_for_looking()
        return definitions.bayesian_simple_regret(state, value, rng)

    # For the rest of the package

    def _resume(self, budget: int | None) -> None:
        """Prepare for a loop that will carry out all pending trials itself."""
        self._budget, self._ledger.unissued = budget, self.pending
        self._ledger.flush()

    def _tell(self, trial: Trial, estimate: Estimate) -> None:
        self._exhausted = False
        self._ledger.tell(trial.id, estimate)
        self._knowledge.revise_if_due()
        if estimate.cut and not self._warned:
            self._warned = True
            warnings.warn(
                f"a rollout from {trial.state!r} was cut after the limit of {MAX_STEPS:,} steps; "
                "give the problem a horizon, or a discount below 1.",
                GpvocWarning,
                stacklevel=2,
            )

    def _view(self) -> Situation:
        return self._situation(self.belief, self._rng_for_looking())

    def _start(
        self,
        state: State,
        earlier: Knowledge | None,
        next_id: int,
        journal: str | os.PathLike[str] | None,
    ) -> None:
        dynamics, root = Dynamics(self.problem), self.problem.snapshot(state)
        knowledge = Knowledge(dynamics, root, self._settings, self._entropy[1], earlier)
        self._ledger = Ledger(knowledge, self._entropy[0], next_id, journal)
        self._knowledge, self._policy = knowledge, POLICIES[self._settings.policy]()
        self._budget, self._exhausted = None, False
        if self._ledger.next_id > next_id:  # a resumed search must not draw the same numbers again
            self._rng = np.random.default_rng([*self._entropy, self._ledger.next_id])

    def _choose(self, n: int) -> list[int]:
        knowledge, pending = self._knowledge, self._ledger.pending
        leaves: list[int] = []
        if knowledge.solved or n < 1:
            return leaves
        belief = None
        if knowledge.posterior:
            belief = knowledge.expectant_belief() if n > 1 or pending else knowledge.belief
        situation = self._situation(belief, self._rng)
        if (resting := self._ledger.resting()) is not None:
            situation.avoid(resting)
        informed = belief is None or knowledge.priors.informed
        while situation.open:
            leaf = self._policy.choose(situation) if informed else None
            # With no scale yet, or with more to be found below the frontier, spread out.
            if leaf is None and (knowledge.grows or not informed):
                leaf = situation.best(situation.belief.variances)
            if leaf is None:
                break
            leaves.append(leaf)
            if len(leaves) == n:
                break
            situation.expect(leaf)
        self._exhausted = not (leaves or pending)
        return leaves

    def _situation(self, belief: Belief | None, rng: np.random.Generator) -> Situation:
        return Situation(self._knowledge, belief, self._budget, rng)

    def _rng_for_looking(self) -> np.random.Generator:
        return np.random.default_rng(self._entropy[2:])

    def _knowledge_state(self) -> definitions.KnowledgeState:
        tree, belief = self._knowledge.frontier.tree, self.belief
        return definitions.KnowledgeState(
            tree, belief.means, belief.covariance.numpy(), belief.prior.noise
        )
