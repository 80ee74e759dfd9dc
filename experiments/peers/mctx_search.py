"""mctx's Gumbel search on a layered graph. It needs `pip install mctx`."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from experiments.problems.layered import Tables


def gumbel_search(tables: Tables, roots: int, budget: int) -> Callable[[], np.ndarray]:
    """Return a call that gives mctx's moves at a graph's first roots, as one compiled program."""
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    )
    import jax.numpy as jnp

    arrays = [jnp.asarray(table.numpy()) for table in tables]
    states = jnp.arange(roots)
    return lambda: np.asarray(_compiled(budget)(arrays, states))


@cache
def _compiled(budget: int) -> Any:
    import jax
    import mctx

    def step(arrays: Any, key: Any, moves: Any, states: Any) -> Any:
        successors, rewards, discounts, logits, values = arrays
        edges = moves + states * logits.shape[1]
        after = successors[edges]
        output = mctx.RecurrentFnOutput(
            reward=rewards[edges],
            discount=discounts[edges],
            prior_logits=logits[after],
            value=values[after],
        )
        return output, after

    def search(arrays: Any, states: Any) -> Any:
        *_, logits, values = arrays
        root = mctx.RootFnOutput(
            prior_logits=logits[states], value=values[states], embedding=states
        )
        key = jax.random.key(0)
        return mctx.gumbel_muzero_policy(arrays, key, root, step, budget, gumbel_scale=0.0).action

    return jax.jit(search)
