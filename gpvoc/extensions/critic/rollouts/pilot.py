"""What a frontier keeps for its steered rollouts: their steps, the critic, and the known ground."""

from collections.abc import Iterable, Mapping

from gpvoc.core.trials import Note
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Experience, Sample
from gpvoc.extensions.critic.learning import memos
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.replay import AFTER, LONGEST, ReplayBuffer, Rollout
from gpvoc.extensions.critic.rollouts.ground import Ground, Stop
from gpvoc.extensions.critic.rollouts.recalled import Recalled
from gpvoc.extensions.critic.rollouts.steered import Steered
from gpvoc.gp.learner import Learner
from gpvoc.gp.priors import Priors
from gpvoc.problem.crn import round_seed
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.trajectory import Trajectory

SLACK = 10  # a trial may make one call more for each so many of a line
MEASURED_LINES = 12  # the first ones, which no critic has steered much
LEAST_END = 32  # steps that a walk may take, however short the lines have been
MOST_LINES = 16  # of one trial, beside its own


class Pilot:
    """It starts from what the one before a move has learnt.

    Attributes:
        chance: Whether a step has been seen to draw random numbers, or to vary.
        opponent: Whether a second player has been met.
        ground: As of the latest `revise`, with the calls since then.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        root: State,
        priors: Priors,
        config: CriticConfig,
        earlier: "Pilot | None",
    ) -> None:
        self._dynamics, self._root, self._priors = dynamics, root, priors
        self.config = config
        self.buffer: ReplayBuffer = earlier.buffer.advanced() if earlier else ReplayBuffer()
        self.chance: bool = dynamics.has_payoff or bool(earlier and earlier.chance)
        self.opponent: bool = bool(earlier and earlier.opponent)
        self._longest: int = earlier._longest if earlier else 0
        self._lengths: list[int] = earlier._lengths[:] if earlier else []
        self._fitted: FittedQ | None = earlier.critic() if earlier else None
        self._learner: Learner | None = self._fitted.learner if self._fitted else None
        self._issued, self._stale = 0, False
        self._ground: Ground | None = None
        self._revised = self._fitted
        self._sampled: dict[State, Stop] = self._remembered(earlier._sampled) if earlier else {}
        self._recalled: Recalled = Recalled(earlier._recalled if earlier else None)

    @property
    def ground(self) -> Ground:
        self._ground = self._ground or Ground(self._revised, self._sampled)
        return self._ground

    @property
    def usual(self) -> int:
        """The calls that a rollout is taken to cost: as many as a random one's."""
        mean = round(sum(self._lengths) / len(self._lengths)) if self._lengths else 1
        return min(mean, self._dynamics.max_depth, LONGEST)

    @property
    def distrust(self) -> float:
        return self._revised.distrust if self._revised else 0.0

    @property
    def spare_lines(self) -> int:
        """Where lines end early, the calls left go to more, as far as the critic is distrusted."""
        if not self._revised:
            return 0
        spare = self.distrust * (self.usual / self._revised.length - 1)
        return _part(min(max(spare, 0), MOST_LINES), self._issued)

    def critic(self) -> FittedQ | None:
        """With every step in it; until this root has any, the earlier root's."""
        if self._stale:
            given = self.buffer, self._dynamics, self._priors, self._learner, not self.chance
            self._fitted = (
                FittedQ(*given, self.config.factored_model) if FittedQ.suits(self.buffer) else None
            )
            self._stale = False
        return self._fitted

    def revise(self) -> None:
        """Steer by all that is known."""
        if (critic := self.critic()) is not self._revised:
            self._revised, self._ground = critic, None
            if len(self._sampled) > len(self.buffer.places):
                self._sampled = self._remembered(self._sampled)
        if critic:
            self._learner = critic.learner
            self.chance |= bool(critic.pairs.varies.any())

    def playout(self, first: Sample) -> Steered:
        """A line may be longer than any before it, but a walk that goes in circles must end."""
        depth, usual, self._issued = self._dynamics.max_depth, self.usual, self._issued + 1
        end = min(depth, max(4 * self._longest, LEAST_END), LONGEST) if self._longest else depth
        slack = _part(usual / SLACK, self._issued)
        calls = max(end, usual + slack) - 1, usual + slack - 1
        return Steered(
            self.ground, self._dynamics, self.config, first, end, *calls, watching=not self.chance
        )

    def record(self, trial: int, experience: Experience, value: float, round_: int) -> None:
        line = experience.length, value, round_, experience.further
        self.buffer.add(trial, self._dynamics, experience.samples, *line)
        self.chance |= experience.drew
        self._notice(self.buffer.rollouts[self.buffer.root, trial], experience.length)
        for sample in experience.samples[:LONGEST]:
            if sample.paid:
                self.ground.note(self._dynamics, sample)
        for sample in self._recalled.ready(self.buffer, self._dynamics):
            self.ground.note(self._dynamics, sample, fitted=True)

    def record_line(self, trial: int, line: Trajectory, value: float) -> None:
        """One that was played at random, or measured elsewhere. It is a round alone."""
        states, seed = [self._root, *(step.state for step in line)], round_seed(trial, 1)
        samples = [
            Sample(state, *step[:3], depth, (seed, depth))
            for depth, (state, step) in enumerate(zip(states, line, strict=False))
        ]
        self.record(trial, Experience(samples, len(line), False, None), value, -1 - trial)

    def memo(self, trial: int, written: set[str]) -> Note:
        return memos.written(self.buffer, trial, written) | {"chance": bool(self.chance)}

    def recall(self, found: Mapping[int, Note], withdrawn: Iterable[Note]) -> None:
        memos.read(self.buffer, found, withdrawn, self._dynamics.has_features)
        self._recalled.expect(self.buffer)
        self.chance |= any(memo.get("chance", "rooted" in memo) for memo in found.values())
        for rollout in self.buffer.own.values():
            self._notice(rollout, rollout.length)

    def _remembered(self, sampled: dict[State, Stop]) -> dict[State, Stop]:
        """Samples are forgotten with the states that the buffer forgets."""
        return {s: sampled[s] for s in self.buffer.states.values if s in sampled}

    def _notice(self, rollout: Rollout, length: int) -> None:
        """After the buffer has taken in a rollout."""
        signs = [self.buffer.places[state].sign for state in rollout.steps[:, AFTER].tolist()]
        self.opponent |= -self._dynamics.sign(self._root) in signs
        if length >= min(self._dynamics.max_depth, LONGEST) or not signs[length - 1]:
            self._longest = max(self._longest, length)
            self._lengths += [length] * (len(self._lengths) < MEASURED_LINES)
        self._stale = True


def _part(each: float, trial: int) -> int:
    """Whole numbers for the trials, counted from 1, that average to `each`."""
    return int(each * trial) - int(each * (trial - 1))
