import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning import induction
from gpvoc.extensions.critic.learning.actions import traits
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.replay import ReplayBuffer
from gpvoc.gp.spec import ModelSpec
from gpvoc.problem.dynamics import Dynamics
from tests.problems import action_values, random_problem, seeds


@given(seeds, st.booleans())
def test_with_every_step_seen_often_the_critic_is_value_iteration(seed, chance):
    problem = random_problem(seed, stochastic=chance, game=True)
    problem.horizon_value = np.sin
    dynamics, buffer, trials = Dynamics(problem), ReplayBuffer(), iter(range(10**6))
    for state, actions in problem.table.items():
        for action, rows in actions.items():
            outcomes = [row[1:] for row in rows for _ in range(round(1000**chance * row[0]))]
            samples = [Sample(state, action, *o, 0, (next(trials), 0)) for o in outcomes]
            buffer.add(next(trials), dynamics, samples, 1, 0.0, 1)
    critic = FittedQ(buffer.advanced(), dynamics, ModelSpec(), None, certain=not chance)
    truth, sign = action_values(problem, 0), dynamics.sign(0)
    found = critic.last.values[0, [critic.actions.find((action, sign)) for action in truth]]
    assert found == pytest.approx(list(truth.values()), abs=0.1 if chance else 1e-9)


def test_actions_are_alike_by_their_parts_and_amounts():
    def kernel(actions):
        found = traits([(action, 1) for action in actions])
        return found @ found.T

    switches = kernel([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)])
    assert (switches[2, [0, 1, 3, 4]] > 0).tolist() == [False, True, True, False]
    sets = kernel([frozenset("a"), frozenset("ab"), frozenset("c")])
    assert sets[0, 1] > sets[0, 2]
    amounts = kernel([0.0, 1.0, 5.0])
    assert amounts[0, 1] > amounts[0, 2]
    assert not kernel(["left", "right", "up"]).any()


@given(seeds, st.sampled_from([1.0, -1.0]))
def test_closed_actions_do_not_count_in_the_mean_and_hopeless_ones_count_little(seed, sign):
    rng = np.random.default_rng(seed)
    row, open_ = 3 * rng.normal(size=6), np.r_[0, np.where(rng.random(5) < 0.3, -np.inf, 0)]
    gains = sign * row[open_ == 0]
    expected = (sign * row + open_).argmax(), sign * gains.clip(min=gains.max() - 2).mean()
    assert induction._best_and_mean(row, sign, open_, 2.0) == pytest.approx(expected)


@given(seeds)
def test_listed_probabilities_are_used_as_they_are(seed):
    problem = random_problem(seed, stochastic=True, game=True)
    dynamics, buffer = Dynamics(problem), ReplayBuffer()
    pairs = [(s, a, rows) for s, actions in problem.table.items() for a, rows in actions.items()]
    for trial, (state, action, rows) in enumerate(pairs):
        sample = Sample(state, action, *rows[0][1:], 0, (trial, 0), listed=rows)
        buffer.add(trial, dynamics, [sample], 1, 0.0, 1)
    critic = FittedQ(buffer.advanced(), dynamics, ModelSpec(), None, certain=True)
    truth, sign = action_values(problem, 0), dynamics.sign(0)
    found = critic.last.values[0, [critic.actions.find((action, sign)) for action in truth]]
    assert found == pytest.approx(list(truth.values()), abs=1e-9)
