import re
import runpy
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpvoc.cli import app

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda page: page.name
)
def test_the_examples_on_a_page_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(EXAMPLE.findall(page.read_text()))
    exec(compile(source, page, "exec"), {"__name__": "example"})


def test_the_readme_shows_what_its_example_prints(capsys):
    readme = (ROOT / "README.md").read_text()
    exec(EXAMPLE.search(readme)[1], {})
    assert capsys.readouterr().out.splitlines()[0] in readme


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.+)", (page.parent / file if file else page).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_sheet_in_the_manual_is_taken_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "sheets.md").read_text(), re.DOTALL)
    sheet, command, shown = blocks[:3]
    Path("runs.csv").write_text(sheet)
    run = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
    printed = run.stderr + run.stdout
    assert printed.partition("Run next")[0].split() == shown.partition("Run next")[0].split()


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert script["reference"]() == script["PAGE"].read_text("utf-8")
