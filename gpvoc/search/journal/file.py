"""An append-only file of checksummed JSON lines, with one writer."""

import json
import os
import zlib
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpvoc.errors import JournalError

FORMAT, VERSION = "gpvoc-journal", 4
OPENING = json.dumps({"format": FORMAT})[:-1].encode()

Record = dict[str, Any]


class JournalFile:
    """A journal's file. It does not change before the first `append`, so a refusal harms nothing.

    Attributes:
        records: What the file held when it was opened, header first, without a torn last record.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        self._lock = _lock_of(self.path)
        self._file: FileIO | None = None
        self._unwritten = b""
        self._copied = False
        self._size = self._found = 0  # bytes of whole records, and bytes in the file
        try:
            self._read(self._open())
        except BaseException:
            self.close()
            raise

    def append(self, record: Record | None, sync: bool) -> None:
        """Write a record, after any that an earlier failure left over. The first is the header."""
        if record is not None:
            if not (self._size or self._unwritten):
                record = {"format": FORMAT, "version": VERSION, **record}
            self._unwritten += json.dumps({**record, "check": _checksum(record)}).encode() + b"\n"
        if not self._unwritten:
            return
        file = self._file or self._reopen()
        try:
            if self._found != self._size:  # a torn record, or a write that was interrupted
                file.truncate(self._size)
            self._found = -1
            file.seek(self._size)
            written = 0
            while written < len(self._unwritten):
                written += file.write(self._unwritten[written:])
            if sync:
                os.fsync(file.fileno())
            if not self._size:
                _sync_folder(self.path.parent)
        except OSError as error:
            with suppress(OSError):
                file.truncate(self._size)
            raise JournalError(
                f"cannot write the journal {self.path}: {error.strerror or error}. Its records are "
                "intact, and the search still holds the rest: make room on the disk, and carry on."
            ) from error
        self._size += written
        self._found = self._size
        self._unwritten = b""
        self._copied = False

    @property
    def is_in_use(self) -> bool:
        """Whether the file is open, and no copy that was made since may be about to take over."""
        return self._file is not None and not self._copied

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a copy, which takes the file over at its first `append`."""
        self._copied = True
        left_at = os.fstat(self._file.fileno()).st_size if self._file else self._left_at
        return vars(self) | {"_file": None, "_lock": None, "_left_at": left_at}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=_lock_of(state["path"]))

    def close(self) -> None:
        """Let another writer in. A later `append` takes the file back if no one has written."""
        if self._file:
            self._left_at = os.fstat(self._file.fileno()).st_size
            self._file.close()
            self._file = None
        self._lock.release(force=True)

    __del__ = close

    def _open(self) -> FileIO:
        if not self.path.parent.is_dir():
            raise JournalError(f"cannot open the journal {self.path}: its folder does not exist.")
        if self.path.exists() and not self.path.is_file():
            raise JournalError(f"cannot open the journal {self.path}: it is not a regular file.")
        try:
            self._lock.acquire()
            self._file = FileIO(self.path, "a+")
        except Timeout:
            raise JournalError(
                f"the journal {self.path} is in use by another search; close that one first."
            ) from None
        except OSError as error:
            raise JournalError(f"cannot open the journal {self.path}: {error.strerror}.") from error
        return self._file

    def _reopen(self) -> FileIO:
        left_at = self._left_at
        file = self._open()
        if os.fstat(file.fileno()).st_size != left_at:
            self.close()
            self._left_at = left_at
            raise JournalError(f"another search has written to {self.path}; resume from the file.")
        return file

    def _read(self, file: FileIO) -> None:
        file.seek(0)
        start = file.read(len(OPENING) + 3).removeprefix(b"\xef\xbb\xbf")
        if not (start.startswith(OPENING) or OPENING.startswith(start)):
            raise JournalError(f"{self.path} is not a gpvoc journal; choose another path.")
        file.seek(0)
        lines = file.readall().splitlines(keepends=True)
        self.records: list[Record] = []
        self._found = sum(map(len, lines))
        for number, line in enumerate(lines, 1):
            if not line.strip():
                self._size += len(line)
                continue
            record = _parse(line)
            if number == 1 and record and record.get("version") not in range(1, VERSION + 1):
                raise JournalError(
                    f"{self.path} has format version {record.get('version')!r}, and this gpvoc "
                    f"reads versions up to {VERSION}; upgrade gpvoc."
                )
            if record and record.pop("check", None) == _checksum(record):
                if not (self.records or "problem" in record):
                    raise JournalError(f"the journal {self.path} has lost its first line.")
                self.records.append(record)
                self._size += len(line)
                self._unwritten = b"" if line.endswith(b"\n") else b"\n"
            elif record or number < len(lines):  # a crash tears only the last line, and mid-text
                raise JournalError(
                    f"line {number} of the journal {self.path} is damaged; "
                    "restore the file, or delete that line to do without its record."
                )


def _lock_of(path: Path) -> Any:
    return FileLock(f"{path}.lock", timeout=0, thread_local=False)


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _checksum(record: Record) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _sync_folder(folder: Path) -> None:
    """Make a new file's name durable, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
