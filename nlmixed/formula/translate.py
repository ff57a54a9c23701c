"""A syntax tree to an expression: the one place where names get their meaning."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nlmixed import limits
from nlmixed.errors import FormulaError, listing, nearest
from nlmixed.formula import user_function
from nlmixed.formula.compartments import COMPARTMENTS, DOSES
from nlmixed.formula.curves import CURVES, Curve
from nlmixed.formula.expression import ZERO, Expr, column, constant, parameter, total
from nlmixed.formula.functions import FOLDS, FUNCTIONS, OPERATORS
from nlmixed.formula.syntax import Syntax, column_name

_NUMBERS = {"pi": math.pi, "np.pi": math.pi, "TRUE": 1, "True": 1, "FALSE": 0, "False": 0}
_NUMBERS |= {"Inf": math.inf, "np.inf": math.inf, "np.e": math.e}
_WHOLE_COLUMN = ("mean", "sd", "min", "max", "sum", "median", "var", "length", "cumsum", "diff")


class Membership(NamedTuple):
    """The key of a column that is 1 where the data column `name` has one of the `labels`."""

    name: str
    labels: tuple[str, ...]


class Schedule(NamedTuple):
    """Where a dosing curve finds the doses."""

    subject: str
    time: Expr
    dose: Expr
    duration: Expr | None
    interval: Expr | None


class SelfStart(NamedTuple):
    """A use of a self-starting curve."""

    curve: Curve
    inputs: tuple[Expr, ...]
    parameters: tuple[Expr, ...]


@dataclass
class Translator:
    """Names are looked up in `define`, the parameters, the columns and `env`, in that order.

    With `parameters=None`, a name that is found nowhere becomes a parameter.
    """

    columns: Collection[str]
    env: Mapping[str, Any]
    define: Mapping[str, Syntax]
    parameters: Collection[str] | None = ()
    found: dict[str, Syntax] = field(default_factory=dict)  # the parameters met, and where
    self_starts: list[SelfStart] = field(default_factory=list)
    schedule: Schedule | None = None
    constant_in_subject: list[tuple[Syntax, Expr]] = field(default_factory=list)
    expanded: dict[str, Expr | None] = field(default_factory=dict)  # None while it is being expanded

    def __call__(self, node: Syntax, depth: int = 0) -> Expr:
        if depth > limits.FORMULA_DEPTH:
            raise node.error(f"The definitions nest more than {limits.FORMULA_DEPTH} levels deep.")

        def inner(arg: Syntax) -> Expr:
            return self(arg, depth + 1)

        if (name := column_name(node)) is not None:
            return self._name(name, node, inner)
        if node.kind == "number":
            return constant(node.value)
        if node.kind == "group":
            return inner(node.args[0])
        if node.kind == "sum":
            return total(-inner(a) if sign == "-" else inner(a) for sign, a in zip(node.keys, node.args, strict=True))
        if node.kind == "call":
            return self._call(node, inner)
        if node.kind == "string":
            raise node.error('Text can only be compared with a column, as in Sex == "Male".')
        return self._operator(node, inner)

    def data(self, node: Syntax) -> Expr:
        """An expression that may use only the data."""
        expression = self(node)
        if not expression.is_data:
            raise node.error(f"{node} must be computed from the data alone, with no parameter in it.")
        return expression

    def _name(self, name: str, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        if name in self.define:
            if name not in self.expanded:
                self.expanded[name] = None
                self.expanded[name] = inner(self.define[name])
            if (expression := self.expanded[name]) is None:
                raise node.error(f"{name!r} is defined in terms of itself. Break the cycle in `define`.")
            return expression
        if name not in (self.parameters or ()):
            if name in self.columns:
                return column(name)
            if name in self.env or name in _NUMBERS:
                value = self.env.get(name, _NUMBERS.get(name))
                if not isinstance(value, numbers.Real):
                    raise node.error(f"env[{name!r}] must be a single number. Put row values in the data.")
                return constant(float(value))
            if self.parameters is not None:
                raise self.unknown(name, node)
        self.found.setdefault(name, node)
        return parameter(name)

    def unknown(self, name: str, node: Syntax) -> FormulaError:
        close = nearest(name, [*self.columns, *(self.parameters or ()), *self.define, *self.env])
        if self.parameters:
            problem, remedy = "is neither a column nor a parameter", "Name it in `fixed`, or give it in `env`."
        else:
            problem = "is not a column of the data"
            remedy = f"The columns are {listing(list(self.columns), 8)}. " * bool(self.columns)
            remedy += "Add the column (reset_index brings one out of the index), or give a constant in `env`."
        return node.error(f"{name!r} {problem}. " + (f"Did you mean {close!r}?" if close else remedy))

    def _operator(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        symbol = node.value
        if len(node.args) == 1 and symbol != "~":
            operand = inner(node.args[0])
            return -operand if symbol == "-" else operand == 0 if symbol == "!" else operand
        if symbol in ("==", "!=", "%in%"):
            left, right = sorted(node.args, key=lambda arg: arg.kind == "string" and symbol != "%in%")
            choices = right.args if symbol == "%in%" and right.is_call("c") else (right,)
            if any(choice.kind == "string" for choice in choices):
                name = self.column(left)
                member = column(Membership(name, tuple(str(choice.value) for choice in choices)))
                return 1 - member if symbol == "!=" else member
            if symbol == "%in%":
                return total(inner(left) == inner(choice) for choice in choices) > 0
        if symbol not in OPERATORS:
            raise node.error(f"`{symbol}` has no meaning in an arithmetic expression.")
        return OPERATORS[symbol](inner(node.args[0]), inner(node.args[1]))

    def column(self, node: Syntax) -> str:
        """The name of the column that `node` must be."""
        name = column_name(node.bare())
        if name is None:
            raise node.error("The name of a column is needed here.")
        if name not in self.columns:
            raise self.unknown(name, node)
        return name

    def _call(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        if callable(self.env.get(node.value)):
            return user_function.call(node.value, self.env[node.value], [inner(a) for a in node.args], node.keys)
        name = node.value.removeprefix("np.").removeprefix("numpy.")
        if name in FUNCTIONS:
            function = FUNCTIONS[name]
            bound = node.bind(function.arguments, function.required)
            return function.build(**{key: inner(arg) for key, arg in bound.items()})
        if name in FOLDS:
            if not node.args or any(node.keys):
                raise node.error(f"{name} takes one or more arguments, with no names.")
            return FOLDS[name](*map(inner, node.args))
        if name in CURVES:
            curve = CURVES[name]
            names = curve.inputs + curve.parameters
            bound = node.bind(names, len(names))
            args = tuple(inner(bound[key]) for key in names)
            self.self_starts.append(SelfStart(curve, args[: len(curve.inputs)], args[len(curve.inputs) :]))
            return curve.build(*args)
        if name in COMPARTMENTS:
            return self._dosing(node, inner)
        if name in _WHOLE_COLUMN:
            remedy = "Compute it first, and pass it as a column or in `env`. For row-wise limits use pmin or pmax."
        elif close := nearest(name, [*FUNCTIONS, *FOLDS, *CURVES, *COMPARTMENTS, *self.env]):
            remedy = f"Did you mean {close!r}? A function of your own goes in `env`."
        else:
            remedy = "A function of your own goes in `env`."
        raise node.error(f"{node.value!r} is not a function that can be used here. {remedy}")

    def _dosing(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        model = COMPARTMENTS[node.value.rpartition(".")[2]]
        bound = node.bind(model.arguments, len(model.arguments) - (model.arguments[-1] == "interval"))
        bound.pop("conc", None)  # only marks the observation rows, which the response does already
        subject = self.column(bound.pop("Subject"))
        time, dose = self.data(bound.pop("time")), self.data(bound.pop("dose"))
        duration, interval = (self.data(bound.pop(k)) if k in bound else None for k in ("duration", "interval"))
        schedule = Schedule(subject, time, dose, duration, interval)
        if self.schedule and len({self.schedule, schedule}) > 1:
            raise node.error("All dosing curves of a model must read the same subject, time and dose columns.")
        self.schedule = schedule
        values = {key: inner(arg) for key, arg in bound.items()}
        if model.needs_constant_parameters:
            self.constant_in_subject += [(node, value) for value in values.values()]
        doses = DOSES if duration is not None else DOSES._replace(duration=ZERO, rate=ZERO)
        return model.build(doses if interval is not None else doses._replace(interval=ZERO), **values)
