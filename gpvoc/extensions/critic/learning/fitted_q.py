"""Fitted Q-iteration on the replay buffer (Ernst et al., 2005)."""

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
from gpvoc.extensions.critic.learning.replay import ACTION, AFTER, DEPTH, FREE, STATE, ReplayBuffer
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

MAX_ACTIONS = 4096  # in all states together
WORK, MIN_STAGES = 2**28, 16  # multiplications of an induction over few rollouts; its fewest stages
INDUCING_POINTS = 48
RIDGE, RIDGES = 0.4, (0.02, 20.0)  # the default's noise over its variance, and the range of any
LEARNT_STEPS = 128  # that a user's kernel is fitted to
HYPERPRIOR = Hyperprior(effects=[Effect(0.0)], noise=(0.2, 1.5))


class FittedQ:
    """The critic, fitted to the buffer's steps. What the buffer takes in later does not change it.

    Args:
        certain: Whether the model is known to have no chance in it.
        factored: Whether to forecast each feature.
        patience: A factor on the problem's discount.

    Attributes:
        regression: The GP on Bellman targets, less the factored model's forecasts.
        last: The stage of the root.
        near: For each trajectory from the present root, its first reward plus the value after it.
        far: The rest of its return, which is noisier and shows how far the critic is wrong.
        regrets: By trial, what its actions after the first lose beside the best.
        luck: By trial, how much better than expected its steps with listed outcomes turned out.
        learner: Of the user's kernel, to start the next fit with.
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        dynamics: Dynamics,
        spec: ModelSpec,
        learner: Learner | None,
        certain: bool = False,
        factored: bool = True,
        patience: float = 1.0,
    ) -> None:
        self.learner = learner
        self._spec = spec
        self.discount = patience * dynamics.discount
        self.states, self.actions = buffer.states, buffer.actions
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
        # There is no luck without chance, and first steps from an interval would pass for repeats.
        unmodelled = certain or not factored or buffer.actions.find(FREE) is not None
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
        called = any(rollout.paid.any() for rollout in buffer.rollouts.values())
        return called and len(buffer.actions.values) <= MAX_ACTIONS

    def endgame(self, state: int, actions: Ints) -> dict[int, int] | None:
        """Return the best of a state's actions for each number of steps left at which it differs.

        Far from the horizon that is the best under `last.values`, and is left out.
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
        """Return the hyperparameters, in the Bellman targets' units."""
        mean, variance = float(self.last.targets.mean()), float(self.last.targets.var()) or 1.0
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
        """Return `[states, d]` features; no column if a state lacks them or no kernel uses them."""
        rows = [info.features for info in buffer.infos if info.sign]
        denied = self._spec.given and not self._spec.need_features
        if denied or any(row is None for row in rows):
            return np.zeros((len(buffer.infos), 0))
        features = np.zeros((len(buffer.infos), len(rows[0])))
        features[self.pairs.states.signs != 0] = rows
        return features

    def _learn(self) -> Prior:
        """Fit the user's kernel to the Bellman targets of the default one."""
        rows = np.random.default_rng(0).permutation(len(self.last.targets))[:LEARNT_STEPS]
        points = self.space.features[self.pairs.state[rows]]
        columns = Columns.plain(points.shape[1])
        spec = ModelSpec(kernel=self._spec.kernel)
        learner = self.learner or spec.learner(columns, HYPERPRIOR, points)
        data = TrainingData(Inputs.of(points, rows), Pooled.single(self.last.targets[rows]))
        self.learner = learner.updated(data)
        return prior_of(self.learner.model)

    def _fit(self, kernel: Kernel | None, noise: float) -> None:
        pairs = self.pairs
        points = min(INDUCING_POINTS, self._width // 2)
        self.basis, variance = state_basis(self.space, kernel, points)
        ridge = float(np.clip(noise / variance, *RIDGES))
        weights = (1 + pairs.chance.mean()) / (1 + pairs.chance / pairs.counts)
        regress = partial(Regression, self.basis, self._traits, ridge, pairs.state, pairs.action)
        # Steps that a time limit has ended teach the last step alone.
        parts = [pairs.final, ~pairs.final] if self._timed else [~pairs.final]
        regressions = [regress(weights * part) for part in parts if part.any()]
        self.regression = regressions[-1] if regressions else regress(weights)
        self._induce(regressions or [self.regression])

    def _stages(self) -> int:
        """Return how many stages the work allows.

        That allowance grows with the rollouts, so in the end no induction is cut short.
        """
        allowance = WORK * max(len(self._trials) / 32, 1)
        affordable = allowance // (self.basis.size * (len(self._traits) + 16))
        return int(min(self._end, max(affordable, MIN_STAGES), max(4 * self._longest, 32)))

    def _induce(self, regressions: list[Regression]) -> None:
        """Back values up until they settle, and read each trajectory's step off its own stage."""
        pairs = self.pairs
        steps = self._trajectories
        stages = self._stages()
        steps_left = (self._end - steps[:, DEPTH]).clip(1, stages)
        cells = steps[:, STATE] * pairs.states.open.shape[1] + steps[:, ACTION]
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
            onward[rows], expected[rows] = stage.onward[after], stage.targets[pair[rows]]
            greedy.append(stage.greedy)
            if settled:
                break
        self.last = stage
        self._greedy = np.array(greedy)
        listed = pairs.listed[pair] & (pairs.cell[pair] == cells)
        targets = self._rewards + self.discount * onward
        self._sum_over_trajectories(
            targets, onward, regrets, np.where(listed, targets - expected, 0.0)
        )

    def _sum_over_trajectories(
        self, targets: Floats, onward: Floats, regrets: Floats, luck: Floats
    ) -> None:
        """Work out `near`, `far`, `regrets` and `luck`, given those of the trajectories' steps."""
        depths = self._trajectories[:, DEPTH]
        first, discounts = depths == 0, self.discount**depths
        trajectory = np.cumsum(first) - 1

        def totals(values: Floats) -> Floats:
            return np.bincount(trajectory, discounts * values).astype(np.float64)

        # Together these are a return, had it acted best after one step (Harutyunyan et al., 2016).
        self.near: Floats = targets[first]
        self.far = totals(np.where(first, 0.0, targets + regrets - np.roll(onward, 1)))
        later_regrets = totals(np.where(first, 0.0, regrets))
        self.regrets = dict(zip(self._trials, later_regrets.tolist(), strict=True))
        self.luck = dict(zip(self._trials, totals(luck).tolist(), strict=True))
