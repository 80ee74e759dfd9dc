"""Ready-made problems. Each has its starting state in `root`."""

from gpvoc.envs.bandit_tree import BanditTree
from gpvoc.envs.choice_tree import ChoiceTree
from gpvoc.envs.peg_solitaire import PegSolitaire
from gpvoc.extensions.designs.space.choices import When

__all__ = ["BanditTree", "ChoiceTree", "PegSolitaire", "When"]
