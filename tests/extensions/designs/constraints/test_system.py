import itertools

import numpy as np
import pytest

import gpvoc
from gpvoc.extensions.designs.constraints.repair import repaired
from gpvoc.extensions.designs.space.space import Space

LEVELS = [(0, 1, 2, 3), (0, 0.5, 4), (-2, 0, 1, 7), (1, 2), (0, 3, 6)]


def random_system(seed):
    """Its choices and texts, and by brute force the designs that obey each text."""
    rng, names = np.random.default_rng(seed), "abcd"
    choices = {name: LEVELS[rng.integers(len(LEVELS))] for name in names}
    designs, obeying = np.array(list(itertools.product(*choices.values()))), {}
    for _ in range(3):
        sign, test = [("<=", np.less_equal), (">", np.greater), ("=", np.equal)][rng.integers(3)]
        if rng.random() < 0.3:
            text, totals, bound = "count(a, b, c)", (designs[:, :3] != 0).sum(1), rng.integers(4)
        else:
            weights, bound = rng.choice([-1, 1, 2, 3], 4), rng.integers(12)
            text = " + ".join(f"{w} * {name}" for w, name in zip(weights, names, strict=True))
            totals = designs @ weights
        obeying[f"{text} {sign} {bound}"] = set(map(tuple, designs[test(totals, bound)].tolist()))
    return choices, obeying


@pytest.mark.parametrize("seed", range(40))
def test_the_allowed_designs_and_the_conflicts_are_those_of_brute_force(seed):
    choices, obeying = random_system(seed)
    if allowed := set.intersection(*obeying.values()):
        space = Space(choices, (), list(obeying))
        assert set(space.listed(1000)) == allowed
        assert set(space.open_options(())) == {design[0] for design in allowed}
        return
    with pytest.raises(gpvoc.ProblemError, match="no design obeys") as refusal:
        Space(choices, (), list(obeying))
    named = [designs for text, designs in obeying.items() if repr(text) in str(refusal.value)]
    assert not set.intersection(*named)
    for spared in itertools.combinations(named, len(named) - 1):
        assert not spared or set.intersection(*spared)


UNIT, PARTS = gpvoc.Interval(0, 1), [f"p{i}" for i in range(12)]
HARD = {
    "sparse blend": (
        dict.fromkeys(PARTS, UNIT),
        [" + ".join(PARTS) + " = 1", f"2 <= count({', '.join(PARTS)}) <= 5"],
        lambda x: np.isclose(x.sum(1), 1) & np.isin((x != 0).sum(1), [2, 3, 4, 5]),
    ),
    "nearly parallel": (
        dict.fromkeys("abcd", UNIT),
        ["a + b + c + d = 1", "a + 1.01 * b + 1.02 * c + 1.03 * d = 1.012"],
        lambda x: np.isclose(x.sum(1), 1) & np.isclose(x @ np.arange(4), 1.2),
    ),
    "whole numbers": (
        dict.fromkeys("abcd", range(40)),
        ["3 * a + 7 * b + 11 * c + d = 200", "a > b"],
        lambda x: (x @ [3, 7, 11, 1] == 200) & (x[:, 0] > x[:, 1]) & (x % 1 == 0).all(1),
    ),
    "far scales": (
        {"a": gpvoc.Interval(0, 1e-6), "b": gpvoc.Interval(0, 1e9), "c": [1, 5, 20]},
        ["1e6 * a + b / 1e9 + c / 10 = 1.3"],
        lambda x: np.isclose(x @ [1e6, 1e-9, 0.1], 1.3),
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_many_random_designs_are_repaired_and_stay_varied(name):
    choices, texts, obeys = HARD[name]
    system, rng = Space(choices, (), texts).constraints, np.random.default_rng(0)
    lows, highs = np.array([(variable.low, variable.high) for variable in system.domains]).T
    start = rng.uniform(lows, highs, (400, len(lows)))
    numbers = repaired(system, start, np.ones(start.shape, bool), rng)
    kept = numbers[system.holds(numbers)]
    assert obeys(kept).all()
    assert ((lows <= kept) & (kept <= highs)).all()
    assert len(np.unique(kept, axis=0)) > 100


def test_too_many_constraints_are_refused():
    with pytest.raises(gpvoc.ProblemError, match="limit of 64"):
        Space({"a": UNIT}, (), ["a <= 1"] * 65)


def spread_levels(rng):
    kind = rng.integers(4)
    if kind == 0:
        return [2**k for k in range(rng.integers(5), rng.integers(20, 41))]
    if kind == 1:
        return [0, *(10**k for k in range(rng.integers(6, 13)))]
    return [int(rng.choice([0, 10**9, -(10**12)])) + k for k in range(rng.integers(2, 9))]


@pytest.mark.parametrize("seed", range(60))
def test_an_equality_over_widely_spread_levels_allows_just_what_enumeration_does(seed):
    rng = np.random.default_rng(seed)
    choices, weights = {name: spread_levels(rng) for name in "abc"}, rng.choice([-1, 1, 3], 3)
    designs = np.array(list(itertools.product(*choices.values())))
    total = designs[rng.integers(len(designs))] @ weights
    text = " + ".join(f"{w} * {name}" for w, name in zip(weights, "abc", strict=True))
    for sign, test in (("=", np.equal), (">", np.greater)):
        if allowed := set(map(tuple, designs[test(designs @ weights, total)].tolist())):
            assert set(Space(choices, (), [f"{text} {sign} {total}"]).listed(10**6)) == allowed


@pytest.mark.parametrize(
    ("choices", "texts", "obeys"),
    [
        (
            dict.fromkeys("ab", gpvoc.Interval(1.7e9, 1.7e9 + 100)),
            ["b - a >= 10"],
            lambda a, b: b - a > 10 - 1e-4,
        ),
        (
            dict.fromkeys("ab", gpvoc.Interval(-1e12 - 1, -1e12)),
            ["a < b"],
            lambda a, b: a < b,
        ),
        (
            dict.fromkeys("ab", gpvoc.Interval(1e9, 1e9 + 1)),
            ["a + b = 2000000000.7"],
            lambda a, b: abs(a + b - 2000000000.7) < 1e-5,
        ),
        (
            dict.fromkeys("abc", gpvoc.Interval(0, 1e9)),
            ["a + b + c <= 50", "count(a, b, c) >= 2"],
            lambda *x: sum(x) < 50 + 1e-7 and sorted(x)[1] > 0.05,
        ),
        (
            dict.fromkeys("abcde", UNIT),
            ["a + b + c + d + e = 1", "count(a, b, c, d, e) = 2"],
            lambda *x: sorted(x)[2] == 0 and sorted(x)[3] > 1e-3,
        ),
        (
            {name: [3**k for k in range(20)] for name in "abcde"} | {"f": UNIT},
            [f"a + b + c + d - e = {3**19 + 3**11 + 3**7 + 9 - 3**15}"],
            lambda a, b, c, d, e, _: a + b + c + d - e == 3**19 + 3**11 + 3**7 + 9 - 3**15,
        ),
        (
            {"a": ["on", "off"], "b": gpvoc.envs.When({"a": ["on"]}, UNIT), "c": UNIT},
            ["b >= 2"],
            lambda a, *_: a == "off",
        ),
    ],
    ids=["times", "strict", "equality", "wide", "traces", "subset sum", "conditional"],
)
def test_proposals_obey_at_any_scale(choices, texts, obeys):
    tried = []

    def score(design):
        tried.append(tuple(design.values()))
        return next(value for value in design.values() if not isinstance(value, str))

    gpvoc.Planner(gpvoc.envs.ChoiceTree(choices, score, constraints=texts)).plan((), 12)
    assert len(set(tried)) > 6
    assert [design for design in tried if not obeys(*design)] == []


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"a": itertools.count()}, "limit of 250,000 options"),
        ({f"s{i}": [0, 1] for i in range(1001)}, "limit of 1,000"),
    ],
    ids=["options", "settings"],
)
def test_a_space_past_a_limit_is_refused_before_it_is_listed(choices, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        Space(choices)
