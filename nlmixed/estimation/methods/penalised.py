"""Penalised nonlinear least squares: the fixed and random effects that fit best at given variances."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.conditional import Density
from nlmixed.core.compiled import NORMAL_TAILS, CompiledModel, Supplied
from nlmixed.core.equations import WEIGHT
from nlmixed.core.space import Array
from nlmixed.estimation.integration.modes import Modes, find_modes, higher_modes
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, error_scales, triangle
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.starts import orientation


def weighted_density(model: CompiledModel, x: Array, fitted: Supplied) -> Density | None:
    """Least squares, with the errors' variances held at the `fitted` values."""
    with np.errstate(over="ignore"):
        weights = np.exp(-error_scales(model, x, fitted)[0])
    return model.density(x, model.equations.weighted, NORMAL_TAILS, {WEIGHT.value: weights})


def weighted_modes(model: CompiledModel, x: Array, u: Array, fitted: Supplied, tol: float) -> Modes | None:
    """Those of `weighted_density`. None if a subject has no finite value."""
    density = weighted_density(model, x, fitted)
    modes = None if density is None else find_modes(density, model.rows, u, tol, 30)
    return modes if modes is not None and math.isfinite(modes.value.sum()) else None


def higher_subject_modes(model: CompiledModel, x: Array, u: Array, own: Density | None = None) -> Array | None:
    """The modes u with any higher ones in their place, or None. They are of least squares, or of the `own` density."""
    if not model.space.q or model.spec.is_linear and model.spec.tails.is_normal or model.is_normal:
        return None
    squares = weighted_density(model, x, model.fitted_columns(x, model.effects(x, u)))
    return None if squares is None else higher_modes(own or squares, model.rows, u, squares)


def conditional_modes(model: CompiledModel, x: Array) -> Array | None:
    """The spherical effects that lb and pql would have at x: the variances follow the fitted values."""
    u, b = np.zeros(model.rows.n_effects), None
    for _ in range(50 if model.equations.frozen_levels else 1):
        if (modes := weighted_modes(model, x, u, model.fitted_columns(x, b), 1e-7)) is None:
            return None
        higher = higher_subject_modes(model, x, modes.u)
        found = modes.u if higher is None else higher
        change, u, b = np.abs(found - u).max(initial=0), found, model.effects(x, found)
        if change < 1e-6:
            break
    return u


def is_near(solution: Solution) -> bool:
    """Whether the Gauss-Newton step in the fixed effects is short enough to take on trust.

    It is if it lies within a standard error, or is well under what one subject's own data could detect.
    """
    rows = solution.model.rows
    shares = 0.002 * rows.n, 0.2 * rows.grouping.n_subjects * bool(rows.n_effects)
    return solution.offset < max(1.0, *shares) and not is_wild(solution)


def is_wild(solution: Solution) -> bool:
    """Where the curve degenerates, a step that is short in standard errors can be huge."""
    if solution.is_singular or solution.least_share > 1e-3 or solution.offset < 1e-7:
        return solution.is_singular
    return bool(np.any(np.abs(solution.step) > np.abs(solution.x[solution.nesting.free])))


def descend(
    nesting: Nesting, x: Array, u: Array, fitted: Supplied, at_zero: bool, most_steps: int
) -> tuple[Array, Array]:
    """Levenberg-Marquardt in the fixed effects, with the random effects at their modes after each step.

    `at_zero` is for the first-order methods, which instead minimise (y - f)' V^-1 (y - f) with V held still.
    """
    model, q = nesting.model, nesting.model.space.q
    slopes = LinearModel.at(nesting, x, None, fitted).columns[:, :q] if at_zero and q else None

    def linearised(x: Array, b: Array | None) -> Solution:
        linear_model = LinearModel.at(nesting, x, b, fitted)
        if slopes is not None:
            linear_model.columns[:, :q] = slopes
        return linear_model.solve(x)

    sides = orientation.sides(model, x)

    def attempt(x: Array, u: Array) -> tuple[float, Array, Array | None]:
        if (sides * orientation.sides(model, x) < 0).any():
            return math.inf, u, None
        if at_zero:
            solution = linearised(x, None)
            return (solution.squares + solution.offset if solution.deviance < math.inf else math.inf), u, None
        modes = weighted_modes(model, x, u, fitted, 1e-3)
        return (math.inf, u, None) if modes is None else (float(modes.value.sum()), modes.u, modes.b)

    value, u, b = attempt(x, u)
    damping, scale = 0.0, np.zeros(nesting.p)
    for count in range(most_steps if value < math.inf else 0):
        solution = linearised(x, b)
        if solution.deviance == math.inf or solution.offset < 1e-9 or count and is_near(solution):
            break
        scale = np.maximum(scale, np.linalg.norm(solution.root[:-1, :-1], axis=0))
        while damping < 1e8:
            root = triangle(np.vstack([solution.root[:-1], np.diag(np.append(math.sqrt(damping) * scale, 0))]))
            trial = x.copy()
            trial[nesting.free] += np.linalg.solve(root[:-1, :-1], root[:-1, -1])
            reached = attempt(trial, solution.descend().u if damping < 0.01 else u)
            if reached[0] < value:
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
        x, (value, u, b), damping = trial, reached, damping / 10 * (damping > 1e-7)
    return x, u
