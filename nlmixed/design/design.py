"""A specification applied to a table: which rows are used, in what order, and with which design columns."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed.design import dummy_group, events, history_checks, needs, nesting, visits
from nlmixed.design.aliasing import aliasing_of
from nlmixed.design.columns import Codes, Columns, TableReader, names_in
from nlmixed.design.matrix import Coefficient, coefficients
from nlmixed.design.response import read_response, with_thresholds
from nlmixed.design.rows import Order, Rows
from nlmixed.design.selection import Selection, any_outcome, complete, dose_rows, select
from nlmixed.design.table import Table
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import DataError, ModelError
from nlmixed.formula.expression import ONE, Expr, column, leaves
from nlmixed.formula.keys import Membership, Position
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.terms import Terms
from nlmixed.formula.unknown import can_hide_nan, unknown_rows
from nlmixed.specification.outcome import Outcome
from nlmixed.specification.random_effects import Block
from nlmixed.specification.specification import Specification, specify


@dataclass(frozen=True)
class EffectBlock:
    """Random effects that share a covariance pattern. `first` is their place in a leaf's path."""

    spec: Block
    level: int
    first: int
    effects: Sequence[Coefficient]
    by: Codes | None

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.effects))


def design_of(kind: str, formula: Any, table: Table, options: Mapping[str, Any]) -> Design:
    if options.get("events") is True or isinstance(options.get("events"), Mapping):
        table = events.without_dots(table)
    spec = specify(kind, formula, table.columns, options, TableReader(table), table.as_version_1)
    by_outcome = [needs.needs_of(spec, outcome) for outcome in spec.outcomes]
    selection = select(spec, table, by_outcome)
    if selection.doses_left_out.any():
        table = table.without_doses(selection.doses_left_out)
    # as.numeric(factor(x)) numbers the levels of the rows that are used, and only now are those known.
    reader = TableReader(table, any_outcome(selection.wanted) | dose_rows(spec, table))
    translator = spec.translator
    translated = [*translator.of_data.values(), *(outcome.curve for outcome in spec.outcomes)]
    if translator.splines or any(isinstance(key, Position) for key in leaves(translated, "column")):
        spec = specify(kind, formula, table.columns, options, reader, table.as_version_1)
    spec.translator.reader = reader
    return Design(spec, table, by_outcome, selection)


class Design:
    blocks: list[EffectBlock]
    effects: list[Coefficient]  # the random ones, in the order of a leaf's path
    sizes: list[int]  # by level, how many of them a group has
    spans: list[slice]  # and their places in that path
    visit_factors: visits.VisitFactors
    coordinates: list[Expr]  # that the correlation runs over
    time: Expr | None

    def __init__(self, spec: Specification, table: Table, by_outcome: list[needs.Needs], selection: Selection) -> None:
        self.spec = spec
        self.table = table
        self.translator = spec.translator
        self.needs = by_outcome
        self.selection = selection
        self.uses = [set(leaves(outcome.predictors, "parameter")) for outcome in spec.outcomes]
        self.wanted = self.selection.wanted
        self._views: dict[tuple[int, ...], Columns] = {}
        self.used = self.view(range(len(spec.outcomes)))
        self.responses = [read_response(o, self.translator, self.view([k])) for k, o in enumerate(spec.outcomes)]
        self.levels, self.is_crossed = nesting.arranged(spec, self.translator, self.used)

        written = [c for name, terms in spec.fixed.items() for c in self._coefficients(name, terms)]
        self._check_offsets()
        self.fixed = with_thresholds(written, spec.outcomes, self.responses, spec.is_linear)
        self._read_effects()
        self._check_sizes()
        self._read_times()
        self.order = self._row_order()
        self.rows = Rows(self.table, self.wanted, self.order, self.sizes)
        if spec.timeline:
            history_checks.require_sound(self.rows, spec.timeline, self.parameter_columns(spec.timeline.inputs))
        self._check_groups()
        self.aliasing = aliasing_of(self, written, self.fixed)
        self.fixed = self.aliasing.kept

    def _read_effects(self) -> None:
        self.blocks = []
        self.effects = []
        for k, level in enumerate(self.levels):
            for block in level.blocks:
                self._add_block(k, block)
        self.sizes = [len(self.effects_of(k)) for k in range(len(self.levels))]
        self.spans = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    def _read_times(self) -> None:
        spec = self.spec
        nodes = spec.serial.coordinates if spec.serial else ()
        self.visit_factors = visits.read_factors(spec.serial, self.translator, self.used)
        self.coordinates = self.visit_factors.coordinates or [self._time(node) for node in nodes]
        self.time = None
        if spec.time is not None:
            self.time = self.coordinates[0] if nodes == (spec.time,) else self._time(spec.time)

    def _row_order(self) -> Order:
        spec = self.spec
        time = self.coordinates[0] if len(self.coordinates) == 1 else None
        if self.is_crossed:
            order = nesting.crossed_order(spec, self.levels, time)
        else:
            order = nesting.row_order(spec, self.levels, time, self.used)
        return order.along(spec.timeline) if spec.timeline else order

    def with_rows(self, rows: Rows) -> Design:
        """A shallow copy, for a variant of the model. What is cached here are names, which no variant changes."""
        twin = copy.copy(self)
        twin.rows = rows
        return twin

    def _time(self, node: Syntax) -> Expr:
        name = column_name(self.translator.unaliased(node))
        if name is not None and name in self.table.columns:
            self.table.refuse_labels_as_time(name)
        return finite(node, self.translator, self.used)

    def view(self, outcomes: Iterable[int]) -> Columns:
        """The rows in which any of these outcomes is used."""
        key = tuple(outcomes)
        if key not in self._views:
            is_used = self.wanted[:, key[0]] if len(key) == 1 else self.wanted[:, key].any(axis=1)
            self._views[key] = Columns(self.table, None if is_used.all() else np.flatnonzero(is_used))
        return self._views[key]

    def names(self, nodes: Iterable[Syntax]) -> list[str]:
        """The table's columns that these formulas mention, through `define` too."""
        return self.translator.columns_in(nodes)

    def curve_names(self, k: int, n_levels: int | None = None, left_out: Sequence[int] = ()) -> list[str]:
        """The columns that outcome k's curve needs, with the random effects of the first `n_levels` levels.

        The levels that are `left_out` need no labels.
        """
        levels = self.levels[:n_levels]
        levels = [replace(level, group=()) if j in left_out else level for j, level in enumerate(levels)]
        return needs.curve_names(self.spec, self.spec.outcomes[k], levels)

    def error_names(self, outcome: Outcome) -> list[str]:
        return needs.error_names(self.spec, outcome)

    @property
    def n_dropped(self) -> int:
        """For a missing value."""
        return int(np.count_nonzero(self.selection.missing))

    @cached_property
    def has_crossed_blocks(self) -> bool:
        return dummy_group.have_crossed_blocks(self.levels, self.translator, self.used)

    @cached_property
    def subset_names(self) -> list[str]:
        return self.names([parse(self.spec.options["subset"], "subset")]) if "subset" in self.spec.options else []

    @cached_property
    def column_names(self) -> list[str]:
        """All that the model reads."""
        dosing = names_in(part for part in self.translator.schedule or () if part is not None)
        if timeline := self.spec.timeline:
            dosing = [*names_in([timeline.inputs]), *events.columns_of(self.table, timeline).values()]
        names = [name for need in self.needs for name in (*need.response, *need.others)]
        return list(dict.fromkeys([*names, *dosing, *self.subset_names]))

    @cached_property
    def group_names(self) -> set[str]:
        """The columns that label groups."""
        sources = [*(source for _, source in self.order.levels), *self.order.blocks]
        dosed = {self.order.schedule.subject} if self.order.schedule else set()
        dosed.update(self.spec.timeline.series if self.spec.timeline else ())
        return {part for source in sources for part in source if isinstance(part, str)} | dosed

    @cached_property
    def compared_names(self) -> set[str]:
        """The columns that a formula compares with a label."""
        keys = leaves([expression for _, expression in self._expressions()], "column")
        return {key.name for key in keys if isinstance(key, Membership)}

    @cached_property
    def label_names(self) -> list[str]:
        """The columns that hold labels, or whose numbers serve as such."""
        keys = leaves([c.column for c in (*self.fixed, *self.effects)], "column")
        factors = {part for key in keys if isinstance(key, Codes) for part in key.source if isinstance(part, str)}
        as_labels = factors | self.group_names | self.compared_names
        names = [name for name in self.column_names if name not in self.subset_names or name in as_labels]
        return [name for name in names if name in as_labels or self.table.kind(name) in ("text", "category")]

    def _expressions(self) -> list[tuple[str, Expr]]:
        curves = [(f"The curve of {outcome.name!r}", outcome.curve) for outcome in self.spec.outcomes]
        return [(str(node), expression) for node, expression in self.translator.of_data.items()] + curves

    def undefined(self, table: Table) -> dict[str, NDArray[np.bool_]]:
        """By expression, the rows in which it compares a NaN, as log(x) > 0 does for a negative x."""
        found = {}
        for text, expression in () if self.spec.as_version_1 else self._expressions():
            if can_hide_nan(expression) and table.has(names := names_in([expression])):
                rows = Columns(table, is_new=True, allows_infinity=True)
                events = [key for key in leaves([expression], "column") if type(key) is tuple]
                rows.given = dict.fromkeys(events, np.ones(table.size))
                found[text] = unknown_rows(expression, rows.array) & complete(table, names)
        return found

    def require_defined(self) -> None:
        for text, is_undefined in self.undefined(self.table).items():
            if (at := np.flatnonzero(is_undefined & any_outcome(self.wanted))).size:
                raise DataError(
                    f"{text} rests on a value that is NaN in {self.table.rows_text(at)}, such as the logarithm of a "
                    "negative number. Drop or correct those rows, or change the expression."
                )

    def _coefficients(self, parameter: str, terms: Terms) -> list[Coefficient]:
        outcomes = [k for k, names in enumerate(self.uses) if parameter in names]
        if not outcomes:
            raise ModelError(f"The parameter {parameter!r} has no effect on the curve as it is written. Drop it.")
        rows = self.view(outcomes)
        if not self.spec.is_linear and terms.intercept and not terms.terms:
            return [Coefficient(parameter, parameter, parameter, ONE)]
        prefixed = not self.spec.is_linear or len(self.uses) > 1 or parameter not in self.spec.outcome_names
        return coefficients(parameter, terms, self.translator, rows, prefixed)

    def _add_block(self, level: int, block: Block) -> None:
        effects = [c for part in block.parts for c in self._coefficients(part.parameter, part.terms)]
        if not effects:
            raise block.parts[0].where.error("This formula gives no random effects. Write `~ 1` for an intercept.")
        by = block.by and factor_codes(label(block.by), source_of([block.by], self.translator), self.used)
        self.blocks.append(EffectBlock(block, level, len(self.effects), effects, by or None))
        self.effects += effects

    def effects_of(self, level: int) -> list[Coefficient]:
        return [effect for block in self.blocks if block.level == level for effect in block.effects]

    def _check_offsets(self) -> None:
        """Only a zero part's may be infinite, which says that a row is never an extra 0, or always."""
        zero_parts = leaves([outcome.zero for outcome in self.spec.outcomes if outcome.zero is not None], "parameter")
        for name, terms in self.spec.fixed.items():
            for node in terms.offsets:
                rows = self.view(k for k, names in enumerate(self.uses) if name in names)
                if name not in zero_parts or np.isnan(rows.array(self.translator.data(node))).any():
                    finite(node, self.translator, rows)

    def _check_sizes(self) -> None:
        by_level = [[effect.name for effect in self.effects_of(k)] for k in range(len(self.levels))]
        for names in ([c.name for c in self.fixed], *by_level):
            if len(set(names)) < len(names):
                raise ModelError(f"The effect {Counter(names).most_common(1)[0][0]!r} is in the model twice. Drop one.")
        cells = np.count_nonzero(self.wanted) * (len(self.fixed) + len(self.effects))
        for what, size, limit in (
            ("fixed effects", len(self.fixed), limits.FIXED_EFFECTS),
            ("random effects for one group", len(self.effects), limits.RANDOM_EFFECTS),
            ("cells in its design (rows times effects)", cells, limits.DESIGN_CELLS),
        ):
            if size > limit:
                raise ModelError(
                    f"The model has {size:,} {what}, and the limit is {limit:,}. Use fewer terms or levels."
                )

    def _check_groups(self) -> None:
        for name, source in self.order.levels:
            if (
                any(isinstance(part, Expr) for part in source)
                and (is_blank := self.used.labels(source).codes < 0).any()
            ):
                raise DataError(
                    f"The group {name} is NaN in {self.used.rows_text(is_blank)}. Drop or correct those rows."
                )
        for block in self.blocks:
            level = self.levels[block.level]
            shares_a_variance = self.is_crossed and dummy_group.may_be_dummy(level) and len(block.effects) > 1
            if self.rows.grouping.counts[block.level] < 2 and not shares_a_variance:
                raise DataError(
                    f"{level.name!r} has one level, so its random effects cannot be estimated. Without them, use "
                    "gls or gnls. For crossed random effects write (1 | a) + (1 | b), or make every block a pdIdent."
                )
            if block.by:
                self._check_strata(block.by, block.level if self.is_crossed else 0)

    def _check_strata(self, by: Codes, level: int) -> None:
        name = self.levels[level].name
        if not self.rows.is_constant_within(column(by), level):
            raise DataError(f"by = {by.name} must be constant within each {name}.")
        if self.is_crossed and self.order.relations[level]:
            raise ModelError(f"The related groups of {name} share one covariance matrix. Leave by = {by.name} out.")

    def parameter_columns(self, expression: Expr) -> list[Expr]:
        """The data that an expression in the curve's parameters depends on."""
        names = set(leaves([expression], "parameter"))
        direct = [column(key) for key in leaves([expression], "column")]
        return direct + [c.column for c in (*self.fixed, *self.effects) if c.parameter in names]
