"""The encoders that only designs can use: by a declared space, or by the counts of actions."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.encoders import MAX_CATEGORIES, ByFeatures, Encoder, encoder_for
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.extensions.designs.space.space import Space
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.prior import Prior
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import Options, is_numeric
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory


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
) -> Encoder:
    """Return the encoder that suits designs like those of a sample."""
    dynamics = rooted.dynamics
    if not dynamics.has_features:
        few = len({step.action for trajectory in sample for step in trajectory}) <= MAX_CATEGORIES
        if few and all(_ends_alike_reversed(rooted, trajectory) for trajectory in sample[:8]):
            return ByCounts(sample)
    elif declared and not declared.own_features:
        if prior is not None:
            prior.check_features(len(declared.encoding.names), dynamics.problem.feature_names)
        return ByFeatures(dynamics, columns_of(declared.space))
    return encoder_for(dynamics, prior, sample)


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
    scale = normaliser(options)
    columns = []
    for low, high in zip(scale.low.tolist(), scale.high.tolist(), strict=True):
        if low < high:
            levels = int(high - low + 1) if options.integer else 0
            columns.append(Column(0, (low, high), options.log, levels))
        else:
            columns.append(Column.ranking([low]))
    return columns


def _ends_alike_reversed(rooted: RootedProblem, trajectory: Trajectory) -> bool:
    state = rooted.root
    for step in reversed(trajectory):
        if step.action not in rooted.dynamics.options(state):
            return False
        state = rooted.likeliest(state, step.action).state
    return len(trajectory) > 1 and state == trajectory[-1].state
