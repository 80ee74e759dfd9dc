"""The rules that choose the leaf for the next rollout."""

from gpvoc.core.policies.bandits import Halving, Uct, Voi
from gpvoc.core.policies.base import BuiltInPolicy, Policy
from gpvoc.core.policies.bayesian import BayesUct, Thompson, Uniform
from gpvoc.core.policies.greedy import Default, Phi, Psi, PsiRoss, UserPolicy

POLICIES: dict[str | None, type[BuiltInPolicy]] = {
    kind.name: kind
    for kind in (Default, Phi, Psi, PsiRoss, Uct, Voi, BayesUct, Thompson, Halving, Uniform)
}


def policy_from(given: Policy | str | None) -> BuiltInPolicy:
    """Return what a user passed as `policy=` in the form that the engine runs."""
    if isinstance(given, BuiltInPolicy):
        return given
    if isinstance(given, Policy):
        return UserPolicy(given)
    if isinstance(given, str | None) and given in POLICIES:
        return POLICIES[given]()
    raise ValueError(
        f"policy is {given!r}; expected an instance of a gpvoc.Policy, or one of {list(POLICIES)}."
    )
