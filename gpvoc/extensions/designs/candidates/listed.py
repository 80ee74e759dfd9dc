"""Candidates from a list of all designs."""

from collections.abc import Hashable, Sequence

import numpy as np

from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

LISTED = 2048  # designs that are all scored at every step
NEIGHBOURS = 64  # of each parent, in a longer list


class Listed(Source):
    def __init__(self, moves: RootedProblem, encoder: Encoder, lines: Sequence[Trajectory]) -> None:
        super().__init__(moves, encoder)
        self.all = self.designs(lines)
        self.complete = len(lines) <= LISTED
        self._points = np.array([design.point for design in self.all])
        self._terms = np.array([design[2:] for design in self.all])
        self._rows = {design.key: row for row, design in enumerate(self.all)}

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        known = [self._rows[key] for key in observations.numbers if key in self._rows]
        rows = np.delete(np.arange(len(self.all)), known)
        if len(rows) > LISTED * max(effort, 1):
            chosen = [rng.choice(rows, int(LISTED * effort / 2), replace=False)]
            points, categorical = self._points[rows], self.encoder.columns.categorical
            for parent in parents[:16]:
                apart = np.abs(points - parent.point)
                distances = np.where(categorical, apart > 0, apart).sum(axis=1)
                distances += 1e-6 * rng.random(len(rows))
                chosen.append(rows[np.argpartition(distances, NEIGHBOURS)[:NEIGHBOURS]])
            rows = np.unique(np.concatenate(chosen))
        shortcuts = [self.all[row] for row in known] if self._terms[:, 0].any() else []
        return Pool(self._points[rows], self._terms[rows], lambda i: self.all[rows[i]], shortcuts)

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        if self.complete:
            return []
        return list({other.line[0].action: other for other in self.all}.values())[:LISTED]


class NotPlainError(Exception):
    """The problem has chance, an opponent, or a line that ends without a payoff."""


def list_lines(moves: RootedProblem) -> list[Trajectory] | None:
    """The best line to each terminal state; None if there are too many."""
    dynamics, sign = moves.dynamics, moves.dynamics.sign(moves.root)
    layer: dict[State, tuple[float, Trajectory]] = {moves.root: (0.0, ())}
    ends: dict[Hashable, tuple[float, Trajectory]] = {}
    weight, steps = 1.0, 0
    while layer:
        below: dict[State, tuple[float, Trajectory]] = {}
        for state, (gain, line) in layer.items():
            if not (options := dynamics.options(state)):
                if gain > ends.setdefault((state, weight), (gain, line))[0]:
                    ends[state, weight] = gain, line
                continue
            if isinstance(options, Interval) or (steps := steps + len(options)) > 16 * LISTED:
                return None
            if dynamics.sign(state) != sign or len(line) == dynamics.max_depth:
                raise NotPlainError
            for action in options:
                (_, step), *others = moves.outcomes(state, action, 2)
                if others:
                    raise NotPlainError
                way = gain + sign * weight * step.reward, (*line, step)
                if way[0] > below.setdefault(step.state, way)[0]:
                    below[step.state] = way
            if len(below) + len(ends) > LISTED:
                return None
        layer, weight = below, weight * dynamics.discount
    return [line for _, line in ends.values()]
