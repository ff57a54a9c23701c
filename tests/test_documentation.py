"""Runs the Python in the README, the manual and the examples."""

import json
import re
import runpy
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=[path.name for path in paths])


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@each([page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))])
def test_page_runs(path):
    text, names = path.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback gives the page's line
        exec(compile(padding + textwrap.dedent(block[2]), path, "exec"), names)


@each(sorted(ROOT.glob("examples/*.py")) + sorted(ROOT.glob("examples/*.ipynb")))
def test_example_runs(path, monkeypatch):
    if path.suffix == ".py":
        monkeypatch.setattr(sys, "argv", [str(path)])
        runpy.run_path(str(path), run_name="__main__")
        return
    names = {"__name__": "__main__", "display": print}
    for number, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"], 1):
        if cell["cell_type"] == "code":
            source = re.sub(r"(?m)^%matplotlib.*", "", "".join(cell["source"]))
            exec(compile(source, f"{path.name}, cell {number}", "exec"), names)


@each(PAGES)
def test_links_lead_to_files(path):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", path.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []


def test_each_page_is_in_the_menu():
    menu = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if page.relative_to(ROOT / "docs").as_posix() not in menu] == []
