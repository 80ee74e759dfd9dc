"""Named choices, some conditional on others, and the designs that they make."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpvoc.checks import check_count
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.space.descriptors import checked_descriptors
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import Options, checked_options, own_option

Design = dict[str, Any]
DesignPath = tuple[Hashable, ...]  # the options taken so far


@dataclass(frozen=True)
class When:
    """A choice that is made only if earlier ones took certain options.

    Attributes:
        conditions: For each earlier choice, the options or the `Interval` that it must be among.
    """

    conditions: Mapping[str, Any]
    options: Any


class Choice(NamedTuple):
    """A named choice, and the options that earlier ones must have taken for it to be made."""

    name: str
    options: Options
    conditions: dict[str, Options]

    def applies(self, design: Design) -> bool:
        return all(name in design and design[name] in on for name, on in self.conditions.items())


class Choices:
    """A user's choices, checked. They turn designs into paths and back."""

    def __init__(self, choices: Mapping[str, Any], descriptors: Any = None) -> None:
        if not isinstance(choices, Mapping) or not choices:
            found = "empty" if isinstance(choices, Mapping) else repr(choices)
            raise ProblemError(f"choices is {found}; expected {{name: options}}.")
        check_count(len(choices))
        self.choices: list[Choice] = []
        self.options: dict[str, Options] = {}
        for name, given in choices.items():
            conditions: dict[str, Options] = {}
            while isinstance(given, When):
                conditions |= self._conditions(name, given.conditions, choices)
                given = given.options
            self.options[name] = checked_options(name, given)
            self.choices.append(Choice(name, self.options[name], conditions))
        boxes = [options for options in self.options.values() if isinstance(options, Interval)]
        check_count(len(choices) + sum(np.size(box.low) - 1 for box in boxes))
        self.conditional = any(choice.conditions for choice in self.choices)
        self.descriptors = checked_descriptors(
            {} if descriptors is None else descriptors, self.options
        )

    def design(self, path: Iterable[Hashable]) -> Design:
        """Return the options of a whole or partial path by name."""
        if not self.conditional:
            return dict(zip(self.options, path, strict=False))
        design: Design = {}
        left = list(path)[::-1]
        for choice in self.choices:
            if left and choice.applies(design):
                design[choice.name] = left.pop()
        return design

    def path(self, design: Mapping[str, Any]) -> DesignPath:
        """Return a whole design's options in order, in the space's own types."""
        if unknown := [name for name in design if name not in self.options]:
            raise ProblemError(f"{unknown[0]!r} is not among the choices {list(self.options)}.")
        made: Design = {}
        for choice in self.choices:
            if not choice.applies(made):
                continue
            if choice.name not in design:
                raise ProblemError(f"the design {dict(design)} has no {choice.name!r}.")
            made[choice.name] = own_option(choice.options, design[choice.name], choice.name)
        return tuple(made.values())

    def next_choice(self, made: DesignPath) -> Choice | None:
        if not self.conditional:
            return self.choices[len(made)] if len(made) < len(self.choices) else None
        design = self.design(made)
        return next((c for c in self.choices if c.name not in design and c.applies(design)), None)

    def drawn(self, count: int, seed: int) -> Iterator[DesignPath]:
        """Yield whole paths at random."""
        rng = np.random.default_rng(seed)
        columns = list[Iterable[Any]]()
        for options in self.options.values():
            if isinstance(options, Interval):
                scale = normaliser(options)
                columns.append(map(scale.value, scale.numbers(rng.random((count, scale.size)))))
            else:
                columns.append(map(options.__getitem__, rng.integers(len(options), size=count)))
        for path in zip(*columns, strict=True):
            yield (
                self.path(dict(zip(self.options, path, strict=True))) if self.conditional else path
            )

    def _conditions(self, name: str, given: Any, names: Mapping[str, Any]) -> dict[str, Options]:
        if not isinstance(given, Mapping):
            raise ProblemError(f"the choice {name!r} has When({given!r}, ...); expected a dict.")
        conditions = {}
        for other, wanted in given.items():
            if other not in self.options:
                fault = "must come before it" if other in names else "is not among the choices"
                raise ProblemError(f"the choice {name!r} depends on {other!r}, which {fault}.")
            several = isinstance(wanted, (list, tuple, Set, range, np.ndarray))
            single = not several or (isinstance(wanted, tuple) and wanted in self.options[other])
            conditions[other] = self._among(other, wanted, single, f"the condition of {name!r}")
        return conditions

    def _among(self, name: str, wanted: Any, single: bool, owner: str) -> Options:
        if isinstance(wanted, Interval) and name in self.options:
            return wanted
        listed = (wanted,) if single else tuple(wanted)
        for option in listed or [wanted]:
            if option not in self.options.get(name, ()):
                raise ProblemError(
                    f"{owner} has {name}={option!r}, which is not among the choices."
                )
        return listed
