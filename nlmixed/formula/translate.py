"""A syntax tree to an expression: the one place where names get their meaning."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from nlmixed import limits
from nlmixed.errors import FormulaError, listing, nearest
from nlmixed.formula import tracing
from nlmixed.formula.array_function import Array, ArrayFunction
from nlmixed.formula.compartments import COMPARTMENTS, DOSES
from nlmixed.formula.curves import CURVES, Convention, Curve
from nlmixed.formula.dynamics import Mark, state_variable, variable
from nlmixed.formula.expression import ZERO, Expr, column, constant, parameter, total
from nlmixed.formula.functions import FOLDS, FUNCTIONS, FUNCTIONS_OF_VERSION_1, OPERATORS
from nlmixed.formula.keys import Membership, Position
from nlmixed.formula.labels import spelling
from nlmixed.formula.splines import SPLINES, Pieces, SplineUse, at_zero, combination
from nlmixed.formula.syntax import Syntax, column_name

_NUMBERS = {"pi": math.pi, "np.pi": math.pi, "TRUE": 1, "True": 1, "FALSE": 0, "False": 0}
_NUMBERS |= {"Inf": math.inf, "np.inf": math.inf, "np.e": math.e}
_WHOLE_COLUMN = ("mean", "sd", "min", "max", "sum", "median", "var", "length", "cumsum", "diff")
_TO_NUMBER = ("as.numeric", "as.double", "as.integer")
_TO_FACTOR = ("factor", "as.factor", "ordered")
_RISING = ("<", "<=")
_FALLING = (">", ">=")
_COMPARISONS = (*_RISING, *_FALLING, "==", "!=")
_SPLINE_EXAMPLE = "ns(x - b, df = 3) %*% c(s1, s2, s3)"
_LONGEST_RANGE = 1000  # of `a:b` after %in%, which becomes that many comparisons


class DataReader(Protocol):
    """The little of the data on which a formula's meaning depends."""

    def is_categorical(self, name: str) -> bool: ...

    def holds_labels(self, name: str) -> bool: ...

    def levels(self, name: str, drops_unused: bool) -> tuple[Any, ...]: ...

    def values(self, expression: Expr) -> Array | None: ...

    def spline(self, call: Syntax, env: Mapping[str, Any], x: Expr) -> Pieces: ...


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
    """Names are looked up in `define`, the states, the parameters, the columns and `env`, in that order.

    With `parameters=None`, a name that is found nowhere becomes a parameter.
    """

    columns: Collection[str]
    env: Mapping[str, Any]
    define: Mapping[str, Syntax]
    parameters: Collection[str] | None = ()
    reader: DataReader | None = None
    as_version_1: bool = False  # see Specification
    functions: list[ArrayFunction] = field(default_factory=list)  # the user's own that have been called
    found: dict[str, Syntax] = field(default_factory=dict)  # the parameters met, and where
    self_starts: list[SelfStart] = field(default_factory=list)
    conventions: list[Convention] = field(default_factory=list)
    splines: list[SplineUse] = field(default_factory=list)
    schedule: Schedule | None = None
    states: Sequence[str] = ()  # of differential equations, which it gives as their variables
    constant_in_subject: list[tuple[Syntax, Expr]] = field(default_factory=list)
    dosing_parameters: list[tuple[Syntax, Expr]] = field(default_factory=list)  # the others, which may change
    of_data: dict[Syntax, Expr] = field(default_factory=dict)  # what `data` has given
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

    def with_parameters(self, parameters: Collection[str]) -> Translator:
        """One that starts afresh, but shares the list of functions."""
        return Translator(
            self.columns, self.env, self.define, parameters, self.reader, self.as_version_1, self.functions
        )

    def data(self, node: Syntax) -> Expr:
        """An expression that may use only the data."""
        expression = self(node)
        if not expression.is_data:
            raise node.error(f"{node} must be computed from the data alone, with no parameter in it.")
        self.of_data[node] = expression
        return expression

    def columns_in(self, nodes: Iterable[Syntax]) -> list[str]:
        """The columns that these formulas mention, through `define` too."""
        found: set[str] = set()
        waiting = list(nodes)
        while waiting:
            names = waiting.pop().names - found
            found |= names
            waiting += [self.define[name] for name in names & self.define.keys()]
        return [name for name in self.columns if name in found]

    def unaliased(self, node: Syntax) -> Syntax:
        """The column of labels, or the factor(...), that a name in `define` or an I(...) stands for. Else the node."""
        if self.reader is None or self.as_version_1:
            return node
        meant = node.bare()
        for _ in range(limits.FORMULA_DEPTH):  # a cycle is refused when it is translated
            name = column_name(meant)
            if name is not None and name in self.define:
                meant = self.define[name].bare()
            elif meant.is_call("I") and len(meant.args) == 1 and "I" not in self.env:
                meant = meant.args[0].bare()
            elif name is not None and self._is_column(name):
                return meant if self.reader.holds_labels(name) else node
            else:
                return meant if meant.is_call(*_TO_FACTOR) and meant.value not in self.env else node
        return node

    def _is_column(self, name: str) -> bool:
        return name in self.columns and name not in (self.parameters or ())

    def _name(self, name: str, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        if name in self.define:
            if name not in self.expanded:
                self.expanded[name] = None
                self.expanded[name] = inner(self.define[name])
            if (expression := self.expanded[name]) is None:
                raise node.error(f"{name!r} is defined in terms of itself. Break the cycle in `define`.")
            return expression
        if name in self.states:
            return state_variable(self.states.index(name))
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
        close = nearest(name, [*self.columns, *(self.parameters or ()), *self.states, *self.define, *self.env])
        if self.parameters:
            problem = "is neither a column nor a parameter"
            remedy = "Name it in `fixed`, or give it in `env`."
        else:
            problem = "is not a column of the data"
            remedy = f"The columns are {listing(list(self.columns), 8)}. " if self.columns else ""
            remedy += "Add the column (reset_index brings one out of the index), or give a constant in `env`."
        return node.error(f"{name!r} {problem}. " + (f"Did you mean {close!r}?" if close else remedy))

    def _operator(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        symbol = node.value
        if len(node.args) == 1 and symbol != "~":
            operand = inner(node.args[0])
            return -operand if symbol == "-" else operand == 0 if symbol == "!" else operand
        if symbol in _COMPARISONS and node.args[0].is_operator(*_COMPARISONS) and not self.as_version_1:
            return self._chain(node, inner)
        if symbol in ("==", "!=", "%in%") and (member := self._membership(node, inner)) is not None:
            return 1 - member if symbol == "!=" else member
        if symbol == "%*%":
            return self._spline(node, inner)
        if symbol not in OPERATORS:
            raise node.error(f"`{symbol}` has no meaning in an arithmetic expression.")
        return OPERATORS[symbol](inner(node.args[0]), inner(node.args[1]))

    def _membership(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr | None:
        """Whether one side is among the values on the other. None for a plain comparison of two numbers."""
        left, right = node.args
        is_list = node.value == "%in%"
        if left.kind == "string" and right.kind != "string" and not is_list:
            left, right = right, left
        choices = _listed(right) if is_list else (right,)
        if any(choice.kind == "string" for choice in choices):
            labels = tuple(self._label(choice, inner) for choice in choices)
            return column(Membership(self.column(_without_conversion(self.unaliased(left))), labels))
        if not is_list:
            return None
        self._refuse_columns_as_choices(node, choices, inner)
        return total(inner(left) == inner(choice) for choice in choices) > 0

    def _label(self, choice: Syntax, inner: Callable[[Syntax], Expr]) -> str:
        if choice.kind == "string":
            return str(choice.value)
        number = inner(choice)
        if number.op != "constant" and not self.as_version_1:
            raise choice.error(f"A list of labels can hold only text and numbers. If {choice} is a label, quote it.")
        return spelling(number.value)

    def _spline(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        """`ns(x, ...) %*% c(s1, s2, ...)`, where x may hold parameters."""
        call, listed = (arg.bare() for arg in node.args)
        if not call.is_call(*SPLINES) or call.value in self.env or self.reader is None:
            raise node.error(f"`%*%` needs ns(...) or bs(...) on its left, in a curve: {_SPLINE_EXAMPLE}.")
        if not listed.is_call("c"):
            raise listed.error(f"List the spline's coefficients, as in {_SPLINE_EXAMPLE}.")
        named = [arg for key, arg in zip(call.keys, call.args, strict=True) if key == "x"]
        unnamed = [arg for key, arg in zip(call.keys, call.args, strict=True) if key is None]
        if not named + unnamed:
            raise call.error(f"The argument 'x' is missing. Write {_SPLINE_EXAMPLE}.")
        x = inner((named + unnamed)[0])
        pieces = self.reader.spline(call, self.env, at_zero(x))
        size = pieces.terms.shape[2]
        if len(listed.args) != size:
            raise listed.error(
                f"This spline has {size} columns, and so needs {size} coefficients, not {len(listed.args)}."
            )
        value, use = combination(x, pieces, [inner(arg) for arg in listed.args])
        self.splines.append(use)
        return value

    def _refuse_columns_as_choices(
        self, node: Syntax, choices: Iterable[Syntax], inner: Callable[[Syntax], Expr]
    ) -> None:
        """Among terms `a %in% b` is a nesting, and in R's arithmetic it searches all of b. Neither compares a row."""
        for choice in () if self.as_version_1 else choices:
            if self.columns_in([choice]) and inner(choice).is_data:
                left, right = node.args
                raise node.error(
                    f"Here `%in%` needs a list of values on its right. For the groups of {left} within {right} write "
                    f"{right}:{left}. To compare two columns use `==`."
                )

    def _chain(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        """`a < x < b` means between, as in Python. R has no such expression."""
        earlier = node.args[0]
        symbols = {earlier.value, node.value}
        if not (symbols <= set(_RISING) or symbols <= set(_FALLING)):
            raise node.error("These comparisons cannot be chained. Join them with `&`, as in a < x & x == b.")
        return OPERATORS["&"](inner(earlier), OPERATORS[node.value](inner(earlier.args[1]), inner(node.args[1])))

    def column(self, node: Syntax) -> str:
        """The name of the column that `node` must be."""
        name = column_name(self.unaliased(node).bare())
        if name is None:
            raise node.error("The name of a column is needed here.")
        if name not in self.columns:
            raise self.unknown(name, node)
        return name

    def _call(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        if callable(self.env.get(node.value)):
            function = ArrayFunction(node.value, self.env[node.value], node.keys)
            return self.user_call(function, [inner(arg) for arg in node.args])
        name = node.value.removeprefix("np.").removeprefix("numpy.")
        if name in _TO_NUMBER and (number := self._labels_as_numbers(name, node, inner)) is not None:
            return number
        if name in FUNCTIONS:
            builtin = (FUNCTIONS_OF_VERSION_1 if self.as_version_1 else FUNCTIONS)[name]
            bound = node.bind(builtin.arguments, builtin.required)
            return builtin.build(**{key: inner(arg) for key, arg in bound.items()})
        if name in FOLDS:
            if not node.args or any(node.keys):
                raise node.error(f"{name} takes one or more arguments, with no names.")
            return FOLDS[name](*map(inner, node.args))
        if name in CURVES:
            return self._self_starting(CURVES[name], node, inner)
        if name in COMPARTMENTS:
            return self._dosing(node, inner)
        if name in ("tad", "podo") and self.states:
            return self._last_dose(node)
        raise node.error(f"{node.value!r} is not a function that can be used here. {self._function_remedy(name)}")

    def _labels_as_numbers(self, name: str, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr | None:
        """as.numeric of a factor, or of its text. None if the argument is neither."""
        if len(node.args) != 1 or self.as_version_1:
            return None
        (argument,) = node.args
        if (position := self._position(self.unaliased(argument).bare())) is not None:
            return position
        if argument.is_call("as.character"):
            return FUNCTIONS[name].build(x=inner(_without_conversion(argument)))
        return None

    def _self_starting(self, curve: Curve, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        names = curve.inputs + curve.parameters
        bound = node.bind(names, len(names))
        inputs = tuple(inner(bound[key]) for key in curve.inputs)
        parameters = tuple(inner(bound[key]) for key in curve.parameters)
        self.self_starts.append(SelfStart(curve, inputs, parameters))
        if curve.convention:
            self.conventions.append(curve.convention(*parameters))
        return curve.build(*inputs, *parameters)

    def _function_remedy(self, name: str) -> str:
        if name in _WHOLE_COLUMN:
            return "Compute it first, and pass it as a column or in `env`. For row-wise limits use pmin or pmax."
        if name in (*SPLINES, "rowSums", "drop"):
            return f"A spline is a term of a linear formula, or in a curve has its coefficients: {_SPLINE_EXAMPLE}."
        if name == "is.na":
            return "It can stand only in `subset`. To keep rows that lack a value, fill the column in first."
        if close := nearest(name, [*FUNCTIONS, *FOLDS, *CURVES, *COMPARTMENTS, *self.env]):
            return f"Did you mean {close!r}? A function of your own goes in `env`."
        return "A function of your own goes in `env`."

    def user_call(self, function: ArrayFunction, args: list[Expr]) -> Expr:
        self.functions.append(function)
        if self.as_version_1:
            return tracing.call(function, args, None)
        return tracing.call(function, args, self.reader.values if self.reader else lambda expression: None)

    def _position(self, node: Syntax) -> Expr | None:
        """The number of a factor's level, which is what R makes of a factor. None if the node is no factor."""
        is_declared = node.is_call(*_TO_FACTOR) and len(node.args) == 1
        name = column_name(self.unaliased(node.args[0]).bare() if is_declared else node)
        if self.reader is None or name is None or not self._is_column(name):
            return None
        if not (is_declared or self.reader.is_categorical(name)):
            return None
        return column(Position(name, self.reader.levels(name, drops_unused=is_declared)))

    def _last_dose(self, node: Syntax) -> Expr:
        """rxode2's names: the time after a dose and its amount, of any state or of one."""
        source = node.bind(("state",)).get("state")
        name = None if source is None else column_name(source) or source.value
        if source is not None and name not in self.states:
            raise source.error(f"{node.value} takes one of the states {listing(self.states, 10)}, or nothing.")
        return variable(Mark(-1 if name is None else self.states.index(name), node.value == "podo"))

    def _dosing(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        model = COMPARTMENTS[node.value.rpartition(".")[2]]
        bound = node.bind(model.arguments, len(model.arguments) - (model.arguments[-1] == "interval"))
        bound.pop("conc", None)  # only marks the observation rows, which the response does already
        subject = self.column(bound.pop("Subject"))
        time = self.data(bound.pop("time"))
        dose = self.data(bound.pop("dose"))
        duration, interval = (self.data(bound.pop(k)) if k in bound else None for k in ("duration", "interval"))
        schedule = Schedule(subject, time, dose, duration, interval)
        if self.schedule and len({self.schedule, schedule}) > 1:
            raise node.error("All dosing curves of a model must read the same subject, time and dose columns.")
        self.schedule = schedule
        values = {key: inner(arg) for key, arg in bound.items()}
        if model.convention:
            self.conventions.append(model.convention(**values))
        uses = self.constant_in_subject if model.needs_constant_parameters else self.dosing_parameters
        uses += [(node, value) for value in values.values()]
        doses = DOSES if duration is not None else DOSES._replace(duration=ZERO, rate=ZERO)
        return model.build(doses if interval is not None else doses._replace(interval=ZERO), **values)


def _without_conversion(node: Syntax) -> Syntax:
    """A column has the same labels as a factor and as text."""
    node = node.bare()
    return node.args[0] if node.is_call("as.character", *_TO_FACTOR) and len(node.args) == 1 else node


def _listed(node: Syntax) -> tuple[Syntax, ...]:
    """The values after %in%: one, c(...) or a range of whole numbers."""
    node = node.bare()
    if node.is_call("c"):
        return tuple(choice for arg in node.args for choice in _listed(arg))
    if node.is_operator(":") and all(arg.kind == "number" and arg.value % 1 == 0 for arg in node.args):
        first, last = sorted(int(arg.value) for arg in node.args)
        if last - first < _LONGEST_RANGE:
            return tuple(Syntax("number", float(value)) for value in range(first, last + 1))
    return (node,)
