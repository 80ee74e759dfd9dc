"""Keeping a model's hyperparameters in step with its training data, as a search goes on.

A *learner* holds a model, and gives a new learner when it is shown more data. There are three:

- `Learner` itself holds a prior that the user gave, and learns nothing.
- `FittingLearner` fits a user's kernel, by climbing to a mode of the hyperparameters' posterior.
- `SamplingLearner`, in `sampling.py`, samples the posterior of the built-in hyperparameters.
"""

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

# A user's kernel is fitted again once the number of results has grown by this factor, or their
# scale has changed by its square.
REFIT_GROWTH = 1.25
# Each fit takes at most this many steps. Few are needed, since it may go on from the last fit.
FIT_STEPS = 20


class Learner:
    """The holder of a model that has nothing to learn, and the base of those that do learn.

    A learner is immutable. Its methods return new learners, so that a user who looks at a search
    does not change what it does next.

    Attributes:
        model: One GP that stands for the whole posterior over the hyperparameters.
        scale: The targets' scale. It is None until two targets have differed.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scale: float | None = 1.0 if model.given else None

    @property
    def units(self) -> Units:
        return self.model.units

    @property
    def guides(self) -> bool:
        """Whether results or related tasks let the model tell good inputs from bad yet."""
        return self.scale is not None or self.model.related is not None

    def updated(self, data: TrainingData, effort: float = 1.0) -> Self:
        """Return the learner for the latest data, which refits only if enough has changed.

        Args:
            data: All training data so far, and not just the new rows.
            effort: A factor on the work that sampling spends for each new result.
        """
        return self

    def learnt(self, data: TrainingData, work: float) -> Self:
        """Return the learner after a fit to the data, whether or not one is due.

        The model keeps its units.

        Args:
            work: How many likelihoods sampling may compute. Other learners ignore it.
        """
        return self

    def in_units(self, units: Units) -> Self:
        """Return the learner with its model set to a given location and scale of the targets."""
        new = copy.copy(self)
        new.model = self.model.in_units(units)
        new.scale = units.scale
        return new

    def after(self, earlier: "Learner | None") -> Self:
        """Return this untrained learner, started from an earlier learner's hyperparameters.

        This is for new data that resemble the earlier ones, as after a move to a new root. The new
        learner counts all of its data as unseen. An earlier learner of another class is ignored.
        """
        return self

    def continuing(self, earlier: "Learner") -> Self:
        """Return this untrained learner, set to carry on exactly where an earlier one stopped.

        This is for a new model of the same results, as when a cut has moved. Beside the
        hyperparameters, it takes over the count of results seen, so that no refit is due at once.
        """
        return self.after(earlier)

    def samples(self, count: int) -> list[Model]:
        """Return up to `count` models, whose hyperparameters are drawn from their posterior."""
        return [self.model]

    def ensemble(self, count: int) -> Model:
        """Return the models of `samples` as one batched model."""
        return self.model

    @property
    def particles(self) -> Floats:
        """`[particles, P]` the scores of the hyperparameters from which learning will go on."""
        return self.model.scores[None]

    def moved_to(self, draws: Floats) -> Self:
        """Return the learner at hyperparameters that a sampler outside it has drawn.

        Args:
            draws: `[rounds * particles, P]` the scores of its `particles` after each round of
                moves.
        """
        new = copy.copy(self)
        new.model = self.model.with_scores(np.median(draws, axis=0))
        return new

    def _located(self, location: float) -> Self:
        """Return the learner for targets that all equal `location`, and so have no scale yet."""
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
        self._fitted_at = 0.0  # This is the number of results at the latest fit.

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
        new = copy.copy(self)
        sample = data.at(sample_rows(data))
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
