"""Prior distributions for `NonlinearMixedLM.sample`.

Each is also spelt as text, such as ``"normal(0, 10)"``. A prior is cut down to its parameter's range.
"""

from __future__ import annotations

import dataclasses
import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from nlmixed.errors import ModelError
from nlmixed.structures.text import Structure, numbers

__all__ = [
    "LKJ",
    "Beta",
    "Gamma",
    "HalfNormal",
    "HalfT",
    "InverseGamma",
    "InverseWishart",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "ReciprocalUniform",
    "StudentT",
    "Uniform",
]


def _text(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.6g}"
    array = np.asarray(value)
    if array.ndim == 1:
        return f"c({', '.join(map(_text, array))})"
    is_diagonal = len(array) > 1 and not np.any(array - np.diag(array.diagonal()))
    return f"diag({_text(array.diagonal())})" if is_diagonal else f"matrix({_text(array.ravel())})"


@dataclass(frozen=True)
class _Prior(Structure):
    _positive: ClassVar[tuple[str, ...]] = ()
    _arrays: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _name(cls) -> str:
        return re.sub("(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = field.name
            value = getattr(self, name)
            what = f"The {name} of a {self._name()} prior"
            if name in self._arrays:
                flat = numbers(value, what)
                object.__setattr__(self, name, np.reshape(flat, np.shape(value)).tolist())
            elif isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
                raise ModelError(f"{what} must be a number, not {value}.")
            elif math.isinf(value) or name in self._positive and value <= 0:
                wanted = "positive and finite" if name in self._positive else "finite"
                raise ModelError(f"{what} must be {wanted}, not {value}. Otherwise the prior is improper.")

    def __str__(self) -> str:
        return f"{self._name()}({', '.join(map(_text, dataclasses.astuple(self)))})"

    def _root(self, name: str, size: int, target: str) -> Any:
        """The Cholesky factor of a matrix argument, where a number or a vector stands for a diagonal."""
        matrix = np.asarray(getattr(self, name))
        what = f"The {name} of the {self._name()} prior on {target}"
        if matrix.shape not in ((), (size,), (size, size)):
            raise ModelError(f"{what} must be {size} by {size}, but has the shape {matrix.shape}.")
        matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
        try:
            if np.allclose(matrix, matrix.T, atol=0):
                return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            pass
        raise ModelError(f"{what} must be symmetric and positive definite. Otherwise the prior is improper.")


class _Scalar(_Prior):
    """A prior on one number."""

    def _support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _log_density(self, value: Any) -> Any:
        """Up to a constant. Works on numbers and on expressions."""
        raise NotImplementedError


class _Positive(_Scalar):
    def _support(self) -> tuple[float, float]:
        return 0, math.inf


@dataclass(frozen=True)
class Normal(_Scalar):
    """``"normal(mean, sd)"``."""

    mean: float
    sd: float
    _positive = ("sd",)

    def _log_density(self, value: Any) -> Any:
        return -0.5 * ((value - self.mean) / self.sd) ** 2


@dataclass(frozen=True)
class StudentT(_Scalar):
    """``"student_t(df, location, scale)"``. One degree of freedom is the Cauchy distribution."""

    df: float
    location: float
    scale: float
    _positive = ("df", "scale")

    def _log_density(self, value: Any) -> Any:
        return -(self.df + 1) / 2 * np.log1p(((value - self.location) / self.scale) ** 2 / self.df)


@dataclass(frozen=True)
class HalfNormal(_Positive):
    """``"half_normal(scale)"``: the positive half of a normal distribution about 0."""

    scale: float
    _positive = ("scale",)

    def _log_density(self, value: Any) -> Any:
        return Normal(0, self.scale)._log_density(value)


@dataclass(frozen=True)
class HalfT(_Positive):
    """``"half_t(df, scale)"``: the positive half of a t distribution about 0."""

    df: float
    scale: float
    _positive = ("df", "scale")

    def _log_density(self, value: Any) -> Any:
        return StudentT(self.df, 0, self.scale)._log_density(value)


@dataclass(frozen=True)
class Uniform(_Scalar):
    """``"uniform(lower, upper)"``."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise ModelError(f"{self} needs a lower end below its upper end. To fix a parameter, use `hold`.")

    def _support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def _log_density(self, value: Any) -> Any:
        return 0.0


@dataclass(frozen=True)
class ReciprocalUniform(_Positive):
    """``"reciprocal_uniform()"``: 1 / (1 + value) is uniform between 0 and 1."""

    def _log_density(self, value: Any) -> Any:
        return -2 * np.log1p(value)


@dataclass(frozen=True)
class LogNormal(_Positive):
    """``"log_normal(meanlog, sdlog)"``: the logarithm is normal."""

    meanlog: float
    sdlog: float
    _positive = ("sdlog",)

    def _log_density(self, value: Any) -> Any:
        return Normal(self.meanlog, self.sdlog)._log_density(np.log(value)) - np.log(value)


@dataclass(frozen=True)
class Gamma(_Positive):
    """``"gamma(shape, rate)"``, whose mean is shape / rate."""

    shape: float
    rate: float
    _positive = ("shape", "rate")

    def _log_density(self, value: Any) -> Any:
        return (self.shape - 1) * np.log(value) - self.rate * value


@dataclass(frozen=True)
class InverseGamma(_Positive):
    """``"inverse_gamma(shape, scale)"``: the reciprocal is gamma with that shape and the rate `scale`."""

    shape: float
    scale: float
    _positive = ("shape", "scale")

    def _log_density(self, value: Any) -> Any:
        return -(self.shape + 1) * np.log(value) - self.scale / value


@dataclass(frozen=True)
class Beta(_Scalar):
    """``"beta(a, b)"``, between 0 and 1."""

    a: float
    b: float
    _positive = ("a", "b")

    def _support(self) -> tuple[float, float]:
        return 0, 1

    def _log_density(self, value: Any) -> Any:
        return (self.a - 1) * np.log(value) + (self.b - 1) * np.log1p(-value)


@dataclass(frozen=True)
class MultivariateNormal(_Prior):
    """``"multivariate_normal(mean, cov)"``, for a tuple of fixed effects."""

    mean: Any
    cov: Any
    _arrays = ("mean", "cov")


@dataclass(frozen=True)
class InverseWishart(_Prior):
    """``"inverse_wishart(df, scale)"``, for a q by q covariance matrix. Its mean is scale / (df - q - 1).

    A number or a vector for `scale` stands for a diagonal matrix.
    """

    df: float
    scale: Any
    _positive = ("df",)
    _arrays = ("scale",)


@dataclass(frozen=True)
class LKJ(_Prior):
    """``"lkj(eta)"``, for a correlation matrix R. The density is proportional to det(R)^(eta - 1)."""

    eta: float
    _positive = ("eta",)
