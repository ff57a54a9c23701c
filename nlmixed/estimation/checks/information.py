"""The covariance of an estimate under each `cov_type`. A method supplies one of them, and the others come on demand."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from nlmixed._kernels.mixtures import mixture_density
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError, require_choice
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import METHODS
from nlmixed.estimation.methods import shared_weight

COV_TYPES = ("expected", "observed", "sandwich", "CR2", "fisher")  # the last two are in inference/
_STEP = 0.01  # in standard errors, of a second difference
_SCORE_SHARE = 0.1  # of that, for a first difference
_DEPENDENT = 1e-12  # the share of a variance that rounding leaves once its causes are taken out
_LOG_DISTANCES = (-25, 25, 5001)  # a grid that holds the whole of any tail here

Terms = Callable[[Array], Array]  # each subject's log-likelihood at x


def check_cov_type(model: CompiledModel, method: str, cov_type: str | None) -> None:
    """Refuses, before any fitting, a `cov_type` that this model and method cannot give."""
    if cov_type is None:
        return
    require_choice("cov_type", cov_type, COV_TYPES)
    if METHODS[method].is_two_stage and cov_type != "sandwich":
        raise UnsupportedError(
            f"method={method!r} has standard errors of its own. Leave cov_type out, or use 'sandwich'."
        )
    tails = model.spec.tails
    if cov_type == "fisher" and not (model.equations.is_gaussian and tails.is_normal):
        raise UnsupportedError(
            "cov_type='fisher' needs normal errors and random effects, with no censoring. Use 'observed'."
        )
    if tails.is_skewed and cov_type not in ("observed", "sandwich"):
        raise UnsupportedError(f"cov_type={cov_type!r} is not known for skewed effects. Use 'observed' or 'sandwich'.")
    if cov_type == "expected":
        _check_expected(model)
    elif cov_type in ("sandwich", "CR2"):
        _check_clustered(model, method, cov_type)


def _check_expected(model: CompiledModel) -> None:
    tails = model.spec.tails
    if not model.equations.is_glm:
        raise UnsupportedError(
            f"The expected information is not known for {model.equations.peculiarity}. Use 'observed'."
        )
    if not (tails.is_normal or tails.is_shared or not model.space.q):
        raise UnsupportedError("With resid_dist or re_dist the expected information is not known. Use 'observed'.")


def _check_clustered(model: CompiledModel, method: str, cov_type: str) -> None:
    model.require_subjects(f"cov_type={cov_type!r}", "Use cov_type='expected', or the parametric bootstrap.")
    if cov_type == "CR2" and not model.spec.tails.is_normal:
        raise UnsupportedError("cov_type='CR2' corrects least squares, and so is not for heavy tails. Use 'sandwich'.")
    if cov_type == "CR2" and (METHODS[method].integrates or METHODS[method].is_first_order):
        raise UnsupportedError(
            f"cov_type='CR2' corrects least squares, which method={method!r} is not. Use 'sandwich', or refit by "
            "'newton', 'lb' or 'pql'."
        )
    if model.rows.grouping.n_subjects < 2:
        raise UnsupportedError("The sandwich needs independent subjects, and these data are one series.")


def covariance(model: CompiledModel, estimate: Estimate, cov_type: str) -> Array:
    """Of x. NaN if the method found none."""
    if cov_type == estimate.cov_type:
        return estimate.covariance
    if not np.isfinite(estimate.covariance[: model.space.n_fixed, : model.space.n_fixed]).all():
        return np.full_like(estimate.covariance, np.nan)
    if estimate.traits.is_two_stage:
        return _two_stage_sandwich(estimate)
    with np.errstate(all="ignore"):
        return {"expected": _expected, "observed": _observed, "sandwich": _sandwich}[cov_type](model, estimate)


def with_fixed_block(estimate: Estimate, block: Array) -> Array:
    """The estimate's covariance with another for the fixed effects, and none between them and the others."""
    result = estimate.covariance.copy()
    p = len(block)
    result[:p] = result[:, :p] = 0
    result[:p, :p] = block
    return result


def _two_stage_sandwich(estimate: Estimate) -> Array:
    if estimate.fixed_sandwich is None:
        raise UnsupportedError("This fit was saved without its sandwich. Fit the model again.")
    return with_fixed_block(estimate, estimate.fixed_sandwich)


def linearised_model(model: CompiledModel, estimate: Estimate) -> LinearModel:
    b = None if estimate.traits.at_zero else model.effects(estimate.x, estimate.u)
    return LinearModel.at(Nesting(model, estimate.held, estimate.reml), estimate.x, b)


def _expected(model: CompiledModel, estimate: Estimate) -> Array:
    """(X' V^-1 X)^-1 of the linearised model for the fixed effects. The other parameters keep their block."""
    linear_model = linearised_model(model, estimate)
    if not model.spec.tails.is_normal:
        linear_model = linear_model.weighted(_tail_efficiency(model, estimate.x))
    solution = linear_model.solve(estimate.x)
    free = linear_model.nesting.free
    block = np.zeros((model.space.n_fixed,) * 2)
    if solution is None or solution.is_singular:
        block[np.ix_(free, free)] = np.nan
    else:
        block[np.ix_(free, free)] = solution.inverse_root @ solution.inverse_root.T
    return with_fixed_block(estimate, block)


def _tail_efficiency(model: CompiledModel, x: Array) -> Array:
    """By subject, E[w^2 d] / n over the squared distance d with its weight w: (df + n) / (df + n + 2) for the t."""
    sizes, which = np.unique(np.diff(model.rows.grouping.entry_starts[0]), return_inverse=True)
    grid, step = np.linspace(*_LOG_DISTANCES, retstep=True)
    found = []
    for n in sizes:
        distance = n * np.exp(grid)
        value, weight = mixture_density(model.tails(x)[1], distance, n)
        density = np.exp(n / 2 * np.log(distance / 2) - gammaln(n / 2) - value / 2)  # of log d
        found.append(np.nansum(weight**2 * distance * density) * step / n)
    return np.array(found)[which]


def _observed(model: CompiledModel, estimate: Estimate) -> Array:
    """From the second derivatives of the log-likelihood in all parameters together."""
    axes = _axes(model, estimate.covariance)
    terms = _terms(model, estimate, follow_curve=estimate.kind is Likelihood.EXACT)
    centre = terms(estimate.x)

    def fall(step: Array) -> float:
        return float(np.sum(2 * centre - terms(estimate.x + step) - terms(estimate.x - step)))

    sizes = _step_sizes(model, axes)
    steps = (axes * sizes).T
    information = np.diag([fall(step) for step in steps])
    for i, j in combinations(range(len(steps)), 2):
        information[i, j] = information[j, i] = (fall(steps[i] + steps[j]) - information[i, i] - information[j, j]) / 2
    information /= np.outer(sizes, sizes)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min(initial=1) <= 0:
        return np.full_like(estimate.covariance, np.nan)
    return with_unknown(axes @ np.linalg.solve(information, axes.T), estimate)


def _sandwich(model: CompiledModel, estimate: Estimate) -> Array:
    """m / (m - 1) C S'S C for m subjects with the scores S, where C is the inverse of the method's information."""
    bread = _expected(model, estimate) if estimate.cov_type == "expected" else estimate.covariance
    axes = _axes(model, bread)
    if estimate.scores is not None:
        scores = np.where(axes.any(axis=1), estimate.scores, 0) @ axes
    else:
        terms = _terms(model, estimate, follow_curve=estimate.traits.is_first_order)
        scores = np.zeros((model.rows.grouping.n_subjects, axes.shape[1]))
        for k, size in enumerate(_step_sizes(model, axes) * _SCORE_SHARE):
            scores[:, k] = (terms(estimate.x + size * axes[:, k]) - terms(estimate.x - size * axes[:, k])) / (2 * size)
    influence = scores @ axes.T
    return with_unknown(influence.T @ influence * len(scores) / (len(scores) - 1), estimate)


def with_unknown(result: Array, estimate: Estimate) -> Array:
    unknown = np.isnan(estimate.covariance.diagonal())
    result[unknown] = result[:, unknown] = np.nan
    return result


def _terms(model: CompiledModel, estimate: Estimate, follow_curve: bool) -> Terms:
    """Those of the model as linearised at the estimate, or with `follow_curve` afresh at each x."""
    if estimate.llfobs is not None:
        raise UnsupportedError(f"method={estimate.method!r} gives only cov_type={estimate.cov_type!r} for this model.")
    frozen = linearised_model(model, estimate)
    nesting = frozen.nesting
    follow_curve = follow_curve and not model.equations.is_linear

    def terms(x: Array) -> Array:
        x = model.space.impose(x, estimate.held)
        solution = (LinearModel.at(nesting, x, None) if follow_curve else frozen).solve(x)
        if solution is None:
            return np.full(model.rows.grouping.n_subjects, np.nan)
        linearised_at = x if follow_curve else estimate.x
        at_x = solution.with_step((x - linearised_at)[nesting.free])
        deviances = shared_weight.subject_deviances(model, x, *at_x.subject_terms())
        return -(deviances + solution.restriction / len(deviances)) / 2

    return terms


def _axes(model: CompiledModel, covariance: Array) -> Array:
    """Columns A with A A' = covariance. Held parameters and flat directions have none.

    The least certain scalar parameter comes first, so that the later axes leave it alone.
    """
    first = model.space.theta.stop
    left = np.nan_to_num(covariance, nan=0.0)  # by Cholesky's method, once the columns so far are taken out
    variances = left.diagonal().copy()
    columns = []
    for k in (*(first + np.argsort(-variances[first:])), *range(first)):
        if left[k, k] > _DEPENDENT * variances[k]:
            columns.append(left[k] / math.sqrt(left[k, k]))
            left = left - np.outer(columns[-1], columns[-1])
    return np.reshape(columns, (-1, len(covariance))).T


def _step_sizes(model: CompiledModel, axes: Array) -> Array:
    """Short enough that no scalar parameter leaves the region in which the likelihood is quadratic."""
    return _STEP / np.abs(axes[model.space.theta.stop :]).max(axis=0, initial=1)
