"""What the stochastic EM methods share: their start, a measure of distance, and their last stage.

EM's own steps shrink long before it arrives, so they cannot show convergence. The last stage can: one importance
sample gives the log-likelihood, its gradient and Louis's information, and Newton's method maximises it. A fresh
sample must then agree, or the stage is run again with more draws.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed._kernels.streams import stream_states
from nlmixed.core.space import Array
from nlmixed.estimation.ending import HOPELESS, NO_MAXIMUM, Ending
from nlmixed.estimation.estimate import Estimate, History, Likelihood, Settings, in_stages
from nlmixed.estimation.integration import importance, marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import integrated, penalised, restricted_integral
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.first_integral import ROUGH_MODES, first_integral
from nlmixed.estimation.methods.m_step import MStep
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.starts.interior import off_the_boundary
from nlmixed.estimation.starts.start import Start

SETTLED = 0.01  # a squared distance, in standard errors, that no longer matters
_LEAST_CURVATURE = 0.1  # in a chart's units, so that a move along a flat direction still counts as a distance
_NEAR = 0.5  # the decrement within which EM's own last point counts as converged
_MOST_NEWTON_STEPS = 30  # one to three are usual, and many more mean that the sample is too rough
_ATTEMPTS = 3  # at the last stage, each with _GROWTH times the draws of the one before
_GROWTH = 4
_CURVATURE_SHARE = 4  # the Hessian takes a quarter of the draws,
_CURVATURE_DRAWS = 250  # but at least so many
_GUESS_DRAWS = 100  # for the Hessian that only guides the steps
_LAST_STAGE = "Newton-Raphson on an importance sample"


class StochasticRun:
    def __init__(self, start: Start, settings: Settings) -> None:
        self.model = model = start.solution.model
        self.nesting = start.solution.nesting
        self.settings = settings
        self.joint = JointDensity(model, settings.held)
        self.n_draws = settings.options.get("n_draws", marginal.default_draws(model))
        marginal.importance_rule(model, self.n_draws, settings.seed)  # refuses too many draws before EM begins
        self.states = stream_states(model.rows.grouping.n_subjects, settings.seed, 1)
        first = first_integral(self.joint, start, settings)
        self.x = off_the_boundary(self.nesting, first.x, first.u, settings.held)
        self.history: History = [(math.nan, self.x)]

        u = self._highest_modes(first.u)
        solution = linearised_at(self.nesting, self.x, u)
        laplace = MarginalObjective(self.joint, solution, u, settings.held, marginal.quadrature_rule(model, 1))
        self._root = _information_root(laplace)
        self.modes = self.joint.effects.unfold(self.x, laplace.u)  # as the kernels have them
        self.is_restricted = settings.reml and self.nesting.p > 0
        axes = laplace.chart.axes
        if self.is_restricted:  # the M step then moves no fixed effect
            solution = linearised_at(Nesting.at_given_beta(model), self.x, u)
            axes = axes[:, self.nesting.p :]
        self.m_step = MStep(self.joint, solution, axes, settings.held, settings.traits.is_expanded)

    def _highest_modes(self, u: Array) -> Array:
        rule = marginal.quadrature_rule(self.model, 1)
        u = marginal.integral(self.joint, rule, self.x, u, False, ROUGH_MODES).u
        density = None if self.model.space.skew else self.joint.at(self.x)
        higher = penalised.higher_subject_modes(self.model, self.x, u, density)
        return u if higher is None else higher

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1

    def distance(self, change: Array) -> float:
        """The squared length of a change in x in standard errors, or the mean over a stack of changes."""
        return float(np.mean(np.sum(np.square(change @ self._root.T), axis=-1)))

    def move_to(self, x: Array) -> None:
        self.x = x
        self.history.append((math.nan, x))
        self.settings.tick()

    def finish(self, **options: object) -> Estimate:
        """`options` are the method's own, as used."""
        u = self._highest_modes(self.joint.effects.fold(self.x, self.modes))
        modes = marginal.modes_of(self.joint, self.x, u)
        design = replace(importance.Design.plain(self.model, self.settings.seed, self.n_draws), modes=modes)
        for _ in range(_ATTEMPTS):
            estimate, is_final = self._last_stage(design, u)
            estimate.options |= {"n_draws": design.n_draws, **options}
            estimate.notes += integrated.mode_notes(modes)
            if estimate.n_iter > self.n_iter:
                estimate.algorithm = in_stages(self.settings.traits.title, self.n_iter, _LAST_STAGE)
            if self.settings.reml:
                restricted_integral.as_restricted(self.model, estimate, Likelihood.IMPORTANCE.text())
            if is_final:
                return estimate
            design = design.enlarged(_GROWTH)
        return estimate.ended(Ending.UNCONFIRMED.stop()) if estimate.converged else estimate

    def _objective(self, x: Array, u: Array, design: importance.Design, n_draws: int) -> MarginalObjective:
        rule = design.rule(n_draws)
        return restricted_integral.objective_for(self.joint, self.nesting, x, u, self.settings.held, rule)

    def _last_stage(self, design: importance.Design, u: Array) -> tuple[Estimate, bool]:
        """From EM's last point. Also says whether more draws would change nothing."""
        settings = self.settings
        is_random = not marginal.is_exact(self.model) and not self.model.equations.is_linear_in_effects
        if is_random:
            design = importance.adapted(design, self.joint, self.x, u)
        objective = self._objective(self.x, u, design, design.n_draws)
        if self.is_restricted and not restricted_integral.has_peak(objective):
            solution = linearised_at(self.nesting, self.x, u)
            unrestricted = MarginalObjective(self.joint, solution, u, settings.held, objective.rule)
            there = integrated.maximise(unrestricted, self.nesting, replace(settings, maxiter=0), list(self.history))
            return restricted_integral.without_peak(there), there.ending in NO_MAXIMUM
        guess = None
        if design.n_draws > _CURVATURE_DRAWS:
            objective.hessian_rule = _guiding_rule(design)
            guess = objective.hessian(np.zeros(objective.chart.size), None)
        objective.hessian_rule = design.rule(_curvature_draws(design))
        if not settings.refines:
            as_it_is = replace(settings, maxiter=self.n_iter, tol=_NEAR)
            estimate = integrated.maximise(objective, self.nesting, as_it_is, list(self.history), guess)
            if not estimate.converged and estimate.ending not in HOPELESS:
                estimate.ended(Ending.SHORT_OF_MAXIMUM.stop())
            return estimate, True
        most = min(settings.maxiter, self.n_iter + _MOST_NEWTON_STEPS) if is_random else settings.maxiter
        estimate = integrated.maximise(
            objective, self.nesting, replace(settings, maxiter=most), list(self.history), guess
        )
        if not is_random or estimate.n_iter >= settings.maxiter or estimate.ending in HOPELESS:
            return estimate, True
        if estimate.ending == Ending.OUT_OF_STEPS:
            estimate.ended(Ending.UNCONFIRMED.stop())
        return estimate, estimate.converged and self._is_confirmed(estimate, design.fresh())

    def _is_confirmed(self, estimate: Estimate, fresh: importance.Design) -> bool:
        """Whether the fresh sample has the same maximum and the same standard errors."""
        fresh = replace(fresh, modes=marginal.modes_of(self.joint, estimate.x, estimate.u))
        whole = self._objective(estimate.x, estimate.u, fresh, fresh.n_draws)
        if not importance.is_confirmed(estimate, whole.at_x(estimate.x, estimate.u)):
            return False
        objective = self._objective(estimate.x, estimate.u, fresh, _curvature_draws(fresh))
        return importance.have_same_errors(self.model, estimate, objective.maximise(0, self.settings.tol).covariance)


def _guiding_rule(design: importance.Design) -> Rule:
    """On a grid of weights even a few draws cost much, and one point at each node is already close."""
    grid = marginal.grid_of(design.model)
    if grid is None or design.modes is not None:
        return design.rule(_GUESS_DRAWS)
    return marginal.quadrature_rule(design.model, 1, grid)


def _curvature_draws(design: importance.Design) -> int:
    return max(design.n_draws // _CURVATURE_SHARE, min(design.n_draws, _CURVATURE_DRAWS))


def _information_root(objective: MarginalObjective) -> Array:
    """R, with |R change|^2 the squared length of a change in x in standard errors."""
    z = np.zeros(objective.chart.size)
    values, vectors = np.linalg.eigh(np.nan_to_num(objective.hessian(z, objective.at(z))))
    axes = objective.chart.jacobian(z)
    sizes = np.linalg.norm(axes, axis=1)  # so that the inverse does not depend on the units
    sizes[sizes == 0] = 1
    to_chart = np.linalg.pinv(axes / sizes[:, None]) / sizes
    return np.sqrt(np.abs(values) / 2 + _LEAST_CURVATURE)[:, None] * vectors.T @ to_chart
