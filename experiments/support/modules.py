"""Problems that are not part of gpvoc, from a Python file."""

import importlib.util
import sys
from functools import cache
from pathlib import Path
from types import ModuleType


def absolute(path: str) -> str:
    return str(Path(path).resolve())


@cache
def load(path: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location("outside_problems", path)
    if spec is None or spec.loader is None:
        sys.exit(f"{path} is not a Python file.")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
