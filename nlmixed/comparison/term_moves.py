"""The terms that can leave or join a model's fixed effects, one at a time and in keeping with marginality."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nlmixed.comparison.other_terms import Fixed, right_side
from nlmixed.errors import ModelError, listing, suggestion
from nlmixed.formula.parser import parse, sides
from nlmixed.formula.syntax import Syntax, column_name, label, quoted
from nlmixed.formula.terms import Term, expand_terms
from nlmixed.specification.description import updated_formula
from nlmixed.specification.random_effects import formulas
from nlmixed.specification.specification import Specification

_MOST_LISTED = 12  # terms, in an error


@dataclass(frozen=True, eq=False)
class Covariate:
    """A term in the formula of a curve's parameter, or of an outcome. `a:b` and `b:a` are the same."""

    parameter: str
    term: Term

    @property
    def key(self) -> tuple[str, frozenset[Syntax]]:
        return self.parameter, frozenset(self.term)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Covariate) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def is_margin_of(self, other: Covariate) -> bool:
        return self.parameter == other.parameter and set(self.term) < set(other.term)

    def name(self, spec: Specification) -> str:
        """As in the table of `anova`."""
        text = ":".join(map(label, self.term))
        return text if spec.is_linear and [self.parameter] == spec.outcome_names else f"{self.parameter}.{text}"


def covariates_of(fixed: Fixed) -> list[Covariate]:
    return [Covariate(name, term) for name, terms in fixed.items() for term in terms.terms]


def droppable(fixed: Fixed) -> list[Covariate]:
    """Those that are in no interaction of the model."""
    present = covariates_of(fixed)
    return [c for c in present if not any(c.is_margin_of(other) for other in present)]


def addable(fixed: Fixed, scope: Iterable[Covariate]) -> list[Covariate]:
    """Those of the scope that the model lacks, though it has all their margins that are in the scope."""
    present = covariates_of(fixed)
    absent = [c for c in dict.fromkeys(scope) if c not in present]
    return [c for c in absent if not any(other.is_margin_of(c) for other in absent)]


def toggled(fixed: Fixed, covariate: Covariate) -> Fixed:
    """Without the term if it is there, and otherwise with it."""
    formula = fixed[covariate.parameter]
    others = [term for term in formula.terms if set(term) != set(covariate.term)]
    terms = others if len(others) < len(formula.terms) else sorted([*others, covariate.term], key=len)
    return {**fixed, covariate.parameter: replace(formula, terms=tuple(terms))}


def read_scope(given: Any, option: str, spec: Specification) -> list[Covariate]:
    """From formulas such as "lCl + lV ~ Wt * Sex". With no left side one is for every parameter or outcome."""
    if isinstance(given, Mapping):
        pairs = [([str(name)], node) for name, value in given.items() for node in formulas(value, option)]
        pairs = [(names, _left_and_right(node)[1]) for names, node in pairs]
    else:
        both = map(_left_and_right, formulas(given, option))
        pairs = [(list(spec.fixed) if left is None else _names(left), right) for left, right in both]
    found = []
    for names, right in pairs:
        for name in names:
            if name not in spec.fixed:
                kind = "an outcome" if spec.is_linear else "a parameter of the curve that has a fixed effect"
                raise ModelError(f"{name!r} in `{option}` is not {kind}. {suggestion(name, spec.fixed)}")
            found += [Covariate(name, term) for term in _terms(right, name, option, spec)]
    return list(dict.fromkeys(found))


def _left_and_right(node: Syntax) -> tuple[Syntax | None, Syntax]:
    if not node.is_operator("~"):
        return None, node
    left, right = sides(node, "a ~ x")
    return None if left is not None and column_name(left) == "." else left, right


def _names(left: Syntax) -> list[str]:
    return [column_name(node) or label(node) for node in left.bare().summands()]


def _terms(right: Syntax, name: str, option: str, spec: Specification) -> Sequence[Term]:
    """A dot stands for the terms that the model has."""
    if "." in right.names:
        left = quoted(name)
        filled = updated_formula(f"{left} ~ {right_side(spec.fixed[name])}", f"{left} ~ {right}")
        right = sides(parse(filled, option), "a ~ x")[1]
    terms = expand_terms(Syntax("group", args=(right,)))  # a lone random term has lost its parentheses
    for other in (*terms.offsets, *terms.bars):
        raise other.error(f"`{option}` is for terms of the fixed effects. Compare other models by nlmixed.anova.")
    return terms.terms


def require_present(covariates: Iterable[Covariate], option: str, spec: Specification) -> None:
    present = covariates_of(spec.fixed)
    for covariate in covariates:
        if covariate not in present:
            name = covariate.name(spec)
            names = [c.name(spec) for c in present]
            remedy = f"Its terms are {listing(names, _MOST_LISTED)}." if names else "It has none."
            raise ModelError(f"{name!r} in `{option}` is not a term of the model. {remedy}")
