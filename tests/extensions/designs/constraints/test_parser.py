import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.extensions.designs.constraints.parser import parse, quoted
from gpvoc.extensions.designs.constraints.variables import Variables

NAMES = ["a", "b", "Heat (°C)", "count", "it`s"]
OPTIONS = dict.fromkeys(NAMES, tuple(range(-3, 4))) | {
    "oven": ("gas", "wood fired", "2-MeTHF", None),
    "box": gpvoc.Interval([0, 0], [1, 1]),
}
VARIABLES = Variables(OPTIONS, ())
seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def holds(text, **design):
    numbers = VARIABLES.numbers(design)[None]
    return all(constraint.holds(numbers)[0] for constraint in parse(text, VARIABLES.all))


# An expression is its text, and the same as a function of a design.
constants = st.integers(1, 9).map(lambda n: (str(n / 4), lambda _: n / 4))
names = st.sampled_from(NAMES).map(lambda name: (quoted(name), lambda design: design[name]))
FORMS = {
    "{} + {}": lambda x, y: x + y,
    "{}-({})": lambda x, y: x - y,
    "-( {} ) − -({})": lambda x, y: y - x,
    "({})*2 + 3 * ({})/4": lambda x, y: 2 * x + 3 * y / 4,
}


def joined(parts):
    form, (one, first), (two, second) = parts
    return form.format(one, two), lambda design: FORMS[form](first(design), second(design))


sums = st.recursive(
    constants | names, lambda s: st.tuples(st.sampled_from(list(FORMS)), s, s).map(joined)
)
designs = st.fixed_dictionaries(dict.fromkeys(NAMES, st.integers(-3, 3)))
SIGNS = {"<=": np.less_equal, "≥": np.greater_equal, "==": np.equal, "<": np.less, ">": np.greater}


@seeded
@given(sums, st.sampled_from(list(SIGNS)), sums, designs)
def test_a_constraint_holds_where_its_arithmetic_does(left, sign, right, design):
    changes = [dict.fromkeys(NAMES, 0) | {name: 1} for name in [*NAMES, None]]
    text = f"{left[0]} {sign} {right[0]}"
    if len({left[1](change) - right[1](change) for change in changes}) == 1:
        with pytest.raises(gpvoc.ProblemError, match="no choice is left"):
            holds(text, **design)
    else:
        assert holds(text, **design) == SIGNS[sign](left[1](design), right[1](design))


@seeded
@given(st.sets(st.sampled_from(NAMES), min_size=1), st.integers(0, 5), designs)
def test_a_count_is_of_the_choices_that_are_not_zero(members, most, design):
    count, listed = sum(design[name] != 0 for name in members), ", ".join(map(quoted, members))
    assert holds(f"count({listed}) <= {most}", **design) == (count <= most)
    assert holds(f"{most} < COUNT({listed})", **design) == (count > most)


PIECES = [*"ab ()+-*/<>=!,.`'%1e9", "count", "oven", "gas", "1e999", "box[0]", "\0", "²"]


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_parsed_or_refused_with_its_place(text):
    try:
        reason = "" if parse(text, VARIABLES.all) else "nothing"
    except gpvoc.ProblemError as error:
        reason = str(error)
    assert not reason or "at character" in reason


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("oven = gas", "gas"),
        ("OVEN == Wood Fired", "wood fired"),
        ("`oven`='wood fired'", "wood fired"),
        ("oven=2-MeTHF", "2-MeTHF"),
        ("oven = None", None),
    ],
)
def test_a_category_is_pinned_or_ruled_out(text, option):
    assert [o for o in OPTIONS["oven"] if holds(text, oven=o)] == [option]
    assert not holds(f"oven != {option}", oven=option)


def test_comparisons_chain_and_reach_into_a_box():
    assert [a for a in range(-3, 4) if holds("-1 <= a < 2", a=a)] == [-1, 0, 1]
    assert holds("box[0] + box[1] = 1", box=(0.3, 0.7))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + heat <= 3", r"character 5: there is no 'heat'; the nearest name is `Heat \(°C\)`"),
        ("oven = gaz", "character 8: 'oven' has no option 'gaz'; the nearest is 'gas'"),
        ("a * b <= 3", "character 3: it is not linear"),
        ("1 / a <= 3", "not linear"),
        ("a / 0 <= 3", "divides by zero"),
        ("a + b", "character 6: expected .* comparison"),
        ("a + oven <= 1", "'oven' is not a number"),
        ("count(a, b) <= a", "compared only with a number"),
        ("a + b != 1", "!= can only"),
        ("a <= 50%", "write a share"),
        ("a * 1e999 <= 1", "too large"),
        ("__import__('os').getcwd() = 1", "there is no '__import__'"),
        ("(" * 40 + "a" + ")" * 40 + " = 1", "limit of 32"),
        ("a + " * 2000 + "b = 1", "limit of 4,000"),
        (3, "expected text"),
    ],
)
def test_a_bad_constraint_is_named(text, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        parse(text, VARIABLES.all)
