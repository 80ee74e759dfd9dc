"""The best plan that trials have brought back, and whether the problem calls for one."""

from collections.abc import Mapping, Sequence

from gpvoc.core.trials import Note
from gpvoc.extensions.critic.experience import Experience, Sample
from gpvoc.extensions.critic.rollouts.plans import Plan
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.seeds import generator


class Incumbent:
    """Keeps the best plan. Where rewards come along the way, a critic decides better than a plan.

    Args:
        sign: The sign of the root's player.

    Attributes:
        sparse: Whether the first trajectory had nothing to show until its end; None before it.
    """

    def __init__(self, root: State, sign: int, earlier: "Incumbent | None") -> None:
        self.plan: Plan = earlier.plan.after(root) if earlier else Plan()
        self.sparse: bool | None = earlier.sparse if earlier else None
        self._rewards: set[float] = set(earlier._rewards) if earlier else set()
        self._root = root
        self._sign = sign
        self._found: dict[int, Plan] = {}

    @property
    def seeks_novelty(self) -> bool:
        """Whether all rewards so far are equal."""
        return len(self._rewards) < 2

    @property
    def path(self) -> tuple[Action, ...]:
        return tuple(step.action for step in self.plan.steps)

    def record(self, trial: int, experience: Experience) -> None:
        self._notice([sample.reward for sample in experience.samples], experience.length)
        if experience.plan:
            self._consider(trial, experience.plan)

    def note(self, trial: int) -> Note:
        return {"plan": [plan.choices, plan.gain]} if (plan := self._found.get(trial)) else {}

    def recall(self, notes: Mapping[int, Note], dynamics: Dynamics) -> None:
        """Take in a journal's plans, and play the best one again to find its steps."""
        for trial, note in notes.items():
            self._notice(note.get("rewards", ()), note.get("length", 0))
            if "plan" in note:
                self._consider(trial, Plan(tuple(note["plan"][0]), (), note["plan"][1]))
        if self._found and not any(note.get("chance") for note in notes.values()):
            state, steps = self._root, list[Sample]()
            for depth, choice in enumerate(self.plan.choices):
                if choice >= len(actions := dynamics.actions(state)):
                    return
                after, reward = dynamics.step(state, actions[choice], generator(depth))
                steps.append(
                    Sample(state, actions[choice], after, reward, depth, (0, depth), False)
                )
                state = after
            self.plan = self.plan._replace(steps=tuple(steps))

    def _consider(self, trial: int, plan: Plan) -> None:
        if plan.gain >= self.plan.gain:
            self.plan = self._found[trial] = plan

    def _notice(self, rewards: Sequence[float], length: int) -> None:
        """Note some rewards, of which the first `length` are those of a trajectory."""
        if self.sparse is None and (on_the_way := set(rewards[: length - 1])):
            self.sparse = len(on_the_way) == 1 and self._sign * min(on_the_way) <= 0
        if self.seeks_novelty:
            self._rewards |= set(rewards)
