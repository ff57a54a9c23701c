"""Residuals, their correlation, the covariance of a subject's responses, and outlying subjects."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from nlmixed import limits
from nlmixed.core.labelled import subject_number
from nlmixed.core.space import Array
from nlmixed.design.grouping import owners
from nlmixed.design.table import Index
from nlmixed.errors import (
    DataError,
    ModelError,
    Seed,
    UnsupportedError,
    listing,
    require_choice,
    require_count,
    require_seed,
)
from nlmixed.estimation.estimate import SUBJECT_MOMENTS
from nlmixed.prediction import residuals, skewed
from nlmixed.prediction.covariance import response_covariance
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.targets import fitted_target, read_level
from nlmixed.prediction.weights import Weights
from nlmixed.results.effects import EffectMethods, RandomEffects
from nlmixed.results.labelling import by_row
from nlmixed.structures.correlation import NORMS
from nlmixed.structures.text import numbers


class DiagnosticMethods(EffectMethods):
    def _residuals(self, kind: str, level: Any = None, seed: Seed = None) -> Array:
        if seed is not None and kind != "quantile":
            raise ModelError("Only quantile residuals are random, and take a seed. Leave it out.")
        number = 0 if seed is None else require_seed(seed)
        level = read_level(self._compiled, level)
        return self._averaged(lambda state: residuals.residuals(state, kind, level, number))

    def residuals(self, kind: str = "response", level: int | str | None = None, *, seed: Seed = None) -> Any:
        """The residuals of the rows used, on the caller's index. With several outcomes, a column for each.

        A posterior gives their posterior means.

        Parameters
        ----------
        kind : {"response", "pearson", "normalized", "deviance", "quantile"}
            The response less its fitted value; that over the error's standard deviation; those with the errors'
            correlation taken out; the signed root of the row's scaled deviance; or the normal quantile of the
            response's place in its distribution, which is drawn at random for a count or a censored value.
        level : int or str, optional
            How many levels of random effects the fitted values include. The default is all.
        seed : int, optional
            For quantile residuals. The default is 0.
        """
        return by_row(self._compiled, fitted_target(self._compiled, 0), self._residuals(kind, level, seed))

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self.residuals()

    @property
    def resid_pearson(self) -> Any:
        """`resid` over each error's standard deviation."""
        return self.residuals("pearson")

    @property
    def resid_deviance(self) -> Any:
        """The signed root of each row's scaled deviance. For normal errors it is `resid_pearson`."""
        return self.residuals("deviance")

    def _column(self, name: Any, option: str) -> Array:
        """A numeric column of the fit's frame, by entry."""
        table = self._compiled.design.table
        require_choice(option, name, table.columns)
        return table.numbers(name)[self._compiled.rows.visit]

    def _times(self, time: Any) -> Array | None:
        """(entries, coordinates): the named columns, or else those that the model runs over."""
        design = self._compiled.design
        rows = self._compiled.rows
        if time is None:
            schedule = design.order.schedule
            columns = design.coordinates or [t for t in (design.time, schedule and schedule.time) if t is not None][:1]
            return np.column_stack([rows.values(c) for c in columns]) if columns else None
        names = list(time) if isinstance(time, list | tuple) and time else [time]
        times = np.column_stack([self._column(name, "time") for name in names])
        if (missing := np.nonzero(~np.isfinite(times))[0]).size:
            raise DataError(f"{listing(names)} is missing in {rows.rows_text(missing)}. Fill it in.")
        return times

    def _by_outcome(self, times: Array | None, table: Callable[[Index, Index], pd.DataFrame]) -> pd.DataFrame:
        """Calls `table` with each outcome's entries in order of time, and with their groups."""
        rows = self._compiled.rows
        names = self._compiled.spec.outcome_names
        tables = []
        group = owners(rows.block_start) if rows.order.levels else np.zeros(rows.n, np.intp)
        if self._compiled.is_crossed and not rows.order.blocks:
            group = rows.grouping.nodes(0)
        order = np.lexsort([times[:, 0], group] if times is not None and times.shape[1] == 1 else [group])
        for k in range(len(names)):
            entries = order[rows.outcome[order] == k]
            tables.append(table(entries, group[entries]))
        return tables[0] if len(names) == 1 else pd.concat(tables, keys=names, names=["outcome"])

    def acf(self, max_lag: int | None = None, kind: str = "pearson", *, time: str | None = None) -> pd.DataFrame:
        """The autocorrelation of the residuals within the innermost groups, as nlme's ACF.

        Lags count rows, so it suits equally spaced times. For others use `variogram`.

        Parameters
        ----------
        max_lag : int, optional
        kind : str
            Of `residuals`. "normalized" shows what the fitted correlation has left.
        time : str, optional
            The column that orders a group's rows. The default is the model's time, or else the frame's order.

        Returns
        -------
        DataFrame
            `acf` and `n_pairs` by lag, under the outcome's name if there are several.
        """
        max_lag = None if max_lag is None else require_count("max_lag", max_lag)
        values = self._residuals(kind)
        return self._by_outcome(
            self._times(time), lambda entries, group: residuals.autocorrelation(values[entries], group, max_lag)
        )

    def variogram(
        self,
        time: str | list[str] | None = None,
        kind: str = "pearson",
        *,
        bins: Any = 20,
        max_distance: float | None = None,
        robust: bool = False,
        metric: str | None = None,
    ) -> pd.DataFrame:
        """The semivariogram of the residuals within the innermost groups, as nlme's Variogram.

        Parameters
        ----------
        time : str or list of str, optional
            The column of times, or the columns of spatial coordinates. The default is the model's own, or else
            the order of the rows.
        kind : str
            Of `residuals`.
        bins : int or list of float
            The most classes of distance, which are cut at quantiles, or the distances at which to cut them.
        max_distance : float, optional
            Leave out the pairs that are further apart.
        robust : bool
            Use Cressie and Hawkins's estimator.
        metric : {"euclidean", "maximum", "manhattan"}, optional
            The default is the correlation's own, or else Euclidean.

        Returns
        -------
        DataFrame
            The median `distance`, the `semivariance` and `n_pairs` of each class.
        """
        serial = self._compiled.spec.serial
        values = self._residuals(kind)
        times = self._times(time)
        metric = getattr(serial and serial.structure, "metric", "euclidean") if metric is None else metric
        require_choice("metric", metric, NORMS)
        edges = np.unique(numbers(list(bins), "bins")) if np.ndim(bins) else require_count("bins", bins)
        most = math.inf if max_distance is None else numbers(max_distance, "max_distance")[0]

        def table(entries: Index, group: Index) -> pd.DataFrame:
            places = np.arange(len(entries), dtype=float)[:, None] if times is None else times[entries]
            return residuals.variogram(values[entries], group, places, NORMS[metric], edges, most, robust)

        return self._by_outcome(times, table)

    def marginal_cov(
        self, subject: Hashable = None, level: int | str = 0, *, scale_matrix: bool = False
    ) -> pd.DataFrame:
        """The covariance of one subject's responses, Z D Z' + R, as nlme's getVarCov.

        A nonlinear model is linearised at the subject's random effects. A posterior gives the mean over its draws.

        Parameters
        ----------
        subject
            A label of the outermost grouping. It may be left out if the data are one series.
        level : int or str
            How many levels of random effects to hold fixed. With all of them this is the errors' covariance R.
        scale_matrix : bool
            With heavy tails, give the scale matrix and not the covariance that it implies.
        """
        model = self._compiled
        if model.equations.is_scored:
            raise UnsupportedError(f"marginal_cov does not take {model.equations.peculiarity}. Use `simulate`.")
        number = subject_number(self._subject_index, subject)
        rows = model.rows
        entries = slice(*rows.grouping.entry_starts[0][number : number + 2])
        if (size := entries.stop - entries.start) > limits.DENSE_BLOCK:
            raise ModelError(
                f"This subject has {size:,} responses, and a dense matrix may have {limits.DENSE_BLOCK:,}."
            )
        level = read_level(model, level)
        parts = self._averaged(lambda state: np.array(response_covariance(state, number, level)))
        factors = (1.0, 1.0) if scale_matrix else self._inflations
        if any(math.isinf(factor) and part.any() for factor, part in zip(factors, parts, strict=True)):
            raise UnsupportedError("The fitted tails are too heavy to have a covariance. Use scale_matrix=True.")
        matrix = sum(factor * part for factor, part in zip(factors, parts, strict=True) if part.any())
        if model.space.skew and not (scale_matrix or level):
            matrix = matrix + self._averaged(lambda state: _skewed_excess(state, entries, factors[1]))
        order = np.lexsort([rows.outcome[entries], rows.visit[entries]])
        labels = rows.table.frame.index[rows.visit[entries][order]]
        if rows.n_outcomes > 1:
            outcomes = np.array(model.spec.outcome_names)[rows.outcome[entries][order]]
            labels = pd.MultiIndex.from_arrays([labels.to_flat_index(), outcomes], names=[labels.name, "outcome"])
        return pd.DataFrame(np.asarray(matrix)[np.ix_(order, order)], labels, labels)

    def outliers(self) -> pd.DataFrame:
        """Each subject's squared Mahalanobis distances and weights, which tell odd measurements from an odd subject.

        Returns
        -------
        DataFrame
            `nobs`, and a weight and a distance for the errors and for the random effects. These are posterior means
            from a posterior or a method that finds them, and else are taken at the modes. Without a family or separate
            weights, also the `distance` of the responses from their marginal mean, and its `pvalue` under the
            fitted tails.
        """
        model = self._compiled
        evidence = self._evidence
        model.require_subjects("outliers", "Look at `residuals` and `ranef_table`.")
        if model.equations.is_scored or any(outcome.censoring for outcome in model.spec.outcomes):
            raise UnsupportedError(
                f"outliers does not take {model.equations.peculiarity}. See residuals('quantile') and `ranef_table`."
            )
        sizes = evidence.sizes[0]
        tails = model.spec.tails
        table = pd.DataFrame(self._subject_moments, self._subject_index, SUBJECT_MOMENTS, copy=True)
        table.insert(0, "nobs", sizes.astype(int))
        if not model.equations.is_gaussian:  # a family's density has no distance, so Pearson's stands in
            table["error_distance"] = self._averaged(lambda state: state.distances[0])
        elif tails.is_shared or not tails.is_heavy or not model.space.q:
            table["distance"], table["pvalue"] = self._averaged(_marginal_distances, self._states_at_modes())
        return table if model.space.q else table.drop(columns=["effect_weight", "effect_distance"])

    @property
    def _subject_moments(self) -> Array:
        """(subjects, SUBJECT_MOMENTS)"""
        raise NotImplementedError


def moments_in(state: Evidence, weights: Weights) -> Array:
    return np.column_stack([weights.errors.mean(), weights.effects.mean(), *state.distances])


def _skewed_excess(state: Evidence, entries: slice, inflation: float) -> Array:
    """What heavy tails add to the covariance of skewed effects, beyond their inflation."""
    slopes = state.columns[entries, 1 + state.model.space.n_fixed :]
    excess = slopes @ skewed.excess_loading(state.model, state.x, inflation)
    return np.outer(excess, excess)


def _marginal_distances(at_modes: Evidence) -> Array:
    """(2, subjects): the responses' squared distance from their marginal mean, and the chance of a larger one."""
    if at_modes.model.space.skew:  # from their location, for which the distribution is that without skewness
        at_modes = Evidence(at_modes.model, at_modes.x, skewed.least_distant(at_modes.model, at_modes.x, at_modes.u))
    distance = at_modes.distances.sum(axis=0)
    return np.array([distance, Weights.prior(at_modes.model, at_modes.x).errors.survival(distance, at_modes.sizes[0])])


class Diagnostics(DiagnosticMethods, RandomEffects):
    @property
    def _subject_moments(self) -> Array:
        moments = self._estimate.subject_moments
        return moments_in(self._evidence, self._evidence.weights_at_modes) if moments is None else moments
