"""Maximises the integrated likelihood of differential equations, in ways that spare the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.space import Array, Held
from nlmixed.estimation import moderation
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.expanded import ExpandedDensity, ExpandedIntegral, Neighbourhood
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.methods.plateau import OnPlateau, PlateauWatch
from nlmixed.estimation.optimise.curvature import Curvature
from nlmixed.estimation.starts.start import Start, resume


class SolvedObjective(MarginalObjective):
    """A rule with more than one node reaches far from the modes, and takes the equations themselves."""

    def __init__(
        self, joint: JointDensity, curvature: Curvature, u: Array, held: Held, rule: Rule, watches: bool = True
    ) -> None:
        """If it `watches`, a point that is accepted on a plateau raises `OnPlateau`."""
        super().__init__(joint, _moderated(curvature), u, held, rule)
        self.expanded = ExpandedDensity(joint, held)
        self.watch = PlateauWatch(joint.model, curvature.free if watches else [])
        self.accepted: Integral | None = None
        self.around: Neighbourhood | None = None  # while the Hessian is differenced

    def at(self, z: Array, rule: Rule | None = None) -> Integral:
        return self._integral(self.chart.point(z), rule or self.rule)

    def _integral(self, x: Array, rule: Rule) -> Integral:
        if rule.count > 1 or rule.has_grid:
            return marginal.integral(self.joint, marginal.cheapest_equal(self.model, rule), x, self.u, True)
        if self.around is not None:
            return self.expanded.nearby_integral(rule, x, self.u, self.around)
        return self.expanded.integral(rule, x, self.u, self.accepted)

    def gradient(self, z: Array, point: Integral) -> Array:
        gradient = super().gradient(z, point)
        self.accepted = point
        self.watch.examine(point, lambda x: self._integral(x, self.rule).deviance)
        return gradient

    def hessian(self, z: Array, point: Integral | None) -> Array:
        if not isinstance(point, ExpandedIntegral):
            return super().hessian(z, point)
        self.around = self.expanded.neighbourhood(point, np.linalg.norm(self.chart.jacobian(z), axis=1))
        try:
            return super().hessian(z, None)
        finally:
            self.around = None

    def guess(self, point: Integral) -> Array | None:
        """None where the Hessian itself costs less than the steps that it saves."""
        return None if isinstance(point, ExpandedIntegral) else super().guess(point)

    def renew_chart(self, curvature: Curvature) -> bool:
        return super().renew_chart(_moderated(curvature))


def _moderated(solution: Curvature) -> Curvature:
    """So that no axis of a chart moves a logarithm by more than 1, however little the data say of it."""
    assert isinstance(solution, Solution)
    model = solution.model
    units = moderation.log_units(model, model.design.fixed)[solution.free]
    return moderation.with_prior(solution, model.rows.grouping.n_subjects * units**2, np.zeros(len(units)))


def fit(fit_by: Callable[..., Estimate], start: Start, settings: Settings) -> Estimate:
    """`fit_by` takes a class of objective, the start and the settings."""
    try:
        return fit_by(SolvedObjective, start, settings)
    except OnPlateau as plateau:
        held = settings.held | plateau.held
        there = resume(Nesting(start.solution.model, held, False), plateau.point.x, plateau.point.u, held)
        estimate = fit(fit_by, replace(there, is_warm=True), replace(settings, held=held))
        if plateau.is_confirmed_by(estimate):
            return plateau.reported(estimate)
    return fit_by(partial(SolvedObjective, watches=False), start, settings)
