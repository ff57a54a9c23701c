"""What went wrong, in the user's terms."""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataError, ModelError, listing
from nlmixed.estimation.checks import boundaries, idle_rows, scale_notes, separation
from nlmixed.estimation.checks.identifiability import check_identified, describe_singular
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import Solution, error_scales
from nlmixed.formula.expression import leaves, nodes_in_order

NO_FIXED_POINT = "the alternation between linearising and refitting did not settle on a fixed point"
MODES_NOT_FOUND = "some subject's random effects have no smooth optimum"
DRIFTED = "the alternation between linearising and refitting has no fixed point near the maximum of the likelihood"
UNSETTLED = NO_FIXED_POINT, MODES_NOT_FOUND, DRIFTED


def stopped_short(steps: int, maxiter: int) -> str:
    if steps >= maxiter:
        return f"it reached maxiter={maxiter}"
    return "no step improves the likelihood any further, though its gradient is not zero"


def ran_off(solution: Solution) -> str:
    return f"it ran off to a limit of the curve, where {describe_singular(solution)}"


def not_finite(model: CompiledModel, x: Array, b: Array | None) -> ModelError:
    """Names the rows in which the curve, a derivative or the variance cannot be computed."""
    rows, equations, space = model.rows, model.equations, model.space
    start = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(space.names[: min(space.n_fixed, 12)], x, strict=False)
    )
    checks = {"The curve": equations.mean()}
    checks |= {
        f"The curve's derivative in {n}": slope for n, slope in zip(space.names, equations.fixed_slopes, strict=False)
    }
    for what, values in zip(checks, rows.evaluate(list(checks.values()), x, b), strict=True):
        if (is_bad := ~np.isfinite(values)).any():
            return DataError(
                f"{what} is {values[is_bad][0]} in {rows.rows_text(is_bad)} at the start ({start}). "
                "Check those rows, or give other values in `start`."
            )
    log_sd = error_scales(model, x, model.fitted_columns(x, b))[0]
    if (is_bad := ~(np.abs(log_sd) < 300)).any():
        first = int(np.argmax(is_bad))
        names = [term.name for term in equations.variance_terms if term.outcome == rows.outcome[first]]
        if not names:
            return DataError(
                f"The family's variance is 0 or not finite in {rows.rows_text(is_bad)}. Give another `start`."
            )
        remedy = "Drop those rows, or use varConstPower or varConstProp, which allow a covariate of 0."
        if idle_rows.are_met_exactly(model, x, b)[is_bad].all():
            remedy = f"The response is 0 there too, so no variance function suits them. {idle_rows.remedy(model)}"
        return DataError(
            f"{' and '.join(names)} gives no positive, finite variance for {rows.subject_text(first)} "
            f"({rows.rows_text(is_bad)}): its covariate is 0 there, or out of range. {remedy}"
        )
    if not model.correlated.whitener(x).is_valid:
        return ModelError("The errors' correlation matrix is not positive definite at its start. Give another `value`.")
    return DataError("The model fits the data exactly, so there is no error variance to estimate. Check the response.")


def examined(model: CompiledModel, estimate: Estimate, solution: Solution, flat: Array) -> Estimate:
    """The estimate with its faults and boundaries named. `flat` has the directions in x in which llf does not curve."""
    separation.examine(model, estimate)
    if cause := idle_rows.unbounded(model, estimate):
        estimate.converged, estimate.failure = False, cause
        return estimate
    is_separated, p = separation.is_separated(estimate), model.space.n_fixed
    if not is_separated and (flat.shape[1] or not estimate.converged or _has_ridge(estimate.covariance[p:, p:])):
        check_identified(solution, estimate.held)
    is_lost = np.abs(flat[:p]).max(axis=1, initial=0) > 0.3 * np.sqrt(estimate.covariance.diagonal()[:p])
    is_lost |= solution.is_singular
    if is_lost.any():
        lost = np.arange(model.space.size) if solution.is_singular else np.flatnonzero(is_lost)
        estimate.covariance[lost] = estimate.covariance[:, lost] = np.nan
    if is_lost.any() and not is_separated and (estimate.converged or solution.is_singular):
        flatness = f"the likelihood is flat in {listing([model.space.names[k] for k in np.flatnonzero(is_lost)])}"
        estimate.converged, estimate.failure = False, ran_off(solution) if solution.is_singular else flatness
    elif estimate.failure and not is_separated:
        estimate.failure += _likely_cause(model, estimate)
    elif estimate.converged and (cause := _vanishing_mean(model, estimate, 1e-6)):
        estimate.converged, estimate.failure = False, f"it stopped where some responses have no variance{cause}"
    boundaries.flag(estimate, solution, flat)
    _make_canonical(model, estimate)
    estimate.notes += scale_notes.notes(model, estimate)
    return estimate


def _has_ridge(covariance: Array) -> bool:
    """Along a ridge that bends, the curvature is not 0 but of the size of the gradient that is left."""
    is_free = covariance.diagonal() > 0
    if is_free.sum() < 2:
        return False
    own = covariance[is_free][:, is_free]
    sd = np.sqrt(own.diagonal())
    return bool(np.linalg.eigvalsh(own / np.outer(sd, sd))[0] < 5e-4)


def _vanishing_mean(model: CompiledModel, estimate: Estimate, share: float) -> str:
    """A clause on the rows whose mean a link has taken under this share of the usual one, or nothing."""
    equations = model.equations
    for k, family in enumerate(equations.families):
        if family._range and family.link in ("identity", "sqrt", "inverse"):
            mean = model.rows.evaluate([equations.mean()], estimate.x, model.effects(estimate.x, estimate.u))[0]
            is_own = model.rows.outcome == k
            if (is_low := is_own & ~(mean > share * np.nanmedian(mean[is_own]))).any():
                rows = model.rows.rows_text(is_low)
                return f"; the {family.link} link takes the mean to 0 in {rows}, as 'log' would not"
    return ""


def _likely_cause(model: CompiledModel, estimate: Estimate) -> str:
    """A clause to follow the failure, or nothing."""
    if cause := _vanishing_mean(model, estimate, 0.01):
        return cause
    for outcome in model.spec.outcomes if estimate.failure.startswith(UNSETTLED) else ():
        for node in nodes_in_order([outcome.curve]):
            is_about_data = node.op in ("less", "less_equal", "abs") and leaves([node], "column")
            if is_about_data and (names := leaves([node], "parameter")):
                return f"; the curve has a kink that moves with {listing(names)}, and a smooth bend would have none"
    return ""


def _make_canonical(model: CompiledModel, estimate: Estimate) -> None:
    """Among equivalent parameters of the correlation, reports the conventional ones."""
    block, serial = model.correlation.within, model.spec.serial
    if block is None or serial is None or any(k in estimate.held for k in range(len(estimate.x))[block.where]):
        return
    n = model.correlation.n_own

    def mapped(x: Array) -> Array:
        x, values = x.copy(), block.working(x)[:n]
        if (canonical := serial.structure._canonical(values)) is not values:
            block.impose(x, dict(enumerate(canonical, block.where.start)))
        return x

    x = mapped(estimate.x)
    if not np.array_equal(x, estimate.x):
        jacobian = np.array([mapped(estimate.x + h) - x for h in 1e-7 * np.eye(len(x))]).T / 1e-7
        estimate.x, estimate.covariance = x, jacobian @ estimate.covariance @ jacobian.T
