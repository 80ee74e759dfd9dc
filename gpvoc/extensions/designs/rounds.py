"""Keeping a paired search of many designs from fitting the luck of its first seed.

Every design's first run has the same seed, and designs that are close have nearly the same luck
with it. A hundred first runs therefore map one seed's luck in detail. They look smooth and exact to
the GP, and their best design is the best for that seed alone. What tells of the expected value is
the number of distinct seeds, or *rounds*. So the leader and any promising new design are brought up
to √n rounds after n results, in the manner of retrospective optimisation (Chen and Schmeiser,
2001).
"""

import math

from gpvoc.arrays import Floats, Ints

# Among fewer designs the search runs out of new ones, and soon turns to new rounds by itself.
MANY_DESIGNS = 64
HOPEFUL_SHARE = 0.5  # of the designs, among which a new one has to rank to be run again


def lagging_in_rounds(ranking: Ints, runs: Floats, results: int) -> int | None:
    """Return the design that is due another round, or None if the policy is free to choose.

    Args:
        ranking: The numbers of the measured designs, best first.
        runs: The trials of each design, by its number.
    """
    hopeful = ranking[: math.ceil(HOPEFUL_SHARE * len(ranking))].tolist()
    newest = len(runs) - 1
    contenders = hopeful[:1]
    if newest in hopeful:
        contenders.append(newest)
    lagging = [number for number in contenders if runs[number] < math.sqrt(results)]
    return min(lagging, key=runs.__getitem__, default=None)
