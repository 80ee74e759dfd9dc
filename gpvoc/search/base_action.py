"""The last word of a base policy: its action stands unless the evidence is against it."""

from gpvoc.core.recommendation import Recommendation
from gpvoc.problem.mdp import Action

# To depart, another action must be so likely to be better. The best of several is flattered, and
# claims below this gained nothing on average.
EVIDENCE = 0.8


def keeping(action: Action, answer: Recommendation) -> Recommendation:
    """Return the answer, or the same with the base policy's action if that is not shown worse."""
    if action == answer.path[0] or answer.guaranteed:
        return answer
    if action not in answer.actions:  # a value of an interval that has no result yet
        return answer
    base, chosen = answer.actions.index(action), answer.actions.index(answer.path[0])
    if answer.draws is None:
        beaten = answer.values[chosen] > answer.values[base]
    else:
        beaten = (answer.draws[chosen] > answer.draws[base]).mean() >= EVIDENCE
    return answer if beaten else answer._replace(path=(action,))
