"""Keeping a model's hyperparameters in step with its training data, as a search goes on."""

import copy
import math
from typing import Self

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import warn
from gpvoc.gp.data import TrainingData, Units, sample_rows
from gpvoc.gp.model import Model
from gpvoc.gp.objective import Block
from gpvoc.gp.optimise import optimised
from gpvoc.gp.starts import allowed_copy, starting_models

REFIT_GROWTH = 1.25  # of the results, or of their scale, after which a kernel is fitted again
FIT_STEPS = 20  # of each such fit, which goes on from the last


class Learner:
    """The keeper of a model that has nothing to learn. Its subclasses learn.

    A learner never changes. `updated` makes the next, so looking at a search leaves no trace.

    Attributes:
        model: One GP to stand for all that are credible.
        scale: The targets' scale; None until two have differed.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scale: float | None = 1.0 if model.given else None

    @property
    def units(self) -> Units:
        return self.model.units

    @property
    def guides(self) -> bool:
        """Whether the model can tell good inputs from bad: by its results, or by related tasks."""
        return self.scale is not None or self.model.related is not None

    def updated(self, data: TrainingData, effort: float = 1.0) -> Self:
        """Return the learner of these data, in their units. `effort` is a factor on its work."""
        return self

    def learnt(self, data: TrainingData, work: float) -> Self:
        """Return the learner after a fit that is made now, and that keeps the units."""
        return self

    def in_units(self, units: Units) -> Self:
        """Return the learner for targets whose own spread says too little of their scale."""
        new = copy.copy(self)
        new.model = self.model.in_units(units)
        new.scale = units.scale
        return new

    def after(self, earlier: "Learner | None") -> Self:
        """Return this untrained learner, with what one of the same kind has learnt."""
        return self

    def continuing(self, earlier: "Learner") -> Self:
        """Return `after`, for when the data are still those that the earlier learner has seen."""
        return self.after(earlier)

    def samples(self, count: int) -> list[Model]:
        """Return up to so many models, which are as likely as each other."""
        return [self.model]

    def ensemble(self, count: int) -> Model:
        """Return those models as the chains of one."""
        return self.model

    @property
    def particles(self) -> Floats:
        """`[chains, P]` the scores that it learns on from."""
        return self.model.scores[None]

    def moved_to(self, draws: Floats) -> Self:
        """Return the learner at some rounds of its `particles`, which something else has moved."""
        new = copy.copy(self)
        new.model = self.model.with_scores(np.median(draws, axis=0))
        return new

    def _located(self, location: float) -> Self:
        """Return the learner for targets that are all equal so far."""
        new = copy.copy(self)
        new.model = self.model.in_units(self.units._replace(location=location))
        return new


class FittingLearner(Learner):
    """A learner that refits a user's kernel each time the data have changed enough.

    A fit that fails must not cost the search its rollouts. So the search goes on with the likeliest
    hyperparameters that were found, and warns once.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(allowed_copy(model))
        self._untrained = model
        self._warned = False
        self._fitted_at = 0.0

    def updated(self, data: TrainingData, effort: float = 1.0) -> Self:
        if not data.size:
            return self
        units = data.units()
        if not units.scale:
            return self._located(units.location)
        rescaled = abs(math.log(units.scale / self.units.scale)) > 2 * math.log(REFIT_GROWTH)
        if rescaled or data.targets.counts.sum() >= REFIT_GROWTH * self._fitted_at:
            return self.in_units(units).learnt(data, effort)
        return self

    def learnt(self, data: TrainingData, work: float) -> Self:
        new, sample = copy.copy(self), data.at(sample_rows(data))
        starts = [*starting_models(self._untrained.in_units(self.units), sample), self.model]
        new.model, failure = optimised(starts, [Block(sample)], FIT_STEPS)
        if failure and not self._warned:
            warn(f"the kernel's fit failed, and the search goes on with the best found: {failure}.")
            new._warned = True
        new._fitted_at = data.targets.counts.sum()
        return new

    def after(self, earlier: Learner | None) -> Self:
        if not isinstance(earlier, FittingLearner) or earlier.scale is None:
            return self
        new = self.in_units(earlier.units)
        new.model = new.model.with_scores(earlier.model.scores.copy())
        new.model.covar_module = earlier.model.covar_module
        new._warned = earlier._warned
        return new

    def continuing(self, earlier: Learner) -> Self:
        new = self.after(earlier)
        if isinstance(earlier, FittingLearner):
            new._fitted_at = earlier._fitted_at
        return new
