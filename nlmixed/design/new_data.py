"""Other data, read as the fitted data were: a label of another type becomes the fit's own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nlmixed.design import lookalikes
from nlmixed.design.design import Design
from nlmixed.design.table import Table
from nlmixed.errors import DataWarning, listing, warn
from nlmixed.formula import labels


def read_new(design: Design, data: Any, *others: Table) -> Table:
    """Labels that the fit does not have are looked for in the `others`."""
    table = Table(data)
    replaced = {}
    for name in design.label_names:
        if name not in table.columns:
            continue
        known = [level for own in (design.table, *others) if name in own.columns for level in own.labels(name).levels]
        codes, index = table.labels(name)
        levels = index.tolist()
        places = labels.match(levels, known)
        matched = [level if k < 0 else known[k] for level, k in zip(levels, places, strict=True)]
        if matched != levels:
            replaced[name] = pd.Series([*matched, None], dtype=object).to_numpy()[codes]
        _warn_of_unknown(design, name, [levels[k] for k in np.unique(codes) if k >= 0 and places[k] < 0], known)
    return Table(table.frame.assign(**replaced)) if replaced else table


def _warn_of_unknown(design: Design, name: str, unknown: list[Any], known: list[Any]) -> None:
    if not unknown:
        return
    doubts = [*lookalikes.placeholders(name, unknown)]
    doubts += lookalikes.twins(name, unknown, are_groups=name in design.group_names, known=known)
    if not doubts and name in design.compared_names and name not in design.group_names:
        doubts.append(
            f"{name!r} has the value {listing(unknown)}, which the fitted data lack, so it equals no label that the "
            f"formula compares it with. The fitted values are {listing(known, 10)}."
        )
    for doubt in doubts:
        warn(doubt, DataWarning)
