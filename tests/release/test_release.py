import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpvoc
from tests.release import interface, journals

HERE = Path(__file__).parent


@pytest.mark.parametrize("release", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_every_call_that_a_release_took_is_still_taken(release):
    now = interface.describe()
    for name, old in json.loads(release.read_text()).items():
        assert name in now
        new = now[name] or []
        positional = [p for p in old or () if p[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional or old is None, name
        assert all(p in new for p in old or ()), name
        assert all(p in old or p[2] != "required" for p in new if old is not None), name


@pytest.mark.parametrize("policy", [None, "uct"])
@pytest.mark.parametrize("stored", sorted(HERE.glob("*.jsonl")), ids=lambda path: path.stem)
def test_a_released_journal_opens_whole_and_goes_on(stored, policy, tmp_path):
    path = shutil.copy(stored, tmp_path)
    name = stored.stem.partition("-")[2]
    if policy and name in ("outcomes", "constraints"):
        policy = None  # these have always refused UCT
    problem, root = journals.PROBLEMS[name]()
    planner = journals.planner_for(name, problem, policy)
    with planner.search(root, journal=path) as search:
        counts = search.rollouts, len(search.pending), search.decision().failures
        assert counts == (journals.TOLD, journals.PENDING, journals.FAILED)
        assert len(search.observations()[1]) > journals.TOLD / 2
        planner.plan(search, journals.TOLD + 5)
    assert planner.plan(root, 0, journal=path).rollouts == journals.TOLD + 5


@pytest.mark.parametrize("stored", sorted(HERE.glob("*.prior")), ids=lambda path: path.stem)
def test_a_released_prior_predicts_what_it_did_and_again_when_saved_anew(stored, tmp_path):
    expected = np.array(json.loads(stored.with_suffix(".predicted").read_text()))
    gpvoc.Prior.load(stored).save(tmp_path / "again")
    for path in (stored, tmp_path / "again"):
        assert journals.predictions(gpvoc.Prior.load(path)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("stored", sorted(HERE.glob("*.learnt")), ids=lambda path: path.stem)
def test_a_prior_that_a_released_search_learnt_predicts_the_same_and_starts_a_search(stored):
    prior, kind = gpvoc.Prior.load(stored), stored.stem.partition("-")[2]
    assert bool(prior.warped) if kind == "warped" else prior.targets == kind
    expected = np.array(json.loads(stored.with_suffix(".predicted").read_text()))
    assert journals.predictions_of_learnt(prior) == pytest.approx(expected, abs=1e-5)
    problem, root = journals.PROBLEMS[journals.LEARNT[kind]]()
    network = (
        {"rollout": lambda state, _: problem.estimates[state]} if kind == "evaluations" else {}
    )
    assert gpvoc.Planner(problem, prior=prior, **network).plan(root, 10).rollouts == 10
