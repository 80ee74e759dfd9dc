"""The model of several fidelities, against its own equations and against GPyTorch."""

import numpy as np
import pytest
import scipy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, fidelities_of, labels_at, sample_rows
from gpvoc.gp.fidelity_data import with_cheap_results
from gpvoc.gp.fidelity_kernel import LEVEL, FidelityKernel, correlation_of
from gpvoc.gp.hyperparameters import set_scores
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process, log_likelihood
from gpvoc.gp.results import Reading, Results, training_data
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.trust import conditional_log_likelihood, learn_trust
from gpvoc.problem.fidelities import FULL
from tests.problems import seeds

POINTS = np.random.default_rng(0).random((400, 2))


def learner_of(count, chains=None):
    hyperprior = Hyperprior().with_fidelities(count)
    return ModelSpec().learner(Columns.plain(2), hyperprior, POINTS, 0, np.inf, chains)


def inputs_at(designs, fidelities):
    return Inputs.of(POINTS[designs], labels_at(np.array(designs), np.array(fidelities)))


def random_data(rng, count):
    designs = np.r_[:4, np.tile(np.arange(2, 8), count - 1)]
    fidelities = np.r_[[FULL] * 4, np.repeat(np.arange(count - 1), 6)]
    return TrainingData(
        inputs_at(designs, fidelities), Pooled.single(rng.normal(size=len(designs)))
    )


def data_of(full, cheap, exact=True):
    """Return the rows of some full results by design, and of `(design, reading)` pairs."""
    results = Results.of([(row, Reading(value)) for row, value in enumerate(full.values())])
    rows = training_data(results, inputs_at(list(full), FULL), exact)
    return with_cheap_results(rows, Results.of(cheap), POINTS, ranked=True)


@pytest.mark.parametrize(("count", "skip"), [(2, 0), (4, 0), (4, 1)])
def test_the_kernel_is_the_covariance_of_values_that_are_drawn_by_its_equations(count, skip):
    rng, draws = np.random.default_rng(count), 200_000
    kernel = FidelityKernel(count)
    scores = np.r_[0.7 * rng.normal(size=3 * count) + 0.4, skip]
    set_scores([kernel.cheap, kernel.last], scores)
    rho, amplitudes, white, parent = (x.detach().numpy() for x in kernel.links())
    assert parent == count - 2 - (skip > 0)
    designs = np.array([[1.0, 0.6], [0.6, 1.0]])

    def new(f):
        smooth = rng.multivariate_normal(np.zeros(2), designs, draws)
        return (1 - white[f]) ** 0.5 * smooth + white[f] ** 0.5 * rng.normal(size=(draws, 2))

    z = [new(0)]
    for f, source in enumerate([*range(count - 2), parent], 1):
        z.append(rho[f] * z[source] + (1 - rho[f] ** 2) ** 0.5 * new(f))
    values = [amplitude * own for amplitude, own in zip(amplitudes, z, strict=True)]
    levels = LEVEL * np.kron(np.eye(count), np.ones((2, 2)))
    fidelities = np.repeat([*range(count - 1), FULL], 2)
    labels = torch.from_numpy(labels_at(np.tile([0, 1], count), fidelities))[:, None]
    among = torch.from_numpy(np.tile(designs, (count, count)))
    found = kernel.forward(labels, labels, designs=among).detach().numpy()
    assert found - levels == pytest.approx(np.cov(np.hstack(values).T), rel=0.02, abs=0.02)
    diagonal = kernel.forward(labels, labels, True, designs=among.diagonal())
    assert diagonal.detach().numpy() == pytest.approx(found.diagonal())
    correlations = np.corrcoef(np.hstack(values).T)[:-2:2, -2]
    assert kernel.correlations().detach().numpy() == pytest.approx(correlations, abs=0.01)


@settings(max_examples=10)
@given(seeds, st.integers(2, 8))
def test_the_solver_gives_the_posterior_of_gpytorch(seed, count):
    rng = np.random.default_rng(seed)
    data, model = random_data(rng, count), learner_of(count).model
    model = model.with_scores(0.7 * rng.normal(size=model.scores.shape))
    asked = inputs_at([3, 9, 10, 3, 9, 10], [FULL] * 3 + [0] * 3)
    posterior = Process(model, data).at(asked)
    with torch.no_grad():
        exact = model.trained_on(data).eval()(*model.encode(asked))
    assert posterior.mean == pytest.approx(exact.mean.numpy(), abs=1e-6)
    assert posterior.block(slice(None)) == pytest.approx(exact.covariance_matrix.numpy(), abs=1e-6)
    belief = LowRankBelief(posterior)
    belief.fantasise(4)
    assert belief.pairs(slice(3), slice(3, 6)) == pytest.approx(belief.whole().diagonal(3))


@settings(max_examples=10)
@given(seeds, st.integers(2, 4))
def test_tries_are_weighed_as_the_whole_likelihood_weighs_them(seed, count):
    rng = np.random.default_rng(seed)
    data, model = random_data(rng, count), learner_of(count).model
    particles = 0.7 * rng.normal(size=(2, len(model.scores)))
    tries = rng.normal(size=(3, 2, 4))
    whole = np.array(
        [
            log_likelihood(model.with_scores(np.hstack([particles[:, :-4], t])).trained_on(data))
            for t in tries
        ]
    )
    found = conditional_log_likelihood(model.with_scores(particles).trained_on(data), tries)
    assert found - found[0] == pytest.approx(whole - whole[0], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "relations",
    [[1], [-1], [0], [1, 0], [0, -1]],
    ids=["alike", "opposite", "useless", "useless middle", "useless first"],
)
def test_each_fidelity_is_trusted_as_far_as_it_agrees_in_any_units(relations):
    rng = np.random.default_rng(1)
    truth = np.sin(5 * POINTS[:, 0]) + 0.5 * rng.normal(size=len(POINTS))
    cheap = [
        (i, Reading(1e3 + 50 * (relation * truth[i] + 0.1 * rng.normal()), fidelity=f))
        for f, relation in enumerate(relations)
        for i in range(24)
    ]
    data, learner = data_of(dict(enumerate(truth[:14])), cheap), learner_of(len(relations) + 1, 3)
    learner = learner.updated(data)
    for seed in range(2):
        learner, trust = learn_trust(learner.learnt(data), data, Results.of(cheap), seed)
    assert trust == pytest.approx(np.abs(relations), abs=0.25)
    correlations = learner.model.fidelities.correlations().detach().numpy()
    assert correlations * trust == pytest.approx(relations, abs=0.3)


def test_each_fidelity_has_the_noise_that_its_own_repeats_show():
    rng = np.random.default_rng(0)
    means = np.linspace(-2, 2, 6)
    full = [(i, Reading(means[i] + 0.1 * rng.normal())) for i in range(6) for _ in range(20)]
    rough = [(i, Reading(7 * (means[i] + rng.normal()), fidelity=0)) for i, _ in full]
    rows = training_data(Results.of(full), inputs_at(np.arange(6), FULL), exact=False)
    data = with_cheap_results(rows, Results.of(rough), POINTS, ranked=False)
    shares, _ = data.next_noise(labels_at(np.array([9, 9]), np.array([FULL, 0])))
    assert 30 < shares[1] / shares[0] < 130


def test_a_sample_of_many_rows_keeps_the_full_ones_with_their_previews():
    cheap = [(i, Reading(float(i), fidelity=0)) for i in range(400)]
    data = data_of({i: float(i) for i in range(380, 400)}, cheap)
    labels = data.inputs.labels[sample_rows(data), 0]
    assert len(labels) < data.size
    assert set(labels[fidelities_of(labels) == FULL]) == set(range(380, 400))
    assert set(labels_at(np.arange(380, 400), 0)) <= set(labels)


def test_the_prior_expects_most_cheap_results_to_help_and_allows_for_the_rest():
    scores = scipy.special.ndtri(np.linspace(0.0005, 0.9995, 1000))
    rho = correlation_of(torch.from_numpy(scores)).numpy()
    assert (np.diff(rho) >= 0).all()
    assert np.mean(rho > 0.7) > 0.6
    assert np.mean(abs(rho) < 0.2) > 0.05
    assert np.mean(rho < -0.7) > 0.02
