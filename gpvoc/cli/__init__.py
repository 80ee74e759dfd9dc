"""The command line. Commands import their work when they run, so that `--help` is instant."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Context, Option

from gpvoc import __version__
from gpvoc.cli.asking import answered_by_commands
from gpvoc.errors import GpvocError

EXTRAS = {"gymnasium": "gym", "pyspiel": "spiel", "matplotlib": "plot"}

app = typer.Typer(
    help="Monte Carlo tree search that spends each rollout by its value of computation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
AsJson = Annotated[bool, Option("--json", help="Print one JSON document, for scripts.")]

File = Annotated[Path, Argument(help="A CSV, TSV or xlsx table with a header, up to 32 MiB.")]
Columns = Annotated[
    list[str] | None,
    Option("--column", "-c", help="A setting; repeat it for each. By default the cells tell."),
]
Ignore = Annotated[list[str] | None, Option(help="A column that is no setting; repeat it.")]
Tabs = Annotated[list[str] | None, Option("--tab", help="A workbook's tab to read; repeat it.")]
Categorical = Annotated[
    list[str] | None, Option(help="A column whose numbers are only names; repeat it.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark, '.' or ',', if it is unclear.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, such as cp1251.")]
MatchCase = Annotated[
    bool,
    Option("--match-case", help="Keep texts apart that differ in case, width or a final period."),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpvoc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None: ...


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
    horizon: Annotated[int | None, Option(min=1, help="Steps to look ahead in a gym:ID.")] = None,
) -> None:
    """Play one episode, showing each decision."""
    from gpvoc import Planner, Prior
    from gpvoc.cli.episodes import start
    from gpvoc.cli.play import play

    episode = start(problem, seed, board, horizon)
    planner = Planner(
        episode.problem, policy, depth, Prior.load(prior) if prior else None, seed=seed
    )
    play(problem, episode, planner, budget, max_steps, as_json)


@app.command()
def fit(
    context: Context,
    file: File,
    targets: Annotated[list[str], Option("--target", help="The column of outcomes.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to save the prior.")] = Path(
        "prior.json"
    ),
    columns: Columns = None,
    ignore: Ignore = None,
    tabs: Tabs = None,
    categorical: Categorical = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    match_case: MatchCase = False,
    as_json: AsJson = False,
) -> None:
    """Learn a prior from a table of designs and outcomes."""
    from gpvoc.cli import outputs
    from gpvoc.tables.request import Format
    from gpvoc.tables.table import read_table

    if len(set(targets)) > 1:
        raise ValueError(
            f"a prior is of one outcome, but --target names {len(set(targets))}; "
            "fit each in turn, and leave the others out with --ignore."
        )
    outputs.check_place(output, [file], "prior")
    outputs.check_replaces_a_prior(output)
    form = Format(categorical or (), decimal, encoding, match_case, ignore or (), tabs or ())
    with answered_by_commands(context):
        table = read_table(file, targets[0], columns, form)

    from gpvoc.cli.fitting import fit_table

    fit_table(table, output, as_json)


@app.command()
def suggest(
    context: Context,
    file: File,
    targets: Annotated[
        list[str],
        Option("--target", help="An outcome, such as yield, cost:min, 'purity:>=95'; repeat it."),
    ],
    count: Annotated[
        int, Option("-n", "--count", min=1, max=1000, help="Experiments to propose.")
    ] = 8,
    output: Annotated[Path | None, Option("--output", "-o", help="Where to save them.")] = None,
    minimise: Annotated[bool, Option("--minimise", help="Seek the lowest outcome.")] = False,
    seed: Annotated[int, Option(min=0, help="Another seed gives another batch.")] = 0,
    ranges: Annotated[
        list[str] | None, Option("--range", help="Such as heat=20:90, or heat=20:90:5; repeat it.")
    ] = None,
    values: Annotated[
        list[str] | None, Option("--values", help="Further ones, such as oven=gas,wood; repeat it.")
    ] = None,
    constraints: Annotated[
        list[str] | None,
        Option("--constraint", help="Such as 'a + b <= 100' or 'oven = gas'; repeat it."),
    ] = None,
    errors: Annotated[
        list[str] | None,
        Option("--error", help="A column of standard errors, or TARGET=COLUMN; repeat it."),
    ] = None,
    fidelity: Annotated[
        str | None,
        Option(help="A column of fidelities with their costs, such as method=coarse:1,fine:30."),
    ] = None,
    past: Annotated[
        list[Path] | None,
        Option(help="A related task's sheet, with the same columns, to learn from; repeat it."),
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Save a picture of progress and effects, or of the front.")
    ] = None,
    columns: Columns = None,
    ignore: Ignore = None,
    tabs: Tabs = None,
    categorical: Categorical = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    match_case: MatchCase = False,
    as_json: AsJson = False,
) -> None:
    """Propose the next experiments for a sheet. An outcome may be blank, 'failed' or 'running'."""
    from gpvoc.cli import outputs
    from gpvoc.cli.suggesting.flags import Flags
    from gpvoc.tables.request import Format
    from gpvoc.tables.table import read_table

    if output:
        outputs.check_place(output, [file, *(past or ())], "batch")
    if plot:
        outputs.check_place(plot, [file, *(past or ())], "plot")
        outputs.check_replaces_a_picture(plot)
    if output and plot and output.resolve() == plot.resolve():
        raise ValueError(f"--output and --plot are both {output}; choose two files.")
    form = Format(categorical or (), decimal, encoding, match_case, ignore or (), tabs or ())
    form = replace(form, errors=errors or (), fidelity=fidelity)
    flags = Flags(targets, ranges or (), values or (), constraints or (), minimise)
    with answered_by_commands(context):
        table = read_table(file, flags.request, columns, form)
    if output:
        outputs.check_replaces_a_batch(output, table)
    related = {str(path): flags.related_table(path, table, form) for path in past or ()}

    from gpvoc.cli.suggesting import report
    from gpvoc.cli.suggesting.campaign import next_batch

    campaign, designs = next_batch(table, flags, seed, related, count)
    report.suggest(campaign, designs, output, plot, as_json)


def main() -> None:
    # A console that cannot show a user's text must not stop the command.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # openpyxl warns of styles that saving would lose, but a user's workbook is only read. The
    # command owns its process, so it may set a filter where the library must not.
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    try:
        app(prog_name="gpvoc")
    except ModuleNotFoundError as error:
        if (missing := str(error.name).partition(".")[0]) not in EXTRAS:
            raise
        sys.exit(f"error: this needs {missing}; install gpvoc with its [{EXTRAS[missing]}] extra.")
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
    except (GpvocError, ValueError) as error:
        sys.exit(f"error: {error}")
