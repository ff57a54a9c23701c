"""Classic data sets of the mixed-model literature, each with its credit."""

from __future__ import annotations

import json
from importlib import resources

import pandas as pd

from nlmixed.datasets._catalogue import CATALOGUE
from nlmixed.errors import require_choice

__all__ = ["catalogue", "describe", "load"]


def load(name: str, *, factors: bool = False) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : str
        The set's name in R, such as ``"Theoph"``. `catalogue` lists them.
    factors : bool
        Make R's factors categorical, with their levels in R's order, so that reference levels are those of R.
        By default labels are plain text or numbers, as `pandas.read_csv` gives them.

    Returns
    -------
    pandas.DataFrame
        A new frame on each call.
    """
    require_choice("name", name, CATALOGUE)
    folder = resources.files(__name__) / "data"
    types = {}
    if factors:
        levels = json.loads((folder / "levels.json").read_text(encoding="utf-8"))[name]
        types = {column: pd.CategoricalDtype(labels) for column, labels in levels.items()}
    with (folder / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, keep_default_na=False, na_values=[""], dtype=types)


def catalogue() -> pd.DataFrame:
    """List the data sets.

    Returns
    -------
    pandas.DataFrame
        One row for each set, by name, with its ``description``, the ``credit`` to cite, and the R ``package`` that it
        was exported from.
    """
    return pd.DataFrame(list(CATALOGUE.values()), index=pd.Index(list(CATALOGUE), name="name"))


def describe(name: str) -> str:
    """Say what a data set holds and whom to credit for it.

    Parameters
    ----------
    name : str
        The set's name.

    Returns
    -------
    str
    """
    require_choice("name", name, CATALOGUE)
    entry = CATALOGUE[name]
    return f"{name}: {entry.description}\nCredit: {entry.credit}\nExported from R's {entry.package} package."
