"""The crossed linear model's deviance with its average information, for `trust_region.approach`."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlmixed.core.space import Array
from nlmixed.estimation.crossed.factorisation import CrossedFactorisation
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart


class AverageInformation:
    """The trust region asks for derivatives only at the last point that it tried, where the factorisation still is."""

    def __init__(self, factorisation: CrossedFactorisation, chart: Chart, profile: bool) -> None:
        self.factorisation = factorisation
        self.chart = chart
        self.profile = profile
        self.has_errors = bool(chart.axes[chart.space.theta.stop :].any())

    def at(self, z: Array) -> trust_region.Point:
        x = self.chart.point(z)
        return trust_region.Point(x, self.factorisation.deviance_at(x, self.profile)[0])

    def gradient(self, z: Array, point: Any) -> Array:
        return np.asarray(self.factorisation.gradient_at_best(self.has_errors) @ self.chart.jacobian(z))

    def rough_hessian(self, z: Array, point: Any) -> Array:
        return self.factorisation.rough_hessian(self.chart.jacobian(z).T)
