"""Curves that take the same values at two sets of parameters, and which of the two a point is.

A logistic is unchanged when its asymptotes trade places and its scale changes sign, and an oral curve when absorption
and elimination do. The sign of some expression in the parameters tells the two apart.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import listing
from nlmixed.formula.expression import Expr, leaves, nodes_in_order


def _divisors(model: CompiledModel) -> list[Expr]:
    """Those that are made of parameters alone, and can have either sign."""
    nodes = nodes_in_order([outcome.curve for outcome in model.spec.outcomes])
    divisors = dict.fromkeys(node.args[1] for node in nodes if node.op == "div")
    return [d for d in divisors if d.op != "exp" and not d.is_data and not leaves([d], "column")]


def _signs(model: CompiledModel, expressions: list[Expr], beta: Array) -> Array:
    """(expressions, entries), for the population. 0 in the rows of an outcome that lacks a covariate."""
    if not expressions:
        return np.empty((0, model.rows.n))
    outputs = [model.equations.of_population(expression) for expression in expressions]
    return np.sign(np.nan_to_num(model.rows.evaluate(outputs, beta)))


def sides(model: CompiledModel, beta: Array) -> Array:
    """A long step that changes one has leapt a pole of the curve or a convention, towards the other solution."""
    conventions = [convention.positive for convention in model.spec.translator.conventions]
    return _signs(model, [*_divisors(model), *conventions], beta)


def has_crossed(before: Array, after: Array) -> bool:
    """For two results of `sides`."""
    return bool((before * after < 0).any())


def _convention_signs(model: CompiledModel, beta: Array) -> Array:
    return _signs(model, [convention.positive for convention in model.spec.translator.conventions], beta)


def _is_mixed(signs: Array) -> np.ndarray:
    return np.asarray((signs > 0).any(axis=1) & (signs < 0).any(axis=1))


def is_consistent(model: CompiledModel, beta: Array) -> bool:
    """Whether all rows, and so all levels of a factor, are on the same side."""
    return not _is_mixed(sides(model, beta)).any()


def _differences(model: CompiledModel) -> list[Expr]:
    """The divisors like ka - ke. People write such a one so that they expect it to be positive."""
    return [divisor for divisor in _divisors(model) if divisor.op == "sub" and not any(a.is_data for a in divisor.args)]


def is_conventional(model: CompiledModel, beta: Array) -> bool:
    return not ((_convention_signs(model, beta) < 0).any() or (_signs(model, _differences(model), beta) < 0).any())


def crossed_names(model: CompiledModel, before: Array, after: Array) -> list[str]:
    """The parameters of the differences and conventions that have changed their sign in every row."""
    expressions = [*_differences(model), *(convention.positive for convention in model.spec.translator.conventions)]
    products = _signs(model, expressions, before) * _signs(model, expressions, after)
    crossed = [e for e, signs in zip(expressions, products, strict=True) if signs.max() <= 0 and signs.min() < 0]
    return leaves(crossed, "parameter")


def departures(model: CompiledModel, beta: Array) -> list[str]:
    """In words, each convention that does not hold."""
    pairs = zip(model.spec.translator.conventions, _convention_signs(model, beta), strict=True)
    return [
        convention.otherwise + (f" in {model.rows.rows_text(signs < 0)}" if (signs > 0).any() else "")
        for convention, signs in pairs
        if (signs < 0).any()
    ]


def notes(model: CompiledModel, x: Array) -> Iterator[str]:
    for departure in departures(model, x):
        yield (
            f"At these estimates {departure}. The two can trade places and give the same curve, so another solution "
            "exists. `start` chooses between them."
        )
    divisors = _divisors(model)
    for divisor, signs in zip(divisors, _signs(model, divisors, x), strict=True):
        if not (signs < 0).any():
            continue
        if (signs > 0).any():
            yield (
                f"The curve divides by {listing(leaves([divisor], 'parameter'))}, whose sign in "
                f"{model.rows.rows_text(signs < 0)} differs from that in the others. If the curve has a mirrored "
                "solution, contrasts between those rows compare unlike parameters. Give a `start` with one sign."
            )
        elif not model.spec.translator.conventions and divisor in _differences(model):
            yield (
                f"The curve divides by a difference in {listing(leaves([divisor], 'parameter'))} that is negative at "
                "these estimates. If two rates have traded places, another solution exists. `start` chooses between "
                "them."
            )
