"""Expressions at many draws of the random and fixed effects, which share the evaluator's lanes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from nlmixed._kernels import evaluator, threads
from nlmixed._kernels.layout import Layout
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.formula.expression import Expr, coefficient, effect, substitute

DRAWS_AT_ONCE = 16  # the most that the evaluator takes


def at_draws(rows: Rows, outputs: Sequence[Expr], x: Array, b: Array, fixed_moves: Array | None = None) -> Array:
    """(outputs, entries, draws), from b as (effects, draws). `fixed_moves` are (fixed effects, draws), added to x."""
    if fixed_moves is None:
        program = rows.bind(outputs)
    else:
        program = _with_shared_effects(rows, outputs, len(fixed_moves))
        b = np.vstack([b, fixed_moves])
    values = np.empty((len(outputs), rows.n, b.shape[1]))
    for first in range(0, b.shape[1], DRAWS_AT_ONCE):
        draws = slice(first, first + DRAWS_AT_ONCE)
        values[..., draws] = _at_few_draws(rows, program, x, b[:, draws])
    return values


def _at_few_draws(rows: Rows, program: evaluator.BoundProgram, x: Array, b: Array) -> Array:
    count = b.shape[1]
    values = np.empty((program.n_outputs, rows.n * count))
    kernel = partial(evaluator.evaluate, n_draws=count)
    cost = program.cost * rows.columns.size * count
    threads.run(kernel, rows.grouping.n_leaves, cost, program, x, b.ravel(), values.T)
    return values.reshape(-1, rows.n, count)


def _with_shared_effects(rows: Rows, outputs: Sequence[Expr], n_fixed: int) -> evaluator.BoundProgram:
    """Only random effects can differ between lanes. So each fixed effect gains one, which all groups share."""
    q = rows.layout.q
    moved = {coefficient(k): coefficient(k) + effect(q + k) for k in range(n_fixed)}
    program = rows.program([substitute(output, moved) for output in outputs])
    return evaluator.BoundProgram(program, rows.arrays(program), _with_longer_paths(rows, n_fixed))


def _with_longer_paths(rows: Rows, n_shared: int) -> Layout:
    """Each leaf also sees so many effects that follow all others. It forms no tree, and serves only the evaluator."""
    grouping = rows.grouping
    if rows.order.is_crossed:  # each row is a leaf
        paths = [rows.path]
    else:
        paths = [places[grouping.ancestors(k, len(rows.places) - 1)] for k, places in enumerate(rows.places)]
    paths.append(np.broadcast_to(rows.n_effects + np.arange(n_shared), (grouping.n_leaves, n_shared)))
    no_tree = np.empty(0, np.intp)
    return Layout(
        grouping.row_starts[-1],
        grouping.entry_starts[-1],
        grouping.entry_of_row,
        np.array([0, grouping.n_leaves]),
        np.array([0, rows.n_effects + n_shared]),
        np.ascontiguousarray(np.hstack(paths)),
        no_tree,
        no_tree,
    )
