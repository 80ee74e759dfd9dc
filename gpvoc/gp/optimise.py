"""Fitting a model's hyperparameters: the likeliest start descends to a mode of their posterior."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from gpvoc.arrays import on_cpu
from gpvoc.gp.descent import Descent
from gpvoc.gp.model import Model
from gpvoc.gp.objective import Block, Objective


class Fit(NamedTuple):
    """The best model that a fit found, and if that is not at a mode, the reason."""

    model: Model
    failure: str | None = None


@on_cpu()
@torch.inference_mode(False)
@torch.enable_grad()
def optimised(
    starts: Sequence[Model], blocks: Sequence[Block], steps: int, networks: bool = False
) -> Fit:
    """Return a copy of the likeliest of some models, at a mode of its hyperparameters' posterior.

    Args:
        networks: Whether to train the plain torch modules inside its kernel and mean too.
    """
    objectives = [Objective(copy.deepcopy(start), blocks) for start in starts]
    with torch.no_grad():
        losses = [float(objective.loss()) for objective in objectives]
    best = objectives[int(np.argmin(losses))]
    if math.isfinite(min(losses)):
        failure = Descent(best, min(losses), networks).run(steps)
    else:
        failure = best.trouble
    model = best.model.eval()
    model.scores = np.hstack([part.scores.detach() for part in model.hyperparameter_sets()])
    return Fit(model, failure)
