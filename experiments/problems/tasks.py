"""A design task, and the log of one method's evaluations of it."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import gpvoc

Design = dict[str, Any]


@dataclass
class Task:
    """A space in `ChoiceTree`'s terms, with the truth that only the judge sees.

    Attributes:
        measure: One outcome of a design, or NaN for a failure.
        judge: The figures to report for an answer, `regret` among them.
        allowed: Whether a design exists; by default all do.
    """

    choices: dict[str, Any]
    measure: Callable[[Design, np.random.Generator], float]
    judge: Callable[[Design], dict[str, float]]
    minimise: bool = False
    allowed: Callable[[Design], bool] | None = None


@dataclass
class Bench:
    """Evaluates designs for one method, and counts failures against its budget too."""

    task: Task
    rng: np.random.Generator
    spent: int = 0
    log: dict[tuple[tuple[str, Hashable], ...], list[float]] = field(default_factory=dict)

    def evaluate(self, design: Design) -> float:
        self.spent += 1
        if not math.isnan(value := self.task.measure(design, self.rng)):
            self.log.setdefault(tuple(design.items()), []).append(value)
        return value

    def best_seen(self) -> Design:
        best = min if self.task.minimise else max
        return dict(best(self.log, key=lambda design: float(np.mean(self.log[design]))))

    def tree(self) -> gpvoc.envs.ChoiceTree:
        task, allowed = self.task, self.task.allowed
        forbidden = (lambda design: not allowed(design)) if allowed else ()
        return gpvoc.envs.ChoiceTree(
            task.choices, self.evaluate, forbidden=forbidden, minimise=task.minimise
        )
