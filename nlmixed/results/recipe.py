"""A model's arguments as data, from which a saved file builds it again."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import DataWarning, UnsupportedError, listing, warn
from nlmixed.formula.syntax import Syntax
from nlmixed.results.encoding import Encoder
from nlmixed.structures.family import from_statsmodels
from nlmixed.structures.text import Structure


def model_arguments(model: CompiledModel) -> dict[str, Any]:
    """The user's functions and classes are only named."""
    recipe = model.recipe()
    options, needs = dict(recipe["options"]), set[str]()
    env = options.pop("env", {})
    formula, options = _as_data(recipe["formula"], needs), _as_data(options, needs)
    text = "\n".join(_texts([formula, options]))
    constants = {}
    for name, value in env.items():
        if isinstance(value, type) and issubclass(value, Structure):
            needs |= {name} if _mentions(text, name) or _mentions(text, value._name()) else set()
        elif callable(value):
            needs |= {name} if _mentions(text, name, r"`?\s*\(") else set()
        elif _mentions(text, name) and _can_encode(value):
            constants[name] = value
    return {
        "kind": recipe["kind"],
        "formula": formula,
        "options": options | ({"env": constants} if constants else {}),
        "needs": sorted(needs),
        "data": _storable(recipe["data"], text),
    }


def _as_data(value: Any, needs: set[str]) -> Any:
    """With each structure in nlme's spelling. The names of the user's own are added to `needs`."""
    if isinstance(value, Mapping):
        return {key: _as_data(item, needs) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_data(item, needs) for item in value]
    if getattr(value, "__module__", "").startswith("statsmodels.genmod.families"):
        value = from_statsmodels(value() if isinstance(value, type) else value)
    value = value() if isinstance(value, type) and issubclass(value, Structure) else value
    if isinstance(value, Structure):
        _as_data(list(vars(value).values()), needs)
        needs |= set() if type(value).__module__.startswith("nlmixed.") else {type(value).__name__}
    return str(value) if isinstance(value, Structure | Syntax) else value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(item)


def _mentions(text: str, name: str, following: str = r"(?![\w.])") -> bool:
    return re.search(r"(?<![\w.])" + re.escape(name) + following, text) is not None


def _can_encode(value: Any) -> bool:
    try:
        Encoder()(value)
    except UnsupportedError:
        return False
    return True


def _storable(frame: pd.DataFrame, text: str) -> pd.DataFrame:
    """Without the columns of arbitrary objects, so long as the model does not use them."""
    is_kept = np.array([dtype.kind != "O" or _can_encode(frame.iloc[:, k]) for k, dtype in enumerate(frame.dtypes)])
    if is_kept.all():
        return frame
    left_out = frame.columns[~is_kept].tolist()
    if used := [name for name in left_out if _mentions(text, str(name))]:
        raise UnsupportedError(f"The column {listing(used)} holds objects that cannot be saved. Use .astype(str).")
    warn(f"The column {listing(left_out)} holds objects that cannot be saved, and is left out.", DataWarning)
    return frame.loc[:, is_kept]
