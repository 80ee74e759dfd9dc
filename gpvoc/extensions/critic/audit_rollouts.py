"""The audit rollouts of a root, and which policy each player follows in them.

An audit rollout follows a policy to the end of the episode on fresh random numbers. So its return
is a fair sample of that policy's value, whatever errors the critic has. The rollouts go in rounds,
and those of one round have common random numbers.

Without a base policy, all players follow the critic. With one, each player follows the base policy
until the critic has been shown to play that side better. To find that out, some rollouts are
*challenges*: they repeat an action's latest round with one player under the other policy. The
differences between such twin rollouts are kept from move to move, and a z-test on them decides.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpvoc.core.trials import FIRST_PAIR
from gpvoc.extensions.critic.experience import BOTH, NEITHER, Players
from gpvoc.gp.rounds import RoundResults, z_score
from gpvoc.problem.seen import Seen

# The critic takes a player over from the base policy once it leads by so many standard errors.
TAKEOVER = 2.0
# Its multiples, modulo 1, spread evenly and never repeat. So a schedule that goes by them cannot
# fall into step with a cycle through the actions.
GOLDEN_RATIO = (1 + 5**0.5) / 2


class AuditRollout(NamedTuple):
    """What an audit rollout is to do: a root action, its round, and the players' policies.

    Attributes:
        by_base: The players who follow the base policy. The others follow the critic.
    """

    choice: int
    round: int
    by_base: Players = NEITHER


class AuditRollouts:
    """Hands out audit rollouts, and keeps their returns.

    Args:
        challenge_every: One rollout in this many challenges each player. It is 0 if there is no
            base policy.
        earlier: Those from before the last move, whose challenges still count.

    Attributes:
        rounds: `[actions]` the latest round of each action.
        by_trial: Each finished rollout, with its return.
        by_base: The players for whom there is a base policy that the critic has not beaten.
    """

    def __init__(
        self, actions: int, seen: Seen, challenge_every: int, earlier: "AuditRollouts | None"
    ) -> None:
        self.rounds = np.zeros(actions, np.int64)
        self.by_trial: dict[int, tuple[AuditRollout, float]] = {}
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

    def next(self, choice: int, trained: bool) -> AuditRollout:
        """Return an action's next audit rollout. Only a `trained` critic may challenge."""
        self._total += 1
        latest = int(self.rounds[choice])
        # This is spread evenly from 0 to `challenge_every`. Between i and i + 1, it challenges the
        # i-th player.
        share = self._total * GOLDEN_RATIO % 1 * self._challenge_every
        players = sorted(self._seen.players)
        played = self._returns.get((choice, latest), {})
        if trained and self._challenge_every and share < len(players) and self.by_base in played:
            by_base = self.by_base ^ {players[int(share)]}
            if by_base not in played:
                return AuditRollout(choice, latest, by_base)
        self.rounds[choice] += 1
        return AuditRollout(choice, latest + 1, self.by_base)

    def in_pair(self, choice: int, round_: int, player: int) -> AuditRollout:
        """Return an audit rollout that tests whether a player should depart from the base policy.

        A departure must not rely on blunders that the base policy makes as the opponent. So the
        critic plays the opponent in every other round.
        """
        critic_opposes = self._seen.opponent and round_ % 2 == 0
        by_base = self.by_base - {-player} if critic_opposes else self.by_base
        return AuditRollout(choice, round_, by_base)

    def policy_changed(self) -> None:
        """Start a new round for every action, so that no round has two of the critic's policies."""
        if self.by_base != BOTH:
            self.rounds[:] = self.rounds.max()

    def record(self, trial: int, rollout: AuditRollout, value: float) -> None:
        """Keep a rollout's return, and compare it with any twin under another policy."""
        choice, round_, by_base = rollout
        self.by_trial[trial] = rollout, value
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

    def results(self, control_variates: Mapping[int, float]) -> RoundResults:
        """Return the returns that count, each less its trial's control variate."""
        rows = [
            (value - control_variates.get(trial, 0.0), rollout.choice, rollout.round)
            for trial, (rollout, value) in self._current().items()
        ]
        values, choices, rounds = np.reshape(rows, (-1, 3)).T
        return RoundResults(values, choices.astype(np.int64), rounds.astype(np.int64))

    def suboptimality(self, regrets: Mapping[int, float]) -> float:
        """Return the mean regret of the rollouts that count, given the critic's regrets by trial.

        It is 0 while any player follows the base policy. The critic may judge its own earlier play,
        but not a policy that it has yet to beat.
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
        """Return the players for whom the critic is not yet significantly better."""
        if not self._challenge_every:
            return NEITHER
        # The critic learns, so only the later half tells how it plays now.
        return frozenset(
            player
            for player, advantages in self._advantages.items()
            if z_score(np.array(advantages[len(advantages) // 2 :])) <= TAKEOVER
        )

    def _current(self) -> dict[int, tuple[AuditRollout, float]]:
        """Return the rollouts that count, in which each player had the policy that it has now.

        If the critic plays in them, the earliest quarter is left out, since it has learnt more by
        now.
        """
        found = [
            (trial, (rollout, value))
            for trial, (rollout, value) in self.by_trial.items()
            if not self._differing(rollout.by_base, self.by_base)
        ]
        return dict(found if self.by_base == BOTH else found[len(found) // 4 :])
