"""The errors' correlation laid over given rows, (outcomes' correlations) x C_i, as a whitener."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed._kernels.whitening import Whitener
from nlmixed.core.error_correlation import ErrorCorrelation, Visits
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, owners, run_starts
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError


@dataclass
class _Patterns:
    """Dense blocks, with those that have the same times and outcomes sharing a pattern."""

    block_start: Index
    first_block: Index
    pattern: Index
    size: Index
    pair_start: Index
    cell_start: Index
    largest: int


class CorrelatedRows:
    """An `ErrorCorrelation` laid over some rows."""

    def __init__(self, correlation: ErrorCorrelation, rows: Rows, is_fitted: bool = False) -> None:
        self.correlation, self.rows = correlation, rows
        self.markov_entries: Index | None = None
        self.patterns: _Patterns | None = None
        self._last: tuple[bytes, Whitener] | None = None
        if correlation.visits is None:
            return
        visits = correlation.visits if is_fitted else Visits(rows, correlation.coordinates)
        serial, r = correlation.serial, correlation.n_outcomes
        spans_block = np.full(rows.n, serial is not None)
        if serial and serial.structure._is_markov and not serial.structure.nugget and visits.coordinates.shape[1] == 1:
            spans_block = ~self._is_complete_series(visits, r)[visits.block]
            later = np.flatnonzero(~spans_block & (np.arange(rows.n) - visits.block_start[visits.block] >= r))
            self.markov_entries, self.markov_separations = later, self._separations(visits, later, later - r)
        if correlation.outcome_pairs or spans_block.any():
            self._plan_dense(visits, spans_block)

    def _is_complete_series(self, visits: Visits, r: int) -> NDArray[np.bool_]:
        """By block: whether every visit has every outcome, and time runs forwards."""
        is_faulty = np.bincount(visits.number)[visits.number] != r
        is_faulty[visits.follows] |= visits.coordinates[visits.follows, 0] < visits.coordinates[visits.follows - 1, 0]
        return ~np.logical_or.reduceat(is_faulty, visits.block_start[:-1])

    def _separations(self, visits: Visits, first: Index, second: Index) -> Array:
        """For pairs of entries at different visits."""
        assert self.correlation.serial
        structure = self.correlation.serial.structure
        if not structure._uses_time:
            return np.ones(len(first))
        found = structure._separation(visits.coordinates[first], visits.coordinates[second], self.correlation.spacing)
        if not found.all() and not structure.nugget:
            pair = np.array([first, second])[:, np.argmin(found != 0)]
            place = ", ".join(f"{value:g}" for value in visits.coordinates[pair[0]])
            name = structure._name()
            remedy = "Drop or average one" if self.rows.grouping.names[0] else "Name the `groups`, drop one"
            raise DataError(
                f"{self.rows.subject_text(pair[0])} has two rows at {place} ({self.rows.rows_text(pair)}), which "
                f"{name} would correlate perfectly. {remedy}{f', or use {name}(nugget = TRUE)' * (name != 'corSymm')}."
            )
        return found / self.correlation.unit

    def _plan_dense(self, visits: Visits, spans_block: NDArray[np.bool_]) -> None:
        rows = self.rows
        starts = run_starts(changes(visits.block) | changes(visits.number) & ~spans_block)
        sizes = np.diff(starts)
        largest = int(sizes.max())
        if largest > limits.DENSE_BLOCK:
            raise ModelError(
                f"{rows.subject_text(starts[sizes.argmax()])} has {largest:,} correlated rows, and a dense block may "
                f"have {limits.DENSE_BLOCK:,}. Use corAR1, corCAR1 or corExp with no nugget, or smaller groups."
            )
        since_first = visits.number - visits.number[starts[owners(starts)]]
        features = np.column_stack([visits.coordinates * spans_block[:, None], rows.outcome, since_first])
        raw, bounds = features.tobytes(), (starts * features[0].nbytes).tolist()
        known: dict[bytes, int] = {}
        pattern = np.array([known.setdefault(raw[a:b], len(known)) for a, b in zip(bounds, bounds[1:], strict=False)])
        examples = np.unique(pattern, return_index=True)[1]
        size = sizes[examples]
        n_slopes = self.correlation.where.stop - self.correlation.where.start
        if float(size @ size) * (5 + n_slopes) / 2 > limits.DENSE_CELLS:
            raise ModelError(
                f"The groups' correlation matrices would take over {8 * limits.DENSE_CELLS / 1e9:.1f} GB. Use corAR1, "
                "corCAR1 or corExp with no nugget, or round the times so that groups share them."
            )
        self.patterns = _Patterns(
            starts,
            np.searchsorted(starts, rows.grouping.entry_starts[-1]),
            pattern,
            size,
            np.append(0, np.cumsum(size * (size - 1) // 2)),
            np.append(0, np.cumsum(size * size)),
            largest,
        )
        position = _counting(size)  # each pattern's pairs below the diagonal, row by row
        origin = np.repeat(np.repeat(starts[examples], size), position)
        first, second = origin + np.repeat(position, position), origin + _counting(position)
        self.pair_outcomes = rows.outcome[first] * self.correlation.n_outcomes + rows.outcome[second]
        self.pair_separation = np.full(len(first), -1)  # -1: the same visit
        self.separations = np.empty(0)
        if (apart := visits.number[first] != visits.number[second]).any():
            found = self._separations(visits, first[apart], second[apart])
            self.pair_separation[apart], self.separations = _distinct(found)

    def whitener(self, x: Array, with_slopes: bool = True) -> Whitener:
        """One without slopes is quicker to build, and gives no derivatives in the correlation's parameters."""
        correlation = self.correlation
        key = x[correlation.where].tobytes() + bytes([with_slopes])
        if (last := self._last) is not None and last[0] == key:
            return last[1]
        n_slopes, n_between = len(x[correlation.where]) * with_slopes, len(correlation.outcome_pairs)
        whitener = Whitener(self.rows.layout, n_slopes)
        if self.markov_entries is not None:
            rho, slopes = np.zeros(self.rows.n), np.zeros((n_slopes, self.rows.n))
            found = correlation.serial_values(x, self.markov_separations, with_slopes)
            rho[self.markov_entries], slopes[n_between:, self.markov_entries] = found
            whitener.set_markov(correlation.n_outcomes, rho, slopes)
        if self.patterns is not None:
            whitener.set_dense(self.patterns, *self._pairs(x, n_slopes, n_between))
        self._last = key, whitener
        return whitener

    def _pairs(self, x: Array, n_slopes: int, n_between: int) -> tuple[Array, Array]:
        correlation, r = self.correlation, self.correlation.n_outcomes
        table = np.zeros((1 + n_slopes, len(self.separations) + 1))
        table[0, -1] = 1
        if len(self.separations):
            table[0, :-1], table[1 + n_between :, :-1] = correlation.serial_values(x, self.separations, n_slopes > 0)
        pairs = table.take(self.pair_separation, axis=1)
        if r > 1:
            matrix, serial = correlation.outcome_matrix(x), pairs[0].copy()
            pairs *= matrix.ravel()[self.pair_outcomes]
            for k, (i, j) in enumerate(correlation.outcome_pairs[:n_slopes]):  # the value is tanh(x / 2)
                is_pair = (self.pair_outcomes == i * r + j) | (self.pair_outcomes == j * r + i)
                pairs[1 + k] = serial * is_pair * (1 - matrix[i, j] ** 2) / 2
        return pairs[0], pairs[1:]


def _distinct(values: Array) -> tuple[Index, Array]:
    """Each value's place in a table of them. Repeats share a place, if there are enough to pay for the search."""
    if len(values) > 100_000 and len(pd.unique(sample := values[:: len(values) // 50_000])) > 0.9 * len(sample):
        return np.arange(len(values)), values
    return pd.factorize(values)


def _counting(lengths: Index) -> Index:
    """0, 1, ... for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
