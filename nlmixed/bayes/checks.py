"""The posterior predictive check: statistics of the data beside those of data sets drawn from the posterior."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import owners
from nlmixed.errors import DataWarning, ModelError, require_alpha, require_choice, warn
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.layout import repeatedly
from nlmixed.resampling.tables import Tabulated
from nlmixed.results.simulations import Replicate
from nlmixed.structures.family import Binomial, Gaussian
from nlmixed.structures.latent import Cumulative

_SHOWN = 50  # data sets whose distributions are plotted
_TIE = 1e-9  # relative: two statistics that differ by less are equal but for rounding


class _Entries:
    """One outcome's."""

    def __init__(self, model: CompiledModel, outcome: int) -> None:
        rows = model.rows
        self.places = np.flatnonzero(rows.outcome == outcome)
        self.subject = np.unique(rows.grouping.subject_of_entry[self.places], return_inverse=True)[1]
        leaf = owners(rows.block_start)[self.places]
        self.followed = np.flatnonzero(leaf[1:] == leaf[:-1])  # by another of the same innermost group
        self.in_order = np.argsort(rows.visit[self.places])
        self.index = rows.table.index[rows.visit[self.places][self.in_order]]


def _moment(values: Array, power: int) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**power) / np.mean(centred**2) ** (power / 2))


def _autocorrelation(residuals: Array, entries: _Entries) -> float:
    return float(np.mean(residuals[entries.followed] * residuals[entries.followed + 1]) / np.mean(residuals**2))


Statistic = Callable[[Array, _Entries], float]
OF_RESPONSES: dict[str, Statistic] = {
    "mean": lambda y, _: y.mean(),
    "sd": lambda y, _: y.std(ddof=1),
    "min": lambda y, _: y.min(),
    "max": lambda y, _: y.max(),
    "zeros": lambda y, _: float(np.mean(y == 0)),
    "subject_sd": lambda y, entries: (np.bincount(entries.subject, y) / np.bincount(entries.subject)).std(ddof=1),
}
OF_RESIDUALS: dict[str, Statistic] = {
    "chi_square": lambda residuals, _: float(np.mean(residuals**2)),
    "skewness": lambda residuals, _: _moment(residuals, 3),
    "kurtosis": lambda residuals, _: _moment(residuals, 4),
    "autocorrelation": _autocorrelation,
}


@dataclass(frozen=True, repr=False)
class PredictiveCheck(Tabulated):
    """What a posterior's `predictive_check` returns.

    Attributes
    ----------
    observed, replicated : DataFrame
        A row for each draw and a column for each statistic, under the outcome's name if there are several. A statistic
        of the residuals depends on the draw for the observed data too.
    """

    observed: pd.DataFrame
    replicated: pd.DataFrame
    _responses: dict[str, Array]  # by outcome: the observed ones, and then some data sets', as rows

    @property
    def pvalues(self) -> pd.Series:
        """The share of the data sets whose statistic is over the observed one, with a tie counted as a half.

        One near 0 or 1 marks a feature of the data that the model does not reproduce.
        """
        gaps = self.replicated - self.observed
        signs = np.sign(gaps).mask(gaps.abs() <= _TIE * self.observed.abs(), 0)
        return ((signs + 1) / 2).mean().rename("pvalue")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means `observed` and `replicated`, the data sets' central range `lower` to `upper`, and the `pvalue`.

        Parameters
        ----------
        alpha : float
            The range holds 1 - `alpha` of the data sets.
        """
        tail = require_alpha(alpha) / 2
        columns = {"observed": self.observed.mean(), "replicated": self.replicated.mean()}
        columns |= {"lower": self.replicated.quantile(tail), "upper": self.replicated.quantile(1 - tail)}
        return pd.DataFrame(columns | {"pvalue": self.pvalues})

    def _table(self) -> tuple[str, pd.DataFrame]:
        return f"Posterior predictive check, from {len(self.replicated):,} data sets", self.summary_frame().round(3)

    def plot(self, *, ncols: int | None = None, fig: Any = None) -> Any:
        """The responses' distribution among those of some data sets, and a panel for each statistic.

        Parameters
        ----------
        ncols : int, optional
            The number of panels in a row.
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots.replicates import plot_replicates

        return plot_replicates(self._responses, self.observed, self.replicated, self.pvalues, ncols, fig)


def _usual(model: CompiledModel, outcome: int, entries: _Entries) -> list[str]:
    """Those that can differ between data sets."""
    family = model.equations.families[outcome]
    y = model.rows.values(model.equations.y)[entries.places]
    is_binary = isinstance(family, Binomial) and np.isin(y, (0, 1)).all()
    names = ["mean"] if is_binary else ["mean", "sd", "min", "max"]
    if family._is_discrete and not (is_binary or isinstance(family, Cumulative)):
        names.append("zeros")
    if 0 < entries.subject.max() < len(y) - 1:
        names.append("subject_sd")
    names.append("chi_square")
    if isinstance(family, Gaussian):
        names += ["skewness", "kurtosis"]
    return [*names, "autocorrelation"] if len(entries.followed) else names


def _of_series(name: str, function: Callable[[pd.Series], Any]) -> Statistic:
    def statistic(y: Array, entries: _Entries) -> float:
        value = function(pd.Series(y[entries.in_order], entries.index))
        if np.ndim(value) or not np.isreal(value) or isinstance(value, str | None):
            raise ModelError(f"The statistic {name!r} must return one number, not {type(value).__name__}.")
        return float(value)

    return statistic


def _read(statistics: Any) -> dict[str, tuple[Statistic, bool]]:
    """By name: the function, and whether it is of the residuals."""
    if isinstance(statistics, Mapping):
        given = dict(statistics)
    else:
        items = statistics if isinstance(statistics, list | tuple) else [statistics]
        given = {getattr(item, "__name__", str(item)): item for item in items}
        if len(given) < len(items):
            raise ModelError("Two of the `statistics` have the same name. Give them as a dict, by name.")
    if not given:
        raise ModelError("`statistics` is empty. Name some, or leave it out.")
    found = {}
    for name, item in given.items():
        if callable(item):
            found[str(name)] = _of_series(name, item), False
        else:
            require_choice("statistics", item, [*OF_RESPONSES, *OF_RESIDUALS])
            found[str(name)] = (OF_RESPONSES | OF_RESIDUALS)[item], item in OF_RESIDUALS
    return found


def _pearson(at: Callable[[Array, Array], Array], state: Evidence, b: Array, y: Array) -> Array:
    """With the errors' correlation taken out. `at` gives the means and variances. A censored value is its limit."""
    mean, variance = at(state.x, b)
    return state.over.whitener(state.x).whitened((y - mean) / np.sqrt(variance))


def predictive_check(model: CompiledModel, statistics: Any, replicates: Iterable[Replicate]) -> PredictiveCheck:
    names = model.spec.outcome_names
    by_outcome = [_Entries(model, k) for k in range(len(names))]
    columns = {
        (names[k], name): (entries, *statistic)
        for k, entries in enumerate(by_outcome)
        for name, statistic in _read(_usual(model, k, entries) if statistics is None else statistics).items()
    }

    equations = model.equations
    variance = equations.pick(equations.observation(k).variance for k in range(len(names)))
    moments = repeatedly(model.rows, [equations.mean(), variance])

    def row(state: Evidence, b: Array, y: Array) -> list[float]:
        with np.errstate(all="ignore"):
            residuals = _pearson(moments, state, b, y)
            return [
                statistic((residuals if is_of_residuals else y)[entries.places], entries)
                for entries, statistic, is_of_residuals in columns.values()
            ]

    y = model.rows.values(model.equations.y)
    observed = []
    replicated = []
    shown = [y]
    n_lost = 0
    for state, b, drawn in replicates:
        if not np.isfinite(drawn).all():
            n_lost += 1
            continue
        observed.append(row(state, state.b, y))
        replicated.append(row(state, b, drawn))
        if len(shown) <= _SHOWN:
            shown.append(drawn)
    if n_lost:
        lost = (
            f"{n_lost:,} of the data sets have a value that is not finite, since the curve is undefined at some draws"
        )
        if not replicated:
            raise ModelError(f"{lost}. That is all of them. Write a parameter that must be positive as exp(...).")
        warn(f"{lost}. They are left out.", DataWarning)
    labels = pd.MultiIndex.from_tuples(list(columns), names=["outcome", "statistic"])
    index = labels.droplevel(0) if len(names) == 1 else labels
    responses = {name: np.array(shown)[:, entries.places] for name, entries in zip(names, by_outcome, strict=True)}
    return PredictiveCheck(pd.DataFrame(observed, columns=index), pd.DataFrame(replicated, columns=index), responses)
