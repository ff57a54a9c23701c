"""The model linearised at given effects, as a linear mixed model whose likelihood can be evaluated quickly.

This is the engine of Lindstrom and Bates (1988), and the inner step of every method that linearises.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from nlmixed._kernels import linear, threads
from nlmixed._kernels.whitening import Whitener
from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear.nesting import Nesting

_LARGE = 100_000  # rows
_ALIASED = 1e-8  # the share of a column that must be left once the earlier ones are taken out


@dataclass(frozen=True)
class _Reduction:
    """Each leaf's QR, for one value of the errors' covariance."""

    key: bytes
    log_sigma: float
    whitener: Whitener
    weights: Array
    log_sd_slopes: Array
    log_det: float
    top: Array
    rest: Array


def triangle(rows: Array) -> Array:
    """The R of a QR decomposition. A large one goes in pieces, so that it can be interrupted."""
    out = np.empty((rows.shape[-1],) * 2)
    rows, most = np.ascontiguousarray(rows).reshape(-1, len(out)), max(4 * len(out), 10**9 // max(out.size, 1))
    linear.triangle(rows[:most], out)
    for first in range(most, len(rows), most):
        linear.triangle(np.vstack([out, rows[first : first + most]]), out)
    return out


class LinearModel:
    """`columns` is [Z, innermost level first | X | w]. `fitted` fixes the variance function's covariate."""

    def __init__(self, nesting: Nesting, columns: Array, fitted: Supplied) -> None:
        self.nesting, self.model, self.columns, self.fitted = nesting, nesting.model, columns, fitted
        self._last: _Reduction | None = None
        self._point: tuple[Array, Array | None] | None = None

    @classmethod
    def at(cls, nesting: Nesting, x: Array, b: Array | None, fitted: Supplied | None = None) -> LinearModel:
        model = nesting.model
        columns = model.rows.evaluate(nesting.outputs, x, b, by_entry=True)
        made = cls(nesting, columns, model.fitted_columns(x, b) if fitted is None else fitted)
        made._point = x.copy(), b
        return made

    @cached_property
    def columns(self) -> Array:
        """Found again, after `shrink`."""
        assert self._point
        return self.model.rows.evaluate(self.nesting.outputs, *self._point, by_entry=True)

    def shrink(self) -> None:
        """Frees the columns of a large model that is kept only as a fallback."""
        if self._point and self.model.rows.n > _LARGE:
            self.__dict__.pop("columns", None)

    def weighted(self, by_subject: Array) -> LinearModel:
        """With each subject's whole covariance divided by a weight, apart from a constant."""
        columns = self.columns.copy()
        columns[:, self.model.space.q :] *= np.sqrt(by_subject)[self.model.rows.grouping.subject_of_entry, None]
        return LinearModel(self.nesting, columns, self.fitted)

    def reduction(self, x: Array) -> _Reduction | None:
        """None if x gives the errors no covariance matrix."""
        space = self.model.space
        log_sigma = x[space.sigmas[0]] if self.nesting.has_one_scale else 0.0
        relative = x.copy()
        relative[space.sigmas] -= log_sigma
        key, last = relative[space.theta.stop :].round(14).tobytes(), self._last
        if last is None or last.key != key:
            self._last = last = None  # frees its memory first
            self._last = self._reduce(x, key, log_sigma)
        elif last.log_sigma != log_sigma:
            shift = log_sigma - last.log_sigma
            scaled = {name: getattr(last, name) * math.exp(-shift) for name in ("weights", "top", "rest")}
            self._last = replace(
                last, log_sigma=log_sigma, log_det=last.log_det + 2 * shift * len(last.weights), **scaled
            )
        return self._last

    def _reduce(self, x: Array, key: bytes, log_sigma: float) -> _Reduction | None:
        model, nesting = self.model, self.nesting
        rows, whitener = model.rows, model.correlated.whitener(x)
        if model.equations.frozen_log_sd.op == "coefficient":
            weights, slopes = np.full(rows.n, np.exp(-log_sigma)), np.ones((1, 1))
            log_det, extreme = 2 * rows.n * log_sigma, abs(log_sigma)
        else:
            log_sd, slopes = error_scales(model, x, self.fitted)
            weights, log_det, extreme = np.exp(-log_sd), 2 * float(log_sd.sum()), np.abs(log_sd).max()
        if not (whitener.is_valid and extreme < 300):
            return None
        q = model.design.sizes[-1] if nesting.levels else 0
        child_start = nesting.levels[-1].child_start if nesting.levels else nesting.chunks
        k, n_parents = nesting.width, len(child_start) - 1
        top, rest = np.empty((rows.grouping.counts[-1], q, k)), np.empty((n_parents, k - q, k - q))
        cost = rows.n * k * (3 + 0.3 * k + whitener.cost)
        threads.run(linear.split, n_parents, cost, rows.layout, whitener, self.columns, weights, child_start, top, rest)
        return _Reduction(key, log_sigma, whitener, weights, slopes, log_det + whitener.total_log_det(), top, rest)

    def solve(self, x: Array, profile: bool = False) -> Solution:
        return Solution(self, x, profile)


def error_scales(model: CompiledModel, x: Array, fitted: Supplied) -> tuple[Array, Array]:
    """log sd by entry, and its derivatives in the `variance_places`."""
    equations = model.equations
    if equations.frozen_log_sd.op == "coefficient":
        return np.full(model.rows.n, x[equations.frozen_log_sd.value]), np.broadcast_to(1.0, (1, model.rows.n))
    values = model.rows.evaluate(equations.log_sd_and_slopes, x, None, fitted)
    if not equations.is_gaussian:  # a response that is predicted with certainty drops out, whatever its weight
        np.maximum(values[0], -200, out=values[0], where=np.isfinite(values[0]))
    return values[0], values[1:]


class Solution:
    """The deviance at x, with the fixed effects at their best. With `profile`, so is a common `multiplier` of all
    standard deviations. What is derived from it is computed on demand.
    """

    def __init__(self, linear_model: LinearModel, x: Array, profile: bool) -> None:
        self.linear_model, self.x, self.profile = linear_model, x, profile
        self.nesting = nesting = linear_model.nesting
        self.model, self.deviance = nesting.model, math.inf
        reduction = linear_model.reduction(x) if np.isfinite(x).all() else None
        if reduction is None:
            return
        self.reduction, self.factor = reduction, self.model.space.factor(x)
        self.stages: list[tuple[Array, Array, Array, Array]] = []  # top, reduced, factor, log det; outermost first
        top, outer, log_det = reduction.top, reduction.rest, reduction.log_det
        rest: Array | None = outer
        for level in reversed(nesting.levels):
            factor = np.ascontiguousarray(self.factor[:, level.span, level.span])
            (nodes, _, k), q = top.shape, factor.shape[1]
            reduced, log_dets = np.empty((nodes, q, k)), np.empty(nodes)
            outer = np.empty((len(level.child_start) - 1, k - q, k - q))
            arguments = top, rest, factor, level.stratum, level.child_start, reduced, log_dets, outer
            threads.run(linear.absorb, len(outer), nodes * (30 + 1.5 * q * k * k), *arguments)
            self.stages.insert(0, (top, reduced, factor, log_dets))
            top, rest, log_det = outer, None, log_det + float(log_dets.sum())
        root = outer[0] if len(outer) == 1 else triangle(outer)
        if math.isfinite(log_det + float(root.sum())):
            self._finish(root, log_det)

    def _finish(self, root: Array, log_det: float) -> None:
        p, n = self.nesting.p, self.nesting.n_effective
        self.unmended_root = own = root[:p, :p]
        norms = np.sqrt(np.add.reduce(own * own))
        self.least_share = min([1.0, *map(abs, (own.diagonal() / (norms + 1e-300)).tolist())])
        self.is_singular = self.least_share <= _ALIASED
        if self.is_singular:  # a ridge lets the iterations go on
            root = triangle(np.vstack([root, np.diag(np.append(np.where(norms > 0, 1e-6 * norms, 1), 0))]))
        self.root, self.squares = root, float(root[p, p]) ** 2
        variance = self.squares / n if self.profile else 1.0
        if 0 < variance < math.inf:
            self.multiplier = math.sqrt(variance)
            self.restriction = (
                2 * sum(math.log(abs(r)) for r in root.diagonal()[:p].tolist()) if self.nesting.reml else 0.0
            )
            self.deviance = n * math.log(2 * math.pi * variance) + self.squares / variance + log_det + self.restriction

    @cached_property
    def inverse_root(self) -> Array:
        """Times `multiplier`, a factor of the fixed effects' covariance."""
        p = self.nesting.p
        return dtrtri(self.root[:p, :p])[0] if p else np.empty((0, 0))

    @cached_property
    def step(self) -> Array:
        """The generalised least-squares change in the free fixed effects."""
        return self.inverse_root @ self.root[:-1, -1]

    def with_step(self, step: Array) -> Solution:
        """Makes the posterior, the gradient and the subjects' terms those at a given change in the fixed effects."""
        self.__dict__["step"] = step
        return self

    def with_multiplier(self, multiplier: float) -> Solution:
        """Makes the posterior that at a given multiplier."""
        self.multiplier = multiplier
        self.__dict__.pop("_posterior", None)
        return self

    @property
    def offset(self) -> float:
        """The squared length of `step` in standard errors."""
        return float(self.root[:-1, -1] @ self.root[:-1, -1]) / self.multiplier**2

    def best(self, move_fixed: bool = True) -> Array:
        """x with the multiplier and the step applied."""
        x = self.model.space.scaled(self.x, self.multiplier) if self.profile else self.x.copy()
        x[self.nesting.free] += self.step * move_fixed
        return x

    def descend(self, to_leaves: bool = False, second_order: bool = False) -> EffectsPosterior:
        """The random effects' posterior. `to_leaves` also keeps each leaf's, which the errors' scores need."""
        known: EffectsPosterior | None = self.__dict__.get("_posterior")
        if known is None or to_leaves and known.leaves is None or second_order and known.second_order is None:
            known = self.__dict__["_posterior"] = EffectsPosterior(self, to_leaves, second_order)
        return known

    def gradient(self, errors: bool) -> Array:
        """Of the deviance in x. Without `errors`, only the entries for D are filled."""
        model, space = self.model, self.model.space
        posterior = self.descend(errors)
        gradient = np.zeros(space.size)
        by_factor = 2 * (posterior.expected - posterior.observed) @ self.factor
        gradient[space.theta] = space.basis.reshape(len(space.basis), by_factor.size) @ by_factor.ravel()
        if errors:
            by_log_sd, by_correlation = self.error_scores()
            gradient[model.equations.variance_places] = 2 * np.einsum(
                "kn,n->k", self.reduction.log_sd_slopes, by_log_sd
            )
            gradient[model.correlation.where] = 2 * by_correlation.sum(axis=0)
        return gradient

    def error_scores(self) -> tuple[Array, Array]:
        """Half the deviance's derivatives: in log sd by entry, and in the correlation's parameters by subject."""
        rows, reduction, leaves = self.model.rows, self.reduction, self.descend(True).leaves
        assert leaves is not None
        by_log_sd, by_correlation = (
            np.empty(rows.n),
            np.zeros((rows.grouping.n_subjects, reduction.whitener.n_parameters)),
        )
        cost = rows.n * (10 + leaves.shape[2] * (leaves.shape[1] + 4 * reduction.whitener.cost))
        arguments = rows.layout, reduction.whitener, self.linear_model.columns, reduction.weights, leaves
        threads.run(linear.error_scores, len(by_correlation), cost, *arguments, by_log_sd, by_correlation)
        return by_log_sd, by_correlation

    def subject_terms(self) -> tuple[Array, Array]:
        """Each subject's log |V_i| and squared Mahalanobis distance, before the multiplier."""
        rows, reduction, nesting = self.model.rows, self.reduction, self.nesting
        grouping, columns = rows.grouping, self.linear_model.columns
        u = self.descend().u * self.multiplier
        b = self.model.effects(self.x, u)
        log_det = reduction.whitener.log_det_by_subject() - 2 * grouping.sum_by_subject(np.log(reduction.weights))
        residual = columns[:, -1] - columns[:, self.model.space.q : -1] @ self.step
        distance, first = np.zeros(grouping.n_subjects), 0
        for k in reversed(range(len(nesting.levels))):
            places, subject = rows.places[k], grouping.ancestors(0, k)
            by_entry = np.repeat(b[places], np.diff(grouping.entry_starts[k]), axis=0)
            residual -= np.einsum("nq,nq->n", columns[:, first : first + places.shape[1]], by_entry)
            log_det += np.bincount(subject, self.stages[k][3])
            distance += np.bincount(subject, np.square(u[places]).sum(axis=1))
            first += places.shape[1]
        return log_det, distance + grouping.sum_by_subject(
            reduction.whitener.whitened(residual * reduction.weights) ** 2
        )


class EffectsPosterior:
    """`expected` and `observed` are (stratum, q, q) sums over groups, whose difference is the derivative in D."""

    def __init__(self, solution: Solution, to_leaves: bool, second_order: bool) -> None:
        nesting, rows = solution.nesting, solution.model.rows
        p, n_strata = nesting.p, len(solution.factor)
        self.used = used = 1 + p * nesting.reml  # under ML the fixed effects count as known
        outer = np.zeros((1, p + 1, 1 + p if second_order else used))
        outer[0, :p, 0], outer[0, p, 0] = -solution.step / solution.multiplier, 1 / solution.multiplier
        if outer.shape[2] > 1:
            outer[0, :p, 1:] = solution.inverse_root
        self.u, self.counts = np.empty(rows.n_effects), nesting.counts
        totals = np.zeros((n_strata, 2, *solution.factor.shape[1:]))
        self.expected, self.observed = totals[:, 0], totals[:, 1]
        self.second_order: Array | None = None
        for k, (level, (top, reduced, factor, _)) in enumerate(zip(nesting.levels, solution.stages, strict=True)):
            (nodes, q, width), w, n_chunks = reduced.shape, outer.shape[2], len(level.chunk_start) - 1
            modes = np.empty((nodes, q)) if len(nesting.levels) > 1 else self.u.reshape(nodes, q)
            sums = np.zeros((n_chunks, n_strata, 2, q * q))
            inner = np.empty((nodes, width, used + q)) if to_leaves or k + 1 < len(nesting.levels) else None
            second = np.zeros((n_chunks, n_strata, q**4 + q * used * q * w)) if second_order else None
            arguments = top, reduced, factor, level.stratum, outer, level.parent, used, level.chunk_start
            threads.run(
                linear.descend, n_chunks, nodes * (50 + 3 * q * width * w), *arguments, modes, inner, sums, second
            )
            if len(nesting.levels) > 1:
                self.u[rows.places[k]] = modes
            totals[:, :, level.span, level.span] = np.add.reduce(sums).reshape(n_strata, 2, q, q)
            self.second_order = None if second is None else np.add.reduce(second)
            outer, used = inner, used + q  # type: ignore[assignment]
        self.leaves = outer if to_leaves else None

    @property
    def information(self) -> Array:
        """One group's Z' V^-1 Z, on average."""
        return self.expected / self.counts


def free_places(places: Sequence[int] | range, held: Held) -> list[int]:
    return [k for k in places if k not in held]
