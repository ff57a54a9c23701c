"""Speeds up a fixed-point iteration from its last few steps."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from nlmixed.core.space import Array


class Extrapolation:
    """Aitken's method for vectors, in Anderson's form: the limit is the mix of recent steps that best cancels."""

    def __init__(self, memory: int) -> None:
        self.steps: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)

    def forget(self) -> None:
        self.steps.clear()

    def next(self, point: Array, image: Array, measure: Callable[[Array], Array], damping: float = 1.0) -> Array:
        """Where to go, now that `point` is known to map to `image`. `measure` puts a change on a common scale."""
        self.steps.append((point + damping * (image - point), image - point))
        target = self.steps[-1][0]
        if len(self.steps) == 1:
            return target
        *earlier, latest = (measure(change) for _, change in self.steps)
        differences = np.array([latest - other for other in earlier])
        gram = np.einsum("in,jn->ij", differences, differences)
        gram += np.diag(1e-9 * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, np.einsum("in,n->i", differences, latest))
        return target - sum(weight * (target - other) for weight, (other, _) in zip(weights, self.steps, strict=False))
