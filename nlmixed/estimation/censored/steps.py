"""Normal variables that are drawn in turn, each within its limits and given those before.

The mean product of the steps' probabilities is the probability of all the limits together. That is the simulator of
Geweke, Hajivassiliou and Keane. The variables are `scales root steps`, for standard normal steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmixed.core.space import Array
from nlmixed.design.table import Index

_LEAST_UNIFORM = 1e-300
_NO_DENSITY = 40.0  # a normal density so far out underflows, so such a limit is as good as an infinite one
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Limits(NamedTuple):
    lower: Array  # (subjects, variables)
    upper: Array
    counts: Index  # by variable: the leading subjects that have it


class BySteps(NamedTuple):
    """The deviance's derivatives in the inputs of `Steps`."""

    shift: Array  # of both limits together
    root: Array
    scales: Array


class Steps:
    """`uniforms` are (variables, subjects, draws), and `scales` are (subjects, draws or 1)."""

    def __init__(self, limits: Limits, root: Array, scales: Array, uniforms: Array) -> None:
        self.limits = limits
        self.root = root
        self.scales = scales
        self.uniforms = uniforms
        self.values = np.zeros((*limits.lower.shape, uniforms.shape[2]))
        self.log_probabilities = np.zeros_like(self.values)
        for j, count in enumerate(limits.counts):
            lower, upper, _ = self._ends(j, count)
            is_mirrored = lower > -upper  # the lower tail keeps its digits
            below = special.ndtr(np.where(is_mirrored, -upper, lower))
            within = special.ndtr(np.where(is_mirrored, -lower, upper)) - below
            share = np.where(is_mirrored, 1 - uniforms[j, :count], uniforms[j, :count])
            step = special.ndtri(np.maximum(below + share * within, _LEAST_UNIFORM))
            self.values[:count, j] = np.where(is_mirrored, -step, step)
            self.log_probabilities[:count, j] = np.log(within)

    def _ends(self, j: int, count: int) -> tuple[Array, Array, Array]:
        """Those of step j, and the part of its variable that the earlier steps give."""
        so_far = (self.root[:count, j : j + 1, :j] @ self.values[:count, :j])[:, 0]
        pivot = self.root[:count, j, j, None]
        lower = (self.limits.lower[:count, j, None] / self.scales[:count] - so_far) / pivot
        upper = (self.limits.upper[:count, j, None] / self.scales[:count] - so_far) / pivot
        return lower, upper, so_far

    def pull(self, by_values: Array, by_log_probability: Array) -> BySteps:
        """The latter is (subjects, draws), and is 0 where a draw has no probability."""
        by_so_far = np.zeros_like(self.values)
        by_pivots = np.zeros(self.limits.lower.shape)
        by_log_scales = np.zeros_like(by_log_probability)
        for j, count in reversed(list(enumerate(self.limits.counts))):
            lower, upper, so_far = self._ends(j, count)
            later = self.root[:count, None, j + 1 :, j] @ by_so_far[:count, j + 1 :]
            by_step = by_values[:count, j] + later[:, 0]
            # Phi(step) = (1 - uniform) Phi(lower) + uniform Phi(upper)
            uniform = self.uniforms[j, :count]
            by_lower = self._pull_end(j, lower, (1 - uniform) * by_step, -by_log_probability[:count])
            by_upper = self._pull_end(j, upper, uniform * by_step, by_log_probability[:count])
            by_stretch = by_lower * _finite(lower) + by_upper * _finite(upper)
            pivot = self.root[:count, j, j]
            by_so_far[:count, j] = -(by_lower + by_upper) / pivot[:, None]
            by_pivots[:count, j] = -by_stretch.sum(axis=1) / pivot
            by_log_scales[:count] += by_so_far[:count, j] * so_far - by_stretch
        on_diagonal = by_pivots[:, :, None] * np.eye(len(self.limits.counts))
        by_root = on_diagonal + np.tril(by_so_far @ self.values.swapaxes(1, 2), -1)
        return BySteps(-(by_so_far / self.scales[:, None]).sum(axis=2), by_root, by_log_scales / self.scales)

    def _pull_end(self, j: int, end: Array, by_step: Array, by_log_probability: Array) -> Array:
        """The derivative in one end, from those that it has a part in."""
        count = len(end)
        log_density = -np.square(_finite(end)) / 2
        log_probability = np.where(by_log_probability != 0, self.log_probabilities[:count, j], 0)
        through_step = by_step * np.exp(log_density + np.square(self.values[:count, j]) / 2)
        return through_step + by_log_probability * np.exp(log_density - _LOG_ROOT_TWO_PI - log_probability)


def _finite(end: Array) -> Array:
    return np.clip(end, -_NO_DENSITY, _NO_DENSITY)
