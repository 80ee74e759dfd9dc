"""What a search recommends."""

from dataclasses import dataclass

from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import Outcomes

SHOWN_ACTIONS, SHOWN_STEPS = 12, 8
EMPTY_FRONT = "no design is measured on every outcome and meets the bounds; path is the nearest"


@dataclass(frozen=True)
class Decision:
    """What to do now, and why.

    Attributes:
        values: The estimated return of each root action. Player 1 prefers the lowest.
        prob_best: The posterior probability that each is the best; None without a posterior.
        path: The best path found, starting with `action`. At a chance it takes the likeliest way.
        stopped: `"budget"`, `"seconds"`, `"cost"`, `"model_calls"`, `"confidence"`, `"spend"`,
            `"solved"` (the best action is proven), `"exhausted"` (no rollout can change anything),
            or `"caller"` (none of these yet).
        model_calls: Calls to `transitions` and `step`, with built-in playouts' and a journal's.
        failures: Rollouts that gave no result. They are not among `rollouts`.
        front: With `outcomes`, those of the measured designs that meet the bounds and that no other
            beats, by path. `path` is then the one that falls least short on its worst objective.
        estimated: The outcomes whose values in `front` are estimates, since noise has shown.
        errors: The standard error of each of `values`; None without a posterior.
        spent: What the rollouts and the failures have cost; None without `fidelities`.
        policy: An improved policy, to train a guide on and to sample moves from; None without a
            posterior.
    """

    action: Action
    values: dict[Action, float]
    prob_best: dict[Action, float] | None
    path: tuple[Action, ...]
    rollouts: int
    stopped: str
    model_calls: int
    failures: int
    front: dict[tuple[Action, ...], Outcomes] | None = None
    estimated: tuple[str, ...] = ()
    errors: dict[Action, float] | None = None
    spent: float | None = None
    policy: dict[Action, float] | None = None

    def __str__(self) -> str:
        shown = shown_actions(self)
        width = max(len("action"), *(len(repr(action)) for action in shown))
        failed = f"failed: {self.failures}, " if self.failures else ""
        spent = "" if self.spent is None else f"spent: {self.spent:g}, "
        effort = f"rollouts: {self.rollouts}, {failed}{spent}"
        lines = [
            f"Take {self.action!r} ({effort}stopped: {self.stopped})",
            f"  {'action':<{width}}  {'value':>10}" + ("  P(best)" if self.prob_best else ""),
        ]
        for action in shown:
            chance = f"  {self.prob_best[action]:7.2f}" if self.prob_best else ""
            lines.append(f"  {action!r:<{width}}  {self.values[action]:10.5g}{chance}")
        if len(self.values) > len(shown):
            lines.append(f"  and {len(self.values) - len(shown)} more")
        path = ", ".join(map(repr, self.path[:SHOWN_STEPS]))
        lines.append(f"  path: {path}" + (", ..." if self.path[SHOWN_STEPS:] else ""))
        if self.front:
            outcomes = ", ".join(
                f"{name} {x:.5g}" + (" (estimated)" if name in self.estimated else "")
                for name, x in self.front[self.path].items()
            )
            lines.append(f"  outcomes: {outcomes} (designs on the front: {len(self.front)})")
        elif self.front is not None:
            lines.append(f"  {EMPTY_FRONT}")
        return "\n".join(lines)


def shown_actions(decision: Decision) -> list[Action]:
    """Return the chosen action, and those nearest to it in value."""
    values = decision.values
    chosen = decision.action
    ranked = sorted(values, key=lambda a: (a != chosen, abs(values[a] - values[chosen])))
    return ranked[:SHOWN_ACTIONS]
