"""The checkout beside an earlier commit on every kind of problem, paired by seed."""

import argparse
import hashlib
import io
import shutil
import subprocess
import sys
import tarfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.support.cases import Case, all_cases
from experiments.support.figures import plot_reliability
from experiments.support.runner import (
    Episode,
    Options,
    Rows,
    Study,
    absolute,
    compare,
    use_one_thread,
)

ROOT = Path(__file__).parents[1]
RELEASE = "943f8e1"
HIGH_CLAIM = 0.8


def package_of(commit: str | None, out: Path) -> Path:
    """A folder with a copy of `gpvoc`, named after its contents so that its results stay valid."""
    if commit:
        git = ["git", "-C", str(ROOT)]
        name = subprocess.check_output([*git, "rev-parse", "--short", commit], text=True).strip()
        if not (out / name).exists():
            archive = subprocess.check_output([*git, "archive", name, "gpvoc"])
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(out / name, filter="data")
    else:
        sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("gpvoc/**/*.py")))
        name = f"checkout-{hashlib.sha1(sources).hexdigest()[:7]}"
        if not (out / name).exists():
            shutil.copytree(ROOT / "gpvoc", out / name / "gpvoc")
    shutil.copytree(ROOT / "experiments", out / name / "experiments", dirs_exist_ok=True)
    return out / name


def timed(episode: Episode, options: Options, seed: int) -> Rows:
    start = time.process_time()
    rows = episode(options, seed)
    return [row | {"seconds": time.process_time() - start} for row in rows]


def play(study: Study, cases: dict[str, Case], first: int) -> None:
    """Run the cases on whichever `gpvoc` this process has imported."""
    use_one_thread()
    for name, case in cases.items():
        case.episode(case.options, first)  # compiles and loads, before workers fork and are timed
        study.run(name, partial(timed, case.episode), {name: case.options}, case.seeds, first)


def summarise(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each case, and for each kind. `z` is the rise in loss in standard errors."""
    rows = {}
    for (kind, name), runs in table.groupby(["kind", "case"], sort=False):
        then, now = (row for _, row in compare(runs.iloc[:, 2:], "then", "loss").iterrows())
        rows[kind, name] = {
            "seeds": now["seeds"],
            "then": then["loss"],
            "now": now["loss"],
            "se": now["difference se"],
            "z": now["difference"] / now["difference se"] if now["difference se"] else 0.0,
            "ms then": 1000 * then["seconds"],
            "time": now["seconds"] / then["seconds"],
        }
    cases = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["kind", "case"])
    kinds = cases.groupby("kind", sort=False).agg(
        z=("z", lambda z: z.sum() / len(z) ** 0.5),
        time=("time", lambda ratios: np.exp(np.log(ratios).mean())),
        slowest=("time", "max"),
    )
    return cases, kinds


def reliability(table: pd.DataFrame) -> pd.DataFrame:
    """What was claimed and how often it was right: of all decisions, and of the high claims."""
    parts = {"all": table, "high": table[table["confidence"] >= HIGH_CLAIM]}
    figures = {
        label: part.groupby(["kind", "method"], sort=False).agg(
            n=("right", "count"), claimed=("confidence", "mean"), right=("right", "mean")
        )
        for label, part in parts.items()
    }
    return pd.concat(figures, axis=1).dropna(how="all")


def run_both(study: Study, arguments: argparse.Namespace, cases: dict[str, Case]) -> pd.DataFrame:
    """The two take turns on each kind, so that a change in the machine's load meets both."""
    out = study.out.resolve() / "scoreboard"
    folders = {"then": package_of(arguments.against, out), "now": package_of(None, out)}
    options = [f"--first={arguments.first}", f"--workers={arguments.workers}", "--out=."]
    options += ["--quick"] * study.quick + [f"--data={arguments.data}"] * bool(arguments.data)
    for kind in dict.fromkeys(case.kind for case in cases.values()):
        names = [name for name, case in cases.items() if case.kind == kind]
        command = [sys.executable, "-m", "experiments.scoreboard", "--play", *options, "--only"]
        for folder in folders.values():
            subprocess.run([*command, *names], cwd=folder, check=True)
    tables = {
        (case.kind, name, side): pd.read_csv(folder / ("quick" * study.quick) / f"{name}.csv")
        for name, case in cases.items()
        for side, folder in folders.items()
    }
    table = pd.concat(tables, names=["kind", "case", "side"]).drop(columns="method")
    return table.reset_index([0, 1, 2]).rename(columns={"side": "method"}).reset_index(drop=True)


def main() -> None:
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "--against": {"default": RELEASE, "help": "a commit"},
            "--data": {"type": absolute, "help": "holds the tables"},
            "--only": {"nargs": "+", "help": "names of kinds or cases"},
            "--first": {"type": int, "default": 0, "help": "the first seed"},
            "--play": {"action": "store_true", "help": argparse.SUPPRESS},
        },
    )
    cases = all_cases(arguments.data)
    known = {*cases, *(case.kind for case in cases.values())}
    if unknown := set(arguments.only or ()) - known:
        sys.exit(f"--only has {sorted(unknown)}; expected some of {sorted(known)}.")
    wanted = set(arguments.only or known)
    cases = {name: case for name, case in cases.items() if {name, case.kind} & wanted}
    if arguments.play:
        return play(study, cases, arguments.first)
    table = run_both(study, arguments, cases)
    for name, summary in zip(("scoreboard", "scoreboard-kinds"), summarise(table), strict=True):
        study.report(name, summary)
    if "confidence" in table:
        study.report("reliability", reliability(table))
        learnt = table.query("method == 'now' and kind != 'given prior'").dropna(subset="right")
        plot_reliability(learnt, study.out / "reliability.png")


if __name__ == "__main__":
    main()
