"""The replay buffer, which keeps the steps of past rollouts with states and actions as numbers."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.experience import Sample
from gpvoc.problem.crn import round_seed
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.numbering import Numbering
from gpvoc.problem.rooted import hashable

# Four limits bound the memory. Past any of them, the older half of the rollouts is forgotten.
MAX_STATES = 2**14
MAX_STEPS = 2**18
MAX_NUMBERS = 2**22  # states times features
MAX_CELLS = 2**21  # states times actions
# About this many states are kept after a move, since every later fit spends time on each.
CARRIED_STATES = 5000
# Every action that lies off an interval's grid is stored under this name. Journals have its digest.
OFF_GRID = "free", 0

# The columns of `StoredRollout.steps`.
STATE, ACTION, AFTER, DEPTH = range(4)


class StateInfo(NamedTuple):
    """What is kept of a state.

    Attributes:
        sign: 1 if its player maximises, -1 if it minimises, and 0 if the state is terminal.
        action_set: The number of its set of legal actions.
        features: Its features, or None if it is terminal or the problem gives none.
        horizon_value: What it is worth if the horizon cuts an episode there.
    """

    sign: int
    action_set: int
    features: Any
    horizon_value: float = 0.0


class StoredRollout(NamedTuple):
    """The steps of one trial.

    Attributes:
        steps: `[n, 4]` the state, the action, the successor and the depth of each step.
        called: `[n]` which steps the critic is fitted to. Those are the calls to the model, unless
            the action lies off an interval's grid. A replayed step is no new sample.
        length: The first so many steps are the trial's trajectory. The others are only more data.
        value: The trajectory's return.
        round: Its round. The rollouts of one round have common random numbers.
        probabilities: The last steps may be outcomes that `transitions` has listed. These are their
            probabilities.
    """

    steps: Ints
    rewards: Floats
    called: Mask
    length: int
    value: float
    round: int
    probabilities: Sequence[float] = ()


class ReplayBuffer:
    """The rollouts that the critic is fitted to.

    Attributes:
        states: Numbers the states.
        actions: Numbers each action together with the sign of its player.
        infos: What is kept of each state, by its number.
        action_sets: Numbers the distinct tuples of legal actions, which many states share.
        root: The number of moves that the search has made.
        rollouts: The rollouts, by `root` and trial.
    """

    def __init__(self) -> None:
        self.rollouts: dict[tuple[int, int], StoredRollout] = {}
        self.infos: list[StateInfo] = []
        self.action_sets: dict[tuple[int, ...], int] = {}
        self.states = Numbering()
        self.actions = Numbering()
        self.root = 0
        self._steps = 0
        self._action_set_of: dict[Hashable, int] = {}
        self._listed: set[Hashable] = set()  # the pairs whose listed outcomes have been stored
        self._latest_action_set: tuple[Any, int, int] = None, 0, 0

    @property
    def own(self) -> dict[int, StoredRollout]:
        """The present root's rollouts, by trial."""
        return {trial: r for (root, trial), r in self.rollouts.items() if root == self.root}

    def trajectories(self) -> tuple[Ints, Floats]:
        """Return the steps and rewards of the present root's trajectories, one after another."""
        steps = [np.zeros((0, 4), np.int64)]
        rewards = [np.zeros(0)]
        for rollout in self.own.values():
            steps.append(rollout.steps[: rollout.length])
            rewards.append(rollout.rewards[: rollout.length])
        return np.vstack(steps), np.concatenate(rewards)

    def state(self, dynamics: Dynamics, state: State) -> int:
        """Return a state's number. If the problem raises an error for a new one, it gets none."""
        number = self.states.number(hashable(state))
        if number == len(self.infos):
            try:
                self.infos.append(self._info(dynamics, state))
            except BaseException:
                self.states = self.states.keeping(range(number))
                raise
        return number

    def add(
        self,
        trial: int,
        dynamics: Dynamics,
        samples: Sequence[Sample],
        length: int,
        value: float,
        round_: int,
    ) -> None:
        """Take in a trial's samples, of which the first `length` are its trajectory.

        If the trajectory ends in a payoff, that is what its return `value` has beyond the rewards.
        It is stored as a part of the last reward.
        """
        outcomes, probabilities = self._new_outcomes(dynamics, samples)
        samples = [*samples, *outcomes]
        rows = []
        called = np.array([sample.called for sample in samples])
        for row, sample in enumerate(samples):
            state = self.state(dynamics, sample.state)
            after = self.state(dynamics, sample.after)
            name = (sample.action, self.infos[state].sign)
            if not sample.on_grid:  # the critic has values only for an interval's grid
                name = OFF_GRID
                called[row] = False
            rows.append((state, self.actions.number(name), after, sample.depth))
        rewards = np.array([sample.reward for sample in samples])
        if dynamics.has_payoff and not self.infos[rows[length - 1][AFTER]].sign:
            weights = dynamics.discount ** np.arange(length)
            rewards[length - 1] += (value - weights @ rewards[:length]) / (weights[-1] or np.inf)
        steps = np.array(rows, np.int64)
        self.append(
            trial, StoredRollout(steps, rewards, called, length, value, round_, probabilities)
        )

    def append(self, trial: int, rollout: StoredRollout) -> None:
        """Store a rollout whose states and actions are numbered, and keep within the limits."""
        self.rollouts[self.root, trial] = rollout
        self._steps += len(rollout.steps)
        features = self.infos[rollout.steps[0, STATE]].features
        most = min(
            MAX_STATES,
            MAX_NUMBERS // (1 if features is None else len(features)),
            MAX_CELLS // len(self.actions.values),
        )
        if len(self.infos) > most or self._steps > MAX_STEPS:
            self.keep_latest((len(self.rollouts) + 1) // 2)

    def seed_of(self, round_: int, seed: int) -> int:
        """Return a round's seed. Each root has its own, so that old steps and new ones differ."""
        return round_seed(seed + (self.root << 32), round_)

    def advanced(self) -> "ReplayBuffer":
        """Return a copy for the next root, with the latest rollouts in it."""
        new = copy.copy(self)
        new.actions = self.actions.copy()
        share = min(CARRIED_STATES / max(len(self.infos), 1), 1)
        new.keep_latest(int(np.ceil(share * len(self.rollouts))))
        new.root += 1
        return new

    def _new_outcomes(
        self, dynamics: Dynamics, samples: Sequence[Sample]
    ) -> tuple[list[Sample], list[float]]:
        """Return listed outcomes as samples, and their probabilities.

        They are those of the pairs that have several outcomes, and whose list is not stored yet.
        """
        if dynamics.has_payoff:  # a payoff can only be sampled, so no list is complete
            return [], []
        outcomes = []
        probabilities = []
        for sample in samples:
            pair = sample.state, sample.action
            if len(sample.listed) > 1 and sample.on_grid and pair not in self._listed:
                self._listed.add(pair)
                for probability, after, reward in sample.listed:
                    outcomes.append(sample._replace(after=after, reward=reward))
                    probabilities.append(probability)
        return outcomes, probabilities

    def _info(self, dynamics: Dynamics, state: State) -> StateInfo:
        actions = tuple(dynamics.actions(state))
        sign = dynamics.sign(state) if actions else 0
        action_set = self._action_set(actions, sign)
        if not sign:
            return StateInfo(sign, action_set, None)
        horizon_value = dynamics.horizon_value(state) if dynamics.has_horizon_value else 0.0
        if not dynamics.has_features:
            return StateInfo(sign, action_set, None, horizon_value)
        features = dynamics.features(state).clip(-1e38, 1e38).astype(np.float32)
        return StateInfo(sign, action_set, features, horizon_value)

    def _action_set(self, actions: tuple[Any, ...], sign: int) -> int:
        """Return the number of a player's tuple of legal actions."""
        # Hundreds of tuples are slow to hash, and most problems hand out the same ones each time.
        if self._latest_action_set[0] is actions and self._latest_action_set[1] == sign:
            return self._latest_action_set[2]
        if (action_set := self._action_set_of.get((actions, sign))) is None:
            numbers = tuple(self.actions.number((action, sign)) for action in actions)
            action_set = self.action_sets.setdefault(numbers, len(self.action_sets))
            self._action_set_of[actions, sign] = action_set
        self._latest_action_set = actions, sign, action_set
        return action_set

    def keep_latest(self, count: int) -> None:
        """Forget all but the latest `count` rollouts, and number the remaining states anew.

        The containers are replaced and not changed, since an earlier critic may share them.
        """
        kept = dict(list(self.rollouts.items())[len(self.rollouts) - count :])
        self.action_sets = dict(self.action_sets)
        self._action_set_of = dict(self._action_set_of)
        self._listed = set()
        if count == len(self.rollouts):
            self.rollouts = kept
            self.infos = self.infos[:]
            self.states = self.states.copy()
            return
        steps = np.vstack([np.zeros((0, 4), np.int64), *(r.steps for r in kept.values())])
        states, moved = np.unique(steps[:, [STATE, AFTER]], return_inverse=True)
        steps[:, [STATE, AFTER]] = moved.reshape(-1, 2)
        ends = np.cumsum([len(rollout.steps) for rollout in kept.values()]).tolist()
        self.rollouts = {
            key: StoredRollout(steps[end - len(rollout.steps) : end], *rollout[1:])
            for (key, rollout), end in zip(kept.items(), ends, strict=True)
        }
        self._steps = len(steps)
        self.states = self.states.keeping(states.tolist())
        infos = [self.infos[state] for state in states.tolist()]
        action_sets = list(self.action_sets)
        used = {old: new for new, old in enumerate(sorted({info.action_set for info in infos}))}
        for state, info in enumerate(infos):
            if used[info.action_set] != info.action_set:
                infos[state] = info._replace(action_set=used[info.action_set])
        self.infos = infos
        self.action_sets = {action_sets[old]: new for old, new in used.items()}
        self._action_set_of = {}
        self._latest_action_set = (None, 0, 0)
