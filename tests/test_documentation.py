"""Runs the README and the examples, and tests what runs the manual's pages. Those run when the manual is built."""

import json
import re
import runpy
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
pages = types.SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "pages.py")))


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=[path.name for path in paths])


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def written(text):
    path = Path("page.md")
    path.write_text(text, encoding="utf-8")
    return path


def test_readme_shows_what_its_code_gives():
    readme = ROOT / "README.md"
    pages.plt.figure()  # as another test may leave one
    pages.check(readme, pages.run(readme))


def test_blocks_share_their_names_and_show_prints_warnings_and_last_values():
    first = "```python\nimport warnings\nx = 2\nprint('a < b')\nwarnings.warn('doubt')\n```\n"
    path = written(first + "\nText.\n\n```python\nx\nx + 1\n```\n")
    blocks = pages.run(path)
    assert [block.text for block in blocks] == ["a < b\nUserWarning: doubt\n", "3\n"]
    built = pages.with_output(path.read_text(), blocks, pages.as_html)
    assert built.startswith(first + '\n<pre class="output">a &lt; b\nUserWarning: doubt\n</pre>\n\nText.')


@pytest.mark.parametrize("code", ["1 / 0", "import numpy; numpy.log(0)"])
def test_an_error_in_a_block_is_raised_at_the_pages_line(code):
    with pytest.raises((ZeroDivisionError, RuntimeWarning)) as caught:
        pages.run(written(f"# Title\n\n```python\n{code}\n```\n"))
    assert [entry.lineno + 1 for entry in caught.traceback if Path(entry.path).name == "page.md"] == [4]


def test_a_formula_in_a_table_loses_the_backslash_before_its_bar():
    built = "<td><code>(1 \\| id)</code></td><code>a \\| b</code>"
    assert pages.on_page_content(built) == "<td><code>(1 | id)</code></td><code>a \\| b</code>"


def test_a_block_that_would_not_run_is_refused():
    with pytest.raises(ValueError, match="indented"):
        pages.run(written("- Item\n\n  ```python\n  1 / 0\n  ```\n"))


@pytest.mark.parametrize(
    ("old", "new", "stale"),
    [
        ("print(1.25)", "print(1.26)", None),
        ("print(1.25)", "print(1.35)", "text"),
        ("print(1.25)", "print('se', 1.25)", "text"),
        ("[1, 2]", "[1, 3]", "figure"),
        ("plt.plot([1, 2])", "pass", "figure"),
    ],
)
def test_kept_output_must_agree_with_the_run(old, new, stale):
    code = "import matplotlib.pyplot as plt\nprint(1.25)\nplt.plot([1, 2])"
    path = written(f"```python\n{code}\n```\n\n```output\n```\n\n![A line](line.png)\n\nText.\n")
    pages.update(path)
    assert path.read_text().endswith("```output\n1.25\n```\n\n![A line](line.png)\n\nText.\n")
    written(path.read_text().replace(old, new))
    if stale is None:
        pages.check(path, pages.run(path))
        return
    with pytest.raises(pages.StalePage, match=f"{stale} has changed"):
        pages.check(path, pages.run(path))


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
