"""The order in which the linear kernels visit a model's groups, and the workspace on which they do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmixed._kernels.linear import NestedFactorisation
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.design.table import Index

_MOST_CHUNKS = 256  # runs of subjects for the threads to share
_CHUNK_CELLS = 4_000_000  # numbers in all chunks' partial sums, which a wide model must keep within
_MOST_ANALYTIC_EFFECTS = 8  # the Hessian's sums have q^4 terms a subject; past this, differences are quicker
_MOST_ANALYTIC_CELLS = 400  # and so they are past this many effects times columns


@dataclass(frozen=True)
class _Level:
    span: slice  # in a leaf's path
    child_start: Index  # by parent, and the outermost level's parents are the chunks
    chunk_start: Index
    parent: Index | None
    stratum: Index | None
    places: Index  # (nodes, effects), in u


def free_places(places: Sequence[int] | range, held: Held) -> list[int]:
    return [k for k in places if k not in held]


class Nesting:
    """How the kernels walk a model's groups, with `free` the places of the fixed effects to estimate.

    It owns a workspace, so it serves one thread.
    """

    def __init__(self, model: CompiledModel, held: Held, reml: bool) -> None:
        space = model.space
        equations = model.equations
        self.model = model
        self.reml = reml
        self.free = free_places(range(space.n_fixed), held)
        self.p = len(self.free)
        self.free_index = slice(self.p) if self.p == space.n_fixed else self.free  # a slice is several times quicker
        self.width = space.q + self.p + 1  # of the columns [Z | X | w]
        self.n_effective = model.rows.n - self.p if reml else model.rows.n
        most_chunks = _CHUNK_CELLS // (self.width * max(space.q, 1)) ** 2
        self.chunks = model.rows.grouping.chunks(min(max(most_chunks, 1), _MOST_CHUNKS))
        self.levels = [self._level(k) for k in range(len(model.design.sizes))]
        inner_first = [slope for level in reversed(self.levels) for slope in equations.effect_slopes[level.span]]
        self.outputs = (*inner_first, *(equations.fixed_slopes[k] for k in self.free), equations.working_response)
        self.has_one_scale = len(equations.sigma_of) == len(model.spec.outcomes)
        self.errors = range(space.theta.stop, model.tail_blocks[0].where.start)  # the places of their parameters

    @classmethod
    def at_given_beta(cls, model: CompiledModel) -> Nesting:
        """With no fixed effect to estimate, so that the likelihood is that at the x which is passed."""
        return cls(model, dict.fromkeys(range(model.space.n_fixed), 0.0), False)

    def _level(self, k: int) -> _Level:
        model = self.model
        grouping = model.rows.grouping
        is_inner = k > 0 and not model.is_crossed
        chunk_start = grouping.children(0, k)[self.chunks] if is_inner else self.chunks
        return _Level(
            span=model.design.spans[k],
            child_start=grouping.children(k - 1, k) if is_inner else chunk_start,
            chunk_start=chunk_start,
            parent=grouping.ancestors(k - 1, k) if is_inner else None,
            stratum=None if model.stratum is None else model.strata_at(k),
            places=np.ascontiguousarray(model.rows.places[k]),
        )

    @cached_property
    def counts(self) -> Array:
        """(strata, q, 1): the groups that have each effect, and at least 1."""
        space = self.model.space
        counts = np.ones((space.n_strata, space.q, 1))
        for level in self.levels:
            if level.stratum is None:
                counts[:, level.span] = len(level.places)
            else:
                counts[:, level.span] = np.bincount(level.stratum, minlength=space.n_strata).clip(1)[:, None, None]
        return counts

    @property
    def has_analytic_hessian(self) -> bool:
        q = self.model.space.q
        is_one_level = len(self.levels) == 1 and not self.model.is_crossed
        return is_one_level and q <= _MOST_ANALYTIC_EFFECTS and q * self.width <= _MOST_ANALYTIC_CELLS

    @cached_property
    def factorisation(self) -> Any:
        """The workspace, which is allocated once. See `Factorisation` in _kernels/factorisation.pxd."""
        model = self.model
        space = model.space
        if model.is_crossed:
            from nlmixed.estimation.crossed.factorisation import CrossedFactorisation

            return CrossedFactorisation(model, self.p, self.reml)
        leaves = self.levels[-1] if self.levels else None
        plan = _Plan(
            layout=model.rows.layout,
            levels=self.levels,
            chunks=self.chunks,
            leaves_by_parent=leaves.child_start if leaves else self.chunks,
            leaf_effects=leaves.places.shape[1] if leaves else 0,
            n_effects=model.rows.n_effects,
            n_effective=self.n_effective,
            p=self.p,
            width=self.width,
            size=space.size,
            first_theta=space.theta.start,
            basis=space.basis,
            errors=self.errors,
            sigmas=np.array(space.sigmas, np.intp),
            variance_places=np.array(model.equations.variance_places, np.intp),
            first_correlation=model.correlation.where.start,
            reml=self.reml,
            has_one_scale=self.has_one_scale,
            has_analytic_hessian=self.has_analytic_hessian,
        )
        return NestedFactorisation(plan, model.correlated.whitener)


@dataclass
class _Plan:
    """All that the kernels know of a model."""

    layout: Any
    levels: list[_Level]
    chunks: Index
    leaves_by_parent: Index
    leaf_effects: int
    n_effects: int
    n_effective: int
    p: int
    width: int
    # The places in x.
    size: int
    first_theta: int
    basis: Array
    errors: range
    sigmas: Index
    variance_places: Index
    first_correlation: int
    reml: bool
    has_one_scale: bool
    has_analytic_hessian: bool
