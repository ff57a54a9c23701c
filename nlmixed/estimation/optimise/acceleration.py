"""Speeds up a fixed-point iteration from its last few steps."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dposv

from nlmixed.core.space import Array

_RIDGE = 1e-9  # relative: steps that are nearly parallel, as near the limit, must not give huge weights


@dataclass(frozen=True)
class Extrapolation:
    """Aitken's method for vectors, in Anderson's form: the limit is the mix of recent steps that best cancels.

    A vector has a short head, whose changes a matrix puts on a common scale, and a long tail that needs only a factor.
    """

    memory: int
    n_head: int
    targets: tuple[Array, ...] = ()  # where each plain step led
    changes: tuple[Array, ...] = ()  # and its undamped change
    tail_products: Array = field(default_factory=lambda: np.empty((0, 0)))  # of the changes' tails

    def forgotten(self) -> Extrapolation:
        return Extrapolation(self.memory, self.n_head)

    def after(self, point: Array, image: Array, damping: float = 1.0) -> Extrapolation:
        """Now that `point` is known to map to `image`."""
        change = image - point
        target = image if damping == 1 else point + damping * change
        first = max(len(self.changes) - self.memory, 0)
        changes = (*self.changes[first:], change)
        products = np.empty((len(changes), len(changes)))
        products[:-1, :-1] = self.tail_products[first:, first:]
        tail = change[self.n_head :]
        products[-1] = products[:, -1] = [np.einsum("i,i", tail, other[self.n_head :]) for other in changes]
        return Extrapolation(self.memory, self.n_head, (*self.targets[first:], target), changes, products)

    def limit(self, head_metric: Array, tail_unit: float = 1.0) -> Array:
        """A change has the squared length |head_metric head|^2 + |tail / tail_unit|^2."""
        if len(self.targets) == 1:
            return self.targets[0]
        heads = np.array([change[: self.n_head] for change in self.changes]) @ head_metric.T
        products = heads @ heads.T + self.tail_products / tail_unit**2
        # With d_i the latest change less the i-th: the products of those, and of each with the latest.
        with_latest = products[-1, -1] - products[-1, :-1]
        gram = products[:-1, :-1] + with_latest[:, None] - products[-1, :-1]
        gram.flat[:: len(gram) + 1] *= 1 + _RIDGE
        _, weights, is_singular = dposv(gram, with_latest)
        if is_singular:
            return self.targets[-1]
        limit = (1 - weights.sum()) * self.targets[-1]
        for weight, target in zip(weights, self.targets, strict=False):
            limit += weight * target
        return limit
