"""The columns of a linear formula's design matrix, in R's order and with formulaic's names."""

from __future__ import annotations

from dataclasses import dataclass

from nlmixed import limits
from nlmixed.design.columns import Columns
from nlmixed.design.variables import Factor, read_variable
from nlmixed.errors import ModelError
from nlmixed.formula.expression import ONE, Expr
from nlmixed.formula.syntax import label
from nlmixed.formula.terms import Terms
from nlmixed.formula.translate import Translator


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A column of A_i or B_i: the coefficient adds `column` times itself to `parameter`."""

    name: str
    term: str
    parameter: str
    column: Expr


def coefficients(
    parameter: str, terms: Terms, translator: Translator, rows: Columns, prefixed: bool
) -> list[Coefficient]:
    """With `prefixed`, names begin with the parameter's, which alone names an intercept that has no company."""
    variables = {node: read_variable(node, translator, rows) for node in terms.variables}
    found = [("Intercept", "Intercept", ONE)] if terms.intercept else []
    needs_mean = not terms.intercept
    earlier: list[frozenset[object]] = [frozenset()]
    for term in terms.terms:
        product: list[tuple[tuple[str, ...], Expr]] = [((), ONE)]
        for node in term:
            variable = variables[node]
            if isinstance(variable, Factor):
                # Contrasts will do if the term without this factor is already spanned.
                margin = frozenset(term) - {node}
                is_spanned = any(margin <= other for other in earlier)
                variable = variable.columns(all_levels=needs_mean or not is_spanned)
                needs_mean = False  # with no intercept, the first factor alone stands in for it
            if len(found) + len(product) * len(variable) > limits.FIXED_EFFECTS:
                raise ModelError(f"The design has more than {limits.FIXED_EFFECTS} columns. Use fewer terms or levels.")
            product = [((*names, name), left * right) for name, right in variable for names, left in product]
        earlier.append(frozenset(term))
        found += [(":".join(names), ":".join(map(label, term)), expression) for names, expression in product]
    prefix = f"{parameter}." if prefixed else ""
    return [Coefficient(prefix + name, prefix + term, parameter, expression) for name, term, expression in found]
