"""What a user's function is given in place of a number, to learn what it computes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NoReturn

from nlmixed.formula.expression import TRACED, Expr, constant


def _traced(operation: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Symbol:
        return self.applied(operation, (*others, self) if is_reflected else (self, *others))

    return method


class Symbol:
    """Arithmetic on it builds an expression. Any other use asks for its value or type, and is added to `questions`.

    The function may catch the error that follows, or get none, as from `dict.get`. It then goes on along a path
    that some numbers would not take.
    """

    __slots__ = ("_expression", "_questions")

    def __init__(self, expression: Expr, questions: list[str]) -> None:
        self._expression = expression
        self._questions = questions

    def applied(self, operation: Callable[..., Any], operands: tuple[Any, ...]) -> Symbol:
        try:
            return Symbol(operation(*map(expression_of, operands)), self._questions)
        except Exception:
            self._questions.append("operand")
            raise

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        self._questions.append("value")
        raise TypeError("a symbol has no value")

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("__array"):  # NumPy looks for its protocols
            self._questions.append(name)
        raise AttributeError(name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` reads this when the type itself does not match."""
        self._questions.append("type")
        return Symbol

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Symbol:
        if method != "__call__":
            self._refuse()
        return self.__array_function__(ufunc, (), args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Symbol:
        if options or function.__name__ not in TRACED:
            self._refuse()
        return self.applied(TRACED[function.__name__], args)

    __add__ = _traced(operator.add)
    __sub__ = _traced(operator.sub)
    __mul__ = _traced(operator.mul)
    __truediv__ = _traced(operator.truediv)
    __pow__ = _traced(operator.pow)
    __radd__ = _traced(operator.add, is_reflected=True)
    __rsub__ = _traced(operator.sub, is_reflected=True)
    __rmul__ = _traced(operator.mul, is_reflected=True)
    __rtruediv__ = _traced(operator.truediv, is_reflected=True)
    __rpow__ = _traced(operator.pow, is_reflected=True)
    __neg__ = _traced(operator.neg)
    __abs__ = _traced(operator.abs)
    __eq__ = _traced(operator.eq)
    __ne__ = _traced(operator.ne)
    __lt__ = _traced(operator.lt)
    __le__ = _traced(operator.le)
    __gt__ = _traced(operator.gt)
    __ge__ = _traced(operator.ge)

    __hash__ = __bool__ = __float__ = __int__ = __index__ = __array__ = __str__ = __format__ = _refuse
    __round__ = __trunc__ = __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _refuse
    __and__ = __rand__ = __or__ = __ror__ = __invert__ = __iter__ = _refuse


def expression_of(value: Any) -> Expr:
    return value._expression if type(value) is Symbol else constant(value)
