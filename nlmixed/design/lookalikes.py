"""Labels that are probably not what they seem: numbers or dates as text, missing values, and twins."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.formula.labels import spelling

_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[%$€£¥)]?")
_DIGIT = re.compile(r"\d")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{1,2}}[-\s]?{_MONTH}[-\s]?\d{{2,4}}|{_MONTH}\s\d{{1,2}},?\s\d{{4}})"
    rf"(?:[T\s]{_CLOCK}.*)?|{_CLOCK}(?:\s?[ap]m)?",
    re.IGNORECASE,
)
# An assay's limit or a reason for a gap, with all but its letters taken out.
_NO_VALUE = re.compile(
    r"b[lq][lq]?o?[qd]?|[lu]?lo[qd]|alq|bdl|qns|n[acdkqrst]|nil|none|miss(ing|ed)?|unk(nown)?|dk|dontknow|tbd|pending"
    r"|refused|declined|lost|err(or)?|invalid|fail(ed)?|undetect.*|(below|above).+|not.+|no(data|sample|result|value)"
)
_WITH_UNIT = re.compile(r"[\d.,]+\s*(y|yrs?|years?|mo|months?|wks?|weeks?|days?|h|hrs?|min|[kmµu]?g|[cm]m|ml)", re.I)
_GENOTYPE = re.compile(r"(?:([a-z])/?\1[-/;,]?)+", re.IGNORECASE)
# What copying leaves in a label: a terminal's colours, HTML tags, control characters, and a full stop.
_DEBRIS = re.compile(r"\x1b\[[\d;]*m|</?[a-z][^<>]*>|&nbsp;|[\x00-\x08\x0e-\x1f\x7f]|(?<=[^\W\d])\.$", re.IGNORECASE)
_EMPHASIS = re.compile(r"(\*{1,2}|_{1,2}|`|['\"])([^\W_].*?)\1")  # Markdown's, or quotes
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # between digits a space tells "1 11" from "11 1"
_PLACEHOLDERS = frozenset(("", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "nat", "null"))
_PLACEHOLDERS |= {"<na>", "#n/a", "#null!", "#value!", "#div/0!", "\\n"}
_MOST_STAGES = 12  # distinct labels; with more, a few odd ones among numbers are faults in a measurement
_LEAST_SHARE_OF_NAMES = 0.05  # of the rows, beside numbers that are not single digits; rarer ones are slips
_MOST_TWINS_SHOWN = 10
_ROUNDING = 1e-12  # relative: what a few sums of decimals can lose, and less than any instrument resolves
_CANCELLATION = 1e-15  # relative to the largest level: what is left of a difference that should be 0


def disguise(codes: NDArray[np.intp], levels: pd.Index) -> tuple[str, str] | None:
    """What most of a text column looks like, "date" or "number", with the value that best shows why it is text."""
    texts = [str(level) for level in levels.tolist()]
    if not any(map(_DIGIT.search, texts)):
        return None
    bare = [text.strip() for text in texts]
    is_date = np.array([_DATE.fullmatch(text) is not None for text in bare], bool)
    is_number = np.array([_NUMBER.fullmatch(text) is not None for text in bare], bool)
    if not (is_date.any() or is_number.any()):
        return None
    is_real = np.array([text.casefold() not in (*_PLACEHOLDERS, "none") for text in bare])
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))

    def prevails(chosen: NDArray[np.bool_]) -> bool:
        """By rows, or by distinct values, since one marker such as "BLQ" may fill most of the rows."""
        return bool(2 * counts[chosen].sum() >= counts[is_real].sum() or 2 * chosen.sum() > is_real.sum())

    if prevails(is_date):
        return "date", texts[int(np.argmax(is_date))]
    if _are_stages(bare, is_number, counts):
        return None
    if prevails(np.array([_NUMBER.fullmatch(text.lstrip(" <>=≤≥")) is not None for text in bare])):
        return "number", texts[int(np.argmin(pd.to_numeric(pd.Series(texts), errors="coerce").notna()))]
    return None


def _are_stages(texts: list[str], is_number: NDArray[np.bool_], counts: NDArray[np.intp]) -> bool:
    """Whether a few labels include some that are plainly names, as in 1, 2, 3a, 3b or 0, 1, 2, 3+.

    A mark for a missing value or an assay's limit is no name, nor is a number with its unit, nor a rare slip.
    """
    if len(texts) > _MOST_STAGES:
        return False
    numbers = [text.lstrip("-+") for text in compress(texts, is_number)]
    are_whole = all(text.isdigit() for text in numbers)

    def is_name(text: str) -> bool:
        if _NUMBER.fullmatch(bound := text.lstrip(" <>=≤≥")):
            return bound != text and bound.isdigit() and are_whole and not text.startswith(("<", "≤"))
        letters = "".join(filter(str.isalpha, text.casefold()))
        return not (text.casefold() in _PLACEHOLDERS or _NO_VALUE.fullmatch(letters) or _WITH_UNIT.fullmatch(text))

    of_names = counts[[is_name(text) for text in texts]]
    are_digits = all(len(text) == 1 for text in numbers)
    return of_names.max(initial=0) > 1 and (are_digits or of_names.sum() >= _LEAST_SHARE_OF_NAMES * counts.sum())


def placeholders(name: str, labels: Sequence[Any]) -> Iterator[str]:
    """A doubt, if a label is how some files write a missing value. Beside "+", a "-" is a level."""
    texts = {label.strip().casefold(): label for label in labels if isinstance(label, str)}
    marks = texts.keys() & (_PLACEHOLDERS - {"-", "--"} if "+" in texts else _PLACEHOLDERS)
    if marks:
        found = sorted(texts[mark] for mark in marks)
        yield (
            f"The column {name!r} has the label {', '.join(map(repr, found))}, which counts as a level or group of "
            f"its own. If it marks a missing value, read the file with na_values={found!r}. If not, rename it."
        )


def run_ons(name: str, labels: Sequence[Any]) -> Iterator[str]:
    """A doubt, if a label is another with more text after a tab or a line break, as when two cells run together."""
    for label in labels:
        if isinstance(label, str) and not label.isprintable():
            head, *rest = re.split(r"[\t\r\n]", label.strip())
            if rest and head in labels:
                yield (
                    f"The label {label!r} of {name!r} runs on from {head!r}, and counts as a different one. If they "
                    f"are the same, clean the column, as with .replace({ {label: head}!r})."
                )
                return


def has_twins(labels: Sequence[Any], are_groups: bool) -> bool:
    return len({_outline(label, are_groups) for label in labels}) < len(labels)


def twins(name: str, labels: Iterable[Any], are_groups: bool, known: Iterable[Any] = ()) -> Iterator[str]:
    """A doubt, if one of the labels is nearly an earlier one, or nearly one of the `known`."""
    seen = {_outline(label, are_groups): label for label in known}
    meant = {}
    for label in labels:
        other = seen.setdefault(_outline(label, are_groups), label)
        if other is not label:
            meant[label] = other
    if meant:
        label, other = next(iter(meant.items()))
        shown = dict(islice(meant.items(), _MOST_TWINS_SHOWN))
        yield (
            f"The labels {other!r} and {label!r} of {name!r} differ only by case, spaces, marks, type or encoding, "
            f"and count as different {'groups' if are_groups else 'levels'}. If they are the same, clean the column, "
            f"as with .replace({shown!r})."
        )


def rounding_twins(name: str, levels: pd.Index) -> Iterator[str]:
    """A doubt, if two numbers that serve as labels differ as 0.1 + 0.2 and 0.3 do."""
    if levels.dtype.kind != "f":
        return
    values = np.sort(levels.to_numpy())
    values = values[np.isfinite(values)]
    slack = _ROUNDING * np.abs(values[1:]) + _CANCELLATION * np.abs(values).max(initial=0)
    if (at := np.flatnonzero(np.diff(values) <= slack)).size:
        lower, upper = values[at[0] : at[0] + 2].tolist()
        yield (
            f"The values {lower!r} and {upper!r} of {name} differ only by rounding, and count as different levels or "
            "groups. If they are the same, round the column, as with .round(10)."
        )


def _outline(label: Any, is_group: bool) -> str:
    """In a factor, case may tell short levels apart, and genotypes AaBb and aabb."""
    is_plain = type(label) is str and label.isalnum() and label.isascii()
    text = label if is_plain else spelling(label)
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    if not text.isalnum():
        text = _IDLE_SPACE.sub("", " ".join(_DEBRIS.sub("", text.strip()).split()))
        if emphasised := _EMPHASIS.fullmatch(text):
            text = emphasised[2]
    if text.isdigit():
        return text.lstrip("0") if is_group else text
    keeps_case = not is_group and (len(text) <= 2 or _GENOTYPE.fullmatch(text))
    return text if keeps_case else text.casefold()
