"""Runs the Python blocks of the manual's pages, as a notebook would, and shows what they print and draw.

    python scripts/pages.py docs/means.md              run a page and print its output; figures go to build/pages/
    python scripts/pages.py --update README.md docs    rewrite the output that these pages keep

This file is also a hook of mkdocs, which so runs every page and puts each block's output under it.

A page may keep its output in its source, for those who read it unbuilt: under each block, an `output` fence for the
text and then a link for each figure. What is kept must agree with the run. To begin, give one block an empty fence.
"""

import argparse
import ast
import contextlib
import html
import io
import re
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image, PngImagePlugin

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"^(?P<fence>```python\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```output\n(?P<text>(?s:.*?))^```\n)?"
    r"(?P<links>(?:\n!\[.*\]\(.*\.png\)\n)*)",
    re.MULTILINE,
)
LINK = re.compile(r"!\[(.*)\]\((.*)\)")
TABLE_CELL = re.compile(r"<td.*?</td>")
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]?\d+))?")
RULE = re.compile(r"([-=])\1{3,}")
DISPLAY = ("display.expand_frame_repr", False, "display.max_columns", 20, "display.max_colwidth", 110)
DPI = 100
# Another build rounds differently, which can move a last digit or a count of iterations.
RELATIVE_SLACK = 5e-3
LAST_DIGIT_SLACK = 1.5
NEGLIGIBLE = 1e-6  # a p-value far in the tail has no stable digit


class StalePage(Exception):
    """The output that a page keeps is not what its code gives."""


@dataclass(frozen=True)
class Figure:
    caption: str
    link: str  # relative to the page
    png: bytes


@dataclass(frozen=True)
class Block:
    source: re.Match
    line: int
    text: str
    figures: list[Figure]


def execute(code, path, line, names):
    """Run a block, and print the value of its last statement if that is an expression."""
    tree = ast.parse("\n" * line + code, path)  # padded, so that a traceback gives the page's line
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, path, "exec"), names)
    if last is None:
        return
    value = eval(compile(ast.Expression(last.value), path, "eval"), names)
    if value is not None and not plt.get_fignums():
        print(repr(value))


def print_warning(message, category, *location):
    print(f"{category.__name__}: {message}")


@contextlib.contextmanager
def notebook():
    """The same settings for every page, and a folder for the files that it writes."""
    matplotlib.use("Agg")
    plt.close("all")  # one that was left open would be taken for the first block's
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*DISPLAY),
        matplotlib.rc_context(),
        warnings.catch_warnings(),
    ):
        warnings.resetwarnings()
        warnings.simplefilter("ignore")  # the libraries' notices to developers
        warnings.filterwarnings("always", category=UserWarning)
        warnings.filterwarnings("error", category=RuntimeWarning)
        warnings.showwarning = print_warning
        try:
            yield
        finally:
            plt.close("all")


def outline(figure):
    """What a figure shows, in text that does not depend on the fonts: each panel's labels and the range of its data."""
    lines = []
    for axes in figure.axes:
        extent = " ".join(f"{round(end, 6):.2e}" for end in axes.dataLim.extents)
        lines.append(f"{axes.get_title()} | {axes.get_xlabel()} | {axes.get_ylabel()} | {extent}")
    return "\n".join(lines)


def as_png(figure):
    """A PNG with a palette, which is a third of the size, and with the figure's outline as its description."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=DPI)
    image = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Description", outline(figure))
    packed = io.BytesIO()
    image.save(packed, format="png", pnginfo=notes)
    return packed.getvalue()


def take_figures(links, stem):
    """Close the open figures, and return them under the page's own captions and names where it has any."""
    figures = []
    for place, number in enumerate(plt.get_fignums()):
        default = ("The figure that this code draws", f"figures/{stem}-{place + 1}.png")
        caption, link = links[place] if place < len(links) else default
        figures.append(Figure(caption, link, as_png(plt.figure(number))))
    plt.close("all")
    return figures


def run(path):
    """Run a page's blocks in order, in one namespace. An error in a block is raised."""
    page = path.read_text(encoding="utf-8")
    sources = list(BLOCK.finditer(page))
    if len(sources) != page.count("```python"):
        raise ValueError(f"{path} has a Python block that is indented or not closed, and so would not be run.")
    names = {"__name__": "__main__"}
    filename = str(path.resolve())
    blocks = []
    with notebook():
        for source in sources:
            line = page.count("\n", 0, source.start("code"))
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                execute(source["code"], filename, line, names)
            text = "".join(row.rstrip() + "\n" for row in printed.getvalue().rstrip().splitlines())
            figures = take_figures(LINK.findall(source["links"]), f"{path.stem.lower()}-{len(blocks) + 1}")
            blocks.append(Block(source, line, text, figures))
    return blocks


def agree(kept, fresh):
    """Whether two texts have the same words, and the same numbers but for rounding."""

    def words(text):
        return RULE.sub("", NUMBER.sub("#", text)).split()

    def close(old, new):
        last_digit = 10.0 ** (int(old[2] or 0) - len(old[1] or ""))
        slack = max(LAST_DIGIT_SLACK * last_digit, RELATIVE_SLACK * abs(float(old[0])), NEGLIGIBLE)
        return abs(float(old[0]) - float(new[0])) <= slack

    return words(kept) == words(fresh) and all(map(close, NUMBER.finditer(kept), NUMBER.finditer(fresh)))


def is_kept(figure, folder):
    kept = folder / figure.link
    if not kept.exists():
        return False
    with Image.open(kept) as old, Image.open(io.BytesIO(figure.png)) as new:
        return agree(old.info.get("Description", ""), new.info["Description"])


def keeps_output(page):
    return "\n```output\n" in page


def check(path, blocks):
    """Raise StalePage if the page keeps its output, and that is not the output of these blocks."""
    if not keeps_output(path.read_text(encoding="utf-8")):
        return
    for block in blocks:
        same_links = len(LINK.findall(block.source["links"])) == len(block.figures)
        same_figures = same_links and all(is_kept(figure, path.parent) for figure in block.figures)
        if not (same_figures and agree(block.source["text"] or "", block.text)):
            raise StalePage(
                f"{path}, line {block.line}: the block's {'text' if same_figures else 'figure'} has changed. "
                f"Run `python scripts/pages.py --update {path}`, and see that the prose still holds.\n{block.text}"
            )


def with_output(page, blocks, quote):
    """The page with each block's output under it. `quote` gives the markup for a text."""
    for block in reversed(blocks):
        parts = [block.source["fence"]]
        if block.text:
            parts.append(quote(block.text))
        parts += [f"![{figure.caption}]({figure.link})\n" for figure in block.figures]
        page = page[: block.source.start()] + "\n".join(parts) + page[block.source.end() :]
    return page


def write_figures(blocks, folder):
    for block in blocks:
        for figure in block.figures:
            target = folder / figure.link
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(figure.png)


def update(path):
    """Rewrite the output that a page keeps."""
    page = path.read_text(encoding="utf-8")
    if keeps_output(page):
        blocks = run(path)
        write_figures(blocks, path.parent)
        path.write_text(with_output(page, blocks, lambda text: f"```output\n{text}```\n"), encoding="utf-8")


def show(path):
    blocks = run(path)
    folder = ROOT / "build" / "pages"
    write_figures(blocks, folder)
    for block in blocks:
        print(f"## {path}, line {block.line}\n{block.text}", end="")
        for figure in block.figures:
            print(f"Figure: {folder / figure.link}")
    check(path, blocks)


def as_html(text):
    return f'<pre class="output">{html.escape(text)}</pre>\n'


def on_files(files, config):
    """The hook of mkdocs: put the output into each page, and add its figures to the site."""
    from mkdocs.structure.files import File

    for file in files.documentation_pages():
        path = Path(file.abs_src_path)
        blocks = run(path)
        check(path, blocks)
        file.content_string = with_output(path.read_text(encoding="utf-8"), blocks, as_html)
        for figure in [figure for block in blocks for figure in block.figures]:
            address = (Path(file.src_uri).parent / figure.link).as_posix()
            if address in files.src_uris:
                files.remove(files.src_uris[address])
            files.append(File.generated(config, address, content=figure.png))
    return files


def on_page_content(content, **_):
    """Another hook. A bar in a table must be escaped, and within code Python-Markdown would show the backslash."""
    return TABLE_CELL.sub(lambda cell: cell[0].replace("\\|", "|"), content)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, help="pages, or folders of them")
    parser.add_argument("--update", action="store_true", help="rewrite the output that the pages keep")
    arguments = parser.parse_args()
    action = update if arguments.update else show
    for given in arguments.paths:
        for path in sorted(given.rglob("*.md")) if given.is_dir() else [given]:
            action(path)


if __name__ == "__main__":
    try:
        main()
    except StalePage as error:
        sys.exit(str(error))
