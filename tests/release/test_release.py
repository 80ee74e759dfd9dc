import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpvoc
from tests.problems import Deep
from tests.release import journals

HERE = Path(__file__).parent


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
    kernel = Deep(6) if stored.stem.endswith("deep") else None
    gpvoc.Prior.load(stored, kernel=kernel).save(tmp_path / "again")
    for path in (stored, tmp_path / "again"):
        prior = gpvoc.Prior.load(path, kernel=kernel)
        assert journals.predictions(prior) == pytest.approx(expected, abs=1e-5)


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
