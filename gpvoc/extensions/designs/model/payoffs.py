"""What the results say of all designs: how much they pay, and whether they fail."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.model.failures import FailureModel
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Observations
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import MAX_POINTS, Inputs, Pooled, TrainingData, affordable, sample_rows
from gpvoc.gp.fidelity_data import with_cheap_results
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.noise import noise_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.process import Process
from gpvoc.gp.results import Results, training_data
from gpvoc.gp.rounds import SumOfSquares
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import AVERAGED_POINTS, Surrogate
from gpvoc.gp.trust import FIRST_TRUST, learn_trust
from gpvoc.gp.warp import Warp, likeliest_warp

FEWEST_FOR_FORECASTS = 8  # designs, below which the scale itself is a guess
FIRST_INFLATION, INFLATIONS = 2.0, (1.0, 6.0)  # before any forecast; and the least and the most


class Recipe(NamedTuple):
    """How a frontier wants its payoffs modelled.

    Attributes:
        effort: The learner's work for each result.
        warp_sign: The sign of the player whose bad outcomes are pulled in, or 0 for no warp.
        chains: The draws of the hyperparameters behind each choice, if they are never resampled.
        plateaus: Whether an exact tie along a continuous choice counts as a wasted trial.
        failures: Whether to learn where trials are wasted.
        sign: +1 if the highest payoff is sought, -1 if the lowest is, and else 0.
        fidelities: How many there are.
    """

    effort: float
    warp_sign: int = 0
    chains: int | None = None
    plateaus: bool = False
    failures: bool = True
    sign: int = 0
    fidelities: int = 1


class PayoffModel:
    """The GP of the payoffs at one moment. `updated` makes the next, so looking changes nothing.

    Args:
        sample: Points like those that will be asked about.

    Attributes:
        exact: Whether payoffs are known or shown to have no noise.
        noisy: Whether they are known or shown to have some. Neither may hold yet.
        numbers: The designs in `data`, whose results are warped. Cheap rows come after theirs.
        unwarped: The designs' rows in the results' own units.
        trust: The share of the payoffs' variance that each cheap fidelity is expected to explain.
    """

    def __init__(
        self,
        columns: Columns,
        sample: Floats,
        spec: ModelSpec,
        noisy: bool | None,
        recipe: Recipe,
        seed: int,
    ) -> None:
        self.columns = columns
        self._noisy = noisy
        self._recipe = recipe
        self.given = spec.given
        self.warp = Warp()
        self._sign = recipe.warp_sign
        if self.given and self.given.warped and self.given.warped[0].sign == self._sign:
            self.warp, self.given = self.given.warped
        self._learn_noise(Observations(0))
        if self.given:
            self.learner = ModelSpec(self.given).fixed(columns, self.exact)
        else:
            hyperprior = Hyperprior().with_fidelities(recipe.fidelities)
            self.learner = spec.learner(columns, hyperprior, sample, seed, np.inf, recipe.chains)
        self.numbers = np.zeros(0, np.int64)
        inputs = Inputs.of(sample[:0], self.numbers)
        self.data = TrainingData(inputs, Pooled.single(np.zeros(0)), self.exact)
        self.unwarped = self.data
        self._failures = FailureModel(columns, seed + 1)
        self.trust = np.full(recipe.fidelities - 1, FIRST_TRUST)
        self._seed = seed
        self._last: Process | None = None
        self._results = 0
        self._forecast: tuple[Floats, Floats, Floats] | None = None  # of the latest candidates
        self._errors = SumOfSquares(2 * FIRST_INFLATION**2, 2)

    @property
    def informed(self) -> bool:
        """Whether the payoffs have a scale yet."""
        return self.learner.scale is not None

    @property
    def inflation(self) -> float:
        """How many times further results have lain from their forecasts than the GP expected."""
        return float(np.clip((self._errors.squares / self._errors.freedom) ** 0.5, *INFLATIONS))

    def inherit(self, earlier: "PayoffModel") -> None:
        """Start the hyperparameters from those that were learnt before a move."""
        self.learner = self.learner.after(earlier.learner)

    def updated(self, observations: Observations) -> "PayoffModel":
        """Return the model of these results, which learns on from this one."""
        new = copy.copy(self)
        new._last = vars(new).pop("central", None)
        for cached in ("ensemble", "smoothed"):
            vars(new).pop(cached, None)
        new._errors = self._errors.plus(self._forecast_errors(observations))
        new._forecast = None
        new._results = len(observations.results)
        new._learn_noise(observations)
        if self.given and new.exact != self.exact:
            new.learner = ModelSpec(self.given).fixed(self.columns, new.exact)
        ties = new._plateau_ties(observations)
        new._learn_payoffs(observations, ties)
        if self._recipe.failures:
            new._failures = self._failures.updated(observations, ties)
        return new

    @cached_property
    def central(self) -> Process:
        """One GP to stand for all that are credible."""
        return Process(self.learner.model, self.data, self._last)

    @cached_property
    def ensemble(self) -> Process:
        """A few GPs, as likely as each other, or else `central`."""
        model = self.learner.ensemble(self._recipe.chains or 3)
        if model is self.learner.model or self.data.size > AVERAGED_POINTS:
            return self.central
        return Process(model, self.data)

    def ranking(
        self,
        observations: Observations,
        sign: int,
        errors_ahead: float = 0.0,
        admitted: bool = True,
    ) -> Ints:
        """Return the measured designs, best first, by posterior mean plus so many standard errors.

        Args:
            admitted: True ranks those that may be the answer, and False the others.
        """
        offsets, weights = observations.terms[self.numbers].T
        errors = np.sqrt(np.atleast_2d(self.ensemble.row_noises).mean(axis=0))[: len(offsets)]
        values = sign * (offsets + weights * self.smoothed) + errors_ahead * weights * errors
        ranked = self.numbers[np.argsort(-values, kind="stable")]
        return ranked[observations.admitted[ranked] == admitted]

    @cached_property
    def smoothed(self) -> Floats:
        """The posterior means of `numbers`, without the luck that their rows share."""
        luck = self.ensemble.loaded_terms() @ self.data.inputs.loadings.T
        return np.atleast_2d(self.ensemble.smoothed() - luck).mean(axis=0)[: len(self.numbers)]

    def at(self, points: Floats, numbers: Ints) -> Surrogate:
        """Return the GP at some designs, numbered as observed or else distinctly past those."""
        earlier = vars(self).get("central", self._last)
        return Surrogate(
            self.learner, self.data, Inputs.of(points, numbers), None, self.warp, earlier
        )

    def of_candidates(self, points: Floats, numbers: Ints) -> LowRankBelief:
        """Return the ensemble's belief about candidates, and keep it to score their results."""
        posterior = self.ensemble.at(Inputs.of(points, numbers))
        if self.informed and self.data.size >= FEWEST_FOR_FORECASTS:
            means, variances = np.atleast_2d(posterior.mean, posterior.variance + posterior.noise)
            self._forecast = points, means, variances
        return LowRankBelief(posterior)

    def log_success(self, points: Floats, numbers: Ints) -> Floats:
        """Return the log probability that an evaluation of each design is not wasted."""
        return self._failures.log_success(points, numbers)

    def prior(self) -> Prior:
        """Return what has been learnt. A warped prior also has a form in the results' units."""
        repeats = bool(self.data.size and self.data.targets.counts.max() > 1)
        prior = prior_of(self.learner.model, repeats)
        if self.warp.sign:
            units = self.unwarped.units()
            prior, warped = prior_of(self.learner.model, repeats, units), prior
            prior.warped = self.warp, warped
        return prior

    def _forecast_errors(self, observations: Observations) -> SumOfSquares:
        """Return the squared standard scores of the new results that were among its candidates."""
        if self._forecast is None:
            return SumOfSquares()
        points, means, variances = self._forecast
        least = 1e-12 * self.learner.units.scale**2
        squares = []
        for number, result in observations.results[self._results :]:
            matches = (points == observations.points[number]).all(axis=1)
            if matches.any():
                row = matches.argmax()
                error = self.warp.apply(np.array(result.value)) - means[:, row].mean()
                spread = variances[:, row].mean() + means[:, row].var() + least
                squares.append(float(error**2 / spread))
        return SumOfSquares(sum(squares), len(squares))

    def _learn_noise(self, observations: Observations) -> None:
        results = observations.pooled(observations.measured)
        self.noisy, self.exact = noise_of(self._noisy, self.given, results, observations.has_errors)

    def _learn_payoffs(self, observations: Observations, ties: Floats) -> None:
        measured = observations.measured
        gains = (self._sign or 1) * observations.table[measured, MEAN]
        gains[~observations.admitted[measured]] = -np.inf
        self.numbers = numbers = affordable(measured, gains, MAX_POINTS)
        inputs = Inputs.of(observations.points[numbers], numbers)
        results = Results.of(observations.results).at(numbers)
        exact = self.exact or (self._noisy is not None and not self._noisy)
        self.unwarped = data = training_data(results, inputs, exact, self._recipe.sign)
        if self._sign and data.size and not self.given:
            # Ties would favour whichever warp stretches them most.
            new = data.at(np.flatnonzero(ties[numbers] < data.targets.counts))
            new = new.at(sample_rows(new))
            whiten = Process(self.learner.model, new).whiten_array
            counts, _, squares = targets = new.targets
            if observations.has_errors:  # a warp's scale must not be finer than those
                targets = targets._replace(squares=squares + counts * new.noise.next_known)
            self.warp = likeliest_warp(targets, self._sign, whiten)
        self.data = self.warp.of_data(data)
        if observations.cheap:
            cheap = Results.of(observations.cheap)
            self.data = with_cheap_results(self.data, cheap, observations.points, bool(self._sign))
        self.learner = self.learner.updated(self.data, self._recipe.effort)
        if observations.cheap:
            self.learner, self.trust = learn_trust(self.learner, self.data, cheap, self._seed)

    def _plateau_ties(self, observations: Observations) -> Floats:
        """Return for each of the better designs how many results only repeated another's value.

        Along a continuous choice that shows a plateau, which a smooth GP would never leave.
        """
        ties = np.zeros(len(observations))
        measured = observations.measured
        looks = self._recipe.plateaus and self._sign and self.columns.continuous
        if looks and not self.noisy and len(measured):
            gains = self._sign * observations.table[measured, MEAN]
            better = (gains >= np.median(gains)) & (gains > gains.min())
            designs = measured[better]
            firsts = np.unique(gains[better], return_index=True)[1]
            if len(firsts) < len(designs):
                ties[designs] = observations.table[designs, COUNT]
                ties[designs[firsts]] -= 1
        return ties
