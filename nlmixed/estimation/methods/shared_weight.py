"""The linearised model under one weight for a subject's errors and random effects (Wang and Castro 2018).

There the weight integrates out, and a subject's density depends only on its
Mahalanobis distance. The tail parameters are fitted to those distances.
"""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from nlmixed._kernels.mixtures import mixture_density
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear.linear_model import Solution, free_places
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.joint import JointObjective, Point


def radial(model: CompiledModel, x: Array, distances: Array) -> Array:
    """By subject: the -2 log density less its determinant and 2 pi terms, and E[weight]."""
    return mixture_density(model.tails(x)[1], distances, np.diff(model.rows.grouping.entry_starts[0]))


def subject_deviances(model: CompiledModel, x: Array, log_det: Array, distances: Array) -> Array:
    sizes = np.diff(model.rows.grouping.entry_starts[0])
    return sizes * math.log(2 * math.pi) + log_det + radial(model, x, distances)[0]


class _TailObjective(trust_region.DifferencedObjective):
    """In the free tail parameters, and then the log of a common scale, which is strongly tied to them."""

    has_cheap_hessian, hessian_step = True, 1e-3

    def __init__(self, model: CompiledModel, x: Array, distances: Array, places: list[int], rescale: bool) -> None:
        self.model, self.x, self.distances, self.places, self.rescale = model, x, distances, places, rescale

    def at(self, z: Array) -> Any:
        x, log_scale = self.x.copy(), z[-1] * self.rescale
        x[self.places] += z[: len(self.places)] / 3
        distances = self.distances * math.exp(-2 * log_scale)
        deviance = radial(self.model, x, distances)[0].sum() + 2 * log_scale * self.model.rows.n
        return SimpleNamespace(deviance=deviance, x=x, multiplier=math.exp(log_scale))


def best_tails(
    model: CompiledModel, x: Array, distances: Array, held: Held, rescale: bool
) -> tuple[Array, float, float]:
    """x with the best tail parameters and scale, the multiplier of that scale, and the fall in the deviance."""
    places = free_places(range(model.space.size)[model.tail_blocks[0].where], held)
    size = len(places) + rescale
    if not size:
        return x, 1.0, 0.0
    minimum = trust_region.minimise(_TailObjective(model, x, distances, places, rescale), size, 20, 1e-10)
    return model.space.scaled(minimum.point.x, minimum.point.multiplier), minimum.point.multiplier, minimum.fall


class MixtureObjective(JointObjective):
    """The deviance with the weights integrated out. Its gradient is that of the model weighted by their means."""

    def __init__(self, solution: Solution, held: Held) -> None:
        super().__init__(solution, held)
        self.linear_model, self.origin = solution.linear_model, solution.x

    def at(self, z: Array) -> Point:
        x = self.chart.point(z)
        solution = self.linear_model.solve(x).with_step((x - self.origin)[self.nesting.free])
        if solution.deviance == math.inf:
            return Point(x, math.inf, solution)
        return Point(x, float(subject_deviances(self.model, x, *solution.subject_terms()).sum()), solution)

    def gradient(self, z: Array, point: Point) -> Array:
        model, x, step, distances = self.model, point.x, point.solution.step, point.solution.subject_terms()[1]
        weighted = self.linear_model.weighted(radial(model, x, distances)[1]).solve(x).with_step(step)
        gradient, root = weighted.gradient(True), weighted.root[:-1]
        gradient[self.nesting.free] = 2 * (root @ np.append(step, -1)) @ root[:, :-1]
        for k in self.tail_places:
            up, down = (radial(model, x + h * np.eye(len(x))[k], distances)[0] for h in (1e-4, -1e-4))
            gradient[k] = (up - down).sum() / 2e-4
        return gradient @ self.chart.jacobian(z)
