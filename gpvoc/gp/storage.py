"""The JSON form of a prior. It names classes from a fixed list, and never runs what it reads."""

import json
import os
from typing import Any

import torch
from gpytorch import Module, kernels, means

from gpvoc.errors import DataError
from gpvoc.files import replace_file
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.kernels import WhiteKernel

FORMAT, VERSION = "gpvoc-prior", 3
MAX_BYTES = 16 * 2**20

# For each class: its constructor's options, and its hyperparameters as the user sees them.
# Raw parameters are left out, as they mean nothing without GPyTorch's constraints.
SAVED: dict[type, tuple[tuple[str, ...], tuple[str, ...]]] = {
    means.ZeroMean: ((), ()),
    means.ConstantMean: ((), ("constant",)),
    means.LinearMean: ((), ("weights", "bias")),
    DesignKernel: (("columns", "variances", "factors"), ()),
    WhiteKernel: (("variance",), ()),
    kernels.AdditiveKernel: ((), ()),
    kernels.ProductKernel: ((), ()),
    kernels.ScaleKernel: ((), ("outputscale",)),
    kernels.ConstantKernel: ((), ("constant",)),
    kernels.CosineKernel: ((), ("period_length",)),
    kernels.LinearKernel: (("ard_num_dims",), ("variance",)),
    kernels.MaternKernel: (("ard_num_dims", "nu"), ("lengthscale",)),
    kernels.PeriodicKernel: (("ard_num_dims",), ("lengthscale", "period_length")),
    kernels.PiecewisePolynomialKernel: (("ard_num_dims", "q"), ("lengthscale",)),
    kernels.PolynomialKernel: (("power",), ("offset",)),
    kernels.RBFKernel: (("ard_num_dims",), ("lengthscale",)),
    kernels.RQKernel: (("ard_num_dims",), ("lengthscale", "alpha")),
    kernels.SpectralMixtureKernel: (
        ("ard_num_dims", "num_mixtures"),
        ("mixture_weights", "mixture_means", "mixture_scales"),
    ),
}
BY_NAME = {kind.__name__: kind for kind in SAVED}


def describe(module: Module) -> dict[str, Any]:
    if type(module) not in SAVED:
        raise DataError(
            f"a prior with a {type(module).__name__} cannot be saved; "
            f"those that can are made of {', '.join(BY_NAME)}."
        )
    option_names, value_names = SAVED[type(module)]
    options = {name: getattr(module, name) for name in option_names}
    values = {name: getattr(module, name) for name in value_names}
    if isinstance(module, means.LinearMean):
        options = {"input_size": len(module.weights), "bias": module.bias is not None}
    if isinstance(module, kernels.ScaleKernel):
        parts = [module.base_kernel]
    else:
        parts = getattr(module, "kernels", [])
        if getattr(module, "active_dims", None) is not None:
            options["active_dims"] = module.active_dims.tolist()
    return {
        "type": type(module).__name__,
        "options": options,
        "values": {name: value.tolist() for name, value in values.items() if value is not None},
        "parts": [describe(part) for part in parts],
    }


def rebuild(description: dict[str, Any]) -> Module:
    kind = BY_NAME[description["type"]]
    json.dumps(description["options"], allow_nan=False)  # refuses infinities at any depth
    with torch.random.fork_rng(devices=[]):  # some constructors draw their first values
        module = kind(*map(rebuild, description["parts"]), **description["options"]).double()
    for name in SAVED[kind][1]:
        if getattr(module, name) is not None:
            value = torch.tensor(description["values"][name], dtype=torch.float64)
            if not value.isfinite().all():
                raise ValueError(f"{name} is {value.tolist()}")
            module.initialize(**{name: value})
    return module


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, **fields}
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    replace_file(path, text.encode())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(f"{path} is past the limit of {MAX_BYTES // 2**20} MiB for a prior.")
    try:
        document = json.loads(content)  # from bytes, it detects UTF-16 and byte-order marks
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a saved prior: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved prior; make one with Prior.save or `gpvoc fit`.")
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('version')!r}, and this gpvoc reads "
            f"versions up to {VERSION}; upgrade gpvoc."
        )
    if document["version"] < 3:
        document |= {"targets": document.get("report") and "returns", "warped": None}
    return document
