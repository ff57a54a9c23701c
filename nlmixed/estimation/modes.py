"""Each subject's conditional mode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlmixed._kernels import conditional, threads
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows


@dataclass
class Modes:
    """`value`, that of conditional.pyx, and `converged` are by subject."""

    u: Array
    b: Array
    value: Array
    converged: Array


def find_modes(density: conditional.Density, rows: Rows, u: Array, tol: float, maxiter: int = 100) -> Modes:
    """From the spherical effects u, until the step left is under `tol` posterior standard deviations."""
    n_subjects, q = rows.grouping.n_subjects, rows.layout.q
    found = u.copy(), np.empty_like(u), np.empty(n_subjects), np.empty(n_subjects)
    cost = 3 * (n_subjects * 400 + rows.columns.size * (density.slopes.cost + q * q))
    threads.run(conditional.find_modes, n_subjects, cost, density, tol, maxiter, *found)
    return Modes(*found)
