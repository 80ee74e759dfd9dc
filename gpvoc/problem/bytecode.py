"""What a function's code does and names, apart from where it stands and how it is laid out."""

import dis
import sys
import sysconfig
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

# These instructions depend on the layout of the lines, or on how a name was imported.
INCIDENTAL = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL"}
ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME"}
LOADS = ("LOAD_FAST", "LOAD_DEREF", "IMPORT_FROM", *ATTRIBUTE_LOADS, *GLOBAL_LOADS)
# Code with one of these names may read attributes that it does not name.
REFLECTION = {"vars", "getattr", "attrgetter", "__dict__", "asdict", "astuple", "locals", "eval"}
LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]), "<frozen")
HEAP_TYPE = 1 << 9  # the flag of a class that a `class` statement made

Steps = list[dis.Instruction]


@dataclass
class Uses:
    """What some code does with the values that it loads.

    A value is known by the last name on the way to it, so `cfg`, `self.cfg` and `run["cfg"]` are
    all `cfg`. Two values of one name share their uses, which can only make more of them count.

    Attributes:
        names: The variables and attributes that the code reads.
        texts: Its constant texts, any of which may name an attribute too.
        keys: `("cfg", "best")` for `cfg["best"]` or `cfg.get("best")`.
        opened: The names of which it reads an attribute, as `cfg` in `cfg.items()`.
        passed: The names that it uses in any other way, as `cfg` in `f(cfg)` or `cfg[key]`.
        reflection: The means that it has of reading attributes without naming them.
    """

    names: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    keys: set[tuple[str, str]] = field(default_factory=set)
    opened: set[str] = field(default_factory=set)
    passed: set[str] = field(default_factory=set)
    reflection: set[str] = field(default_factory=set)

    def add(self, other: "Uses") -> None:
        for kind, found in vars(other).items():
            vars(self)[kind] |= found


class Import(NamedTuple):
    """An import statement: `from ..a import b` has the module `a`, the names `b` and level 2."""

    module: str
    names: tuple[str, ...]
    level: int


class Reading(NamedTuple):
    """A piece of code, with the functions and comprehensions inside it.

    Attributes:
        instructions: They have no line numbers, docstring, or names of local variables.
        globals: The global variables that it reads.
    """

    instructions: tuple[Any, ...]
    globals: frozenset[str]
    imports: tuple[Import, ...]
    uses: Uses


@lru_cache(maxsize=2**12)
def read(code: CodeType) -> Reading:
    steps = [step for step in dis.get_instructions(code) if step.opname not in INCIDENTAL]
    offsets = [step.offset for step in steps]
    instructions = []
    globals_read: set[str] = set()
    imports: list[Import] = []
    uses = _uses(steps)
    for place, step in enumerate(steps):
        operand = step.argval
        if isinstance(operand, CodeType):
            inner = read(operand)
            operand = inner.instructions
            globals_read |= inner.globals
            imports += inner.imports
            uses.add(inner.uses)
        elif step.opcode in dis.hasjrel:
            operand = bisect_left(offsets, operand)
        elif step.opcode in dis.haslocal or step.opcode in dis.hasfree:
            operand = step.arg
        elif step.opname == "KW_NAMES":
            operand = code.co_consts[step.arg or 0]
        elif step.opname in GLOBAL_LOADS:
            globals_read.add(operand)
        elif step.opname == "IMPORT_NAME":  # the two steps before it load its level and its names
            imports.append(Import(operand, steps[place - 1].argval or (), steps[place - 2].argval))
        instructions.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand))
    return Reading(tuple(instructions), frozenset(globals_read), tuple(imports), uses)


def _uses(steps: Steps) -> Uses:
    """Tell how each loaded value is used, by the few steps that follow its loading."""
    uses = Uses()
    for place, step in enumerate(steps):
        if step.opname == "LOAD_CONST":
            constants = step.argval if isinstance(step.argval, tuple | frozenset) else [step.argval]
            uses.texts.update(text for text in constants if isinstance(text, str))
        if not any(load in step.opname for load in LOADS):
            continue
        # From Python 3.13, one step may load two variables.
        *others, name = step.argval if isinstance(step.argval, tuple) else [step.argval]
        uses.passed.update(others)
        after = steps[place + 1 :]
        if step.opcode in dis.hasname:
            uses.names.add(name)
        if name == "getattr" and (attribute := _attribute_asked_for(after)):
            uses.passed.add(attribute)
        elif name in REFLECTION and step.opcode in dis.hasname:
            uses.reflection.add(name)
        while lookup := _lookup(after):
            key, length = lookup
            uses.keys.add((name, key))
            name = key
            after = after[length:]
        if after[0].opname in ATTRIBUTE_LOADS:
            uses.opened.add(name)
        elif not _is_kept_as(name, after):
            uses.passed.add(name)
    return uses


def _lookup(steps: Steps) -> tuple[str, int] | None:
    """Return the key and the number of steps, if they begin with `["key"]` or `.get("key")`."""
    if _is_text(steps[0]):
        # `cfg["calls"] += 1` copies the dictionary and the key first. From Python 3.14, a
        # subscript is a binary operation.
        if steps[1].opname in ("BINARY_SUBSCR", "STORE_SUBSCR") or steps[1].argrepr == "[]":
            return steps[0].argval, 2
        if [(step.opname, step.arg) for step in steps[1:3]] == [("COPY", 2), ("COPY", 2)]:
            return steps[0].argval, 1
    is_get = steps[0].opname in ATTRIBUTE_LOADS and steps[0].argval == "get"
    if is_get and (length := _text_and_default(steps[1:], earlier=0)):
        return steps[1].argval, 1 + length
    return None


def _attribute_asked_for(steps: Steps) -> str | None:
    """Return `verbose` for the steps after `getattr` in `getattr(self.args, "verbose", False)`."""
    place = 1
    while place < len(steps) and steps[place].opname in ATTRIBUTE_LOADS:
        place += 1
    if steps[0].opname.startswith(LOADS) and _text_and_default(steps[place:], earlier=1):
        return steps[place].argval
    return None


def _text_and_default(steps: Steps, earlier: int) -> int:
    """Return how many steps end a call with a constant text and perhaps a default, or else 0.

    Args:
        earlier: The number of the call's arguments before the text.
    """
    if steps and _is_text(steps[0]):
        for count, step in enumerate(steps[1:3], 1):
            if step.opname == "CALL" and step.arg == earlier + count:
                return count + 1
    return 0


def _is_kept_as(name: str, steps: Steps) -> bool:
    """Return whether the steps only store a value under its own name, as `self.cfg = cfg` does."""
    stores = [(step.opname, step.argval) for step in steps[1:2]] == [("STORE_ATTR", name)]
    return stores and steps[0].opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and steps[0].arg == 0


def _is_text(step: dis.Instruction) -> bool:
    return step.opname == "LOAD_CONST" and isinstance(step.argval, str)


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
