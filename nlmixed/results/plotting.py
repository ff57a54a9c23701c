"""The plots, as methods that prepare what nlmixed.plots draws. matplotlib is imported with the first one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.targets import Target
from nlmixed.results.curve_plots import CurvePlots
from nlmixed.results.diagnostic_plots import DiagnosticPlots
from nlmixed.results.diagnostics import Diagnostics
from nlmixed.results.prediction_results import PredictionBase
from nlmixed.results.predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_BAND_DRAWS = 2048  # the eye does not see the error that is left


class PlotMethods(CurvePlots, DiagnosticPlots):
    """Those that a fit and a posterior share."""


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
