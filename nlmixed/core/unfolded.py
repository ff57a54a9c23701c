"""The random effects as the kernels integrate them and draw them.

For a symmetric model those are the spherical effects u themselves. A skewed model's are *unfolded* into their
independent parts v, so that each subject has one more: v begins with the half-normal part, and u = loadings v less its
mean. Given the weights the parts are normal, but for a cut at 0, so the kernels' modes and curvatures serve unchanged.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from nlmixed._kernels.conditional import Density
from nlmixed._kernels.halves import mean_of_half
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.joint import Joint, slope_outputs
from nlmixed.core.skewness import SkewBlock
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.formula.expression import ZERO, Expr, effect, substitute

_STEP = 1e-5  # of a central difference in a coordinate of the skewness, whose range is 2


class KernelEffects:
    """Of a symmetric model, on the fitted rows or `over` others."""

    def __init__(self, model: CompiledModel, over: CorrelatedRows | None, joint: Joint) -> None:
        self.model = model
        self.over = over
        self.rows = (over or model.correlated).rows  # with the kernels' layout of effects
        self.joint = joint
        self.effects = model.equations.effects

    @property
    def is_normal(self) -> bool:
        """Whether their posterior is the normal that the mode and the curvature give, apart from any cut."""
        return self.model.equations.is_linear_in_effects and not self.model.spec.tails.is_heavy

    def density(self, x: Array, tails: Any, with_slopes: bool = True) -> Density | None:
        """None if x is not admissible."""
        return self.model.density(x, self.joint, tails, over=self.over, with_slopes=with_slopes)

    def factor_slopes(self, x: Array) -> tuple[Index, Array]:
        """The derivatives of the density's factor: rows of (place in x, stratum, cell), and their values."""
        return self._basis

    @cached_property
    def _basis(self) -> tuple[Index, Array]:
        space = self.model.space
        return _nonzero(space.basis, np.arange(space.theta.start, space.theta.stop))

    def unfold(self, x: Array, u: Array) -> Array:
        """The shortest v that gives u, as a new array. A mode is always of that kind."""
        return u.copy()

    def fold(self, x: Array, v: Array) -> Array:
        return v


class UnfoldedEffects(KernelEffects):
    def __init__(self, model: CompiledModel, over: CorrelatedRows | None, joint: Joint, skew: SkewBlock) -> None:
        super().__init__(model, over, joint)
        self.skew = skew
        self.folded_rows = self.rows
        of_subject, *inner = model.design.sizes
        self.rows = self.rows.with_effects([1 + of_subject, *inner])
        self.effects = tuple(map(effect, range(1 + model.space.q)))
        self.joint = _after_one_effect(joint, dict(zip(self.effects, self.effects[1:], strict=False)))

    @cached_property
    def _outputs(self) -> tuple[list[Expr], dict[str, int]]:
        return slope_outputs(self.joint, self.effects)

    def density(self, x: Array, tails: Any, with_slopes: bool = True) -> Density | None:
        model = self.model
        whitener = (self.over or model.correlated).whitener(x, with_slopes)
        if not whitener.is_valid:
            return None
        outputs, slots = self._outputs
        factor = self._unfolded(model.space.factor(x), self.skew.loadings(x))
        return Density(self.rows.bind(outputs), slots, whitener, x, factor, model.strata_of(self.rows), tails, True)

    def _unfolded(self, factor: Array, loadings: Array) -> Array:
        """L loadings, for a stack of L, below a row of zeros: the half-normal part has no b of its own."""
        size = self.skew.size
        found = np.zeros((*factor.shape[:-2], len(self.effects), len(self.effects)))
        found[..., 1:, 1:] = factor
        found[..., 1 : 1 + size, : 1 + size] = factor[..., :size, :size] @ loadings
        return found

    def factor_slopes(self, x: Array) -> tuple[Index, Array]:
        space = self.model.space
        factor = space.factor(x)
        steps = _STEP * np.eye(space.size)[self.skew.where]
        slopes = (self.skew.loadings(x + steps) - self.skew.loadings(x - steps)) / (2 * _STEP)
        by_skew = self._unfolded(np.stack([factor] * len(steps)), slopes[:, None])
        by_skew[..., 1 + self.skew.size :, :] = 0  # the inner groups' effects are not skewed
        by_factor = self._unfolded(space.basis, self.skew.loadings(x))
        return _nonzero(np.concatenate([by_factor, by_skew]), np.r_[space.theta, self.skew.where])

    def unfold(self, x: Array, u: Array) -> Array:
        loadings = self.skew.loadings(x)
        located = u[self.folded_rows.places[0]] + half_mean(self.model, x) * loadings[:, 0]
        v = np.empty(self.rows.n_effects)
        v[self.rows.places[0]] = located @ np.linalg.solve(loadings @ loadings.T, loadings)
        for places, folded in zip(self.rows.places[1:], self.folded_rows.places[1:], strict=True):
            v[places] = u[folded]
        return v

    def fold(self, x: Array, v: Array) -> Array:
        """For one v or a stack of them."""
        centred = v[..., self.rows.places[0]]
        centred[..., 0] -= half_mean(self.model, x)
        u = np.empty((*v.shape[:-1], self.folded_rows.n_effects))
        u[..., self.folded_rows.places[0]] = centred @ self.skew.loadings(x).T
        for places, folded in zip(self.rows.places[1:], self.folded_rows.places[1:], strict=True):
            u[..., folded] = v[..., places]
        return u


def kernel_effects(
    model: CompiledModel, over: CorrelatedRows | None = None, curvature: str | None = None
) -> KernelEffects:
    joint = model.equations.joint_with(curvature)
    skew = model.space.skew
    return KernelEffects(model, over, joint) if skew is None else UnfoldedEffects(model, over, joint, skew)


def half_mean(model: CompiledModel, x: Array) -> float:
    """E[|z0| / sqrt(w)]"""
    return float(mean_of_half(model.tails(x)))


def _nonzero(slopes: Array, places: Index) -> tuple[Index, Array]:
    """From an array (places, strata, q, q)."""
    flat = slopes.reshape(*slopes.shape[:2], slopes.shape[2] ** 2)
    entries = np.ascontiguousarray(np.argwhere(flat))
    entries[:, 0] = places[entries[:, 0]]
    return entries, flat[flat != 0]


def _after_one_effect(joint: Joint, renumbered: dict[Expr, Expr]) -> Joint:
    """The same terms, for effects that follow a first one on which nothing depends."""

    def moved(terms: Any) -> list[Expr]:
        return [substitute(term, renumbered) for term in terms]

    h = [ZERO] if joint.h else []
    for row in range(len(joint.f1) if joint.h else 0):
        first = row * (row + 1) // 2
        h += [ZERO, *moved(joint.h[first : first + row + 1])]
    z, c = moved([joint.z, joint.c])
    return Joint(z, c, [ZERO, *moved(joint.f1)], [ZERO, *moved(joint.f2)], joint.is_exact, h)
