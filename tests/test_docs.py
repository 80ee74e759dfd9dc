import re
import runpy
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpvoc.cli import app

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```(?:\s+```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def matches(shown, printed):
    """Whether a page shows what was printed. An ellipsis stands for further digits."""
    pattern = r"\s+".join(re.escape(word).replace("…", r"[\d.]*") for word in shown.split())
    return re.fullmatch(pattern, printed.strip())


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda page: page.name
)
def test_the_examples_on_a_page_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for source, shown in EXAMPLE.findall(page.read_text()):
        exec(compile(source, page, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or matches(shown, printed), printed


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
    assert matches(shown, run.stderr + run.stdout), run.stdout


def test_the_question_in_the_manual_is_asked_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "sheets.md").read_text(), re.DOTALL)
    sheet, shown = blocks[3:5]
    Path("runs.csv").write_text(sheet)
    run = CliRunner().invoke(app, ["suggest", "runs.csv", "--target", "yield"])
    assert f"error: {run.exception}\n" == shown


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert script["reference"]() == script["PAGE"].read_text("utf-8")
