"""Candidates for any problem: good trajectories are played again with a change."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpvoc.core.encoders import Encoder
from gpvoc.extensions.designs.candidates.base import MAX_ROOT_ACTIONS, Pool, Source
from gpvoc.extensions.designs.candidates.grid import REDRAWN, step_sizes
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.survey import MAX_LENGTH
from gpvoc.problem.trajectory import Trajectory

POOL_SIZE, POOL_STEPS = 320, 2400  # a pool of long trajectories has fewer
CROSSED, RANDOM = 0.15, 0.12  # the shares of a pool that are not mutants


class _Mutated(NamedTuple):
    """A wish for any action but this one."""

    action: Action


class Mutations(Source):
    """Mutates and crosses trajectories through the problem's own `actions`."""

    def __init__(
        self,
        rooted: RootedProblem,
        encoder: Encoder,
        declared: Declaration | None,
        random: Sequence[Trajectory],
        size: float,
    ) -> None:
        super().__init__(rooted, encoder)
        self._declared = declared
        self.size = size
        self.sample = self._sample_from(list(filter(self._allows, random)))

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        found = {parent.key: parent.trajectory for parent in parents}
        sign = self.rooted.dynamics.sign(self.rooted.root)
        steps = 0
        for _ in range(int(POOL_SIZE * effort)):
            if (trajectory := self._variation(parents, rng)) is not None:
                offset, weight = self.rooted.discounted(trajectory)
                key = trajectory[-1].state, weight
                if key not in found or sign * offset > sign * self.rooted.discounted(found[key])[0]:
                    found[key] = trajectory
            steps += len(trajectory) if trajectory else MAX_LENGTH // 8
            if steps > POOL_STEPS * effort:
                break
        designs = self.designs(list(found.values()))
        new = [design for design in designs if design.key not in observations.numbers]
        return Pool(
            np.array([design.point for design in new]).reshape(len(new), len(self.encoder.columns)),
            np.array([design.terms for design in new]).reshape(len(new), 2),
            new.__getitem__,
            [design for design in designs if design.key in observations.numbers],
        )

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        options = self.rooted.dynamics.options(self.rooted.root)
        path = design.path
        actions = () if isinstance(options, Interval) else options[:MAX_ROOT_ACTIONS]
        found = [self._play((), [action, *path[1:]], path, rng) for action in actions]
        return self.designs(list(filter(None, found)))

    def _allows(self, trajectory: Trajectory) -> bool:
        return self._declared is None or self._declared.allows(trajectory)

    def _variation(self, parents: Sequence[Design], rng: np.random.Generator) -> Trajectory | None:
        kind = rng.random()
        if not parents or kind < RANDOM:
            return self._play((), (), (), rng)
        one, two = (parents[int(rng.random() * len(parents))] for _ in range(2))
        path = one.path
        if kind < RANDOM + CROSSED:
            mixed = [a if rng.random() < 0.5 else b for a, b in zip(path, two.path, strict=False)]
            return self._play((), [*mixed, *path[len(mixed) :]], path, rng)
        changed = {int(rng.random() * len(path)) for _ in range(rng.geometric(0.6))}
        wishes = [_Mutated(a) if depth in changed else a for depth, a in enumerate(path)]
        return self._play(one.trajectory[: min(changed)], wishes, path, rng)

    def _play(
        self,
        start: Trajectory,
        wishes: Sequence[Any],
        spare: Sequence[Action],
        rng: np.random.Generator,
    ) -> Trajectory | None:
        """Go on from `start`, taking each step's wish if it is open.

        Otherwise it takes a `spare` action that the trajectory lacks, so that in an ordering a
        change is a swap. Returns None if the design is forbidden, or does not end in time.
        """
        dynamics = self.rooted.dynamics
        steps = list(start)
        state = steps[-1].state if steps else self.rooted.root
        while options := dynamics.options(state):
            if len(steps) == min(dynamics.max_depth, MAX_LENGTH):
                return None
            wish = wishes[len(steps)] if len(steps) < len(wishes) else _Mutated(None)
            if isinstance(wish, _Mutated):
                wish = _mutated(wish.action, options, rng)
            elif wish not in options:
                used = {*(step.action for step in steps), *spare[len(steps) + 1 :]}
                left = [action for action in spare if action not in used and action in options]
                wish = left[0] if left else random_action(options, rng)
            steps.append(self.rooted.likeliest(state, wish))
            state = steps[-1].state
        return steps if self._allows(steps) else None


def _mutated(action: Action, options: Sequence[Action] | Interval, rng: np.random.Generator) -> Any:
    if action not in options or rng.random() < REDRAWN:
        return random_action(options, rng)
    step_size = step_sizes(rng.random())
    if isinstance(options, Interval):
        unit = normaliser(options)
        return unit.at(unit.units(np.ravel(action)) + step_size * rng.standard_normal(unit.size))
    near = isinstance(action, Real) and rng.random() < 0.5
    hop = 1 + int((step_size if near else rng.random()) * (len(options) - 1))
    return options[(options.index(action) + (hop if rng.random() < 0.5 else -hop)) % len(options)]
