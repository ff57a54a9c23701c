"""What a fit and a posterior have in common: states of the parameters and the effects, over which results average.

A fit has one state, at its estimates and the effects' modes. A posterior has one for each draw.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.skewed import excess_loading


def inflations(model: CompiledModel, values: Array) -> tuple[float, float]:
    """The ratio of the covariance to the scale matrix, for the errors and for the random effects."""
    tails = model.spec.tails
    pairs = zip((tails.errors, tails.effects), model.tail_blocks, strict=True)
    errors, effects = (float(d._inflation(values[block.where].tolist())) for d, block in pairs)
    return errors, errors if tails.is_shared else effects


def sds_without_sigma(model: CompiledModel) -> list[float]:
    """By outcome, what stands for a sigma that it lacks: 1, or NaN where a dispersion formula gives each row one."""
    return [1.0 if outcome.dispersion is None else np.nan for outcome in model.spec.outcomes]


class CommonResults:
    _compiled: CompiledModel

    if TYPE_CHECKING:  # a fit and a posterior each give these

        @property
        def cov_re(self) -> pd.DataFrame: ...

        @property
        def cov_resid(self) -> pd.DataFrame: ...

        @property
        def _subject_index(self) -> pd.Index: ...

        @property
        def _inflations(self) -> tuple[float, float]: ...

        @property
        def _b(self) -> Array:
            """The random effects' modes, or their posterior means."""

        @property
        def _evidence(self) -> Evidence:
            """The fitted rows at the estimates, or at the centre of the posterior."""

    @property
    def implied_cov_re(self) -> pd.DataFrame:
        """The covariance that `cov_re` and the tails imply. Infinite if the tails are too heavy to have one."""
        implied = self.cov_re.where(lambda d: d == 0, lambda d: d * self._inflations[1])
        skew = self._compiled.space.skew
        if skew is None:
            return implied
        excess = excess_loading(self._compiled, self._evidence.x, self._inflations[1])[: skew.size]
        implied.iloc[: skew.size, : skew.size] += np.outer(excess, excess)
        return implied

    @property
    def implied_cov_resid(self) -> pd.DataFrame:
        """The covariance that `cov_resid` and the tails imply. Infinite if the tails are too heavy to have one."""
        return self.cov_resid.where(lambda d: d == 0, lambda d: d * self._inflations[0])

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of groups at each level, from the outermost in."""
        rows = self._compiled.rows
        counts = zip(rows.order.levels, rows.grouping.observed_counts, strict=False)
        return {name: count for (name, _), count in counts if name}

    def _states(self, count: int | None = None) -> Iterable[Evidence]:
        """So many, with repeats if need be. The default is enough to average over."""
        raise NotImplementedError

    def _states_at_modes(self) -> Iterable[Evidence]:
        """Enough to average over, each with the effects at their modes."""
        return self._states()

    def _averaged(self, value: Callable[[Evidence], Array], states: Iterable[Evidence] | None = None) -> Array:
        total: Array | float = 0.0
        count = 0
        for state in self._states() if states is None else states:
            total = total + value(state)
            count += 1
        return np.asarray(total / count)
