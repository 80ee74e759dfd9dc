"""The steps of past rollouts, as numbers."""

import base64
import zlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem.crn import round_seed
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import State
from gpvoc.problem.moves import hashable

MAX_STATES, MAX_STEPS, MAX_NUMBERS = 2**14, 2**18, 2**22  # past any, the older half is forgotten
CARRIED_STATES = 2**12  # to the next root, where every fit would pay for them again
LONGEST = 2**10  # steps kept of one rollout


class Names:
    """Numbers for values. One read from a journal is known by its digest until it turns up."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self._awaited: dict[str, int] = {}
        self._digests: dict[int, str] = {}

    def number(self, value: Hashable) -> int:
        if (number := self._numbers.get(value)) is None:
            new = len(self.values)
            number = self._awaited.get(digest(value), new) if self._awaited else new
            self._numbers[value] = number
            self.values[number : number + 1] = [value]
        return number

    def awaiting(self, name: str) -> int:
        if name not in self._awaited:
            self._awaited[name], self._digests[len(self.values)] = len(self.values), name
            self.values.append(None)
        return self._awaited[name]

    def digest(self, number: int) -> str:
        if number not in self._digests:
            self._digests[number] = digest(self.values[number])
        return self._digests[number]

    def keeping(self, numbers: list[int]) -> "Names":
        kept, moved = Names(), {old: new for new, old in enumerate(numbers)}
        kept.values = [self.values[number] for number in numbers]
        kept._numbers = {value: moved[n] for value, n in self._numbers.items() if n in moved}
        kept._awaited = {name: moved[n] for name, n in self._awaited.items() if n in moved}
        kept._digests = {moved[n]: name for n, name in self._digests.items() if n in moved}
        return kept


class Place(NamedTuple):
    """What is kept of a state: its player's sign or 0 if terminal, its actions, its features."""

    sign: int
    menu: int
    features: Any


class Rollout(NamedTuple):
    """`states` has one entry more than `actions` and `rewards`.

    Attributes:
        value: Its whole return.
        round: Rollouts of one round share their luck.
        root: Counts the roots that the search has had.
    """

    states: list[int]
    actions: list[int]
    rewards: list[float]
    value: float
    round: int
    root: int


class Memory:
    """An action is numbered together with its player's sign. A menu is a state's actions."""

    def __init__(self) -> None:
        self.rollouts: list[Rollout] = []
        self.places: list[Place] = []
        self.menus: dict[tuple[int, ...], int] = {}
        self.states, self.actions = Names(), Names()
        self.root, self._steps, self.forgetful = 0, 0, False
        self._menu_of: dict[Hashable, int] = {}
        self._written: set[str] = set()

    def state(self, dynamics: Dynamics, state: State) -> int:
        number = self.states.number(hashable(state))
        if number == len(self.places):
            try:
                self.places.append(self._place(dynamics, state))
            except BaseException:
                self.states = self.states.keeping(list(range(number)))
                raise
        return number

    def add(
        self,
        dynamics: Dynamics,
        root: State,
        line: Line,
        value: float,
        round_: int,
        free: bool = False,
    ) -> None:
        """A rollout with its return. If `free`, its first action is in no menu and has no name."""
        kept = line[:LONGEST]
        states = [self.state(dynamics, state) for state in (root, *(step.state for step in kept))]
        names = [(s.action, self.places[at].sign) for s, at in zip(kept, states, strict=False)]
        actions = list(map(self.actions.number, ["free", *names[1:]] if free else names))
        rewards, weights = [step.reward for step in kept], dynamics.discount ** np.arange(len(kept))
        if dynamics.has_payoff and len(kept) == len(line) and weights[-1]:
            rewards[-1] += float((value - weights @ rewards) / weights[-1])
        self._append(Rollout(states, actions, rewards, value, round_, self.root))

    def luck(self, seed: int, round_: int) -> int:
        """The seed of a round. Each root has its own, so that old steps and new ones differ."""
        return round_seed(seed + (self.root << 32), round_)

    def advance(self) -> None:
        while len(self.places) > CARRIED_STATES and self.rollouts[1:]:
            self._forget()
        self.root, self._written = self.root + 1, set()

    def written(self) -> dict[str, Any]:
        """The latest rollout for a journal, with the states that it does not have yet."""
        rollout, menus = self.rollouts[-1], list(self.menus)
        names = list(map(self.states.digest, rollout.states))
        new = {
            name: self.places[state]
            for name, state in zip(names, rollout.states, strict=True)
            if name not in self._written
        }
        self._written.update(new)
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

    def read(self, records: list[dict[str, Any]], has_features: bool) -> None:
        """The inverse of `written`, on an empty memory. A rollout with a state lost is left out."""
        places: dict[str, Place] = {}
        for record in records:
            numbers = np.frombuffer(zlib.decompress(base64.b64decode(record["features"])), "<f4")
            live = sum(sign != 0 for sign, _ in record["new"].values())
            rows = iter(
                numbers.reshape(live, -1) if len(numbers) and has_features else [None] * live
            )
            for name, (sign, menu) in record["new"].items():
                actions = tuple(map(self.actions.awaiting, record["menus"][menu]))
                number = self.menus.setdefault(actions, len(self.menus))
                places[name] = Place(sign, number, next(rows) if sign else None)
            if all(name in places for name in record["states"]):
                states = list(map(self.states.awaiting, record["states"]))
                for state, name in zip(states, record["states"], strict=True):
                    self.places[state : state + 1] = [places[name]]
                taken = list(map(self.actions.awaiting, record["actions"]))
                summary = record["return"], record["round"], self.root
                self._append(Rollout(states, taken, record["rewards"], *summary))

    def _place(self, dynamics: Dynamics, state: State) -> Place:
        actions = tuple(dynamics.actions(state))
        sign = dynamics.sign(state) if actions else 0
        if (menu := self._menu_of.get((actions, sign))) is None:
            numbers = tuple(self.actions.number((action, sign)) for action in actions)
            menu = self._menu_of[actions, sign] = self.menus.setdefault(numbers, len(self.menus))
        if not (sign and dynamics.has_features):
            return Place(sign, menu, None)
        return Place(sign, menu, dynamics.features(state).clip(-1e38, 1e38).astype(np.float32))

    def _append(self, rollout: Rollout) -> None:
        self.rollouts.append(rollout)
        self._steps += len(rollout.actions)
        features = self.places[rollout.states[0]].features
        most = min(MAX_STATES, MAX_NUMBERS // (1 if features is None else len(features)))
        if len(self.places) > most or self._steps > MAX_STEPS:
            self._forget()

    def _forget(self) -> None:
        kept = self.rollouts[len(self.rollouts) // 2 :]
        states = sorted({state for rollout in kept for state in rollout.states})
        moved = {old: new for new, old in enumerate(states)}
        self.rollouts = [r._replace(states=[moved[state] for state in r.states]) for r in kept]
        self._steps = sum(len(rollout.actions) for rollout in kept)
        menus, self.menus, self._menu_of = list(self.menus), {}, {}
        self.places = [
            place._replace(menu=self.menus.setdefault(menus[place.menu], len(self.menus)))
            for place in map(self.places.__getitem__, states)
        ]
        self.states, self._written = self.states.keeping(states), set()
        self.forgetful = True
