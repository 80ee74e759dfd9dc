"""A fingerprint of what a problem or a function is made with, which is the same in every process.

A fingerprint has one part for each named value, as in `{"Price(best)": 2, "Price.payoff": "8c…"}`,
so that a difference can be named and a counter can be left out. A part is a number as it stands,
and a digest of anything else. The walk that finds the parts goes from

- a problem, to its constructor's arguments and to the methods that decide its results;
- a function, to its code, its defaults, its imports, and the closed-over and global variables that
  it reads;
- a problem, a root state, and the user's own objects, classes and modules, to the attributes that
  some of that code names. So `args.target` counts if a score reads it, and `args.budget` does not;
- a small dictionary, to the keys that the code looks up, or to all if it does more than look up;
- the environment, to the variables that the code names.

A library's function or class counts by its name, and data counts by its contents.
"""

import argparse
import importlib.util
import inspect
import os
import sys
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, singledispatchmethod
from importlib.machinery import ModuleSpec
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem import bytecode
from gpvoc.problem.arguments import Construction, Kept, Summary, arguments_of, construction_of
from gpvoc.problem.contents import Contents

Fingerprint = dict[str, str | float | None]

# A problem's other methods, such as `features`, only steer a search.
DECIDING_METHODS = {"actions", "transitions", "step", "payoff", "horizon_value", "player"}
# A base class from these modules does nothing with an object's attributes.
NEUTRAL_MODULES = {"builtins", "abc", "typing", "types", "argparse"}
# A dictionary with more keys than this is one part, and not one part for each key.
MAX_NAMED_KEYS = 64
# This is the part for a list, a set or a dictionary with nothing in it.
EMPTY = "empty"


def fingerprint_of(name: str, value: Any, root: Any = None) -> Fingerprint:
    """Return the parts of a function, or of any other value. Their names start with `name`.

    Args:
        root: A state like those that the function is given, whose methods it may call.
    """
    walk = _Walk(value)
    walk.visit(name, value)
    return walk.finish(root)


def fingerprint_of_problem(problem: Any, root: Any = None) -> Fingerprint:
    """Return the parts of a problem. Their names start with that of its class, or a state's."""
    walk = _Walk(type(problem))
    walk.visit_problem(type(problem).__name__, problem)
    return walk.finish(root)


def arguments_for_copy(problem: Any) -> Construction | None:
    """Return a problem's construction, with what stands for its arguments in a copy of it.

    An argument may be large, or an open file, so only plain values go along as they are.
    """
    construction = construction_of(problem)
    if construction is None:
        return None
    arguments = arguments_of(problem)
    attributes = {id(value): key for key, value in vars(problem).items()}
    for key, value in arguments.items():
        if _is_plain(value) or isinstance(value, Summary):
            continue
        if id(value) in attributes:
            arguments[key] = Kept(attributes[id(value)])
            continue
        if key not in construction.summaries:
            start = f"{type(problem).__name__}({key})"
            parts = fingerprint_of_problem(problem).items()
            ends = {name[len(start) :]: part for name, part in parts if name.startswith(start)}
            construction.summaries[key] = Summary(ends)
        arguments[key] = construction.summaries[key]
    return replace(construction, args=(), kwargs=arguments, is_copy=True, summaries={})


class _Holder(NamedTuple):
    """Something with attributes or keys, which are visited only once some code reads them.

    Attributes:
        name: The name of the part under which it was first met.
        aliases: What code may call it: `cfg` for the part `score.cfg`.
        waiting: The attributes or the items that have not been visited so far.
        fields: The names that all count if it is used as a whole. Methods are not among them.
    """

    name: str
    value: Any
    aliases: set[str]
    waiting: dict[str, Any]
    fields: frozenset[str]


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
        self._uses = bytecode.Uses()  # of all the code that has been read so far
        self._holders: dict[int, _Holder] = {}  # by the ids of their values
        # The folder of the last function that was read. Paths inside it are spelt from there, so
        # that `Path(__file__).parent / "data"` is the same after the project has been moved.
        self._code_folder = ""

    def finish(self, root: Any) -> Fingerprint:
        """Visit what the code reads, which may be code that reads more, and return all parts."""
        self._digest("root", root)  # only to meet its classes, whose methods the code may call
        while self._visit_what_is_read() or self._visit_what_is_used_whole():
            pass
        if self._uses.names & {"environ", "getenv"}:
            for key in sorted(self._uses.texts & os.environ.keys()):
                self.visit(f"environ.{key}", os.environ[key])
        return self._parts

    def visit(self, name: str, value: Any) -> None:
        """Add the parts of a named value."""
        if isinstance(value, np.integer | np.floating | np.bool_):
            value = value.item()
        if type(value) is str:
            self._uses.texts.add(value)  # as in `os.environ[KEY]`
        if value is None or (type(value) in (int, float, bool) and abs(value) < 1e300):
            self._parts[name] = value
        elif value is os.environ:
            self._parts[name] = "environ"
        elif isinstance(value, Summary):
            self._parts |= {name + end: part for end, part in value.parts.items()}
        elif id(value) in self._holders:
            holder = self._holders[id(value)]
            holder.aliases.add(_last_word(name))
            self._parts[name] = f"same as {holder.name}"
        elif isinstance(value, partial):
            self._visit_partial(name, value)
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
            self._parts[name] = "dict"
            self._set_aside(name, value, dict(value), fields=value)
        elif self._is_namespace(value):
            self._visit_namespace(name, value)
        elif isinstance(value, list | Set | Mapping) and not value:
            self._parts[name] = EMPTY
        else:
            self._parts[name] = self._digest(name, value)

    def visit_problem(self, name: str, problem: Any) -> None:
        """Add a problem's arguments, and set its methods and attributes aside until they are read.

        An attribute counts as it is now, whoever has set it. Two kinds are left out: an argument
        that is merely kept under its own name, and the time at which the problem was made.
        """
        construction = construction_of(problem)
        arguments = arguments_of(problem)
        attributes = {}
        for key, value in dict(vars(problem)).items():
            is_argument = key in arguments and _is_same(arguments[key], value)
            if not is_argument and not (construction and construction.is_its_time(value)):
                attributes[key] = value
        # What gpvoc itself keeps in a problem, or asks of it, is not for reflection to find.
        bases = [base for base in type(problem).__mro__ if not self._is_own(base)]
        fields = attributes.keys() - {key for base in bases for key in vars(base)}
        members = self._class_attributes(type(problem)) | attributes
        self._set_aside(name, problem, members, fields if self._is_own(type(problem)) else ())
        self._uses.names |= DECIDING_METHODS
        for key, value in arguments.items():
            if isinstance(value, np.random.Generator):  # the problem may have been drawn from it
                value = list(value.bit_generator.state.items())
            self.visit(f"{name}({key})", value)

    def _visit_partial(self, name: str, function: partial[Any]) -> None:
        self.visit(name, function.func)
        inner = function.func
        is_read = isinstance(inner, FunctionType) and self._is_own(inner)
        parameters = inner.__code__.co_varnames if is_read else ()
        self._uses.passed.update(key for key in function.keywords if key not in parameters)
        for key, argument in (*enumerate(function.args), *function.keywords.items()):
            self.visit(f"{name}.{key}", argument)

    def _visit_function(self, name: str, function: FunctionType) -> None:
        self._set_aside(name, function, _without_dunders(vars(function)))
        code = function.__code__
        variables = {}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has not been given a value yet
                variables[key] = cell.cell_contents
        variables.pop("__class__", None)
        if self._is_own(function):
            reading = bytecode.read(code)
            self._parts[name] = self._digest(name, reading.instructions)
            if not _is_generated(function):
                self._uses.add(reading.uses)
            self._code_folder = os.path.dirname(code.co_filename) or self._code_folder
            for key in reading.globals & function.__globals__.keys() - {"__name__", "__file__"}:
                variables[key] = function.__globals__[key]
            for statement in reading.imports:
                if module := self._own_import(statement, function):
                    variables[module.__name__] = module
            last_parameters = reversed(code.co_varnames[: code.co_argcount])
            defaults = reversed(function.__defaults__ or ())
            variables.update(zip(last_parameters, defaults, strict=False))
            variables.update(function.__kwdefaults__ or {})
        else:
            self._parts[name] = self._digest(name, function.__qualname__)
            self._uses.passed.update(variables)  # its code is not read, and may do anything
        for key in sorted(variables):
            self.visit(f"{name}.{key}", variables[key])

    def _own_import(self, statement: bytecode.Import, function: FunctionType) -> ModuleType | None:
        """Carry out an import that a function has inside it, unless it is of a library."""
        # An import that fails here will fail in the function too, if that ever comes to it.
        with suppress(Exception, SystemExit):
            if statement.level == 0:
                top = statement.module.partition(".")[0]
                spec = None if top in sys.modules else importlib.util.find_spec(top)
                if not self._is_own(_blank_module(spec) if spec else sys.modules[top]):
                    return None
            module, names, level = statement
            return __import__(module, function.__globals__, None, names, level)
        return None

    def _visit_namespace(self, name: str, value: Any) -> None:
        """Set the attributes of a module, a class or an object aside, until code names them."""
        self._parts[name] = type(value).__name__
        if isinstance(value, ModuleType):
            self._set_aside(name, value, _without_dunders(vars(value)))
        elif isinstance(value, type):
            self._set_aside(name, value, self._class_attributes(value))
        else:
            fields = _attributes_of(value)
            attributes = self._class_attributes(type(value)) | fields
            self._set_aside(name, value, attributes, fields)
            bases = [base for base in type(value).__mro__ if not self._is_own(base)]
            if any(base.__module__ not in NEUTRAL_MODULES for base in bases):
                # A `torch.nn.Module` calls `forward` by itself.
                self._uses.names.update(attributes)
                self._uses.passed.update(attributes)

    def _set_aside(
        self, name: str, value: Any, waiting: dict[str, Any], fields: Iterable[str] = ()
    ) -> None:
        aliases = {_last_word(name)}
        self._holders[id(value)] = _Holder(name, value, aliases, waiting, frozenset(fields))

    def _visit_what_is_read(self) -> bool:
        """Visit the waiting attributes and keys that code reads. Return whether there were any."""
        found = False
        named = self._uses.names | self._uses.texts
        for holder in list(self._holders.values()):
            if type(holder.value) is dict:
                read = {key for alias, key in self._uses.keys if alias in holder.aliases}
            else:
                # Python calls a method such as `__iter__` without its being named.
                read = {key for key in holder.waiting if key in named or key.startswith("__")}
            found |= self._visit_waiting(holder, read)
        return found

    def _visit_what_is_used_whole(self) -> bool:
        """Visit the rest of all that is used as a whole. Return whether there was any rest."""
        found = False
        for holder in list(self._holders.values()):
            if self._is_used_whole(holder):
                if type(holder.value) is dict:
                    keys = sorted(holder.fields)
                    self._parts[holder.name] = self._digest(holder.name, keys) if keys else EMPTY
                # What is inside it may be used as a whole too.
                found |= not holder.fields <= self._uses.passed
                self._uses.passed |= holder.fields
                found |= self._visit_waiting(holder, holder.fields)
        return found

    def _visit_waiting(self, holder: _Holder, keys: Set[str]) -> bool:
        due = sorted(holder.waiting.keys() & keys)
        for key in due:
            self.visit(f"{holder.name}.{key}", holder.waiting.pop(key))
        return bool(due)

    def _is_used_whole(self, holder: _Holder) -> bool:
        """Return whether code may read fields of a holder without naming them."""
        uses = self._uses
        if uses.reflection:
            return True
        if construction_of(holder.value):
            return False
        if type(holder.value) is dict:
            looked_into = {alias for alias, _ in uses.keys}
            return not holder.aliases <= looked_into - uses.opened - uses.passed
        # A script's options go from one function to the next. Another object may go to a library.
        if (holder.aliases | {"self"}) & uses.passed and self._is_own(type(holder.value)):
            return True
        return holder.fields.isdisjoint(uses.names | uses.texts)

    def _digest(self, name: str, data: Any) -> str:
        """Return a digest of some data. Any code within it gets parts of its own."""

        def meet(value: Any) -> str | None:
            if isinstance(value, type):
                if id(value) not in self._holders and self._is_own(value):
                    self._visit_namespace(value.__name__, value)
                return value.__name__
            if isinstance(value, FunctionType | MethodType | partial) or construction_of(value):
                found.append(value)
                return f"code{len(found)}"
            return None

        found: list[Any] = []
        digest = Contents(meet, self._code_folder).digest(data)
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
        if isinstance(value, singledispatchmethod):
            return value.dispatcher
        if callable(value) and not (isinstance(value, FunctionType) and self._is_own(value)):
            if isinstance(value, FunctionType) and hasattr(value, "registry"):
                return value.registry  # all the functions of a `singledispatch`, by their types
            return inspect.getattr_static(value, "__wrapped__", None)
        return None

    def _class_attributes(self, kind: type) -> dict[str, Any]:
        """Return what the user's own classes give a class. An overridden method still counts."""
        found: dict[str, list[Any]] = {}
        for base in filter(self._is_own, kind.__mro__):
            for key, value in vars(base).items():
                if key.startswith(("__", "_abc_")) and not self._is_special_method(key, value):
                    continue
                if key not in found or isinstance(value, FunctionType):
                    found.setdefault(key, []).append(value)
        return {key: values[0] if len(values) == 1 else values for key, values in found.items()}

    def _is_special_method(self, key: str, value: Any) -> bool:
        """Return whether a class's attribute is a constructor, or a method that the user wrote."""
        function = self._unwrapped(value) or value
        if key == "__repr__" or not isinstance(function, FunctionType):
            return key in ("__call__", "__getitem__")
        return key == "__init__" or (self._is_own(function) and not _is_generated(function))

    def _is_namespace(self, value: Any) -> bool:
        if isinstance(value, ModuleType | type):
            return self._is_own(value)
        if isinstance(value, str | int | float | tuple | list | Set | Mapping | np.ndarray):
            return False
        return isinstance(value, SimpleNamespace | argparse.Namespace) or self._is_own(type(value))

    def _is_own(self, thing: Any) -> bool:
        """Return whether a function, a class or a module is the user's, and not a library's."""
        package = _package_of(thing)
        if package == self._package and package != "gpvoc":
            return True
        return not bytecode.is_installed(thing)


def _package_of(thing: Any) -> str:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(module).partition(".")[0]


def _is_record(value: Any) -> bool:
    """Return whether a value is a small dictionary, whose keys can end the names of parts."""
    if type(value) is not dict or len(value) > MAX_NAMED_KEYS:
        return False
    return all(type(key) is str and _last_word(key) == key for key in list(value))


def _attributes_of(value: Any) -> dict[str, Any]:
    slots = [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
    filled = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return filled | getattr(value, "__dict__", {})


def _without_dunders(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if not key.startswith("__")}


def _blank_module(spec: ModuleSpec) -> ModuleType:
    """Return a stand-in that says where a module lies, and runs none of its code."""
    module = ModuleType(spec.name)
    if spec.has_location:
        module.__file__ = spec.origin
    elif spec.origin is None:
        module.__path__ = list(spec.submodule_search_locations or ())
    return module


def _is_generated(function: FunctionType) -> bool:
    """Return whether `dataclass` or `namedtuple` wrote a method, which then names every field."""
    by_dataclass = function.__code__.co_qualname.startswith("__create_fn__")
    return by_dataclass or str(function.__module__).startswith("namedtuple_")


def _is_plain(value: Any) -> bool:
    return value is None or type(value) in (int, float, bool, str)


def _is_same(argument: Any, attribute: Any) -> bool:
    """Return whether an attribute is still the argument. Pickling copies a plain value."""
    if _is_plain(argument):
        return _is_plain(attribute) and repr(argument) == repr(attribute)
    return argument is attribute


def _last_word(name: str) -> str:
    """Return `cfg` for `score.cfg` and for `Price(cfg)`."""
    return name.replace("(", ".").rstrip(")").rpartition(".")[2]
