"""Results as Markdown, and their places in the manual."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def figure(number: float) -> str:
    """To three digits, with no exponent."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,g}"


def duration(seconds: float) -> str:
    milliseconds = float(f"{1000 * seconds:.3g}")
    return f"{figure(milliseconds)} ms" if milliseconds < 1000 else f"{figure(seconds)} s"


def filled(page: str, name: str, text: str) -> str:
    """The page with this text between the lines `<!-- benchmark: NAME -->` and `<!-- end -->`."""
    place = re.search(rf"<!-- benchmark: {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
    if place is None:
        raise LookupError(f"The page has no place for the benchmark {name!r}.")
    return f"{page[: place.start(1)]}\n{text}\n\n{page[place.end(1) :]}"


def write(path: Path, texts: dict[str, str]) -> None:
    page = path.read_text(encoding="utf-8")
    for name, text in texts.items():
        page = filled(page, name, text)
    path.write_text(page, encoding="utf-8")
