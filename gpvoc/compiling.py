"""Compiling with Numba, and keeping the machine code for as long as its sources stay the same."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

PACKAGE = Path(__file__).parent
IMPORT = re.compile(r"^from gpvoc\.([\w.]+) import ([\w, ]*)", re.MULTILINE)
IN_PLACE: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "reassoc", "nsz"}}

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """Numba's cache, where a file that is stale or unwritable only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba only watches a function's own file, but compiles in what it uses from others.
        self._cache_file._source_stamp = _stamp(Path(function.__code__.co_filename))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        except Exception:
            with suppress(OSError):
                self.flush()
        _say_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


@cache
def _stamp(file: Path) -> str:
    """Return a digest of a file, and of all that it imports from this package in any way."""
    files = [file]
    for importer in files:  # the list grows as the loop runs
        files += [other for other in _imported_by(importer) if other not in files]
    return hashlib.sha256(b"".join(map(_source, files))).hexdigest()


@cache
def _imported_by(file: Path) -> list[Path]:
    found = []
    for module, names in IMPORT.findall(_source(file).decode()):
        folder = PACKAGE.joinpath(*module.split("."))
        found += [folder.with_suffix(".py"), *(folder / f"{name}.py" for name in names.split(", "))]
    return [path for path in found if path.is_file()]


@cache
def _source(file: Path) -> bytes:
    return file.read_bytes()


@cache
def _say_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("gpvoc is compiling; later runs start sooner.", file=sys.stderr)


def compiled(function: Function, **options: Any) -> Function:
    """Compile with Numba, keeping the machine code on disk if any cache folder is writable."""
    # Options left unset would be inherited from whichever caller happens to compile first.
    options = {"error_model": "numpy", "fastmath": False, "_nrt": True, **options}
    dispatcher = numba.njit(**options)(function)
    with suppress(OSError, RuntimeError):  # there is no source, or no folder is writable
        dispatcher._cache = _ForgivingCache(function)
    return cast(Function, dispatcher)


def in_place(function: Function) -> Function:
    """Compile an inner loop that allocates nothing: no reference counts, and sums in any order."""
    return compiled(function, **IN_PLACE)


def inner(function: Function) -> Function:
    """Compile a part of an `in_place` loop once, and have LLVM put it into its callers."""
    return compiled(function, **IN_PLACE, forceinline=True)


def without_gil(function: Function) -> Function:
    """Compile an `in_place` loop that several threads may run at once."""
    return compiled(function, **IN_PLACE, nogil=True)


def inlined(function: Function) -> Function:
    """Compile a function into its callers."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
