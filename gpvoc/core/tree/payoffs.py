"""The training data of a tree whose leaves are payoffs: the results at each terminal state.

    payoff(s) = level + f(x(s)) + own(s) + noise

Here x(s) are the state's features, or else a code of the steps to it, f is a GP, and own(s) is a
part that no other state shares. The data do not depend on the cut, so a result still teaches once
a sampled cut has moved away from its state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.encoders import encoder_for
from gpvoc.core.recommendation import Inflation
from gpvoc.core.tree.backup import edge_values, node_values
from gpvoc.core.tree.best_path import best_path
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.trials import Result, finished
from gpvoc.gp.belief import Belief
from gpvoc.gp.data import MAX_POINTS, Inputs, TrainingData, affordable
from gpvoc.gp.fidelity_data import with_cheap_results
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.noise import noise_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.process import Process
from gpvoc.gp.results import Reading, Results, training_data
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import BELIEFS, Surrogate
from gpvoc.gp.trust import FIRST_TRUST, learn_trust
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

# Behind chance nodes the same payoff is rarely measured twice, and only repeats show noise clearly.
# So the prior expects more noise than it usually does.
HYPERPRIOR = Hyperprior(noise=(0.1, 2.0))
# The learner spends this share of its usual work on each result.
EFFORT = 0.12
# In a decision's inflated draws, a payoff without a result has this many times its posterior
# spread.
UNMEASURED = 4.0
# A sparse sample follows the paths to this many of the best payoffs.
PLANS = 2


class Payoffs(LeafReturns):
    """Fits the GP over a cut's terminal states to all payoffs so far.

    Args:
        sample: Some whole trajectories, like those that it will be asked about. None stands for
            those of the first cut.

    Attributes:
        trust: The share of the payoffs' variance that each cheap fidelity is expected to explain.
    """

    def __init__(
        self,
        spec: ModelSpec,
        rooted: RootedProblem,
        sample: Sequence[Trajectory] | None,
        earlier: LeafReturns | None,
    ) -> None:
        super().__init__(spec, rooted.seed, None)
        self._rooted = rooted
        self._sample = sample
        self._earlier = earlier if isinstance(earlier, Payoffs) else None
        # Every terminal state that a result or a cut has met gets a number, its label in the GP.
        self._numbers: dict[State, int] = {}
        self._trajectories: list[Trajectory] = []
        self._results: list[tuple[int, Reading]] = []
        self._cheap: list[tuple[int, Reading]] = []  # These are the results at cheap fidelities.
        fidelities = rooted.dynamics.fidelities
        self.trust = np.full(len(fidelities.names) - 1 if fidelities else 0, FIRST_TRUST)
        self._first_payoffs: dict[int, float] = {}
        self._repeated: set[int] = set()
        self._varied = False
        self._leaves: tuple[Cut, Ints] | None = None
        self._fitted: tuple[Cut, Surrogate] | None = None

    def begin(self, cut: Cut) -> None:
        """Choose how to encode trajectories, and keep what the root before a move had learnt."""
        rooted = self._rooted
        trajectories = cut.trajectories()
        sample = self._sample or trajectories
        self._encoder = encoder_for(rooted.dynamics, self.spec.given, sample)
        columns = self._encoder.columns
        self._points = np.zeros((0, len(columns)))
        self._leaves = cut, self._numbered(trajectories)
        hyperprior = HYPERPRIOR.with_fidelities(len(self.trust) + 1)
        self._inherited = self.spec.learner(columns, hyperprior, self._points, rooted.seed, np.inf)
        if earlier := self._earlier:
            self._inherited = self._inherited.after(earlier.learner)
            for number, reading in (*earlier._results, *earlier._cheap):
                if rest := rooted.rest_of(earlier._rooted.root, earlier._trajectories[number]):
                    self._take(rest, reading)
        self._earlier = None

    def refit(self, cut: Cut, offsets: Floats) -> Surrogate:
        surrogate = self.surrogate(cut)
        if self._cheap:
            cheap = Results.of(self._cheap)
            learner, self.trust = learn_trust(surrogate.learner, surrogate.data, cheap, self._seed)
            surrogate = replace(surrogate, learner=learner)
        self.learner = surrogate.learner
        self._fitted = cut, surrogate
        return surrogate

    def surrogate(self, cut: Cut, offsets: Floats | None = None) -> Surrogate:
        numbers = self._numbers_of(cut)
        data = self._data()
        if self._cheap:
            # Chance nodes average the payoffs, so the GP needs their sizes and not just their
            # ranks.
            data = with_cheap_results(data, Results.of(self._cheap), self._points, ranked=False)
        if self.spec.given:
            learner = self.spec.fixed(self._encoder.columns, data.exact)
        else:
            assert self._latest
            learner = self._latest.updated(data, EFFORT)
        return Surrogate(learner, data, Inputs.of(self._points[numbers], numbers))

    def record(self, descent: Descent, result: Result) -> None:
        if result.reached and (end := finished(self._rooted, descent.trajectory, result)):
            self._take(*end)

    def resting(self, cut: Cut) -> Mask | None:
        """Return the payoffs that have been measured twice, for as long as none has shown noise.

        These are avoided while others can be chosen. The prior expects noise, so the search would
        otherwise go on repeating the likely payoffs, and never look at a rare one, which may be of
        any size.
        """
        if self._varied or not self._repeated or self._rooted.dynamics.problem.noisy:
            return None
        return np.isin(self._numbers_of(cut), list(self._repeated))

    def settled(self, cut: Cut, fitted: Surrogate) -> Surrogate:
        return self.surrogate(cut)

    def extra_uncertainty(
        self, cut: Cut, surrogate: Surrogate
    ) -> tuple[Inflation, Sequence[Belief]]:
        process = surrogate.process
        # The more of the results is noise, the likelier it is that a learnt pattern is chance.
        share = float(np.clip(process.noise[0] / process.units.scale**2, 0.25, 1))
        factors = np.where(self.statistics(cut)[0] > 0, 1.0, UNMEASURED)
        return Inflation(factors, share), surrogate.samples(BELIEFS)

    def statistics(self, cut: Cut) -> tuple[Floats, Floats]:
        leaves = self._numbers_of(cut)
        numbers, payoffs = self._single_results()
        counts = np.bincount(numbers, minlength=len(self._points)).astype(np.float64)
        averages = np.bincount(numbers, payoffs, len(self._points)) / counts.clip(min=1)
        return counts[leaves], averages[leaves]

    def label_features(self, cut: Cut) -> None:
        return None

    def observations(self, cut: Cut) -> tuple[Floats, Floats]:
        numbers, payoffs = self._single_results()
        return self._encoder.columns.features(self._points[numbers]), payoffs

    def single_targets(self, cut: Cut, data: TrainingData) -> tuple[Ints, Floats]:
        numbers, payoffs = self._single_results()
        trained = data.inputs.labels[:, 0]
        kept = np.isin(numbers, trained)
        return np.searchsorted(trained, numbers[kept]), payoffs[kept]

    def prior(self, cut: Cut) -> Prior:
        surrogate = self.surrogate(cut)
        prior = prior_of(surrogate.learner.model, len(self._results) > surrogate.data.size)
        if self._rooted.dynamics.has_features:
            return prior
        # Without features the kernel is over the steps from this root, which no other root shares.
        location, scale = surrogate.learner.units
        return Prior.independent(location, scale**2, prior.noise)

    def plans(self) -> list[Sequence[Action]]:
        """Return the latest cut's best path, and the ways to the best measured payoffs."""
        if not (self._fitted and self._results):
            return []
        cut, surrogate = self._fitted
        belief = surrogate.belief
        values = edge_values(cut.tree, node_values(cut.tree, belief.means)[:, None])
        data = self._data()
        smoothed = Process(surrogate.learner.model, data).smoothed()
        best = data.inputs.labels[np.argsort(-cut.sign * smoothed, kind="stable")[:PLANS], 0]
        ways = [[step.action for step in self._trajectories[number]] for number in best]
        return [best_path(cut, belief.means, int(values.argmax())), *ways]

    def fidelities(self) -> list[int]:
        """Return the fidelity of each result."""
        return [reading.fidelity for _, reading in (*self._results, *self._cheap)]

    def numbers_of(self, state: State) -> Ints:
        """Return the GP's number for a state, or none if it is no terminal state that was met."""
        return np.array([self._numbers[state]] if state in self._numbers else [], np.int64)

    def _take(self, trajectory: Trajectory, reading: Reading) -> None:
        """Store a result for the terminal state at the end of a trajectory."""
        number = int(self._numbered([trajectory])[0])
        if reading.fidelity != FULL:
            self._cheap.append((number, reading))
            return
        self._results.append((number, reading))
        if number in self._first_payoffs:
            self._repeated.add(number)
        self._varied |= self._first_payoffs.setdefault(number, reading.value) != reading.value
        self._varied |= bool(reading.variance)

    def _numbers_of(self, cut: Cut) -> Ints:
        if self._leaves is None or self._leaves[0] is not cut:
            self._leaves = cut, self._numbered(cut.trajectories())
        return self._leaves[1]

    def _numbered(self, trajectories: Sequence[Trajectory]) -> Ints:
        """Return the number of each trajectory's last state, which is given one if it is new."""
        known = len(self._trajectories)
        for trajectory in trajectories:
            if trajectory[-1].state not in self._numbers:
                self._numbers[trajectory[-1].state] = len(self._trajectories)
                self._trajectories.append(trajectory)
        if new := self._trajectories[known:]:
            self._points = np.vstack([self._points, self._encoder(new)])
        return np.array([self._numbers[t[-1].state] for t in trajectories], np.int64)

    def _single_results(self) -> tuple[Ints, Floats]:
        return Results.of(self._results)[:2]

    def _data(self) -> TrainingData:
        results = Results.of(self._results)
        noisy = self._rooted.dynamics.problem.noisy
        measured = np.unique(results.leaves)
        pooled = results.at(measured).pooled(len(measured))
        # Results that state their errors have those, and say nothing of the others' noise.
        plain = results.where(np.isnan(results.variances)).at(measured).pooled(len(measured))
        exact = noise_of(noisy, self.spec.given, plain.at(np.flatnonzero(plain.counts))).exact
        # If there are too many payoffs, those with the most results are preferred. Preferring the
        # best ones would bias the value of every chance node upward.
        kept = affordable(measured, pooled.counts, MAX_POINTS)
        return training_data(results.at(kept), Inputs.of(self._points[kept], kept), exact)
