import io
import os
import subprocess
import sys

import pytest

from gpvoc import arrays

PROGRAM = """
from gpvoc.core.voc.normal import cdf
{trouble}
print(cdf(0.0))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))"


def run(cache, trouble=""):
    command = [sys.executable, "-c", PROGRAM.format(trouble=trouble)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_a_cache_that_is_full_or_damaged_only_costs_a_compilation(tmp_path):
    assert run(tmp_path, FULL_DISK) == run(tmp_path) == (0, "0.5\n", "")
    cached = list(tmp_path.rglob("*.nb[ic]"))
    assert cached
    for file in cached:
        file.write_bytes(file.read_bytes()[:40])
    assert run(tmp_path) == (0, "0.5\n", "")


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(monkeypatch, tmp_path, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(arrays.numba.config, "CACHE_DIR", str(tmp_path))
    arrays._say_compiling.cache_clear()
    double = arrays.compiled(lambda x: 2 * x)
    assert (double(1), double(1.5)) == (2, 3.0)
    assert stream.getvalue().count("compiling") == terminal
