"""Candidates from a list of all designs."""

from collections.abc import Hashable, Sequence

import numpy as np

from gpvoc.core.encoders import Encoder
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.space.space import LISTED
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

NEIGHBOURS = 64  # of each parent, in a longer list


class Listed(Source):
    """Offers every design that is left; of a long list, the parents' neighbours and a sample."""

    def __init__(
        self, rooted: RootedProblem, encoder: Encoder, trajectories: Sequence[Trajectory]
    ) -> None:
        super().__init__(rooted, encoder)
        self.sample = self.designs(trajectories)
        self.size = len(trajectories)
        self.complete = len(trajectories) <= LISTED
        self._points = np.array([design.point for design in self.sample])
        self._terms = np.array([design.terms for design in self.sample])
        self._rows = {design.key: row for row, design in enumerate(self.sample)}

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        known = [self._rows[key] for key in observations.numbers if key in self._rows]
        rows = np.delete(np.arange(len(self.sample)), known)
        if len(rows) > LISTED * max(effort, 1):
            chosen = [rng.choice(rows, int(LISTED * effort / 2), replace=False)]
            points = self._points[rows]
            categorical = self.encoder.columns.categorical
            for parent in parents[:16]:
                apart = np.abs(points - parent.point)
                distances = np.where(categorical, apart > 0, apart).sum(axis=1)
                distances += 1e-6 * rng.random(len(rows))
                chosen.append(rows[np.argpartition(distances, NEIGHBOURS)[:NEIGHBOURS]])
            rows = np.unique(np.concatenate(chosen))
        shortcuts = [self.sample[row] for row in known] if self._terms[:, 0].any() else []
        return Pool(
            self._points[rows], self._terms[rows], lambda i: self.sample[rows[i]], shortcuts
        )

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        if self.complete:
            return []
        return list({other.trajectory[0].action: other for other in self.sample}.values())[:LISTED]


class NotDeterministicError(Exception):
    """The problem has chance, an opponent, or a trajectory that ends without a payoff."""


def list_trajectories(rooted: RootedProblem) -> list[Trajectory] | None:
    """Return the best trajectory to each terminal state, or None if there are too many."""
    dynamics = rooted.dynamics
    sign = rooted.dynamics.sign(rooted.root)
    layer: dict[State, tuple[float, Trajectory]] = {rooted.root: (0.0, ())}
    ends: dict[Hashable, tuple[float, Trajectory]] = {}
    weight = 1.0
    steps = 0
    while layer:
        below: dict[State, tuple[float, Trajectory]] = {}
        for state, (gain, trajectory) in layer.items():
            if not (options := dynamics.options(state)):
                if gain > ends.setdefault((state, weight), (gain, trajectory))[0]:
                    ends[state, weight] = gain, trajectory
                continue
            if isinstance(options, Interval):
                return None
            steps += len(options)
            if steps > 16 * LISTED:
                return None
            if dynamics.sign(state) != sign or len(trajectory) == dynamics.max_depth:
                raise NotDeterministicError
            for action in options:
                (_, step), *others = rooted.outcomes(state, action, 2)
                if others:
                    raise NotDeterministicError
                found = gain + sign * weight * step.reward, (*trajectory, step)
                if found[0] > below.setdefault(step.state, found)[0]:
                    below[step.state] = found
            dynamics.check_limit()
            if len(below) + len(ends) > LISTED:
                return None
        layer = below
        weight = weight * dynamics.discount
    return [trajectory for _, trajectory in ends.values()]
