"""Keys of the columns that are computed from a column of labels.

Expressions are interned by their keys, so keys that are read differently must never be equal.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class LabelKey:
    name: str  # of the data column


@dataclass(frozen=True)
class Membership(LabelKey):
    """1 where the data column has one of the `labels`."""

    labels: tuple[str, ...]


@dataclass(frozen=True)
class Position(LabelKey):
    """Numbers the `levels` of the data column from 1."""

    levels: tuple[Any, ...]
    types: tuple[type, ...] = field(init=False, repr=False)  # True equals 1, but is another label

    def __post_init__(self) -> None:
        object.__setattr__(self, "types", tuple(map(type, self.levels)))
