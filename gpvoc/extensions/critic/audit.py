"""Checking the critic against fresh rollouts: it is their prior, and as wide as it has been off."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.rounds import RoundResults, Rounds, SumOfSquares
from gpvoc.gp.surrogate import Surrogate, square_root, standard_learner

SIGNIFICANCE = 0.01  # the chance that noise alone passes for an error of the critic


class Audit(NamedTuple):
    """How far the returns have differed from the critic's values, within rounds.

    One move has too few returns to tell noise from error, so the sums are kept from move to move.

    Attributes:
        noise: The differences that no error in an action's value could explain.
        disagreement: Those that one could.
        foreseen: What the errors that the critic expects would add to the disagreement.
        exposure: What errors of variance 1 would add.
    """

    noise: SumOfSquares = SumOfSquares()
    disagreement: SumOfSquares = SumOfSquares()
    foreseen: float = 0.0
    exposure: float = 0.0

    def followed_by(self, later: "Audit", memory: float) -> "Audit":
        """Return the sums with a later move's, in which these count by `memory`."""
        return Audit(
            later.noise.plus(self.noise, memory),
            later.disagreement.plus(self.disagreement, memory),
            later.foreseen + memory * self.foreseen,
            later.exposure + memory * self.exposure,
        )

    def error_variance(self, own: float) -> float:
        """Return the variance of the critic's unforeseen errors, by the method of moments.

        Noise of variance `own` is taken to explain as much as an F-test allows, which is a great
        deal while few returns have shown it.
        """
        squares, freedom = self.disagreement
        ratio = fdtri(max(freedom, 1), self.noise.freedom + 1, 1 - SIGNIFICANCE)
        unexplained = squares - own * freedom * ratio - self.foreseen
        return max(unexplained, 0.0) / self.exposure if self.exposure > 1e-6 else 0.0


def checked(
    prior: Surrogate,
    returns: RoundResults,
    shortfall: float,
    earlier: Audit,
    memory: float,
    chance: bool = True,
    continuation: Floats | float = 1.0,
) -> tuple[Surrogate, Audit]:
    """Return a critic's belief updated by the returns of fresh rollouts, and the audit so far.

    The actions' values depart from the critic's by a common error about the later steps, by the
    errors that it foresees, and by independent ones that it does not.

    Args:
        shortfall: What the rollouts' policy loses on average, which is given back to them.
        chance: Whether the steps have chance in them.
        continuation: `[actions]` the probability that there are later steps.
    """
    if len(returns.values) < 2:
        return prior, earlier
    means, covariance = prior.belief.means, prior.belief.whole()
    continuation = np.full(len(means), continuation)
    shortfalls = shortfall * continuation / (continuation[returns.actions].mean() or 1.0)
    expected = (means - shortfalls)[returns.actions]
    rounds = Rounds(returns._replace(values=returns.values - expected))
    tried, information = rounds.tried, rounds.information
    shares_luck = chance and bool(np.ptp(returns.values))
    biases = np.diag(_bias_variances(prior, rounds, shortfalls[tried], shares_luck))
    foreseen = float(np.sum(information * (covariance[np.ix_(tried, tried)] + biases)))
    latest = Audit(rounds.residual, rounds.between, foreseen, float(information.trace()))
    audit = earlier.followed_by(latest, memory)

    residuals, errors, own, _ = rounds.estimates(audit.noise)
    # The shortfall is only a rough estimate, so the returns may overrule it.
    most, onward = np.abs(shortfalls[tried]), continuation[tried]
    residuals -= np.clip(_common_error(residuals, onward) * onward, -most, most)
    # The part that all actions share cannot change the decision, so it is taken as it is found.
    common = _common_error(residuals, onward)
    level = common * float(continuation.min())
    deviation = (rounds.variance + (common - level) ** 2) ** 0.5
    loadings = np.column_stack([square_root(covariance), deviation * continuation])
    unforeseen = max(audit.error_variance(own), 1e-4 * own)
    leaves, data = _observed(means, loadings, tried, means[tried] + residuals, errors + biases)
    learner = standard_learner().in_units(Units(level, unforeseen**0.5))
    return replace(prior, learner=learner, data=data, leaves=leaves), audit


def _observed(
    means: Floats, loadings: Floats, tried: Ints, estimates: Floats, errors: Floats
) -> tuple[Inputs, TrainingData]:
    """Return the actions as a GP's inputs, and as its data some estimates with those `errors`."""
    of_errors = square_root(errors)
    actions = Inputs.of(np.zeros((len(means), 0)), np.arange(len(means)), means)
    inputs = actions.at(tried)._replace(loadings=np.hstack([loadings[tried], of_errors]))
    actions = actions._replace(loadings=np.pad(loadings, ((0, 0), (0, of_errors.shape[1]))))
    return actions, TrainingData(inputs, Pooled.single(estimates), exact=True)


def _common_error(residuals: Floats, continuation: Floats) -> float:
    """Return the error about the later steps that best explains some actions' residuals."""
    return float(continuation @ residuals) / max(float(continuation @ continuation), 1.0)


def _bias_variances(
    prior: Surrogate, rounds: Rounds, shortfalls: Floats, shares_luck: bool
) -> Floats:
    """Return how far each tried action's returns may be off, in ways that their scatter hides."""
    _, _, own, shared = rounds.estimates(rounds.residual)
    # A poor policy may cost one action more than another, unless luck alone tells returns apart.
    unpaired = own / (own + shared) if shares_luck else 1.0
    # Steps that scatter twice as widely as whole returns have a rare outcome that the returns lack.
    missed = max(float(prior.belief.noises.mean()) - 4 * (own + shared), 0.0)
    return shortfalls**2 * unpaired**0.5 + missed / rounds.counts
