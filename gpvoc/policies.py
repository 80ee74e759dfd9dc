"""The built-in policies, to pass as `policy=` or to build on. Their names are shorthand."""

from gpvoc.core.policies.bandits import Halving, Uct, Voi
from gpvoc.core.policies.bayesian import BayesUct, Thompson, Uniform
from gpvoc.core.policies.greedy import Default, Phi, Psi, PsiRoss
from gpvoc.extensions.designs.improvement import ExpectedImprovement
from gpvoc.extensions.designs.outcomes.hypervolume_gain import HypervolumeGain

__all__ = [
    "BayesUct",
    "Default",
    "ExpectedImprovement",
    "Halving",
    "HypervolumeGain",
    "Phi",
    "Psi",
    "PsiRoss",
    "Thompson",
    "Uct",
    "Uniform",
    "Voi",
]
