"""The posterior over the kernel's hyperparameters, as Markov chains that follow the results."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask, in_place, inlined
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.payoffs.columns import Columns
from gpvoc.gp.payoffs.kernel import Shape, fill, log_density

# The hyperparameters, all as logarithms. After these, each column has a factor on WEIGHT, and then
# each stepped one has a jump.
JOINT, ALONE, OWN, NOISE, WEIGHT, SHARPNESS, COLUMNS = range(7)
# Normal hyperpriors, for results of unit variance.
CENTRES = np.log([0.7, 0.3, 0.003, 0.003, 1.0, 0.5])
WIDTHS = np.array([1.0, 1.2, 2.5, 2.5, 0.8, 1.0])
COLUMN_WIDTH = 1.2
# A number's jump is expected to be like two steps between its options, up to JUMP. Among fewer
# than STEPPED options, neighbours lie that far apart already.
JUMP, JUMP_WIDTH, STEPPED = 0.03, 2.0, 7
LEVEL = 1.0
RESOLVED = 128  # about the designs that a search can afford, which bounds the detail it can see
DETAIL = (1.3, 0.4)  # how far the room for detail moves WEIGHT's hyperprior, and widens it
CHAINS = 3
STRIDES = np.array([0.15, 0.35, 0.8])  # of a move, as a share of the hyperprior's width


class _Hyperprior(NamedTuple):
    """`unit` makes each column's mean distance between two random designs 1.

    Attributes:
        stepped: The columns that have a jump.
    """

    centres: Floats
    widths: Floats
    unit: Floats
    categorical: Mask
    stepped: Ints


class _Data(NamedTuple):
    """Pooled results: `shares` of the noise are in their means, and the rest in `squares`."""

    points: Floats
    across: Floats
    means: Floats
    shares: Floats
    groups: Floats
    repeats: float
    squares: float


class Chains:
    """Each chain's state is in standard scores of the hyperprior.

    Args:
        designs: How many distinct ones there are. The jump of an option that no other design
            shares could not be told from noise.

    Attributes:
        scores: `[chains, hyperparameters]`.
    """

    def __init__(self, columns: Columns, designs: float = math.inf) -> None:
        categorical, size = columns.categorical, len(columns)
        varying = np.array([column.levels != 1 for column in columns.columns])
        count = max(int(varying.sum()), 1)
        options = np.array([column.levels for column in columns.columns], np.float64)
        stepped = np.flatnonzero((options >= STEPPED) & (2 * options <= designs))
        jumps = np.log(np.minimum((2 / (options[stepped] - 1)) ** 2, JUMP))
        centres = np.concatenate([CENTRES, np.where(varying, 0.0, -30.0), jumps])
        widths = np.append(WIDTHS, np.repeat([COLUMN_WIDTH, JUMP_WIDTH], [size, len(stepped)]))
        unit = 1 / np.array([column.spread for column in columns.columns])
        # With few numbers of many values each, much shorter lengthscales are credible.
        levels = max((c.levels or RESOLVED for c in columns.columns if not c.categories), default=1)
        density = max(math.log(min(levels, RESOLVED ** (1 / count)) / RESOLVED**0.25), 0.0)
        centres[WEIGHT] += DETAIL[0] * density - math.log(count)
        widths[WEIGHT] += DETAIL[1] * density
        centres[ALONE] += math.log(1.05 - 1 / count)  # one choice alone is all together
        self._hyperprior = _Hyperprior(centres, widths, unit, categorical, stepped)
        self.scores = np.zeros((CHAINS, len(centres)))

    def shape(self, scores: Floats, variance: float = 1.0) -> tuple[Shape, float]:
        """The kernel and the noise, for results of some variance."""
        arrays = np.empty((5, len(scores)))
        return _shape(self._hyperprior, scores, variance, arrays)

    def average(self, passed: Floats) -> Floats:
        """Variances are averaged as they are, since chains may put one in different parts."""
        scores, widths = passed.reshape(-1, passed.shape[-1]), self._hyperprior.widths[:WEIGHT]
        average = scores.mean(axis=0)
        average[:WEIGHT] = np.log(np.exp(widths * scores[:, :WEIGHT]).mean(axis=0)) / widths
        return average

    def run(
        self,
        points: Floats,
        evidence: Evidence,
        exact: bool,
        moves: int,
        rng: np.random.Generator,
        groups: Floats | None = None,
    ) -> Floats:
        """Move each chain by Metropolis steps that keep the hyperprior (Cotter et al., 2013).

        Args:
            evidence: Standardised.
            exact: Whether results have no noise.
            groups: Points with different labels are independent.

        Returns:
            `[chains, moves, hyperparameters]` the states passed through.
        """
        noisy, count = float(not exact), len(points)
        within = (
            noisy * (float(evidence.counts.sum()) - count),
            noisy * float(evidence.squares.sum()),
        )
        data = _Data(
            points.copy(),
            points.T.copy(),
            evidence.mean.copy(),
            noisy / evidence.counts,
            np.zeros(0) if groups is None else groups.copy(),
            *within,
        )
        size = self.scores.shape[1]
        draws = (len(self.scores), moves)
        # A move changes a few hyperparameters; the shared ones get their turn however many columns.
        chances = np.where(np.arange(size) < COLUMNS, 0.3, min(2.5 / (size - COLUMNS), 0.3))
        strides = rng.choice(STRIDES, draws)[..., None] * (rng.random((*draws, size)) < chances)
        keeps, pushes = np.sqrt(1 - strides**2), strides * rng.standard_normal(strides.shape)
        bars, passed = np.log(rng.random(draws)), np.empty(strides.shape)
        scratch = np.empty((5, size)), np.empty((count, count)), np.empty(count)
        for chain, scores in enumerate(self.scores):
            luck = keeps[chain], pushes[chain], bars[chain]
            _walk(self._hyperprior, data, scores, *luck, passed[chain], *scratch)
        self.scores = passed[:, -1].copy()
        return passed


@in_place
def _walk(
    hyperprior: _Hyperprior,
    data: _Data,
    scores: Floats,
    keeps: Floats,
    pushes: Floats,
    bars: Floats,
    passed: Floats,
    arrays: Floats,
    matrix: Floats,
    row: Floats,
) -> None:
    """Move -1 only takes the density of the start."""
    density = -math.inf
    for move in range(-1, len(bars)):
        proposal = passed[max(move, 0)]
        for i in range(len(scores)):
            proposal[i] = scores[i] if move < 0 else keeps[move, i] * scores[i] + pushes[move, i]
        shape, noise = _compiled_shape(hyperprior, proposal, 1.0, arrays)
        fill(shape, data.points, data.across, True, matrix, row)
        for i in range(len(row)):
            for j in range(i if len(data.groups) else 0):
                matrix[i, j] *= data.groups[i] == data.groups[j]
            matrix[i, i] += shape.own + noise * data.shares[i]
        proposed = log_density(matrix, data.means, row)
        proposed -= (data.repeats * math.log(noise) + data.squares / noise) / 2
        if move < 0:
            density = proposed
        elif proposed >= density + bars[move]:
            scores, density = proposal, proposed
        else:
            for i in range(len(scores)):
                proposal[i] = scores[i]
            scores = proposal


def _shape(
    hyperprior: _Hyperprior, scores: Floats, variance: float, arrays: Floats
) -> tuple[Shape, float]:
    centres, widths, unit, categorical, stepped = hyperprior
    values, total, size = arrays[4], 0.0, len(unit)
    for i in range(len(scores)):
        values[i] = math.exp(centres[i] + widths[i] * scores[i])
        total += values[i] if COLUMNS <= i < COLUMNS + size else 0.0
    weights, alone, sharpness = arrays[0][:size], arrays[1][:size], arrays[2][:size]
    jumps = arrays[3][:size]
    for j in range(size):
        weights[j] = values[WEIGHT] * values[COLUMNS + j] * unit[j]
        alone[j] = values[ALONE] * variance * values[COLUMNS + j] / total
        sharpness[j] = values[SHARPNESS] * unit[j]
        jumps[j] = 0.0
    for i in range(len(stepped)):
        jumps[stepped[i]] = values[COLUMNS + size + i]
    joint, own = values[JOINT] * variance, values[OWN] * variance
    shape = Shape(LEVEL * variance, joint, own, weights, alone, sharpness, jumps, categorical)
    return shape, values[NOISE] * variance


_compiled_shape = inlined(_shape)
