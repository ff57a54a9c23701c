"""The errors and warnings that the package raises, and the checks of arguments that several functions share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Real
from types import FrameType

import numpy as np
from statsmodels.tools import sm_exceptions

from nlmixed import limits

Seed = int | np.random.Generator | None

MANY = 12  # levels or choices that a message lists
_SEEDS = 2**31  # a drawn seed fits any library's integer


class ModelError(ValueError):
    """The model or an option cannot be used as given. Base of all the package's errors."""


class FormulaError(ModelError):
    """A formula cannot be read, or uses a name that is not known."""


class DataError(ModelError):
    """The data hold a value that the model cannot use."""


class UnsupportedError(ModelError):
    """The request is meaningful, but this combination of options is not available."""


class FileError(ModelError):
    """A file is not a saved fit, is damaged, or is from a newer version of the package."""


class ConvergenceWarning(sm_exceptions.ConvergenceWarning):
    """A fit stopped short of its optimum, or had to change method to reach one."""


class DataWarning(sm_exceptions.ValueWarning):
    """The data look wrong, though the model can still be fitted."""


class SeparationWarning(sm_exceptions.PerfectSeparationWarning):
    """A coefficient runs off to infinity because it predicts some responses perfectly."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = os.path.dirname(__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest(name: str, known: Iterable[object], cutoff: float = 0.6) -> str | None:
    """The known name that `name` most resembles, whatever the case."""
    by_folded = {str(other).casefold(): str(other) for other in known}
    found = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[found[0]] if found else None


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    known = list(known)
    longer = [str(other) for other in known if name and str(other).startswith(name)]  # R allows abbreviations
    if (close := nearest(name, known) or (longer[0] if len(longer) == 1 else None)) is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from {listing(known, MANY)}." if known else ""


def listing(items: Sequence[object], most: int = 5) -> str:
    """The first few items as text, with a count of the rest."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{option}={value!r} is not known. {suggestion(str(value), choices)}")


def require_count(option: str, value: object, least: int = 1) -> int:
    """Return a whole number of at least `least`, or refuse the value."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def require_alpha(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ModelError(f"alpha must lie between 0 and 1, as 0.05 does for 95% intervals, not be {alpha!r}.")
    return float(alpha)


def require_flag(option: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def require_seed(seed: object) -> int:
    """The seed as a number that can be reported. None draws a fresh one, and a Generator draws it from itself."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(_SEEDS))
    return require_count("seed", seed, 0)


def require_draws(count: int, width: int, option: str) -> None:
    """Refuse `count` draws of `width` numbers each if they are over the limit."""
    if count * width > limits.DRAWS:
        raise ModelError(
            f"{count:,} draws of {width:,} values are over the limit of {limits.DRAWS:,} numbers. Use a smaller "
            f"`{option}`, or fewer rows at a time."
        )
