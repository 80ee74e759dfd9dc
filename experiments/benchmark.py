"""Time and memory beside each peer, as ratios within one run. Run it on an idle machine."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from gpytorch.kernels import RBFKernel

import gpvoc
from experiments import bandit_tree
from experiments.peers import planners as peers
from experiments.problems.simulators import SIMULATORS, Simulator
from experiments.support import methods
from experiments.support.runner import Study, use_one_thread

REPEATS, STEPS = 15, 1000
UCT_EXPLORATION = 3.0  # about the best constant from 128 to 4,096 rollouts

Work = Callable[[], object]


class Row(NamedTuple):
    work: str
    ours: float
    peer: float
    unit: str


class SlowBanditTree(gpvoc.envs.BanditTree):
    def payoff(self, state: tuple[int, int], rng: np.random.Generator) -> float:
        time.sleep(0.05)
        return super().payoff(state, rng)


def side_by_side(study: Study, *works: Work, repeats: int = REPEATS) -> list[float]:
    """Median seconds of each, after a warm-up. They take turns, so that drift hits all alike."""
    rounds = [
        [_seconds(work) for work in works] for _ in range(1 + (1 if study.quick else repeats))
    ]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def landscape(side: int, rollouts: int, seed: int = 0) -> tuple[gpvoc.Planner, gpvoc.Search]:
    """A search among `side`² correlated designs, some rollouts in."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 8, side)
    waves, phases = rng.normal(size=(32, 2)), rng.uniform(0, 2 * np.pi, 32)
    tree = gpvoc.envs.ChoiceTree(
        {"x": axis, "y": axis},
        lambda design: (
            np.cos(waves @ list(design.values()) + phases).sum() / 4 + 0.3 * rng.normal()
        ),
    )
    planner = gpvoc.Planner(tree, "phi", 2, gpvoc.Prior(0, RBFKernel(), 0.09))
    search = planner.search(())
    planner.plan(search, rollouts)
    return planner, search


def best_of_1024(study: Study) -> Iterator[Row]:
    planner, search = landscape(32, 20)
    ours, theirs = [], []
    for _ in range(2 if study.quick else REPEATS + 1):
        arrays = [
            t.numpy() for t in (search.belief.mean, search.belief.covariance, search.belief.noise)
        ]
        start = time.perf_counter()
        leaf = peers.frazier_best(*arrays)
        theirs.append(time.perf_counter() - start)
        ours.append(_seconds(search.ask))
        if search.pending[0].leaf != search.leaves[leaf]:
            raise AssertionError("gpvoc and Frazier's algorithm chose different leaves.")
        planner.plan(search, search.rollouts + 1)
    medians = (1e3 * statistics.median(times[1:]) for times in (ours, theirs))
    yield Row("best of 1,024 leaves, against Frazier", next(medians), next(medians), "ms")


def all_of_128(study: Study) -> Iterator[Row]:
    tree = gpvoc.envs.BanditTree(slip=0)
    planner = gpvoc.Planner(tree, "phi", 7, gpvoc.Prior(0.5, noise=0.1))
    planner.plan(search := planner.search(tree.root), 64)
    belief, model, points = search.belief, search.model, search.features
    arrays = belief.mean, belief.covariance, belief.noise
    # Calls this short are timed in runs, or each would pay for the cache that the other emptied.
    rivals: list[tuple[str, Work, int]] = [
        ("torch sampling", lambda: peers.sampled_voc(*arrays), 50),
        ("fantasize", lambda: peers.fantasised_voc(model, points), 1),
    ]
    for name, work, calls in rivals:
        works = (_repeated(w, calls) for w in (lambda: gpvoc.knowledge_gradient(*arrays), work))
        ours, peer = side_by_side(study, *works, repeats=REPEATS if calls > 1 else 3)
        yield Row(f"all 128 VOCs, against {name}", 1e3 * ours / calls, 1e3 * peer / calls, "ms")


def _repeated(work: Work, calls: int) -> Work:
    return lambda: [work() for _ in range(calls)]


def _bandit_plan(budget: int, *options: object) -> Work:
    """Plans on a new tree each time, building the search and deciding included."""
    trees = itertools.cycle([gpvoc.envs.BanditTree(seed=seed) for seed in range(REPEATS + 1)])
    return lambda: gpvoc.Planner(next(trees), *options).plan((0, 0), budget)  # type: ignore[arg-type]


def whole_steps(study: Study) -> Iterator[Row]:
    shallow = methods.normal_prior(0.5, 0.25, 0.8, 4)
    deep = methods.normal_prior(0.5, 0.8, 0.3, 1.2)
    game = gpvoc.adapters.from_openspiel("tic_tac_toe")
    start = game.game.new_initial_state()  # type: ignore[attr-defined]
    cases = [
        ("φ step, 16 leaves", STEPS, _bandit_plan(STEPS, "phi", 4, shallow)),
        ("φ step, 16 leaves, short search", 128, _bandit_plan(128, "phi", 4, shallow)),
        ("φ step, 128 leaves", STEPS, _bandit_plan(STEPS, "phi", 7, deep)),
        ("default step", 128, _bandit_plan(128)),
        ("ψ step, 16 leaves", STEPS, _bandit_plan(STEPS, "psi", 4, shallow)),
        (
            "UCT step, tic-tac-toe",
            STEPS,
            lambda: gpvoc.Planner(game, "uct").plan(start, STEPS),
        ),
    ]
    if gumbel := peers.gumbel_search(128):
        cases.append(("mctx's Gumbel step", 128, gumbel))
    for name, steps, work in cases:
        ours, peer = side_by_side(study, work, peers.python_mcts(steps))
        yield Row(f"{name}, against MCTSBot", 1e6 * ours / steps, 1e6 * peer / steps, "µs")


def scale(study: Study) -> Iterator[Row]:
    for name, prior in (("given", methods.normal_prior(0.5, 0.25, 0.8, 4)), ("learnt", None)):
        long, short = side_by_side(
            study, *(_bandit_plan(n, "phi", 4, prior) for n in (5000, 500)), repeats=5
        )
        yield Row(f"5,000 rollouts against 500, {name} prior", 1e3 * long, 1e3 * short, "ms")

    planner, budget = gpvoc.Planner(SlowBanditTree()), 8 if study.quick else 128
    with ThreadPoolExecutor(8) as pool:
        works = (
            lambda: planner.plan((0, 0), budget, executor=pool),
            lambda: planner.plan((0, 0), budget),
        )
        eight, one = side_by_side(study, *works, repeats=1)
    yield Row("50 ms rollouts, 8 threads against 1", eight, one, "s")

    with tempfile.TemporaryDirectory() as cache:
        first, later = (_seconds(partial(_start_up, cache)) for _ in range(2))
    yield Row("a first run against a later one, imports included", first, later, "s")


def _start_up(cache: str) -> None:
    """The README's example, in a new process."""
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    program = readme.partition("```python")[2].partition("```")[0]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run(
        [sys.executable, "-c", program], env=environment, check=True, capture_output=True
    )


def simulators(study: Study) -> pd.DataFrame:
    """Rewards along the way: time over UCT's, and the cost of a step that makes gpvoc sooner."""
    rows = {}
    for name, problem in SIMULATORS.items():
        plans = [_planning(problem, policy, n) for n in (50, 200) for policy in (None, "uct")]
        short, uct_short, long, uct_long = side_by_side(study, *plans)
        longest, tenth = side_by_side(
            study, *(_planning(problem, None, n) for n in (2000, 200)), repeats=3
        )
        calls = np.mean([_planning(problem, "uct", 150, seed)().model_calls for seed in range(5)])
        rows[name] = {
            "over UCT at 50": short / uct_short,
            "over UCT at 200": long / uct_long,
            "2,000 over 200": longest / tenth,
            # gpvoc at 50 has about the regret of UCT at 200, or less, so 150 rollouts are saved.
            "break-even µs a step": 1e6 * max(short - uct_long, 0) / calls,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _planning(
    problem: Simulator, policy: str | None, budget: int, seed: int = 0
) -> Callable[[], gpvoc.Decision]:
    """Plans from a new start each time."""
    rng = np.random.default_rng(seed)
    return lambda: gpvoc.Planner(problem, policy).plan(problem.start(rng), budget)


def shortlist_loss(study: Study) -> pd.DataFrame:
    """The VOC of the leaf chosen from a shortlist, as a share of the best among 2,025 leaves."""
    rows = []
    for seed, rollouts in itertools.product(range(1 if study.quick else 10), (5, 20, 60)):
        _, search = landscape(45, rollouts, seed)
        voc, (trial,) = search.voc(), search.ask()
        chosen = next(
            v for v, leaf in zip(voc.tolist(), search.leaves, strict=True) if leaf == trial.leaf
        )
        rows.append({"rollouts": rollouts, "share": chosen / float(voc.max())})
    return pd.DataFrame(rows).groupby("rollouts")["share"].agg(["mean", "median", "min"])


def break_even(study: Study) -> pd.DataFrame:
    """The cost of a rollout above which gpvoc reaches each regret sooner than UCT does."""
    trees = range(4 if study.quick else 300)
    ours = _curve({}, (16, 32, 64, 128), trees)
    uct = _curve(
        {"policy": "uct", "exploration": UCT_EXPLORATION}, [2**i for i in range(3, 13)], trees
    )
    falling = uct["regret"].cummin().clip(lower=1e-9)[::-1]
    for column in ("rollouts", "seconds"):
        matched = np.interp(
            np.log(ours["regret"].clip(lower=1e-9)),
            np.log(falling),
            np.log(uct[column][::-1]),
            left=np.nan,
        )
        ours[f"uct {column}"] = np.exp(matched)
    saved = ours["uct rollouts"] - ours["rollouts"]
    ours["break-even ms"] = (1e3 * (ours["seconds"] - ours["uct seconds"]) / saved).where(saved > 0)
    return ours.set_index("rollouts")


def _curve(options: dict[str, object], budgets: Sequence[int], trees: range) -> pd.DataFrame:
    rows = []
    for seed in trees:
        tree, planner = bandit_tree.make(options, seed)
        start, search = time.perf_counter(), planner.search(tree.root)
        for budget in budgets:
            decision = planner.plan(search, budget)
            rows.append((budget, time.perf_counter() - start, bandit_tree.regret(tree, decision)))
    table = pd.DataFrame(rows, columns=["rollouts", "seconds", "regret"])
    return table.groupby("rollouts", as_index=False).agg({"seconds": "median", "regret": "mean"})


def ratios(study: Study) -> pd.DataFrame:
    rows = [row for part in (best_of_1024, all_of_128, whole_steps, scale) for row in part(study)]
    table = pd.DataFrame(rows).set_index("work")
    return table.assign(ratio=table["ours"] / table["peer"])


def _reporting(part: Callable[[Study], pd.DataFrame]) -> Callable[[Study], None]:
    return lambda study: study.report(part.__name__, part(study))


if __name__ == "__main__":
    use_one_thread()
    Study.run_parts(
        __doc__,
        {
            part.__name__: _reporting(part)
            for part in (ratios, simulators, shortlist_loss, break_even)
        },
    )
