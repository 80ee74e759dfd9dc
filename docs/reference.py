"""Writes reference.md from the docstrings. Run it after changing a public name."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import typer

import gpvoc
from gpvoc.cli import app

PAGE = Path(__file__).with_name("reference.md")
SUBMODULES = ("policies", "envs", "adapters", "view")


def reference() -> str:
    parts = ["# Reference", "Generated from the docstrings by `python docs/reference.py`."]
    for module in (gpvoc, *(getattr(gpvoc, name) for name in SUBMODULES)):
        parts.append(f"## {module.__name__}")
        for name in sorted(set(module.__all__) - set(SUBMODULES), key=str.casefold):
            parts += _described(name, getattr(module, name))
    return "\n\n".join(filter(None, [*parts, "## Command line", *_commands()])) + "\n"


def _described(name: str, thing: Any) -> Iterator[str]:
    made_by_users = inspect.isfunction(thing) or (
        "__init__" in vars(thing) and name not in ("Search", "Trial", "Decision", "KnowledgeState")
    )
    yield f"### {name}"
    yield f"`{name}{_signature(thing)}`" if made_by_users else ""
    yield _prose(thing.__doc__)
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        value = getattr(value, "__func__", value)
        documented = isinstance(value, property | cached_property) or inspect.isfunction(value)
        stable = member in getattr(thing, "_stable", [member]) and not member.startswith("_")
        if documented and value.__doc__ and stable:
            call = "" if isinstance(value, property | cached_property) else _signature(value)
            yield f"#### `{name}.{member}{call}`"
            yield _prose(value.__doc__)


def _signature(function: Any) -> str:
    """Without annotations, which the package ships for editors and type checkers."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters))


def _prose(docstring: str | None) -> str:
    """The entries under `Args:` and the like become a list."""
    text = re.sub(r"\n {8,}", " ", inspect.cleandoc(docstring or ""))
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(\w+:)$", r"\1\n", text, flags=re.MULTILINE)
    return re.sub(r"^ +", "", text, flags=re.MULTILINE)


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        yield f"### gpvoc {name}"
        yield command.help
        yield "\n".join(f"- `{', '.join(p.opts)}`: {p.help}" for p in command.params)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
