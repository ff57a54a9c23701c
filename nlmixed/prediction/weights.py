"""The weights of heavy tails, given what a subject has shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from nlmixed._kernels.mixtures import Kind, mixture_density
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.prediction.targets import take_or

_LEAST_MASS = 1e-280  # a small share of less would underflow
_LEAST_DISTANCE = 1e-300  # keeps its logarithm finite


def _gamma_quantiles(shapes: Array, p: Array) -> Array:
    """They are costly, so subjects that share their probabilities and have the same shape share them too."""
    distinct, which = np.unique(shapes, return_inverse=True)
    if distinct.size * p.size >= np.broadcast(shapes, p).size:
        return special.gammaincinv(shapes, p)
    table = special.gammaincinv(distinct[:, None], p.ravel())
    return table[which.reshape(shapes.shape), np.arange(p.size).reshape(p.shape)]


@dataclass(frozen=True)
class WeightLaw:
    """The weight of each subject, after `size` numbers at a squared `distance`. With both 0 it is the prior."""

    mixture: tuple[Any, float, float]  # as mixtures.pyx reads it
    size: Array
    distance: Array

    @property
    def is_normal(self) -> bool:
        return self.mixture[0] == Kind.NORMAL

    def deviance(self) -> Array:
        """-2 log density of those numbers, with the weight integrated out, less the normal's constant."""
        return mixture_density(self.mixture, self.distance, self.size)[0]

    def mean(self) -> Array:
        return mixture_density(self.mixture, self.distance, self.size)[1]

    def inverse_mean(self) -> Array:
        """E[1 / weight], which is 1 / E[weight] after two numbers fewer."""
        kind, first, _ = self.mixture
        least = {Kind.STUDENT: -first, Kind.SLASH: -2 * first}.get(kind, -math.inf)
        exists = self.size - 2 > least
        weight = mixture_density(self.mixture, self.distance, np.where(exists, self.size - 2, 0))[1]
        return np.where(exists, 1 / weight, np.inf)

    def quantile(self, p: Any) -> Array:
        kind, first, second = self.mixture
        half = self.distance / 2
        if kind == Kind.STUDENT:
            return _gamma_quantiles((first + self.size) / 2, np.asarray(p)) / (first / 2 + half)
        if kind == Kind.SLASH:  # a gamma cut off at 1, and a beta where the cut leaves nothing
            shape = first + self.size / 2
            mass = special.gammainc(shape, half)
            with np.errstate(all="ignore"):
                return np.where(mass > _LEAST_MASS, special.gammaincinv(shape, p * mass) / half, p ** (1 / shape))
        if kind == Kind.CONTAMINATED:
            odds = special.logit(first) + self.size / 2 * math.log(second) + (1 - second) * half
            return np.where(p < special.expit(odds), second, 1.0)
        return np.ones(np.broadcast(p, half).shape)

    def survival(self, distance: Array, size: Array) -> Array:
        """P(chi-square(size) / weight > distance) under the prior."""
        kind, first, second = self.mixture
        normal = special.chdtrc(size, distance)
        if kind == Kind.STUDENT:
            return special.fdtrc(size, first, distance / size)
        if kind == Kind.SLASH:  # by parts
            half = np.maximum(distance / 2, _LEAST_DISTANCE)
            shape = size / 2 + first
            log_ratio = special.gammaln(shape) - special.gammaln(size / 2) - first * np.log(half)
            with np.errstate(divide="ignore"):
                return normal + np.exp(log_ratio + np.log(special.gammainc(shape, half)))
        if kind == Kind.CONTAMINATED:
            return (1 - first) * normal + first * special.chdtrc(size, second * distance)
        return normal

    def of(self, subjects: Index) -> WeightLaw:
        """For some subjects, of which -1 is a new one."""
        return WeightLaw(self.mixture, take_or(self.size, subjects, 0), take_or(self.distance, subjects, 0))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.ones(len(self.size)) if self.is_normal else self.quantile(rng.random(len(self.size)))


@dataclass(frozen=True)
class Weights:
    """Those of the errors and of the random effects, which are one and the same if `is_shared`."""

    errors: WeightLaw
    effects: WeightLaw
    is_shared: bool

    @classmethod
    def given(cls, model: CompiledModel, x: Array, sizes: Array, distances: Array) -> Weights:
        """`sizes` and `distances` are (2, subjects): the errors', then the effects'."""
        is_shared, errors, effects = model.tails(x)
        if is_shared:  # the effects integrate out, and leave the least total distance
            law = WeightLaw(errors, sizes[0], distances[0] + distances[1])
            return cls(law, law, True)
        return cls(WeightLaw(errors, sizes[0], distances[0]), WeightLaw(effects, sizes[1], distances[1]), False)

    @classmethod
    def prior(cls, model: CompiledModel, x: Array, n_subjects: int = 1) -> Weights:
        return cls.given(model, x, np.zeros((2, n_subjects)), np.zeros((2, n_subjects)))

    def deviance(self) -> Array:
        return self.errors.deviance() if self.is_shared else self.errors.deviance() + self.effects.deviance()

    def of(self, subjects: Index) -> Weights:
        return Weights(self.errors.of(subjects), self.effects.of(subjects), self.is_shared)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        errors = self.errors.draw(rng)
        return errors, errors if self.is_shared else self.effects.draw(rng)
