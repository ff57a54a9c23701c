"""How the outcomes of repeated fits are shown."""

from __future__ import annotations

import html
from typing import Any

import pandas as pd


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


def interval_frame(ends: Any, names: Any) -> pd.DataFrame:
    """With the columns 0 and 1, like a fit's `conf_int`."""
    return pd.DataFrame(ends, pd.Index(names))
