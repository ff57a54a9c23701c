"""The estimates, labelled. The other files of this package each add one group of methods."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.estimate import Estimate


class ResultsBase:
    def __init__(self, model: Any, estimate: Estimate, cov_type: str | None = None) -> None:
        self.model, self._estimate = model, estimate
        self._compiled: CompiledModel = model._compiled
        self._covariance: Array = estimate.covariance  # of x, under the chosen cov_type
        self.llf, self.converged, self.method = estimate.llf, estimate.converged, estimate.method
        space = self._compiled.space
        self.nobs, self.k_fe = self._compiled.rows.n, space.n_fixed
        self.params = space.natural(estimate.x)
        n_free = space.size - len(estimate.held)
        n_fixed = sum(k not in estimate.held for k in range(space.n_fixed))
        self.aic = 2 * n_free - 2 * self.llf
        self.bic = math.log(self.nobs - n_fixed * estimate.reml) * n_free - 2 * self.llf

    @property
    def fe_params(self) -> pd.Series:
        return pd.Series(self.params[: self.k_fe], self._compiled.space.names[: self.k_fe])

    @property
    def bse_fe(self) -> pd.Series:
        return pd.Series(np.sqrt(self._covariance.diagonal()[: self.k_fe]), self.fe_params.index)

    @cached_property
    def _fixed_df(self) -> Array:
        """The denominator degrees of freedom of each fixed effect. Infinite where tests are normal."""
        return np.full(self.k_fe, np.inf)

    @property
    def cov_re(self) -> pd.DataFrame:
        factor = self._compiled.space.factor(self._estimate.x)[0]
        names = [effect.name for effect in self._compiled.design.effects]
        return pd.DataFrame(factor @ factor.T, names, names)

    @property
    def scale(self) -> float:
        sigmas = self._compiled.space.sigmas
        return float(self.params[sigmas[0]] ** 2) if sigmas else 1.0

    @property
    def cov_resid(self) -> pd.DataFrame:
        sd = self.params[self._compiled.space.sigmas]
        return pd.DataFrame(self._compiled.correlation.outcome_matrix(self._estimate.x) * np.outer(sd, sd))
