"""Backward induction on sampled steps: the Bellman back-ups of fitted Q-iteration.

A *stage* has the values with a given number of steps to go. The problem does not change with time,
so every step that has been seen serves every stage. Given the state values V of the stage before,
the target of a pair (s, a) is the mean over its n steps

    y(s, a) = mean(reward + discount · V(s′) − control variate).

The targets are modelled as

    y(s, a) = Q(s, a) + noise,    Var noise = σ² · P(the pair is random) / n
    Q(s, a) = f(s, a) + g(s) + h(s, a).

Here f is the GP of `regression.py`. Its prior mean and the control variate come from `factored.py`.
The terms g and h are independent and normal, and take up what the GP misses. They share a variance
τ², the *misfit*, of which g has `STATE_SHARE`. The GP is fitted first, and g and h are then
estimated from its residuals. So Q follows the target of a pair that is deterministic or has many
samples, as a table would, and follows the GP elsewhere.

Where little has been tried, the greatest of a state's values is mostly the one with the greatest
error. So the back-up mixes it with their mean (Coulom, 2006):

    V(s) = (1 − β) · maxₐ Q(s, a) + β · meanₐ Q(s, a),    β = MIXING · `Pairs.unexplored`.

In the states of a player who minimises, the maximum is a minimum.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.extensions.critic.learning.factored import FactoredModel
from gpvoc.extensions.critic.learning.pairs import Pairs
from gpvoc.extensions.critic.learning.regression import Regression

# The share of the misfit τ² that belongs to the state's term g. The pair's term h has the rest.
STATE_SHARE = 0.5
# The least share of the GP's squared error that counts as misfit, so that samples can overrule it.
LEAST_MISFIT = 0.05
# The weight β of the mean in a back-up, if nothing has been explored.
MIXING = 0.7
# In that mean, no action counts as more than this many of the GP's errors below the best. One that
# is plainly worse would never be chosen, so it does not matter how much worse it is.
REACH = 2.0
# The number of steps over which exploration bonuses are backed up.
BONUS_STEPS = 8
# The discount on those bonuses, so that rollouts go to the nearest unknown states first.
BONUS_DISCOUNT = 0.88


class Stage(NamedTuple):
    """The values with some number of steps to go.

    Attributes:
        values: `[states, actions]` Q. The next stage writes over this array.
        best: `[states]` the value of the mover's best action.
        greedy: `[states]` that action.
        prior: `[states, actions]` the GP's prior mean.
        weights: `[actions, w]` the weights of the basis functions that the GP adds to it.
        onward: `[states]` the values V with one step fewer to go, which the targets were made of.
        variances: `[states]` the approximate variances of `onward`.
        mixing_loss: `[states]` about how much higher `best` would be, had no back-up been mixed.
        targets: `[p]` each pair's target y.
        expected: `[p]` each pair's value without its own term, f + g.
        noise: σ², the variance of one sample's target.
        own: The prior variance of a pair's own term h.
        control_variance: The mean square of the steps' control variates.
    """

    values: Floats
    best: Floats
    greedy: Ints
    prior: Floats
    weights: Floats
    onward: Floats
    variances: Floats
    mixing_loss: Floats
    targets: Floats
    expected: Floats
    noise: float
    own: float
    control_variance: float


def induce(
    pairs: Pairs,
    model: FactoredModel,
    basis: Floats,
    regressions: list[Regression],
    discount: float,
    stages: int,
) -> Iterator[Stage]:
    """Yield the stages with 1, 2 and up to `stages` steps to go.

    Args:
        regressions: The first is for the stage with one step to go, and the last for all others.
    """
    steps = pairs.steps
    states = pairs.states
    values = np.empty((len(basis), states.masks.shape[1]))
    onward = states.horizon_values
    variances = np.zeros(len(basis))
    onward_loss = np.zeros(len(basis))  # what mixing has taken from `onward`
    share = pairs.chance / pairs.counts  # a target's noise variance, as a share of σ²
    mixing = MIXING * pairs.unexplored
    for stage in range(stages):
        # Fit the GP f to the Bellman targets.
        regression = regressions[-1] if stage else regressions[0]
        prior, control_variates = model(discount * onward)
        samples = steps.reward + discount * onward[steps.after] - control_variates
        targets = pairs.mean(samples)
        weights = regression(targets - prior.take(pairs.cell))
        np.matmul(basis, weights.T, out=values)
        values += prior

        # Residuals understate the error on new data, the more so the more parameters were fitted.
        misses = (targets - values.take(pairs.cell)) ** 2
        total = misses.mean() * (1 + min(regression.freedom / len(misses), 1))
        total += 1e-24 * float(targets @ targets) / len(targets) + 1e-200  # it is never quite 0
        noise, misfit = _components(pairs, samples - targets[pairs.of_step], total)

        # Add g and h, and find each state's best action.
        own = (1 - STATE_SHARE) * misfit
        ratios = noise * share / misfit
        reach = REACH * total**0.5
        expected, best, means, chosen, greedy = _add_tabular_terms(
            values, targets, ratios, 0.0, reach, *_layout(pairs, states.signs)
        )
        pair_losses = discount * pairs.mean(onward_loss[steps.after])
        mixing_loss = np.where(chosen >= 0, pair_losses[chosen], pair_losses.mean())
        mixing_loss *= states.signs != 0
        yield Stage(
            values=values,
            best=best,
            greedy=greedy,
            prior=prior,
            weights=weights,
            onward=onward,
            variances=variances,
            mixing_loss=mixing_loss,
            targets=targets,
            expected=expected,
            noise=noise,
            own=own,
            control_variance=float(control_variates @ control_variates) / len(control_variates),
        )

        # Back up V. Its variance is that of the best pair, whose target has the weight k in it:
        # Var Q = (1 − k) · Var h + (discount · k)² · Var(mean V(s′)).
        onward = best + mixing * (means - best)
        onward_loss = mixing_loss + best - onward
        kept = own / (own + noise * share)
        # The successors' errors are partly shared, so their mean's variance falls only as 1 / √n.
        successors = np.where(pairs.varies, pairs.counts, 1)
        carried = pairs.mean(variances[steps.after]) / np.sqrt(successors)
        of_pairs = own * (1 - kept) + (discount * kept) ** 2 * carried
        variances = np.where(chosen >= 0, of_pairs[chosen], misfit) * (states.signs != 0)


class Exploration(NamedTuple):
    """Exploration bonuses, in units in which trying an action for the first time earns 1.

    Attributes:
        bonuses: `[states, actions]` the bonus of each action, with those of the steps after it.
        weights: `[actions, w]` the weights of the GP for the bonuses of those later steps alone.
        onward: `[p]` the bonus of the later steps, for each pair.
    """

    bonuses: Floats
    weights: Floats
    onward: Floats


def exploration_values(pairs: Pairs, basis: Floats, regression: Regression) -> Exploration:
    """Return the bonuses, backed up over a few steps as if they were rewards.

        B(s, a) = `count_bonus` of the pair + BONUS_DISCOUNT · mean(novelty(s′) + maxₐ B(s′, a)).

    A state's novelty is high if it is unlike the other states and has had few visits. A pair that
    seems to be deterministic gets only a part of its count bonus. The same GP and tabular terms as
    for Q carry B over to the pairs that have not been tried.
    """
    steps = pairs.steps
    states = pairs.states
    leverages = regression.leverages()
    visits = np.bincount(steps.state, minlength=len(basis))
    novelty = np.sqrt(leverages / leverages[pairs.state].mean()).clip(max=4)
    novelty *= (states.signs != 0) / np.sqrt(1 + visits / 8)
    bonus = count_bonus(pairs.counts) * pairs.chance.clip(min=0.2)
    ratios = 0.5 * pairs.chance / pairs.counts
    layout = _layout(pairs, np.abs(states.signs))  # both players maximise the bonus
    values = np.empty((len(basis), states.masks.shape[1]))
    best = np.zeros(len(basis))
    for _ in range(BONUS_STEPS):
        targets = BONUS_DISCOUNT * pairs.mean((best + novelty)[steps.after])
        weights = regression(targets)
        np.matmul(basis, weights.T, out=values)
        best = _add_tabular_terms(values, targets + bonus, ratios, 1.0, 0.0, *layout)[1]
    return Exploration(values, weights, targets)


def count_bonus(count: Any) -> Any:
    """Return the bonus of a pair with `count` samples, which may be a number or an array.

    It is 1 for an untried pair, and falls as the standard deviation of the pair's value does.
    """
    return (1.0 + 3 * count) ** -0.5


def _components(pairs: Pairs, scatter: Floats, total: float) -> tuple[float, float]:
    """Split the GP's mean squared error `total` into a sample's noise σ² and the misfit τ².

    The `[n]` `scatter` of the samples about their pairs' means shows σ². One guess is pooled with
    it, namely that the whole error is noise. That guess decides when no pair has varied.
    """
    share = pairs.chance / pairs.counts
    squares = scatter @ scatter + total / max(share.mean(), 0.5)
    noise = squares / ((pairs.counts - 1) @ pairs.varies + 1)
    return float(noise), float(max(total - noise * share.mean(), LEAST_MISFIT * total))


def _layout(pairs: Pairs, signs: Floats) -> tuple[Ints, Ints, Floats, Ints, Floats]:
    """Return the last five arguments of `_add_tabular_terms`, as plain arrays for Numba."""
    return pairs.first, pairs.action, signs, pairs.states.action_set, pairs.states.masks


@compiled
def _add_tabular_terms(
    values: Floats,
    targets: Floats,
    ratios: Floats,
    untried: float,
    reach: float,
    first: Ints,
    action: Ints,
    signs: Floats,
    action_set: Ints,
    masks: Floats,
) -> tuple[Floats, Floats, Floats, Ints, Ints]:
    """Turn the GP's `values` f into Q = f + g + h in place, and find each state's best action.

    Variances are in units of τ² here. Let e = y − f be a pair's residual, r its noise variance, and
    v = 1 − STATE_SHARE the variance of h. The posterior means are

        g(s)    = Σₐ e / (v + r)  /  (1 / STATE_SHARE + Σₐ 1 / (v + r))
        h(s, a) = (e − g(s)) · v / (v + r).

    Before h is found, f + g is clipped to the range of the targets. Otherwise the GP's
    extrapolations would feed on themselves from stage to stage, and diverge.

    Args:
        ratios: `[p]` each pair's r.
        untried: A bonus that is added to the actions without samples.
        reach: In a state's mean, no action counts as further than this below the best.

    Returns:
        Each pair's f + g. Then, for each state: its best value, its mean value, the pair that has
            the best value or -1 if an untried action has it, and the best action.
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
        for a in range(len(row)):
            row[a] = min(max(row[a] + total / precision, low), high) + untried
        for pair in range(first[state], first[state + 1]):
            expected[pair] = row[action[pair]] - untried
            residual = targets[pair] - expected[pair]
            row[action[pair]] = expected[pair] + residual * own / (own + ratios[pair])
        greedy[state], means[state] = _best_and_mean(
            row, signs[state], masks[action_set[state]], reach
        )
        best[state] = row[greedy[state]]
        for pair in range(first[state], first[state + 1]):
            if row[action[pair]] == best[state]:
                chosen[state] = pair
    return expected, best, means, chosen, greedy


@in_place
def _best_and_mean(row: Floats, sign: float, mask: Floats, reach: float) -> tuple[int, float]:
    """Return a state's best legal action, and the mean of the legal actions' values.

    In the mean, no action counts as further than `reach` below the best.
    """
    best = 0
    top = -np.inf
    for a in range(len(row)):
        if sign * row[a] + mask[a] > top:
            best = a
            top = sign * row[a] + mask[a]
    gaps = 0.0
    count = 0
    for a in range(len(row)):
        if not mask[a]:
            gaps += min(top - sign * row[a], reach)
            count += 1
    return best, sign * (top - gaps / count)
