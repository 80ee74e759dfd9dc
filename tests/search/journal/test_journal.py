import dataclasses
import errno
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpvoc
from gpvoc.envs import BanditTree, PegSolitaire
from gpvoc.problem.digest import digest
from tests.problems import Arms, Table, random_problem

HERE = Path(__file__).parent
PRIOR = gpvoc.Prior(noise=0.5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.jsonl"


def sampled(problem):
    return Table(problem.table, horizon=4, transitions=None, step=problem.step)


def test_a_killed_search_resumes_under_another_hash_seed(path):
    def run(hash_seed, dies_at):
        command = [sys.executable, HERE / "crashing_search.py", path, str(dies_at)]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONHASHSEED": hash_seed}, capture_output=True, text=True
        )
        return done.returncode, done.stdout.splitlines()

    (killed, before), (finished, after) = run("1", 8), run("2", 100)
    assert (killed, finished, len(before), len(after)) == (-9, 0, 8, 5)
    assert set(before) & set(after) == {before[-1]} == {after[0]}


@pytest.mark.parametrize("problem", [random_problem(1), sampled(random_problem(1))])
def test_a_resumed_search_has_the_same_belief_and_pending_trials(path, problem):
    planner = gpvoc.Planner(problem, "phi", 2, PRIOR)
    with planner.search(0, journal=path) as search:
        planner.plan(search, 25)
        failed, *pending = search.ask(3)
        search.fail(failed)
    with planner.search(0, journal=path) as resumed:
        assert resumed.belief.mean.numpy() == pytest.approx(search.belief.mean.numpy())
        assert resumed.ask(2) == pending
        resumed.tell(pending[0], 1.0)
        assert (resumed.rollouts, resumed.decision().failures, resumed.ask()[0].id) == (26, 1, 28)


def test_another_policy_depth_and_seed_can_take_over(path):
    arms = Arms()
    gpvoc.Planner(arms, "uct", seed=1).plan("root", 10, journal=path)
    assert gpvoc.Planner(arms, "psi", 1, seed=2).plan("root", 15, journal=path).rollouts == 15
    assert len(arms.pulls) == 15


def test_a_puzzles_best_line_is_kept(path):
    board = PegSolitaire(size=6, pegs=22)
    first, again = (
        gpvoc.Planner(board, lookahead=1e-9).plan(board.root, 30, journal=path) for _ in "12"
    )
    assert len(again.path) >= len(first.path) > 10


def test_a_simulator_that_ignores_its_seed_keeps_its_results(path):
    rng, walk = (
        np.random.default_rng(0),
        Table({}, horizon=3, transitions=None, actions=lambda state: (0, 1)),
    )
    walk.step = lambda state, action, _: (int(rng.integers(3)), action + rng.random())
    first = gpvoc.Planner(walk, "uct").plan(0, 40, journal=path)
    with pytest.warns(gpvoc.GpvocWarning, match="from elsewhere than its rng"):
        again = gpvoc.Planner(walk, "uct").plan(0, 40, journal=path)
    assert again.values == pytest.approx(first.values)


def test_a_journal_torn_at_any_byte_resumes(path):
    planner = gpvoc.Planner(Arms(), "uct")
    planner.plan("root", 2, journal=path)
    whole = path.read_bytes()
    for length in range(0, len(whole), 3):
        path.write_bytes(whole[:length])
        with planner.search("root", journal=path) as search:
            assert search.rollouts == sum(
                b"tell" in line and line.endswith(b"}") for line in whole[:length].split(b"\n")
            )
            planner.plan(search, 3)
        assert planner.plan("root", 0, journal=path).rollouts == 3


def test_a_journal_that_an_editor_saved_still_opens(path):
    planner = gpvoc.Planner(Arms())
    planner.plan("root", 3, journal=path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert [planner.plan("root", budget, journal=path).rollouts for budget in (0, 5, 0)] == [
        3,
        5,
        5,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"tell": 1,', '"tell": 2,'), "line 6 .* is damaged"),
        (lambda text: text.replace('"version": 4', '"version": 9'), "version 9.* upgrade"),
        (lambda text: "my notes", "not a gpvoc journal"),
    ],
)
def test_an_unusable_file_is_refused_and_left_as_it_is(path, change, message):
    gpvoc.Planner(Arms()).plan("root", 4, journal=path)
    path.write_text(text := change(path.read_text()))
    with pytest.raises(gpvoc.JournalError, match=message):
        gpvoc.Planner(Arms()).plan("root", 8, journal=path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("first", "second", "root"),
    [
        (BanditTree(3), BanditTree(3, seed=1), (0, 0)),
        (BanditTree(3), BanditTree(3), (1, 0)),
        (Table({(0, 0): {0: [(1, 1, 0)]}}), Table({(0, 0): {0: [(1, 1, 5)]}}), (0, 0)),
        (Table({(0, 0): {0: [(1, 1, 0)]}}), Table({(0, 0): {0: [(1, 2, 0)]}}), (0, 0)),
    ],
)
def test_a_journal_of_another_problem_is_refused(path, first, second, root):
    gpvoc.Planner(first, "uct").plan((0, 0), 3, journal=path)
    before = path.read_bytes()
    with pytest.raises(gpvoc.JournalError, match="another problem"):
        gpvoc.Planner(second, "uct").plan(root, 6, journal=path)
    assert path.read_bytes() == before


def test_a_second_writer_is_refused_until_the_first_is_gone(path):
    planner = gpvoc.Planner(Arms())
    first = planner.search("root", journal=path)
    with pytest.raises(gpvoc.JournalError, match="in use by another search"):
        planner.search("root", journal=path)
    first.close()
    planner.plan("root", 2, journal=path)
    with pytest.raises(gpvoc.JournalError, match="another search has written"):
        first.ask()
    planner.search("root", journal=path)
    assert planner.plan("root", 0, journal=path).rollouts == 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_orphaned_worker_does_not_hold_the_lock(path):
    (release, hold), planner = os.pipe(), gpvoc.Planner(Arms())

    def fork_a_worker_and_die():
        search = planner.search("root", journal=path)
        if not os.fork():
            os.read(release, 1)
        os._exit(search.rollouts)

    parent = multiprocessing.get_context("fork").Process(target=fork_a_worker_and_die)
    parent.start()
    os.waitpid(parent.pid, 0)
    try:
        assert planner.plan("root", 1, journal=path).rollouts == 1
    finally:
        os.write(hold, b"x")


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def no_room(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    arms = Arms()
    planner = gpvoc.Planner(arms)
    planner.plan("root", 4, journal=path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_room)
        with pytest.raises(gpvoc.JournalError, match="No space left") as caught:
            planner.plan("root", 9, journal=path)
    with caught.value.search as search:
        planner.plan(search, 9)
    assert planner.plan("root", 0, journal=path).rollouts == len(arms.pulls) == 9


@pytest.mark.parametrize("name", ["exact", "sampled"])
def test_version_1_still_opens(path, name):
    shutil.copy(HERE / f"version1-{name}.jsonl", path)
    coin = Table(
        {0: {"toss": [(0.5, "heads", 1), (0.5, "tails", 0)]}, "heads": {"keep": [(1, 9, 2)]}}
    )
    problem = coin if name == "exact" else sampled(coin)
    search = gpvoc.Planner(problem, "uniform", 2, PRIOR).search(0, journal=path)
    assert (search.rollouts, len(search.pending)) == (4, 1)
    assert search.observations()[1].tolist() == [2] * 4


@dataclasses.dataclass(frozen=True)
class Cell:
    place: tuple
    cache: object = dataclasses.field(default_factory=object, compare=False)


class Plain:
    def __init__(self, items):
        self.items, self._hash = items, id(self)


def test_equal_values_have_equal_digests_and_others_do_not():
    groups = [
        (1, 1.0, np.int8(1), True),
        ("1", np.str_("1")),
        (Cell((1,)), Cell((1,))),
        (Cell((2,)),),
        (Plain({1, 9}), Plain({9, 1})),
        (Plain({1}),),
        (None,),
        ((),),
        (frozenset(),),
    ]
    digests = [set(map(digest, group)) for group in groups]
    assert all(len(group) == 1 for group in digests)
    assert len(set.union(*digests)) == len(groups)
    with pytest.raises(gpvoc.JournalError, match="give it a __repr__"):
        digest(object())
