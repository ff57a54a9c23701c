"""One run of a method from one start, and the checks that it ended where it should."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlmixed.estimation.checks import identifiability
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.method import Approach
from nlmixed.estimation.methods import linearised, penalised
from nlmixed.estimation.starts import start
from nlmixed.estimation.starts.start import Start

_MODE_ROUNDS = 3  # of moving subjects to higher modes; two that trade places with the estimates would never end
_MANY_VARIANCES = 20  # parameters, past which a search along a ridge takes far longer than a check that there is none
# A fall in log-likelihood that linearising at other points cannot explain.
_DRIFT = 3.0
_DRIFT_BY_SUBJECT = 0.1


def _fitter(settings: Settings, is_crossed: bool) -> Callable[[Start, Settings], Estimate]:
    """A method's module is loaded when it is first used."""
    approach = settings.traits.approach
    if approach is Approach.LINEARISED:
        return linearised.fit
    if is_crossed:
        from nlmixed.estimation.methods import crossed_laplace

        return crossed_laplace.fit
    if approach is Approach.INTEGRATED and settings.reml:
        from nlmixed.estimation.methods import restricted_integral

        return restricted_integral.fit
    if approach is Approach.INTEGRATED:
        from nlmixed.estimation.methods import integrated

        return integrated.fit
    if approach is Approach.GHK:
        from nlmixed.estimation.methods import ghk

        return ghk.fit
    if approach is Approach.PLAIN_QUADRATURE:
        from nlmixed.estimation.methods import plain_quadrature

        return plain_quadrature.fit
    from nlmixed.estimation.methods import mcem, saem, two_stage

    return {Approach.TWO_STAGE: two_stage.fit, Approach.MONTE_CARLO_EM: mcem.fit, Approach.SAEM: saem.fit}[approach]


def plain(first: Start, settings: Settings) -> Estimate:
    """With no second look."""
    estimate = _fitter(settings, first.solution.model.is_crossed)(first, settings)
    estimate.options = settings.options | estimate.options
    estimate.seed = settings.seed
    estimate.notes = [*first.notes, *estimate.notes]
    return estimate


def checked(first: Start, settings: Settings) -> Estimate:
    """With a check beforehand where a ridge would be missed, and a second look at the modes and the path."""
    model = first.solution.model
    traits = settings.traits
    # The observed information of an integrated likelihood is too rough to show every ridge.
    has_several_sources = len(model.design.sizes) > 1 or model.spec.serial is not None
    is_hard_to_tell = traits.draws or traits.integrates and has_several_sources and not model.is_crossed
    if is_hard_to_tell or model.space.size - model.space.n_fixed > _MANY_VARIANCES:
        identifiability.check_before_fitting(first.solution, settings.held)
    estimate = plain(first, settings)
    if not (traits.draws or traits.at_zero or traits.is_two_stage):  # those look for the modes at their end
        estimate = _on_the_highest_modes(estimate, first, settings)
    if estimate.converged and estimate.kind is Likelihood.LINEARISED and model.space.q:
        return _unless_drifted(estimate, first, settings)
    return estimate


def _on_the_highest_modes(estimate: Estimate, first: Start, settings: Settings) -> Estimate:
    """A subject follows one mode as the estimates move, and another may have overtaken it."""
    model = first.solution.model
    if model.equations.is_jointly_censored:  # its effects are conditional means
        return estimate
    if not (estimate.converged and penalised.may_have_several_modes(model)):
        return estimate
    for _ in range(_MODE_ROUNDS):
        density = None
        if settings.traits.integrates and not model.space.skew:  # whose own density has one more effect
            from nlmixed.estimation.integration.joint_density import JointDensity

            density = JointDensity(model, {}).at(estimate.x)
        u = penalised.higher_subject_modes(model, estimate.x, estimate.u, density)
        if u is None:
            break
        resumed = start.resume(first.solution.nesting, estimate.x, u, settings.held)
        moved = plain(replace(resumed, notes=first.notes), settings)
        if not moved.converged:
            estimate.notes.append("Some subject's effects have a higher mode, from which the fit did not settle.")
            break
        estimate = replace(moved, history=[*estimate.history, *moved.history[1:]])
    return estimate


def _unless_drifted(estimate: Estimate, first: Start, settings: Settings) -> Estimate:
    """The alternation climbs no one function, so it can pass near the maximum and settle far below it."""
    model = first.solution.model
    margin = _DRIFT + _DRIFT_BY_SUBJECT * model.rows.grouping.n_subjects
    if not any(llf > estimate.llf + margin for llf, _ in estimate.history):
        return estimate
    from nlmixed.estimation.integration.marginal import marginal_log_likelihood

    peak = int(np.nanargmax([llf for llf, _ in estimate.history]))
    passed = marginal_log_likelihood(model, estimate.history[peak][1], np.zeros_like(estimate.u), "laplace")[0].sum()
    reached = marginal_log_likelihood(model, estimate.x, estimate.u, "laplace")[0].sum()
    if passed > reached + margin:
        return plain(first, replace(settings, maxiter=peak)).ended(Ending.DRIFTED.stop())
    return estimate
