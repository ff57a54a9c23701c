"""Laplace's integral of differential equations, from as few solutions as it can.

One integral with its gradient evaluates the curve some twenty times, and the Hessian takes one integral for each
parameter. But nearly all of that lies within a hair of the modes. So the equations are solved once there, with the
derivatives that the gradient needs, and the kernels then work on Taylor polynomials. Those are also free of the
solver's noise, which differences would magnify.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core import variants
from nlmixed.core.joint import slope_outputs
from nlmixed.core.space import Array, Held
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.integration.modes import find_modes
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expansion import expansion_of
from nlmixed.formula.expression import Expr, coefficient, leaves

# Moves of the spherical effects, and so in the population's standard deviations.
_AT_THE_ORIGIN = 3e-4  # a mode so near it has its deviance to the square of this, and its gradient to this
_LOST = 1.0  # one so far off shows that the polynomials are no guide
_MOST_ORIGINS = 4  # for one integral: each squares the move that is left, unless the curve has a kink there
_NEAR = 0.05  # a `_bend` under which the polynomials find a mode sooner than a search with the solver does
# The searches that come before an origin is chosen. Tolerances are in posterior standard deviations.
_FORECAST_TOLERANCE = 1e-5  # on the last polynomials
_FORECAST_STEPS = 20
_NEARBY_TOLERANCE = 2e-8  # a difference of gradients divides it by 1e-4
_ROUGH_TOLERANCE = 1e-2  # with the solver: the polynomials finish from there
_ROUGH_STEPS = 40
_STEP = 1e-3  # of a difference of jets, in moderate moves: their noise is some 1e-7
_JUMP = 0.02  # a change over that step, beside the jet's largest value


@dataclass
class ExpandedIntegral(Integral):
    origin: Array  # the spherical effects at which the equations were solved
    jets: Array  # the expansion's columns there


class Neighbourhood(NamedTuple):
    """The expansion's columns, to the first order in a move of its origin."""

    jets: Array
    slopes: Array  # (directions, columns, entries)


class ExpandedDensity:
    """`local` is the density with polynomials for its states. Their coefficients are changed in place."""

    def __init__(self, exact: JointDensity, held: Held) -> None:
        self.exact = exact
        curvature = exact.curvature_kind
        self.model = model = exact.model
        self.rough = JointDensity(variants.with_rough_solutions(model), held, curvature)
        joint = exact.joint
        terms = [joint.z, joint.c, *joint.f1, *joint.f2, *joint.h]
        inputs = [*model.equations.effects, *map(coefficient, sorted(leaves(terms, "coefficient")))]
        slopes = [slope for term in terms for slope in gradient(term, inputs)]
        self.expansion = expansion_of((*slope_outputs(joint, model.equations.effects)[0], *slopes))
        self.table = np.zeros((len(self.expansion.columns), model.rows.n))
        columns = {column.value: row for column, row in zip(self.expansion.columns, self.table, strict=True)}
        self.local = JointDensity(variants.with_given_states(model, columns, self.expansion), held, curvature)

    def integral(self, rule: Rule, x: Array, u: Array, last: Integral | None) -> Integral:
        """With its scores. The modes are sought from u, which are those of any `last` integral."""
        if self.exact.at(x) is None:
            return marginal.integral(self.exact, rule, x, u, True)
        origin = self._first_origin(x, u, last)
        for _ in range(_MOST_ORIGINS):
            self.table[:] = jets = self._solve(x, self.model.effects(x, origin))
            found = marginal.integral(self.local, rule, x, origin, True)
            if not np.isfinite(jets).all():
                return replace(found, deviance=math.inf)
            move = np.abs(found.u - origin).max(initial=0)
            if move < _AT_THE_ORIGIN and found.modes_converged:
                return ExpandedIntegral(**vars(found), origin=origin, jets=jets)
            if not move < _LOST:
                break
            origin = found.u
        return marginal.integral(self.exact, rule, x, origin, True)

    def neighbourhood(self, point: ExpandedIntegral, reach: Array) -> Neighbourhood:
        """It takes one solution for each direction. `reach` has a moderate move of each x."""
        spreads = np.linalg.norm(self.model.space.factor(reach), axis=2).max(axis=0)
        jets = point.jets
        b = self.model.effects(point.x, point.origin)
        slopes = np.zeros((len(self.expansion.directions), *jets.shape))
        for direction, along in zip(self.expansion.directions, slopes, strict=True):
            sizes = [spreads[leaf.value] if leaf.op == "effect" else reach[leaf.value] for leaf in direction.leaves]
            if step := _STEP * max(sizes):  # or it is held
                along[direction.own] = self._changes(point.x, b, jets, direction.leaves[0], step)[direction.own] / step
                along[direction.jets] = jets[direction.slopes]
        return Neighbourhood(jets, slopes)

    def nearby_integral(self, rule: Rule, x: Array, u: Array, around: Neighbourhood) -> Integral:
        """Its scores are right to the first order in the move, and it takes no solution."""
        self.table[:] = around.jets
        u = self._modes(self.local, x, u, _NEARBY_TOLERANCE, _FORECAST_STEPS)
        origins = self.local.rows.evaluate(self.expansion.origins, x, self.model.effects(x, u))
        self.table += np.einsum("kjn,kn->jn", around.slopes, origins - around.jets[: len(origins)])
        return marginal.integral(self.local, rule, x, u, True)

    def _changes(self, x: Array, b: Array, jets: Array, leaf: Expr, step: float) -> Array:
        """Over a step. A jet jumps where a lagged dose or a bend passes its row, and then the other side is taken."""
        ahead = self._solve(*self._moved(x, b, leaf, step)) - jets
        n_origins = len(self.expansion.origins)
        sizes = np.abs(jets[n_origins:]).max(axis=1, keepdims=True)
        if (np.abs(ahead[n_origins:]) <= _JUMP * sizes).all():
            return ahead
        behind = jets - self._solve(*self._moved(x, b, leaf, -step))
        return np.where((np.abs(ahead) <= np.abs(behind)) | np.isnan(behind), ahead, behind)

    def _moved(self, x: Array, b: Array, leaf: Expr, step: float) -> tuple[Array, Array]:
        x = x.copy()
        b = b.copy()
        if leaf.op == "effect":
            b[self.model.rows.path[:, leaf.value]] += step
        else:
            x[leaf.value] += step
        return x, b

    def _solve(self, x: Array, b: Array) -> Array:
        return self.model.rows.evaluate(self.expansion.solved, x, b)

    def _first_origin(self, x: Array, u: Array, last: Integral | None) -> Array:
        """The last polynomials foretell the modes. The solver searches on from there, unless that is near."""
        if isinstance(last, ExpandedIntegral):
            self.table[:] = last.jets
            u = self._modes(self.local, x, u, _FORECAST_TOLERANCE, _FORECAST_STEPS)
            if self._bend(x, u) < _NEAR:
                return u
        return self._modes(self.rough, x, u, _ROUGH_TOLERANCE, _ROUGH_STEPS)

    def _bend(self, x: Array, u: Array) -> float:
        """How far from the origin these are: the largest share by which a state's slope has changed in a subject."""
        rows = self.local.rows
        slopes = rows.evaluate(self.expansion.first_jets, x, self.model.effects(x, u))
        at_origin = self.table[self.expansion.first_places]
        starts = rows.grouping.entry_starts[0][:-1]
        changes = np.add.reduceat((slopes - at_origin) ** 2, starts, axis=1)
        sizes = np.add.reduceat(at_origin**2, starts, axis=1)
        return math.sqrt(np.max(changes / np.where(sizes > 0, sizes, math.inf), initial=0))

    def _modes(self, joint: JointDensity, x: Array, u: Array, tol: float, most_steps: int) -> Array:
        density = joint.at(x)
        return u if density is None else find_modes(density, joint.rows, u, tol, most_steps).u
