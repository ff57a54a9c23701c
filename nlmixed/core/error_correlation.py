"""The parameters of the errors' correlation, between outcomes and between visits, and the values that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nlmixed._kernels.correlation import Callback, Serial
from nlmixed.core.space import Array, ParameterSpace, ScalarBlock
from nlmixed.design.columns import Codes
from nlmixed.design.design import Design
from nlmixed.design.grouping import changes, owners
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError
from nlmixed.formula.expression import Expr, column
from nlmixed.formula.snapshot import snapshot
from nlmixed.specification.observation import has_correlated_outcomes
from nlmixed.structures.correlation import Correlation, Spacing
from nlmixed.structures.covariance import lower_triangle
from nlmixed.structures.family import Gaussian
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.visits import VisitCovariance

_STEP = 1e-5  # in x, of the central differences of a user's correlation: about the cube root of the rounding error
_FLAT = 1e-6  # a correlation of neighbours, under which the likelihood has next to no slope in the parameters
_LONGEST_SERIES = 1e7  # of whole-number times, since corARMA runs through every lag
_UNCONSTRAINED = Parameter("x", 0)
_NUGGET = Parameter("nugget", 0.1, 0, 1, "closed")


class Visits:
    """The entries' visits, blocks of correlated errors, coordinates and arms."""

    def __init__(self, rows: Rows, coordinates: Sequence[Expr], arm: Codes | None) -> None:
        self.block_start = rows.block_start
        self.block = owners(self.block_start)
        is_new_visit = changes(rows.visit)
        self.number = is_new_visit.cumsum() - 1
        if coordinates:
            self.coordinates = np.column_stack([rows.values(c) for c in coordinates])
        else:
            self.coordinates = (self.number - self.number[self.block_start[self.block]] + 1.0)[:, None]
        self.arm = None if arm is None else _arms(rows, arm, self.block_start[self.block])
        is_new_visit[self.block_start[:-1]] = False
        self.follows = is_new_visit.nonzero()[0]  # the first entries of a block's later visits


def _arms(rows: Rows, arm: Codes, first_of_block: Index) -> Index:
    codes = rows.values(column(arm)).astype(np.intp)
    if (has_moved := codes != codes[first_of_block]).any():
        raise DataError(
            f"{rows.subject_text(int(has_moved.argmax()))} is in more than one level of {arm.name}, and each subject "
            f"has one covariance matrix. If subjects are numbered afresh in each level, write `| {arm.name} / "
            f"({arm.name}:subject)`."
        )
    return codes


class ErrorCorrelation:
    """The parameters, and what the structure has learnt from the data."""

    def __init__(self, design: Design, space: ParameterSpace) -> None:
        spec = design.spec
        self.serial = spec.serial
        self.coordinates = design.coordinates
        structure = self.serial.structure if self.serial else None
        self.term = structure if isinstance(structure, VisitCovariance) else None  # one of mmrm's
        self.factors = design.visit_factors
        self.n_arms = len(self.factors.arm_labels) or 1
        self.n_outcomes = len(spec.outcomes)
        first = space.size
        self.outcome_pairs = self._outcome_pairs(design)
        names = [f"cor({spec.outcomes[j].name}, {spec.outcomes[i].name})" for i, j in self.outcome_pairs]
        self.between = space.add([Parameter("cor", 0, -1, 1)] * len(names), names)
        self.within: ScalarBlock | None = None
        self.kernel: Serial | None = None  # the serial correlation as a function of x[within.where]
        self.starts: dict[int, float] = {}
        self.visits = Visits(design.rows, self.coordinates, self.factors.arm) if self.serial or names else None
        if self.serial:
            self._add_serial(design.rows, space)
        self.where = slice(first, space.size)

    def _outcome_pairs(self, design: Design) -> list[tuple[int, int]]:
        spec = design.spec
        if not has_correlated_outcomes(spec):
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
        structure = self.serial.structure
        name = structure._name()
        if not len(self.visits.follows):
            raise ModelError(f"{name} cannot be identified: no group has two rows. Drop it, or check the groups.")
        self.spacing = _spacing(self.visits, structure._is_discrete)._replace(labels=self.factors.visit_names)
        if structure._is_discrete:
            _require_whole(name, self.visits.coordinates[:, 0], self.spacing.positions, rows)
        self.unit = self.spacing.typical if structure._is_rescaled else 1.0
        declared = list(structure._parameters(self.spacing))
        nugget = [_NUGGET] if structure.nugget else []
        self.n_own = len(declared)

        def change_unit(values: Sequence[float], factor: float) -> list[float]:
            by_arm = (values[arm * len(declared) :][: len(declared)] for arm in range(self.n_arms))
            changed = [value for in_arm in by_arm for value in structure._change_unit(in_arm, factor)]
            return [*changed, *values[len(changed) :]]

        if self.term:
            names = self.factors.parameter_names("cor", [p.name for p in declared])
        else:
            names = [f"{name}.{p.name}" for p in declared + nugget]
        self.within = space.add(declared * self.n_arms + nugget, names, change_unit=change_unit, unit=self.unit)
        if structure._is_built_in():
            self.kernel = Serial(structure._formula(len(declared)), declared + nugget, self.n_arms)
        else:
            formula = Callback(_UsersFormula(structure, declared), len(declared))
            self.kernel = Serial(formula, [_UNCONSTRAINED] * len(declared) + nugget)
        if self.serial.start is not None:
            self._take_start(structure, self.serial.start, space)

    def _take_start(self, structure: Correlation, start: Sequence[float], space: ParameterSpace) -> None:
        assert self.within
        parameters = self.within.parameters
        fewest = len(parameters) if structure.fixed else self.n_own  # a nugget that is estimated needs no start
        if len(start) not in (fewest, len(parameters)):
            listed = ", ".join(p.name for p in parameters)
            raise ModelError(f"{structure._name()} takes one value for each of: {listed}.")
        self.starts = dict(enumerate(start, self.within.where.start))
        if not structure.fixed and self._is_flat(structure, start):
            del self.starts[self.within.where.start]
        self.within.impose(space.default(), self.starts)
        if structure.fixed:
            space.held |= self.starts

    def _is_flat(self, structure: Correlation, start: Sequence[float]) -> bool:
        """Whether a start leaves neighbouring rows uncorrelated, so that no slope would lead away from it."""
        assert self.within
        first = self.within.parameters[0]
        if not structure._is_rescaled or not first.lower < start[0] < first.upper:
            return False
        with np.errstate(all="ignore"):
            return bool(structure.correlation(np.array([self.unit]), *start[: self.n_own])[0] < _FLAT)

    def separations(self, first: Array, second: Array) -> Array:
        """What `serial_values` takes, for pairs of visits with these coordinates."""
        assert self.serial
        structure = self.serial.structure
        if not structure._uses_time:
            return np.ones(len(first))
        return structure._separation(first, second, self.spacing) / self.unit

    def serial_values(
        self, x: Array, separations: Array, with_slopes: bool = True, arms: Index | None = None
    ) -> tuple[Array, Array]:
        """The correlations of different visits, and their derivatives in the structure's part of x."""
        assert self.kernel and self.within
        return self.kernel(x[self.within.where], separations, with_slopes, arms)

    def between_visits(self, x: Array, first: Array, second: Array) -> Array:
        """The correlations of pairs of different visits. Each has a row of its coordinates, and then of its arm."""
        assert self.serial and self.within
        size = max(len(self.coordinates), 1)
        separations = self.separations(first[:, :size], second[:, :size])
        arms = first[:, size].astype(np.intp) if self.factors.arm else None
        at_zero = 1 - self.within.working(x)[-1] if self.serial.structure.nugget else 1.0
        return np.where(separations == 0, at_zero, self.serial_values(x, separations, False, arms)[0])

    @property
    def is_stationary(self) -> bool:
        """Whether there is a serial correlation, which is one function of the distance."""
        return self.serial is not None and self.serial.structure._is_stationary and self.n_arms == 1

    def outcome_matrix(self, x: Array) -> Array:
        matrix = np.eye(self.n_outcomes)
        for (i, j), value in zip(self.outcome_pairs, self.between.working(x), strict=True):
            matrix[i, j] = matrix[j, i] = value
        return matrix


class _UsersFormula:
    """A user's `correlation` as a function of x, with derivatives by central differences. See `Callback`."""

    def __init__(self, structure: Correlation, parameters: Sequence[Parameter]) -> None:
        self.name = structure._name()
        self.correlation = snapshot(structure.correlation)
        self.parameters = parameters

    def __call__(self, distances: Array, x: Array, with_slopes: bool) -> Array:
        with np.errstate(all="ignore"):
            rows = [self._at(distances, x)]
            for step in _STEP * np.eye(len(x)) if with_slopes else ():
                rows.append((self._at(distances, x + step) - self._at(distances, x - step)) / (2 * _STEP))
        return np.array(rows)

    def _at(self, distances: Array, x: Array) -> Array:
        values = [parameter._constrain(place) for parameter, place in zip(self.parameters, x, strict=True)]
        result = np.asarray(self.correlation(distances, *values), float)
        if result.shape == distances.shape:
            return result
        if result.ndim:
            raise ModelError(f"{self.name} must return one value for each distance that it is given.")
        return np.full(distances.shape, result)


def _spacing(visits: Visits, is_discrete: bool) -> Spacing:
    points = visits.coordinates
    if points.shape[1] > 1:  # neighbours in the frame need not be neighbours in space
        steps = _nearest_distances(points, visits)
    else:
        steps = np.abs(points[visits.follows, 0] - points[visits.follows - 1, 0])
    steps = steps[steps > 0]
    typical = _median(steps) if len(steps) else 1.0
    firsts = visits.block_start[:-1]
    extents = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
    largest = math.sqrt(np.square(extents).sum(axis=1).max())
    most_visits = 1 + int((visits.number[visits.block_start[1:] - 1] - visits.number[firsts]).max())
    return Spacing(typical, largest, most_visits, np.unique(points) if is_discrete else np.empty(0))


def _median(values: Array) -> float:
    """`np.median` takes ten times as long on a short array."""
    lower = (len(values) - 1) // 2
    upper = len(values) // 2
    ordered = np.partition(values, (lower, upper))
    return float(ordered[lower] + ordered[upper]) / 2


def _require_whole(name: str, times: Array, distinct: Array, rows: Rows) -> None:
    """`distinct` has the times that occur, in order."""
    if (distinct != np.rint(distinct)).any():
        at = int(np.argmax(times != np.rint(times)))
        problem = f"whole-number times, but {rows.subject_text(at)} has {times[at]:g}"
    elif distinct[-1] - distinct[0] > _LONGEST_SERIES:
        problem = f"times at most {_LONGEST_SERIES:,.0f} apart, but they run from {distinct[0]:g} to {distinct[-1]:g}"
    else:
        return
    raise DataError(f"{name} needs {problem}. Number the occasions, or for continuous time use corCAR1.")


def _nearest_distances(points: Array, visits: Visits) -> Array:
    from scipy.spatial import KDTree

    farthest = 2 * np.ptp(points)  # that two points can be, in up to four dimensions
    apart = visits.block[:, None] * (1 + 2 * farthest)  # a further coordinate keeps the blocks from being neighbours
    placed = np.unique(np.column_stack([points, apart]), axis=0)
    distances = KDTree(placed).query(placed, 2)[0][:, 1]
    return distances[distances <= farthest]
