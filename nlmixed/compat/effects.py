"""Each group's random effects under statsmodels' labels, whichever levels of the model they belong to."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nlmixed import limits
from nlmixed.compat.components import Component, factor_column
from nlmixed.compat.patsy_names import Named
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.design import EffectBlock
from nlmixed.design.table import Index
from nlmixed.errors import UnsupportedError
from nlmixed.formula.syntax import label

Places = dict[Hashable, tuple[pd.Index, Index]]  # by group: its effects' labels, and their places among all


def labelled_places(
    model: CompiledModel, column: str, parts: Sequence[tuple[Component, EffectBlock, Sequence[Named]]]
) -> Places:
    """`parts` has each component with its block and the names of the block's effects."""
    found: dict[Hashable, dict[str, int]] = {}
    for part in parts:
        for group, name, place in _of_component(model, column, *part):
            found.setdefault(group, {})[name] = place
    labels = cache(pd.Index)  # many groups have the same, and an index of text is slow to make
    groups = pd.Index(list(found), tupleize_cols=False).sort_values()
    return {group: (labels(tuple(found[group])), np.array(list(found[group].values()))) for group in groups}


def _of_component(
    model: CompiledModel, column: str, component: Component, block: EffectBlock, effects: Sequence[Named]
) -> Iterator[tuple[Hashable, str, int]]:
    frame = model.design.table.frame
    first_rows = model.rows.visit[model.rows.grouping.first_entries(block.level)]
    offset = block.first - sum(model.design.sizes[: block.level])
    places = model.rows.places[block.level][:, offset:]
    groups = np.asarray(frame[column])[first_rows].tolist()
    parts: list[list[Any]] = []
    for node in component.indicators:
        name = factor_column(node, frame)
        levels = [] if name is None else np.asarray(frame[name])[first_rows].tolist()
        parts.append([f"{label(node)}[{level}]" for level in levels] or [label(node)] * len(groups))
    for node_number, group in enumerate(groups):
        for place, name in effects:
            if parts and len(effects) == 1:
                name = ":".join(part[node_number] for part in parts)
            elif parts:  # a slope with several columns
                name = ":".join([*(part[node_number] for part in parts), name])
            yield group, name if component.name is None else f"{component.name}[{name}]", places[node_number, place]


def conditional_covariances(model: CompiledModel, x: Array, places: Places) -> dict[Hashable, pd.DataFrame]:
    """(I + D Z'Z / sigma²)^-1 D for each group. The groups are independent, even where their components cross."""
    rows = model.rows
    if (most := max(len(labels) for labels, _ in places.values())) > limits.DENSE_BLOCK:
        raise UnsupportedError(f"A group has {most:,} effects, too many for one matrix. Use ranef_table(level).")
    path = rows.path
    slopes = rows.evaluate(model.equations.effect_slopes, x, by_entry=True) / math.exp(x[model.space.sigmas[0]])
    entries = np.repeat(np.arange(rows.n), model.space.q)
    z = sparse.csr_array((slopes.ravel(), (entries, path.ravel())), shape=(rows.n, rows.n_effects))
    information = (z.T @ z).tocsr()
    factor = model.space.factor(x)[0]
    depth, first_of_node = np.empty((2, rows.n_effects), np.intp)
    depth[path] = np.arange(model.space.q)
    for by_node in rows.places:
        first_of_node[by_node] = by_node[:, :1]
    found = {}
    for group, (labels, at) in places.items():
        is_same_node = np.equal.outer(first_of_node[at], first_of_node[at])  # the effects of two nodes are independent
        prior = factor[depth[at]] @ factor[depth[at]].T * is_same_node
        matrix = np.linalg.solve(np.eye(len(at)) + prior @ information[at][:, at].toarray(), prior)
        found[group] = pd.DataFrame(matrix, labels, labels)
    return found
