"""The best plan that trials have brought back, and whether the problem calls for one."""

from collections.abc import Mapping, Sequence

from gpvoc.core.trials import Note
from gpvoc.extensions.critic.experience import Experience
from gpvoc.extensions.critic.rollouts.plans import Plan
from gpvoc.problem.mdp import State


class Incumbent:
    """Where rewards come along the way, a critic decides better than the best line does.

    Args:
        sign: That of the root's player.

    Attributes:
        far: Whether the first line had nothing to show until its end; None before there is one.
    """

    def __init__(self, root: State, sign: int, earlier: "Incumbent | None") -> None:
        self.plan: Plan = earlier.plan.after(root) if earlier else Plan()
        self.far: bool | None = earlier.far if earlier else None
        self._rewards: set[float] = set(earlier._rewards) if earlier else set()
        self._sign, self._found = sign, dict[int, Plan]()

    @property
    def seeking(self) -> bool:
        """Whether all rewards so far are equal."""
        return len(self._rewards) < 2

    def record(self, trial: int, experience: Experience) -> None:
        self._notice([sample.reward for sample in experience.samples], experience.length)
        if experience.plan:
            self._consider(trial, experience.plan)

    def memo(self, trial: int) -> Note:
        return {"plan": [plan.choices, plan.gain]} if (plan := self._found.get(trial)) else {}

    def recall(self, memos: Mapping[int, Note]) -> None:
        for trial, memo in memos.items():
            self._notice(memo.get("rewards", ()), memo.get("length", 0))
            if "plan" in memo:
                self._consider(trial, Plan(tuple(memo["plan"][0]), (), memo["plan"][1]))

    def _consider(self, trial: int, plan: Plan) -> None:
        if plan.gain >= self.plan.gain:
            self.plan = self._found[trial] = plan

    def _notice(self, rewards: Sequence[float], length: int) -> None:
        """The first `length` rewards are those of a line."""
        if self.far is None and (on_the_way := set(rewards[: length - 1])):
            self.far = len(on_the_way) == 1 and self._sign * min(on_the_way) <= 0
        if self.seeking:
            self._rewards |= set(rewards)
