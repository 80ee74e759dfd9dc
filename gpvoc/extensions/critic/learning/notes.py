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
    STATE,
    ReplayBuffer,
    StateInfo,
    StoredRollout,
)


def encode(buffer: ReplayBuffer, trial: int, known: set[str]) -> Note:
    """Return a rollout's note, with the states not yet `known`; empty if it is forgotten."""
    if (rollout := buffer.rollouts.get((buffer.root, trial))) is None:
        return {}
    states, ends = np.unique(rollout.steps[:, [STATE, AFTER]], return_inverse=True)
    names, menus = list(map(buffer.states.digest, states.tolist())), list(buffer.menus)
    new = {n: buffer.infos[s] for n, s in zip(names, states, strict=True) if n not in known}
    known.update(new)
    rows = [info.features for info in new.values() if info.features is not None]
    used = {menu: i for i, menu in enumerate({info.menu: None for info in new.values()})}
    depths = rollout.steps[:, DEPTH]
    draws = np.arange(len(depths))  # along the trajectory, each step has the numbers of its depth
    steps = np.column_stack([ends.reshape(-1, 2), depths, draws, rollout.paid])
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
        "probabilities": list(rollout.probabilities),
        "new": {name: [info.sign, used[info.menu], info.worth] for name, info in new.items()},
        "menus": [list(map(buffer.actions.digest, menus[menu])) for menu in used],
        "features": base64.b64encode(zlib.compress(np.array(rows, "<f4").tobytes())).decode(),
    }


def decode(
    buffer: ReplayBuffer, notes: Mapping[int, Note], others: Iterable[Note], has_features: bool
) -> None:
    """Add the notes' rollouts to a buffer. One with a state that no note describes is left out.

    Args:
        others: Of withdrawn results, which may have been the first to tell of a state.
    """
    amounts: list[tuple[Any, int]] = []
    described: dict[str, tuple[int, list[str], Any, float]] = {}
    for note in (note for note in (*others, *notes.values()) if "new" in note):
        for action, sign in note.get("amounts", ()):
            amounts.append((tuple(action) if isinstance(action, list) else action, sign))
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(note["features"])), "<f4")
        live = sum(entry[0] != 0 for entry in note["new"].values())
        rows = iter(numbers.reshape(live, -1) if len(numbers) and has_features else [None] * live)
        for name, (sign, menu, *worth) in note["new"].items():
            described[name] = sign, note["menus"][menu], next(rows) if sign else None, sum(worth)
    for trial, note in notes.items():
        if "states" in note and all(name in described for name in note["states"]):
            states = [_number(buffer, name, *described[name]) for name in note["states"]]
            buffer.append(
                trial, _rollout(buffer, states, note if "steps" in note else _upgraded(note))
            )
    for name in amounts:
        if buffer.actions.find(name) is not None:
            buffer.actions.number(name)


def _is_plain(name: Any) -> bool:
    """Return whether an action is numbers, which JSON keeps and the kernel compares."""
    if name is None:
        return False
    action = name[0]
    parts = action if type(action) is tuple else (action,)
    return bool(parts) and all(type(p) in (int, float, bool) and abs(p) < 1e300 for p in parts)


def _upgraded(note: Note) -> Note:
    """Upgrade a note of version 2, which has one trajectory through its states in order."""
    length = len(note["actions"])
    steps = [[k, k + 1, k, 1] for k in range(length)]
    return note | {"steps": steps, "length": length}


def _rollout(buffer: ReplayBuffer, states: list[int], note: Note) -> StoredRollout:
    actions = map(buffer.actions.awaiting, note["actions"])
    rows = [
        (states[state], action, states[after], depth)
        for (state, after, depth, *_), action in zip(note["steps"], actions, strict=True)
    ]
    paid = np.array([step[-1] for step in note["steps"]], np.bool_)
    facts = note["length"], note["return"], note["round"], note.get("probabilities", ())
    return StoredRollout(np.array(rows, np.int64), np.array(note["rewards"], float), paid, *facts)


def _number(
    buffer: ReplayBuffer, name: str, sign: int, menu: list[str], features: Any, worth: float
) -> int:
    if (number := buffer.states.awaiting(name)) == len(buffer.infos):
        actions = tuple(map(buffer.actions.awaiting, menu))
        found = buffer.menus.setdefault(actions, len(buffer.menus))
        buffer.infos.append(StateInfo(sign, found, features, worth))
    return number
