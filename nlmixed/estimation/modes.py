"""Each subject's conditional mode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlmixed._kernels import conditional, threads
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows


@dataclass
class Modes:
    """By subject: `value` of conditional.pyx, and the squared Mahalanobis distances of the errors and the effects."""

    u: Array
    b: Array
    value: Array
    error_distance: Array
    effect_distance: Array
    converged: Array
    precision: Array | None  # its factor, in the rows of tree.pxd


def find_modes(
    density: conditional.Density, rows: Rows, u: Array, tol: float, maxiter: int = 100, keep_precision: bool = False
) -> Modes:
    """From the spherical effects u, until the step left is under `tol` posterior standard deviations."""
    n_subjects, q = rows.grouping.n_subjects, rows.layout.q
    u, b, summary = u.copy(), np.empty_like(u), np.empty((n_subjects, 4))
    precision = np.empty((len(u), q)) if keep_precision else None
    cost = 3 * (n_subjects * 400 + rows.columns.size * (density.slopes.cost + q * q))
    threads.run(conditional.find_modes, n_subjects, cost, density, tol, maxiter, u, b, summary, precision)
    return Modes(u, b, *summary.T, precision)  # type: ignore[call-arg]
