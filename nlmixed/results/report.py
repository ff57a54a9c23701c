"""A page of facts, tables and notes, as text, HTML and LaTeX. It takes plain text, and escapes all of it."""

from __future__ import annotations

import copy
import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from nlmixed.errors import UnsupportedError

SMALL_HELD = 0.01  # a held value under it sets its column's decimals, lest it print as 0
_WIDTH = 78
_MOST_DECIMALS = 6
_LARGE = 1e9  # from here on an exponent is shorter than the digits
_LEAST_P = 0.0001  # the last of the four decimals that are shown
_ENDLESS_DF = 1e6  # from here on t is the normal to every printed digit, and such a number is often rounding's
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*-"},  # no optional argument after \\, and no ligature
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}", '"': r'\texttt{"}'},
    **{"~": r"$\sim$", "|": "$|$", "<": "$<$", ">": "$>$", "≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$", "\n": " "},
}
_UNQUOTED = {"header": "%s", "stub": "%s"}  # the CSV writer does the quoting
_GREEK = re.compile("[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ]")
_NUMBER = re.compile(r"[-<]?[\d.]+(e[-+]\d+)?|-?inf")


class Table(NamedTuple):
    """`title` heads the column of names with which each row begins, and `header` the other columns."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def cells(self) -> list[list[str]]:
        return [[self.title, *self.header], *map(list, self.rows)]


def number_column(values: Any, guide: Any = None) -> list[str]:
    """With one count of decimals, which shows three digits of the smallest `guide`. NaN is left blank."""
    values = np.asarray(values, float)
    sizes = np.abs(values if guide is None else np.asarray(guide, float))
    with np.errstate(all="ignore"):
        needed = np.where((sizes > 0) & (sizes < math.inf), 2 - np.floor(np.log10(sizes)), -math.inf)
    shown = needed[np.isfinite(needed) & (needed <= _MOST_DECIMALS)]
    decimals = int(max(shown.max(), min(3, shown.min() + 4), 0)) if len(shown) else 3

    def text(value: float, need: float) -> str:
        if math.isnan(value):
            return ""
        if value != 0 and (need > _MOST_DECIMALS or abs(value) >= _LARGE):
            return f"{value:.3e}"
        return f"{value:z.{decimals}f}"

    return list(map(text, values.tolist(), needed.tolist()))


def df_text(df: float, decimals: int) -> str:
    if math.isnan(df):
        return ""
    return "inf" if df >= _ENDLESS_DF else f"{df:.{decimals}f}"


def df_column(values: Sequence[float]) -> list[str]:
    """With one decimal, unless all are whole numbers."""
    has_fraction = any(df % 1 > 0 for df in values if df < _ENDLESS_DF)
    return [df_text(df, 1 if has_fraction else 0) for df in values]


def p_value_text(p: float) -> str:
    if math.isnan(p):
        return ""
    return f"<{_LEAST_P}" if p < _LEAST_P else f"{p:.4f}"


def escape_latex(text: str) -> str:
    def letter(match: re.Match[str]) -> str:
        *_, case, _, name = unicodedata.name(match[0]).replace("LAMDA", "LAMBDA").split()
        return f"$\\{name.lower() if case == 'SMALL' else name.title()}$"

    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$").replace("<", "$<$").replace("inf", r"$\infty$")
    text = re.sub(r"(?<!\S)-(?=\d)", "−", text)
    return _GREEK.sub(letter, "".join(_LATEX.get(character, character) for character in text))


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""

    def as_text(cell: str) -> str:
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell.strip())
        return "'" + cell if is_formula else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([as_text(cell) for cell in row] for row in rows)
    return out.getvalue()


class TextTable(SimpleTable):
    """statsmodels' table, in whose HTML and CSV each cell stays text."""

    @classmethod
    def like(cls, table: SimpleTable) -> TextTable:
        copied = copy.copy(table)
        copied.__class__ = cls
        return copied

    def as_html(self, **fmt_dict: Any) -> str:
        escaped = copy.deepcopy(self)
        escaped.title = self.title and html.escape(self.title)
        for cell in (cell for row in escaped for cell in row if isinstance(cell.data, str)):
            cell.data = html.escape(cell.data)
        return SimpleTable.as_html(escaped, **fmt_dict)

    def as_csv(self, **fmt_dict: Any) -> str:
        """Each cell as it is printed."""
        fmt = self._get_fmt("csv", **fmt_dict)
        rows = [[cell.format(0, "csv", **fmt | _UNQUOTED).strip() for cell in row] for row in self]
        return csv_text([[self.title], *rows] if self.title else rows).removesuffix("\n")


class Summary(summary.Summary):
    """A summary that prints as text, shows as HTML in a notebook, and has `as_latex` and `as_csv`."""

    def __init__(
        self, title: str, facts: Iterable[tuple[str, str]], tables: Iterable[Table], notes: Iterable[str] = ()
    ) -> None:
        self._title = title
        self._facts = list(facts)
        self._notes = list(notes)
        self._tables = [table for table in tables if table.rows]

    @property
    def tables(self) -> list[SimpleTable]:
        """The facts and then each table, as statsmodels has them."""
        facts = TextTable([list(fact) for fact in self._facts], title=self._title)
        return [facts, *(TextTable(table.cells[1:], table.cells[0]) for table in self._tables)]

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes of your own, from a list."""
        self._notes += [etext] if isinstance(etext, str) else etext

    def _refuse_table(self, *args: object, **options: object) -> None:
        raise UnsupportedError("Tables cannot be added to this summary. Use add_extra_txt, or build one from tidy().")

    add_table_2cols = add_table_params = _refuse_table

    def as_text(self) -> str:
        """Plain text."""
        grids = [table.cells for table in self._tables]
        widths = [[max(map(len, column)) for column in zip(*grid, strict=True)] for grid in grids]
        width = max([_WIDTH, *(sum(by_column) + 2 * len(by_column) - 2 for by_column in widths)])
        indent = max((len(label) for label, _ in self._facts), default=0) + 2
        lines = [self._title, "=" * width]
        for label, text in self._facts:
            heading = f"{label}:" if label else ""
            lines += wrapped(text, width, heading.ljust(indent), " " * (indent + 2))
        for grid, (first, *others) in zip(grids, widths, strict=True):
            gap = min(4, (width - first - sum(others)) // max(len(others), 1))
            first = width - sum(others) - gap * len(others)
            header, *rows = (
                (row[0].ljust(first) + "".join(c.rjust(w + gap) for c, w in zip(row[1:], others, strict=True))).rstrip()
                for row in grid
            )
            lines += ["", header, "-" * width, *rows]
        lines.append("=" * width)
        return "\n".join(lines + [line for note in self._notes for line in wrapped(note, width, "", "  ")])

    def as_html(self) -> str:
        """HTML that needs no style sheet."""

        def cell(tag: str, text: str, side: str, style: str = "") -> str:
            text = html.escape(text).replace("$", "<span>$</span>")  # two in one element would start MathJax
            return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em{style}">{text}</{tag}>'

        def row(cells: Sequence[str], tag: str, style: str = "") -> str:
            sides = ["left"] + ["right"] * (len(cells) - 1)
            return f"<tr>{''.join(cell(tag, c, side, style) for c, side in zip(cells, sides, strict=True))}</tr>"

        start = '<table style="border-collapse: collapse; margin: 0 0 1em 0; font-variant-numeric: tabular-nums">'
        lines = ['<div class="nlmixed-summary">', cell("p", self._title, "left", "; font-weight: bold"), start]
        lines += [f"<tr>{cell('th', label, 'left')}{cell('td', text, 'left')}</tr>" for label, text in self._facts]
        lines.append("</table>")
        for table in self._tables:
            lines += [start, f"<thead>{row(table.cells[0], 'th', '; border-bottom: 1px solid')}</thead><tbody>"]
            lines += [*(row(cells, "td") for cells in table.rows), "</tbody></table>"]
        lines += [cell("p", note, "left", "; margin: 0; font-size: 90%") for note in self._notes]
        return "\n".join([*lines, "</div>"])

    def as_latex(self) -> str:
        """LaTeX that needs the booktabs package."""

        def tabular(columns: str, *parts: Iterable[Sequence[str]]) -> list[str]:
            lines = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"]
            for rule, rows in zip((r"\toprule", r"\midrule"), parts, strict=False):
                lines += [rule, *(" & ".join(map(escape_latex, cells)) + r" \\" for cells in rows)]
            return [*lines, r"\bottomrule", r"\end{tabular*}\par\medskip"]

        lines = [r"\begin{center}\small", rf"\textbf{{{escape_latex(self._title)}}}\par\medskip"]
        lines += tabular(r"lp{0.72\linewidth}", self._facts)
        for table in self._tables:
            lines += tabular("l" + "r" * len(table.header), table.cells[:1], table.rows)
        if self._notes:
            lines.append(r"\begin{minipage}{\linewidth}\footnotesize")
            lines += [*(escape_latex(note) + r"\par" for note in self._notes), r"\end{minipage}"]
        return "\n".join([*lines, r"\end{center}"])

    def as_csv(self) -> str:
        """Comma-separated text, rounded as it is printed."""
        rows: list[Sequence[str]] = [[self._title], *self._facts]
        for table in self._tables:
            rows += [[], *table.cells]
        return csv_text([*rows, [], *([note] for note in self._notes)])

    def __repr__(self) -> str:
        return self.as_text()


def wrapped(text: str, width: int, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )
