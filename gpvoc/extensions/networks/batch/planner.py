"""The search of many roots at once, under a model that is called for all of them together."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Ints, plain_array
from gpvoc.checks import whole_number
from gpvoc.errors import ProblemError
from gpvoc.extensions.networks.batch import outputs, rounds
from gpvoc.extensions.networks.batch.decision import BatchDecision
from gpvoc.extensions.networks.batch.rounds import ACTION, PARENT, ROOT, STATE, Forest
from gpvoc.extensions.networks.batch.stores import store_for
from gpvoc.extensions.networks.calibration import Calibration, next_fit
from gpvoc.extensions.networks.layout import NONE, Tree
from gpvoc.problem.dynamics import contents

# The most roots times budget times actions. Each takes four bytes, and a node as much as 36 do.
MAX_SIZE = 2**30
FEWEST_ACTIONS = 36
# A fit looks at about so many nodes, which gives each parameter to within a tenth.
FITTED_NODES = 1536
# Evidence fades by a factor of e over so many evaluations, and so follows a network's training.
MEMORY = 8192
# A thread gets at least so many rows, since waking it takes as long as a hundred.
ROWS_TO_A_THREAD = 256

Step = Callable[[Any, Tensor], Sequence[Any]]


class BatchPlanner:
    """Searches many roots at once under a value and a policy network, as self-play does.

    It learns how far to trust the networks, and keeps that from one call to the next.

    Args:
        step: `step(states, actions)` takes one action in each of up to `B` states, and returns
            `(next_states, rewards, discounts, logits, values)`. A reward is for the player who
            moved, and a value for the player to move. The discount is negative where the mover
            changes, and 0 where the episode ends. A logit of -inf rules an action out.
        return_bounds: The least and the most that the player to move can get from any state. With
            them a win is a proof, and evaluations near a bound count as surer.
        seed: It breaks ties between logits. None draws fresh randomness.
    """

    def __init__(
        self,
        step: Step,
        *,
        return_bounds: tuple[float, float] | None = None,
        seed: int | None = 0,
    ) -> None:
        if not callable(step):
            raise ValueError(f"step is {step!r}; expected a function of states and actions.")
        whole_number("seed", seed, 0, optional=True)
        self._step = step
        self._bounds = _checked_bounds(return_bounds)
        self._rng = np.random.default_rng(seed)
        self._calibration = Calibration(self._bounds)
        self._evaluations = 0  # in all earlier calls
        self._refit_at = 1

    @torch.no_grad()
    def plan(self, states: Any, logits: Tensor, values: Tensor, budget: int = 32) -> BatchDecision:
        """Search below each of `B` roots, and decide.

        The limit is `B * budget * max(A, 36) <= 2**30`.

        Args:
            states: A tensor with a row for each root, a tuple or dictionary of such tensors, or a
                list of any objects. `step` gets its states in the same form.
            logits: `[B, A]` the policy network's, at the roots.
            values: `[B]` the value network's, at the roots.
            budget: The most calls to `step`. Each has one row for each root that is not solved.
        """
        whole_number("budget", budget, 0)
        budget = int(budget)
        if isinstance(logits, Tensor) and logits.ndim == 2:  # before even they are copied
            _check_size(len(logits), budget, logits.shape[1])
        planted = outputs.of_roots(logits, values, self._bounds)
        roots, actions = planted.logits.shape
        _check_size(roots, budget, actions)
        forest = self._empty_forest(roots, budget, actions)
        like = logits if isinstance(logits, Tensor) else torch.from_numpy(planted.logits)
        store = store_for(states, roots * forest.size)
        store.add(states, roots, "states")
        device = store.device or like.device
        picks = np.empty((4, roots), np.int64)
        picks[ROOT] = np.arange(roots)
        picks[PARENT] = NONE

        with _Threads() as share_out:
            share_out(rounds.grow, roots, forest, picks, planted, 0)
            evaluations = 0
            for _ in range(budget):
                share_out(rounds.pick, picks.shape[1], forest, picks)
                if NONE in picks[STATE]:
                    picks = picks.compress(picks[STATE] != NONE, axis=1)
                if not (rows := picks.shape[1]):
                    break
                moves = torch.from_numpy(picks[ACTION].copy()).to(device)
                first = not (self._evaluations or evaluations)
                returned = self._take_steps(store.take(picks[STATE]), moves, first)
                found = outputs.of_step(returned, picks[ROOT], actions, self._bounds)
                store.add(returned[0], rows, "step's next_states")
                share_out(rounds.grow, rows, forest, picks, found, roots + evaluations)
                evaluations += rows
                if min(self._evaluations, MEMORY) + evaluations >= self._refit_at:
                    self._fit(forest, evaluations)
                    share_out(rounds.settle_trees, roots, forest)
            best = np.empty(roots, np.int64)
            beliefs = np.empty((roots, 4, actions))
            policy = np.empty((roots, actions))
            share_out(rounds.conclude, roots, forest, best, beliefs, policy)

        has_scale = bool(self._calibration.scale)
        self._fit(forest, evaluations)
        self._calibration.remember()
        self._evaluations += evaluations
        seed = int(self._rng.integers(2**53))
        return BatchDecision(
            best, beliefs, policy, forest.counts - 1, self._bounds, has_scale, like, seed
        )

    def _empty_forest(self, roots: int, budget: int, actions: int) -> Forest:
        nodes = roots * (budget + 1)
        tree = Tree.empty(nodes, nodes * actions, self._calibration.model)
        first_actions = self._rng.integers(actions, size=roots)
        return Forest(tree, budget + 1, np.zeros(roots, np.int64), first_actions)

    def _take_steps(self, states: Any, actions: Tensor, first: bool) -> Any:
        """Call the model. Its first call is watched for changing a listed state in place."""
        if not (first and isinstance(states, list)):
            return self._step(states, actions)
        state = states[0]
        before = contents(state)
        returned = self._step(states, actions)
        after = returned[0] if isinstance(returned, tuple) and returned else None
        if isinstance(after, list) and after and after[0] is state and contents(state) != before:
            raise ProblemError(
                "step changed the state in row 0 in place; the search still needs it, so copy it "
                "and change the copy."
            )
        return returned

    def _fit(self, forest: Forest, evaluations: int) -> None:
        """Fit the model to some evenly spaced trees, and to what is left of earlier calls'."""
        roots = np.arange(0, len(forest.counts), _stride(forest.counts, evaluations))
        places = np.arange(forest.size)
        numbers = (forest.size * roots[:, None] + places)[places < forest.counts[roots, None]]
        self._calibration.fit(forest.tree, numbers, kept=math.exp(-evaluations / MEMORY))
        self._refit_at = next_fit(
            min(self._evaluations, MEMORY) + evaluations, self._calibration.scale
        )


def _check_size(roots: int, budget: int, actions: int) -> None:
    if roots * max(budget, 1) * max(actions, FEWEST_ACTIONS) > MAX_SIZE:
        raise ProblemError(
            f"{roots:,} roots times a budget of {budget:,} times {actions:,} actions (counted "
            f"as at least {FEWEST_ACTIONS}) pass the limit of {MAX_SIZE:,}; split the batch."
        )


def _stride(counts: Ints, evaluations: int) -> int:
    """Return how many trees each fitted one stands for. Sixteen take part, however large."""
    return max(min(evaluations // FITTED_NODES, len(counts) // 16), 1)


class _Threads:
    """Shares a kernel's rows out among as many threads as torch is allowed."""

    def __init__(self) -> None:
        self._count = torch.get_num_threads()
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "_Threads":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def __call__(self, kernel: Callable[..., None], rows: int, *arguments: Any) -> None:
        parts = min(self._count, rows // ROWS_TO_A_THREAD)
        if parts <= 1:
            kernel(0, rows, *arguments)
            return
        self._pool = self._pool or ThreadPoolExecutor(self._count - 1)
        ends = [rows * part // parts for part in range(parts + 1)]
        others = [
            self._pool.submit(kernel, ends[part], ends[part + 1], *arguments)
            for part in range(1, parts)
        ]
        kernel(0, ends[1], *arguments)
        for other in others:
            other.result()


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    ends = plain_array(bounds, "return_bounds")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"return_bounds is {bounds!r}; expected (lowest, highest), or None.")
    return float(ends[0]), float(ends[1])
