"""The staged start: fixed effects first, then variances from the residuals that they leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import DataError, ModelError
from nlmixed.estimation.checks import diagnosis, identifiability
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, triangle
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise.chart import block_information
from nlmixed.structures.text import numbers


@dataclass
class Start:
    x: Array
    u: Array
    solution: Solution  # of the model linearised there
    notes: Sequence[str] = ()  # on how it was chosen


def resume(nesting: Nesting, x: Array, u: Array, held: Held) -> Start:
    """From a point that an earlier fit reached."""
    model = nesting.model
    x = model.space.impose(x, held)
    solution = LinearModel.at(nesting, x, model.effects(x, u)).solve(x, newton.can_profile(nesting, held))
    if solution.deviance == math.inf:
        raise diagnosis.not_finite(model, x, model.effects(x, u))
    return Start(x, u, solution)


def from_fixed_effects(nesting: Nesting, beta: Array, given: Held, held: Held) -> Start:
    model, space = nesting.model, nesting.model.space
    if model.rows.n <= nesting.p:
        raise DataError(f"There are {model.rows.n} observations for {nesting.p} fixed effects. Use fewer terms.")
    known = {k: v for k, v in (model.given_starts | given | held).items() if k >= space.theta.stop}
    x = space.impose(space.default(), known)
    x[: space.n_fixed] = [held.get(k, value) for k, value in enumerate(beta)]
    if (
        model.equations.is_linear and model.equations.is_gaussian and model.equations.frozen_levels
    ):  # the variance needs fitted values
        unweighted = triangle(LinearModel.at(nesting, x, None).columns[:, space.q :])
        x[nesting.free] += np.linalg.lstsq(unweighted[:-1, :-1], unweighted[:-1, -1], rcond=None)[0]
    linear_model = LinearModel.at(nesting, x, None)
    solution = _solved(linear_model, _balanced(linear_model, x, known), True)
    if solution.is_singular:
        _refuse_if_structural(solution, held)
    identifiability.check_absorbed(solution, held)
    x, profile = _with_error_scale(solution, known), newton.can_profile(nesting, held)
    has_quick_newton = model.equations.is_linear and nesting.has_analytic_hessian
    if has_quick_newton and profile and not known and all(k < space.n_fixed for k in given):
        # Newton's method needs only D / sigma^2, which one step from the solution at hand gives well enough.
        x = _scored(solution.with_multiplier(math.exp(x[space.sigmas[0]] - solution.x[space.sigmas[0]])))
    else:
        for _ in range(2 if space.q else 0):
            x = _scored(_solved(linear_model, x, False))
    x = _with_given_covariances(model, x)
    x = space.impose(x, {k: v for k, v in (given | held).items() if k >= space.n_fixed})
    solution = _best_correlation(_solved(linear_model, x, profile), known)
    is_linear = model.equations.is_linear and model.equations.is_gaussian
    u = solution.descend(second_order=has_quick_newton).u if is_linear else np.zeros(model.rows.n_effects)
    return Start(solution.best(is_linear), u, solution)


def _solved(linear_model: LinearModel, x: Array, profile: bool) -> Solution:
    solution = linear_model.solve(x, profile)
    size = 0.0 if solution.deviance == math.inf else float(solution.root[:, -1] @ solution.root[:, -1])
    if solution.deviance == math.inf or linear_model.model.equations.is_linear and solution.squares < 1e-28 * size:
        raise diagnosis.not_finite(linear_model.model, x, None)
    return solution


def _balanced(linear_model: LinearModel, x: Array, known: Held) -> Array:
    """Several outcomes get sigmas in proportion to their own residuals."""
    model = linear_model.model
    if len(model.spec.outcomes) > 1:
        solution = _solved(linear_model, x, False)
        columns = linear_model.columns[:, model.space.q :]
        residual = (columns[:, -1] - columns[:, :-1] @ solution.step) * solution.reduction.weights
        x = x.copy()
        for outcome, k in model.equations.sigma_of.items():
            x[k] += 0 if k in known else math.log(np.mean(residual[model.rows.outcome == outcome] ** 2) + 1e-300) / 2
    return x


def _with_error_scale(solution: Solution, known: Held) -> Array:
    """Sigma from the residuals within groups, where there are enough of those."""
    model, x = solution.model, solution.x.copy()
    sizes, multiplier = model.design.sizes, solution.multiplier
    if sizes:
        is_free = model.equations.is_linear and any(k not in known for k in model.space.sigmas)
        left = int(np.maximum(np.diff(model.rows.grouping.entry_starts[-1]) - sizes[-1], 0).sum()) - solution.nesting.p
        root_squares = abs(triangle(solution.reduction.rest)[-1, -1])
        if left > 0 and root_squares < 1e-12 * multiplier * left**0.5 and is_free:
            raise DataError(
                f"The model fits each {model.design.levels[-1].name} exactly, so there is no error variance to "
                "estimate. If the response is constant within groups, keep one row for each."
            )
        within = root_squares / math.sqrt(left) if left > 5 else 0.7 * multiplier
        multiplier = min(multiplier, max(within, 1e-6 * multiplier))
    for k in model.space.sigmas:
        x[k] += 0 if k in known else math.log(multiplier)
    for term in model.equations.variance_terms:
        if term.replaces_sigma:
            x[[k for k in term.places if k not in known]] *= multiplier
    return x


def _scored(solution: Solution) -> Array:
    """One step of Fisher scoring in D, which for balanced data lands on the estimate. D stays off the boundary."""
    x, posterior = solution.x.copy(), solution.descend()
    for block in solution.model.space.covariances:
        expected = block_information(posterior.information, block.strata, block.span)
        observed = (posterior.observed / posterior.counts)[block.strata, block.span, block.span].mean(axis=0)
        root = np.linalg.cholesky(expected + np.diag(1e-7 * expected.diagonal()))
        if (root.diagonal() ** 2 / expected.diagonal()).min() < 0.02:  # the effects' columns are nearly collinear
            root = np.linalg.cholesky(expected + np.diag(1e-3 * expected.diagonal()))
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(root.T @ block.matrix(x) @ root + inverse @ (observed - expected) @ inverse.T)
        half = inverse.T @ vectors * np.sqrt(np.maximum(values, 0.02))
        x[block.where] = block.pattern._project(half @ half.T)
    return x


def _with_given_covariances(model: CompiledModel, x: Array) -> Array:
    for block in model.space.covariances:
        if block.start is not None:
            q, values = len(block.effects), np.array(numbers(block.start, "A starting covariance matrix"))
            matrix = values.reshape(q, q) if len(values) == q * q else -np.eye(q)
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < 0:
                raise ModelError(f"The start for {block.group} must be a {q} by {q} covariance matrix.")
            x[block.where] = block.pattern._project(matrix) * math.exp(x[model.space.sigmas[:1]].sum())
    return x


def _best_correlation(solution: Solution, known: Held) -> Solution:
    """A range that was not given is picked from a grid, since its likelihood may have several peaks."""
    correlation, serial = solution.model.correlation, solution.model.spec.serial
    if serial is None or correlation.within is None or (k := correlation.within.where.start) in known:
        return solution
    for value in serial.structure._other_starts(correlation.spacing):
        x = solution.x.copy()
        x[k] = correlation.within.parameters[0]._unconstrain(value, "")
        solution = min(solution, solution.linear_model.solve(x, solution.profile), key=lambda s: s.deviance)
    return solution


def _refuse_if_structural(solution: Solution, held: Held) -> None:
    """An error if the fixed effects cannot be told apart here or anywhere near."""
    model, nesting = solution.model, solution.nesting
    identifiability.check_aliasing(model, held)
    rng = np.random.default_rng(0)
    for spread in (0.1, 0.5, 1, 2) if not model.equations.is_linear else ():
        x = solution.x.copy()
        noise = rng.standard_normal((2, nesting.p))
        x[nesting.free] = x[nesting.free] * np.exp(spread * noise[0]) + (x[nesting.free] == 0) * 0.1 * spread * noise[1]
        nearby = LinearModel.at(nesting, x, None).solve(x)
        if nearby.deviance < math.inf:
            if not nearby.is_singular:
                return
            solution = nearby
    raise ModelError(
        "The fixed effects cannot be identified: at the start and all around it "
        f"{identifiability.describe_singular(solution)}. If other values would identify them, give those in `start`. "
        "Otherwise drop a parameter, or fix it with `hold`."
    )
