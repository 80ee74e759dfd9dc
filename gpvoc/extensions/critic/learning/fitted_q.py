"""Fitted Q-iteration on the replay buffer (Ernst et al., 2005)."""

from functools import cached_property, partial

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ZeroMean

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.actions import traits
from gpvoc.extensions.critic.learning.factored import FactoredModel
from gpvoc.extensions.critic.learning.induction import exploration_values, induce, rewards_missed
from gpvoc.extensions.critic.learning.kernel import StateKernel, StepKernel
from gpvoc.extensions.critic.learning.pairs import Pairs, states_of, steps_of
from gpvoc.extensions.critic.learning.regression import Regression
from gpvoc.extensions.critic.learning.replay import ACTION, AFTER, DEPTH, FREE, STATE, ReplayBuffer
from gpvoc.extensions.critic.learning.returns import SplitReturns
from gpvoc.extensions.critic.learning.state_space import StateSpace
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.export import prior_of, scaled
from gpvoc.gp.kernels import Effect, WhiteKernel
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.prior import Prior
from gpvoc.gp.priors import Priors
from gpvoc.problem.dynamics import Dynamics

MAX_ACTIONS = 4096  # in all states together
WORK, STAGES = 2**28, (16, 256)  # multiplications of one induction; the least and the most stages
INDUCING_POINTS = 48
RIDGE, RIDGES = 0.4, (0.02, 20.0)  # the default's noise over its variance, and the range of any
DISTRUSTED = (0.2, 0.6)  # shares of a variance that neither repeats nor the GP account for
LEARNT_STEPS = 128  # that a user's kernel is fitted to
HYPERPRIOR = Hyperprior(effects=[Effect(0.0)], noise=(0.2, 1.5))


class FittedQ:
    """A snapshot: what the buffer takes in later does not change it.

    Args:
        certain: Whether the model is known to have no chance in it.
        factored: Whether to forecast each feature.

    Attributes:
        model: The GP's, on Bellman targets less the factored model's forecasts.
        last: The stage of the root.
        split: The returns of the present root's lines.
        distrust: From 0 to 1, which means that steps never recur and the GP explains nothing.
        learner: Of the user's kernel, to start the next fit with.
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        dynamics: Dynamics,
        priors: Priors,
        learner: Learner | None,
        certain: bool = False,
        factored: bool = True,
    ) -> None:
        self.learner, self._priors, self.discount = learner, priors, dynamics.discount
        self.states, self.actions = buffer.states, buffer.actions
        self._lines, self._rewards = buffer.lines()
        self._longest = max(rollout.length for rollout in buffer.rollouts.values())
        steps, deadline = steps_of(buffer)
        self.pairs = Pairs(steps, states_of(buffer), certain)
        self._timed, self._traits = deadline is not None, traits(buffer.actions.values)
        self.horizon, self._end = dynamics.max_depth, deadline or dynamics.max_depth
        # Inverting a matrix for each action must stay affordable.
        self._width = int((WORK / 2 / len(self._traits)) ** (1 / 3))
        self.space = StateSpace(
            self._features(buffer), self.pairs.states.signs != 0, steps, self._width
        )
        # There is no luck without chance, and first steps from an interval would pass for repeats.
        unmodelled = certain or not factored or buffer.actions.find(FREE) is not None
        modelled = self.space.positions[:, : 0 if unmodelled else self.space.size]
        self._factored = FactoredModel(self.pairs, modelled, self._traits)
        if (given := priors.given) and priors.need_features:
            given.check_features(self.space.features.shape[1], dynamics.problem.feature_names)
            self._fit(given.kernel, given.noise)
            return
        self._fit(self.space.default_kernel(), RIDGE)
        if priors.kernel:
            prior = self._learn()
            self._fit(prior.kernel, prior.noise)

    @staticmethod
    def suits(buffer: ReplayBuffer) -> bool:
        called = any(rollout.paid.any() for rollout in buffer.rollouts.values())
        return called and len(buffer.actions.values) <= MAX_ACTIONS

    @property
    def length(self) -> float:
        """That of the root's lines, on average; infinite if it has none."""
        return len(self._lines) / len(self.split.parts) if len(self._lines) else np.inf

    @cached_property
    def exploration(self) -> tuple[Floats, Floats]:
        return exploration_values(self.pairs, self.basis, self.regression)

    def prior(self) -> Prior:
        """The hyperparameters, in the Bellman targets' units."""
        mean, variance = float(self.last.targets.mean()), float(self.last.targets.var()) or 1.0
        if self.learner:
            prior = prior_of(self.learner)
        elif isinstance(self._kernel, ScaleKernel):
            prior = Prior(mean, scaled(self._kernel, variance), RIDGE * variance)
        else:
            prior = Prior(mean, WhiteKernel(variance), RIDGE * variance)
        prior.targets = "steps"
        return prior

    def _features(self, buffer: ReplayBuffer) -> Floats:
        """`[states, d]`, with no column if a state lacks them or the prior has no use for them."""
        rows = [place.features for place in buffer.places if place.sign]
        denied = self._priors.given and not self._priors.need_features
        if denied or any(row is None for row in rows):
            return np.zeros((len(buffer.places), 0))
        features = np.zeros((len(buffer.places), len(rows[0])))
        features[self.pairs.states.signs != 0] = rows
        return features

    def _learn(self) -> Prior:
        """The user's kernel, on Bellman targets of the default one."""
        rows = np.random.default_rng(0).permutation(len(self.last.targets))[:LEARNT_STEPS]
        points = self.space.features[self.pairs.state[rows]]
        if (learner := self.learner) is None:
            model = self._priors.model(Columns.plain(points.shape[1]), HYPERPRIOR, points)
            learner = Learner(model, 0)
        data = TrainingData(Inputs.of(points, rows), Pooled.single(self.last.targets[rows]))
        self.learner = learner.updated(data)
        return prior_of(self.learner)

    def _fit(self, kernel: Kernel | None, noise: float) -> None:
        pairs, self._kernel = self.pairs, kernel
        states = StateKernel(self.space, kernel, min(INDUCING_POINTS, self._width // 2))
        self.basis = states.basis(torch.from_numpy(self.space.features)).numpy()
        ridge = float(np.clip(noise / states.variance, *RIDGES))
        columns = Columns.plain(self.space.features.shape[1] + 1)
        self.model = Model.fixed(columns, ZeroMean(), StepKernel(states, self._traits), ridge)
        weights = (1 + pairs.chance.mean()) / (1 + pairs.chance / pairs.counts)
        regress = partial(Regression, self.model, self.basis, pairs.state, pairs.action)
        # Steps that a time limit has ended teach the last step alone.
        parts = [pairs.final] * self._timed + [~pairs.final]
        regressions = [regress(weights * part) for part in parts if part.any()]
        self.regression = regressions[-1] if regressions else regress(weights)
        self._induce(regressions or [self.regression])

    def _induce(self, regressions: list[Regression]) -> None:
        """Also how much each step of the present root's lines gave away."""
        pairs, steps = self.pairs, self._lines
        missed = pairs.fresh * rewards_missed(pairs, self.basis, self.regression)
        affordable = np.clip(WORK // (self.basis.size * (len(self._traits) + 16)), *STAGES)
        stages = min(self._end, int(affordable), max(4 * self._longest, 32))
        stages = 1 if missed >= DISTRUSTED[1] else stages  # the returns will replace them all
        left = (self._end - steps[:, DEPTH]).clip(1, stages)
        regrets, rests = np.zeros((2, len(steps)))
        found = induce(pairs, self._factored, self.basis, regressions, self.discount, stages)
        for count, self.last in enumerate(found, 1):
            state, action, after = steps[left == count][:, [STATE, ACTION, AFTER]].T
            regrets[left == count] = self.last.best[state] - self.last.values[state, action]
            rests[left == count] = self.last.onward[after]
        novel = np.mean(pairs.counts == 1) * pairs.chance.mean()
        missed = max(missed, novel * self.last.unexplained)
        self.distrust = float(np.interp(missed, DISTRUSTED, (0, 1)))
        self.split = SplitReturns.of(
            steps, self._rewards, regrets, rests, self.discount, 1 - self.distrust
        )
