"""Tidy frames, and what the packages that make regression tables and marginal effects need."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import UnsupportedError
from nlmixed.results.explained import ExplainedVariance


class TableResults(ExplainedVariance):
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a frame with a row for each parameter.

        Parameters
        ----------
        alpha : float
            The intervals have the coverage 1 - `alpha`.

        Returns
        -------
        DataFrame
            The columns are term, effect ("fixed", "random", "residual" or "tail"), group, estimate, std_error,
            statistic, df, p_value, conf_low, conf_high and status ("estimated", "held" or "boundary").
        """
        space = self._compiled.space
        low, high = self.conf_int(alpha).T
        effect, group, status = (np.full(space.size, value, object) for value in ("residual", None, "estimated"))
        effect[: self.k_fe] = "fixed"
        for block in space.covariances:
            effect[block.where] = "random"
            group[block.where] = block.group
        if space.skew:
            effect[space.skew.where] = "random"
            group[space.skew.where] = space.skew.group
        for tail in self._compiled.tail_blocks:
            effect[tail.where] = "tail"
        status[self._estimate.boundary] = "boundary"
        status[list(self._estimate.held_on_request)] = "held"
        columns = {"term": self._names, "effect": effect, "group": group, "estimate": self.params}
        columns |= {
            "std_error": self.bse,
            "statistic": self.tvalues,
            "df": np.where(effect == "fixed", self._df, np.nan),
        }
        return pd.DataFrame(columns | {"p_value": self.pvalues, "conf_low": low, "conf_high": high, "status": status})

    def glance(self) -> pd.DataFrame:
        """The fit's statistics as a frame with one row, so that those of several fits can be concatenated."""
        row = {"nobs": self.nobs, "n_subjects": next(iter(self.n_groups.values()), math.nan)}
        row["n_dropped"] = self._compiled.design.n_dropped
        names = ("n_params", "llf", "llf_error", "aic", "bic", "likelihood", "reml", "method", "cov_type", "converged")
        return pd.DataFrame([row | {name: getattr(self, name) for name in names}])

    def to_marginaleffects(
        self, level: Any = 0, *, which: str = "mean", marginal: bool = False, outcome: str | None = None
    ) -> Any:
        """The fit as a model that the functions of the marginaleffects package take.

        Parameters
        ----------
        level, which, marginal
            What is predicted, as in `predict`. The default is the mean at random effects of 0.
        outcome : str, optional
            Which one, if there are several.

        Examples
        --------
        >>> marginaleffects.avg_slopes(results.to_marginaleffects(), by="Sex")  # doctest: +SKIP
        """
        try:
            from nlmixed.results.marginal_effects import MarginalEffectsModel
        except ImportError as error:
            raise UnsupportedError(
                "This needs the marginaleffects package, from version 0.6: pip install 'nlmixed[marginaleffects]'."
            ) from error
        return MarginalEffectsModel(self, level, which, marginal, outcome)


class ReadByStargazer:
    """If stargazer is in use, gives it a reader for this class.

    Its reader for statsmodels awards three stars to a p-value of NaN, and derives a residual standard error
    from the residuals, which holds only for least squares.
    """

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # stargazer may be imported after the fit, and reads only this before it chooses how to read the results.
        if (stargazer := sys.modules.get("stargazer.stargazer")) is not None:
            getattr(stargazer, "RESULTS_CLASSES", {}).setdefault(type(self), _for_stargazer)
        return type(self)


def _for_stargazer(results: Any) -> dict[str, Any]:
    def known(values: pd.Series) -> dict[str, float | None]:
        return {name: None if math.isnan(value) else value for name, value in values.items()}

    intervals = results.conf_int()
    names = results.model.endog_names
    return {
        "dependent_variable": names if isinstance(names, str) else ", ".join(names),
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": known(results.bse),
        "p_values": known(results.pvalues),
        "conf_int_low_values": known(intervals.iloc[:, 0]),
        "conf_int_high_values": known(intervals.iloc[:, 1]),
        "nobs": results.nobs,
        **dict.fromkeys(("r2", "r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value")),
    }
