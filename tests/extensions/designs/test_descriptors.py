import numpy as np
import pytest

import gpvoc
from gpvoc.envs import ChoiceTree, When
from tests.problems import after_rollouts

ANGLES = {f"L{i}": float(a) for i, a in enumerate(np.random.default_rng(0).uniform(100, 200, 60))}
UNIT = gpvoc.Interval(0, 1)


def score(design):
    return -abs(ANGLES.get(design.get("ligand"), 0) - 170) - design.get("x", 0)


@pytest.mark.parametrize("width", [1, 30])
def test_an_untried_option_is_found_by_its_descriptors(width):
    mixing = np.random.default_rng(0).normal(size=width)
    descriptors = {"ligand": {name: angle * mixing for name, angle in ANGLES.items()}}
    tree = ChoiceTree({"ligand": list(ANGLES)}, score, noisy=False, descriptors=descriptors)
    found = {gpvoc.Planner(tree, seed=seed).plan((), 12).action for seed in range(3)}
    assert found == {max(ANGLES, key=lambda name: score({"ligand": name}))}
    assert len(tree.feature_names) == len(tree.features(("L0",))) == 61


@pytest.mark.parametrize("constraints", [[], ["x >= 0.2"]], ids=["grid", "region"])
def test_bred_designs_have_the_features_that_the_tree_gives(constraints):
    choices = {"use": [True, False], "ligand": When({"use": [True]}, list(ANGLES)), "x": UNIT}
    descriptors = {
        "ligand": {name: (a, np.nan if a > 190 else a % 7) for name, a in ANGLES.items()}
    }
    tried = []
    tree = ChoiceTree(
        choices,
        lambda d: tried.append(d) or score(d),
        constraints=constraints,
        descriptors=descriptors,
    )
    features = after_rollouts(tree, (), 12).observations()[0].numpy()
    assert features == pytest.approx(np.array([tree.features(tree.path(d)) for d in tried]))
    assert {design["use"] for design in tried} == {True, False}


@pytest.mark.parametrize(
    ("descriptors", "message"),
    [
        ({"base": {}}, "not among the choices"),
        ({"x": {}}, "has numbers"),
        ({"ligand": {"a": 1}}, "lack the option 'b'"),
        ({"ligand": {"a": [1], "b": [1, 2]}}, "as many finite numbers"),
        ({"ligand": {"a": "big", "b": "small"}}, "as many finite numbers"),
        ([1], "expected {choice"),
    ],
)
def test_bad_descriptors_are_named(descriptors, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        ChoiceTree({"ligand": ["a", "b"], "x": UNIT}, score, descriptors=descriptors)


def test_a_descriptor_that_is_given_again_in_other_units_changes_nothing():
    numbers = np.random.default_rng(0).random((len(ANGLES), 3))

    def features(table):
        descriptors = {"ligand": dict(zip(ANGLES, table, strict=True))}
        return ChoiceTree({"ligand": list(ANGLES)}, score, descriptors=descriptors).features(
            ("L7",)
        )

    assert features(np.hstack([numbers, 32 - 1.8 * numbers])) == pytest.approx(features(numbers))
