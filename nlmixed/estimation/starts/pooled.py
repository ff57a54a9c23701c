"""Nonlinear least squares with no random effects: for all subjects pooled, or for each by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels import evaluator, least_squares, threads
from nlmixed._kernels.layout import Layout
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.core.variants import members, with_rough_solutions
from nlmixed.design.grouping import owners
from nlmixed.design.rows import Rows, supplied_column
from nlmixed.design.table import Index
from nlmixed.estimation.linear.linear_model import error_scales
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, effect, select, substitute
from nlmixed.structures.family import LINKS

TARGET = supplied_column("target")
ROOT_WEIGHT = supplied_column("root weight")
_DEPENDENT = 1e-10  # a relative singular value that is all rounding
_LEAST_NORM = 1e-300  # so that a column of zeros can be scaled
_OF_A_ZERO = 0.01  # its root weight beside a zero part, where it says next to nothing of the other counts' size
_SHARES = (1, 0.8, 0.6, 0.4, 0.2, 0)  # of the fit, as it is drawn towards the mean
# For the cost that decides on threads.
_USUAL_STEPS = 15
_STEP_OVERHEAD = 500


class Fits(NamedTuple):
    values: Array  # (fits, fixed effects)
    squares: Array
    converged: NDArray[np.bool_]


def linked_response(model: CompiledModel) -> Array:
    """The response on the scale of the predictor."""
    rows = model.rows
    equations = model.equations
    y = rows.values(equations.y)
    if equations.is_gaussian:
        return y
    trials = rows.values(equations.trials)
    target = np.empty(rows.n)
    for k, family in enumerate(equations.families):
        entries = rows.outcome == k
        target[entries] = LINKS[family.link].forward(family._inside(y[entries], trials[entries]))
    return target


def _may_be_extra_zeros(model: CompiledModel) -> NDArray[np.bool_]:
    has_zero_part = np.array([outcome.zero is not None for outcome in model.spec.outcomes])
    return np.asarray(has_zero_part[model.rows.outcome] & (model.rows.values(model.equations.y) == 0))


def linked_least_squares(model: CompiledModel, held: Held) -> Array:
    """The fixed effects of a linear predictor with a family, as the first step of a generalized linear model.

    If that puts a mean out of its range, they are drawn towards those that give every row the outcome's mean.
    """
    rows = model.rows
    x = model.space.impose(model.space.default(), held)
    p = model.space.n_fixed
    curve = model.equations.predictor(0)
    free = free_places(range(p), held)
    target = linked_response(model)
    columns = rows.evaluate([*gradient(curve, [coefficient(k) for k in free]), curve], x, by_entry=True)
    level = (np.bincount(rows.outcome, target) / np.bincount(rows.outcome))[rows.outcome]
    problem = np.column_stack([columns[:, :-1], target - columns[:, -1], level - columns[:, -1]])
    root = triangle(problem * np.where(_may_be_extra_zeros(model), _OF_A_ZERO, 1)[:, None])[: len(free)]
    norms = np.linalg.norm(root[:, :-2], axis=0) + _LEAST_NORM
    fitted, flat = np.linalg.lstsq(root[:, :-2] / norms, root[:, -2:], rcond=_DEPENDENT)[0].T / norms
    for share in _SHARES:
        x[free] = share * fitted + (1 - share) * flat
        if np.isfinite(error_scales(model, x, model.fitted_columns(x, None))[0]).all():
            break
    return x[:p]


class LeastSquares:
    """Treats the fixed effects as one group's effects, so that the kernel can vary them fit by fit.

    `subjects` are pooled into one problem. With None, each subject is a problem of its own.
    """

    def __init__(self, model: CompiledModel, root_weights: Array, subjects: Index | None) -> None:
        rows = model.rows
        p = model.space.n_fixed
        self.p = p
        self.is_pooled = subjects is not None
        self.model = with_rough_solutions(model) if self.is_pooled else model  # a pooled fit is only a start
        unknowns = [effect(k) for k in range(p)]
        curve = substitute(model.equations.predictor(0), {coefficient(k): unknowns[k] for k in range(p)})
        residual = select(ROOT_WEIGHT, (curve - TARGET) * ROOT_WEIGHT, 0)
        self.outputs: Sequence[Expr] = (residual, *gradient(residual, unknowns))
        self.layout, self.taken = _layout(rows, p, subjects)
        self.target = linked_response(model)
        self.reweight(root_weights)

    def reweight(self, root_weights: Array) -> None:
        rows = self.model.rows
        program = rows.program(self.outputs)
        arrays = rows.arrays(program, {TARGET.value: self.target, ROOT_WEIGHT.value: root_weights})
        arrays = arrays if self.taken is None else [array[self.taken] for array in arrays]
        self.program = evaluator.BoundProgram(program, arrays, self.layout)

    def fit(self, starts: Array, free: Sequence[int], maxiter: int, tol: float = 1e-8, damping: float = 1e-3) -> Fits:
        """One fit from each row of `starts`; or, if subjects are not pooled, one for each subject."""
        values = np.array(starts, float, ndmin=2, order="C")
        is_free = np.zeros(self.p, np.uint8)
        is_free[list(free)] = 1
        n = len(values)
        problem = np.zeros(n, np.intp) if self.is_pooled else np.arange(n)
        squares = np.empty(n)
        converged = np.empty(n, np.uint8)
        step_cost = _STEP_OVERHEAD + self.layout.most_entries * (self.program.cost + self.p**2 / 4)
        cost = n * min(maxiter + 1, _USUAL_STEPS) * step_cost
        arguments = self.program, np.empty(0), problem, is_free, damping, maxiter, tol, values, squares, converged
        threads.run(least_squares.minimise, n, cost, *arguments)
        return Fits(values, squares, converged.astype(bool))


def _layout(rows: Rows, p: int, subjects: Index | None) -> tuple[Layout, Index | None]:
    """The layout with p effects for each problem, and the rows that it takes if not all."""
    grouping = rows.grouping
    row_start = grouping.row_starts[-1]
    entry_start = grouping.entry_starts[-1]
    entry_of_row = grouping.entry_of_row
    leaf_start = grouping.leaf_start
    taken = None
    if subjects is not None and len(subjects) < grouping.n_subjects:
        chosen = members(leaf_start, subjects)
        taken = members(row_start, chosen)
        row_start, entry_start = (np.append(0, np.cumsum(s[chosen + 1] - s[chosen])) for s in (row_start, entry_start))
        if rows.is_entry is not None:
            entry_of_row = np.where(rows.is_entry[taken], np.cumsum(rows.is_entry[taken]) - 1, -1)
    if subjects is not None:
        leaf_start = np.array([0, len(row_start) - 1])
    n = len(leaf_start) - 1
    path = owners(leaf_start)[:, None] * p + np.arange(p)
    owner = np.repeat(leaf_start[:-1], p)
    depth = np.tile(np.arange(p), n)
    layout = Layout(row_start, entry_start, entry_of_row, leaf_start, np.arange(n + 1) * p, path, owner, depth)
    return layout, taken
