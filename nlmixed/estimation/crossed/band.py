"""A whitener W as a band: `weights[i, lag]` is W[i, i - lag].

The rows of W Z then have a fixed number of entries, q for each lag. An effect may stand in several of them, which add.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from nlmixed import limits
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, owners, run_starts
from nlmixed.design.table import Index
from nlmixed.errors import ModelError

_STEP = 1e-5  # of a central difference in a correlation's coordinate


class Band:
    def __init__(self, model: CompiledModel) -> None:
        rows = model.rows
        self.n = rows.n
        self.n_lags = 1
        self.earlier: Index | None = None  # (entries, lags); before its block begins, the entry itself
        if model.correlation.visits is None:
            return
        starts = rows.block_start if model.spec.serial else run_starts(changes(rows.visit))
        is_markov = rows.n_outcomes == 1 and model.correlated.is_markov
        self.n_lags = 2 if is_markov else int(np.diff(starts).max())
        if self.n * self.n_lags * model.space.q > limits.CROSSED_CELLS:
            raise ModelError(
                f"With crossed random effects, blocks of {self.n_lags:,} correlated rows are too large for these data. "
                "Use corAR1, corCAR1 or corExp with no nugget, or smaller groups."
            )
        entries = np.arange(self.n)[:, None]
        earlier = entries - np.arange(self.n_lags)
        self._is_inside = earlier >= starts[owners(starts), None]
        self.earlier = np.where(self._is_inside, earlier, entries)

    def weights(self, model: CompiledModel, x: Array) -> Array | None:
        """Of the errors' correlation. Entries that lie a band apart share a column of the probe."""
        if self.earlier is None:
            return np.broadcast_to(1.0, (self.n, 1))
        whitener = model.correlated.whitener(x, False)
        if not whitener.is_valid:
            return None
        probe = np.arange(self.n)[:, None] % self.n_lags == np.arange(self.n_lags)
        return np.take_along_axis(whitener.whitened(probe), self.earlier % self.n_lags, axis=1) * self._is_inside

    def slopes(self, model: CompiledModel, x: Array) -> Iterator[tuple[int, Array]]:
        """The place of each parameter of the correlation that is inside its range, and the slope of `weights`."""
        for place in range(len(x))[model.correlation.where]:
            step = _STEP * (np.arange(len(x)) == place)
            ahead = self.weights(model, x + step)
            behind = self.weights(model, x - step)
            if ahead is not None and behind is not None:
                yield place, (ahead - behind) / (2 * _STEP)

    def lagged(self, values: NDArray[Any]) -> NDArray[Any]:
        """From (entries, ...) to (entries, lags, ...)."""
        return values[:, None] if self.earlier is None else values[self.earlier]

    def solve(self, weights: Array, values: Array, transposed: bool = False) -> Array:
        """W^-1 or W'^-1 times an array (entries, columns)."""
        if not values.size:  # SciPy's dtbtrs would write out of bounds
            return values
        if self.n_lags == 1:
            return values / weights
        return np.asarray(dtbtrs(weights.T[::-1], values, uplo="U", trans="N" if transposed else "T")[0])
