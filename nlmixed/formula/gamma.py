"""The gamma function's relatives, from Stirling's formula. Its rest S is one vector instruction in every derivative."""

from __future__ import annotations

import math

from nlmixed.formula.expression import Expr, apply, log, select
from nlmixed.formula.operations import STIRLING_SHIFT


def _rest(x: Expr, order: int = 0) -> Expr:
    return apply("stirling", x, value=order)


def log_gamma(x: Expr) -> Expr:
    """For a positive x. A function of the data is computed once, so it is left to SciPy."""
    if x.is_data:
        return apply("lgamma", x)
    shifted = x + STIRLING_SHIFT
    return (shifted - 0.5) * log(shifted) - shifted + (_rest(x) + math.log(2 * math.pi) / 2)


def log_rising(a: Expr, count: Expr) -> Expr:
    """lgamma(a + count) - lgamma(a). That difference loses its digits as the overdispersion vanishes and a grows."""
    shifted = a + STIRLING_SHIFT
    leading = (shifted - 0.5) * apply("log1p", count / shifted) + count * (log(shifted + count) - 1)
    return leading + (_rest(a + count) - _rest(a))


def log_multisets(size: Expr, count: Expr) -> Expr:
    """lgamma(size + count) - lgamma(size) - lgamma(count + 1), with its digits whichever of the two is huge."""
    of_size = size + STIRLING_SHIFT
    of_count = count + (1 + STIRLING_SHIFT)
    leading = (of_size - 0.5) * apply("log1p", count / of_size)
    leading += (of_count - 0.5) * apply("log1p", (size - 1) / of_count)
    leading -= (STIRLING_SHIFT + 0.5) * log(of_size + count)
    of_data = 1 + STIRLING_SHIFT - math.log(2 * math.pi) / 2 - _rest(count + 1)
    return leading + (_rest(size + count) - _rest(size)) + of_data


def trigamma(x: Expr) -> Expr:
    """A negative argument is reflected."""
    is_positive = x > 0
    z = select(is_positive, x, 1 - x)
    inverse = 1 / (z + STIRLING_SHIFT)
    value = inverse * (1 + 0.5 * inverse) + _rest(z, 2)
    return select(is_positive, value, (math.pi / apply("sin", select(is_positive, 0, math.pi * x))) ** 2 - value)
