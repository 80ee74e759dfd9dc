"""The planner with one of its parts turned off, by passing its extension another config."""

import math
from collections.abc import Iterable
from typing import Any

import gpvoc
from experiments.support.runner import Options

# For each part: its extension, and the fields of that config which turn it off.
PARTS: dict[str, tuple[str, dict[str, Any]]] = {
    "RAVE": ("solver", {"rave_shrinkage": math.inf}),
    "steering": ("critic", {"steered": False}),
    "replay": ("critic", {"call_rate": math.inf}),
    "factored model": ("critic", {"factored_model": False}),
    "optimism": ("critic", {"optimism": (1e-9, 1e-9)}),
    "credit": ("critic", {"credit": 0.0}),
    "warp": ("designs", {"warp": False}),
    "eager outcomes": ("networks", {"eager_actions": 0}),
}
# Methods for problems with rewards along the way. Each lacks one thing.
ABLATED: dict[str, Options] = {"uniform": {"policy": "uniform"}} | {
    f"no {part}": {"without": [part]}
    for part, (extension, _) in PARTS.items()
    if extension == "critic"
}


def without(planner: gpvoc.Planner, parts: Iterable[str]) -> gpvoc.Planner:
    """Return a copy of a planner that lacks some of the `PARTS`."""
    # These are private, and the scoreboard also imports this module beside older releases.
    from gpvoc.extensions.critic.config import CriticConfig
    from gpvoc.extensions.designs.config import DesignConfig
    from gpvoc.extensions.networks.config import NetworkConfig
    from gpvoc.extensions.solver.config import SolverConfig
    from gpvoc.planner import with_configs

    fields: dict[str, dict[str, Any]] = {"critic": {}, "designs": {}, "networks": {}, "solver": {}}
    for extension, changes in map(PARTS.__getitem__, parts):
        fields[extension] |= changes
    return with_configs(
        planner,
        CriticConfig(**fields["critic"]),
        DesignConfig(**fields["designs"]),
        NetworkConfig(**fields["networks"]),
        SolverConfig(**fields["solver"]),
    )
