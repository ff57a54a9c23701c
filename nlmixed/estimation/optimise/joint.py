"""Newton's method in all parameters at once, for the deviances from which the fixed effects cannot be profiled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import Solution, free_places
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart


@dataclass
class Point:
    x: Array
    deviance: float
    solution: Solution


class JointObjective:
    """z moves the free fixed effects by standard errors, then the variance parameters, then the tails'."""

    has_cheap_hessian = False

    def __init__(self, solution: Solution, held: Held) -> None:
        self.model, self.nesting, space = solution.model, solution.nesting, solution.model.space
        fixed = np.zeros((space.size, self.nesting.p))
        fixed[self.nesting.free] = solution.inverse_root
        self.tail_places = free_places(range(self.model.tail_blocks[0].where.start, space.size), held)
        variances = newton.variance_chart(solution, held, may_profile=False)
        tails = np.eye(space.size)[:, self.tail_places] / 3
        self.chart = Chart(space, solution.x, held, np.hstack([fixed, variances.axes, tails]), variances.rounded)

    def at(self, z: Array) -> Any:
        raise NotImplementedError

    def gradient(self, z: Array, point: Any) -> Array:
        raise NotImplementedError

    def hessian(self, z: Array, point: Any) -> Array:
        def slopes(z: Array) -> Array | None:
            there = self.at(z)
            return self.gradient(z, there) if there.deviance < math.inf else None

        here, axes = self.gradient(z, point), range(len(z))
        rows = trust_region.differenced(slopes, z, here, axes, 1e-4) + trust_region.differenced(
            slopes, z, here, axes, -1e-4
        )
        return (rows + rows.T) / 4

    def minimise(
        self,
        maxiter: int,
        tol: float,
        record: Callable[[Any], object],
        point: Any = None,
        hessian: Array | None = None,
    ) -> tuple[trust_region.Minimum, Array, Array]:
        """The minimum, the covariance of x from the observed information, and the flat directions in x."""
        size = self.model.space.size
        minimum = trust_region.minimise(self, self.chart.size, maxiter, tol, point, hessian, record=record)
        if not np.isfinite(minimum.hessian).all():
            return minimum, np.full((size, size), np.nan), np.empty((size, 0))
        in_chart, flat = trust_region.inverse_curvature(minimum.hessian)
        jacobian = self.chart.jacobian(minimum.z)
        return minimum, jacobian @ in_chart @ jacobian.T, jacobian @ flat
