"""The linearised model under one weight for a subject's errors and random effects (Wang and Castro 2018).

There the weight integrates out, and a subject's density depends only on its
Mahalanobis distance. The tail parameters are fitted to those distances.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.mixtures import mixture_density
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import TAIL_UNIT, tail_places
from nlmixed.estimation.optimise.differences import DifferencedObjective
from nlmixed.estimation.optimise.joint import JointObjective

_TAIL_STEP = 1e-4  # of a central difference in a tail parameter's coordinate
_TAIL_NEWTON_STEPS = 20
_TAIL_TOL = 1e-10  # the steps cost no pass over the data, so the tails are fitted to the full


class SolvedPoint(NamedTuple):
    x: Array
    deviance: float = math.inf
    solution: Solution | None = None
    distances: Array | None = None  # each subject's, squared


def radial(model: CompiledModel, x: Array, distances: Array) -> Array:
    """By subject: the -2 log density less its determinant and 2 pi terms, and E[weight]."""
    return mixture_density(model.tails(x)[1], distances, np.diff(model.rows.grouping.entry_starts[0]))


def subject_deviances(model: CompiledModel, x: Array, log_det: Array, distances: Array) -> Array:
    sizes = np.diff(model.rows.grouping.entry_starts[0])
    return sizes * math.log(2 * math.pi) + log_det + radial(model, x, distances)[0]


class _TailObjective(DifferencedObjective):
    """In the free tail parameters, and then the log of a common scale, which is strongly tied to them."""

    has_cheap_hessian = True

    def __init__(self, model: CompiledModel, x: Array, distances: Array, places: list[int]) -> None:
        self.model = model
        self.x = x
        self.distances = distances
        self.places = places

    def log_scale(self, z: Array) -> float:
        return float(z[-1]) if len(z) > len(self.places) else 0.0

    def at(self, z: Array) -> trust_region.Point:
        x = self.x.copy()
        x[self.places] += TAIL_UNIT * z[: len(self.places)]
        distances = self.distances * np.exp(-2 * self.log_scale(z))
        log_det = 2 * self.log_scale(z) * self.model.rows.n
        return trust_region.Point(x, radial(self.model, x, distances)[0].sum() + log_det)


def best_tails(
    model: CompiledModel, x: Array, distances: Array, held: Held, rescale: bool
) -> tuple[Array, float, float]:
    """x with the best tail parameters and scale, the multiplier of that scale, and the fall in the deviance."""
    objective = _TailObjective(model, x, distances, tail_places(model.space, held))
    minimum = trust_region.minimise(objective, len(objective.places) + rescale, _TAIL_NEWTON_STEPS, _TAIL_TOL)
    multiplier = math.exp(objective.log_scale(minimum.z))
    return model.space.scaled(minimum.point.x, multiplier), multiplier, minimum.fall


class MixtureObjective(JointObjective):
    """The deviance with the weights integrated out. Its gradient is that of the model weighted by their means."""

    def __init__(self, solution: Solution, held: Held) -> None:
        super().__init__(solution, held)
        self.first = solution

    def at(self, z: Array) -> SolvedPoint:
        x = self.chart.point(z)
        if (solution := self.first.linear_model.solve(x)) is None:
            return SolvedPoint(x)
        solution = solution.with_step((x - self.first.x)[solution.free])
        log_det, distances = solution.subject_terms()
        return SolvedPoint(x, float(subject_deviances(self.model, x, log_det, distances).sum()), solution, distances)

    def gradient(self, z: Array, point: SolvedPoint) -> Array:
        x, _, solution, distances = point
        assert solution and distances is not None
        weighted = solution.linear_model.weighted(radial(self.model, x, distances)[1]).solve(x)
        if weighted is None:
            return np.full(len(z), np.nan)
        gradient = weighted.with_step(solution.step).gradient(True)
        root = weighted.root[:-1]
        gradient[solution.free] = 2 * (root @ np.append(solution.step, -1)) @ root[:, :-1]
        for k in tail_places(self.model.space, self.chart.held):
            step = _TAIL_STEP * np.eye(len(x))[k]
            change = radial(self.model, x + step, distances)[0] - radial(self.model, x - step, distances)[0]
            gradient[k] = change.sum() / (2 * _TAIL_STEP)
        return gradient @ self.chart.jacobian(z)
