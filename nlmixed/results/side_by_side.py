"""Several fits side by side, as a journal prints them: which rows there are, and what each cell says."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.space import Role
from nlmixed.errors import ModelError, require_alpha, require_choice, require_count, require_flag, suggestion
from nlmixed.estimation.estimate import Likelihood
from nlmixed.results.typeset import RegressionTable

_FIXED = "Fixed effects"
_VARIANCES = "Variance components"
_FIT = "Fit"
_STATISTICS = ("se", "ci", "p")
_MEASURES = ("groups", "nobs", "r2", "icc", "llf", "aic", "bic", "method")
_RATIOS = {"logit": "Odds ratio", "log": "Ratio", "cloglog": "Hazard ratio"}
_STARS = (0.05, 0.01, 0.001)
_LEAST_P = 0.001  # the last of the three decimals that are shown
_LEAST_DECIMALS = 2
_MOST_DECIMALS = 6  # past which an exponent is shorter
_LARGE = 1e9  # and likewise from here on
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")  # which would break a row, or XML


class _Entry(NamedTuple):
    """One parameter of one fit, on the scale on which it is shown."""

    estimate: float
    se: float
    low: float
    high: float
    p: float
    mark: str  # why it has no standard error


@dataclass(frozen=True)
class _Style:
    show: Sequence[str]
    wide: bool
    stars: bool
    digits: int | None
    alpha: float

    @property
    def headings(self) -> list[str]:
        names = {"se": "SE", "ci": f"{100 * (1 - self.alpha):.6g}% CI", "p": "p"}
        return [names[statistic] for statistic in self.show]

    def cells(self, entry: _Entry | None, decimals: int) -> list[str]:
        """The estimate and then each statistic."""
        if entry is None:
            return [""] * (1 + len(self.show))
        estimate, se, low, high = (_number(value, decimals) for value in entry[:4])
        if self.stars:
            estimate += "*" * sum(entry.p < level for level in _STARS)
        if entry.mark and not self.show:
            estimate += f" ({entry.mark})"
        p = f"<{_LEAST_P}" if entry.p < _LEAST_P else _number(entry.p, 3)
        texts = {"se": se, "ci": low and f"[{low}, {high}]", "p": p}
        if not self.wide:
            texts["se"] = se and f"({se})"
            texts["p"] = p and (f"p < {p[1:]}" if p.startswith("<") else f"p = {p}")
        statistics = [texts[name] for name in self.show]
        if entry.mark and statistics:
            statistics[0] = f"({entry.mark})"
        return [estimate, *statistics]

    def arranged(self, cells: Sequence[str]) -> list[str]:
        """One fit's part of a row."""
        if self.wide:
            return [*cells, *[""] * (1 + len(self.show) - len(cells))]
        return ["\n".join(filter(None, cells))]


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
    style = _Style(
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

    entries = [_entries(fit, is_exp, as_variances, alpha) for fit, is_exp in zip(results, exponentiated, strict=True)]
    rows = {}
    for key in sorted(_merged(entries), key=lambda key: key[0] != _FIXED):
        row = [by_key.get(key) for by_key in entries]
        decimals = _decimals(row) if style.digits is None else style.digits
        rows[key] = [cell for entry in row for cell in style.arranged(style.cells(entry, decimals))]
    for measure in chosen:
        found = [_measure(fit, measure) for fit in results]
        for name in _merged(found):
            rows[_FIT, name] = [cell for by_name in found for cell in style.arranged([by_name.get(name, "")])]

    titles = [_estimate_title(fit, is_exp) for fit, is_exp in zip(results, exponentiated, strict=True)]
    frame = _labelled(rows, labels or {}, _columns(list(named), titles, style))
    own_notes = [notes] if isinstance(notes, str) else list(notes or ())
    explanations = _notes(named, exponentiated, style, chosen)
    return RegressionTable(
        frame, None if caption is None else _line(caption), list(map(_line, explanations + own_notes))
    )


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


# The cells


def _entries(fit: Any, is_exp: Sequence[bool], as_variances: bool, alpha: float) -> dict[tuple[str, str], _Entry]:
    """By section and name. A standard error follows a change of scale by the delta method."""
    found = {}
    intervals = fit.conf_int(alpha)
    for k, (name, role) in enumerate(zip(fit._names, fit._compiled.space.roles, strict=True)):
        values = np.array([fit.params[k], *intervals[k]])
        se = fit.bse[k]
        if role is Role.FIXED and is_exp[k]:
            with np.errstate(over="ignore"):
                values = np.exp(values)
            se = se * values[0]
        elif as_variances and role in (Role.EFFECT_SD, Role.ERROR_SD):
            se = 2 * se * values[0]
            values = values**2
            name = "var" + name.removeprefix("sd")
        entry = _Entry(values[0], se, values[1], values[2], fit.pvalues[k], fit._marks[k])
        found[_FIXED if role is Role.FIXED else _VARIANCES, _row_name(fit, k, name)] = entry
    return found


def _row_name(fit: Any, k: int, name: str) -> str:
    """A curve's parameter has one row, whether or not a fit gives it covariates."""
    compiled = fit._compiled
    if k < fit.k_fe and not compiled.spec.is_linear:
        parameter = str(compiled.design.fixed[k].parameter)
        return parameter if name == f"{parameter}.Intercept" else name
    return name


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


def _decimals(row: Sequence[_Entry | None]) -> int:
    """Enough for two digits of the smallest standard error, or of an estimate that was given."""
    sizes = [abs(entry.estimate) if entry.mark == "held" else entry.se for entry in row if entry is not None]
    needed = [1 - math.floor(math.log10(size)) for size in sizes if 0 < size < math.inf]
    return max([_LEAST_DECIMALS, *needed])


def _number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ""
    is_small = decimals > _MOST_DECIMALS and 0 < abs(value) < 10.0**-_LEAST_DECIMALS
    if is_small or abs(value) >= _LARGE:
        digits = decimals + math.floor(math.log10(abs(value))) if is_small else _LEAST_DECIMALS
        return f"{value:.{max(digits, 1)}e}"
    return f"{value:z.{decimals}f}"


def _measure(fit: Any, measure: str) -> dict[str, str]:
    """The rows that this fit has for it."""
    if measure == "groups":
        return {f"Groups: {name}": f"{count:,}" for name, count in fit.n_groups.items()}
    if measure == "nobs":
        return {"Observations": f"{fit.nobs:,}"}
    if measure == "method":
        return {"Method": _method(fit) + ("" if fit.converged else ", not converged")}
    if measure in ("r2", "icc"):
        with suppress(ModelError):  # the cell of a fit for which it is not defined stays empty
            return _shares(fit, measure)
        return {}
    title = {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}[measure]
    return {title: _number(getattr(fit, measure), 1)} if _has_maximum(fit) else {}


def _has_maximum(fit: Any) -> bool:
    """Whether its likelihood is one by which to compare it."""
    return bool(fit._estimate.traits.maximises and math.isfinite(fit.llf))


def _shares(fit: Any, measure: str) -> dict[str, str]:
    if measure == "icc":
        shares = {"ICC": fit.icc}
    else:
        shares = {"Marginal R²": fit.rsquared_marginal}
        if fit._compiled.design.levels:
            shares["Conditional R²"] = fit.rsquared_conditional
    found: dict[str, str] = {}
    for title, value in shares.items():
        if isinstance(value, pd.Series):
            found |= {f"{title}: {outcome}": _number(share, 3) for outcome, share in value.items()}
        else:
            found[title] = _number(value, 3)
    return found


def _method(fit: Any) -> str:
    if not fit._estimate.traits.maximises:
        return str(fit.method).upper()
    criterion = "REML" if fit.reml else "ML"
    return criterion if fit.likelihood == Likelihood.EXACT.text() else f"{criterion}, {fit.likelihood}"


# The frame and its notes


def _estimate_title(fit: Any, is_exp: Sequence[bool]) -> str:
    if not (is_exp and all(is_exp)):
        return "Estimate"
    links = {family.link for family in fit._compiled.equations.families}
    if fit._compiled.spec.is_linear and len(links) == 1:
        return _RATIOS.get(links.pop(), "exp(Estimate)")
    return "exp(Estimate)"


def _columns(names: Sequence[str], titles: Sequence[str], style: _Style) -> pd.Index:
    pairs = list(zip(names, titles, strict=True))
    if style.wide:
        return pd.MultiIndex.from_tuples([(name, part) for name, title in pairs for part in (title, *style.headings)])
    if set(titles) == {"Estimate"}:
        return pd.Index(names)
    return pd.Index([f"{name}\n{title}" for name, title in pairs])


def _labelled(rows: Mapping[tuple[str, str], list[str]], labels: Any, columns: pd.Index) -> pd.DataFrame:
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


def _notes(
    fits: Mapping[str, Any], exponentiated: Sequence[Sequence[bool]], style: _Style, measures: Sequence[str]
) -> list[str]:
    notes = []
    if not style.wide:
        sentences = {"se": "Standard errors are in parentheses.", "ci": "{} Wald intervals are in brackets."}
        coverage = f"{100 * (1 - style.alpha):.6g}%"
        notes += [sentences[name].format(coverage) for name in style.show if name in sentences]
    if style.stars:
        notes.append(", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(_STARS, 1)) + ".")
    remarks = {name: _remarks(fit, is_exp) for (name, fit), is_exp in zip(fits.items(), exponentiated, strict=True)}
    for remark in dict.fromkeys(remark for found in remarks.values() for remark in found):
        holders = [name for name, found in remarks.items() if remark in found]
        is_general = len(holders) == len(fits)
        notes.append(remark if is_general else f"In {' and '.join(holders)}, {remark[0].lower()}{remark[1:]}")
    if {"llf", "aic", "bic"} & set(measures):
        notes += _likelihood_notes([fit for fit in fits.values() if _has_maximum(fit)])
    return notes


def _remarks(fit: Any, is_exp: Sequence[bool]) -> list[str]:
    """What a reader must know about one fit."""
    remarks = [] if fit.converged else ["The fit did not converge."]
    remarks.append(f"Inference is by {fit._inference_text}.")
    if is_exp and all(is_exp):
        remarks.append("The fixed effects are exponentiated, and the variance components are not.")
    elif any(is_exp):
        owners = dict.fromkeys(c.parameter for c, flag in zip(fit._compiled.design.fixed, is_exp, strict=True) if flag)
        remarks.append(f"The fixed effects of {' and '.join(owners)} are exponentiated.")
    if fit._compiled.spec.tails.is_heavy:
        remarks.append("Under heavy tails the variance components describe scale matrices.")
    return remarks


def _likelihood_notes(fits: Sequence[Any]) -> list[str]:
    """Says when the likelihoods that stand side by side cannot be compared."""
    if len({(fit.nobs, *fit._compiled.spec.outcome_names) for fit in fits}) > 1:
        return ["Likelihoods of different responses or rows cannot be compared."]
    if len({tuple(sorted(fit.fe_params.index)) if fit.reml else None for fit in fits}) > 1:
        return ["A REML likelihood can be compared only with another that has the same fixed effects."]
    if len({fit.likelihood for fit in fits} - {Likelihood.EXACT.text()}) > 1:
        return ["The likelihoods are different approximations."]
    return []
