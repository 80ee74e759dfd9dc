"""The critic: fitted Q-iteration on the replay buffer (Ernst et al., 2005).

This module prepares the data and the GP, and runs the back-ups of `induction.py`. It then goes
along each trajectory from the present root. Step t has the reward rₜ and leads from sₜ to sₜ₊₁.
With the discount γ, and with the Q and V of the stage for the steps that are then left,

    targetₜ = rₜ + γ·V(sₜ₊₁)
    regretₜ = maxₐ Q(sₜ, a) − Q(sₜ, aₜ).

A trajectory is summed up in four numbers:

    one-step return = target₀
    correction      = Σ γᵗ · (targetₜ + regretₜ − V(sₜ)),    over t ≥ 1
    regret          = Σ γᵗ · regretₜ,                        over t ≥ 1
    control variate = Σ γᵗ · (targetₜ − E targetₜ),          over the steps with listed outcomes.

The first two add up to an estimate of the return that the trajectory would have had, had it acted
best after its first step (Harutyunyan et al., 2016).
"""

from functools import cached_property, partial

import numpy as np
from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.actions import traits
from gpvoc.extensions.critic.learning.basis import state_basis
from gpvoc.extensions.critic.learning.factored import FactoredModel
from gpvoc.extensions.critic.learning.induction import Exploration, exploration_values, induce
from gpvoc.extensions.critic.learning.pairs import Pairs, states_of, steps_of
from gpvoc.extensions.critic.learning.regression import Regression
from gpvoc.extensions.critic.learning.replay import (
    ACTION,
    AFTER,
    DEPTH,
    OFF_GRID,
    STATE,
    ReplayBuffer,
)
from gpvoc.extensions.critic.learning.state_space import StateSpace
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.kernels import Effect, WhiteKernel
from gpvoc.gp.learner import Learner
from gpvoc.gp.learnt_prior import prior_of, scaled
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.prior import Prior
from gpvoc.gp.spec import ModelSpec
from gpvoc.problem.dynamics import Dynamics

# The most distinct actions in all states together, since the critic keeps a table of them.
MAX_ACTIONS = 4096
# About how many multiplications a fit may take, while the rollouts are few.
WORK = 2**28
# That limit on the work never cuts an induction to fewer stages than this.
MIN_STAGES = 16
# The most inducing states of the GP. Each adds a basis function for every action.
INDUCING_POINTS = 48
# The ratio of the noise variance to the kernel's variance, for the default kernel.
RIDGE = 0.4
# For a user's kernel that ratio is clipped to this range, so that it neither interpolates the
# targets nor ignores them.
RIDGE_RANGE = (0.02, 20.0)
# A user's kernel is fitted as an exact GP, so only to this many of the targets.
LEARNT_STEPS = 128
# The prior over the other hyperparameters of that exact GP.
HYPERPRIOR = Hyperprior(effects=[Effect(0.0)], noise=(0.2, 1.5))


class FittedQ:
    """The critic, fitted to the buffer's steps. What the buffer takes in later does not change it.

    Args:
        learner: The learner of the user's kernel from the fit before, if there is one.
        certain: Whether the problem is taken to be deterministic.
        factored: Whether to use the factored model.
        extra_discount: A factor on the problem's discount.

    Attributes:
        regression: The GP on the Bellman targets, less the factored model's prior mean.
        last: The last stage of the induction, which has the root's values.
        one_step_returns: For each trajectory from the present root, in the order of `buffer.own`.
        corrections: For the same trajectories. They are noisier, and show the critic's errors.
        regrets: The regret of each of those trajectories, by trial.
        control_variates: The control variate of each, by trial.
        learner: The learner of the user's kernel, for the next fit to start from.
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        dynamics: Dynamics,
        spec: ModelSpec,
        learner: Learner | None,
        certain: bool = False,
        factored: bool = True,
        extra_discount: float = 1.0,
    ) -> None:
        self.learner = learner
        self._spec = spec
        self.discount = extra_discount * dynamics.discount
        self.states = buffer.states
        self.actions = buffer.actions
        self._trajectories, self._rewards = buffer.trajectories()
        self._trials = list(buffer.own)
        self._longest = max(rollout.length for rollout in buffer.rollouts.values())
        steps, deadline = steps_of(buffer)
        listed = dynamics.exact and not dynamics.has_payoff
        self.pairs = Pairs(steps, states_of(buffer), certain or listed)
        self._timed = deadline is not None
        self._traits = traits(buffer.actions.values)
        self.horizon = dynamics.max_depth
        self._end = deadline or dynamics.max_depth
        # Inverting a matrix for each action must stay affordable.
        self._width = int((WORK / 2 / len(self._traits)) ** (1 / 3))
        self.space = StateSpace(
            self._features(buffer), self.pairs.states.signs != 0, steps, self._width
        )
        # A deterministic problem needs no control variate. On an interval, all first steps are
        # stored under one action, and their differences would be mistaken for noise.
        unmodelled = certain or not factored or buffer.actions.find(OFF_GRID) is not None
        modelled = self.space.positions[:, : 0 if unmodelled else self.space.size]
        self._factored = FactoredModel(self.pairs, modelled, self._traits)
        if (given := spec.given) and spec.need_features:
            given.check_features(self.space.features.shape[1], dynamics.problem.feature_names)
            self._fit(given.kernel, given.noise)
            return
        self._fit(None, RIDGE)
        if spec.kernel:
            prior = self._learn()
            self._fit(prior.kernel, prior.noise)

    @staticmethod
    def suits(buffer: ReplayBuffer) -> bool:
        """Return whether the buffer has any call to fit to, and few enough distinct actions."""
        any_called = any(rollout.called.any() for rollout in buffer.rollouts.values())
        return any_called and len(buffer.actions.values) <= MAX_ACTIONS

    def endgame(self, state: int, actions: Ints) -> dict[int, int] | None:
        """Return a state's best choice near the horizon, wherever it is not that of `last`.

        Args:
            actions: The critic's numbers for the state's actions.

        Returns:
            A position in `actions`, by the number of steps that are left until the horizon. It is
                None if the same action is best at every stage.
        """
        greedy = self._greedy[:, state]
        if not len(stages := np.flatnonzero(greedy != greedy[-1])):
            return None
        choices = (greedy[stages, None] == actions).argmax(axis=1)
        steps_left = stages + 1 + self.horizon - self._end
        return dict(zip(steps_left.tolist(), choices.tolist(), strict=True))

    @cached_property
    def exploration(self) -> Exploration:
        return exploration_values(self.pairs, self.basis, self.regression)

    @cached_property
    def scale(self) -> float:
        """About how far the value of an untried action may be off. It is never quite 0."""
        last = self.last
        scale = max((2 * last.own + last.noise) ** 0.5, float(self.pairs.steps.reward.std()))
        return float(max(scale, 1e-6 * np.abs(last.targets).max()))

    def prior(self) -> Prior:
        """Return the GP's hyperparameters as a prior for later searches, in the targets' units."""
        mean = float(self.last.targets.mean())
        variance = float(self.last.targets.var()) or 1.0
        if self.learner:
            prior = prior_of(self.learner.model)
        elif self.space.size:
            prior = Prior(mean, scaled(self.space.default_kernel(), variance), RIDGE * variance)
            prior.num_features = self.space.features.shape[1]
        else:
            prior = Prior(mean, WhiteKernel(variance), RIDGE * variance)
        prior.targets = "steps"
        return prior

    def _features(self, buffer: ReplayBuffer) -> Floats:
        """Return the `[states, d]` features, with zeros for the terminal states.

        There are no columns if some state lacks features, or if the user's prior does not use them.
        """
        rows = [info.features for info in buffer.infos if info.sign]
        denied = self._spec.given and not self._spec.need_features
        if denied or any(row is None for row in rows):
            return np.zeros((len(buffer.infos), 0))
        features = np.zeros((len(buffer.infos), len(rows[0])))
        features[self.pairs.states.signs != 0] = rows
        return features

    def _learn(self) -> Prior:
        """Return the user's kernel, fitted to the Bellman targets that the default kernel gave."""
        rows = np.random.default_rng(0).permutation(len(self.last.targets))[:LEARNT_STEPS]
        points = self.space.features[self.pairs.state[rows]]
        columns = Columns.plain(points.shape[1])
        spec = ModelSpec(kernel=self._spec.kernel)
        learner = self.learner or spec.learner(columns, HYPERPRIOR, points)
        data = TrainingData(Inputs.of(points, rows), Pooled.single(self.last.targets[rows]))
        self.learner = learner.updated(data)
        return prior_of(self.learner.model)

    def _fit(self, kernel: Kernel | None, noise: float) -> None:
        """Set up the GP with a kernel, or with the default one for None, and run the induction."""
        pairs = self.pairs
        points = min(INDUCING_POINTS, self._width // 2)
        self.basis, variance = state_basis(self.space, kernel, points)
        ridge = float(np.clip(noise / variance, *RIDGE_RANGE))
        # A target's variance is 1 for the misfit, plus chance / counts for the sampling noise.
        weights = (1 + pairs.chance.mean()) / (1 + pairs.chance / pairs.counts)
        regress = partial(Regression, self.basis, self._traits, ridge, pairs.state, pairs.action)
        # A step that a time limit has ended says nothing about earlier steps. So such steps have a
        # regression of their own, which serves only the stage with one step to go.
        parts = [pairs.final, ~pairs.final] if self._timed else [~pairs.final]
        regressions = [regress(weights * part) for part in parts if part.any()]
        self.regression = regressions[-1] if regressions else regress(weights)
        self._induce(regressions or [self.regression])

    def _stages(self) -> int:
        """Return the number of stages to back up.

        It is limited by the horizon, by the work that is allowed, and by the length of the
        trajectories so far. The allowance grows with the rollouts, so in the end it cuts no
        induction short.
        """
        allowance = WORK * max(len(self._trials) / 32, 1)
        affordable = allowance // (self.basis.size * (len(self._traits) + 16))
        return int(min(self._end, max(affordable, MIN_STAGES), max(4 * self._longest, 32)))

    def _induce(self, regressions: list[Regression]) -> None:
        """Back the values up until they stop changing, and sum up the trajectories.

        Only one stage is in memory at a time. So each step of a trajectory reads its values while
        the stage for its own number of steps left goes by.
        """
        pairs = self.pairs
        steps = self._trajectories
        stages = self._stages()
        steps_left = (self._end - steps[:, DEPTH]).clip(1, stages)
        cells = steps[:, STATE] * pairs.states.masks.shape[1] + steps[:, ACTION]
        pair = np.searchsorted(pairs.cell, cells).clip(max=len(pairs.cell) - 1)
        regrets, onward, expected = np.zeros((3, len(steps)))
        greedy = []
        induction = induce(pairs, self._factored, self.basis, regressions, self.discount, stages)
        for count, stage in enumerate(induction, 1):
            change = np.abs(stage.best - stage.onward).max()
            settled = count > 1 and change <= 1e-6 * np.abs(stage.best).max()
            rows = steps_left >= count if settled else steps_left == count
            state, action, after = steps[rows][:, [STATE, ACTION, AFTER]].T
            regrets[rows] = stage.best[state] - stage.values[state, action]
            onward[rows] = stage.onward[after]
            expected[rows] = stage.targets[pair[rows]]
            greedy.append(stage.greedy)
            if settled:
                break
        self.last = stage
        self._greedy = np.array(greedy)
        listed = pairs.listed[pair] & (pairs.cell[pair] == cells)
        targets = self._rewards + self.discount * onward
        control_variates = np.where(listed, targets - expected, 0.0)
        self._sum_over_trajectories(targets, onward, regrets, control_variates)

    def _sum_over_trajectories(
        self, targets: Floats, onward: Floats, regrets: Floats, control_variates: Floats
    ) -> None:
        """Work out the four sums at the top of this module, given their terms for every step.

        `onward` is V(sₜ₊₁), so rolling it by one place gives V(sₜ).
        """
        depths = self._trajectories[:, DEPTH]
        first = depths == 0
        discounts = self.discount**depths
        trajectory = np.cumsum(first) - 1

        def totals(values: Floats) -> Floats:
            return np.bincount(trajectory, discounts * values).astype(np.float64)

        self.one_step_returns: Floats = targets[first]
        self.corrections = totals(np.where(first, 0.0, targets + regrets - np.roll(onward, 1)))
        later_regrets = totals(np.where(first, 0.0, regrets))
        self.regrets = dict(zip(self._trials, later_regrets.tolist(), strict=True))
        self.control_variates = dict(
            zip(self._trials, totals(control_variates).tolist(), strict=True)
        )
