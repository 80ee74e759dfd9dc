"""Learning how far the cheap fidelities can be trusted.

Four hyperparameters tie the full fidelity to the others. Only full results tell of them. Those are
few, and each may overturn the last, so a random walk or a descent would lag behind. They are drawn
afresh instead, by importance resampling from their prior, with the present values as one of the
tries (Andrieu et al., 2010). The cheap results' own likelihood does not depend on them, so a try
is weighed by

    p(full results | cheap results, all hyperparameters).
"""

import numpy as np
import scipy  # whose parts load on first use
import torch

from gpvoc.arrays import Floats
from gpvoc.gp.data import TrainingData, fidelities_of, sample_rows
from gpvoc.gp.hyperparameters import set_scores
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Model
from gpvoc.gp.process import JITTER, cholesky, whiten
from gpvoc.gp.results import Results
from gpvoc.problem.fidelities import FULL

# The full fidelity's hyperparameters, which are the last of a model's scores. The first is ρ.
TIES = 4
# The fewest and the most tries, and between those the covariances that all of them may come to.
TRIES, ENTRIES = (8, 96), 2**17
# The draws that are kept, for a decision to average over.
DRAWS = 6
# The trust before any cheap result, which is about what the prior expects.
FIRST_TRUST = 0.6


def learn_trust(
    learner: Learner, data: TrainingData, cheap: Results, seed: int
) -> tuple[Learner, Floats]:
    """Return the learner with the full fidelity's hyperparameters drawn anew, and the trust.

    The trust in each of `[k - 1]` cheap fidelities is the share of the full values' variance that
    it is expected to explain. One whose results have all been equal loses trust with each of them.
    """
    rng = np.random.default_rng([seed, int(data.targets.counts.sum())])
    data = data.at(sample_rows(data))
    particles = learner.particles
    chains = len(particles)
    full_rows = int((fidelities_of(data.inputs.labels[:, 0]) == FULL).sum())
    count = int(np.clip(ENTRIES // max(chains * full_rows * data.size, 1), *TRIES))
    tries = _spread_normals(rng, (count, chains, TIES))
    tries[0] = particles[:, -TIES:]

    model = learner.model.with_scores(particles)
    assert model.fidelities
    logs = np.zeros((count, chains))
    if full_rows > 1 and learner.scale:  # one result only gives the level
        logs = conditional_log_likelihood(model.trained_on(data), tries)
    weights = scipy.special.softmax(logs.clip(min=-1e300), axis=0)
    set_scores([model.fidelities.last], tries)
    with torch.no_grad():
        correlations = model.fidelities.correlations().numpy()
    trust = np.tensordot(weights, correlations**2, 2) / chains
    for fidelity in np.unique(cheap.fidelities):
        values = cheap.values[cheap.fidelities == fidelity]
        if not np.ptp(values):
            trust[fidelity] /= len(values)

    draws = np.tile(particles, (-(-DRAWS // chains), 1, 1))
    for draw in draws:
        # Each chain takes another quantile of ρ, so that together they show its range.
        quantiles = (rng.permutation(chains) + rng.random()) / chains
        for chain, quantile in enumerate(quantiles):
            order = np.argsort(tries[:, chain, 0])
            place = np.searchsorted(weights[order, chain].cumsum(), quantile)
            draw[chain, -TIES:] = tries[order[min(place, count - 1)], chain]
    return learner.moved_to(np.vstack(list(draws))), trust


@torch.no_grad()
def conditional_log_likelihood(trained: Model, tries: Floats) -> Floats:
    """Return `[tries, chains]` log densities of the full rows given the others, up to a constant.

    Args:
        trained: A model with `[chains, P]` scores, which this changes.
        tries: `[tries, chains, TIES]` scores of the full fidelity's hyperparameters.
    """
    assert trained.fidelities
    rows = trained.train_inputs
    is_full = fidelities_of(rows.labels[:, 0].numpy()) == FULL
    full = np.flatnonzero(is_full)
    cheap = np.flatnonzero(~is_full)
    noises = trained.likelihood.noise_covar.of_rows()
    cheap_rows = rows.at(cheap)
    factor = cholesky(trained.covariance(cheap_rows, cheap_rows), noises[:, cheap])
    surprise = whiten(factor, (trained.train_targets[cheap] - trained.mean(cheap_rows))[..., None])

    set_scores([trained.fidelities.last], tries)
    across = trained.covariance(rows.at(full), rows)
    # All tries of a chain share its factor, so they are solved side by side.
    side_by_side = across[..., cheap].permute(1, 3, 0, 2).flatten(2)
    links = whiten(factor, side_by_side).unflatten(2, (len(tries), -1)).permute(2, 0, 3, 1)
    among = across[..., full]
    least = 10 * JITTER * among.diagonal(0, -2, -1)
    covariance = among - links @ links.mT + (noises[:, full] + least).diag_embed()
    residuals = trained.train_targets[full] - trained.mean(rows.at(full))
    own_factor, failed = torch.linalg.cholesky_ex(covariance)
    white = whiten(own_factor, residuals[..., None] - links @ surprise)[..., 0]
    logs = -(white.square() / 2 + own_factor.diagonal(0, -2, -1).log()).sum(-1).numpy()
    return np.where(failed.numpy() | np.isnan(logs), -np.inf, logs)


def _spread_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Return standard normal draws that form a Latin hypercube along the first axis."""
    strata = rng.random(shape).argsort(axis=0)
    return scipy.special.ndtri((strata + rng.random(shape)).clip(min=1e-9) / shape[0])
