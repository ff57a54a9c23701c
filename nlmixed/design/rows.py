"""The rows of a model in the order that the kernels need, with the means to run programs on them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels import evaluator, threads
from nlmixed.design import doses
from nlmixed.design.columns import Array, Columns, Source
from nlmixed.design.crossing import Crossing
from nlmixed.design.grouping import Grouping, changes, owners, run_starts
from nlmixed.design.history import History
from nlmixed.design.relation import Relation
from nlmixed.design.table import Index, Labels, Table, label_numbers
from nlmixed.errors import UnsupportedError
from nlmixed.formula import expression
from nlmixed.formula.expression import Expr, column
from nlmixed.formula.program import Program, compile_program, data_arrays
from nlmixed.formula.sensitivities import with_solvers
from nlmixed.formula.translate import Schedule
from nlmixed.specification.differential import Timeline

OUTCOME = column(("outcome",))  # which outcome a row holds
RESPONSE = column(("response",))  # drawn anew for each of many data sets that share their programs
States = Callable[[tuple[Expr, ...]], tuple[Expr, ...]]  # puts what computes them in the place of some outputs' states


@dataclass(frozen=True)
class Order:
    """What rows are sorted by. Ties keep the frame's order."""

    levels: Sequence[tuple[str, Source]]  # outermost first; with none, each row is a subject
    blocks: Sequence[Source] = ()  # groups of correlated errors, inside the innermost level
    time: Expr | None = None
    schedule: Schedule | None = None
    is_crossed: bool = False  # the levels then have no order, and the rows are sorted by `blocks` alone
    relations: Sequence[Relation | None] = ()  # by level, if they are crossed
    timeline: Timeline | None = None

    def along(self, timeline: Timeline) -> Order:
        """For differential equations, whose solutions must each lie in one subject."""
        if self.is_crossed:
            raise UnsupportedError("`ode` takes only nested random effects. Make a crossed factor a fixed effect.")
        return replace(self, levels=self.levels or [(":".join(timeline.series), timeline.series)], timeline=timeline)


def _is_sorted(keys: Sequence[NDArray[Any]]) -> bool:
    tied = np.ones(max(len(keys[0]) - 1, 0) if keys else 0, bool)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return False
        if key is not keys[-1]:
            tied = tied & (key[1:] == key[:-1])
    return True


class _Programs:
    """Compiled programs. What is constant within the groups of these rows is computed once for each group."""

    def __init__(self, columns: Columns, grouping: Grouping, order: Order, states: States = with_solvers) -> None:
        self._columns = columns
        self.states = states
        self._has_states = order.timeline is not None
        self._grouping = grouping
        self._compiled: dict[tuple[int, ...], tuple[Sequence[Expr], Program]] = {}
        self._is_group_constant: dict[Expr, bool] = {}

    def __call__(self, outputs: Sequence[Expr]) -> Program:
        key = tuple(map(id, outputs))
        if key not in self._compiled:
            outputs = tuple(outputs)
            solved = self.states(outputs) if self._has_states else outputs
            constant = frozenset(data for data in data_arrays(solved) if self._hoists(data))
            self._compiled[key] = outputs, compile_program(solved, constant)
        return self._compiled[key][1]

    def _hoists(self, data: Expr) -> bool:
        if data not in self._is_group_constant:
            starts = self._grouping.row_starts[-1]
            may_pay = not (isinstance(self._grouping, Crossing) or _is_supplied(data))  # its leaves are single rows
            may_pay = may_pay and RESPONSE.value not in expression.leaves([data], "column")
            self._is_group_constant[data] = may_pay and _is_constant(self._columns.array(data), starts)
        return self._is_group_constant[data]


def _is_constant(values: Array, starts: Index) -> bool:
    """Within each run."""
    is_new_value = values[1:] != values[:-1]
    is_new_value[starts[1:-1] - 1] = False
    return not is_new_value.any()


class Rows:
    """A row is one outcome at one visit (an entry), or a dosing event.

    `wanted[visit, outcome]` says which entries the table gives, and `sizes` how many random
    effects each level has.
    """

    columns: Columns

    def __init__(
        self, table: Table, wanted: NDArray[np.bool_], order: Order, sizes: Sequence[int], is_new: bool = False
    ) -> None:
        self.table = table
        self.order = order
        self.n_outcomes = wanted.shape[1]
        self.is_entry: NDArray[np.bool_] | None = None
        outcome: Index | None
        if order.timeline:
            outcome = self._add_history(wanted, order.timeline, is_new)
        elif order.schedule:
            outcome = self._add_events(wanted, order.schedule, is_new)
        else:
            outcome = self._sort(wanted, is_new)
        if self.n_outcomes > 1:
            self.columns.given[OUTCOME.value] = np.asarray(outcome, float)
        levels = [self._labels(source) for _, source in order.levels] or [label_numbers(self.columns.positions)]
        names = [name for name, _ in order.levels] or ["row"]
        for k, relation in enumerate(order.relations):
            levels[k] = relation.extended(levels[k], names[k], is_new) if relation else levels[k]
        self.grouping = Crossing(names, levels) if order.is_crossed else Grouping(names, levels, self.is_entry)
        self._lay_out(sizes)
        self._programs = _Programs(self.columns, self.grouping, order)
        if order.timeline and (order.blocks or order.time is not None):
            self._require_correlated_runs()

    def _lay_out(self, sizes: Sequence[int]) -> None:
        self.layout, self.places, self.effect_start = self.grouping.layout(list(sizes) or [0])

    @property
    def n(self) -> int:
        """The number of entries."""
        return self.grouping.n_entries

    @property
    def n_effects(self) -> int:
        return int(self.effect_start[-1])

    def with_columns(self, columns: Columns, shares_programs: bool = True) -> Rows:
        """The same rows with other values. To share programs, what is constant within groups must stay so."""
        twin = Rows.__new__(Rows)
        twin.table = self.table
        twin.order = self.order
        twin.n_outcomes = self.n_outcomes
        twin.columns = columns
        twin.is_entry = self.is_entry
        twin.grouping = self.grouping
        twin.layout = self.layout
        twin.places = self.places
        twin.effect_start = self.effect_start
        twin._programs = self._programs
        return twin if shares_programs else twin._anew(self._programs.states)

    def with_states(self, states: States) -> Rows:
        """The same rows, with another way to the states of their differential equations."""
        return self.with_columns(self.columns)._anew(states)

    def _anew(self, states: States) -> Rows:
        self._programs = _Programs(self.columns, self.grouping, self.order, states)
        return self

    def with_effects(self, sizes: Sequence[int]) -> Rows:
        """The same rows, with this many effects for a group at each level."""
        twin = self.with_columns(self.columns)
        twin._lay_out(sizes)
        return twin

    def with_groups(
        self, columns: Columns, is_entry: NDArray[np.bool_] | None, grouping: Grouping, sizes: Sequence[int]
    ) -> Rows:
        """Rows that consist of whole groups of these."""
        twin = self.with_columns(columns)
        twin.is_entry = is_entry
        twin.grouping = grouping
        twin._lay_out(sizes)
        return twin

    def _labels(self, source: Source) -> Labels:
        return self.columns.labels(source) if source else label_numbers(np.zeros(self.columns.size, int))

    def _keys(self, time: Array | None) -> list[NDArray[np.generic]]:
        dosed = [(self.order.schedule.subject,)] if self.order.schedule else []
        levels = () if self.order.is_crossed else self.order.levels
        sources = [*(source for _, source in levels), *dosed, *self.order.blocks]
        keys: list[NDArray[np.generic]] = [self._labels(source).codes for source in sources]
        return keys if time is None or not keys else [*keys, time]

    # Each of the next three sets `columns`, and gives each row's outcome.

    def _sort(self, wanted: NDArray[np.bool_], is_new: bool) -> Index | None:
        """For rows that are all entries. The outcome is None if there is one, and it has every row of the table."""
        source = outcome = None
        if self.n_outcomes > 1 or not wanted.all():
            source, outcome = np.nonzero(wanted)
        self.columns = Columns(self.table, source, is_new)
        keys = self._keys(None if self.order.time is None else self.columns.array(self.order.time))
        if _is_sorted(keys):
            return outcome
        moved = np.lexsort(keys[::-1])
        self.columns = Columns(self.table, self.columns.positions[moved], is_new)
        return None if outcome is None else outcome[moved]

    def _add_events(self, wanted: NDArray[np.bool_], schedule: Schedule, is_new: bool) -> Index:
        """Merges the doses in. A response in a dose's own row is taken just before that dose."""
        source, outcome = np.nonzero(wanted)
        frame = Columns(self.table, None, is_new)
        events = doses.find_events(frame, schedule, source)
        time = np.concatenate([frame.array(schedule.time)[source], events.time])
        is_end = np.concatenate([np.zeros(len(source), bool), events.is_end])
        self.columns = Columns(self.table, np.concatenate([source, events.source]), is_new)
        moved = np.lexsort([self.columns.positions, ~is_end, *self._keys(time)[::-1]])
        self.columns = Columns(self.table, self.columns.positions[moved], is_new)
        self.is_entry = moved < len(source)
        self.columns.given |= doses.event_columns(self.columns, schedule, time[moved], ~self.is_entry, is_end[moved])
        return np.concatenate([outcome, np.zeros(len(events.source), np.intp)])[moved]

    def _add_history(self, wanted: NDArray[np.bool_], timeline: Timeline, is_new: bool) -> Index:
        """Puts the entries among the other rows that the solver reads. An entry follows the event in its own row."""
        is_wanted = np.asarray(wanted.any(axis=1))
        history = History(self.table, timeline, is_wanted, is_new)
        self.columns = Columns(self.table, history.up_to_the_last(is_wanted), is_new)
        keys = [self._labels(source).codes for _, source in self.order.levels]
        positions = self.columns.positions[np.lexsort(keys[::-1])]
        is_taken = wanted[positions]
        is_taken[:, 0] |= ~is_wanted[positions]
        places, outcome = np.nonzero(is_taken)
        self.columns = Columns(self.table, positions[places], is_new)
        self.columns.given |= history.columns(self.columns.positions)
        self.is_entry = None if is_wanted[positions].all() else is_wanted[self.columns.positions]
        return outcome

    def _require_correlated_runs(self) -> None:
        """The solver's order must also be that of the correlated errors."""
        keys = [self.at_entries(self._labels(source).codes) for source in self.order.blocks]
        is_split = np.unique([self.grouping.nodes(-1), *keys], axis=1).shape[1] < len(self.block_start) - 1
        times = np.zeros(self.n) if self.order.time is None else self.values(self.order.time)
        if is_split or np.any((np.diff(times) < 0) & (np.diff(owners(self.block_start)) == 0)):
            raise UnsupportedError(
                "With `ode`, each inner group of the errors must be one stretch of a subject's rows, along which the "
                "correlation's time does not fall. Give the errors other groups, or the time of `ode`."
            )

    def at_entries(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.is_entry is None else values[self.is_entry]

    def values(self, data: Expr) -> Array:
        """A data expression, by entry."""
        return self.at_entries(self.columns.array(data))

    @cached_property
    def visit(self) -> Index:
        """Each entry's position in the table."""
        return self.at_entries(self.columns.positions)

    @cached_property
    def outcome(self) -> Index:
        return self.values(OUTCOME).astype(np.intp) if self.n_outcomes > 1 else np.zeros(self.n, np.intp)

    @cached_property
    def path(self) -> Index:
        """(entries, q): the places of the effects that each entry sees."""
        return np.hstack([places[self.grouping.nodes(k)] for k, places in enumerate(self.places)])

    def related(self, u: Array) -> Array:
        """Independent spherical effects, as those that the relationship matrices join."""
        u = u.copy()
        for places, relation in zip(self.places, self.order.relations, strict=False):
            if relation:
                known = places[: len(relation.root)]
                u[known] = relation.root @ u[known]
                u[places[len(known) :]] *= np.sqrt(relation.variances[-1])
        return u

    @cached_property
    def block_start(self) -> Index:
        """The entries at which the groups of correlated errors begin."""
        starts = self.grouping.entry_starts[0 if self.order.is_crossed else -1]
        if not self.order.blocks:
            return starts
        is_first = changes(owners(starts))
        for source in self.order.blocks:
            is_first |= changes(self.at_entries(self.columns.labels(source).codes))
        return run_starts(is_first)

    def rows_text(self, entries: NDArray[Any]) -> str:
        return self.table.rows_text(self.visit[entries])

    def subject_text(self, entry: int) -> str:
        if self.order.is_crossed:
            return "A group"
        label = self.grouping.index()[self.grouping.subject_of_entry[entry : entry + 1]].tolist()[0]
        return f"{self.grouping.names[0]} {label!r}" if self.grouping.names[0] else "The data"

    def is_constant_within(self, data: Expr, level: int = -1) -> bool:
        values = self.columns.array(data)
        if self.order.is_crossed:
            return np.array_equal(values, values[self.grouping.first_entries(level)][self.grouping.nodes(level)])
        return _is_constant(values, self.grouping.row_starts[level])

    def program(self, outputs: Sequence[Expr]) -> Program:
        return self._programs(outputs)

    def arrays(self, program: Program, supplied: Mapping[Hashable, Array] | None = None) -> list[Array]:
        """What the program reads. `supplied` has, by entry, the columns whose key begins with "supplied"."""
        if not supplied:
            return [self.columns.array(data) for data in program.columns]

        def leaf(node: Expr) -> Array:
            if node.value not in supplied:
                return self.columns.array(node)
            return supplied[node.value] if self.is_entry is None else supplied[node.value][self.grouping.entry_of_row]

        return [
            np.ascontiguousarray(expression.evaluate(data, leaf)) if _is_supplied(data) else self.columns.array(data)
            for data in program.columns
        ]

    @cached_property
    def _bound(self) -> dict[Program, tuple[object, evaluator.BoundProgram]]:
        return {}

    def bind(self, outputs: Sequence[Expr], supplied: Mapping[Hashable, Array] | None = None) -> evaluator.BoundProgram:
        """The last binding of each program is kept, so a `supplied` that has been passed must not be changed."""
        program = self.program(outputs)
        supplied = supplied or None
        last = self._bound.get(program)
        if last is None or last[0] is not supplied:
            last = supplied, evaluator.BoundProgram(program, self.arrays(program, supplied), self.layout)
            self._bound[program] = last
        return last[1]

    def evaluate(
        self,
        outputs: Sequence[Expr],
        x: Array,
        b: Array | None = None,
        supplied: Mapping[Hashable, Array] | None = None,
        by_entry: bool = False,
    ) -> Array:
        """An array (outputs, entries), or (entries, outputs) if `by_entry`. `b=None` means effects of 0."""
        program = self.bind(outputs, supplied)
        out = np.empty((self.n, len(outputs)) if by_entry else (len(outputs), self.n))
        effects = np.zeros(self.n_effects) if b is None else b
        cost = program.cost * self.columns.size
        threads.run(evaluator.evaluate, self.grouping.n_leaves, cost, program, x, effects, out if by_entry else out.T)
        return out


def supplied_column(*name: Hashable) -> Expr:
    """A column that changes during a fit, such as the fitted values, and so is passed to each call."""
    return column(("supplied", *name))


@lru_cache(maxsize=256)
def _is_supplied(data: Expr) -> bool:
    return any(type(key) is tuple and key[0] == "supplied" for key in expression.leaves([data], "column"))
