"""What went wrong, or lies on a boundary, in the user's terms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, CovarianceBlock, Held
from nlmixed.errors import DataError, ModelError, listing
from nlmixed.estimation.chart import block_information, covariance_axes
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear_model import LinearModel, Solution, error_scales, free_places, triangle

NO_FIXED_POINT = "the alternation between linearising and refitting did not settle on a fixed point"
MODES_NOT_FOUND = "some subject's random effects have no smooth optimum"
_NEGLIGIBLE = 1e-6  # a variance, against that with which one group estimates its effect


def stopped_short(steps: int, maxiter: int) -> str:
    if steps >= maxiter:
        return f"it reached maxiter={maxiter}"
    return "no step improves the likelihood any further, though its gradient is not zero"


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
        return DataError(
            f"{' and '.join(names)} gives no positive, finite variance for {rows.subject_text(first)} "
            f"({rows.rows_text(is_bad)}): its covariate is 0 there, or out of range. Drop those rows, or use "
            "varConstPower or varConstProp, which allow a covariate of 0."
        )
    if not model.correlated.whitener(x).is_valid:
        return ModelError("The errors' correlation matrix is not positive definite at its start. Give another `value`.")
    return DataError("The model fits the data exactly, so there is no error variance to estimate. Check the response.")


def dependent_columns(root: Array, names: list[str]) -> tuple[list[str], list[str]]:
    """The columns of a triangular factor that are 0, and those in the weakest combination of the others."""
    norms = np.linalg.norm(root, axis=0)
    flat = [name for name, norm in zip(names, norms, strict=True) if norm == 0]
    if flat:
        return flat, []
    scaled = root / norms
    first = int(np.argmax(np.abs(scaled.diagonal()) <= max(1e-7, np.abs(scaled.diagonal()).min())))
    weakest = np.abs(np.linalg.svd(scaled[: first + 1, : first + 1])[2][-1])
    return [], [name for name, share in zip(names, weakest, strict=False) if share > 1e-3 * weakest.max()]


def describe_singular(solution: Solution) -> str:
    names = [solution.model.space.names[k] for k in solution.nesting.free]
    flat, tied = dependent_columns(solution.unmended_root, names)
    return f"the curve does not depend on {listing(flat)}" if flat else f"the data cannot tell {listing(tied, 8)} apart"


def check_aliasing(model: CompiledModel, held: Held) -> None:
    """Refuses design columns of one parameter that are combinations of each other."""
    design = model.design
    for parameter in design.spec.fixed:
        own = [c for k, c in enumerate(design.fixed) if c.parameter == parameter and k not in held]
        rows = design.view(k for k, names in enumerate(design.uses) if parameter in names)
        root = triangle(np.column_stack([rows.array(c.column) for c in own])) if own else np.eye(0)
        if np.any(np.abs(root.diagonal()) <= 1e-7 * np.linalg.norm(root, axis=0)):
            flat, tied = dependent_columns(root, [c.name for c in own])
            if flat:
                raise ModelError(f"The column {listing(flat)} is 0 in every row used. Drop the term, or merge levels.")
            raise ModelError(
                f"The columns {listing(tied, 8)} are aliased: {tied[-1]!r} is a combination of the others in the rows "
                "used. Drop one of these terms, or centre a covariate whose values are far from 0."
            )


def check_identified(solution: Solution, held: Held) -> None:
    """Refuses variance parameters that leave every subject's covariance the same when they move together.

    Along such a direction the deviance is flat whatever the response, so gradients for random responses reveal it.
    """
    model, space = solution.model, solution.model.space
    rng = np.random.default_rng(0)
    information = solution.descend().information
    effects = covariance_axes(space, information, {})
    x = space.impose(space.default(), model.given_starts)
    x[: space.n_fixed], x[space.sigmas] = solution.x[: space.n_fixed], solution.x[space.sigmas]
    for block in space.covariances:
        spread = np.linalg.inv(
            block_information(information, block.strata, block.span) * (1 + 0.1 * np.eye(len(block.effects)))
        )
        x[block.where] = block.pattern._project(spread * rng.uniform(0.5, 1))
    x[space.theta.stop :] += rng.uniform(0.02, 0.1, space.size - space.theta.stop)
    x = space.impose(x, {k: v for k, v in held.items() if k >= space.theta.stop})
    axes = np.hstack([effects, np.eye(space.size)[:, space.theta.stop :]])
    places = free_places(range(space.n_fixed, model.tail_blocks[0].where.start), held)
    moves = np.array([space.natural(x + 1e-5 * axis) - space.natural(x - 1e-5 * axis) for axis in axes.T]).T / 2e-5
    columns, gradients = solution.linear_model.columns.copy(), []
    for _ in range(len(places) + 3):
        columns[:, -1] = rng.standard_normal(len(columns)) * rng.uniform(0.5, 2) / solution.reduction.weights
        probe = LinearModel(solution.nesting, columns, solution.linear_model.fitted).solve(x)
        if probe.deviance == math.inf:
            return
        gradients.append(probe.gradient(True) @ axes)
    sizes = np.linalg.norm(moves, axis=1)
    by_reported = np.linalg.lstsq(
        (moves / np.where(sizes > 0, sizes, 1)[:, None]).T, np.array(gradients).T, rcond=None
    )[0]
    if not places:
        return
    _, values, vectors = np.linalg.svd(by_reported[places].T)
    if values[-1] < 1e-7 * max(values[0], 1):
        shares = np.abs(vectors[values < 1e-7 * max(values[0], 1)]).max(axis=0)
        names = [space.names[k] for k, share in zip(places, shares, strict=True) if share > 1e-3]
        problem = f"tell {listing(names, 8)} apart" if len(names) > 1 else f"say anything about {names[0]!r}"
        raise ModelError(
            f"The variance structure cannot be identified: with this design no data can {problem}. "
            "Drop one of the terms, or hold one of the parameters."
        )


def examined(model: CompiledModel, estimate: Estimate, solution: Solution, flat: Array) -> Estimate:
    """The estimate with its boundaries flagged. `flat` has the directions in x in which the likelihood does not curve."""
    space = model.space
    if flat.shape[1] or not estimate.converged:
        check_identified(solution, estimate.held)
    if solution.is_singular:
        failure = f"at the point reached {describe_singular(solution)}"
        estimate = replace(estimate, converged=False, failure=failure, covariance=estimate.covariance * np.nan)
    information = solution.descend().information / solution.multiplier**2
    for block in space.covariances:
        _flag_covariance(estimate, block, block_information(information, block.strata, block.span), space.names)
    _flag_scalars(model, estimate, flat)
    _make_canonical(model, estimate)
    return estimate


def _flag_covariance(estimate: Estimate, block: CovarianceBlock, information: Array, names: list[str]) -> None:
    d, q, first = block.matrix(estimate.x), len(block.effects), block.where.start
    places = range(first, block.where.stop)
    is_zero = d.diagonal() * information.diagonal() < _NEGLIGIBLE
    flagged: list[int] = []
    if is_zero.any():
        probe = (np.eye(q) + 1) * np.outer(~is_zero, ~is_zero)
        flagged = [k for k, value in zip(places, block.pattern._natural(probe), strict=True) if value == 0]
        if not block.own(estimate.held):
            estimate.x[block.where] *= np.abs(block.basis[:, ~is_zero]).sum(axis=(1, 2)) > 0
        if any(k not in estimate.held for k in flagged):
            effects = listing([name for name, zero in zip(block.effects, is_zero, strict=True) if zero])
            estimate.notes.append(
                f"The variance of {effects} by {block.group} is 0. Dropping it leaves the fit unchanged."
            )
    kept = np.ix_(~is_zero, ~is_zero)
    correlations = [k for k in places if names[k].startswith("cor(") and k not in flagged and k not in estimate.held]
    if correlations and np.linalg.eigvals(d[kept] @ information[kept]).real.min() < _NEGLIGIBLE:
        values = block.natural(estimate.x)
        extreme = [k for k in correlations if abs(values[k - first]) > 1 - 1e-4]
        flagged += extreme or (correlations if len(places) == 2 else [])
        shares = (d.diagonal() * information.diagonal())[~is_zero]
        involved = np.abs(np.linalg.eigh(d[kept] / np.sqrt(np.outer(d.diagonal(), d.diagonal()))[kept])[1][:, 0]) > 0.1
        weakest = np.array(block.effects)[~is_zero][np.argmin(np.where(involved, shares, np.inf))]
        problem = (
            f"{names[extreme[0]]} is {values[extreme[0] - first]:+.0f}"
            if extreme
            else (f"The covariance matrix by {block.group} is singular")
        )
        estimate.notes.append(f"{problem}, on the boundary. Consider dropping {str(weakest)!r}, or using pdDiag.")
    estimate.boundary += [k for k in flagged if k not in estimate.held]


def _flag_scalars(model: CompiledModel, estimate: Estimate, flat: Array) -> None:
    space, x = model.space, estimate.x
    lengths = np.linalg.norm(flat[space.theta.stop :], axis=0)
    drifting = np.abs(flat / np.maximum(lengths, 1e-2)).max(axis=1, initial=0) > 0.05
    for block in space.scalars:
        for k, parameter in enumerate(block.parameters, block.where.start):
            turns = {"closed": math.sin(2 * x[k]), "closed-log": math.sin(2 * x[k]), "mirror": x[k]}
            is_closed_end = abs(turns.get(parameter.ends, 1)) < 2e-3
            if k in estimate.held or not (is_closed_end or drifting[k] or estimate.covariance[k, k] > 1e4):
                continue
            estimate.boundary.append(k)
            if is_closed_end:
                x[k] = round(x[k] / (math.pi / 2)) * math.pi / 2
            name = space.names[k]
            if block in model.tail_blocks and (parameter.name != "df" or parameter._constrain(x[k]) > 50):
                note = f"{name} runs off towards the normal distribution: the data show no heavy tail there."
            elif name == "negative.binomial.theta" and parameter._constrain(x[k]) > 50:
                note = (
                    f"{name} runs off to infinity: the data show no overdispersion, and family='poisson' fits as well."
                )
            elif is_closed_end:
                note = f"{name} is at the end of its range. Holding it there, or dropping it, leaves the fit unchanged."
            else:
                note = f"The likelihood is flat in {name}, which has run towards a limit. A simpler structure fits as well."
            estimate.notes.append(note)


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
