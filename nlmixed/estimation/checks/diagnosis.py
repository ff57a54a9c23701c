"""What went wrong, in the user's terms."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataError, ModelError, listing
from nlmixed.estimation.checks import boundaries, collapse, idle_rows, scale_notes, separation
from nlmixed.estimation.checks.identifiability import check_identified, describe_singular
from nlmixed.estimation.checks.solver_failure import solver_failure
from nlmixed.estimation.ending import UNSETTLED, Ending, Stop
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, error_scales
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.formula.expression import leaves
from nlmixed.structures.family import POSITIVE_LINKS

_SHOWN = 12  # fixed effects in a message
_LARGEST_LOG_SD = 300  # past which the variance overflows
_IN_A_FLAT_DIRECTION = 0.3  # a fixed effect's move, in its standard errors, for a moderate step along one
_RIDGE = 5e-4  # the least eigenvalue of the estimates' correlations: that of a pair at 0.9995
_LEAST_INFLATION = 0.1  # of a variance by the other effects: 1, but for the gap between two kinds of information
_VANISHED = 1e-6  # a mean over the usual one, at which a fit that converged has ended on the edge of its link's range
_VANISHING = 0.01  # the same, to explain one that did not converge
_STEP = 1e-7  # of a difference in x


def ran_off(solution: Solution) -> Stop:
    return Ending.RAN_OFF.stop(describe_singular(solution))


def solved(nesting: Nesting, x: Array, b: Array | None, profile: bool = False) -> Solution:
    """The model linearised there, or an error that says why it cannot be."""
    solution = LinearModel.at(nesting, x, b).solve(x, profile)
    if solution is None:
        raise not_finite(nesting.model, x, b)
    return solution


def not_finite(model: CompiledModel, x: Array, b: Array | None) -> ModelError:
    """Names the rows in which the curve, a derivative or the variance cannot be computed."""
    rows = model.rows
    equations = model.equations
    space = model.space
    start = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(space.names[: min(space.n_fixed, _SHOWN)], x, strict=False)
    )
    if failure := solver_failure(model, x, b):
        return DataError(f"At the start ({start}) {failure}. Check the equations, or give other values in `start`.")
    name = "The log density" if equations.is_scored else "The curve"
    checks = {name: equations.working_mean()}
    checks |= {
        f"{name}'s derivative in {n}": slope for n, slope in zip(space.names, equations.fixed_slopes, strict=False)
    }
    for what, values in zip(checks, rows.evaluate(list(checks.values()), x, b), strict=True):
        if (is_bad := ~np.isfinite(values)).any():
            return DataError(
                f"{what} is {values[is_bad][0]} in {rows.rows_text(is_bad)} at the start ({start}). "
                "Check those rows, or give other values in `start`."
            )
    log_sd = error_scales(model, x, model.fitted_columns(x, b))[0]
    if (is_bad := ~(np.abs(log_sd) < _LARGEST_LOG_SD)).any():
        first = int(np.argmax(is_bad))
        names = [term.name for term in equations.variance_terms if term.outcome == rows.outcome[first]]
        if not names:
            return DataError(
                f"The family's variance is 0 or not finite in {rows.rows_text(is_bad)}. Give another `start`."
            )
        remedy = "Drop those rows, or use varConstPower or varConstProp, which allow a covariate of 0."
        if idle_rows.are_met_exactly(model, x, b)[is_bad].all():
            remedy = "The response is 0 there too, so no variance function suits them. "
            remedy += idle_rows.remedy(model, is_bad)
        return DataError(
            f"{' and '.join(names)} gives no positive, finite variance for {rows.subject_text(first)} "
            f"({rows.rows_text(is_bad)}): its covariate is 0 there, or out of range. {remedy}"
        )
    if not model.correlated.whitener(x).is_valid:
        return ModelError("The errors' correlation matrix is not positive definite at its start. Give another `value`.")
    return DataError("The model fits the data exactly, so there is no error variance to estimate. Check the response.")


def examined(estimate: Estimate, solution: Solution, flat: Array) -> Estimate:
    """The estimate with its faults and boundaries named. `flat` has the directions in x in which llf does not curve."""
    model = solution.model
    p = model.space.n_fixed
    if unbounded := collapse.examine(model, estimate):
        return estimate.ended(unbounded)
    separated = separation.examine(model, estimate)
    if not separated and (flat.shape[1] or not estimate.converged or _has_ridge(estimate.covariance[p:, p:])):
        check_identified(solution, estimate.held)
    if not (separated or estimate.converged) and collapse.has_singular_errors(model, estimate.x, estimate.held):
        return _at_singular_errors(estimate)
    lost = _lost_places(estimate, solution, flat)
    if lost:
        estimate.covariance[lost] = estimate.covariance[:, lost] = np.nan
    if stop := separated or _true_ending(estimate, solution, lost):
        estimate.ended(stop)
    estimate.warning = separation.lone_trials(model, estimate) or collapse.constant_strata(model, estimate, solution)
    boundaries.flag(estimate, solution, flat)
    _make_canonical(model, estimate)
    estimate.notes += scale_notes.notes(model, estimate)
    return estimate


def _at_singular_errors(estimate: Estimate) -> Estimate:
    """The curvature there means nothing. Where the model was only linearised, another start or method may do better."""
    estimate.covariance[:] = np.nan
    stop = Ending.SINGULAR.stop()
    if estimate.ending and not estimate.traits.integrates:
        stop = Stop(estimate.ending, f"{estimate.failure}; {stop.reason}")
    return estimate.ended(stop)


def _is_a_clear_peak(estimate: Estimate, solution: Solution, flat: Array) -> bool:
    """Where two rates that may be swapped are equal, their slopes are the same, yet an integral can still curve.

    Each variance is then a moderate multiple of what it would be if the other effects were known. On a ridge it is far
    larger, and where the curve has lost a parameter the multiple is 0.
    """
    if not (estimate.converged and estimate.traits.integrates) or flat.shape[1]:
        return False
    information = np.square(solution.fixed_root / solution.multiplier).sum(axis=0)
    inflations = estimate.covariance.diagonal()[solution.free] * information
    return bool(np.all((inflations > _LEAST_INFLATION) & (inflations < 1 / _RIDGE)))


def _lost_places(estimate: Estimate, solution: Solution, flat: Array) -> list[int]:
    """Those whose standard errors mean nothing, because the fixed effects are not determined."""
    p = solution.model.space.n_fixed
    if solution.is_singular and not _is_a_clear_peak(estimate, solution, flat):
        return list(range(len(estimate.x)))
    if not flat.shape[1]:
        return []
    is_lost = np.abs(flat[:p]).max(axis=1) > _IN_A_FLAT_DIRECTION * np.sqrt(estimate.covariance.diagonal()[:p])
    return np.flatnonzero(is_lost).tolist()


def _true_ending(estimate: Estimate, solution: Solution, lost: list[int]) -> Stop | None:
    """If there is more to say than the optimiser could."""
    model = solution.model
    if solution.is_singular and lost:
        return ran_off(solution)
    if estimate.ending and not estimate.converged:
        return Stop(estimate.ending, estimate.failure + _likely_cause(model, estimate))
    if lost:
        return Ending.FLAT.stop(listing([model.space.names[k] for k in lost]))
    cause = _vanishing_mean(model, estimate, _VANISHED)
    return Ending.NO_VARIANCE.stop(cause) if cause else None


def _has_ridge(covariance: Array) -> bool:
    """Along a ridge that bends, the curvature is not 0 but of the size of the gradient that is left."""
    variances = covariance.diagonal()
    is_free = variances > 0
    if not is_free.all():
        covariance = covariance[is_free][:, is_free]
        variances = variances[is_free]
    return len(variances) > 1 and dpotrf(covariance - np.diag(_RIDGE * variances))[1] > 0


def _vanishing_mean(model: CompiledModel, estimate: Estimate, share: float) -> str:
    """A clause on the rows whose mean a link has taken under this share of the usual one, or nothing."""
    equations = model.equations
    for k, family in enumerate(equations.families):
        if family._range and family.link in POSITIVE_LINKS:
            linked = family._mean(equations.curves()[k])
            mean = model.rows.evaluate([linked], estimate.x, model.effects(estimate.x, estimate.u))[0]
            is_own = model.rows.outcome == k
            if (is_low := is_own & ~(mean > share * np.nanmedian(mean[is_own]))).any():
                rows = model.rows.rows_text(is_low)
                return f"; the {family.link} link takes the mean to 0 in {rows}, as 'log' would not"
    return ""


def _likely_cause(model: CompiledModel, estimate: Estimate) -> str:
    """A clause to follow the failure, or nothing."""
    if cause := _vanishing_mean(model, estimate, _VANISHING):
        return cause
    if estimate.ending in UNSETTLED and (names := leaves(model.spec.kinks, "parameter")):
        return f"; the curve has a kink that moves with {listing(names)}, and a smooth bend would have none"
    return ""


def _make_canonical(model: CompiledModel, estimate: Estimate) -> None:
    """Among equivalent parameters of the correlation, reports the conventional ones."""
    block = model.correlation.within
    serial = model.spec.serial
    if block is None or serial is None or any(k in estimate.held for k in range(len(estimate.x))[block.where]):
        return
    n = model.correlation.n_own

    def mapped(x: Array) -> Array:
        x = x.copy()
        values = block.working(x)[:n]
        if (canonical := serial.structure._canonical(values)) is not values:
            block.impose(x, dict(enumerate(canonical, block.where.start)))
        return x

    x = mapped(estimate.x)
    if not np.array_equal(x, estimate.x):
        jacobian = np.array([mapped(estimate.x + h) - x for h in _STEP * np.eye(len(x))]).T / _STEP
        estimate.x = x
        estimate.covariance = jacobian @ estimate.covariance @ jacobian.T
        if estimate.scores is not None:  # only the correlation's own places change
            back = np.linalg.pinv(jacobian[block.where, block.where])
            estimate.scores = estimate.scores.copy()
            estimate.scores[:, block.where] = estimate.scores[:, block.where] @ back
