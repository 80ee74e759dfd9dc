"""The replay buffer: the steps of past rollouts, as numbers."""

import base64
import copy
import zlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem.crn import round_seed
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import State
from gpvoc.problem.moves import hashable
from gpvoc.training.names import Names

MAX_STATES, MAX_STEPS, MAX_NUMBERS = 2**14, 2**18, 2**22  # past any, the older half is forgotten
CARRIED_STATES = 2**12  # to the next root, where every fit would pay for them again
LONGEST = 2**10  # steps kept of one rollout

Memo = dict[str, Any]


class Place(NamedTuple):
    """What is kept of a state: its player's sign or 0 if terminal, its actions, its features."""

    sign: int
    menu: int
    features: Any


class Rollout(NamedTuple):
    """`states` has one entry more than `actions` and `rewards`.

    Attributes:
        value: Its whole return.
        round: Rollouts of one round have common random numbers.
    """

    states: list[int]
    actions: list[int]
    rewards: list[float]
    value: float
    round: int


class ReplayBuffer:
    """An action is numbered together with its player's sign. A menu is a state's actions.

    Attributes:
        root: Counts the roots that the search has had.
        rollouts: By root and trial.
    """

    def __init__(self) -> None:
        self.rollouts: dict[tuple[int, int], Rollout] = {}
        self.places: list[Place] = []
        self.menus: dict[tuple[int, ...], int] = {}
        self.states, self.actions = Names(), Names()
        self.root, self._steps = 0, 0
        self._menu_of: dict[Hashable, int] = {}

    @property
    def own(self) -> dict[int, Rollout]:
        """The present root's rollouts, by trial."""
        return {trial: r for (root, trial), r in self.rollouts.items() if root == self.root}

    def state(self, dynamics: Dynamics, state: State) -> int:
        number = self.states.number(hashable(state))
        if number == len(self.places):
            try:
                self.places.append(self._place(dynamics, state))
            except BaseException:
                self.states = self.states.keeping(range(number))
                raise
        return number

    def add(
        self, trial: int, dynamics: Dynamics, root: State, line: Line, value: float, round_: int
    ) -> None:
        """A rollout with its return. A first action that is in no menu goes without a name."""
        kept = line[:LONGEST]
        states = [self.state(dynamics, state) for state in (root, *(step.state for step in kept))]
        names = [(s.action, self.places[at].sign) for s, at in zip(kept, states, strict=False)]
        listed = isinstance(dynamics.options(root), list | tuple | range)
        actions = list(map(self.actions.number, names if listed else ["free", *names[1:]]))
        rewards, weights = [step.reward for step in kept], dynamics.discount ** np.arange(len(kept))
        if dynamics.has_payoff and len(kept) == len(line) and weights[-1]:
            rewards[-1] += float((value - weights @ rewards) / weights[-1])
        self._append(trial, Rollout(states, actions, rewards, value, round_))

    def seed_of(self, round_: int, seed: int) -> int:
        """Each root has its own, so that old steps and new ones differ."""
        return round_seed(seed + (self.root << 32), round_)

    def advanced(self) -> "ReplayBuffer":
        """A copy for the next root."""
        new = copy.copy(self)
        new.actions = self.actions.keeping(range(len(self.actions.values)))
        new._keep(len(self.rollouts))
        while len(new.places) > CARRIED_STATES and len(new.rollouts) > 1:
            new._keep(len(new.rollouts) // 2)
        new.root += 1
        return new

    def written(self, trial: int, known: set[str]) -> Memo:
        """A rollout as plain data, with the states that are not yet `known`; empty if forgotten."""
        if (rollout := self.rollouts.get((self.root, trial))) is None:
            return {}
        names, menus = list(map(self.states.digest, rollout.states)), list(self.menus)
        new = {
            name: self.places[state]
            for name, state in zip(names, rollout.states, strict=True)
            if name not in known
        }
        known.update(new)
        rows = [place.features for place in new.values() if place.features is not None]
        used = {menu: i for i, menu in enumerate({p.menu: None for p in new.values()})}
        return {
            "states": names,
            "actions": list(map(self.actions.digest, rollout.actions)),
            "rewards": rollout.rewards,
            "return": rollout.value,
            "round": rollout.round,
            "new": {name: [place.sign, used[place.menu]] for name, place in new.items()},
            "menus": [list(map(self.actions.digest, menus[menu])) for menu in used],
            "features": base64.b64encode(zlib.compress(np.array(rows, "<f4").tobytes())).decode(),
        }

    def read(self, memos: Mapping[int, Memo], others: Iterable[Memo], has_features: bool) -> None:
        """The inverse of `written`. A rollout with a state lost is left out.

        Args:
            others: Of withdrawn results, which may have been the first to tell of a state.
        """
        described: dict[str, tuple[int, list[str], Any]] = {}
        for memo in (memo for memo in (*others, *memos.values()) if "new" in memo):
            numbers = np.frombuffer(zlib.decompress(base64.b64decode(memo["features"])), "<f4")
            live = sum(sign != 0 for sign, _ in memo["new"].values())
            rows = iter(
                numbers.reshape(live, -1) if len(numbers) and has_features else [None] * live
            )
            for name, (sign, menu) in memo["new"].items():
                described[name] = sign, memo["menus"][menu], next(rows) if sign else None
        for trial, memo in memos.items():
            if "states" in memo and all(name in described for name in memo["states"]):
                states = [self._described(name, *described[name]) for name in memo["states"]]
                taken = list(map(self.actions.awaiting, memo["actions"]))
                summary = memo["rewards"], memo["return"], memo["round"]
                self._append(trial, Rollout(states, taken, *summary))

    def _described(self, name: str, sign: int, menu: list[str], features: Any) -> int:
        if (number := self.states.awaiting(name)) == len(self.places):
            actions = tuple(map(self.actions.awaiting, menu))
            self.places.append(
                Place(sign, self.menus.setdefault(actions, len(self.menus)), features)
            )
        return number

    def _place(self, dynamics: Dynamics, state: State) -> Place:
        actions = tuple(dynamics.actions(state))
        sign = dynamics.sign(state) if actions else 0
        if (menu := self._menu_of.get((actions, sign))) is None:
            numbers = tuple(self.actions.number((action, sign)) for action in actions)
            menu = self._menu_of[actions, sign] = self.menus.setdefault(numbers, len(self.menus))
        if not (sign and dynamics.has_features):
            return Place(sign, menu, None)
        return Place(sign, menu, dynamics.features(state).clip(-1e38, 1e38).astype(np.float32))

    def _append(self, trial: int, rollout: Rollout) -> None:
        self.rollouts[self.root, trial] = rollout
        self._steps += len(rollout.actions)
        features = self.places[rollout.states[0]].features
        most = min(MAX_STATES, MAX_NUMBERS // (1 if features is None else len(features)))
        if len(self.places) > most or self._steps > MAX_STEPS:
            self._keep((len(self.rollouts) + 1) // 2)

    def _keep(self, count: int) -> None:
        """Forget all but the latest rollouts. What is kept is copied."""
        kept = list(self.rollouts.items())[len(self.rollouts) - count :]
        states = sorted({state for _, rollout in kept for state in rollout.states})
        moved = {old: new for new, old in enumerate(states)}
        self.rollouts = {key: r._replace(states=[moved[s] for s in r.states]) for key, r in kept}
        self._steps = sum(len(rollout.actions) for _, rollout in kept)
        menus, self.menus, self._menu_of = list(self.menus), {}, {}
        self.places = [
            place._replace(menu=self.menus.setdefault(menus[place.menu], len(self.menus)))
            for place in map(self.places.__getitem__, states)
        ]
        self.states = self.states.keeping(states)
