"""A fit as a model of the marginaleffects package, which asks only for predictions at other coefficients."""

from __future__ import annotations

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from nlmixed.core.space import Array
from nlmixed.errors import ModelError, UnsupportedError, listing, require_choice, require_flag
from nlmixed.formula.expression import leaves
from nlmixed.formula.labels import level_text
from nlmixed.prediction import quantities
from nlmixed.prediction.average import averaged
from nlmixed.prediction.targets import Target

# marginaleffects refuses data with a column that has the name of one of its own.
_RESERVED = (
    *("rowid", "type", "group", "estimate", "std_error", "p_value", "s_value"),
    *("conf_low", "conf_high", "term", "contrast", "statistic"),
)


class _Factor(pl.Series):
    """marginaleffects 0.6 asks a column of the model's data for its levels by a method that polars 2 has removed."""

    @property
    def cat(self) -> Any:
        return SimpleNamespace(get_categories=lambda: cast(pl.Enum, self.dtype).categories)


class _ModelData(pl.DataFrame):
    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _Factor(found) if isinstance(found, pl.Series) and found.dtype == pl.Enum else found


class _NewRows:
    """Stands for a design matrix, which marginaleffects only slices and hands back."""

    def __init__(self, model: MarginalEffectsModel, frame: pl.DataFrame) -> None:
        self.model = model
        self.frame = frame
        self.shape = frame.shape

    def __getitem__(self, rows: slice) -> _NewRows:
        return _NewRows(self.model, self.frame[rows])

    @cached_property
    def target(self) -> Target:
        return self.model.target_of(self.frame)


class MarginalEffectsModel(ModelAbstract):
    """What a fit's `to_marginaleffects` returns."""

    df_resid = math.inf  # its intervals and tests are normal, where the fit's N - p would count rows for subjects

    def __init__(self, results: Any, level: Any, which: str, marginal: bool, outcome: str | None) -> None:
        compiled = results._compiled
        names = compiled.spec.outcome_names
        if outcome is not None or len(names) > 1:
            require_choice("outcome", outcome, names)
        if compiled.spec.translator.schedule:
            raise UnsupportedError("marginaleffects changes single rows, and this curve depends on a history of doses.")
        results._target(None, level, which, require_flag("marginal", marginal), "raise")  # checks the options
        in_quantity = leaves([quantities.single(compiled, which, 0)], "coefficient")
        self._level = level
        self._which = which
        self._marginal = marginal
        self._outcome = 0 if outcome is None else names.index(outcome)

        # The average over the random effects depends on the variance parameters, and a mean may on a shape.
        has_error = np.isfinite(results.bse)
        self._places = [
            k for k in range(len(has_error)) if k < results.k_fe or (marginal or k in in_quantity) and has_error[k]
        ]
        predictors = compiled.design.curve_names(self._outcome, 0)
        timeline = compiled.spec.timeline
        if timeline and (covariates := [name for name in predictors if name not in (timeline.time, *timeline.series)]):
            raise UnsupportedError(
                f"marginaleffects sets {listing(covariates)} in single rows, and a solution of these equations depends "
                "on all earlier rows. Use emmeans with `param`, or get_prediction with whole subjects."
            )
        self._levels: dict[str, dict[str, Any]] = {}  # by factor: each level's value, under its text
        vault = ModelVault(
            coef=results.params[self._places],
            coefnames=np.array(results._names)[self._places],
            formula=_formula_of(predictors),
            modeldata=self._model_data(results, predictors),
            variable_names=[names[self._outcome], *predictors],
            package="nlmixed",
        )
        super().__init__(results, vault)

    def validation(self) -> None:
        """The data are made as marginaleffects wants them, and its own reading of their types fails under polars 2."""
        self.response_name = self.find_response()
        factors = self.model._compiled.design.label_names
        self.vault.variables_type = {c.name: _variable_type(c, c.name in factors) for c in self.get_modeldata()}

    def __repr__(self) -> str:
        return f"<{self.model!r} for marginaleffects>"

    def _model_data(self, results: Any, predictors: list[str]) -> pl.DataFrame:
        """The fitted rows. Labels that are numbers stay so, or polars would read a new 1 as the second level."""
        compiled = results._compiled
        design = compiled.design
        if clashes := [name for name in predictors if name in _RESERVED]:
            raise UnsupportedError(f"marginaleffects keeps the name {listing(clashes)} for itself. Rename that column.")
        is_used = design.wanted[:, self._outcome]
        frame = design.table.frame[is_used]
        columns = []
        for name, values in frame.items():
            if not isinstance(name, str) or name in _RESERVED:
                continue
            if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.categories.dtype.kind in "iuf":
                values = pd.Series(np.asarray(values))
            if values.dtype.kind in "biuf":
                columns.append(pl.Series(name, pl.from_pandas(values)))
            elif name in design.label_names or pd.api.types.infer_dtype(values) in ("string", "categorical"):
                columns.append(self._factor(name, design.table.labels(name), is_used))
        response = compiled.spec.outcome_names[self._outcome]
        if response not in frame.columns:
            observed = design.view([self._outcome]).array(design.responses[self._outcome].y)
            columns.append(pl.Series(response, observed))
        return _ModelData(columns)

    def _factor(self, name: str, labels: Any, is_used: Any) -> pl.Series:
        codes = labels.codes[is_used]
        texts = [level_text(level) for level in labels.levels]
        self._levels[name] = dict(zip(texts, labels.levels, strict=True))
        present = dict.fromkeys(texts[code] for code in np.unique(codes[codes >= 0]))
        return pl.Series(name, [texts[code] if code >= 0 else None for code in codes.tolist()], pl.Enum(list(present)))

    def get_exog(self, newdata: pl.DataFrame) -> _NewRows:
        return _NewRows(self, newdata)

    def target_of(self, newdata: pl.DataFrame) -> Target:
        needed = [name for name in self.model._compiled.design.column_names if name in newdata.columns]
        frame = pd.DataFrame({name: newdata[name].to_numpy() for name in needed}, pd.RangeIndex(newdata.height))
        for name in set(needed) & set(self._levels):
            values = self._levels[name]
            frame[name] = [values.get(text, text) for text in frame[name]]
        target: Target = self.model._target(frame, self._level, self._which, self._marginal, "raise")
        return target

    def get_predict(self, params: Array, newdata: _NewRows) -> pl.DataFrame:
        results = self.model
        compiled = results._compiled
        target = newdata.target
        x = compiled.space.impose(results._estimate.x, dict(zip(self._places, np.ravel(params).tolist(), strict=True)))
        if self._marginal:
            quantity = quantities.single(compiled, self._which, compiled.equations.n_levels)
            values = averaged(compiled, x, target.rows, [quantity])[0]
        else:
            quantity = quantities.single(compiled, self._which, len(target.nodes))
            values = target.rows.evaluate([quantity], x, target.carried(results._b))[0]
        estimates = target.spread(values)[:, self._outcome]
        return pl.DataFrame({"rowid": np.arange(len(estimates), dtype=np.int32), "estimate": estimates})

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """True is the fit's own, and a text is a `cov_type`."""
        if vcov is False:
            return None
        results = self.model if vcov is True else self.model._with(vcov)
        covariance = results._reported_covariance[np.ix_(self._places, self._places)].copy()
        is_fixed = ~results._has_error[self._places]
        covariance[is_fixed] = covariance[:, is_fixed] = 0
        if not np.isfinite(covariance).all():
            raise ModelError("This fit has no standard errors for its fixed effects. Use vcov=False.")
        return np.asarray(covariance)

    def get_df(self) -> NoReturn:
        """Only a joint test asks for them."""
        raise UnsupportedError(
            "marginaleffects' joint test takes the k-th variable for the k-th coefficient, which a factor or a curve "
            "makes wrong. Use the fit's f_test or anova."
        )


def _formula_of(predictors: list[str]) -> str:
    """marginaleffects drops the rows that lack a column of the formula, or without one the rows that lack any."""
    return " + ".join(["1", *(f"`{name}`" for name in predictors if not {"`", "~"} & set(name))])


def _variable_type(column: pl.Series, is_factor: bool) -> str:
    """In marginaleffects' words."""
    if is_factor or not column.dtype.is_numeric():
        return "boolean" if column.dtype == pl.Boolean else "character"
    if ((column == 0) | (column == 1)).all():
        return "binary"
    return "integer" if column.dtype.is_integer() else "numeric"
