"""The E step of ECM under one weight for a subject's errors and random effects (Wang and Castro 2018).

In the linearised model the weight integrates out, and a subject's density depends only on its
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
from nlmixed.estimation import trust_region
from nlmixed.estimation.linear_model import free_places


def radial(model: CompiledModel, x: Array, distances: Array) -> Array:
    """By subject: the -2 log density less its determinant and 2 pi terms, and E[weight]."""
    return mixture_density(model.tails(x)[1], distances, np.diff(model.rows.grouping.entry_starts[0]))


class _TailObjective:
    """In the free tail parameters, and then the log of a common scale, which is strongly tied to them."""

    has_cheap_hessian = True

    def __init__(self, model: CompiledModel, x: Array, distances: Array, places: list[int], rescale: bool) -> None:
        self.model, self.x, self.distances, self.places, self.rescale = model, x, distances, places, rescale

    def at(self, z: Array) -> Any:
        x, log_scale = self.x.copy(), z[-1] * self.rescale
        x[self.places] += z[: len(self.places)] / 3
        distances = self.distances * math.exp(-2 * log_scale)
        values, weights = radial(self.model, x, distances)
        deviance = values.sum() + 2 * log_scale * self.model.rows.n
        return SimpleNamespace(deviance=deviance, x=x, multiplier=math.exp(log_scale), weights=weights)

    def gradient(self, z: Array, point: Any = None) -> Array:
        return np.array([self.at(z + h).deviance - self.at(z - h).deviance for h in 1e-4 * np.eye(len(z))]) / 2e-4

    def hessian(self, z: Array, point: Any) -> Array:
        rows = trust_region.differenced(self.gradient, z, self.gradient(z), range(len(z)), 1e-3)
        return (rows + rows.T) / 2


def expectation(
    model: CompiledModel, x: Array, distances: Array, held: Held, rescale: bool
) -> tuple[Array, Array, float]:
    """x with the best tail parameters and scale, the subjects' weights there, and the fall in the deviance."""
    places = free_places(range(model.space.size)[model.tail_blocks[0].where], held)
    size = len(places) + rescale
    if not size:
        return x, radial(model, x, distances)[1], 0.0
    minimum = trust_region.minimise(_TailObjective(model, x, distances, places, rescale), size, 20, 1e-10)
    return model.space.scaled(minimum.point.x, minimum.point.multiplier), minimum.point.weights, minimum.fall
