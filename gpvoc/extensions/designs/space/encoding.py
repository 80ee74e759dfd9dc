"""From named choices to features. A table and a `ChoiceTree` of it get the same ones."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.space.descriptors import Descriptors
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import in_feature_order, is_numeric


class Encoding:
    """The features of designs: one for a numeric choice, and a 0/1 one for each other option.

    Any descriptors come last.

    Attributes:
        names: A name for each feature, such as `temperature` or `solvent=water`.
    """

    def __init__(
        self,
        choices: Mapping[str, Sequence[Hashable] | Interval],
        descriptors: Mapping[str, Descriptors] | None = None,
    ) -> None:
        self._descriptors = descriptors or {}
        self.names: list[str] = []
        self._places: dict[str, slice | dict[Hashable, int]] = {}
        undecided: list[float] = []
        absent: list[float] = []
        for name, options in choices.items():
            start = len(self.names)
            if isinstance(options, Interval):
                scale = normaliser(options)
                box = isinstance(options.low, tuple)
                self.names += [f"{name}[{i}]" for i in range(scale.size)] if box else [name]
                middle = scale.numbers(np.full(scale.size, 0.5)).tolist()
                undecided = undecided + middle
                absent = absent + middle
            elif is_numeric(options):
                self.names.append(name)
                undecided.append(float(np.mean(np.array(options, np.float64))))
                absent.append(in_feature_order(options)[len(options) // 2])
            else:
                ordered = in_feature_order(options)
                self.names += [f"{name}={option}" for option in ordered]
                self._places[name] = {option: start + i for i, option in enumerate(ordered)}
                undecided += [1 / len(ordered)] * len(ordered)
                absent += [0.0] * len(ordered)
            self._places.setdefault(name, slice(start, len(self.names)))
        self._undecided = np.array(undecided)
        self._absent = np.array(absent, np.float64)
        for name, own in self._descriptors.items():
            self.names += [f"{name} descriptor {i + 1}" for i in range(own.values.shape[1])]

    def __call__(self, design: Mapping[str, Any], finished: bool = True) -> Floats:
        """Return the features of a design.

        A choice that is not made yet gets the average over its options. One that does not apply
        gets its middle number, or no category. So does an option that only a related task has.
        """
        features = (self._absent if finished else self._undecided).copy()
        for name, option in design.items():
            place = self._places[name]
            if isinstance(place, slice):
                features[place] = features[place] if isinstance(option, str) else option
            else:
                if not finished:
                    features[list(place.values())] = 0
                if option in place:
                    features[place[option]] = 1
        if not self._descriptors:
            return features
        described = [own.of(design, name) for name, own in self._descriptors.items()]
        return np.concatenate([features, *described])
