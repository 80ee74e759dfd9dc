"""One kernel for past results, from the chains that a search would run."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.evidence import pool
from gpvoc.gp.payoffs.chains import Chains
from gpvoc.gp.payoffs.columns import Columns
from gpvoc.gp.payoffs.module import DesignKernel

POINTS, MOVES = 320, 500


def fit_design_kernel(x: Floats, y: Floats, groups: Floats) -> tuple[DesignKernel, float]:
    """The kernel and the noise of the average hyperparameters, for standardised returns."""
    columns, rng = Columns.of(x), np.random.default_rng(0)
    chains = Chains(columns, len(np.unique(x, axis=0)))
    keyed, evidence, _ = pool(np.column_stack([groups, x]), y)
    scores = chains.scores[0]
    if np.ptp(y):  # equal returns say nothing
        # Whole groups are kept, since points tell of the kernel only in company.
        lots = rng.permutation(int(groups.max()) + 1)[keyed[:, 0].astype(np.int64)]
        kept = np.argsort(lots + rng.random(len(keyed)))[:POINTS]
        points, labels = columns.points(keyed[kept, 1:]), keyed[kept, 0]
        passed = chains.run(points, evidence.at(kept), False, MOVES, rng, labels)
        scores = chains.average(passed[:, MOVES // 2 :])
    shape, noise = chains.shape(scores)
    if evidence.counts.max() == 1:  # without repeats, a design's own part looks just like noise
        shape, noise = shape._replace(own=0.0), noise + shape.own
    return DesignKernel.of(columns, shape), noise
