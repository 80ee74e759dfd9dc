"""The shared runner: all cores, a progress bar, resumable, results as CSV."""

import argparse
import json
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from experiments.support import smoke_test

Options = dict[str, Any]
Rows = list[dict[str, Any]]
# Given a method's options and a seed: one row of measurements, or one for each budget.
Episode = Callable[[Options, int], Rows]

TUNING_SEEDS = 1_000_000  # tuning starts here, and development at twice this; reports start at 0
CHUNKS = 40  # of seeds for each method: the most work that an interruption loses


class Study:
    """Runs episodes, and keeps each finished chunk in `out` so that it never runs twice."""

    def __init__(self, out: Path, quick: bool, workers: int) -> None:
        self.out = out
        self.quick = quick
        self._workers = workers
        self._has_reported = False
        out.mkdir(parents=True, exist_ok=True)

    @classmethod
    def from_command_line(
        cls, description: str | None, more: Mapping[str, Options] | None = None
    ) -> tuple["Study", argparse.Namespace]:
        parser = argparse.ArgumentParser(description=description)
        for name, options in (more or {}).items():
            parser.add_argument(name, **options)
        parser.add_argument("--quick", action="store_true", help="a short run and a short summary")
        parser.add_argument("--out", type=Path, default=Path("runs"), help="results go here")
        parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
        arguments = parser.parse_args()
        out = arguments.out / "quick" if arguments.quick else arguments.out
        return cls(out, arguments.quick, arguments.workers), arguments

    @classmethod
    def run_parts(
        cls, description: str | None, parts: Mapping[str, Callable[["Study"], None]]
    ) -> None:
        """Run the parts that `--only` names, or all."""
        study, arguments = cls.from_command_line(
            description, {"--only": {"nargs": "+", "choices": list(parts)}}
        )
        for name in arguments.only or parts:
            parts[name](study)

    @classmethod
    def run_parts_on_data(
        cls, description: str | None, parts: Sequence[Callable[["Study", str], None]]
    ) -> None:
        """Run the parts that `--only` names, or all, each with the folder of measured data."""
        named = {part.__name__: part for part in parts}
        only = {"nargs": "+", "choices": list(named)}
        study, arguments = cls.from_command_line(
            description, {"folder": {"help": "holds the tables"}, "--only": only}
        )
        for name in arguments.only or named:
            named[name](study, arguments.folder)

    def run(
        self,
        name: str,
        episode: Episode,
        methods: Mapping[str, Options],
        seeds: int,
        first: int = 0,
        quick_seeds: int = 2,
    ) -> pd.DataFrame:
        """Every method on the same seeds. A method's option `seeds` gives it fewer.

        A quick study runs no more than `quick_seeds` of them.
        """
        jobs = {}
        for method, options in methods.items():
            count = options.get("seeds", seeds)
            count = min(count, quick_seeds) if self.quick else count
            size = max(count // CHUNKS, 2)
            for start in range(first, first + count, size):
                chunk = range(start, min(start + size, first + count))
                jobs[json.dumps([options, chunk.start, chunk.stop]), method] = options, chunk
        done = self._finish(name, episode, {key: job for (key, _), job in jobs.items()})
        table = pd.DataFrame({"method": method, **row} for key, method in jobs for row in done[key])
        table.to_csv(self.out / f"{name}.csv", index=False)
        return table

    def tune(
        self,
        name: str,
        episode: Episode,
        grids: Mapping[str, Sequence[Options]],
        seeds: int,
        **fixed: Any,
    ) -> dict[str, Options]:
        """Each method's options of least regret, from grids of one size, on unreported seeds."""
        if len({len(grid) for grid in grids.values()}) != 1:
            raise ValueError("every method must get a grid of the same size.")
        points = {
            method: {
                f"{method} {i}": options
                for i, options in enumerate(grid[:2] if self.quick else grid)
            }
            for method, grid in grids.items()
        }
        tried = {
            label: options | fixed for grid in points.values() for label, options in grid.items()
        }
        regret = (
            self.run(f"{name}-tuning", episode, tried, seeds, TUNING_SEEDS)
            .groupby("method")["regret"]
            .mean()
        )
        best = {method: grid[regret[list(grid)].idxmin()] for method, grid in points.items()}
        (self.out / f"{name}-tuned.json").write_text(json.dumps(best, indent=1))
        return best

    def report(self, name: str, table: pd.DataFrame) -> None:
        """Save a table and print it. A quick study prints one line for each of its tables."""
        table.to_csv(self.out / f"{name}-summary.csv")
        if not self.quick:
            print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
            return
        if not self._has_reported:
            print(smoke_test.heading(self.out))
        self._has_reported = True
        print(smoke_test.line(name, table), flush=True)

    def _finish(
        self, name: str, episode: Episode, jobs: dict[str, tuple[Options, range]]
    ) -> dict[str, Rows]:
        checkpoint = self.out / f"{name}.checkpoint"
        lines = checkpoint.read_text().splitlines() if checkpoint.exists() else []
        done = dict(json.loads(line) for line in lines if line.endswith("}]]"))  # not a torn line
        if missing := {key: job for key, job in jobs.items() if key not in done}:
            # A forked worker starts at once, but only Linux forks safely with torch loaded.
            context = multiprocessing.get_context("fork" if os.path.exists("/proc") else "spawn")
            pool = ProcessPoolExecutor(self._workers, context, initializer=use_one_thread)
            try:
                tasks = {
                    pool.submit(_run_chunk, episode, *job): key for key, job in missing.items()
                }
                with checkpoint.open("a") as file:
                    for task in self._with_progress(name, as_completed(tasks), len(tasks)):
                        done[tasks[task]] = task.result()
                        file.write("\n" + json.dumps([tasks[task], task.result()]))
                        file.flush()
            finally:
                pool.shutdown(cancel_futures=True)
        return done

    def _with_progress(self, name: str, tasks: Iterable[Future], count: int) -> Iterable[Future]:
        """Show a bar. A quick study leaves none behind, as they would bury its summary."""
        console = Console(stderr=True)
        if self.quick and not console.is_terminal:
            return tasks
        return track(tasks, name, count, console=console, transient=self.quick)


def absolute(path: str) -> str:
    """Return a folder from the command line in a form that means the same from anywhere."""
    return str(Path(path).resolve())


def compare(table: pd.DataFrame, reference: str, value: str = "regret") -> pd.DataFrame:
    """Each method's mean, and its difference from and ratio to `reference` on the same seeds.

    Standard errors are paired, those of ratios by the delta method. Other columns are averaged.
    """
    by_seed = table.pivot(index="seed", columns="method", values=value)
    rows = {}
    for method, group in table.groupby("method", sort=False):
        ours = by_seed[method].dropna()
        theirs = by_seed[reference][ours.index].dropna()
        scale = theirs.mean() or float("nan")
        ratio = ours[theirs.index].mean() / scale
        rows[method] = {
            "seeds": len(ours),
            value: ours.mean(),
            "se": ours.sem(),
            "difference": (ours - theirs).mean(),
            "difference se": (ours - theirs).sem(),
            "ratio": ratio,
            "ratio se": (ours - ratio * theirs).sem() / scale,
            **group.drop(columns=["method", "seed", "budget", value], errors="ignore").mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def compare_by_budget(table: pd.DataFrame, reference: str) -> pd.DataFrame:
    summaries = {budget: compare(rows, reference) for budget, rows in table.groupby("budget")}
    return pd.concat(summaries, names=["budget"])


def use_one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def _run_chunk(episode: Episode, options: Options, seeds: range) -> Rows:
    with warnings.catch_warnings():
        # A grid of priors is bound to have some that are far off.
        warnings.filterwarnings("ignore", "the results lie far outside what prior=")
        return [{"seed": seed, **row} for seed in seeds for row in episode(options, seed)]
