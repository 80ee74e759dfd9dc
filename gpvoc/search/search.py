"""A search in progress: it hands out trials, takes their results, and can say what to do."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from gpvoc.checks import amount, whole_number
from gpvoc.core.frontier import Frontier, Settings
from gpvoc.core.leaves import Leaves
from gpvoc.core.tree.cut import Leaf
from gpvoc.core.voc import definitions
from gpvoc.errors import GpvocWarning
from gpvoc.gp.belief import Belief
from gpvoc.gp.export import exact_gp
from gpvoc.gp.prior import Prior
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import MDP, Action, State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.search.decision import EMPTY_FRONT, Decision
from gpvoc.search.runner import checked_result
from gpvoc.search.trial import Trial
from gpvoc.search.trial_log import TrialLog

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
        self._start(state, None, 0, journal)

    # What the caller drives

    def ask(self, n: int = 1) -> list[Trial]:
        """Up to `n` trials, chosen with the pending ones in mind; none if nothing is left to learn.

        Trials that a journal left pending come first.
        """
        whole_number("n", n, 0)
        return self._ledger.ask(n, self._rng)

    def tell(self, trial: Trial, value: float | Mapping[str, Any]) -> None:
        """Report the return from `trial.state`, or its outcomes by name.

        Any order will do, and so will a repeat.
        """
        self._ledger.check(trial)
        self._ledger.tell(trial, checked_result(value, trial, self._ledger.dynamics.goals))

    def fail(self, trial: Trial) -> None:
        """Report that a trial gave no result. Its leaf rests, the longer the more it fails."""
        self._ledger.check(trial)
        self._ledger.fail(trial.id)

    def add(self, path: Iterable[Action], value: float | Mapping[str, Any]) -> Trial:
        """Take in the return of a whole line, measured elsewhere. It is not a rollout."""
        return self._ledger.add(path, value)

    def withdraw(self, trial: Trial) -> None:
        """Take back an added or a told result. The trial may then be told another."""
        self._ledger.check(trial)
        self._ledger.withdraw(trial.id)

    def worth(self, cost: float) -> bool:
        """Whether some number of further rollouts would gain more than `cost` each."""
        amount("cost", cost)
        results = self.rollouts + len(self._ledger.added)
        return self._ledger.engine.worth(cost, results, self._rng_for_looking())

    def decision(self) -> Decision:
        """What to do on present knowledge. Asking changes nothing that the search does next."""
        ledger, solved = self._ledger, self._ledger.frontier.solved
        values, prob_best, path, front = ledger.engine.decide(
            ledger.budget, self._rng_for_looking()
        )
        ledger.warn_if_overruled()
        stopped = "exhausted" if solved or ledger.exhausted else "caller"
        stopped = "solved" if solved and not ledger.overruled else stopped
        calls = ledger.dynamics.calls + ledger.playout_steps
        if front == {} and (ledger.results or ledger.added):
            warnings.warn(f"{EMPTY_FRONT}.", GpvocWarning, stacklevel=2)
        facts = self.rollouts, stopped, calls, len(ledger.failed)
        return Decision(path[0], values, prob_best, path, *facts, front)

    def advance(self, state: State, *, journal: str | os.PathLike[str] | None = None) -> None:
        """Move to the state that was really reached, keeping its subtree and the learnt prior.

        `rollouts` starts again from 0. A journal is of one root, so the old one is closed.
        """
        if pending := list(self._ledger.pending):
            raise ValueError(f"trials {pending} are pending; tell or fail them first.")
        self.close()
        self._start(state, self._ledger.frontier, self._ledger.next_id, journal)

    def close(self) -> None:
        """Release the journal to other writers."""
        self._ledger.close()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _unpickled=True)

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
        cut = self._leaves.cut
        return [cut.leaf(leaf) for leaf in range(len(cut.sites))]

    @property
    def belief(self) -> Belief:
        """The posterior over the leaves, given the results told."""
        return self._leaves.belief

    @property
    def features(self) -> torch.Tensor:
        """`[m, d]` the points at which `model` has the leaves."""
        return torch.from_numpy(self._leaves.catalogue().leaves.copy())

    @property
    def model(self) -> "SingleTaskGP":
        """The search's GP with its training data, as a copy. At `features` it gives `belief`."""
        leaves = self._leaves
        return exact_gp(leaves.surrogate.process, leaves.catalogue(), *leaves.training_rows())

    @property
    def prior(self) -> Prior:
        """The hyperparameters learnt so far, to save or to give to a planner; or the given ones."""
        if given := self._settings.priors.given:
            return copy.deepcopy(given)
        prior = self._ledger.frontier.prior()
        prior.feature_names = self.problem.feature_names if prior.num_features else None
        return prior

    def observations(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Features `[n, d]` and returns `[n]` of the rollouts so far, as `fit_prior` takes them."""
        features, returns = self._leaves.observations()
        return torch.from_numpy(features), torch.from_numpy(returns)

    def voc(self) -> torch.Tensor:
        """`[m]` value of one more rollout at each leaf: VOC-ψ under a ψ policy, else VOC-φ."""
        return torch.from_numpy(self._ledger.engine.voc(self._rng_for_looking()))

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

    @property
    def _leaves(self) -> Leaves:
        return self._ledger.frontier.leaves()

    def _start(
        self,
        state: State,
        earlier: Frontier | None,
        next_id: int,
        journal: str | os.PathLike[str] | None,
    ) -> None:
        dynamics, root = Dynamics(self.problem), self.problem.snapshot(state)
        moves = RootedProblem(dynamics, root, self._entropy[1])
        ledger = TrialLog(moves, self._settings, earlier, self._entropy[0], next_id)
        if journal is not None:
            ledger.keep_journal(journal)
        self._ledger = ledger
        if ledger.next_id > next_id:  # a resumed search must not draw the same numbers again
            self._rng = np.random.default_rng([*self._entropy, ledger.next_id])

    def _rng_for_looking(self) -> np.random.Generator:
        return np.random.default_rng(self._entropy[2:])

    def _knowledge_state(self) -> definitions.Normal:
        tree, belief = self._leaves.tree, self.belief
        return definitions.Normal(tree, belief.means, belief.covariance.numpy(), belief.noises)


def log_of(search: Search) -> TrialLog:
    """The way in for the loop and the views, which keeps it out of `Search`'s public names."""
    return search._ledger


def is_of(search: Search, problem: MDP) -> bool:
    """A search that was pickled has its own copy of the problem."""
    if search.problem is problem or not vars(search).get("_unpickled"):
        return search.problem is problem
    same_kind = type(search.problem) is type(problem)
    return same_kind and digest(search.problem.identity()) == digest(problem.identity())
