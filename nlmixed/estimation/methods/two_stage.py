"""The standard and the global two-stage methods (Davidian, section 9.4): fit each subject, then the population."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataError, require_choice
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integration import accuracy
from nlmixed.estimation.integration.marginal import default_points, marginal_log_likelihood
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, triangle
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised
from nlmixed.estimation.methods.individual import Individuals, PooledErrors
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.estimation.starts.start import Start

_STS_NOTE = (
    "The sds of 'sts' include the error of each subject's own estimates, and so are too large. 'gts' removes it."
)
_MOST_DIMENSIONS = 5  # for quadrature


def objection(model: CompiledModel) -> str | None:
    if len(model.design.sizes) != 1:
        return "needs random effects at one level of grouping"
    return (
        "needs a variance that does not depend on fitted(., level = 0)" * (0 in model.equations.frozen_levels) or None
    )


def read_pooling(option: str, value: Any) -> str:
    require_choice(option, value, ("reml", "pl"))
    return str(value)


class _FirstStage:
    """Alternates between the subjects' parameters and the errors'."""

    def __init__(self, model: CompiledModel, start: Start, settings: Settings) -> None:
        space, x = model.space, start.x
        self.individuals = individuals = Individuals(model, x, settings.held)
        modes = penalised.weighted_modes(model, x, start.u, start.solution.linear_model.fitted, 1e-2)
        b = model.effects(x, start.u) if modes is None else modes.b  # shrunken, and so a safe start
        deviations = np.einsum("skq,sq->sk", individuals.b, b.reshape(-1, space.q))
        axes = newton.variance_chart(start.solution, settings.held, may_profile=False).axes
        axes = axes[:, ~axes[space.theta].any(axis=0)]
        is_restricted = settings.options.get("pooling", "reml") == "reml"

        self.history, self.failure = [(math.nan, x)], diagnosis.stopped_short(settings.maxiter, settings.maxiter)
        columns, hessian, share, change = individuals.columns(deviations), None, 1.0, math.inf
        for _ in range(settings.maxiter):
            moved = individuals.fit(x, deviations, individuals.fitted(columns)) - deviations
            information = individuals.whitened_grams(x, columns, individuals.fitted(columns))[0][:, :-1, :-1]
            before, change = change, float(np.einsum("si,sij,sj->", moved, information, moved))
            share /= 1 + (change > 0.9 * before and len(self.history) > 3 and share > 0.1)  # weights that swing
            deviations = deviations + share * moved
            columns = individuals.columns(deviations)
            errors = PooledErrors(individuals, Chart(space, x, settings.held, axes), columns, is_restricted)
            minimum = trust_region.minimise(errors, axes.shape[1], 100, settings.tol, None, hessian, change < 1e-4)
            x, hessian = minimum.point.x, minimum.hessian
            self.history.append((math.nan, x))
            settings.tick()
            if change + minimum.fall < settings.tol * len(deviations):
                self.failure = "" if minimum.converged else diagnosis.stopped_short(0, 1)
                break
        self.x, self.deviations, self.columns, self.fitted = x, deviations, columns, errors.fitted

        # Independent errors of x, each of one standard error; and the directions in which the deviance is flat.
        in_chart, flat = trust_region.inverse_curvature(np.nan_to_num(minimum.hessian))
        values, vectors = np.linalg.eigh(in_chart) if len(in_chart) else (np.empty(0), in_chart)
        jacobian = errors.chart.jacobian(minimum.z)
        self.errors, self.flat = jacobian @ vectors * np.sqrt(np.maximum(values, 0)), jacobian @ flat

    def linear_model(self, nesting: Nesting) -> LinearModel:
        """Each curve linearised at its subject's own estimates. Its residuals are orthogonal to the derivatives
        there, so with the errors' parameters held this likelihood is that of Davidian's (9.69), times a constant.
        """
        individuals, subject = self.individuals, nesting.model.rows.grouping.subject_of_entry
        maps = np.concatenate([individuals.b, individuals.a, self.deviations[..., None]], axis=2)
        columns: Any = sum(self.columns[:, j, None] * maps[subject, j] for j in range(individuals.k))
        columns[:, -1] += self.columns[:, -1]
        return LinearModel(nesting, np.ascontiguousarray(columns), self.fitted)


def fit(model: CompiledModel, start: Start, settings: Settings) -> Estimate:
    first = _FirstStage(model, start, settings)
    solution = first.linear_model(start.solution.nesting).solve(first.x)
    if solution.deviance == math.inf:
        raise diagnosis.not_finite(model, first.x, None)
    if settings.method == "gts":
        solution, covariance, flat, failure = _global(first, solution, settings)
        x, notes = solution.best(), []
    else:
        x, covariance = _standard(first, model, settings)
        flat, failure, notes = first.flat, "", [_STS_NOTE]
    u = penalised.conditional_modes(model, x)
    if u is None:
        raise diagnosis.not_finite(model, x, None)

    is_exact, is_drawn = model.equations.is_linear_in_effects, model.space.q > _MOST_DIMENSIONS
    rule: Any = {"method": "laplace"} if is_exact else {"seed": 0} if is_drawn else {}
    llfobs, errors = marginal_log_likelihood(model, x, u, **rule)
    likelihood = "exact" if is_exact else "importance sampling" if is_drawn else "quadrature"
    llf, failure = float(llfobs.sum()), first.failure or failure
    estimate = Estimate(
        *(x, u, llf, likelihood, covariance, settings.method, False, settings.held, not failure),
        history=[*first.history, (llf, x)],
        llfobs=llfobs,
        llf_error=float(np.linalg.norm(errors))
        if is_exact or is_drawn
        else accuracy.rule_error(model, x, u, llf, default_points(model)),
        failure=failure,
        notes=[*notes, "The log-likelihood is that at the two-stage estimates, which do not maximise it."],
    )
    return diagnosis.examined(model, estimate, solution, flat)


def _global(first: _FirstStage, solution: Solution, settings: Settings) -> tuple[Solution, Array, Array, str]:
    """Maximises (9.63). The first stage's errors pass into D's, as D is what they leave of the estimates' spread."""
    space = solution.model.space
    errors = range(space.theta.stop, space.size)
    held = settings.held | dict(zip(errors, space.natural(first.x)[errors], strict=True))
    minimum, objective = newton.maximise(solution, newton.variance_chart(solution, held), 200, settings.tol)
    covariance, flat = newton.covariance(minimum, objective)
    solution, passed = minimum.point, first.errors.copy()
    for error in passed.T:
        ahead, behind = (solution.linear_model.solve(solution.x + h * error) for h in (1e-4, -1e-4))
        if max(ahead.deviance, behind.deviance) < math.inf:
            error -= covariance @ (ahead.gradient(False) - behind.gradient(False)) / 4e-4
    failure = "" if minimum.converged else diagnosis.stopped_short(0, 1)
    return solution, covariance + passed @ passed.T, np.hstack([flat, first.flat]), failure


def _standard(first: _FirstStage, model: CompiledModel, settings: Settings) -> tuple[Array, Array]:
    """Least squares on the subjects' estimates, and the covariance of what it leaves, with normal-theory errors."""
    individuals, space, x = first.individuals, model.space, first.x.copy()
    a, free, m = individuals.a, individuals.free, len(first.deviations)
    rank = np.linalg.matrix_rank(individuals.b)
    individuals.refuse(rank < space.q, "has no estimate of each random effect, which 'sts' needs")
    weights = np.linalg.pinv(a.reshape(m * individuals.k, -1)).reshape(len(free), m, individuals.k)
    change = np.einsum("psk,sk->p", weights, first.deviations)
    x[free] += change
    residuals = first.deviations - a @ change
    left = m - np.einsum("skp,psk->k", a, weights)  # each parameter's residual degrees of freedom
    if left.min() < 0.5:
        raise DataError(f"The {m} subjects are too few for 'sts' with these covariates. Use fewer terms.")
    stratum = model.strata_at(0)
    covariance = first.errors @ first.errors.T
    for s in np.unique(stratum):
        own, scaled = weights[:, stratum == s], residuals[stratum == s] * np.sqrt(m / left)
        covariance[np.ix_(free, free)] += np.einsum("psk,qsk->pq", own @ (scaled.T @ scaled / len(scaled)), own)

    effects = np.einsum("sqk,sk->sq", np.linalg.pinv(individuals.b), residuals)
    for block in space.covariances:
        own = effects[np.isin(stratum, block.strata), block.span]
        df = len(own) * (m - 1) / m

        def estimated(matrix: Array, block: Any = block, x: Array = x) -> Array:
            x_new = x.copy()
            x_new[block.where] = block.pattern._project(matrix)
            return space.impose(x_new, settings.held)

        sample, (i, j) = own.T @ own / df, np.tril_indices(own.shape[1])
        root = triangle(own) / math.sqrt(df)
        for product in root[i, :, None] * root[j, None, :] / np.sqrt(df * (1 + (i == j)))[:, None, None]:  # Wishart's
            step = 1e-5 * (product + product.T)
            error = (estimated(sample + step) - estimated(sample - step)) / 2e-5
            covariance += np.outer(error, error)
        x = estimated(sample)
    return x, covariance
