"""The model of the root's action values: the critic is the prior, and fresh rollouts are the data.

The value of root action a, and the return of its evaluation in round k, are

    Q(a)    = μ(a) + f(a) + u(a) + c(a) · e                                   (1)
    G(a, k) = Q(a) − s(a) · (1 + η + η(a)) + ℓ(k) + ε(a, k)                    (2)

where all of these terms are independent and normal with mean 0:

    f ~ N(0, K)       the errors that the critic foresees. `belief.py` gives μ and K.
    u(a) ~ N(0, τ²)   those that it does not foresee, such as its GP's misfit.
    e ~ N(0, ν²)      its error about the later steps, which all actions share. It weighs on an
                      action by c(a), the probability that there are later steps.
    η ~ N(0, 1)       the error of s(a), the *shortfall*: what the rollouts' policy loses beside
                      best play. It is in proportion to c(a), and the critic's estimate of it may
                      be off by as much as it is.
    η(a) ~ N(0, λ)    the same for one action. Where rollouts from all actions are nearly alike,
                      so are their shortfalls. So λ is the share of a return's variance that is its
                      own, σ² / (σ² + ρ²). Without chance, ρ² is 0 and λ is 1.
    ℓ(k) ~ N(0, ρ²)   the luck that a round's common random numbers give to all its rollouts.
    ε(a, k) ~ N(0, σ²) a return's own noise.

The variances come from the residuals G − μ + s, by the method of moments. An analysis of variance
of actions by rounds gives ρ² and σ² (`gp/rounds.py`). Its sum of squares between actions has d
degrees of freedom and, for the information matrix J of differences within rounds, the expectation

    E[between] = d · σ² + tr(J · (K + λ·diag(s²))) + τ² · tr(J).               (3)

That gives τ². The residuals' common part m has E[m²] = ν² + s², which gives ν². Given the
variances, (1) and (2) are a Gaussian process over the actions, whose posterior is the belief.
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
        """Return the sums with a later move's, in which these count by `memory`."""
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


def checked(
    prior: ActionPrior,
    returns: RoundResults,
    shortfall: float,
    earlier: Audit,
    memory: float,
    chance: bool = True,
) -> tuple[Surrogate, Audit]:
    """Return the GP of equations (1) and (2), given some evaluations' returns, and the audit.

    Args:
        shortfall: The mean of s(a) over those evaluations.
        earlier: The audit of the earlier moves, which counts by `memory`.
        chance: Whether the steps have chance in them.
    """
    if len(returns.values) < 2:
        return prior.surrogate(), earlier
    continuation = prior.continuation
    shortfalls = shortfall * continuation / (continuation[returns.actions].mean() or 1.0)
    expected = (prior.means - shortfalls)[returns.actions]
    rounds = Rounds(returns._replace(values=returns.values - expected))
    tried, information = rounds.tried, rounds.information
    shortfalls = shortfalls[tried]

    _, _, own, luck = rounds.estimates(rounds.residual)
    own_share = own / (own + luck) if chance and np.ptp(returns.values) else 1.0
    own_shortfalls = own_share * np.diag(shortfalls**2)
    foreseen = np.sum(information * (prior.covariance(tried) + own_shortfalls))
    latest = Audit(rounds.residual, rounds.between, float(foreseen), float(information.trace()))
    audit = earlier.followed_by(latest, memory)
    residuals, errors, noise, _ = rounds.estimates(audit.noise)

    # Even a common part of 0 leaves ν² as large as the sampling variance of that part.
    common = _common_part(residuals, continuation[tried])
    shared = max(common**2 - shortfall**2, 0.0) + rounds.variance / len(returns.values)
    widened = prior._replace(
        variances=prior.variances + audit.unforeseen_variance(noise),
        loadings=np.column_stack([prior.loadings, shared**0.5 * continuation]),
    )
    errors = errors + np.outer(shortfalls, shortfalls) + own_shortfalls
    return widened.surrogate(Estimates(tried, prior.means[tried] + residuals, errors)), audit


def _common_part(residuals: Floats, continuation: Floats) -> float:
    """Return the least-squares e of some actions' residuals; near 0 if their c(a) are small."""
    return float(continuation @ residuals) / max(float(continuation @ continuation), 1.0)
