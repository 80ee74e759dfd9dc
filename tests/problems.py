"""Small problems, and slow obvious oracles for them."""

from functools import cache

import gpytorch
import numpy as np
import torch
from hypothesis import strategies as st

import gpvoc
from gpvoc.search.search import log_of

seeds = st.integers(0, 2**31)


class Table(gpvoc.MDP):
    """A problem spelt out as {state: {action: [(probability, next_state, reward), ...]}}."""

    def __init__(self, table, **attributes):
        self.table = table
        vars(self).update(attributes)

    def actions(self, state):
        return list(self.table.get(state, ()))

    def transitions(self, state, action):
        return self.table[state][action]


class Arms(gpvoc.MDP):
    """One choice among noisy arms, from the state "root"."""

    def __init__(self, means=(0.0, 0.5, 1.0), noise=1.0):
        self.means, self.noise, self.pulls = means, noise, []

    def actions(self, state):
        return range(len(self.means)) if state == "root" else ()

    def transitions(self, state, action):
        return [(1.0, action, 0.0)]

    def payoff(self, state, rng):
        self.pulls.append(state)
        return self.means[state] + self.noise * rng.standard_normal()


class Reference(gpytorch.models.ExactGP):
    """GPyTorch's own posterior under a prior."""

    def __init__(self, prior, x, y):
        floor = gpytorch.constraints.GreaterThan(0.0)
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor).double()
        likelihood.noise = torch.tensor(prior.noise, dtype=torch.float64)
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = prior.mean, prior.kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def random_problem(seed, *, stochastic=True, game=False, states=6, horizon=5):
    """Rewards, a discount, cycles, transpositions, early terminals and features. Starts at 0."""
    rng = np.random.default_rng(seed)
    table = {}
    for state in range(states - 1):
        table[state] = {}
        for action in range(rng.integers(2 if state == 0 else 1, 4)):
            chances = rng.dirichlet(np.ones(rng.integers(1, 4) if stochastic else 1))
            table[state][action] = [
                (p, int(rng.integers(states)), rng.normal() / 3) for p in chances
            ]
    places = rng.normal(size=(states, 2))
    problem = Table(table, discount=rng.choice([0.7, 0.95, 1.0]), horizon=horizon)
    problem.features = places.__getitem__
    if game:
        problem.player = rng.integers(2, size=states).tolist().__getitem__
    return problem


def action_values(problem, root, leaf_values=None):
    """Value iteration from the root, stopping at any (state, action, depth) in `leaf_values`."""
    leaf_values = leaf_values or {}

    def q(state, action, depth):
        if (state, action, depth) in leaf_values:
            return leaf_values[state, action, depth]
        outcomes = problem.transitions(state, action)
        return sum(p * (r + problem.discount * v(after, depth + 1)) for p, after, r in outcomes)

    @cache
    def v(state, depth):
        if not problem.actions(state) or depth == problem.horizon:
            rest = problem.horizon_value(state) if problem.actions(state) else 0.0
            return leaf_values.get((state, None, depth), rest)
        values = np.broadcast_arrays(*(q(state, a, depth) for a in problem.actions(state)))
        return np.min(values, axis=0) if problem.player(state) else np.max(values, axis=0)

    return {action: q(root, action, 0) for action in problem.actions(root)}


def mover_values(search, root, leaf_values):
    """[actions, ...] root values for the player to move, given [m, ...] values of the leaves."""
    values = action_values(search.problem, root, dict(zip(search.leaves, leaf_values, strict=True)))
    shape = np.shape(leaf_values)[1:]
    sign = -1 if search.problem.player(root) else 1
    return sign * np.array([np.broadcast_to(value, shape) for value in values.values()])


def after_rollouts(problem, root, rollouts, **options):
    planner = gpvoc.Planner(problem, **options)
    search = planner.search(root)
    planner.plan(search, rollouts)
    return search


def moments(search):
    belief = search.belief
    return belief.mean.numpy(), belief.covariance.numpy(), belief.noise.numpy()


def frontier_of(search):
    return log_of(search).frontier


def knowledge_of(search):
    return frontier_of(search).knowledge(0, None, np.random.default_rng(0))


class Deep(gpytorch.kernels.Kernel):
    """A deep kernel, with a lengthscale for each of its network's two outputs."""

    def __init__(self, width):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(width, 2), torch.nn.Dropout(0.5))
        self.top = gpytorch.kernels.RBFKernel(ard_num_dims=2)

    def forward(self, x1, x2, diag=False, **_):
        return self.top.forward(self.net(x1), self.net(x2), diag=diag)
