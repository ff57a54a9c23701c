"""The one record that every method returns, and the settings that every method takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nlmixed.core.space import Array, Held

FIRST_ORDER = ("fo", "mql")  # the methods that linearise at random effects of 0
QUASI_LIKELIHOOD = ("pql", "mql")  # those that solve estimating equations, and so maximise no likelihood
TWO_STAGE = ("sts", "gts")  # those that fit each subject first, and maximise none either
SUBJECT_MOMENTS = ["error_weight", "effect_weight", "error_distance", "effect_distance"]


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


@dataclass
class Estimate:
    x: Array  # see core/space.py
    u: Array  # the spherical random effects at their conditional modes: b = L u
    llf: float
    likelihood: str  # what llf is, in words: "exact", "linearised", "Laplace", ...
    covariance: Array  # of x; NaN where it could not be found
    method: str
    reml: bool
    held: Held
    converged: bool
    history: list[tuple[float, Array]]  # the log-likelihood (NaN if not known) and x, from the start on
    cov_type: str = "expected"  # the information behind the fixed effects' covariance
    llfobs: Array | None = None  # by subject; None means that of the linearised model, found on demand
    scores: Array | None = None  # (subjects, x): derivatives of llfobs, from the methods that integrate
    subject_moments: Array | None = None  # (subjects, SUBJECT_MOMENTS): their posterior means
    llf_error: float = 0.0  # Monte Carlo standard error
    failure: str = ""  # why `converged` is False
    boundary: list[int] = field(default_factory=list)  # places of the parameters that lie on an end of their range
    notes: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # the method's own, as used
    seed: int | None = None
    warning: str = ""  # for a fit that converged, but not in the way that was asked for
    optima: list[tuple[float, int, Array]] = field(default_factory=list)  # from n_starts: llf, count, x

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1
