"""The one way to spell a label, and to find one label among others."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LOGICAL = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}


def level_text(level: Any) -> str:
    """As it is printed in a name."""
    return "*".join(map(str, level)) if isinstance(level, tuple) else str(level)


def spelling(label: Any) -> str:
    """The same for all types that a file's reader may give one label: 1, 1.0 and "1"; a date and its ISO text."""
    if isinstance(label, tuple):
        return "*".join(map(spelling, label))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    if isinstance(label, Decimal):
        return f"{label.normalize():f}"
    text = str(label)
    if text.endswith(".0") and text[:-2].lstrip("-").isdigit():
        return text[:-2]
    return _LOGICAL.get(text, text)


def match(labels: Sequence[Any], known: Sequence[Any]) -> NDArray[np.intp]:
    """Each label's place among the known ones, or -1. An equal label goes before one of the same spelling."""
    places = {label: k for k, label in enumerate(known)}
    found = np.array([places.get(label, -1) for label in labels], np.intp)
    if (found < 0).any():
        by_spelling = {spelling(label): k for label, k in places.items()}
        for k in np.flatnonzero(found < 0).tolist():
            found[k] = by_spelling.get(spelling(labels[k]), -1)
    return found
