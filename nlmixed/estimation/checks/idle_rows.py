"""Rows at which the curve is the same for all parameters, and rows that the model can meet with no error at all."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import listing
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import error_scales
from nlmixed.formula.expression import total
from nlmixed.formula.unknown import Mask

IDLE = "The curve does not depend on any parameter"
UNBOUNDED = "the likelihood is unbounded"
_MET = 0.01  # a residual, in its own standard deviations, that no true error would leave in every row
_COLLAPSED = 1e-4  # of a standard deviation, over that of the outcome's other rows: no real strata differ so much


def _are_idle(model: CompiledModel, x: Array, b: Array | None) -> Mask:
    equations = model.equations
    sensitivity = total(abs(slope) for slope in (*equations.fixed_slopes, *equations.effect_slopes))
    return model.rows.evaluate([sensitivity], x, b)[0] == 0


def are_met_exactly(model: CompiledModel, x: Array, b: Array | None) -> Mask:
    """By entry: whether the response equals the curve whatever the parameters, as 0 does before a dose."""
    residuals = model.rows.evaluate([model.equations.y - model.equations.mean()], x, b)[0]
    return (residuals == 0) & _are_idle(model, x, b)


def remedy(model: CompiledModel) -> str:
    return f"Leave those rows out, as with subset='{model.spec.outcomes[0].response} != 0'."


def unbounded(model: CompiledModel, estimate: Estimate) -> str:
    """The failure, if a variance function has taken the variance of some rows to 0, or nothing."""
    if not (model.equations.variance_terms and model.equations.is_gaussian):
        return ""
    rows, x, b = model.rows, estimate.x, model.effects(estimate.x, estimate.u)
    sd = np.exp(error_scales(model, x, model.fitted_columns(x, b))[0])
    y, mean, *slopes = rows.evaluate([model.equations.y, model.equations.mean(), *model.equations.effect_slopes], x, b)
    effect_sd = np.linalg.norm(model.space.factor(x), axis=2).max(axis=0)
    spread = sd + effect_sd @ np.abs(np.reshape(slopes, (-1, rows.n)))  # with random effects in it, 0 is a boundary
    is_collapsed = np.zeros(rows.n, bool)
    for k in range(rows.n_outcomes):
        own = rows.outcome == k
        is_collapsed |= own & (spread < _COLLAPSED * np.quantile(sd[own], 0.9))
    if not is_collapsed.any() or not np.all((np.abs(y - mean) <= _MET * sd)[is_collapsed]):
        return ""
    is_idle = are_met_exactly(model, x, b)[is_collapsed].all()
    advice = remedy(model) if is_idle else "Leave those rows out, or merge their stratum with another."
    return (
        f"{UNBOUNDED}, since the model meets {rows.rows_text(is_collapsed)} exactly and the variance there runs off "
        f"to 0. {advice.rstrip('.')}"
    )


def notes(model: CompiledModel, estimate: Estimate) -> Iterator[str]:
    if model.spec.is_linear or not estimate.converged:
        return
    rows, b = model.rows, model.effects(estimate.x, estimate.u)
    is_idle = _are_idle(model, estimate.x, b)
    if not is_idle.any():
        return
    is_lost = rows.grouping.sum_by_subject(np.where(is_idle, 0.0, 1.0)) == 0
    if is_lost.any() and rows.order.levels and rows.grouping.names[0]:
        cause = "no dose comes before a response" if rows.order.schedule else "a dose or a time of 0 would do that"
        yield (
            f"{IDLE} for {rows.grouping.names[0]} {listing(rows.grouping.index()[is_lost].tolist())}: {cause}. Their "
            "responses count as pure error. Check their rows, or leave them out."
        )
    is_exact = are_met_exactly(model, estimate.x, b)
    if model.equations.frozen_levels and model.equations.is_gaussian and np.array_equal(is_exact, is_idle):
        yield (
            f"{IDLE} in {rows.rows_text(is_exact)}, and equals the response there. So the likelihood rises without "
            f"bound if their variance goes to 0, and they pull the variance function down. {remedy(model)}"
        )
