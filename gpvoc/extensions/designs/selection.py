"""One step's candidates, and what the policies that choose among designs have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core import stopping
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.config import DesignConfig
from gpvoc.extensions.designs.model.observations import COUNT, PENDING, STREAK, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.model.regions import Branches, Regions
from gpvoc.extensions.designs.space.space import Sampling

RECENT_FAILURES, MAX_TRIES = 64, 3  # designs that may be tried again, and how often
RETRY_CHANCE = 0.01  # that a design which failed succeeds next time, until retries have shown more
LAST_RESORT = 1e6  # what a likely failure loses in log VOC, which is more than any lead


class Rules(NamedTuple):
    """What is asked of each choice.

    Attributes:
        branches: Tells the branches of a conditional space apart.
    """

    sampling: Sampling
    config: DesignConfig
    branches: Branches | None = None


class Candidates(ABC):
    """The leaves of one step: the observed designs that still matter, and then a pool's.

    Args:
        payoffs: The model that has each design's chance of giving a result.
        leaders: The numbers of the measured designs that may be the answer, or worth a repeat.
        exact: Whether a repeat can teach nothing.

    Attributes:
        known: The numbers of the observed designs among the leaves, the leaders first.
        numbers: `[m]` those numbers, followed by distinct ones past all observations.
        log_chance: `[m]` that each leaf gives a result; minus infinity if it is barred.
        noisy: Whether results are known to have noise.
    """

    noisy: bool
    _tried_merits: list[Floats]  # for each objective: of every observed design, or NaN

    def __init__(
        self,
        payoffs: PayoffModel,
        observations: Observations,
        pool: Pool,
        rules: Rules,
        leaders: Ints,
        exact: bool,
    ) -> None:
        self.observations = observations
        self._pool = pool
        self._rules = rules
        table = observations.table
        failed = np.flatnonzero((table[:, STREAK] > 0) & (table[:, COUNT] == 0))[-RECENT_FAILURES:]
        waiting = np.union1d(np.flatnonzero(table[:, PENDING]), failed)
        previewed = np.array([n for n in observations.previewed if not table[n, COUNT]], np.int64)
        others = np.setdiff1d(np.union1d(waiting, previewed), leaders)
        self.known = np.concatenate([leaders, others])
        self._leaders = len(leaders)
        self.numbers = np.append(self.known, len(observations) + np.arange(len(pool.points)))
        self.points = np.vstack([observations.points[self.known], pool.points])
        self._exact = exact
        self._regions = None  # a given prior is taken at its word
        if not payoffs.given:
            tried = observations.points
            self._regions = Regions(payoffs.columns, self.points, tried, rules.branches)
        self.log_chance = self._log_chance(payoffs.log_success(self.points, self.numbers))

    def design(self, leaf: int) -> Design | None:
        """Return a leaf's design, or None if it turns out to be forbidden."""
        if leaf < len(self.known):
            return self.observations.designs[self.known[leaf]]
        return self._pool.design(leaf - len(self.known))

    @cached_property
    def designs(self) -> list[Design | None]:
        """Every leaf's design. Building them all takes time, so the default policy does without."""
        return list(map(self.design, range(len(self.points))))

    def allowed(self) -> Mask:
        return (self.log_chance > -np.inf) & self._exists

    def expect_pending(self) -> list[int]:
        """Count on the pending trials, and on learning nothing where designs have failed.

        Returns a leaf for each of those.
        """
        leaves = []
        for leaf, row in enumerate(self.observations.table[self.known]):
            for _ in range(int(row[PENDING])):
                self.expect(leaf)
                leaves.append(leaf)
            if row[STREAK] and not row[COUNT]:
                self._fantasise(leaf, False)
                leaves.append(leaf)
        return leaves

    def expect(self, leaf: int) -> None:
        new = leaf >= len(self.known)
        self._fantasise(leaf, new or self.observations.admitted[self.known[leaf]])
        self.visit(leaf)
        if self._exact or leaf >= self._leaders:  # a repeat waits for the first result
            self.log_chance[leaf] = -np.inf

    def visit(self, leaf: int) -> None:
        """Count a leaf's place as tried, at whatever fidelity."""
        if self._regions:
            self._regions.visit(leaf)
        if spacing := self._rules.sampling.spacing:
            twins = (np.abs(self.points - self.points[leaf]) <= spacing).all(axis=1)
            self.log_chance[twins] = -np.inf

    def surprises(self, cost: float = 0.0) -> Floats:
        """Return the `[m]` gains that are expected from surprises in unseen regions."""
        if self._regions:
            return self._regions.gains(self._tried_merits, cost)
        return np.zeros(len(self.points))

    def in_order(self, scores: Floats, rng: np.random.Generator) -> Iterator[tuple[int, Design]]:
        """Yield the allowed leaves with their designs, best first. The seed breaks near ties."""
        order = np.argsort(-scores - 1e-7 * rng.random(len(scores)))
        for leaf in order[scores[order] > -np.inf].tolist():
            if (design := self.design(leaf)) is None:
                self.log_chance[leaf] = -np.inf
            else:
                yield leaf, design

    def log_voc(self, repeats: int | Floats, rng: np.random.Generator, cost: float = 0.0) -> Floats:
        """Return the `[m]` log VOC of so many results at each leaf, with its `log_chance`.

        It is the gain that the GP expects, plus that from a surprise in an unseen region.

        Args:
            cost: The price of a result, if there is one.
        """
        if not len(self.points):
            return np.zeros(0)
        logs = self._log_gains(repeats, rng)
        if self._regions and len(self.known) < len(self.points):
            with np.errstate(divide="ignore"):
                logs = np.logaddexp(logs, np.log(self.surprises(cost)))
        return logs + self.log_chance

    @abstractmethod
    def _log_gains(self, repeats: int | Floats, rng: np.random.Generator) -> Floats:
        """Return the `[m]` log VOC of so many results at each leaf, if it gives a result."""

    @abstractmethod
    def _fantasise(self, leaf: int, may_answer: bool) -> None:
        """Act as if a leaf had given its expected result, which perhaps may be the answer."""

    @cached_property
    def _exists(self) -> Mask:
        return np.array([design is not None for design in self.designs], np.bool_)

    def _log_chance(self, log_success: Floats) -> Floats:
        """Return the model's log chances of success, corrected by what has happened."""
        observations = self.observations
        rows = self.observations.table[self.known]
        # Each failure in a row lowers the risk that is taken.
        least = np.log(1 - self._rules.config.failure_risk ** (1 + observations.streak))
        risky = log_success < least + log_success.max(initial=-np.inf)
        log_chance = log_success - LAST_RESORT * risky
        known = log_chance[: len(rows)]
        tries, successes = observations.retries
        known += rows[:, STREAK] * np.log((successes + RETRY_CHANCE) / (tries + 1))
        known[(rows[:, STREAK] >= MAX_TRIES) | ~observations.admitted[self.known]] = -np.inf
        if self._exact:
            known[rows[:, COUNT] > 0] = -np.inf
        if not self._rules.sampling.repeats:
            known[rows.any(axis=1)] = -np.inf  # all but those that have only had a cheap trial
        return log_chance


class CandidatePolicy(BuiltInPolicy):
    """A value of computation among designs, where the answer has to be one that was measured."""

    candidates_type: type[Candidates]

    def scores(self, state: KnowledgeState) -> Tensor:
        return torch.from_numpy(self._scores(state))

    def choose(self, state: KnowledgeState) -> int | None:
        in_order = self._candidates(state).in_order(self._scores(state), state.rng)
        return next((leaf for leaf, _ in in_order), None)

    def worth(self, state: KnowledgeState, cost: float) -> bool:
        """Return whether one result, or some repeats of a design, gain more than they cost."""
        candidates = self._candidates(state)

        def highest(repeats: int) -> float:
            log_voc = candidates.log_voc(repeats, state.rng, cost)
            return next((log_voc[i] for i, _ in candidates.in_order(log_voc, state.rng)), -np.inf)

        return stopping.repeats_pay(highest, candidates.noisy, cost)

    def _scores(self, state: KnowledgeState) -> Floats:
        return self._candidates(state).log_voc(1, state.rng)

    def _candidates(self, state: KnowledgeState) -> Candidates:
        if not isinstance(state.details, self.candidates_type):
            raise ProblemError(f"policy={self!r} is only for {self.only_for}.")
        return state.details
