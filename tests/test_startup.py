import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpvoc import compiling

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
    monkeypatch.setattr(compiling.numba.config, "CACHE_DIR", str(tmp_path))
    compiling._say_compiling.cache_clear()
    double = compiling.compiled(lambda x: 2 * x)
    assert (double(1), double(1.5)) == (2, 3.0)
    assert stream.getvalue().count("compiling") == terminal


def test_a_change_to_a_compiled_helper_reaches_its_callers_in_other_files(tmp_path):
    def bound():
        program = "from gpvoc.core.voc.ross import ross_bound; print(ross_bound([0, 0], [1, 1]))"
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path))

    package = Path(compiling.__file__).parent
    shutil.copytree(package, tmp_path / "gpvoc", ignore=shutil.ignore_patterns("__pycache__"))
    before, helper = bound(), tmp_path / "gpvoc/core/voc/normal.py"
    helper.write_text(
        helper.read_text("utf-8").replace("return math.exp(", "return 2 * math.exp("), "utf-8"
    )
    assert bound() == pytest.approx(2 * before)


def test_a_default_search_loads_neither_botorch_nor_scipys_statistics():
    program = """import sys, gpvoc
tree = gpvoc.envs.ChoiceTree({"a": range(99), "b": range(99)}, lambda design: design["a"])
gpvoc.Planner(tree).plan((), 8)
print(sorted({"botorch", "scipy.stats"} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
