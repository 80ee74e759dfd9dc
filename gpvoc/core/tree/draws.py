"""The sampled steps behind a sparse sample, and the random numbers that they share.

Each node has a *stream*, and the k-th draw of each of its actions has the seed `stream + k`. So
the actions of a node are compared under common random numbers. The r-th outcome of any of those
actions has the stream `substream(stream, r)`. So plans that differ only in their choices still
share their random numbers, while the futures of two outcomes of one chance are independent, and
their errors average out.
"""

from gpvoc.problem.graph import Graph, Outcome

# This is 2⁶⁴ over the golden ratio. Multiplying by it sends neighbouring numbers far apart.
SCATTER = 0x9E3779B97F4A7C15


def substream(stream: int, rank: int) -> int:
    """Return the stream below an outcome. It has 52 bits, so that JSON holds it exactly."""
    return (stream + rank + 1) * SCATTER % 2**64 >> 12


class Draws:
    """A cache of sampled steps. What it gives does not depend on what was asked for before."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._steps: dict[tuple[int, int, int], list[Outcome]] = {}

    def take(
        self, state: int, choice: int, stream: int, *, count: int, most: int, repeats: int
    ) -> list[Outcome]:
        """Return an action's first `count` steps, or fewer if they reach `most` distinct states.

        Args:
            repeats: If this many steps draw no random number and have the same outcome, the action
                is taken to be deterministic. Only one step is then returned.
        """
        steps = self._steps.setdefault((state, choice, stream), [])
        reached: set[int] = set()
        for k in range(count):
            if k == repeats and self._graph.is_constant(state, choice, steps[:k]):
                return steps[:1]
            if k == len(steps):
                steps.append(self._graph.sample(state, choice, stream + k))
            reached.add(steps[k].state)
            if len(reached) == most:
                return steps[: k + 1]
        return steps[:count]
