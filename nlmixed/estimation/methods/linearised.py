"""The methods that linearise the model and fit that linear model.

They differ in where they linearise (at the modes for lb and pql; at zero for fo and mql) and in
how they fit the variances (Newton or EM). A linear model needs one round, unless its variance
depends on the fitted values. The rounds of lb also finish what the cycles of ecm begin.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation import ending
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.ending import Ending, Stop
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import lacks_likelihood
from nlmixed.estimation.methods import em_runs, penalised, shared_weight
from nlmixed.estimation.methods.alternation import alternate, rounds
from nlmixed.estimation.methods.first_order import FirstOrderObjective
from nlmixed.estimation.methods.working_model import Linearisation, WorkingModel
from nlmixed.estimation.starts.start import Start

_ROUGH_ROUNDS = 15
_ROUGH_TOL = 0.05  # enough to rank starts, or to bring another method near
_START_TOL_BY_SUBJECT = 0.05  # a start need only be near beside what one subject's own data can tell
_FIRST_ORDER_ROUNDS = 10  # of generalised least squares, before that likelihood itself
_FIRST_ORDER_TOL = 0.1


class Reached(NamedTuple):
    x: Array
    u: Array
    deviance: float


def fit(start: Start, settings: Settings) -> Estimate:
    model = start.solution.model
    traits = settings.traits
    working = WorkingModel(start.solution.nesting, settings)
    if traits.is_first_order and not working.is_direct:
        estimate, solution, flat = _first_order(working, start)
    elif em_runs.goes_alone(working):
        estimate, solution, flat = _as_em_left_it(working, em_runs.alone(working, start))
    else:
        estimate, solution, flat = _by_rounds(working, em_runs.first_cycles(working, start) if traits.is_ecm else start)
    if traits.at_zero and not working.is_direct and model.space.q:
        modes = penalised.conditional_modes(model, estimate.x)
        estimate.u = estimate.u if modes is None else modes
    if traits.is_quasi:
        estimate.llf = float(_laplace_terms(model, estimate).sum())
        estimate.likelihood = (Likelihood.QUASI if math.isnan(estimate.llf) else Likelihood.LAPLACE).text()
    return diagnosis.examined(estimate, solution, flat)


def _by_rounds(working: WorkingModel, start: Start) -> tuple[Estimate, Solution, Array]:
    maximum, linearisation, stop = _iterate(working, start)
    if stop.ending == Ending.STALLED and not working.settings.refines:
        stop = Ending.EM_TOO_SLOW.stop()
    if working.has_tails and not maximum.solution.is_singular:
        return _jointly(working, _reached(maximum.solution, linearisation, stop.converged), stop)
    return _as_it_ended(working, maximum, linearisation, stop)


def _as_em_left_it(working: WorkingModel, end: em_runs.End) -> tuple[Estimate, Solution, Array]:
    """Newton's method takes no step, and gives only the covariance."""
    solution = end.solution
    held = working.settings.held
    if working.has_tails:
        _, covariance, flat = shared_weight.MixtureObjective(solution, held).maximise(0, working.settings.tol)
    else:
        best = solution.linear_model.solve(solution.x, working.profile) or solution
        covariance, flat = _covariance(working, newton.maximise(best, newton.variance_chart(best, held), 0, 0.0))
    estimate = _estimate(working, Reached(end.x, end.u, end.deviance), covariance)
    estimate.cov_type = "observed" if working.has_tails else "expected"
    return estimate.ended(end.stop), solution, flat


def rough_fit(start: Start, held: Held, is_only_a_start: bool = True, is_linear: bool = False) -> Reached:
    """After a few rounds. Separate tails count as normal. Unless it `is_only_a_start`, its deviance can rank it.

    One round does for a model that `is_linear` in all that is not held.
    """
    model = start.solution.model
    if model.equations.is_scored:  # least squares cannot improve on its start
        return Reached(start.x, start.u, math.nan)
    tol = max(_ROUGH_TOL, _START_TOL_BY_SUBJECT * model.rows.grouping.n_subjects) if is_only_a_start else _ROUGH_TOL
    working = WorkingModel(start.solution.nesting, Settings("lb", False, held, _ROUGH_ROUNDS, tol), is_linear)
    linearisation = _iterate(working, start)[1] if working.is_direct else rounds(working, start)[0]
    reached = _reached(linearisation.solution, linearisation, working.is_direct)
    return reached._replace(deviance=linearisation.mixture_deviance or reached.deviance)


def _iterate(working: WorkingModel, start: Start) -> tuple[newton.Maximum, Linearisation, Stop]:
    if not working.is_direct:
        return alternate(working, start)
    if not working.history:
        working.record(start.solution)
    maximum = working.refit(start.solution, working.settings.tol, is_last=True)
    stop = ending.after_steps(maximum.converged, len(working.history) - 1, working.settings.maxiter)
    return maximum, Linearisation(maximum.solution, maximum.solution.posterior.u), stop


def _reached(solution: Solution, linearisation: Linearisation, is_settled: bool) -> Reached:
    """A long step in the fixed effects is not taken on trust."""
    u = linearisation.unweighted(solution.posterior.u)
    if is_settled or solution.model.equations.is_linear or penalised.is_near(solution):
        return Reached(solution.best(), u, solution.deviance)
    return Reached(solution.best(move_fixed=False), u, solution.deviance + solution.offset)


def _as_it_ended(
    working: WorkingModel, maximum: newton.Maximum, linearisation: Linearisation, stop: Stop
) -> tuple[Estimate, Solution, Array]:
    covariance, flat = _covariance(working, maximum)
    reached = _reached(maximum.solution, linearisation, stop.converged)
    return _estimate(working, reached, covariance).ended(stop), maximum.solution, flat


def _covariance(working: WorkingModel, maximum: newton.Maximum) -> tuple[Array, Array]:
    covariance, flat = maximum.covariance()
    n_fixed = working.model.space.n_fixed
    covariance[:n_fixed, :n_fixed] *= degrees_factor(working.nesting)
    return covariance, flat


def degrees_factor(nesting: Nesting) -> float:
    """N / (N - p), where nlme's summary multiplies the fixed effects' covariance by it, and else 1."""
    model = nesting.model
    is_scale_known = model.spec.kind == "gnls" and "sigma" in model.spec.options
    if nesting.reml or is_scale_known or not nesting.has_one_scale:
        return 1.0
    return model.rows.n / (model.rows.n - nesting.p)


def _first_order(working: WorkingModel, start: Start) -> tuple[Estimate, Solution, Array]:
    """Generalised least squares brings it near."""
    settings = working.settings
    rough = WorkingModel(
        working.nesting, replace(settings, tol=_FIRST_ORDER_TOL, maxiter=min(settings.maxiter, _FIRST_ORDER_ROUNDS))
    )
    maximum, linearisation, stop = alternate(rough, start)
    working.history = rough.history
    if maximum.solution.is_singular:
        return _as_it_ended(working, maximum, linearisation, stop)
    return _jointly(working, _reached(maximum.solution, linearisation, False), ending.CONVERGED)


def _jointly(working: WorkingModel, reached: Reached, so_far: Stop) -> tuple[Estimate, Solution, Array]:
    """The last steps and the observed information, for the first-order likelihood or that with heavy tails."""
    model = working.model
    settings = working.settings
    history = working.history
    b = None if working.at_zero else model.effects(reached.x, reached.u)
    solution = diagnosis.solved(working.nesting, reached.x, b)

    def record(point: shared_weight.SolvedPoint) -> None:
        history.append((-point.deviance / 2, point.x))
        settings.tick()

    objective = (shared_weight.MixtureObjective if working.has_tails else FirstOrderObjective)(solution, settings.held)
    steps_left = working.steps_left if so_far.converged else 0
    minimum, covariance, flat = objective.maximise(steps_left, settings.tol, record)
    point = minimum.point
    at_end = point.solution or solution
    estimate = _estimate(working, Reached(point.x, at_end.posterior.u, point.deviance), covariance)
    estimate.cov_type = "observed"
    stop = ending.after_steps(minimum.converged, len(history) - 1, settings.maxiter) if so_far.converged else so_far
    return estimate.ended(stop), solution.linear_model.solve(point.x) or solution, flat


def _estimate(working: WorkingModel, reached: Reached, covariance: Array) -> Estimate:
    equations = working.model.equations
    settings = working.settings
    if equations.is_linear_in_effects and (not equations.frozen_levels or settings.traits.is_first_order):
        kind = Likelihood.EXACT
    else:
        kind = Likelihood.FIRST_ORDER if settings.traits.at_zero else Likelihood.LINEARISED
    return Estimate(
        x=reached.x,
        u=reached.u,
        llf=-reached.deviance / 2,
        likelihood=kind.text(),
        covariance=covariance,
        method=settings.method,
        reml=settings.reml,
        held=settings.held,
        history=working.history,
        notes=working.notes,
        algorithm=working.algorithm,
    )


def subject_log_likelihoods(model: CompiledModel, estimate: Estimate) -> Array:
    """The terms of `estimate.llf`. Under REML, subjects share equally the part that belongs to none."""
    if estimate.traits.is_quasi:
        return _laplace_terms(model, estimate)
    b = None if estimate.traits.at_zero else model.effects(estimate.x, estimate.u)
    solution = LinearModel.at(Nesting.at_given_beta(model), estimate.x, b).solve(estimate.x)
    if solution is None:
        return np.full(model.rows.grouping.n_subjects, math.nan)
    terms = -shared_weight.subject_deviances(model, estimate.x, *solution.subject_terms()) / 2
    return terms if math.isnan(estimate.llf) else terms + (estimate.llf - terms.sum()) / len(terms)


def _laplace_terms(model: CompiledModel, estimate: Estimate) -> Array:
    """The working model's likelihood changes with the working response, so it cannot compare two fits."""
    from nlmixed.estimation.integration.marginal import marginal_log_likelihood

    if lacks_likelihood(model):
        return np.full(model.rows.grouping.n_subjects, math.nan)
    return marginal_log_likelihood(model, estimate.x, estimate.u, "laplace")[0]
