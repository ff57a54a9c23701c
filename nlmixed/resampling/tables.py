"""How the outcomes of repeated fits are shown."""

from __future__ import annotations

import html
from numbers import Real
from typing import Any

import pandas as pd

from nlmixed.errors import ModelError


class Tabulated:
    """Shows as a titled table, in a terminal and in a notebook."""

    def _table(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, frame = self._table()
        return f"{title}\n{frame.to_string(float_format='{:.5g}'.format)}"

    def _repr_html_(self) -> str:
        title, frame = self._table()
        return f"<p>{html.escape(title)}</p>{frame.to_html(float_format='{:.5g}'.format)}"


def tail_area(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ModelError(f"alpha must lie between 0 and 1, as 0.05 does for 95% intervals, not be {alpha!r}.")
    return float(alpha) / 2


def interval_frame(ends: Any, names: Any) -> pd.DataFrame:
    """With the columns 0 and 1, like a fit's `conf_int`."""
    return pd.DataFrame(ends, pd.Index(names))
