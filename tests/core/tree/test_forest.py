import numpy as np
import torch
from hypothesis import given

import gpvoc
from gpvoc.core.tree import forest
from tests.problems import Table, after_rollouts, frontier_of, knowledge_of, seeds


def statistics(rng, edges):
    table = np.zeros((edges, 5))
    table[:, forest.COUNT] = rng.integers(0, 4, edges)
    table[:, forest.MEAN] = rng.normal(size=edges)
    return table


@given(seeds)
def test_select_is_ucb1(seed):
    table = statistics(np.random.default_rng(seed), 5)
    table[:, forest.COUNT] += 1
    count, mean = table[:, forest.COUNT], table[:, forest.MEAN]
    assert forest.select(table, 0, 5, 1, 0.7, 0.3) == np.argmax(
        mean + 0.7 * np.sqrt(2 * np.log(count.sum()) / count)
    )


@given(seeds)
def test_a_batch_selects_as_its_descents_would_one_after_another(seed):
    rng = np.random.default_rng(seed)
    table = statistics(rng, 9)
    table[rng.integers(9), forest.CLOSED] = 1
    places = np.array([(0, 2, 1), (2, 4, -1), (6, 3, 1)])[rng.integers(3, size=12)]
    uniforms = rng.random(9)[places[:, 0]]
    batch = forest.select_batch(
        torch.from_numpy(table), *torch.from_numpy(places).T, 0.8, torch.from_numpy(uniforms)
    )
    for (node, width, sign), chance, choice in zip(places, uniforms, batch.tolist(), strict=True):
        assert forest.select(table, node, width, sign, 0.8, chance) == choice
        table[node + choice, forest.PENDING] += 1


def test_chance_outcomes_are_kept_apart():
    guess = {side: {call: [(1, "end", float(call == side))] for call in "HT"} for side in "HT"}
    problem = Table(
        {0: {"look": [(0.5, "H", 0), (0.5, "T", 0)], "settle": [(1, "end", 0.7)]}, **guess}
    )
    search = after_rollouts(problem, 0, 500, policy="uct")
    assert search.decision().values["look"] > 0.9
    assert isinstance(frontier_of(search).forest.statistics, torch.Tensor)


def test_equal_returns_are_visited_in_turn_at_any_offset():
    for offset in (0, 1e9):
        problem = Table({0: {action: [(1, 1, offset)] for action in range(4)}})
        search = gpvoc.Planner(problem, "uct").search(0)
        gpvoc.Planner(problem, "uct").plan(search, 40)
        assert knowledge_of(search).rows[:, 0].tolist() == [10] * 4
