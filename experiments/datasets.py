"""The three measured data sets as trees of choices."""

import json
from collections.abc import Hashable
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import gpvoc

NAMES = ("barrel", "arylation", "nas")
ARYLATION = ["Base_SMILES", "Ligand_SMILES", "Solvent_SMILES", "Concentration", "Temp_C"]

Design = tuple[Hashable, ...]


class Measured(gpvoc.MDP):
    """Replays a design's measurements at random, and logs what it was asked for.

    Attributes:
        distinct: One design for each thing that was measured.
    """

    def __init__(
        self, tree: gpvoc.MDP, outcomes: dict[Design, list[float]], distinct: list[Design]
    ) -> None:
        vars(self).update(
            actions=tree.actions, transitions=tree.transitions, features=tree.features
        )
        self.outcomes, self.distinct = outcomes, distinct
        self.means = {design: float(np.mean(values)) for design, values in outcomes.items()}
        self.log: dict[Design, list[float]] = {}

    def payoff(self, state: Design, rng: np.random.Generator) -> float:
        value = self.outcomes[state][rng.integers(len(self.outcomes[state]))]
        self.log.setdefault(state, []).append(value)
        return value

    def regret(self, design: Design) -> float:
        return max(self.means.values()) - self.means[design]

    def best_seen(self) -> Design:
        return max(self.log, key=lambda design: float(np.mean(self.log[design])))


@cache
def load(folder: str, name: str) -> Measured:
    if name == "nas":
        return _networks(Path(folder, "nas_bench_macro.json"))
    if name == "barrel":
        tree = gpvoc.envs.ChoiceTree.from_table(Path(folder, "crossed_barrel.csv"), "toughness")
    else:
        tree = gpvoc.envs.ChoiceTree.from_table(
            Path(folder, "direct_arylation.csv"), "yield", ARYLATION
        )
    return Measured(tree, tree.outcomes, list(tree.outcomes))


def _networks(path: Path) -> Measured:
    records = json.loads(path.read_text())
    outcomes: dict[Design, list[float]] = {
        blocks: records["".join(blocks)]["test_acc"] for blocks in product("012", repeat=8)
    }
    tree = gpvoc.envs.ChoiceTree({f"layer {i}": list("012") for i in range(8)}, lambda _: 0.0)
    # Several encodings are one network, and share its trainings.
    networks = {
        (*r["test_acc"], r["params"], r["flops"]): tuple(key) for key, r in sorted(records.items())
    }
    return Measured(tree, outcomes, list(networks.values()))
