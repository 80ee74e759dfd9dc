"""The planner has no options for its parts, so an ablation replaces them from outside."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

from experiments.support.runner import Options

REPLACEMENTS: dict[str, tuple[str, object]] = {
    "RAVE": ("gpvoc.extensions.solver.rave.SHRINKAGE", math.inf),
    "replay": ("gpvoc.extensions.critic.rollouts.walker.CALL_RATE", math.inf),
    "factored model": ("gpvoc.extensions.critic.learning.forecasts.MOST_NUMBERS", 0),
    "optimism": ("gpvoc.extensions.critic.rollouts.walker.OPTIMISM", (1e-9, 1e-9)),
    # Half of the visits to a sampled pair call the model, however well it is known.
    "value in the calls": (
        "gpvoc.extensions.critic.rollouts.ground.Known.worth",
        property(lambda _: 0.7),
    ),
}
# Methods for problems with rewards along the way.
ABLATED: dict[str, Options] = {
    "no VOC": {"policy": "uniform", "without": ["optimism", "value in the calls"]},
    "no VOC at the root": {"policy": "uniform"},
    **{
        f"no {part}": {"without": [part]}
        for part in ("replay", "optimism", "value in the calls", "factored model")
    },
}


@contextmanager
def without(parts: Iterable[str]) -> Iterator[None]:
    with ExitStack() as patches:
        for part in parts:
            patches.enter_context(mock.patch(*REPLACEMENTS[part]))
        yield
