"""Putting a reader's question to the user, with a command to paste for each answer."""

import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from typer import Context

from gpvoc.files import printable
from gpvoc.tables.questions import Answer, Question


@contextmanager
def answered_by_commands(context: Context) -> Iterator[None]:
    """Reword any question that is raised within, so that its answers are whole commands."""
    try:
        yield
    except Question as question:
        question.spell = partial(_command, context)
        raise


def _command(context: Context, answer: Answer) -> str:
    """Return the command that was run, with the answer's option in place of any earlier one."""
    given = context.params | {answer.keyword: answer.values}
    words = ["gpvoc", str(context.info_name)]
    for parameter in context.command.params:
        value = given[str(parameter.name)]
        flag = parameter.opts[0]
        if not flag.startswith("-"):
            words.append(str(value))
        elif value is True:
            words.append(flag)
        elif isinstance(value, list | tuple):
            words += [word for item in value for word in (flag, str(item))]
        elif str(value) != str(parameter.default):
            words += [flag, str(value)]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return printable(join(words))
