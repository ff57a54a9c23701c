"""Least squares for each subject by itself: nlme's lmList and nlsList."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels import evaluator, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.starts.pooled import Fits, LeastSquares

_ALIASED = 1e-7  # the share of a column that must be left once the earlier ones are taken out
_RESTARTS = 12
_FIRST_STEPS = 200
_LATER_STEPS = 100  # of a restart
_TOL = 1e-14  # to full precision, since each subject's own standard errors are reported
_DAMPING = 0.1  # at first, relative to the curvature
_EXACT_FIT = 1e-20  # squares, over the response's: the curve meets every point
_NO_WORSE = 1 + 1e-6  # a restart's squares, over those of the fit that failed


@dataclass
class SubjectFits:
    """Each array is by subject. A subject's covariance is its residual variance times `unscaled`."""

    values: Array  # (subjects, fixed effects); NaN where a subject's data cannot give one
    unscaled: Array  # (J' J)^-1, with NaN in those rows and columns
    squares: Array  # of the residuals
    sizes: NDArray[np.intp]
    rank: NDArray[np.intp]
    converged: NDArray[np.bool_]  # if not, all values are NaN


def fit_each(model: CompiledModel, start: Array) -> SubjectFits:
    """Each subject's own fixed effects, with no random effects.

    A linear model drops the columns that a subject's earlier columns span, as R does. A curve that
    a subject cannot identify has not converged.
    """
    grouping = model.rows.grouping
    p = model.space.n_fixed
    problem = LeastSquares(model, np.ones(model.rows.n), None)
    values = np.array(np.broadcast_to(start, (grouping.n_subjects, p)), order="C")
    with np.errstate(all="ignore"):
        if model.equations.is_linear:
            converged = np.ones(grouping.n_subjects, bool)
        else:
            values, _, converged = _minimised(problem, values, grouping.sum_by_subject(problem.target**2))
        columns = _residual_and_slopes(problem, values)
        converged &= np.isfinite(grouping.sum_by_subject(columns.sum(axis=0)))
        columns[:, ~converged[grouping.subject_of_entry]] = 0
        root, is_kept, residual = _orthogonalised(model, np.roll(columns, -1, axis=0))
    inverse = np.linalg.inv(root[:, :-1, :-1])
    if model.equations.is_linear:
        values -= np.einsum("sij,sj->si", inverse, root[:, :-1, -1])
    else:
        converged &= is_kept.all(axis=1)
        residual = columns[0]
    unscaled = inverse @ inverse.transpose(0, 2, 1)
    is_known = converged[:, None] & is_kept
    unscaled[~(is_known[:, :, None] & is_known[:, None, :])] = np.nan
    residual = np.where(converged[grouping.subject_of_entry], residual, np.nan)
    return SubjectFits(
        np.where(is_known, values, np.nan),
        unscaled,
        grouping.sum_by_subject(residual**2),
        np.diff(grouping.entry_starts[0]),
        is_kept.sum(axis=1),
        converged,
    )


def _minimised(problem: LeastSquares, starts: Array, sizes: Array) -> Fits:
    """Subjects that fail start again from around the estimates of the others, with a fixed seed."""

    def attempt(values: Array, maxiter: int) -> Fits:
        fits = problem.fit(values, range(problem.p), maxiter, _TOL, _DAMPING)
        return fits._replace(converged=fits.converged | (fits.squares < _EXACT_FIT * sizes))

    best = attempt(starts, _FIRST_STEPS)
    rng = np.random.default_rng(0)
    for _ in range(_RESTARTS):
        failed = ~best.converged
        if not failed.any():
            break
        pool = starts if failed.all() else best.values[~failed]
        drawn = pool[rng.integers(len(pool), size=len(starts))] * 2 ** rng.uniform(-0.5, 0.5, starts.shape)
        found = attempt(np.where(failed[:, None], drawn, best.values), _LATER_STEPS)
        is_better = failed & found.converged & (found.squares <= best.squares * _NO_WORSE)
        for kept, new in zip(best, found, strict=True):
            kept[is_better] = new[is_better]
    return best


def _residual_and_slopes(problem: LeastSquares, values: Array) -> Array:
    rows = problem.model.rows
    out = np.empty((problem.p + 1, rows.n))
    cost = problem.program.cost * rows.columns.size
    threads.run(evaluator.evaluate, rows.grouping.counts[-1], cost, problem.program, np.empty(0), values.ravel(), out.T)
    return out


def _orthogonalised(model: CompiledModel, columns: Array) -> tuple[Array, NDArray[np.bool_], Array]:
    """Modified Gram-Schmidt within each subject: R, which columns count, and what is left of the last one."""
    grouping = model.rows.grouping
    k = len(columns)
    subject = grouping.subject_of_entry
    root = np.tile(np.eye(k), (grouping.n_subjects, 1, 1))
    norms = np.sqrt(grouping.sum_by_subject(columns.T**2))
    is_kept = np.empty((grouping.n_subjects, k - 1), bool)
    for j in range(k - 1):
        length = np.sqrt(grouping.sum_by_subject(columns[j] ** 2))
        is_kept[:, j] = length > _ALIASED * norms[:, j]
        root[:, j, j] = np.where(is_kept[:, j], length, 1)
        root[~is_kept[:, j], :j, j] = 0
        unit = columns[j] * (is_kept[:, j] / root[:, j, j])[subject]
        root[:, j, j + 1 :] = grouping.sum_by_subject((columns[j + 1 :] * unit).T)
        columns[j + 1 :] -= root[subject, j, j + 1 :].T * unit
    return root, is_kept, columns[-1]
