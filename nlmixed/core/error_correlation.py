"""The parameters of the errors' correlation, between outcomes and between visits, and the values that they give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlmixed.core.space import Array, ParameterSpace, ScalarBlock
from nlmixed.design.design import Design
from nlmixed.design.grouping import changes, owners
from nlmixed.design.rows import Rows
from nlmixed.errors import DataError, ModelError
from nlmixed.formula.expression import Expr
from nlmixed.formula.snapshot import snapshot
from nlmixed.structures.correlation import Spacing
from nlmixed.structures.covariance import lower_triangle
from nlmixed.structures.family import Gaussian
from nlmixed.structures.parameter import Parameter

_STEP = 1e-5
_NUGGET = Parameter("nugget", 0.1, 0, 1, "closed")


class Visits:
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
        self.visits = Visits(rows, self.coordinates) if self.serial or names else None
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
        self._formula = structure.correlation if structure._is_built_in() else snapshot(structure.correlation)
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
            result = np.asarray(self._formula(separations, *values[: self.n_own]), float)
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


def _nearest_distances(points: Array, visits: Visits) -> Array:
    from scipy.spatial import KDTree

    apart = visits.block[:, None] * (1 + 4 * np.ptp(points))  # keeps the blocks from being neighbours
    placed = np.unique(np.column_stack([points, apart]), axis=0)
    distances = KDTree(placed).query(placed, 2)[0][:, 1]
    return distances[distances <= 2 * np.ptp(points)]
