"""The lines of a summary that describe the model and its data, whatever the method."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.specification.description import described
from nlmixed.structures.family import Gaussian

_LABELS = {
    "fixed": "Fixed effects",
    "random": "Random effects",
    "groups": "Grouped by",
    "weights": "Variance function",
    "ziformula": "Zero part",
    "dispformula": "Dispersion",
    "dist": "Shared tails",
    "resid_dist": "Tails of errors",
    "re_dist": "Tails of effects",
    "define": "Where",
    "ode": "Derivatives",
    "initial": "Initial values",
    "sigma": "Residual sd",
    "relmat": "Relationships",
    "resid_cov": "Outcome covariance",
}


def model_title(model: CompiledModel) -> str:
    if model.spec.covariance_term:
        return "Mixed model for repeated measures"
    words = []
    if len(model.spec.outcomes) > 1:
        words.append("multivariate")
    if any(outcome.censoring for outcome in model.spec.outcomes):
        words.append("censored")
    if not all(isinstance(family, Gaussian) for family in model.equations.families):
        words.append("generalized")
    words.append("linear" if model.equations.is_linear or model.spec.is_linear else "nonlinear")
    return " ".join([*words, "mixed-effects model" if model.design.levels else "model"]).capitalize()


def model_facts(model: CompiledModel) -> list[tuple[str, str]]:
    """The formulas and structures, and the counts of observations and groups."""
    facts = [_option_fact(model, name, text) for name, text in described(model.spec) if name != "missing"]
    facts.append(("Observations", _observations(model)))
    if any(outcome.censoring for outcome in model.spec.outcomes):
        facts.append(("Censored", "; ".join(_censored(model))))
    rows = model.rows
    if groups := [_groups(name, rows.grouping.sizes(k)) for k, (name, _) in enumerate(rows.order.levels) if name]:
        facts.append(("Crossed groups" if model.is_crossed and len(groups) > 1 else "Groups", "; ".join(groups)))
    return facts


def _option_fact(model: CompiledModel, name: str, text: str) -> tuple[str, str]:
    spec = model.spec
    if name == "family":
        return "Family", "; ".join(f"{family._name()}, {family.link} link" for family in model.equations.families)
    if name == "weights" and any(outcome.prior_weights for outcome in spec.outcomes):
        return "Weights", text
    if name in ("dist", "re_dist") and model.space.skew:
        sharing = ", whose weight the errors share" if spec.tails.is_shared else ""
        return "Distribution", f"{text} effects{sharing}"
    return _LABELS.get(name, name.capitalize()), text


def _observations(model: CompiledModel) -> str:
    design = model.design
    text = f"{model.rows.n:,}"
    if len(model.spec.outcomes) > 1:
        counts = zip(model.spec.outcomes, design.wanted.sum(axis=0), strict=True)
        text += f" in {design.used.size:,} rows ({', '.join(f'{n:,} of {outcome.name}' for outcome, n in counts)})"
    return "; ".join([text, *design.selection.counts()])


def _censored(model: CompiledModel) -> Iterator[str]:
    for k, (outcome, response) in enumerate(zip(model.spec.outcomes, model.design.responses, strict=True)):
        if outcome.censoring:
            ends = response.ends
            sides = {
                "on the left": ends.is_left(response.y) - ends.is_between,
                "on the right": ends.is_right(response.y),
                "in an interval": ends.is_between,
            }
            marks = {side: model.design.view([k]).array(mark) for side, mark in sides.items()}
            counts = [f"{mark.sum():,.0f} ({mark.mean():.1%}) {side}" for side, mark in marks.items() if mark.any()]
            text = ", ".join(counts) or "none"
            yield f"{outcome.name}: {text}" if len(model.spec.outcomes) > 1 else text


def _groups(name: str, sizes: np.ndarray) -> str:
    if n_empty := np.count_nonzero(sizes == 0):
        return f"{_groups(name, sizes[sizes > 0])}, and {n_empty:,} with no rows"
    each = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    return f"{len(sizes):,} by {name}, of size {each}"
