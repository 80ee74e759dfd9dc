"""A replay buffer's rollouts as plain data for a journal, so that a resumed search has its steps.

States and actions cannot be stored in general, so a note names them by their digests. Its keys are
part of the journal's format:

    states          the digests of the rollout's states
    steps           for each step: its state and its successor as positions in `states`, its depth,
                    its own position, and whether it was a call to the model
    actions         for each step, the digest of its action
    rewards         for each step, its reward
    length, return, round, probabilities
                    as in `StoredRollout`
    new             for each state that no earlier note describes: its sign, its position in
                    `menus`, and its horizon value
    menus           the sets of legal actions of those states, as digests
    features        the features of those states, as compressed 32-bit floats
    amounts         the new actions that are plain numbers, which their traits are made from
"""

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
    """Return the note for a trial's rollout. It is empty if the buffer has forgotten the rollout.

    Args:
        known: The digests that the journal already describes. This note's are added to it.
    """
    if (rollout := buffer.rollouts.get((buffer.root, trial))) is None:
        return {}
    states, ends = np.unique(rollout.steps[:, [STATE, AFTER]], return_inverse=True)
    names = list(map(buffer.states.digest, states.tolist()))
    action_sets = list(buffer.action_sets)
    new = {n: buffer.infos[s] for n, s in zip(names, states, strict=True) if n not in known}
    known.update(new)
    rows = [info.features for info in new.values() if info.features is not None]
    used = {
        action_set: i
        for i, action_set in enumerate({info.action_set: None for info in new.values()})
    }
    depths = rollout.steps[:, DEPTH]
    draws = np.arange(len(depths))  # along the trajectory, each step has the numbers of its depth
    steps = np.column_stack([ends.reshape(-1, 2), depths, draws, rollout.called])
    actions = {buffer.actions.digest(a): a for action_set in used for a in action_sets[action_set]}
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
        "new": {
            name: [info.sign, used[info.action_set], info.horizon_value]
            for name, info in new.items()
        },
        "menus": [list(map(buffer.actions.digest, action_sets[action_set])) for action_set in used],
        "features": base64.b64encode(zlib.compress(np.array(rows, "<f4").tobytes())).decode(),
    }


def decode(
    buffer: ReplayBuffer, notes: Mapping[int, Note], others: Iterable[Note], has_features: bool
) -> None:
    """Add the notes' rollouts to a buffer. One with a state that no note describes is left out.

    Args:
        notes: The notes, by trial.
        others: The notes of withdrawn results, which may have been the first to describe a state.
    """
    amounts: list[tuple[Any, int]] = []
    described: dict[str, tuple[int, list[str], Any, float]] = {}
    for note in (note for note in (*others, *notes.values()) if "new" in note):
        for action, sign in note.get("amounts", ()):
            amounts.append((tuple(action) if isinstance(action, list) else action, sign))
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(note["features"])), "<f4")
        live = sum(entry[0] != 0 for entry in note["new"].values())
        rows = iter(numbers.reshape(live, -1) if len(numbers) and has_features else [None] * live)
        for name, (sign, action_set, *horizon_value) in note["new"].items():
            features = next(rows) if sign else None
            # Older notes have no horizon value, and the empty sum makes it 0.
            described[name] = sign, note["menus"][action_set], features, sum(horizon_value)
    for trial, note in notes.items():
        if "states" in note and all(name in described for name in note["states"]):
            states = [_number(buffer, name, *described[name]) for name in note["states"]]
            current = note if "steps" in note else _upgraded(note)
            buffer.append(trial, _rollout(buffer, states, current))
    for name in amounts:
        if buffer.actions.find(name) is not None:
            buffer.actions.number(name)


def _is_plain(name: Any) -> bool:
    """Return whether an action is a number or a tuple of numbers, which JSON can keep.

    Args:
        name: The action with its player's sign, or None if only its digest is known.
    """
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
    """Return a note's rollout, given the buffer's numbers for the note's states."""
    actions = map(buffer.actions.awaiting, note["actions"])
    rows = [
        (states[state], action, states[after], depth)
        for (state, after, depth, *_), action in zip(note["steps"], actions, strict=True)
    ]
    called = np.array([step[-1] for step in note["steps"]], np.bool_)
    facts = note["length"], note["return"], note["round"], note.get("probabilities", ())
    return StoredRollout(np.array(rows, np.int64), np.array(note["rewards"], float), called, *facts)


def _number(
    buffer: ReplayBuffer,
    name: str,
    sign: int,
    action_set: list[str],
    features: Any,
    horizon_value: float,
) -> int:
    """Return the buffer's number for the state with a digest, and store the state if it is new."""
    if (number := buffer.states.awaiting(name)) == len(buffer.infos):
        actions = tuple(map(buffer.actions.awaiting, action_set))
        found = buffer.action_sets.setdefault(actions, len(buffer.action_sets))
        buffer.infos.append(StateInfo(sign, found, features, horizon_value))
    return number
