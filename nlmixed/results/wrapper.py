"""The statsmodels wrapper, which puts the parameters' names on arrays and passes all else through."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NoReturn

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from nlmixed.results.saving import SavedResults
from nlmixed.results.tables import ReadByStargazer

_BY_PARAMETER = frozenset(("params", "bse", "tvalues", "pvalues"))


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text costs a tenth of a small fit."""
    return pd.Index(names)


class NonlinearMixedLMResultsWrapper(ReadByStargazer, ResultsWrapper):
    # statsmodels' own would build the model's labelled `data` for every name that it passes through.
    __getattribute__ = object.__getattribute__

    def __getattr__(self, name: str) -> Any:
        if name == "_results":  # while unpickling
            raise AttributeError(name)
        results = self._results
        value = getattr(results, name)
        if name in _BY_PARAMETER:
            return pd.Series(value, _labels(tuple(results._names)).copy(), copy=True)
        return pd.DataFrame(value, results._names, results._names) if name == "normalized_cov_params" else value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("cov_type", "df_method", "use_t"):
            raise AttributeError(f"{name} cannot be set. Use with_inference(cov_type=..., df=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return repr(self._results)

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Write the fit with its model and data to a path or binary file, for `nlmixed.load`. No pickle is used."""
        self._results.save(path, remove_data)

    @classmethod
    def load(cls, path: Any) -> NoReturn:
        """Not available: use `nlmixed.load`."""
        SavedResults.load(path)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with the coverage 1 - `alpha`, in the columns 0 and 1 as in statsmodels.

        Those of the variance parameters are symmetric on the log or logit scale, so they stay within range.
        """
        return pd.DataFrame(self._results.conf_int(alpha), self._results._names)

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`, with NaN for those that are held or on a boundary.

        The arguments are statsmodels': `column` picks parameters by place, and `r_matrix` gives R C R', or
        R C other'.
        """
        value = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        names = self._results._names
        return pd.DataFrame(value, names, names) if r_matrix is None and column is None else value
