"""REML for the methods that integrate: the fixed effects are integrated out too, under a flat measure.

The rule gives the deviance d(beta, theta). With H its Hessian in the p fixed effects at their best, Laplace's method is

    restricted deviance(theta) = d + log |H / 2| - p log 2 pi.

That is exact if d is quadratic in beta, as for a normal linear model. On axes along which H is 2 I, the derivative of
log |H| is half the sum of the second differences of d's own gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.ending import NO_MAXIMUM, Ending
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.methods import integrated
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.joint import Maximum
from nlmixed.estimation.starts.interior import off_the_boundary
from nlmixed.estimation.starts.start import Start
from nlmixed.structures import Binomial

# In the fixed effects' standard errors.
_FIRST_DIFFERENCE = 1e-3
_SECOND_DIFFERENCE = 0.05  # its own error goes as its square, and the gradient's noise as the inverse of that
_NEWTON_STEPS = 50  # for the fixed effects
_NEWTON_TOL = 1e-9  # what is left is allowed for to first order
_EXACT_MODES = 1e-9  # in their standard deviations, since the gradient is differenced twice
_APPROXIMATION = (
    "The fixed effects are integrated out by Laplace's method, under a flat measure on them as they are written. "
    "The log-likelihood's stated error does not count that step."
)
_OVERSHOOTS = (
    "With a few binary responses a subject, REML makes the random effects' standard deviations too large. Compare "
    "the fit with reml=False."
)


@dataclass
class RestrictedIntegral(Integral):
    """The subjects share equally what the restriction adds to the deviance and to the scores."""

    fixed_covariance: Array  # of x, at these variance parameters
    following: Array  # (x, x): how x moves with each variance parameter, as the fixed effects keep to their best


class _FixedObjective:
    """The deviance in the fixed effects alone, along `axes` from x."""

    has_cheap_hessian = False

    def __init__(self, joint: JointDensity, rule: Rule, x: Array, u: Array, axes: Array) -> None:
        self.joint = joint
        self.rule = rule
        self.x = x
        self.u = u
        self.axes = axes

    def integral(self, x: Array) -> Integral:
        return marginal.integral(self.joint, self.rule, x, self.u, True, _EXACT_MODES)

    def at(self, z: Array) -> Integral:
        return self.integral(self.x + self.axes @ z)

    def gradient(self, z: Array, point: Integral) -> Array:
        self.u = point.u
        return point.score @ self.axes

    def score(self, x: Array) -> Array:
        """NaN where there is none."""
        found = self.integral(x)
        return found.score if found.deviance < math.inf else np.full(len(x), np.nan)

    def hessian(self, z: Array, point: Integral) -> Array:
        ahead = np.array([self.score(point.x + _FIRST_DIFFERENCE * axis) for axis in self.axes.T])
        rows = (ahead - point.score) @ self.axes / _FIRST_DIFFERENCE
        return np.asarray((rows + rows.T) / 2)


def _root(hessian: Array) -> Array | None:
    """Of half the Hessian. None unless it is positive definite."""
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    return np.asarray(np.linalg.cholesky(hessian / 2), float)


class RestrictedObjective(MarginalObjective):
    """z moves the variance parameters and the tails'. `solution` is the linearised model at the chart's origin."""

    hessian_steps = (1e-3,)  # its gradient has more noise than that of the unrestricted deviance

    def __init__(self, joint: JointDensity, solution: Solution, u: Array, held: Held, rule: Rule) -> None:
        at_given_beta = linearised_at(Nesting.at_given_beta(joint.model), solution.x, u)
        super().__init__(joint, at_given_beta, u, held, rule)
        self.free = solution.free
        self.fixed_axes = np.zeros((len(solution.x), len(self.free)))
        self.fixed_axes[self.free] = solution.inverse_root
        self._accepted: RestrictedIntegral | None = None
        self._fixed_hessian: Array | None = None

    def at(self, z: Array, rule: Rule | None = None) -> Integral:
        return self._restricted(self.chart.point(z), self.u, rule or self.rule)

    def at_x(self, x: Array, u: Array) -> Integral:
        return self._restricted(x, u, self.rule)

    def gradient(self, z: Array, point: Integral) -> Array:
        assert isinstance(point, RestrictedIntegral)
        self._accepted = point
        return super().gradient(z, point)

    def _restricted(self, x: Array, u: Array, rule: Rule) -> Integral:
        """The deviance is infinite if the fixed effects have no peak."""
        if (last := self._accepted) is not None:
            x = x.copy()
            x[self.free] = (last.x + last.following @ (x - last.x))[self.free]
        fixed = _FixedObjective(self.joint, marginal.cheapest_equal(self.model, rule), x, u, self.fixed_axes)
        best = trust_region.minimise(
            fixed, len(self.free), _NEWTON_STEPS, _NEWTON_TOL, None, self._fixed_hessian, False
        )
        point: Integral = best.point
        if not best.converged:
            return replace(point, deviance=math.inf)
        hessian = fixed.hessian(best.z, point)
        if (root := _root(hessian)) is None:
            return replace(point, deviance=math.inf)
        self._fixed_hessian = hessian
        return self._with_restriction(fixed, point, self.fixed_axes @ np.linalg.inv(root).T)

    def _with_restriction(self, fixed: _FixedObjective, point: Integral, axes: Array) -> Integral:
        """Along these axes H is near 2 I."""
        score = point.score
        ahead = np.array([fixed.score(point.x + _SECOND_DIFFERENCE * axis) for axis in axes.T])
        behind = np.array([fixed.score(point.x - _SECOND_DIFFERENCE * axis) for axis in axes.T])
        mixed = (ahead - behind) / (2 * _SECOND_DIFFERENCE)  # second derivatives, along each axis and in x
        hessian = (mixed @ axes + (mixed @ axes).T) / 2
        if _root(hessian) is None:
            return replace(point, deviance=math.inf)
        log_det = np.linalg.slogdet(hessian / 2)[1] - 2 * np.linalg.slogdet(axes[self.free])[1]
        log_det_slopes = (ahead + behind - 2 * score).sum(axis=0) / (2 * _SECOND_DIFFERENCE**2)
        covariance = 2 * axes @ np.linalg.solve(hessian, axes.T)
        following = np.eye(len(score)) - axes @ np.linalg.solve(hessian, mixed)
        following[:, self.free] = 0

        last_step = -covariance @ score / 2
        added = log_det - len(self.free) * math.log(2 * math.pi) + (score / 2 + log_det_slopes) @ last_step
        added_slopes = (score + log_det_slopes) @ following - score
        n_subjects = len(point.deviances)
        shared = replace(
            point,
            deviance=point.deviance + float(added),
            deviances=point.deviances + added / n_subjects,
            scores=point.scores + added_slopes / n_subjects,
        )
        return RestrictedIntegral(**vars(shared), fixed_covariance=covariance, following=following)

    def maximise(
        self,
        maxiter: int,
        tol: float,
        record: Callable[[Any], object] = lambda point: None,
        point: Any = None,
        hessian: Array | None = None,
    ) -> Maximum:
        """The covariance has the blocks that inference/profiled.py describes."""
        minimum, covariance, flat = super().maximise(maxiter, tol, record, point, hessian)
        end = minimum.point
        if not isinstance(end, RestrictedIntegral):
            return Maximum(minimum, np.full_like(covariance, np.nan), flat)
        return Maximum(
            minimum, end.following @ covariance @ end.following.T + end.fixed_covariance, end.following @ flat
        )


def objective_for(
    joint: JointDensity, nesting: Nesting, x: Array, u: Array, held: Held, rule: Rule
) -> MarginalObjective:
    """The restricted one if the nesting is for REML, and there is a fixed effect to integrate out."""
    solution = linearised_at(nesting, x, u)
    return (RestrictedObjective if nesting.reml and nesting.p else MarginalObjective)(joint, solution, u, held, rule)


def as_restricted(model: CompiledModel, estimate: Estimate, otherwise: str) -> Estimate:
    """`otherwise` names the likelihood, unless both integrals are exact."""
    estimate.reml = True
    if model.is_normal and model.equations.is_linear and not model.equations.frozen_levels:
        estimate.likelihood = Likelihood.EXACT.text()
    else:
        estimate.likelihood = otherwise
        if free_places(range(model.space.n_fixed), estimate.held):
            estimate.notes += [_APPROXIMATION, _OVERSHOOTS] if _has_binary_outcome(model) else [_APPROXIMATION]
    return estimate


def _has_binary_outcome(model: CompiledModel) -> bool:
    trials = model.rows.values(model.equations.trials)
    binomials = [k for k, family in enumerate(model.equations.families) if isinstance(family, Binomial)]
    return bool(model.space.q) and any(trials[model.rows.outcome == k].max() == 1 for k in binomials)


def without_peak(estimate: Estimate) -> Estimate:
    """The unrestricted estimate, as a failure of REML."""
    failed = replace(estimate, reml=True, llf=math.nan)
    return failed if estimate.ending in NO_MAXIMUM else failed.ended(Ending.NO_PEAK.stop())


def has_peak(objective: MarginalObjective) -> bool:
    """Whether the fixed effects have one at the chart's origin. Later searches for it then begin there."""
    origin = np.zeros(objective.chart.size)
    point = objective.at(origin)
    if point.deviance < math.inf:
        objective.gradient(origin, point)
    return point.deviance < math.inf


def _laplace_hessian(objective: MarginalObjective) -> Array | None:
    """At the origin, as a guess for a rule that costs more."""
    if objective.rule.count == 1:
        return None
    objective.hessian_rule = marginal.quadrature_rule(objective.model, 1, marginal.grid_of(objective.model))
    hessian = objective.hessian(np.zeros(objective.chart.size), None)
    objective.hessian_rule = None
    return hessian if np.isfinite(hessian).all() else None


def fit(start: Start, settings: Settings) -> Estimate:
    """For laplace and agq. It starts from the maximum likelihood fit, whose variances are moved off any boundary."""
    nesting = start.solution.nesting
    model = nesting.model
    ml = integrated.fit(start, replace(settings, reml=False))
    if ml.ending in NO_MAXIMUM:
        return without_peak(ml)
    n_points = ml.options.get("n_points", 1)
    joint = JointDensity(model, settings.held, settings.options.get("curvature"))
    x = off_the_boundary(nesting, ml.x, ml.u, settings.held)
    u = model.spherical(x, model.effects(ml.x, ml.u))
    modes = marginal.modes_of(joint, x, u) if n_points > 1 else None
    rule = marginal.at_modes(marginal.quadrature_rule(model, n_points), modes)
    objective = objective_for(joint, nesting, x, u, settings.held, rule)
    if not has_peak(objective):
        return without_peak(ml)
    history = [(math.nan, point) for _, point in ml.history]
    estimate = integrated.maximise(objective, nesting, settings, history, _laplace_hessian(objective))
    estimate.options = ml.options
    estimate.notes += integrated.mode_notes(modes)
    unrestricted = -marginal.integral(joint, rule, estimate.x, estimate.u, False).deviance / 2
    integrated.check_rule(model, estimate, unrestricted, n_points)
    return as_restricted(
        model, estimate, (Likelihood.QUADRATURE if n_points > 1 else Likelihood.LAPLACE).text(n_points)
    )
