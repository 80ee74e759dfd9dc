"""From a finished trajectory to its point, which is all that the GP knows of it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from gpvoc.arrays import Floats
from gpvoc.gp.columns import NONE, Column, Columns
from gpvoc.gp.prior import Prior
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.options import is_numeric
from gpvoc.problem.trajectory import Trajectory

# A step with more distinct actions or states than this gets no column of categories for them.
MAX_CATEGORIES = 256
# Only this many steps of a trajectory are encoded, which bounds the number of columns.
MAX_CODED_STEPS = 128


class Encoder(ABC):
    """Maps trajectories to points with the given `columns`."""

    columns: Columns

    @abstractmethod
    def __call__(self, trajectories: Sequence[Trajectory]) -> Floats:
        """Return the `[len(trajectories), columns]` points."""


class ByFeatures(Encoder):
    """Encodes the features of the last state."""

    def __init__(self, dynamics: Dynamics, columns: Columns) -> None:
        self._features = dynamics.features
        self.columns = columns

    def __call__(self, trajectories: Sequence[Trajectory]) -> Floats:
        return self.columns.points(
            np.array([self._features(trajectory[-1].state) for trajectory in trajectories])
        )


class BySteps(Encoder):
    """Encodes the steps of a trajectory, for a problem that has no features.

    The action at each depth gets columns of its own. Whole numbers may be amounts or mere labels,
    so they get both a numeric column and one of categories.

    Args:
        sample: Trajectories that show which values occur at each depth.
        states: Whether to encode the state that each step reaches too.
    """

    def __init__(self, sample: Sequence[Trajectory], states: bool) -> None:
        # Each column has a reader: a depth, a field of the step there, and either the number of
        # each category or the position of a number within a tuple.
        self._readers: list[tuple[int, int, dict[Hashable, int] | int]] = []
        columns: list[Column] = []
        fields = (0, 1) if states else (0,)  # A `Step` starts with its action and its state.
        for depth in range(min(max(map(len, sample)), MAX_CODED_STEPS)):
            for field in fields:
                values = [
                    trajectory[depth][field] for trajectory in sample if depth < len(trajectory)
                ]
                labels = {value: number for number, value in enumerate(dict.fromkeys(values))}
                numbers = None if field else _amounts(values)
                fractions = numbers is not None and bool((numbers % 1).any())
                if not fractions and len(labels) <= MAX_CATEGORIES:
                    columns.append(Column(len(labels)))
                    self._readers.append((depth, field, labels))
                if numbers is not None and (fractions or len(labels) > 2):
                    columns += [Column.of(part) for part in numbers.T]
                    self._readers += [(depth, field, part) for part in range(numbers.shape[1])]
        self.columns = Columns(columns or [Column(1)])

    def __call__(self, trajectories: Sequence[Trajectory]) -> Floats:
        points = np.full((len(trajectories), len(self.columns)), NONE)
        for j, (depth, field, reader) in enumerate(self._readers):
            rows = [i for i, trajectory in enumerate(trajectories) if depth < len(trajectory)]
            values = [trajectories[i][depth][field] for i in rows]
            if isinstance(reader, dict):
                points[rows, j] = [reader.get(value, NONE) for value in values]
            else:
                numbers = torch.from_numpy(np.array([_part(value, reader) for value in values]))
                points[:, j] = 0.5
                points[rows, j] = self.columns.coordinates(j, numbers).nan_to_num(0.5).numpy()
        return points


def encoder_for(dynamics: Dynamics, prior: Prior | None, sample: Sequence[Trajectory]) -> Encoder:
    """Return the encoder that suits trajectories like those of a sample."""
    if not dynamics.has_features:
        return BySteps(sample, states=dynamics.seen.chance or dynamics.seen.opponent)
    features = np.array([dynamics.features(trajectory[-1].state) for trajectory in sample])
    if prior is not None:
        prior.check_features(features.shape[1], dynamics.problem.feature_names)
        if not prior.targets:
            return ByFeatures(dynamics, Columns.plain(features.shape[1]))
    return ByFeatures(dynamics, Columns.of(features))


def _amounts(values: list[Any]) -> Floats | None:
    """Return `[n, parts]` if the values are numbers, or tuples of as many numbers; else None."""
    rows = [value if isinstance(value, tuple) else (value,) for value in values]
    if len(set(map(len, rows))) > 1 or not all(row and is_numeric(row) for row in rows):
        return None
    numbers = np.array(rows, np.float64)
    return numbers if np.isfinite(numbers).all() else None


def _part(value: Any, part: int) -> float:
    parts = value if isinstance(value, tuple) else (value,)
    return float(parts[part]) if part < len(parts) and isinstance(parts[part], Real) else np.nan
