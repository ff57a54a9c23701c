"""Variance functions: a row's error has the standard deviation sigma * sd(v), for a covariate v."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nlmixed.errors import ModelError
from nlmixed.structures.parameter import Parameter, check_protocol
from nlmixed.structures.text import Structure, is_formula

_SPREAD_OVER_ERROR = 10  # for a start: the responses vary this much more than their errors


@dataclass(frozen=True)
class Variance(Structure):
    """Base of the variance functions. A subclass gives `parameters` and `sd`.

    Parameters
    ----------
    value : float, list or dict, optional
        The parameters to start from. With strata, a dict gives them by stratum.
    form : str, optional
        ``"~ covariate | stratum"``. The default covariate is ``fitted(.)``. Each stratum has its
        own parameters.
    fixed : float or dict, optional
        Values to hold, in the same form as `value`. With several parameters, a dict by their names.
    """

    value: Any = None
    form: Any = None
    fixed: Any = None

    parameters: ClassVar[Sequence[Parameter]] = ()
    _uses_covariate: ClassVar[bool] = True
    _has_reference: ClassVar[bool] = False  # one stratum keeps the parameters' start values
    _replaces_sigma: ClassVar[bool] = False  # sd is proportional to its parameters, so sigma is held at 1

    @property
    def _is_log_linear(self) -> bool:
        """Whether log sd is linear in the parameters' unconstrained values."""
        return type(self) in (VarFixed, VarIdent, VarPower, VarExp)

    def sd(self, v: Any, *values: Any) -> Any:
        """The relative standard deviation, written with NumPy's functions and the parameters in order.

        Parameters
        ----------
        v : ndarray
            The covariate.
        *values
            One for each of `parameters`, in order.
        """
        raise ModelError(f"{type(self).__name__} must define sd(self, v, ...).")

    def _parameters(self, covariate_size: float, response_spread: float) -> Sequence[Parameter]:
        if not self._is_built_in():
            check_protocol(self.sd, self.parameters, self._name())
        return self.parameters

    def _formula(self) -> Any:
        return self.value if self.form is None and is_formula(self.value) else self.form

    def _starts(self) -> Any:
        return None if is_formula(self.value) else self.value

    def _parts(self) -> tuple[Variance, ...]:
        return (self,)


class VarFixed(Variance):
    """A variance proportional to a covariate, as in ``VarFixed("~ age")``."""

    def sd(self, v: Any, *values: Any) -> Any:
        return np.sqrt(abs(v))


class VarIdent(Variance):
    """A standard deviation for each stratum, as a ratio to that of the first."""

    parameters = (Parameter("ratio", 1, 0),)
    _uses_covariate = False
    _has_reference = True

    def sd(self, v: Any, *values: Any) -> Any:
        return values[0]


class VarPower(Variance):
    """sd = |v|^power."""

    parameters = (Parameter("power", 0, unit=0.5),)

    def sd(self, v: Any, *values: Any) -> Any:
        return np.exp(values[0] * np.log(abs(v)))


class VarExp(Variance):
    """sd = exp(expon * v)."""

    def _parameters(self, covariate_size: float, response_spread: float) -> Sequence[Parameter]:
        return [Parameter("expon", 0, unit=0.5 / covariate_size)]

    def sd(self, v: Any, *values: Any) -> Any:
        return np.exp(values[0] * v)


@dataclass(frozen=True, init=False)
class VarConstPower(Variance):
    """sd = const + |v|^power."""

    const: Any = None
    power: Any = None

    def __init__(self, const: Any = None, power: Any = None, form: Any = None, fixed: Any = None) -> None:
        self._set_fields(const=const, power=power, form=form, fixed=fixed)

    def _parameters(self, covariate_size: float, response_spread: float) -> Sequence[Parameter]:
        return [Parameter("const", covariate_size**0.5, 0), Parameter("power", 0.5, unit=0.5)]

    def _starts(self) -> Mapping[str, Any]:
        return {"const": self.const, "power": self.power}

    def sd(self, v: Any, *values: Any) -> Any:
        return values[0] + abs(v) ** values[1]


@dataclass(frozen=True, init=False)
class VarConstProp(Variance):
    """sd = sqrt(const^2 + prop^2 v^2). These set the scale, so sigma is held at 1 unless one of them is `fixed`."""

    const: Any = None
    prop: Any = None
    _replaces_sigma = True

    def __init__(self, const: Any = None, prop: Any = None, form: Any = None, fixed: Any = None) -> None:
        self._set_fields(const=const, prop=prop, form=form, fixed=fixed)

    def _parameters(self, covariate_size: float, response_spread: float) -> Sequence[Parameter]:
        error_size = response_spread / _SPREAD_OVER_ERROR
        units = {"const": error_size, "prop": error_size / covariate_size}
        return [Parameter(name, unit, 0, ends="mirror", unit=unit) for name, unit in units.items()]

    def _starts(self) -> Mapping[str, Any]:
        return {"const": self.const, "prop": self.prop}

    def sd(self, v: Any, *values: Any) -> Any:
        return np.sqrt(values[0] ** 2 + (values[1] * v) ** 2)


@dataclass(frozen=True, init=False)
class VarComb(Variance):
    """The product of other variance functions."""

    def __init__(self, *parts: Variance) -> None:
        if not parts or not all(isinstance(part, Variance) for part in parts):
            raise ModelError("varComb takes one or more variance functions.")
        self._set_fields(value=parts)

    def _parts(self) -> tuple[Variance, ...]:
        return tuple(inner for part in self.value for inner in part._parts())

    def __str__(self) -> str:
        return f"varComb({', '.join(map(str, self.value))})"


VARIANCES: dict[str, type[Variance]] = {
    cls._name(): cls for cls in (VarFixed, VarIdent, VarPower, VarExp, VarConstPower, VarConstProp, VarComb)
}
