"""`mixedlm`, and the model that it gives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from nlmixed.compat.components import Component, blocks_of, random_option, read_components
from nlmixed.compat.patsy_names import Named, in_patsys_way
from nlmixed.compat.results import MixedLMResults
from nlmixed.core.labelled import LabelledData
from nlmixed.core.space import Array, CovarianceBlock
from nlmixed.design.design import EffectBlock
from nlmixed.design.frames import as_frame
from nlmixed.errors import (
    DataError,
    DataWarning,
    ModelError,
    UnsupportedError,
    require_choice,
    require_flag,
    suggestion,
    warn,
)
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import METHODS
from nlmixed.model import NonlinearMixedLM

_OPTIMISERS = ("bfgs", "lbfgs", "cg", "nm", "powell", "basinhopping", "minimize")
_TUNING = ("gtol", "eps", "maxcor", "ftol", "maxls", "disp")  # of those optimisers
_OPTIONS = ("env", "define", "aliased")  # of lme's, those that leave the model one of statsmodels'
_SCALED_BY_N = ("standardize", "scale")


def mixedlm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Any = None,
    use_sparse: bool = False,
    missing: str = "none",
    *,
    groups: Any = None,
    **options: Any,
) -> MixedLM:
    """A linear mixed model, with the arguments and the results of statsmodels' `mixedlm`.

    Parameters
    ----------
    formula : str
        The response and the fixed effects.
    data : DataFrame
        A pandas, polars or Arrow frame.
    re_formula : str, optional
        The correlated random effects of a group, as ``"~ x"``. The default is an intercept, or none if there is
        a `vc_formula`.
    vc_formula : dict, optional
        By name, formulas whose columns have independent effects with one variance, as ``"0 + C(plot)"``.
    subset : array_like or str, optional
        The rows to use: a mask, labels of the index, or a condition such as ``"age > 8"``.
    use_sparse : bool
        Either value gives the same, since a factor's indicators are never stored.
    missing : {"none", "raise", "drop"}
        What to do with a row that lacks a value that the model needs. The first two raise an error.
    groups : str or array_like
        A column's name, or a label for each row.
    **options
        `env`, `define` and `aliased`, as in `lme`.

    Returns
    -------
    MixedLM
        Call its `fit`.

    Examples
    --------
    >>> import nlmixed as nm
    >>> data = nm.datasets.load("sleepstudy")
    >>> res = nm.mixedlm("Reaction ~ Days", data, groups=data["Subject"], re_formula="~ Days").fit()
    """
    require_flag("use_sparse", use_sparse)
    require_choice("missing", missing, ("none", "raise", "drop"))
    if not isinstance(formula, str):
        raise ModelError("mixedlm takes one formula, as text. For several outcomes use nlmixed.lme.")
    for name in options:
        if name == "eval_env":
            raise UnsupportedError("A formula reads nothing from the caller. Pass what it needs as env={'f': f}.")
        if name not in _OPTIONS:
            raise ModelError(f"mixedlm has no option {name!r}. For other structures and families use nlmixed.lme.")
    frame, column = _with_groups(as_frame(data), groups)
    if isinstance(subset, str):
        options["subset"] = subset
    elif subset is not None:
        frame = _chosen_rows(frame, subset)
    components = read_components(frame, column, re_formula, vc_formula)
    handling = "drop" if missing == "drop" else "raise"
    model = NonlinearMixedLM(formula, frame, "lme", random=random_option(components), missing=handling, **options)
    for variable in next(iter(model._compiled.spec.fixed.values())).variables:
        if variable.is_call(*_SCALED_BY_N):
            warn(f"The standard deviation in {variable} divides by n - 1, where patsy's divides by n.", DataWarning)
    return MixedLM(model, column, groups if isinstance(groups, str) else "Group", components)


def _with_groups(frame: pd.DataFrame, groups: Any) -> tuple[pd.DataFrame, str]:
    """The frame with a column of the groups, and its name. An array goes by position, whatever its index."""
    if groups is None:
        raise ModelError("mixedlm needs `groups`: a column's name, or an array with a label for each row.")
    if isinstance(groups, str):
        if groups not in frame.columns:
            raise ModelError(f"groups={groups!r} is not a column. {suggestion(groups, frame.columns)}")
        return frame, groups
    labels = np.asarray(groups)
    if labels.shape != (len(frame),):
        raise DataError(f"`groups` has the shape {labels.shape}. Give one label for each of the {len(frame):,} rows.")
    values = pd.Series(groups.array if isinstance(groups, pd.Series) else labels, frame.index)
    name = getattr(groups, "name", None)
    if isinstance(name, str) and name in frame.columns and frame[name].equals(values):
        return frame, name
    name = "Group"
    while name in frame.columns:
        name += "_"
    return frame.assign(**{name: values.array}), name


def _chosen_rows(frame: pd.DataFrame, subset: Any) -> pd.DataFrame:
    try:
        chosen = frame.loc[subset]
    except (KeyError, IndexError, TypeError, pd.errors.IndexingError):
        chosen = None
    if not isinstance(chosen, pd.DataFrame):
        raise DataError("`subset` must be True or False for each row, a list of the index's labels, or a condition.")
    return chosen


def _method_names(method: Any) -> list[str]:
    """statsmodels takes one or several, in any letter case."""
    if method is None:
        return []
    given = method if isinstance(method, list | tuple) else [method]
    names = [name.lower() if isinstance(name, str) else name for name in given]
    for name in names:
        require_choice("method", name, [*_OPTIMISERS, *METHODS])
    return names


class MixedLM:
    """What `mixedlm` returns. What it does not define itself is that of the `lme` model underneath."""

    def __init__(self, model: NonlinearMixedLM, column: str, group_name: str, components: Sequence[Component]) -> None:
        self._model = model
        self._column = column
        self._group_name = group_name  # which also names a random intercept
        self._components = list(components)
        self.reml = True  # as in statsmodels, that of the last fit

    def __getattr__(self, name: str) -> Any:
        if name == "_model" or hasattr(type(self), name):  # while unpickling, or its own attribute failed
            raise AttributeError(name)
        return getattr(self._model, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return MixedLM, (self._model, self._column, self._group_name, self._components), {"reml": self.reml}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.reml = state["reml"]

    def __repr__(self) -> str:
        return repr(self._model)

    # Its parts, in statsmodels' order

    @cached_property
    def _blocks(self) -> list[EffectBlock]:
        return blocks_of(self._components, self._model._compiled.design)

    @cached_property
    def _covariances(self) -> list[CovarianceBlock]:
        by_span = {block.span.start: block for block in self._model._compiled.space.covariances}
        return [by_span[block.first] for block in self._blocks]

    @cached_property
    def _fixed(self) -> list[Named]:
        design = self._model._compiled.design
        return in_patsys_way(str(self._model.formula), next(iter(design.spec.fixed.values())), design.fixed, design)

    @cached_property
    def _correlated(self) -> list[Named]:
        """The effects of `re_formula`."""
        if self._components[0].name is not None:
            return []
        named = self._effects_of(0)
        return [Named(place, self._group_name if name == "Intercept" else name) for place, name in named]

    def _effects_of(self, k: int) -> list[Named]:
        block = self._blocks[k]
        text = self._components[k].text
        return in_patsys_way(text, block.spec.parts[0].terms, block.effects, self._model._compiled.design)

    @property
    def _vc_names(self) -> list[str]:
        return [component.name for component in self._components if component.name is not None]

    @property
    def k_fe(self) -> int:
        """The number of fixed effects."""
        return len(self._fixed)

    @property
    def k_re(self) -> int:
        """The number of a group's correlated random effects."""
        return len(self._correlated)

    @property
    def k_re2(self) -> int:
        """The number of their variances and covariances."""
        return self.k_re * (self.k_re + 1) // 2

    @property
    def k_vc(self) -> int:
        """The number of variance components."""
        return len(self._vc_names)

    @property
    def nobs(self) -> int:
        """The number of rows that are used."""
        return self._model._compiled.rows.n

    @cached_property
    def data(self) -> LabelledData:
        """statsmodels' holder of the arrays and their labels."""
        data = LabelledData(self._model._compiled)
        data.xnames = self.exog_names
        data.param_names = self.param_names
        data.exog = self.exog
        data.exog_re_names = [name for _, name in self._correlated]
        data.exog_re_names_full = self.param_names[self.k_fe : self.k_fe + self.k_re2]
        data.vcomp_names = self._vc_names
        return data

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed effects."""
        return [name for _, name in self._fixed]

    @property
    def exog(self) -> Array:
        """Their columns, in the rows that are used."""
        return self._model.exog[:, [place for place, _ in self._fixed]]

    @property
    def param_names(self) -> list[str]:
        """The names of a fit's `params`."""
        names = [name for _, name in self._correlated]
        pairs = zip(*np.tril_indices(self.k_re), strict=True)
        cells = [f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov" for i, j in pairs]
        return [*self.exog_names, *cells, *(f"{name} Var" for name in self._vc_names)]

    @property
    def groups(self) -> Any:
        """The group of each row that is used."""
        design = self._model._compiled.design
        return np.asarray(design.table.frame[self._column])[design.used.positions]

    @property
    def group_labels(self) -> list[Any]:
        """The groups' labels, sorted."""
        return list(pd.Index(self.groups).unique().sort_values())

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.group_labels)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """A design matrix, by default the model's own, times the fixed effects at the head of `params`."""
        fixed = np.asarray(getattr(params, "fe_params", params), float)[: self.k_fe]
        return np.asarray(self.exog if exog is None else exog, float) @ fixed

    def loglike(self, params: Any) -> float:
        """The log-likelihood at the variances of `params`, with the fixed effects and the scale at their best."""
        self._require_uncensored("loglike", "Build the model with nlmixed.lme, and use its `loglike`.")
        compiled = self._model._compiled
        x = np.zeros(compiled.space.size)  # with a residual variance of 1
        for block, matrix in zip(self._covariances, self._relative_matrices(self._unpacked(params)), strict=True):
            x[block.where] = block.pattern._project(matrix)
        solution = LinearModel.at(Nesting(compiled, {}, self.reml), x, None).solve(x, profile=True)
        return math.nan if solution is None else -solution.deviance / 2

    def _require_uncensored(self, what: str, remedy: str) -> None:
        """For what has a closed form only if every response is exact."""
        if self._compiled.spec.outcomes[0].censoring:
            raise UnsupportedError(f"statsmodels' {what} is not available with a censored response. {remedy}")

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        reml: bool = True,
        niter_sa: int = 0,
        do_cg: bool = True,
        fe_pen: Any = None,
        cov_pen: Any = None,
        free: Any = None,
        full_output: bool = False,
        method: str | Sequence[str] | None = None,
        **options: Any,
    ) -> MixedLMResults:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : MixedLMParams or array_like, optional
            An earlier fit's `params` or `params_object`, or the variance parameters of `params` alone.
        reml : bool
            False gives maximum likelihood.
        free : MixedLMParams, optional
            A 0 holds a covariance at 0, or a fixed effect at its start.
        method : str or list of str, optional
            One of this package's, such as "em". Newton's method stands in for each of statsmodels' optimisers, and
            the summary says so. Their options, `niter_sa` and `do_cg` then have nothing to act on.
        fe_pen, cov_pen
            Not available.
        full_output : bool
            The history is always kept, as `hist`.
        **options
            `maxiter`, `tol`, and the others that an `lme` model's `fit` takes.
        """
        if fe_pen is not None or cov_pen is not None:
            self.fit_regularized()
        methods = _method_names(method)
        unused = [name for name in methods if name in _OPTIMISERS]
        unused += [f"{name}={options.pop(name)}" for name in _TUNING if name in options]
        own_method = next((name for name in methods if name in METHODS), None)
        start = None if start_params is None else self._unpacked(start_params)
        if free is not None:
            options["hold"] = self._held(free, start) | dict(options.get("hold") or {})
        results = self._model.fit(own_method, reml, start_params=start and self._start(start), **options)
        self.reml = results.reml
        if "cov_type" not in options:  # statsmodels' standard errors, wherever the likelihood curves enough for them
            observed = results.with_inference("observed")
            results = observed if np.isfinite(observed._covariance[: self.k_fe, : self.k_fe]).all() else results
        if results.cov_type != "CR2":
            results = results.with_inference(df="normal")
        return MixedLMResults(results._results, self, unused)

    def fit_regularized(self, *args: Any, **options: Any) -> NoReturn:
        """Not available."""
        raise UnsupportedError("Penalised fits are not available. To choose terms use a fit's step(), or use sample().")

    def _unpacked(self, given: Any) -> Any:
        from statsmodels.regression.mixed_linear_model import MixedLMParams

        n_variances = self.k_re2 + self.k_vc
        values = given.get_packed(use_sqrt=False, has_fe=True) if isinstance(given, MixedLMParams) else given
        if isinstance(values, pd.Series) and set(values.index) == set(self.param_names):
            values = values[self.param_names]
        if np.shape(values) not in [(n_variances,), (self.k_fe + n_variances,)]:
            raise ModelError(
                f"The parameters must be the {self.k_fe + n_variances} values of `params`, or the last {n_variances}."
            )
        has_fixed = len(values) > n_variances
        return MixedLMParams.from_packed(np.asarray(values, float), self.k_fe, self.k_re, False, has_fixed)

    def _relative_matrices(self, params: Any) -> list[Array]:
        """Each block's covariance over the residual variance, from a MixedLMParams."""
        own_order = np.argsort([place for place, _ in self._correlated])
        matrices = [params.cov_re[np.ix_(own_order, own_order)]] if self.k_re else []
        sizes = [len(block.effects) for block in self._covariances[len(matrices) :]]
        return matrices + [variance * np.eye(size) for variance, size in zip(params.vcomp, sizes, strict=True)]

    def _start(self, start: Any) -> dict[str, float]:
        """statsmodels' variances are relative to the residual's, which is profiled out, so any scale will do."""
        space = self._model._compiled.space
        sigma = float(np.std(self._model.endog)) or 1.0
        found = {space.names[space.sigmas[0]]: sigma}
        for block, matrix in zip(self._covariances, self._relative_matrices(start), strict=True):
            if np.linalg.eigvalsh(matrix).min() > 0:  # a start on the boundary would stay there
                found |= zip(space.names[block.where], block.pattern._natural(matrix * sigma**2).tolist(), strict=True)
        return found

    def _held(self, free: Any, start: Any) -> dict[str, float]:
        shapes = [np.shape(getattr(free, name, 0)) for name in ("fe_params", "cov_re", "vcomp")]
        if shapes != [(self.k_fe,), (self.k_re, self.k_re), (self.k_vc,)]:
            raise ModelError(
                f"`free` must be a MixedLMParams for {self.k_fe} fixed effects, {self.k_re} random effects and "
                f"{self.k_vc} variance components."
            )
        is_held = np.asarray(free.cov_re) == 0
        if is_held.diagonal().any() or not np.all(free.vcomp) or start is not None and start.cov_re[is_held].any():
            raise UnsupportedError(
                "`free` can hold a covariance only at 0, and a variance not at all. Hold a standard deviation or a "
                "correlation by fit(hold=...), with the names of a fit's tidy()."
            )
        names = self._model.param_names
        values = np.zeros(self.k_fe) if start is None else start.fe_params
        held = {names[named.place]: float(values[k]) for k, named in enumerate(self._fixed) if not free.fe_params[k]}
        block = self._covariances[0]
        for i, j in zip(*np.nonzero(np.tril(is_held)), strict=True):
            first, second = sorted(self._correlated[k].place for k in (i, j))
            held[f"cor({block.effects[first]}, {block.effects[second]} | {block.group})"] = 0.0
        return held
