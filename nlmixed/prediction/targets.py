"""The rows to predict at, and which of their groups are already known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design import dose_doubts, doses
from nlmixed.design.aliasing import estimable_rows
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.crossing import Crossing
from nlmixed.design.history import TIES
from nlmixed.design.new_data import read_new, warn_of
from nlmixed.design.rows import Order, Rows
from nlmixed.design.selection import complete
from nlmixed.design.table import Index, Table
from nlmixed.errors import DataError, ModelError, UnsupportedError, listing, require_choice
from nlmixed.formula import labels
from nlmixed.prediction import histories
from nlmixed.specification.differential import EVENT_COLUMNS

Mask = NDArray[np.bool_]
UNSEEN = ("raise", "population", "nan")
_NAMED = 10  # columns in a message


@dataclass(frozen=True, eq=False)
class Target:
    """`nodes[k]` has, for each group of level k, its number among the known rows' groups, or -1 if it is new.

    Levels past the end of `nodes` are new throughout. `index` labels the rows to report, which lie at
    `positions` of the table.
    """

    rows: Rows
    known: Rows
    nodes: Sequence[Index]
    positions: Index
    index: pd.Index
    blanks_unseen: bool = False
    left_out: Sequence[int] = field(default=(), kw_only=True)  # crossed levels whose groups all count as new

    @cached_property
    def apart(self) -> Target:
        """Under crossing, with a copy of its effects for each row, so that each row's can have a joint distribution."""
        grouping = self.rows.grouping
        if not isinstance(grouping, Crossing) or grouping.of is not None:
            return self
        sizes = [places.shape[1] for places in self.rows.places]
        rows = self.rows.with_groups(self.rows.columns, None, grouping.apart(), sizes)
        return replace(self, rows=rows, nodes=[nodes[grouping.nodes(k)] for k, nodes in enumerate(self.nodes)])

    @cached_property
    def source(self) -> Index:
        """Each random effect's place among those of the known rows, or -1."""
        source = np.full(self.rows.n_effects, -1)
        for nodes, places, known_places in zip(self.nodes, self.rows.places, self.known.places, strict=False):
            source[places[nodes >= 0]] = known_places[nodes[nodes >= 0]]
        return source

    @property
    def subjects(self) -> Index:
        if self.nodes and self.rows.order.is_crossed:
            return np.zeros(1, np.intp)
        return self.nodes[0] if self.nodes else np.full(self.rows.grouping.n_subjects, -1)

    def carried(self, effects: Array) -> Array:
        """Something that the known rows have for each effect, laid out for these rows. New groups get 0."""
        return take_or(effects, self.source, 0.0)

    def spread(self, values: Array) -> Array:
        """From (entries, ...) to (reported rows, outcomes, ...), with NaN where there is no entry."""
        rows = self.rows
        out = np.full((rows.table.size, rows.n_outcomes, *values.shape[1:]), np.nan)
        out[rows.visit, rows.outcome] = values
        out[rows.visit[self.is_blanked]] = np.nan
        return out[self.positions]

    @cached_property
    def is_blanked(self) -> Mask:
        """By entry: whether it has a new group, and such rows are to be left blank."""
        found = np.zeros(self.rows.n, bool)
        for level, nodes in enumerate(self.nodes if self.blanks_unseen else ()):
            if level not in self.left_out:
                found |= (nodes < 0)[self.rows.grouping.nodes(level)]
        return found


def take_or(values: NDArray[Any], places: Index, default: Any) -> NDArray[Any]:
    """values[places], with the default where a place is -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), default, values.dtype)])[places]


def read_level(model: CompiledModel, level: Any) -> int:
    """How many levels of random effects to use, from a number or a grouping's name. None is all of them."""
    names = [grouping.name for grouping in model.design.levels]
    if level is None:
        return len(names)
    if model.is_crossed and len(names) > 1 and level not in (0, len(names)):
        raise ModelError(
            f"Crossed groups have no order, so `level` is 0 for none of them or None for all, not {level!r}."
        )
    if isinstance(level, str) and level in names:
        return names.index(level) + 1
    if isinstance(level, int | np.integer) and not isinstance(level, bool) and 0 <= level <= len(names):
        return int(level)
    choices = ", ".join(["0 (the population)", *(f"{k} or {name!r}" for k, name in enumerate(names, 1))])
    raise ModelError(f"level={level!r} is not a level of this model. Its levels are {choices}.")


def read_kept(model: CompiledModel, level: Any) -> tuple[int, list[int]]:
    """As `read_level`, and which of those levels to leave out. Crossed groups can be chosen by name."""
    names = [grouping.name for grouping in model.design.levels]
    if not model.is_crossed or not isinstance(level, str | list | tuple):
        return read_level(model, level), []
    kept = [level] if isinstance(level, str) else level
    for name in kept:
        require_choice("level", name, names)
    return len(names), [k for k, name in enumerate(names) if name not in kept]


def fitted_target(model: CompiledModel, level: int, left_out: Sequence[int] = ()) -> Target:
    """The rows of the fit itself."""
    rows = model.rows
    positions = model.design.used.positions
    counts = enumerate(rows.grouping.counts[:level])
    nodes = [np.full(count, -1) if k in left_out else np.arange(count) for k, count in counts]
    return Target(rows, rows, nodes, positions, rows.table.index[positions], left_out=left_out)


def new_target(
    model: CompiledModel,
    data: Any,
    level: int,
    unseen: str = "raise",
    with_errors: bool = False,
    left_out: Sequence[int] = (),
) -> Target:
    """Rows of other data. They need the groups of `level` only, unless they are to have errors of their own."""
    design = model.design
    table = read_new(design, data)
    _require_groups(model, table, level, left_out)
    table = histories.with_series(design, table)
    index = table.index
    wanted = usable(model, table, None if with_errors else level, with_errors, () if with_errors else left_out)
    warn_of(dose_doubts.about_new_data(design, table, wanted))
    table, first = with_fitted_doses(model, table)
    positions = first + np.arange(len(index))
    wanted = placed(wanted, first, table)
    rows = new_rows(model, table, wanted, design.order if with_errors else _cut_order(model, table, level, left_out))
    nodes = match(rows, model.rows, level, unseen, left_out)
    if unseen != "nan" or not level:  # or a new subject is left blank
        warn_of(dose_doubts.about_new_rows(design, rows))
    return Target(rows, model.rows, nodes, positions, index, unseen == "nan", left_out=left_out)


def _require_groups(model: CompiledModel, table: Table, level: int, left_out: Sequence[int]) -> None:
    for k, grouping in enumerate(model.design.levels[:level]):
        absent = [name for name in model.design.names(grouping.group) if name not in table.columns]
        if absent and model.is_crossed and k not in left_out:
            raise DataError(
                f"The column {absent[0]!r} is not in the data. Add it, or give level=0 for the population, or name the "
                "groups to use in `level`."
            )
        if absent and not model.is_crossed:
            whose = f"the curve of each {model.design.levels[k - 1].name}" if k else "the population's curve"
            raise DataError(
                f"The column {absent[0]!r} is not in the data. For {whose} give level={k}. For a group's own, add "
                "the column."
            )


def chosen_target(model: CompiledModel, new: Any, level: Any, which: str, unseen: str) -> Target:
    """From the arguments of `predict`."""
    require_choice("which", which, ("mean", "linear"))
    require_choice("unseen", unseen, UNSEEN)
    level, left_out = read_kept(model, level)
    if new is None:
        return fitted_target(model, level, left_out)
    return new_target(model, new, level, unseen, left_out=left_out)


def usable(
    model: CompiledModel, table: Table, level: int | None, with_errors: bool, left_out: Sequence[int] = ()
) -> Mask:
    """(rows, outcomes): where the table has all that the curve needs, and perhaps all that the errors need."""
    design = model.design
    names = [
        design.curve_names(k, level, left_out) + (design.error_names(outcome) if with_errors else [])
        for k, outcome in enumerate(model.spec.outcomes)
    ]
    wanted = np.column_stack([complete(table, of_outcome) for of_outcome in names])
    for is_undefined in design.undefined(table).values():
        wanted[is_undefined] = False
    if not wanted.any():
        needed = list(dict.fromkeys(name for of_outcome in names for name in of_outcome))
        raise DataError(f"No row of the new data has a value for each of {listing(needed, _NAMED)}. Fill them in.")
    return estimable_rows(design, table, wanted)


def new_rows(model: CompiledModel, table: Table, wanted: Mask, order: Order) -> Rows:
    rows = Rows(table, wanted, order, model.design.sizes, is_new=True)
    for node, expression in model.spec.translator.constant_in_subject:
        present = [c for c in model.design.parameter_columns(expression) if table.has(names_in([c]))]
        if not all(map(rows.is_constant_within, present)):
            raise UnsupportedError(
                f"{node.value} needs parameters that stay the same within a subject, but in the new data a covariate "
                "of theirs changes or is missing in a dose row. Give each subject one value."
            )
    if order.schedule and len(model.spec.outcomes) == 1:
        for name in model.design.curve_names(0, 0):
            if (is_missing := table.is_missing(name)[rows.columns.positions]).any():
                raise DataError(f"{name!r} is missing in the dose {rows.columns.rows_text(is_missing)}. Fill it in.")
    return rows


def _cut_order(model: CompiledModel, table: Table, level: int, left_out: Sequence[int]) -> Order:
    """Below `level`, rows are grouped only as far as they differ in their doses or in which D they have."""
    design = model.design
    order = design.order
    strata = [part for block in design.blocks if block.by for part in block.by.source]
    apart = [part for part in strata if table.has(names_in([part]))]
    apart += [order.schedule.subject] if order.schedule else []
    apart += order.timeline.series if order.timeline else []
    levels = [*order.levels[:level], *[("", tuple(apart))] * (max(len(design.levels), 1) - level)]
    for k in left_out:
        levels[k] = "", tuple(apart)
    relations = [None if k in left_out else relation for k, relation in enumerate(order.relations[:level])]
    return replace(order, levels=levels, blocks=(), time=None, relations=relations)


def with_fitted_doses(model: CompiledModel, table: Table) -> tuple[Table, int]:
    """A subject of the fit that has no dose row here keeps its doses. Also gives where the table's own rows begin.

    A row at the very time of a dose is taken before it, unless the fit had such a row after that dose.
    """
    if timeline := model.spec.timeline:
        history, new = histories.with_fitted_history(model.design, timeline, table)
        return (Table(stacked(model, history, new)), len(history)) if len(history) else (table, 0)
    schedule = model.design.order.schedule
    fitted = model.design.table
    if schedule is None:
        return table, 0
    columns = Columns(fitted)
    subjects = table.series(schedule.subject)
    subjects = subjects[~subjects.isin(subjects[doses.dose_rows(table, schedule)])]
    is_kept = doses.is_dose(columns, schedule) & fitted.series(schedule.subject).isin(subjects).to_numpy()
    number = np.arange(fitted.size)
    responses = pd.Series(np.where(model.design.wanted.any(axis=1), number, -1))
    last = responses.groupby([fitted.labels(schedule.subject).codes, columns.array(schedule.time)]).transform("max")
    is_early = is_kept & (last.to_numpy() > number)
    frame = stacked(model, fitted.frame[is_early], table.frame, fitted.frame[is_kept & ~is_early])
    return Table(frame), int(is_early.sum())


def placed(mask: Mask, first: int, table: Table) -> Mask:
    """A mask of some of a table's rows, which begin at `first`, as a mask of them all."""
    return np.pad(mask, [(first, table.size - first - len(mask)), (0, 0)])


def stacked(model: CompiledModel, *frames: pd.DataFrame) -> pd.DataFrame:
    """Frames below each other, with the columns of all that the model reads."""
    names = [*model.design.column_names, *([TIES, *map(str.upper, EVENT_COLUMNS)] if model.spec.timeline else ())]
    parts = [frame.loc[:, ~frame.columns.duplicated() & frame.columns.isin(names)] for frame in frames]
    columns = list(dict.fromkeys(name for part in parts for name in part.columns))
    return pd.concat([part for part in parts if len(part)]).reindex(columns=columns)


def match(rows: Rows, known: Rows, depth: int, unseen: str, left_out: Sequence[int] = ()) -> list[Index]:
    """The `nodes` of a Target, for the first `depth` levels."""
    require_choice("unseen", unseen, UNSEEN)
    nodes: list[Index] = []
    for level in range(depth):
        if level in left_out:
            nodes.append(np.full(rows.grouping.counts[level], -1))
            continue
        groups = rows.grouping.index(level).tolist()
        known_groups = known.grouping.index(level).tolist()
        nodes.append(labels.match(groups, known_groups))
        if unseen == "raise" and (new := [groups[k] for k in np.flatnonzero(nodes[-1] < 0)]):
            raise DataError(
                f"{rows.grouping.names[level]} {listing(new)} has not been observed; those that have are "
                f"{listing(known_groups, 3)}. Choose unseen='population' to give a new group random effects of 0, "
                "or unseen='nan' to leave it blank."
            )
    return nodes
