"""The first-order likelihood (Davidian 9.5): y ~ N(f(beta, 0), Z(beta) D Z(beta)' + R(beta))."""

from __future__ import annotations

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods.shared_weight import SolvedPoint
from nlmixed.estimation.optimise.joint import JointObjective

_STEP = 1e-3  # of a central difference, in standard errors


class FirstOrderObjective(JointObjective):
    """The fixed effects enter the covariance too, so their derivatives are differenced."""

    def __init__(self, solution: Solution, held: Held) -> None:
        super().__init__(solution, held)
        self.n_fixed = len(solution.free)
        self.at_given_beta = Nesting.at_given_beta(self.model)

    def at(self, z: Array) -> SolvedPoint:
        x = self.chart.point(z)
        solution = LinearModel.at(self.at_given_beta, x, None).solve(x)
        return SolvedPoint(x) if solution is None else SolvedPoint(x, solution.deviance, solution)

    def gradient(self, z: Array, point: SolvedPoint) -> Array:
        assert point.solution
        gradient = point.solution.gradient(True) @ self.chart.jacobian(z)
        for k, step in enumerate(_STEP * np.eye(self.n_fixed, len(z))):
            gradient[k] = (self.at(z + step).deviance - self.at(z - step).deviance) / (2 * _STEP)
        return gradient
