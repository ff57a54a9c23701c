"""Heavy tails as scale mixtures of normals: the covariance is divided by a random weight.

The skewed distributions have the same weights. core/skewness.py has the rest of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from nlmixed._kernels.mixtures import Kind
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.text import Structure


@dataclass(frozen=True)
class Distribution(Structure):
    """Base of the distributions of errors and random effects. A parameter left as None is estimated."""

    _kind: ClassVar[Kind]
    _spelling: ClassVar[str]
    _is_skewed: ClassVar[bool] = False
    _estimated: ClassVar[tuple[Parameter, ...]] = ()  # within the range that is searched
    _given: ClassVar[tuple[Parameter, ...]] = ()  # within the range that has a meaning

    @classmethod
    def _name(cls) -> str:
        return cls._spelling

    def _parameters(self) -> list[tuple[Parameter, Any]]:
        """Each parameter, with the value at which it is held or None."""
        values = [getattr(self, field.name) for field in fields(self)]
        triples = zip(self._estimated, self._given, values, strict=True)
        return [(free if value is None else given, value) for free, given, value in triples]

    def _inflation(self, values: Sequence[float]) -> float:
        """E[1 / weight], the ratio of the covariance to the scale matrix."""
        return 1.0


class Normal(Distribution):
    """The normal distribution."""

    _kind = Kind.NORMAL
    _spelling = "normal"


@dataclass(frozen=True)
class StudentT(Distribution):
    """The t distribution: the weight is Gamma(df / 2, rate df / 2)."""

    df: float | None = None
    _kind = Kind.STUDENT
    _spelling = "t"
    _estimated = (Parameter("df", 6, 0.3, 500, "closed-log"),)
    _given = (Parameter("df", 6, 0),)

    def _inflation(self, values: Sequence[float]) -> float:
        return values[0] / (values[0] - 2) if values[0] > 2 else math.inf


@dataclass(frozen=True)
class Slash(Distribution):
    """The slash distribution: the weight is Beta(df, 1)."""

    df: float | None = None
    _kind = Kind.SLASH
    _spelling = "slash"
    _estimated = (Parameter("df", 2, 0.15, 100, "closed-log"),)
    _given = (Parameter("df", 2, 0),)

    def _inflation(self, values: Sequence[float]) -> float:
        return values[0] / (values[0] - 1) if values[0] > 1 else math.inf


@dataclass(frozen=True)
class Contaminated(Distribution):
    """The contaminated normal: a `fraction` of the subjects have the given `weight`, and the rest 1."""

    fraction: float | None = None
    weight: float | None = None
    _kind = Kind.CONTAMINATED
    _spelling = "contaminated"
    _estimated = (
        Parameter("fraction", 0.15, 1e-4, 0.9, "closed-log"),
        Parameter("weight", 0.25, 1e-6, 0.9, "closed-log"),
    )
    _given = (Parameter("fraction", 0.15, 0, 1), Parameter("weight", 0.25, 0, 1))

    def _inflation(self, values: Sequence[float]) -> float:
        return 1 - values[0] + values[0] / values[1]


class SkewNormal(Normal):
    """Skew-normal random effects, with a skewness for each of a subject's own. The errors are normal."""

    _spelling = "skew-normal"
    _is_skewed = True


class SkewT(StudentT):
    """Skew-t random effects, with the weight of the t. They have a mean only if df is over 1."""

    _spelling = "skew-t"
    _is_skewed = True
    _estimated = (Parameter("df", 6, 1.2, 500, "closed-log"),)
    _given = (Parameter("df", 6, 1),)


class SkewSlash(Slash):
    """Skew-slash random effects, with the weight of the slash. They have a mean only if df is over 1/2."""

    _spelling = "skew-slash"
    _is_skewed = True
    _estimated = (Parameter("df", 2, 0.6, 100, "closed-log"),)
    _given = (Parameter("df", 2, 0.5),)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    cls._name(): cls for cls in (Normal, StudentT, Slash, Contaminated, SkewNormal, SkewT, SkewSlash)
}
