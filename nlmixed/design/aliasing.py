"""Fixed effects whose columns are combinations of earlier ones, and the rows that can be estimated without them.

Such columns are dropped from left to right, as in lme4. With X the full matrix of one parameter's formula, a row l
has the same l' beta whichever columns are dropped if and only if it is orthogonal to the null space of X.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf

from nlmixed.design.columns import Array, Columns
from nlmixed.design.matrix import Coefficient
from nlmixed.design.response import Response, threshold_parameter, threshold_shift
from nlmixed.design.rows import Rows
from nlmixed.design.table import Table
from nlmixed.errors import DataError, DataWarning, listing, warn
from nlmixed.specification.specification import Specification

Mask = NDArray[np.bool_]

# The share of a column that the earlier ones must leave. It is R's, but measured about the column's mean, so that the
# powers of a calendar year are not taken for aliases.
_ALIASED = 1e-7
_ROUNDING = 1e-12  # of a column's whole length: what is left of a constant one
_CLEARLY_FREE = 1e-4  # a share that the cross-products show, though they square the rounding
_SAMPLE = 1000  # rows, at the least: if a sample has full rank, so have all
_SAMPLE_BY_COLUMN = 20
_WORTH_SAMPLING = 4  # times as many rows
_ESTIMABLE = 1e-6  # of a dropped column's size: how far a row may miss its combination, with room beyond _ALIASED
_NAMED = 8  # columns in a note


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The full design of the fixed effects, of which `Design.fixed` is the part that is kept.

    `null_space` has a row for each of `full`, and a column for each dropped one: 1 there, and minus its combination
    of the kept ones. `sizes` are the dropped columns' root mean squares in the fitted rows.

    To test a contrast, build its row over `full`, as from `matrix`, and ask `is_estimable`. If it is, `row[is_kept]`
    is the same contrast in the fixed effects.
    """

    full: Sequence[Coefficient]
    is_kept: Mask
    null_space: Array
    sizes: Array

    @property
    def kept(self) -> list[Coefficient]:
        return [c for c, is_kept in zip(self.full, self.is_kept, strict=True) if is_kept]

    @property
    def dropped(self) -> list[str]:
        return [c.name for c, is_kept in zip(self.full, self.is_kept, strict=True) if not is_kept]

    def matrix(self, rows: Columns, parameters: Collection[str]) -> Array:
        """(rows, full): the columns of these parameters, with 0 for the others'."""
        matrix = np.zeros((rows.size, len(self.full)))
        for k, coefficient in enumerate(self.full):
            if coefficient.parameter in parameters:
                matrix[:, k] = rows.array(coefficient.column)
        return matrix

    def is_estimable(self, matrix: Array) -> Mask:
        """For each row over `full`. One with a NaN passes, since its estimate is NaN anyway."""
        miss = np.abs(matrix @ self.null_space)
        scale = np.abs(matrix) @ np.abs(self.null_space) + self.sizes
        return ~np.any(miss > _ESTIMABLE * scale, axis=-1)

    def is_resolved_by(self, names: Collection[str]) -> bool:
        """Whether to hold these coefficients would identify all the others, with none dropped."""
        weights = self.null_space[[c.name in names for c in self.full]]
        return bool(weights.size) and np.linalg.matrix_rank(weights) == weights.shape[1]

    def notes(self) -> Iterator[str]:
        if dropped := self.dropped:
            what = "column {} is" if len(dropped) == 1 else "columns {} are"
            yield (
                f"The {what.format(listing(dropped, _NAMED))} dropped as aliased: 0, or a combination of earlier "
                "columns, in the rows used. The other coefficients take up what cannot be told apart from them."
            )


class _Design(Protocol):
    """What is read here of a `Design`, which imports this module."""

    spec: Specification
    table: Table
    rows: Rows
    uses: list[set[str]]
    responses: list[Response]
    aliasing: Aliasing

    def view(self, outcomes: Iterable[int]) -> Columns: ...


def aliasing_of(design: _Design, written: Sequence[Coefficient], full: Sequence[Coefficient]) -> Aliasing:
    """`written` are the formulas' columns. In `full`, an ordinal outcome's thresholds have replaced its intercept."""
    found = _of_formulas(design, written)
    if not any(response.categories for response in design.responses):
        return found
    places = {c: k for k, c in enumerate(full)}
    is_kept = np.ones(len(full), bool)
    null_space = np.zeros((len(full), found.null_space.shape[1]))
    for k, c in enumerate(written):
        if c in places:
            is_kept[places[c]] = found.is_kept[k]
            null_space[places[c]] = found.null_space[k]
        else:  # to raise the intercept is to lower every threshold
            j = design.spec.outcome_names.index(c.parameter)
            shift = threshold_shift(design.spec.outcomes[j], design.responses[j])
            null_space[_thresholds(design, full, j)] = -np.outer(shift, found.null_space[k])
    return Aliasing(full, is_kept, null_space, found.sizes)


def _thresholds(design: _Design, full: Sequence[Coefficient], outcome: int) -> list[int]:
    """Their places. Only an ordinal outcome has any."""
    name = threshold_parameter(design.spec.outcomes[outcome])
    return [k for k, c in enumerate(full) if c.parameter == name]


def _of_formulas(design: _Design, full: Sequence[Coefficient]) -> Aliasing:
    """Each parameter's columns are taken by themselves. Under aliased="raise" all are kept, for the fit to refuse."""
    is_kept = np.ones(len(full), bool)
    directions = {}
    sizes = np.zeros(len(full))
    spec = design.spec
    drops = spec.options.get("aliased", "drop") == "drop"
    for parameter in spec.fixed if drops else ():
        places = [k for k, c in enumerate(full) if c.parameter == parameter]
        matrix = _doubtful_matrix(design, parameter, [full[k] for k in places]) if len(places) > 1 else None
        if matrix is None:
            continue
        sizes[places] = np.sqrt(np.mean(matrix**2, axis=0))
        for k, weights in _combinations(matrix):
            direction = np.zeros(len(full))
            direction[places] = -weights
            direction[places[k]] = 1
            directions[places[k]] = direction
            is_kept[places[k]] = False
    null_space = np.reshape([directions[k] for k in sorted(directions)], (len(directions), len(full))).T
    return Aliasing(full, is_kept, null_space, sizes[~is_kept])


def _doubtful_matrix(design: _Design, parameter: str, coefficients: Sequence[Coefficient]) -> Array | None:
    """The columns in the rows that read the parameter, doses included. None if they need no closer look."""
    rows = design.rows.columns  # whose values the fit will read again
    if len(design.uses) > 1:
        positions = design.view(k for k, names in enumerate(design.uses) if parameter in names).positions
        doses = rows.positions[:0] if design.rows.is_entry is None else rows.positions[~design.rows.is_entry]
        rows = Columns(design.table, np.union1d(positions, doses))

    def matrix_in(chosen: Columns) -> Array:
        matrix = np.array([chosen.array(c.column) for c in coefficients]).T
        is_finite = np.isfinite(matrix)
        return matrix if is_finite.all() else matrix[is_finite.all(axis=1)]

    count = max(_SAMPLE, _SAMPLE_BY_COLUMN * len(coefficients))
    if rows.size > _WORTH_SAMPLING * count:
        chosen = np.random.default_rng(0).integers(rows.size, size=count)
        sample = Columns(design.table, chosen if rows.source is None else rows.source[chosen])
        if _has_full_rank(matrix_in(sample)):
            return None
    matrix = matrix_in(rows)
    return None if _has_full_rank(matrix) or not matrix.any() else matrix


def _has_full_rank(matrix: Array) -> bool:
    """A quick test, which may say False of a matrix that has."""
    with np.errstate(all="ignore"):
        products = matrix.T @ matrix
    root, has_failed = dpotrf(products)
    return not has_failed and bool((root.diagonal() > _CLEARLY_FREE * np.sqrt(products.diagonal())).all())


def _combinations(matrix: Array) -> Iterator[tuple[int, Array]]:
    """Each aliased column's number, and the weights that make it of the kept ones before it."""
    units = np.abs(matrix).max(axis=0)
    units[units == 0] = 1
    scaled = matrix / units
    least = _ALIASED * np.linalg.norm(scaled - scaled.mean(axis=0), axis=0) + _ROUNDING * np.linalg.norm(scaled, axis=0)
    root = np.asarray(np.linalg.qr(scaled, mode="r"))  # it has the same dependencies, in far fewer rows
    basis = np.zeros_like(root)  # orthonormal in the kept columns, and 0 in the others
    kept = []
    aliased = []
    for k, column in enumerate(root.T):
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)  # a second pass removes the rounding of the first
        length = np.linalg.norm(left)
        if length > least[k]:
            basis[:, k] = left / length
            kept.append(k)
        else:
            aliased.append(k)
    solved = np.linalg.solve(basis[:, kept].T @ root[:, kept], basis[:, kept].T @ root[:, aliased])
    for k, shares in zip(aliased, solved.T, strict=True):
        weights = np.zeros(len(units))
        weights[kept] = np.where(np.abs(shares) > _ALIASED * np.abs(shares).max(), shares, 0)
        yield k, weights * units[k] / units


def estimable_rows(design: _Design, table: Table, wanted: Mask) -> Mask:
    """`wanted` is (rows, outcomes) of other data. Those whose mean rests on a dropped column are left out aloud."""
    aliasing = design.aliasing
    if aliasing.is_kept.all():
        return wanted
    is_lost = np.zeros_like(wanted)
    for k, parameters in enumerate(design.uses):
        rows = Columns(table, np.flatnonzero(wanted[:, k]), is_new=True)
        matrix = aliasing.matrix(rows, parameters)
        matrix[:, _thresholds(design, aliasing.full, k)[:1]] = -1  # a predictor counts only from a threshold
        is_lost[rows.positions, k] = ~aliasing.is_estimable(matrix)
    if not is_lost.any():
        return wanted
    problem = (
        f"The mean is not estimable in {table.rows_text(np.flatnonzero(is_lost.any(axis=1)))}: it depends on "
        f"{listing(aliasing.dropped, _NAMED)}, which the fit dropped as aliased."
    )
    if not np.any(wanted & ~is_lost):
        raise DataError(f"{problem} Predict at combinations that the data have, or fit a model without that term.")
    warn(f"{problem} Such a row is predicted as NaN, and its response is not used.", DataWarning)
    return wanted & ~is_lost
