"""Learning, from the search's own evaluations, how far to trust the value and policy networks.

The parameters are those of the model in `backup.py`. Two kinds of evidence tell them:

- **Siblings.** The evaluations below one state share its level. A regression of their differences
  on those of their logits and rewards gives the trend, and leaves the variance τ² + σ².
- **Parents.** A state's evaluation should be about the best of its children's. The likelihood of
  the gaps, on a grid of ratios σ² / τ², divides that variance and gives the bias δ.

An error that a state shares with its children shows in neither, and changes no choice among them.
So σ² is only the part of the error that looking deeper averages away.

The evidence is a set of sums, so that of several trees adds up, and old evidence can be faded.
"""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.core.frontier import next_refit
from gpvoc.extensions.networks.backup import error_of, level_of, look_ahead, measured
from gpvoc.extensions.networks.layout import AVERAGE, DECISION, MODEL, NONE, SAMPLE, Record, Tree

# The ratios σ² / τ² that are weighed. Actions differ more than their children's evaluations show,
# so τ² is held to a third of the variance at least. With less, a search would only follow logits.
RATIOS = np.geomspace(0.02, 2.0, 7)
# The prior of that ratio is log-normal, with this median and this deviation of its logarithm.
MEDIAN_RATIO = 0.6
RATIO_WIDTH = 1.2
# The prior of α has this mean and deviation, in units of √(τ² + σ²) for each unit of logit.
LOGIT_SLOPE = 0.4
LOGIT_SLOPE_STD = 0.3
# The prior of β is centred on 1, since a reward is part of its action's value.
REWARD_SLOPE_STD = 0.15
# The prior of δ is centred on 0, with this deviation in units of √(τ² + σ²).
BIAS_STD = 0.2
# Until two values have differed, τ² + σ² is unknown. This stands in, as it moves no value.
NO_VARIANCE = 1e-24

EVIDENCE = np.dtype(
    [
        # Among siblings: the products of (logit, reward, onward value) about their means, and their
        # degrees of freedom. The onward value is the discount times the child's evaluation.
        ("products", "f8", (3, 3)),
        ("freedom", "f8"),
        # The same of all siblings whose rewards are known, which is free of selection bias.
        ("reward_products", "f8", (3, 3)),
        ("reward_freedom", "f8"),
        # The squares of all values that can be compared, proofs and parents among them.
        ("squares", "f8"),
        ("comparisons", "f8"),
        # Among the outcomes of one action.
        ("outcome_squares", "f8"),
        ("outcome_freedom", "f8"),
        # For each ratio, over parents of gap g and variance v: the sums of 1/v, g/v, g²/v + log v.
        ("gaps", "f8", (len(RATIOS), 3)),
    ]
)


class Calibration:
    """A model of the networks, and the evidence of earlier trees.

    Attributes:
        model: The one record that trees share, which `fit` changes in place.
        scale: The deviation √(τ² + σ²), or None while no two values have differed.
    """

    def __init__(self, bounds: tuple[float, float]) -> None:
        self.model = np.zeros(1, MODEL)
        self.model["low"], self.model["high"] = bounds
        self.scale: float | None = None
        self._earlier = np.zeros(1, EVIDENCE)
        self._latest = self._earlier
        self.fit(Tree.empty(0, 0, self.model), np.zeros(0, np.int64))

    def fit(self, tree: Tree, numbers: Ints, kept: float = 1.0, variance: float = 0.0) -> None:
        """Fit the model to some of a tree's nodes.

        Args:
            kept: The share of the earlier evidence that counts as well.
            variance: τ² + σ², if that is known from elsewhere.
        """
        self._latest = (kept * self._earlier.view(np.float64)).view(EVIDENCE)
        variance = _fit(tree, numbers, self._latest, variance)
        self.scale = math.sqrt(variance) if variance else None

    def remember(self) -> None:
        """Keep the evidence of the latest fit for later trees."""
        self._earlier = self._latest


def next_fit(evaluations: int, scale: float | None) -> int:
    """Return after how many evaluations to fit again. Once there is a scale, fits gain little."""
    return next_refit(evaluations, 3.0 if scale else 1.25)


@compiled
def _fit(tree: Tree, numbers: Ints, evidence: np.ndarray, given: float) -> float:
    """Add the nodes' evidence, fit the tree's model, and return τ² + σ², or 0 if it is unknown."""
    sums = evidence[0]
    model = tree.model[0]
    scratch = np.empty((2, 3))
    for number in numbers:
        node = tree.nodes[number]
        if node.kind == DECISION:
            sums.freedom += _add_siblings(tree, node, True, sums.products, scratch)
            sums.reward_freedom += _add_siblings(tree, node, False, sums.reward_products, scratch)
        _add_comparisons(tree, node, sums)
    fitted = _fit_trend(sums, model)
    variance = given or fitted
    for place, ratio in enumerate(RATIOS):
        _divide(model, variance or NO_VARIANCE, ratio / (1 + ratio), 0.0)
        for number in numbers:
            if variance and tree.nodes[number].kind == DECISION:
                _add_parent(tree, tree.nodes[number], sums.gaps[place], variance)
    error_share, bias = _weigh_ratios(sums.gaps)
    _divide(model, variance or NO_VARIANCE, error_share, bias)
    # The variance among siblings counts as one more sample of that among outcomes.
    among = (sums.outcome_squares + (variance or NO_VARIANCE)) / (sums.outcome_freedom + 1)
    model.outcome_variance = max(among - model.error_variance, among / 4)
    return variance


@in_place
def _add_siblings(
    tree: Tree, node: Record, only_evaluated: bool, products: Floats, scratch: Floats
) -> int:
    """Add the products of a node's unproven actions by Welford's method. Return their freedom."""
    row = scratch[0]
    means = scratch[1]
    count = 0
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        value, variance = measured(tree, edge, True)
        if variance == 0 or edge.logit == -np.inf or (only_evaluated and variance == np.inf):
            continue
        count += 1
        row[0] = edge.logit
        row[1] = edge.reward / node.scale
        row[2] = (value - edge.reward - edge.hint) / node.scale
        for i in range(3):
            if count == 1:
                means[i] = row[i]
            row[i] -= means[i]
            means[i] += row[i] / count
        for i in range(3):
            for j in range(3):
                products[i, j] += row[i] * row[j] * (count - 1) / count
    return max(count - 1, 0)


@in_place
def _add_comparisons(tree: Tree, node: Record, sums: Record) -> None:
    """Add the squares, about their mean, of a node's evaluation and of all its edges' values."""
    count = min(node.count, 1)
    mean = node.evaluation if count else 0.0
    squares = 0.0
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        value, variance = measured(tree, edge, True)
        if variance < np.inf and edge.logit > -np.inf:
            count += 1
            squares += (value - mean) ** 2 * (count - 1) / count
            mean += (value - mean) / count
    if squares < (1e-12 * mean) ** 2:  # only rounding
        squares = 0.0
    sums.squares += squares
    sums.comparisons += max(count - 1, 0)
    if node.kind == AVERAGE or node.kind == SAMPLE:
        sums.outcome_squares += squares
        sums.outcome_freedom += max(count - 1, 0)


@in_place
def _fit_trend(sums: Record, model: Record) -> float:
    """Set the trend's slopes to their posterior means, and return the variance that they leave."""
    products = sums.products
    # The variance of all comparisons counts as one more sample, so that there is a scale early on.
    squares = products[2, 2] + sums.squares / max(sums.comparisons, 1.0)
    variance = squares / (sums.freedom + 1)
    deviation = math.sqrt(variance or NO_VARIANCE)
    logit_ridge = 1 / LOGIT_SLOPE_STD**2
    reward_ridge = deviation**2 / REWARD_SLOPE_STD**2
    # This is a ridge regression of the onward value on the logit and the reward.
    logits = products[0, 0] + logit_ridge
    rewards = products[1, 1] + reward_ridge
    by_logit = products[0, 2] + logit_ridge * LOGIT_SLOPE * deviation
    overlap = products[0, 1] / logits
    onward_slope = (products[1, 2] - by_logit * overlap) / (rewards - products[0, 1] * overlap)
    logit_slope = (by_logit - onward_slope * products[0, 1]) / logits
    residual = squares
    residual += logit_slope * (logit_slope * products[0, 0] - 2 * products[0, 2])
    residual += onward_slope * (onward_slope * products[1, 1] - 2 * products[1, 2])
    residual += 2 * logit_slope * onward_slope * products[0, 1]
    model.reward_slope = 1 + onward_slope
    known = sums.reward_products
    model.reward_per_logit = known[0, 1] / (known[0, 0] + logit_ridge)
    reward_squares = max(known[1, 1] - model.reward_per_logit * known[0, 1], 0.0)
    model.reward_variance = model.reward_slope**2 * reward_squares / (sums.reward_freedom + 1)
    # A policy is never taken to mislead, and even a useless one orders the untried actions.
    whole_slope = logit_slope + model.reward_slope * model.reward_per_logit
    model.logit_slope = max(whole_slope, 1e-3 * deviation)
    if not variance:
        return 0.0
    return max(residual, 1e-6 * squares) / (sums.freedom + 1)


@in_place
def _divide(model: Record, variance: float, error_share: float, bias: float) -> None:
    model.error_variance = error_share * variance
    model.action_variance = (1 - error_share) * variance
    model.lookahead_bias = bias * math.sqrt(variance)


@in_place
def _add_parent(tree: Tree, node: Record, sums: Floats, unit_variance: float) -> None:
    """Add the gap from a node's evaluation to one step of lookahead, under the tree's model."""
    if not (node.count and node.num_actions and node.variance and node.first_edge != NONE):
        return
    level = level_of(tree, node, True)
    ahead = look_ahead(tree, node, level, True)
    if ahead.variance < np.inf and ahead.mean > level.proven:
        unit_variance *= node.scale**2
        gap = (ahead.mean - node.evaluation) / math.sqrt(unit_variance)
        variance = (ahead.variance + error_of(tree.model[0], node)) / unit_variance
        sums[0] += 1 / variance
        sums[1] += gap / variance
        sums[2] += gap**2 / variance + math.log(variance)


@compiled
def _weigh_ratios(gaps: Floats) -> tuple[float, float]:
    """Return the posterior means of σ² / (τ² + σ²), and of the bias in units of that deviation."""
    logs = np.empty(len(RATIOS))
    biases = np.empty(len(RATIOS))
    for place, ratio in enumerate(RATIOS):
        precision = gaps[place, 0] + 1 / BIAS_STD**2
        biases[place] = gaps[place, 1] / precision
        misfit = gaps[place, 2] - precision * biases[place] ** 2 + math.log(precision)
        logs[place] = -(misfit + (math.log(ratio / MEDIAN_RATIO) / RATIO_WIDTH) ** 2) / 2
    total = 0.0
    error_share = 0.0
    bias = 0.0
    for place, ratio in enumerate(RATIOS):
        weight = math.exp(logs[place] - logs.max())
        total += weight
        error_share += weight * ratio / (1 + ratio)
        bias += weight * biases[place]
    return error_share / total, bias / total
