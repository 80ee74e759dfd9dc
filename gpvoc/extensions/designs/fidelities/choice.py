"""Choosing the next design and its fidelity."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import SelectionRule
from gpvoc.core.purse import Purse
from gpvoc.extensions.designs.fidelities.prospects import Prospects
from gpvoc.extensions.designs.selection import CandidatePolicy, Candidates
from gpvoc.problem.fidelities import FULL
import os
PAIR = float(os.environ.get("PAIR", 0))
Trial = tuple[int, int]  # a design's number, and a fidelity


class Choices:
    """Each of m candidates at each fidelity. Candidate i at fidelity f is leaf (f + 1) m + i.

    Args:
        plain: The state of a search without fidelities, whose details are the candidates.
        policy: That search's policy, which chooses among the full results here too.
        prospects: Gives the values for cost at a shortlist of the candidates.
        size: The length of that shortlist.
        trust: `[k - 1]` as `Purse.allowed` takes it.
        pending: The previews that are under way.
        closed: The previews that are not to be made again.
    """

    def __init__(
        self,
        plain: KnowledgeState,
        policy: CandidatePolicy,
        prospects: Callable[[Ints], Prospects],
        size: int,
        purse: Purse,
        trust: Floats,
        pending: Sequence[Trial],
        closed: Collection[Trial],
    ) -> None:
        assert isinstance(plain.details, Candidates)
        self.plain = plain
        self.candidates = plain.details
        self._policy = policy
        self._make_prospects = prospects
        self._size = size
        self._purse = purse.copy()
        self._trust = trust
        leaf_of = {number: leaf for leaf, number in enumerate(self.candidates.known.tolist())}
        self._open = np.ones((len(trust), plain.num_leaves), np.bool_)
        for number, fidelity in closed:
            if number in leaf_of:
                self._open[fidelity, leaf_of[number]] = False
        self._expected = [(leaf_of[n], fidelity) for n, fidelity in pending if n in leaf_of]
        self._expected += [(leaf, FULL) for leaf in self.candidates.pending_leaves()]
        self._counted = 0  # of those, in the prospects

    def split(self, leaf: int) -> tuple[int, int]:
        """Return a leaf's candidate and its fidelity."""
        steps, candidate = divmod(leaf, self.plain.num_leaves)
        return candidate, steps + FULL

    def choose(self) -> int | None:
        """Return the preview of highest value for cost, or else the best full result."""
        allowed = self._purse.allowed(self._trust)
        if allowed[:FULL].any() and (leaf := self._best_preview(allowed)) is not None:
            return leaf
        if not allowed[FULL]:
            return None
        scores = self._full_scores().copy()
        # A design waits for its preview.
        scores[[leaf for leaf, fidelity in self._expected if fidelity != FULL]] = -np.inf
        return next((leaf for leaf, _ in self.candidates.in_order(scores, self.plain.rng)), None)

    def highest_preview_value(self) -> float:
        """Return the most that any preview gains for each unit of its plan's cost."""
        if not len(self.shortlist):
            return 0.0
        return float((self.prospects().values().previews * self._offered()[:FULL]).max())

    def expect(self, leaf: int) -> None:
        candidate, fidelity = self.split(leaf)
        self._purse.open(fidelity)
        self._expected.append((candidate, fidelity))
        if fidelity == FULL:
            self.candidates.expect(candidate)
            vars(self).pop("_scores", None)
        else:
            self._open[fidelity, candidate] = False

    def allowed(self) -> Mask:
        return (np.vstack([np.ones_like(self._open[0]), self._open]) & self.candidates.allowed()).ravel()

    def log_voc(self, repeats: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def _best_preview(self, allowed: Mask) -> int | None:
        """Return the leaf of the best preview, unless a full result is worth more for its cost."""
        if not len(self.shortlist):
            return None
        offered = self._offered()
        values = self.prospects().values_within(self._purse.horizon, offered)
        chances = np.exp(self.candidates.log_chance[self.shortlist])
        to_beat = 0.0 if self._purse.on_last_result else (values.full * chances).max()
        if self._purse.money < np.inf and os.environ.get("Y"):
            ratios = np.vstack([values.previews, values.full]) * chances * offered
            costs = np.vstack([values.costs, np.full(len(chances), self._purse.costs[FULL])])
            order = np.argsort(-ratios.max(axis=0))
            best = ratios.argmax(axis=0)[order], order
            last = min(np.searchsorted(costs[best].cumsum(), self._purse.horizon - float(os.environ["Y"])), len(order) - 1)
            to_beat = min(to_beat, ratios[best][last] * (1 - 1e-9))
        previews = values.previews * chances * offered[:FULL] * allowed[:FULL, None]
        for place in np.argsort(-previews, axis=None, kind="stable").tolist():
            fidelity, design = divmod(place, len(self.shortlist))
            if previews[fidelity, design] <= to_beat:
                lead = int(self._scores[self.shortlist].argmax())
                if os.environ.get("LEAD") and previews[:, lead].max() > values.full[lead] * chances[lead]:
                    return (int(previews[:, lead].argmax()) - FULL) * self.plain.num_leaves + int(self.shortlist[lead])
                break
            candidate = int(self.shortlist[design])
            if PAIR:
                for c in np.flatnonzero(self._open[fidelity, :self.candidates._leaders]).tolist():
                    return (fidelity - FULL) * self.plain.num_leaves + c
            if self.candidates.design(candidate):
                return (fidelity - FULL) * self.plain.num_leaves + candidate
        return None

    def _offered(self) -> Mask:
        """Return the `[k, shortlist]` trials that make sense, whatever is left to spend."""
        viable = self.candidates.log_chance[self.shortlist] > -np.inf
        waiting = np.isin(self.shortlist, [leaf for leaf, _ in self._expected])
        return np.vstack([self._open[:, self.shortlist], viable]) & viable & ~waiting

    def _full_scores(self) -> Floats:
        return self._scores

    @cached_property
    def _scores(self) -> Floats:
        return self._policy.scores(self.plain).numpy()

    @cached_property
    def shortlist(self) -> Ints:
        """The candidates whose full results are worth the most, and those under way."""
        best = np.argsort(-self._scores, kind="stable")[: self._size]
        under_way = np.array([leaf for leaf, _ in self._expected], np.int64)
        return np.union1d(best[self._scores[best] > -np.inf], under_way)

    @cached_property
    def _untouched_prospects(self) -> Prospects:
        return self._make_prospects(self.shortlist)

    def prospects(self) -> Prospects:
        """Return the shortlist's prospects, with the trials that are under way counted in."""
        prospects = self._untouched_prospects
        for leaf, fidelity in self._expected[self._counted :]:
            for design in np.flatnonzero(self.shortlist == leaf).tolist():
                prospects.expect(design, fidelity)
        self._counted = len(self._expected)
        return prospects


class ValueForCost(SelectionRule):
    """The default among designs with fidelities."""

    def select(self, state: KnowledgeState) -> int | None:
        assert isinstance(state.details, Choices)
        return state.details.choose()
