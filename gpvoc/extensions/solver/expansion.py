"""Which states to expand next, so that proofs come soon.

To *expand* a state is to fetch the outcomes of its actions from `transitions`. A unit of flow
starts at the root. At each state it divides evenly among the actions whose bounds still matter, and
then among their outcomes by probability. It stops at the actions that have not been explored. The
states where the most flow stops are expanded first.

The flow serves one player, the *prover*, whose guaranteed value is to rise. In a game there is a
second flow for the opponent, which tries to refute the root's likeliest moves. In a puzzle, most of
the flow follows the best path so far.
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

# An allowance is spent in about this many passes, so that each can use the bounds of the last.
PASSES = 6
# A pass may fetch at least this many outcomes, since updating the bounds after it takes time.
MIN_PASS = 24


def explore(
    graph: Graph, proofs: Proofs, allowance: float, root_shares: Floats, incumbent_share: float
) -> None:
    """Expand states and update the bounds in turns, until the root is solved or the allowance ends.

    Args:
        allowance: The value of `graph.fetched`, the count of fetched outcomes, at which to stop.
        root_shares: `[actions]` how likely each root action is to be played, up to a factor. The
            opponent's flow is divided by these.
        incumbent_share: The share of the flow that follows a puzzle's best path at each step.
    """
    proofs.update()
    stride = max((allowance - graph.fetched) / PASSES, MIN_PASS)
    for _ in range(4 * PASSES):  # a pass ends early when it runs out of states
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
    """Expand the states of the greatest flow, until `graph.fetched` reaches the `limit`."""
    mover = graph.sign[0]
    even = np.ones(len(root_shares))
    flows, depths = _flows(proofs.flat, proofs.layers, mover, even, incumbent_share)
    adversarial = -mover in graph.sign
    if adversarial:  # also try to refute the moves that are likely to be played
        threats, threat_depths = _flows(proofs.flat, proofs.layers, -mover, root_shares, 0.0)
        flows = flows + threats
        depths = np.maximum(depths, threat_depths)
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
            # Without an opponent, the flow goes straight on to the new states. In a game, the next
            # update of the bounds will rule most of them out, so they wait for it.
            if not adversarial:
                for probability, after, *_ in outcomes:
                    heapq.heappush(queue, (priority * probability / width, after, depth + 1))


@compiled
def _flows(
    graph: FlatGraph, layers: Layers, prover: int, root_shares: Floats, incumbent_share: float
) -> tuple[Floats, Ints]:
    """Return the `[states]` flow that stops at each state, and the least depth where it does.

    Args:
        prover: The sign of the player whose guarantee is to improve.
        root_shares: `[actions]` factors on the shares of the root's actions.
        incumbent_share: The share that is set aside for the action of the best finite guarantee.
    """
    flow = np.zeros(len(layers.states))
    flow[0] = 1.0
    arrived = np.zeros(len(graph.sign))
    depths = np.zeros(len(graph.sign), np.int64)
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
                action = graph.first_action[state] + choice
                part = flow[pair] * shares[choice]
                if graph.first_outcome[action] == graph.last_outcome[action]:
                    arrived[state] += part
                for outcome in range(graph.first_outcome[action], graph.last_outcome[action]):
                    below = pair_of(layers, graph.successor[outcome], depth + 1)
                    flow[below] += part * graph.probability[outcome]
    return arrived, depths


@compiled
def _shares(bounds: Floats, sign: int, prover: int, depth: int) -> Floats:
    """Return 1 for each of a state's actions that is worth exploring for the prover, and else 0.

    Where the prover moves, those are the actions that may beat its guarantee. Where the opponent
    moves, they are those that hold that guarantee down. An action of known value is never one.
    """
    guarantees = prover * bounds[:, LOW if prover > 0 else HIGH]
    matters = contenders(bounds, sign) if sign == prover else guarantees == guarantees.min()
    shares = np.where(matters & (bounds[:, LOW] < bounds[:, HIGH]), 1.0, 0.0)
    if depth and sign != prover and matters.all():
        # All of the opponent's replies are equally open. If one of them holds, the others do not
        # matter, so only the first is explored.
        shares[shares.argmax() + 1 :] = 0
    return shares
