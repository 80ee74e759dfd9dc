"""The parts of the critic that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CriticConfig:
    """How rollouts are steered and paid for. `experiments.stepping` ablates the main fields."""

    steered: bool = True  # rollouts follow the critic; otherwise they act at random
    call_rate: float = 0.7  # the chance of a second sample of a step; infinite never replays
    min_call_rate: float = 0.05  # that of any further sample, so that none stays at a few
    epsilon: float = 0.15  # the chance of a random action, in εz-greedy (Dabney et al., 2021)
    # The weight of what is unknown is drawn log-uniformly from this range, so none needs tuning.
    optimism: tuple[float, float] = (0.1, 8.0)
    # That range on an interval, where the rollouts that explore must also value the root's actions.
    interval_optimism: tuple[float, float] = (0.01, 0.8)
    # The weight of what is unknown in the decision, as a stand-in for the paper's ψ − φ.
    credit: float = 0.3
    factored_model: bool = True  # forecasts of each feature (Hester and Stone, 2013)
    evaluations: float = 0.5  # the share of the trials that are fresh, whole rollouts
    # That share at later moves without a base policy. The audit then has earlier moves' returns,
    # and the critic's own play finds nothing new, so more trials explore.
    later_evaluations: float = 0.25
    # The weight of each earlier move in judging the critic's errors, so about five moves count.
    audit_memory: float = 0.8
    # For each player, one evaluation in so many tries the critic against the base policy.
    challenge_every: int = 4
