"""Backward induction on sampled steps. The model does not change with time, so each step serves
every stage.

A pair's value is the GP's, plus a term of its state, plus one of its own. Those two take up what
the GP misses, as far as the pair's samples can be trusted: in full if it has no chance in it.

On ground that is little known, the best of a state's values is mostly the luckiest. So the back-up
mixes it with their mean (Coulom, 2006), the less so the more has been explored.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.extensions.critic.learning.factored import FactoredModel
from gpvoc.extensions.critic.learning.pairs import Pairs
from gpvoc.extensions.critic.learning.regression import Regression

STATE_SHARE, LEAST_MISFIT = 0.5, 0.05  # of the two terms' variance; and theirs, of all the errors'
MIXING = 0.7  # the mean's weight in a back-up, if nothing has been explored
REACH = 2.0  # errors of the GP, beyond which an action is plainly worse and counts no further
EXPLORED_STEPS, FADING = 8, 0.88  # how far ahead the unknown draws a rollout, and how that fades


class Stage(NamedTuple):
    """The values with some number of steps to go. The next stage writes over `values`.

    Attributes:
        values: `[states, actions]`, `best` the best for the mover, and `greedy` its action.
        prior: `[states, actions]` the GP's prior mean, and `weights` `[actions, w]` what it adds.
        onward: `[states]` the values backed up one step later, and `variances` their variances.
        forgone: `[states]` about how much mixing in later stages has taken from `best`.
        targets: `[p]` each pair's mean Bellman target, and `expected` that before its own term.
        noise: The variance of one sample's target, and `own` that of a pair's own term.
        luck_variance: The variance of the luck that has been taken off the samples.
    """

    values: Floats
    best: Floats
    greedy: Ints
    prior: Floats
    weights: Floats
    onward: Floats
    variances: Floats
    forgone: Floats
    targets: Floats
    expected: Floats
    noise: float
    own: float
    luck_variance: float


def induce(
    pairs: Pairs,
    model: FactoredModel,
    basis: Floats,
    regressions: list[Regression],
    discount: float,
    stages: int,
) -> Iterator[Stage]:
    """Yield the stages. The first of `regressions` serves the first, and the last all others."""
    steps, states = pairs.steps, pairs.states
    values = np.empty((len(basis), states.open.shape[1]))
    onward = states.worth
    variances, lost = np.zeros((2, len(basis)))
    share = pairs.chance / pairs.counts  # of a sample's noise that is left in its pair's mean
    mixing = MIXING * pairs.unexplored
    for stage in range(stages):
        regression = regressions[-1] if stage else regressions[0]
        prior, luck = model(discount * onward)
        samples = steps.reward + discount * onward[steps.after] - luck
        targets = pairs.mean(samples)
        weights = regression(targets - prior.take(pairs.cell))
        np.matmul(basis, weights.T, out=values)
        values += prior
        misses = (targets - values.take(pairs.cell)) ** 2
        total = misses.mean() * (1 + min(regression.freedom / len(misses), 1))
        total += 1e-24 * float(targets @ targets) / len(targets) + 1e-200
        noise, misfit = _components(pairs, samples - targets[pairs.of_step], total)
        own, ratios = (1 - STATE_SHARE) * misfit, noise * share / misfit
        reach = REACH * total**0.5
        expected, best, means, chosen, greedy = _settle(
            values, targets, ratios, 0.0, reach, *_shape(pairs)
        )
        luck_variance = float(luck @ luck) / len(luck)
        behind = discount * pairs.mean(lost[steps.after])
        forgone = np.where(chosen >= 0, behind[chosen], behind.mean()) * (states.signs != 0)
        of_states = values, best, greedy, prior, weights, onward, variances, forgone
        yield Stage(*of_states, targets, expected, noise, own, luck_variance)
        onward = best + mixing * (means - best)
        lost = forgone + best - onward
        kept = own / (own + noise * share)
        successors = np.where(pairs.varies, pairs.counts, 1)
        carried = pairs.mean(variances[steps.after]) / np.sqrt(successors)
        of_pairs = own * (1 - kept) + (discount * kept) ** 2 * carried
        variances = np.where(chosen >= 0, of_pairs[chosen], misfit) * (states.signs != 0)


class Exploration(NamedTuple):
    """How much is still to be learnt, in units of one untried action.

    Attributes:
        bonuses: `[states, actions]` by each action and after it.
        weights: Those of the GP for the bonuses, which leave out the 1 of an untried action.
        onward: `[p]` after each pair.
    """

    bonuses: Floats
    weights: Floats
    onward: Floats


def exploration_values(pairs: Pairs, basis: Floats, regression: Regression) -> Exploration:
    """Back up a bonus for pairs with few samples, and one for states that are unlike the others."""
    steps, states = pairs.steps, pairs.states
    leverages, visits = regression.leverages(), np.bincount(steps.state, minlength=len(basis))
    novelty = np.sqrt(leverages / leverages[pairs.state].mean()).clip(max=4)
    novelty *= (states.signs != 0) / np.sqrt(1 + visits / 8)
    bonus = count_bonus(pairs.counts) * pairs.chance.clip(min=0.2)
    ratios, shape = 0.5 * pairs.chance / pairs.counts, _shape(pairs, np.abs(states.signs))
    values, best = np.empty((len(basis), states.open.shape[1])), np.zeros(len(basis))
    for _ in range(EXPLORED_STEPS):
        targets = FADING * pairs.mean((best + novelty)[steps.after])
        np.matmul(basis, (weights := regression(targets)).T, out=values)
        best = _settle(values, targets + bonus, ratios, 1.0, 0.0, *shape)[1]
    return Exploration(values, weights, targets)


def count_bonus(count: Any) -> Any:
    """Return about the deviation that so many samples leave a pair, over an untried one's."""
    return (1.0 + 3 * count) ** -0.5


def _components(pairs: Pairs, scatter: Floats, total: float) -> tuple[float, float]:
    """Split the GP's `total` error into a sample's noise and the GP's own misfit.

    Repeats show the first, and without any all is taken for noise.
    """
    share = pairs.chance / pairs.counts
    squares = scatter @ scatter + total / max(share.mean(), 0.5)
    noise = squares / ((pairs.counts - 1) @ pairs.varies + 1)
    return float(noise), float(max(total - noise * share.mean(), LEAST_MISFIT * total))


def _shape(pairs: Pairs, signs: Floats | None = None) -> tuple[Ints, Ints, Floats, Ints, Floats]:
    states = pairs.states
    return pairs.first, pairs.action, states.signs if signs is None else signs, *states[2:]


@compiled
def _settle(
    values: Floats,
    targets: Floats,
    ratios: Floats,
    untried: float,
    reach: float,
    first: Ints,
    action: Ints,
    signs: Floats,
    menu: Ints,
    open_: Floats,
) -> tuple[Floats, Floats, Floats, Ints, Ints]:
    """Add the states' and the pairs' own terms to the GP's `values`, and `untried` to the rest.

    Args:
        ratios: The variance of each target's noise over that of the two terms together.
        reach: In the mean, no action counts as further than this below the best.

    Returns:
        Each pair's value before its own term; each state's best and mean; its best pair or -1; and
        its best action.
    """
    expected = np.empty(len(targets))
    best = np.zeros(len(signs))
    chosen = np.full(len(signs), -1)
    low = targets.min()
    high = targets.max()
    own = 1 - STATE_SHARE
    means = best.copy()
    greedy = np.zeros(len(signs), np.int64)
    for state in np.flatnonzero(signs):
        row = values[state]
        total = 0.0
        precision = 1 / STATE_SHARE
        for pair in range(first[state], first[state + 1]):
            total += (targets[pair] - row[action[pair]]) / (own + ratios[pair])
            precision += 1 / (own + ratios[pair])
        for a in range(len(row)):  # extrapolation that feeds on itself would diverge
            row[a] = min(max(row[a] + total / precision, low), high) + untried
        for pair in range(first[state], first[state + 1]):
            expected[pair] = row[action[pair]] - untried
            surprise = targets[pair] - expected[pair]
            row[action[pair]] = expected[pair] + surprise * own / (own + ratios[pair])
        greedy[state], means[state] = _best_and_mean(row, signs[state], open_[menu[state]], reach)
        best[state] = row[greedy[state]]
        for pair in range(first[state], first[state + 1]):
            if row[action[pair]] == best[state]:
                chosen[state] = pair
    return expected, best, means, chosen, greedy


@in_place
def _best_and_mean(row: Floats, sign: float, open_: Floats, reach: float) -> tuple[int, float]:
    best, top, gaps, count = 0, -np.inf, 0.0, 0
    for a in range(len(row)):
        if sign * row[a] + open_[a] > top:
            best, top = a, sign * row[a] + open_[a]
    for a in range(len(row)):
        if not open_[a]:
            gaps, count = gaps + min(top - sign * row[a], reach), count + 1
    return best, sign * (top - gaps / count)
