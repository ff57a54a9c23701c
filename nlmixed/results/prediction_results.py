"""A prediction with its intervals."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import (
    DataError,
    ModelError,
    UnsupportedError,
    require_count,
    require_draws,
    require_flag,
)
from nlmixed.formula.expression import leaves
from nlmixed.inference import wald
from nlmixed.limits import DENSE_BLOCK
from nlmixed.prediction import bands, undefined
from nlmixed.prediction.average import average_with_slopes
from nlmixed.prediction.draws import PredictiveDraws, is_drawn
from nlmixed.prediction.evidence import Evidence, conditional_modes
from nlmixed.prediction.predictive import Predictive, inverse_link, link_slope
from nlmixed.prediction.targets import Target
from nlmixed.prediction.variance_error import added_error
from nlmixed.results.labelling import by_row, table_by_row
from nlmixed.structures.family import FALLING_LINKS, LINKS

N_DRAWS = 8192
_LEAST_IN_TAIL = 10  # draws


class PredictionBase:
    """What the predictions of a fit and of a posterior share. A subclass gives the numbers, by entry."""

    _model: CompiledModel
    _target: Target
    _which: str

    @property
    def _mean(self) -> Array:
        raise NotImplementedError

    @property
    def _predictor(self) -> Array:
        """The curve on the scale of the link, which tells why a mean is not finite."""
        raise NotImplementedError

    @property
    def _se(self) -> Array:
        raise NotImplementedError

    def _joint_covariance(self) -> Array:
        raise NotImplementedError

    def _limits(self, obs: bool, alpha: float) -> Array:
        raise NotImplementedError

    @cached_property
    def _needs(self) -> tuple[str | None, Any]:
        if self._which == "linear" and not self._model.equations.is_gaussian:
            return "a response has no value on the scale of the link", None
        if self._which not in ("mean", "linear"):
            return f"they are for a response, and which={self._which!r} describes none", None
        return bands.response_needs(self._model, self._target.rows, bool((self._target.source < 0).any()))

    def _blank_responses(self) -> Any:
        """The entries that lack a value which their response needs. Refuses if no response has a distribution."""
        lack, is_blank = self._needs
        if lack:
            raise UnsupportedError(f"There are no prediction intervals here: {lack}.")
        return is_blank

    def _why_no_mean(self) -> undefined.Reasons:
        has_no_mean = ~np.isfinite(self._mean)
        reasons = undefined.of_mean(self._model, self._target, self._predictor)
        return [(reason, has_no_mean & applies) for reason, applies in reasons]

    def _explained_mean(self) -> Array:
        mean = self._mean
        undefined.explain("prediction", mean, self._target, self._why_no_mean)
        return mean

    def _explained_se(self) -> Array:
        se = self._se
        undefined.explain(
            "standard error", se, self._target, lambda: [*self._why_no_mean(), (undefined.NO_DERIVATIVE, True)]
        )
        return se

    def _explained_limits(self, obs: bool, alpha: float) -> Array:
        limits = self._limits(obs, alpha)

        def reasons() -> undefined.Reasons:
            trials = bands.trials_of(self._model, self._target.rows) if obs else None
            is_infinite = np.isinf(limits[0]) | np.isinf(limits[1])
            return [
                *self._why_no_mean(),
                ("a value that the response's variance needs is missing there", obs and self._blank_responses()),
                ("the number of trials is missing there", trials is not None and ~(trials > 0)),
                (undefined.NO_DERIVATIVE, ~np.isfinite(self._se)),
                *undefined.past_link(self._model, self._target, "it reaches past", is_infinite),
                (undefined.AT_DRAWS, True),
            ]

        undefined.explain("prediction interval" if obs else "confidence interval", limits, self._target, reasons)
        return limits

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {len(self._target.index)} rows: see summary_frame()>"

    @property
    def predicted_mean(self) -> Any:
        """The predictions. From a posterior they are its means."""
        return by_row(self._model, self._target, self._explained_mean())

    @property
    def se_mean(self) -> Any:
        """Their standard errors or posterior standard deviations, from the fixed and the random effects together."""
        return by_row(self._model, self._target, self._explained_se())

    # statsmodels has both spellings.
    predicted = predicted_mean
    se = se_mean

    def cov_mean(self) -> pd.DataFrame:
        """The covariance of the predictions' errors, whose diagonal is the square of `se_mean`.

        It has a row and a column for each prediction. With several outcomes, the outcome is their outer level.
        """
        target = self._target
        names = self._model.spec.outcome_names
        if (count := len(target.index) * len(names)) > DENSE_BLOCK:
            raise ModelError(
                f"The covariance of {count:,} predictions is over the limit of {DENSE_BLOCK:,}. Predict at fewer rows."
            )
        self._explained_se()
        entries = target.spread(np.arange(target.rows.n, dtype=float)).T.ravel()
        places = np.nan_to_num(entries, nan=-1).astype(np.intp)  # a blank row takes the padding
        covariance = np.pad(self._joint_covariance(), (0, 1), constant_values=np.nan)[np.ix_(places, places)]
        rows = pd.Series(0, target.index)
        index = (rows if len(names) == 1 else pd.concat(dict.fromkeys(names, rows))).index
        return pd.DataFrame(covariance, index, index.copy())

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals with the coverage 1 - `alpha`: for the mean, or with `obs` for one response.

        Parameters
        ----------
        obs : bool
            For a new response, and not for the curve.
        alpha : float
            One less the intervals' coverage.
        """
        limits = self._explained_limits(require_flag("obs", obs), alpha)
        return table_by_row(self._model, self._target, limits.T, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with their standard errors, and intervals for the mean and for one response.

        The columns are statsmodels': mean, mean_se, mean_ci_lower, mean_ci_upper, obs_ci_lower and obs_ci_upper.
        The last two are left out where a response has no distribution, and ``conf_int(obs=True)`` then says why.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        values = [self._explained_mean(), self._se, *self._explained_limits(False, alpha)]
        lack, _ = self._needs
        if not lack:
            values.extend(self._explained_limits(True, alpha))
        return table_by_row(self._model, self._target, np.column_stack(values), names[: len(values)])


class Fitted(NamedTuple):
    """What the intervals need to know of a fit."""

    evidence: Evidence  # of its rows
    covariance: Array  # of x, with zeros for the parameters that count as known
    free: list[int]  # the places of the fixed effects that were estimated
    use_t: bool
    has_modes: bool  # whether its random effects are modes of the model's density, and not least-squares ones


class PredictionResults(PredictionBase):
    """What `get_prediction`, `forecast` and `impute` return. Everything is computed when it is first asked for.

    With several outcomes, each Series becomes a frame with a column for each outcome, and each frame has the
    outcome as the outer level of its columns.
    """

    def __init__(self, fitted: Fitted, predictive: Predictive, call: partial[Any]) -> None:
        self._fitted = fitted
        self._at_modes = predictive
        self._model = predictive.model
        self._call = call  # it made these results, and can make them again
        options = call.keywords
        self._which = options.get("which", "mean")
        self._marginal = options.get("marginal", False)
        self._n_draws = require_count("n_draws", options["n_draws"], 100)
        self._seed = options["seed"]
        self._rows = predictive.rows
        self._target = predictive.target

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call, ()

    @cached_property
    def _predictive(self) -> Predictive:
        """What the intervals are built on. Where the variance follows a subject's mean, the mode of its effects leans
        towards small variances and away from the bulk of their distribution. The least-squares effects lie nearer.
        """
        model = self._model
        at_modes = self._at_modes
        follows_mean = model.equations.is_gaussian and leaves([model.equations.log_sd], "effect")
        if at_modes.level and follows_mean and self._fitted.has_modes:
            with suppress(DataError):  # those effects need not exist
                u = conditional_modes(model, at_modes.x, at_modes.evidence.over, at_modes.evidence.u, reweighted=True)
                return Predictive(
                    Evidence(model, at_modes.x, u, at_modes.evidence.over), at_modes.target, at_modes.covariance
                )
        return at_modes

    @cached_property
    def _average_with_slopes(self) -> tuple[Array, Array]:
        return average_with_slopes(self._model, self._predictive.x, self._rows, self._fitted.covariance)

    @cached_property
    def _average(self) -> tuple[Array, Array]:
        """The population-averaged mean and its standard error, on the scale of the link."""
        model = self._model
        rows = self._rows
        covariance = self._fitted.covariance
        mean, slopes = self._average_with_slopes
        eta = mean.copy()
        with np.errstate(all="ignore"):
            for k, family in enumerate(model.equations.families):
                eta[rows.outcome == k] = LINKS[family.link].forward(mean[rows.outcome == k])
            return eta, np.sqrt(np.einsum("nk,nk->n", slopes @ covariance, slopes)) / link_slope(model, rows, eta)

    @property
    def _eta(self) -> Array:
        return self._average[0] if self._marginal else self._predictive.centre

    @property
    def _eta_se(self) -> Array:
        return self._average[1] if self._marginal else np.sqrt(self._predictive.variance + self._of_mean.extra_variance)

    def _on_scale(self, eta: Array) -> Array:
        return eta if self._which == "linear" else inverse_link(self._model, self._rows, eta)

    @property
    def _mean(self) -> Array:
        return self._on_scale(self._eta if self._marginal else self._at_modes.centre)

    @property
    def _predictor(self) -> Array:
        return self._at_modes.centre

    @property
    def _se(self) -> Array:
        eta = self._eta
        se = self._eta_se
        return se if self._which == "linear" else se * link_slope(self._model, self._rows, eta)

    def _joint_covariance(self) -> Array:
        if self._marginal:
            _, slopes = self._average_with_slopes
            return slopes @ self._fitted.covariance @ slopes.T
        covariance = self._predictive.joint_covariance()
        if (factors := self._of_mean.extra_factors) is not None:
            covariance += factors[0] @ factors[1].T
        if self._which == "linear":
            return covariance
        # Under the inverse link a mean falls as its predictor rises, and `link_slope` has no sign.
        is_inverse = np.array([family.link in FALLING_LINKS for family in self._model.equations.families])
        slopes = np.where(is_inverse[self._rows.outcome], -1, 1) * link_slope(self._model, self._rows, self._eta)
        return covariance * np.outer(slopes, slopes)

    def _small_sample(self, of_response: bool) -> bands.SmallSample:
        fitted = self._fitted
        if not (fitted.use_t or of_response or self._model.equations.is_gaussian):  # as in glmmTMB
            added = added_error(self._predictive, fitted.covariance, fitted.has_modes)
            return bands.SmallSample(np.full(self._rows.n, np.inf), added.variance, added)
        if not fitted.use_t:
            return bands.SmallSample(np.full(self._rows.n, np.inf), np.zeros(self._rows.n))
        return bands.small_sample(self._predictive, fitted.evidence, fitted.free, fitted.covariance, of_response)

    @cached_property
    def _of_mean(self) -> bands.SmallSample:
        return self._small_sample(False)

    @cached_property
    def _of_response(self) -> bands.SmallSample:
        return self._small_sample(True)

    @property
    def df(self) -> Any:
        """Satterthwaite's degrees of freedom for the confidence intervals. Infinite where they are normal."""
        return by_row(self._model, self._target, self._of_mean.df)

    def _limits(self, obs: bool, alpha: float) -> Array:
        if obs:
            return self._response_limits(alpha)
        limits = self._eta + np.outer([-1, 1], wald.quantile(alpha, self._of_mean.df) * self._eta_se)
        if is_drawn(self._predictive):
            limits = self._with_drawn_limits(limits, self._draws, self._of_mean, alpha)
        return np.sort(self._on_scale(limits), axis=0)

    def _with_drawn_limits(self, limits: Array, draws: PredictiveDraws, cost: bands.SmallSample, alpha: float) -> Array:
        """The delta method's `limits` stay for new subjects, and where the curve is undefined at some draws."""
        drawn_alpha = max(alpha, 2 * _LEAST_IN_TAIL / self._n_draws)
        self._require_room(draws, drawn_alpha)
        predictive = draws.predictive
        drawn = bands.quantiles(draws.curves(), self._rows.n, drawn_alpha / 2, self._n_draws)
        drawn = bands.widened(drawn, predictive.centre, predictive.variance, cost, alpha, drawn_alpha)
        return np.where(predictive.has_known_effects & np.isfinite(drawn).all(axis=0), drawn, limits)

    @cached_property
    def _draws(self) -> PredictiveDraws:
        return PredictiveDraws(self._predictive, self._n_draws, self._seed)

    def _require_room(self, draws: PredictiveDraws, alpha: float) -> None:
        """Only the tails' draws are kept, so the default number is allowed on more rows than would fit at once."""
        kept = self._rows.n if self._n_draws > N_DRAWS else math.ceil(alpha * self._rows.n)
        require_draws(self._n_draws, max(kept, draws.n_uniforms), "n_draws")

    def _response_limits(self, alpha: float) -> Array:
        is_blank = self._blank_responses()
        predictive = self._predictive
        centre = predictive.centre
        z = wald.quantile(alpha, np.inf)
        if self._model.is_normal:
            limits = centre + np.outer([-z, z], np.sqrt(predictive.response_variance))
        else:
            if self._n_draws * alpha / 2 < _LEAST_IN_TAIL:
                raise ModelError(f"alpha={alpha:g} needs n_draws of at least {2 * _LEAST_IN_TAIL / alpha:.0f}.")
            trials = bands.trials_of(self._model, self._rows)
            assert trials is not None
            self._require_room(self._draws, alpha)
            limits = bands.quantiles(self._draws.responses(trials), self._rows.n, alpha / 2, self._n_draws)
        if self._model.equations.is_gaussian:
            limits = bands.widened(limits, centre, predictive.response_variance, self._of_response, alpha, alpha)
        return np.where(is_blank, np.nan, limits)
