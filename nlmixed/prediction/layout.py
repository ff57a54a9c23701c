"""Where the random effects of some rows lie, and a curve evaluated at many values of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nlmixed._kernels import evaluator, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import owners
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.formula.expression import Expr


def strata(model: CompiledModel, rows: Rows) -> Index:
    """Which D each subject has."""
    found = model.strata_of(rows)
    return np.zeros(rows.grouping.n_subjects, np.intp) if found is None else found


def subject_of_effect(rows: Rows) -> Index:
    return owners(rows.effect_start)


def paths(rows: Rows) -> Index:
    """(entries, q): the places of the effects that each entry sees."""
    starts = rows.grouping.entry_starts
    return np.hstack([np.repeat(places, np.diff(starts[k]), axis=0) for k, places in enumerate(rows.places)])


def new_loadings(model: CompiledModel, x: Array, rows: Rows) -> Array:
    """(effects, q): each effect's row of the factor of D, which is `by_noise` for a group with no data."""
    depth = np.empty(rows.n_effects, np.intp)
    depth[paths(rows)] = np.arange(model.space.q)
    return model.space.factor(x)[strata(model, rows)[subject_of_effect(rows)], depth]


def repeatedly(rows: Rows, outputs: Sequence[Expr]) -> Callable[[Array, Array], Array]:
    """`rows.evaluate` as a function of x and b, with the program bound once."""
    program = rows.bind(outputs)
    n_leaves = rows.grouping.counts[-1]
    cost = program.cost * rows.columns.size

    def at(x: Array, b: Array) -> Array:
        out = np.empty((len(outputs), rows.n))
        threads.run(evaluator.evaluate, n_leaves, cost, program, x, b, out.T)
        return out

    return at
