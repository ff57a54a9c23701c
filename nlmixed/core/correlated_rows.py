"""The errors' correlation laid over given rows, (outcomes' correlations) x C_i, as a whitener."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed._kernels.whitening import Plan, Whitener, number_distinct, pairs_below_diagonal
from nlmixed.core.error_correlation import ErrorCorrelation, Visits
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, run_starts
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError
from nlmixed.structures.correlation import CorARMA, Correlation, CorSymm
from nlmixed.structures.visits import VisitCovariance

_MANY_VALUES = 100_000  # from which a sample first shows whether a search for repeats would pay
_SAMPLE = 50_000
_NEARLY_ALL = 0.9  # the share of the sample that is distinct, from which it would not
_TRIANGLES = 5  # about so many are kept for each pattern of dense blocks, and one more for each parameter
_GIGABYTE = 1e9
_SAME_VISIT = -1  # in place of a row of the table: the serial correlation is 1


class _Patterns(NamedTuple):
    """Dense blocks. Those that have the same times and outcomes share a pattern."""

    block_start: Index
    pattern: Index  # by block
    example: Index  # by pattern: the first entry of one of its blocks
    size: Index  # by pattern


class _Table:
    """Hands out the rows of a `Plan`'s table of correlations. Row 0 is no correlation, and the products come last."""

    def __init__(self) -> None:
        self.distances = np.empty(0)
        self.arms = np.empty(0, np.intp)  # by distance
        self.products = np.empty((0, 2), np.intp)

    @property
    def n_serial_rows(self) -> int:
        return 1 + len(self.distances)

    def add_distances(self, distances: Array, arms: Index | None) -> Index:
        if arms is None:
            return self._add_to_arm(distances, 0)
        table_rows = np.empty(len(distances), np.intp)
        for arm in np.unique(arms):
            table_rows[arms == arm] = self._add_to_arm(distances[arms == arm], arm)
        return table_rows

    def _add_to_arm(self, distances: Array, arm: int) -> Index:
        places, distinct = _distinct(distances)
        table_rows = self.n_serial_rows + places
        self.distances = np.concatenate([self.distances, distinct])
        self.arms = np.concatenate([self.arms, np.full(len(distinct), arm)])
        return table_rows

    def set_products(self, serial_rows: Index, outcome_pairs: Index) -> Index:
        width = 1 + self.n_serial_rows
        places, distinct = _distinct(outcome_pairs * width + serial_rows - _SAME_VISIT)
        self.products = np.column_stack([distinct % width + _SAME_VISIT, distinct // width])
        return self.n_serial_rows + places


class CorrelatedRows:
    """An `ErrorCorrelation` laid over some rows."""

    def __init__(self, correlation: ErrorCorrelation, rows: Rows, is_fitted: bool = False) -> None:
        self.correlation = correlation
        self.rows = rows
        self.plan = Plan(rows.layout, correlation.where)
        self.distances = np.empty(0)  # between correlated rows, in the correlation's working unit
        self._last: tuple[bytes, bool, Whitener] | None = None
        self.visits = correlation.visits
        if self.visits is None:
            return
        if not is_fitted:
            self.visits = Visits(rows, correlation.coordinates, correlation.factors.arm)
        visits = self.visits
        table = _Table()
        if self._is_markov(visits):
            is_series = self._is_complete_series(visits)[visits.block]
            self._plan_markov(visits, is_series, table)
            spans_block = ~is_series
        else:
            spans_block = np.full(rows.n, correlation.serial is not None)
        if correlation.outcome_pairs or spans_block.any():
            self._plan_dense(visits, self._patterns(visits, spans_block), table)
        self.distances = table.distances
        arms = None if visits.arm is None else table.arms
        self.plan.set_table(correlation.kernel, table.distances, correlation.between.parameters, table.products, arms)

    def whitener(self, x: Array, with_slopes: bool = True) -> Whitener:
        """One without slopes is quicker to build, and gives no derivatives in the correlation's parameters."""
        key = x[self.correlation.where].tobytes()
        last = self._last  # read once, since another thread may replace it
        if last is None or last[0] != key or last[1] != with_slopes:
            last = self._last = (key, with_slopes, self.plan.whitener(x, with_slopes))
        return last[2]

    @property
    def is_markov(self) -> bool:
        """Whether, in the fitted rows, each visit's errors depend on the earlier ones only through the last."""
        return self.correlation.visits is not None and self._is_markov(self.correlation.visits)

    def _is_markov(self, visits: Visits) -> bool:
        serial = self.correlation.serial
        if serial is None or visits.coordinates.shape[1] > 1:
            return False
        return serial.structure._is_markov and not serial.structure.nugget

    def _is_complete_series(self, visits: Visits) -> NDArray[np.bool_]:
        """By block: whether every visit has every outcome, and time runs forwards."""
        times = visits.coordinates[:, 0]
        is_faulty = np.bincount(visits.number)[visits.number] != self.correlation.n_outcomes
        is_faulty[visits.follows] |= times[visits.follows] < times[visits.follows - 1]
        return ~np.logical_or.reduceat(is_faulty, visits.block_start[:-1])

    def _add_pairs(self, visits: Visits, first: Index, second: Index, table: _Table) -> Index:
        """The table's rows for pairs of entries at different visits."""
        arms = None if visits.arm is None else visits.arm[first]
        return table.add_distances(self._separations(visits, first, second), arms)

    def _separations(self, visits: Visits, first: Index, second: Index) -> Array:
        assert self.correlation.serial
        structure = self.correlation.serial.structure
        points = visits.coordinates
        found = self.correlation.separations(points.take(first, axis=0), points.take(second, axis=0))
        if not found.all() and not structure.nugget:
            tie = np.argmin(found != 0)
            raise self._tie_error(structure, np.array([first[tie], second[tie]]), points[first[tie]])
        return found

    def _tie_error(self, structure: Correlation, pair: Index, point: Array) -> DataError:
        name = structure._name()
        labels = self.correlation.factors.visit_names
        place = labels[int(point[0]) - 1] if labels else ", ".join(f"{value:g}" for value in point)
        remedy = "Drop or average one" if self.rows.grouping.names[0] else "Name the `groups`, drop one"
        if not isinstance(structure, CorSymm | VisitCovariance):
            orders = f"p = {structure.p}, q = {structure.q}, " if isinstance(structure, CorARMA) else ""
            remedy += f", or use {name}({orders}nugget = TRUE)"
        return DataError(
            f"{self.rows.subject_text(pair[0])} has two rows at {place} ({self.rows.rows_text(pair)}), which "
            f"{name} would correlate perfectly. {remedy}."
        )

    def _plan_markov(self, visits: Visits, is_series: NDArray[np.bool_], table: _Table) -> None:
        lag = self.correlation.n_outcomes
        place_in_block = np.arange(self.rows.n) - visits.block_start[visits.block]
        later = (is_series & (place_in_block >= lag)).nonzero()[0]
        step_row = np.zeros(self.rows.n, np.intp)
        step_row[later] = self._add_pairs(visits, later, later - lag, table)
        self.plan.set_markov(lag, table.n_serial_rows, step_row)

    def _patterns(self, visits: Visits, spans_block: NDArray[np.bool_]) -> _Patterns:
        """A dense block is a whole block of correlated errors where `spans_block`, and elsewhere one visit."""
        rows = self.rows
        starts = run_starts(changes(visits.block) | changes(visits.number) & ~spans_block)
        sizes = starts[1:] - starts[:-1]
        if (largest := int(sizes.max())) > limits.DENSE_BLOCK:
            raise ModelError(
                f"{rows.subject_text(starts[sizes.argmax()])} has {largest:,} correlated rows, and a dense block may "
                f"have {limits.DENSE_BLOCK:,}. Use corAR1, corCAR1 or corExp with no nugget, or smaller groups."
            )
        since_first = visits.number - visits.number[starts[:-1]].repeat(sizes)
        arm = () if visits.arm is None else (visits.arm,)
        features = np.column_stack([visits.coordinates * spans_block[:, None], rows.outcome, since_first, *arm])
        pattern, examples = equal_runs(features, starts)
        size = sizes[examples]
        if float(size @ size) / 2 * (_TRIANGLES + self.plan.n_parameters) > limits.DENSE_CELLS:
            gigabytes = limits.DENSE_CELLS * np.dtype(float).itemsize / _GIGABYTE
            raise ModelError(
                f"The groups' correlation matrices would take over {gigabytes:.1f} GB. Use corAR1, "
                "corCAR1 or corExp with no nugget, or round the times so that groups share them."
            )
        return _Patterns(starts, pattern, starts[examples], size)

    def _plan_dense(self, visits: Visits, patterns: _Patterns, table: _Table) -> None:
        first, second = pairs_below_diagonal(patterns.example, patterns.size)
        pair_row = np.full(len(first), _SAME_VISIT, np.intp)
        if (apart := visits.number[first] != visits.number[second]).any():
            pair_row[apart] = self._add_pairs(visits, first[apart], second[apart], table)
        if self.correlation.n_outcomes > 1:
            pair_row = self._across_outcomes(self.rows.outcome[first], self.rows.outcome[second], pair_row, table)
        first_block = patterns.block_start.searchsorted(self.rows.grouping.entry_starts[-1])
        self.plan.set_dense(patterns.block_start, first_block, patterns.pattern, patterns.size, pair_row)

    def _across_outcomes(self, first: Index, second: Index, serial_row: Index, table: _Table) -> Index:
        """The table's rows for pairs of entries with these outcomes."""
        numbers = np.full((self.correlation.n_outcomes,) * 2, -1, np.intp)  # -1: no parameter
        for k, (i, j) in enumerate(self.correlation.outcome_pairs):
            numbers[i, j] = numbers[j, i] = k
        outcome_pair = numbers[first, second]
        is_product = outcome_pair >= 0
        pair_row = np.where(first == second, serial_row, 0)
        pair_row[is_product] = table.set_products(serial_row[is_product], outcome_pair[is_product])
        return pair_row


def equal_runs(values: Array, starts: Index) -> tuple[Index, Index]:
    """A number for each run of rows, which equal runs share, and the first run that has each number."""
    raw = values.tobytes()
    bounds = (starts * values[0].nbytes).tolist()
    first_run: dict[bytes, int] = {}
    firsts = [first_run.setdefault(raw[begin:end], run) for run, (begin, end) in enumerate(pairwise(bounds))]
    examples = np.array(list(first_run.values()), np.intp)
    return examples.searchsorted(firsts), examples


def _distinct(values: NDArray[Any]) -> tuple[Index, NDArray[Any]]:
    """Each value's place in a table of them. Repeats share a place, if there are enough to pay for the search."""
    keys = np.ascontiguousarray(values, float).view(np.uint64)
    if len(keys) > _MANY_VALUES:
        sample = keys[:: len(keys) // _SAMPLE].copy()
        if len(number_distinct(sample)[1]) > _NEARLY_ALL * len(sample):
            return np.arange(len(values)), values
    places, firsts = number_distinct(keys)
    return places, values[firsts]
