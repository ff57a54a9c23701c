"""The sampler's coordinates z: x and the log prior density as expressions in them.

x will not do for sampling, since its signs are not identified and its closed ranges fold back. z has one
coordinate for each free parameter, and each reported value comes from exactly one z. Where z stands for no value, the
log prior is not finite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmixed._kernels.evaluator import BoundProgram
from nlmixed.bayes.assignment import Assignment, Matrix, variance_name
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.skewness import MOST_SKEWNESS, SkewBlock, loading_rows
from nlmixed.core.space import Array, Held, ScalarBlock
from nlmixed.design.grouping import Grouping
from nlmixed.design.table import label_numbers
from nlmixed.errors import ModelError
from nlmixed.formula.expression import ONE, ZERO, Expr, coefficient, constant, exp, log, select, softplus, total
from nlmixed.formula.program import compile_program
from nlmixed.priors import LKJ, HalfNormal, HalfT, InverseWishart, Uniform
from nlmixed.structures.correlation import CorARMA
from nlmixed.structures.covariance import PdSymm, lower_triangle, semidefinite_cholesky
from nlmixed.structures.parameter import Parameter

_CLOSED = ("closed", "mirror")

# A fit may end on an end of a range, where z is infinite or the prior is 0. The start is then moved inside.
_ON_END = 1e-9  # as a share of a finite range
_INSIDE = 0.02
_ON_LONE_END = 1e-6  # in the parameter's unit, where the range has one end
_INSIDE_LONE_END = 0.01
_SINGULAR = 1e-6  # the least eigenvalue of a correlation matrix
_SHRINKAGE = 0.1  # of such a matrix towards the identity
_LEAST_UNIT = 0.02  # of the prior's scale: an estimate near 0 says nothing of how wide the posterior is
_INSIDE_LEAN = 0.95  # of the estimate's lean, which may be that of an infinite skewness

Triangle = list[list[Expr]]  # row i has i + 1 entries


def _unconstrained(parameter: Parameter, value: Expr) -> Any:
    """`Parameter._unconstrain` for an expression."""
    low = parameter.lower
    high = parameter.upper
    if parameter.ends == "closed":
        return np.arcsin(np.sqrt((value - low) / (high - low)))
    if parameter.ends == "closed-log":
        return np.arcsin(np.sqrt(log(value / low) / math.log(high / low)))
    if parameter.ends == "mirror" or math.isinf(low) and math.isinf(high):
        return value / parameter.unit
    return log(high - value) if math.isinf(low) else log(value - low) - (0 if math.isinf(high) else log(high - value))


def _share(low: float, high: float, value: float) -> float:
    share = (value - low) / (high - low)
    if not share > _ON_END:
        return _INSIDE
    return 1 - _INSIDE if share > 1 - _ON_END else share


def _gap(gap: float, unit: float) -> float:
    return gap if gap > _ON_LONE_END * unit else _INSIDE_LONE_END * unit


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return total(a * b for a, b in zip(first, second, strict=False))


def _solve(factor: Triangle, right: Sequence[Any]) -> list[Expr]:
    found: list[Expr] = []
    for row, value in zip(factor, right, strict=True):
        found.append((value - _dot(row, found)) / row[-1])
    return found


def _solve_square(matrix: Sequence[Sequence[Expr]], right: Sequence[Expr]) -> list[Expr]:
    """For a matrix that is triangular or positive definite, and so needs no pivots."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for j in reversed(range(len(rows))):
        for i in range(j):
            if rows[i][j] is not ZERO:
                ratio = rows[i][j] / rows[j][j]
                rows[i] = [entry - ratio * below for entry, below in zip(rows[i], rows[j], strict=True)]
    return _solve([row[: i + 1] for i, row in enumerate(rows)], [row[-1] for row in rows])


def _combination(basis: Array, theta: Sequence[Expr]) -> list[list[Expr]]:
    """The matrix that is the sum of theta_k basis_k."""
    return [
        [total(cell[k] * theta[k] for k in np.flatnonzero(cell).tolist()) for cell in row]
        for row in basis.transpose(1, 2, 0)
    ]


def _unfolded(factor: list[list[Expr]], loadings: list[list[Expr]]) -> list[list[Expr]]:
    """The kernels' factor under skewness, as in core/unfolded.py."""
    columns = list(zip(*loadings, strict=True))
    rows = [[*(_dot(row, column) for column in columns), *row[len(loadings) :]] for row in factor]
    return [[ZERO] * len(rows[0]), *rows]


class Chart:
    """`start` is the z of a given x, moved inside the priors' ranges. `described` has the priors in words."""

    def __init__(self, compiled: CompiledModel, assignment: Assignment, held: Held, x: Array) -> None:
        self.compiled = compiled
        self.space = compiled.space
        self.assignment = assignment
        self.held = held
        self.near = self.space.natural(x)
        self.near_x = x
        # The places whose estimates may lie on an end of their range.
        self.edged = set(range(self.space.theta.start, self.space.theta.stop))
        for block in self.space.scalars:
            self.edged |= {k for k, p in enumerate(block.parameters, block.where.start) if p.ends in _CLOSED}
        self.x: list[Expr] = [ZERO] * self.space.size
        self.terms: list[Any] = []  # of the log prior density of z
        self.starts: list[float] = []
        self.texts: dict[int, tuple[str, str, bool]] = {}  # by the first place: name, prior, whether a default

        # The flow lets each coordinate depend on the earlier ones, so what sets the others' spread comes first.
        # The whitener's parameters lead, and so stay still in most moves.
        errors = [matrix for matrix in assignment.matrices if matrix.block is None]
        if within := compiled.correlation.within:
            self._add_block(within)
            self._keep_invertible(within)
        for matrix in errors:
            self._add_errors(matrix)
        done = {k for matrix in errors for k in (*matrix.sds, *matrix.cors)}
        for block in self.space.scalars:
            if block is not within and block.where.start not in done:
                self._add_block(block)
        for matrix in assignment.matrices[: len(self.space.covariances)]:
            self._add_effects(matrix)
        if self.space.skew:
            self._add_skewness(self.space.skew)
        self._add_fixed()
        self.start = np.array(self.starts)
        self.log_prior = total(self.terms)
        self.described = [self.texts[k] for k in sorted(self.texts)]

    def _coordinate(self, low: float, high: float, near: float, unit: float = 1.0) -> Expr:
        """A new value in (low, high). `unit` is how far inside to start, if `near` is not inside."""
        z = coefficient(len(self.starts))
        if math.isinf(low) and math.isinf(high):
            self.starts.append(near)
            return z
        if math.isinf(low) or math.isinf(high):
            gap = near - low if math.isinf(high) else high - near
            self.starts.append(math.log(_gap(gap, unit)))
            self.terms.append(z)
            return low + exp(z) if math.isinf(high) else high - exp(z)
        share = _share(low, high, near)
        self.starts.append(math.log(share / (1 - share)))
        self.terms.append(z - 2 * softplus(z))
        return low + (high - low) / (1 + exp(-z))

    def _edged(self, low: float, high: float, near: float, unit: float = 1.0) -> Expr:
        """The same, by a square root at each end. It is for a posterior that may stay above 0 up to an end.

        A logarithm would stretch that into a long arm, as it does where one variance can stand in for another.
        """
        z: Any = coefficient(len(self.starts))
        if math.isinf(high):
            self.starts.append(math.asinh(math.sqrt(_gap(near - low, unit) / unit)))
            self.terms.append(log(np.sinh(2 * z)))
            return low + unit * np.sinh(z) ** 2
        self.starts.append(math.asin(math.sqrt(_share(low, high, near))))
        self.terms.append(log(select(abs(z - math.pi / 4) < math.pi / 4, np.sin(2 * z), 0)))  # one arch only
        return low + (high - low) * np.sin(z) ** 2

    def _scalar(self, k: int, near: float | None = None, remark: str = "") -> Expr:
        """Parameter k, which is held or has a prior of its own."""
        if k in self.held:
            return constant(self.held[k])
        prior, on, is_default = self.assignment.scalars[k]
        name = self.space.names[k]
        near = self.near[k] if near is None else near
        support = prior._support()
        low = max(self.space.lower[k], support[0])
        high = min(self.space.upper[k], support[1])
        if on == "variance":
            name = variance_name(name)
            near = near**2
        if not low < high:
            raise ModelError(
                f"The prior {prior} leaves {name} no values: it must lie between {self.space.lower[k]:g} and "
                f"{self.space.upper[k]:g}."
            )
        unit = getattr(prior, "scale", 1.0)
        if k in self.edged and isinstance(prior, Uniform | HalfT | HalfNormal):
            value = self._edged(low, high, near, float(np.clip(near, _LEAST_UNIT * unit, unit)))
        else:
            value = self._coordinate(low, high, near, min(unit, abs(near) or math.inf))
        self.terms.append(prior._log_density(value))
        cut = "" if (low, high) == support else f" on [{low:g}, {high:g}]"
        self.texts[k] = name, f"{prior}{cut}{remark}", is_default
        return value**0.5 if on == "variance" else value

    def _add_block(self, block: ScalarBlock) -> None:
        places = range(block.where.start, block.where.stop)
        is_working = [k not in self.held and self.assignment.scalars[k].on == "working" for k in places]
        remark = f", with distances in units of {block.unit:.4g}"
        values = [
            self._scalar(k, float(near), remark) if in_working_unit else self._scalar(k)
            for k, near, in_working_unit in zip(places, block.working(self.near_x), is_working, strict=True)
        ]
        converted = block.change_unit(values, 1 / block.unit)
        for j, parameter in enumerate(block.parameters):
            self.x[places[j]] = _unconstrained(parameter, values[j] if is_working[j] else converted[j])

    def _keep_invertible(self, within: ScalarBlock) -> None:
        """Rules out the twins of a moving average, which have its correlations and a root outside the unit circle."""
        serial = self.compiled.correlation.serial
        if not (serial and isinstance(serial.structure, CorARMA)) or within.where.stop - 1 in self.held:
            return
        values = [p._constrain(x) for p, x in zip(within.parameters, self.x[within.where], strict=True)]
        theta = values[serial.structure.p :][: serial.structure.q]
        while theta:  # Levinson's recursion, backwards: no root is outside if no partial autocorrelation exceeds 1
            *earlier, partial = theta
            self.terms.append(log(select(abs(partial) <= 1, 1, 0)))
            theta = [(a - partial * b) / (1 - partial * partial) for a, b in zip(earlier, earlier[::-1], strict=True)]

    def _correlation_factor(self, matrix: Matrix) -> Triangle:
        """The Cholesky factor of a general correlation matrix, with the Jacobian to its entries."""
        q = len(matrix.labels)
        if q == 2 and matrix.prior is None:
            value = self._scalar(matrix.cors[0])
            return [[ONE], [value, (1 - value * value) ** 0.5]]
        near = self._near_correlations(matrix)
        is_partly_held = bool(self.held.keys() & set(matrix.cors))
        if np.linalg.eigvalsh(near)[0] < _SINGULAR:
            near = (1 - _SHRINKAGE) * near + _SHRINKAGE * np.eye(q)
        root = semidefinite_cholesky(near)
        places = iter(matrix.cors)
        factor: Triangle = []
        new = self._edged if isinstance(matrix.prior, LKJ) and matrix.prior.eta >= 1 else self._coordinate
        for i in range(q):
            row: list[Expr] = []
            left = ONE  # the squared length that the row has yet to use
            for j in range(i):
                k = next(places)
                if is_partly_held:  # the correlations themselves: a matrix that is not positive definite gives NaN
                    value = constant(self.held[k]) if k in self.held else new(-1, 1, near[i, j])
                    row.append((value - _dot(row, factor[j])) / factor[j][j])
                    left = left - row[-1] * row[-1]
                else:  # partial correlations, which are free of each other
                    partial = new(-1, 1, root[i, j] / np.linalg.norm(root[i, j:]))
                    row.append(partial * left**0.5)
                    left = left * (1 - partial * partial)
                    self.terms.append((q - j - 2) / 2 * log(1 - partial * partial))
            factor.append([*row, left**0.5])
        return factor

    def _near_correlations(self, matrix: Matrix) -> Array:
        lower = np.zeros((len(matrix.labels),) * 2)
        lower[lower_triangle(len(lower), -1)] = self.near[matrix.cors]
        return lower + lower.T + np.eye(len(lower))

    def _start_between(self, matrix: Matrix, scale: Array, df: float) -> None:
        """An inverse Wishart prior rules out the singular matrix that a fit may give. This is the conjugate update."""
        sds = self.near[matrix.sds]
        rows = self.compiled.rows
        n = rows.grouping.counts[matrix.block.level] if matrix.block else rows.n / len(sds)
        blend = (n * self._near_correlations(matrix) * np.outer(sds, sds) + scale) / (n + df)
        self.near[matrix.sds + matrix.cors] = PdSymm()._natural(blend)

    def _parts(self, matrix: Matrix) -> tuple[list[Expr], Triangle]:
        """The standard deviations, and the factor of the correlation matrix if there is a general one."""
        prior = matrix.prior
        q = len(matrix.labels)
        if isinstance(prior, InverseWishart):
            root = prior._root("scale", q, matrix.name("cov"))
            self._start_between(matrix, root @ root.T, prior.df)
            sds = [self._coordinate(0, math.inf, self.near[k], self.near[k]) for k in matrix.sds]
            factor = self._correlation_factor(matrix)
            whole = [[sd * entry for entry in row] for sd, row in zip(sds, factor, strict=True)]
            self.terms += [-(prior.df + q + 1) * log(row[-1]) for row in whole]
            self.terms += [-0.5 * entry * entry for column in root.T for entry in _solve(whole, column)]
            self.terms += [q * log(sd) for sd in sds]  # from the matrix to sds and correlations
            self.texts[matrix.sds[0]] = matrix.name("cov"), str(prior), False
            return sds, factor
        sds = [self._scalar(k) for k in matrix.sds]
        factor = self._correlation_factor(matrix) if matrix.is_general else []
        if isinstance(prior, LKJ):
            self.terms += [2 * (prior.eta - 1) * log(row[-1]) for row in factor]
            self.texts[matrix.cors[0]] = matrix.name("cor"), str(prior), matrix.is_default
        return sds, factor

    def _add_errors(self, matrix: Matrix) -> None:
        sds, factor = self._parts(matrix)
        for k, sd in zip(matrix.sds, sds, strict=True):
            self.x[k] = log(sd)
        parameters = self.compiled.correlation.between.parameters
        for k, parameter, i, j in zip(matrix.cors, parameters, *lower_triangle(len(sds), -1), strict=False):
            self.x[k] = _unconstrained(parameter, _dot(factor[i], factor[j]))

    def _add_effects(self, matrix: Matrix) -> None:
        assert matrix.block is not None
        theta, factor = self._parts(matrix)
        if matrix.is_compound:
            q = len(matrix.labels)
            k = matrix.cors[0]
            rho = self._scalar(k) if matrix.prior is None else self._coordinate(self.space.lower[k], 1, self.near[k])
            along = 1 + (q - 1) * rho  # the eigenvalues
            across = 1 - rho
            if isinstance(matrix.prior, LKJ):
                self.terms.append((matrix.prior.eta - 1) * (log(along) + (q - 1) * log(across)))
            theta = [theta[0] * along**0.5, theta[0] * across**0.5]
        elif factor:
            theta = [sd * entry for sd, row in zip(theta, factor, strict=True) for entry in row]
        self.x[matrix.block.where] = theta

    def _add_skewness(self, skew: SkewBlock) -> None:
        has_own = any(k in self.held or k in self.assignment.scalars for k in skew.places)
        lean = self._lean_by_effect(skew) if has_own else self._uniform_lean(skew)
        left = (1 - _dot(lean, lean)) ** 0.5  # NaN where no distribution has these values
        self.x[skew.where] = [entry / (1 + left) for entry in lean]

    def _uniform_lean(self, skew: SkewBlock) -> list[Expr]:
        """Over the unit ball, which leaves the prior of D as it is. Each entry takes a share of the length left."""
        with_own_signs = self.space.impose(self.near_x, dict(enumerate(self.near[: skew.theta.stop])))
        near = _INSIDE_LEAN * skew.lean(with_own_signs)
        lean = []
        left = ONE  # the squared length
        for j in range(skew.size):
            share = self._edged(-1, 1, near[j] / math.sqrt(1 - near[:j] @ near[:j]))
            lean.append(share * left**0.5)
            left = left * (1 - share * share)
            self.terms.append((skew.size - j - 1) / 2 * log(1 - share * share))
        self.texts[skew.where.start] = (
            f"skew({skew.group})",
            "uniform in its cube roots, over all that are possible",
            True,
        )
        return lean

    def _lean_by_effect(self, skew: SkewBlock) -> list[Expr]:
        """From each effect's correlation with the half-normal part. One with no variance has no share."""
        probe = self.near_x.copy()
        probe[skew.theta] = np.arange(1.0, len(skew.basis) + 1)
        varying = np.flatnonzero(skew.factor(self.space.impose(probe, self.held)).any(axis=1)).tolist()
        factor = _combination(skew.basis[:, varying][:, :, varying], self.x[skew.theta])
        covariances = [
            _dot(row, row) ** 0.5 * self._correlation_with_half(skew, j) for j, row in zip(varying, factor, strict=True)
        ]
        lean = [ZERO] * skew.size
        for j, entry in zip(varying, _solve_square(factor, covariances), strict=True):
            lean[j] = entry
        return lean

    def _correlation_with_half(self, skew: SkewBlock, j: int) -> Expr:
        k = skew.places[j]
        if k in self.held:
            return constant(skew.correlations_of(self.held[k]))
        if k in self.assignment.scalars:
            value = self._scalar(k, _INSIDE_LEAN**3 * self.near[k])
            return select(value < 0, -1, 1) * abs(value / MOST_SKEWNESS) ** (1 / 3)
        self.texts[k] = self.space.names[k], "uniform in its cube root", True
        return self._edged(-1, 1, _INSIDE_LEAN * skew.correlations_of(self.near[k]))

    def _add_fixed(self) -> None:
        together = {k for places, _ in self.assignment.joint for k in places}
        for k in range(self.space.n_fixed):
            ends = self.space.lower[k], self.space.upper[k]
            self.x[k] = self._coordinate(*ends, self.near[k]) if k in together else self._scalar(k)
        for places, prior in self.assignment.joint:
            name = ", ".join(self.space.names[k] for k in places)
            root = [list(map(constant, row[: i + 1])) for i, row in enumerate(prior._root("cov", len(places), name))]
            gaps = [self.x[k] - mean for k, mean in zip(places, np.broadcast_to(prior.mean, len(places)), strict=True)]
            self.terms += [-0.5 * entry * entry for entry in _solve(root, gaps)]
            cut = " within the bounds" if set(places) & set(self.space.bounded) else ""
            self.texts[min(places)] = name, f"{prior}{cut}", False

    def program(self) -> BoundProgram:
        """What chain.pyx's `Point` runs."""
        space = self.space
        matrices = [_combination(space.basis[:, stratum], self.x[space.theta]) for stratum in range(space.n_strata)]
        if space.skew:
            matrices = [_unfolded(matrix, loading_rows(self.x[space.skew.where])) for matrix in matrices]
        factor = [cell for matrix in matrices for row in matrix for cell in row]
        tails: list[Expr] = []
        for block in self.compiled.tail_blocks:
            values = [p._constrain(x) for p, x in zip(block.parameters, self.x[block.where], strict=True)]
            tails += [*values, ZERO, ZERO][:2]
        layout = Grouping(["row"], [label_numbers(np.zeros(1, int))], None).layout([0])[0]
        return BoundProgram(compile_program((*self.x, *factor, *tails, self.log_prior)), [], layout)
