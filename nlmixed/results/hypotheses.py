"""Wald tests of linear hypotheses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from nlmixed.core.space import Array
from nlmixed.errors import ModelError, listing, require_count
from nlmixed.inference import wald
from nlmixed.results.expressions import Constraints, read_constraints
from nlmixed.results.inference import InferenceResults
from nlmixed.results.report import TextTable

_DEPENDENT = 1e-10  # the smallest eigenvalue of the constraints' correlation matrix that counts
_CONTRADICTS = 1e-4  # of the largest z: more than rounding leaves along a direction that has no variance


class _TTest(ContrastResults):
    def summary(self, *args: Any, **options: Any) -> TextTable:
        return TextTable.like(super().summary(*args, **options))


class HypothesisResults(InferenceResults):
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None, *, df: str | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Equations such as ``"Asym.Type[T.Quebec] = 0, lrc = -4.5"``, with the names as they are printed. Or a
            matrix R with a column for each fixed effect or for each parameter, or (R, q) for R params = q.
        cov_p : array_like, optional
            A covariance of `params` to use in place of the fit's.
        use_t : bool, optional
            False gives normal tests.
        df : str, optional
            Other degrees of freedom: see `with_inference`. Under nlme's rule a hypothesis has the fewest of any
            coefficient in it. One with a variance parameter in it is a normal test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        fit = self._with(df=df)
        (matrix, values, labels), covariance = fit._hypothesis(r_matrix, cov_p)
        effect = matrix @ fit.params
        sd = np.sqrt(covariance.diagonal())
        with np.errstate(over="ignore"):
            statistic = (effect - values) / sd
        degrees = np.array([fit._reference(row[None])[0] for row in matrix])
        if np.isinf(degrees).all() or not (use_t is None or use_t):
            result = _TTest(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        else:
            shared = degrees[0] if (degrees == degrees[0]).all() else degrees
            result = _TTest(effect=effect, t=statistic, sd=sd, df_denom=shared)
        result.c_names = labels
        return result

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *, df: str | None = None) -> ContrastResults:
        """Test linear hypotheses jointly, by `wald_test` with an F statistic.

        Parameters
        ----------
        r_matrix, cov_p, invcov, df
            As in `wald_test`.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True, df=df)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        *,
        df: str | None = None,
    ) -> ContrastResults:
        """Test linear hypotheses jointly. One that follows from the others does not count.

        Parameters
        ----------
        r_matrix, cov_p, df
            As in `t_test`.
        invcov : array_like, optional
            The inverse covariance of R params, to use in place of the fit's.
        use_f : bool, optional
            An F or a chi-squared test. The default is F wherever `t_test` uses t.
        df_constraints : int, optional
            The numerator degrees of freedom, in place of the rank of the hypotheses.
        scalar : bool
            False gives the statistic as a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        fit = self._with(df=df)
        (matrix, values, _), covariance = fit._hypothesis(r_matrix, cov_p)
        gap = matrix @ fit.params - values
        if invcov is None:
            chi2, matrix = independent_squares(matrix, gap, covariance)
        else:
            chi2 = float(gap @ _square(invcov, "invcov", [len(gap)]) @ gap)
        rank = len(matrix) if df_constraints is None else require_count("df_constraints", df_constraints)
        degrees, factor = fit._reference(matrix)
        statistic = chi2 if scalar else np.array([[chi2]])
        if math.isinf(degrees) if use_f is None else not use_f:
            return ContrastResults(chi2=statistic, statistic=statistic, df_denom=rank, distribution="chi2")
        result = ContrastResults(F=factor * statistic / rank, df_denom=degrees, df_num=rank)
        result.pvalue = f_tail(factor * chi2 / rank, rank, degrees)
        return result

    def _hypothesis(self, given: Any, cov_p: Any) -> tuple[Constraints, Array]:
        """The constraints, and the covariance of their left sides."""
        constraints = read_constraints(given, self._names, self.k_fe)
        covariance = self._reported_covariance
        if cov_p is not None:
            matrix = _square(wald.in_order(cov_p, self._names, "cov_p"), "cov_p", [self.k_fe, len(self._names)])
            covariance = np.pad(matrix, (0, len(self._names) - len(matrix)), constant_values=np.nan)
        if not (np.isfinite(constraints.matrix).all() and np.isfinite(constraints.values).all()):
            raise ModelError("The hypothesis holds a number that is not finite.")
        result = wald.quadratic(constraints.matrix, covariance)
        lower, upper = wald.ranges(self._compiled)
        for row, value, label, variance in zip(*constraints, result.diagonal(), strict=True):
            k = int(np.argmax(row != 0))
            if np.count_nonzero(row) == 1 and not lower[k] < value / row[k] < upper[k]:
                raise ModelError(
                    f"A Wald test of {label!r} is not valid, since that value is not inside the range of "
                    f"{self._names[k]}. Compare fits with and without the term by nlmixed.anova."
                )
            if math.isnan(variance):
                unknown = [self._names[j] for j in np.flatnonzero((row != 0) & np.isnan(covariance.diagonal()))]
                raise ModelError(f"{label!r} cannot be tested: {listing(unknown)} has no standard error.")
            if variance <= 0:
                raise ModelError(f"{label!r} cannot be tested: it involves no parameter that was estimated.")
        return constraints, result


def _square(given: Any, name: str, sizes: Sequence[int]) -> Array:
    matrix = np.atleast_2d(np.asarray(given, float))
    if matrix.shape not in [(size, size) for size in sizes]:
        raise ModelError(f"{name} must be a square matrix with {' or '.join(map(str, sizes))} rows.")
    return matrix


def independent_squares(matrix: Array, gap: Array, covariance: Array) -> tuple[float, Array]:
    """gap' C^- gap, and rows of the matrix that are independent and span the rest."""
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd)
    z = gap / sd
    values, vectors = np.linalg.eigh(correlation)
    is_kept = values > _DEPENDENT
    along = z @ vectors
    if np.any(np.abs(along[~is_kept]) > _CONTRADICTS * max(1, np.abs(z).max())):
        raise ModelError(
            "The hypotheses cannot be tested together: they contradict each other, or outnumber the clusters of a "
            "sandwich covariance. Test fewer."
        )
    independent = matrix if is_kept.all() else vectors[:, is_kept].T @ (matrix / sd[:, None])
    return float(np.sum(along[is_kept] ** 2 / values[is_kept])), independent


def f_tail(f: float, df_num: int, df_denom: float) -> float:
    return float(special.chdtrc(df_num, f * df_num) if math.isinf(df_denom) else special.fdtrc(df_num, df_denom, f))
