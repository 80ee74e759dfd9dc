"""Keeping BLAS to one thread while SciPy's optimiser runs.

L-BFGS-B hands tiny matrices to OpenBLAS, whose threads then spin and hold up torch's. That makes a
fit several times slower (SciPy's issue 22438). The limit can only be set for the whole process, so
overlapping fits share one: the first sets it, and the last to end restores what the first found.
"""

import threading
from contextlib import ExitStack
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """A context that any number of threads may be in at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries().limit(limits=1))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


@cache
def _libraries() -> ThreadpoolController:
    """Return the BLAS libraries that are loaded, which take some milliseconds to find."""
    import_module("scipy.optimize")  # This loads SciPy's own BLAS, so that it is found too.
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _SharedLimit()
