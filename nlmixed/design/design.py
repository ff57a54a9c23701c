"""A specification applied to a table: which rows are used, in what order, and with which design columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed.design import doses
from nlmixed.design.columns import Codes, Columns, Source, names_in
from nlmixed.design.lookalikes import warn_of_twins
from nlmixed.design.matrix import Coefficient, coefficients
from nlmixed.design.response import read_response
from nlmixed.design.rows import Order, Rows
from nlmixed.design.table import Table
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import DataError, ModelError, UnsupportedError, listing
from nlmixed.formula.expression import ONE, Expr, column, leaves
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.terms import Terms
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
        self.wanted, self.n_dropped = self._usable()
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
        self.coordinates = [finite(node, self.translator, self.used) for node in nodes]
        self.time = None if spec.time is None else finite(spec.time, self.translator, self.used)
        self.order = self._order()
        self.rows = Rows(table, self.wanted, self.order, self.sizes)
        self._check_groups()

    def view(self, outcomes: Iterable[int]) -> Columns:
        """The rows in which any of these outcomes is used."""
        key = tuple(outcomes)
        if key not in self._views:
            is_used = self.wanted[:, key[0]] if len(key) == 1 else self.wanted[:, key].any(axis=1)
            self._views[key] = Columns(self.table, None if is_used.all() else np.flatnonzero(is_used))
        return self._views[key]

    def names(self, nodes: Iterable[Syntax]) -> list[str]:
        """The table's columns that these formulas mention, through `define` too."""
        found: dict[str | None, None] = {}
        waiting = list(nodes)
        while waiting:
            for node in waiting.pop().walk():
                if (name := column_name(node)) and name not in found and name in self.translator.define:
                    waiting.append(self.translator.define[name])
                found[name] = None
        return [name for name in self.table.columns if name in found]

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

    def complete(self, table: Table, names: Iterable[str]) -> NDArray[np.bool_]:
        is_missing = np.zeros(table.size, bool)
        for name in set(names):
            is_missing |= table.is_missing(name)
        return ~is_missing

    def _usable(self) -> tuple[NDArray[np.bool_], int]:
        table, schedule = self.table, self.translator.schedule
        chosen = np.ones(table.size, bool)
        if "subset" in self.spec.options:
            condition = self.translator.data(parse(self.spec.options["subset"], "subset"))
            chosen = (Columns(table).array(condition) != 0) & self.complete(table, names_in([condition]))
        is_visit = chosen & ~doses.is_dose(Columns(table), schedule) if schedule else chosen
        wanted = np.empty((table.size, len(self.spec.outcomes)), bool, order="F")
        for k, outcome in enumerate(self.spec.outcomes):
            names = [*self.names([outcome.response]), *self.curve_names(k), *self.error_names(outcome)]
            wanted[:, k] = chosen & self.complete(table, names)
            if self.spec.options.get("missing") == "raise":
                for name in names:
                    if (at := np.flatnonzero(table.is_missing(name) & is_visit)).size:
                        raise DataError(f"{name!r} is missing in {table.rows_text(at)}. Use missing='drop' to go on.")
            if not wanted[:, k].any():
                empty = [name for name in names if table.size and table.is_missing(name).all()]
                cause = f"{listing(empty)} is missing throughout" if empty else "each is missing a value or left out"
                raise DataError(
                    f"No rows are left for {outcome.name!r}: {cause}." if table.size else "The data have no rows."
                )
        return wanted, int(np.count_nonzero(is_visit & ~wanted.any(axis=1)))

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
                    f"If {inner.name} is numbered afresh within each {outer.name}, "
                    f"write (1 | {outer.name}/{inner.name}). Otherwise make one of them a fixed effect."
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
            if len(source) == 1 and isinstance(source[0], str) and self.table.kind(source[0]) in ("text", "category"):
                warn_of_twins(name, self.used.labels(source).levels.tolist(), are_groups=True)
        if self.levels and self.rows.grouping.n_subjects < 2:
            raise DataError(
                f"{self.levels[0].name!r} has one level, so its random effects cannot be estimated. Use gls or gnls."
            )
        for block in self.blocks:
            if block.by and not self.rows.is_constant_within(column(block.by), 0):
                raise DataError(f"by = {block.by.name} must be constant within each {self.levels[0].name}.")

    def parameter_columns(self, expression: Expr) -> list[Expr]:
        """The data that an expression in the curve's parameters depends on."""
        names = set(leaves([expression], "parameter"))
        own = [column(key) for key in leaves([expression], "column")]
        return own + [c.column for c in (*self.fixed, *self.effects) if c.parameter in names]
