"""Sparse sampling (Kearns et al., 2002): all of a tree's top, and a few lines on from there."""

from collections.abc import Sequence

import numpy as np

from gpvoc.extensions.designs.subproblem import Subproblem
from gpvoc.extensions.designs.survey import LONGEST_LINE
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import Chances, RootedProblem, random_action
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory

WIDTH = 128  # states in the last full layer
LEAVES = 256
TRIED_IN_INTERVAL, LEAST_SAMPLES = 6, 16
WHIM = 0.25  # the share of a plan's steps that a variation changes


def sparse_sample(
    moves: RootedProblem, plans: Sequence[Trajectory], samples: int, rng: np.random.Generator
) -> tuple[Subproblem, bool]:
    """The lines follow good `plans`, and have common random numbers so that they can be compared.

    Args:
        samples: Of each root action, if the problem can only be sampled; half as many each level.

    Returns:
        The subproblem, and whether it has every action, so that no plan or chance shaped it.
    """
    subproblem, layer, depth = Subproblem(moves), [moves.root], 0
    drawn = False
    while layer and depth < min(moves.dynamics.max_depth, LONGEST_LINE):
        count = max(samples >> depth, LEAST_SAMPLES)
        if (found := _expand(moves, layer, depth, plans, count, rng)) is None:
            break
        drawn |= any(isinstance(moves.dynamics.options(state), Interval) for state in layer)
        for state, outcomes in found:
            subproblem.keep(state, outcomes[0][1].action, outcomes, depth)
        layer = list(dict.fromkeys(s.state for _, outcomes in found for _, s in outcomes))
        layer, depth = [state for state in layer if moves.dynamics.options(state)], depth + 1
    common = int(rng.integers(2**52))
    for variation in range(max(LEAVES // max(len(layer), 1), 1) if layer else 0):
        plan = [step.action for step in plans[variation % len(plans)]] if plans else []
        whims = int(rng.integers(2**52)), WHIM * (variation >= len(plans))
        for state in layer:
            _finish(subproblem, moves, state, depth, plan, common, *whims)
    return subproblem, not (layer or drawn)


def _expand(
    moves: RootedProblem,
    layer: list[State],
    depth: int,
    plans: Sequence[Trajectory],
    samples: int,
    rng: np.random.Generator,
) -> list[tuple[State, Chances]] | None:
    """All outcomes of all actions of a layer; None if below the root they are too many."""
    found: list[tuple[State, Chances]] = []
    reached: set[State] = set()
    for state in layer:
        if isinstance(options := moves.dynamics.options(state), Interval):
            planned = [p[depth].action for p in plans if p[depth:] and p[depth].action in options]
            drawn = [random_action(options, rng) for _ in range(TRIED_IN_INTERVAL)]
            options = list(dict.fromkeys(planned + drawn))
        for action in options:
            found.append((state, moves.outcomes(state, action, samples)))
            reached.update(step.state for _, step in found[-1][1])
            if depth and len(reached) > WIDTH:
                return None
    return found


def _finish(
    subproblem: Subproblem,
    moves: RootedProblem,
    state: State,
    depth: int,
    plan: Sequence[Action],
    common: int,
    seed: int,
    whim: float,
) -> None:
    dynamics, rng = moves.dynamics, generator(seed)
    while depth < min(dynamics.max_depth, LONGEST_LINE) and (options := dynamics.options(state)):
        planned = rng.random() >= whim and depth < len(plan) and plan[depth] in options
        action = plan[depth] if planned else random_action(options, rng)
        kept = subproblem.kept(state, action) or [(1.0, moves.draw(state, action, common + depth))]
        subproblem.keep(state, action, kept, depth)
        state, depth = kept[0][1].state, depth + 1
