"""The replay buffer: the steps of past rollouts, as numbers."""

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

# Past any of these, the older half is forgotten. A cell is a state and an action.
MAX_STATES, MAX_STEPS, MAX_NUMBERS, MAX_CELLS = 2**14, 2**18, 2**22, 2**21
CARRIED_STATES = 5000  # to the next root, where every fit would pay for them again
FREE = "free", 0  # stands for any action that is in no menu

STATE, ACTION, AFTER, DEPTH = range(4)


class StateInfo(NamedTuple):
    """What is kept of a state.

    Attributes:
        sign: That of its player, or 0 if it is terminal.
        worth: Its `horizon_value`.
    """

    sign: int
    menu: int
    features: Any
    worth: float = 0.0


class StoredRollout(NamedTuple):
    """A trial's steps. The first `length` are its trajectory; the others only add to the data.

    Attributes:
        steps: `[n, 4]` numbers of each one's state, action, successor and depth.
        paid: Which were calls to the model, and not replays.
        value: The trajectory's return.
        round: Rollouts of one round have common random numbers.
        probabilities: Those of the last steps, which are outcomes that `transitions` has listed.
    """

    steps: Ints
    rewards: Floats
    paid: Mask
    length: int
    value: float
    round: int
    probabilities: Sequence[float] = ()


class ReplayBuffer:
    """The rollouts that the critic is fitted to, with their states and actions numbered.

    An action is numbered together with its player's sign. A menu is a state's actions.

    Attributes:
        root: Counts the roots that the search has had.
        rollouts: By root and trial.
    """

    def __init__(self) -> None:
        self.rollouts: dict[tuple[int, int], StoredRollout] = {}
        self.infos: list[StateInfo] = []
        self.menus: dict[tuple[int, ...], int] = {}
        self.states, self.actions = Numbering(), Numbering()
        self.root, self._steps = 0, 0
        self._menu_of: dict[Hashable, int] = {}
        self._listed: set[Hashable] = set()  # the pairs whose outcomes it has
        self._latest_menu: tuple[Any, int, int] = None, 0, 0

    @property
    def own(self) -> dict[int, StoredRollout]:
        """The present root's rollouts, by trial."""
        return {trial: r for (root, trial), r in self.rollouts.items() if root == self.root}

    def trajectories(self) -> tuple[Ints, Floats]:
        """Return the steps and rewards of the present root's trajectories, one after another."""
        steps, rewards = [np.zeros((0, 4), np.int64)], [np.zeros(0)]
        for rollout in self.own.values():
            steps.append(rollout.steps[: rollout.length])
            rewards.append(rollout.rewards[: rollout.length])
        return np.vstack(steps), np.concatenate(rewards)

    def state(self, dynamics: Dynamics, state: State) -> int:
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
        """Take in a trial's samples. A payoff is what its `value` has beyond its rewards."""
        outcomes, probabilities = self._new_outcomes(dynamics, samples)
        samples = [*samples, *outcomes]
        rows, paid = [], np.array([sample.paid for sample in samples])
        for row, sample in enumerate(samples):
            state, after = self.state(dynamics, sample.state), self.state(dynamics, sample.after)
            name = (sample.action, self.infos[state].sign)
            if not sample.on_grid:  # the critic has values only for an interval's grid
                name = FREE
                paid[row] = False
            rows.append((state, self.actions.number(name), after, sample.depth))
        rewards = np.array([sample.reward for sample in samples])
        if dynamics.has_payoff and not self.infos[rows[length - 1][AFTER]].sign:
            weights = dynamics.discount ** np.arange(length)
            rewards[length - 1] += (value - weights @ rewards[:length]) / (weights[-1] or np.inf)
        steps = np.array(rows, np.int64)
        self.append(
            trial, StoredRollout(steps, rewards, paid, length, value, round_, probabilities)
        )

    def append(self, trial: int, rollout: StoredRollout) -> None:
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
        """Return a copy for the next root."""
        new = copy.copy(self)
        new.actions = self.actions.copy()
        share = min(CARRIED_STATES / max(len(self.infos), 1), 1)
        new.keep_latest(int(np.ceil(share * len(self.rollouts))))
        new.root += 1
        return new

    def _new_outcomes(
        self, dynamics: Dynamics, samples: Sequence[Sample]
    ) -> tuple[list[Sample], list[float]]:
        """Return the listed outcomes of pairs with chance that are new, and their probabilities."""
        if dynamics.has_payoff:  # which is only ever sampled
            return [], []
        outcomes, probabilities = [], []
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
        menu = self._menu(actions, sign)
        if not sign:
            return StateInfo(sign, menu, None)
        worth = dynamics.horizon_value(state) if dynamics.has_horizon_value else 0.0
        if not dynamics.has_features:
            return StateInfo(sign, menu, None, worth)
        features = dynamics.features(state).clip(-1e38, 1e38).astype(np.float32)
        return StateInfo(sign, menu, features, worth)

    def _menu(self, actions: tuple[Any, ...], sign: int) -> int:
        # Hundreds of tuples are slow to hash, and most problems hand out the same ones each time.
        if self._latest_menu[0] is actions and self._latest_menu[1] == sign:
            return self._latest_menu[2]
        if (menu := self._menu_of.get((actions, sign))) is None:
            numbers = tuple(self.actions.number((action, sign)) for action in actions)
            menu = self._menu_of[actions, sign] = self.menus.setdefault(numbers, len(self.menus))
        self._latest_menu = actions, sign, menu
        return menu

    def keep_latest(self, count: int) -> None:
        """Forget all but the latest rollouts. What is kept is copied."""
        kept = dict(list(self.rollouts.items())[len(self.rollouts) - count :])
        self.menus = dict(self.menus)
        self._menu_of = dict(self._menu_of)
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
        self._steps, self.states = len(steps), self.states.keeping(states.tolist())
        infos, menus = [self.infos[state] for state in states.tolist()], list(self.menus)
        used = {old: new for new, old in enumerate(sorted({info.menu for info in infos}))}
        self.infos = [p if used[p.menu] == p.menu else p._replace(menu=used[p.menu]) for p in infos]
        self.menus = {menus[old]: new for old, new in used.items()}
        self._menu_of = {}
        self._latest_menu = (None, 0, 0)
