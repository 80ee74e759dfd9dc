"""Design tasks that need no data: test functions, a model to tune, and a made-up landscape."""

import math
from functools import cache

import numpy as np

import gpvoc
from experiments.problems.tasks import Design, Task

HARTMANN_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
LETTERS, SITES, CONTACTS = "ACDEFGHIKLMNPQRSTVWY", 30, 45


def branin(seed: int) -> Task:
    def loss(design: Design) -> float:
        x, y = design.values()
        valley = y - 5.1 * x * x / (4 * math.pi**2) + 5 * x / math.pi - 6
        return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10

    choices = {"x": gpvoc.Interval(-5, 10), "y": gpvoc.Interval(0, 15)}
    return Task(choices, lambda d, _: loss(d), lambda d: {"regret": loss(d) - 0.39788735}, True)


def hartmann(seed: int) -> Task:
    def gain(design: Design) -> float:
        apart = (np.array(list(design.values())) - HARTMANN_CENTRES) ** 2
        return float(HARTMANN_HEIGHTS @ np.exp(-(HARTMANN_WIDTHS * apart).sum(axis=1)))

    choices = {f"x{i}": gpvoc.Interval(0, 1) for i in range(6)}
    return Task(choices, lambda d, _: gain(d), lambda d: {"regret": 3.32237 - gain(d)})


def digits(seed: int) -> Task:
    """A support vector machine. The least error is unknown, so regret is the error itself."""
    choices = {
        "kernel": ["rbf", "poly", "sigmoid"],
        "C": gpvoc.Interval(1e-3, 1e3, log=True),
        "gamma": gpvoc.Interval(1e-4, 1e1, log=True),
        "degree": gpvoc.envs.When({"kernel": ["poly"]}, gpvoc.Interval(2, 5, integer=True)),
        "coef0": gpvoc.envs.When({"kernel": ["poly", "sigmoid"]}, gpvoc.Interval(-1, 1)),
    }

    def error(design: Design) -> float:
        from sklearn.svm import SVC

        images, labels = _digits()
        train, test = np.split(np.random.default_rng(seed).permutation(len(labels)), [400])
        model = SVC(**design).fit(images[train], labels[train])
        return 1 - model.score(images[test], labels[test])

    return Task(choices, lambda d, _: error(d), lambda d: {"regret": error(d)}, True)


@cache
def _digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return images / 16, labels


def sequences(seed: int) -> Task:
    """20³⁰ sequences: an effect for each letter at each site, and for those of some pairs.

    Regret is the shortfall from the sum of the best single effects, which pairs can make negative.
    """
    rng, sites = np.random.default_rng([seed, 2]), np.arange(SITES)
    singles = rng.normal(size=(SITES, len(LETTERS))) * rng.lognormal(0, 0.5, (SITES, 1))
    first, second = np.array([rng.choice(SITES, 2, replace=False) for _ in range(CONTACTS)]).T
    pairs = rng.normal(0, 0.4, (CONTACTS, len(LETTERS), len(LETTERS)))

    def fitness(design: Design) -> float:
        letters = np.array([LETTERS.index(letter) for letter in design.values()])
        together = pairs[np.arange(CONTACTS), letters[first], letters[second]]
        return float(singles[sites, letters].sum() + together.sum())

    choices = {f"site {i}": list(LETTERS) for i in sites}
    top = float(singles.max(axis=1).sum())
    return Task(choices, lambda d, _: fitness(d), lambda d: {"regret": top - fitness(d)})


TASKS = {make.__name__: make for make in (branin, hartmann, digits, sequences)}
