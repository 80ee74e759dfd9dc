"""Tasks with several outcomes or with constraints, and the figure that judges a run of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import torch
from botorch.test_functions import BraninCurrin, ConstrainedBraninCurrin
from botorch.test_functions.synthetic import ConstrainedHartmann
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

import gpvoc
from experiments.problems import datasets, measured
from experiments.problems.tasks import Design, Task

# The file, and its outcomes with their signs.
TABLES = {
    "nmt": ("nmt_sw_en.csv.gz", {"bleu": 1, "decode_time": -1}),
    "storm": ("sw_storm_wordcount.csv.gz", {"throughput": 1, "latency": -1}),
    "yield-cost": ("edboplus_yield_cost.csv.gz", {"yield": 1, "cost": -1}),
}
FUNCTIONS = {
    "BraninCurrin": BraninCurrin,
    "ConstrainedBraninCurrin": ConstrainedBraninCurrin,
    "ConstrainedHartmann": ConstrainedHartmann,
}
PARTS, PRESENT, PROPERTIES = 12, 5, 6


@dataclass
class TradeOff:
    """Its outcomes are objectives to maximise, and then slacks that must not be negative.

    Attributes:
        space: Has the choices, and which designs exist.
        reference: The point that hypervolume is measured from.
        best: The true front's hypervolume.
        constraints: On the settings, for gpvoc.
        obeying: For a peer that cannot take those: the design that stands for any other.
    """

    space: Task
    measure: Callable[[Design], Sequence[float]]
    reference: Sequence[float]
    best: float
    slacks: int = 0
    constraints: Sequence[str] = ()
    obeying: Callable[[Design], Design] = dict

    @property
    def objectives(self) -> int:
        return len(self.reference)

    def missed(self, results: Sequence[Sequence[float]]) -> float:
        """The share of the true front's hypervolume."""
        rows = np.array(results)
        feasible = rows[(rows[:, self.objectives :] >= 0).all(axis=1), : self.objectives]
        return 1 - hypervolume(feasible, self.reference) / self.best


def hypervolume(points: np.ndarray, reference: Sequence[float]) -> float:
    if len(reference) == 1:
        return float(points.max(initial=reference[0]) - reference[0])
    corner = torch.tensor(reference, dtype=torch.float64)
    return float(DominatedPartitioning(corner, torch.from_numpy(points)).compute_hypervolume())


@cache
def table(folder: str, name: str) -> TradeOff:
    """Hypervolume is measured from the point where both outcomes are the table's median."""
    file, signs = TABLES[name]
    rows = measured.read(folder, file)
    first, second = signs
    space = datasets.Table(rows.drop(columns=second), first, False)
    gains = (rows[list(signs)] * pd.Series(signs)).to_numpy()
    designs = rows[list(space.choices)].itertuples(index=False, name=None)
    found, reference = dict(zip(designs, gains, strict=True)), np.median(gains, axis=0).tolist()
    best = hypervolume(gains, reference)
    return TradeOff(space, lambda design: found[tuple(design.values())], reference, best)


def function(name: str) -> TradeOff:
    """With BoTorch's own reference point, or 0 for one objective."""
    problem = FUNCTIONS[name](negate=True)
    bounds, slacks = problem.bounds.T.tolist(), getattr(problem, "num_constraints", 0)

    def measure(design: Design) -> list[float]:
        point = torch.tensor([list(design.values())], dtype=torch.float64)
        slack = problem.evaluate_slack_true(point).flatten().tolist() if slacks else []
        return problem(point).flatten().tolist() + slack

    space = _box({f"x{i}": gpvoc.Interval(*ends) for i, ends in enumerate(bounds)})
    if not hasattr(problem, "ref_point"):
        return TradeOff(space, measure, [0.0], problem.optimal_value, slacks)
    return TradeOff(space, measure, problem.ref_point.tolist(), problem.max_hv, slacks)


def blend(seed: int) -> TradeOff:
    """Match the properties of a hidden blend. What is missed is the distance to them."""
    rng, names = np.random.default_rng([seed, 5]), [f"part{i}" for i in range(PARTS)]
    properties, hidden = rng.standard_normal((PROPERTIES, PARTS)), np.zeros(PARTS)
    hidden[rng.permutation(PARTS)[: PRESENT - 1]] = rng.dirichlet(np.full(PRESENT - 1, 2.0))

    def measure(design: Design) -> list[float]:
        shares = np.array(list(design.values()))
        assert abs(shares.sum() - 1) < 1e-6
        assert np.count_nonzero(shares) <= PRESENT
        return [-float(np.linalg.norm(np.tanh(properties @ shares) - np.tanh(properties @ hidden)))]

    def obeying(design: Design) -> Design:
        """The largest parts, by how far they exceed the next one."""
        shares = np.array(list(design.values())) + 1e-9 * np.arange(PARTS)
        shares = (shares - np.sort(shares)[-PRESENT - 1]).clip(min=0)
        return dict(zip(names, (shares / shares.sum()).tolist(), strict=True))

    rules = [" + ".join(names) + " = 1", f"count({', '.join(names)}) <= {PRESENT}"]
    space = _box(dict.fromkeys(names, gpvoc.Interval(0, 1)))
    return TradeOff(space, measure, [-1.0], 1.0, 0, rules, obeying)


def _box(choices: dict[str, gpvoc.Interval]) -> Task:
    return Task(choices, lambda *_: np.nan, lambda _: {})
