"""The command `gpvoc fit`, which learns a prior from a table."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
from rich.console import Console

from gpvoc.errors import DataError
from gpvoc.extensions.designs.space.encoding import Encoding
from gpvoc.files import printable
from gpvoc.gp.fit import fit_prior
from gpvoc.problem.options import is_numeric
from gpvoc.tables.record import Table

MAX_NUMBERS = 50_000_000


def fit_table(table: Table, output: Path, as_json: bool) -> None:
    for note in table.notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    choices = table.choices()
    encode = Encoding(choices)
    if len(table.designs) * len(encode.names) > MAX_NUMBERS:
        raise DataError(
            f"{len(table.designs):,} rows of {len(encode.names):,} features pass the limit of "
            f"{MAX_NUMBERS:,} numbers; choose fewer columns."
        )
    with Console(stderr=True).status("fitting"):
        prior = fit_prior(
            np.array([encode(dict(zip(choices, design, strict=True))) for design in table.designs]),
            table.outcomes,
        )
    prior.feature_names = encode.names
    prior.save(output)

    report = prior.report
    assert report is not None
    if as_json:
        summary = {"features": encode.names, "noise": prior.noise, "skipped_rows": table.skipped}
        print(json.dumps(asdict(report) | summary | {"warnings": table.notes}))
        return
    print(f"Fitted {report.returns} rows, {report.points} designs; skipped {len(table.skipped)}")
    for name, options in choices.items():
        span = (
            f"{options[0]:g} to {options[-1]:g}"
            if is_numeric(options)
            else f"{len(options)} categories"
        )
        print(f"  {name!r}: {span}")
    print(f"Noise: {prior.noise**0.5:.4g} (standard deviation)")
    print(
        f"Cross-validated error: {report.rmse:.4g}, against {report.baseline_rmse:.4g} for the mean"
    )
    print(f"90% intervals cover {report.coverage:.1%} of held-out outcomes")
    print(f"Saved {output}")
