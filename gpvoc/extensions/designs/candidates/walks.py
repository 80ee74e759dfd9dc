"""Candidates for any problem: good lines are played again with a change, through its `actions`."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from gpvoc.extensions.designs.candidates.base import MOST_ROOT_ACTIONS, Pool, Source
from gpvoc.extensions.designs.candidates.lattice import STRIDES
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.survey import LONGEST_LINE
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import random_action
from gpvoc.problem.trajectory import Trajectory

WALKS, WALK_STEPS = 320, 2400  # at one time; long lines get fewer
CROSSES, STRANGERS = 0.15, 0.12


class Walks(Source):
    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        found = {parent.key: parent.line for parent in parents}
        sign, steps = self.moves.dynamics.sign(self.moves.root), 0
        for _ in range(int(WALKS * effort)):
            if (line := self._variation(parents, rng)) is not None:
                offset, weight = self.moves.worth(line)
                other = found.setdefault((line[-1].state, weight), line)
                if other is not line and sign * (offset - self.moves.worth(other)[0]) > 0:
                    found[line[-1].state, weight] = line
            if (steps := steps + len(line or range(LONGEST_LINE // 8))) > WALK_STEPS * effort:
                break
        designs = self.designs(list(found.values()))
        new = [design for design in designs if design.key not in observations.numbers]
        return Pool(
            np.array([design.point for design in new]).reshape(len(new), len(self.encoder.columns)),
            np.array([design[2:] for design in new]).reshape(len(new), 2),
            new.__getitem__,
            [design for design in designs if design.key in observations.numbers],
        )

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        options, path = self.moves.dynamics.options(self.moves.root), design.path
        actions = () if isinstance(options, Interval) else options[:MOST_ROOT_ACTIONS]
        lines = [self._walk((), [action, *path[1:]], path, rng) for action in actions]
        return self.designs(list(filter(None, lines)))

    def _variation(self, parents: Sequence[Design], rng: np.random.Generator) -> Trajectory | None:
        kind = rng.random()
        if not parents or kind < STRANGERS:
            return self._walk((), (), (), rng)
        one, two = (parents[int(rng.random() * len(parents))] for _ in range(2))
        path = one.path
        if kind < STRANGERS + CROSSES:
            mixed = [a if rng.random() < 0.5 else b for a, b in zip(path, two.path, strict=False)]
            return self._walk((), [*mixed, *path[len(mixed) :]], path, rng)
        changed = {int(rng.random() * len(path)) for _ in range(rng.geometric(0.6))}
        wishes = [_Change(a) if depth in changed else a for depth, a in enumerate(path)]
        return self._walk(one.line[: min(changed)], wishes, path, rng)

    def _walk(
        self,
        start: Trajectory,
        wishes: Sequence[Any],
        spare: Sequence[Action],
        rng: np.random.Generator,
    ) -> Trajectory | None:
        """Go on from `start`, taking each step's wish if it is open.

        Otherwise take a `spare` action that the line lacks, so that in an ordering a change is a
        swap. None if the line does not end in time.
        """
        moves, line = self.moves, list(start)
        state = line[-1].state if line else moves.root
        while options := moves.dynamics.options(state):
            if len(line) == min(moves.dynamics.max_depth, LONGEST_LINE):
                return None
            wish = wishes[len(line)] if len(line) < len(wishes) else _Change(None)
            if isinstance(wish, _Change):
                wish = _changed(wish.action, options, rng)
            elif wish not in options:
                used = {*(step.action for step in line), *spare[len(line) + 1 :]}
                left = [action for action in spare if action not in used and action in options]
                wish = left[0] if left else random_action(options, rng)
            line.append(moves.likeliest(state, wish))
            state = line[-1].state
        return line if moves.allows(line) else None


class _Change:
    def __init__(self, action: Action) -> None:
        self.action = action


def _changed(action: Action, options: Sequence[Action] | Interval, rng: np.random.Generator) -> Any:
    if action not in options or rng.random() < 0.3:
        return random_action(options, rng)
    stride = STRIDES[0] * (STRIDES[1] / STRIDES[0]) ** rng.random()
    if isinstance(options, Interval):
        scale = normaliser(options)
        return scale.at(scale.units(np.ravel(action)) + stride * rng.standard_normal(scale.size))
    near = isinstance(action, Real) and rng.random() < 0.5
    hop = 1 + int((stride if near else rng.random()) * (len(options) - 1))
    return options[(options.index(action) + (hop if rng.random() < 0.5 else -hop)) % len(options)]
