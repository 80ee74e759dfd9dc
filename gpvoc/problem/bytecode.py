"""What a function's code does and names, apart from where it stands and how it is laid out."""

import dis
import sys
import sysconfig
from bisect import bisect_left
from functools import lru_cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

# These instructions depend on the layout of the lines, or on how a name was imported.
INCIDENTAL = {"NOP", "EXTENDED_ARG", "PUSH_NULL"}
LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]), "<frozen")
HEAP_TYPE = 1 << 9  # the flag of a class that a `class` statement made


class Reading(NamedTuple):
    """A piece of code, with the functions and comprehensions inside it.

    Attributes:
        instructions: They have no line numbers, docstring, or names of local variables.
        globals: The global variables that it reads.
        names: Every name and every constant text in it, which includes the attributes it reads.
        assigned: The attributes that it assigns to.
    """

    instructions: tuple[Any, ...]
    globals: frozenset[str]
    names: frozenset[str]
    assigned: frozenset[str]


@lru_cache(maxsize=2**12)
def read(code: CodeType) -> Reading:
    kept = [step for step in dis.get_instructions(code) if step.opname not in INCIDENTAL]
    offsets = [step.offset for step in kept]
    instructions = []
    globals_read: set[str] = set()
    names = set(code.co_names)
    assigned = {step.argval for step in kept if step.opname == "STORE_ATTR"}
    for step in kept:
        operand = step.argval
        if isinstance(operand, CodeType):
            inner = read(operand)
            operand = inner.instructions
            globals_read |= inner.globals
            names |= inner.names
            assigned |= inner.assigned
        elif step.opcode in dis.hasjrel:
            operand = bisect_left(offsets, operand)
        elif step.opcode in dis.haslocal or step.opcode in dis.hasfree:
            operand = step.arg
        elif step.opname == "KW_NAMES":
            operand = code.co_consts[step.arg or 0]
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            globals_read.add(operand)
        elif isinstance(operand, str):
            names.add(operand)
        instructions.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand))
    return Reading(tuple(instructions), *map(frozenset, (globals_read, names, assigned)))


def is_installed(thing: Any) -> bool:
    """Return whether a function, a class or a module belongs to Python, gpvoc or a library."""
    if isinstance(thing, ModuleType):
        file = getattr(thing, "__file__", None)
        if file is None:  # it is built in, or it is a notebook or a bare folder of modules
            return thing.__name__ != "__main__" and not hasattr(thing, "__path__")
    elif isinstance(thing, type):
        if not thing.__flags__ & HEAP_TYPE:
            return True
        module = sys.modules.get(thing.__module__)
        return module is not None and module.__name__ != "builtins" and is_installed(module)
    else:
        file = thing.__code__.co_filename
    return file.startswith(LIBRARY_FOLDERS) or "site-packages" in file or "dist-packages" in file
