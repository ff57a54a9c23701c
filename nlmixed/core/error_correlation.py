"""The errors' correlation matrix for given rows, (outcomes' correlations) x C_i, as a whitener."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed._kernels.whitening import Whitener
from nlmixed.core.space import Array, ParameterSpace, ScalarBlock
from nlmixed.design.design import Design
from nlmixed.design.grouping import changes, owners, run_starts
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError
from nlmixed.formula.expression import Expr
from nlmixed.structures.correlation import Spacing
from nlmixed.structures.covariance import lower_triangle
from nlmixed.structures.family import Gaussian
from nlmixed.structures.parameter import Parameter

_STEP = 1e-5
_NUGGET = Parameter("nugget", 0.1, 0, 1, "closed")


class _Visits:
    """The entries' visits, blocks of correlated errors and coordinates."""

    def __init__(self, rows: Rows, coordinates: Sequence[Expr]) -> None:
        self.block_start = rows.block_start
        self.block = owners(self.block_start)
        self.number = np.cumsum(changes(rows.visit)) - 1
        if coordinates:
            self.coordinates = np.column_stack([rows.values(c) for c in coordinates])
        else:
            self.coordinates = (self.number - self.number[self.block_start[self.block]] + 1.0)[:, None]
        self.follows = np.flatnonzero(~changes(self.block) & changes(self.number))  # first entries of later visits


class ErrorCorrelation:
    """The parameters, and what the structure has learnt from the data."""

    def __init__(self, design: Design, space: ParameterSpace) -> None:
        spec, rows = design.spec, design.rows
        self.serial, self.coordinates, self.n_outcomes = spec.serial, design.coordinates, len(spec.outcomes)
        first = space.size
        self.outcome_pairs = self._outcome_pairs(design)
        names = [f"cor({spec.outcomes[j].name}, {spec.outcomes[i].name})" for i, j in self.outcome_pairs]
        self.between = space.add([Parameter("cor", 0, -1, 1)] * len(names), names)
        self.within: ScalarBlock | None = None
        self.starts: dict[int, float] = {}
        self.visits = _Visits(rows, self.coordinates) if self.serial or names else None
        if self.serial:
            self._add_serial(rows, space)
        self.where = slice(first, space.size)

    def _outcome_pairs(self, design: Design) -> list[tuple[int, int]]:
        spec = design.spec
        if self.n_outcomes == 1 or spec.options.get("resid_cov") == "diagonal":
            return []
        is_normal = [isinstance(outcome.family, Gaussian) for outcome in spec.outcomes]
        pairs = [
            (i, j) for i, j in zip(*lower_triangle(self.n_outcomes, -1), strict=True) if is_normal[i] and is_normal[j]
        ]
        for i, j in pairs:
            if not spec.serial and not np.any(design.wanted[:, i] & design.wanted[:, j]):
                raise ModelError(
                    f"{spec.outcomes[j].name!r} and {spec.outcomes[i].name!r} are never observed at one visit, so the "
                    "correlation of their errors cannot be identified. Use resid_cov='diagonal'."
                )
        return pairs

    def _add_serial(self, rows: Rows, space: ParameterSpace) -> None:
        assert self.serial and self.visits
        structure, visits = self.serial.structure, self.visits
        name, times = structure._name(), visits.coordinates
        if not len(visits.follows):
            raise ModelError(f"{name} cannot be identified: no group has two rows. Drop it, or check the groups.")
        steps = np.linalg.norm(times[visits.follows] - times[visits.follows - 1], axis=1)
        if times.shape[1] > 1:  # neighbours in the frame need not be neighbours in space
            steps = _nearest_distances(times, visits)
        sizes = np.diff(np.append(visits.number, visits.number[-1] + 1)[visits.block_start])
        typical = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0
        spread = np.maximum.reduceat(times, visits.block_start[:-1]) - np.minimum.reduceat(
            times, visits.block_start[:-1]
        )
        positions = np.unique(times) if structure._is_discrete else np.empty(0)
        self.spacing = Spacing(typical, float(np.linalg.norm(spread, axis=1).max()), int(sizes.max()), positions)
        if structure._is_discrete:
            _require_whole(name, times[:, 0], rows)

        own = list(structure._parameters(self.spacing))
        parameters = own + [_NUGGET] * bool(structure.nugget)
        self.n_own, self.unit = len(own), typical if structure._is_rescaled else 1.0

        def change_unit(values: Sequence[float], factor: float) -> list[float]:
            return [*structure._change_unit(values[: len(own)], factor), *values[len(own) :]]

        names = [f"{name}.{p.name}" for p in parameters]
        self.within = space.add(parameters, names, change_unit=change_unit, unit=self.unit)
        start = self.serial.start
        if start is not None:
            if len(start) not in (len(parameters), len(parameters) if structure.fixed else len(own)):
                raise ModelError(f"{name} takes one value for each of: {', '.join(p.name for p in parameters)}.")
            self.starts = dict(enumerate(start, self.within.where.start))
            if not structure.fixed and self._is_flat(start):
                del self.starts[self.within.where.start]
            self.within.impose(space.default(), self.starts)
            space.held |= self.starts if structure.fixed else {}

    def _is_flat(self, start: Sequence[float]) -> bool:
        """Whether a start leaves neighbouring rows uncorrelated, so that no slope would lead away from it."""
        assert self.serial and self.within
        structure, first = self.serial.structure, self.within.parameters[0]
        if not structure._is_rescaled or not first.lower < start[0] < first.upper:
            return False
        with np.errstate(all="ignore"):
            return bool(structure.correlation(np.array([self.unit]), *start[: self.n_own])[0] < 1e-6)

    def serial_values(self, x: Array, separations: Array, with_slopes: bool = True) -> tuple[Array, Array]:
        """The correlations of different visits, and their derivatives in the structure's part of x."""
        assert self.serial and self.within
        structure, within = self.serial.structure, self.within

        def at(point: Array) -> Array:
            values = within.working(point)
            result = np.asarray(structure.correlation(separations, *values[: self.n_own]), float)
            if result.shape != separations.shape:
                if result.ndim:
                    raise ModelError(f"{structure._name()} must return one value for each distance that it is given.")
                result = np.full(separations.shape, result)
            return result * (1 - values[-1]) if structure.nugget else result

        steps = np.eye(len(x))[within.where] * _STEP if with_slopes else np.empty((0, len(x)))
        with np.errstate(all="ignore"):
            slopes = np.array([at(x + step) - at(x - step) for step in steps]).reshape(len(steps), len(separations))
            return at(x), slopes / (2 * _STEP)

    def outcome_matrix(self, x: Array) -> Array:
        matrix = np.eye(self.n_outcomes)
        for (i, j), value in zip(self.outcome_pairs, self.between.working(x), strict=True):
            matrix[i, j] = matrix[j, i] = value
        return matrix


def _require_whole(name: str, times: Array, rows: Rows) -> None:
    if (is_fraction := times != np.round(times)).any():
        at = int(np.argmax(is_fraction))
        problem = f"whole-number times, but {rows.subject_text(at)} has {times[at]:g}"
    elif np.ptp(times) > 1e7:
        problem = f"times at most 10,000,000 apart, but they run from {times.min():g} to {times.max():g}"
    else:
        return
    raise DataError(f"{name} needs {problem}. Number the occasions, or for continuous time use corCAR1.")


def _distinct(values: Array) -> tuple[Index, Array]:
    """Each value's place in a table of them. Repeats share a place, if there are enough to pay for the search."""
    if len(values) > 100_000 and len(pd.unique(sample := values[:: len(values) // 50_000])) > 0.9 * len(sample):
        return np.arange(len(values)), values
    return pd.factorize(values)


def _nearest_distances(points: Array, visits: _Visits) -> Array:
    from scipy.spatial import KDTree

    apart = visits.block[:, None] * (1 + 4 * np.ptp(points))  # keeps the blocks from being neighbours
    placed = np.unique(np.column_stack([points, apart]), axis=0)
    distances = KDTree(placed).query(placed, 2)[0][:, 1]
    return distances[distances <= 2 * np.ptp(points)]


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
        visits = correlation.visits if is_fitted else _Visits(rows, correlation.coordinates)
        serial, r = correlation.serial, correlation.n_outcomes
        spans_block = np.full(rows.n, serial is not None)
        if serial and serial.structure._is_markov and not serial.structure.nugget and visits.coordinates.shape[1] == 1:
            spans_block = ~self._is_complete_series(visits, r)[visits.block]
            later = np.flatnonzero(~spans_block & (np.arange(rows.n) - visits.block_start[visits.block] >= r))
            self.markov_entries, self.markov_separations = later, self._separations(visits, later, later - r)
        if correlation.outcome_pairs or spans_block.any():
            self._plan_dense(visits, spans_block)

    def _is_complete_series(self, visits: _Visits, r: int) -> NDArray[np.bool_]:
        """By block: whether every visit has every outcome, and time runs forwards."""
        is_faulty = np.bincount(visits.number)[visits.number] != r
        is_faulty[visits.follows] |= visits.coordinates[visits.follows, 0] < visits.coordinates[visits.follows - 1, 0]
        return ~np.logical_or.reduceat(is_faulty, visits.block_start[:-1])

    def _separations(self, visits: _Visits, first: Index, second: Index) -> Array:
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

    def _plan_dense(self, visits: _Visits, spans_block: NDArray[np.bool_]) -> None:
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


def _counting(lengths: Index) -> Index:
    """0, 1, ... for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
