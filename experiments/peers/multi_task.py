"""BoTorch's `MultiTaskGP` with log expected improvement, as a rival in transfer learning."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import MultiTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import norm, rankdata

from experiments.problems.datasets import Table
from experiments.problems.tasks import Bench, Design

RANDOM_CANDIDATES, PARENTS = 1000, 8
REFITS = (1, 2, 3, 5, 7, 10, 14, 19)  # each goes on from the last


def answers(
    bench: Bench,
    table: Table,
    designs: list[Design],
    values: Any,
    first: Design,
    budgets: Sequence[int],
    seed: int,
) -> Iterator[Design]:
    """The best design seen at each budget. Each task is modelled by its normal scores."""
    torch.manual_seed(seed)
    rng, sign, keys = np.random.default_rng(seed), -1 if table.minimise else 1, list(table.outcomes)
    old, design, learnt = [tuple(d.values()) for d in designs], first, None
    tried: dict[tuple[Any, ...], float] = {}
    while True:
        value = bench.evaluate(design)
        tried[tuple(design.values())] = -math.inf if math.isnan(value) else sign * value
        if bench.spent in budgets:
            yield bench.best_seen()
        if bench.spent == budgets[-1]:
            return
        x = torch.cat([_encoded(table, old, 0), _encoded(table, list(tried), 1)])
        y = torch.tensor(np.r_[_scores(sign * values), _scores(list(tried.values()))])[:, None]
        with warnings.catch_warnings(action="ignore"):
            model = MultiTaskGP(x, y, -1, output_tasks=[1], outcome_transform=None)
            if learnt:
                model.load_state_dict(learnt)
            if bench.spent in REFITS:
                mll = ExactMarginalLogLikelihood(model.likelihood, model)
                fit_gpytorch_mll_scipy(mll, options={"maxiter": 50})
            learnt = model.state_dict()
            parents = [old[i] for i in np.argsort(-sign * values)[:PARENTS]]
            parents += sorted(tried, key=tried.__getitem__)[-PARENTS:]
            pool = [*_neighbours(table, parents), *(keys[i] for i in _some(len(keys), rng))]
            pool = [
                key for key in dict.fromkeys(pool) if key in table.outcomes and key not in tried
            ]
            with torch.no_grad():
                best = model.posterior(x[len(old) :, :-1]).mean.max()
                scores = LogExpectedImprovement(model, best)(_encoded(table, pool, 1)[:, None, :-1])
        design = dict(zip(table.choices, pool[int(scores.argmax())], strict=True))


def _some(count: int, rng: np.random.Generator) -> list[int]:
    return rng.permutation(count)[:RANDOM_CANDIDATES].tolist()


def _scores(values: Any) -> Any:
    return norm.ppf((rankdata(values) - 0.5) / len(values))


def _neighbours(table: Table, parents: list[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    for parent in parents:
        for place, options in enumerate(table.choices.values()):
            yield from ((*parent[:place], option, *parent[place + 1 :]) for option in options)


def _encoded(table: Table, keys: list[tuple[Any, ...]], task: int) -> torch.Tensor:
    """Numbers by their ranks from 0 to 1, categories one-hot, and the task last."""
    columns = []
    for place, options in enumerate(table.choices.values()):
        column = np.array([key[place] for key in keys])
        if isinstance(options[0], str):
            columns.append(column[:, None] == np.array(options))
        else:
            columns.append(np.interp(column, options, np.linspace(0, 1, len(options)))[:, None])
    return torch.tensor(np.hstack([*columns, np.full((len(keys), 1), float(task))]))
