"""A replay buffer's rollouts as plain data, for a journal. States and actions go by digests."""

import base64
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpvoc.core.trials import Note
from gpvoc.extensions.critic.learning.replay import (
    ACTION,
    AFTER,
    DEPTH,
    DRAW,
    STATE,
    Place,
    ReplayBuffer,
    Rollout,
)


def written(buffer: ReplayBuffer, trial: int, known: set[str]) -> Note:
    """With the states that are not yet `known`; empty if the rollout is forgotten."""
    if (rollout := buffer.rollouts.get((buffer.root, trial))) is None:
        return {}
    states, ends = np.unique(rollout.steps[:, [STATE, AFTER]], return_inverse=True)
    names, menus = list(map(buffer.states.digest, states.tolist())), list(buffer.menus)
    new = {n: buffer.places[s] for n, s in zip(names, states, strict=True) if n not in known}
    known.update(new)
    rows = [place.features for place in new.values() if place.features is not None]
    used = {menu: i for i, menu in enumerate({place.menu: None for place in new.values()})}
    steps = np.column_stack([ends.reshape(-1, 2), rollout.steps[:, [DEPTH, DRAW]], rollout.paid])
    actions = {buffer.actions.digest(a): a for menu in used for a in menus[menu]}
    amounts = [buffer.actions.values[a] for name, a in actions.items() if name not in known]
    known.update(actions)
    return {
        "amounts": list(filter(_is_plain, amounts)),
        "states": names,
        "steps": steps.tolist(),
        "actions": list(map(buffer.actions.digest, rollout.steps[:, ACTION].tolist())),
        "rewards": rollout.rewards.tolist(),
        "length": rollout.length,
        "return": rollout.value,
        "round": rollout.round,
        "further": rollout.further,
        "new": {name: [place.sign, used[place.menu], place.worth] for name, place in new.items()},
        "menus": [list(map(buffer.actions.digest, menus[menu])) for menu in used],
        "features": base64.b64encode(zlib.compress(np.array(rows, "<f4").tobytes())).decode(),
    }


def read(
    buffer: ReplayBuffer, memos: Mapping[int, Note], others: Iterable[Note], has_features: bool
) -> None:
    """The inverse of `written`. A rollout with a state lost is left out.

    Args:
        others: Of withdrawn results, which may have been the first to tell of a state.
    """
    amounts: list[tuple[Any, int]] = []
    described: dict[str, tuple[int, list[str], Any, float]] = {}
    for memo in (memo for memo in (*others, *memos.values()) if "new" in memo):
        for action, sign in memo.get("amounts", ()):
            amounts.append((tuple(action) if isinstance(action, list) else action, sign))
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(memo["features"])), "<f4")
        live = sum(entry[0] != 0 for entry in memo["new"].values())
        rows = iter(numbers.reshape(live, -1) if len(numbers) and has_features else [None] * live)
        for name, (sign, menu, *worth) in memo["new"].items():
            described[name] = sign, memo["menus"][menu], next(rows) if sign else None, sum(worth)
    for trial, memo in memos.items():
        if "states" in memo and all(name in described for name in memo["states"]):
            states = [_number(buffer, name, *described[name]) for name in memo["states"]]
            buffer.append(trial, _rollout(buffer, states, memo if "steps" in memo else _line(memo)))
    for name in amounts:
        if buffer.actions.find(name) is not None:
            buffer.actions.number(name)


def _is_plain(name: Any) -> bool:
    """Whether an action is numbers, which JSON keeps, and which tell how it is like others."""
    parts = () if name is None else name[0] if type(name[0]) is tuple else name[:1]
    return bool(parts) and all(type(p) in (int, float, bool) and abs(p) < 1e300 for p in parts)


def _line(memo: Note) -> Note:
    """Version 2 has one line of calls, through its states in order."""
    length = len(memo["actions"])
    steps = [[k, k + 1, k, hash((memo["round"], k)), 1] for k in range(length)]
    return memo | {"steps": steps, "length": length}


def _rollout(buffer: ReplayBuffer, states: list[int], memo: Note) -> Rollout:
    rows = [
        (states[state], buffer.actions.awaiting(action), states[after], depth, draw)
        for (state, after, depth, draw, _), action in zip(
            memo["steps"], memo["actions"], strict=True
        )
    ]
    paid = np.array([step[-1] for step in memo["steps"]], np.bool_)
    line = memo["length"], memo["return"], memo["round"], memo.get("further", 0)
    return Rollout(np.array(rows, np.int64), np.array(memo["rewards"], float), paid, *line)


def _number(
    buffer: ReplayBuffer, name: str, sign: int, menu: list[str], features: Any, worth: float
) -> int:
    if (number := buffer.states.awaiting(name)) == len(buffer.places):
        actions = tuple(map(buffer.actions.awaiting, menu))
        found = buffer.menus.setdefault(actions, len(buffer.menus))
        buffer.places.append(Place(sign, found, features, worth))
    return number
