"""From a finished trajectory to its point, which is all that the GP knows of it."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.extensions.designs.space.space import Space
from gpvoc.gp.columns import NONE, Column, Columns
from gpvoc.gp.prior import Prior
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import Options, is_numeric
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

MAX_CATEGORIES = 256  # of a step's actions, or of the states that it reaches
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
        self._features, self.columns = dynamics.features, columns

    def __call__(self, trajectories: Sequence[Trajectory]) -> Floats:
        return self.columns.points(
            np.array([self._features(trajectory[-1].state) for trajectory in trajectories])
        )


class BySteps(Encoder):
    """Encodes each step's action, and its state if asked for, as they turn up in a sample.

    Whole numbers may be amounts or mere labels, so they get a column of each kind.
    """

    def __init__(self, sample: Sequence[Trajectory], states: bool) -> None:
        self._readers: list[tuple[int, int, dict[Hashable, int] | int]] = []
        columns: list[Column] = []
        fields = (0, 1) if states else (0,)  # of a `Step`: its action, and its state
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


class ByCounts(Encoder):
    """Encodes how often each action is taken, where their order makes no difference."""

    def __init__(self, sample: Sequence[Trajectory]) -> None:
        counts = [Counter(step.action for step in trajectory) for trajectory in sample]
        self._actions = list(dict.fromkeys(action for count in counts for action in count))
        most = [max(count[action] for count in counts) for action in self._actions]
        self.columns = Columns([Column.ranking(range(top + 1)) for top in most])

    def __call__(self, trajectories: Sequence[Trajectory]) -> Floats:
        counts = [Counter(step.action for step in trajectory) for trajectory in trajectories]
        return self.columns.points(np.array([[c[a] for a in self._actions] for c in counts], float))


def choose_encoder(
    rooted: RootedProblem,
    declared: Declaration | None,
    prior: Prior | None,
    sample: Sequence[Trajectory],
    deterministic: bool,
) -> Encoder:
    """Return the encoder that suits. `deterministic` says that actions alone decide the end."""
    dynamics = rooted.dynamics
    if not dynamics.has_features:
        few = len({step.action for trajectory in sample for step in trajectory}) <= MAX_CATEGORIES
        unordered = (
            deterministic and few and all(_ends_alike_reversed(rooted, s) for s in sample[:8])
        )
        return ByCounts(sample) if unordered else BySteps(sample, not deterministic)
    width = len(dynamics.features(sample[0][-1].state))
    if prior is not None:
        prior.check_features(width, dynamics.problem.feature_names)
    if declared and not declared.own_features:
        return ByFeatures(dynamics, columns_of(declared.space))
    if prior is not None and not prior.targets:
        return ByFeatures(dynamics, Columns.plain(width))
    features = np.array([dynamics.features(trajectory[-1].state) for trajectory in sample])
    return ByFeatures(dynamics, Columns.of(features))


def columns_of(space: Space) -> Columns:
    """Return a column for each choice, and then one for each descriptor."""
    columns = [column for options in space.scales.values() for column in _columns(options)]
    for descriptors in space.descriptors.values():
        for values in descriptors.values[:-1].T.tolist():
            columns.append(Column(0, (min(values), max(values)), levels=len(set(values))))
    return Columns(columns)


def _columns(options: Options) -> list[Column]:
    if not isinstance(options, Interval):
        numbers: Any = options
        return [Column.ranking(sorted(numbers)) if is_numeric(options) else Column(len(options))]
    scale, columns = normaliser(options), []
    for low, high in zip(scale.low.tolist(), scale.high.tolist(), strict=True):
        if low < high:
            levels = int(high - low + 1) if options.integer else 0
            columns.append(Column(0, (low, high), options.log, levels))
        else:
            columns.append(Column.ranking([low]))
    return columns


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


def _ends_alike_reversed(rooted: RootedProblem, trajectory: Trajectory) -> bool:
    state = rooted.root
    for step in reversed(trajectory):
        if step.action not in rooted.dynamics.options(state):
            return False
        state = rooted.likeliest(state, step.action).state
    return len(trajectory) > 1 and state == trajectory[-1].state
