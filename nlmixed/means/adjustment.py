"""P-values and intervals that hold for a whole family of comparisons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError, require_choice
from nlmixed.inference import wald
from nlmixed.means import maximum

TITLES = {
    "none": "none",
    "tukey": "Tukey",
    "dunnett": "Dunnett (multivariate t)",
    "mvt": "multivariate t",
    "scheffe": "Scheffé",
    "sidak": "Šidák",
    "bonferroni": "Bonferroni",
    "holm": "Holm",
    "hochberg": "Hochberg",
    "hommel": "Hommel",
    "fdr": "false discovery rate (Benjamini-Hochberg)",
    "by": "false discovery rate (Benjamini-Yekutieli)",
}
# The methods that go through the ordered p-values, by statsmodels' names. They have no intervals of their own.
STEPWISE = {"holm": "holm", "hochberg": "simes-hochberg", "hommel": "hommel", "fdr": "fdr_bh", "by": "fdr_by"}
_OTHER_SPELLINGS = {"bh": "fdr", "fdr_bh": "fdr", "fdr_by": "by", "dunnettx": "dunnett", "šidák": "sidak"}
_NO_VARIANCE = 1e-10  # an eigenvalue of a correlation matrix that is the rounding of 0


def read_adjustment(given: object, are_pairs: bool) -> str:
    """Tukey's method is for all pairs of some means. For other families emmeans takes Šidák's, and so does this."""
    name = given.lower() if isinstance(given, str) else given
    name = _OTHER_SPELLINGS.get(name, name) if isinstance(name, str) else name
    require_choice("adjust", name, TITLES)
    return "sidak" if name == "tukey" and not are_pairs else str(name)


@dataclass(frozen=True, eq=False)
class Family:
    """Comparisons that can all be tested, each with its own degrees of freedom."""

    method: str
    df: Array
    covariance: Callable[[], Array]  # a function, since thousands of pairs have a large one that few methods need
    n_means: int  # whose pairs they are, for Tukey's method

    @cached_property
    def _correlation(self) -> Array:
        covariance = self.covariance()
        sd = np.sqrt(covariance.diagonal())
        return covariance / np.outer(sd, sd)

    @cached_property
    def _maximum(self) -> maximum.Maximum:
        if self.method == "tukey":
            return maximum.of_all_pairs(self.n_means)
        return maximum.of_correlated(self._correlation)

    @cached_property
    def _rank(self) -> int:
        return int(np.count_nonzero(np.linalg.eigvalsh(self._correlation) > _NO_VARIANCE))

    def pvalues(self, statistics: Array, side: int = 0) -> Array:
        """`side` is the sign of a one-sided alternative, or 0."""
        t = side * statistics if side else np.abs(statistics)
        count = len(t)
        single = maximum.t_tail(t, self.df, is_signed=side != 0)
        if self.method == "none" or count == 1:
            return single
        if side and self.method in ("tukey", "scheffe"):
            raise UnsupportedError(f"{TITLES[self.method]}'s adjustment is two-sided. Use adjust='mvt'.")
        if self.method in STEPWISE:
            from statsmodels.stats.multitest import multipletests

            return multipletests(single, method=STEPWISE[self.method])[1]
        if self.method == "bonferroni":
            return np.minimum(count * single, 1)
        if self.method == "sidak":
            return -np.expm1(special.xlog1py(count, -single))
        if self.method == "scheffe":
            f_tails = special.fdtrc(self._rank, self.df, t**2 / self._rank)
            return np.where(np.isinf(self.df), special.chdtrc(self._rank, t**2), f_tails)
        largest = maximum.of_correlated(self._correlation, is_signed=True) if side else self._maximum
        return largest.tail(t, self.df)

    def multipliers(self, alpha: float) -> Array:
        """Of the standard errors, for intervals that all cover together. The stepwise methods take Bonferroni's."""
        count = len(self.df)
        if self.method == "none" or count == 1:
            return wald.quantile(alpha, self.df)
        if self.method in ("bonferroni", *STEPWISE):
            return wald.quantile(alpha / count, self.df)
        if self.method == "sidak":
            return wald.quantile(-np.expm1(np.log1p(-alpha) / count), self.df)
        if self.method == "scheffe":
            f = special.fdtri(self._rank, self.df, 1 - alpha)
            return np.sqrt(np.where(np.isinf(self.df), special.chdtri(self._rank, alpha), self._rank * f))
        return self._maximum.critical(alpha, self.df)
