"""The model of the root's action values: the critic is the prior, and audit rollouts are the data.

The value of root action a, and the return of its audit rollout in round k, are

    Q(a)    = μ(a) + f(a) + u(a) + c(a) · e                                   (1)
    G(a, k) = Q(a) − s(a) · (1 + η + η(a)) + ℓ(k) + ε(a, k).                  (2)

Three of these terms are known:

    μ(a)  is the critic's estimate, from `belief.py`.
    c(a)  is the probability that more steps follow the action.
    s(a)  is the *suboptimality* of the rollouts' policy: the critic's estimate of how much less
          that policy earns than best play. It is in proportion to c(a).

The others are independent and normal:

    f ~ N(0, K)         The errors that the critic foresees. `belief.py` gives K.
    u(a) ~ N(0, τ²)     The errors that it does not foresee, such as its GP's misfit.
    e ~ N(0, ν²)        Its error about the later steps, which all actions share.
    η ~ N(0, 1)         The relative error of s, which may be off by as much as its own size.
    η(a) ~ N(0, λ)      The same for one action alone.
    ℓ(k) ~ N(0, ρ²)     The effect of a round's common random numbers on all its rollouts.
    ε(a, k) ~ N(0, σ²)  A return's own noise.

Where the rollouts from all actions are nearly alike, so are their suboptimalities. So λ is the
share of a return's variance that is its own, σ² / (σ² + ρ²). Without chance, λ is 1.

The variances come from the residuals G − μ + s, by the method of moments. An analysis of variance
of actions by rounds gives ρ² and σ² (`gp/rounds.py`). Its sum of squares between actions has d
degrees of freedom and, for the information matrix J of differences within rounds, the expectation

    E[between] = d · σ² + tr(J · (K + λ·diag(s²))) + τ² · tr(J).              (3)

That gives τ². The part m that all residuals have in common has E[m²] = ν² + s², which gives ν².
Given the variances, (1) and (2) are a GP over the actions, whose posterior is the belief.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.belief import ActionPrior, Estimates
from gpvoc.gp.rounds import RoundResults, Rounds, SumOfSquares
from gpvoc.gp.surrogate import Surrogate

# The chance that noise alone passes for an error of the critic.
SIGNIFICANCE = 0.01
# The least τ², as a share of σ². It lets enough returns overrule a critic that is certain.
LEAST_UNFORESEEN = 1e-4


class Audit(NamedTuple):
    """The terms of equation (3).

    One move has too few returns to tell noise from error, so the sums are kept from move to move.

    Attributes:
        noise: The residual sum of squares, which estimates σ².
        between: The sum of squares between actions, within rounds.
        foreseen: tr(J · (K + λ·diag(s²))).
        information: tr(J).
    """

    noise: SumOfSquares = SumOfSquares()
    between: SumOfSquares = SumOfSquares()
    foreseen: float = 0.0
    information: float = 0.0

    def followed_by(self, later: "Audit", memory: float) -> "Audit":
        """Return the sums after a later move: that move's own, plus `memory` times these."""
        return Audit(
            later.noise.plus(self.noise, memory),
            later.between.plus(self.between, memory),
            later.foreseen + memory * self.foreseen,
            later.information + memory * self.information,
        )

    def unforeseen_variance(self, noise: float) -> float:
        """Return τ², by solving equation (3) with σ² = `noise`.

        A few noisy returns would often overrule a good critic by chance. So this is the lower end
        of a confidence interval: the noise explains as much as an F-test allows.
        """
        squares, freedom = self.between
        ratio = fdtri(max(freedom, 1), self.noise.freedom + 1, 1 - SIGNIFICANCE)
        unexplained = squares - noise * freedom * ratio - self.foreseen
        found = unexplained / self.information if self.information > 1e-6 else 0.0
        return float(max(found, LEAST_UNFORESEEN * noise))


def audited_belief(
    prior: ActionPrior,
    returns: RoundResults,
    suboptimality: float,
    earlier: Audit,
    memory: float,
    chance: bool = True,
) -> tuple[Surrogate, Audit]:
    """Return the GP of equations (1) and (2), and the audit with these returns in it.

    Args:
        prior: The critic's own belief, which has μ, K and c.
        returns: The returns G of the audit rollouts.
        suboptimality: The mean of s(a) over those rollouts.
        earlier: The audit of the earlier moves.
        memory: The weight of that earlier audit.
        chance: Whether returns may vary.
    """
    if len(returns.values) < 2:
        return prior.surrogate(), earlier
    continuation = prior.continuation
    suboptimalities = suboptimality * continuation / (continuation[returns.actions].mean() or 1.0)
    expected = (prior.means - suboptimalities)[returns.actions]
    rounds = Rounds(returns._replace(values=returns.values - expected))
    tried = rounds.tried
    information = rounds.information
    suboptimalities = suboptimalities[tried]

    # Add this move's terms of equation (3) to the audit.
    _, _, own, round_variance = rounds.estimates(rounds.residual)  # σ² and ρ²
    own_share = own / (own + round_variance) if chance and np.ptp(returns.values) else 1.0  # λ
    own_errors = own_share * np.diag(suboptimalities**2)
    foreseen = np.sum(information * (prior.covariance(tried) + own_errors))
    latest = Audit(rounds.residual, rounds.between, float(foreseen), float(information.trace()))
    audit = earlier.followed_by(latest, memory)
    residuals, errors, noise, _ = rounds.estimates(audit.noise)

    # Widen the prior by u and e. Even if m is 0, ν² is as large as the sampling variance of m.
    common = _common_part(residuals, continuation[tried])
    shared = max(common**2 - suboptimality**2, 0.0) + rounds.variance / len(returns.values)
    widened = prior._replace(
        variances=prior.variances + audit.unforeseen_variance(noise),
        loadings=np.column_stack([prior.loadings, shared**0.5 * continuation]),
    )
    # The terms η and η(a) are errors of the returns, and no part of the values.
    errors = errors + np.outer(suboptimalities, suboptimalities) + own_errors
    return widened.surrogate(Estimates(tried, prior.means[tried] + residuals, errors)), audit


def _common_part(residuals: Floats, continuation: Floats) -> float:
    """Return m, the least-squares estimate of e. It is shrunk towards 0 if the c(a) are small."""
    return float(continuation @ residuals) / max(float(continuation @ continuation), 1.0)
