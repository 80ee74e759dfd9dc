"""Searches and fits neither depend on the process's global settings nor change them."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, RFFKernel
from gpytorch.means import LinearMean
from gpytorch.priors import UniformPrior
from threadpoolctl import threadpool_info, threadpool_limits

import gpvoc
from gpvoc.envs import ChoiceTree
from tests.test_features_combine import KINDS as PLAIN_KINDS

SHARES = {name: gpvoc.Interval(0, 1) for name in "abc"}
GOALS = {"a": "max", "b": "max"}
KINDS = PLAIN_KINDS | {
    "mixture": (ChoiceTree(SHARES, lambda d: d["a"] * d["b"], constraints=["a + b + c = 1"]), {}),
    "outcomes": (ChoiceTree(SHARES, lambda d: {"a": d["a"], "b": -d["a"]}, outcomes=GOALS), {}),
}


@contextmanager
def odd_defaults():
    """Change torch's defaults. The device "meta" stands in for a GPU."""
    torch.set_default_dtype(torch.float64)
    try:
        with torch.random.fork_rng(devices=[]), torch.device("meta"):
            torch.manual_seed(1)
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def nothing_global_is_set():
    """Fail on any change, also one that would be undone: another thread could see it meanwhile."""

    def refuse(*arguments, **options):
        pytest.fail("a global setting was changed")

    state = torch.get_rng_state()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, refuse)
        for name in ("manual_seed", "set_rng_state", "set_default_device", "set_default_dtype"):
            patch.setattr(torch, name, refuse)
            patch.setattr(torch.random, name, refuse, raising=False)
        patch.setattr(gpytorch.settings.fast_computations, "__enter__", refuse)
        patch.setattr(gpytorch.settings.min_fixed_noise, "__enter__", refuse)
        yield
    assert torch.equal(state, torch.get_rng_state())


def search_and_look(kind, folder, kernel):
    """Search, use what was learnt, and return the numbers that came of it."""
    problem, options = KINDS[kind]
    planner = gpvoc.Planner(problem, kernel=kernel, **options)
    search = planner.search(problem.root)
    found = [planner.plan(search, 9).values]
    with suppress(gpvoc.ProblemError):  # several outcomes have no one prior
        search.prior.save(folder / "prior.json")
        found += [search.voc().tolist(), search.model.train_targets.tolist()]
        prior = gpvoc.Prior.load(folder / "prior.json", kernel=kernel)
        found.append(gpvoc.Planner(problem, prior=prior, **options).plan(problem.root, 4).values)
    return found


@pytest.mark.parametrize("kernel", [None, RFFKernel(8)], ids=["default", "random features"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_search_neither_reads_nor_writes_global_settings(kind, kernel, tmp_path):
    usual = search_and_look(kind, tmp_path, kernel)  # which also makes the imports
    with odd_defaults(), nothing_global_is_set():
        assert search_and_look(kind, tmp_path, kernel) == usual


class Restless(RBFKernel):
    """A kernel that draws in several ways, and anew at each call."""

    def forward(self, x1, x2, **options):
        ones = torch.ones(2, dtype=torch.float64)
        stretch = 1 + torch.rand_like(ones) + torch.distributions.Gamma(ones, ones).sample()
        stretch = stretch + torch.nn.functional.dropout(ones, 0.5, self.training)
        return super().forward(x1 * stretch, x2 * stretch, **options)


@pytest.mark.parametrize(
    "kernel",
    [None, RFFKernel(8), Restless(), RBFKernel(lengthscale_prior=UniformPrior(1.0, 2.0))],
    ids=["default", "random features", "restless", "bounded"],
)
def test_fits_and_priors_neither_read_nor_write_global_settings(kernel, tmp_path):
    x = np.random.default_rng(0).random((20, 2))
    y = np.exp(8 * x[:, 0])
    mean = LinearMean(2)

    def fit_and_predict():
        gpvoc.fit_prior(x, y, kernel=kernel, mean=mean, groups=[0, 1] * 10).save(tmp_path / "p")
        priors = gpvoc.Prior.load(tmp_path / "p", kernel=kernel), gpvoc.Prior(1.0, kernel)
        tree = ChoiceTree(dict.fromkeys("ab", gpvoc.Interval(0, 1)), lambda design: design["a"])
        decision = gpvoc.Planner(tree, kernel=kernel, past=[(x, y)]).plan((), 3)
        return [prior.predict(x, y, x + 0.1)[0].tolist() for prior in priors], decision.values

    usual = fit_and_predict()
    with odd_defaults(), nothing_global_is_set():
        assert fit_and_predict() == usual


def test_fits_on_threads_give_what_they_give_alone_and_leave_the_process_as_it_was():
    def noise(rows):
        x = np.random.default_rng(rows).random((rows, 2))
        return gpvoc.fit_prior(x, np.sin(5 * x[:, 0]), kernel=RFFKernel(8)).noise

    sizes = [10, 40, 15, 50]
    alone = list(map(noise, sizes))
    with threadpool_limits(2, "blas"):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(noise, sizes)) == alone
        assert (threadpool_info(), warnings.filters) == before


def test_a_score_and_a_network_run_on_the_users_default_device():
    seen = set()

    def note(value):
        seen.add(torch.ones(1).device.type)
        return value

    tree = ChoiceTree({"a": range(9)}, lambda design: note(design["a"]))
    words = KINDS["evaluator"][0]
    network = {"batch_rollout": lambda states: note([sum(state) for state in states])}
    with torch.device("meta"):
        gpvoc.Planner(tree).plan(tree.root, 6)
        gpvoc.Planner(words, guide=lambda state: note([0, 0, 0]), **network).plan(words.root, 20)
    assert seen == {"meta"}
