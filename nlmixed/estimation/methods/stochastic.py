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
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks import separation
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integration import importance, marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.methods import integrated, penalised
from nlmixed.estimation.methods.integrated import MarginalObjective
from nlmixed.estimation.methods.m_step import MStep
from nlmixed.estimation.optimise.chart import block_information
from nlmixed.estimation.starts.start import Start

SETTLED = 0.01  # a squared distance, in standard errors, that no longer matters
_NEAR = 0.5  # the decrement within which EM's own last point counts as converged
_MOST_NEWTON_STEPS = 30  # one to three are usual, and many more mean that the sample is too rough
_ATTEMPTS = 3  # at the last stage, each with _GROWTH times the draws of the one before
_GROWTH = 4
_UNCONFIRMED = "two importance samples do not agree on the maximum. Use a larger `n_draws`, or method='agq'"


class StochasticRun:
    def __init__(self, model: CompiledModel, start: Start, settings: Settings, expand: bool = False) -> None:
        self.model, self.settings, self.nesting = model, settings, start.solution.nesting
        self.joint = JointDensity(model, settings.held)
        self.n_draws = settings.options.get("n_draws", marginal.default_draws(model))
        marginal.importance_rule(model, self.n_draws, settings.seed)  # refuses too many draws before EM begins
        self.states = stream_states(model.rows.grouping.n_subjects, settings.seed, 1)
        first = integrated.first_integral(self.joint, start, settings)
        self.x = self._off_the_boundary(first.x, first.u)
        self.history = [(math.nan, self.x)]

        laplace = self._objective(marginal.quadrature_rule(model, 1), first.u)
        z = np.zeros(laplace.chart.size)
        hessian = np.nan_to_num(laplace.hessian(z, laplace.at(z)))
        values, vectors = np.linalg.eigh(hessian)
        self.modes = laplace.u.copy()
        self._root = np.sqrt(np.abs(values) / 2 + 0.1)[:, None] * vectors.T @ _left_inverse(laplace.chart.jacobian(z))
        self.m_step = MStep(self.joint, self._solution, laplace.chart.axes, settings.held, expand)

    def _off_the_boundary(self, x: Array, u: Array) -> Array:
        """EM cannot leave a variance of 0."""
        information, x = integrated.linearised_at(self.nesting, x, u).descend().information, x.copy()
        for block in self.model.space.covariances:
            if not block.own(self.settings.held):
                floor = 0.02 / block_information(information, block.strata, block.span).diagonal()
                x[block.where] = block.pattern._project(block.matrix(x) + np.diag(floor))
        return x

    def _objective(self, rule: Rule, u: Array) -> MarginalObjective:
        u = marginal.integral(self.joint, marginal.quadrature_rule(self.model, 1), self.x, u, False, 1e-2).u
        higher = penalised.higher_subject_modes(self.model, self.x, u, self.joint.at(self.x))
        u = u if higher is None else higher
        self._solution = integrated.linearised_at(self.nesting, self.x, u)
        return MarginalObjective(self.joint, self._solution, u, self.settings.held, rule)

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
        design = importance.Design.plain(self.model, self.settings.seed, self.n_draws)
        for _ in range(_ATTEMPTS):
            estimate, is_final = self._last_stage(design)
            estimate.options |= {"n_draws": design.n_draws, **options}
            if is_final:
                return estimate
            design = design.enlarged(_GROWTH)
        if estimate.converged:
            estimate.converged, estimate.failure = False, _UNCONFIRMED
        return estimate

    def _last_stage(self, design: importance.Design) -> tuple[Estimate, bool]:
        """From EM's last point. Also says whether more draws would change nothing."""
        model, refines = self.model, self.settings.options.get("refine", True)
        objective = self._objective(design.rule(), self.modes)
        is_random = not marginal.is_exact(model) and not model.equations.is_linear_in_effects
        if is_random:
            design = importance.adapted(design, self.joint, self.x, objective.u)
        quarter = max(design.n_draws // 4, min(design.n_draws, 250))
        objective.rule, objective.hessian_rule = design.rule(), design.rule(min(design.n_draws, 100))
        guess = objective.hessian(np.zeros(objective.chart.size), None) if design.n_draws > 250 else None
        objective.hessian_rule = design.rule(quarter)
        most = min(self.settings.maxiter, self.n_iter + _MOST_NEWTON_STEPS) if is_random else self.settings.maxiter
        settings = (
            replace(self.settings, maxiter=most) if refines else replace(self.settings, maxiter=self.n_iter, tol=_NEAR)
        )
        estimate = integrated.maximise(objective, settings, list(self.history), guess)
        if not refines and not estimate.converged:
            estimate.failure = "EM's last point is over half a standard error from the maximum. Leave out refine=False"
        if not (refines and is_random) or estimate.n_iter >= self.settings.maxiter or separation.is_separated(estimate):
            return estimate, True
        if estimate.n_iter >= most:
            estimate.failure = _UNCONFIRMED
        return estimate, estimate.converged and self._is_confirmed(estimate, design, quarter)

    def _is_confirmed(self, estimate: Estimate, design: importance.Design, n_for_curvature: int) -> bool:
        """The curvature is checked too where some subject's envelope did not suit."""
        fresh = design.fresh()
        if not importance.is_confirmed(estimate, self.joint, fresh.rule()):
            return False
        if design.is_plain:
            return True
        solution = integrated.linearised_at(self.nesting, estimate.x, estimate.u)
        objective = MarginalObjective(self.joint, solution, estimate.u, self.settings.held, fresh.rule(n_for_curvature))
        covariance = objective.minimise(0, self.settings.tol, lambda point: None)[1]
        p = self.model.space.n_fixed
        is_compared = (estimate.covariance.diagonal() > 0) & (
            (np.arange(len(estimate.x)) < p) | (not estimate.boundary)
        )
        return importance.have_same_errors(estimate.covariance, covariance, is_compared)


def _left_inverse(axes: Array) -> Array:
    """Whatever the units of the rows."""
    sizes = np.linalg.norm(axes, axis=1)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(axes / sizes[:, None]) / sizes
