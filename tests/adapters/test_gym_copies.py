import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils import EzPickle

import gpvoc
from gpvoc.adapters import from_gymnasium


class OneStep(gym.Env):
    observation_space = spaces.Discrete(1)

    def __init__(self, pay, action_space=None, **attributes):
        self.pay, self.action_space = pay, action_space or spaces.Discrete(2)
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return 0, float(self.pay(self, action)), True, False, {}


def plan(env, budget=40, **options):
    return gpvoc.Planner(from_gymnasium(env, **options)).plan(0, budget)


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.MultiDiscrete([2, 3], start=[1, -1]), (2, 1)),
        (spaces.MultiBinary(3), (1, 1, 1)),
        (spaces.Box(-1, 2, (2, 1)), (2, 2)),
    ],
)
def test_other_action_spaces_are_tuples(space, best):
    assert plan(OneStep(lambda env, action: action.sum(), space)).action == pytest.approx(best)


def test_an_unbounded_box_is_refused():
    with pytest.raises(gpvoc.ProblemError, match="finite bounds"):
        from_gymnasium(OneStep(max, spaces.Box(0, np.inf, (1,))))


def test_masks_are_honoured_wherever_they_are_given():
    dials = OneStep(
        lambda env, a: a.sum(), spaces.MultiDiscrete([2, 3]), action_masks=lambda: [1, 0, 1, 1, 0]
    )
    assert set(plan(dials).values) == {(0, 0), (0, 1)}
    planner = gpvoc.Planner(from_gymnasium(OneStep(lambda env, action: action)))
    assert planner.plan((0, {"action_mask": np.array([1, 0])}), 4).action == 0


@pytest.mark.parametrize("name", ["CartPole-v1", "FrozenLake-v1"])
def test_a_horizon_limits_the_look_ahead(name):
    env = gym.wrappers.FlattenObservation(gym.make(name)) if "Cart" in name else gym.make(name)
    observation, _ = env.reset(seed=0)
    decision = gpvoc.Planner(from_gymnasium(env, horizon=3)).plan(observation, 20)
    assert max(decision.values.values()) == pytest.approx(3 if "Cart" in name else 0, abs=0.01)


@pytest.mark.parametrize(
    ("source", "draw"),
    [
        (random.Random(0), lambda source: source.random()),
        (np.random.PCG64(0), lambda source: np.random.Generator(source).random()),
        (torch.Generator().manual_seed(0), lambda source: torch.rand(1, generator=source).item()),
        (spaces.Box(0, 1, (1,), seed=0), lambda source: source.sample()[0]),
    ],
)
def test_no_generators_next_draw_is_foreseen(source, draw):
    before = pickle.dumps(source)
    env = OneStep(lambda env, action: action == (draw(env.source) < 0.5), source=source)
    assert list(plan(env, 200).values.values()) == pytest.approx([0.5, 0.5], abs=0.25)
    assert draw(source) == draw(pickle.loads(before))


def test_the_live_environment_keeps_all_that_it_had():
    count = [0]

    def tick():
        count[0] += 1
        return count[0]

    def pay(env, action):
        env.P["seen"] += 1
        return env.hooks[0]() + env.P["seen"] + env.clock.value

    env = OneStep(pay, hooks=[tick], P={"seen": 0}, clock=Engine())
    env.clock.__dict__["value"], Engine.forgetful = 10, False
    assert list(plan(env).values.values()) == pytest.approx([12, 12])
    assert (count, env.P) == ([0], {"seen": 0})


class Engine:
    value, forgetful = 0, False

    def __reduce__(self):
        return (Engine, ()) if self.forgetful else (Engine, (), vars(self))


class ForgetfulInTransit(Engine):
    def __deepcopy__(self, memo):
        twin = ForgetfulInTransit()
        vars(twin).update(vars(self))
        return twin


def engine_value(env, action):
    return env.engine.value


def test_a_copy_that_loses_state_is_refused_here_and_for_workers():
    for kind in (Engine, ForgetfulInTransit):
        engine = kind()
        engine.value, engine.forgetful = 5, True
        with pytest.raises(gpvoc.ProblemError, match="loses engine"):
            pickle.dumps(from_gymnasium(OneStep(engine_value, engine=engine)))


class Restarting(OneStep, EzPickle):
    def __init__(self):
        EzPickle.__init__(self)
        OneStep.__init__(self, engine_value, engine=Engine())


def test_an_environment_that_pickles_by_its_arguments_reaches_a_worker_whole():
    env = Restarting()
    env.engine.value = 7
    problem = from_gymnasium(env)
    problem, state = pickle.loads(pickle.dumps((problem, problem.snapshot(0))))
    assert problem.step(state, 0, np.random.default_rng())[1] == 7


def test_a_journal_notices_other_rewards_and_resumes_its_own(tmp_path):
    def run(env):
        observation, _ = env.reset(seed=0)
        return gpvoc.Planner(from_gymnasium(env)).plan(
            observation, 12, journal=tmp_path / "journal"
        )

    assert run(gym.make("CartPole-v1")).rollouts == run(gym.make("CartPole-v1")).rollouts
    with pytest.raises(gpvoc.JournalError, match="another problem"):
        run(gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: 2 * reward))
