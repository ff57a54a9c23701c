"""A model with no random effects whose subjects are seen at a few occasions, grouped by their patterns of those.

Subjects with one pattern have one covariance matrix, so they share its factor. The likelihood sees their rows only
through their cross-products, so a few rows with the same cross-products stand in for them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import equal_runs
from nlmixed.core.occasions import OccasionCovariance
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, run_starts
from nlmixed.design.table import Index
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.formula.expression import column, leaves

_MOST_OCCASIONS = 32  # in an arm. The Hessian's sums have the fourth power of it for each pattern
_MOST_WIDTH = 2_000  # occasions times columns, whose square is the size of other sums
_LEAST_FILL = 0.2  # the share of the occasions at which a subject is seen, on average
_FEW_SUBJECTS = 2  # for each occasion: so few have too little in common to repay a search for it


class Panel(NamedTuple):
    """The subjects of one arm."""

    covariance: OccasionCovariance
    is_seen: NDArray[np.bool_]  # (patterns, occasions)
    counts: Index  # of subjects, by pattern
    rows: Array  # (stand-ins, occasions, columns), pattern after pattern, with 0 where a visit is missed
    pattern: Index  # by stand-in


def has_occasions(model: CompiledModel) -> bool:
    """Whether one matrix over the occasions gives each subject's covariance, and log sd is linear in x."""
    equations = model.equations
    if model.space.q or not model.spec.serial or len(model.spec.outcomes) > 1 or not equations.is_gaussian:
        return False
    return not equations.frozen_levels and all(term.structure._is_log_linear for term in equations.variance_terms)


def panels_of(model: CompiledModel, columns: Array, x: Array, scales: tuple[Array, Array]) -> list[Panel] | None:
    """For a model that `has_occasions`, with its `error_scales` at any x. None if the occasions are too many."""
    equations = model.equations
    visits = model.correlated.visits
    assert visits
    sd_columns = [model.rows.values(column(key)) for key in leaves([equations.frozen_log_sd], "column")]
    traits = np.column_stack([visits.coordinates, *sd_columns])
    log_sd, slopes = scales
    panels = []
    for arm in range(model.correlation.n_arms):
        entries = np.arange(model.rows.n) if visits.arm is None else np.flatnonzero(visits.arm == arm)
        if not len(entries):
            continue
        occasion, examples = _numbered(traits[entries])
        subject = changes(visits.block[entries]).cumsum() - 1
        is_seen = _attendance(subject, occasion, columns.shape[1])
        if is_seen is None:
            return None
        loads = np.zeros((model.space.size, len(examples)))
        loads[equations.variance_places] = slopes[:, entries[examples]]
        offset = log_sd[entries[examples]] - x @ loads
        coordinates = visits.coordinates[entries[examples]]
        covariance = OccasionCovariance(model, coordinates, arm, offset, loads[model.space.n_fixed :])
        panels.append(_panel(covariance, is_seen, subject, occasion, columns[entries]))
    return panels


def _numbered(traits: Array) -> tuple[Index, Index]:
    """A number for each row, which equal rows share, and the first row that has each number."""
    number = np.zeros(len(traits), np.intp)
    for values in traits.T:
        levels, codes = np.unique(values, return_inverse=True)
        _, examples, number = np.unique(number * len(levels) + codes, return_index=True, return_inverse=True)
    return number, examples


def _attendance(subject: Index, occasion: Index, n_columns: int) -> NDArray[np.bool_] | None:
    """(subjects, occasions), or None if that is too large or too empty, or a subject has an occasion twice."""
    n_subjects = int(subject[-1]) + 1
    n_occasions = int(occasion.max()) + 1
    if n_occasions > _MOST_OCCASIONS or n_occasions * n_columns > _MOST_WIDTH:
        return None
    if len(subject) < _LEAST_FILL * n_subjects * n_occasions:
        return None
    is_seen = np.zeros((n_subjects, n_occasions), bool)
    is_seen[subject, occasion] = True
    return is_seen if np.count_nonzero(is_seen) == len(subject) else None


def _panel(
    covariance: OccasionCovariance, is_seen: NDArray[np.bool_], subject: Index, occasion: Index, columns: Array
) -> Panel:
    as_bits = is_seen @ 2 ** np.arange(covariance.size, dtype=np.int64)
    order = np.argsort(as_bits, kind="stable")
    starts = run_starts(changes(as_bits[order]))
    rows = np.zeros((*is_seen.shape, columns.shape[1]))
    rows[np.argsort(order)[subject], occasion] = columns
    by_pattern = [_stand_ins(alike) for alike in np.split(rows, starts[1:-1])]
    pattern = np.repeat(np.arange(len(by_pattern)), [len(stand_ins) for stand_ins in by_pattern])
    return Panel(covariance, is_seen[order[starts[:-1]]], np.diff(starts), np.concatenate(by_pattern), pattern)


def _stand_ins(rows: Array) -> Array:
    """Fewer subjects with the same cross-products: the R of a QR decomposition, with a subject's values as one row.

    A baseline covariate has the same values at each visit, so few of those columns are distinct.
    """
    n_subjects, n_occasions, n_columns = rows.shape
    if n_subjects <= _FEW_SUBJECTS * n_occasions:
        return rows
    flat = rows.reshape(n_subjects, -1)
    copy_of, distinct = equal_runs(flat.T, np.arange(flat.shape[1] + 1))
    if len(distinct) >= n_subjects:
        return rows
    return triangle(flat[:, distinct])[:, copy_of].reshape(-1, n_occasions, n_columns)


class Whitened(NamedTuple):
    """A panel at one x."""

    whiteners: Array  # (patterns, occasions, occasions): L^-1 for V = L L', with 0 where a visit is missed
    rows: Array


def whitened(panels: Sequence[Panel], x: Array) -> tuple[list[Whitened], float] | None:
    """With log |V|, or None if x gives some pattern no covariance matrix."""
    found = []
    log_det = 0.0
    for panel in panels:
        is_pair = panel.is_seen[:, :, None] & panel.is_seen[:, None, :]
        matrices = np.where(is_pair, panel.covariance.matrix(x), np.eye(panel.covariance.size))
        try:
            factors = np.linalg.cholesky(matrices)
            whiteners = np.linalg.inv(factors) * is_pair
        except np.linalg.LinAlgError:
            return None
        log_det += 2 * float(panel.counts @ np.log(np.einsum("pii->pi", factors)).sum(axis=1))
        found.append(Whitened(whiteners, whiteners[panel.pattern] @ panel.rows))
    return (found, log_det) if np.isfinite(log_det) else None
