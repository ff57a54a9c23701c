"""Posterior curves, imputations and forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nlmixed.bayes.checks import PredictiveCheck, predictive_check
from nlmixed.bayes.effects import PosteriorEffects
from nlmixed.bayes.predictive import JointDraws, PosteriorPrediction, given_history, values_at
from nlmixed.core.space import Array
from nlmixed.core.variants import require_repeatable
from nlmixed.errors import (
    DataError,
    Seed,
    UnsupportedError,
    require_choice,
    require_count,
    require_draws,
    require_seed,
)
from nlmixed.formula.expression import Expr
from nlmixed.prediction import imputation, quantities, undefined
from nlmixed.prediction.forecast import forecast_target, imputation_target
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.targets import UNSEEN, Target, fitted_target, match, read_level
from nlmixed.results.censored_values import CensoredValues
from nlmixed.results.labelling import by_row
from nlmixed.results.plotting import PlotMethods
from nlmixed.results.predictions import with_exog

N_DRAWS = 2000
_BAND_DRAWS = 1000  # for a plot, and for a mean that takes an integral at each draw
_STEP_DRAWS = 400  # for each of the forecasts in a plot, which draw the effects again
_LEAST_DRAWS = 20
_LEAST_CHECKS = 20  # data sets


class PosteriorPredictions(PosteriorEffects, PlotMethods):
    def _values_at(self, target: Target, outputs: Sequence[Expr], marginal: bool = False) -> Array:
        count = min(self._n_joint_draws, _BAND_DRAWS) if marginal else self._n_joint_draws
        total = np.zeros((len(outputs), target.rows.n))
        for values in values_at(self._compiled, target, self._joint_draws(count), outputs, marginal):
            total += values
        return total / count

    @cached_property
    def _fitted(self) -> Array:
        return self._curve_at(fitted_target(self._compiled, len(self._compiled.design.levels)), "mean")

    def _band_of(self, target: Target, is_fitted: bool = True) -> PosteriorPrediction:
        prediction = self._prediction(target, "mean", not is_fitted, _BAND_DRAWS if is_fitted else _STEP_DRAWS, 0)
        return prediction if isinstance(target, Forecast) else prediction._smoothed()

    def _residuals(self, kind: str, level: Any = None, seed: Seed = None) -> Array:
        """Those that are linear in the curve come from all the draws, as `fittedvalues` does."""
        model = self._compiled
        if kind == "response" and seed is None and model.equations.is_glm:
            fitted = self._curve_at(fitted_target(model, read_level(model, level)), "mean")
            return model.rows.values(model.equations.y) - fitted
        return super()._residuals(kind, level, seed)

    @property
    def resid(self) -> Any:
        """The responses less `fittedvalues`. A censored one has NaN."""
        model = self._compiled
        is_censored = model.rows.values(model.equations.is_censored) != 0
        values = np.where(is_censored, np.nan, model.rows.values(model.equations.y) - self._fitted)
        return by_row(model, fitted_target(model, 0), values)

    def _prediction(
        self, target: Target, which: str, has_history: bool, n_draws: int, seed: Seed, marginal: bool = False
    ) -> PosteriorPrediction:
        model = self._compiled
        quantities.single(model, which, 0)  # refuses what the model does not have
        n_draws = require_count("n_draws", n_draws, _LEAST_DRAWS)
        rng = np.random.default_rng([require_seed(seed), self.seed])
        n_effects = target.known.n_effects if isinstance(target, Forecast) else 0
        require_draws(n_draws, max(target.rows.n, n_effects), "n_draws")
        draws: JointDraws = self._joint_draws(n_draws)
        if isinstance(target, Forecast) and has_history:
            assert target.over
            flat = self._x.reshape(-1, len(self._names))
            draws = given_history(model, target.over, list(flat[np.arange(n_draws) * len(flat) // n_draws]), rng)
        elif isinstance(target, Forecast):  # the fitted rows again, in another table
            nodes = match(target.known, model.rows, len(model.design.levels), "population")
            moved = Target(target.known, model.rows, nodes, target.positions, target.index)
            draws = [(x, moved.carried(u)) for x, u in draws]
        undefined.explain_blank_rows(model, target)
        return PosteriorPrediction(model, target, draws, which, rng, marginal)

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
    ) -> PosteriorPrediction:
        """The curve with credible intervals, and with predictive intervals for one new response.

        That response has a fresh error, and new random effects at the levels past `level`.

        Parameters
        ----------
        new, level, which, marginal, unseen, exog
            As in `predict`.
        n_draws : int
            How many evenly spaced draws of the posterior to use.
        seed : int
            For the new errors and random effects.

        Returns
        -------
        PosteriorPrediction
            Its `summary_frame()` has the means and both kinds of interval.
        """
        new, level = with_exog(new, level, exog)
        if which in quantities.TABLES:
            raise UnsupportedError(f"A posterior has no intervals for which={which!r}. Use `predict`, or a fit.")
        target = self._target(new, level, which, marginal, unseen)
        return self._prediction(target, which, False, n_draws, seed, marginal)

    def forecast(
        self, new: Any, history: Any = None, *, unseen: str = "raise", n_draws: int = N_DRAWS, seed: Seed = 0
    ) -> PosteriorPrediction:
        """Predict subjects' responses from those that they have given so far.

        The history informs a subject's random effects and tail weights, and its errors carry over through the
        correlation. It does not change the posterior of the model's parameters.

        Parameters
        ----------
        new : DataFrame
            The rows to forecast, and any further doses. Responses in it are not read.
        history : DataFrame, optional
            Observed rows, usually of new subjects. It takes the place of the fitted rows, which are the default.
        unseen : {"raise", "population", "nan"}
            What to do with a group that has no history.
        n_draws, seed : int
            As in `get_prediction`.

        Returns
        -------
        PosteriorPrediction
        """
        require_choice("unseen", unseen, UNSEEN)
        target = forecast_target(self._compiled, new, history, unseen)
        return self._prediction(target, "mean", history is not None, n_draws, seed)

    def impute(self, data: Any = None, *, n_draws: int = N_DRAWS, seed: Seed = 0, which: str = "missing") -> Any:
        """Predict each missing or censored response from all that its subject has, its other outcomes included.

        Parameters
        ----------
        data : DataFrame, optional
            The default is the frame that the model was built with.
        n_draws, seed : int
            As in `get_prediction`.
        which : {"missing", "censored"}

        Returns
        -------
        PosteriorPrediction
            For the rows with a missing response. Outcomes that were observed are NaN in it. For censored responses
            there are only its `predicted_mean` and `summary_frame()`.
        """
        model = self._compiled
        require_choice("which", which, ("missing", "censored"))
        if which == "missing":
            return self._prediction(imputation_target(model, data), "mean", data is not None, n_draws, seed)
        if data is not None:
            raise UnsupportedError("Censored values are imputed in the rows that were sampled. Leave `data` out.")
        if not (n_censored := int(np.count_nonzero(model.rows.values(model.equations.is_censored)))):
            raise DataError("No response is censored, so there is nothing to impute. See which='missing'.")
        n_draws = require_count("n_draws", n_draws, _LEAST_DRAWS)
        require_draws(n_draws, n_censored, "n_draws")
        rng = np.random.default_rng([require_seed(seed), self.seed])
        return CensoredValues(model, imputation.given_effects(model, self._joint_draws(n_draws), n_draws, rng))

    def predictive_check(
        self, statistics: Any = None, level: int | str = 0, *, n_sim: int = 1000, seed: Seed = 0
    ) -> PredictiveCheck:
        """Compare statistics of the data with those of data sets that are drawn from the posterior.

        Parameters
        ----------
        statistics : str, function, list or dict, optional
            "mean", "sd", "min", "max", "zeros" (their share) and "subject_sd" (of the subjects' means) are of the
            responses. "chi_square" (the mean square), "skewness", "kurtosis" and "autocorrelation" (at lag 1) are of
            the normalized residuals at each draw. A function gets one outcome's responses as a Series on the data's
            index, and returns a number. A dict names them. The default is each that suits the outcome.
        level : int or str
            How many levels of random effects keep their draws. By default each data set has new subjects, which
            checks the effects' distribution too.
        n_sim, seed : int
            The number of data sets, and the seed of their draws.

        Returns
        -------
        PredictiveCheck
            With `pvalues`, `summary_frame()` and `plot()`.
        """
        model = self._compiled
        require_repeatable(model, "There is no predictive check")
        n_sim = require_count("n_sim", n_sim, _LEAST_CHECKS)
        target = fitted_target(model, read_level(model, level))
        rng = np.random.default_rng([require_seed(seed), self.seed])
        trials = model.rows.values(model.equations.trials)
        return predictive_check(model, statistics, self._replicates(n_sim, target, trials, rng))
