"""A specification applied to a table: which rows are used, in what order, and with which design columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed.design.columns import Codes, Columns, Source, names_in
from nlmixed.design.matrix import Coefficient, coefficients
from nlmixed.design.response import read_response
from nlmixed.design.rows import Order, Rows
from nlmixed.design.selection import Needs, complete, select
from nlmixed.design.table import Table
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import DataError, ModelError, UnsupportedError
from nlmixed.formula.expression import ONE, Expr, column, leaves
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.terms import Terms
from nlmixed.formula.translate import Membership
from nlmixed.formula.unknown import can_hide_nan, unknown_rows
from nlmixed.specification.random_effects import Block, Group, Level, group_name
from nlmixed.specification.specification import Outcome, Specification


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


class Design:
    def __init__(self, spec: Specification, table: Table) -> None:
        self.spec, self.table, self.translator = spec, table, spec.translator
        self.uses = [set(leaves([outcome.curve], "parameter")) for outcome in spec.outcomes]
        self.selection = select(spec, table, [self.needs(k) for k in range(len(spec.outcomes))])
        self.wanted = self.selection.wanted
        if self.selection.doses_left_out.any():
            self.table = table.without_doses(self.selection.doses_left_out)
        self._views: dict[tuple[int, ...], Columns] = {}
        self.used = self.view(range(len(spec.outcomes)))
        self.responses = [read_response(o, self.translator, self.view([k])) for k, o in enumerate(spec.outcomes)]
        self.levels = self._nested(spec.levels) if spec.nesting_is_open else spec.levels

        self.fixed = [c for name, terms in spec.fixed.items() for c in self._coefficients(name, terms)]
        self.blocks: list[EffectBlock] = []
        self.effects: list[Coefficient] = []
        for k, level in enumerate(self.levels):
            for block in level.blocks:
                self._add_block(k, block)
        self.sizes = [len(self.effects_of(k)) for k in range(len(self.levels))]
        self._check_sizes()

        serial = spec.serial
        nodes = serial.coordinates if serial else ()
        self.coordinates = [self._time(node) for node in nodes]
        self.time = None if spec.time is None else self._time(spec.time)
        self.order = self._order()
        self.rows = Rows(self.table, self.wanted, self.order, self.sizes)
        self._check_groups()

    def _time(self, node: Syntax) -> Expr:
        name = column_name(node)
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

    def curve_names(self, k: int, n_levels: int | None = None) -> list[str]:
        """The columns that outcome k's curve needs, with the random effects of the first `n_levels` levels."""
        spec = self.spec
        levels = spec.levels if n_levels is None else self.levels[:n_levels]
        formulas = [terms for name, terms in spec.fixed.items() if name in self.uses[k]]
        formulas += [p.terms for lv in levels for b in lv.blocks for p in b.parts if p.parameter in self.uses[k]]
        nodes = [node for terms in formulas for node in terms.variables]
        schedule = self.translator.schedule
        sources = [spec.outcomes[k].curve, *((schedule.subject, schedule.time) if schedule else ())]
        return self.names(nodes + [node for level in levels for node in level.group]) + names_in(sources)

    def error_names(self, outcome: Outcome) -> list[str]:
        """The columns that describe an outcome's errors and the covariance of its random effects."""
        spec = self.spec
        nodes = [node for w in outcome.weights for node in (w.covariate, *w.strata)]
        nodes += [spec.time, *(block.by for level in spec.levels for block in level.blocks)]
        nodes += [node for group in (*spec.groups, *(spec.serial.groups if spec.serial else ())) for node in group]
        return self.names([node for node in nodes if node] + list(spec.serial.coordinates if spec.serial else ()))

    def needs(self, k: int) -> Needs:
        outcome = self.spec.outcomes[k]
        return Needs(self.names([outcome.response]), [*self.curve_names(k), *self.error_names(outcome)])

    @property
    def n_dropped(self) -> int:
        """For a missing value."""
        return int(np.count_nonzero(self.selection.missing))

    @cached_property
    def subset_names(self) -> list[str]:
        return self.names([parse(self.spec.options["subset"], "subset")]) if "subset" in self.spec.options else []

    @cached_property
    def column_names(self) -> list[str]:
        """All that the model reads."""
        needs = [self.needs(k) for k in range(len(self.spec.outcomes))]
        dosing = names_in(part for part in self.translator.schedule or () if part is not None)
        names = [name for own in needs for name in (*own.response, *own.others)]
        return list(dict.fromkeys([*names, *dosing, *self.subset_names]))

    @cached_property
    def group_names(self) -> set[str]:
        """The columns that label groups."""
        sources = [*(source for _, source in self.order.levels), *self.order.blocks]
        dosed = {self.order.schedule.subject} if self.order.schedule else set()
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
            if can_hide_nan(expression) and set(names := names_in([expression])) <= set(table.columns):
                rows = Columns(table, is_new=True, allows_infinity=True)
                events = [key for key in leaves([expression], "column") if type(key) is tuple]
                rows.given = dict.fromkeys(events, np.ones(table.size))
                found[text] = unknown_rows(expression, rows.array) & complete(table, names)
        return found

    def require_defined(self) -> None:
        for text, is_undefined in self.undefined(self.table).items():
            if (at := np.flatnonzero(is_undefined & self.wanted.any(axis=1))).size:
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
        prefixed = not self.spec.is_linear or len(self.uses) > 1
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

    def _check_sizes(self) -> None:
        by_level = [[effect.name for effect in self.effects_of(k)] for k in range(len(self.levels))]
        for names in ([c.name for c in self.fixed], *by_level):
            if len(set(names)) < len(names):
                raise ModelError(f"The effect {Counter(names).most_common(1)[0][0]!r} is in the model twice. Drop one.")
        cells = int(self.wanted.sum()) * (len(self.fixed) + len(self.effects))
        for what, size, limit in (
            ("fixed effects", len(self.fixed), limits.FIXED_EFFECTS),
            ("random effects for one group", len(self.effects), limits.RANDOM_EFFECTS),
            ("cells in its design (rows times effects)", cells, limits.DESIGN_CELLS),
        ):
            if size > limit:
                raise ModelError(
                    f"The model has {size:,} {what}, and the limit is {limit:,}. Use fewer terms or levels."
                )

    def _source(self, group: Group) -> Source:
        return source_of(group, self.translator)

    def _nested(self, levels: Sequence[Level]) -> list[Level]:
        """The levels from the outermost in, if each group lies in one group of the level before."""
        if len(levels) == 1:
            return list(levels)
        counts = {level.name: len(self.used.labels(self._source(level.group)).levels) for level in levels}
        ordered = sorted(levels, key=lambda level: (counts[level.name], len(level.group)))
        for outer, inner in pairwise(ordered):
            if len(self.used.labels(self._source(outer.group + inner.group)).levels) > counts[inner.name]:
                raise UnsupportedError(
                    f"{outer.name!r} and {inner.name!r} are crossed, and crossed random effects are not supported. "
                    + _instead_of_crossing(outer, inner)
                )
        seen: set[Syntax] = set()
        for k, level in enumerate(ordered):  # a/b is called b, as in nlme
            ordered[k] = Level(tuple(node for node in level.group if node not in seen) or level.group, level.blocks)
            seen.update(level.group)
        return ordered

    def _order(self) -> Order:
        serial, schedule = self.spec.serial, self.translator.schedule
        groups = [level.group for level in self.levels] or list(self.spec.groups)
        inner = list(serial.groups) if serial else []
        if inner and not groups:
            groups, inner = inner, []
        if not groups and schedule:
            groups = [(Syntax("name", schedule.subject),)]
        if not self.levels and len(groups) > 1:
            groups, inner = groups[:1], groups[1:] + inner
        levels = [(group_name(group), self._source(group)) for group in groups]
        blocks = [self._source(group) for group in inner if group not in groups]
        if serial and serial.groups and inner:
            own = self._source(tuple(node for group in serial.groups for node in group))
            both = own + tuple(part for _, source in levels for part in source)
            if len(self.used.labels(both).levels) > len(self.used.labels(own).levels):
                raise UnsupportedError(
                    f"The correlation's groups are wider than the innermost group, {levels[-1][0]!r}. Errors can be "
                    f"correlated only within that: write `| {'/'.join(name for name, _ in levels)}`."
                )
        if serial and not levels:
            levels = [("", ())]  # one series
        time = self.coordinates[0] if len(self.coordinates) == 1 else None
        return Order(levels, blocks, time, schedule)

    def _check_groups(self) -> None:
        for name, source in self.order.levels:
            if (
                any(isinstance(part, Expr) for part in source)
                and (is_blank := self.used.labels(source).codes < 0).any()
            ):
                raise DataError(
                    f"The group {name} is NaN in {self.used.rows_text(is_blank)}. Drop or correct those rows."
                )
        if self.levels and self.rows.grouping.n_subjects < 2:
            raise DataError(
                f"{self.levels[0].name!r} has one level, so its random effects cannot be estimated. Without them, use "
                "gls or gnls. Crossed random effects, as by one group and pdBlocked, are not supported."
            )
        for block in self.blocks:
            if block.by and not self.rows.is_constant_within(column(block.by), 0):
                raise DataError(f"by = {block.by.name} must be constant within each {self.levels[0].name}.")

    def parameter_columns(self, expression: Expr) -> list[Expr]:
        """The data that an expression in the curve's parameters depends on."""
        names = set(leaves([expression], "parameter"))
        own = [column(key) for key in leaves([expression], "column")]
        return own + [c.column for c in (*self.fixed, *self.effects) if c.parameter in names]


def _instead_of_crossing(first: Level, second: Level) -> str:
    shared = tuple(node for node in first.group if node in second.group)
    if not shared:
        return (
            f"If {second.name} is numbered afresh within each {first.name}, write (1 | {first.name}/{second.name}). "
            "Otherwise make one of them a fixed effect."
        )
    own = (":".join(f"factor({node})" for node in level.group if node not in shared) for level in (first, second))
    blocks = ", ".join(f"pdIdent(~ 0 + {factors})" for factors in own)
    return (
        f"They cross only within {group_name(shared)}, so leave the random terms out of the formula and give "
        f"random='pdBlocked(list(~ 1, {blocks}))', groups='{group_name(shared)}'. Its `~ 1` is the effect of "
        f"{group_name(shared)} itself. Test with df='kenward-roger', as the default degrees of freedom do not suit."
    )
