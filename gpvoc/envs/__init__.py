"""Ready-made problems. Each has its starting state in `root`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpvoc.envs.bandit_tree import BanditTree
from gpvoc.envs.peg_solitaire import PegSolitaire

if TYPE_CHECKING:
    from gpvoc.envs.choice_tree import ChoiceTree
    from gpvoc.extensions.designs.space.choices import When

__all__ = ["BanditTree", "ChoiceTree", "PegSolitaire", "When"]

# These load on first use, because the paper's two problems need no extension.
_HOMES = {"ChoiceTree": "envs.choice_tree", "When": "extensions.designs.space.choices"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpvoc.envs' has no attribute {name!r}")
    return getattr(import_module(f"gpvoc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
