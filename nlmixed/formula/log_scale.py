"""Whether a parameter is a logarithm, so that its random effect is a log-normal factor."""

from __future__ import annotations

from collections.abc import Sequence

from nlmixed.formula.expression import Expr, nodes_in_order, parameter


def is_logarithm(name: str, curves: Sequence[Expr], of_either_sign: bool = False) -> bool:
    """Whether the curves read it only as exp(name + ...). With `of_either_sign`, a logit is one too."""
    sums = {parameter(name)}
    for node in nodes_in_order(curves):
        is_read = [arg in sums for arg in node.args]
        is_sum = node.op in (("add", "sub", "neg") if of_either_sign else ("add",)) and sum(is_read) == 1
        if is_sum or node.op == "sub" and is_read == [True, False]:
            sums.add(node)
        elif any(is_read) and node.op != "exp":
            return False
    return sums.isdisjoint(curves)
