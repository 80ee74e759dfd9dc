"""For one player without chance: a frontier of finished designs that moves with the model."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.policies.stopping import log_of
from gpvoc.problem.interval import Interval
from gpvoc.problem.line import Line
from gpvoc.problem.space import space_of
from gpvoc.strategies.base import Forecast, Outlook, Settings, Strategy, Verdict
from gpvoc.strategies.payoffs import answer
from gpvoc.strategies.payoffs.base import Payoffs
from gpvoc.strategies.payoffs.contest import Contest, ranking
from gpvoc.strategies.payoffs.excerpt import Excerpt, lines_to_leaves
from gpvoc.strategies.payoffs.scene import Cut, Scene
from gpvoc.strategies.payoffs.sources.base import Pool, Source
from gpvoc.strategies.payoffs.sources.listed import Listed
from gpvoc.strategies.payoffs.start import neglected, spread_out, start_size
from gpvoc.strategies.payoffs.tally import COUNT, PENDING, STREAK, Design

PARENTS, HOPEFULS = 8, 8  # measured designs that are varied, and candidates that scored well
BATCH_PER_EFFORT, MOST_EFFORT = 24, 6
FULL_EFFORT_POINTS = 400  # past so many results, fewer candidates are scored
SHOWN = 256  # candidates in a frontier
PRECEDENCE = 1e4  # in log VOC: more than any lead, but less than a likely failure costs
TIE = 1e-7  # log VOCs this close are taken for equal, and left to the seed
# Rounds without a new best suggest a model that is too sure of the rest. So a share of the choices
# widen its belief: by one more standard deviation for every PATIENCE rounds, up to WIDEST.
WIDENED_SHARE, PATIENCE, WIDEST = 0.6, 6, 5


class Designs(Payoffs):
    """Candidates are bred from the best designs, and VOC picks among them.

    Args:
        stock: Some allowed designs, for when a pool has none.
        size: About how many there are in all.
    """

    def __init__(
        self,
        source: Source,
        stock: Sequence[Design],
        size: float,
        settings: Settings,
        earlier: Strategy | None,
    ) -> None:
        tame = all(design[2:] == (0, 1) for design in stock)
        super().__init__(source.moves, source.coder, settings, tame, earlier)
        self._source, self._stock, self._count = source, stock, size
        space = space_of(self.moves.dynamics.problem)
        self._may_repeat = space is None or space.repeats
        self._hopefuls: list[Design] = []
        self._shown: tuple[object, Scene] | None = None

    @property
    def _size(self) -> float:
        return self._count

    # Which designs next

    def _choose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Design]:
        self._learnt = surrogate = self.surrogate
        effort = min(1 + (n - 1) / BATCH_PER_EFFORT, MOST_EFFORT)
        chosen: list[Design] = []
        if surrogate.prior is None:
            due = start_size(self.coder.columns) - len(self.tally) if surrogate.informed else n
            if due > 0:
                pool = self._source.pool((), self.tally, max(effort / 4, n / 50), rng)
                chosen = spread_out(pool, self.tally, self.coder.columns, min(due, n), rng)
        if not chosen and surrogate.informed:
            by_policy = self.settings.policy is not None
            chosen = self._by_policy(n, budget, rng) if by_policy else self._by_voc(n, effort, rng)
        elif len(chosen) < n and surrogate.informed:
            return chosen + self._with_pending(chosen, n - len(chosen), budget, rng)
        return chosen + self._repeats((n - len(chosen)) * self._may_repeat, chosen)

    def _with_pending(
        self, chosen: list[Design], n: int, budget: int | None, rng: np.random.Generator
    ) -> list[Design]:
        numbers = [self.tally.number(design) for design in chosen]
        self.tally.table[numbers, PENDING] += 1
        try:
            return self._choose(n, budget, rng)
        finally:
            self.tally.table[numbers, PENDING] -= 1

    def _by_voc(self, n: int, effort: float, rng: np.random.Generator) -> list[Design]:
        effort *= min(FULL_EFFORT_POINTS / max(len(self.surrogate.numbers), 1), 1)
        pool = self._pool(effort, rng)
        for design in pool.shortcuts:
            self.tally.number(design, self.sign)
        contest, chosen = self._contest(pool).count_in(), self._doubted() * self._may_repeat
        if not self._may_repeat:
            contest.log_chance[: len(contest.known)] = -np.inf
        widening = min(1 + self.tally.since_best(self.sign) / n / PATIENCE, WIDEST)
        while len(chosen) < n:
            scores = contest.log_voc(widening=widening if rng.random() < WIDENED_SHARE else 1.0)
            if self._source.forks:
                tried = np.vstack([self.tally.points, *(design.point for design in chosen)])
                due = neglected(pool.points, tried, self.coder.columns, self._source.forks)
                rows = len(contest.known) + np.flatnonzero(due)
                # A log VOC has no floor of its own, so it could outweigh any precedence.
                floor = contest.log_chance[rows] - PRECEDENCE / 2
                scores[rows] = np.maximum(scores[rows], floor) + PRECEDENCE
            scores += TIE * rng.random(len(scores))
            if (winner := next(_allowed(contest, scores), None)) is None:
                break
            chosen.append(winner[1])
            if len(chosen) < n:
                contest.expect(winner[0])
            elif not self._source.complete:
                scores[: len(contest.known)] = scores[winner[0]] = -np.inf
                self._hopefuls = [d for _, d in islice(_allowed(contest, scores), HOPEFULS)]
        return chosen

    def _doubted(self) -> list[Design]:
        """The best result, for a repeat, if only noise would explain the model's doubt of it."""
        surrogate, tally = self.surrogate, self.tally
        if surrogate.noisy or surrogate.exact or len(tally) < 2 * start_size(self.coder.columns):
            return []
        seen, believed = (
            self._answers()[0],
            ranking(surrogate, surrogate.processes[0], tally, self.sign)[0],
        )
        busy = tally.table[seen, PENDING] or tally.table[seen, STREAK]
        return [] if seen == believed or busy else [tally.designs[seen]]

    def _by_policy(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Design]:
        """A named policy gets a frontier of the same candidates, unsorted."""
        pool = self._pool(max(n / SHOWN, 1), rng)
        order = rng.permutation(len(pool.points)).tolist()
        candidates = islice(filter(None, map(pool.design, order)), SHOWN + n)
        pending = [self.tally.designs[i] for i in np.flatnonzero(self.tally.table[:, PENDING])]
        scene = self._scene([*self._leaders(SHOWN // 4), *pending, *candidates])
        situation, chosen = scene.open_situation(n, budget, rng), list[Design]()
        situation.forbid(scene.failed)
        while (
            len(chosen) < n
            and situation.open
            and (leaf := self.policy.choose(situation)) is not None
        ):
            chosen.append(scene.cut.designs[leaf])
            if len(chosen) < n:
                situation.expect(leaf)
        return chosen

    def _repeats(self, n: int, chosen: list[Design]) -> list[Design]:
        """With no new design to turn to, those least tried, unless they can teach nothing."""
        tally, surrogate = self.tally, self.surrogate
        if n <= 0 or (surrogate.exact and tally.results) or self._size < 2 <= len(tally.results):
            return []
        known = {design.key: design for design in (*tally.designs, *chosen)}
        tries = np.ones(len(known))
        tries[: len(tally)] = tally.table[:, [COUNT, PENDING, STREAK]].sum(axis=1)
        if surrogate.exact:  # every one has failed, or is under way
            idle = np.flatnonzero(tally.table[:, PENDING] == 0)
            return [tally.designs[i] for i in idle[np.argsort(tries[idle], kind="stable")][:n]]
        if surrogate.informed and self.settings.policy is not None:
            return []
        designs, order = list(known.values()) or list(self._stock), np.argsort(tries, kind="stable")
        return [designs[i] for i in np.resize(order, n)]

    def _pool(self, effort: float, rng: np.random.Generator) -> Pool:
        parents = [*self._leaders(PARENTS), *self._hopefuls]
        return self._source.pool(parents, self.tally, effort, rng)

    def _contest(self, pool: Pool) -> Contest:
        return Contest(self.surrogate, self.surrogate.processes, self.tally, pool, self.sign)

    def _answers(self) -> Ints:
        surrogate = self.surrogate
        believed = ranking(surrogate, surrogate.processes[0], self.tally, self.sign)
        return answer.measured_order(surrogate, self.tally, self.sign, believed)

    def _leaders(self, count: int) -> list[Design]:
        return [self.tally.designs[number] for number in self._answers()[:count]]

    # When to stop, and what to recommend

    def _pays(self, cost: float, rng: np.random.Generator) -> bool:
        contest = self._contest(self._pool(1, rng)).count_in()
        for repeats in (1, 4, 16, 64) if self.surrogate.noisy else (1,):
            scores = contest.log_voc(repeats) - np.log(repeats)
            if any(_allowed(contest, np.where(scores > log_of(cost), scores, -np.inf))):
                return True
        return False

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        surrogate, tally = self.surrogate, self.tally
        designs = self._shortlist(rng)
        processes = surrogate.sample(answer.ROUNDS)
        if surrogate.noisy and len(surrogate.numbers):  # all hypotheses have a say in the answer
            best = answer.best_by_all(surrogate, processes, tally, self.sign)
            designs = _distinct([tally.designs[best], *designs])
        actions = self.moves.dynamics.options(self.moves.root)
        if isinstance(actions, Interval):
            tried = [tally.designs[number] for number in tally.measured] or designs
            actions = list(dict.fromkeys(design.line[0].action for design in tried))
        return answer.verdict(designs, actions, surrogate, processes, tally, self.sign, rng)

    def forecast(self, lines: Sequence[Line], rng: np.random.Generator) -> Forecast | None:
        informed = self.surrogate.informed
        return (
            answer.forecast(self._designs(lines), self.surrogate, self.tally, rng)
            if informed
            else None
        )

    def outlook(self) -> Outlook:
        moment = self.surrogate, len(self.tally)
        if self._shown is None or self._shown[0] != moment:
            self._shown = (
                moment,
                self._scene(self._shortlist(np.random.default_rng(self.moves.seed))),
            )
        return self._shown[1]

    def _shortlist(self, rng: np.random.Generator) -> list[Design]:
        """The measured designs, best first, and the most promising others."""
        source, leaders = self._source, self._leaders(4 * SHOWN)
        if isinstance(source, Listed) and source.complete:
            return _distinct([*leaders, *source.all])
        contest = self._contest(self._pool(1, rng))
        scores = contest.log_voc() + TIE * rng.random(len(contest.log_chance))
        found = [*leaders, *(d for _, d in islice(_allowed(contest, scores), SHOWN))]
        found = found or list(self._stock)
        return _distinct([*found, *source.across_root(found[0], rng)])

    def _scene(self, designs: Sequence[Design]) -> Scene:
        source = self._source
        if isinstance(source, Listed) and source.complete:
            designs = source.all  # in the problem's own order, and the same each time
        excerpt = Excerpt(self.moves).keep_lines(design.line for design in designs or self._stock)
        frontier, known = excerpt.frontier(), {d.line[-1].state: d for d in designs or self._stock}
        ends = [
            known.get(line[-1].state) or self._designs([line])[0]
            for line in lines_to_leaves(frontier)
        ]
        return Scene(Cut(frontier, ends), self.surrogate, self.tally, self.policy)


def _allowed(contest: Contest, scores: Floats) -> Iterator[tuple[int, Design]]:
    """The entrants in the order of their scores. Those that turn out forbidden are barred."""
    for entrant in np.argsort(-scores).tolist():
        if scores[entrant] == -np.inf:
            return
        if (design := contest.design(entrant)) is None:
            contest.log_chance[entrant] = -np.inf
        else:
            yield entrant, design


def _distinct(designs: Iterable[Design]) -> list[Design]:
    first: dict[object, Design] = {}
    for design in designs:
        first.setdefault(design.key, design)
    return list(first.values())
