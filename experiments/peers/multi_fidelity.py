"""The ways to spend a sum on a priced task. Each answers with the best design measured in full."""

import contextlib
import warnings

import numpy as np
import optuna
import torch
from botorch.acquisition import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, SingleTaskMultiFidelityGP
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpvoc
from experiments.problems.priced import Design, PricedTask


class Account:
    """The results that a method has paid for. A repeat is free, and no method can overspend."""

    def __init__(self, task: PricedTask, spend: float) -> None:
        self.task = task
        self.left = spend
        self.results: list[dict[Design, float]] = [{} for _ in task.costs]

    def measure(self, design: Design, fidelity: int) -> float:
        results = self.results[fidelity]
        if design not in results:
            self.left -= self.task.costs[fidelity]
            assert self.left > -1e-9, "it has spent too much"
            results[design] = self.task.value(design, fidelity)
        return results[design]

    def ranked(self, fidelity: int) -> list[Design]:
        results = self.results[fidelity]
        return sorted(results, key=lambda design: -results[design])

    def finish(self, designs: list[Design]) -> None:
        """Measure some designs in full, in turn, while the money lasts."""
        for design in designs:
            if self.left >= 1 - 1e-9:
                self.measure(design, -1)


def priced(account: Account, seed: int) -> None:
    problem = account.task.problem(account.measure, priced=True)
    gpvoc.Planner(problem, seed=seed).plan(account.task.root, spend=account.left)


def last_alone(account: Account, seed: int) -> None:
    problem = account.task.problem(account.measure, priced=False)
    gpvoc.Planner(problem, seed=seed).plan(account.task.root, int(account.left))


def random_search(account: Account, seed: int) -> None:
    account.finish(account.task.sample(np.random.default_rng(seed)))


def halving(account: Account, seed: int) -> None:
    """Successive halving of random designs, with an equal share of the money for each fidelity."""
    costs = account.task.costs
    designs = account.task.sample(np.random.default_rng(seed))
    for fidelity, cost in enumerate(costs):
        for design in designs[: max(int(account.left / (len(costs) - fidelity) / cost), 1)]:
            account.measure(design, fidelity)
        designs = account.ranked(fidelity)


def funnel(account: Account, seed: int) -> None:
    """A search of the cheapest fidelity for half of the money, and then its best in full."""
    task = account.task
    search = gpvoc.Planner(task.problem(account.measure, False), seed=seed).search(task.root)
    count = int(account.left / 2 / task.costs[0])
    while trials := search.ask(min(1 + search.rollouts // 6, count - search.rollouts)):
        for trial in trials:
            search.tell(trial, account.measure(trial.state, 0))
    account.finish(account.ranked(0))


def tpe_with_hyperband(account: Account, seed: int) -> None:
    """Optuna's pair, with a rung for each fidelity. The last full result goes to the leader."""
    task = account.task
    last = len(task.costs) - 1
    factor = round(task.costs[0] ** (-1 / last))
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        study_name=str(seed),  # from which Hyperband draws its brackets
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(1, factor**last, factor),
    )
    width = task.unit_points(task.sample(np.random.default_rng(0))[:1]).shape[1]
    for _ in range(int(3 * account.left / task.costs[0])):
        trial = study.ask()
        design = task.nearest(np.array([trial.suggest_float(str(j), 0, 1) for j in range(width)]))
        for fidelity, cost in enumerate(task.costs):
            if account.left < cost + 1:
                account.finish([d for f in reversed(range(last)) for d in account.ranked(f)])
                return
            trial.report(value := account.measure(design, fidelity), factor**fidelity)
            if fidelity < last and trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, value)
    account.finish(account.ranked(0))


class EntropySearch:
    """BoTorch's multi-fidelity GP and max-value entropy search (GIBBON; Moss et al., 2021).

    The GP has one scale, so each cheap fidelity is given the full one's mean and spread on the
    designs that both have. It is fitted again whenever the results have grown by `growth`.
    """

    def __init__(self, account: Account, seed: int, growth: float = 1.25) -> None:
        self._account = account
        self._growth = growth
        self._rng = np.random.default_rng(seed)
        self._fitted: tuple[int, dict[str, torch.Tensor]] = 0, {}
        torch.manual_seed(seed)

    def choose(self) -> tuple[Design, int]:
        """Return the design and the fidelity that tell the most of the maximum for their cost."""
        account = self._account
        model = self._model()
        designs = self._candidates()
        costs = GenericDeterministicModel(lambda x: x[..., -1:])
        acquisition = qMultiFidelityLowerBoundMaxValueEntropy(
            model,
            self._inputs(designs, -1),
            cost_aware_utility=InverseCostWeightedUtility(costs),
            project=lambda x: torch.cat([x[..., :-1], torch.ones_like(x[..., -1:])], -1),
        )
        scores = np.full((len(account.results), len(designs)), -np.inf)
        for fidelity, results in enumerate(account.results):
            with torch.no_grad():
                found = acquisition(self._inputs(designs, fidelity)[:, None]).numpy()
            new = [design not in results for design in designs]
            scores[fidelity, new] = np.nan_to_num(found, nan=-np.inf)[new]
        fidelity, row = divmod(int(scores.argmax()), len(designs))
        return designs[row], fidelity

    def favourite(self) -> Design:
        """Return the design of highest posterior mean that has not been measured in full."""
        designs = [d for d in self._candidates() if d not in self._account.results[-1]]
        with torch.no_grad():
            means = self._model().posterior(self._inputs(designs, -1)[:, None]).mean
        return designs[int(means.argmax())]

    def _candidates(self) -> list[Design]:
        """Return a sample, the designs so far, and some that are near the best of those."""
        account, task = self._account, self._account.task
        leaders = task.unit_points([*account.ranked(0)[:4], *account.ranked(-1)[:4]])
        near = np.tile(leaders, (16, 1))
        near += 0.05 * self._rng.standard_normal(near.shape)
        tried = [design for results in account.results for design in results]
        return list(dict.fromkeys([*task.sample(self._rng), *tried, *map(task.nearest, near)]))

    def _inputs(self, designs: list[Design], fidelity: int) -> torch.Tensor:
        task = self._account.task
        level = np.full((len(designs), 1), task.costs[fidelity])
        return torch.from_numpy(np.hstack([task.unit_points(designs), level]))

    def _model(self) -> SingleTaskMultiFidelityGP:
        every = self._account.results
        inputs, targets = [], []
        for fidelity, results in enumerate(every):
            own, full = np.array([(results[d], y) for d, y in every[-1].items() if d in results]).T
            slope = full.std() / own.std() if full.std() and own.std() else 1.0
            inputs.append(self._inputs(list(results), fidelity))
            targets += [full.mean() + slope * (value - own.mean()) for value in results.values()]
        x = torch.cat(inputs)
        y = torch.tensor(targets, dtype=torch.float64)[:, None]
        model = SingleTaskMultiFidelityGP(x, y, data_fidelities=[x.shape[1] - 1])
        size, parameters = self._fitted
        model.load_state_dict(parameters, strict=False, keep_transforms=False)
        if not size or len(x) >= self._growth * size:
            with contextlib.suppress(ModelFittingError):
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            self._fitted = len(x), {name: p.detach() for name, p in model.named_parameters()}
        return model.eval()


def entropy_search(account: Account, seed: int) -> None:
    """Start with ten cheap results and two at every fidelity, and end with two favourites."""
    designs = account.task.sample(np.random.default_rng(seed))
    for fidelity in range(len(account.results)):
        for design in designs[: 2 if fidelity else 10]:
            account.measure(design, fidelity)
    search = EntropySearch(account, seed)
    with warnings.catch_warnings(action="ignore"):
        while True:
            design, fidelity = search.choose()
            if (
                account.left < account.task.costs[fidelity] + 2
                or design in account.results[fidelity]
            ):
                break
            account.measure(design, fidelity)
        while account.left >= 1:
            account.measure(search.favourite(), -1)


WAYS = {
    "random search": random_search,
    "successive halving": halving,
    "funnel": funnel,
    "TPE with Hyperband": tpe_with_hyperband,
    "BoTorch": entropy_search,
    "last fidelity alone": last_alone,
    "gpvoc": priced,
}
