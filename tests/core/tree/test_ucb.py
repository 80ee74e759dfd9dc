import numpy as np
import torch
from hypothesis import given

from gpvoc.core.tree import ucb
from tests.problems import seeds


def statistics(rng, edges):
    table = np.zeros((edges, 5))
    table[:, ucb.COUNT] = rng.integers(0, 4, edges)
    table[:, ucb.MEAN] = rng.normal(size=edges)
    return table


@given(seeds)
def test_select_is_ucb1(seed):
    table = statistics(np.random.default_rng(seed), 5)
    table[:, ucb.COUNT] += 1
    count, mean = table[:, ucb.COUNT], table[:, ucb.MEAN]
    assert ucb.select(table, 0, 5, 1, 0.7, 0.3) == np.argmax(
        mean + 0.7 * np.sqrt(2 * np.log(count.sum()) / count)
    )


@given(seeds)
def test_a_batch_selects_as_its_descents_would_one_after_another(seed):
    rng = np.random.default_rng(seed)
    table = statistics(rng, 9)
    table[rng.integers(9), ucb.CLOSED] = 1
    places = np.array([(0, 2, 1), (2, 4, -1), (6, 3, 1)])[rng.integers(3, size=12)]
    uniforms = rng.random(9)[places[:, 0]]
    batch = ucb.select_batch(
        torch.from_numpy(table), *torch.from_numpy(places).T, 0.8, torch.from_numpy(uniforms)
    )
    for (node, width, sign), chance, choice in zip(places, uniforms, batch.tolist(), strict=True):
        assert ucb.select(table, node, width, sign, 0.8, chance) == choice
        table[node + choice, ucb.PENDING] += 1
