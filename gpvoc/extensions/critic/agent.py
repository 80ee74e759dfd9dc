"""What is kept from trial to trial: the rollouts' steps, and the critic that is fitted to them.

Two fits may be in use at once. `Agent.critic` is fitted on demand to all the steps so far, and
serves the decision. Rollouts follow the fit of the latest `Agent.refit`, so that their policy stays
the same between refits.
"""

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

# The usual length of a rollout is that of this many first ones, which no critic has steered much.
MEASURED_LENGTHS = 12
# Exploring may take this many steps, however short the trajectories have been so far.
MIN_END = 32


class Agent:
    """Learns from the steps of rollouts, and makes the playouts for further ones.

    Args:
        earlier: The agent before a move, whose steps and critic are kept.
    """

    def __init__(
        self, dynamics: Dynamics, root: State, settings: Settings, earlier: "Agent | None"
    ) -> None:
        self._dynamics = dynamics
        self._root = root
        self._spec = settings.spec
        self.config = settings.config(CriticConfig)
        self.buffer = ReplayBuffer()
        self._seen = dynamics.seen
        self._longest = 0
        self._lengths: list[int] = []
        self._latest: FittedQ | None = None
        self._sampled: dict[State, Node] = {}
        if earlier:
            self.buffer = earlier.buffer.advanced()
            self._latest = earlier.critic()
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
        """The states as rollouts see them: the latest refit's values, and all samples so far."""
        self._model = self._model or EmpiricalModel(self._steering, self._sampled)
        return self._model

    @property
    def usual_calls(self) -> int:
        """The calls that a rollout is taken to cost, which is the mean length of the first ones."""
        return round(sum(self._lengths) / len(self._lengths)) if self._lengths else 1

    def critic(self) -> FittedQ | None:
        """Return the critic of all the steps. Until this root has any, it is the earlier root's."""
        if self._stale:
            self._latest = self.fitted()
            self._stale = False
        return self._latest

    def fitted(self, extra_discount: float = 1.0) -> FittedQ | None:
        """Return a new critic of all the steps, or None if none can be fitted to them.

        Args:
            extra_discount: A factor on the problem's discount.
        """
        if not FittedQ.suits(self.buffer):
            return None
        return FittedQ(
            self.buffer,
            self._dynamics,
            self._spec,
            self._learner,
            certain=not self.chance,
            factored=self.config.factored_model,
            extra_discount=extra_discount,
        )

    def refit(self) -> None:
        """Make later rollouts follow the critic of all the steps so far."""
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
            self.model,
            self._dynamics,
            self.config,
            first,
            self._end,
            self.usual_calls - 1,
            self.chance,
        )

    def record(self, trial: int, experience: Experience, value: float, round_: int) -> None:
        """Take in a rollout's steps, with its return from the root."""
        calls = [sample for sample in experience.samples if sample.called]
        # In a deterministic problem, a step from before the last move must give the same outcome
        # again. If it does not, the simulator has changed, and the old steps are of no use.
        should_repeat = self.buffer.root and not (self.chance or self._seen.changed)
        if should_repeat and any(map(self._differs, calls)):
            self._forget_earlier_roots()
        self.buffer.add(trial, self._dynamics, experience.samples, experience.length, value, round_)
        self._notice(self.buffer.rollouts[self.buffer.root, trial])
        for sample in calls:
            self.model.add(self._dynamics, sample)

    def record_steps(self, trial: int, trajectory: Trajectory, value: float) -> None:
        """Take in a trajectory that another playout or the caller made, in a round of its own."""
        states = [self._root, *(step.state for step in trajectory)]
        seed = round_seed(trial, 1)
        actions = self._dynamics.actions
        samples = [
            Sample(state, *step[:3], depth, (seed, depth), True, step.action in actions(state))
            for depth, (state, step) in enumerate(zip(states, trajectory, strict=False))
        ]
        self.record(trial, Experience(samples, len(samples), None), value, -1 - trial)

    def note(self, trial: int, written: set[str]) -> Note:
        """Return a trial's steps for a journal.

        The key `rooted` says that they start at the root, so that `recall` restores all of them and
        they need not be taken again.
        """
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
        """The most steps of an exploring trajectory: well past the longest so far, but finite."""
        depth = self._dynamics.max_depth
        if not self._longest:
            return depth
        return min(depth, max(4 * self._longest, MIN_END))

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
        """Note a stored rollout's players, and its length if it reached the end of the episode."""
        signs = [self.buffer.infos[state].sign for state in rollout.steps[:, AFTER].tolist()]
        self._seen.players.update(filter(None, signs))
        if rollout.length >= self._dynamics.max_depth or not signs[rollout.length - 1]:
            length = rollout.length
            if self._dynamics.endless and length > self._end:
                # A critic that puts off the end for as long as it may would quadruple `_end` with
                # each rollout. So such a rollout adds only as many steps as had a reward.
                rewarded = int(np.count_nonzero(rollout.rewards[:length]))
                length = min(length, self._longest + max(rewarded, 1))
            self._longest = max(self._longest, length)
            if len(self._lengths) < MEASURED_LENGTHS:
                self._lengths.append(rollout.length)
        self._stale = True
