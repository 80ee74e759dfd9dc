import io
import re

import pytest

import gpvoc
from gpvoc.envs import BanditTree, PegSolitaire
from tests.problems import Table, after_rollouts

HOSTILE = 'a"]; x -> y [label="\\N &lt;\n$\\frac{'


def test_users_labels_stay_text():
    problem = Table({HOSTILE: {HOSTILE: [(1, 1, 0)], "b": [(1, 2, 0)]}})
    search = after_rollouts(problem, HOSTILE, 4, depth=1)
    dot = gpvoc.view.to_dot(search)
    assert r'"a\"]; x -> y [label=\"\\N &amp;lt;\n$\\frac{"' in dot
    assert re.sub(r'"(\\.|[^"\\])*"', "", dot).count("->") == 2
    gpvoc.view.plot(search).savefig(io.BytesIO())


@pytest.mark.parametrize("policy", [None, "uct"])
def test_the_plot_shows_every_rollout(policy):
    search = after_rollouts(BanditTree(3), (0, 0), 30, policy=policy)
    (bars,) = gpvoc.view.plot(search).axes[1].collections
    assert sum(top for _, (_, top) in bars.get_segments()) == 30


def test_the_graph_has_chances_proofs_and_a_size_limit():
    search = after_rollouts(BanditTree(3), (0, 0), 5)
    assert gpvoc.view.to_dot(search).count("shape=box") == 8
    assert gpvoc.view.to_dot(search, max_states=1).count('label="0.75"') == 2
    board = PegSolitaire("oo.oo")
    solved = after_rollouts(board, board.root, 50)
    assert "(proven)" in gpvoc.view.to_dot(solved)
    gpvoc.view.plot(solved).savefig(io.BytesIO())
