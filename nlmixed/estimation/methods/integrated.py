"""Maximises an integrated likelihood: laplace, agq, and the last stage of the stochastic methods."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integration import accuracy, marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import block_information
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.starts.start import Start

History = list[tuple[float, Array]]
_STEP = 1e-4


class MarginalObjective(JointObjective):
    """The Hessian is from differences of the analytic gradient, under `hessian_rule` if that is given."""

    def __init__(self, joint: JointDensity, solution: Solution, u: Array, held: Held, rule: Rule) -> None:
        super().__init__(solution, held)
        self.joint, self.rule, self.u = joint, rule, u
        self.hessian_rule: Rule | None = None
        # So that a step along any axis moves each subject's mode about equally.
        self.chart.axes[:, : self.nesting.p] *= math.sqrt(self.model.rows.grouping.n_subjects)

    def at(self, z: Array, rule: Rule | None = None) -> Integral:
        rule = marginal.cheapest_equal(self.model, rule or self.rule)
        return marginal.integral(self.joint, rule, self.chart.point(z), self.u, True)

    def gradient(self, z: Array, point: Integral) -> Array:
        self.u = point.u  # only an accepted point is asked for its gradient
        return point.scores.sum(axis=0) @ self.chart.jacobian(z)

    def hessian(self, z: Array, point: Integral | None) -> Array:
        def slopes(z: Array) -> Array | None:
            there = self.at(z, self.hessian_rule)
            return there.scores.sum(axis=0) @ self.chart.jacobian(z) if there.deviance < math.inf else None

        here = self.gradient(z, point) if point and self.hessian_rule is None else slopes(z)
        if here is None:
            return np.full((len(z), len(z)), np.nan)
        rows = trust_region.differenced(slopes, z, here, range(len(z)), _STEP)
        if _asymmetry(rows) > 0.003:  # rounding, as when the errors are minute beside the random effects
            ahead, behind = (trust_region.differenced(slopes, z, here, range(len(z)), h) for h in (0.02, -0.02))
            rows = min(rows, (ahead + behind) / 2, key=_asymmetry)
        return (rows + rows.T) / 2

    def guess(self, point: Integral) -> Array | None:
        """The outer product of the scores, where there are enough subjects for it to be near the Hessian."""
        scores = point.scores @ self.chart.jacobian(np.zeros(self.chart.size))
        return scores.T @ scores / 2 + 0.01 * np.eye(self.chart.size) if len(scores) > 30 * self.chart.size else None


def _asymmetry(rows: Array) -> float:
    size = np.sqrt(np.abs(rows.diagonal()) + 1)
    return float(np.max(np.abs(rows - rows.T) / np.outer(size, size), initial=0))


def linearised_at(nesting: Nesting, x: Array, u: Array) -> Solution:
    """The linear model there, which gives the chart its axes and tells which variances are negligible."""
    b = nesting.model.effects(x, u)
    solution = LinearModel.at(nesting, x, b).solve(x)
    if solution.deviance == math.inf:
        raise diagnosis.not_finite(nesting.model, x, b)
    return solution


def first_integral(joint: JointDensity, start: Start, settings: Settings) -> Integral:
    """Laplace's, at the better of the start and the point that a few linearised steps reach from it."""
    model = joint.model
    rule = marginal.quadrature_rule(model, 1)
    points = [linearised.rough_fit(model, start, settings.held)[1:], (start.x, start.u)]
    best = min((marginal.integral(joint, rule, x, u, False, 1e-2) for x, u in points), key=lambda found: found.deviance)
    if best.deviance == math.inf:
        raise diagnosis.not_finite(model, start.x, model.effects(start.x, start.u))
    return best


def fit(model: CompiledModel, start: Start, settings: Settings) -> Estimate:
    n_points = settings.options.get("n_points", marginal.default_points(model)) if settings.method == "agq" else 1
    (rule, name), joint = marginal.chosen_rule(model, n_points=n_points), JointDensity(model, settings.held)
    nesting, first = start.solution.nesting, first_integral(joint, start, settings)
    objective = MarginalObjective(joint, linearised_at(nesting, first.x, first.u), first.u, settings.held, rule)
    history, guess = [(-first.deviance / 2, first.x)], None
    if rule.count > 50 or rule.has_grid:  # one point costs far less, and comes near
        objective.rule = marginal.quadrature_rule(model, 1, marginal.grid_of(model))
        near = trust_region.minimise(objective, objective.chart.size, min(settings.maxiter, 100), 1e-5, confirm=False)
        objective.rule, objective.u = rule, near.point.u if near.converged else first.u
        if near.converged:
            objective.chart, guess = objective.chart.moved(near.point.x), near.hessian
    estimate = maximise(objective, settings, history, guess)
    estimate.likelihood = name
    if settings.method == "agq":
        estimate.options["n_points"] = n_points
    if n_points > 1:
        estimate.llf_error = accuracy.rule_error(model, estimate.x, estimate.u, estimate.llf, n_points)
        if estimate.llf_error > accuracy.WORTH_A_NOTE:
            estimate.notes.append(
                f"With {n_points} points the log-likelihood is off by about {estimate.llf_error:.2g}. Use a larger "
                "`n_points`, or method='saem'."
            )
    else:
        estimate.subject_moments = None
        if model.space.q and not model.spec.tails.is_normal and not model.spec.tails.is_shared:
            estimate.notes.append("With separate tails Laplace's method is rough. Confirm the fit by 'agq' or 'saem'.")
    return estimate


def maximise(
    objective: MarginalObjective, settings: Settings, history: History, guess: Array | None = None
) -> Estimate:
    """From the chart's origin, with the iterations that `history` has left."""
    model = objective.model

    def record(point: Integral) -> None:
        history.append((-point.deviance / 2, point.x))
        settings.tick()

    point = objective.at(np.zeros(objective.chart.size))
    if point.deviance == math.inf:
        raise diagnosis.not_finite(model, point.x, model.effects(point.x, objective.u))
    left = max(settings.maxiter + 1 - len(history), 0)
    guess = objective.guess(point) if guess is None else guess
    minimum, covariance, flat = objective.minimise(left, settings.tol, record, point, guess if left else None)
    point = _on_the_boundary(objective, minimum.point) if minimum.point.errors.any() else minimum.point
    failure = "" if minimum.converged else diagnosis.stopped_short(len(history) - 1, settings.maxiter)
    failure = failure if point.modes_converged else diagnosis.MODES_NOT_FOUND
    is_exact, moments = marginal.is_exact(model), point.moments
    if marginal.cheapest_equal(model, objective.rule) is not objective.rule:
        moments = marginal.integral(objective.joint, objective.rule, point.x, point.u, False).moments
    estimate = Estimate(
        point.x.copy(),
        point.u,
        -point.deviance / 2,
        "exact" if is_exact else "importance sampling",
        covariance,
        settings.method,
        False,
        settings.held,
        not failure,
        history,
        cov_type="observed",
        llfobs=-point.deviances / 2,
        scores=-point.scores / 2,
        subject_moments=moments,
        llf_error=0.0 if is_exact else point.error,
        failure=failure,
    )
    return diagnosis.examined(model, estimate, linearised_at(objective.nesting, point.x, point.u), flat)


def _on_the_boundary(objective: MarginalObjective, point: Integral) -> Integral:
    """Monte Carlo noise keeps a variance just off 0. It is put there if the noise is all that it gains."""
    x, held, threshold = point.x.copy(), objective.chart.held, min(4 / objective.rule.count, 0.01)
    information = linearised_at(objective.nesting, x, point.u).descend().information
    for block in objective.model.space.covariances:
        if not block.own(held):
            own = block_information(information, block.strata, block.span).diagonal()
            is_weak = block.matrix(x).diagonal() * own < threshold
            shares = x[block.where] ** 2 * np.einsum("kii,i->k", block.basis, own)
            x[block.where] *= block.basis[:, ~is_weak].any(axis=(1, 2)) & ~((shares > 0) & (shares < threshold))
    if np.array_equal(x, point.x):
        return point
    there = marginal.integral(objective.joint, objective.rule, x, point.u, True)
    return there if there.deviance - point.deviance < point.error else point
