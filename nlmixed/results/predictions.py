"""Fitted values, predictions, forecasts and simulations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.design.frames import as_frame
from nlmixed.errors import (
    ModelError,
    Seed,
    UnsupportedError,
    require_choice,
    require_flag,
    require_seed,
)
from nlmixed.formula.expression import Expr
from nlmixed.prediction import quantities, undefined
from nlmixed.prediction.average import averaged
from nlmixed.prediction.evidence import Evidence, conditional_modes
from nlmixed.prediction.forecast import forecast_target, imputation_target
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.predictive import Predictive
from nlmixed.prediction.targets import UNSEEN, Target, chosen_target, match
from nlmixed.results.censored_values import censored_values
from nlmixed.results.common import CommonResults
from nlmixed.results.effects import RandomEffects
from nlmixed.results.labelling import by_row, table_by_row
from nlmixed.results.prediction_results import N_DRAWS, Fitted, PredictionResults
from nlmixed.results.quantity_results import results_for
from nlmixed.results.simulations import SimulationMethods


def _copied(data: Any) -> pd.DataFrame | None:
    return None if data is None else as_frame(data)


def with_exog(new: Any, level: Any, exog: Any) -> tuple[Any, Any]:
    """`new` and `level`, if statsmodels' name was used. Its MixedLM predicts for the population."""
    if exog is None:
        return new, level
    if new is not None:
        raise ModelError("`exog` is another name for `new`. Give one of them.")
    if isinstance(exog, np.ndarray) and exog.dtype.names is None:
        raise ModelError("`exog` must be a frame with the formula's columns. For a design matrix use X @ fe_params.")
    return exog, 0 if level is None else level


class CurveMethods(CommonResults):
    def _values_at(self, target: Target, outputs: Sequence[Expr], marginal: bool = False) -> Array:
        """(outputs, entries)"""
        raise NotImplementedError

    @property
    def fittedvalues(self) -> Any:
        """The mean of each row used, with all its random effects. With several outcomes, a column for each."""
        return self.predict()

    def _target(self, new: Any, level: Any, which: str, marginal: bool, unseen: str) -> Target:
        require_choice("which", which, (*quantities.SINGLE, *quantities.TABLES))
        if require_flag("marginal", marginal) and (level not in (None, 0) or which == "linear"):
            raise ModelError("marginal=True averages the mean over all random effects. Leave `level` and `which` out.")
        return chosen_target(self._compiled, new, 0 if marginal else level, "mean", unseen)

    def predict(
        self,
        new: Any = None,
        level: int | str | None = None,
        *,
        which: str = "mean",
        marginal: bool = False,
        unseen: str = "raise",
        exog: Any = None,
        times: Any = None,
    ) -> Any:
        """Predict the mean response.

        A posterior gives the curve's mean over its draws. That is not the curve at the means, unless it is linear.

        Parameters
        ----------
        new : DataFrame, optional
            The rows to predict at. The default is the rows of the fit. A row that lacks a value gets NaN.
        level : int or str, optional
            How many levels of random effects to include, or the name of the last. 0 is the population, with all
            random effects at 0, and needs no group columns. The default is all levels.
        which : {"mean", "linear", "conditional", "zero", "dispersion", "probabilities", "survival"}
            The mean, before any censoring; the predictor, on the scale of a family's link; the mean apart from a
            zero part; the probability of that part; the dispersion of `dispformula`; the probability of each ordered
            category; or that of a lifetime longer than each of `times`. The last two give a column for each.
        marginal : bool
            Give the population-averaged mean, which integrates over the random effects. It differs from
            ``level=0`` when the mean is not linear in them.
        unseen : {"raise", "population", "nan"}
            What to do with a group that was not in the fit: refuse it, set its random effects to 0, or give NaN.
        exog : DataFrame, optional
            statsmodels' name for `new`. As in its MixedLM, the default `level` is then 0.
        times : list of float, optional
            For ``which="survival"``.

        Returns
        -------
        Series or DataFrame
            On the index of `new`. With several outcomes, a column for each.
        """
        new, level = with_exog(new, level, exog)
        model = self._compiled
        target = self._target(new, level, which, marginal, unseen)
        quantities.check_times(which, times)
        n_levels = model.equations.n_levels if marginal else len(target.nodes)
        if which in quantities.TABLES:
            table = quantities.table(model, which, n_levels, times)
            return table_by_row(model, target, self._values_at(target, table.columns, marginal).T, table.labels)
        values = self._values_at(target, [quantities.single(model, which, n_levels)], marginal)[0]
        undefined.explain_blank_rows(model, target)
        is_defined = np.array(quantities.is_defined(model, which))[target.rows.outcome]
        undefined.explain(
            "prediction",
            np.where(is_defined, values, 0),
            target,
            lambda: undefined.of_mean(model, target, self._curve_at(target, "linear")),
        )
        return by_row(model, target, values)

    def _curve_at(self, target: Target, which: str) -> Array:
        return self._values_at(target, [quantities.single(self._compiled, which, len(target.nodes))])[0]


class Predictions(CurveMethods, SimulationMethods, RandomEffects):
    def _values_at(self, target: Target, outputs: Sequence[Expr], marginal: bool = False) -> Array:
        if marginal:
            return averaged(self._compiled, self._estimate.x, target.rows, outputs)
        return target.rows.evaluate(outputs, self._estimate.x, target.carried(self._b))

    @cached_property
    def _usable_covariance(self) -> Array:
        """Of x. A variance parameter with no standard error counts as known, but a fixed effect does not."""
        covariance = self._covariance.copy()
        known = ~self._has_error
        known[self.k_fe :] |= ~np.isfinite(covariance.diagonal()[self.k_fe :])
        covariance[known] = covariance[:, known] = 0
        covariance[self.k_fe :] = np.nan_to_num(covariance[self.k_fe :])
        covariance[:, self.k_fe :] = covariance[self.k_fe :].T
        return covariance

    def _predictive(self, evidence: Evidence, target: Target) -> Predictive:
        covariance = self._usable_covariance[: self.k_fe, : self.k_fe]
        if not np.isfinite(covariance).all():
            raise ModelError(
                "This fit has no standard errors for its fixed effects, and so no intervals. Use `predict`."
            )
        return Predictive(evidence, target, covariance)

    def _prediction(self, evidence: Evidence, target: Target, call: partial[Any]) -> PredictionResults:
        predictive = self._predictive(evidence, target)
        undefined.explain_blank_rows(self._compiled, target)
        free = [k for k in range(self.k_fe) if k not in self._estimate.held]
        fitted = Fitted(self._evidence, self._usable_covariance, free, self.use_t, self._estimate.traits.integrates)
        return results_for(fitted, predictive, call)

    def get_prediction(
        self,
        new: Any = None,
        level: int | str | None = None,
        *,
        which: str = "mean",
        marginal: bool = False,
        unseen: str = "raise",
        n_draws: int = N_DRAWS,
        seed: Seed = 0,
        exog: Any = None,
        times: Any = None,
    ) -> PredictionResults:
        """Predict the mean response, with confidence and prediction intervals.

        A prediction interval is for one new response with a fresh error, and with new random effects at the levels
        past `level`. To use the correlation with earlier errors, see `forecast`.

        Parameters
        ----------
        new, level, which, marginal, unseen, exog, times
            As in `predict`.
        n_draws, seed : int
            For the intervals that are simulated, which are those of a response and of a subject's own curve in models
            that are nonlinear in their random effects, or have heavy tails or a family.

        Returns
        -------
        PredictionResults
            Its `summary_frame()` has the predictions and both kinds of interval. For probabilities and survival it
            has confidence intervals, with a row for each category or time within each row.
        """
        new, level = with_exog(new, level, exog)
        new = _copied(new)
        seed = require_seed(seed)
        options: dict[str, Any] = {"which": which, "times": times, "marginal": marginal, "unseen": unseen}
        call = partial(self.get_prediction, new, level, n_draws=n_draws, seed=seed, **options)
        return self._prediction(self._evidence, self._target(new, level, which, marginal, unseen), call)

    def _history(self, target: Forecast, is_fitted: bool) -> Evidence:
        """The evidence of a target's known rows. The fit's own random effects serve as they are, or as a start."""
        model = self._compiled
        x = self._x
        known = target.known
        nodes = match(known, model.rows, len(model.design.levels), "population")
        u = Target(known, model.rows, nodes, target.positions, target.index).carried(self._estimate.u)
        assert target.over
        if not is_fitted:
            is_working = not self._estimate.traits.integrates and model.equations.variance_terms
            u = conditional_modes(model, x, target.over, u, bool(is_working or model.spec.lack_of_distribution))
        return Evidence(model, x, u, target.over)

    def forecast(
        self,
        new: Any,
        history: Any = None,
        *,
        unseen: str = "raise",
        n_draws: int = N_DRAWS,
        seed: Seed = 0,
        which: str = "mean",
        times: Any = None,
    ) -> PredictionResults:
        """Predict subjects' responses from those that they have given so far.

        The history informs the random effects and the weights of heavy tails, and its errors carry over through
        the serial correlation. The model's parameters stay as they were fitted.

        Parameters
        ----------
        new : DataFrame
            The rows to forecast, and any further doses. Responses in it are not read.
        history : DataFrame, optional
            Observed rows, of subjects that may or may not have been in the fit. It takes the place of the fit's
            own rows, which are the default.
        unseen : {"raise", "population", "nan"}
            What to do with a group that has no history.
        n_draws, seed, which, times
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
        """
        self._compiled.equations.require_separate_rows("forecast is")
        require_choice("unseen", unseen, UNSEEN)
        new = as_frame(new)
        history = _copied(history)
        seed = require_seed(seed)
        target = forecast_target(self._compiled, new, history, unseen)
        call = partial(self.forecast, new, history, unseen=unseen, n_draws=n_draws, seed=seed, which=which, times=times)
        return self._prediction(self._history(target, history is None), target, call)

    def impute(self, data: Any = None, *, n_draws: int = N_DRAWS, seed: Seed = 0, which: str | None = None) -> Any:
        """Predict each missing or censored response from all that its subject has, its other outcomes included.

        Parameters
        ----------
        data : DataFrame, optional
            The default is the frame that the model was built with.
        n_draws, seed : int
            As in `get_prediction`.
        which : {"missing", "censored"}, optional
            The default is "censored" if the formula has censoring and no `data` are given.

        Returns
        -------
        PredictionResults
            For the rows with a missing response. Outcomes that were observed are NaN in it. For censored responses
            there are only its `predicted_mean` and `summary_frame()`.
        """
        model = self._compiled
        if which is None:
            has_censoring = any(outcome.censoring for outcome in model.spec.outcomes)
            which = "censored" if data is None and has_censoring else "missing"
        require_choice("which", which, ("missing", "censored"))
        if which == "censored":
            if data is not None:
                raise UnsupportedError("Censored values are imputed in the rows of the fit. Leave `data` out.")
            return censored_values(self._evidence, n_draws, seed)
        return self._impute_missing(data, n_draws=n_draws, seed=seed)

    def _impute_missing(self, data: Any, *, n_draws: int, seed: Seed) -> PredictionResults:
        self._compiled.equations.require_separate_rows("Imputing missing responses is")
        data = _copied(data)
        seed = require_seed(seed)
        target = imputation_target(self._compiled, data)
        call = partial(self._impute_missing, data, n_draws=n_draws, seed=seed)
        return self._prediction(self._history(target, data is None), target, call)
