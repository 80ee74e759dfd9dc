"""Fitted Q-iteration on the replay buffer (Ernst et al., 2005), judged on held-out rollouts."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from gpytorch.kernels import Kernel, ScaleKernel

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.export import prior_of, scaled
from gpvoc.gp.kernels import Effect, WhiteKernel
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.prior import Prior
from gpvoc.problem.dynamics import Dynamics
from gpvoc.training.critic import regression
from gpvoc.training.critic.inducing import StateSpace
from gpvoc.training.critic.induction import FOLDS, Induction, Regress, Steps, induce
from gpvoc.training.critic.replay import ReplayBuffer
from gpvoc.training.priors import Priors

LEAST_R2 = 0.08  # below which a critic is not used at all
LEAST_COVERED = 0.6  # unless it is a table that has met this share of the held-out steps elsewhere
LEAST_REPEATS = 0.1  # the share of steps met in other folds too that makes a table worth trying
MAX_CELLS = 2**19  # pairs of a state and an action
WORK, STAGES = 20_000, (4, 256)  # multiplications for each step remembered; the least and the most
TABLE_RIDGE, SMOOTH_RIDGE, RIDGES = 0.3, 0.2, (0.02, 20.0)  # the defaults, and the range of any
LEARNT_STEPS = 128  # that a user's kernel is fitted to
HYPERPRIOR = Hyperprior(effects=[Effect(0.0)], noise=(SMOOTH_RIDGE, 1.5))


class SplitReturns(NamedTuple):
    """The returns of the present root's rollouts, had the critic acted best after the first step.

    Attributes:
        near: The first reward, plus the critic's value of the state that it came with.
        far: The rest. It is much noisier, and shows how far the critic is wrong.
        values: `[folds, actions]` the critic's own at the root.
        r2: The share of the held-out Bellman targets' variance that it explains.
        covered: The share of steps whose state and action another fold has met too.
        explained: The share of the returns' variance that acting best would have removed.
    """

    near: Floats
    far: Floats
    values: Floats
    r2: float
    covered: float
    explained: float


class FittedQ:
    """A table, a sparse GP over the features, or neither: whichever predicts held-out steps best.

    Attributes:
        split: None if neither predicts anything.
        learner: Of the user's kernel, to start the next fit with.
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        dynamics: Dynamics,
        priors: Priors,
        learner: Learner | None,
        root: int = 0,
    ) -> None:
        self._buffer, self._dynamics, self._priors, self._root = buffer, dynamics, priors, root
        self.learner, self._kernel = learner, priors.given and priors.given.kernel
        self.split: SplitReturns | None = None
        self._targets = np.zeros(1)
        cells = len(buffer.places) * len(buffer.actions.values)
        if len(buffer.rollouts) < FOLDS or not 0 < cells <= MAX_CELLS:
            return
        self._lengths = lengths = np.array([len(r.actions) for r in buffer.rollouts.values()])
        self._starts = np.cumsum(lengths) - lengths
        self._depths = np.arange(lengths.sum()) - np.repeat(self._starts, lengths)
        self._timed, self._ends = _deadlines(buffer, lengths, dynamics.max_depth)
        self._steps = _steps(buffer, lengths)
        self._covered = _covered(self._steps)
        best = max(self._inductions(), key=lambda found: found.r2, default=None)
        if best is not None and best.r2 >= LEAST_R2:
            self.split, self._targets = self._split(best), best.targets

    def prior(self) -> Prior:
        """The hyperparameters, in the Bellman targets' units."""
        mean, variance = float(self._targets.mean()), float(self._targets.var()) or 1.0
        if self.learner:
            prior = prior_of(self.learner)
        elif isinstance(self._kernel, ScaleKernel):
            prior = Prior(mean, scaled(self._kernel, variance), SMOOTH_RIDGE * variance)
        else:
            prior = Prior(
                mean, self._priors.kernel or WhiteKernel(variance), TABLE_RIDGE * variance
            )
        prior.targets = "steps"
        return prior

    def _inductions(self) -> Iterator[Induction]:
        steps, given, places = self._steps, self._priors.given, self._buffer.places
        white = given and isinstance(given.kernel, WhiteKernel) and given.kernel.variance
        if self._covered > LEAST_REPEATS:
            ridge = np.clip(given.noise / white, *RIDGES) if given and white else TABLE_RIDGE
            table = self._induce(steps, partial(regression.Tabular, ridge=ridge), 16)
            # Where chance swamps all else, nothing explains much.
            yield table._replace(r2=max(table.r2, LEAST_R2 * (self._covered >= LEAST_COVERED)))
        rows = [place.features for place in places if place.sign]
        if white or any(row is None for row in rows):
            return
        features = np.zeros((len(places), len(rows[0])))
        features[steps.signs != 0] = rows
        space = StateSpace(features, steps)
        if given:
            given.check_features(features.shape[1], self._dynamics.problem.feature_names)
            yield self._smooth(space, given.kernel, given.noise)
            return
        self._kernel = space.default_kernel()
        found = self._smooth(space, self._kernel, SMOOTH_RIDGE)
        if self._priors.kernel:
            prior = self._learn(space, found.targets)
            found = self._smooth(space, prior.kernel, prior.noise)
        yield found

    def _learn(self, space: StateSpace, targets: Floats) -> Prior:
        """The user's kernel, on Bellman targets of the default one."""
        rows = np.random.default_rng(0).permutation(len(targets))[:LEARNT_STEPS]
        points = space.ahead(self._steps.action[rows], self._steps.state[rows])
        if (learner := self.learner) is None:
            model = self._priors.model(Columns.plain(points.shape[1]), HYPERPRIOR, points)
            learner = Learner(model, 0)
        data = TrainingData(Inputs.of(points, rows), Pooled.single(targets[rows]))
        self.learner = learner.updated(data)
        return prior_of(self.learner)

    def _smooth(self, space: StateSpace, kernel: Kernel, noise: float) -> Induction:
        bases, variance = space.bases(kernel)
        last = self._depths == np.repeat(self._lengths, self._lengths) - 1
        steps = self._steps._replace(final=last & np.repeat(self._timed, self._lengths))
        smooth = partial(regression.Smooth, ridge=np.clip(noise / variance, *RIDGES), bases=bases)
        return self._induce(steps, smooth, bases.shared.shape[2])

    def _induce(self, steps: Steps, regress: Regress, width: int) -> Induction:
        lengths, depths = self._lengths, self._depths
        affordable = int(np.clip(WORK * len(depths) / (steps.open.size * width), *STAGES))
        stages = min(int(self._ends[-1]), affordable, max(4 * int(lengths.max()), 32))
        steps = steps._replace(stage=(np.repeat(self._ends, lengths) - depths).clip(1, stages))
        return induce(steps, regress, self._dynamics.discount, self._root, stages)

    def _split(self, found: Induction) -> SplitReturns:
        steps, discount, depths = self._steps, self._dynamics.discount, self._depths
        own = np.flatnonzero([root == self._buffer.root for root, _ in self._buffer.rollouts])
        first, returns = self._starts[own], np.array([r.value for r in self._buffer.own.values()])
        lost = np.add.reduceat(found.regrets * discount**depths * (depths > 0), self._starts)[own]
        arrivals = steps.reward[first] + discount * found.onward[:, steps.after[first]]
        far = returns + lost - arrivals[steps.fold[first], np.arange(len(own))]
        explained = 1 - np.var(returns + lost) / (np.var(returns) + 1e-300) if own[1:].size else 1
        near = arrivals.mean(axis=0)
        return SplitReturns(near, far, found.values, found.r2, self._covered, float(explained))


def _covered(steps: Steps) -> float:
    cells = steps.action * len(steps.signs) + steps.state
    in_folds = np.bincount(np.unique(cells * FOLDS + steps.fold) // FOLDS)
    return float(np.mean(in_folds[cells] > 1))


def _steps(buffer: ReplayBuffer, lengths: Ints) -> Steps:
    rollouts, places = buffer.rollouts.values(), buffer.places
    menus = np.zeros((len(buffer.actions.values), len(buffer.menus)), np.bool_)
    for actions, menu in buffer.menus.items():
        menus[list(actions), menu] = True
    # The rollouts of a round are held out together, once there are rounds enough.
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


def _deadlines(buffer: ReplayBuffer, lengths: Ints, horizon: int) -> tuple[Mask, Ints]:
    """Which rollouts ran into a time limit that their states keep, and each one's last depth.

    Such a limit shows as a greatest length at which many lines end.
    """
    roots = np.array([root for root, _ in buffer.rollouts])
    ended = np.array([not buffer.places[r.states[-1]].sign for r in buffer.rollouts.values()])
    timed, ends = np.zeros(len(roots), np.bool_), np.full(len(roots), horizon)
    for root in np.unique(roots):
        ours = roots == root
        longest = ours & (lengths == lengths[ours].max())
        if ended[longest].all() and longest.sum() > max(ours.sum() / 3, 1):
            timed |= longest
            ends[ours] = lengths[ours].max()
    return timed, ends
