"""A fingerprint of what a problem or a function is made with, which is the same in every process.

A fingerprint has one part for each named value, as in `{"Price(best)": 2, "Price.payoff": "8c…"}`,
so that a difference can be named and a counter can be left out. A part is a number as it stands,
and a digest of anything else. The walk that finds the parts goes from

- a problem, to its constructor's arguments and to the methods that decide its results;
- a function, to its code, its defaults, and the closed-over and global variables that it reads;
- the user's own objects, classes and modules, to the attributes that some of that code names.
  So a script's `args.target` counts if its score reads it, and its `args.budget` does not.

A library's function or class counts by its name, and data counts by its contents.
"""

import argparse
import inspect
import os
from collections.abc import Mapping, Set
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gpvoc.problem import bytecode
from gpvoc.problem.arguments import Kept, Summary, arguments_of, construction_of
from gpvoc.problem.contents import Contents

Fingerprint = dict[str, str | float | None]

# A problem's other methods, such as `features`, only steer a search.
DECIDING_METHODS = {"actions", "transitions", "step", "payoff", "horizon_value", "player"}
# Python calls these without their being named.
IMPLICIT_METHODS = {"__init__", "__post_init__", "__call__", "__getitem__"}
# Code with one of these names may read attributes that it does not name.
REFLECTION = {"vars", "getattr", "__dict__", "asdict", "astuple"}
# A base class from these modules does nothing with an object's attributes.
NEUTRAL_MODULES = {"builtins", "abc", "typing", "types", "argparse"}
# A dictionary with more keys than this is one part, and not one part for each key.
MAX_NAMED_KEYS = 64


def fingerprint_of(name: str, value: Any) -> Fingerprint:
    """Return the parts of a function, or of any other value. Their names start with `name`."""
    walk = _Walk(value)
    walk.visit(name, value)
    return walk.finish()


def fingerprint_of_problem(problem: Any) -> Fingerprint:
    """Return the parts of a problem. Their names start with that of its class."""
    walk = _Walk(type(problem))
    walk.visit_problem(type(problem).__name__, problem)
    return walk.finish()


def arguments_for_copy(problem: Any) -> dict[str, Any]:
    """Return what stands for a problem's arguments in a copy of it.

    An argument may be large, or an open file, so only plain values go along as they are.
    """
    construction = construction_of(problem)
    if construction is None:
        return {}
    arguments = arguments_of(problem)
    for key, value in arguments.items():
        if value is None or type(value) in (int, float, bool, str, Summary):
            continue
        if vars(problem).get(key) is value:
            arguments[key] = Kept.AS_ATTRIBUTE
            continue
        if key not in construction.summaries:
            start = f"{type(problem).__name__}({key})"
            parts = fingerprint_of_problem(problem).items()
            ends = {name[len(start) :]: part for name, part in parts if name.startswith(start)}
            construction.summaries[key] = Summary(ends)
        arguments[key] = construction.summaries[key]
    return arguments


class _Walk:
    """Collects the parts of one fingerprint.

    Args:
        start: Its package counts as the user's own code, even if that has been installed.
    """

    def __init__(self, start: Any) -> None:
        while isinstance(start, partial):
            start = start.func
        self._package = _package_of(start) if isinstance(start, FunctionType | type) else "gpvoc"
        self._parts: Fingerprint = {}
        self._named = set(IMPLICIT_METHODS)  # every name in the code read so far
        self._visited: dict[int, Any] = {}
        self._waiting: list[tuple[str, dict[str, Any]]] = []  # attributes not named so far
        self._states: list[set[str]] = []  # the names of each visited object's own attributes
        self._folder = ""  # of the code that was read last

    def finish(self) -> Fingerprint:
        """Visit the attributes that code has named, whose own code may name further ones."""
        while self._visit_named_attributes() or self._name_whole_objects():
            pass
        return self._parts

    def visit(self, name: str, value: Any) -> None:
        """Add the parts of a named value."""
        if isinstance(value, np.integer | np.floating | np.bool_):
            value = value.item()
        if value is None or (type(value) in (int, float, bool) and abs(value) < 1e300):
            self._parts[name] = value
        elif isinstance(value, Summary):
            self._parts |= {name + end: part for end, part in value.parts.items()}
        elif isinstance(value, partial):
            self.visit(name, value.func)
            for key, argument in (*enumerate(value.args), *value.keywords.items()):
                self.visit(f"{name}.{key}", argument)
        elif isinstance(value, MethodType):
            self.visit(name, value.__func__)
            self.visit(f"{name}.self", value.__self__)
        elif (wrapped := self._unwrapped(value)) is not None:
            self.visit(name, wrapped)
        elif isinstance(value, FunctionType):
            self._visit_function(name, value)
        elif construction_of(value):
            self._parts[name] = self._digest(name, value.identity())
            self.visit_problem(name, value)
        elif _is_record(value):
            self._visit_record(name, value)
        elif self._is_namespace(value):
            self._visit_namespace(name, value)
        else:
            self._parts[name] = self._digest(name, value)

    def visit_problem(self, name: str, problem: Any) -> None:
        """Add a problem's arguments, its methods, and the attributes that were set from outside.

        Those that its own code sets do not count: they follow from the rest, or they are caches.
        """
        if not self._is_new(problem):
            return
        members = self._class_attributes(type(problem))
        assigned = self._assigned_by(type(problem))
        arguments = arguments_of(problem)
        for key, value in dict(vars(problem)).items():
            if key in DECIDING_METHODS or not (key in assigned or key in arguments):
                members[key] = value
        self._named |= DECIDING_METHODS
        self._waiting.append((name, members))
        for key, value in arguments.items():
            self.visit(f"{name}({key})", _as_given(value, vars(problem).get(key)))

    def _visit_function(self, name: str, function: FunctionType) -> None:
        self._parts[name] = "function"
        if not self._is_new(function):
            return
        code = function.__code__
        variables = {}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has not been given a value yet
                variables[key] = cell.cell_contents
        variables.pop("__class__", None)
        if self._is_own(function):
            reading = bytecode.read(code)
            self._parts[name] = self._digest(name, reading.instructions)
            self._named |= reading.names
            self._folder = os.path.dirname(code.co_filename) or self._folder
            for key in reading.globals & function.__globals__.keys() - {"__name__", "__file__"}:
                variables[key] = function.__globals__[key]
            last_parameters = reversed(code.co_varnames[: code.co_argcount])
            defaults = reversed(function.__defaults__ or ())
            variables.update(zip(last_parameters, defaults, strict=False))
            variables.update(function.__kwdefaults__ or {})
        else:
            self._parts[name] = self._digest(name, function.__qualname__)
        for key in sorted(variables):
            self.visit(f"{name}.{key}", variables[key])

    def _visit_record(self, name: str, record: dict[str, Any]) -> None:
        """Add a part for each key, so that a count among some settings hides none of them."""
        items = dict(record)
        self._parts[name] = self._digest(name, sorted(items))
        if self._is_new(record):
            for key in sorted(items):
                self.visit(f"{name}.{key}", items[key])

    def _visit_namespace(self, name: str, value: Any) -> None:
        """Set the attributes of a module, a class or an object aside, until code names them."""
        self._parts[name] = type(value).__name__
        if not self._is_new(value):
            return
        if isinstance(value, ModuleType):
            attributes = {k: v for k, v in vars(value).items() if not k.startswith("__")}
        elif isinstance(value, type):
            attributes = self._class_attributes(value)
        else:
            state = _attributes_of(value)
            attributes = self._class_attributes(type(value)) | state
            self._states.append(set(state))
            bases = [base for base in type(value).__mro__ if not self._is_own(base)]
            if any(base.__module__ not in NEUTRAL_MODULES for base in bases):
                self._named |= attributes.keys()  # a `torch.nn.Module` calls `forward` by itself
        self._waiting.append((name, attributes))

    def _visit_named_attributes(self) -> bool:
        """Visit the waiting attributes that have been named. Return whether there were any."""
        found = False
        for name, attributes in list(self._waiting):
            for key in sorted(self._named & attributes.keys()):
                self.visit(f"{name}.{key}", attributes.pop(key))
                found = True
        return found

    def _name_whole_objects(self) -> bool:
        """Name all attributes of the objects that are used as a whole. Return whether any are."""
        reflects = bool(self._named & REFLECTION)
        whole = [state for state in self._states if reflects or not state & self._named]
        before = len(self._named)
        self._named.update(*whole)
        return len(self._named) > before

    def _digest(self, name: str, data: Any) -> str:
        """Return a digest of some data. Any code within it gets parts of its own."""

        def meet(value: Any) -> str | None:
            if isinstance(value, type):
                if self._is_own(value) and id(value) not in self._visited:
                    self._visit_namespace(value.__name__, value)
                return value.__name__
            if isinstance(value, FunctionType | MethodType | partial) or construction_of(value):
                found.append(value)
                return "code"
            return None

        found: list[Any] = []
        digest = Contents(meet, self._folder).digest(data)
        for number, value in enumerate(found):
            self.visit(f"{name}.{number}", value)
        return digest

    def _unwrapped(self, value: Any) -> Any:
        """Return the function inside a property or a library's decorator, or else None."""
        if isinstance(value, property):
            return value.fget
        if isinstance(value, cached_property):
            return value.func
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        if callable(value) and not (isinstance(value, FunctionType) and self._is_own(value)):
            return inspect.getattr_static(value, "__wrapped__", None)
        return None

    def _assigned_by(self, kind: type) -> set[str]:
        """Return the attributes that the user's own methods of a class assign to."""
        assigned = set()
        for base in filter(self._is_own, kind.__mro__):
            for key, member in vars(base).items():
                if isinstance(member, cached_property):
                    assigned.add(key)
                for function in (member, self._unwrapped(member)):
                    if isinstance(function, FunctionType):
                        assigned |= bytecode.read(function.__code__).assigned
        return assigned

    def _class_attributes(self, kind: type) -> dict[str, Any]:
        """Return what the user's own classes give a class. An overridden method still counts."""
        found: dict[str, list[Any]] = {}
        for base in filter(self._is_own, kind.__mro__):
            for key, value in vars(base).items():
                if key.startswith(("__", "_abc_")) and key not in IMPLICIT_METHODS:
                    continue
                if key not in found or isinstance(value, FunctionType):
                    found.setdefault(key, []).append(value)
        return {key: values[0] if len(values) == 1 else values for key, values in found.items()}

    def _is_namespace(self, value: Any) -> bool:
        if isinstance(value, ModuleType | type):
            return self._is_own(value)
        if isinstance(value, str | int | float | tuple | list | Set | Mapping | np.ndarray):
            return False
        return isinstance(value, SimpleNamespace | argparse.Namespace) or self._is_own(type(value))

    def _is_own(self, thing: Any) -> bool:
        """Return whether a function, a class or a module is the user's, and not a library's."""
        return self._package == _package_of(thing) != "gpvoc" or not bytecode.is_installed(thing)

    def _is_new(self, value: Any) -> bool:
        """Return whether a value is met for the first time, and remember that it has been."""
        new = id(value) not in self._visited
        self._visited[id(value)] = value
        return new


def _package_of(thing: Any) -> str:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(module).partition(".")[0]


def _is_record(value: Any) -> bool:
    """Return whether a value is a small dictionary of named things."""
    if type(value) is not dict or len(value) > MAX_NAMED_KEYS:
        return False
    return all(type(key) is str for key in list(value))


def _attributes_of(value: Any) -> dict[str, Any]:
    slots = [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
    filled = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return filled | getattr(value, "__dict__", {})


def _as_given(argument: Any, attribute: Any) -> Any:
    """Return what counts of an argument, given the problem's attribute of the same name."""
    if isinstance(argument, np.random.Generator):  # the problem may have been drawn from it
        return list(argument.bit_generator.state.items())
    plain = isinstance(argument, int | float | str | tuple) and type(attribute) is type(argument)
    if plain and repr(attribute) != repr(argument):  # it has been set anew since
        return argument, attribute
    return argument
