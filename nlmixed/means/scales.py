"""The way back from the scale of the model to that of the response: through the link, then the formula's left side."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nlmixed.core.space import Array
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.design import Design
from nlmixed.errors import UnsupportedError
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ONE, TRACED, Expr, apply, evaluate, exp, log, parameter
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Binomial
from nlmixed.structures.latent import Cumulative
from nlmixed.structures.standard import log_cauchy_cdf

_ETA = parameter("eta")


def _positive(x: Expr) -> Expr:
    return TRACED["maximum"](x, 0)


# What each step does, given its number. A value outside a step's range goes to the nearest end.
_STEPS: dict[str, Callable[[Expr, float], Expr]] = {
    "shift": lambda x, number: x + number,
    "times": lambda x, number: x * number,
    "power": lambda x, number: _positive(x) ** number,
    "exp": lambda x, _: exp(x),
    "log": lambda x, _: log(_positive(x)),
    "sin": lambda x, _: apply("sin", TRACED["clip"](x, -math.pi / 2, math.pi / 2)),
    "expit": lambda x, _: TRACED["expit"](x),
    "pnorm": lambda x, _: TRACED["ndtr"](x),
    "pcauchy": lambda x, _: exp(log_cauchy_cdf(x)),
    "gompertz": lambda x, _: -apply("expm1", -exp(x)),
}


class Step(NamedTuple):
    kind: str
    number: float = 0.0


# By the name of a link, or of a transformation that the user declares.
INVERSES: dict[str, tuple[Step, ...]] = {
    "identity": (),
    "log": (Step("exp"),),
    "log2": (Step("times", math.log(2)), Step("exp")),
    "log10": (Step("times", math.log(10)), Step("exp")),
    "sqrt": (Step("power", 2),),
    "inverse": (Step("power", -1),),
    "1/mu^2": (Step("power", -0.5),),
    "logit": (Step("expit"),),
    "probit": (Step("pnorm"),),
    "cloglog": (Step("gompertz"),),
    "loglog": (Step("times", -1), Step("exp"), Step("times", -1), Step("exp")),
    "cauchit": (Step("pcauchy"),),
}
_UNDONE_BY = {
    "log": (Step("exp"),),
    "log1p": (Step("exp"), Step("shift", -1)),
    "sqrt": (Step("power", 2),),
    "exp": (Step("log"),),
    "neg": (Step("times", -1),),
    "asin": (Step("sin"),),
    "qnorm": (Step("pnorm"),),
}


@dataclass(frozen=True)
class Scale:
    quantity: str = ""  # what the values on this scale are, such as "log(y)"
    name: str = ""  # of the scale. Empty if it is the response's own
    response: str = ""  # what the values are once they are taken back
    steps: tuple[Step, ...] = ()  # that take them back
    is_reversible: bool = True

    def kept(self) -> Scale:
        """For differences and slopes, which cannot be taken back as a mean is."""
        return Scale(self.quantity, self.name, self.quantity, (), is_reversible=not self.name)

    def undone(self) -> Scale:
        """For values that have been taken back."""
        return Scale(self.response, "", self.response)

    def undo(self, eta: Expr) -> Expr:
        for kind, number in self.steps:
            eta = _STEPS[kind](eta, number)
        return eta

    def back(self, values: Array) -> Array:
        return np.where(np.isnan(values), np.nan, evaluate(self.undo(_ETA), lambda _: values))

    def slope(self, values: Array) -> Array:
        """The derivative of `back`."""
        return np.broadcast_to(evaluate(gradient(self.undo(_ETA), [_ETA])[0], lambda _: values), values.shape)

    def require_reversible(self) -> None:
        if not self.is_reversible:
            raise UnsupportedError(
                f"These values cannot be taken back from the {self.name} scale. Keep them on it. If they are means "
                "and the transformation is a known one, name it in `tran`. If they are contrasts, call regrid() on "
                "the means. If they are slopes, give emtrends type='response'."
            )

    def of_differences(self) -> tuple[Scale, Literal["ratio", "odds ratio"]] | None:
        """The scale on which a difference is a ratio. That needs a response, or its odds, of the form c exp(a eta)."""
        rate = 1.0
        for k, (kind, number) in enumerate(self.steps):
            later = self.steps[k + 1 :]
            if kind in ("exp", "expit") and all(step.kind == "times" for step in later):
                steps = (Step("times", rate), Step("exp"))
                return replace(self, steps=steps), "ratio" if kind == "exp" else "odds ratio"
            if kind not in ("shift", "times"):
                break
            rate *= number if kind == "times" else 1
        return None


def declared(quantity: str, name: str) -> Scale:
    """Of a quantity that the user says is on the scale of this name."""
    if name == "identity":
        return Scale(quantity, "", quantity)
    return Scale(quantity, name, f"back-transformed {quantity}", INVERSES[name])


def of_outcome(design: Design, k: int) -> Scale:
    outcome = design.spec.outcomes[k]
    if isinstance(outcome.family, WrittenOut):
        raise UnsupportedError("loglik(...) has no mean. For the means of one of its parameters give `param`.")
    if isinstance(outcome.family, Cumulative):
        return Scale(f"latent {outcome.name}", "latent", is_reversible=False)
    if outcome.censoring:  # its y has been cut off at the limits
        inner = _of_left_side(outcome.name, design.translator.data(outcome.response), design.view([k]))
    elif isinstance(outcome.family, Binomial):  # its left side only says what a success is
        left = outcome.response.bare()
        inner = declared(f"probability of {left.args[0] if left.is_call('cbind') else outcome.name}", "identity")
    else:
        inner = _of_left_side(outcome.name, design.responses[k].y, design.view([k]))
    if not outcome.is_linked:
        meaning = outcome.family._linked_quantity
        meaning = "{} outside the zero part" if outcome.zero is not None and meaning == "{}" else meaning
        inner = replace(inner, quantity=meaning.format(inner.quantity), response=meaning.format(inner.response))
    link = outcome.family.link
    if link == "identity":
        return inner
    quantity = f"{link}({inner.quantity})"
    steps = INVERSES.get(link, ()) + inner.steps
    is_reversible = inner.is_reversible and link in INVERSES
    return Scale(quantity, quantity if inner.name else link, inner.response, steps, is_reversible)


def _of_left_side(text: str, y: Expr, rows: Columns) -> Scale:
    """What is left once the transformations are undone must be a column, or a quantity such as y / baseline."""
    steps, rest = _peeled(y, rows)
    names = names_in([rest])
    if rest.args and len(names) == 1:
        return Scale(text, text, text, (), is_reversible=False)
    if all(step.kind in ("shift", "times") for step in steps):  # other units are no other scale
        return declared(text, "identity")
    return Scale(text, text, f"back-transformed {text}" if rest.args else names[0], steps)


def _peeled(node: Expr, rows: Columns) -> tuple[tuple[Step, ...], Expr]:
    """The steps that undo an expression's outer operations, and the operand that they arrive at."""
    steps: tuple[Step, ...] = ()
    while (found := _outermost(node, rows)) is not None:
        steps += found[0]
        node = found[1]
    return steps, node


def _outermost(node: Expr, rows: Columns) -> tuple[tuple[Step, ...], Expr] | None:
    if node.op == "log" and (odds := node.args[0]).op == "div" and odds.args[1] is ONE - odds.args[0]:
        return INVERSES["logit"], odds.args[0]
    if node.op in _UNDONE_BY:
        return _UNDONE_BY[node.op], node.args[0]
    base, power = _as_power(node)
    if base is not node:
        return ((Step("power", 1 / power),), base) if (rows.array(base) >= 0).all() else None
    return _arithmetic(node) if node.op in ("add", "sub", "mul", "div") else None


def _arithmetic(node: Expr) -> tuple[tuple[Step, ...], Expr] | None:
    """Undoes an operation with a number. A product always has its number on the left."""
    left, right = node.args
    if right.op == "constant":
        undoing = {"add": Step("shift", -right.value), "sub": Step("shift", right.value)}
        return (undoing.get(node.op, Step("times", right.value)),), left
    if left.op != "constant":
        return None
    if node.op in ("mul", "div"):
        return (Step("times", 1 / left.value),), right if node.op == "mul" else 1 / right
    shift = Step("shift", -left.value)
    return (shift,) if node.op == "add" else (shift, Step("times", -1)), right


def _as_power(node: Expr) -> tuple[Expr, float]:
    """The base and the exponent. Whole powers have been multiplied out, as x^3 into x * (x * x)."""
    if node.op == "pow" and node.args[1].op == "constant":
        return node.args[0], node.args[1].value
    if node.op == "div" and node.args[0] is ONE:
        return node.args[1], -1
    if node.op == "mul":
        (left, first), (right, second) = map(_as_power, node.args)
        if left is right and first + second != 0:
            return left, first + second
    return node, 1
