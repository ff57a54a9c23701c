"""The estimates and their covariance. The other files of this package each add one group of methods.

As in statsmodels, `params`, `bse`, `tvalues`, `pvalues`, `conf_int` and `cov_params` are arrays here, and the wrapper
labels them. Everything else is labelled where it is made.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import covariance_frame, subject_index
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.checks import information
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.integration import accuracy
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.restricted import reported_point, unrestricted_llf
from nlmixed.inference import profiled, wald
from nlmixed.inference.cluster_robust import ClusterRobust, cluster_robust
from nlmixed.inference.degrees import SMALL_SAMPLE, Denominator, InnerOuter, LargeSample, default_df
from nlmixed.inference.small_sample import Satterthwaite, approximation
from nlmixed.results.common import CommonResults, inflations, sds_without_sigma


class ResultsBase(LikelihoodModelResults, CommonResults):
    def __init__(self, model: Any, estimate: Estimate, cov_type: str | None = None, df: str | None = None) -> None:
        self.model = model
        self._estimate = estimate
        self._compiled: CompiledModel = model._compiled
        self.cov_type = cov_type or estimate.cov_type
        self.df_method = df or self._default_df
        self.converged = estimate.converged
        self.method = estimate.method
        self.reml = estimate.reml
        self.nobs = self._compiled.rows.n
        self.k_fe = self._compiled.space.n_fixed

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._estimate, self.cov_type, self.df_method)

    @property
    def _default_df(self) -> str:
        return "satterthwaite" if self.cov_type == "CR2" else default_df(self._compiled, self._estimate, self.cov_type)

    # The estimates

    @cached_property
    def params(self) -> Array:
        """The fixed effects, then the variance parameters in natural units."""
        return self._compiled.space.reported(self._estimate.x, self._estimate.held) * self._reporting_factors

    @cached_property
    def _x(self) -> Array:
        return reported_point(self._compiled, self._estimate)

    @cached_property
    def _reporting_factors(self) -> Array:
        """The ratio of each reported parameter to the likelihood's: 1, but for the sigma of gnls."""
        factors = np.ones(len(self._names))
        if self._x is not self._estimate.x:
            sigmas = self._compiled.space.sigmas
            factors[sigmas] = np.exp(self._x[sigmas] - self._estimate.x[sigmas])
        return factors

    @property
    def _names(self) -> list[str]:
        return self._compiled.space.names

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self.params[: self.k_fe], self._names[: self.k_fe], copy=True)

    @property
    def held(self) -> list[str]:
        """The names of the parameters that were given and not estimated."""
        return [self._names[k] for k in sorted(self._estimate.held_on_request)]

    @property
    def boundary(self) -> list[str]:
        """The names of the parameters whose estimates lie on an end of their range."""
        return [self._names[k] for k in sorted(set(self._estimate.boundary))]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The random effects' covariance, or their scale matrix under heavy tails.

        It is block diagonal over nested levels and `by` strata, whose names then follow the effects'.
        """
        matrices = [block.matrix(self._estimate.x) for block in self._compiled.space.covariances]
        return covariance_frame(self._compiled, matrices)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The outcomes' covariance at one visit, before any variance function. 1 for a family with no scale."""
        compiled = self._compiled
        names = compiled.spec.outcome_names
        places = compiled.equations.sigma_of
        others = sds_without_sigma(compiled)
        sd = np.array([self.params[places[k]] if k in places else others[k] for k in range(len(names))])
        return pd.DataFrame(compiled.correlation.outcome_matrix(self._estimate.x) * np.outer(sd, sd), names, names)

    @property
    def scale(self) -> float:
        """The residual variance. With several outcomes it is the first one's: see `cov_resid`."""
        if self._compiled.spec.outcomes[0].dispersion is not None:  # it differs by row
            return np.nan
        place = self._compiled.equations.sigma_of.get(0)
        return 1.0 if place is None else float(self.params[place] ** 2)

    @property
    def _inflations(self) -> tuple[float, float]:
        """The ratio of the covariance to the scale matrix, for the errors and for the random effects."""
        return inflations(self._compiled, self.params)

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood with all its constants, restricted under REML. `likelihood` names the approximation."""
        return float(self._estimate.llf)

    @property
    def likelihood(self) -> str:
        """What `llf` is: "exact", or the name of the approximation."""
        return self._estimate.likelihood

    @cached_property
    def llf_error(self) -> float:
        """How far `llf` may be from the integral that it approximates.

        It is the Monte Carlo standard error, or for quadrature and Laplace's method the distance from a better rule.
        It is 0 for an exact or a linearised likelihood, and where the error would change no printed digit.
        """
        estimate = self._estimate
        if estimate.kind is Likelihood.LAPLACE:  # found only now, since it can take longer than the fit
            return accuracy.rule_error(
                self._compiled, estimate.x, estimate.u, unrestricted_llf(self._compiled, estimate), 1
            )
        return float(estimate.llf_error)

    @cached_property
    def _llfobs(self) -> Array:
        given = self._estimate.llfobs
        return linearised.subject_log_likelihoods(self._compiled, self._estimate) if given is None else given

    @property
    def llfobs(self) -> pd.Series:
        """Each subject's term of `llf`. Under REML, subjects share equally the part that belongs to none."""
        self._compiled.require_subjects("llfobs", "Use `llf`.")
        return pd.Series(self._llfobs, self._subject_index, name="llf", copy=True)

    @cached_property
    def _subject_index(self) -> pd.Index:
        return subject_index(self._compiled)

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated, as counted in `aic` and `bic`."""
        return self._compiled.space.size - len(self._estimate.held_on_request)

    @property
    def df_resid(self) -> int:
        """N - p. Tests use `df_fe` instead."""
        return self.nobs - sum(k not in self._estimate.held for k in range(self.k_fe))

    @property
    def aic(self) -> float:
        """Akaike's criterion. NaN for the quasi-likelihood methods, which do not maximise `llf`."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with N observations, or N - p under REML as in nlme."""
        return self._criterion(math.log(self.df_resid if self.reml else self.nobs))

    def _criterion(self, penalty: float) -> float:
        return math.nan if self._estimate.traits.is_quasi else penalty * self.n_params - 2 * self.llf

    # The run

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return self._estimate.n_iter

    @property
    def notes(self) -> list[str]:
        """What the fit has to say about itself, such as why it did not converge or which term to drop."""
        estimate = self._estimate
        failure = [] if self.converged else [f"The fit did not converge: {estimate.failure}."]
        return list(dict.fromkeys(filter(None, [*failure, estimate.warning, *self._compiled.doubts, *estimate.notes])))

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood (NaN where it was not computed) and the parameters, from the start on."""
        steps = self._estimate.history
        return self._points([x for _, x in steps], "iteration", llf=[llf for llf, _ in steps])

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `n_starts` found, best first, with the number of starts that reached each."""
        llf, count, points = zip(*self._estimate.optima or [(self.llf, 1, self._estimate.x)], strict=True)
        return self._points(points, "optimum", llf=llf, n_starts=count)

    def _points(self, points: Any, index: str, **first: Any) -> pd.DataFrame:
        values = self._compiled.space.natural(np.reshape(points, (-1, len(self._names)))) * self._reporting_factors
        return pd.concat([pd.DataFrame(first), pd.DataFrame(values, columns=self._names)], axis=1).rename_axis(index)

    # Standard errors

    @cached_property
    def _covariance(self) -> Array:
        """Of x, under the chosen `cov_type` and `df_method`."""
        if self.cov_type == "CR2":  # the variance parameters keep their own
            return information.with_fixed_block(self._estimate, self._cluster_robust.covariance)
        if self.cov_type == "fisher":
            from nlmixed.inference import fisher

            return fisher.covariance(self._compiled, self._estimate)
        if self.cov_type == "observed" and profiled.is_profiled(self._compiled, self._estimate):
            return profiled.observed_covariance(self._compiled, self._estimate)
        covariance = information.covariance(self._compiled, self._estimate, self.cov_type)
        is_linear = self._compiled.equations.is_linear and self._compiled.spec.tails.is_normal
        if self.df_method in SMALL_SAMPLE and self.cov_type == "expected" and is_linear:  # as lmerTest and pbkrtest
            covariance = covariance.copy()
            covariance[: self.k_fe, : self.k_fe] = self._small_sample_rule.covariance
        return covariance

    @cached_property
    def _cluster_robust(self) -> ClusterRobust:
        information.check_cov_type(self._compiled, self.method, "CR2")  # another method may have finished the fit
        return cluster_robust(self._compiled, self._estimate)

    @cached_property
    def _has_error(self) -> NDArray[np.bool_]:
        """False for the parameters that are held or on a boundary."""
        has_error = np.ones(len(self._names), bool)
        for k in (*self._estimate.held, *self._estimate.boundary):
            has_error[k] = False
        return has_error

    @cached_property
    def _reported_covariance(self) -> Array:
        """Of `params`: 0 for a held parameter, and NaN for one whose estimate has no normal approximation."""
        covariance = wald.reported_covariance(self._compiled.space, self._estimate.x, self._covariance)
        if self._x is not self._estimate.x:
            covariance *= np.outer(self._reporting_factors, self._reporting_factors)
        is_known = self._has_error & (covariance.diagonal() > 0)
        if not is_known.all():
            held = list(self._estimate.held_on_request)
            covariance[~is_known] = covariance[:, ~is_known] = np.nan
            covariance[held] = covariance[:, held] = 0
        return covariance

    @cached_property
    def cov_params_default(self) -> Array:
        """What statsmodels' `cov_params` reads."""
        return np.where(np.outer(self._has_error, self._has_error), self._reported_covariance, np.nan)

    @property
    def normalized_cov_params(self) -> Array:
        """`cov_params()` over `scale`."""
        return self.cov_params_default / self.scale

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`, with NaN for those that are held or on a boundary.

        The arguments are statsmodels': `column` picks parameters by place, and `r_matrix` gives R C R', or
        R C other'.
        """
        if cov_p is None:
            cov_p = self.cov_params_default * (1 if scale is None else scale / self.scale)
        cov_p = wald.in_order(cov_p, self._names, "cov_p")
        if r_matrix is None or column is not None:
            return super().cov_params(r_matrix, column, None, np.asarray(cov_p), other)
        return wald.quadratic(r_matrix, np.asarray(cov_p), other)

    @cached_property
    def bse(self) -> Array:
        """The standard errors of `params`. NaN for a parameter that is held or on a boundary."""
        return np.sqrt(np.where(self._has_error, self._reported_covariance.diagonal(), np.nan))

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return pd.Series(self.bse[: self.k_fe], self._names[: self.k_fe], copy=True)

    # Tests and intervals, one parameter at a time

    @cached_property
    def _denominator(self) -> Denominator:
        if self.df_method == "normal":
            return LargeSample()
        if self.df_method == "inner-outer":
            return InnerOuter(self._compiled, self._estimate, is_clustered=self._is_clustered)
        return self._cluster_robust if self.cov_type == "CR2" else self._small_sample_rule

    @property
    def _is_clustered(self) -> bool:
        return self.cov_type in ("sandwich", "CR2")

    @cached_property
    def _small_sample_rule(self) -> Satterthwaite:
        return approximation(self._compiled, self._estimate, self.df_method)

    @cached_property
    def _fixed_df(self) -> Array:
        """The denominator degrees of freedom of each fixed effect. Infinite where tests are normal."""
        rows = zip(np.eye(self.k_fe), self._has_error, strict=False)
        return np.array([self._denominator.test(row[None])[0] if is_free else np.nan for row, is_free in rows], float)

    @property
    def df_fe(self) -> pd.Series:
        """The degrees of freedom of each fixed effect's t test. Infinite where the test is normal."""
        return pd.Series(self._fixed_df, self._names[: self.k_fe], copy=True)

    @property
    def _df(self) -> Array:
        return np.append(self._fixed_df, np.full(len(self._names) - self.k_fe, np.inf))

    @property
    def use_t(self) -> bool:
        """Whether tests of the fixed effects use the t and F distributions."""
        return self.df_method != "normal"

    @cached_property
    def tvalues(self) -> Array:
        """Estimates over standard errors. NaN for the variance parameters, where that ratio is no test."""
        return np.where(np.arange(len(self._names)) < self.k_fe, self.params / self.bse, np.nan)

    @cached_property
    def pvalues(self) -> Array:
        """Two-sided p-values of the fixed effects. Test a variance parameter with `nlmixed.anova`."""
        return 2 * special.stdtr(self._df, -np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, with the coverage 1 - `alpha`.

        Those of the variance parameters are symmetric on the log or logit scale, so they stay within range.
        Those of the fixed effects are cut off at their `bounds`.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        """
        ends = wald.intervals(self.params, self.bse, wald.quantile(alpha, self._df), *wald.ranges(self._compiled))
        return self._compiled.space.clipped(ends.T).T

    # What statsmodels offers and these results cannot

    def remove_data(self) -> NoReturn:
        """Not available: results are computed from the data on demand."""
        raise UnsupportedError("These results need their data. To share only the estimates, export tidy().")

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> NoReturn:
        """Not available: results do not change. Use ``model.fit(hold=...)``."""
        raise UnsupportedError("Results cannot be given other parameters. Use model.fit(hold=...).")
