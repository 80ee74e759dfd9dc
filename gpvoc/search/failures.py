"""A rollout's exception, made safe to keep and to send back from a worker."""

import pickle
import traceback
from typing import Any


class WorkerError(Exception):
    """The traceback of an exception in another process, or one that could not be sent itself."""


class Failure:
    """A rollout's exception, with its frames cleared so that what the run allocated is freed."""

    def __init__(self, error: BaseException) -> None:
        self.error = error
        linked = [error]
        seen = set[int]()
        for link in linked:  # the list grows as the loop runs
            if id(link) not in seen:
                seen.add(id(link))
                traceback.clear_frames(link.__traceback__)
                linked += filter(
                    None, (link.__cause__, link.__context__, *getattr(link, "exceptions", ()))
                )

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            packed = pickle.dumps(self.error)
        except Exception:
            packed = b""
        return _arrived, (packed, repr(self.error), "".join(traceback.format_exception(self.error)))


def _arrived(packed: bytes, name: str, story: str) -> Failure:
    try:
        error = pickle.loads(packed)
    except Exception:
        error = WorkerError(name)
    error.__cause__ = WorkerError(f"\n{story}")
    return Failure(error)
