"""The problems that the studies of the competition, of heuristics and of selection run on."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyRDDLGym
import pytest

from experiments import competition, heuristics, noisy_systems
from experiments.peers.allocation import PEERS, Runs
from experiments.problems import datasets, measured, operations, priced, selection
from experiments.problems.competition import DOMAINS, INSTANCES, Competition, share
from experiments.support.runner import Study

ROOT = Path(__file__).parents[1]
BARREL = b"n,theta,r,t,toughness\n1,2,3,4,"


class SameNumber:
    """A generator whose uniform numbers are all one number, so that their order cannot matter."""

    number = 0.5

    def random(self, size=None):
        return self.number if size is None else np.full(size, self.number)

    def uniform(self, size=None):
        return self.random(size)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("domain", DOMAINS)
def test_a_domain_steps_as_pyrddlgym_does(domain):
    problem = Competition(domain, 1)
    env = pyRDDLGym.make(f"{domain}_MDP_ippc{DOMAINS[domain]}", "1")
    switches = list(env.action_space)
    actions = problem.actions(problem.root)
    rng = np.random.default_rng(0)
    coins = SameNumber()
    states = set()
    for _ in range(3):
        observation, _ = env.reset()
        env.sampler.rng = coins
        state = problem.root
        for _ in range(39):
            assert list(state) == list(observation.values())
            coins.number = rng.random()
            action = actions[rng.integers(len(actions))]
            chosen = {name: True for name, on in zip(switches, action, strict=True) if on}
            observation, expected, *_ = env.step(chosen)
            state, reward = problem.step(state, action, coins)
            assert reward == pytest.approx(expected)
            states.add(state)
    assert len(states) > 2


def test_each_computer_fails_by_a_coin_of_its_own():
    problem = Competition("SysAdmin", 1)
    nothing = problem.actions(problem.root)[0]
    rng = np.random.default_rng(0)
    running = [sum(problem.step(problem.root, nothing, rng)[0]) for _ in range(4000)]
    assert np.mean(running) == pytest.approx(10 * 0.95, abs=0.05)
    assert np.var(running) == pytest.approx(10 * 0.95 * 0.05, rel=0.15)


def test_a_share_runs_from_the_better_of_the_blind_policies_to_prost():
    assert share("SysAdmin", 1, 202) == 0  # acting at random
    assert share("GameOfLife", 1, 64) == 0  # doing nothing
    assert share("Navigation", 1, -8) == 1
    unscaled = [(d, i) for d in DOMAINS for i in INSTANCES if np.isnan(share(d, i, 0))]
    assert unscaled == [("AcademicAdvising", 8), ("AcademicAdvising", 10)]  # PROST did worse


def test_the_studies_play_whole_episodes():
    options = {"domain": "SysAdmin", "instance": 1, "policy": "uct", "budget": 2}
    (row,) = competition.episode(options, 0)
    assert -1 < row["share"] < 1.5
    assert row["calls"] == 2 * competition.AHEAD
    (ruled,), (blind,) = (
        heuristics.episode({"problem": "Storage", "way": way}, 0) for way in ("heuristic", "random")
    )
    assert 0 < ruled["regret"] < blind["regret"]


@pytest.mark.parametrize("kind", [operations.Storage, operations.JobShop, operations.Ambulance])
def test_exact_values_are_the_mean_returns_of_acting_on_them(kind):
    problem = kind(0)
    rng = np.random.default_rng(0)
    returns = np.zeros(400)
    for episode in range(len(returns)):
        state = problem.root
        while values := problem.q(state):
            assert problem.heuristic(state) in values
            state, reward = problem.step(state, max(values, key=values.get), rng)
            returns[episode] += reward
    error = returns.std() / len(returns) ** 0.5
    assert returns.mean() == pytest.approx(max(problem.q(problem.root).values()), abs=3 * error)


def test_the_ambulances_shortcut_gives_the_plain_sum_over_outcomes():
    problem = operations.Ambulance(0)
    state = (16, 0b0101, 4, 1)
    assert problem.q(state) == pytest.approx(operations.Operation.q(problem, state))


def test_the_inventory_table_has_the_profits_of_a_plain_simulation():
    demands = np.random.default_rng([7, 0]).exponential(60, (40, selection.RUNS))[:, 5]
    stock = 80 + 110
    cost = 0
    for demand in demands:
        stock -= demand
        cost += stock if stock > 0 else -6 * stock
        if stock < 80:
            stock = 80 + 110
            cost += 120
    assert selection.table_of("inventory", 0)[5, 5] == pytest.approx(-cost / 40)


@pytest.mark.parametrize(
    ("kind", "erratic"), [("erratic best", np.argmax), ("erratic loser", np.argmin)]
)
def test_the_erratic_system_is_the_one_named(kind, erratic):
    table = selection.table_of(kind, 0)
    assert table.std(axis=1).argmax() == erratic(table.mean(axis=1))


@pytest.mark.parametrize("count", [6, 8, 12])
@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_spends_its_budget_on_any_number_of_systems_and_finds_a_clear_best(peer, count):
    means = np.random.default_rng(0).permutation(count)
    systems = selection.Systems(means, lambda i, rng: means[i] + rng.normal(0, 0.1), budget=120)
    runs = Runs(systems, 0)
    assert PEERS[peer](runs, np.random.default_rng(0)) == means.argmax()
    assert 120 - count < sum(map(len, runs.results)) <= 120


def test_the_best_prompt_is_chosen_from_a_file(tmp_path):
    scores = pd.DataFrame(np.zeros((12, 5), int)).rename_axis("candidate")
    scores.iloc[7] = 1
    scores.to_csv(tmp_path / measured.PROMPTS)
    options = {"kind": "prompts", "way": "halving", "folder": str(tmp_path)}
    assert noisy_systems.chosen(options, 0) == [{"regret": 0}]


@pytest.mark.parametrize(
    ("load", "file", "contents", "fault"),
    [
        (lambda f: datasets.load(f, "barrel"), "crossed_barrel.csv", b"n,r,t\n1,2,3", "'theta'"),
        (lambda f: datasets.load(f, "barrel"), "crossed_barrel.csv", b"", "cannot be read"),
        (lambda f: datasets.load(f, "barrel"), "crossed_barrel.csv", BARREL + b'"1,5"', "numbers"),
        (lambda f: datasets.load(f, "barrel"), "crossed_barrel.csv", BARREL, "empty cell"),
        (lambda f: datasets.load(f, "gb1"), "gb1.csv.gz", b"sequence,fitness", "cannot be read"),
        (lambda f: datasets.load(f, "nas-macro"), measured.NAS_MACRO, b'{"0": {}}', "test_acc"),
        (lambda f: priced.load(f, "cofs"), "other", b"", "cofs.csv.gz is missing"),
        (measured.prompt_scores, measured.PROMPTS, gzip.compress(b"candidate,1\na,yes"), "0 or 1"),
    ],
    ids=["column", "empty", "text", "blank", "not gzip", "json", "missing", "cell"],
)
def test_unusable_data_are_refused_with_the_page_to_read(load, file, contents, fault, tmp_path):
    (tmp_path / file).write_bytes(contents)
    with pytest.raises(measured.UnusableData, match=f"{fault}.*docs/data.md"):
        load(str(tmp_path))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_workers_missing_file_ends_the_study_with_its_message(tmp_path):
    methods = {"equal": {"kind": "prompts", "way": "equal", "folder": str(tmp_path)}}
    with pytest.raises(SystemExit, match="is missing"):
        Study(tmp_path, True, 1).run("prompts", noisy_systems.chosen, methods, 2)


def test_a_row_number_is_not_taken_for_a_setting(tmp_path):
    (tmp_path / "crossed_barrel.csv").write_text("row,toughness,n,theta,r,t\n0,5,1,2,3,4\n")
    assert datasets.load(str(tmp_path), "barrel").outcomes == {(1, 2, 3, 4): [5]}


def test_the_manual_names_every_file_and_column():
    page = (ROOT / "docs" / "data.md").read_text()
    files = [Path(file).name for file in (*measured.COLUMNS, measured.NAS_MACRO, measured.PROMPTS)]
    columns = " ".join(measured.COLUMNS.values()).split()
    assert [name for name in files + columns if f"`{name}`" not in page] == []
