"""emmeans and emtrends, which a fit and a posterior share. The work is done in nlmixed.means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.formula.expression import ONE
from nlmixed.inference.degrees import InnerOuter
from nlmixed.results.hypotheses import HypothesisResults

if TYPE_CHECKING:
    from nlmixed.means.estimates import Source
    from nlmixed.results.marginal_means import MarginalMeans

Names = str | Sequence[str] | None


class MeansMethods:
    def _means_source(self, df: str | None) -> Source:
        raise NotImplementedError

    def _means(self, df: str | None, **request: Any) -> MarginalMeans:
        from nlmixed.means.request import Request, marginal_means
        from nlmixed.results.marginal_means import MarginalMeans

        return MarginalMeans(marginal_means(self._means_source(df), Request(**request)))

    def emmeans(
        self,
        specs: Names = None,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        type: str = "link",
        df: str | None = None,
        param: str | None = None,
        outcome: Names = None,
        tran: str | None = None,
        adjust: str | None = None,
        cov_reduce: Names = None,
    ) -> MarginalMeans:
        """Estimated marginal means, as in R's emmeans: the model's means on a grid, averaged over the other factors.

        The grid has each factor at its levels and each covariate at its mean. The random effects are at 0.

        Parameters
        ----------
        specs : str or list of str, optional
            The columns whose levels get a mean each, or a formula such as ``"~ Variety | nitro"``. A term such as
            ``factor(nitro)`` is named by its column. The default is one overall mean.
        by : str or list of str, optional
            Columns that split the means into groups. Contrasts are made and adjusted within each group.
        at : dict, optional
            By column: a covariate's value or values, or the levels of a factor to keep.
        weights : {"equal", "proportional", "cells", "flat"}
            For the levels that are averaged over: the same for each, their shares of all rows, their shares of the
            rows behind each mean, or the same for each combination that has rows.
        type : {"link", "response"}
            "response" undoes the link and a transformation on the formula's left side, after the averaging.
            Contrasts on a log or logit scale are then ratios.
        df : str, optional
            Other degrees of freedom for a fit: see `with_inference`.
        param : str, optional
            For a nonlinear model: a parameter of the curve, or an expression in them. The default is the curve.
        outcome : str or list of str, optional
            With several outcomes, those to show. They are the levels of a factor named "outcome", which is never
            averaged over.
        tran : {"log", "log2", "log10", "sqrt", "inverse", "logit", "probit", "cloglog", "identity"}, optional
            The scale of a parameter, or of a response that was transformed outside the formula.
        adjust : str, optional
            Makes the intervals and tests of the means simultaneous: see `MarginalMeans.contrast`.
        cov_reduce : str or list of str, optional
            A formula such as ``"weight ~ herd"``, for a covariate that other variables affect. It is then taken at
            its least-squares prediction from them, and not at its mean.

        Returns
        -------
        MarginalMeans
            It has `summary_frame`, `pairs`, `contrast`, `letters` and `plot`.

        Examples
        --------
        >>> results.emmeans("Trt", by="Visit", df="kenward-roger").pairs()  # doctest: +SKIP
        """
        options = {"at": at, "weights": weights, "type": type, "param": param, "outcome": outcome, "tran": tran}
        return self._means(df, specs=specs, by=by, adjust=adjust, cov_reduce=cov_reduce, **options)

    def emtrends(
        self,
        specs: Names = None,
        var: str | None = None,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        type: str = "link",
        df: str | None = None,
        param: str | None = None,
        outcome: Names = None,
        tran: str | None = None,
        adjust: str | None = None,
        cov_reduce: Names = None,
    ) -> MarginalMeans:
        """Marginal slopes: the derivative in a covariate, averaged as `emmeans` averages the mean.

        Parameters
        ----------
        specs, by, at, weights, df, param, outcome, tran, adjust, cov_reduce
            As in `emmeans`.
        var : str
            The covariate, or a function of it such as ``"log(dose)"``.
        type : {"link", "response"}
            "response" gives the average slope of the response itself, as ``regrid = "response"`` does in R.

        Returns
        -------
        MarginalMeans
        """
        if not isinstance(var, str):
            raise ModelError("emtrends needs the name of a covariate as `var`, as in emtrends('Sex', 'age').")
        options = {"at": at, "weights": weights, "type": type, "param": param, "outcome": outcome, "tran": tran}
        return self._means(df, specs=specs, by=by, trend=var, adjust=adjust, cov_reduce=cov_reduce, **options)


class MeansResults(MeansMethods, HypothesisResults):
    def _means_source(self, df: str | None) -> Source:
        from nlmixed.means.estimates import Source

        fit = self._with(df=df)
        p = self.k_fe
        notes = [f"Degrees of freedom: {fit.df_method}. Type of covariance: {fit.cov_type}."]
        covariance = fit._reported_covariance[:p, :p].copy()
        for k in self._estimate.on_bounds:
            covariance[k] = covariance[:, k] = 0
            notes.append(f"{self._names[k]} is on its bound, and the standard errors take it as known.")
        if self._estimate.warning:
            notes.append(self._estimate.warning)
        if not self.converged:
            notes.append("The fit did not converge. Do not report these estimates.")
        return Source(self._compiled, fit.params[None, :p], notes, covariance, fit._mean_df)

    def _mean_df(self, row: Array) -> float:
        """Those of `t_test`. But nlme's rule gives an intercept the innermost level's, and a mean varies with the
        outermost groups. So, as in emmeans, a row with a linear model's intercept has at most their number less 1.
        """
        df, _ = self._reference(np.pad(row, (0, len(self._names) - self.k_fe))[None])
        design = self._compiled.design
        if isinstance(self._denominator, InnerOuter) and design.spec.is_linear and design.levels:
            involved = np.flatnonzero((row != 0) & self._has_error[: self.k_fe])
            if any(design.fixed[k].column is ONE for k in involved):
                return min(df, next(iter(self.n_groups.values())) - 1)
        return df
