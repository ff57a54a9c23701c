"""R's third truth value: the rows in which an expression rests on a value that is missing or undefined.

The kernels' comparisons know only true and false, so such rows must be found before they get there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nlmixed.formula.expression import Expr, nodes_in_order

Mask = NDArray[np.bool_]
_CONDITIONS = ("less", "less_equal", "equal", "select")
_PARTIAL = ("div", "pow", "sqrt", "log", "log1p", "asin", "acos", "digamma", "qnorm", "call")


@lru_cache(maxsize=256)
def can_hide_nan(root: Expr) -> bool:
    """Whether it has both a condition and a function of the data that can be undefined."""
    if not root.args:
        return False
    nodes = nodes_in_order([root])
    return any(node.op in _CONDITIONS for node in nodes) and any(node.is_data and node.op in _PARTIAL for node in nodes)


def unknown_rows(root: Expr, values: Callable[[Expr], NDArray[np.float64]]) -> Mask:
    """`values` reads a data expression. A branch that is not taken does not count, so NA & FALSE is known."""
    unknown: dict[Expr, Mask] = {}
    for node in nodes_in_order([root]):
        of_args = [unknown[arg] for arg in node.args]
        if node.op == "select":
            found = _of_choice(node, of_args, values)
        else:
            found = np.logical_or.reduce(np.broadcast_arrays(False, *of_args))
        if node.is_data and node.op != "constant":
            found = found | np.isnan(values(node))
        unknown[node] = found
    return unknown[root]


def _of_choice(node: Expr, of_args: list[Mask], values: Callable[[Expr], NDArray[np.float64]]) -> Mask:
    condition, yes, no = node.args
    in_condition, in_yes, in_no = of_args
    if not condition.is_data:  # the parameters choose the branch
        return in_condition | in_yes & in_no
    is_alike = np.False_
    if yes.is_data and no.is_data:
        is_alike = (values(yes) == values(no)) & ~in_yes & ~in_no
    return np.where(in_condition, ~is_alike, np.where(values(condition) != 0, in_yes, in_no))
