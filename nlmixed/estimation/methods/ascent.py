"""The record of Newton's method on an integrated likelihood, and the estimate in which it ends."""

from __future__ import annotations

import math
from typing import Any

from nlmixed.core.space import Array
from nlmixed.estimation import ending
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.estimate import Estimate, History, Likelihood, Settings
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise.joint import JointObjective, Maximum

_MOST_CHARTS = 4
_STEPS_IN_CHART = 30  # a fit that needs more is seldom in a chart that suits it


def linearised_at(nesting: Nesting, x: Array, u: Array) -> Solution:
    """The linear model there, which gives the chart its axes and tells which variances are negligible."""
    return diagnosis.solved(nesting, x, nesting.model.effects(x, u))


class Ascent:
    """`history` has the start, and any iterations that came before. A point has an `x` and a `deviance`."""

    def __init__(self, nesting: Nesting, settings: Settings, history: History) -> None:
        self.nesting = nesting
        self.settings = settings
        self.history = history

    @property
    def steps_left(self) -> int:
        return max(self.settings.maxiter + 1 - len(self.history), 0)

    def record(self, point: Any) -> None:
        self.history.append((-point.deviance / 2, point.x))
        self.settings.tick()

    def maximise(self, objective: JointObjective, point: Any = None, guess: Array | None = None) -> Maximum:
        """From the chart's origin. Its `point` and a `guess` at its Hessian may be known."""
        is_pooled_start = objective.model.equations.is_scored and not self.settings.reml
        for _ in range(_MOST_CHARTS if is_pooled_start and self.steps_left else 0):
            maximum = self._steps(objective, min(self.steps_left, _STEPS_IN_CHART), point, guess)
            if self._has_ended(objective, maximum):
                return maximum
            point = None
            guess = None
        return self._steps(objective, self.steps_left, point, guess)

    def _steps(self, objective: JointObjective, most: int, point: Any, guess: Array | None) -> Maximum:
        return objective.maximise(most, self.settings.tol, self.record, point, guess if most else None)

    def _has_ended(self, objective: Any, maximum: Maximum) -> bool:
        """If not, the chart is moved there. One made at the pooled rows can misjudge the scales by any factor."""
        point = maximum.minimum.point
        if point.deviance == math.inf:
            return True
        curvature = linearised_at(self.nesting, point.x, objective.u)
        if not curvature.is_singular and objective.renew_chart(curvature):
            return False
        if maximum.minimum.converged or not self.steps_left:
            return True
        objective.chart = objective.chart.moved(point.x)
        return False

    def estimate(
        self, maximum: Maximum, point: Any, u: Array, kind: Likelihood, has_modes: bool = True, **fields: Any
    ) -> Estimate:
        """At `point`, with its faults and boundaries named. `fields` are further ones of the `Estimate`."""
        settings = self.settings
        estimate = Estimate(
            x=point.x.copy(),
            u=u,
            llf=-point.deviance / 2,
            likelihood=kind.text(),
            covariance=maximum.covariance,
            method=settings.method,
            reml=False,
            held=settings.held,
            history=self.history,
            cov_type="observed",
            **fields,
        )
        stop = ending.after_steps(maximum.minimum.converged, estimate.n_iter, settings.maxiter)
        estimate.ended(stop if has_modes else Ending.MODES_NOT_FOUND.stop())
        return diagnosis.examined(estimate, linearised_at(self.nesting, point.x, u), maximum.flat)
