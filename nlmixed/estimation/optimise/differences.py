"""Derivatives of a deviance that has none of its own, from its values. Steps are in a chart's units."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from nlmixed.core.space import Array

At = Callable[[Array], Any]  # gives the point at z, which has a `deviance`

_FIRST_STEP = 1e-4  # of a gradient's difference
_SECOND_STEP = 5e-4  # a mixed derivative's relative error is of this size, and rounding grows as its inverse square


def _along_axes(at: At, z: Array, step: float) -> Array:
    return np.array([at(z + move).deviance for move in step * np.eye(len(z))])


def second_differences(at: At, z: Array, deviance: float) -> Array:
    """The Hessian, from n (n + 3) / 2 values beside the `deviance` at z."""
    moves = _SECOND_STEP * np.eye(len(z))
    ahead = _along_axes(at, z, _SECOND_STEP) - deviance
    behind = _along_axes(at, z, -_SECOND_STEP) - deviance
    changes = np.diag(ahead + behind)
    for j, k in combinations(range(len(z)), 2):
        both = at(z + moves[j] + moves[k]).deviance - deviance
        changes[j, k] = changes[k, j] = both - ahead[j] - ahead[k]
    return changes / _SECOND_STEP**2


class DifferencedObjective:
    """An objective of the trust region, for which a subclass gives only `at`."""

    has_cheap_hessian = False

    def at(self, z: Array) -> Any:
        raise NotImplementedError

    def gradient(self, z: Array, point: Any) -> Array:
        return (_along_axes(self.at, z, _FIRST_STEP) - _along_axes(self.at, z, -_FIRST_STEP)) / (2 * _FIRST_STEP)

    def hessian(self, z: Array, point: Any) -> Array:
        return second_differences(self.at, z, point.deviance)
