"""Penalised nonlinear least squares: the fixed and random effects that fit best at given variances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.conditional import Density
from nlmixed.core import variants
from nlmixed.core.compiled import NORMAL_TAILS, CompiledModel, Supplied
from nlmixed.core.equations import WEIGHT
from nlmixed.core.joint import Joint
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.estimation.integration.modes import Modes, find_modes, has_linear_effects, higher_modes
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, has_constant_sd, log_sds
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.starts import orientation

# The modes, whose tolerances are in their own standard deviations.
_MODE_STEPS = 30  # a subject that needs more goes on in the next round
TRIAL_MODES = 1e-3
_FINAL_MODES = 1e-7
_REWEIGHTINGS = 50  # the most rounds for variances that follow the modes
_REWEIGHTED = 1e-6  # the move that ends them
_HIGHER = 0.02  # the fall in the value from which a mode counts as another, and higher
# A squared step in the fixed effects, in standard errors, that the curve's bends cannot spoil.
_NEAR_BY_ROW = 0.002  # it moves a row by 0.05 of its error
_NEAR_BY_SUBJECT = 0.2  # or a subject by half its spread
_COLLINEAR = 1e-3  # the share of a column under which a step that is short in standard errors can be huge
_NO_STEP = 1e-7  # a squared step that is all rounding
# Levenberg-Marquardt.
_DESCENT_STEPS = 30
_DESCENDED = 1e-9  # a squared step at which there is nothing to gain
_FIRST_DAMPING = 1e-4  # relative to the curvature
_LEAST_DAMPING = 1e-7
_MOST_DAMPING = 1e8
_DAMPING_FACTOR = 10.0
_LIGHT_DAMPING = 0.01  # under it the step is near the linear model's, whose random effects are then the better start


def _least_squares(model: CompiledModel, x: Array, fitted: Supplied) -> tuple[Joint, Supplied]:
    if has_constant_sd(model):
        return model.equations.unweighted, {}
    with np.errstate(over="ignore"):
        return model.equations.weighted, {WEIGHT.value: np.exp(-log_sds(model, x, fitted))}


def weighted_density(model: CompiledModel, x: Array, fitted: Supplied) -> Density | None:
    """Least squares, with the errors' variances held at the `fitted` values."""
    joint, supplied = _least_squares(model, x, fitted)
    return model.density(x, joint, NORMAL_TAILS, supplied)


def _crossed_modes(model: CompiledModel, x: Array, u: Array, fitted: Supplied, tol: float) -> Modes | None:
    from nlmixed.estimation.crossed.conditional import Conditional

    joint, supplied = _least_squares(model, x, fitted)
    if (mode := Conditional(model, joint, x, supplied).mode(u, tol)) is None:
        return None
    return Modes(mode.point.u, mode.point.b, np.array([mode.point.value]), np.array([mode.converged], float))


def weighted_modes(model: CompiledModel, x: Array, u: Array, fitted: Supplied, tol: float) -> Modes | None:
    """Those of `weighted_density`. None if a subject has no finite value."""
    if model.is_crossed:
        return _crossed_modes(model, x, u, fitted, tol)
    density = weighted_density(model, x, fitted)
    modes = None if density is None else find_modes(density, model.rows, u, tol, _MODE_STEPS)
    return modes if modes is not None and math.isfinite(modes.total) else None


def may_have_several_modes(model: CompiledModel) -> bool:
    if model.is_crossed:  # no search is made among their modes
        return False
    return bool(model.space.q) and not (model.spec.tails.is_normal and has_linear_effects(model))


def higher_subject_modes(model: CompiledModel, x: Array, u: Array, density: Density | None = None) -> Array | None:
    """The modes u with any higher ones in their place, or None. They are of the `density`, or of least squares."""
    if not may_have_several_modes(model):
        return None
    b = model.effects(x, u) if model.equations.frozen_levels else None
    fitted = model.fitted_columns(x, b)
    squares = weighted_density(model, x, fitted)
    if squares is None:
        return None
    if model.spec.timeline is None:
        return higher_modes(density or squares, model.rows, u, squares)
    # Each search takes many solutions. So they are loose, and of least squares, which needs the fewest from far away.
    rough = weighted_density(variants.with_rough_solutions(model), x, fitted)
    others = None if rough is None else higher_modes(rough, model.rows, u, rough)
    return None if others is None else _where_higher(density or squares, model.rows, u, others)


def _where_higher(density: Density, rows: Rows, u: Array, others: Array) -> Array | None:
    """u, with the modes near the `others` for the subjects whose density is higher there. None if there are none."""
    present = find_modes(density, rows, u, TRIAL_MODES)
    other = find_modes(density, rows, others, TRIAL_MODES)
    is_higher = other.value < present.value - _HIGHER
    return np.where(np.repeat(is_higher, np.diff(rows.effect_start)), other.u, u) if is_higher.any() else None


def conditional_modes(model: CompiledModel, x: Array) -> Array | None:
    """The spherical effects that lb and pql would have at x: the variances follow the fitted values."""
    u = np.zeros(model.rows.n_effects)
    for _ in range(_REWEIGHTINGS if model.equations.frozen_levels else 1):
        modes = weighted_modes(model, x, u, model.fitted_columns(x, model.effects(x, u)), _FINAL_MODES)
        if modes is None:
            return None
        higher = higher_subject_modes(model, x, modes.u)
        before = u
        u = modes.u if higher is None else higher
        if np.abs(u - before).max(initial=0) < _REWEIGHTED:
            break
    return u


def is_near(solution: Solution) -> bool:
    """Whether the Gauss-Newton step in the fixed effects is short enough to take on trust.

    It is if it lies within a standard error, or is well under what one subject's own data could detect.
    """
    rows = solution.model.rows
    by_subjects = _NEAR_BY_SUBJECT * rows.grouping.n_subjects if rows.n_effects else 0
    return solution.offset < max(1.0, _NEAR_BY_ROW * rows.n, by_subjects) and not is_wild(solution)


def is_wild(solution: Solution) -> bool:
    """Whether the curve has so degenerated that the step is larger than the fixed effects themselves."""
    if solution.is_singular or solution.least_share > _COLLINEAR or solution.offset < _NO_STEP:
        return solution.is_singular
    return bool(np.any(np.abs(solution.step) > np.abs(solution.x[solution.free])))


class Trial(NamedTuple):
    """A point of the descent."""

    x: Array
    u: Array
    b: Array | None = None
    squares: float = math.inf  # until the modes there are found
    modes_converged: bool = True
    linear_model: LinearModel | None = None  # once it is made


class _Descent:
    """`at_zero` is for the first-order methods, which minimise (y - f)' V^-1 (y - f) with V held still."""

    def __init__(self, nesting: Nesting, x: Array, fitted: Supplied, at_zero: bool) -> None:
        self.nesting = nesting
        self.model = nesting.model
        self.fitted = fitted
        self.at_zero = at_zero
        q = self.model.space.q
        self.effect_slopes = LinearModel.at(nesting, x, None, fitted).columns[:, :q] if at_zero and q else None
        self.sides = orientation.sides(self.model, x)

    def linear_model(self, x: Array, b: Array | None) -> LinearModel:
        linear_model = LinearModel.at(self.nesting, x, b, self.fitted)
        if self.effect_slopes is None:
            return linear_model
        columns = np.hstack([self.effect_slopes, linear_model.columns[:, self.model.space.q :]])
        return LinearModel.of(self.nesting, columns, self.fitted)

    def attempt(self, x: Array, u: Array) -> Trial:
        if self.sides.size and orientation.has_crossed(self.sides, orientation.sides(self.model, x)):
            return Trial(x, u)
        if self.at_zero:
            if (solution := self.linear_model(x, None).solve(x)) is None:
                return Trial(x, u)
            return Trial(x, u, None, solution.squares + solution.offset, linear_model=solution.linear_model)
        modes = weighted_modes(self.model, x, u, self.fitted, TRIAL_MODES)
        return Trial(x, u) if modes is None else Trial(x, modes.u, modes.b, modes.total, modes.all_converged)

    def damped(self, here: Trial, solution: Solution, ridge: Array, damping: float) -> Trial:
        x = here.x.copy()
        if damping:
            root = triangle(np.vstack([solution.root[:-1], np.diag(np.append(math.sqrt(damping) * ridge, 0))]))
            x[solution.free] += np.linalg.solve(root[:-1, :-1], root[:-1, -1])
        else:
            x[self.nesting.free_index] += solution.step
        return self.attempt(x, solution.posterior.u if damping < _LIGHT_DAMPING else here.u)


def descend(nesting: Nesting, here: Trial, fitted: Supplied, at_zero: bool) -> Trial:
    """Levenberg-Marquardt in the fixed effects, with the random effects at their modes after each step."""
    descent = _Descent(nesting, here.x, fitted, at_zero)
    if here.squares == math.inf:
        here = descent.attempt(here.x, here.u)
    damping = 0.0
    ridge = np.zeros(nesting.p)  # the largest curvature so far, so that no parameter flees along a plateau
    for count in range(_DESCENT_STEPS if here.squares < math.inf else 0):
        linear_model = here.linear_model or descent.linear_model(here.x, here.b)
        here = here._replace(linear_model=linear_model)
        solution = linear_model.solve(here.x)
        if solution is None or solution.offset < _DESCENDED or count and is_near(solution):
            break
        ridge = np.maximum(ridge, np.sqrt(np.square(solution.root[:-1, :-1]).sum(axis=0)))
        while not (trial := descent.damped(here, solution, ridge, damping)).squares < here.squares:
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
            if damping >= _MOST_DAMPING:
                return here
        here = trial
        damping = damping / _DAMPING_FACTOR if damping > _LEAST_DAMPING else 0.0
    return here
