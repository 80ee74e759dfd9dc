"""A journal belongs to one problem: another is refused, and its own never is."""

import argparse
import copy
import dataclasses
import functools
import itertools
import json
import logging
import os
import pickle
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import gpvoc
from gpvoc.envs import ChoiceTree
from tests.problems import Table, random_problem
from tests.release import journals


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.jsonl"


class Price(gpvoc.MDP):
    fee = 0

    def __init__(self, best, extra=None):
        self.best = best
        self.calls = 0
        self.started = time.perf_counter()

    def actions(self, state):
        return range(10) if state == () else ()

    def transitions(self, state, price):
        return [(1.0, (price,), 0.0)]

    def payoff(self, state, rng):
        self.calls += 1
        return -((state[0] - self.best) ** 2) - self.fee + 0 * self.started


@dataclasses.dataclass(frozen=True)
class FrozenPrice(gpvoc.MDP):
    best: int
    actions = Price.actions
    transitions = Price.transitions

    def payoff(self, state, rng):
        return -abs(state[0] - self.best)


def changed(problem, **attributes):
    vars(problem).update(attributes)
    return problem


def heat(score):
    return ChoiceTree({"heat": range(10)}, score)


def closing_over(value, use=lambda value: value):
    return heat(lambda design: -abs(design["heat"] - use(value)))


def loaf(design, best):
    return -abs(design["heat"] - best)


class Oven:
    def __init__(self, best):
        self.best = best
        self.loaves = 0

    def __call__(self, design):
        self.loaves += 1
        return loaf(design, self.best)


def network(weight):
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, weight)
    torch.nn.init.zeros_(layer.bias)
    return torch.nn.Sequential(layer)


def from_source(best, comment=""):
    source = f"BEST = {best}\n{comment}\ndef target():\n    return BEST\n"
    source += f"def score(design):\n    '''{comment}'''\n    return -abs(design['heat'] - target())"
    exec(source, names := {})
    return heat(names["score"])


def edited(best):
    exec(f"def payoff(self, state, rng): return -abs(state[0] - {best})", names := {})
    return type("Edited", (Price,), {"payoff": names["payoff"]})(0)


class Fitted(Price):
    def __init__(self, table=None):
        super().__init__(0)
        self.table = table

    def fit(self, data):
        self.best = np.mean(data)
        return self

    def payoff(self, state, rng):
        return super().payoff(state, rng) + np.sum(self.table or 0)


def switched(best):
    def cost():
        return 2

    def delay():
        return 8

    objective = cost if best == 2 else delay
    return heat(lambda design: 0 * (cost() + delay()) + loaf(design, objective()))


def dispatched(best):
    target = functools.singledispatch(lambda _: 0)
    target.register(int, lambda _: best)
    return heat(lambda design: loaf(design, target(design["heat"])))


def iterable(best):
    return closing_over(type("Data", (), {"__iter__": lambda _: iter([best])})(), sum)


def scratch(params):
    def score(design):
        params[0] = design["heat"]
        return -abs(params[0] - params[1])

    return heat(score)


def refitted(alpha):
    model = Ridge(alpha)
    return heat(lambda design: model.fit([[0], [1]], [0, design["heat"]]).coef_[0])


def counting_down(stock):
    def score(design):
        nonlocal stock
        stock -= 0.01
        return loaf(design, stock)

    return heat(score)


def town(toll):
    """Twenty places that all adjoin, so that there are too many paths to follow each."""
    places = [SimpleNamespace(toll=toll * (number == 19)) for number in range(20)]
    for place in places:
        place.neighbours = list(places)
    return changed(Fitted(), payoff=lambda *_: places[-1].toll)


@dataclasses.dataclass(frozen=True)
class Settings:
    best: int
    budget: int


def configured(expression, **settings):
    names = {"cfg": settings, "args": argparse.Namespace(**settings), "run": {"cfg": settings}}
    names["oven"] = Settings(**settings)
    exec(f"def score(design, key='best'): return -abs(design['heat'] - ({expression}))", names)
    return heat(names["score"])


WAYS = {
    "attribute that the constructor set first": lambda n: changed(Fitted(), best=n),
    "attribute set by a method": lambda n: Fitted().fit([n, n]),
    "list in place of an argument": lambda n: changed(Fitted([0]), table=[n]),
    "switch between two functions": switched,
    "graph of objects": town,
    "registered function": dispatched,
    "special method": iterable,
    "scratch array": lambda n: scratch(np.array([0.0, n])),
    "refitted model": refitted,
    "number that the search changes": counting_down,
    "dictionary that the search fills": lambda n: closing_over(
        {} if n == 2 else {"best": n}, lambda d: d.setdefault("best", 2)
    ),
    "argument": Price,
    "keyword": lambda n: Price(best=n),
    "argument that is not kept": lambda n: Price(0, np.arange(n)),
    "generator that it was drawn from": lambda n: Price(0, np.random.default_rng(n)),
    "inner problem": lambda n: Price(0, Price(n)),
    "dataclass": FrozenPrice,
    "argument set anew": lambda n: changed(Price(0), best=n),
    "attribute set from outside": lambda n: changed(Price(0), fee=n),
    "copy": lambda n: copy.deepcopy(Price(0, np.arange(n))),
    "changed copy": lambda n: changed(copy.copy(Price(0)), best=n),
    "edited payoff": edited,
    "closure": closing_over,
    "partial": lambda n: heat(functools.partial(loaf, best=n)),
    "default": lambda n: heat(lambda design, best=n: loaf(design, best)),
    "global of a helper": from_source,
    "callable object": lambda n: heat(Oven(n)),
    "bound method": lambda n: heat(Oven(n).__call__),
    "cached function": lambda n: closing_over(functools.cache(lambda: n), lambda f: f()),
    "function in a list": lambda n: closing_over([lambda: n], lambda fs: fs[0]()),
    "array": lambda n: closing_over(np.r_[np.zeros(5000), n, np.zeros(5000)], np.sum),
    "set": lambda n: closing_over({"a", "b", n}, len),
    "data frame": lambda n: closing_over(pd.DataFrame({"x": [n], "y": ["a"]}), lambda t: t.x[0]),
    "network": lambda n: closing_over(network(n), lambda net: net(torch.ones(1)).item()),
    "fitted model": lambda n: closing_over(
        DecisionTreeRegressor(random_state=0).fit([[0], [1]], [n, 0]), lambda m: m.predict([[0]])[0]
    ),
    "options": lambda n: closing_over(argparse.Namespace(best=n), lambda args: args.best),
    "setting beside a count": lambda n: closing_over(
        {"best": n}, lambda d: d.update(count=d.get("count", 0) + 1) or d["best"]
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_journal_takes_its_own_problem_again_and_refuses_another(path, way):
    def plan(number, budget, **options):
        return gpvoc.Planner(WAYS[way](number), "uct", **options).plan((), budget, journal=path)

    plan(2, 3)
    assert plan(2, 0).rollouts == 3
    before = path.read_bytes()
    with pytest.raises(gpvoc.JournalError, match="another problem") as caught:
        plan(8, 5)
    assert path.read_bytes() == before

    # The message's own words say that it is the same after all, and the journal remembers.
    names = json.loads(str(caught.value).partition("journal_ignores=")[2][:-1].replace("'", '"'))
    assert plan(8, 0, journal_ignores=names).rollouts == 3
    assert plan(8, 5).rollouts == 5


def test_the_message_says_what_differs_and_keeps_texts_out_of_the_file(path):
    gpvoc.Planner(Price(2, "secret")).plan((), 3, journal=path)
    with pytest.raises(gpvoc.JournalError, match=r"Price\(best\) was 2, and is now 8\. Choose"):
        gpvoc.Planner(Price(8, "secret")).plan((), 3, journal=path)
    assert "secret" not in path.read_text()


def test_ignoring_one_name_leaves_the_others_checked(path):
    gpvoc.Planner(Price(2, "a")).plan((), 3, journal=path)
    with pytest.raises(gpvoc.JournalError, match=r"Price\(best\)"):
        gpvoc.Planner(Price(8, "b"), journal_ignores="Price(extra)").plan((), 3, journal=path)
    with pytest.raises(ValueError, match="expected names"):
        gpvoc.Planner(Price(2), journal_ignores=True)


@pytest.mark.parametrize("option", ["rollout", "batch_rollout", "guide", "base_policy"])
def test_another_estimator_guide_or_base_policy_is_refused(path, option):
    problem = random_problem(0)
    functions = {
        "rollout": lambda n: lambda state, rng: n * state,
        "batch_rollout": lambda n: lambda states: [n * state for state in states],
        "guide": lambda n: lambda state: n * np.arange(len(problem.actions(state))),
        "base_policy": lambda n: lambda state, rng: problem.actions(state)[-n],
    }
    problem.horizon_value = lambda state: 0.0

    def plan(n):
        return gpvoc.Planner(problem, **{option: functions[option](n)}).plan(0, 4, journal=path)

    assert plan(1).rollouts == plan(1).rollouts
    with pytest.raises(gpvoc.JournalError, match=rf"{option}\.n was 1, and is now 0"):
        plan(0)
    with pytest.raises(gpvoc.JournalError, match=f"{option} is gone"):
        gpvoc.Planner(problem).plan(0, 4, journal=path)


def test_counters_caches_and_generators_do_not_make_a_problem_refuse_its_own_journal(path):
    calls, log, cache, counts, late = 0, [], {}, Counter(), []
    noise, legacy, ticket = np.random.default_rng(), random.Random(), itertools.count()
    lock, logger = threading.Lock(), logging.getLogger("oven")
    args = argparse.Namespace(best=4, budget=6)

    def score(design):
        nonlocal calls
        with lock:
            calls += 1
        log.append((next(ticket), time.time()))
        counts[design["heat"]] += 1
        logger.debug("baked")
        if calls == 6:
            late.append(design)
        value = cache.setdefault(str(design), -abs(design["heat"] - args.best))
        return value + noise.normal() + legacy.random()

    for args.budget in (6, 9, 12):
        assert gpvoc.Planner(heat(score)).plan((), args.budget, journal=path).rollouts == calls
    shared = np.random.default_rng(0)
    for budget in (3, 6):
        problem = changed(Price(2, shared), payoff=lambda state, rng: shared.normal())
        assert gpvoc.Planner(problem).plan((), budget, journal=f"{path}2").rollouts == budget


@pytest.mark.parametrize("kind", ["dataclass", "named tuple"])
def test_the_methods_of_states_count(path, kind):
    class Sale(gpvoc.MDP):
        def actions(self, state):
            return range(10) if state.price < 0 else ()

        def transitions(self, state, price):
            return [(1.0, type(state)(price), 0.0)]

        def payoff(self, state, rng):
            return state.worth()

    def plan(best):
        class Offer(NamedTuple if kind == "named tuple" else object):
            price: int

            def worth(self):
                return -abs(self.price - best)

        state = Offer if kind == "named tuple" else dataclasses.dataclass(frozen=True)(Offer)
        return gpvoc.Planner(Sale(), "uct").plan(state(-1), 3, journal=path)

    assert plan(2).rollouts == plan(2).rollouts
    with pytest.raises(gpvoc.JournalError, match=r"Offer\.worth\.best was 2"):
        plan(8)


@pytest.mark.parametrize(
    "statement", ["from recipes import best", "import recipes; best = recipes.best"]
)
def test_a_module_that_the_score_imports_counts(path, monkeypatch, statement):
    monkeypatch.syspath_prepend(path.parent)
    source = f"def score(design):\n if design is None: import missing, this\n {statement}\n"
    exec(source + " return -abs(design['heat'] - best())", names := {})

    def plan(best):
        path.with_name("recipes.py").write_text(f"def best(): return {best}")
        try:
            return gpvoc.Planner(heat(names["score"]), "uct").plan((), 3, journal=path)
        finally:
            del sys.modules["recipes"]

    assert plan(2).rollouts == plan(2).rollouts
    assert "this" not in sys.modules  # a library is not imported
    with pytest.raises(gpvoc.JournalError, match=r"score\.recipes\.best has changed"):
        plan(25)


@pytest.mark.parametrize("read", ["os.environ['BEST']", "environ.get(KEY)", "os.getenv('BEST')"])
def test_only_the_environment_variables_that_the_code_names_count(path, monkeypatch, read):
    score = eval(f"lambda _: int({read})", {"os": os, "environ": os.environ, "KEY": "BEST"})

    def plan(best, other):
        monkeypatch.setenv("BEST", best)
        monkeypatch.setenv("OTHER", other)
        return gpvoc.Planner(heat(score), "uct").plan((), 3, journal=path)

    assert plan("2", "a").rollouts == plan("2", "b").rollouts
    with pytest.raises(gpvoc.JournalError, match=r"environ\.BEST has changed"):
        plan("8", "a")


ONE_SETTING = [
    "cfg['best']",
    "cfg.get('best', 0) + cfg.get('fee', 0)",
    "run['cfg']['best']",
    "getattr(args, 'verbose', False) + args.best",
    "getattr(args, 'best')",
    "oven.best",
]
ALL_SETTINGS = [
    "cfg['best'] + cfg[key]",
    "cfg['best'] + sum(cfg.values())",
    "cfg['best'] + dict(**cfg)[key]",
    "cfg['best'] + len(str(run))",
    "args.best + getattr(args, key)",
    "args.best + getattr(args, 'b' + key[1:])",
    "oven.best + len(str(oven))",
]


@pytest.mark.parametrize("expression", ONE_SETTING + ALL_SETTINGS)
def test_a_setting_counts_only_if_the_code_may_read_it(path, expression):
    def plan(best, budget):
        problem = configured(expression, best=best, budget=budget)
        return gpvoc.Planner(problem, "uct").plan((), budget, journal=path)

    plan(2, 3)
    with pytest.raises(gpvoc.JournalError, match="best was 2"):
        plan(8, 3)
    if expression in ONE_SETTING:
        assert plan(2, 5).rollouts == 5
    else:
        with pytest.raises(gpvoc.JournalError, match="budget was 3"):
            plan(2, 5)


def test_data_that_is_too_deep_to_compare_does_not_pass_for_the_same(path):
    def plan(best):
        chain = functools.reduce(lambda rest, _: [rest], range(1000), [best])
        return gpvoc.Planner(closing_over(chain, len), "uct").plan((), 3, journal=path)

    plan(2)
    with pytest.raises(gpvoc.JournalError, match=r"score\.value has changed"):
        plan(8)


def test_a_temporary_folder_may_have_another_name(path):
    for budget in (3, 5):
        folder = tempfile.TemporaryDirectory(dir=path.parent)
        with folder, tempfile.TemporaryDirectory() as name:
            problem = closing_over([folder, name, Path(name) / "input.txt"], len)
            assert gpvoc.Planner(problem, "uct").plan((), budget, journal=path).rollouts == budget


def test_what_a_search_has_changed_may_stay_so_but_not_be_changed_further(path):
    problem = scratch(params := np.array([-1.0, 2.0]))
    for budget in (3, 5):
        assert gpvoc.Planner(problem, "uct").plan((), budget, journal=path).rollouts == budget
    params[1] = 8
    with pytest.raises(gpvoc.JournalError, match=r"score\.params has changed"):
        gpvoc.Planner(problem, "uct").plan((), 7, journal=path)


def test_a_count_of_steps_allows_another_policy_and_calls_that_no_journal_saw(path):
    class Counted(Price):
        def transitions(self, state, price):
            self.calls += 1
            return super().transitions(state, price)

    gpvoc.Planner(Counted(2)).plan((), 3, journal=path)
    problem = Counted(2)
    assert gpvoc.Planner(problem, "uct").plan((), 5, journal=path).rollouts == 5
    problem.payoff((1,), None)
    assert gpvoc.Planner(problem, "uct").plan((), 7, journal=path).rollouts == 7


def test_comments_and_docstrings_do_not_count(path):
    gpvoc.Planner(from_source(3)).plan((), 3, journal=path)
    assert gpvoc.Planner(from_source(3, "# hot\n\n")).plan((), 0, journal=path).rollouts == 3


SCRIPT = """
import sys, time
from pathlib import Path
import numpy as np, torch
import gpvoc

DATA = Path(__file__).parent / "target.txt"
KINDS = {"rye", "oat", "spelt", "wheat"}
torch.manual_seed(0)
net = torch.nn.Linear(1, 1)
rng = np.random.default_rng()

class Bakery(gpvoc.MDP):
    def __init__(self, kinds, log):
        self.kinds, self.log, self.born = sorted(kinds), log, time.time()
    def actions(self, state):
        return [] if state else self.kinds
    def transitions(self, state, kind):
        return [(1.0, (kind,), 0.0)]
    def payoff(self, state, _):
        print(time.time() - self.born, file=self.log)
        right = state[0] in {"rye", "spelt", DATA.read_text()} & KINDS
        return right + net(torch.ones(1)).item() + rng.normal()

print(gpvoc.Planner(Bakery(KINDS, sys.stderr), "uct").plan((), 4, journal=sys.argv[1]).rollouts)
"""


def test_a_new_process_in_a_moved_folder_resumes(path, tmp_path):
    def run(folder, hash_seed, preface):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "target.txt").write_text("oat")
        (script := tmp_path / folder / f"{folder}.py").write_text(preface + SCRIPT)
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        command = [sys.executable, script, path]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    first, again = run("here", "1", ""), run("there", "2", "# A comment.\n")
    assert (first.stdout, len(first.stderr.split())) == ("4\n", 4)
    assert (again.stdout, again.stderr) == ("4\n", "")


def test_a_pickled_problem_is_the_same_though_an_argument_cannot_be_pickled(path):
    problem = Price(2, [threading.Lock(), 5])
    gpvoc.Planner(problem).plan((), 3, journal=path)
    twin = pickle.loads(pickle.dumps(problem))
    assert vars(twin) == vars(problem)
    assert gpvoc.Planner(twin).plan((), 0, journal=path).rollouts == 3


def test_a_pickled_search_is_not_continued_for_other_arguments():
    search = pickle.loads(pickle.dumps(gpvoc.Planner(Price(2)).search(())))
    assert gpvoc.Planner(Price(2)).plan(search, 3).rollouts == 3
    with pytest.raises(ValueError, match="another problem"):
        gpvoc.Planner(Price(8)).plan(search, 5)


def test_an_identity_of_ones_own_stands_for_the_arguments_and_the_code(path):
    class Named(Price):
        def identity(self):
            return "price", self.best

    gpvoc.Planner(Named(2, "monday")).plan((), 3, journal=path)
    assert gpvoc.Planner(Named(2, "tuesday")).plan((), 0, journal=path).rollouts == 3
    with pytest.raises(gpvoc.JournalError, match="identity differs"):
        gpvoc.Planner(Named(8)).plan((), 3, journal=path)


def test_a_released_journal_refuses_another_score_and_learns_its_recipe(path):
    shutil.copy(Path(journals.__file__).with_name("943f8e1-designs.jsonl"), path)
    tree, root = journals.designs()
    with pytest.raises(gpvoc.JournalError, match=r"journal_ignores=\['score'\]"):
        gpvoc.Planner(ChoiceTree(tree.choices, len)).plan(root, 0, journal=path)
    shutil.copy(Path(journals.__file__).with_name("943f8e1-inventory.jsonl"), path)
    problem, root = journals.inventory()
    gpvoc.Planner(problem).plan(root, 26, journal=path)
    with pytest.raises(gpvoc.JournalError, match="step has changed"):
        gpvoc.Planner(changed(problem, step=lambda *_: (0, 0.0))).plan(root, 0, journal=path)


SEARCHES = [{}, {"policy": "uct"}, {"depth": 1}, {"depth": 3}, {"base_policy": lambda *_: 0}]


@pytest.mark.parametrize("options", SEARCHES, ids=lambda options: str(list(options.items()))[:16])
@pytest.mark.parametrize("booth", [0, 3, 11])
@pytest.mark.parametrize("change", ["reward", "state"])
def test_a_simulator_whose_steps_no_longer_replay_is_refused(path, options, booth, change):
    """The change is in a file, where no fingerprint can see it."""
    tolls = path.with_name("toll.txt")

    def step(state, lane, rng):
        mile, jams = state
        shift = float(tolls.read_text()) if mile == booth else 0.0
        jams += rng.integers(2) + (change == "state") * shift
        return (mile + 1, int(jams)), -lane - jams - rng.exponential() - (
            change == "reward"
        ) * shift

    def plan(toll, **more):
        tolls.write_text(toll)
        road = Table({}, actions=lambda s: (0, 1) * (s[0] < 12), transitions=None, step=step)
        return gpvoc.Planner(road, **options, **more).plan((0, 0), 20, journal=path)

    first = plan("0")
    assert plan("0").rollouts == first.rollouts
    before = path.read_bytes()
    if options.get("depth") == 3 and (booth, change) == (0, "reward"):
        # Above the leaves the tree samples the rewards anew, and the results below them still hold.
        assert plan("9").values[0] == pytest.approx(first.values[0] - 9, abs=2)
        return
    with pytest.raises(gpvoc.JournalError, match=r"journal_ignores=\['steps'\]"):
        plan("9")
    assert path.read_bytes() == before
    assert plan("9", journal_ignores=["steps"]).rollouts == 20


def test_listed_transitions_that_change_below_the_root_are_refused(path):
    tolls = path.with_name("toll.txt")

    def transitions(depth, action):
        return [(0.5, depth + 1, action), (0.5, depth + 2, float(tolls.read_text()) * (depth > 3))]

    def plan(toll):
        tolls.write_text(toll)
        problem = Table({}, actions=lambda depth: (0, 1), transitions=transitions, horizon=6)
        return gpvoc.Planner(problem).plan(0, 12, journal=path)

    assert plan("0").rollouts == plan("0").rollouts
    with pytest.raises(gpvoc.JournalError, match="another outcome"):
        plan("9")


def test_a_class_without_a_constructor_still_takes_no_arguments():
    with pytest.raises(TypeError, match="takes no arguments"):
        type("Bare", (gpvoc.MDP,), {})(5)
