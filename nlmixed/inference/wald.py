"""Wald's normal approximation, carried to the reported parameters and kept within their ranges."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, ParameterSpace
from nlmixed.errors import ModelError, listing, require_alpha
from nlmixed.structures.correlation import CorARMA

STEP = 1e-6  # of a parameter's scale: near the cube root of the rounding error, as suits central differences
_NAMED = 12  # parameters in a message


def quantile(alpha: float, df: Any) -> Array:
    """The multiplier of a two-sided interval. Infinite degrees of freedom give the normal one."""
    tail = require_alpha(alpha) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.where(np.isinf(df), 1, df), tail))


def quadratic(left: Any, covariance: Array, right: Any = None) -> Array:
    """left C right', in which a NaN of C spoils only the results that depend on it."""
    left = np.asarray(left, float)
    right = left if right is None else np.asarray(right, float)
    is_unknown = ~np.isfinite(covariance)
    if not is_unknown.any():
        return np.asarray(left @ covariance @ right.T)
    is_spoilt = (left != 0) @ is_unknown.astype(float) @ (right != 0).T > 0
    return np.where(is_spoilt, np.nan, left @ np.where(is_unknown, 0, covariance) @ right.T)


def jacobian(space: ParameterSpace, x: Array, steps: Array) -> Array:
    """The derivative of the reported parameters in x, by central differences."""
    p = space.n_fixed
    result = np.eye(len(x))
    if p < len(x):
        moves = np.diag(steps)[p:]
        ahead, behind = space.natural(x + np.array([moves, -moves]))
        result[:, p:] = (ahead - behind).T / (2 * steps[p:])
    return result


def reported_covariance(space: ParameterSpace, x: Array, covariance: Array) -> Array:
    """J C J', from the covariance C of x."""
    variances = covariance.diagonal()
    return quadratic(jacobian(space, x, STEP * np.sqrt(np.where(variances > 0, variances, 1))), covariance)


def ranges(model: CompiledModel) -> tuple[Array, Array]:
    """Where each parameter has a meaning, which for a tail or ARMA parameter is not where it is searched for."""
    lower = np.array(model.space.lower, float)
    upper = np.array(model.space.upper, float)
    lower[model.space.bounded] = -np.inf  # a bound that is not met changes no test
    upper[model.space.bounded] = np.inf
    tails = model.spec.tails
    for distribution, block in zip((tails.errors, tails.effects), model.tail_blocks, strict=True):
        lower[block.where] = [parameter.lower for parameter in distribution._given]
        upper[block.where] = [parameter.upper for parameter in distribution._given]
    serial = model.spec.serial
    within = model.correlation.within
    if serial and within and isinstance(serial.structure, CorARMA):
        bounds = serial.structure._bounds()
        places = slice(within.where.start, within.where.start + len(bounds))
        lower[places] = np.negative(bounds)
        upper[places] = bounds
    return lower, upper


def intervals(value: Array, se: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    """Symmetric in log(value - lower) - log(upper - value), with either term left out if its end is infinite."""
    reach = (multiplier * se)[:, None] * [-1, 1]
    value = value[:, None]
    lower = lower[:, None]
    upper = upper[:, None]
    above = value - lower
    below = upper - value
    with np.errstate(all="ignore"):
        shift = reach * (1 / above + 1 / below)
        return np.select(
            [np.isinf(lower) & np.isinf(upper), np.isinf(upper), np.isinf(lower)],
            [value + reach, lower + above * np.exp(shift), upper - below * np.exp(-shift)],
            lower + (upper - lower) * special.expit(np.log(above / below) + shift),
        )


def in_order(matrix: Any, names: list[str], option: str) -> Any:
    """A frame of the first parameters in the order of their `names`. Anything else goes by position."""
    if not isinstance(matrix, pd.DataFrame) or not any(label in names for label in matrix.index):
        return matrix
    wanted = names[: len(matrix)]
    if set(matrix.index) != set(wanted) or set(matrix.columns) != set(wanted):
        raise ModelError(f"The rows and columns of `{option}` must be labelled {listing(wanted, _NAMED)}.")
    return matrix.loc[wanted, wanted]
