"""Newton's method in all parameters at once, for the deviances from which the fixed effects cannot be profiled."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import joint_chart
from nlmixed.estimation.optimise.curvature import Curvature, fixed_hessian

_STEP = 1e-4  # of a difference of analytic gradients, in a chart's units
_ROUGH = 0.003  # the Hessian's relative asymmetry, past which rounding has spoilt its differences
_WIDE_STEP = 0.02  # is then taken both ways: errors that are minute beside the random effects need it
_WIDE_IN_ERRORS = 0.1  # the most of it in standard errors, since the curvature can change much within one
_COLLINEAR = 0.1  # the least eigenvalue of a scaled Hessian, whose inverse magnifies a difference's error tenfold
_STALE = 20.0  # the factor by which an axis may be too long or too short for a difference's step


class Maximum(NamedTuple):
    """Of the likelihood."""

    minimum: trust_region.Minimum[Any]
    covariance: Array  # of x, from the observed information
    flat: Array  # the directions in x in which the likelihood does not curve


class JointObjective:
    """z moves the free fixed effects, then the variance parameters, then the tails'."""

    has_cheap_hessian = False
    hessian_steps: tuple[float, ...] = (_STEP, -_STEP)

    def __init__(self, curvature: Curvature, held: Held, fixed_unit: float = 1.0) -> None:
        self.model = curvature.model
        self.chart = joint_chart(curvature, held, fixed_unit)
        self.curvature = curvature
        self._fixed_unit = fixed_unit

    def renew_chart(self, curvature: Curvature) -> bool:
        """Takes the chart of another point if its axes have quite other lengths, and says whether it did."""
        chart = joint_chart(curvature, self.chart.held, self._fixed_unit)
        if not (chart.size and np.isfinite(chart.axes).all()):
            return False
        ratios = np.linalg.svd(np.linalg.lstsq(self.chart.axes, chart.axes, rcond=None)[0], compute_uv=False)
        if ratios[-1] > 1 / _STALE and ratios[0] < _STALE:
            return False
        self.chart = chart
        self.curvature = curvature
        return True

    def turn(self, hessian: Array) -> Array:
        """Turns the axes to the eigenvectors of a Hessian near their origin, and gives it along those.

        A narrow valley then has an axis of its own, so differences that are taken one way suffice.
        """
        curvatures, vectors = np.linalg.eigh(hessian)
        self.chart = self.chart.turned(vectors)
        return np.diag(curvatures)

    def at(self, z: Array) -> Any:
        raise NotImplementedError

    def gradient(self, z: Array, point: Any) -> Array:
        raise NotImplementedError

    def nearby_gradient(self, z: Array) -> Array | None:
        """For the Hessian's differences. None where there is no deviance."""
        there = self.at(z)
        return self.gradient(z, there) if there.deviance < math.inf else None

    def hessian(self, z: Array, point: Any) -> Array:
        """`point` is None if the gradient here is to be found as those nearby are."""
        here = self.nearby_gradient(z) if point is None else self.gradient(z, point)
        if here is None:
            return np.full((len(z), len(z)), np.nan)
        rows = trust_region.differenced(self.nearby_gradient, z, here, self.hessian_steps)
        if _asymmetry(rows) > _ROUGH:
            wide = np.clip(_WIDE_IN_ERRORS * np.sqrt(2 / (np.abs(rows.diagonal()) + 1)), _STEP, _WIDE_STEP)
            wider = trust_region.differenced(self.nearby_gradient, z, here, (wide, -wide))
            rows = min(rows, wider, key=_asymmetry)
        return (rows + rows.T) / 2

    def guess(self, point: Any) -> Array | None:
        """At the Hessian at z = 0: the fixed effects' expected information, and differences along the other axes."""
        if self.curvature.is_singular:
            return None
        z = np.zeros(self.chart.size)
        p = len(self.curvature.free)
        rows = trust_region.differenced(self.nearby_gradient, z, self.gradient(z, point), [_STEP], p)
        if not np.isfinite(rows).all():
            return None
        fixed = fixed_hessian(self.curvature, self.chart.axes[:, :p])
        mixed = rows[:, :p]
        others = rows[:, p:]
        return np.block([[fixed, mixed.T], [mixed, (others + others.T) / 2]])

    def maximise(
        self,
        maxiter: int,
        tol: float,
        record: Callable[[Any], object] = lambda point: None,
        point: Any = None,
        hessian: Array | None = None,
    ) -> Maximum:
        size = self.model.space.size
        minimum = trust_region.minimise(self, self.chart.size, maxiter, tol, point, hessian, record=record)
        if not np.isfinite(minimum.hessian).all():
            return Maximum(minimum, np.full((size, size), np.nan), np.empty((size, 0)))
        in_chart, flat = trust_region.inverse_curvature(self.last_hessian(minimum))
        jacobian = self.chart.jacobian(minimum.z)
        return Maximum(minimum, jacobian @ in_chart @ jacobian.T, jacobian @ flat)

    def last_hessian(self, minimum: trust_region.Minimum[Any]) -> Array:
        """In a narrow valley, differences taken one way can put a standard error off by 1%, so both are taken."""
        steps = self.hessian_steps
        if len(steps) > 1 or not minimum.converged or not _is_collinear(minimum.hessian):
            return minimum.hessian
        self.hessian_steps = (-steps[0],)
        opposite = self.hessian(minimum.z, minimum.point)
        self.hessian_steps = steps
        return (minimum.hessian + opposite) / 2 if np.isfinite(opposite).all() else minimum.hessian


def _is_collinear(hessian: Array) -> bool:
    """Whether some combination of the axes curves far less than they do. One axis that is flat does not count."""
    ridged = hessian + np.eye(len(hessian))
    size = np.sqrt(np.abs(hessian.diagonal()) + 1)
    return bool(np.linalg.eigvalsh(ridged / np.outer(size, size)).min(initial=1) < _COLLINEAR)


def _asymmetry(rows: Array) -> float:
    size = np.sqrt(np.abs(rows.diagonal()) + 1)
    return float(np.max(np.abs(rows - rows.T) / np.outer(size, size), initial=0))
