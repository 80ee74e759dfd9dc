"""Whatever happens to a file, its reader gives the right data or our own error."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.envs import ChoiceTree
from gpvoc.tables.table import Format, Request, read_table

TREE = ChoiceTree({"x": range(6), "y": gpvoc.Interval(0, 1)}, lambda d: d["x"] + d["y"])
damages = st.tuples(
    st.floats(0, 1),
    st.integers(0, 200),
    st.binary(max_size=4) | st.sampled_from([b"\n", b'"', b"-", b"null", b"9e999"]),
)


def damaged(path, damage):
    """A copy in which some bytes at some place are replaced by others."""
    content, (place, length, others) = path.read_bytes(), damage
    at = int(place * len(content))
    copy = path.with_name(f"damaged-{path.name}")
    copy.write_bytes(content[:at] + others + content[at + length :])
    return copy


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    gpvoc.Planner(TREE).plan((), 6, journal=folder / "journal")
    gpvoc.fit_prior(np.c_[np.eye(3), [1, 2, 4]], [1, 2, 3]).save(folder / "prior")
    (folder / "table").write_text(
        "kind,heat,yield\n" + "".join(f"k{i % 3},{i}.5,{i}\n" for i in range(30))
    )
    return folder


@settings(max_examples=150)
@given(damage=damages)
def test_a_journal_gives_only_true_results(folder, damage):
    with (
        suppress(gpvoc.JournalError),
        gpvoc.Planner(TREE).search((), journal=damaged(folder / "journal", damage)) as search,
    ):
        features, returns = search.observations()
        assert features.sum(1).tolist() == pytest.approx(returns.tolist())


@settings(max_examples=300)
@given(damage=damages)
def test_a_prior_that_loads_predicts_numbers(folder, damage):
    with suppress(gpvoc.DataError):
        x = np.c_[np.eye(3), [1, 2, 4]]
        mean, variance = gpvoc.Prior.load(damaged(folder / "prior", damage)).predict(
            x, [1, 2, 3], x
        )
        assert mean.isfinite().all()
        assert variance.isfinite().all()


@settings(max_examples=300)
@given(damage=damages, whole=st.booleans())
def test_a_table_keeps_the_rows_that_were_not_touched(folder, damage, whole):
    path = damaged(folder / "table", damage)
    with suppress(gpvoc.DataError), warnings.catch_warnings(action="ignore"):
        table = read_table(path, Request([["yield"]]) if whole else "yield", None, Format())
        lines = path.read_bytes().splitlines()
        if b'"' not in damage[2] and lines[0] == b"kind,heat,yield":
            kept = {i for i in range(30) if b"k%d,%d.5,%d" % (i % 3, i, i) in lines}
            assert kept <= set(table.outcomes)
