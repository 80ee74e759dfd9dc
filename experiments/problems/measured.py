"""Reading the files of measured data. `docs/data.md` says how to get each one."""

import json
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

_FCNET = (
    "activation_fn_1 activation_fn_2 batch_size dropout_1 dropout_2 init_lr lr_schedule"
    " n_units_1 n_units_2 loss"
)
_MOLECULE = (
    "MolWt MolLogP TPSA NumHDonors NumHAcceptors NumRotatableBonds RingCount NumAromaticRings"
    " FractionCSP3 NumHeteroatoms HeavyAtomCount"
)
_TILES = "block_size_x block_size_y tile_size_x tile_size_y"
# The columns that are read from each file, in the order in which the studies use them.
COLUMNS = {
    "crossed_barrel.csv": "n theta r t toughness",
    "direct_arylation.csv": "Base_SMILES Ligand_SMILES Solvent_SMILES Concentration Temp_C yield",
    "edboplus_yield_cost.csv.gz": "base ligand solvent concentration temperature yield cost",
    "oer_plate_a.csv.gz": "ni fe co mn ce la overpotential",
    "gb1.csv.gz": "sequence fitness",
    "tfbind8_six6.csv.gz": "sequence score",
    "fcnet_naval.csv.gz": _FCNET,
    "fcnet_protein.csv.gz": _FCNET,
    "nasbench201_cifar10.csv.gz": "op0 op1 op2 op3 op4 op5 accuracy",
    "nmt_sw_en.csv.gz": "bpe layers embed hidden heads learning_rate bleu decode_time",
    "kernel_convolution_a6000.csv": f"{_TILES} read_only use_padding use_shmem time_ms",
    "gpu_dedispersion_a100.csv.gz": f"{_TILES} tile_stride_x tile_stride_y time_ms",
    "sw_storm_wordcount.csv.gz": (
        "spouts max_spout spout_wait splitters counters netty_min_wait throughput latency"
    ),
    "fidelities/assay_aid1445.csv.gz": f"{_MOLECULE} cost=0.065 cost=1",
    "fidelities/freesolv.csv.gz": f"{_MOLECULE} cost=0.1 cost=1",
    "fidelities/cofs.csv.gz": (
        "pore_diameter void_fraction surface_area density B O C H Si N S P halogens metals"
        " cost=0.072 cost=1"
    ),
    "fidelities/steplaw.csv.gz": "log2_lr bs cost=0.032 cost=0.128 cost=1",
    "fidelities/taskset_gru.csv.gz": (
        "learning_rate beta1 beta2 epsilon l1 l2 linear_decay exponential_decay"
        " cost=0.02 cost=0.16 cost=1"
    ),
}
# Those that hold names. All others must hold numbers.
TEXT_COLUMNS = (
    "Base_SMILES Ligand_SMILES Solvent_SMILES base ligand solvent sequence"
    " activation_fn_1 activation_fn_2 lr_schedule op0 op1 op2 op3 op4 op5"
)
MAY_BE_EMPTY = ("time_ms",)  # where a kernel failed
NAS_MACRO = "nas_bench_macro.json"
PROMPTS = "prompt_scores.csv.gz"


class UnusableData(SystemExit):
    """Ends a study with a message and no traceback, also when it is raised in a worker."""


def read(folder: str, file: str) -> pd.DataFrame:
    """Return a file's `COLUMNS`. Others, such as a row number, are not taken for settings."""
    columns = COLUMNS[file].split()
    path = Path(folder, file)
    rows = _read_csv(path, columns)[columns]
    for name, cells in rows.items():
        if name not in TEXT_COLUMNS.split() and not pd.api.types.is_numeric_dtype(cells):
            raise _unusable(path, f"has something other than numbers in the column {name!r}")
        if name not in MAY_BE_EMPTY and cells.isna().any():
            raise _unusable(path, f"has an empty cell in the column {name!r}")
    return rows


def prompt_scores(folder: str) -> pd.DataFrame:
    """Return `[prompts, questions]`, with 1 for a right answer and 0 for a wrong one."""
    path = Path(folder, PROMPTS)
    scores = _read_csv(path, ["candidate"]).set_index("candidate")
    if scores.empty or not scores.isin([0, 1]).all(axis=None):
        raise _unusable(path, "must have a 0 or 1 for each prompt and question")
    return scores.astype(float)


def nas_macro(folder: str) -> pd.DataFrame:
    """Return a row for each training of a network: its eight layers' blocks, and its accuracy."""
    path = Path(folder, NAS_MACRO)
    _require(path)
    try:
        records: Any = json.loads(path.read_bytes())
        rows = [(*key, value) for key in sorted(records) for value in records[key]["test_acc"]]
        return pd.DataFrame(rows, columns=[*(f"layer {i}" for i in range(8)), "accuracy"])
    except (ValueError, KeyError, TypeError):
        raise _unusable(path, "must be JSON with a list `test_acc` for each network") from None


def _read_csv(path: Path, columns: list[str]) -> pd.DataFrame:
    _require(path)
    try:
        # Only an empty cell is missing. Words such as "None" are the names of options.
        rows = pd.read_csv(path, keep_default_na=False, na_values=[""])
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise _unusable(path, f"cannot be read as CSV ({error})") from None
    if missing := [name for name in columns if name not in rows]:
        raise _unusable(path, f"lacks the columns {missing}")
    if rows.empty:
        raise _unusable(path, "has no rows")
    return rows


def _require(path: Path) -> None:
    if not path.is_file():
        raise _unusable(path, "is missing")


def _unusable(path: Path, fault: str) -> UnusableData:
    return UnusableData(f"{path} {fault}. docs/data.md says how to get it, and what it must hold.")
