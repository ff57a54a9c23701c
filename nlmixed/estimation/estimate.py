"""The one record that every method returns, and the settings that every method takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from nlmixed.core.space import Array, Held
from nlmixed.estimation.ending import Ending, Stop
from nlmixed.estimation.method import METHODS, Method

SUBJECT_MOMENTS = ["error_weight", "effect_weight", "error_distance", "effect_distance"]
_WITH_POINTS = "adaptive quadrature, "
_WITH_FIXED_POINTS = "plain quadrature, "
History = list[tuple[float, Array]]  # the log-likelihood (NaN if not known) and x, from the start on


class Likelihood(Enum):
    """What a log-likelihood is. Code tests the member, and users and saved files get its `text`."""

    EXACT = "exact"
    LINEARISED = "linearised"
    FIRST_ORDER = "first-order"
    LAPLACE = "Laplace"
    QUADRATURE = "quadrature"
    IMPORTANCE = "importance sampling"
    QUASI = "quasi"

    def text(self, n_points: int | None = None) -> str:
        has_points = self is Likelihood.QUADRATURE and n_points is not None
        return f"{_WITH_POINTS}{n_points} points" if has_points else self.value

    @classmethod
    def of_text(cls, text: str) -> Likelihood:
        return cls.QUADRATURE if text.startswith((_WITH_POINTS, _WITH_FIXED_POINTS)) else cls(text)

    @property
    def is_rough(self) -> bool:
        """Whether it has an error of its own kind, which no more points or draws would remove."""
        return self in (Likelihood.LINEARISED, Likelihood.FIRST_ORDER, Likelihood.LAPLACE)


def plain_quadrature_text(n_points: int) -> str:
    return f"{_WITH_FIXED_POINTS}{n_points} points"


@dataclass(frozen=True)
class Settings:
    method: str
    reml: bool
    held: Held
    maxiter: int
    tol: float
    options: dict[str, Any] = field(default_factory=dict)  # the method's own
    seed: int | None = None  # of a method that draws
    n_starts: int = 1
    tick: Callable[[], object] = lambda: None  # called once an iteration, for a progress bar
    start: Held | None = None  # in place of the model's own
    may_fall_back: bool = True  # on the method's `alternative`

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    @property
    def refines(self) -> bool:
        """Whether Newton's method may finish what an EM algorithm began."""
        return bool(self.options.get("refine", True))


def default_settings(method: str, held: Held, **others: Any) -> Settings:
    """For maximum likelihood by a method that the user did not ask for."""
    return Settings(method, False, held, METHODS[method].maxiter, METHODS[method].tol, **others)


def in_stages(first: str, n_iter: int, then: str) -> str:
    """For an estimate's `algorithm`."""
    if not n_iter:
        return then
    return f"{first} for {n_iter:,} iteration{'' if n_iter == 1 else 's'}, then {then}"


@dataclass
class Estimate:
    x: Array  # see core/space.py
    u: Array  # the spherical random effects at their conditional modes: b = L u
    llf: float
    likelihood: str  # the text of its `kind`, as it is shown and saved
    covariance: Array  # of x; NaN where it could not be found
    method: str
    reml: bool
    held: Held
    history: History
    converged: bool = True
    ending: Ending | None = None  # not saved: only the search for a fit reads it
    failure: str = ""  # the ending in words
    cov_type: str = "expected"  # the information behind the fixed effects' covariance
    llfobs: Array | None = None  # by subject; None means that of the linearised model, found on demand
    scores: Array | None = None  # (subjects, x): derivatives of llfobs, from the methods that integrate
    subject_moments: Array | None = None  # (subjects, SUBJECT_MOMENTS): their posterior means
    llf_error: float = 0.0  # of quadrature or Monte Carlo
    boundary: list[int] = field(default_factory=list)  # places of the parameters that lie on an end of their range
    notes: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # the method's own, as used
    seed: int | None = None
    warning: str = ""  # for a fit that converged, but not in the way that was asked for
    optima: list[tuple[float, int, Array]] = field(default_factory=list)  # from n_starts: llf, count, x
    algorithm: str = ""  # what ran, where the method's title does not say all
    fixed_sandwich: Array | None = None  # the fixed effects' robust covariance, from the two-stage methods

    @property
    def kind(self) -> Likelihood:
        return Likelihood.of_text(self.likelihood)

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    @property
    def on_bounds(self) -> list[int]:
        """The places of the fixed effects that ended on their `bounds`. The fit is that with them `held`."""
        return [k for k in self.boundary if k in self.held]

    @property
    def held_on_request(self) -> Held:
        """The parameters that were not estimated."""
        return {k: value for k, value in self.held.items() if k not in self.boundary}

    def warn(self, text: str) -> None:
        """Puts it before any earlier warning."""
        self.warning = f"{text} {self.warning}".rstrip()

    def ended(self, stop: Stop) -> Estimate:
        """Records how it ended, and returns itself."""
        self.converged = stop.converged
        self.ending = stop.ending
        self.failure = stop.reason
        return self
