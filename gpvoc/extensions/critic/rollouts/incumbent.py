"""The best plan that trials have brought back, and whether the problem calls for one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from gpvoc.core.trials import Note
from gpvoc.extensions.critic.experience import Experience, Sample
from gpvoc.extensions.critic.rollouts.plans import Plan
from gpvoc.extensions.critic.rollouts.playout import CriticPlayout
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.seeds import generator


class Incumbent:
    """Keeps the best plan. Where rewards come along the way, a critic decides better than a plan.

    While each action has always had one reward, its *price*, nothing shows where it is good to be.
    All that is to be gained then lies in states that have not been seen. If all prices are equal,
    the plan itself goes to the newest states. If not, the best plan is to do nothing. So the trials
    vary a second one, the *scout*, which is let off the prices and is never the answer.

    Args:
        sign: The sign of the root's player.

    Attributes:
        sparse: Whether the first trajectory had nothing but prices to show until its end. It is
            None before that trajectory.
    """

    def __init__(self, root: State, sign: int, earlier: "Incumbent | None") -> None:
        self.plan: Plan = earlier.plan.after(root) if earlier else Plan()
        self.sparse: bool | None = earlier.sparse if earlier else None
        # The scout's actions were not taken, so all of them are still ahead.
        self._scout: Plan = Plan(earlier._scout.choices) if earlier else Plan()
        self._prices: dict[Hashable, float] = dict(earlier._prices) if earlier else {}
        self._only_prices: bool = earlier._only_prices if earlier else True
        self._root = root
        self._sign = sign
        self._found: dict[int, Plan] = {}

    @property
    def path(self) -> tuple[Action, ...]:
        return tuple(step.action for step in self.plan.steps)

    @property
    def varied(self) -> Plan:
        """The plan that trials are to vary."""
        return self._scout if self._scouting and self._scout.choices else self.plan

    def given_to(self, playout: CriticPlayout, varies: bool) -> CriticPlayout:
        """Return a playout that looks out for a better plan, or one that `varies` a plan."""
        if self._scouting and varies:
            return replace(
                playout, plan=self.varied, varies=True, seeks_novelty=True, waived=self._waived()
            )
        seeks_novelty = self._only_prices and not self._scouting
        return replace(playout, plan=self.plan, varies=varies, seeks_novelty=seeks_novelty)

    def record(self, trial: int, experience: Experience) -> None:
        steps = [(s.action if s.on_grid else None, s.reward) for s in experience.samples]
        self._notice(steps, experience.length)
        if experience.plan:
            self._consider(trial, experience.plan)
            if experience.scouted:
                self._scout = experience.plan

    def note(self, trial: int) -> Note:
        return {"plan": [plan.choices, plan.gain]} if (plan := self._found.get(trial)) else {}

    def recall(self, notes: Mapping[int, Note], dynamics: Dynamics) -> None:
        """Take in a journal's plans, and play the best one again to find its steps."""
        for trial, note in notes.items():
            steps = list(zip(note.get("actions", ()), note.get("rewards", ()), strict=True))
            self._notice(steps, note.get("length", 0))
            if "plan" in note:
                self._consider(trial, Plan(tuple(note["plan"][0]), (), note["plan"][1]))
        if self._found and not any(note.get("chance") for note in notes.values()):
            state, played = self._root, list[Sample]()
            for depth, choice in enumerate(self.plan.choices):
                if choice >= len(actions := dynamics.actions(state)):
                    return
                after, reward = dynamics.step(state, actions[choice], generator(depth))
                played.append(
                    Sample(state, actions[choice], after, reward, depth, (0, depth), False)
                )
                state = after
            self.plan = self.plan._replace(steps=tuple(played))

    @property
    def _scouting(self) -> bool:
        return self._only_prices and len(set(self._prices.values())) > 1

    def _waived(self) -> dict[Hashable, float]:
        """Return what each action loses beside the cheapest."""
        cheapest = max(self._prices.values())
        return {action: cheapest - price for action, price in self._prices.items()}

    def _consider(self, trial: int, plan: Plan) -> None:
        if plan.gain >= self.plan.gain:
            self.plan = self._found[trial] = plan

    def _notice(self, steps: Sequence[tuple[Hashable, float]], length: int) -> None:
        """Note some actions with their rewards, of which the first `length` are a trajectory.

        An action is None if it lies off an interval's grid, and so will not be taken again.
        """
        gains = [(action, self._sign * reward) for action, reward in steps]
        if self.sparse is None and (on_the_way := gains[: length - 1]):
            self.sparse = _are_prices(on_the_way)
        for action, gain in gains if self._only_prices else ():
            if action is not None and self._prices.setdefault(action, gain) != gain:
                self._only_prices = False


def _are_prices(gains: Sequence[tuple[Hashable, float]]) -> bool:
    """Return whether some actions gained nothing, and lost what depends on the action alone."""
    distinct = {gain for _, gain in gains}
    actions = {action for action, _ in gains}
    # Unless the losses are all equal, only actions that are repeated can show that.
    repeated = len(set(gains)) == len(actions) <= len(gains) / 2
    return max(distinct) <= 0 and (len(distinct) == 1 or repeated)
