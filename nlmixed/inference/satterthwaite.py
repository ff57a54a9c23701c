"""Satterthwaite's rule, as the tests of the fixed effects and the intervals of predictions share it.

An estimated variance v is taken for a multiple of a chi-square variable, which has 2 / Var(log v) degrees of freedom.
Var(log v) is by the delta method, from the errors of the variance parameters.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from nlmixed.core.space import Array

_UNLIMITED = 1e6  # degrees of freedom beyond the number of rows. They are rounding, and their t is the normal
_ALIKE = 1e-6  # the least eigenvalue of an information scaled to a unit diagonal, under which two slopes coincide
_LOST = 1e-3  # a linearised information over the observed one. Elsewhere they agree within a small factor


def degrees_of_freedom(variance_of_log: Array, n_rows: int) -> Array:
    """Infinite for a variance that the estimated parameters do not move."""
    with np.errstate(divide="ignore"):
        df = 2 / variance_of_log
    return np.where(df > n_rows + _UNLIMITED, np.inf, df)


def lost_information(information: Array, observed: Array) -> Array:
    """What a linearised model's `information` lacks, along a direction that only the `observed` covariance determines.

    It is 0 but where two slopes coincide, as those of two rates that may be swapped do when the rates are equal.
    Without it the inverse is huge there, and its differences, from which degrees of freedom come, are rounding.
    """
    if not (len(observed) and np.isfinite(information).all() and np.isfinite(observed).all()):
        return np.zeros_like(information)
    is_regular = not dpotrf(information - np.diag(_ALIKE * information.diagonal()))[1]
    root, failure = dpotrf(observed, lower=True)
    if is_regular or failure:
        return np.zeros_like(information)
    ratios, directions = np.linalg.eigh(root.T @ information @ root)
    lost = np.linalg.solve(root.T, directions[:, ratios < _LOST])
    return np.asarray(lost @ lost.T)
