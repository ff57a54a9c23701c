"""Rows at which the curve is the same for all parameters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import listing
from nlmixed.estimation.estimate import Estimate
from nlmixed.formula.expression import total
from nlmixed.formula.unknown import Mask

IDLE = "The curve does not depend on any parameter"


def _are_idle(model: CompiledModel, x: Array, b: Array | None) -> Mask:
    equations = model.equations
    sensitivity = total(abs(slope) for slope in (*equations.fixed_slopes, *equations.effect_slopes))
    return model.rows.evaluate([sensitivity], x, b)[0] == 0


def are_met_exactly(model: CompiledModel, x: Array, b: Array | None) -> Mask:
    """By entry: whether the response equals the curve whatever the parameters, as 0 does before a dose."""
    residuals = model.rows.evaluate([model.equations.working_residual], x, b)[0]
    return (residuals == 0) & _are_idle(model, x, b)


def remedy(model: CompiledModel, is_idle: Mask) -> str:
    """A subset is offered only if it drops these entries and no others."""
    y = model.rows.values(model.equations.y)
    response = model.spec.outcomes[model.rows.outcome[is_idle][0]].response
    value = f"{y[is_idle][0]:g}"
    if len(model.spec.outcomes) == 1 and np.array_equal(y == float(value), is_idle):
        return f"Leave those rows out, as with subset='{response} != {value}'."
    return f"Leave those rows out, by setting {response} to NaN there."


def notes(model: CompiledModel, estimate: Estimate) -> Iterator[str]:
    if model.spec.is_linear or model.equations.is_scored or not estimate.converged:
        return
    rows = model.rows
    b = model.effects(estimate.x, estimate.u)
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
            f"bound if their variance goes to 0, and they pull the variance function down. " + remedy(model, is_exact)
        )
