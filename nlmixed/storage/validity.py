"""Checks of what a file says about a run, so that an edited file is refused when it is opened, and not later."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import FileError
from nlmixed.estimation.checks.information import COV_TYPES
from nlmixed.estimation.estimate import SUBJECT_MOMENTS, Likelihood
from nlmixed.estimation.method import METHODS
from nlmixed.inference.degrees import DF_METHODS

Test = Callable[[Any], bool]

_ASYMMETRY = 1e-3  # of a covariance's largest entry: far more than rounding leaves
_QUOTED = 60  # characters of a bad value in a message


def _of(*types: type) -> Test:
    return lambda value: type(value) in types


def _list_of(test: Test) -> Test:
    return lambda value: isinstance(value, list) and all(map(test, value))


def _by_name(test: Test) -> Test:
    return lambda value: isinstance(value, dict) and all(map(_is_text, value)) and all(map(test, value.values()))


def _one_of(*choices: str) -> Test:
    return lambda value: _is_text(value) and value in choices


def _is_likelihood(value: Any) -> bool:
    try:
        return _is_text(value) and bool(Likelihood.of_text(value))
    except ValueError:
        return False


def _is_array(value: Any, *shape: int) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == float and value.shape == shape


def _is_covariance(frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame) or frame.shape[0] != frame.shape[1]:
        return False
    values = np.nan_to_num(frame.to_numpy(float), posinf=0, neginf=0) / 2  # halved, so that a difference is finite
    return np.abs(values - values.T).max() <= _ASYMMETRY * np.abs(values).max()


_is_text = _of(str)
_is_number = _of(int, float)

# What both the record and the internal form hold, in the same way
_RUN: dict[str, Test] = {
    "llf": _is_number,
    "llf_error": _is_number,
    "likelihood": _is_likelihood,
    "method": _one_of(*METHODS),
    "reml": _of(bool),
    "options": _by_name(lambda value: True),
    "seed": _of(int, type(None)),
    "cov_type": _is_text,
    "converged": _of(bool),
    "failure": _is_text,
    "warning": _is_text,
    "notes": _list_of(_is_text),
    "algorithm": _is_text,
}
_PARAMETERS = {
    "params": _by_name(_is_number),
    "held": _by_name(_is_number),
    "boundary": _list_of(_is_text),
    "covariance": _is_covariance,
}
_POSTERIOR: dict[str, Test] = {
    "seed": _of(int),
    "warmup": _of(int),
    "thin": _of(int),
    "effects_every": lambda value: type(value) is int and value > 0,
    "interrupted": _of(bool),
    "notes": _list_of(_is_text),
    "held": _by_name(_is_number),
    "priors": _list_of(lambda row: isinstance(row, list) and list(map(type, row)) == [str, str, bool]),
    "draws": _by_name(lambda value: isinstance(value, np.ndarray) and value.ndim == 2),
}


def _require(fields: Mapping[str, Any], tests: Mapping[str, Test]) -> None:
    """A key that is absent is left to the reader, since earlier files lack some."""
    for key, test in tests.items():
        if key in fields and not test(fields[key]):
            found = " ".join(repr(fields[key]).split())[:_QUOTED]
            raise FileError(
                f"The file's {key!r} holds a value that this version does not write: {found}. If the file "
                "comes from a newer nlmixed, upgrade. Otherwise it is damaged or was edited: copy or save it again."
            )


def _steps_agree(steps: list[Any], llf: list[float], size: int) -> bool:
    """Each step has a log-likelihood first and a point last. As text, a NaN equals itself."""
    return repr([step[0] for step in steps]) == repr(llf) and all(_is_array(step[-1], size) for step in steps)


def _fit_agrees(internal: dict[str, Any], record: dict[str, Any]) -> bool:
    """The values of its arrays are compared once the model is built."""
    names = list(record["params"])
    size = len(names)
    expected = {key: record[key] for key in _RUN if key in record} | {
        "held": {names.index(name): value for name, value in record["held"].items()},
        "boundary": [names.index(name) for name in record["boundary"]],
    }
    if any(repr(internal.get(key)) != repr(value) for key, value in expected.items()):
        return False
    if not all(_steps_agree(internal[key], record[key]["llf"], size) for key in ("history", "optima")):
        return False
    for key, columns in {"llfobs": (), "scores": (size,), "subject_moments": (len(SUBJECT_MOMENTS),)}.items():
        n_subjects = 1 if record.get(key) is None else len(record[key])  # under crossing, all rows are one subject
        if internal.get(key) is not None and not _is_array(internal[key], n_subjects, *columns):
            return False
    has_sizes = _is_array(internal["x"], size) and _is_array(internal["covariance"], size, size)
    return has_sizes and _is_array(internal["u"], len(internal["u"]))


def _posterior_agrees(internal: dict[str, Any], record: dict[str, Any]) -> bool:
    is_same = repr(internal["every"]) == repr(record["effects_every"])
    is_same &= internal["is_interrupted"] is record["interrupted"]
    has_arrays = all(_is_array(internal[key], *internal[key].shape) for key in ("x", "u"))
    return is_same and has_arrays and _is_number(internal["acceptance"]) and type(internal["n_sweeps"]) is int


def checked(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    """Raises FileError for a bad record. The internal form is left out if it does not say what the record says."""
    if kind == "fit":
        record = content["estimate"]
        _require(record, _RUN | _PARAMETERS)
        _require(
            content["inference"], {"cov_type": _one_of(record["cov_type"], *COV_TYPES), "df": _one_of(*DF_METHODS)}
        )
        agrees = _fit_agrees
    elif kind == "posterior":
        record = content
        _require(record, _POSTERIOR)
        agrees = _posterior_agrees
    else:
        return content
    try:
        is_usable = agrees(content["internal"], record)
    except (LookupError, TypeError, AttributeError):  # another version may keep it in another form
        is_usable = False
    return content if is_usable else {key: part for key, part in content.items() if key != "internal"}
