"""The condition of `subset`, under R's logic: NA | TRUE is true, NA & FALSE is false, and NA %in% x is false."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlmixed.design.columns import Columns, TableReader
from nlmixed.design.table import Table
from nlmixed.formula.expression import Expr, column
from nlmixed.formula.syntax import Syntax, column_name
from nlmixed.formula.translate import Translator
from nlmixed.formula.unknown import Mask, unknown_rows

_CONNECTIVES = ("&", "&&", "|", "||", "!")


class Truth(NamedTuple):
    """Where neither holds, the value is R's NA."""

    is_true: Mask
    is_false: Mask


def conjuncts(node: Syntax) -> list[Syntax]:
    """The parts between `&`s."""
    node = node.bare()
    return [part for arg in node.args for part in conjuncts(arg)] if node.is_operator("&", "&&") else [node]


class Conditions(Translator):
    """Evaluates conditions on a table: the `fitted` one, or other data.

    `%in%` and `is.na` are never NA, so each is computed where it is met, and stands as a column from there on.
    """

    def __init__(self, model: Translator, fitted: Table, table: Table) -> None:
        functions = model.functions if table is fitted else []
        super().__init__(model.columns, model.env, model.define, (), TableReader(fitted), functions=functions)
        self.rows = Columns(table, is_new=table is not fitted, allows_infinity=True)

    def truth(self, node: Syntax) -> Truth:
        condition = self.data(node)
        is_known = ~unknown_rows(condition, self.rows.array)
        is_true = is_known & (self.rows.array(condition) != 0)
        return Truth(is_true, is_known & ~is_true)

    def is_number(self, node: Syntax) -> bool:
        """Whether it has values that a condition cannot have."""
        values = self.rows.array(self.data(node))
        return not np.all((values == 0) | (values == 1) | np.isnan(values))

    def require_condition(self, node: Syntax) -> None:
        """R takes numbers for the rows to keep or drop. Here a constant would be true, and keep them all."""
        node = node.bare()
        if node.kind == "number" or self.data(node).op == "constant" and self.is_number(node):
            raise node.error(
                f"`subset` takes a condition, such as 'age > 8', and {node} is a number. To pick rows by their "
                "numbers, select them from the frame."
            )
        self._refuse_numbers_as_operands(node)

    def _refuse_numbers_as_operands(self, node: Syntax) -> None:
        for operand in map(Syntax.bare, node.args if node.is_operator(*_CONNECTIVES) else ()):
            if operand.kind == "number" and operand.value not in (0, 1):
                raise operand.error(f"{operand} is always true. For several values write x %in% c(...).")
            self._refuse_numbers_as_operands(operand)

    def _operator(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        expression = super()._operator(node, inner)
        if not node.is_operator("%in%"):
            return expression
        return self._known((self.rows.array(expression) != 0) & ~unknown_rows(expression, self.rows.array))

    def _call(self, node: Syntax, inner: Callable[[Syntax], Expr]) -> Expr:
        if not node.is_call("is.na"):
            return super()._call(node, inner)
        argument = node.bind(["x"], 1)["x"]
        name = column_name(self.unaliased(argument).bare())
        if name is not None and name in self.columns:
            return self._known(self.rows.table.is_missing(name))
        return self._known(unknown_rows(inner(argument), self.rows.array))

    def _known(self, is_true: Mask) -> Expr:
        key = ("known", len(self.rows.given))
        self.rows.given[key] = np.broadcast_to(is_true, self.rows.size).astype(float)
        return column(key)
