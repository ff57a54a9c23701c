"""The joint density of the responses and all spherical effects u at one x, and its mode.

With the terms of `Joint`, minus twice its logarithm is g(u) = |W z|^2 - 2 log |W| + sum(c) + u' P u, apart from a
constant. The curvature that stands for half its Hessian is C = A1'A1 + A2'A2 + P, with A1 = W f1 L and A2 = f2 L.
Any h is written as further such squares, each with a sign for each row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.sparse_rows import band_times
from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.joint import Joint
from nlmixed.core.space import Array
from nlmixed.estimation.crossed.precision import Precision, sparsity_of
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ZERO, Expr, total

_MOST_STEPS = 200  # under ten are usual
_MOST_HALVINGS = 30  # of a step, after which it is lost in rounding
_ROUNDING = 1e-13  # relative, in g
_NEAR = 1e-2  # a squared distance from the mode, in posterior standard deviations, within which g is quadratic
_SLOW = 0.1  # a decrement that falls by less than this factor asks for a fresh curvature
_LEAST_WEIGHT = 1e-100  # so that its root has a derivative at 0
_MEMORY = 8  # steps whose changes in the gradient correct that curvature


class Point(NamedTuple):
    u: Array
    b: Array
    value: float  # g
    slope: Array  # half its gradient in u
    by_effects: Array  # and that of its terms but the last in b
    of_z: Array  # (1 + q, entries): z and its derivatives, if the model has it


class Root(NamedTuple):
    """f1, f2 or a part of h."""

    terms: Sequence[Expr]
    weights: Array  # the band that whitens them
    slopes: Array  # (entries, q): their values
    values: Array  # of their A
    signs: Array | None = None  # by entry

    @property
    def signed(self) -> Array:
        return self.values if self.signs is None else self.values * self.signs[:, None]


def _weighted_squares(h: Sequence[Expr], q: int) -> list[tuple[Expr, list[Expr]]]:
    """h as a sum of w v v', where v has a 1 for each of one or two effects. Gives each w, with sqrt|w| v."""

    def entry(a: int, c: int) -> Expr:
        return h[max(a, c) * (max(a, c) + 1) // 2 + min(a, c)]

    weights: dict[tuple[int, ...], Expr] = {pair: entry(*pair) for pair in combinations(range(q), 2)}
    for a in range(q):
        weights[a,] = entry(a, a) - total(entry(a, c) for c in range(q) if c != a)
    return [
        (weight, [(abs(weight) + _LEAST_WEIGHT) ** 0.5 if a in effects else ZERO for a in range(q)])
        for effects, weight in weights.items()
        if weight is not ZERO
    ]


class Mode(NamedTuple):
    point: Point
    converged: bool
    precision: Precision  # the last that the search used


class Conditional:
    def __init__(self, model: CompiledModel, joint: Joint, x: Array, supplied: Supplied | None = None) -> None:
        self.model = model
        self.joint = joint
        self.x = x
        self.supplied = supplied
        self.sparsity = sparsity_of(model)
        self.band = self.sparsity.band
        self.blocks = self.sparsity.blocks
        self.paths = self.sparsity.paths
        self.factor = model.space.factor(x)
        self.weights = self.band.weights(model, x)
        effects = model.equations.effects
        terms = [term for term in (joint.z, joint.c) if term is not ZERO]
        self._outputs = [output for term in terms for output in (term, *gradient(term, effects))]

    def at(self, u: Array) -> Point:
        assert self.weights is not None
        q = self.model.space.q
        b = self.blocks.applied(self.factor, u)
        values = self.model.rows.evaluate(self._outputs, self.x, b, self.supplied)
        slope = self.sparsity.prior_times(u)
        value = float(u @ slope)
        by_effects = np.zeros(len(u))
        if self.joint.z is not ZERO:
            whitened = band_times(self.weights, values[:1].T)
            value += float(np.square(whitened).sum() - 2 * np.log(self.weights[:, 0]).sum())
            by_effects += self.summed(band_times(self.weights, whitened, True).T * values[1 : 1 + q])
        if self.joint.c is not ZERO:
            value += float(values[-1 - q].sum())
            by_effects += self.summed(values[-q:]) / 2
        slope = slope + self.blocks.applied(self.factor.swapaxes(1, 2), by_effects)
        is_finite = math.isfinite(value) and np.isfinite(slope).all()  # a truncated density is infinite at a mean of 0
        return Point(u, b, value if is_finite else math.nan, slope, by_effects, values[: 1 + q])

    def summed(self, by_entry: Array) -> Array:
        """From (q, entries) to the sum for each effect."""
        return np.asarray(np.bincount(self.paths.ravel(), by_entry.ravel(), self.sparsity.size), float)

    def roots(self, b: Array) -> list[Root]:
        """Those that are not 0."""
        assert self.weights is not None
        identity = np.broadcast_to(np.eye(1, self.band.n_lags), self.weights.shape)
        found = []
        for terms, weights in (self.joint.f1, self.weights), (self.joint.f2, identity):
            if any(term is not ZERO for term in terms):
                slopes = self.model.rows.evaluate(terms, self.x, b, self.supplied).T
                found.append(Root(terms, weights, slopes, self.blocks.values(weights, slopes, self.factor)))
        for weight, terms in _weighted_squares(self.joint.h, self.model.space.q) if self.joint.h else ():
            values = self.model.rows.evaluate([weight, *terms], self.x, b, self.supplied)
            slopes = values[1:].T
            found.append(
                Root(terms, identity, slopes, self.blocks.values(identity, slopes, self.factor), np.sign(values[0]))
            )
        return found

    def factored(self, roots: Sequence[Root]) -> Precision | None:
        signed = [root.signed for root in roots] if self.joint.h else None
        return self.sparsity.factored([root.values for root in roots], signed)

    def curvature(self, b: Array) -> Precision | None:
        """Away from a mode the Hessian may be indefinite. The same squares with no signs then stand in for it."""
        roots = self.roots(b)
        found = self.factored(roots)
        return self.sparsity.factored([root.values for root in roots]) if found is None and self.joint.h else found

    def mode(self, u: Array, tol: float, guess: Precision | None = None) -> Mode | None:
        """From u, until the step left is under `tol` posterior standard deviations. None if g is not finite there.

        A curvature costs far more than a gradient. So one is kept while it serves, beginning with the `guess`, and is
        corrected by the steps since.
        """
        if self.weights is None or not math.isfinite((point := self.at(u)).value):
            return None
        precision = guess or self.curvature(point.b)
        is_fresh = guess is None
        moves: list[tuple[Array, Array]] = []
        left_before = math.inf
        for _ in range(_MOST_STEPS):
            if precision is None:
                return None
            step = -_corrected_solve(precision, moves, point.slope)
            left = -float(step @ point.slope)
            if left < tol**2:
                return Mode(point, True, precision)
            is_slow = left > _SLOW * left_before and (left > 1 or len(moves) >= _MEMORY)
            moved = None if is_slow else self._along(point, step)
            if moved is None and is_fresh:
                break
            is_fresh = moved is None
            if moved is None:
                precision = self.curvature(point.b)
                moves = []
                left_before = math.inf
                continue
            moves = [*moves[1 - _MEMORY :], (moved.u - point.u, moved.slope - point.slope)]
            point = moved
            left_before = left
        return None if precision is None else Mode(point, False, precision)

    def _along(self, point: Point, step: Array) -> Point | None:
        """The first of the halved steps at which g does not rise.

        Large counts give g a rounding error far above its own size's. So near the mode the slope may judge instead.
        """
        left = -float(step @ point.slope)
        for halvings in range(_MOST_HALVINGS):
            trial = self.at(point.u + step / 2**halvings)
            if trial.value <= point.value + _ROUNDING * (abs(point.value) + self.band.n):
                return trial
            if left < _NEAR and math.isfinite(trial.value) and abs(step @ trial.slope) < left:
                return trial
        return None


def _corrected_solve(precision: Precision, moves: list[tuple[Array, Array]], slope: Array) -> Array:
    """Limited-memory BFGS (Nocedal and Wright 2006, algorithm 7.4), from steps and their changes in the slope."""
    usable = [(step, change, curvature) for step, change in moves if (curvature := step @ change) > 0]
    shares = []
    for step, change, curvature in reversed(usable):
        shares.append(step @ slope / curvature)
        slope = slope - shares[-1] * change
    result = precision.solve(slope)
    for (step, change, curvature), share in zip(usable, reversed(shares), strict=True):
        result += (share - change @ result / curvature) * step
    return result
