"""What a frontier keeps for its rollouts: their steps, the fitted critic, and the sampled model."""

from collections.abc import Iterable, Mapping

import numpy as np

from gpvoc.core.settings import Settings
from gpvoc.core.trials import Note
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Experience, Sample
from gpvoc.extensions.critic.learning import notes
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.replay import AFTER, ReplayBuffer, StoredRollout
from gpvoc.extensions.critic.rollouts.empirical_model import EmpiricalModel, Node
from gpvoc.extensions.critic.rollouts.playout import CriticPlayout
from gpvoc.gp.learner import Learner
from gpvoc.problem.crn import round_seed
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.trajectory import Trajectory

MEASURED_LENGTHS = 12  # of the first trajectories, which no critic has steered much
MIN_END = 32  # steps that exploring may take, however short the trajectories have been


class Agent:
    """Learns from the steps of rollouts, and makes the playouts for further ones.

    Args:
        earlier: The agent before a move, whose steps and critic are kept.
    """

    def __init__(
        self, dynamics: Dynamics, root: State, settings: Settings, earlier: "Agent | None"
    ) -> None:
        self._dynamics, self._root, self._spec = dynamics, root, settings.spec
        self.config, self.buffer = settings.config(CriticConfig), ReplayBuffer()
        self._seen = dynamics.seen
        self._longest = 0
        self._lengths: list[int] = []
        self._latest: FittedQ | None = None
        self._sampled: dict[State, Node] = {}
        if earlier:
            self.buffer, self._latest = earlier.buffer.advanced(), earlier.critic()
            self._longest = earlier._longest
            self._lengths = earlier._lengths[:]
            self._sampled = self._remembered(earlier._sampled)
        self._learner: Learner | None = self._latest.learner if self._latest else None
        self._steering = self._latest
        self._stale = False
        self._model: EmpiricalModel | None = None

    @property
    def chance(self) -> bool:
        """Whether returns may vary: by chance in the steps, or by a payoff's noise."""
        return self._seen.chance or self._dynamics.has_payoff

    @property
    def can_plan(self) -> bool:
        """Whether a sequence of actions is sure of its return, without chance or an opponent."""
        return self.config.steered and not (self.chance or self._seen.opponent)

    @property
    def model(self) -> EmpiricalModel:
        """The states under the critic of the latest `refit`, with the calls since then."""
        self._model = self._model or EmpiricalModel(self._steering, self._sampled)
        return self._model

    @property
    def usual(self) -> int:
        """The calls that a rollout is taken to cost: as many as a random one's."""
        return round(sum(self._lengths) / len(self._lengths)) if self._lengths else 1

    def critic(self) -> FittedQ | None:
        """Return the critic of all steps; until this root has any, the earlier root's."""
        if self._stale:
            self._latest = self.fitted()
            self._stale = False
        return self._latest

    def fitted(self, patience: float = 1.0) -> FittedQ | None:
        """Return a new critic of all steps, whose discount is `patience` times the problem's."""
        if not FittedQ.suits(self.buffer):
            return None
        options = not self.chance, self.config.factored_model, patience
        return FittedQ(self.buffer, self._dynamics, self._spec, self._learner, *options)

    def refit(self) -> None:
        """Steer by all that is known from now on."""
        if (critic := self.critic()) is not self._steering:
            self._steering = critic
            self._model = None
            if len(self._sampled) > len(self.buffer.infos):
                self._sampled = self._remembered(self._sampled)
        if critic:
            self._learner = critic.learner
            # A step may vary although it draws nothing from its `rng`.
            self._seen.chance |= bool(critic.pairs.varies.any()) and not self.chance

    def playout(self, first: Sample) -> CriticPlayout:
        """Return the playout that explores from a first step."""
        return CriticPlayout(
            self.model, self._dynamics, self.config, first, self._end, self.usual - 1, self.chance
        )

    def record(self, trial: int, experience: Experience, value: float, round_: int) -> None:
        """Take in a rollout's steps, with its return from the root."""
        calls = [sample for sample in experience.samples if sample.paid]
        should_repeat = self.buffer.root and not (self.chance or self._seen.changed)
        if should_repeat and any(map(self._differs, calls)):
            self._forget_earlier_roots()
        self.buffer.add(trial, self._dynamics, experience.samples, experience.length, value, round_)
        self._notice(self.buffer.rollouts[self.buffer.root, trial])
        for sample in calls:
            self.model.add(self._dynamics, sample)

    def record_steps(self, trial: int, trajectory: Trajectory, value: float) -> None:
        """Take in a trajectory that another playout or the caller made, as its own round."""
        states, seed = [self._root, *(step.state for step in trajectory)], round_seed(trial, 1)
        actions = self._dynamics.actions
        samples = [
            Sample(state, *step[:3], depth, (seed, depth), True, step.action in actions(state))
            for depth, (state, step) in enumerate(zip(states, trajectory, strict=False))
        ]
        self.record(trial, Experience(samples, len(samples), None), value, -1 - trial)

    def note(self, trial: int, written: set[str]) -> Note:
        """Return a trial's steps for a journal. `rooted` tells it not to take them again."""
        return notes.encode(self.buffer, trial, written) | {
            "chance": bool(self.chance),
            "rooted": True,
        }

    def recall(self, found: Mapping[int, Note], withdrawn: Iterable[Note]) -> None:
        """Take in the steps of a journal's notes."""
        notes.decode(self.buffer, found, withdrawn, self._dynamics.has_features)
        if not self.chance:
            self._seen.chance = any(note.get("chance", "rooted" in note) for note in found.values())
        for rollout in self.buffer.own.values():
            self._notice(rollout)

    @property
    def _end(self) -> int:
        """The most steps of exploring: further than any trajectory before, but not for ever."""
        depth = self._dynamics.max_depth
        return min(depth, max(4 * self._longest, MIN_END)) if self._longest else depth

    def _differs(self, sample: Sample) -> bool:
        """Return whether a step has given another outcome before."""
        node = self._sampled.get(sample.state)
        if node is None or sample.action not in node.actions:
            return False
        known = node.samples.get(node.actions.index(sample.action))
        return known is not None and (sample.after, sample.reward) not in known.values()

    def _forget_earlier_roots(self) -> None:
        self._seen.note_change("a step that draws no random numbers now gives another result")
        self.buffer.keep_latest(0)
        self._sampled = {}
        self._steering = None
        self._model = None

    def _remembered(self, sampled: dict[State, Node]) -> dict[State, Node]:
        """Return the nodes of the states that the buffer still has."""
        return {state: sampled[state] for state in self.buffer.states.values if state in sampled}

    def _notice(self, rollout: StoredRollout) -> None:
        """Note a rollout's length and its players, after the buffer has taken it in."""
        signs = [self.buffer.infos[state].sign for state in rollout.steps[:, AFTER].tolist()]
        self._seen.players.update(filter(None, signs))
        if rollout.length >= self._dynamics.max_depth or not signs[rollout.length - 1]:
            length = rollout.length
            if self._dynamics.endless and length > self._end:
                # A critic that waits as long as it may must not get four times as long for that.
                rewarded = int(np.count_nonzero(rollout.rewards[:length]))
                length = min(length, self._longest + max(rewarded, 1))
            self._longest = max(self._longest, length)
            if len(self._lengths) < MEASURED_LENGTHS:
                self._lengths.append(rollout.length)
        self._stale = True
