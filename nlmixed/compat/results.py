"""A fit with the attributes of statsmodels' MixedLMResults. All else is that of the ordinary results underneath."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.compat.effects import Places, conditional_covariances, labelled_places
from nlmixed.core.space import Array
from nlmixed.errors import ModelError, UnsupportedError, require_choice, require_count
from nlmixed.inference import wald
from nlmixed.results.expressions import read_constraints
from nlmixed.results.report import Summary, Table, number_column
from nlmixed.results.wrapper import NonlinearMixedLMResultsWrapper

_LEAST_ERROR = 0.001  # the last of statsmodels' three decimals


class _Summary(Summary):
    @property
    def tables(self) -> list[Any]:
        """The facts and the coefficients, as frames of text."""
        names, *columns = zip(*self._tables[0].rows, strict=True)
        coefficients = pd.DataFrame(dict(zip(self._tables[0].header, columns, strict=True)), list(names))
        return [pd.DataFrame([(f"{name}:", text) for name, text in self._facts]), coefficients]


class MixedLMResults(NonlinearMixedLMResultsWrapper):
    """What a `mixedlm` model's `fit` returns.

    `params` has the fixed effects, and then the random effects' variances and covariances divided by `scale`.
    """

    def __init__(self, results: Any, model: Any, unused: Sequence[str] = ()) -> None:
        self._results = results
        self.model = model
        self._unused = list(unused)  # the options of statsmodels' optimisers

    def __reduce__(self) -> tuple[Any, ...]:
        return MixedLMResults, (self._results, self.model, self._unused)

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # it failed, and the ordinary results' attribute has another meaning
            raise AttributeError(name)
        if name in ("k_re", "k_re2", "k_vc"):
            return getattr(self.model, name)
        return super().__getattr__(name)

    def with_inference(self, cov_type: str | None = None, df: str | None = None) -> MixedLMResults:
        """The same fit with other standard errors or degrees of freedom."""
        if cov_type is None and df == "kenward-roger":
            cov_type = "expected"
        if cov_type == "CR2" and df is None:
            df = "satterthwaite"
        return MixedLMResults(self._results._with(cov_type, df), self.model, self._unused)

    # The estimates

    @property
    def _order(self) -> list[int]:
        return [place for place, _ in self.model._fixed]

    def _variances(self, x: Array) -> Array:
        """The lower triangle of `cov_re` by rows, and then `vcomp`."""
        matrices = [block.matrix(x) for block in self.model._covariances]
        order = [place for place, _ in self.model._correlated]
        triangle = matrices.pop(0)[np.ix_(order, order)][np.tril_indices(len(order))] if order else []
        return np.array([*triangle, *(matrix[0, 0] for matrix in matrices)])

    def _delta_covariance(self, is_relative: bool) -> Array:
        """Of the fixed effects and the variances, which may be relative to the residual's."""
        results = self._results
        space = results._compiled.space

        def values(x: Array) -> Array:
            scale = math.exp(2 * x[space.sigmas[0]]) if is_relative else 1.0
            return np.concatenate([x[self._order], self._variances(x) / scale])

        x = results._estimate.x
        variances = results._covariance.diagonal()
        steps = wald.STEP * np.sqrt(np.where(variances > 0, variances, 1))
        slopes = np.transpose([values(x + move) - values(x - move) for move in np.diag(steps)]) / (2 * steps)
        slopes[:, : results.k_fe] = np.eye(len(slopes), results.k_fe)[:, np.argsort(self._order)]
        covariance = wald.quadratic(slopes, results._covariance)
        covariance[self._lacks_error] = covariance[:, self._lacks_error] = np.nan
        return covariance

    @property
    def _lacks_error(self) -> Any:
        """Which of `params` are held or on a boundary. A covariance is if any parameter of its block is on one."""
        has_error = self._results._has_error
        known = list(has_error[self._order])
        blocks = self.model._covariances
        first = blocks[0]
        is_regular = not any(first.where.start <= k < first.where.stop for k in self._estimate.boundary)
        for i, j in zip(*np.tril_indices(self.k_re), strict=True):
            if i == j:  # the block's standard deviations come first
                known.append(has_error[first.where.start + self.model._correlated[i].place])
            else:
                known.append(is_regular and self.cov_re.iloc[i, j] != 0)
        known += [has_error[block.where.start] for block in blocks[len(blocks) - self.k_vc :]]
        return ~np.array(known)

    @cached_property
    def _covariance_of_params(self) -> Array:
        return self._delta_covariance(is_relative=True)

    def _series(self, values: Any, first: int = 0) -> pd.Series:
        return pd.Series(values, self.model.param_names[first : first + len(values)], dtype=float)

    def _of_fixed(self, values: Array) -> pd.Series:
        """With NaN for the variance parameters."""
        return self._series(np.append(values[self._order], np.full(self.k_re2 + self.k_vc, np.nan)))

    @property
    def params(self) -> pd.Series:
        """The fixed effects, and then the variances and covariances over `scale`."""
        return self._series(np.append(self.fe_params, self._variances(self._estimate.x) / self.scale))

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self._series(self._results.params[self._order])

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the effects of `re_formula`."""
        order = [place for place, _ in self.model._correlated]
        names = [name for _, name in self.model._correlated]
        return pd.DataFrame(self.model._covariances[0].matrix(self._estimate.x)[np.ix_(order, order)], names, names)

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """`cov_re` over `scale`."""
        return self.cov_re / self.scale

    @property
    def vcomp(self) -> Array:
        """The variances of `vc_formula`, in the order of their names."""
        return self._variances(self._estimate.x)[self.k_re2 :]

    @property
    def params_object(self) -> Any:
        """`params` as statsmodels' MixedLMParams."""
        return self.model._unpacked(self.params)

    @property
    def method(self) -> str:
        """The criterion, which is "REML" or "ML"."""
        return "REML" if self.reml else "ML"

    @property
    def df_modelwc(self) -> int:
        """The length of `params`."""
        return len(self.model.param_names)

    @property
    def hist(self) -> pd.DataFrame:
        """The log-likelihood and the parameters at each iteration, as in `history`."""
        return self._results.history

    # Their errors and tests

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`. The arguments are statsmodels'."""
        names = self.model.param_names
        if cov_p is None:
            cov_p = self._covariance_of_params * (1 if scale is None else scale / self.scale)
        matrix = np.asarray(wald.in_order(cov_p, names, "cov_p"))
        if r_matrix is None and column is None:
            return pd.DataFrame(matrix, names, names)
        return self._results.cov_params(r_matrix, column, None, matrix, other)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """`cov_params()` over `scale`."""
        return self.cov_params() / self.scale

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`. NaN for one that is held or on a boundary."""
        return self._series(np.sqrt(self._covariance_of_params.diagonal()))

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._series(self._results.bse[self._order])

    @property
    def df_fe(self) -> pd.Series:
        """The degrees of freedom of their tests. Infinite where those are normal."""
        return self._series(self._results._fixed_df[self._order])

    @property
    def bse_re(self) -> pd.Series:
        """The standard errors of the entries of `cov_re` and `vcomp`, in their own units."""
        return self._series(np.sqrt(self._delta_covariance(is_relative=False).diagonal()[self.k_fe :]), self.k_fe)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors. NaN for the variance parameters, where that ratio is no test."""
        return self._of_fixed(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the fixed effects. Test a variance by `nlmixed.anova`."""
        return self._of_fixed(self._results.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Symmetric Wald intervals of `params`, with the coverage 1 - `alpha`."""
        half = wald.quantile(alpha, np.append(self.df_fe, np.full(self.k_re2 + self.k_vc, np.inf))) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def _own_terms(self, r_matrix: Any, cov_p: Any) -> tuple[tuple[Array, Array], list[str], Any]:
        """A hypothesis, its labels and a covariance, with the fixed effects in the order of the ordinary results."""
        names = self.model.param_names
        matrix, values, labels = read_constraints(r_matrix, names, self.k_fe)
        if matrix[:, self.k_fe :].any():
            raise UnsupportedError("These tests are of the fixed effects. Test a variance by nlmixed.anova.")
        back = np.argsort(self._order)
        if cov_p is not None:
            cov_p = np.atleast_2d(np.asarray(wald.in_order(cov_p, names, "cov_p"), float))
            if cov_p.shape not in [(size, size) for size in (self.k_fe, len(names))]:
                raise ModelError(f"cov_p must be a square matrix with {self.k_fe} or {len(names)} rows.")
            cov_p = cov_p[np.ix_(back, back)]
        return (matrix[:, back], values), labels, cov_p

    def t_test(self, r_matrix: Any, use_t: bool | None = None, *, cov_p: Any = None, df: str | None = None) -> Any:
        """Test linear hypotheses about the fixed effects one at a time. `use_t=True` has N - p degrees of freedom."""
        hypothesis, labels, cov_p = self._own_terms(r_matrix, cov_p)
        result = self.with_inference(df=df)._results.t_test(hypothesis, cov_p, use_t)
        if use_t and result.distribution == "norm":
            result = type(result)(effect=result.effect, t=result.statistic, sd=result.sd, df_denom=self.df_resid)
        result.c_names = labels
        return result

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, df: str | None = None, **options: Any) -> Any:
        """Test linear hypotheses about the fixed effects jointly."""
        hypothesis, _, cov_p = self._own_terms(r_matrix, cov_p)
        return self.with_inference(df=df)._results.wald_test(hypothesis, cov_p, *args, **options)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *, df: str | None = None) -> Any:
        """The same with an F statistic. Unless `df` chooses otherwise, it has N - p denominator degrees of freedom."""
        result = self.wald_test(r_matrix, cov_p, invcov, use_f=True, df=df)
        if math.isinf(result.df_denom):
            result.df_denom = self.df_resid
            result.dist_args = (result.df_num, self.df_resid)
            result.pvalue = float(special.fdtrc(result.df_num, self.df_resid, result.fvalue))
        return result

    def profile_re(
        self,
        re_ix: int | str,
        vtype: str,
        num_low: int = 5,
        dist_low: float = 1.0,
        num_high: int = 5,
        dist_high: float = 1.0,
    ) -> Array:
        """The profile likelihood of one variance, as rows of the variance and the log-likelihood.

        `re_ix` is the place of a random effect if `vtype` is "re", and the name of a component if it is "vc". The
        grid has `num_low` points down to `dist_low` below the estimate, and likewise above.
        """
        require_choice("vtype", vtype, ("re", "vc"))
        blocks = self.model._covariances
        if vtype == "vc":
            require_choice("re_ix", re_ix, self.model._vc_names)
            place = blocks[len(blocks) - self.k_vc + self.model._vc_names.index(re_ix)].where.start
        elif require_count("re_ix", re_ix, 0) < self.k_re:
            place = blocks[0].where.start + self.model._correlated[re_ix].place
        else:
            raise ModelError(f"re_ix={re_ix} is no place among the {self.k_re} random effects.")
        variance = self._results.params[place] ** 2
        if not dist_low < variance:
            raise ModelError(f"dist_low must be less than the variance, which is {variance:g}.")
        below = np.linspace(variance - dist_low, variance, require_count("num_low", num_low, 0) + 1)
        above = np.linspace(variance, variance + dist_high, require_count("num_high", num_high, 0) + 1)[1:]
        grid = np.concatenate([below, above])
        refit = self._results._refitter
        llf = []
        for sd in np.sqrt(grid).tolist():
            held = self._estimate.held_on_request | {place: sd}
            found = refit.comparable(refit.compiled, refit.origin_with({place: sd}), held=held)
            llf.append(math.nan if isinstance(found, str) else found.llf)
        return np.column_stack([grid, llf])

    # Random effects and predictions

    @cached_property
    def _places(self) -> Places:
        model = self.model
        names = [model._correlated if c.name is None else model._effects_of(k) for k, c in enumerate(model._components)]
        parts = list(zip(model._components, model._blocks, names, strict=True))
        return labelled_places(self._compiled, model._column, parts)

    @cached_property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """Each group's effects at their conditional means: those of `re_formula`, and then of each component."""
        b = self._results._b
        return {group: pd.Series(b[places], labels) for group, (labels, places) in self._places.items()}

    @cached_property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of each group's `random_effects`, given its data and the estimated parameters."""
        self.model._require_uncensored("random_effects_cov", "Use ranef_table().")
        return conditional_covariances(self._compiled, self._estimate.x, self._places)

    def predict(self, exog: Any = None, transform: bool = True, *, level: Any = 0, **options: Any) -> Any:
        """The mean from the fixed effects alone, unless `level` asks for random effects too.

        With `transform=False`, `exog` is a design matrix. The other options are those of any fit's `predict`.
        """
        if not transform:
            if level != 0 or options:
                raise ModelError("A design matrix gives only the fixed effects' mean. Leave the other options out.")
            return self.model.predict(self.fe_params, exog)
        if isinstance(exog, pd.Series):
            exog = exog.to_frame() if exog.name in self._compiled.design.column_names else exog.to_frame().T
            exog = exog.infer_objects()
        elif isinstance(exog, dict) and not any(map(np.ndim, exog.values())):
            exog = pd.DataFrame([exog])
        return self._results.predict(level=level, exog=exog, **options)

    # The summary

    def summary(
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit on one page, with the rows and columns of statsmodels' summary."""
        names = self.model.param_names
        names = _renamed(names[: self.k_fe], xname_fe, "xname_fe") + _renamed(names[self.k_fe :], xname_re, "xname_re")
        estimates = np.append(self.fe_params, self._variances(self._estimate.x))
        errors = np.append(self.bse_fe, self.bse_re)
        ends = self.conf_int(alpha).to_numpy(copy=True)
        ends[self.k_fe :] = np.nan
        letter = "t" if self.use_t else "z"
        columns = {
            "Coef.": _decimals(estimates, errors),
            "Std.Err.": _decimals(errors, errors),
            letter: _decimals(self.tvalues),
            f"P>|{letter}|": _decimals(self.pvalues),
            f"[{alpha / 2}": _decimals(ends[:, 0], errors),
            f"{1 - alpha / 2}]": _decimals(ends[:, 1], errors),
        }
        table = Table("", list(columns), list(zip(names, *columns.values(), strict=True)))
        notes = self._results._summary_notes()
        if self._unused:
            notes.append(f"Newton's method has no use for these options of `fit`: {', '.join(self._unused)}.")
        heading = "Mixed Linear Model Regression Results" if title is None else str(title)
        return _Summary(heading, self._facts(yname), [table], notes)

    def _facts(self, yname: str | None) -> list[tuple[str, str]]:
        sizes = pd.Series(self.model.groups).value_counts()
        return [
            ("Model", "MixedLM"),
            ("Dependent Variable", str(self.model.endog_names if yname is None else yname)),
            ("No. Observations", str(self.nobs)),
            ("No. Groups", str(len(sizes))),
            ("Min. group size", str(sizes.min())),
            ("Max. group size", str(sizes.max())),
            ("Mean group size", f"{sizes.mean():.1f}"),
            ("Method", self.method),
            ("Scale", f"{self.scale:.6g}"),
            ("Log-Likelihood", f"{self.llf:.4f}"),
            ("Converged", "Yes" if self.converged else "No"),
            ("Inference", self._results._inference_text),
        ]

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _renamed(names: list[str], given: Sequence[str] | None, option: str) -> list[str]:
    if given is not None and (isinstance(given, str) or len(given) != len(names)):
        raise ModelError(f"{option} should be a list of length {len(names)}.")
    return names if given is None else list(map(str, given))


def _decimals(values: Any, errors: Array | None = None) -> list[str]:
    """Three, as in statsmodels, unless they would round a standard error away."""
    if errors is not None and np.nanmin(errors, initial=math.inf) < _LEAST_ERROR:
        return number_column(values, errors)
    return ["" if math.isnan(value) else f"{value:z.3f}" for value in values]
