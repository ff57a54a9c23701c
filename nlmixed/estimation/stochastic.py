"""What the stochastic EM methods share: their start, a measure of distance, and their last stage.

EM's own steps shrink long before it arrives, so they cannot show convergence. The last stage can: one importance
sample gives the log-likelihood, its gradient and Louis's information, and Newton's method maximises it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed._kernels.streams import stream_states
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation import integrated, marginal
from nlmixed.estimation.chart import block_information
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integrated import MarginalObjective
from nlmixed.estimation.joint_density import JointDensity
from nlmixed.estimation.m_step import MStep
from nlmixed.estimation.start import Start

SETTLED = 0.01  # a squared distance, in standard errors, that no longer matters
_NEAR = 0.5  # the decrement within which EM's own last point counts as converged


class StochasticRun:
    def __init__(self, model: CompiledModel, start: Start, settings: Settings, expand: bool = False) -> None:
        self.model, self.settings, self.nesting = model, settings, start.solution.nesting
        self.joint = JointDensity(model, settings.held)
        self.n_draws = settings.options.get("n_draws", marginal.default_draws(model))
        self.rule = marginal.importance_rule(model, self.n_draws, settings.seed)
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
        settings, objective = self.settings, self._objective(self.rule, self.modes)
        objective.hessian_rule = marginal.importance_rule(self.model, min(self.n_draws, 100), settings.seed)
        guess = objective.hessian(np.zeros(objective.chart.size), None) if self.n_draws > 250 else None
        quarter = max(self.n_draws // 4, min(self.n_draws, 250))
        objective.hessian_rule = marginal.importance_rule(self.model, quarter, settings.seed)
        if not settings.options.get("refine", True):
            settings = replace(settings, maxiter=self.n_iter, tol=_NEAR)
        estimate = integrated.maximise(objective, settings, self.history, guess)
        if settings is not self.settings and not estimate.converged:
            estimate.failure = "EM's last point is over half a standard error from the maximum. Leave out refine=False"
        estimate.options |= {"n_draws": self.n_draws, **options}
        return estimate


def _left_inverse(axes: Array) -> Array:
    """Whatever the units of the rows."""
    sizes = np.linalg.norm(axes, axis=1)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(axes / sizes[:, None]) / sizes
