"""The fresh, whole rollouts from a root, and which policy each player follows in them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpvoc.core.trials import FIRST_PAIR
from gpvoc.extensions.critic.experience import BOTH, NEITHER, Players
from gpvoc.gp.rounds import RoundResults, z_score
from gpvoc.problem.seen import Seen

# The critic takes a player over from the base policy once it leads by so many standard errors.
TAKEOVER = 2.0
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Evaluation(NamedTuple):
    """A rollout in a round of common random numbers.

    Attributes:
        by_base: The players who follow the base policy. The others follow the critic.
    """

    choice: int
    round: int
    by_base: Players = NEITHER


class Evaluations:
    """Hands out evaluations, and keeps their returns.

    With a base policy, some are *challenges*: they repeat a round with one player under the other
    policy. Those paired differences, over all moves so far, show whether the critic plays that
    side better.

    Args:
        challenge_every: One evaluation in so many challenges each player; 0 without a base policy.

    Attributes:
        rounds: `[actions]` the latest round of each.
        by_base: The players for whom there is a base policy that the critic has not beaten.
    """

    def __init__(
        self, actions: int, seen: Seen, challenge_every: int, earlier: "Evaluations | None"
    ) -> None:
        self.issued = np.zeros(actions, np.int64)
        self.rounds = np.zeros(actions, np.int64)
        self.by_trial: dict[int, tuple[Evaluation, float]] = {}
        self._seen = seen
        self._challenge_every = challenge_every
        self._total: int = earlier._total if earlier else 0
        # By choice and round, and then by the players who followed the base policy.
        self._returns: dict[tuple[int, int], dict[Players, float]] = {}
        # By player, how much more the critic got for that player than the base policy did.
        self._advantages: dict[int, list[float]] = {
            player: earlier._advantages[player][:] if earlier else [] for player in BOTH
        }
        self.by_base: Players = self._unbeaten()

    def next(self, choice: int, trained: bool) -> Evaluation:
        """Return the next evaluation of an action. Only a `trained` critic may challenge."""
        self.issued[choice] += 1
        self._total += 1
        latest = int(self.rounds[choice])
        # No cycle through the actions keeps step with multiples of the golden ratio.
        share = self._total * GOLDEN_RATIO % 1 * self._challenge_every
        players = sorted(self._seen.players)
        played = self._returns.get((choice, latest), {})
        if trained and self._challenge_every and share < len(players) and self.by_base in played:
            by_base = self.by_base ^ {players[int(share)]}
            if by_base not in played:
                return Evaluation(choice, latest, by_base)
        self.rounds[choice] += 1
        return Evaluation(choice, latest + 1, self.by_base)

    def in_pair(self, choice: int, round_: int, player: int) -> Evaluation:
        """Return an evaluation that tests whether a player should leave the base policy.

        A departure must not rely on the base policy's blunders for the opponent, so the critic
        plays the opponent in every other round.
        """
        self.issued[choice] += 1
        critic_opposes = self._seen.opponent and round_ % 2 == 0
        by_base = self.by_base - {-player} if critic_opposes else self.by_base
        return Evaluation(choice, round_, by_base)

    def policy_changed(self) -> None:
        """Start a new round for every action, so that no round has two of the critic's policies."""
        if self.by_base != BOTH:
            self.rounds[:] = self.rounds.max()

    def record(self, trial: int, evaluation: Evaluation, value: float) -> None:
        choice, round_, by_base = evaluation
        self.by_trial[trial] = evaluation, value
        if round_ < FIRST_PAIR:
            self.rounds[choice] = max(self.rounds[choice], round_)
        played = self._returns.setdefault((choice, round_), {})
        for others, other_value in played.items():
            changed = self._differing(by_base, others)
            if len(changed) == 1:
                (player,) = changed
                gain = player * (value - other_value)
                self._advantages[player].append(-gain if player in by_base else gain)
                self.by_base = self._unbeaten()
        played[by_base] = value

    def results(self, luck: Mapping[int, float]) -> RoundResults:
        """Return the returns under the leading policies, less each trial's `luck`."""
        rows = [
            (value - luck.get(trial, 0.0), evaluation.choice, evaluation.round)
            for trial, (evaluation, value) in self._current().items()
        ]
        values, choices, rounds = np.reshape(rows, (-1, 3)).T
        return RoundResults(values, choices.astype(np.int64), rounds.astype(np.int64))

    def shortfall(self, regrets: Mapping[int, float]) -> float:
        """Return the mean of those trials' regrets, unless the base policy has a part in them.

        The critic may judge its own earlier play, but not a policy that it has yet to beat.
        """
        found = [regrets[trial] for trial in self._current() if trial in regrets]
        return float(np.mean(found)) if found and self._only_critic else 0.0

    @property
    def _only_critic(self) -> bool:
        return not self._differing(self.by_base, NEITHER)

    def _differing(self, some: Players, others: Players) -> Players:
        """Return the players who are in only one of two sets, and have been seen to move."""
        return (some ^ others) & self._seen.players

    def _unbeaten(self) -> Players:
        if not self._challenge_every:
            return NEITHER
        # The critic learns, so only the later half tells how it plays now.
        return frozenset(
            player
            for player, advantages in self._advantages.items()
            if z_score(np.array(advantages[len(advantages) // 2 :])) <= TAKEOVER
        )

    def _current(self) -> dict[int, tuple[Evaluation, float]]:
        """Return the evaluations of the leading policies, less the critic's earliest quarter."""
        found = [
            (trial, (evaluation, value))
            for trial, (evaluation, value) in self.by_trial.items()
            if not self._differing(evaluation.by_base, self.by_base)
        ]
        return dict(found if self.by_base == BOTH else found[len(found) // 4 :])
