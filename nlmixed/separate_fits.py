"""A separate fit for each subject, as a tidy table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import (
    ConvergenceWarning,
    DataWarning,
    ModelError,
    UnsupportedError,
    listing,
    require_alpha,
    require_flag,
    suggestion,
    warn,
)
from nlmixed.estimation.methods.subject_fits import SubjectFits, fit_each
from nlmixed.estimation.starts import search
from nlmixed.formula.parser import parse, sides, split_bar

_OPTIONS = ("start", "define", "env", "subset", "missing")


def lmList(
    formula: str, data: Any, groups: str | None = None, *, pool: bool = True, alpha: float = 0.05, **options: Any
) -> pd.DataFrame:
    """Fit a linear model to each group by itself.

    Parameters
    ----------
    formula : str
        A linear formula, with the groups after a bar: ``"distance ~ age | Subject"``.
    data : DataFrame
        A pandas, polars or Arrow frame.
    groups : str, optional
        The grouping column, where the formula has none.
    pool : bool
        Take the standard errors from the residual variance of all groups together.
    alpha : float
        One less the intervals' coverage.
    **options
        `define`, `env`, `subset` and `missing`, as in `lme`.

    Returns
    -------
    DataFrame
        A row for each group and coefficient, with the columns: the group, `term`, `estimate`,
        `std_error`, `statistic`, `p_value`, `conf_low`, `conf_high`, `sigma` and `df` (pooled or the
        group's own), `nobs` and `converged`. A coefficient that a group's data cannot give is NaN.

    Examples
    --------
    >>> import nlmixed as nm
    >>> fits = nm.lmList("distance ~ age | Subject", nm.datasets.load("Orthodont"))
    >>> wide = fits.pivot(index="Subject", columns="term", values="estimate")
    """
    return _separate_fits("lmList", formula, data, groups, pool, alpha, options)


def nlsList(
    formula: str, data: Any, groups: str | None = None, *, pool: bool = True, alpha: float = 0.05, **options: Any
) -> pd.DataFrame:
    """Fit a curve to each group by itself, by least squares.

    Parameters
    ----------
    formula : str
        The response and its curve, with the groups after a bar:
        ``"conc ~ SSfol(Dose, Time, lKe, lKa, lCl) | Subject"``.
    data : DataFrame
        A pandas, polars or Arrow frame.
    groups : str, optional
        The grouping column, where the formula has none.
    pool : bool
        Take the standard errors from the residual variance of all groups together.
    alpha : float
        One less the intervals' coverage.
    **options
        `start`, `params`, `define`, `env`, `subset` and `missing`, as in `gnls`. Each group starts
        from the fit to all groups together.

    Returns
    -------
    DataFrame
        As from `lmList`. A group whose fit failed has NaN, and `converged` False.

    Warns
    -----
    ConvergenceWarning
        Names the groups whose fits failed.
    """
    return _separate_fits("nlsList", formula, data, groups, pool, alpha, options)


def _separate_fits(
    name: str, formula: str, data: Any, groups: Any, pool: bool, alpha: float, options: Mapping[str, Any]
) -> pd.DataFrame:
    known = _OPTIONS[1:] if name == "lmList" else (*_OPTIONS, "params", "fixed")
    for option in options:
        if option not in known:
            raise ModelError(f"{name}() has no option {option!r}. {suggestion(option, [*known, 'pool', 'alpha'])}")
    pool = require_flag("pool", pool)
    alpha = require_alpha(alpha)
    if not isinstance(formula, str):
        raise ModelError(f"{name} takes one formula, as text. Fit several outcomes one at a time.")
    left, right = sides(parse(formula), "y ~ x | id")
    right, bar = split_bar(right)
    if (bar is None) == (groups is None):
        raise ModelError(f"{name} needs its groups once: after a bar, as in 'y ~ x | id', or as groups='id'.")
    kind = "gls" if name == "lmList" else "gnls"
    text = f"{left or ''} ~ {right}"
    model = CompiledModel(kind, text, data, {**options, "groups": bar or groups, "aliased": "raise"})  # they are NaN
    if len(model.spec.groups) > 1:
        raise ModelError(f"{name} takes one level of groups. For each combination of two columns write 'a:b'.")
    outcome = model.spec.outcomes[0]
    if not outcome.is_glm:
        raise UnsupportedError(
            f"{name} fits by least squares, and does not go with {outcome.kind}. Use {kind} on each group's rows."
        )
    with np.errstate(all="ignore"):
        given = search.read_start(model, options.get("start"))
        is_linear = model.equations.is_linear
        start = np.zeros(model.space.n_fixed) if is_linear else search.pooled_optima(model, given, {})[0]
    fits = fit_each(model, start)
    labels = model.rows.grouping.index()
    if not fits.converged.all():
        warn(
            f"No least-squares estimate was found for {labels.name} {listing(labels[~fits.converged].tolist())}, whose "
            "rows are NaN. Their data may not show the whole curve: give a better `start`, or use nlme.",
            ConvergenceWarning,
        )
    elif (is_short := np.isnan(fits.values).any(axis=1)).any():
        warn(
            f"The data of {labels.name} {listing(labels[is_short].tolist())} cannot give every coefficient. Those that "
            "earlier terms span are NaN, and left out of that group's fit.",
            DataWarning,
        )
    return _table(fits, labels, model.space.names[: model.space.n_fixed], pool, alpha)


def _table(fits: SubjectFits, labels: pd.Index, terms: list[str], pool: bool, alpha: float) -> pd.DataFrame:
    df = np.where(fits.converged, fits.sizes - fits.rank, 0)
    squares = np.nan_to_num(fits.squares)
    if pool:
        df = np.full(len(df), df.sum())
        squares = np.full(len(df), squares.sum())
    subject = np.repeat(np.arange(len(df)), len(terms))
    with np.errstate(all="ignore"):
        sigma = np.sqrt(squares / np.where(df > 0, df, np.nan))
        estimate = fits.values.ravel()
        error = (sigma[:, None] * np.einsum("sii->si", fits.unscaled) ** 0.5).ravel()
        t = estimate / error
        reach = error * special.stdtrit(df, 1 - alpha / 2)[subject]
    table = pd.DataFrame(
        {
            "term": terms * len(df),
            "estimate": estimate,
            "std_error": error,
            "statistic": t,
            "p_value": 2 * special.stdtr(df[subject], -np.abs(t)),
            "conf_low": estimate - reach,
            "conf_high": estimate + reach,
            "sigma": sigma[subject],
            "df": df[subject],
            "nobs": fits.sizes[subject],
            "converged": fits.converged[subject],
        }
    )
    table.insert(0, "group" if labels.name in table else labels.name, labels[subject])
    return table
