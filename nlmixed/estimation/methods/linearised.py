"""The methods that linearise the model and fit that linear model.

They differ in where they linearise (at the modes for lb, pql and ecm; at zero for fo and mql) and in
how they fit the variances (Newton or EM). A linear model needs one round, unless its variance
depends on the fitted values.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import FIRST_ORDER, QUASI_LIKELIHOOD, Estimate, Settings
from nlmixed.estimation.integration.marginal import lacks_likelihood, marginal_log_likelihood
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised, shared_weight
from nlmixed.estimation.methods.alternation import Alternation, alternate
from nlmixed.estimation.methods.first_order import FirstOrderObjective
from nlmixed.estimation.optimise.joint import Point
from nlmixed.estimation.optimise.trust_region import Minimum
from nlmixed.estimation.starts.start import Start


def fit(model: CompiledModel, start: Start, settings: Settings) -> Estimate:
    run = Alternation(model, settings, start.solution.nesting)
    is_first_order = settings.method == "fo" and not run.is_direct
    if is_first_order:  # generalised least squares brings it near
        run.settings = replace(settings, tol=0.1, maxiter=min(settings.maxiter, 10))
    minimum, objective, failure = _iterate(run, start)
    solution, run.settings = minimum.point, settings
    if (is_first_order or run.has_tails) and not solution.is_singular:
        estimate, solution, flat = _jointly(run, solution, "" if is_first_order else failure)
    else:
        covariance, flat = newton.covariance(minimum, objective)
        free, n = run.nesting.free, model.rows.n
        is_known = model.spec.kind == "gnls" and "sigma" in model.spec.options
        if not settings.reml and run.nesting.has_one_scale and not is_known:
            covariance[np.ix_(free, free)] *= n / (n - len(free))  # as nlme's summary does
        estimate = _estimate(run, *_reached(run, solution, not failure), covariance, failure)
    if settings.method in FIRST_ORDER and not run.is_direct and model.space.q:
        modes = penalised.conditional_modes(model, estimate.x)
        estimate.u = estimate.u if modes is None else modes
    if settings.method in QUASI_LIKELIHOOD:
        estimate.llf = float(_laplace_terms(model, estimate).sum())
        estimate.likelihood = "quasi" if math.isnan(estimate.llf) else "Laplace"
    return diagnosis.examined(model, estimate, solution, flat)


def rough_fit(model: CompiledModel, start: Start, held: Held) -> tuple[float, Array, Array]:
    """The log-likelihood, x and u after a few rounds. Separate tails count as normal."""
    tails = model.spec.tails
    method = "ecm" if tails.is_shared and not tails.is_normal and model.equations.is_gaussian else "lb"
    run = Alternation(model, Settings(method, False, held, 15, 0.05), start.solution.nesting)
    minimum, _, failure = _iterate(run, start)
    x, u, deviance = _reached(run, minimum.point, not failure)
    return -(run.mixture_deviance or deviance) / 2, x, u


def _iterate(run: Alternation, start: Start) -> tuple[Minimum, newton.VarianceObjective, str]:
    if not run.is_direct:
        return alternate(run, start)
    run.record(start.solution)
    minimum, objective = run.refit(start.solution, run.settings.tol, True)
    failure = "" if minimum.converged else diagnosis.stopped_short(len(run.history) - 1, run.settings.maxiter)
    return minimum, objective, failure


def _reached(run: Alternation, solution: Solution, is_settled: bool) -> tuple[Array, Array, float]:
    """x, u and the deviance. A long step in the fixed effects is not taken on trust."""
    u = solution.descend().u
    if run.entry_weights is not None:
        u = u / np.sqrt(np.repeat(run.entry_weights, np.diff(run.model.rows.effect_start)))
    moves = is_settled or penalised.is_near(solution) or run.model.equations.is_linear
    return solution.best(move_fixed=moves), u, solution.deviance + solution.offset * (not moves)


def _jointly(run: Alternation, solution: Solution, failure: str) -> tuple[Estimate, Solution, Array]:
    """The last steps and the observed information, for the first-order likelihood or that with heavy tails."""
    model, settings = run.model, run.settings
    x, u, _ = _reached(run, solution, run.has_tails and not failure)
    solution = LinearModel.at(run.nesting, x, None if run.at_zero else model.effects(x, u)).solve(x)
    if solution.deviance == math.inf:
        raise diagnosis.not_finite(model, x, None if run.at_zero else model.effects(x, u))

    def record(point: Point) -> None:
        run.history.append((-point.deviance / 2, point.x))
        settings.tick()

    objective = (shared_weight.MixtureObjective if run.has_tails else FirstOrderObjective)(solution, run.held)
    left = 0 if failure else max(settings.maxiter + 1 - len(run.history), 0)
    minimum, covariance, flat = objective.minimise(left, settings.tol, record)
    point = minimum.point
    if not failure and not minimum.converged:
        failure = diagnosis.stopped_short(len(run.history) - 1, settings.maxiter)
    estimate = _estimate(run, point.x, point.solution.descend().u, point.deviance, covariance, failure)
    estimate.cov_type = "observed"
    return estimate, solution.linear_model.solve(point.x), flat


def _estimate(run: Alternation, x: Array, u: Array, deviance: float, covariance: Array, failure: str) -> Estimate:
    equations, settings = run.model.equations, run.settings
    is_exact = equations.is_linear_in_effects and (not equations.frozen_levels or settings.method == "fo")
    likelihood = "exact" if is_exact else "first-order" if settings.method in FIRST_ORDER else "linearised"
    arguments = likelihood, covariance, settings.method, settings.reml, settings.held, not failure, run.history
    return Estimate(x, u, -deviance / 2, *arguments, failure=failure, notes=run.notes)


def subject_log_likelihoods(model: CompiledModel, estimate: Estimate) -> Array:
    """The terms of `estimate.llf`. Under REML, subjects share equally the part that belongs to none."""
    if estimate.method in QUASI_LIKELIHOOD:
        return _laplace_terms(model, estimate)
    b = None if estimate.method in FIRST_ORDER else model.effects(estimate.x, estimate.u)
    nesting = Nesting.at_given_beta(model)
    log_det, distance = LinearModel.at(nesting, estimate.x, b).solve(estimate.x).subject_terms()
    terms = -shared_weight.subject_deviances(model, estimate.x, log_det, distance) / 2
    return terms if math.isnan(estimate.llf) else terms + (estimate.llf - terms.sum()) / len(terms)


def _laplace_terms(model: CompiledModel, estimate: Estimate) -> Array:
    """The working model's likelihood changes with the working response, so it cannot compare two fits."""
    if lacks_likelihood(model):
        return np.full(model.rows.grouping.n_subjects, math.nan)
    return marginal_log_likelihood(model, estimate.x, estimate.u, "laplace")[0]
