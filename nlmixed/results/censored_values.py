"""What the censored responses of a fit are likely to have been."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataError, Seed, require_alpha, require_count, require_seed
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.imputation import Imputed, imputed
from nlmixed.prediction.targets import Target
from nlmixed.results.labelling import by_row, table_by_row


def censored_values(evidence: Evidence, n_draws: int, seed: Seed) -> CensoredValues:
    model = evidence.model
    if not model.rows.values(model.equations.is_censored).any():
        raise DataError("No response is censored, so there is nothing to impute. See which='missing'.")
    return CensoredValues(model, imputed(evidence, require_count("n_draws", n_draws, 100), require_seed(seed)))


class CensoredValues:
    """What `impute` returns for censored responses. Outcomes that were not censored in a row are NaN."""

    def __init__(self, model: CompiledModel, draws: Imputed) -> None:
        self._model = model
        self._draws = draws
        rows = model.rows
        self._is_censored = rows.values(model.equations.is_censored) != 0
        positions = np.unique(rows.visit[self._is_censored])
        self._target = Target(rows, rows, (), positions, rows.table.index[positions])

    def __reduce__(self) -> tuple[Any, ...]:
        return CensoredValues, (self._model, self._draws)

    def __repr__(self) -> str:
        return f"<CensoredValues for {len(self._target.index)} rows: see summary_frame()>"

    def _by_entry(self, values: Array) -> Array:
        found = np.full(len(self._is_censored), np.nan)
        found[self._is_censored] = values
        return found

    @property
    def predicted_mean(self) -> Any:
        """Each censored response's expected value, given its limits and all other data."""
        return by_row(self._model, self._target, self._by_entry(self._draws.mean()))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The expected values as `mean`, their standard deviations as `sd`, and `obs_ci_lower` and `obs_ci_upper`.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        """
        draws = self._draws
        tail = require_alpha(alpha) / 2
        columns = [draws.mean(), draws.sd(), *draws.quantiles([tail, 1 - tail])]
        values = np.column_stack([self._by_entry(column) for column in columns])
        return table_by_row(self._model, self._target, values, ["mean", "sd", "obs_ci_lower", "obs_ci_upper"])
