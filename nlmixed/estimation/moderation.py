"""Keeps a fit of differential equations from sending its rates across many powers of ten.

Far from the estimate, a linearised model asks for huge steps and variances wherever a slope is near 0. A closed form
only wastes some cheap steps on that. Equations are at their stiffest out there, and a rate that has reached a plateau
does not come back. A parameter that is a logarithm has a natural unit, which says what is moderate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.space import Array
from nlmixed.design.matrix import Coefficient
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.formula.log_scale import is_logarithm

# A first sd of a logarithm.
_NARROWEST = 0.3  # a factor of 2 each way holds 95%
_WIDEST = 1.0  # and here one of 7
_LEAST_FITTED = 0.25  # of the response: under it a fitted value is no guide to the error's size


def solves_by_subject(model: CompiledModel) -> bool:
    """Whether it has differential equations and random effects, so that each search for the modes is costly."""
    return model.spec.timeline is not None and model.space.q > 0


def log_units(model: CompiledModel, coefficients: Sequence[Coefficient]) -> Array:
    """The most by which a change of 1 in each moves a logarithm, or 0 if its parameter is none."""
    curves = [outcome.curve for outcome in model.spec.outcomes]
    names = {name for name in {c.parameter for c in coefficients} if is_logarithm(name, curves, of_either_sign=True)}
    return np.array([np.abs(model.rows.values(c.column)).max() if c.parameter in names else 0 for c in coefficients])


def with_moderate_spreads(model: CompiledModel, x: Array) -> Array:
    """For a start. Its correlations go too: they are those of the misfit, which all subjects share."""
    if not solves_by_subject(model):
        return x
    x = x.copy()
    units = log_units(model, model.design.effects)
    for block in model.space.covariances:
        unit = units[block.span]
        is_log = unit > 0
        spreads = np.sqrt(block.matrix(x).diagonal())
        spreads[is_log] = np.clip(spreads * unit, _NARROWEST, _WIDEST)[is_log] / unit[is_log]
        x[block.where] = block.pattern._project(np.diag(spreads**2))
    return x


def moderate_fitted(model: CompiledModel, x: Array, b: Array | None) -> Supplied:
    """The `fitted_columns` for a start. Where its curve has died away, a proportional error would outweigh all else."""
    fitted = model.fitted_columns(x, b)
    if model.spec.timeline is None or not model.equations.is_gaussian:
        return fitted
    least = _LEAST_FITTED * model.rows.values(model.equations.y)
    return {key: np.where(np.abs(values) < np.abs(least), least, values) for key, values in fitted.items()}


def with_prior(solution: Solution, precisions: Array, centre: Array) -> Solution:
    """As if the free fixed effects' step had independent normal priors."""
    roots = np.sqrt(precisions) * solution.multiplier
    root = triangle(np.vstack([solution.root, np.column_stack([np.diag(roots), roots * centre])]))
    return replace(solution, root=root, step=np.asarray(np.linalg.solve(root[:-1, :-1], root[:-1, -1]), float))
