"""Each subject's conditional mode, and any others that it has."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nlmixed._kernels import conditional, modes, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index

_ALWAYS_PROBED = 200  # subjects, those that fit worst first: so many cost a few milliseconds
_ALWAYS_SOLVED = 16  # the same for differential equations: one batch
_POOR_FIT = 2.5  # standard deviations of a subject's penalised sum of squares, which about 2% exceed by chance
_HIGHER = 0.02  # the fall in the value from which another mode counts as higher: twice what a rough search leaves
_LEFT_OUT = 0.002  # in log-likelihood: about the most that the unlisted modes of all subjects can add up to
_NEAR_RINGS = 1  # of starting points, in a search for a higher mode, which is seldom far out in the prior
_ALL_RINGS = 2  # in one for the lower modes too
_USUAL_PASSES = 3  # over a subject's rows, in a search from near its mode
_EXACT_COST = 10  # of listing a subject's modes, over that of the rough searches
_SUBJECT_COST = 400  # nanoseconds a pass, whatever the rows


@dataclass
class Modes:
    """`value`, that of conditional.pyx, and `converged` are by subject."""

    u: Array
    b: Array
    value: Array
    converged: Array

    @property
    def total(self) -> float:
        return float(np.add.reduce(self.value))

    @property
    def all_converged(self) -> bool:
        return np.count_nonzero(self.converged) == len(self.converged)


@dataclass(frozen=True)
class SeveralModes:
    """Of the subjects that have more than one. The first of each is that from which the search began."""

    rows: Rows
    subjects: Index
    centres: Array  # (subjects, modes, effects)
    values: Array  # (subjects, modes); infinite past a subject's last

    @property
    def is_complete(self) -> bool:
        """False if some subject has more modes than there is room for."""
        return not np.isfinite(self.values[:, -1]).any()

    def at_highest(self, u: Array) -> Array:
        """u, with each of these subjects at its highest mode."""
        u = u.copy()
        starts = self.rows.effect_start
        for subject, centres, values in zip(self.subjects, self.centres, self.values, strict=True):
            first, last = starts[subject : subject + 2]
            u[first:last] = centres[values.argmin(), : last - first]
        return u


def has_linear_effects(model: CompiledModel) -> bool:
    """Such a predictor with normal effects has one mode, for every family here."""
    return model.spec.is_linear or model.equations.is_linear_in_effects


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
    n_subjects = rows.grouping.n_subjects
    subjects = np.arange(n_subjects)
    n_probed = _ALWAYS_PROBED if rows.order.timeline is None else _ALWAYS_SOLVED
    if n_subjects > n_probed:
        sizes = np.diff(rows.grouping.entry_starts[0])
        misfit = (find_modes(squares, rows, u, 0.0, 0).value - sizes) / np.sqrt(2 * sizes)
        least = min(_POOR_FIT, np.partition(misfit, -n_probed)[-n_probed])
        subjects = np.flatnonzero((misfit >= least) | (sizes <= rows.layout.q + 1))
    found = _several_modes(density, rows, u, subjects, _NEAR_RINGS, -_HIGHER)
    return None if found is None else found.at_highest(u)


def all_modes(density: conditional.Density, rows: Rows, u: Array) -> SeveralModes | None:
    """Those that count in the integral. None if every subject has only the one near u."""
    n_subjects = rows.grouping.n_subjects
    margin = 2 * math.log(n_subjects / _LEFT_OUT)
    return _several_modes(density, rows, u, np.arange(n_subjects), _ALL_RINGS, margin)


def _several_modes(
    density: conditional.Density, rows: Rows, u: Array, subjects: Index, n_rings: int, margin: float
) -> SeveralModes | None:
    """Rough searches, in batches, pick out the subjects that are worth exact ones."""
    n_subjects = rows.grouping.n_subjects
    subject_cost = (2 + 2 * n_rings * rows.layout.q) * _cost(density, rows) / n_subjects
    is_suspect = np.zeros(n_subjects, np.uint8)
    search = u, n_rings, margin
    threads.run(modes.screen, len(subjects), subject_cost * len(subjects), density, subjects, *search, is_suspect)
    if not is_suspect.any():
        return None
    suspects = np.flatnonzero(is_suspect)
    centres = np.zeros((len(suspects), modes.MOST_MODES, rows.layout.most_effects))
    values = np.full((len(suspects), modes.MOST_MODES), math.inf)
    cost = _EXACT_COST * subject_cost * len(suspects)
    threads.run(modes.list_modes, len(suspects), cost, density, suspects, *search, centres, values)
    has_several = np.isfinite(values[:, 1])
    if not has_several.any():
        return None
    return SeveralModes(rows, suspects[has_several], centres[has_several], values[has_several])


def _cost(density: conditional.Density, rows: Rows) -> float:
    """Of a search for every mode, roughly, in nanoseconds."""
    one_pass = rows.grouping.n_subjects * _SUBJECT_COST + rows.columns.size * (density.slopes.cost + rows.layout.q**2)
    return _USUAL_PASSES * one_pass * rows.layout.batched_cost()
