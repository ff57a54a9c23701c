"""The plots that set the data beside predictions: each subject's curve, and the visual predictive check."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.core.variants import require_repeatable
from nlmixed.errors import ModelError, Seed, UnsupportedError, require_count, require_flag
from nlmixed.prediction.forecast import imputation_target, step_target
from nlmixed.prediction.targets import Target, chosen_target, fitted_target, match
from nlmixed.results.prediction_results import PredictionBase
from nlmixed.results.predictions import CurveMethods
from nlmixed.results.simulations import SimulationMethods

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nlmixed.plots.axis import Covariate
    from nlmixed.plots.series import Plan


_LEAST_SIMULATIONS = 40  # a 95% range then has one data set in each tail
_BAND_ALPHA = 0.05


class CurvePlots(CurveMethods, SimulationMethods):
    def _band_of(self, target: Target, is_fitted: bool = True) -> PredictionBase:
        """A prediction to draw. A forecast's known rows are the fitted ones if `is_fitted`."""
        raise NotImplementedError

    def plot_fits(
        self,
        x: str | None = None,
        subjects: Hashable | Sequence[Hashable] = None,
        *,
        outcome: str | None = None,
        band: str | Sequence[str] | None = None,
        imputed: bool = False,
        logx: bool = False,
        logy: bool = False,
        ncols: int | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """A panel for each subject, with its data, its own curve and the population's.

        A curve is smooth where `x` is the only thing that changes along it, and joins the fitted values otherwise.

        Parameters
        ----------
        x : str, optional
            A column. The default is the model's time, or the curve's column that varies most within subjects.
        subjects : list, optional
            The default is the first 36, or fewer with several outcomes.
        outcome : str, optional
            The default is all.
        band : {"confidence", "prediction", "forecast"} or a list of them, optional
            Pointwise 95% bands: for each subject's curve, for a new response, or for the response at each `x` given
            only the subject's earlier ones, which is the one-step-ahead forecast.
        imputed : bool
            Show the missing responses as `impute` predicts them, with 95% intervals.
        logx, logy : bool
            A log axis. If the data have a 0 there, as a control's dose is, the axis is linear from 0 to the power of
            ten under their least other value.
        ncols : int, optional
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots import fits, series
        from nlmixed.plots.axis import main_covariate

        model = self._compiled
        missing = self._imputed(main_covariate(model, x)) if require_flag("imputed", imputed) else None
        plan = series.plan(model, x, subjects, outcome, band, logx, logy, missing)
        predicted = {
            k: self._curves(series.rows_to_predict(model, shown), k, plan.bands)
            for k, shown in plan.series.items()
            if shown
        }
        ahead = self._one_step_ahead(plan) if "forecast" in plan.bands else None
        return fits.plot_fits(model, plan, predicted, ahead, ncols, fig)

    def _curves(self, new: pd.DataFrame, outcome: int, bands: Sequence[str]) -> Array:
        """The columns [population, group], and then [lower, upper] for each band that runs along the curve."""
        model = self._compiled
        columns = []
        for level in (0, model.design.levels[0].name if model.is_crossed else None):
            target = chosen_target(model, new, level, "mean", "raise")
            columns.append(target.spread(self._curve_at(target, "mean"))[:, outcome])
        if along := [band for band in bands if band != "forecast"]:
            prediction = self._band_of(target)
            for band in along:
                limits = prediction.conf_int(obs=band == "prediction")
                columns.append(limits.to_numpy().reshape(len(new), -1, 2)[:, outcome])
        return np.column_stack(columns)

    def _one_step_ahead(self, plan: Plan) -> Array:
        """(entries, 2): the limits of each response that is shown, given its subject's earlier ones. Else NaN."""
        from nlmixed.plots.series import steps

        model = self._compiled
        rows = model.rows
        model.require_subjects("band='forecast'", "Use band='prediction'.")
        step = steps(model, plan)
        limits = np.full((rows.table.size, rows.n_outcomes, 2), np.nan)
        for k in range(1, step.max() + 1):
            target = step_target(model, (step >= 0) & (step < k), step == k)
            frame = self._band_of(target, is_fitted=False).conf_int(obs=True)
            limits[np.unique(rows.visit[step == k])] = frame.to_numpy().reshape(len(frame), -1, 2)
        return limits[rows.visit, rows.outcome]

    def _imputed(self, axis: Covariate) -> pd.DataFrame:
        """A row for each missing response of a fitted subject, with its subject's and its outcome's number."""
        model = self._compiled
        if not axis.is_column:
            raise ModelError("imputed=True needs a column on the x axis, to place the missing rows. Name it as `x`.")
        target = imputation_target(model)
        rows = target.rows
        prediction = self._band_of(target)
        lower, upper = prediction._explained_limits(True, _BAND_ALPHA)
        subject = np.zeros(rows.n, np.intp)
        if rows.order.levels:
            subject = match(rows, model.rows, 1, "population")[0][rows.grouping.subject_of_entry]
        at = axis.places_in(rows.table)[rows.visit]
        table = pd.DataFrame({"subject": subject, "outcome": rows.outcome, "at": at})
        return table.assign(mean=prediction._mean, lower=lower, upper=upper).dropna()

    def plot_vpc(
        self,
        x: str | None = None,
        by: str | None = None,
        *,
        outcome: str | None = None,
        bins: int | Sequence[float] | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        corrected: bool = False,
        n_sim: int = 500,
        seed: Seed = 0,
        fig: Figure | None = None,
    ) -> Figure:
        """A visual predictive check: the data's quantiles along `x`, in the ranges that simulated data give them.

        A censored outcome gets a second panel, with the share of its responses that are censored.

        Parameters
        ----------
        x, outcome, fig
            As in `plot_fits`.
        by : str, optional
            A column, with a panel for each of its values.
        bins : int or list of float, optional
            The number of classes of `x`, or the values at which to cut it.
        quantiles : list of float
        corrected : bool
            Scale each response to its class's median population prediction, for designs whose doses or
            covariates differ between subjects.
        n_sim, seed : int
            As in `simulate`.
        """
        from nlmixed.plots.predictive_check import plot_vpc, read_check

        model = self._compiled
        rows = model.rows
        check = read_check(model, x, by, outcome, bins, quantiles, corrected)
        require_repeatable(model, "There is no predictive check")
        if any(list(response.categories) != response.scores for response in model.design.responses):
            raise UnsupportedError(
                "A predictive check needs numbers. Give the ordered categories as 1, 2, 3 and so on."
            )
        frame = self.simulate(require_count("n_sim", n_sim, _LEAST_SIMULATIONS), seed=seed)
        row_of_entry = np.searchsorted(model.design.used.positions, rows.visit)
        simulated = frame.to_numpy().reshape(-1, rows.n_outcomes, n_sim)[row_of_entry, rows.outcome]
        population = self._curve_at(fitted_target(model, 0), "mean")
        return plot_vpc(model, check, simulated, population, fig)
