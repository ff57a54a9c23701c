"""Labels that are probably not what they seem: numbers or dates as text, missing values, and twins."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.formula.labels import spelling

_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[%$€£¥)]?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{1,2}}[-\s]?{_MONTH}[-\s]?\d{{2,4}}|{_MONTH}\s\d{{1,2}},?\s\d{{4}})"
    rf"(?:[T\s]{_CLOCK}.*)?|{_CLOCK}(?:\s?[ap]m)?",
    re.IGNORECASE,
)
_LIMIT = re.compile(r"b\.?[lq]\.?[lq]?\.?o?[qd]?\.?|[<>]?\s*l?l\.?o\.?[qd]\.?|uloq|n\.?[dqs]\.?|bdl|missing|none", re.I)
_PLACEHOLDERS = frozenset(("", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "nat", "null"))
_PLACEHOLDERS |= {"<na>", "#n/a", "#null!", "#value!", "#div/0!", "\\n"}
_MOST_STAGES = 12  # distinct labels; with more, a few odd ones among numbers are faults in a measurement


def disguise(codes: NDArray[np.intp], levels: pd.Index) -> tuple[str, str] | None:
    """What most of a text column looks like, "date" or "number", with the value that best shows why it is text."""
    texts = [str(level) for level in levels]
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

    A mark for a missing value or an assay's limit is no name, nor is a slip in a single row.
    """
    are_whole = all(text.lstrip("-+").isdigit() for text, own in zip(texts, is_number, strict=True) if own)

    def is_name(text: str) -> bool:
        if _NUMBER.fullmatch(bound := text.lstrip(" <>=≤≥")):
            return bound != text and bound.isdigit() and are_whole and not text.startswith(("<", "≤"))
        return text.casefold() not in _PLACEHOLDERS and not _LIMIT.fullmatch(text)

    return len(texts) <= _MOST_STAGES and counts[[is_name(text) for text in texts]].sum() > 1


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


def twins(name: str, labels: Iterable[Any], are_groups: bool, known: Iterable[Any] = ()) -> Iterator[str]:
    """A doubt, if one of the labels is nearly another, or nearly one of the `known`."""
    seen = {_outline(label, are_groups): label for label in known}
    for label in labels:
        other = seen.setdefault(_outline(label, are_groups), label)
        if other is not label:
            yield (
                f"The labels {other!r} and {label!r} of {name!r} differ only by case, spaces, type or encoding, and "
                f"count as different {'groups' if are_groups else 'levels'}. If they are the same, clean the column, "
                "as with .astype('string').str.strip().str.lower()."
            )
            return


def _outline(label: Any, is_group: bool) -> str:
    """In a factor, case may tell short levels apart, as it does the genotypes AA and Aa."""
    text = spelling(label)
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    text = "".join(text.split())
    if text.isdigit():
        return text.lstrip("0") if is_group else text
    return text.casefold() if is_group or len(text) > 2 else text
