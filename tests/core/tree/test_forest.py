import torch

import gpvoc
from tests.problems import Table, after_rollouts, frontier_of, knowledge_of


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
