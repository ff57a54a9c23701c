"""What each cell of a journal's table says: an estimate with its statistics, or a measure of fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.space import Role
from nlmixed.errors import ModelError
from nlmixed.estimation.estimate import Likelihood

FIXED = "Fixed effects"
_VARIANCES = "Variance components"
STARS = (0.05, 0.01, 0.001)
_LEAST_P = 0.001  # the last of the three decimals that are shown
_LEAST_DECIMALS = 2
_MOST_DECIMALS = 6  # past which an exponent is shorter
_LARGE = 1e9  # and likewise from here on


Key = tuple[str, str]  # a row's section and name


class Entry(NamedTuple):
    """One parameter of one fit, on the scale on which it is shown."""

    estimate: float
    se: float
    low: float
    high: float
    p: float
    mark: str  # why it has no standard error


@dataclass(frozen=True)
class Style:
    show: Sequence[str]
    wide: bool
    stars: bool
    digits: int | None
    alpha: float

    @property
    def headings(self) -> list[str]:
        names = {"se": "SE", "ci": f"{100 * (1 - self.alpha):.6g}% CI", "p": "p"}
        return [names[statistic] for statistic in self.show]

    def cells(self, entry: Entry | None, decimals: int) -> list[str]:
        """The estimate and then each statistic."""
        if entry is None:
            return [""] * (1 + len(self.show))
        estimate = _number(entry.estimate, decimals)
        if self.stars:
            estimate += "*" * sum(entry.p < level for level in STARS)
        statistics = [self._statistic(name, entry, decimals) for name in self.show]
        if entry.mark and statistics:
            statistics[0] = f"({entry.mark})"
        elif entry.mark:
            estimate += f" ({entry.mark})"
        return [estimate, *statistics]

    def _statistic(self, name: str, entry: Entry, decimals: int) -> str:
        """With no column of its own, it must show what it is."""
        if name == "ci":
            low = _number(entry.low, decimals)
            return f"[{low}, {_number(entry.high, decimals)}]" if low else ""
        if name == "se":
            se = _number(entry.se, decimals)
            return f"({se})" if se and not self.wide else se
        if entry.p < _LEAST_P:
            return f"<{_LEAST_P}" if self.wide else f"p < {_LEAST_P}"
        p = _number(entry.p, 3)
        return f"p = {p}" if p and not self.wide else p

    def arranged(self, cells: Sequence[str]) -> list[str]:
        """One fit's part of a row."""
        if self.wide:
            return [*cells, *[""] * (1 + len(self.show) - len(cells))]
        return ["\n".join(filter(None, cells))]


def entries_of(fit: Any, is_exp: Sequence[bool], as_variances: bool, alpha: float) -> dict[Key, Entry]:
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
        entry = Entry(values[0], se, values[1], values[2], fit.pvalues[k], fit._marks[k])
        found[FIXED if role is Role.FIXED else _VARIANCES, _row_name(fit, k, name)] = entry
    return found


def _row_name(fit: Any, k: int, name: str) -> str:
    """A curve's parameter has one row, whether or not a fit gives it covariates."""
    compiled = fit._compiled
    if k < fit.k_fe and not compiled.spec.is_linear:
        parameter = str(compiled.design.fixed[k].parameter)
        return parameter if name == f"{parameter}.Intercept" else name
    return name


def decimals_for(row: Sequence[Entry | None]) -> int:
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


def measured(fit: Any, measure: str) -> dict[str, str]:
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
    return {title: _number(getattr(fit, measure), 1)} if has_maximum(fit) else {}


def has_maximum(fit: Any) -> bool:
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
