"""What the remembered steps say of the root's actions."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.critic import regression
from gpvoc.gp.critic.effects import Normal, effects
from gpvoc.gp.critic.induction import FOLDS, Critique, Steps, criticise
from gpvoc.problem.dynamics import Dynamics
from gpvoc.strategies.steps.memory import Memory

LEAST_SKILL = 0.08  # below which a critic is not used at all
LEAST_COVERED = 0.6  # unless it is a table that has met this share of the held-out steps elsewhere
TRUSTED_SKILL = 0.5  # at which it needs no other evidence
MAX_FEATURES = 48  # of more, those are used that go most with the rewards
MAX_CELLS = 2**19  # pairs of a state and an action
WORK, STAGES = 20_000, (4, 256)  # multiplications for each step remembered; the least and the most
LEAST_REPEATS = 0.1  # the share of steps met in other folds too that makes a table worth trying
# The variance that is expected among actions, as a share of a result's: in plain returns, in the
# critic's errors on the first step, and in its errors after that.
RETURNS_SHARE, FIRST_SHARE, LATER_SHARE = 0.1, 0.01, 0.001
BIAS_SHARE = 0.01  # likewise in what random play adds to the values of best play
LEAST_NOVEL = 0.05  # the share of steps that is taken to be new to a critic, however many recur
JACKKNIFE_SHARE = 0.4  # it overstates the error, since each fold has luck that the others lack


class Appraisal(NamedTuple):
    """A belief over the root's actions, and the skill of the critic behind it, or 0.

    Attributes:
        steady: Whether plain returns count, so that playouts had better act alike.
        decisive: Whether the critic also accounts for most of how real returns differ. Skill alone
            can be a critic's agreement with itself.
    """

    belief: Normal
    skill: float
    steady: bool = True
    decisive: bool = False


class Parts(NamedTuple):
    """The returns of the present root's rollouts, had the critic acted best after the first step.

    Attributes:
        near: The first reward, plus the critic's value of the state that it came with.
        far: The rest. It is much noisier, and shows how far the critic is wrong.
        values: `[folds, actions]` the critic's own at the root.
        covered: The share of steps whose state and action another fold has met too.
        explained: The share of the returns' variance that acting best would have removed.
    """

    near: Floats
    far: Floats
    values: Floats
    skill: float
    covered: float
    explained: float


def split_returns(memory: Memory, dynamics: Dynamics, root: int = 0) -> Parts | None:
    """By the critic whose held-out errors are least; None if none has any skill."""
    rollouts, discount = memory.rollouts, dynamics.discount
    lengths = np.array([len(rollout.actions) for rollout in rollouts], np.int64)
    starts = np.cumsum(lengths) - lengths
    depths = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    cells = len(memory.places) * len(memory.actions.values)
    if len(rollouts) < FOLDS or not 0 < cells <= MAX_CELLS:
        return None
    steps = _steps(memory, lengths)
    covered = _covered(steps)
    critiques = _critiques(memory, dynamics, steps, covered, root, lengths, depths)
    critique = max(critiques, key=lambda found: found.skill, default=None)
    if critique is None or critique.skill < LEAST_SKILL:
        return None
    own = np.flatnonzero([r.root == memory.root for r in rollouts])
    first, returns = starts[own], np.array([rollouts[i].value for i in own])
    slack = np.add.reduceat(critique.slack * discount**depths * (depths > 0), starts)[own]
    arrivals = steps.reward[first] + discount * critique.onward[:, steps.after[first]]
    far = returns + slack - arrivals[steps.fold[first], np.arange(len(own))]
    explained = 1 - np.var(returns + slack) / (np.var(returns) + 1e-300) if len(own) > 1 else 1.0
    return Parts(
        arrivals.mean(axis=0),
        far,
        critique.values,
        critique.skill,
        covered,
        float(explained),
    )


def appraise(memory: Memory, dynamics: Dynamics, root: int, actions: list[int]) -> Appraisal:
    """The critic gives the prior, and the rollouts correct it as far as they show it wrong."""
    own, size = [r for r in memory.rollouts if r.root == memory.root], len(actions)
    choices = np.array([actions.index(rollout.actions[0]) for rollout in own], np.int64)
    returns, rounds = np.array([r.value for r in own]), np.array([r.round for r in own])
    zeros, sure = np.zeros(size), np.zeros((size, size))
    if (parts := split_returns(memory, dynamics, root)) is None:
        if not own:
            return Appraisal(Normal(zeros, np.eye(size), 1.0), 0.0)
        return Appraisal(effects(returns, choices, rounds, zeros, sure, RETURNS_SHARE), 0.0)

    values = parts.values[:, actions]
    mean = values.mean(axis=0)
    doubt = (FOLDS - 1) * np.cov(values.T, bias=True).reshape(size, size)  # the jackknife's
    doubt = (doubt + np.diag(doubt.diagonal() + doubt.diagonal().mean()) / 2) / 2
    if len(own) < 2:
        spread = float(np.var([rollout.value for rollout in memory.rollouts])) + 1e-200
        return Appraisal(
            Normal(mean, doubt + FIRST_SHARE * spread * np.eye(size), spread),
            parts.skill,
            False,
            parts.skill >= TRUSTED_SKILL,
        )
    near = effects(parts.near, choices, rounds, mean, sure, FIRST_SHARE)
    # Where steps recur, the critic has averaged their errors already, and `far` only adds noise.
    novel = max(1 - parts.covered, LEAST_NOVEL)
    belief = near.plus(effects(parts.far, choices, rounds, zeros, sure, LATER_SHARE * novel))
    belief = belief._replace(covariance=belief.covariance + JACKKNIFE_SHARE * novel * doubt)
    if parts.skill >= TRUSTED_SKILL or parts.covered >= LEAST_COVERED:
        decisive = min(parts.skill, parts.explained) >= TRUSTED_SKILL
        return Appraisal(belief, parts.skill, False, decisive)
    # Plain returns are those of random play, but where they agree with the critic they steady it.
    centring = np.eye(size) - 1 / size
    contrasts = centring @ belief.covariance @ centring
    steadied = effects(returns, choices, rounds, belief.mean, contrasts, BIAS_SHARE, biased=True)
    return Appraisal(belief._replace(mean=steadied.mean), parts.skill)


def _critiques(
    memory: Memory,
    dynamics: Dynamics,
    steps: Steps,
    covered: float,
    root: int,
    lengths: Ints,
    depths: Ints,
) -> Iterator[Critique]:
    rollouts, places, cells = memory.rollouts, memory.places, steps.open.size

    def run(
        steps: Steps, regress: Callable[[Floats], regression.Regression], width: int, ends: Ints
    ) -> Critique:
        affordable = int(np.clip(WORK * len(depths) / (cells * width), *STAGES))
        stages = min(int(ends[-1]), affordable, max(4 * int(lengths.max()), 32))
        steps = steps._replace(stage=(np.repeat(ends, lengths) - depths).clip(1, stages))
        return criticise(steps, regress, dynamics.discount, root, stages)

    horizon = np.full(len(rollouts), dynamics.max_depth)
    timed, ends = _deadlines(memory, lengths, horizon)
    if covered > LEAST_REPEATS:
        critique = run(steps, regression.Tabular, 16, ends)
        if covered >= LEAST_COVERED:  # where luck swamps all else, no one has much skill
            critique = critique._replace(skill=max(critique.skill, LEAST_SKILL))
        yield critique
    if dynamics.has_features and all(place.features is not None for place in places if place.sign):
        bases = _bases(memory, steps)
        final = np.repeat(timed, lengths) & (depths == np.repeat(lengths, lengths) - 1)
        smooth = partial(regression.Smooth, bases=bases)
        yield run(steps._replace(final=final), smooth, bases.shared.shape[2], ends)


def _covered(steps: Steps) -> float:
    cells = steps.action * len(steps.signs) + steps.state
    in_folds = np.bincount(np.unique(cells * FOLDS + steps.fold) // FOLDS)
    return float(np.mean(in_folds[cells] > 1))


def _steps(memory: Memory, lengths: Ints) -> Steps:
    rollouts, places = memory.rollouts, memory.places
    menus = np.zeros((len(memory.actions.values), len(memory.menus)), np.bool_)
    for actions, menu in memory.menus.items():
        menus[list(actions), menu] = True
    # Rollouts that share their luck are held out together, once there are rounds enough.
    rounds = np.unique([rollout.round for rollout in rollouts], return_inverse=True)[1]
    folds = (rounds if rounds.max() >= FOLDS - 1 else np.arange(len(rounds))) % FOLDS
    return Steps(
        np.fromiter(chain.from_iterable(r.states[:-1] for r in rollouts), np.int64),
        np.fromiter(chain.from_iterable(r.actions for r in rollouts), np.int64),
        np.fromiter(chain.from_iterable(r.rewards for r in rollouts), np.float64),
        np.fromiter(chain.from_iterable(r.states[1:] for r in rollouts), np.int64),
        np.repeat(folds, lengths),
        np.zeros(0, np.int64),
        np.zeros(lengths.sum(), np.bool_),
        np.array([place.sign for place in places], np.float64),
        menus[:, [place.menu for place in places]],
    )


def _deadlines(memory: Memory, lengths: Ints, horizon: Ints) -> tuple[Mask, Ints]:
    """Which rollouts ran into a time limit that their states keep, and each one's last depth.

    Such a limit shows as a greatest length at which many lines end.
    """
    roots = np.array([rollout.root for rollout in memory.rollouts])
    ended = np.array([not memory.places[rollout.states[-1]].sign for rollout in memory.rollouts])
    timed, ends = np.zeros(len(roots), np.bool_), horizon.copy()
    for root in np.unique(roots):
        ours = roots == root
        longest = ours & (lengths == lengths[ours].max())
        if ended[longest].all() and longest.sum() > max(ours.sum() / 3, 1):
            timed |= longest
            ends[ours] = lengths[ours].max()
    return timed, ends


def _bases(memory: Memory, steps: Steps) -> regression.Bases:
    live = steps.signs != 0
    features = np.array([place.features for place in memory.places if place.sign], np.float64)
    if features.shape[1] > MAX_FEATURES:
        gains = np.bincount(steps.state, steps.reward - steps.reward.mean(), len(live))[live]
        merit = np.abs(gains @ (features - features.mean(axis=0))) / (features.std(axis=0) + 1e-30)
        features = features[:, np.argsort(-merit, kind="stable")[:MAX_FEATURES]]
    everywhere = np.zeros((len(live), features.shape[1]))
    everywhere[live] = features
    return regression.Bases.of(
        everywhere, live, np.array([steps.state, steps.action, steps.after]), steps.open
    )
