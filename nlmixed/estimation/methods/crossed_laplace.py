"""Maximises Laplace's approximation for crossed groups."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from nlmixed.core.joint import Joint
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.checks import collapse, diagnosis
from nlmixed.estimation.crossed.laplace import Laplace, laplace
from nlmixed.estimation.crossed.precision import Precision
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.methods.ascent import Ascent
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.curvature import fixed_hessian
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.optimise.trust_region import Point
from nlmixed.estimation.starts.start import Start

_FIXED_UNIT = 3.0  # standard errors: a start is seldom further off
_NEAR = 1.0  # a fall in the deviance within which updates of the rough Hessian learn the true one
_MOST_FAILED_SEARCHES = 10  # for the mode. Each costs as much as a whole fit, as beside a singular error correlation


class _Objective(JointObjective):
    """Each search for the mode begins with the mode and the curvature of the last point that was accepted."""

    hessian_steps = (1e-4,)  # one way only, since each costs a factorisation

    def __init__(self, joint: Joint, solution: Solution, u: Array, held: Held) -> None:
        super().__init__(solution, held, _FIXED_UNIT)
        self.first = solution
        self.joint = joint
        self.u = u
        self.precision: Precision | None = None
        self.failed_searches = 0

    def at(self, z: Array) -> Laplace | Point:
        x = self.chart.point(z)
        if self.failed_searches >= _MOST_FAILED_SEARCHES:  # so that no step succeeds, and the fit ends unconverged
            return Point(x)
        found = laplace(self.model, self.joint, x, self.u, self.precision)
        self.failed_searches += found is not None and not found.mode_converged
        return found or Point(x)

    def gradient(self, z: Array, point: Laplace) -> Array:
        self.u = point.point.u
        self.precision = point.precision
        return np.asarray(point.score @ self.chart.jacobian(z))

    def nearby_gradient(self, z: Array) -> Array | None:
        there = self.at(z)
        return there.score @ self.chart.jacobian(z) if isinstance(there, Laplace) else None

    def rough_hessian(self, z: Array, point: Laplace) -> Array:
        """The linearised model's: its information in the fixed effects, and its average information in the others."""
        solution = diagnosis.solved(self.first.nesting, point.x, point.point.b) if z.any() else self.first
        axes = self.chart.jacobian(z)
        hessian = fixed_hessian(solution, axes)
        if (p := len(solution.free)) < len(hessian):
            solution.gradient(False)
            hessian[p:, p:] = solution.linear_model.factorisation().rough_hessian(axes.T[p:])
        return np.asarray(hessian)


def fit(start: Start, settings: Settings) -> Estimate:
    nesting = start.solution.nesting
    model = nesting.model
    joint = model.equations.joint_with(settings.options.get("curvature"))
    points = [(start.x, start.u)]
    if not model.spec.is_linear:  # a linear predictor's likelihood is well behaved from afar
        with suppress(ModelError):
            reached = linearised.rough_fit(start, settings.held)
            if not collapse.has_singular_errors(model, reached.x, settings.held):
                points.insert(0, reached[:2])
    found = [point for x, u in points if (point := laplace(model, joint, x, u)) is not None]
    if not found:
        raise diagnosis.not_finite(model, start.x, model.effects(start.x, start.u))
    first = min(found, key=lambda point: point.deviance)
    solution = diagnosis.solved(nesting, first.x, first.point.b)
    objective = _Objective(joint, solution, first.point.u, settings.held)
    ascent = Ascent(nesting, settings, [(-first.deviance / 2, first.x)])
    known = first if objective.chart.is_linear else None
    near = trust_region.approach(objective, objective.chart.size, settings.maxiter, _NEAR, known, ascent.record)
    objective.chart = objective.chart.moved(near.point.x)
    known = near.point if objective.chart.is_linear else None
    maximum = ascent.maximise(objective, known, near.hessian if near.converged else None)
    last = maximum.minimum.point if isinstance(maximum.minimum.point, Laplace) else first
    is_exact = model.equations.is_linear_in_effects
    return ascent.estimate(
        maximum,
        last,
        last.point.u,
        Likelihood.EXACT if is_exact else Likelihood.LAPLACE,
        last.mode_converged,
        llfobs=np.array([-last.deviance / 2]),
        llf_error=0.0 if is_exact else math.nan,
    )
