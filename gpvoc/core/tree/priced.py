"""The frontier of a tree of payoffs, when a trial has a fidelity."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core import stopping
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown, SelectionRule
from gpvoc.core.policies.greedy import Phi, Psi
from gpvoc.core.purse import Purse
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.frontier import TreeFrontier
from gpvoc.core.tree.payoffs import Payoffs
from gpvoc.core.trials import Result, Start
from gpvoc.core.voc.per_cost import ValueFunction, log_voc_per_cost, with_loose_leaves
from gpvoc.core.voc.shortlist import SHORTLIST, dense_view
from gpvoc.gp.belief import DenseBelief
from gpvoc.gp.data import Inputs, labels_at
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.trajectory import Trajectory


class PricedTree(TreeFrontier):
    """A policy chooses among measurements here: each of a shortlist of leaves, at each fidelity.

    The full ones come first, and are the tree's own leaves. The forest hears only of their results.
    The GP is solved anew after every result, since each may change the trust in a fidelity.
    """

    one_at_a_time = True
    leaf_returns: Payoffs

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        assert self.dynamics.fidelities
        self._purse = Purse(self.dynamics.fidelities.costs)
        self._fidelities = np.arange(FULL, len(self._purse.costs) - 1)
        self._under_way: list[Start] = []
        self._shortlist: Ints = np.zeros(0, np.int64)  # of the latest state to choose from
        for fidelity in self.leaf_returns.fidelities():  # from before a move
            self._purse.results[fidelity] += 1

    def allow(self, money: float, trials: float) -> None:
        self._purse.money = money
        self._purse.trials = trials

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        surrogate = self._surrogate()
        size = SHORTLIST // len(self._fidelities)
        view = dense_view(self.cut.tree, surrogate.belief, self.cut.all_leaves, rng, size, size)
        leaves = surrogate.leaves.at(view.leaves)
        numbers = leaves.labels[:, 0]
        labels = np.concatenate([labels_at(numbers, f) for f in self._fidelities.tolist()])
        inputs = Inputs.of(np.tile(leaves.points, (len(self._fidelities), 1)), labels)
        belief = DenseBelief(surrogate.process.at(inputs))
        for start in self._under_way:
            label = labels_at(self.leaf_returns.numbers_of(start.state), start.fidelity)
            for leaf in np.flatnonzero(np.isin(labels, label)).tolist():
                belief.fantasise(leaf)
        tree = with_loose_leaves(view.tree, len(labels) - len(view.leaves))
        state = KnowledgeState(self._model, len(labels), rng, belief=belief, tree=tree)
        if n:
            self._shortlist = view.leaves
            self._restrict(state)
        return state

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        """Return the rules of a plain tree, with the policy's values divided by their costs."""
        values: dict[type, list[ValueFunction]] = {Phi: [], Psi: ["psi"]}
        costs = np.repeat(self._purse.costs[self._fidelities], len(self._shortlist))
        weighed = [_PerCost(value, costs) for value in values.get(type(policy), ["linear psi"])]
        if self.cut.tree.deterministic:
            weighed = []
        plain = super().rules(policy)
        if plain[0] is not policy:
            return [LeastKnown()]
        return [*weighed, _PerCost("phi", costs), *plain[1:]]

    def worth(self, state: KnowledgeState, cost: float) -> bool:
        """Return whether measurements at some one fidelity would gain more than they cost."""
        fidelities = np.repeat(self._fidelities, state.num_leaves // len(self._fidelities))
        for fidelity in self._fidelities:
            own = KnowledgeState(
                self._model, state.num_leaves, state.rng, belief=state.belief, tree=state.tree
            )
            own.forbid(fidelities != fidelity)
            if own.open and stopping.worth(own, cost * self._purse.costs[fidelity]):
                return True
        return False

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        steps, place = divmod(leaves[0], len(self._shortlist))
        (start,) = super().start([int(self._shortlist[place])], state)
        return [self._at(start, int(self._fidelities[steps]))]

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        if not self._purse.allowed(self.leaf_returns.trust)[FULL]:
            return []
        return [self._at(start, FULL) for start in super().unguided(n, rng)]

    def resume_at(self, trajectory: Trajectory, fidelity: int) -> Start:
        return self._at(self.resume(trajectory), fidelity)

    def release(self, start: Start) -> None:
        super().release(start)
        self._purse.pending[start.fidelity] -= 1
        self._under_way = [other for other in self._under_way if other.origin is not start.origin]

    def leaves(self) -> Leaves:
        """Return the leaves, whose GP has the cheap results among its training rows."""
        return replace(super().leaves(), single_targets=None)

    @property
    def learning(self) -> Learning:
        return super().learning._replace(
            ready=self._purse.calibrated, price=self._purse.costs[FULL]
        )

    def _observe(self, start: Start, result: Result) -> Trajectory:
        self._purse.results[start.fidelity] += 1
        self._fitted = None
        if start.fidelity == FULL:
            return super()._observe(start, result)
        self._results += 1
        self._backoff.succeed(start.origin.edges)
        self.leaf_returns.record(start.origin, result)
        return ()

    def _update(self) -> None:
        super()._update()
        self._surrogate()  # now, so that looking at a search cannot change what it does

    def _fail(self, start: Start) -> None:
        self._purse.failures[start.fidelity] += 1
        if start.fidelity == FULL:
            super()._fail(start)
        else:
            self._backoff.fail(self.cut.leaf_at.keys() & start.origin.edges)

    def _restrict(self, state: KnowledgeState) -> None:
        """Rule out what the purse does not allow, and put off the leaves that are resting."""
        fidelities = np.repeat(self._fidelities, len(self._shortlist))
        state.forbid(~self._purse.allowed(self.leaf_returns.trust)[fidelities])
        for resting in (self._backoff.waiting(self.cut.edges), self.leaf_returns.resting(self.cut)):
            if resting is not None:
                state.avoid(np.tile(resting[self._shortlist], len(self._fidelities)))
        if self._purse.on_last_result:  # the rest of the money has no other use
            state.avoid(fidelities == FULL)
        if not self._surrogate().learner.guides:  # any result may give the GP its scale
            costs = self._purse.costs[fidelities]
            state.avoid(costs > costs.min())

    def _at(self, start: Start, fidelity: int) -> Start:
        self._purse.open(fidelity)
        self._under_way.append(start._replace(fidelity=fidelity))
        return self._under_way[-1]


class _PerCost(SelectionRule):
    """The measurement of highest value for its cost, if any has a value."""

    def __init__(self, value: ValueFunction, costs: Floats) -> None:
        self._value = value
        self._costs = costs

    def select(self, state: KnowledgeState) -> int | None:
        logs = log_voc_per_cost(state.dense(), self._costs, self._value, state.rng)
        leaf = state.best(logs)
        return None if leaf is None or logs[leaf] == -np.inf else leaf
