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


def test_a_dictionary_of_spaces_is_a_flat_tuple_and_mixed_parts_are_rounded():
    listed = spaces.Dict(a=spaces.Discrete(3, start=1), b=spaces.Tuple([spaces.MultiBinary(2)]))
    env = OneStep(lambda env, action: action["a"] - action["b"][0].sum(), listed)
    assert plan(env).action == (3, 0, 0)
    mixed = spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 1, (1,)))
    env = OneStep(lambda env, action: action["a"] + action["b"][0], mixed)
    best = from_gymnasium(env).native_action(plan(env, 60).action)
    assert (best["a"], best["b"][0]) == (2, pytest.approx(1, abs=0.05))


def test_a_limit_on_simultaneous_actions_is_kept():
    switches = spaces.Dict({f"s{i:02}": spaces.Discrete(2) for i in range(30)})
    env = OneStep(lambda env, action: sum(action.values()), switches, max_allowed_actions=2)
    actions = from_gymnasium(env).actions(0)
    assert (len(set(actions)), max(map(sum, actions))) == (1 + 30 + 435, 2)


@pytest.mark.parametrize(
    ("space", "mask", "best"),
    [
        (spaces.Discrete(5000), np.arange(5000) < 3, 2),
        (spaces.MultiDiscrete([70, 70]), (np.arange(70) < 3, np.arange(70) % 68 == 0), (2, 68)),
        (
            spaces.Dict(z=spaces.Discrete(3), a=spaces.Discrete(2)),
            {"a": [1, 0], "z": [1, 1, 0]},
            (1, 0),
        ),
    ],
)
def test_no_masked_action_is_ever_stepped(space, mask, best):
    class Masked(OneStep):
        def step(self, action):
            parts = list(action.values()) if isinstance(action, dict) else action
            assert np.all(np.ravel(parts) <= best)
            return 0, float(np.sum(parts)), True, False, {}

    planner = gpvoc.Planner(from_gymnasium(Masked(None, space)))
    assert planner.plan((0, {"action_mask": mask}), 30).action == best


class MjModel:
    """Stands in for MuJoCo's: costly to copy, native, and at an address of its own."""

    __slots__ = ("gain",)
    copies = 0

    def __init__(self, gain):
        self.gain, MjModel.copies = gain, MjModel.copies + 1

    def __reduce__(self):
        return MjModel, (self.gain,)

    @property
    def _address(self):
        return id(self)


class Mission(gym.Space):
    def contains(self, text):
        return isinstance(text, str)


class Corridor(gym.Env):
    """Stands in for MiniGrid's observations and pyRDDLGym's simulator, which pickle refuses."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(cell=spaces.Box(0, 9, (1,)), mission=Mission())

    def __init__(self, wear=0):
        self.wear, self.cell, self.steps = wear, 0, 0
        self.sampler = {"model": MjModel(1), "add": lambda a, b: a + b}

    def reset(self, *, seed=None, options=None):
        return {"cell": np.float32([self.cell]), "mission": "go right"}, {}

    def step(self, right):
        model = self.sampler["model"]
        self.cell, self.steps = self.sampler["add"](self.cell, right), self.steps + 1
        model.gain -= self.wear
        return self.reset()[0], right * model.gain, self.steps == 3, False, {}


@pytest.mark.parametrize("wear", [0, 0.25])
def test_copies_share_a_model_unless_steps_change_it(wear):
    env, before = Corridor(wear), MjModel.copies
    decision = gpvoc.Planner(from_gymnasium(env)).plan(env.reset()[0], 30)
    assert decision.values[1] == pytest.approx(3 - 6 * wear, abs=0.05)
    assert (MjModel.copies - before < 8) == (not wear)
    assert env.sampler["model"].gain == 1


def test_a_dictionary_with_a_space_of_its_own_is_journalled_and_sent(tmp_path):
    env = Corridor()
    problem, observation = from_gymnasium(env), env.reset()[0]
    assert problem.features(problem.snapshot(observation)).tolist() == [0]
    for budget in (4, 8):
        decision = gpvoc.Planner(problem).plan(observation, budget, journal=tmp_path / "journal")
    assert (decision.rollouts, decision.action) == (8, 1)
    problem, state = pickle.loads(pickle.dumps((problem, problem.snapshot(observation))))
    twice = [problem.step(state, 1, np.random.default_rng(seed)) for seed in (0, 1)]
    assert twice[0] == twice[1] != problem.step(state, 0, np.random.default_rng())


class Painted(gym.Env):
    """Pushing pays, and shows in a picture."""

    metadata, render_mode = {"render_modes": ["rgb_array"], "render_fps": 1}, "rgb_array"
    action_space = spaces.Box(-1, 1, (1,))
    observation_space = spaces.Box(0, 255, (2, 2, 3), np.uint8)

    def reset(self, *, seed=None, options=None):
        self.shade = 100
        return self.render(), {}

    def render(self):
        assert self.render_mode
        return np.full((2, 2, 3), self.shade, np.uint8)

    def step(self, push):
        self.shade += round(5 * float(push[0]))
        return np.full((2, 2, 3), self.shade, np.uint8), float(push[0]), False, False, {}


WRAPPERS = {
    "AddRenderObservation": {},
    "Autoreset": {},
    "ClipAction": {},
    "ClipReward": {"min_reward": -2, "max_reward": 2},
    "DelayObservation": {"delay": 1},
    "DiscretizeAction": {"bins": 3},
    "DtypeObservation": {"dtype": np.float32},
    "FlattenObservation": {},
    "FrameStackObservation": {"stack_size": 2},
    "GrayscaleObservation": {},
    "MaxAndSkipObservation": {"skip": 2},
    "NormalizeObservation": {},
    "NormalizeReward": {},
    "RecordEpisodeStatistics": {},
    "RenderCollection": {},
    "RescaleAction": {"min_action": np.float32(0), "max_action": np.float32(4)},
    "ReshapeObservation": {"shape": (12,)},
    "StickyAction": {"repeat_action_probability": 0.1},
    "TimeAwareObservation": {"flatten": False},
    "TransformAction": {"func": lambda a: a / 2, "action_space": None},
    "TransformObservation": {"func": lambda o: o // 2, "observation_space": None},
    "TransformReward": {"func": lambda reward: 2 * reward},
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_stock_wrapper_is_planned_in_journalled_and_sent(name, tmp_path):
    env = getattr(gym.wrappers, name)(gym.wrappers.TimeLimit(Painted(), 4), **WRAPPERS[name])
    observation, problem = env.reset(seed=0)[0], from_gymnasium(env)
    decision = gpvoc.Planner(problem).plan(observation, 16, journal=tmp_path / "journal")
    sent, state = pickle.loads(pickle.dumps((problem, problem.snapshot(observation))))
    reward = sent.step(state, decision.action, np.random.default_rng(0))[1]
    assert env.step(problem.native_action(decision.action))[1] == reward > 0
