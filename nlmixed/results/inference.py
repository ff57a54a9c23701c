"""The choice of standard errors and degrees of freedom, and the delta method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Self, cast

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.errors import ModelError, UnsupportedError, require_choice
from nlmixed.estimation.checks import information
from nlmixed.inference import wald
from nlmixed.inference.degrees import DF_METHODS, SMALL_SAMPLE
from nlmixed.inference.small_sample import require_suitable
from nlmixed.results.base import ResultsBase
from nlmixed.results.expressions import by_label, read_expression, value_and_gradient
from nlmixed.results.wrapper import NonlinearMixedLMResultsWrapper

_SCALES = {"identity": (-math.inf, math.inf), "log": (0.0, math.inf), "logit": (0.0, 1.0), "atanh": (-1.0, 1.0)}


class InferenceResults(ResultsBase):
    def with_inference(self, cov_type: str | None = None, df: str | None = None) -> Self:
        """The same fit with other standard errors or degrees of freedom. Nothing is refitted.

        Parameters
        ----------
        cov_type : {"expected", "observed", "fisher", "sandwich", "CR2"}, optional
            The expected or observed information, or the sandwich clustered by subject. "fisher" is the expected
            information of the variance parameters too. "CR2" is the sandwich corrected for few subjects, which has
            Satterthwaite's degrees of freedom of its own.
        df : {"inner-outer", "normal", "satterthwaite", "kenward-roger"}, optional
            nlme's rule, large-sample tests, or a small-sample approximation. The last is for linear models.

        Returns
        -------
        NonlinearMixedLMResults
            Its summary, tests, intervals, bands and table columns all follow the choice.
        """
        return cast(Self, NonlinearMixedLMResultsWrapper(self._with(cov_type, df)))

    def _with(self, cov_type: str | None = None, df: str | None = None) -> Self:
        if cov_type is None and df is None:
            return self
        information.check_cov_type(self._compiled, self.method, cov_type)
        if df is not None:
            df = df.lower() if isinstance(df, str) else df
            require_choice("df", df, DF_METHODS)
        elif self.df_method != self._default_df:
            df = self.df_method
        is_cr2_rule = (cov_type or self.cov_type, df) == ("CR2", "satterthwaite")
        if df in SMALL_SAMPLE and not is_cr2_rule:  # first what no other cov_type would mend
            require_suitable(self._compiled, self._estimate, df)
        other = type(self)(self.model, self._estimate, cov_type or self.cov_type, df)
        if df == "satterthwaite" and other.cov_type == "sandwich":
            raise UnsupportedError(
                f"df={df!r} needs cov_type='expected' or 'observed', not the sandwich. Or use 'CR2', which corrects it."
            )
        if df == "kenward-roger" and other.cov_type != "expected":
            raise UnsupportedError(f"df={df!r} needs cov_type='expected', not {other.cov_type!r}.")
        for name in ("_covariance", "_denominator"):
            getattr(other, name)  # what cannot be computed is refused here, and not on first use
        return other

    def _reference(self, matrix: Array) -> tuple[float, float]:
        """For rows over all parameters: the denominator degrees of freedom, and a factor for the F statistic."""
        matrix = np.where(self._has_error, matrix, 0)
        if matrix[:, self.k_fe :].any() or not matrix.any():
            return math.inf, 1.0
        return self._denominator.test(matrix[:, : self.k_fe])

    def delta_method(
        self, expression: str | Sequence[str] | Mapping[str, str], *, alpha: float = 0.05, scale: str = "identity"
    ) -> pd.DataFrame:
        """Estimates, standard errors and intervals for functions of the parameters.

        Parameters
        ----------
        expression : str, list of str or dict
            In the syntax of formulas, with the names of `params` as they are printed, and those in the model's
            `define` and `env`. A dict labels the rows.
        alpha : float
            The intervals have the coverage 1 - `alpha`.
        scale : {"identity", "log", "logit", "atanh"}
            Where the interval is symmetric. The last three keep it above 0, within (0, 1) and within (-1, 1).

        Returns
        -------
        DataFrame
            With the columns estimate, std_error, df, conf_low and conf_high. An expression in a parameter that
            lies on a boundary has no standard error.

        Examples
        --------
        >>> results.delta_method({"half-life": "log(2) / exp(lKe)"}, scale="log")  # doctest: +SKIP
        """
        require_choice("scale", scale, _SCALES)
        expression = by_label(expression)
        translator = self._compiled.spec.translator
        lower, upper = _SCALES[scale]
        rows = []
        for text in expression.values():
            node = read_expression(text, self._names, translator.env, translator.define)
            value, slopes = value_and_gradient(node, self.params)
            if not lower < value < upper:
                need = "It must be finite" if scale == "identity" else f"scale={scale!r} needs ({lower:g}, {upper:g})"
                raise ModelError(f"{text!r} is {value:g} at the estimates. {need}.")
            is_smooth = np.isfinite(slopes).all()
            variance = float(wald.quadratic(slopes, self._reported_covariance)) if is_smooth else math.nan
            rows.append((value, np.sqrt(np.maximum(variance, 0)), self._reference(slopes[None])[0]))
        frame = pd.DataFrame(rows, list(expression), ["estimate", "std_error", "df"], dtype=float)
        values, errors, df = frame.to_numpy().T
        ends = np.full(len(frame), lower), np.full(len(frame), upper)
        frame[["conf_low", "conf_high"]] = wald.intervals(values, errors, wald.quantile(alpha, df), *ends)
        return frame
