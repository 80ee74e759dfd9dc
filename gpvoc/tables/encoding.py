"""From named choices to features. A table and a `ChoiceTree` of it get the same ones."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real

import numpy as np

from gpvoc.arrays import Floats


class Encoding:
    """A numeric choice is one feature, and any other has a 0/1 feature for each option.

    Attributes:
        names: One for each feature, such as `temperature` or `solvent=water`.
    """

    def __init__(self, choices: Mapping[str, Sequence[Hashable]]) -> None:
        self.names: list[str] = []
        self._codes: list[dict[Hashable, Floats]] = []
        for name, options in choices.items():
            if is_numeric(options):
                self.names.append(name)
                self._codes.append({option: np.array([option], np.float64) for option in options})
            else:
                ordered = sorted(options, key=lambda option: (str(option).casefold(), str(option)))
                self.names += [f"{name}={option}" for option in ordered]
                self._codes.append(dict(zip(ordered, np.eye(len(ordered)), strict=True)))
        self._undecided = [np.mean(list(codes.values()), axis=0) for codes in self._codes]

    def __call__(self, design: Sequence[Hashable]) -> Floats:
        """The features of a design. Choices not made yet get the average over their options."""
        made = [codes[option] for codes, option in zip(self._codes, design, strict=False)]
        return np.concatenate(made + self._undecided[len(design) :])


def is_numeric(options: Sequence[Hashable]) -> bool:
    return all(isinstance(option, Real) and not isinstance(option, bool) for option in options)
