"""Labels that are probably not what they seem: numbers or dates stored as text, and one label spelt two ways."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.errors import DataWarning, warn

_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[%$€£¥)]?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{1,2}}[-\s]?{_MONTH}[-\s]?\d{{2,4}}|{_MONTH}\s\d{{1,2}},?\s\d{{4}})"
    rf"(?:[T\s]{_CLOCK}.*)?|{_CLOCK}(?:\s?[ap]m)?",
    re.IGNORECASE,
)
_PLACEHOLDERS = frozenset(("", ".", "-", "?", "na", "n/a", "nan", "null", "none", "#n/a"))


def disguise(codes: NDArray[np.intp], levels: pd.Index) -> tuple[str, str] | None:
    """What most of a text column looks like, "date" or "number", with the value that best shows why it is text."""
    texts = [str(level) for level in levels]
    bare = [text.strip() for text in texts]
    is_date = np.array([_DATE.fullmatch(text) is not None for text in bare], bool)
    is_number = np.array([_NUMBER.fullmatch(text) is not None for text in bare], bool)
    if not (is_date.any() or is_number.any()):
        return None
    is_real = np.array([text.casefold() not in _PLACEHOLDERS for text in bare])
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))

    def prevails(chosen: NDArray[np.bool_]) -> bool:
        """By rows, or by distinct values, since one marker such as "BLQ" may fill most of the rows."""
        return bool(2 * counts[chosen].sum() >= counts[is_real].sum() or 2 * chosen.sum() > is_real.sum())

    if prevails(is_date):
        return "date", texts[int(np.argmax(is_date))]
    if prevails(np.array([_NUMBER.fullmatch(text.lstrip(" <>=≤≥")) is not None for text in bare])):
        return "number", texts[int(np.argmin(pd.to_numeric(pd.Series(texts), errors="coerce").notna()))]
    return None


def warn_of_twins(name: str, labels: Iterable[Any], are_groups: bool) -> None:
    """In a factor, case may tell short levels apart, as it does the genotypes AA and Aa."""
    seen: dict[str, object] = {}
    for own in labels:
        text = "".join(unicodedata.normalize("NFKC", str(own)).split())
        other = seen.setdefault(text.casefold() if are_groups or len(text) > 2 else text, own)
        if other is not own:
            warn(
                f"The labels {other!r} and {own!r} of {name!r} differ only by case, spaces or encoding, and count as "
                f"different {'groups' if are_groups else 'levels'}. If they are the same, clean the column, as with "
                ".str.strip().str.lower().",
                DataWarning,
            )
            return
