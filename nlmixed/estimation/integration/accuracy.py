"""How far an approximation is from the integrated likelihood, by comparing it with a better rule."""

from __future__ import annotations

import math

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity

WORTH_A_NOTE = 0.25  # in log-likelihood: it moves an AIC or a likelihood ratio statistic by half a unit
UNSEEN = 5e-4  # in log-likelihood: an error that changes no printed digit is reported as 0
_MOST_GRID_DIMENSIONS = 4  # past this, or under heavy tails, random nodes are the cheaper way to a better value
_LEAST_POINTS = 5  # of a better rule; three can be further off than one
_CHEAP = 1_000_000  # nodes times rows. Up to here it has the default points, which follow a shoulder that five miss
_SLOW_RULE = 0.1  # an error from which the better rule may be far off too, so that random nodes get a say
_NOISE_ERRORS = 3  # Monte Carlo errors, by which they must then exceed it
_CHECK_DRAWS = 500
_FAR_FINER = (3, 2)  # times the points, by preference
_MOST_GROWTH = 30  # of the nodes: one such integral, with no gradient, then costs less than the fit
_MOST_COST = 5e9  # of that integral, roughly, in nanoseconds
_FAR_OUT = 20  # differential equations take about so many times their nominal cost at such nodes
_OTHER_GRID = 0.5  # a grid of weights halfway between the usual one's nodes has the opposite error


def _better_rule(model: CompiledModel, n_points: int, has_several_modes: bool) -> Rule:
    grid = None if marginal.grid_of(model) is None else _OTHER_GRID
    if model.equations.is_linear_in_effects:
        return marginal.quadrature_rule(model, 1, grid)
    dimensions = model.n_dimensions
    least = marginal.default_points(model)
    while least > _LEAST_POINTS and least**dimensions * model.rows.n > _CHEAP and not has_several_modes:
        least -= 1
    finer = max(n_points + max(n_points // 2, 2), least, _LEAST_POINTS)
    if dimensions <= (_MOST_GRID_DIMENSIONS if grid is None else 1):
        # At the limit, a coarser rule bounds the error instead.
        return marginal.quadrature_rule(model, finer if marginal.allows(model, finer) else n_points - 2, grid)
    return marginal.importance_rule(model, _CHECK_DRAWS if n_points == 1 else marginal.default_draws(model), 0)


def _better_integral(joint: JointDensity, x: Array, u: Array, n_points: int, with_scores: bool) -> marginal.Integral:
    modes = marginal.modes_of(joint, x, u)
    rule = _better_rule(joint.model, n_points, modes is not None)
    return marginal.integral(joint, marginal.at_modes(rule, modes), x, u, with_scores)


def rule_error(model: CompiledModel, x: Array, u: Array, llf: float, n_points: int) -> float:
    """The size of the error in a log-likelihood that was found with so many points for each effect."""
    if marginal.is_exact(model) or not math.isfinite(llf):
        return 0.0
    if model.is_crossed:  # there is no better rule
        return math.nan
    better = _better_integral(JointDensity(model, {}), x, u, n_points, False)
    error = math.hypot(llf + better.deviance / 2, better.error)
    if n_points > 1 and error > _SLOW_RULE and not model.equations.is_linear_in_effects:
        rule = marginal.importance_rule(model, marginal.default_draws(model), 0)
        drawn = marginal.whole_integral(JointDensity(model, {}), rule, x, u)
        gap = abs(llf + drawn.deviance / 2)
        error = gap if error + _NOISE_ERRORS * drawn.error < gap < math.inf else error
    if n_points > 1 and marginal.grid_of(model) is not None and not model.equations.is_linear_in_effects:
        error = max(error, _error_in_the_tails(model, x, u, llf, n_points))
    return error if error > UNSEEN else 0.0


def _error_in_the_tails(model: CompiledModel, x: Array, u: Array, llf: float, n_points: int) -> float:
    """Where a curve levels off in a heavy-tailed effect, mass lies so far out that random nodes seldom see it.

    Quadrature's error then falls only as 1 / n_points, so a far finer rule still has its share of that.
    """
    joint = JointDensity(model, {})
    if (finer := _far_finer(joint, n_points)) is None:
        return 0.0
    found = marginal.whole_integral(joint, marginal.quadrature_rule(model, finer), x, u)
    gap = abs(llf + found.deviance / 2)
    return gap * finer / (finer - n_points) if math.isfinite(gap) else 0.0


def _far_finer(joint: JointDensity, n_points: int) -> int | None:
    """The most points that are affordable, or None if those would show no more than the better rule has."""
    model = joint.model
    if model.n_dimensions > _MOST_GRID_DIMENSIONS:
        return None
    most_cost = _MOST_COST if model.spec.timeline is None else _MOST_COST / _FAR_OUT
    for factor in _FAR_FINER:
        finer = factor * n_points
        n_nodes = finer**model.n_dimensions * marginal.GRID_NODES
        is_affordable = factor**model.n_dimensions <= _MOST_GROWTH and joint.cost(joint.values, n_nodes) < most_cost
        if is_affordable and marginal.allows(model, finer):
            return finer
    return None


def one_step(model: CompiledModel, estimate: Estimate, n_points: int) -> Array | None:
    """x after one Newton step on a better rule's likelihood, with the estimate's own curvature."""
    joint = JointDensity(model, estimate.held)
    found = _better_integral(joint, estimate.x, estimate.u, n_points, True)
    if found.deviance == math.inf:
        return None
    is_free = np.isfinite(estimate.covariance.diagonal())
    is_free[estimate.boundary] = False
    if estimate.reml:  # its variances are meant to differ from the maximum's
        is_free[model.space.n_fixed :] = False
    x = estimate.x.copy()
    x[is_free] -= estimate.covariance[np.ix_(is_free, is_free)] @ found.score[is_free] / 2
    return x
