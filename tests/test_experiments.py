from pathlib import Path

import pandas as pd
import pytest

from experiments import datasets, measured_data
from experiments.runner import Study, compare

DATA = Path(__file__).parents[2] / "shared" / "data"


def logged(options, seed):
    with open(options["log"], "a") as log:
        print(seed, file=log)
    return [{"regret": seed}]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_interrupted_study_reruns_only_what_it_lost(tmp_path):
    study, methods = Study(tmp_path, False, 1), {"one": {"log": str(tmp_path / "log")}}
    first = study.run("trial", logged, methods, 6)
    checkpoint = tmp_path / "trial.checkpoint"
    checkpoint.write_text(checkpoint.read_text()[:-5])
    assert study.run("trial", logged, methods, 6).equals(first)
    assert (tmp_path / "log").read_text().split() == list("01234545")


def test_errors_are_paired():
    table = pd.DataFrame(
        {"method": list("aaabbb"), "seed": [0, 1, 2] * 2, "regret": [1, 5, 9, 2, 10, 18]}
    )
    row = compare(table, "a").loc["b"]
    assert (row["ratio"], row["ratio se"], row["difference se"]) == pytest.approx(
        (2, 0, 4 / 3**0.5)
    )


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured data are not part of the project")
@pytest.mark.parametrize(("name", "designs"), [("barrel", 600), ("arylation", 1728), ("nas", 3969)])
def test_measured_data_are_read_whole_and_planned_on(name, designs):
    problem = datasets.load(str(DATA), name)
    (row,) = measured_data.episode({"folder": str(DATA), "set": name, "budget": 30}, 0)
    assert len(problem.distinct) == designs
    assert sum(map(len, problem.log.values())) == 30
    assert row["regret"] < sorted(map(problem.regret, problem.distinct))[designs // 4]
