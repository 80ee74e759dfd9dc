"""Sparse sampling (Kearns et al., 2002): all of a tree's top, and a few trajectories from there."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.extensions.designs.subproblem import Moves, cut_through
from gpvoc.extensions.designs.survey import MAX_LENGTH
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import Distribution, RootedProblem, random_action
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory

WIDTH = 128  # states in the last full layer
LEAVES = 256  # about so many trajectories go on from there
TRIED_IN_INTERVAL, MIN_SAMPLES = 6, 16
MUTATION_RATE = 0.25  # the share of a plan's steps that a variation changes


def sparse_sample(
    rooted: RootedProblem, plans: Sequence[Trajectory], samples: int, rng: np.random.Generator
) -> tuple[Cut, bool]:
    """Sample a tree whose trajectories follow good `plans`, under common random numbers.

    Args:
        samples: How often a sampled root action is taken. It halves with each level.

    Returns:
        Its cut, and whether it has every action, so that no plan or chance shaped it.
    """
    moves: Moves = defaultdict(dict)
    layer = [rooted.root]
    depth = 0
    drawn = False
    while layer and depth < min(rooted.dynamics.max_depth, MAX_LENGTH):
        count = max(samples >> depth, MIN_SAMPLES)
        if (found := _expand(rooted, layer, depth, plans, count, rng)) is None:
            break
        drawn |= any(isinstance(rooted.dynamics.options(state), Interval) for state in layer)
        for state, outcomes in found:
            moves[state].setdefault(outcomes[0][1].action, outcomes)
        layer = list(dict.fromkeys(s.state for _, outcomes in found for _, s in outcomes))
        layer, depth = [state for state in layer if rooted.dynamics.options(state)], depth + 1
    if not layer:
        return cut_through(rooted, moves, depth), not drawn
    common = int(rng.integers(2**52))
    deepest = depth
    for variation in range(max(LEAVES // len(layer), 1)):
        plan = [step.action for step in plans[variation % len(plans)]] if plans else []
        seed, rate = int(rng.integers(2**52)), MUTATION_RATE if variation >= len(plans) else 0.0
        for state in layer:
            deepest = max(deepest, _finish(moves, rooted, state, depth, plan, common, seed, rate))
    return cut_through(rooted, moves, deepest), False


def _expand(
    rooted: RootedProblem,
    layer: list[State],
    depth: int,
    plans: Sequence[Trajectory],
    samples: int,
    rng: np.random.Generator,
) -> list[tuple[State, Distribution]] | None:
    """Return all outcomes of a layer's actions, or None if below the root they are too many."""
    found: list[tuple[State, Distribution]] = []
    reached: set[State] = set()
    for state in layer:
        if isinstance(options := rooted.dynamics.options(state), Interval):
            planned = [p[depth].action for p in plans if p[depth:] and p[depth].action in options]
            drawn = [random_action(options, rng) for _ in range(TRIED_IN_INTERVAL)]
            options = list(dict.fromkeys(planned + drawn))
        for action in options:
            found.append((state, rooted.outcomes(state, action, samples)))
            reached.update(step.state for _, step in found[-1][1])
            if depth and len(reached) > WIDTH:
                return None
    return found


def _finish(
    moves: Moves,
    rooted: RootedProblem,
    state: State,
    depth: int,
    plan: Sequence[Action],
    common: int,
    seed: int,
    mutation_rate: float,
) -> int:
    """Add the moves of a plan, with mutations, from a state to the end. Return the depth there."""
    dynamics, rng = rooted.dynamics, generator(seed)
    while depth < min(dynamics.max_depth, MAX_LENGTH) and (options := dynamics.options(state)):
        planned = rng.random() >= mutation_rate and depth < len(plan) and plan[depth] in options
        action = plan[depth] if planned else random_action(options, rng)
        if action not in moves[state]:
            moves[state][action] = [(1.0, rooted.draw(state, action, common + depth))]
        _, step = moves[state][action][0]
        state = step.state
        depth += 1
    return depth
