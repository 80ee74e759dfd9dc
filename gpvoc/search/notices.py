"""The warnings that a search gives, each at most once for a root."""

from gpvoc.core.frontier import Frontier
from gpvoc.core.settings import DEFAULT_LOOKAHEAD
from gpvoc.dispatch import Traits
from gpvoc.errors import warn
from gpvoc.problem.fidelities import FULL

PRIOR_CHECKS = (4, 16, 64)  # numbers of results at which they are compared with a given prior
UNUSED = {
    "exploration": "it does not descend by UCT, as one with a depth or policy='uct' does",
    "lookahead": "proofs need listed transitions, no payoff and no depth",
}


class Notices:
    """Warns of options that do nothing, and of results that may not mean what the user thinks."""

    def __init__(self, traits: Traits) -> None:
        self._traits = traits
        self._warned: set[str] = set()

    @property
    def overruled(self) -> bool:
        """Whether the horizon has put 0 in the place of what the user's estimate would say."""
        return self._traits.settings.has_estimator and self._traits.dynamics.cut_to_zero

    def check_horizon(self) -> None:
        if self.overruled:
            self._once(
                "overruled",
                f"the horizon of {self._traits.dynamics.horizon} steps cuts states that could go "
                "on, and they count as 0 whatever your rollout says of them; define "
                "horizon_value(state) to give them a value, or to confirm the 0.",
            )

    def check_prior(self, frontier: Frontier, results: int) -> None:
        given = self._traits.given
        if not given or results not in PRIOR_CHECKS or "prior" in self._warned:
            return
        of_returns = given.targets in (None, "returns") and frontier.models_returns
        of_returns = of_returns and not self._traits.tree_free
        if of_returns and frontier.leaves().model.far_from_prior():
            self._once(
                "prior",
                "the results lie far outside what prior= predicts, and it is used as it is; to "
                "learn from a task in other units, pass its results as past= instead.",
            )

    def check_options(self, frontier: Frontier) -> None:
        asked = {
            "exploration": self._traits.settings.exploration is not None,
            "lookahead": self._traits.settings.lookahead not in (0, DEFAULT_LOOKAHEAD),
        }
        for name, reason in UNUSED.items():
            if asked[name] and name not in frontier.uses:
                self._once(name, f"{name}= has no effect on this search: {reason}.")
        fidelities = self._traits.dynamics.fidelities
        if fidelities and fidelities.costs[FULL] < min(fidelities.costs[:FULL]):
            self._once(
                "fidelities",
                f"the last fidelity, {fidelities.names[FULL]!r}, is the one that counts, but it is "
                "also the cheapest; list them from the roughest to the one that counts.",
            )

    def _once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            warn(message)


def warn_of_no_full_result(failures: int) -> None:
    """Warn of an answer that rests on cheap results, after so many failed full trials."""
    why = f"its trials have all failed ({failures})" if failures else "none has come in yet"
    warn(
        f"no result is at the last fidelity, since {why}; the answer goes by the cheaper ones, and "
        "its values are in their units."
    )
