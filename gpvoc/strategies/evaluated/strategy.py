"""Each evaluation goes where it is likeliest to change the decision. None is asked for twice."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.critic.effects import Normal
from gpvoc.policies import stopping
from gpvoc.problem.line import Line, Step
from gpvoc.problem.mdp import Action
from gpvoc.problem.moves import Moves
from gpvoc.problem.playout import Estimate
from gpvoc.strategies.at_root import AtRoot, Summary
from gpvoc.strategies.base import Past, Start, Strategy, Verdict
from gpvoc.strategies.evaluated.backup import VARIANCE, Backup
from gpvoc.strategies.evaluated.nodes import Guide, Node, Nodes
from gpvoc.strategies.evaluated.trust import learn_trust
from gpvoc.voc import psi
from gpvoc.voc.normal import log_rises_over

REVISION_GROWTH = 1.3
FORESIGHT = 3.0  # evaluations that are imagined together, since one alone seldom changes a decision
FREE_DESCENTS = 32  # in a row that find nothing to evaluate, before one gives up
DRAWS = 2048


class Evaluated(AtRoot):
    def __init__(self, moves: Moves, guide: Guide | None, earlier: Strategy | None) -> None:
        super().__init__(moves)
        before = earlier if isinstance(earlier, Evaluated) else None
        self._nodes: Nodes = Nodes(moves, guide, before._nodes if before else None)
        self._backup, self._root = Backup(self._nodes), self._nodes.node(moves.root, 0)
        self._root.looks = []  # the root's own value decides nothing
        self._informed, self._revise_at = False, 0
        if before:
            self._backup.trust, self._informed = before._backup.trust, before._informed
        self._backup.refresh(self._root)
        self._pending = np.zeros(len(self._root.actions))
        self._waiting: list[Line] = []

    @property
    def solved(self) -> bool:  # type: ignore[override]
        return self._root.exact

    # The way of an evaluation

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        starts: list[Start] = []
        misses = 0
        while len(starts) < n and misses < FREE_DESCENTS and not self.solved:
            scores = self._log_voc(FORESIGHT) + 1e-7 * rng.random(len(self._pending))
            if scores.max() == -np.inf:
                break
            line = self._descend(int(scores.argmax()))
            misses = 0 if line else misses + 1
            starts += [self.resume(line)] if line else []
        for line in self._waiting:  # a batch is filled from below the states under way
            if len(starts) == n or n == 1:
                break
            starts += map(self.resume, self._lines_below(line, n - len(starts)))
        if not (starts or self._waiting or self.solved) and (line := self._repeat(rng)):
            starts.append(self.resume(line))
        return starts

    def _log_voc(self, foresight: float) -> Floats:
        mean, variance, reach, *_ = self._backup.values(self._root)
        if len(mean) == 1:
            return np.where(reach > 0, 0.0, -np.inf)
        second, first = np.argsort(mean)[-2:]
        gaps = mean[first] - mean
        gaps[first] = min(gaps[second], 1e100)
        told = reach**2 * foresight / (1 + self._pending) ** 2
        slopes = np.sqrt(
            told * variance / (variance + told - reach**2 / (1 + self._pending) ** 2 + 1e-300)
        )
        if not self._informed:  # with no scale yet, go round the likeliest actions
            return np.where(reach > 0, -self._visits() - 1e-3 * gaps.clip(max=99), -np.inf)
        return np.where(reach > 0, log_rises_over(gaps.clip(max=1e100), slopes), -np.inf)

    def _visits(self) -> Floats:
        choices = [self._root.actions.index(action) for action, _ in self.returns]
        return self._pending + np.bincount(choices, minlength=len(self._pending))

    def _descend(self, choice: int) -> Line | None:
        """Follow the greatest reach to a state without a value. None if fetching was enough."""
        node, line = self._root, list[Step]()
        while choice >= 0:
            if (outcome := self._backup.best_outcome(node, choice)[1]) is None:
                outcome = self._nodes.fetch(node, choice)
                for child in (o.node for o in node.outcomes[choice] if o.node.variance == np.inf):
                    self._backup.settle(child, ())
                self._backup.refresh(node)
                if outcome.node.variance < np.inf or outcome.node.pending:
                    return None
            node = outcome.node
            line.append(outcome.step)
            if not (node.looks and node.sign):
                return line
            choice = node.next_choice
        return None

    def _lines_below(self, line: Line, most: int) -> list[Line]:
        node, found = self._nodes.node(line[-1].state, len(line)), dict[Node, Line]()
        if node.sign:
            self._nodes.open(node, guided=False)
        for choice, outcomes in enumerate(node.outcomes):
            if len(found) >= most:
                break
            if not outcomes:
                self._nodes.fetch(node, choice)
            for child, step in ((outcome.node, outcome.step) for outcome in outcomes):
                if child.variance == np.inf and not (child.looks or child.pending or child.failed):
                    found.setdefault(child, (*line, step))
        return list(found.values())[:most]

    def _repeat(self, rng: np.random.Generator) -> Line | None:
        """When only failed states and luck are left, try those again."""
        failed = [node for node in self._nodes.all.values() if node.failed]
        for node in failed:
            node.failed = False
            self._backup.refresh(node)
        scores = self._log_voc(FORESIGHT)
        if scores.max() == -np.inf:
            return None
        choice = int(scores.argmax())
        return self._descend(choice) or [self._nodes.fetch(self._root, choice).step]

    def resume(self, line: Line) -> Start:
        node = self._trace(line)
        node.pending += 1
        self._pending[self._root.actions.index(line[0].action)] += 1
        self._waiting.append(line)
        self._backup.refresh(node)
        return super().resume(line)

    def release(self, start: Start) -> None:
        self._nodes.node(start.state, start.depth).pending -= 1
        self._pending[self._root.actions.index(start.route[0].action)] -= 1
        self._waiting = [line for line in self._waiting if line is not start.route]

    def _trace(self, line: Line) -> Node:
        """The node at the end of a line, which a journal may be the first to tell of."""
        node = self._root
        for step in line:
            self._nodes.open(node, guided=False)
            choice, child = (
                node.actions.index(step.action),
                self._nodes.node(step.state, node.depth + 1),
            )
            if not any(outcome.node is child for outcome in node.outcomes[choice]):
                if self.dynamics.exact:
                    self._nodes.fetch(node, choice)
                else:
                    self._nodes.link(node, choice, step, 1.0)
            node = child
        return node

    def _take(self, line: Line, estimate: Estimate, value: float) -> None:
        node = self._nodes.node(line[-1].state, len(line))
        if not node.exact:
            node.looks.append(estimate.value)
        self._backup.refresh(node)
        if len(self.returns) >= self._revise_at:
            self._revise()

    def _revise(self) -> None:
        self._revise_at = math.floor(len(self.returns) * REVISION_GROWTH) + 1
        if trust := learn_trust(self._backup):
            self._backup.trust, self._informed = trust, True
            self._backup.refresh_all()

    def fail(self, start: Start) -> None:
        node = self._nodes.node(start.state, start.depth)
        node.failed = True
        self._backup.refresh(node)

    def restore(self, past: Past) -> None:
        super().restore(past)
        self._revise()

    # When to stop, and what to recommend

    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        trust = self._backup.trust
        scale = math.sqrt(trust.spread + trust.flaw) if self._informed else None
        if rollouts < stopping.rollouts_to_learn(scale, len(self._pending), cost):
            return True
        return len(self._pending) > 1 and any(
            np.exp(self._log_voc(k).max()) > k * cost for k in (1, 4, 16, 64)
        )

    def _summary(self) -> Summary:
        mean, variance, reach = self._root_values()
        noise = np.where(
            reach > 0, variance**2 / (reach**2 + 1e-300) - variance, self._backup.trust.flaw
        )
        return Summary(
            self._root.actions, Normal(self.sign * mean, np.diag(variance), noise.clip(min=0))
        )

    def _root_values(self) -> tuple[Floats, Floats, Floats]:
        """Within the problem's bounds, which only a proof reaches. One ruled out comes last."""
        mean, variance, reach, *_ = self._backup.values(self._root)
        low, high = sorted(self.sign * bound for bound in self.dynamics.problem.return_bounds)
        allowed = np.isfinite(mean)
        squeezed = (
            mean.clip(low, high) if low == -np.inf or high == np.inf else _within(mean, low, high)
        )
        mean = np.where(self._root.rows[:, VARIANCE] == 0, mean, squeezed)
        return np.where(allowed, mean, np.nextafter(mean[allowed].min(), -np.inf)), variance, reach

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        (mean, variance, _), root = self._root_values(), self._root
        draws = mean[:, None] + np.sqrt(variance)[:, None] * psi.antithetic_normals(
            rng, len(mean), max(DRAWS * 64 // max(len(mean), 64), 64)
        )
        draws[~np.isfinite(root.logits)] = draws.min() - 1
        chances = psi.probability_best(mean[:, None] if self.solved else draws)
        line = self._best_line(int(mean.argmax()))
        return Verdict.of(root.actions, self.sign * mean, chances, line)

    def _best_line(self, choice: int) -> tuple[Action, ...]:
        node, line = self._root, [self._root.actions[choice]]
        while node.outcomes[choice]:
            node = max(node.outcomes[choice], key=lambda outcome: outcome.mass).node
            if not len(node.rows):
                break
            values = self._backup.values(node)
            known = (node.rows[:, VARIANCE] < np.inf) & ((values.variance == 0) | (not node.exact))
            if not (known & np.isfinite(values.mean)).any():
                break
            choice = int(np.where(known, values.mean, -np.inf).argmax())
            line.append(node.actions[choice])
        return tuple(line)


def _within(values: Floats, low: float, high: float) -> Floats:
    """Strictly between the bounds, and still in order."""
    margin = 1e-6 * (high - low)
    return values.clip(low + margin, high - margin) + margin / 2 * np.tanh(
        (values - (low + high) / 2) / (high - low or 1)
    )
