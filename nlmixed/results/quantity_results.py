"""A prediction that is no inverse link of one predictor, with its intervals by the delta method."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.space import Array
from nlmixed.errors import require_choice
from nlmixed.formula.expression import Expr, log
from nlmixed.inference import wald
from nlmixed.prediction import quantities, undefined
from nlmixed.prediction.average import average_with_slopes
from nlmixed.prediction.bands import SmallSample
from nlmixed.prediction.draws import PredictiveDraws, is_drawn
from nlmixed.prediction.predictive import Predictive
from nlmixed.prediction.variance_error import Factors, added_error
from nlmixed.results.prediction_results import Fitted, PredictionResults


def results_for(fitted: Fitted, predictive: Predictive, call: partial[Any]) -> Any:
    """Of what the `call` asks for in its `which`, `marginal` and `times`."""
    model = predictive.model
    which = call.keywords.get("which", "mean")
    times = call.keywords.get("times")
    require_choice("which", which, (*quantities.SINGLE, *quantities.TABLES))
    quantities.check_times(which, times)
    level = model.equations.n_levels if call.keywords.get("marginal") else predictive.level
    if which in quantities.TABLES:
        table = quantities.table(model, which, level, times)
        parts = [QuantityResults(fitted, predictive, call, column) for column in table.columns]
        return ProbabilityResults(dict(zip(table.labels, parts, strict=True)), call)
    quantity = quantities.single(model, which, level)
    if not model.equations.is_scored or which == "linear" and not any(quantities.lacks(model, quantity)):
        return PredictionResults(fitted, predictive, call)
    return QuantityResults(fitted, predictive, call, quantity)


class QuantityResults(PredictionResults):
    """Its intervals are made on the log scale, or on the logit scale if the quantity has an upper end too."""

    def __init__(self, fitted: Fitted, predictive: Predictive, call: partial[Any], quantity: Expr) -> None:
        super().__init__(fitted, predictive, call)
        self._quantity = quantity
        self._of_quantity = Predictive(predictive.evidence, predictive.target, predictive.covariance, quantity)

    @cached_property
    def _average_with_slopes(self) -> tuple[Array, Array]:
        return average_with_slopes(
            self._model, self._of_quantity.x, self._rows, self._fitted.covariance, self._quantity
        )

    @property
    def _mean(self) -> Array:
        return self._average_with_slopes[0] if self._marginal else self._of_quantity.centre

    def _why_no_mean(self) -> undefined.Reasons:
        is_lacking = np.array(quantities.lacks(self._model, self._quantity))[self._rows.outcome]
        return [(None, is_lacking), *super()._why_no_mean()]

    @cached_property
    def _added(self) -> Factors:
        """What the delta method in the fixed and random effects leaves out, which for an average is all."""
        covariance = self._fitted.covariance
        if not self._marginal:
            return added_error(self._of_quantity, covariance, self._fitted.has_modes)
        slopes = self._average_with_slopes[1]
        return Factors(slopes, slopes @ covariance)

    @property
    def _se(self) -> Array:
        variance = self._added.variance
        if not self._marginal:
            variance = variance + self._of_quantity.variance
        return np.where(np.isnan(self._mean), np.nan, np.sqrt(np.maximum(variance, 0)))

    def _joint_covariance(self) -> Array:
        covariance = self._added.covariance
        return covariance if self._marginal else covariance + self._of_quantity.joint_covariance()

    def _limits(self, obs: bool, alpha: float) -> Array:
        if obs:
            return self._response_limits(alpha)
        low, high = np.array(quantities.ranges(self._model, self._which))[self._rows.outcome].T
        mean = self._mean
        steps = np.outer([-1, 1], wald.quantile(alpha, np.inf) * self._se)
        with np.errstate(all="ignore"):
            share = (mean - low) / (high - low)
            logits = special.logit(share) + steps / ((mean - low) * (1 - share))
            logs = np.log(mean) + steps / mean
            limits = np.where(np.isfinite(high), logits, np.where(np.isfinite(low), logs, mean + steps))
            if is_drawn(self._of_quantity) and self._which in quantities.SINGLE:  # a table would draw for each column
                limits = self._with_drawn_limits(limits, self._unbounded_draws, self._cost_of_variances(), alpha)
            between = low + (high - low) * special.expit(limits)
            limits = np.where(np.isfinite(high), between, np.where(np.isfinite(low), np.exp(limits), limits))
        return np.where((mean == low) | (mean >= high), mean, limits)  # as survival is at time 0

    @cached_property
    def _unbounded_draws(self) -> PredictiveDraws:
        """Of the quantity on the scale of its intervals."""
        plain = self._of_quantity
        ranges = quantities.ranges(self._model, self._which)
        unbounded = self._model.equations.pick(_unbounded(self._quantity, *ends) for ends in ranges)
        predictive = Predictive(plain.evidence, plain.target, plain.covariance, unbounded)
        return PredictiveDraws(predictive, self._n_draws, self._seed)

    def _cost_of_variances(self) -> SmallSample:
        """What their error adds to the variance on that scale."""
        share = np.maximum(self._added.variance / self._of_quantity.variance, 0)
        return SmallSample(np.full(self._rows.n, np.inf), share * self._unbounded_draws.predictive.variance)


def _unbounded(quantity: Expr, low: float, high: float) -> Expr:
    if math.isfinite(high):
        return log((quantity - low) / (high - quantity))
    return log(quantity) if math.isfinite(low) else quantity


class ProbabilityResults:
    """What `get_prediction` returns for the probabilities of ordered categories, or for survival at given times."""

    def __init__(self, parts: dict[Hashable, QuantityResults], call: partial[Any]) -> None:
        self._parts = parts
        self._call = call
        self._name = "time" if call.keywords["which"] == "survival" else "category"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call, ()

    def __repr__(self) -> str:
        return f"<ProbabilityResults by row and {self._name}: see summary_frame()>"

    def _wide(self, values: Callable[[QuantityResults], Any]) -> pd.DataFrame:
        frame = pd.concat({label: values(part) for label, part in self._parts.items()}, axis=1)
        if frame.columns.nlevels == 1:
            return frame
        frame = frame.swaplevel(axis=1)
        return frame[pd.MultiIndex.from_product([frame.columns.unique(0), list(self._parts)])]

    def _long(self, values: Callable[[QuantityResults], pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat({label: values(part) for label, part in self._parts.items()}, names=[self._name])
        by_row = np.arange(len(frame)).reshape(len(self._parts), -1).T.ravel()
        return frame.iloc[by_row].reorder_levels([*range(1, frame.index.nlevels), 0])

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The probabilities, with a column for each category or time."""
        return self._wide(lambda part: part.predicted_mean)

    @property
    def se_mean(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._wide(lambda part: part.se_mean)

    predicted = predicted_mean
    se = se_mean

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals with the coverage 1 - `alpha`, by row and then by category or time.

        Parameters
        ----------
        obs : bool
            Must be false, since a probability is no response.
        alpha : float
            One less the intervals' coverage.
        """
        return self._long(lambda part: part.conf_int(obs, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`, by row and then by category or time.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        """
        return self._long(lambda part: part.summary_frame(alpha))
