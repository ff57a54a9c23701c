"""Coefficients in patsy's order and under its names, which scripts for statsmodels rely on.

patsy only parses the formula here, and evaluates nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import patsy

from nlmixed.design.contrasts import Contrast
from nlmixed.design.design import Design
from nlmixed.design.matrix import Coefficient
from nlmixed.design.variables import Factor, read_variable
from nlmixed.errors import ModelError
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, label
from nlmixed.formula.terms import Terms

_CODINGS = {
    Contrast.SUM: patsy.Sum,
    Contrast.HELMERT: patsy.Helmert,
    Contrast.POLY: patsy.Poly,
    Contrast.DIFF: patsy.Diff,
}


class Named(NamedTuple):
    place: int  # among the model's own coefficients
    name: str


def in_patsys_way(formula: str, terms: Terms, coefficients: Sequence[Coefficient], design: Design) -> list[Named]:
    """The `coefficients` of the formula's `terms`. Those of a formula that only R could read stay as they are."""
    written = _spellings(formula)
    our_order = {frozenset(term): term for term in terms.terms}
    if set(map(frozenset, written)) != set(our_order):
        return [Named(k, c.name) for k, c in enumerate(coefficients)]
    variables = {node: read_variable(node, design.translator, design.used) for node in terms.variables}
    numeric = {node for node, variable in variables.items() if not isinstance(variable, Factor)}
    place_of = {c.name: k for k, c in enumerate(coefficients)}

    # patsy gathers the terms that have the same numeric variables, with those that have none first.
    kinds = list(dict.fromkeys([frozenset(), *(frozenset(term) & numeric for term in written)]))
    found = [Named(0, "Intercept")] if terms.intercept else []
    for term in sorted(written, key=lambda term: (kinds.index(frozenset(term) & numeric), len(term))):
        slowest_first = list(term)[::-1]
        for columns in product(*(_suffixes(node, variables[node]).items() for node in slowest_first)):
            chosen = dict(zip(slowest_first, columns, strict=True))
            our_name = ":".join(chosen[node][0] for node in our_order[frozenset(term)])
            if our_name in place_of:
                patsys_name = ":".join(text + chosen[node][1] for node, text in term.items())
                found.append(Named(place_of.pop(our_name), patsys_name))
    return found


def _spellings(formula: str) -> list[Mapping[Syntax, str]]:
    """For each term: its variables in the order in which they were written, with patsy's text for each."""
    try:
        terms = patsy.ModelDesc.from_formula(formula).rhs_termlist
        return [{parse(factor.code): factor.code for factor in term.factors} for term in terms if term.factors]
    except (patsy.PatsyError, ModelError, SyntaxError):
        return []


def _suffixes(node: Syntax, variable: Factor | Sequence[tuple[str, object]]) -> dict[str, str]:
    """What patsy puts after a variable's text, by this package's name for each column that it may have."""
    if not isinstance(variable, Factor):
        return {name: "" if name == label(node) else f"[{k}]" for k, (name, _) in enumerate(variable)}
    levels = [bool(level) if variable.is_logical else level for level in variable.codes.levels]
    found = {name: f"[{level}]" for (name, _), level in zip(variable.columns(True), levels, strict=True)}
    if len(levels) > 1:
        names = [name for name, _ in variable.columns(False)]
        if variable.contrast in _CODINGS and variable.reference is None:
            suffixes = _CODINGS[variable.contrast]().code_without_intercept(levels).column_suffixes
            return found | dict(zip(names, suffixes, strict=True))
        treated = {
            f"{variable.codes.name}[T.{text}]": f"[T.{level}]"
            for text, level in zip(variable.labels, levels, strict=True)
        }
        found |= {name: treated.get(name, name.removeprefix(variable.codes.name)) for name in names}
    return found
