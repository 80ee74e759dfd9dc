"""A search in progress: it hands out trials, takes their results, and can say what to do."""

import copy
import os
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import torch

from gpvoc.arrays import Floats
from gpvoc.checks import amount, whole_number
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.bandits import BanditRule
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import standard_errors
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import rollouts_to_be_sure
from gpvoc.core.target import unguided_policy
from gpvoc.core.tree.cut import Leaf
from gpvoc.core.voc import definitions
from gpvoc.core.voc.shortlist import DenseView
from gpvoc.dispatch import Traits, check_past
from gpvoc.errors import GpvocWarning, ProblemError
from gpvoc.gp.belief import Belief
from gpvoc.gp.export import exact_gp
from gpvoc.gp.prior import Prior
from gpvoc.problem.arguments import arguments_of
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import contents
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import MDP, Action, State
from gpvoc.problem.rooted import hashable
from gpvoc.search.decision import EMPTY_FRONT, Decision
from gpvoc.search.journal.recipe import Recipe, has_own_identity
from gpvoc.search.notices import warn_of_no_full_result
from gpvoc.search.runner import Told, checked_result
from gpvoc.search.trial import Trial
from gpvoc.search.trial_log import TrialLog

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class Search:
    """A search in progress, from `Planner.search`. Use it from one thread; trials run anywhere."""

    def __init__(
        self,
        problem: MDP,
        state: State,
        settings: Settings,
        seed: int | None,
        journal: str | os.PathLike[str] | None,
    ) -> None:
        self.problem = problem
        self._settings = settings
        # Streams of the seed's own, so that a problem drawn with the same seed stays unknown.
        self._entropy = np.random.SeedSequence(seed, spawn_key=[0x670C]).generate_state(4).tolist()
        self._rng = np.random.default_rng(self._entropy)
        self._given: tuple[State, bytes] = object(), b""  # the caller's root, as it was then
        self._start(state, None, journal)

    # What the caller drives

    def ask(self, n: int = 1) -> list[Trial]:
        """Return up to `n` trials, chosen with the pending ones in mind.

        There are none if nothing is left to learn. Trials that a journal left pending come first.
        """
        whole_number("n", n, 0)
        return self._log.ask(n, self._rng)

    def tell(self, trial: Trial, value: Told) -> None:
        """Report the return from `trial.state`, or its outcomes by name.

        Any order will do, and so will a repeat.
        """
        self._log.check(trial)
        self._log.tell(trial, checked_result(value, trial, self._log.traits.declared))

    def fail(self, trial: Trial) -> None:
        """Report that a trial gave no result. Its leaf rests, the longer the more it fails."""
        self._log.check(trial)
        self._log.fail(trial.id)

    def add(self, path: Iterable[Action], value: Told, *, fidelity: Hashable = None) -> Trial:
        """Take in the return of a whole path, measured elsewhere. It is not a rollout.

        With fidelities it is of the last one, unless another is named. It costs nothing.
        """
        return self._log.add(path, value, fidelity)

    def withdraw(self, trial: Trial) -> None:
        """Take back an added or a told result. The trial may then be told another."""
        self._log.check(trial)
        self._log.withdraw(trial.id)

    def worth(self, cost: float) -> bool:
        """Return whether some number of further rollouts would gain more than `cost` each."""
        amount("cost", cost)
        return self._log.worth(cost, self._rng_for_looking())

    def confidence(self, tolerance: float = 0.0) -> float:
        """Return the probability that the decision is within `tolerance` of the best.

        Among designs that is the whole design. It is 0 while a learnt prior has few results.
        """
        amount("tolerance", tolerance)
        check_has_posterior(self._settings.policy)
        frontier = self._log.frontier
        if frontier.solved:
            return 1.0
        if self.rollouts + len(self._log.added) < rollouts_to_be_sure(frontier.learning):
            return 0.0
        return self._log.decide(self._rng_for_looking()).confidence(tolerance) or 0.0

    def decision(self) -> Decision:
        """Return what to do on present knowledge. Asking does not change what the search does."""
        log = self._log
        answer = log.decide(self._rng_for_looking())
        frontier = log.frontier
        log.notices.check_horizon()
        if frontier.solved and not log.notices.overruled:
            stopped = "solved"
        else:
            stopped = "exhausted" if frontier.solved or log.exhausted else "caller"
        front = answer.trade_offs.front if answer.trade_offs else None
        if front == {} and (log.results or log.added):
            warnings.warn(f"{EMPTY_FRONT}.", GpvocWarning, stacklevel=2)
        if self.problem.fidelities and (log.results or log.added) and not log.told:
            warn_of_no_full_result(log.in_turn().count((FULL, None)))
        chances = None if answer.prob_best is None else _by_action(answer.actions, answer.prob_best)
        errors = None if answer.draws is None else standard_errors(answer.draws)
        policy = answer.policy
        if policy is None and errors is not None:
            policy = unguided_policy(answer.values, errors)
        return Decision(
            action=answer.path[0],
            values=_by_action(answer.actions, frontier.sign * answer.values),
            prob_best=chances,
            path=answer.path,
            rollouts=self.rollouts,
            stopped=stopped,
            model_calls=log.model_calls,
            failures=len(log.failed),
            front=front,
            estimated=answer.trade_offs.estimated if answer.trade_offs else (),
            errors=None if errors is None else _by_action(answer.actions, errors),
            spent=self.spent,
            policy=None if policy is None else _by_action(answer.actions, policy),
        )

    def advance(self, state: State, *, journal: str | os.PathLike[str] | None = None) -> None:
        """Move to the state that was really reached, keeping its subtree and the learnt prior.

        `rollouts` starts again from 0. A journal is of one root, so the old one is closed.
        """
        if pending := list(self._log.pending):
            raise ValueError(f"trials {pending} are pending; tell or fail them first.")
        self.close()
        self._start(state, self._log, journal)

    def close(self) -> None:
        """Release the journal to other writers."""
        self._log.close()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _unpickled=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # What the caller can look at

    @property
    def rollouts(self) -> int:
        """The results told since the search started or last advanced, a journal's included."""
        return len(self._log.results)

    @property
    def spent(self) -> float | None:
        """What those rollouts and the failed ones have cost; None without `fidelities`."""
        return self._log.ledger.spent if self._log.dynamics.fidelities else None

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return [trial for trial, _ in self._log.pending.values()]

    @property
    def leaves(self) -> list[Leaf]:
        """The frontier, in the order of every `[m]` array. With `depth=None` it changes."""
        cut = self._leaves.cut
        return [cut.leaf(leaf) for leaf in range(cut.tree.num_leaves)]

    @property
    def belief(self) -> Belief:
        """The posterior over the leaves, given the results told."""
        return self._leaves.model.belief

    @property
    def features(self) -> torch.Tensor:
        """`[m, d]` the points at which `model` has the leaves."""
        return torch.from_numpy(self._leaves.model.catalogue().leaves.copy())

    @property
    def model(self) -> "SingleTaskGP":
        """The search's GP with its training data, as a copy. At `features` it gives `belief`."""
        leaves = self._leaves
        targets = leaves.single_targets() if leaves.single_targets else None
        return exact_gp(leaves.model.surrogate.process, leaves.model.catalogue(), targets)

    @property
    def prior(self) -> Prior:
        """The hyperparameters learnt so far, to save or to give to a planner; or the given ones."""
        if self._log.dynamics.fidelities:
            raise ProblemError("a prior has no fidelities; give this search itself to past=.")
        if given := self._settings.spec.given:
            return copy.deepcopy(given)
        prior = self._log.frontier.prior()
        prior.feature_names = self.problem.feature_names if prior.num_features else None
        return prior

    def observations(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the rollouts' features `[n, d]` and returns `[n]`, as `fit_prior` takes them."""
        features, returns = self._leaves.observations()
        return torch.from_numpy(features), torch.from_numpy(returns)

    def voc(self) -> torch.Tensor:
        """Return each leaf's value of one more rollout: VOC-ψ under a ψ policy, else VOC-φ."""
        return torch.from_numpy(self._log.engine.voc(self._rng_for_looking()))

    def value_of(
        self,
        leaves: Sequence[int],
        value: definitions.ValueFunction = "phi",
        *,
        prime: bool = False,
    ) -> float:
        """Return the sampled VOC, or VOC′ if `prime`, of rollouts at some leaves' numbers."""
        state = self._dense_belief()
        rng = self._rng_for_looking()
        return definitions.value_of_computation(state, list(leaves), value, prime, rng)

    def regret(self, value: definitions.ValueFunction = "psi") -> float:
        """Return the sampled Bayesian simple regret of deciding now by φ or ψ."""
        state = self._dense_belief()
        rng = self._rng_for_looking()
        return definitions.bayesian_simple_regret(state, value, rng)

    @property
    def _leaves(self) -> Leaves:
        return self._log.frontier.leaves()

    def _start(
        self, state: State, earlier: TrialLog | None, journal: str | os.PathLike[str] | None
    ) -> None:
        frontier = earlier.frontier if earlier else None
        root = self._own_root(self.problem.snapshot(state))
        next_id = earlier.next_id if earlier else 0
        # The recipe is taken first, since finding the traits calls the problem's own code.
        recipe = None if journal is None else Recipe(self.problem, root, self._settings.functions)
        traits = Traits(self.problem, root, self._entropy[1], self._settings, frontier)
        if earlier is None:
            check_past(traits)
        log = TrialLog(traits, self._entropy[0], next_id, earlier)
        if journal is not None and recipe is not None:
            log.keep_journal(journal, recipe)
        self._log = log
        if log.next_id > next_id:  # a resumed search must not draw the same numbers again
            self._rng = np.random.default_rng([*self._entropy, log.next_id])

    def _own_root(self, state: State) -> State:
        """Return the state, or a copy if it is an earlier root that has been changed in place."""
        given, then = self._given
        if given == hashable(state) and then != contents(state):
            return copy.deepcopy(state)
        self._given = state, contents(state)
        return state

    def _rng_for_looking(self) -> np.random.Generator:
        return np.random.default_rng(self._entropy[2:])

    def _dense_belief(self) -> DenseView:
        model = self._leaves.model
        return DenseView.of(model.tree, model.belief, model.belief.uncertain())


def _by_action(actions: Sequence[Action], numbers: Floats) -> dict[Action, float]:
    return dict(zip(actions, (numbers + 0.0).tolist(), strict=True))  # -0.0 prints badly


def check_has_posterior(policy: BuiltInPolicy) -> None:
    if isinstance(policy, BanditRule):
        raise ValueError(
            f"confidence needs a posterior, and policy={policy!r} has none; use another policy."
        )


def log_of(search: Search) -> TrialLog:
    """Return a search's log, which the loop and the views need but users do not."""
    return search._log


def is_of(search: Search, problem: MDP) -> bool:
    """Return whether a search is of a problem. One that was pickled has its own copy."""
    if search.problem is problem or not vars(search).get("_unpickled"):
        return search.problem is problem
    if type(search.problem) is not type(problem):
        return False
    return _outline(search.problem) == _outline(problem)


def _outline(problem: MDP) -> str:
    """Return a digest of a problem's identity, and of those arguments that no run can change."""
    arguments = {} if has_own_identity(problem) else arguments_of(problem)
    plain = {name: x for name, x in arguments.items() if type(x) in (int, float, bool, str)}
    return digest((problem.identity(), plain))
