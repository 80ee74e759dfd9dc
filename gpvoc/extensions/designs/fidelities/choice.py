"""Choosing the next design and its fidelity."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import SelectionRule
from gpvoc.core.purse import Purse
from gpvoc.extensions.designs.fidelities.prospects import Prospects
from gpvoc.extensions.designs.model.observations import PENDING
from gpvoc.extensions.designs.selection import CandidatePolicy, Candidates
from gpvoc.problem.fidelities import FULL

Preview = tuple[int, int]  # a design's number, and a cheap fidelity


class Previews(NamedTuple):
    """What a frontier knows of its cheap trials.

    Attributes:
        trust: `[k - 1]` as `Purse.allowed` takes it.
        pending: Those that are under way.
        closed: Those that are not to be made again.
    """

    trust: Floats
    pending: Sequence[Preview]
    closed: Collection[Preview]


class Choices(KnowledgeState):
    """Each of m candidates at each fidelity. Candidate i at fidelity f is the leaf (f + 1) m + i.

    Args:
        plain: The state of a search without fidelities, whose details are the candidates.
        policy: That search's policy, which chooses among the full results here too.
        prospects: Gives the values for cost at a shortlist of the candidates.
        size: The length of that shortlist.
    """

    def __init__(
        self,
        plain: KnowledgeState,
        policy: CandidatePolicy,
        prospects: Callable[[Ints], Prospects],
        size: int,
        purse: Purse,
        previews: Previews,
    ) -> None:
        super().__init__(lambda: plain.tree_model, plain.num_leaves * len(purse.costs), plain.rng)
        assert isinstance(plain.details, Candidates)
        self.plain = plain
        self.candidates = candidates = plain.details
        self._policy = policy
        self._make_prospects = prospects
        self._size = size
        self._purse = purse.copy()
        self._trust = previews.trust
        leaf_of = {number: leaf for leaf, number in enumerate(candidates.known.tolist())}
        self._may_preview = np.ones((len(previews.trust), plain.num_leaves), np.bool_)
        for number, fidelity in previews.closed:
            if number in leaf_of:
                self._may_preview[fidelity, leaf_of[number]] = False
        in_full = np.flatnonzero(candidates.observations.table[candidates.known, PENDING])
        self._under_way = [(leaf, FULL) for leaf in in_full.tolist()]
        self._under_way += [(leaf_of[n], f) for n, f in previews.pending if n in leaf_of]
        self._counted = 0  # of those, in the prospects

    def split(self, leaf: int) -> tuple[int, int]:
        """Return a leaf's candidate and its fidelity."""
        steps, candidate = divmod(leaf, self.plain.num_leaves)
        return candidate, steps + FULL

    def best_trial(self) -> int | None:
        """Return the leaf of the best preview, or else that of the best full result."""
        allowed = self._purse.allowed(self._trust)
        if allowed[:FULL].any() and (leaf := self._best_preview(allowed)) is not None:
            return leaf
        if not allowed[FULL]:
            return None
        scores = self._full_scores.copy()
        # A design waits for its preview.
        scores[[leaf for leaf, fidelity in self._under_way if fidelity != FULL]] = -np.inf
        return next((leaf for leaf, _ in self.candidates.in_order(scores, self.rng)), None)

    def highest_preview_value(self) -> float:
        """Return the most that any preview gains for each unit of its plan's cost."""
        if not len(self.shortlist):
            return 0.0
        return float((self.prospects().values().previews * self._offered()[:FULL]).max())

    def expect(self, leaf: int) -> None:
        candidate, fidelity = self.split(leaf)
        self._purse.open(fidelity)
        self._under_way.append((candidate, fidelity))
        if fidelity == FULL:
            self.candidates.expect(candidate)
            vars(self).pop("_full_scores", None)
        else:
            self.candidates.visit(candidate)

    @cached_property
    def shortlist(self) -> Ints:
        """The candidates whose full results are worth the most, and those under way."""
        best = np.argsort(-self._full_scores, kind="stable")[: self._size]
        under_way = np.array([leaf for leaf, _ in self._under_way], np.int64)
        return np.union1d(best[self._full_scores[best] > -np.inf], under_way)

    def prospects(self) -> Prospects:
        """Return the shortlist's prospects, with the trials that are under way counted in."""
        for leaf, fidelity in self._under_way[self._counted :]:
            for place in np.flatnonzero(self.shortlist == leaf).tolist():
                self._prospects.expect(place, fidelity)
        self._counted = len(self._under_way)
        return self._prospects

    def _best_preview(self, allowed: Mask) -> int | None:
        """Return the leaf of the best preview, unless a full result is worth more for its cost."""
        if not len(self.shortlist):
            return None
        offered = self._offered()
        prospects = self.prospects()
        values = np.vstack(prospects.values_within(self._purse.horizon, offered))
        # A surprise in an unseen region shows at a cheap fidelity as far as that can be trusted.
        surprises = self.candidates.surprises()[self.shortlist] / prospects.unit
        values += np.outer(np.append(self._trust, 1) / self._purse.costs, surprises)
        values *= np.exp(self.candidates.log_chance[self.shortlist])
        to_beat = 0.0 if self._purse.on_last_result else values[FULL].max()
        previews = (values * offered * allowed[:, None])[:FULL]
        for place in np.argsort(-previews, axis=None, kind="stable").tolist():
            fidelity, design = divmod(place, len(self.shortlist))
            if previews[fidelity, design] <= to_beat:
                break
            candidate = int(self.shortlist[design])
            if self.candidates.design(candidate):
                return (fidelity - FULL) * self.plain.num_leaves + candidate
        return None

    def _offered(self) -> Mask:
        """Return the `[k, shortlist]` trials that make sense, whatever is left to spend."""
        viable = self.candidates.log_chance[self.shortlist] > -np.inf
        waiting = np.isin(self.shortlist, [leaf for leaf, _ in self._under_way])
        return np.vstack([self._may_preview[:, self.shortlist], viable]) & viable & ~waiting

    @cached_property
    def _full_scores(self) -> Floats:
        return self._policy.scores(self.plain).numpy()

    @cached_property
    def _prospects(self) -> Prospects:
        return self._make_prospects(self.shortlist)


class ValueForCost(SelectionRule):
    """The default among designs with fidelities."""

    def select(self, state: KnowledgeState) -> int | None:
        assert isinstance(state, Choices)
        return state.best_trial()
