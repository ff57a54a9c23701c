"""Values by entry, put on the caller's index."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.prediction.targets import Target


def by_row(model: CompiledModel, target: Target, values: Array) -> pd.Series | pd.DataFrame:
    """A Series, or with several outcomes a frame with a column for each."""
    table = target.spread(values)
    names = model.spec.outcome_names
    return pd.Series(table[:, 0], target.index) if len(names) == 1 else pd.DataFrame(table, target.index, names)


def table_by_row(model: CompiledModel, target: Target, values: Array, columns: Sequence[Hashable]) -> pd.DataFrame:
    """From (entries, columns). With several outcomes, the outcome is the outer level of the columns."""
    table = target.spread(values)
    names = model.spec.outcome_names
    labels = pd.Index(columns) if len(names) == 1 else pd.MultiIndex.from_product([names, columns])
    return pd.DataFrame(table.reshape(len(table), -1), target.index, labels)
