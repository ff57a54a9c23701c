"""The two halves of a round of the methods that linearise: the linear model at a point, and its best variances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array, Role
from nlmixed.estimation.estimate import History, Settings, in_stages
from nlmixed.estimation.linear import em, newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import METHODS, VarianceStep
from nlmixed.estimation.methods import penalised, shared_weight
from nlmixed.estimation.optimise.chart import Chart

_NEWTON_STEPS = 100  # in one round; under ten are usual
_CHART_REACH = 0.5  # a move in the chart after which its axes no longer suit
_EM_CRAWLS = "EM slowed to a crawl, as it does near a boundary, so Newton's method took the last steps."
EM_HELD = "EM has no step for a covariance matrix that is partly held, so Newton's method took its place."
NEWTON = METHODS["newton"].title


class Linearisation(NamedTuple):
    solution: Solution
    modes: Array  # the spherical effects at which it was made
    modes_converged: bool = True
    squares: float = math.inf  # the penalised sum at the modes, if they were sought
    # Under a shared heavy tail.
    weights: Array | None = None  # each subject's expected one
    mixture_deviance: float | None = None
    fall: float = 0.0  # in that deviance, from fitting the tail's parameters

    def unweighted(self, u: Array) -> Array:
        """The spherical effects of the weighted linear model, as those of the model itself."""
        if self.weights is None:
            return u
        return u / np.sqrt(np.repeat(self.weights, np.diff(self.solution.model.rows.effect_start)))


class WorkingModel:
    """It keeps the history, and the chart and Hessian of one round as a start for the next."""

    def __init__(self, nesting: Nesting, settings: Settings, is_linear: bool = False) -> None:
        self.nesting = nesting
        self.settings = settings
        self.model = model = nesting.model
        self.at_zero = settings.traits.at_zero or not model.space.q
        self.has_tails = model.spec.tails.is_shared and model.equations.is_gaussian
        is_linear = is_linear or model.equations.is_linear
        self.is_direct = is_linear and not model.equations.frozen_levels and not self.has_tails
        self.profile = newton.can_profile(nesting, settings.held)
        self.history: History = []
        self.notes: list[str] = []
        self.algorithm = ""  # see `Estimate`
        self._chart: Chart | None = None
        self._hessian: Array | None = None

    @property
    def steps_left(self) -> int:
        """Of `maxiter`, once the history has its start."""
        return max(self.settings.maxiter + 1 - len(self.history), 0)

    def record(self, solution: Solution, deviance: float | None = None) -> Array:
        """Returns the solution's best x, which the history keeps too."""
        best = solution.best()
        self.history.append((-(solution.deviance if deviance is None else deviance) / 2, best))
        self.settings.tick()
        return best

    def linearise(self, x: Array, u: Array, precision: float) -> Linearisation | None:
        """At the modes, which are found from u to within `precision` of their standard deviations."""
        model = self.model
        equations = model.equations
        b = model.effects(x, u) if not self.at_zero and (equations.frozen_levels or equations.is_linear) else None
        if not self.has_tails and (self.at_zero or equations.is_linear):
            solution = LinearModel.at(self.nesting, x, b).solve(x, self.profile)
            return Linearisation(solution, u) if solution else None
        modes = penalised.weighted_modes(model, x, u, model.fitted_columns(x, b), precision)
        if modes is None:
            return None
        converged = modes.all_converged
        if not self.has_tails:
            solution = LinearModel.at(self.nesting, x, modes.b).solve(x, self.profile)
            return Linearisation(solution, modes.u, converged, modes.total) if solution else None
        x, multiplier, fall = shared_weight.best_tails(model, x, modes.value, self.settings.held, self._may_rescale())
        distances = modes.value / multiplier**2
        weights = shared_weight.radial(model, x, distances)[1]
        solution = LinearModel.at(self.nesting, x, modes.b).weighted(weights).solve(x, self.profile)
        if solution is None:
            return None
        deviance = float(shared_weight.subject_deviances(model, x, solution.subject_terms()[0], distances).sum())
        return Linearisation(
            solution, modes.u / multiplier, converged, weights=weights, mixture_deviance=deviance, fall=fall
        )

    def _may_rescale(self) -> bool:
        """A held correlation or 0 survives a change of scale."""
        roles = self.model.space.roles
        sizes = {k: v for k, v in self.settings.held.items() if v and roles[k] is not Role.EFFECT_CORRELATION}
        return newton.can_profile(self.nesting, sizes)

    def takes_whole_step(self, solution: Solution) -> bool:
        """Whether the linear model's change in the fixed effects can be trusted."""
        return self.model.equations.is_linear or self.has_tails or penalised.is_near(solution)

    def settle(self, x: Array, u: Array, precision: float) -> Linearisation | None:
        """As `linearise`, but first moves the fixed effects by safe steps if they are far from their best."""
        found = self.linearise(x, u, precision)
        if found is None or self.takes_whole_step(found.solution):
            return found
        solution = found.solution
        linear_model = solution.linear_model
        here = penalised.Trial(solution.best(move_fixed=False), found.modes / solution.multiplier)
        # Unless it holds the slopes or the variances still, the descent has the same linear models as the rounds.
        is_shared = not (self.at_zero or self.model.equations.frozen_levels) and precision >= penalised.TRIAL_MODES
        if is_shared:
            squares = found.squares / solution.multiplier**2
            here = here._replace(squares=squares, modes_converged=found.modes_converged, linear_model=linear_model)
        end = penalised.descend(self.nesting, here, linear_model.fitted, self.at_zero)
        if is_shared and end.linear_model and (there := end.linear_model.solve(end.x, self.profile)):
            return Linearisation(there, end.u, end.modes_converged, end.squares)
        return self.linearise(end.x, end.u, precision)

    def refit(self, solution: Solution, tol: float, is_last: bool, afresh: bool = False) -> newton.Maximum:
        """The linear model's best variance parameters. Only the last fit confirms its Hessian."""
        record = self.record if self.is_direct else None
        maxiter = self.steps_left if self.is_direct else _NEWTON_STEPS
        if self.settings.traits.variance_step is not VarianceStep.NEWTON:
            solution, maxiter = self._by_em(solution, tol, maxiter, record)
        if self._chart is None or afresh:
            chart = newton.variance_chart(solution, self.settings.held)
            self._hessian = None
        else:
            chart = self._chart.moved(solution.x)
        maximum = newton.maximise(solution, chart, maxiter, tol, self._hessian, is_last, record)
        z = maximum.minimum.z
        self._chart = chart if math.sqrt(z @ z) <= _CHART_REACH else None
        self._hessian = maximum.minimum.hessian
        return maximum

    def _by_em(
        self, solution: Solution, tol: float, maxiter: int, record: newton.Record | None
    ) -> tuple[Solution, int]:
        """Where EM gets to, and the steps that are left to Newton's method."""
        settings = self.settings
        if not em.can_step(self.model.space, settings.held):
            self.notes = [EM_HELD]
            self.algorithm = NEWTON
            return solution, maxiter
        self._chart = None
        accelerate = settings.traits.variance_step is VarianceStep.AITKEN
        solution, crawls = em.iterate(solution, settings.held, accelerate, settings.maxiter, tol, record)
        if not (crawls and settings.refines):
            return solution, 0
        self.notes = [_EM_CRAWLS]
        title = settings.traits.title
        self.algorithm = in_stages(title, len(self.history) - 1, NEWTON) if record else f"{title}, then {NEWTON}"
        return solution, _NEWTON_STEPS
