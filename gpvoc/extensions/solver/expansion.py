"""Which states to expand next, so that proofs come soonest.

A bound moves if one action moves it at its owner's nodes, and only if all that hold it in place do
at the opponent's. Counting the expansions that this takes gives conspiracy numbers (McAllester,
1988), and a flow from the root along the cheapest ways ranks the unexplored states.
"""

import heapq

import numpy as np

from gpvoc.arrays import Floats, Ints, compiled
from gpvoc.extensions.solver.proofs import (
    HIGH,
    LOW,
    Layers,
    Proofs,
    contenders,
    look_up,
    pair_of,
    surest,
    untouched,
)
from gpvoc.problem.graph import FlatGraph, Graph

ROUNDS, LEAST_ROUND = 6, 24  # into which an allowance is cut, and the least outcomes in one
INCUMBENT_SHARE = 0.95  # of the flow, in a puzzle, that follows the best line found
SHARPNESS = 2.0  # the flow to an action falls with this power of the work that it takes


def explore(graph: Graph, proofs: Proofs, allowance: float, root_shares: Floats) -> None:
    """Expand and prove in turns, until the root is solved or `graph.fetched` is `allowance`."""
    proofs.update()
    stride = max((allowance - graph.fetched) / ROUNDS, LEAST_ROUND)
    for _ in range(4 * ROUNDS):  # a round ends early when it runs out of states
        before = graph.fetched
        if proofs.solved or before >= allowance:
            return
        _expand(graph, proofs, min(before + stride, allowance), root_shares)
        if graph.fetched == before:
            return
        proofs.update()


def _expand(graph: Graph, proofs: Proofs, limit: float, root_shares: Floats) -> None:
    """Expand the states of greatest flow."""
    mover = graph.sign[0]
    share = INCUMBENT_SHARE if graph.puzzle_like else 0.0
    reach, depths = _reach(proofs.flat, proofs.layers, mover, np.ones(len(root_shares)), share)
    adversarial = -mover in graph.sign
    if adversarial:  # also try to refute the moves that are likely to be played
        threat, threat_depths = _reach(proofs.flat, proofs.layers, -mover, root_shares, 0.0)
        reach, depths = reach + threat, np.maximum(depths, threat_depths)
    states = np.flatnonzero(reach)
    queue = list(
        zip((-reach[states]).tolist(), states.tolist(), depths[states].tolist(), strict=True)
    )
    heapq.heapify(queue)
    while queue and graph.fetched < limit:
        priority, state, depth = heapq.heappop(queue)
        width = len(graph.actions[state]) if depth < graph.dynamics.max_depth else 0
        for choice in range(width):
            if not graph.known_outcomes(state, choice):
                outcomes = graph.outcomes(state, choice)
                # In a game, most of what lies below will be cut off once the proofs have seen this.
                for probability, after, _, _ in () if adversarial else outcomes:
                    heapq.heappush(queue, (priority * probability / width, after, depth + 1))


@compiled
def _reach(
    graph: FlatGraph, layers: Layers, prover: int, root_shares: Floats, incumbent_share: float
) -> tuple[Floats, Ints]:
    """The flow that meets an unexplored action in each state, and the least depth where it does.

    Args:
        prover: The sign of the player whose guarantee is to improve.
    """
    work = np.ones(len(layers.states))
    for depth in range(len(layers.first) - 3, 0, -1):
        for pair in range(layers.first[depth], layers.first[depth + 1]):
            state = layers.states[pair]
            sign = graph.sign[state]
            if layers.bounds[pair, LOW] == layers.bounds[pair, HIGH]:
                work[pair] = np.inf
            elif untouched(graph, state):
                work[pair] = (
                    1
                    if sign == prover
                    else graph.first_action[state + 1] - graph.first_action[state]
                )
            else:
                works = _action_work(graph, layers, work, state, depth, prover)[0]
                work[pair] = works.min() if sign == prover else works.sum() or np.inf

    flow = np.zeros(len(layers.states))
    flow[0] = 1.0
    reach, depths = np.zeros(len(graph.sign)), np.zeros(len(graph.sign), np.int64)
    for depth in range(len(layers.first) - 2):
        for pair in range(layers.first[depth], layers.first[depth + 1]):
            state = layers.states[pair]
            if flow[pair] == 0 or layers.bounds[pair, LOW] == layers.bounds[pair, HIGH]:
                continue
            if untouched(graph, state):
                depths[state] = depths[state] if reach[state] else depth
                reach[state] += flow[pair]
                continue
            works, bounds = _action_work(graph, layers, work, state, depth, prover)
            shares = np.where(works > 0, works**-SHARPNESS, 0.0)
            if depth == 0:
                shares *= root_shares
            elif graph.sign[state] != prover and works.min() > 0:
                # No reply has fallen yet, and if one holds, the others do not matter.
                shares[np.arange(len(shares)) != shares.argmax()] = 0
            best = surest(bounds, prover)
            if shares[best] and np.isfinite(bounds[best, LOW if prover > 0 else HIGH]):
                shares[best] += shares.sum() * incumbent_share / (1 - incumbent_share)
            shares /= shares.sum() or 1.0
            for choice in np.flatnonzero(shares):
                action, part = graph.first_action[state] + choice, shares[choice]
                if graph.first_outcome[action] == graph.last_outcome[action]:
                    depths[state] = depths[state] if reach[state] else depth
                    reach[state] += flow[pair] * part
                for outcome in range(graph.first_outcome[action], graph.last_outcome[action]):
                    below = pair_of(layers, graph.successor[outcome], depth + 1)
                    flow[below] += flow[pair] * part * graph.probability[outcome]
    return reach, depths


@compiled
def _action_work(
    graph: FlatGraph, layers: Layers, work: Floats, state: int, depth: int, prover: int
) -> tuple[Floats, Floats]:
    """The expansions that each action takes to move its bound, and the actions' bounds.

    An action that does not matter takes infinitely many for the prover, and none for the opponent.
    """
    bounds, sign = look_up(graph, layers, state, depth), graph.sign[state]
    guarantee = prover * bounds[:, LOW if prover > 0 else HIGH]
    matters = contenders(bounds, sign) if sign == prover else guarantee == guarantee.min()
    works = np.full(len(bounds), np.inf if sign == prover else 0.0)
    for choice in np.flatnonzero(matters):
        action = graph.first_action[state] + choice
        outcomes = range(graph.first_outcome[action], graph.last_outcome[action])
        works[choice] = np.inf if len(outcomes) else 1.0
        for outcome in outcomes:
            below = pair_of(layers, graph.successor[outcome], depth + 1)
            works[choice] = min(works[choice], work[below])
    return works, bounds
