"""A user's kernel or prior: a GP for what logits and rewards leave of the actions' values."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled
from gpvoc.extensions.networks.backup import measured, trend_of
from gpvoc.extensions.networks.layout import DECISION, Tree
from gpvoc.extensions.networks.single.graph import Node, StateGraph
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process
from gpvoc.gp.spec import ModelSpec

LEVEL_STD = 30.0  # in scales: the level of a state is as good as unknown
MAX_ROWS = 128  # of the training data, from the states that were met first
WORK = 80  # of the learner at each refit
HYPERPRIOR = Hyperprior(0.0, [Effect(0.0)], (0.7, 0.6), 0.0)


class Trend:
    """A GP for an evaluated action's residual: its state's level, a kernel's part, and noise.

    Args:
        scale: The deviation of the residuals among siblings.

    Attributes:
        variance: What the kernel leaves, which is τ² + σ².
    """

    def __init__(
        self, graph: StateGraph, spec: ModelSpec, learner: Learner | None, scale: float
    ) -> None:
        states, features, residuals = _training_rows(graph, spec.need_features)
        if spec.given and spec.need_features:
            spec.given.check_features(features.shape[1], graph.dynamics.problem.feature_names)
        members = np.equal.outer(states, np.unique(states)).astype(np.float64)
        residuals -= members @ (members.T @ residuals / members.sum(axis=0))
        inputs = Inputs.of(features, np.arange(len(states)), None, LEVEL_STD * scale * members)
        data = TrainingData(inputs, Pooled.single(residuals))
        if learner is None:
            columns = Columns.plain(features.shape[1])
            learner = spec._replace(past=()).learner(columns, HYPERPRIOR, features)
        if not learner.model.given:
            learner = learner.in_units(Units(0.0, scale)).learnt(data, WORK)
        self.learner = learner
        self._width = members.shape[1]
        self._process = Process(learner.model, data)
        own = learner.model.effects.variance
        self.variance = float(self._process.noise[0]) + own * learner.units.scale**2

    @staticmethod
    def can_learn(graph: StateGraph) -> bool:
        """Return whether any action has been evaluated."""
        return bool(np.isfinite(_residuals(graph.tree, len(graph.edges))).any())

    def hints(self, graph: StateGraph, node: Node) -> Floats:
        """Return the kernel's part of the value of each of a node's edges, for its player."""
        features = np.array([_features(graph, node, choice) for choice in node.edges])
        labels = -1 - np.arange(len(features))
        loadings = np.zeros((len(features), self._width))
        values = self._process.mean(Inputs.of(features, labels, None, loadings))
        return node.sign * (values - values.mean())


def _training_rows(graph: StateGraph, with_features: bool) -> tuple[Floats, Floats, Floats]:
    """Return each evaluated action's node, its outcome's features, and player 0's residual."""
    residuals = _residuals(graph.tree, len(graph.edges))
    edges = np.flatnonzero(np.isfinite(residuals))[:MAX_ROWS]
    parents = graph.tree.edges["parent"][edges]
    features = [
        _features(graph, graph.nodes[parent], graph.edges[edge].choice) if with_features else ()
        for parent, edge in zip(parents, edges, strict=True)
    ]
    return parents, np.array(features), graph.tree.nodes["sign"][parents] * residuals[edges]


def _features(graph: StateGraph, node: Node, choice: int) -> Floats:
    outcomes = graph.outcomes(node, choice)
    rows = [graph.dynamics.features(edge.child.state) for edge in outcomes]
    if len(rows) == 1:
        return rows[0]
    return np.average(rows, axis=0, weights=[edge.mass for edge in outcomes])


@compiled
def _residuals(tree: Tree, edges: int) -> Floats:
    """Return what logit and reward leave of each edge's value; NaN unless it is evaluated."""
    residuals = np.full(edges, np.nan)
    for number in range(edges):
        edge = tree.edges[number]
        node = tree.nodes[edge.parent]
        value, variance = measured(tree, edge, True)
        if node.kind == DECISION and 0 < variance < math.inf and edge.logit > -math.inf:
            residuals[number] = value - trend_of(tree.model[0], node, edge, 0.0) + edge.hint
    return residuals
