"""A model with other terms in its fixed effects, fitted to the same rows from the estimates of the first.

Each such model is compiled from formulas that a user could have written, so it prints, saves and refits as any other.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlmixed.core import fixed_bounds
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import DataWarning, ModelError
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.fit import fit
from nlmixed.estimation.settings import settings_of
from nlmixed.estimation.starts.earlier import carried_over
from nlmixed.formula.expression import leaves
from nlmixed.formula.parser import sides
from nlmixed.formula.syntax import Syntax, quoted
from nlmixed.formula.terms import Term, Terms, expand_terms
from nlmixed.resampling.repeat import Origin, Refitter
from nlmixed.specification.random_effects import formulas
from nlmixed.specification.specification import Specification

Fixed = Mapping[str, Terms]  # by the curve's parameter, or by the outcome of a linear model


def term_text(term: Term) -> str:
    return ":".join(map(str, term))


def with_terms(model: CompiledModel, fixed: Fixed, complete: Iterable[str] = ()) -> CompiledModel:
    """The model with these fixed effects, on the rows in which none of the columns `complete` is missing."""
    spec = model.spec
    options = {name: value for name, value in spec.options.items() if name not in ("start", "bounds")}
    formula: Any = spec.formula
    if spec.is_linear:
        formula = _linear_formula(spec, fixed)
    else:
        if spec.levels and "random" not in options:  # they would follow `fixed`
            options["random"] = _curve_formulas(spec, spec.fixed)
        options["fixed"] = _curve_formulas(spec, fixed)
    options |= _further_formulas(spec, fixed)
    if conditions := [f"!is.na({quoted(name)})" for name in complete]:
        given = [f"({options['subset']})"] if "subset" in options else []
        options["subset"] = " & ".join(given + conditions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the doubts stay in the fit's notes
        other = CompiledModel(spec.kind, formula, model.design.table.frame, options, spec.as_version_1)
    fixed_bounds.inherit(spec.options.get("bounds", {}), other.design, other.space)
    return other


def right_side(terms: Terms, others: Iterable[str] = ()) -> str:
    parts = [] if terms.intercept else ["0"]
    parts += map(term_text, terms.terms)
    return " + ".join([*(parts or ["1"]), *others])


def _curve_formulas(spec: Specification, fixed: Fixed) -> list[str]:
    in_curves = leaves([outcome.curve for outcome in spec.outcomes], "parameter")
    return [f"{quoted(name)} ~ {right_side(terms)}" for name, terms in fixed.items() if name in in_curves]


def _further_formulas(spec: Specification, fixed: Fixed) -> dict[str, Any]:
    """`ziformula` and `dispformula`, where the model has them."""
    found: dict[str, dict[str, str]] = {}
    for outcome in spec.outcomes:
        for option, predictor in (("ziformula", outcome.zero), ("dispformula", outcome.dispersion)):
            for name in leaves(() if predictor is None else [predictor], "parameter"):
                terms = fixed[name]
                others = [*(f"offset({offset})" for offset in terms.offsets), *(f"({bar})" for bar in terms.bars)]
                found.setdefault(option, {})[outcome.name] = f"~ {right_side(terms, others)}"
    return {
        option: texts if len(spec.outcomes) > 1 else texts[spec.outcomes[0].name] for option, texts in found.items()
    }


def _linear_formula(spec: Specification, fixed: Fixed) -> str | list[str]:
    """What is no fixed effect stays as it was written: offsets, random effects and terms for the errors."""
    found = []
    for name, node in zip(spec.outcome_names, formulas(spec.formula, "formula"), strict=True):
        left, right = sides(node, "y ~ x")
        written = expand_terms(right)
        effects = set(map(frozenset, spec.fixed[name].terms))
        others = [term_text(term) for term in written.terms if frozenset(term) not in effects]
        others += [f"offset({offset})" for offset in written.offsets]
        others += [f"({bar})" for bar in written.bars]
        found.append(f"{left} ~ {right_side(fixed[name], others)}")
    return found[0] if len(found) == 1 else found


def incomplete_columns(model: CompiledModel, variables: Iterable[Syntax]) -> list[str]:
    """Those that the variables read, and that are missing in a row which is fitted or could be."""
    design = model.design
    is_candidate = design.selection.missing | design.wanted.any(axis=1)
    return [name for name in design.names(variables) if (design.table.is_missing(name) & is_candidate).any()]


def has_same_rows(a: CompiledModel, b: CompiledModel) -> bool:
    return np.array_equal(a.design.wanted, b.design.wanted)


def refitted(refit: Refitter, other: CompiledModel) -> Estimate | str:
    """The fit of a model from `with_terms`, or why there is none. It is left with a `start` of its own."""
    model = refit.compiled
    estimate = refit.estimate
    held = _held_in(other, model, estimate.held_on_request)
    beta = _nearest_effects(other, model, refit.start)
    if not other.spec.is_linear:
        start = {other.space.names[k]: value for k, value in beta.items()}
        other.spec.options["start"] = carried_over(other, model, estimate) | start
    origins: list[Origin | None] = [None]  # as a first fit would start
    if has_same_rows(model, other):
        x, u = refit.origin
        x = np.concatenate([np.zeros(other.space.n_fixed), x[model.space.n_fixed :]])
        origins.insert(0, (other.space.impose(x, beta | held), u))
    settings = replace(settings_of(estimate), held=held)
    reasons = []
    for origin in origins:
        try:
            found = fit(other, settings, origin)
        except (ModelError, np.linalg.LinAlgError) as error:
            reasons.append(str(error))
            continue
        if found.converged and found.method == estimate.method:
            return found
        reasons.append(found.failure or f"{estimate.method!r} found no fixed point")
    return reasons[-1]


def _nearest_effects(other: CompiledModel, model: CompiledModel, x: Array) -> Held:
    """The other's fixed effects that give each parameter its values at x, as nearly as least squares can."""
    by_name = dict(zip(model.space.names, x.tolist(), strict=True))
    without_formula = {k: c.name for k, c in enumerate(other.design.fixed) if c.parameter not in other.spec.fixed}
    values: Held = {k: by_name[name] for k, name in without_formula.items() if name in by_name}  # the thresholds
    for name in other.spec.fixed:
        places = [k for k, c in enumerate(other.design.fixed) if c.parameter == name]
        rows = other.design.view(k for k, names in enumerate(other.design.uses) if name in names)
        target = np.zeros(rows.size)
        for k, c in enumerate(model.design.fixed):
            if c.parameter == name:
                target += x[k] * rows.array(c.column)
        columns = np.reshape([rows.array(other.design.fixed[k].column) for k in places], (len(places), rows.size)).T
        values.update(zip(places, np.linalg.lstsq(columns, target, rcond=None)[0].tolist(), strict=True))
    return {k: min(max(value, other.space.lower[k]), other.space.upper[k]) for k, value in values.items()}


def _held_in(other: CompiledModel, model: CompiledModel, held: Held) -> Held:
    """The held values that the other model has a place for. A fixed effect is known by its parameter and column."""

    def keys(of: CompiledModel) -> list[object]:
        effects = [(c.parameter, id(c.column)) if c.parameter in of.spec.fixed else c.name for c in of.design.fixed]
        return [*effects, *of.space.names[len(effects) :]]

    place_of = {key: k for k, key in enumerate(keys(other))}
    key_of = keys(model)
    return other.space.held | {place_of[key_of[k]]: value for k, value in held.items() if key_of[k] in place_of}
