"""The plots, as methods that prepare what nlmixed.plots draws. matplotlib is imported with the first one."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlmixed.core.labelled import effects_frame
from nlmixed.core.space import Array
from nlmixed.core.variants import require_repeatable
from nlmixed.errors import ModelError, Seed, UnsupportedError, require_choice, require_count, require_flag
from nlmixed.prediction.forecast import imputation_target, step_target
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.targets import Target, chosen_target, fitted_target, match, read_level
from nlmixed.prediction.weights import Weights
from nlmixed.results.diagnostics import DiagnosticMethods, Diagnostics
from nlmixed.results.prediction_results import PredictionBase
from nlmixed.results.predictions import CurveMethods, Predictions
from nlmixed.results.simulations import SimulationMethods
from nlmixed.structures.family import Gaussian
from nlmixed.structures.tails import Normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from nlmixed.plots.axis import Covariate
    from nlmixed.plots.series import Plan

_LEAST_SIMULATIONS = 40  # a 95% range then has one data set in each tail
_BAND_DRAWS = 2048  # the eye does not see the error that is left


class PlotMethods(CurveMethods, SimulationMethods, DiagnosticMethods):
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
        lower, upper = prediction._explained_limits(True, 0.05)
        subject = np.zeros(rows.n, np.intp)
        if rows.order.levels:
            subject = match(rows, model.rows, 1, "population")[0][rows.grouping.subject_of_entry]
        at = axis.places_in(rows.table)[rows.visit]
        table = pd.DataFrame({"subject": subject, "outcome": rows.outcome, "at": at})
        return table.assign(mean=prediction._mean, lower=lower, upper=upper).dropna()

    def plot_residuals(
        self,
        kind: str | None = None,
        level: int | str | None = None,
        *,
        x: str | None = None,
        outcome: str | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Four panels: the response and the residuals against the fitted values, the residuals against `x`, and Q-Q.

        With heavy tails each residual is multiplied by the root of its subject's weight, so that the normal is
        the right reference.

        Parameters
        ----------
        kind, level
            As in `residuals`. The default kind is "deviance" with a family, "normalized" with correlated errors,
            and otherwise "pearson". It is "quantile" with censoring, and with the families that have no deviance.
        x, outcome, fig
            As in `plot_fits`.
        """
        from nlmixed.plots.axis import chosen_outcomes, main_covariate
        from nlmixed.plots.residuals import Residuals, plot_residuals

        model = self._compiled
        outcomes = chosen_outcomes(model, outcome)
        axis = main_covariate(model, x)
        level = read_level(model, level)
        fitted = self._curve_at(fitted_target(model, level), "mean")
        residuals = []
        for k in outcomes:
            chosen = kind or self._usual_residuals(k)
            values = self._residuals(chosen, level)
            is_weighted = chosen not in ("response", "quantile") and not isinstance(model.spec.tails.errors, Normal)
            if is_weighted:  # they are normal, given the subject's weight
                weights = self._averaged(lambda state: self._weights_in(state).errors.mean())
                values = values * np.sqrt(weights)[model.rows.grouping.subject_of_entry]
            residuals.append(Residuals(k, chosen, values, is_weighted))
        return plot_residuals(model, residuals, fitted, axis, fig)

    def _usual_residuals(self, outcome: int) -> str:
        model = self._compiled
        if not model.equations.is_glm:
            return "quantile"
        if not isinstance(model.equations.families[outcome], Gaussian):
            return "deviance"
        return "normalized" if model.spec.serial or model.correlation.outcome_pairs else "pearson"

    def plot_ranef(
        self,
        kind: str | None = None,
        level: int | str | None = None,
        *,
        against: str | Sequence[str] | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """The random effects, with a panel for each.

        Parameters
        ----------
        kind : {"caterpillar", "qq", "pairs"}, optional
            The default is the caterpillar: the groups in order, with 95% conditional intervals. "pairs" plots each
            effect against each other, within the contours of their fitted distribution, beside their histograms and
            boxplots.
        level : int or str, optional
            A level of grouping. The default is the innermost.
        against : str or list of str, optional
            Columns to plot the effects against instead, in search of covariates that the model lacks.
        fig : Figure or SubFigure, optional
        """
        from nlmixed.plots import subjects

        k = self._effect_level(level)
        effects = effects_frame(self._compiled, self._b, k)
        if against is not None:
            if kind is not None:
                raise ModelError("`against` is a kind of plot of its own. Leave `kind` out.")
            return subjects.plot_against(self._compiled, effects, k, against, fig)
        require_choice("kind", kind or "caterpillar", ("caterpillar", "qq", "pairs"))
        if kind == "pairs":
            from nlmixed.plots.pairs import plot_pairs

            return plot_pairs(
                effects, self._effect_scale(k), Weights.prior(self._compiled, self._evidence.x).effects, fig
            )
        if kind == "qq":
            return subjects.plot_quantiles(effects, fig)
        return subjects.plot_caterpillar(self.ranef_table(k + 1), effects, fig)

    def _effect_scale(self, level: int) -> Array | None:
        """The scale matrix of a level's effects. None unless all its groups have one elliptical distribution."""
        model = self._compiled
        is_skewed = model.spec.tails.is_skewed and level == 0
        if is_skewed or any(block.by for block in model.design.blocks if block.level == level):
            return None
        span = model.design.spans[level]
        factor = model.space.factor(self._evidence.x)[0, span, span]
        return factor @ factor.T

    def plot_outliers(self, n_labels: int = 5, *, fig: Figure | None = None) -> Figure:
        """The distances of `outliers` over their dimensions, and the weights if the tails are heavy.

        The dashed line is the 97.5% point under normal tails. Up to `n_labels` subjects past it are named, and so
        are those whose weight is under 0.6 of the median.

        Parameters
        ----------
        n_labels : int
            The most subjects to name.
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots.subjects import Part, plot_outliers

        table = self.outliers()
        weights = self._evidence.weights_at_modes
        n_errors, n_effects = self._evidence.sizes
        title = "Shared weight" if weights.is_shared else "Weight of the errors"
        parts = [Part("error", "errors", n_errors, None if weights.errors.is_normal else title)]
        if self._compiled.space.q:
            has_weight = not (weights.effects.is_normal or weights.is_shared)
            title = "Weight of the random effects"
            parts.append(Part("effect", "random effects", n_effects, title if has_weight else None))
        return plot_outliers(table, parts, n_labels, fig)

    def plot_acf(
        self,
        max_lag: int | None = None,
        kind: str = "pearson",
        *,
        time: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """The table of `acf`, with the band that independent residuals would leave with probability `alpha`.

        Parameters
        ----------
        max_lag, kind, time
            As in `acf`.
        alpha : float
            One less the band's coverage.
        ax : Axes, optional
            To draw in.
        """
        from nlmixed.plots.residuals import plot_acf

        return plot_acf(self.acf(max_lag, kind, time=time), alpha, ax)

    def plot_variogram(
        self, time: str | list[str] | None = None, kind: str = "pearson", *, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """The table of `variogram`, which takes the `options`, with the curve of the fitted correlation.

        A marker's area grows with its number of pairs.

        Parameters
        ----------
        time, kind, **options
            As in `variogram`.
        ax : Axes, optional
            To draw in.
        """
        from nlmixed.plots.residuals import plot_variogram

        table = self.variogram(time, kind, **options)
        fitted = None
        if kind in ("pearson", "deviance") and "metric" not in options and self._is_model_distance(time):
            fitted = self._fitted_semivariance(table["distance"].max())
        sill = self._inflations[0]
        return plot_variogram(table, fitted, sill if kind != "response" and np.isfinite(sill) else None, ax)

    def _is_model_distance(self, time: Any) -> bool:
        """Whether a variogram over `time` has the distances that the correlation runs over."""
        if not self._compiled.design.coordinates:  # it runs over the order of the rows
            return time is None and self._times(None) is None
        return time is None or np.array_equal(np.asarray(self._times(time)), np.asarray(self._times(None)))

    def _fitted_semivariance(self, furthest: float) -> pd.Series | None:
        """1 - correlation by distance, on the scale of Pearson residuals. None if it is no function of distance."""
        correlation = self._compiled.correlation
        serial = correlation.serial
        if not (serial and correlation.is_stationary):
            return None
        if serial.structure._is_discrete:
            distance = np.arange(1.0, max(furthest, 1) + 1)
        else:
            distance = np.linspace(0, furthest, 201)[1:]
        semivariance = 1 - correlation.serial_values(self._evidence.x, distance / correlation.unit)[0]
        return pd.Series(semivariance * self._inflations[0], distance)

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


class Plots(Predictions, PlotMethods, Diagnostics):
    def _band_of(self, target: Target, is_fitted: bool = True) -> PredictionBase:
        evidence = self._evidence
        if isinstance(target, Forecast):
            self._compiled.equations.require_separate_rows("A plot of forecasts or imputed values is")
            evidence = self._history(target, is_fitted)
        return self._prediction(evidence, target, partial(self.get_prediction, n_draws=_BAND_DRAWS, seed=0))

    def plot_history(self, params: str | Sequence[str] | None = None, *, fig: Figure | None = None) -> Figure:
        """The columns of `history` by iteration, each with a dashed line at the value that is reported.

        This is the trace plot of the stochastic methods. `params` names the columns; the default is every
        estimated parameter, and the log-likelihood if the method follows it.

        Parameters
        ----------
        params : str or list of str, optional
            Names from `params`.
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots.history import plot_history

        final = pd.Series([self.llf, *self.params], ["llf", *self._names]).drop(self.held)
        return plot_history(self.history, final, params, fig)
