"""The parts of the critic that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CriticConfig:
    """How rollouts are steered, and what they are spent on.

    `experiments.stepping` ablates the main fields.
    """

    # Whether rollouts follow the critic. Otherwise they act at random.
    steered: bool = True
    # The probability that exploring samples a step a second time, and does not replay it. It falls
    # as the samples grow. With infinity, every random step is sampled anew.
    call_rate: float = 0.7
    # That probability never falls below this, so that every step's samples keep growing.
    min_call_rate: float = 0.05
    # The probability of starting to hold a random action, in εz-greedy (Dabney et al., 2021).
    epsilon: float = 0.15
    # Each exploring trajectory draws the weight of its bonuses log-uniformly from this range, so
    # that no one weight has to suit every problem.
    optimism: tuple[float, float] = (0.1, 8.0)
    # The range is lower on an interval, where the same rollouts must also value the root's actions.
    interval_optimism: tuple[float, float] = (0.01, 0.8)
    # The weight of the exploration bonuses in the decision, as a stand-in for the paper's ψ − φ.
    credit: float = 0.3
    # Whether the critic uses a forecast of each feature (Hester and Stone, 2013).
    factored_model: bool = True
    # The share of the trials that are audit rollouts.
    audit_share: float = 0.5
    # That share at later moves, if there is no base policy. The audit then has the returns of
    # earlier moves as well, so more trials can explore.
    later_audit_share: float = 0.25
    # The factor by which the audit's sums fade with each move, so that about five moves count.
    audit_memory: float = 0.8
    # For each player, one audit rollout in this many compares the critic with the base policy.
    challenge_every: int = 4
