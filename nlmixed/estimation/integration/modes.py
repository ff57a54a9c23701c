"""Each subject's conditional mode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlmixed._kernels import conditional, threads
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows

_ALWAYS_PROBED = 200  # subjects, those that fit worst first: so many cost a few milliseconds
_POOR_FIT = 2.5  # standard deviations of a subject's penalised sum of squares, which about 2% exceed by chance
_USUAL_PASSES = 3  # over a subject's rows, in a search from near its mode
_SUBJECT_COST = 400  # nanoseconds a pass, whatever the rows


@dataclass
class Modes:
    """`value`, that of conditional.pyx, and `converged` are by subject."""

    u: Array
    b: Array
    value: Array
    converged: Array


def find_modes(density: conditional.Density, rows: Rows, u: Array, tol: float, maxiter: int = 100) -> Modes:
    """From the spherical effects u, until the step left is under `tol` posterior standard deviations."""
    n_subjects = rows.grouping.n_subjects
    found = u.copy(), np.empty_like(u), np.empty(n_subjects), np.empty(n_subjects)
    threads.run(conditional.find_modes, n_subjects, _cost(density, rows), density, tol, maxiter, *found)
    return Modes(*found)


def higher_modes(density: conditional.Density, rows: Rows, u: Array, squares: conditional.Density) -> Array | None:
    """Searches from other points too. Gives u with the higher modes that turn up, or None if there are none.

    A second mode needs few rows, or a poor fit at the first, which the density of least `squares` shows.
    """
    n_subjects, q = rows.grouping.n_subjects, rows.layout.q
    subjects = np.arange(n_subjects)
    if n_subjects > _ALWAYS_PROBED:
        sizes = np.diff(rows.grouping.entry_starts[0])
        misfit = (find_modes(squares, rows, u, 0.0, 0).value - sizes) / np.sqrt(2 * sizes)
        least = min(_POOR_FIT, np.partition(misfit, -_ALWAYS_PROBED)[-_ALWAYS_PROBED])
        subjects = np.flatnonzero((misfit >= least) | (sizes <= q + 1))
    found, gains = u.copy(), np.zeros(n_subjects)
    cost = (2 * q + 2) * _cost(density, rows) * len(subjects) / n_subjects
    threads.run(conditional.probe_modes, len(subjects), cost, density, subjects, found, gains)
    return found if gains.any() else None


def _cost(density: conditional.Density, rows: Rows) -> float:
    """Of a search for every mode, roughly, in nanoseconds."""
    one_pass = rows.grouping.n_subjects * _SUBJECT_COST + rows.columns.size * (density.slopes.cost + rows.layout.q**2)
    return _USUAL_PASSES * one_pass * rows.layout.batched_cost()
