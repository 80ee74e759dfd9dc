"""Which leaf gets the next rollout."""

from gpvoc.policies.bandits import Halving, Uct, Voi
from gpvoc.policies.base import Policy
from gpvoc.policies.bayesian import BayesUct, Thompson, Uniform
from gpvoc.policies.default import Default
from gpvoc.policies.greedy import Phi, Psi, PsiRoss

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
