"""Samples from a journal. It has only digests of states, so each waits for its own to turn up."""

from collections.abc import Iterator

import numpy as np

from gpvoc.arrays import Mask
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning.replay import AFTER, STATE, ReplayBuffer
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action


class Recalled:
    """Which steps of a buffer's rollouts cannot be replayed yet."""

    def __init__(self, earlier: "Recalled | None") -> None:
        self._waiting: dict[tuple[int, int], Mask] = dict(earlier._waiting) if earlier else {}
        self._looks = 0

    def expect(self, buffer: ReplayBuffer) -> None:
        """The present root's rollouts have been read."""
        self._waiting |= {(buffer.root, trial): r.paid for trial, r in buffer.own.items()}

    def ready(self, buffer: ReplayBuffer, dynamics: Dynamics) -> Iterator[Sample]:
        """Each sample once. Most states turn up early, so the looks grow ever rarer."""
        self._looks += 1
        if not self._waiting or self._looks.bit_count() > 1:
            return
        states, menus = buffer.states.values, dict[int, dict[int, Action]]()
        met = np.array([state is not None for state in states])
        waiting, self._waiting = self._waiting, {}
        for key in filter(buffer.rollouts.__contains__, waiting):
            steps, rewards = buffer.rollouts[key][:2]
            found = waiting[key] & met[steps[:, STATE]] & met[steps[:, AFTER]]
            if (left := waiting[key] ^ found).any():
                self._waiting[key] = left
            for row in np.flatnonzero(found).tolist():
                state, number, after, depth, draw = steps[row].tolist()
                sign, menu = buffer.places[state][:2]
                if menu not in menus:
                    actions = dynamics.actions(states[state])
                    menus[menu] = {buffer.actions.number((a, sign)): a for a in actions}
                if number in menus[menu]:
                    move = states[state], menus[menu][number], states[after]
                    yield Sample(*move, float(rewards[row]), depth, (draw, 0))
