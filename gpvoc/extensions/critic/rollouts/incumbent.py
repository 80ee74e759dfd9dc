"""The best plan that trials have brought back, and whether the problem calls for a plan.

Where rewards come along the way, the critic decides better than a single plan does. A plan is for
problems whose rewards are *sparse*: until an episode ends, each action only has a fixed *cost*,
which is the same in every state and may be 0.

While nothing but such costs has been seen, the rewards do not show where it is good to be. All that
can be gained then lies in states that have not been reached. There are two cases:

- If all actions cost the same, plans tie, and the one that reaches the most novel states is kept.
- If the costs differ, the best plan would be to do nothing. So the trials vary a second, *relaxed*
  plan, in which every action counts as costing no more than the cheapest. It is there to find
  rewards, and becomes the answer only if its true return is the best.
"""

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
    """Keeps the best plan and the relaxed plan, from trial to trial and from move to move.

    Args:
        sign: The sign of the root's player.
        earlier: The incumbent before the last move.

    Attributes:
        plan: The plan with the best return so far.
        sparse: Whether the first trajectory had nothing but fixed costs before its last step. It is
            None until there has been a trajectory of more than one step.
    """

    def __init__(self, root: State, sign: int, earlier: "Incumbent | None") -> None:
        self.plan: Plan = earlier.plan.after(root) if earlier else Plan()
        self.sparse: bool | None = earlier.sparse if earlier else None
        # The move did not follow the relaxed plan, so all of that plan's actions are still ahead.
        self._relaxed: Plan = Plan(earlier._relaxed.choices) if earlier else Plan()
        # The first reward of each action for the root's player, so a cost is negative here.
        self._fixed_rewards: dict[Hashable, float] = dict(earlier._fixed_rewards) if earlier else {}
        self._only_costs: bool = earlier._only_costs if earlier else True
        self._root = root
        self._sign = sign
        self._found: dict[int, Plan] = {}

    @property
    def path(self) -> tuple[Action, ...]:
        return tuple(step.action for step in self.plan.steps)

    @property
    def varied(self) -> Plan:
        """The plan that trials are to vary."""
        return self._relaxed if self._relaxing and self._relaxed.choices else self.plan

    def given_to(self, playout: CriticPlayout, varies: bool) -> CriticPlayout:
        """Return the playout with a plan to beat. If it `varies`, it searches near that plan."""
        if self._relaxing and varies:
            return replace(
                playout, plan=self.varied, varies=True, seeks_novelty=True, waived=self._waived()
            )
        seeks_novelty = self._only_costs and not self._relaxing
        return replace(playout, plan=self.plan, varies=varies, seeks_novelty=seeks_novelty)

    def record(self, trial: int, experience: Experience) -> None:
        """Take in what a trial has shown of the costs, and any better plan that it has found."""
        steps = [(s.action if s.on_grid else None, s.reward) for s in experience.samples]
        self._notice(steps, experience.length)
        if experience.plan:
            self._consider(trial, experience.plan)
            if experience.relaxed:
                self._relaxed = experience.plan

    def note(self, trial: int) -> Note:
        """Return what a journal needs to recall a trial's plan, if that became the best."""
        return {"plan": [plan.choices, plan.gain]} if (plan := self._found.get(trial)) else {}

    def recall(self, notes: Mapping[int, Note], dynamics: Dynamics) -> None:
        """Take in a journal's plans, and play the best one again to find its steps."""
        for trial, note in notes.items():
            steps = list(zip(note.get("actions", ()), note.get("rewards", ()), strict=True))
            self._notice(steps, note.get("length", 0))
            if "plan" in note:
                self._consider(trial, Plan(tuple(note["plan"][0]), (), note["plan"][1]))
        if self._found and not any(note.get("chance") for note in notes.values()):
            state = self._root
            played = list[Sample]()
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
    def _relaxing(self) -> bool:
        """Whether trials vary the relaxed plan: only costs have been seen, and they differ."""
        return self._only_costs and len(set(self._fixed_rewards.values())) > 1

    def _waived(self) -> dict[Hashable, float]:
        """Return how much more each action costs than the cheapest."""
        cheapest = max(self._fixed_rewards.values())
        return {action: cheapest - reward for action, reward in self._fixed_rewards.items()}

    def _consider(self, trial: int, plan: Plan) -> None:
        if plan.gain >= self.plan.gain:
            self.plan = self._found[trial] = plan

    def _notice(self, steps: Sequence[tuple[Hashable, float]], length: int) -> None:
        """Check whether some actions' rewards are fixed costs. The first `length` are a trajectory.

        An action is None if it lies off an interval's grid, and so will not be taken again.
        """
        gains = [(action, self._sign * reward) for action, reward in steps]
        if self.sparse is None and (on_the_way := gains[: length - 1]):
            self.sparse = _are_fixed_costs(on_the_way)
        if not self._only_costs:
            return
        for action, gain in gains:
            if action is not None and self._fixed_rewards.setdefault(action, gain) != gain:
                self._only_costs = False


def _are_fixed_costs(gains: Sequence[tuple[Hashable, float]]) -> bool:
    """Return whether no reward was positive, and each reward depends on its action alone."""
    distinct = {gain for _, gain in gains}
    actions = {action for action, _ in gains}
    # Unless the rewards are all equal, only actions that were repeated can show that.
    repeated = len(set(gains)) == len(actions) <= len(gains) / 2
    return max(distinct) <= 0 and (len(distinct) == 1 or repeated)
