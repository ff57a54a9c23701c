"""The plots, as methods. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlmixed.errors import Seed
from nlmixed.results.diagnostics import Diagnostics
from nlmixed.results.predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots(Predictions, Diagnostics):
    def plot_fits(
        self,
        x: str | None = None,
        subjects: Hashable | Sequence[Hashable] = None,
        *,
        outcome: str | None = None,
        band: str | None = None,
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
        band : {"confidence", "prediction"}, optional
            A pointwise 95% band around each subject's curve.
        ncols : int, optional
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots.fits import plot_fits

        return plot_fits(self, x, subjects, outcome, band, ncols, fig)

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
            and otherwise "pearson".
        x, outcome, fig
            As in `plot_fits`.
        """
        from nlmixed.plots.residuals import plot_residuals

        return plot_residuals(self, kind, level, x, outcome, fig)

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
        kind : {"caterpillar", "qq"}, optional
            The default is the caterpillar: the groups in order, with 95% conditional intervals.
        level : int or str, optional
            A level of grouping. The default is the innermost.
        against : str or list of str, optional
            Columns to plot the effects against instead, in search of covariates that the model lacks.
        fig : Figure or SubFigure, optional
        """
        from nlmixed.plots.subjects import plot_ranef

        return plot_ranef(self, kind, level, against, fig)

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
        from nlmixed.plots.subjects import plot_outliers

        return plot_outliers(self, n_labels, fig)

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

        design = self._compiled.design
        is_own = time is None and "metric" not in options and (design.coordinates or self._times(None) is None)
        if time is not None and "metric" not in options and design.coordinates:
            is_own = np.array_equal(np.asarray(self._times(time)), np.asarray(self._times(None)))
        return plot_variogram(self, self.variogram(time, kind, **options), kind, bool(is_own), ax)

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
        from nlmixed.plots.predictive_check import plot_vpc

        return plot_vpc(self, x, by, outcome, bins, quantiles, corrected, n_sim, seed, fig)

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
