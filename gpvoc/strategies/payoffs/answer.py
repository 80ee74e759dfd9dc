"""Which design to recommend, and what to say of the root's other actions."""

from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.payoffs.process import Process
from gpvoc.problem.mdp import Action
from gpvoc.strategies.base import Forecast, Verdict
from gpvoc.strategies.payoffs.surrogate import Surrogate
from gpvoc.strategies.payoffs.tally import COUNT, FAILURES, MEAN, Design, Tally
from gpvoc.voc import psi

ROUNDS, DRAWS, DRAWN = 3, 2048, 384  # of sampling hypotheses; from them all; designs in each draw


def measured_order(surrogate: Surrogate, tally: Tally, sign: int, believed: Ints) -> Ints:
    """The measured designs as answers, best first. `believed` is their order by the model.

    Results are taken at their word until there is a sign of noise.
    """
    if surrogate.noisy:
        return believed
    offsets, weights = tally.terms[believed].T
    values = sign * (offsets + weights * tally.table[believed, MEAN])
    return believed[np.argsort(-values, kind="stable")]


def best_by_all(surrogate: Surrogate, processes: list[Process], tally: Tally, sign: int) -> int:
    """The measured design of the best posterior mean, averaged over hypotheses."""
    offsets, weights = tally.terms[surrogate.numbers].T
    means = np.mean([process.smoothed() for process in processes], axis=0)
    return int(surrogate.numbers[np.argmax(sign * (offsets + weights * means))])


def verdict(
    designs: Sequence[Design],
    actions: Sequence[Action],
    surrogate: Surrogate,
    processes: list[Process],
    tally: Tally,
    sign: int,
    rng: np.random.Generator,
) -> Verdict:
    """The first design is the answer if it has a result. An action is worth its best design."""
    numbers = tally.find(designs)
    rows = tally.rows(numbers)
    offsets, weights = sign * np.array([design[2:] for design in designs]).T
    points = np.array([design.point for design in designs])
    posteriors = [surrogate.at(process, points, numbers) for process in processes]

    payoffs = surrogate.warp.undo(np.mean([posterior.mean for posterior in posteriors], axis=0))
    if not surrogate.noisy:
        payoffs = np.where(rows[:, COUNT] > 0, rows[:, MEAN], payoffs)
    values = offsets + weights * payoffs
    viable = (rows[:, COUNT] > 0) | (rows[:, FAILURES] == 0)
    viable |= not viable.any()
    best = 0 if rows[0, COUNT] else int(np.where(viable, values, -np.inf).argmax())

    place = {action: i for i, action in enumerate(actions)}
    firsts = np.array([place.get(design.line[0].action, len(actions)) for design in designs])
    tops = np.full(len(actions) + 1, values.min())
    np.maximum.at(tops, firsts[viable], values[viable])
    tops = tops.clip(max=np.nextafter(values[best], -np.inf))  # no guess outranks the answer
    tops[firsts[best]] = values[best]

    wins = np.zeros(len(actions) + 1)
    eligible = np.flatnonzero(viable & (firsts < len(actions)))
    for posterior in posteriors:
        hopes = offsets + weights * (posterior.mean + 3 * sign * np.sqrt(posterior.variance))
        some = np.union1d(eligible[np.argsort(-hopes[eligible])[:DRAWN]], [best])
        covariance = posterior.block(some, some)
        draws = psi.draw_leaves(posterior.mean[some], covariance, rng, DRAWS // len(posteriors))
        wins += _wins(offsets[some, None] + weights[some, None] * draws, firsts[some], len(wins))
    return Verdict.of(actions, sign * tops[:-1], wins[:-1] / wins.sum(), designs[best].path)


def forecast(
    designs: Sequence[Design], surrogate: Surrogate, tally: Tally, rng: np.random.Generator
) -> Forecast:
    numbers = tally.find(designs)
    points, everyone = np.array([design.point for design in designs]), np.arange(len(designs))
    values, outcomes, processes = [], [], surrogate.sample(ROUNDS)
    for process in processes:
        posterior = surrogate.at(process, points, numbers)
        covariance = posterior.block(everyone, everyone)
        values.append(psi.draw_leaves(posterior.mean, covariance, rng, DRAWS // len(processes)))
        outcomes.append(rng.normal(values[-1], process.hypothesis.noise**0.5))
    offsets, weights = np.array([design[2:] for design in designs]).T[:, :, None]
    return Forecast(
        *(offsets + weights * surrogate.warp.undo(np.hstack(d)) for d in (values, outcomes))
    )


def _wins(draws: Floats, firsts: Ints, size: int) -> Floats:
    return np.bincount(firsts, psi.probability_best(draws), size).astype(np.float64)
