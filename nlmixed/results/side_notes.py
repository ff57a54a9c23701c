"""What a journal's table says about its columns: the name of their estimates, and the notes under them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from nlmixed.estimation.estimate import Likelihood
from nlmixed.results.side_cells import STARS, Style, has_maximum
from nlmixed.specification.outcome import Outcome
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Binomial
from nlmixed.structures.latent import Lifetime


def estimate_title(fit: Any, is_exp: Sequence[bool]) -> str:
    if not (is_exp and all(is_exp)):
        return "Estimate"
    spec = fit._compiled.spec
    titles = set(map(_ratio_title, spec.outcomes))
    return titles.pop() if spec.is_linear and len(titles) == 1 else "exp(Estimate)"


def _ratio_title(outcome: Outcome) -> str:
    """What exp makes of all its coefficients. Those of a zero part or a dispersion are ratios of other things."""
    family = outcome.family
    is_alone = outcome.zero is None and outcome.dispersion is None
    if family.link == "log":
        return "Time ratio" if isinstance(family, Lifetime) and is_alone else "Ratio"
    if family.link == "logit" and outcome.dispersion is None:
        return "Odds ratio"
    if family.link == "cloglog" and isinstance(family, Binomial) and is_alone:  # ordered categories have its inverse
        return "Hazard ratio"
    return "exp(Estimate)"


def explanations(
    fits: Mapping[str, Any], exponentiated: Sequence[Sequence[bool]], style: Style, measures: Sequence[str]
) -> list[str]:
    notes = []
    if not style.wide:
        sentences = {"se": "Standard errors are in parentheses.", "ci": "{} Wald intervals are in brackets."}
        coverage = f"{100 * (1 - style.alpha):.6g}%"
        notes += [sentences[name].format(coverage) for name in style.show if name in sentences]
    if style.stars:
        notes.append(", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(STARS, 1)) + ".")
    remarks = {name: _remarks(fit, is_exp) for (name, fit), is_exp in zip(fits.items(), exponentiated, strict=True)}
    for remark in dict.fromkeys(remark for found in remarks.values() for remark in found):
        holders = [name for name, found in remarks.items() if remark in found]
        is_general = len(holders) == len(fits)
        notes.append(remark if is_general else f"In {' and '.join(holders)}, {remark[0].lower()}{remark[1:]}")
    if {"llf", "aic", "bic"} & set(measures):
        notes += _likelihood_notes([fit for fit in fits.values() if has_maximum(fit)])
    return notes


def _remarks(fit: Any, is_exp: Sequence[bool]) -> list[str]:
    """What a reader must know about one fit."""
    remarks = [] if fit.converged else ["The fit did not converge."]
    if fit._estimate.warning:
        remarks.append(fit._estimate.warning)
    remarks.append(f"Inference is by {fit._inference_text}.")
    if is_exp and all(is_exp):
        remarks.append("The fixed effects are exponentiated, and the variance components are not.")
    elif any(is_exp):
        owners = dict.fromkeys(c.parameter for c, flag in zip(fit._compiled.design.fixed, is_exp, strict=True) if flag)
        remarks.append(f"The fixed effects of {' and '.join(owners)} are exponentiated.")
    if fit._compiled.spec.tails.is_heavy:
        remarks.append("Under heavy tails the variance components describe scale matrices.")
    return remarks


def _likelihood_notes(fits: Sequence[Any]) -> list[str]:
    """Says when the likelihoods that stand side by side cannot be compared."""
    if len({(fit.nobs, *fit._compiled.spec.outcome_names) for fit in fits}) > 1:
        return ["Likelihoods of different responses or rows cannot be compared."]
    families = [fit._compiled.equations.families for fit in fits]
    known = [of_fit for of_fit in families if not any(isinstance(family, WrittenOut) for family in of_fit)]
    if len({tuple(family._is_discrete for family in of_fit) for of_fit in known}) > 1:
        return ["The likelihood of counts or categories cannot be compared with that of a continuous response."]
    if len({tuple(sorted(fit.fe_params.index)) if fit.reml else None for fit in fits}) > 1:
        return ["A REML likelihood can be compared only with another that has the same fixed effects."]
    if len({fit.likelihood for fit in fits} - {Likelihood.EXACT.text()}) > 1:
        return ["The likelihoods are different approximations."]
    return []
