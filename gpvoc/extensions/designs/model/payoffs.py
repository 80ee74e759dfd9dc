"""What the results say of all finished lines: how much they pay, and whether they fail."""

import copy
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.model.failures import FailureModel
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Observations, affordable
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.export import prior_of
from gpvoc.gp.learner import Learner, sample_rows
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.prior import Prior
from gpvoc.gp.priors import Priors
from gpvoc.gp.process import Process
from gpvoc.gp.surrogate import AVERAGED_POINTS, Surrogate
from gpvoc.gp.warp import Warp, likeliest_warp

MAX_POINTS = 1536  # designs in the GP; past that, the best half and a sample of the rest
ENSEMBLE = 3  # samples of the hyperparameters behind each choice


class PayoffModel:
    """The GP at one moment. `updated` makes the next, so that looking changes nothing.

    Args:
        sample: Points like those that will be asked about.
        sign: That of the player whose bad outcomes are tamed, or 0 to take all as they are.
        chains: The learner's.

    Attributes:
        exact: Whether payoffs are known or shown to have no noise.
        noisy: Whether they are known or shown to have some. Neither may hold yet.
        numbers: The designs in `data`, whose results are warped.
        waste: Learns where trials are wasted, unless it is set to None.
    """

    def __init__(
        self,
        columns: Columns,
        sample: Floats,
        priors: Priors,
        noisy: bool | None,
        sign: int,
        seed: int,
        hyperprior: Hyperprior,
        chains: int | None = None,
    ) -> None:
        self.columns, self._noisy, self._sign, self._seed = columns, noisy, sign, seed
        self.given, self.warp = priors.given, Warp()
        if self.given and self.given.warped and self.given.warped[0].sign == sign:
            self.warp, self.given = self.given.warped
        self.exact, self.noisy = noisy is False, bool(noisy)
        self._learn_noise(Observations(0))
        model = self._fixed() if self.given else priors.model(columns, hyperprior, sample, np.inf)
        self.learner = Learner(model, seed, chains=chains)
        self.numbers = np.zeros(0, np.int64)
        inputs = Inputs.of(sample[:0], self.numbers)
        self.data = TrainingData(inputs, Pooled.single(np.zeros(0)), self.exact)
        self.waste: FailureModel | None = FailureModel(columns, seed + 1)
        self._last: Process | None = None

    @property
    def informed(self) -> bool:
        """False while the payoffs have no scale yet."""
        return self.learner.scale is not None

    def inherit(self, earlier: "PayoffModel") -> None:
        own = self.learner
        self.learner = Learner(own.model, self._seed, earlier.learner, own.chains)

    def updated(self, observations: Observations, effort: float = 1.0) -> "PayoffModel":
        new = copy.copy(self)
        new._last = vars(new).pop("central", None)
        for cached in ("ensemble", "smoothed"):
            vars(new).pop(cached, None)
        new._learn_noise(observations)
        if self.given and new.exact != self.exact:
            new.learner = Learner(new._fixed(), self._seed)
        echoes = new._echoes(observations)
        new._learn_payoffs(observations, echoes, effort)
        new.waste = self.waste and self.waste.updated(observations, echoes)
        return new

    @cached_property
    def central(self) -> Process:
        """One GP to stand for all that are credible."""
        return self.learner.central(self.data, self._last)

    @cached_property
    def ensemble(self) -> Process:
        """A few GPs, as likely as each other, or else `central`."""
        if self.given or self.data.size > AVERAGED_POINTS:
            return self.central
        learner = self.learner
        return Process(learner.model, learner.samples(ENSEMBLE), learner.units, self.data)

    def ranking(
        self, observations: Observations, sign: int, boldness: float = 0.0, admitted: bool = True
    ) -> Ints:
        """The measured designs, best first, by posterior mean plus so many standard errors.

        Args:
            admitted: Whether those that may be the answer, or the others.
        """
        offsets, weights = observations.terms[self.numbers].T
        errors = np.sqrt(self.ensemble.noise.mean() / self.data.targets.counts)
        values = sign * (offsets + weights * self.smoothed) + boldness * weights * errors
        ranked = self.numbers[np.argsort(-values, kind="stable")]
        return ranked[observations.admitted[ranked] == admitted]

    @cached_property
    def smoothed(self) -> Floats:
        """The posterior means of `data`."""
        return np.atleast_2d(self.ensemble.smoothed()).mean(axis=0)

    def at(self, points: Floats, numbers: Ints) -> Surrogate:
        """For designs with their numbers among the observations, or distinct ones past those."""
        earlier = vars(self).get("central", self._last)
        return Surrogate(
            self.learner, self.data, Inputs.of(points, numbers), None, self.warp, earlier
        )

    def log_success(self, points: Floats, numbers: Ints) -> Floats:
        """The log probability that an evaluation of each design is not wasted."""
        return self.waste.log_success(points, numbers) if self.waste else np.zeros(len(points))

    def prior(self, observations: Observations) -> Prior:
        """What has been learnt. Under a warp, the plain prior is the same in the results' units."""
        repeats = bool(self.data.size and self.data.targets.counts.max() > 1)
        prior = prior_of(self.learner, repeats)
        if self.warp.sign:
            units = self.data._replace(targets=observations.pooled(self.numbers)).units()
            prior, warped = prior_of(self.learner.in_units(units), repeats), prior
            prior.warped = self.warp, warped
        return prior

    def _fixed(self) -> Model:
        """What a fit took for noise is, among exact results, each design's own part."""
        assert self.given
        given = self.given
        own = given.noise * (self.exact and bool(given.targets))
        return Model.fixed(self.columns, given.mean, given.kernel, given.noise, own)

    def _learn_noise(self, observations: Observations) -> None:
        given = self.given
        if self._noisy is None:
            self.noisy = observations.varied or bool(given and given.noise and not given.targets)
            given_exact = given is not None and not given.noise
            self.exact = given_exact or (not self.noisy and observations.shows_no_noise())

    def _learn_payoffs(self, observations: Observations, echoes: Floats, effort: float) -> None:
        measured = observations.measured
        gains = (self._sign or 1) * observations.table[measured, MEAN]
        gains[~observations.admitted[measured]] = -np.inf
        self.numbers = numbers = affordable(measured, gains, MAX_POINTS)
        inputs = Inputs.of(observations.points[numbers], numbers)
        data = TrainingData(inputs, observations.pooled(numbers), self.exact)
        if self._sign and data.size and not self.given:
            # Ties would favour whichever warp stretches them most.
            new = data.at(np.flatnonzero(echoes[numbers] < data.targets.counts))
            new = new.at(sample_rows(new))
            whiten = self.learner.central(new).whiten_array
            self.warp = likeliest_warp(new.targets, self._sign, whiten)
        self.data = data._replace(targets=self.warp(data.targets))
        self.learner = self.learner.updated(self.data, effort)

    def _echoes(self, observations: Observations) -> Floats:
        """For each of the better designs, its results that only gave an earlier value again.

        Along a continuous choice that shows a plateau, which a smooth GP would never leave.
        """
        echoes, measured = np.zeros(len(observations)), observations.measured
        if self._sign and self.columns.continuous and not self.noisy and len(measured):
            gains = self._sign * observations.table[measured, MEAN]
            better = (gains >= np.median(gains)) & (gains > gains.min())
            designs, firsts = measured[better], np.unique(gains[better], return_index=True)[1]
            if len(firsts) < len(designs):
                echoes[designs] = observations.table[designs, COUNT]
                echoes[designs[firsts]] -= 1
        return echoes
