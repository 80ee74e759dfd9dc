import pickle
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

import gpvoc
from gpvoc.adapters import from_gymnasium
from tests.problems import action_values


def started(name, seed=0, **options):
    env = gym.make(name, **options)
    return env, env.reset(seed=seed)[0]


class Coin(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(2)

    def __init__(self, **attributes):
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.toss(), False, False, {}

    def toss(self):
        return self.tools["rng"].random()


def test_frozen_lake_is_solved_for_the_time_that_is_left():
    env, state = started("FrozenLake-v1", max_episode_steps=12)
    problem = from_gymnasium(env)
    env.step(0)
    assert (problem.horizon, problem.actions(5), problem.actions(15)) == (11, (), ())
    decision = gpvoc.Planner(problem).plan(state)
    assert decision.values == pytest.approx(action_values(problem, state))


@pytest.mark.filterwarnings("ignore:a rollout from")
@pytest.mark.parametrize(("name", "optimum"), [("Taxi-v4", 6), ("CliffWalking-v1", -13)])
def test_tabular_episodes_are_played_perfectly(name, optimum):
    env, state = started(name)
    path = gpvoc.Planner(from_gymnasium(env)).plan(state).path
    steps = [env.step(action) for action in path]
    assert (sum(step[1] for step in steps), steps[-1][2]) == (optimum, True)


def test_ending_is_a_property_of_the_step_and_not_of_the_state():
    env, _ = started("FrozenLake-v1", is_slippery=False)
    env.unwrapped.P[1][0] = [(1.0, 0, 5.0, True)]
    assert max(gpvoc.Planner(from_gymnasium(env)).plan(0).values.values()) == 5


def test_a_table_that_leaves_something_out_is_not_used():
    class Windy(FrozenLakeEnv):
        def step(self, action):
            return super().step(action if self.np_random.random() < 0.9 else 1)

    windy, rng = Windy(is_slippery=False), np.random.default_rng(0)
    windy.reset(seed=0)
    problem = from_gymnasium(windy)
    assert {problem.step(0, 2, rng)[0].observation for _ in range(100)} == {1, 4}
    rescaled = gym.wrappers.TransformReward(
        started("CliffWalking-v1")[0], lambda reward: 7 * reward
    )
    assert from_gymnasium(rescaled).step(36, 0, rng)[1] == -7


@pytest.mark.parametrize("name", ["CartPole-v1", "Acrobot-v1", "Blackjack-v1"])
def test_planning_leaves_the_live_environment_alone(name):
    env, observation = started(name, **({} if "Black" in name else {"max_episode_steps": 20}))
    before = pickle.dumps(env)
    assert gpvoc.Planner(from_gymnasium(env)).plan(observation, 8).rollouts == 8
    assert pickle.dumps(env) == before


def test_a_copy_keeps_the_time_limit_and_leaves_renderers_behind():
    env, _ = started("CartPole-v1", max_episode_steps=5, render_mode="rgb_array")
    env.unwrapped.screen = threading.Lock()
    env.step(0), env.step(1)
    decision = gpvoc.Planner(from_gymnasium(env), "uct").plan(env, 10)
    assert decision.values == {0: 3, 1: 3}


@pytest.mark.parametrize("rng", [np.random.default_rng(0), random.Random(0)])
def test_each_copy_has_fresh_randomness_even_in_a_generator_of_its_own(rng):
    problem = from_gymnasium(Coin(tools={"rng": rng}))
    tosses = [problem.step(0, 0, np.random.default_rng(seed))[1] for seed in (1, 2, 2)]
    assert tosses[0] != tosses[1] == tosses[2] != rng.random()


def test_the_dealers_hidden_card_stays_hidden():
    values = []
    for hidden in (6, 10):
        env, observation = started("Blackjack-v1")
        env.unwrapped.player, env.unwrapped.dealer = [10, 9], [10, hidden]
        values.append(gpvoc.Planner(from_gymnasium(env)).plan(observation, 60).values)
    assert values[0] == values[1]


def test_the_planner_balances_the_pole_for_longer_than_chance():
    env, observation = started("CartPole-v1", max_episode_steps=50)
    planner, ended, total = gpvoc.Planner(from_gymnasium(env)), (False, False), 0
    while not any(ended):
        observation, reward, *ended, _ = env.step(planner.plan(observation, 16).action)
        total += reward
    assert total == 50


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle passenger"),
        (lambda: gym.make("CartPole-v1"), "call env.reset"),
        (lambda: Coin(port=threading.Lock()), "'port' cannot be copied"),
        (lambda: Coin(toss=lambda: random.random()), "two copies went different ways"),
    ],
)
def test_what_cannot_be_planned_in_is_refused_with_the_reason(make, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        gpvoc.Planner(from_gymnasium(make())).plan(0, 1)
