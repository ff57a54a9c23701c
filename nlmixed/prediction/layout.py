"""Where the random effects of some rows lie, and a curve evaluated at many values of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nlmixed._kernels import evaluator, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.crossing import Crossing
from nlmixed.design.grouping import owners
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index
from nlmixed.formula.expression import Expr


def subject_of_effect(rows: Rows) -> Index:
    return owners(rows.effect_start)


def effect_paths(rows: Rows) -> Index:
    """(effects, q): the path of an entry that sees each effect."""
    path = rows.path
    around = np.empty((rows.n_effects, path.shape[1]), np.intp)
    for places in path.T:
        around[places] = path
    return around


def new_loadings(model: CompiledModel, x: Array, rows: Rows) -> Array:
    """(effects, q): each effect's row of the factor of D, which is `by_noise` for a group with no data.

    A related group's is scaled by its own entry of the relationship matrix.
    """
    found = loadings_of(model, model.space.factor(x), rows)
    for level, relation in enumerate(model.rows.order.relations):
        if relation and isinstance(rows.grouping, Crossing):
            is_labelled = level < len(rows.order.relations) and rows.order.relations[level]
            members = np.minimum(rows.grouping.originals(level), len(relation.root)) if is_labelled else [-1]
            found[rows.places[level]] *= np.sqrt(relation.variances[members])[:, None, None]
    return found


def loadings_of(model: CompiledModel, factor: Array, rows: Rows) -> Array:
    found = np.empty((rows.n_effects, model.space.q))
    for level, span in enumerate(model.design.spans):
        found[rows.places[level]] = factor[model.strata_at(level, rows), span]
    return found


def repeatedly(rows: Rows, outputs: Sequence[Expr]) -> Callable[[Array, Array], Array]:
    """`rows.evaluate` as a function of x and b, with the program bound once."""
    program = rows.bind(outputs)
    n_leaves = rows.grouping.n_leaves
    cost = program.cost * rows.columns.size

    def at(x: Array, b: Array) -> Array:
        out = np.empty((len(outputs), rows.n))
        threads.run(evaluator.evaluate, n_leaves, cost, program, x, b, out.T)
        return out

    return at
