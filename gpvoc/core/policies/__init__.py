"""Which leaf gets the next rollout."""

from gpvoc.core.policies.bandits import Halving, Uct, Voi
from gpvoc.core.policies.base import Policy
from gpvoc.core.policies.bayesian import BayesUct, Thompson, Uniform
from gpvoc.core.policies.default import Default
from gpvoc.core.policies.greedy import Phi, Psi, PsiRoss

POLICIES: dict[str | None, type[Policy]] = {
    None: Default,
    "phi": Phi,
    "psi": Psi,
    "psi-ross": PsiRoss,
    "uct": Uct,
    "voi": Voi,
    "bayes-uct": BayesUct,
    "thompson": Thompson,
    "halving": Halving,
    "uniform": Uniform,
}
