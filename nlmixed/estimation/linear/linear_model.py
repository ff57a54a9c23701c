"""The model linearised at given effects, as a linear mixed model whose likelihood can be evaluated quickly.

This is the engine of Lindstrom and Bates (1988), and the inner step of every method that linearises.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from nlmixed._kernels import reduction
from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.space import Array
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.linear.patterns import Panel, has_occasions, panels_of
from nlmixed.formula.expression import Expr, exp, select

_LEAST_FAMILY_LOG_SD = -200  # a response that is predicted with certainty drops out, whatever its weight


def error_scales(model: CompiledModel, x: Array, fitted: Supplied) -> tuple[Array, Array]:
    """log sd by entry, and its derivatives in the `variance_places`."""
    equations = model.equations
    if has_constant_sd(model):
        return np.broadcast_to(x[equations.frozen_log_sd.value], model.rows.n), np.broadcast_to(1.0, (1, model.rows.n))
    values = model.rows.evaluate(_scale_outputs(equations.log_sd_and_slopes, equations.is_gaussian), x, None, fitted)
    return values[1], values[2:]


def log_sds(model: CompiledModel, x: Array, fitted: Supplied) -> Array:
    """The first of those alone."""
    return error_scales(model, x, fitted)[0]


@lru_cache(maxsize=64)
def _scale_outputs(log_sd_and_slopes: tuple[Expr, ...], is_gaussian: bool) -> tuple[Expr, ...]:
    """1 / sd, log sd and its slopes. One program serves all who need them, so that it reads `fitted` once."""
    log_sd, *slopes = log_sd_and_slopes
    if not is_gaussian:
        log_sd = select(log_sd < _LEAST_FAMILY_LOG_SD, select(log_sd > -math.inf, _LEAST_FAMILY_LOG_SD, log_sd), log_sd)
    return exp(-log_sd), log_sd, *slopes


def has_constant_sd(model: CompiledModel) -> bool:
    return model.equations.frozen_log_sd.op == "coefficient"


class LinearModel:
    """Its columns are [Z, innermost level first | X | w]. `fitted` fixes the variance function's covariate."""

    def __init__(self, nesting: Nesting, fitted: Supplied, source: Any, find_columns: Callable[[], Array]) -> None:
        self.nesting = nesting
        self.model = nesting.model
        self.fitted = fitted
        self._source = source
        self._find_columns = find_columns

    @classmethod
    def of(cls, nesting: Nesting, columns: Array, fitted: Supplied) -> LinearModel:
        source = reduction.Source(columns, None, None, None, _scales_program(nesting.model, fitted))
        return cls(nesting, fitted, source, lambda: columns)

    @classmethod
    def at(cls, nesting: Nesting, x: Array, b: Array | None, fitted: Supplied | None = None) -> LinearModel:
        """Where the errors have only a scale, the rows are read once, and so need not be kept."""
        model = nesting.model
        x = x.copy()
        fitted = model.fitted_columns(x, b) if fitted is None else fitted

        def find_columns() -> Array:
            return model.rows.evaluate(nesting.outputs, x, b, by_entry=True)

        n_scales = 1 if nesting.has_one_scale else 0
        if len(nesting.errors) > n_scales:
            return cls.of(nesting, find_columns(), fitted)
        effects = np.zeros(model.rows.n_effects) if b is None else b
        source = reduction.Source(None, model.rows.bind(nesting.outputs), x, effects, _scales_program(model, fitted))
        return cls(nesting, fitted, source, find_columns)

    @cached_property
    def columns(self) -> Array:
        return self._find_columns()

    @cached_property
    def panels(self) -> list[Panel] | None:
        """The rows by their subjects' patterns of visits, if the model is of the kind that patterns.py describes."""
        if not has_occasions(self.model):
            return None
        x = self.model.space.default()
        return panels_of(self.model, self.columns, x, error_scales(self.model, x, {}))

    def weighted(self, by_subject: Array) -> LinearModel:
        """With each subject's whole covariance divided by a weight, apart from a constant."""
        columns = self.columns.copy()
        columns[:, self.model.space.q :] *= np.sqrt(by_subject)[self.model.rows.grouping.subject_of_entry, None]
        return LinearModel.of(self.nesting, columns, self.fitted)

    def factorisation(self) -> Any:
        """The nesting's workspace, turned to this model."""
        factorisation = self.nesting.factorisation
        if self.model.is_crossed:
            factorisation.read(self._source, self.columns, partial(error_scales, self.model, fitted=self.fitted))
        else:
            factorisation.read(self._source)
        return factorisation

    def solve(self, x: Array, profile: bool = False) -> Solution | None:
        """None if x gives no covariance matrix, or the columns are not finite."""
        fields = self.factorisation().solve(x, profile)
        return None if fields is None else Solution(self, x, profile, *fields)


def _scales_program(model: CompiledModel, fitted: Supplied) -> Any:
    if has_constant_sd(model):
        return None
    equations = model.equations
    return model.rows.bind(_scale_outputs(equations.log_sd_and_slopes, equations.is_gaussian), fitted)


class Posterior(NamedTuple):
    """Of the random effects. `expected` less `observed` is the deviance's derivative in D."""

    u: Array  # the spherical effects' modes
    expected: Array  # (strata, q, q): the sum over groups of Z' V^-1 Z, less the fixed effects' part under REML
    observed: Array  # and that of Z' V^-1 r r' V^-1 Z


@dataclass(frozen=True, eq=False)
class Solution:
    """The deviance at x, with the fixed effects at their best. With `profile`, so is the `multiplier`.

    It is also the `Curvature` of the linearised model.
    """

    linear_model: LinearModel
    x: Array
    profile: bool
    deviance: float
    multiplier: float  # of all standard deviations
    squares: float  # r' V^-1 r, at x's own standard deviations
    restriction: float  # log |X' V^-1 X| under REML, else 0
    least_share: float  # of any column of X that is left once the earlier ones are taken out
    is_singular: bool
    root: Array  # the R of the whitened [X | w], with a ridge if it is singular
    fixed_root: Array  # that of X, with no ridge
    step: Array  # the generalised least-squares change in the free fixed effects

    @property
    def nesting(self) -> Nesting:
        return self.linear_model.nesting

    @property
    def model(self) -> CompiledModel:
        return self.linear_model.model

    @property
    def free(self) -> list[int]:
        return self.nesting.free

    @cached_property
    def inverse_root(self) -> Array:
        """Times `multiplier`, a factor of the fixed effects' covariance."""
        return dtrtri(self.root[:-1, :-1])[0] if len(self.step) else np.empty((0, 0))

    @cached_property
    def offset(self) -> float:
        """The squared length of `step` in standard errors."""
        explained = self.root[:-1, -1]
        return float(explained @ explained) / self.multiplier**2

    def with_step(self, step: Array) -> Solution:
        """Its posterior, gradient and subjects' terms are those at this change in the fixed effects."""
        return replace(self, step=step)

    def with_multiplier(self, multiplier: float) -> Solution:
        """The same, at another common scale."""
        return replace(self, multiplier=multiplier)

    def best(self, move_fixed: bool = True) -> Array:
        """x with the multiplier and the step applied."""
        x = self.model.space.scaled(self.x, self.multiplier) if self.profile else self.x.copy()
        if move_fixed:
            x[self.nesting.free_index] += self.step
        return x

    def _factorisation(self) -> Any:
        """It does the work again only if it has since been used for another solution."""
        factorisation = self.linear_model.factorisation()
        factorisation.solve(self.x, self.profile)
        return factorisation

    def prepare_derivatives(self) -> None:
        """Finds in one pass what `posterior` needs, and what Newton's method will need to start from here."""
        if self.nesting.has_analytic_hessian:
            self._factorisation().prepare(self.step, self.multiplier, len(self.nesting.errors) > self.profile)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(*self._factorisation().posterior(self.step, self.multiplier))

    @cached_property
    def information(self) -> Array:
        """(strata, q, q): one group's Z' V^-1 Z, on average."""
        return self.posterior.expected / self.nesting.counts

    @cached_property
    def error_scales(self) -> tuple[Array, Array]:
        return error_scales(self.model, self.x, self.linear_model.fitted)

    def gradient(self, errors: bool) -> Array:
        """Of the deviance in x. Without `errors`, only the entries for D are filled."""
        return self._factorisation().gradient(self.step, self.multiplier, errors)

    def root_within(self) -> float:
        """The root of the whitened sum of squares that no effects of the innermost groups can explain."""
        return float(self._factorisation().root_within())

    def subject_terms(self) -> tuple[Array, Array]:
        """Each subject's log |V_i| and squared Mahalanobis distance, before the multiplier."""
        if self.model.is_crossed:  # all rows are one subject
            distance = np.square(self.root @ np.append(-self.step, 1)).sum(keepdims=True)
            return np.array([self._factorisation().factored.log_det]), distance
        model = self.model
        columns = self.linear_model.columns
        grouping = model.rows.grouping
        whitener = model.correlated.whitener(self.x)
        log_sd = self.error_scales[0]
        u = self.posterior.u * self.multiplier
        b = model.effects(self.x, u)
        log_det = whitener.log_det_by_subject() + 2 * grouping.sum_by_subject(log_sd)
        residual = columns[:, -1] - columns[:, model.space.q : -1] @ self.step
        distance = np.zeros(grouping.n_subjects)
        for k, (level, log_dets) in enumerate(zip(self.nesting.levels, self._factorisation().log_dets(), strict=True)):
            subject = grouping.ancestors(0, k)
            slopes = columns[:, model.space.q - level.span.stop : model.space.q - level.span.start]
            by_entry = np.repeat(b[level.places], np.diff(grouping.entry_starts[k]), axis=0)
            residual -= np.einsum("nq,nq->n", slopes, by_entry)
            log_det += np.bincount(subject, log_dets)
            distance += np.bincount(subject, np.square(u[level.places]).sum(axis=1))
        return log_det, distance + grouping.sum_by_subject(whitener.whitened(residual * np.exp(-log_sd)) ** 2)
