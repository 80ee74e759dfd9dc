"""The last word of a base policy: its action stands unless the evidence is against it."""

from gpvoc.core.recommendation import Recommendation
from gpvoc.problem.mdp import Action

# To depart, another action must be so likely to be better, since the best of several is flattered.
# Less harms a nearly optimal policy, and more gives up much of the gain over a poor one.
EVIDENCE = 0.72


def keeping(action: Action, answer: Recommendation, refuted: int) -> Recommendation:
    """Return the answer, or the same with the base policy's action if that is not shown worse.

    Args:
        refuted: The earlier moves at which it was. Each shows that the policy can be beaten, and so
            lowers the evidence that is asked for, as in alpha-investing (Foster and Stine, 2008).
    """
    if action == answer.path[0] or answer.guaranteed:
        return answer
    if action not in answer.actions:  # a value of an interval that has no result yet
        return answer
    needed = 0.5 + (EVIDENCE - 0.5) / (1 + refuted)
    return answer if evidence_against(action, answer) >= needed else answer._replace(path=(action,))


def evidence_against(action: Action, answer: Recommendation) -> float:
    """Return the probability that the answer is better than an action."""
    if action not in answer.actions:
        return 0.0
    base, chosen = answer.actions.index(action), answer.actions.index(answer.path[0])
    if answer.draws is None:
        return float(answer.values[chosen] > answer.values[base])
    return float((answer.draws[chosen] > answer.draws[base]).mean())
