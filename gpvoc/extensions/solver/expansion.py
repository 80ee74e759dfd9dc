"""Which states to expand next, so that proofs come soon.

A unit of flow starts at the root, and divides evenly among the actions whose bounds still matter.
The unexplored states that it reaches most are expanded first.
"""

import heapq

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled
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

ROUNDS, MIN_ROUND = 6, 24  # into which an allowance is cut, and the fewest outcomes in one


def explore(
    graph: Graph, proofs: Proofs, allowance: float, root_shares: Floats, incumbent_share: float
) -> None:
    """Expand and prove in turns, until the root is solved or `graph.fetched` is `allowance`.

    Args:
        root_shares: `[actions]` how likely each is to be played, and so how worth refuting.
        incumbent_share: The share of the flow that follows a puzzle's best path.
    """
    proofs.update()
    stride = max((allowance - graph.fetched) / ROUNDS, MIN_ROUND)
    for _ in range(4 * ROUNDS):  # a round ends early when it runs out of states
        before = graph.fetched
        if proofs.solved or before >= allowance:
            return
        share = incumbent_share if graph.puzzle_like else 0.0
        _expand(graph, proofs, min(before + stride, allowance), root_shares, share)
        if graph.fetched == before:
            return
        proofs.update()


def _expand(
    graph: Graph, proofs: Proofs, limit: float, root_shares: Floats, incumbent_share: float
) -> None:
    """Expand the states of greatest flow."""
    mover, even = graph.sign[0], np.ones(len(root_shares))
    flows, depths = _flows(proofs.flat, proofs.layers, mover, even, incumbent_share)
    adversarial = -mover in graph.sign
    if adversarial:  # also try to refute the moves that are likely to be played
        threats, threat_depths = _flows(proofs.flat, proofs.layers, -mover, root_shares, 0.0)
        flows, depths = flows + threats, np.maximum(depths, threat_depths)
    states = np.flatnonzero(flows)
    priorities = (-flows[states]).tolist()
    queue = list(zip(priorities, states.tolist(), depths[states].tolist(), strict=True))
    heapq.heapify(queue)
    while queue and graph.fetched < limit:
        priority, state, depth = heapq.heappop(queue)
        width = len(graph.actions[state]) if depth < graph.dynamics.max_depth else 0
        for choice in range(width):
            if graph.known_outcomes(state, choice):
                continue
            outcomes = graph.outcomes(state, choice)
            # In a game, most of what lies below will be cut off once the proofs have seen this.
            if not adversarial:
                for probability, after, *_ in outcomes:
                    heapq.heappush(queue, (priority * probability / width, after, depth + 1))


@compiled
def _flows(
    graph: FlatGraph, layers: Layers, prover: int, root_shares: Floats, incumbent_share: float
) -> tuple[Floats, Ints]:
    """Return the flow into each state's unexplored actions, and the least depth where it arrives.

    Args:
        prover: The sign of the player whose guarantee is to improve.
    """
    flow = np.zeros(len(layers.states))
    flow[0] = 1.0
    arrived, depths = np.zeros(len(graph.sign)), np.zeros(len(graph.sign), np.int64)
    for depth in range(len(layers.first) - 2):
        for pair in range(layers.first[depth], layers.first[depth + 1]):
            state = layers.states[pair]
            if flow[pair] == 0 or layers.bounds[pair, LOW] == layers.bounds[pair, HIGH]:
                continue
            if not arrived[state]:
                depths[state] = depth
            if untouched(graph, state):
                arrived[state] += flow[pair]
                continue
            bounds = look_up(graph, layers, state, depth)
            shares = _shares(bounds, graph.sign[state], prover, depth)
            if depth == 0:
                shares *= root_shares
            best = surest(bounds, prover)
            if shares[best] and np.isfinite(bounds[best, LOW if prover > 0 else HIGH]):
                shares[best] += shares.sum() * incumbent_share / (1 - incumbent_share)
            shares /= shares.sum() or 1.0
            for choice in np.flatnonzero(shares):
                action, part = graph.first_action[state] + choice, flow[pair] * shares[choice]
                if graph.first_outcome[action] == graph.last_outcome[action]:
                    arrived[state] += part
                for outcome in range(graph.first_outcome[action], graph.last_outcome[action]):
                    below = pair_of(layers, graph.successor[outcome], depth + 1)
                    flow[below] += part * graph.probability[outcome]
    return arrived, depths


@compiled
def _shares(bounds: Floats, sign: int, prover: int, depth: int) -> Floats:
    """Return 1 for each of a state's actions that is worth exploring for the prover, and else 0."""
    guarantees = prover * bounds[:, LOW if prover > 0 else HIGH]
    matters = contenders(bounds, sign) if sign == prover else guarantees == guarantees.min()
    shares = np.where(matters & (bounds[:, LOW] < bounds[:, HIGH]), 1.0, 0.0)
    if depth and sign != prover and matters.all():
        # No reply has fallen yet, and if one holds, the others do not matter.
        shares[shares.argmax() + 1 :] = 0
    return shares
