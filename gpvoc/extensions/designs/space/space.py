"""A space of designs: named choices, less what is forbidden or breaks a constraint."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gpvoc.arrays import Floats
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.constraints.system import System
from gpvoc.extensions.designs.constraints.variables import Variables
from gpvoc.extensions.designs.space.choices import Choice, Choices, Design, DesignPath
from gpvoc.problem.interval import Interval
from gpvoc.problem.options import Options

Forbidden = Iterable[Design] | Callable[[Design], bool]

LISTED = 2048  # designs that are few enough to be scored at every step
MAX_DEAD_ENDS = 200_000  # partial designs to look through for an allowed completion
REMEMBERED = 2**16  # answers about partial designs
MIN_ALLOWED = 0.1  # the share of designs below which drawing them blindly is wasteful
PROBES, MAX_PROBES, EXAMPLES = 128, 2**17, 16  # random designs, to find so many allowed ones
SLIVER = 0.2  # of a range
MAX_SIFTED = 2**18  # designs that `forbidden` is asked about, to list the others


class Sampling(NamedTuple):
    """How new designs relate to measured ones.

    Attributes:
        repeats: Whether a design that was tried may be tried again.
        recording_error: The share by which a measured design's sum may miss an equality.
        spacing: The share of each choice's range within which a batch has no two designs.
    """

    repeats: bool = True
    recording_error: float = 1e-6
    spacing: float = 0.0


class Space(Choices):
    """The designs that there are, and which options are open after which.

    A forbidden design does not exist. One that breaks a constraint is never proposed or
    recommended, but its result teaches.

    Args:
        settable: For some choices, the only numbers that a new design may have.
    """

    def __init__(
        self,
        choices: Mapping[str, Any],
        forbidden: Forbidden = (),
        constraints: Iterable[str] = (),
        settable: Mapping[str, Sequence[float]] | None = None,
        sampling: Sampling | None = None,
        descriptors: Any = None,
    ) -> None:
        super().__init__(choices, descriptors)
        self.sampling = sampling or Sampling()
        self._rejects = forbidden if callable(forbidden) else None
        self._patterns = [] if callable(forbidden) else [self._pattern(p) for p in forbidden]
        self.forbids = bool(self._rejects or self._patterns)
        self._viable: dict[DesignPath, bool] = {}
        none_given = isinstance(constraints, Sequence) and not constraints
        self.constrained = bool(settable) or not none_given
        if self.constrained:
            self.constraints = System(self._variables(), constraints, settable or {})

    @cached_property
    def constraints(self) -> System:
        return System(self._variables(), (), {})

    @cached_property
    def scales(self) -> dict[str, Options]:
        """The options, with each interval narrowed if the constraints leave only a sliver of it.

        Designs are compared and varied on these scales.
        """
        if not self.constrained:
            return self.options
        scales = dict(self.options)
        for variable in self.constraints.domains:
            whole: Any = scales.get(variable.name)
            continuous = isinstance(whole, Interval) and not whole.integer
            if continuous and 0 < variable.high - variable.low < SLIVER * (whole.high - whole.low):
                scales[variable.name] = Interval(variable.low, variable.high, whole.log)
        return scales

    @cached_property
    def share_allowed(self) -> float:
        """About what share of the designs is not forbidden."""
        return sum(map(self.allows, self.drawn(PROBES, 0))) / PROBES if self.forbids else 1.0

    @property
    def confined(self) -> bool:
        """Whether allowed designs have to be made, since chance would not find them."""
        return self.constrained or bool(self._rejects and self.share_allowed < MIN_ALLOWED)

    @cached_property
    def examples(self) -> list[DesignPath]:
        """A few designs that are not forbidden, if those are rare."""
        if self.share_allowed >= MIN_ALLOWED:
            return []
        found: list[DesignPath] = []
        for seed in range(MAX_PROBES // 1024):
            found += filter(self.allows, self.drawn(1024, seed))
            if len(found) >= EXAMPLES:
                break
        if not (found or self.constrained) and self._can_finish(()):  # a corner, such as one part
            found = [made for made, ok in self._viable.items() if ok and not self.next_choice(made)]
        return found

    def listed(self, most: int) -> list[DesignPath] | None:
        """Return all allowed designs, or None if they are more than `most` or hard to list."""
        numbers = self.constraints.listed(MAX_SIFTED if self.forbids else most)
        if numbers is None:
            return None
        paths = list(filter(self.allows, self.constraints.variables.paths(numbers)))
        return paths if len(paths) <= most else None

    def is_small(self) -> bool:
        """Return whether all designs can be scored at every step."""
        return bool(self.listed(LISTED))

    def all_options(self, made: DesignPath) -> Sequence[Hashable] | Interval:
        """Return the next choice's options, whether or not they leave a way to finish."""
        choice = self.next_choice(made)
        return choice.options if choice else ()

    def is_empty(self) -> bool:
        """Return whether every design is forbidden. Conflicting constraints never get here."""
        if self.constrained:
            return False
        if self.confined:
            return not (self.examples or self._can_finish(()))
        return not self.open_options(())

    def open_options(self, made: DesignPath) -> Sequence[Hashable] | Interval:
        """Return the options that leave a way to finish, as far as intervals let that be seen."""
        if (choice := self.next_choice(made)) is None:
            return ()
        if isinstance(choice.options, Interval) or not (self.forbids or self.constrained):
            return choice.options
        return [
            option for option in self._in_reach(made, choice) if self._can_finish((*made, option))
        ]

    def allows(self, path: DesignPath) -> bool:
        """Return whether a whole path escapes all that is forbidden."""
        design = self.design(path)
        return not (self._matches(design) or (self._rejects and self._rejects(design)))

    def obeys(self, path: DesignPath, recorded: bool = False) -> bool:
        """Return whether a path meets the constraints, perhaps as `recorded` to a few digits."""
        if not self.constrained:
            return True
        error = self.sampling.recording_error if recorded else 0.0
        return bool(self.constraints.holds(self._numbers(path), error)[0])

    def _numbers(self, path: DesignPath) -> Floats:
        return self.constraints.variables.numbers(self.design(path))[None]

    def _variables(self) -> Variables:
        return Variables(
            self.options, [choice.name for choice in self.choices if choice.conditions]
        )

    def _matches(self, design: Design) -> bool:
        return any(
            all(name in design and design[name] in among for name, among in pattern.items())
            for pattern in self._patterns
        )

    def _pattern(self, pattern: Design) -> dict[str, Options]:
        return {name: self._among(name, v, True, "forbidden") for name, v in dict(pattern).items()}

    def _in_reach(self, made: DesignPath, choice: Choice) -> Sequence[Hashable]:
        """Return the listed options after which every constraint may still be met."""
        options: Any = choice.options
        if not self.constrained:
            return options
        numbers = self.constraints.variables.with_each(self._numbers(made), choice.name)
        return list(itertools.compress(options, self.constraints.may_hold(numbers)))

    def _can_finish(self, start: DesignPath) -> bool:
        """Return whether a partial path has an allowed completion, by a depth-first search."""
        if len(self._viable) > REMEMBERED + MAX_DEAD_ENDS:
            self._viable = {}
        viable = self._viable
        stack = [start]
        dead_ends = 0
        while stack:
            made = stack[-1]
            if made not in viable:
                choice = self.next_choice(made)
                if choice is None:
                    viable[made] = self.obeys(made) and self.allows(made)
                elif self._matches(self.design(made)):
                    viable[made] = False
                elif isinstance(choice.options, Interval):
                    viable[made] = True
                elif left := [
                    o for o in self._in_reach(made, choice) if viable.get((*made, o), True)
                ]:
                    stack.append((*made, left[0]))
                    continue
                else:
                    viable[made] = False
            if viable[made]:
                viable.update(dict.fromkeys(stack, True))
                return True
            stack.pop()
            dead_ends += 1
            if dead_ends > MAX_DEAD_ENDS:
                raise ProblemError(
                    f"no allowed design with {self.design(start)} in {MAX_DEAD_ENDS:,} tries; "
                    "give constraints, or forbidden as partial designs, and put the choices that "
                    "they name first."
                )
        return False


class ListedSpace(Space):
    """A space in which only the given paths are allowed."""

    def __init__(
        self,
        choices: Mapping[str, Any],
        paths: Iterable[DesignPath],
        constraints: Iterable[str] = (),
        sampling: Sampling | None = None,
        descriptors: Any = None,
    ) -> None:
        super().__init__(choices, (), constraints, None, sampling, descriptors)
        self.forbids = True
        self.paths = dict.fromkeys(sorted(paths))
        self._next: dict[DesignPath, dict[Hashable, None]] = {}
        for path in self.paths:
            for length, option in enumerate(path):
                self._next.setdefault(path[:length], {})[option] = None

    def open_options(self, made: DesignPath) -> Sequence[Hashable]:
        return list(self._next.get(made, ()))

    def allows(self, path: DesignPath) -> bool:
        return path in self.paths

    def listed(self, most: int) -> list[DesignPath]:
        return [path for path in self.paths if self.obeys(path, recorded=True)]
