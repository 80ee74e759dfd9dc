"""Describes the public interface. Run it at a release to write that release's `.json`."""

import dataclasses
import inspect
import json

import typer

import gpvoc
from gpvoc import cli

SUBMODULES = ("adapters", "envs", "policies", "view")


def describe():
    """For each public name, its parameters as [name, kind, default], or None if it has none."""
    found = {}
    for module in (gpvoc, *(getattr(gpvoc, name) for name in SUBMODULES)):
        for name in set(module.__all__) - set(SUBMODULES):
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            made_for_users = value in (gpvoc.Search, gpvoc.KnowledgeState)
            found[label] = None if made_for_users else _parameters(value)
            if inspect.isclass(value):
                found |= {f"{label}.{key}": _parameters(v) for key, v in _members(value).items()}
    for name, command in typer.main.get_command(cli.app).commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                default = "required" if parameter.required else str(parameter.default)
                found[f"gpvoc {name} {flag}"] = [[flag, "KEYWORD_ONLY", default]]
    return dict(sorted(found.items()))


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("gpvoc")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {name: getattr(kind, name, None) for name in getattr(kind, "_stable", names)}


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in parameters
    ]


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(rows) + "\n}")
