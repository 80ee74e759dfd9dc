"""The JSON form of a prior. It names classes from a fixed list, and never runs what it reads."""

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import Module, kernels, means
from gpytorch.constraints import Interval
from gpytorch.priors import Prior as HyperparameterPrior
from torch import Tensor

from gpvoc.arrays import on_cpu
from gpvoc.errors import DataError
from gpvoc.files import replace_file
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.hyperparameters import working_copy
from gpvoc.gp.isolation import OwnDraws
from gpvoc.gp.kernels import WhiteKernel

FORMAT = "gpvoc-prior"
VERSION = 4
MAX_BYTES = 16 * 2**20

# The classes that a file can rebuild, with the options of their constructors.
OPTIONS: dict[type, tuple[str, ...]] = {
    means.ZeroMean: (),
    means.ConstantMean: (),
    means.LinearMean: (),
    DesignKernel: ("columns", "variances", "factors"),
    WhiteKernel: ("variance",),
    kernels.AdditiveKernel: (),
    kernels.ProductKernel: (),
    kernels.ScaleKernel: (),
    kernels.ConstantKernel: (),
    kernels.CosineKernel: (),
    kernels.LinearKernel: ("ard_num_dims",),
    kernels.MaternKernel: ("ard_num_dims", "nu"),
    kernels.PeriodicKernel: ("ard_num_dims",),
    kernels.PiecewisePolynomialKernel: ("ard_num_dims", "q"),
    kernels.PolynomialKernel: ("power",),
    kernels.RBFKernel: ("ard_num_dims",),
    kernels.RQKernel: ("ard_num_dims",),
    kernels.SpectralMixtureKernel: ("ard_num_dims", "num_mixtures"),
}
BY_NAME = {kind.__name__: kind for kind in OPTIONS}

Description = dict[str, Any]


class MismatchError(DataError):
    """The file is not damaged, but needs a kernel or a mean that the user has not passed."""


@on_cpu()
def describe(module: Module) -> Description:
    """Return a mean or a kernel as plain data.

    A class in `OPTIONS` can be rebuilt from this. Of any other class only the numbers are kept.
    """
    values = {
        name: (raw if constraint is None else constraint.transform(raw)).tolist()
        for name, raw, constraint in _parameters(module)
    }
    description = {"type": type(module).__name__, "options": _options(module), "values": values}
    if type(module) in OPTIONS:
        return description | {"parts": [describe(part) for part in parts_of(module)]}
    return description | {"parts": [], "buffers": dict(_buffers(module))}


@on_cpu()
def rebuild(description: Description, own: Module | None = None) -> Module:
    """Return the module that was described; or a copy of the user's `own`, with its numbers."""
    json.dumps(description, allow_nan=False)  # This raises if any number is not finite.
    module = _construct(description) if own is None else working_copy(own)
    if description["type"] == "ScaleKernel" and not isinstance(module, kernels.ScaleKernel):
        module = kernels.ScaleKernel(module)  # The fit added this scale too.
    _restore(description, module.double())
    return module


def _construct(description: Description) -> Module:
    if "buffers" in description:
        raise MismatchError(
            f"it has the numbers of a {description['type']}, but not its code; pass the kernel or "
            "the mean that it was made with, as in Prior.load(path, kernel=MyKernel())"
        )
    options = {name: value for name, value in description["options"].items() if value is not None}
    active_dims = options.pop("active_dims", None)
    parts = map(_construct, description["parts"])
    with OwnDraws():  # Some constructors draw their first values at random.
        module = BY_NAME[description["type"]](*parts, **options)
    if active_dims is not None:
        module.active_dims = torch.tensor(active_dims, dtype=torch.int64)
    return module


@torch.no_grad()
def _restore(description: Description, module: Module) -> None:
    kind = description["type"]
    values = description["values"]
    parts = parts_of(module)
    ours = json.loads(json.dumps(_options(module)))
    saved = kind, len(description["parts"]), sorted(values), description["options"]
    given = type(module).__name__, len(parts), sorted(name for name, _, _ in _parameters(module))
    if saved[:3] != given or any(v not in (None, ours.get(n)) for n, v in saved[3].items()):
        raise MismatchError(f"it has a {kind} with {saved[1:]}, but got {(*given, ours)}")
    _check_active_dims(description, module)
    for name, raw, constraint in _parameters(module):
        value = torch.tensor(values[name], dtype=torch.float64)
        if value.numel() != raw.numel():
            raise MismatchError(f"its {kind} has {value.numel()} of {name}, not {raw.numel()}")
        value = value if constraint is None else constraint.inverse_transform(value)
        if value.isnan().any():
            raise MismatchError(f"its {kind} has a {name} of {values[name]}, outside {constraint}")
        raw.copy_(value.reshape(raw.shape))
    for name, numbers in description.get("buffers", {}).items():
        path, _, attribute = name.rpartition(".")
        module.get_submodule(path).register_buffer(attribute, torch.from_numpy(np.array(numbers)))
    for part, own in zip(description["parts"], parts, strict=True):
        _restore(part, own)


def _check_active_dims(description: Description, module: Module) -> None:
    """Raise unless a module, and any kernel inside a custom one, reads the saved one's features."""
    saved = {"active_dims": description["options"].get("active_dims")}
    saved |= description.get("buffers", {})
    kernels_inside = module.named_modules() if "buffers" in description else [("", module)]
    for path, part in kernels_inside:
        if isinstance(part, kernels.Kernel):
            theirs = saved.get(f"{path}.active_dims".removeprefix("."))
            ours = None if part.active_dims is None else part.active_dims.tolist()
            if theirs != ours:
                raise MismatchError(
                    f"its {type(part).__name__} has active_dims={theirs}, but got {ours}; pass the "
                    "kernel that it was made with, which compares the same features"
                )


def _options(module: Module) -> dict[str, Any]:
    options = {name: getattr(module, name) for name in OPTIONS.get(type(module), ())}
    if type(module) is means.LinearMean:
        options = {"input_size": len(module.weights), "bias": module.bias is not None}
    if getattr(module, "active_dims", None) is not None:
        options["active_dims"] = module.active_dims.tolist()
    return options


def parts_of(module: Module) -> list[Module]:
    if type(module) is kernels.ScaleKernel:
        return [module.base_kernel]
    return list(getattr(module, "kernels", ())) if type(module) in OPTIONS else []


def _parameters(module: Module) -> Iterator[tuple[str, Tensor, Interval | None]]:
    """Return the name, raw value and constraint of each parameter that is not one of a part's."""
    for name, raw, constraint in module.named_parameters_and_constraints():
        if "." not in name or type(module) not in OPTIONS:
            yield name.removeprefix("raw_"), raw, constraint


def _buffers(module: Module) -> Iterator[tuple[str, Any]]:
    """Return the state that is not parameters, such as a batch norm's, by name."""
    for path, part in module.named_modules():
        if not isinstance(part, Interval | HyperparameterPrior):
            for name, buffer in part.named_buffers(path, recurse=False):
                yield name, buffer.tolist()


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, **fields}
    try:
        content = (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
    except ValueError:
        raise DataError(
            "the prior cannot be saved, as some of its numbers are not finite."
        ) from None
    if len(content) > MAX_BYTES:
        raise DataError(f"the prior is past the limit of {MAX_BYTES // 2**20} MiB for a saved one.")
    replace_file(path, content)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(f"{path} is past the limit of {MAX_BYTES // 2**20} MiB for a prior.")
    try:
        document = json.loads(content)  # Given bytes, it detects UTF-16 and byte-order marks.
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
