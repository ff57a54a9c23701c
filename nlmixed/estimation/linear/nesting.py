"""The order in which the linear kernels visit a model's groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Held
from nlmixed.design.table import Index


@dataclass(frozen=True)
class _Level:
    span: slice  # in a leaf's path
    child_start: Index  # by parent, and the outermost level's parents are the chunks
    chunk_start: Index
    parent: Index | None
    stratum: Index | None


class Nesting:
    """How the kernels walk a model's groups, with `free` the places of the fixed effects to estimate."""

    def __init__(self, model: CompiledModel, held: Held, reml: bool) -> None:
        self.model, self.reml = model, reml
        space, grouping, sizes = model.space, model.rows.grouping, model.design.sizes
        self.free = [k for k in range(space.n_fixed) if k not in held]
        self.p, self.width = len(self.free), space.q + len(self.free) + 1
        self.n_effective = model.rows.n - self.p * reml
        self.chunks = grouping.chunks(max(1, min(256, 4_000_000 // (self.width**2 * max(space.q, 1) ** 2))))
        self.levels: list[_Level] = []
        self.counts = np.ones((space.n_strata, space.q, 1))  # of the groups that have each effect, and at least 1
        for k, size in enumerate(sizes):
            span = slice(sum(sizes[:k]), sum(sizes[:k]) + size)
            chunk_start = grouping.children(0, k)[self.chunks]
            stratum = None if model.stratum is None else model.stratum[grouping.ancestors(0, k)]
            counts = [grouping.counts[k]] if stratum is None else np.bincount(stratum, minlength=space.n_strata)
            self.counts[:, span] = np.maximum(counts, 1)[:, None, None]
            self.levels.append(
                _Level(
                    span,
                    grouping.children(k - 1, k) if k else chunk_start,
                    chunk_start,
                    grouping.ancestors(k - 1, k) if k else None,
                    stratum,
                )
            )
        equations = model.equations
        inner_first = [slope for level in reversed(self.levels) for slope in equations.effect_slopes[level.span]]
        self.outputs = (*inner_first, *(equations.fixed_slopes[k] for k in self.free), equations.working_response)
        self.has_one_scale = len(space.sigmas) == len(model.spec.outcomes)
        self.has_analytic_hessian = len(sizes) == 1 and space.q <= 8 and space.q * self.width <= 400

    @classmethod
    def at_given_beta(cls, model: CompiledModel) -> Nesting:
        """With no fixed effect to estimate, so that the likelihood is that at the x which is passed."""
        return cls(model, dict.fromkeys(range(model.space.n_fixed), 0.0), False)
