"""The programs that give the kernels a subject's joint density at many draws, and its derivatives in x."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nlmixed._kernels.conditional import Density
from nlmixed._kernels.draws import Places, Terms
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array, Held
from nlmixed.core.unfolded import kernel_effects
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ZERO, Expr, coefficient, leaves

TAIL_STEP = 1e-4  # of a central difference in a tail parameter's coordinate
_SUBJECT_COST = 50  # nanoseconds a draw, whatever the rows


class JointDensity:
    """Its densities and programs take the `effects` of the kernels, which are laid out in `rows`."""

    def __init__(
        self, model: CompiledModel, held: Held, curvature: str | None = None, over: CorrelatedRows | None = None
    ) -> None:
        self.model = model
        self.curvature_kind = curvature
        self.effects = kernel_effects(model, over, curvature)
        self.joint = self.effects.joint
        self.rows = self.effects.rows
        tails = [k for block in model.tail_blocks for k in range(block.where.start, block.where.stop) if k not in held]
        self.tail_places = np.array(tails, np.intp)
        self._last: tuple[bytes, Density | None] = b"", None
        self._last_tails: tuple[bytes, tuple[Any, ...]] | None = None  # they are often held

    def _tails(self, x: Array) -> tuple[Any, ...]:
        key = x[self.model.tail_blocks[0].where.start :].tobytes()
        last = self._last_tails
        if last is None or last[0] != key:
            self._last_tails = last = key, self.model.tails(x)
        return last[1]

    def at(self, x: Array) -> Density | None:
        """None if x is not admissible."""
        key = x.tobytes()
        last = self._last  # read once, since another thread may replace it
        if last[0] != key:
            density = self.effects.density(x.copy(), self._tails(x)) if np.isfinite(x).all() else None
            self._last = last = key, density
        return last[1]

    def _terms(self, terms: Sequence[Expr]) -> Terms:
        effects = self.effects.effects
        places = sorted(leaves(terms, "coefficient"))
        inputs = [*effects, *map(coefficient, places)]
        numbers = [*range(len(effects)), *(len(effects) + k for k in places)]
        slopes: dict[Expr, int] = {}
        table = [
            (k, slopes.setdefault(slope, len(terms) + len(slopes)), number)
            for k, term in enumerate(terms)
            for number, slope in zip(numbers, gradient(term, inputs), strict=True)
            if slope is not ZERO
        ]
        return Terms(self.rows.bind([*terms, *slopes]), np.array(sorted(table), np.intp).reshape(-1, 3))

    @cached_property
    def values(self) -> Terms:
        return Terms(self.rows.bind([self.joint.z, self.joint.c]), np.empty((0, 3), np.intp))

    @cached_property
    def slopes(self) -> Terms:
        return self._terms([self.joint.z, self.joint.c])

    @cached_property
    def curvature(self) -> Terms:
        return self._terms([*self.joint.f1, *self.joint.f2, *self.joint.h])

    def places(self, x: Array) -> Places:
        model = self.model
        moved = []
        for k in self.tail_places:
            for step in (TAIL_STEP, -TAIL_STEP):
                moved.append(model.tails(x + step * (np.arange(len(x)) == k)))
        slopes = self.effects.factor_slopes(x)
        return Places(len(x), model.correlation.where.start, *slopes, self.tail_places, moved, TAIL_STEP)

    def cost(self, terms: Terms, n_draws: float) -> float:
        """Of one pass over the data, roughly, in nanoseconds."""
        row_cost = terms.program.cost + terms.program.n_outputs
        return n_draws * (self.rows.columns.size * row_cost + _SUBJECT_COST * self.rows.grouping.n_subjects)
