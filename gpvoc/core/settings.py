"""The options of a `Planner` that shape a search."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.gp.spec import ModelSpec
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.guide import Guide

DEFAULT_LOOKAHEAD = 1.5

Config = TypeVar("Config")


@dataclass(frozen=True)
class Settings:
    """A planner's options, checked. `Planner` describes those of the same name.

    Attributes:
        has_estimator: Whether the user gave a `rollout` or a `batch_rollout`.
        model_calls: The limit of the `plan` that starts the search, which setting up must keep to.
        functions: The user's estimator, guide and base policy by their keywords, for a journal.
        configs: Objects that hold the constants of extensions, to use in place of their defaults.
    """

    policy: BuiltInPolicy
    depth: int | None
    spec: ModelSpec
    exploration: float | None
    lookahead: float
    has_estimator: bool = False
    base_policy: BasePolicy | None = None
    guide: Guide | None = None
    model_calls: int | None = None
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    journal_ignores: frozenset[str] = frozenset()
    configs: tuple[object, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickled search, which need not hold its planner's functions."""
        return vars(self) | {"functions": {}}

    def config(self, kind: type[Config]) -> Config:
        """Return the config of this class that was passed in, or else the default one."""
        return next((config for config in self.configs if isinstance(config, kind)), kind())
