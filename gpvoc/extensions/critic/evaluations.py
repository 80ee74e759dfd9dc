"""The fresh, whole rollouts from a root, and which policy they follow."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpvoc.gp.rounds import RoundResults


class Evaluation(NamedTuple):
    """A rollout that follows the base policy or the critic, in a round of common random numbers."""

    choice: int
    round: int
    by_base: bool = False


class Evaluations:
    """Hands out evaluations, and keeps their returns.

    With a base policy, some repeat a round under the other policy. Those paired differences, over
    all moves so far, show whether the critic plays better.

    Args:
        challenge_every: How often that happens; 0 without a base policy.

    Attributes:
        rounds: `[actions]` the latest round of each.
    """

    def __init__(
        self, actions: int, sign: int, challenge_every: int, earlier: "Evaluations | None"
    ) -> None:
        self.issued, self.rounds = np.zeros((2, actions), np.int64)
        self.by_trial: dict[int, tuple[Evaluation, float]] = {}
        self._sign = sign
        self._challenge_every = challenge_every
        self._total = 0
        self._returns: dict[Evaluation, float] = {}
        self._advantages: list[float] = earlier._advantages[:] if earlier else []

    @property
    def base_leads(self) -> bool:
        """Whether there is a base policy that the critic has not beaten by two standard errors."""
        if not self._challenge_every:
            return False
        # The critic learns, so only the later half tells how it plays now.
        recent = np.array(self._advantages[len(self._advantages) // 2 :])
        return len(recent) < 3 or recent.mean() <= 2 * recent.std(ddof=1) / math.sqrt(len(recent))

    def next(self, choice: int, trained: bool) -> Evaluation:
        """Return the next evaluation of an action. Only a `trained` critic may challenge."""
        self.issued[choice] += 1
        self._total += 1
        latest = Evaluation(choice, int(self.rounds[choice]), self.base_leads)
        due = trained and self._challenge_every and self._total % self._challenge_every == 0
        if due and latest in self._returns:
            challenge = latest._replace(by_base=not latest.by_base)
            if challenge not in self._returns:
                return challenge
        self.rounds[choice] += 1
        return latest._replace(round=latest.round + 1)

    def policy_changed(self) -> None:
        """Start a new round for every action, so that no round has two of the critic's policies."""
        if not self.base_leads:
            self.rounds[:] = self.rounds.max()

    def record(self, trial: int, evaluation: Evaluation, value: float) -> None:
        self.by_trial[trial] = (evaluation, value)
        self._returns[evaluation] = value
        self.rounds[evaluation.choice] = max(self.rounds[evaluation.choice], evaluation.round)
        other = self._returns.get(evaluation._replace(by_base=not evaluation.by_base))
        if other is not None:
            self._advantages.append(
                self._sign * (other - value if evaluation.by_base else value - other)
            )

    def results(self, luck: Mapping[int, float]) -> RoundResults:
        """Return the returns under the leading policy, less each trial's `luck`."""
        rows = [
            (value - luck.get(trial, 0.0), evaluation.choice, evaluation.round)
            for trial, (evaluation, value) in self._current().items()
        ]
        values, choices, rounds = np.reshape(rows, (-1, 3)).T
        return RoundResults(values, choices.astype(np.int64), rounds.astype(np.int64))

    def shortfall(self, regrets: Mapping[int, float]) -> float:
        """Return the mean of those trials' regrets, unless they are the base policy's.

        The critic may judge its own earlier play, but not a policy that it has yet to beat.
        """
        found = [regrets[trial] for trial in self._current() if trial in regrets]
        return float(np.mean(found)) if found and not self.base_leads else 0.0

    def _current(self) -> dict[int, tuple[Evaluation, float]]:
        """Return the evaluations of the leading policy, less the critic's earliest quarter."""
        base_leads = self.base_leads
        found = [item for item in self.by_trial.items() if item[1][0].by_base == base_leads]
        return dict(found if base_leads else found[len(found) // 4 :])
