"""Maximises an integrated likelihood: laplace, agq, and the last stage of the stochastic methods."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, History, Likelihood, Settings
from nlmixed.estimation.integration import accuracy, marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.integration.modes import SeveralModes
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods.ascent import Ascent, linearised_at
from nlmixed.estimation.methods.first_integral import first_integral
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.moderation import solves_by_subject
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.curvature import block_information, strengths
from nlmixed.estimation.starts.start import Start

_COSTLY_NODES = 50  # a rule with more is approached by a coarse one,
_LEAST_SAVING = 4  # if that has so many times fewer
_APPROACH_STEPS = 100
_APPROACH_TOL = 1e-5  # so near that the Hessian there serves the costly rule
_MODE_ROUNDS = 3  # of listing the modes and maximising over them; the list seldom changes after the first
_SAME_INTEGRAL = 0.01  # in deviance, between two lists of modes
# The strength of an effect that Monte Carlo noise alone can give.
_NOISE_BY_DRAW = 4.0  # over the number of draws
_MOST_NOISE = 0.01


def fit(start: Start, settings: Settings) -> Estimate:
    model = start.solution.model
    if not solves_by_subject(model) or model.space.skew:
        return fit_by(MarginalObjective, start, settings)
    from nlmixed.estimation.methods import solved

    return solved.fit(fit_by, start, settings)


def fit_by(objective_of: Callable[..., MarginalObjective], start: Start, settings: Settings) -> Estimate:
    nesting = start.solution.nesting
    model = nesting.model
    has_points = "n_points" in settings.traits.options
    n_points = settings.options.get("n_points", marginal.default_points(model)) if has_points else 1
    rule, kind, _ = marginal.chosen_rule(model, n_points=n_points)
    joint = JointDensity(model, settings.held, settings.options.get("curvature"))
    first = first_integral(joint, start, settings)
    objective = objective_of(joint, linearised_at(nesting, first.x, first.u), first.u, settings.held, rule)
    guess = _approach(objective, settings) if rule.count > _COSTLY_NODES else None
    estimate = maximise(objective, nesting, settings, [(-first.deviance / 2, first.x)], guess)
    if n_points > 1:
        estimate = _over_all_modes(estimate, joint, rule, nesting, settings)
    estimate.likelihood = kind.text(n_points)
    if has_points:
        estimate.options["n_points"] = n_points
    check_rule(model, estimate, estimate.llf, n_points)
    return estimate


def check_rule(model: CompiledModel, estimate: Estimate, llf: float, n_points: int) -> None:
    """Gives the estimate the rule's error, and any note on it. `llf` is the rule's own integral there."""
    if n_points > 1:
        estimate.llf_error = accuracy.rule_error(model, estimate.x, estimate.u, llf, n_points)
        if estimate.llf_error > accuracy.WORTH_A_NOTE:
            estimate.notes.append(
                f"With {n_points} points the log-likelihood is off by about {estimate.llf_error:.2g}. Use a larger "
                "`n_points`, or method='saem'."
            )
    else:
        estimate.subject_moments = None
        if marginal.grid_of(model) is not None:
            estimate.notes.append("With separate tails Laplace's method is rough. Confirm the fit by 'agq' or 'saem'.")


def _over_all_modes(
    estimate: Estimate, joint: JointDensity, rule: Rule, nesting: Nesting, settings: Settings
) -> Estimate:
    """The fit goes on for as long as a search at its end finds modes that change the integral."""
    for _ in range(_MODE_ROUNDS):
        if (modes := marginal.modes_of(joint, estimate.x, estimate.u)) is None:
            break
        whole_rule = marginal.at_modes(rule, modes)
        u = joint.effects.fold(estimate.x, modes.at_highest(joint.effects.unfold(estimate.x, estimate.u)))
        deviance = marginal.integral(joint, whole_rule, estimate.x, u, False).deviance
        if estimate.converged and abs(deviance + 2 * estimate.llf) < _SAME_INTEGRAL:
            break
        objective = MarginalObjective(joint, linearised_at(nesting, estimate.x, u), u, settings.held, whole_rule)
        estimate = maximise(objective, nesting, settings, estimate.history)
    estimate.notes += mode_notes(modes)
    return estimate


def mode_notes(modes: SeveralModes | None) -> list[str]:
    if modes is None or modes.is_complete:
        return []
    return [
        "Some subject's random effects have more modes than the integral can take in, so the log-likelihood may be "
        "too low by more than its stated error. Write the curve so that no two values of an effect give the same one."
    ]


def _approach(objective: MarginalObjective, settings: Settings) -> Array | None:
    """Moves the objective's origin to the maximum under a rule that costs far less. Gives the Hessian there."""
    rule = objective.rule
    coarse = marginal.coarse_rule(objective.model)
    if coarse.count * _LEAST_SAVING > rule.count:
        return None
    u = objective.u
    objective.rule = coarse
    most_steps = min(settings.maxiter, _APPROACH_STEPS)
    size = objective.chart.size
    first = objective.at(np.zeros(size))
    guess = objective.guess(first) if first.deviance < math.inf else None
    near = trust_region.minimise(objective, size, most_steps, _APPROACH_TOL, first, guess, confirm=False)
    objective.rule = rule
    objective.u = near.point.u if near.converged else u
    if not near.converged:
        return None
    objective.chart = objective.chart.moved(near.point.x)
    return objective.turn(near.hessian)


def maximise(
    objective: MarginalObjective, nesting: Nesting, settings: Settings, history: History, guess: Array | None = None
) -> Estimate:
    """From the chart's origin, with the iterations that `history` has left."""
    model = objective.model
    point = objective.at(np.zeros(objective.chart.size))
    if point.deviance == math.inf:
        raise diagnosis.not_finite(model, point.x, model.effects(point.x, objective.u))
    ascent = Ascent(nesting, settings, history)
    if guess is None and ascent.steps_left:
        guess = objective.guess(point)
    maximum = ascent.maximise(objective, point, guess)
    point = maximum.minimum.point
    if point.errors.any():
        point = _on_the_boundary(objective, nesting, point)
    moments = point.moments
    if marginal.cheapest_equal(model, objective.rule) is not objective.rule:
        moments = marginal.integral(objective.joint, objective.rule, point.x, point.u, False).moments
    is_exact = marginal.is_exact(model)
    return ascent.estimate(
        maximum,
        point,
        point.u,
        Likelihood.EXACT if is_exact else Likelihood.IMPORTANCE,
        point.modes_converged,
        llfobs=-point.deviances / 2,
        scores=-point.scores / 2,
        subject_moments=moments,
        llf_error=0.0 if is_exact else point.error,
    )


def _on_the_boundary(objective: MarginalObjective, nesting: Nesting, point: Integral) -> Integral:
    """Monte Carlo noise keeps a variance just off 0. It is put there if the noise is all that it gains."""
    x = point.x.copy()
    noise = min(_NOISE_BY_DRAW / objective.rule.count, _MOST_NOISE)
    information = linearised_at(nesting, x, point.u).information
    for block in objective.model.space.covariances:
        if not block.own(objective.chart.held):
            is_weak = strengths(information, block, x) < noise
            by_entry = np.einsum("kii,i->k", block.basis, block_information(information, block).diagonal())
            shares = x[block.where] ** 2 * by_entry  # of the factor's diagonal
            moves_a_strong_effect = block.basis[:, ~is_weak].any(axis=(1, 2))
            is_noise = (shares > 0) & (shares < noise)
            x[block.where] *= moves_a_strong_effect & ~is_noise
    if np.array_equal(x, point.x):
        return point
    there = objective.at_x(x, point.u)
    return there if there.deviance - point.deviance < point.error else point
