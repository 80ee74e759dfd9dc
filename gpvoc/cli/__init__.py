"""The command line. Commands import their work when they run, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gpvoc.errors import GpvocError

EXTRAS = {"gymnasium": "gym", "pyspiel": "spiel"}

app = typer.Typer(
    help="Monte Carlo tree search that spends each rollout by its value of computation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
AsJson = Annotated[bool, Option("--json", help="Print one JSON document, for scripts.")]


@app.command()
def plan(
    problem: Annotated[str, Argument(help="peg, bandit-tree, gym:ID or spiel:NAME.")],
    budget: Annotated[int, Option(min=0, help="Most rollouts for each move.")] = 128,
    policy: Annotated[
        str | None,
        Option(help="phi, psi, psi-ross, uct, voi, bayes-uct, thompson, halving or uniform."),
    ] = None,
    depth: Annotated[int | None, Option(min=1, help="Fix the frontier at this depth.")] = None,
    prior: Annotated[Path | None, Option(help="A saved prior, in place of a learnt one.")] = None,
    seed: Annotated[int, Option(min=0, help="For the problem and the planner.")] = 0,
    board: Annotated[str | None, Option(help="A peg board, such as 'oo.o/.oo./o..o'.")] = None,
    max_steps: Annotated[int, Option(min=1, help="End the episode after this many moves.")] = 500,
    as_json: AsJson = False,
) -> None:
    """Play one episode, showing each decision."""
    from gpvoc import Planner, Prior
    from gpvoc.cli.episodes import start
    from gpvoc.cli.play import play

    episode = start(problem, seed, board)
    planner = Planner(
        episode.problem, policy, depth, Prior.load(prior) if prior else None, seed=seed
    )
    play(problem, episode, planner, budget, max_steps, as_json)


@app.command()
def fit(
    file: Annotated[Path, Argument(help="A CSV, TSV or xlsx table with a header, up to 32 MiB.")],
    target: Annotated[str, Option(help="The column of outcomes.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to save the prior.")] = Path(
        "prior.json"
    ),
    columns: Annotated[
        list[str] | None,
        Option("--column", "-c", help="A column to use; repeat it. By default, all."),
    ] = None,
    categorical: Annotated[
        list[str] | None, Option(help="A column whose numbers are only names; repeat it.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, '.' or ',', if it is unclear.")
    ] = None,
    encoding: Annotated[str | None, Option(help="The file's encoding, such as cp1251.")] = None,
    match_case: Annotated[
        bool, Option("--match-case", help="Keep texts apart that differ in case.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Learn a prior from a table of designs and outcomes."""
    from gpvoc.tables.table import Format, read_table

    if output.exists() and output.samefile(file):
        raise ValueError(f"the prior would overwrite the table {file}; choose another --output.")
    if not output.parent.is_dir() or output.is_dir():
        raise ValueError(f"cannot save to {output}; expected a file in a folder that exists.")
    table = read_table(
        file, target, columns, Format(categorical or (), decimal, encoding, match_case)
    )

    from gpvoc.cli.fitting import fit_table

    fit_table(table, output, as_json)


def main() -> None:
    # A console that cannot show a user's text must not stop the command.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="gpvoc")
    except ModuleNotFoundError as error:
        if error.name not in EXTRAS:
            raise
        sys.exit(
            f"error: this needs {error.name}; install gpvoc with its [{EXTRAS[error.name]}] extra."
        )
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
    except (GpvocError, ValueError) as error:
        sys.exit(f"error: {error}")
