"""From a finished line to its point, which is all that the GP knows of it."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.space.space import Space, space_of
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
    columns: Columns

    @abstractmethod
    def __call__(self, lines: Sequence[Trajectory]) -> Floats:
        """`[len(lines), columns]`."""


class ByFeatures(Encoder):
    def __init__(self, dynamics: Dynamics, columns: Columns) -> None:
        self._features, self.columns = dynamics.features, columns

    def __call__(self, lines: Sequence[Trajectory]) -> Floats:
        return self.columns.points(np.array([self._features(line[-1].state) for line in lines]))


class BySteps(Encoder):
    """Each step's action, and its state if asked for, as they turn up in a sample of lines.

    Whole numbers may be amounts or mere labels, so they get a column of each kind.
    """

    def __init__(self, sample: Sequence[Trajectory], states: bool) -> None:
        self._readers: list[tuple[int, int, dict[Hashable, int] | int]] = []
        columns: list[Column] = []
        for depth in range(min(max(map(len, sample)), MAX_CODED_STEPS)):
            for field in range(1 + states):
                values = [line[depth][field] for line in sample if depth < len(line)]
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

    def __call__(self, lines: Sequence[Trajectory]) -> Floats:
        points = np.full((len(lines), len(self.columns)), NONE)
        for j, (depth, field, reader) in enumerate(self._readers):
            rows = [i for i, line in enumerate(lines) if depth < len(line)]
            values = [lines[i][depth][field] for i in rows]
            if isinstance(reader, dict):
                points[rows, j] = [reader.get(value, NONE) for value in values]
            else:
                numbers = torch.from_numpy(np.array([_part(value, reader) for value in values]))
                points[:, j] = 0.5
                points[rows, j] = self.columns.coordinates(j, numbers).nan_to_num(0.5).numpy()
        return points


class ByCounts(Encoder):
    """How often each action is taken, for problems in which their order makes no difference."""

    def __init__(self, sample: Sequence[Trajectory]) -> None:
        counts = [Counter(step.action for step in line) for line in sample]
        self._actions = list(dict.fromkeys(action for count in counts for action in count))
        most = [max(count[action] for count in counts) for action in self._actions]
        self.columns = Columns([Column.ranking(range(top + 1)) for top in most])

    def __call__(self, lines: Sequence[Trajectory]) -> Floats:
        counts = [Counter(step.action for step in line) for line in lines]
        return self.columns.points(np.array([[c[a] for a in self._actions] for c in counts], float))


def choose_encoder(
    moves: RootedProblem, prior: Prior | None, sample: Sequence[Trajectory], plain: bool
) -> Encoder:
    """`plain` says that actions alone decide where a line ends."""
    dynamics = moves.dynamics
    if not dynamics.has_features:
        few = len({step.action for line in sample for step in line}) <= MAX_CATEGORIES
        unordered = plain and few and all(_ends_alike_reversed(moves, s) for s in sample[:8])
        return ByCounts(sample) if unordered else BySteps(sample, not plain)
    width = len(dynamics.features(sample[0][-1].state))
    if prior is not None:
        prior.check_features(width, dynamics.problem.feature_names)
    if space := space_of(dynamics.problem, "features"):
        return ByFeatures(dynamics, columns_of(space))
    if prior is not None and not prior.targets:
        return ByFeatures(dynamics, Columns.plain(width))
    features = np.array([dynamics.features(line[-1].state) for line in sample])
    return ByFeatures(dynamics, Columns.of(features))


def columns_of(space: Space) -> Columns:
    return Columns([column for options in space.options.values() for column in _columns(options)])


def _columns(options: Options) -> list[Column]:
    if not isinstance(options, Interval):
        numbers: Any = options
        return [Column.ranking(sorted(numbers)) if is_numeric(options) else Column(len(options))]
    scale = normaliser(options)
    return [
        Column(0, (low, high), options.log, int(high - low + 1) * options.integer)
        if low < high
        else Column.ranking([low])
        for low, high in zip(scale.low.tolist(), scale.high.tolist(), strict=True)
    ]


def _amounts(values: list[Any]) -> Floats | None:
    """`[n, parts]` if the values are numbers, or tuples of as many numbers."""
    rows = [value if isinstance(value, tuple) else (value,) for value in values]
    if len(set(map(len, rows))) > 1 or not all(row and is_numeric(row) for row in rows):
        return None
    numbers = np.array(rows, np.float64)
    return numbers if np.isfinite(numbers).all() else None


def _part(value: Any, part: int) -> float:
    parts = value if isinstance(value, tuple) else (value,)
    return float(parts[part]) if part < len(parts) and isinstance(parts[part], Real) else np.nan


def _ends_alike_reversed(moves: RootedProblem, line: Trajectory) -> bool:
    state = moves.root
    for step in reversed(line):
        if step.action not in moves.dynamics.options(state):
            return False
        state = moves.likeliest(state, step.action).state
    return len(line) > 1 and state == line[-1].state
