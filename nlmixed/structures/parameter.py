"""A parameter of a structure, and its map to and from the unconstrained scale."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from nlmixed.errors import ModelError


@dataclass(frozen=True)
class Parameter:
    """A named parameter of a correlation or variance structure.

    Parameters
    ----------
    name : str
        The name in the summary, after the structure's own.
    start : float
        The value to start from.
    lower, upper : float, optional
        The range.
    ends : {"open", "closed", "closed-log", "mirror"}
        Whether an estimate may lie on an end of the range. "closed" needs two finite ends, and
        "closed-log" spaces positive values evenly in their logarithm. "mirror" is for a parameter
        from 0 up that enters the model only through its square.
    unit : float
        The size of a moderate change, where the range does not show it.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    ends: Literal["open", "closed", "closed-log", "mirror"] = "open"
    unit: float = 1.0

    def _constrain(self, x: Any) -> Any:
        """Works on numbers and on expressions. A closed end is an ordinary point, where the map turns."""
        low = self.lower
        high = self.upper
        if self.ends == "mirror":
            return abs(x) * self.unit
        if self.ends == "closed":
            return low + (high - low) * np.sin(x) ** 2
        if self.ends == "closed-log":
            return low * np.exp(math.log(high / low) * np.sin(x) ** 2)
        if math.isinf(low):
            return x * self.unit if math.isinf(high) else high - np.exp(x)
        return low + np.exp(x) if math.isinf(high) else low + (high - low) / (1 + np.exp(-x))

    def _unconstrain(self, value: float, name: str) -> float:
        low = self.lower
        high = self.upper
        if not (low < value < high or self.ends != "open" and low <= value <= high and math.isfinite(value)):
            ends = "()" if self.ends == "open" else "[]"
            raise ModelError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, but is {value:g}.")
        if self.ends == "closed":
            return math.asin(math.sqrt((value - low) / (high - low)))
        if self.ends == "closed-log":
            return math.asin(math.sqrt(math.log(value / low) / math.log(high / low)))
        if self.ends == "mirror" or math.isinf(low) and math.isinf(high):
            return value / self.unit
        if math.isinf(low):
            return math.log(high - value)
        return math.log(value - low) - (0 if math.isinf(high) else math.log(high - value))


def check_protocol(method: Callable[..., Any], parameters: Sequence[Parameter], name: str) -> None:
    """Refuses a user's structure whose method does not take a covariate and then its parameters."""
    if not isinstance(parameters, list | tuple) or not all(isinstance(p, Parameter) for p in parameters):
        raise ModelError(
            f"The `parameters` of {name} must be a list of Parameter, as in [Parameter('rho', 0.5, 0, 1)]."
        )
    try:
        inspect.signature(method).bind(None, *parameters)
    except TypeError:
        raise ModelError(
            f"The method `{method.__name__}` of {name} must take an array, and then one argument for each of its "
            f"{len(parameters)} parameters."
        ) from None
