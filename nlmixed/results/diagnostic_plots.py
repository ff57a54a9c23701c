"""The plots of residuals, their correlation, the random effects and outlying subjects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlmixed.core.labelled import effects_frame
from nlmixed.core.space import Array
from nlmixed.errors import ModelError, require_choice
from nlmixed.prediction.targets import fitted_target, read_level
from nlmixed.prediction.weights import Weights
from nlmixed.results.diagnostics import DiagnosticMethods
from nlmixed.results.predictions import CurveMethods
from nlmixed.structures.family import Gaussian
from nlmixed.structures.tails import Normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_CURVE_POINTS = 200  # of a fitted semivariance


class DiagnosticPlots(CurveMethods, DiagnosticMethods):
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
                weights = self._averaged(lambda state: state.weights.errors.mean())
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
            distance = np.linspace(0, furthest, _CURVE_POINTS + 1)[1:]
        semivariance = 1 - correlation.serial_values(self._evidence.x, distance / correlation.unit)[0]
        return pd.Series(semivariance * self._inflations[0], distance)
