"""Writing files, and text that is safe to show."""

import os
import uuid
from pathlib import Path


def replace_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file whole or not at all."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def printable(value: object) -> str:
    """Return a value's text without control characters, which could move a terminal's cursor."""
    return "".join(c if c.isprintable() else "\ufffd" for c in str(value))
