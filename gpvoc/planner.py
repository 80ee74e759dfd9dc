"""The planner, which is the entry point: it checks the options and runs a search."""

import copy
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

from gpytorch.kernels import Kernel

from gpvoc.arrays import Numbers
from gpvoc.checks import amount, whole_number
from gpvoc.core.policies import BuiltInPolicy, Policy, policy_from
from gpvoc.core.policies.bandits import BanditRule
from gpvoc.core.settings import DEFAULT_LOOKAHEAD, Settings
from gpvoc.errors import GpvocWarning, ProblemError
from gpvoc.gp.prior import Prior
from gpvoc.gp.spec import ModelSpec
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.guide import Guide
from gpvoc.problem.mdp import MDP, State
from gpvoc.search.decision import Decision
from gpvoc.search.loop import LimitedSearch, Limits
from gpvoc.search.past import Lessons, Task, lessons_of
from gpvoc.search.runner import BatchRollout, Rollout, RolloutRunner
from gpvoc.search.search import Search, check_has_posterior, is_of, log_of
from gpvoc.search.workers import DaskClient, Workers

DEFAULT_BUDGET = 128
BUDGET_FOR_CONFIDENCE = 10_000
NETWORK_BATCH = 16
MAX_FAILURES = 20  # in a row, when they are skipped

Progress = Callable[[Search], object]


class Planner:
    """Monte Carlo tree search that spends each rollout by its value of computation.

    Args:
        policy: A `Policy`, which chooses the leaves, or the name of one in `gpvoc.policies`:
            `"phi"`, `"psi"`, `"psi-ross"`, or a baseline: `"uct"`, `"voi"`, `"bayes-uct"`,
            `"thompson"`, `"halving"`, `"uniform"`. None picks by the kind of problem.
        depth: Actions from the root to a leaf, the leaf's own included. None picks the leaves
            by the kind of problem, and proves what it can. The bandit rules have no use for it.
        prior: Its hyperparameters are not fitted again. None learns one from the search's rollouts.
        rollout: `rollout(state, rng)` estimates a return, in place of a random playout. Without a
            `depth`, one that draws nothing from `rng` is searched as a value network.
        seed: Every search starts from it. None draws fresh randomness.
        batch_rollout: `batch_rollout(states)` estimates many returns in one call.
        exploration: UCT's constant, in units of return. None scales it to the returns seen.
        lookahead: Outcomes to explore for proofs, for each step that rollouts take. 0 is no proofs.
        guide: `guide(state)` gives a logit for each of the state's actions; -inf rules one out.
        kernel: A GPyTorch kernel over the problem's `features`, in place of the default one. It is
            copied, and its hyperparameters are learnt.
        base_policy: `base_policy(state, rng)` gives the action of a heuristic to improve on.
            Rollouts follow it, and the decision keeps its action unless fresh ones refute it.
        past: Related tasks to learn from, each in its own units: a search, or a pair of features
            `[n, d]` and outcomes `[n]`. Their results teach, but are never this search's own.
        journal_ignores: Names of what may differ from a journal's problem, which is still the same
            for all that. The `JournalError` that refuses a journal gives them.
    """

    def __init__(
        self,
        problem: MDP,
        policy: Policy | str | None = None,
        depth: int | None = None,
        prior: Prior | None = None,
        rollout: Rollout | None = None,
        seed: int | None = 0,
        *,
        batch_rollout: BatchRollout | None = None,
        exploration: float | None = None,
        lookahead: float = DEFAULT_LOOKAHEAD,
        guide: Callable[[State], Numbers] | None = None,
        kernel: Kernel | None = None,
        base_policy: BasePolicy | None = None,
        past: Iterable[Task] | None = None,
        journal_ignores: Iterable[str] = (),
    ) -> None:
        dynamics = Dynamics(problem)
        policy = policy_from(policy)
        if not isinstance(prior, Prior | None):
            raise ValueError(f"prior is {prior!r}; expected None or a Prior, as from Prior.load.")
        _check_kernel(kernel, prior, dynamics)
        functions = _given_functions(
            rollout=rollout, batch_rollout=batch_rollout, guide=guide, base_policy=base_policy
        )
        if rollout is not None and batch_rollout is not None:
            raise ValueError("got both rollout and batch_rollout; pass one.")
        lessons = Lessons() if past is None else lessons_of(past, dynamics, kernel)
        if prior and lessons.results:
            raise ValueError("got both prior, to use as it is, and past, to learn from; pass one.")
        if lessons.policy and (base_policy or rollout or batch_rollout or guide):
            raise ValueError(
                "a simulator's search in past= steers the built-in rollouts; pass it without "
                "base_policy, rollout, batch_rollout or guide."
            )
        base_policy = base_policy or lessons.policy
        if base_policy and (rollout or batch_rollout or guide):
            raise ValueError(
                "base_policy steers the built-in rollouts, which rollout, batch_rollout and guide "
                "replace; pass it without them."
            )
        other_prior = prior and prior.targets != "evaluations"
        if guide is not None and (isinstance(policy, BanditRule) or depth or other_prior):
            raise ValueError(
                "only the default search takes a guide; give no depth, no bandit policy, and no "
                "prior but the search.prior of a search with an evaluator."
            )
        whole_number("depth", depth, 1, optional=True)
        whole_number("seed", seed, 0, optional=True)
        amount("exploration", exploration, optional=True)
        amount("lookahead", lookahead)
        _warn_of_unused(
            policy, depth=depth, prior=prior, kernel=kernel, past=lessons.results or None
        )
        self.problem = problem
        exploration = None if exploration is None else float(exploration)
        estimator = rollout is not None or batch_rollout is not None
        spec = ModelSpec(prior, copy.deepcopy(kernel), lessons.results)
        self._settings = Settings(
            policy,
            depth,
            spec,
            exploration,
            lookahead,
            estimator,
            base_policy,
            functions=functions,
            journal_ignores=_names(journal_ignores),
        )
        self._guide = guide
        self._rollout = rollout
        self._batch_rollout = batch_rollout
        self._seed = seed

    def search(self, state: State, *, journal: str | os.PathLike[str] | None = None) -> Search:
        """Return a search for the caller to drive, resumed from `journal` if that file exists."""
        return self._start(state, journal, None)

    def plan(
        self,
        state: State | Search,
        budget: int | None = None,
        *,
        seconds: float | None = None,
        cost: float | None = None,
        executor: Executor | DaskClient | None = None,
        journal: str | os.PathLike[str] | None = None,
        progress: bool | Progress | None = False,
        workers: int | None = None,
        batch: int | None = None,
        on_error: Literal["raise", "skip"] = "raise",
        timeout: float | None = None,
        model_calls: int | None = None,
        confidence: float | None = None,
        tolerance: float | None = None,
        spend: float | None = None,
    ) -> Decision:
        """Search until the first limit is reached, and decide.

        Any exception, Ctrl-C included, carries the work so far as its `search`.

        Args:
            state: Where to start, or a search to continue.
            budget: Most rollouts, counting those already done; 128 if no limit is given.
            seconds: No rollout starts after this long.
            cost: Stop when no rollout is worth this much return; with fidelities, for each unit of
                their cost.
            executor: A `concurrent.futures` executor or a Dask `Client`, which runs the rollouts.
            journal: A file that keeps every result, from which the same call resumes.
            progress: True shows a bar. A function is called with the search after each result.
            workers: Tasks to keep on the executor; by default its size.
            batch: Trials in one task; by default 16 with `batch_rollout`, and else 1.
            on_error: `"skip"` passes over failed rollouts, up to 20 in a row.
            timeout: Seconds after which a rollout counts as failed. It cannot be stopped. The wait
                for a worker does not count.
            model_calls: No rollout starts after so many calls to `step` and `transitions`, counting
                those already made. Calls inside your own `rollout` are not seen: it counts as one.
            confidence: Stop once the answer is within `tolerance` of the best with this
                probability. Ties may never allow that, so alone it has a budget of 10,000.
            tolerance: The return that the answer may fall short by; 0 if it is not given.
            spend: The most that rollouts may cost, in the costs of the problem's `fidelities`, and
                counting those already done. Enough is kept to measure the answer at the last one.
        """
        limits = _limits(budget, seconds, cost, model_calls, on_error, confidence, tolerance, spend)
        if spend is not None and self.problem.fidelities is None:
            raise ValueError(
                "spend is in the costs of fidelities, and this problem has none; use budget=."
            )
        if confidence is not None:
            check_has_posterior(self._settings.policy)
        amount("timeout", timeout, optional=True)
        whole_number("workers", workers, 1, optional=True)
        whole_number("batch", batch, 1, optional=True)
        if not (executor is None or hasattr(executor, "submit")):
            raise ValueError(
                f"executor is {executor!r}; expected one of concurrent.futures, or a Dask Client."
            )
        if isinstance(state, Search) and journal is not None:
            raise ValueError("a search has its journal from its start; pass journal= to search().")
        if isinstance(state, Search) and not is_of(state, self.problem):
            raise ValueError("the search is of another problem; continue it with its own planner.")
        search = state if isinstance(state, Search) else self._start(state, journal, model_calls)
        traits = log_of(search).traits
        dynamics = Dynamics(self.problem, seen=traits.dynamics.seen.carried_over())
        dynamics.has_estimator = self._settings.has_estimator
        runner = RolloutRunner(dynamics, traits.declared, self._rollout, self._batch_rollout)
        batch = batch or (1 if self._batch_rollout is None else NETWORK_BATCH)

        with ExitStack() as stack:
            if search is not state:
                stack.enter_context(search)
            stack.callback(log_of(search).ledger.lift_limit)
            if progress is True:
                progress = stack.enter_context(_progress_bar(limits))
            try:
                steps = LimitedSearch(search, limits, batch, progress or None)
                if executor is None and timeout is None:
                    return steps.run_here(runner)
                return steps.run_on(Workers(executor, runner, workers, timeout))
            except BaseException as error:
                vars(error)["search"] = search
                if isinstance(error, KeyboardInterrupt):
                    log_of(search).survived(search.pending)
                raise

    def _start(
        self, state: State, journal: str | os.PathLike[str] | None, model_calls: int | None
    ) -> Search:
        guide = Guide(self._guide) if self._guide is not None else None
        settings = replace(self._settings, guide=guide, model_calls=model_calls)
        return Search(self.problem, state, settings, self._seed, journal)


def with_configs(planner: Planner, *configs: object) -> Planner:
    """Return a copy of a planner whose extensions use these configs. It is for experiments."""
    twin = copy.copy(planner)
    twin._settings = replace(planner._settings, configs=configs)
    return twin


def _given_functions(**options: Any) -> dict[str, Callable[..., Any]]:
    for name, function in options.items():
        if not (function is None or callable(function)):
            raise ValueError(f"{name} is {function!r}; expected a function.")
    return {name: function for name, function in options.items() if function is not None}


def _names(given: Iterable[str]) -> frozenset[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"journal_ignores is {given!r}; expected names, such as ['score'].")
    return frozenset(names)


def _check_kernel(kernel: Kernel | None, prior: Prior | None, dynamics: Dynamics) -> None:
    if not isinstance(kernel, Kernel | None):
        raise ValueError(f"kernel is {kernel!r}; expected an instance of a GPyTorch kernel.")
    if kernel and prior:
        raise ValueError("got both kernel, to learn, and prior, to use as it is; pass one.")
    # Only a prior over returns can make do with a code of the path.
    over_states = prior is None or prior.targets in ("steps", "evaluations")
    if over_states and ModelSpec(prior, kernel).need_features and not dynamics.has_features:
        name = type(dynamics.problem).__name__
        raise ProblemError(f"a kernel compares features, but {name} has no features(state).")


def _warn_of_unused(policy: BuiltInPolicy, **options: object) -> None:
    for name, value in options.items():
        if value is not None and isinstance(policy, BanditRule):
            warnings.warn(
                f"{name}= has no effect on the decisions of policy={policy!r}, which goes by the "
                "root actions' average returns.",
                GpvocWarning,
                stacklevel=3,
            )


def _limits(
    budget: int | None,
    seconds: float | None,
    cost: float | None,
    model_calls: int | None,
    on_error: str,
    confidence: float | None,
    tolerance: float | None,
    spend: float | None,
) -> Limits:
    whole_number("budget", budget, 0, optional=True)
    whole_number("model_calls", model_calls, 0, optional=True)
    amount("seconds", seconds, optional=True)
    amount("cost", cost, optional=True)
    amount("spend", spend, optional=True)
    amount("tolerance", tolerance, optional=True)
    if confidence is not None and not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence is {confidence!r}; expected a probability, such as 0.95.")
    if tolerance is not None and confidence is None:
        raise ValueError("tolerance is only for confidence=; give that too, such as 0.95.")
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error is {on_error!r}; expected 'raise' or 'skip'.")
    if budget is None and seconds is None and model_calls is None and spend is None and not cost:
        budget = DEFAULT_BUDGET if confidence is None else BUDGET_FOR_CONFIDENCE
    deadline = None if seconds is None else time.monotonic() + seconds
    failures = MAX_FAILURES if on_error == "skip" else 0
    return Limits(
        budget, deadline, cost, model_calls, failures, confidence, tolerance or 0.0, spend
    )


@contextmanager
def _progress_bar(limits: Limits) -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        *progress.Progress.get_default_columns()[:2],
        progress.TextColumn("{task.fields[n]}"),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("rollouts", total=limits.spend or limits.budget, n="")

        def show(search: Search) -> None:
            text = _out_of(search.rollouts, limits.budget)
            if search.spent is not None:
                text += f", spent {_out_of(search.spent, limits.spend)}"
            bar.update(task, completed=search.spent if limits.spend else search.rollouts, n=text)

        yield show


def _out_of(done: float, limit: float | None) -> str:
    return f"{done:.10g}" if limit is None else f"{done:.10g}/{limit:.10g}"
