"""Several fits side by side, as a journal prints them: the arguments, and which rows and columns there are."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from nlmixed.errors import ModelError, require_alpha, require_choice, require_count, require_flag, suggestion
from nlmixed.results.side_cells import FIXED, Entry, Key, Style, decimals_for, entries_of, measured
from nlmixed.results.side_notes import estimate_title, explanations
from nlmixed.results.typeset import RegressionTable

_FIT = "Fit"
_STATISTICS = ("se", "ci", "p")
_MEASURES = ("groups", "nobs", "r2", "icc", "llf", "aic", "bic", "method")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")  # which would break a row, or XML


def regression_table(
    *fits: Any,
    names: Sequence[str] | None = None,
    show: str | Sequence[str] = "ci",
    wide: bool = False,
    exponentiate: bool | str | Sequence[bool] | Sequence[str] = False,
    variances: bool = False,
    measures: Sequence[str] | None = None,
    labels: Mapping[str, str | None] | None = None,
    stars: bool = False,
    digits: int | None = None,
    alpha: float = 0.05,
    caption: str | None = None,
    notes: str | Sequence[str] = (),
) -> RegressionTable:
    """Set fits side by side, with their estimates, intervals, variance components, sizes and measures of fit.

    Parameters
    ----------
    *fits : results
        Or one list of them, or one dict of them by name. Each column follows its fit's `with_inference`.
    names : list of str, optional
        A heading for each fit. The default is its number and its response.
    show : str or list of str
        What goes with each estimate, from "se", "ci" and "p".
    wide : bool
        Give those their own columns. By default they stand under the estimate.
    exponentiate : bool, list of bool or list of str
        Show exp of the fixed effects: of all fits, of each fit marked True, or of the named outcomes and
        parameters of curves.
    variances : bool
        Show variances in place of standard deviations.
    measures : list of str, optional
        The last rows, from "groups", "nobs", "r2", "icc", "llf", "aic", "bic" and "method". The default is
        all that the fits have.
    labels : dict, optional
        Other names for rows, by the names that they would have. None leaves a row out.
    stars : bool
        Mark p-values under 0.05, 0.01 and 0.001.
    digits : int, optional
        The decimals of estimates. The default is 2, and more in a row whose standard errors are small.
    alpha : float
        The intervals have the coverage 1 - `alpha`.
    caption : str, optional
        The title.
    notes : str or list of str, optional
        Added to the notes that explain the table.

    Returns
    -------
    RegressionTable
        With `as_text`, `as_html`, `as_latex`, `as_docx`, `as_csv` and `save`.

    Examples
    --------
    >>> nm.regression_table(small, large, names=["Age", "Age and sex"]).save("table.docx")  # doctest: +SKIP
    """
    named = _named(fits, names)
    style = Style(
        _choices("show", show, _STATISTICS),
        require_flag("wide", wide) and len(show) > 0,
        require_flag("stars", stars),
        None if digits is None else require_count("digits", digits, 0),
        require_alpha(alpha),
    )
    chosen = _MEASURES if measures is None else _choices("measures", measures, _MEASURES)
    results = list(named.values())
    exponentiated = _exponentiated(results, exponentiate)
    as_variances = require_flag("variances", variances)

    entries = [entries_of(fit, is_exp, as_variances, alpha) for fit, is_exp in zip(results, exponentiated, strict=True)]
    rows = _estimate_rows(entries, style) | _measure_rows(results, chosen, style)
    titles = [estimate_title(fit, is_exp) for fit, is_exp in zip(results, exponentiated, strict=True)]
    frame = _labelled(rows, labels or {}, _columns(list(named), titles, style))
    lines = explanations(named, exponentiated, style, chosen)
    lines += [notes] if isinstance(notes, str) else list(notes or ())
    return RegressionTable(frame, None if caption is None else _line(caption), list(map(_line, lines)))


# The arguments


def _line(text: object) -> str:
    return _CONTROL.sub(" ", str(text))


def _named(fits: Sequence[Any], names: Sequence[str] | None) -> dict[str, Any]:
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        names = list(fits[0]) if names is None else names
        fits = list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    if not fits or not all(hasattr(fit, "_estimate") for fit in fits):
        raise ModelError(
            "regression_table takes what `fit` returns, as in regression_table(small.fit(), large.fit()). For a "
            "posterior, use its summary() or tidy()."
        )
    if names is None:
        names = [f"({k}) {', '.join(fit._compiled.spec.outcome_names)}" for k, fit in enumerate(fits, 1)]
    if isinstance(names, str) or not len(names) == len(set(map(_line, names))) == len(fits):
        raise ModelError(f"`names` must list a different name for each of the {len(fits)} fits.")
    return {_line(name): getattr(fit, "_results", fit) for name, fit in zip(names, fits, strict=True)}


def _choices(option: str, given: Any, known: Sequence[str]) -> list[str]:
    values = list(given) if isinstance(given, list | tuple) else [given]
    for value in values:
        require_choice(option, value, known)
    return list(dict.fromkeys(values))


def _exponentiated(fits: Sequence[Any], given: Any) -> list[list[bool]]:
    """For each fit, by fixed effect."""
    owners = [[c.parameter for c in fit._compiled.design.fixed] for fit in fits]
    values = [given] if isinstance(given, str) else given
    if not isinstance(values, list | tuple):
        values = [require_flag("exponentiate", given)] * len(fits)
    if all(isinstance(value, str) for value in values):
        known = list(dict.fromkeys(name for names in owners for name in names))
        for name in values:
            if name not in known:
                raise ModelError(
                    f"{name!r} in `exponentiate` is no outcome, and no parameter of a curve. {suggestion(name, known)}"
                )
        return [[name in values for name in names] for names in owners]
    if len(values) != len(fits):
        raise ModelError(f"`exponentiate` must have True or False for each of the {len(fits)} fits.")
    return [[require_flag("exponentiate", flag)] * len(names) for flag, names in zip(values, owners, strict=True)]


# The frame


def _estimate_rows(entries: Sequence[Mapping[Key, Entry]], style: Style) -> dict[Key, list[str]]:
    rows = {}
    for key in sorted(_merged(entries), key=lambda key: key[0] != FIXED):
        row = [by_key.get(key) for by_key in entries]
        decimals = decimals_for(row) if style.digits is None else style.digits
        rows[key] = [cell for entry in row for cell in style.arranged(style.cells(entry, decimals))]
    return rows


def _measure_rows(fits: Sequence[Any], measures: Sequence[str], style: Style) -> dict[Key, list[str]]:
    rows = {}
    for measure in measures:
        found = [measured(fit, measure) for fit in fits]
        for name in _merged(found):
            rows[_FIT, name] = [cell for by_name in found for cell in style.arranged([by_name.get(name, "")])]
    return rows


def _merged(orders: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """The keys of all. One that is new goes before the first that follows it in its own order, and is known."""
    merged: list[Any] = []
    for order in orders:
        place = len(merged)
        for key in reversed(list(order)):
            if key in merged:
                place = merged.index(key)
            else:
                merged.insert(place, key)
    return merged


def _columns(names: Sequence[str], titles: Sequence[str], style: Style) -> pd.Index:
    pairs = list(zip(names, titles, strict=True))
    if style.wide:
        return pd.MultiIndex.from_tuples([(name, part) for name, title in pairs for part in (title, *style.headings)])
    if set(titles) == {"Estimate"}:
        return pd.Index(names)
    return pd.Index([f"{name}\n{title}" for name, title in pairs])


def _labelled(rows: Mapping[Key, list[str]], labels: Any, columns: pd.Index) -> pd.DataFrame:
    known = [name for _, name in rows]
    if not isinstance(labels, Mapping):
        raise ModelError("`labels` takes a dict of new names by the old ones, as in labels={'age': 'Age in years'}.")
    # `params` calls a curve's parameter with covariates "Asym.Intercept", and its row here is "Asym".
    row_names = {f"{name}.Intercept": name for name in known} | {name: name for name in known}
    labels = {row_names.get(name, name): label for name, label in labels.items()}
    for name in labels:
        if name not in known:
            raise ModelError(f"{name!r} in `labels` is not a row of the table. {suggestion(str(name), known)}")
    kept = [(section, name) for section, name in rows if labels.get(name, name) is not None]
    if not kept:
        raise ModelError("`labels` leaves out every row of the table.")
    index = pd.MultiIndex.from_tuples([(section, _line(labels.get(name, name))) for section, name in kept])
    return pd.DataFrame([rows[key] for key in kept], index, columns)
