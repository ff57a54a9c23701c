"""`ode` and the options that go with it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from nlmixed import limits
from nlmixed.errors import MANY, ModelError, UnsupportedError, listing, require_choice, require_count, suggestion
from nlmixed.formula import dynamics
from nlmixed.formula.dynamics import TIME, Dosing, Mark, System, Tolerances, state_variable, variable
from nlmixed.formula.expression import ZERO, Expr, column, leaves, substitute
from nlmixed.formula.keys import LabelKey
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, column_name
from nlmixed.formula.terms import Terms
from nlmixed.formula.translate import Translator
from nlmixed.specification.random_effects import Block, Group, Level, group_name
from nlmixed.structures.covariance import PdDiag, PdIdent

BY_STATE = ("ode", "initial", *Dosing._fields)
OPTIONS = (*BY_STATE, "events", "solver")
EVENT_COLUMNS = ("amt", "evid", "mdv", "cmt", "rate", "ii", "addl", "ss")
_RTOL_RANGE = (1e-13, 1e-2)  # rounding sets the one end, and the use of the errors' estimates the other

Roles = Mapping[str, str | None]  # the columns that `events` names, or None for those that it ignores


@dataclass(frozen=True, eq=False)
class Timeline:
    """How the rows of a table drive a model's differential equations."""

    time: str
    series: tuple[str, ...]  # the columns whose combinations each have a solution of their own
    events: Roles | None
    states: tuple[str, ...]
    inputs: Expr  # in columns and named parameters
    solutions: Mapping[Expr, Expr]  # for each variable that the translator gives
    covariates: tuple[str, ...]  # the columns that the equations need in every row
    dosing: Mapping[tuple[str, int], Sequence[str]]  # by option and state, those that a dose needs

    @property
    def system(self) -> System:
        system: System = self.inputs.value
        return system


def checked_options(kind: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """With plain dicts of text and numbers, as a saved file can hold them."""
    checked = {name: value for name, value in options.items() if name != "events" or value is not False}
    given = [name for name in OPTIONS if name in checked]
    if not given:
        return checked
    if "ode" not in given:
        raise ModelError(f"`{given[0]}` belongs to differential equations. Give them in `ode`, or leave it out.")
    if kind not in ("nlme", "gnls"):
        raise ModelError(f"The formula of {kind} is linear. For `ode` use nlme, or gnls with no random effects.")
    for name in set(given) & set(BY_STATE):
        checked[name] = _by_state(name, checked[name])
    _check_states(checked)
    if "events" in given and checked["events"] is not True:
        checked["events"] = _roles(checked["events"])
    if "solver" in given:
        checked["solver"] = _solver(checked["solver"])
    return checked


def _check_states(options: Mapping[str, Any]) -> None:
    states = list(options["ode"])
    if not 0 < len(states) <= limits.STATES:
        raise ModelError(f"`ode` has {len(states)} states, and needs from 1 to {limits.STATES}.")
    for name in BY_STATE:
        for state in options.get(name, {}):
            if state not in states:
                raise ModelError(f"`{name}` names {state!r}, which is no state of `ode`. {suggestion(state, states)}")
            if name in Dosing._fields and "events" not in options:
                raise ModelError(f"`{name}` acts on doses. Add events=True, or leave it out.")


def _by_state(option: str, given: Any) -> dict[str, str]:
    is_named = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    if not is_named or not all(isinstance(value, str | Real) for value in given.values()):
        raise ModelError(f"`{option}` must be a dict from the states' names to expressions, as in {{'x': 'a * b'}}.")
    return {name: value if isinstance(value, str) else repr(float(value)) for name, value in given.items()}


def _roles(given: Any) -> dict[str, str | None]:
    if not isinstance(given, Mapping):
        raise ModelError("`events` must be True, or a dict such as {'amt': 'dose', 'cmt': None}.")
    roles = {str(role).lower(): name for role, name in given.items()}
    for role in roles:
        require_choice("A key of events", role, ("id", *EVENT_COLUMNS))
    return roles


def _solver(given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise ModelError("`solver` must be a dict such as {'rtol': 1e-10}.")
    checked: dict[str, float] = {}
    for name, value in given.items():
        require_choice("A key of solver", name, Tolerances._fields)
        if name == "max_steps":
            checked[name] = require_count(name, value)
        elif not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ModelError(f"{name} must be a positive number, not {value!r}.")
        elif name == "rtol" and not _RTOL_RANGE[0] <= float(value) <= _RTOL_RANGE[1]:
            raise ModelError(f"rtol must lie from {_RTOL_RANGE[0]:g} to {_RTOL_RANGE[1]:g}, not at {value!r}.")
        else:
            checked[name] = float(value)
    return checked


def event_column(columns: Collection[str], roles: Roles, role: str) -> str | None:
    """The one that `events` names, or else the one that has the role's name in any letter case."""
    if role in roles:
        return roles[role] if roles[role] in columns else None
    found = [name for name in columns if name.lower() == role]
    if len(found) > 1:
        raise ModelError(
            f"Each of {listing(found)} could be {role.upper()}. Choose, as in events={ {role: found[0]} }."
        )
    return found[0] if found else None


class Differential:
    """The options as syntax. With no `ode` it has no states, and changes nothing."""

    def __init__(self, options: Mapping[str, Any], translator: Translator) -> None:
        self.options = options
        self.states = list(options.get("ode", ()))
        self.nodes = {
            (option, self.states.index(state)): parse(text, f"{option}[{state!r}]")
            for option in BY_STATE
            for state, text in options.get(option, {}).items()
        }
        events = options.get("events")
        self.events: Roles | None = {} if events is True else events
        self.columns = list(translator.columns)
        for name in self.states:
            if name in translator.columns or name in translator.define:
                other = "a column" if name in translator.columns else "a name in `define`"
                raise ModelError(f"{name!r} is both {other} and a state of `ode`. Rename one of them.")
        for role, given in (self.events or {}).items():
            if given is not None:
                require_choice(f"events[{role!r}]", given, self.columns)

    def translated(self, translator: Translator) -> dict[tuple[str, int], Expr]:
        return {key: translator(node) for key, node in self.nodes.items()}

    def levels(self, levels: list[Level]) -> list[Level]:
        """The drug of one occasion is still there in the next, so each occasion's effects become the subject's."""
        place = self._subject_level([level.group for level in levels])
        if place is None:
            return levels
        blocks = list(levels[place].blocks)
        occasions: Group = ()
        for level in levels[place + 1 :]:
            occasions += level.group
            blocks += [spread for block in level.blocks for spread in _by_occasion(block, occasions)]
        return [*levels[:place], Level(levels[place].group, tuple(blocks))]

    @property
    def subject(self) -> str | None:
        return None if self.events is None else event_column(self.columns, self.events, "id")

    def _subject_level(self, groups: Sequence[Group]) -> int | None:
        return next((k for k, group in enumerate(groups) if self.subject in list(map(_group_column, group))), None)

    def _series(self, groups: Sequence[Group]) -> tuple[str, ...]:
        place = self._subject_level(groups)
        if self.events is not None and self.subject is None and len(groups) > 1:
            raise ModelError(
                f"Whose are the doses: those of a {' or a '.join(map(group_name, groups))}? Name the subjects' column, "
                f"as in events={ {'id': group_name(groups[0])} }."
            )
        names = [_group_column(node) for group in groups[: None if place is None else place + 1] for node in group]
        return tuple(dict.fromkeys([*names, self.subject] if self.subject else names))

    def timeline(
        self,
        translator: Translator,
        curves: Sequence[Expr],
        groups: Sequence[Group],
        terms: Sequence[tuple[str, Terms]],
    ) -> Timeline:
        """`terms` has the parameters' fixed and random formulas."""
        time = self.time(translator)
        expressions = self.translated(translator)
        self._check(translator, curves, expressions)
        n = len(self.states)
        marks = [key for key in leaves([*expressions.values(), *curves], "variable") if isinstance(key, Mark)]
        if marks and self.events is None:
            raise ModelError("tad() and podo() describe the last dose. Add events=True.")
        inner = {variable(mark): state_variable(k) for k, mark in enumerate(marks, n)} | {column(time): TIME}
        slopes = [substitute(expressions["ode", k], inner) for k in range(n)]
        initial = [expressions.get(("initial", k), ZERO) for k in range(n)]
        dosing = None
        if self.events is None:
            initial = [substitute(value, {column(time): ZERO}) for value in initial]
        else:
            dosing = Dosing(*(_of_option(expressions, option) for option in Dosing._fields))
        inputs = dynamics.inputs_of(slopes, initial, marks, dosing, Tolerances(**self.options.get("solver", {})))
        variables = [*map(state_variable, range(n)), *map(variable, marks)]
        self._refuse_stepwise_time(translator, time, slopes, terms)
        used = leaves([inputs], "parameter")
        nodes = [node for name, formula in terms if name in used for node in formula.variables]
        covariates = dict.fromkeys([*_names([*slopes, *initial]), *translator.columns_in(nodes)])
        return Timeline(
            time=time,
            series=self._series(groups),
            events=self.events,
            states=tuple(self.states),
            inputs=inputs,
            solutions={node: dynamics.state(inputs, k) for k, node in enumerate(variables)},
            covariates=tuple(name for name in covariates if name != time),
            dosing={key: _names([value]) for key, value in expressions.items() if key[0] in Dosing._fields},
        )

    def time(self, translator: Translator) -> str:
        time = self.options.get("time")
        if time is None and self.events is not None:
            time = event_column(self.columns, {}, "time")
        if not isinstance(time, str):
            raise ModelError("`ode` needs the name of the column that its derivatives are taken in, as in time='TIME'.")
        if time not in translator.columns:
            raise ModelError(f"With `ode`, time={time!r} must be a column's name. {suggestion(time, self.columns)}")
        return time

    def _check(self, translator: Translator, curves: Sequence[Expr], parts: Mapping[tuple[str, int], Expr]) -> None:
        if twice := [name for name in self.states if name in (translator.parameters or ())]:
            raise ModelError(f"{twice[0]!r} is both a parameter and a state of `ode`. Rename one of them.")
        if translator.schedule:
            raise UnsupportedError("A model takes either `ode` or a dosing curve. Write its compartments as states.")
        if not leaves(curves, "variable"):
            raise ModelError(f"The curve reads none of the states of `ode`, which are {listing(self.states, MANY)}.")
        amount = None if self.events is None else event_column(self.columns, self.events, "amt")
        for key, expression in parts.items():
            if key[0] != "ode" and leaves([expression], "variable"):
                raise self.nodes[key].error(f"`{key[0]}` may read parameters and columns, but no state.")
            if key[0] == "ode" and amount in _names([expression]):
                raise self.nodes[key].error(f"{amount} has a dose only in its own row. For the last one write podo().")

    def _refuse_stepwise_time(
        self, translator: Translator, time: str, slopes: Sequence[Expr], terms: Sequence[tuple[str, Terms]]
    ) -> None:
        for name, formula in terms:
            if name in leaves(slopes, "parameter") and time in translator.columns_in(formula.variables):
                raise UnsupportedError(
                    f"The formula of {name} would read {time} only at the rows, and not in between. Write its change "
                    f"over time in `define`, as in {name}0 + {name}1 * {time}."
                )


def _of_option(expressions: Mapping[tuple[str, int], Expr], option: str) -> dict[int, Expr]:
    """By the number of the state."""
    return {state: expression for (name, state), expression in expressions.items() if name == option}


def _names(expressions: Sequence[Expr]) -> list[str]:
    return [key.name if isinstance(key, LabelKey) else key for key in leaves(expressions, "column")]


def _group_column(node: Syntax) -> str:
    if (name := column_name(node)) is None:
        raise node.error("With `ode` a group must be a column. Compute this one first.")
    return name


def _by_occasion(block: Block, occasions: Group) -> list[Block]:
    """For each effect, a block with one indicator for each occasion, and one variance."""
    is_plain = all(part.terms.intercept and not part.terms.terms for part in block.parts)
    is_independent = len(block.parts) == 1 or isinstance(block.pattern, PdDiag)
    if not (is_plain and is_independent) or block.by or block.start is not None:
        raise UnsupportedError(
            f"With events, the effects of {group_name(occasions)} must be independent intercepts, with no `by` and no "
            f"starting matrix. Write {group_name(occasions)} = pdDiag(a + b ~ 1)."
        )
    terms = Terms(False, (tuple(Syntax("call", "factor", (node,), (None,)) for node in occasions),))
    return [Block(PdIdent(), (replace(part, terms=terms),)) for part in block.parts]
