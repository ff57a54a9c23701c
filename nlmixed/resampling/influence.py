"""What one subject does to a fit: its deletion, and the mean-shift outlier test."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.space import Array
from nlmixed.core.variants import with_shifted_effects, with_shifted_entries
from nlmixed.design.table import Index
from nlmixed.errors import ModelError, UnsupportedError, listing, require_choice
from nlmixed.resampling.bootstrap import on_subjects, require_subjects
from nlmixed.resampling.repeat import Refitter, count_failures, repeat, require_maximised, stacked
from nlmixed.resampling.tables import Tabulated

_SHOWN = 10
_MOST_SHIFTS = 300  # each is one more fixed effect
_SPANNED = 1e-7  # a singular value of unit rows that counts as 0, as in R's qr


@dataclass(frozen=True, repr=False)
class Influence(Tabulated):
    """The fits that each leave one subject out. Each frame has a row for a subject, with NaN if its refit failed.

    Attributes
    ----------
    params : DataFrame
        The estimates without the subject.
    dfbeta : DataFrame
        The full fit's estimates less those.
    dfbetas : DataFrame
        `dfbeta` in the full fit's standard errors.
    cooks_distance : Series
        d' C^-1 d / p, for the change d in the p free fixed effects and their covariance C.
    n_failed : int
        How many refits did not converge.
    """

    params: pd.DataFrame
    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    cooks_distance: pd.Series
    n_failed: int

    def summary_frame(self) -> pd.DataFrame:
        """Cook's distance and the `dfbetas`, named as in statsmodels."""
        return pd.concat([self.cooks_distance, self.dfbetas.add_prefix("dfb_")], axis=1)

    def _table(self) -> tuple[str, pd.DataFrame]:
        shown = self.summary_frame().sort_values("cooks_d", ascending=False).head(_SHOWN)
        return f"Influence of the {len(shown)} most influential of {len(self.params)} subjects", shown.round(3)


def positions(index: pd.Index, labels: Any, option: str) -> Index:
    """Where each label is. None is all of them."""
    if labels is None:
        return np.arange(len(index))
    labels = list(labels) if pd.api.types.is_list_like(labels) and not isinstance(labels, tuple) else [labels]
    if not index.is_unique:
        raise ModelError(f"The data's index has repeated labels, so `{option}` is ambiguous. Use reset_index() first.")
    found = index.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=isinstance(index, pd.MultiIndex)))
    if not len(found) or (found < 0).any():
        unknown = [label for label, k in zip(labels, found, strict=True) if k < 0]
        raise ModelError(
            f"`{option}` takes labels such as {listing(index.tolist(), 3)}, not {listing(unknown) or '[]'}."
        )
    return pd.unique(found)


def influence(
    refit: Refitter, index: pd.Index, subjects: Any, covariance: Array, n_jobs: int | None, progress: bool
) -> Influence:
    """`covariance` is that of the reported parameters."""
    space = refit.compiled.space
    require_subjects(refit.compiled, "Leaving out a subject")
    chosen = positions(index, subjects, "subjects")
    outcomes = repeat(_without, refit, chosen.tolist(), "influence", n_jobs, progress)
    n_failed = count_failures(outcomes, "their subjects' rows are NaN")
    params = pd.DataFrame(stacked(outcomes, space.size), index[chosen], space.names)
    change = refit.reported(refit.estimate) - params
    sd = np.sqrt(covariance.diagonal())
    scaled = change / sd
    free = [k for k in range(space.n_fixed) if k not in refit.estimate.held]
    fixed = scaled.to_numpy()[:, free]
    correlation = (covariance / np.outer(sd, sd))[np.ix_(free, free)]
    cooks = np.einsum("si,si->s", fixed @ np.linalg.inv(correlation), fixed) / (len(free) or np.nan)
    return Influence(params, change, scaled, pd.Series(cooks, params.index, name="cooks_d"), n_failed)


def _without(refit: Refitter, subject: int) -> Array | str:
    return on_subjects(refit, np.delete(np.arange(refit.compiled.rows.grouping.n_subjects), subject))


def _require_shiftable(refit: Refitter, shift: str, subjects: Any, rows: Any) -> None:
    model = refit.compiled
    require_choice("shift", shift, ("errors", "effects"))
    model.equations.require_separate_rows("The mean-shift test is")
    if model.equations.is_scored:
        raise UnsupportedError(f"The mean-shift test does not take {model.equations.peculiarity}. Use get_influence().")
    if not model.space.q and not model.equations.is_gaussian:
        raise UnsupportedError(
            "A model with a family and no random effects has neither errors nor effects to shift. Use get_influence(), "
            "or look at resid_deviance."
        )
    model.require_subjects("The mean-shift test", "Look at `residuals`, or give the row a fixed effect of its own.")
    require_maximised(refit, "The mean-shift test", "Use outliers() or get_influence().")
    if rows is not None and (subjects is not None or shift == "effects"):
        raise ModelError("`rows` tests the errors of single rows. Give it without `subjects` and shift='effects'.")
    if shift == "effects" and not model.space.q:
        raise ModelError("This model has no random effects to shift. Use shift='errors'.")
    if shift == "errors" and not model.equations.is_gaussian:
        raise UnsupportedError("A model with a family or censoring has no errors to shift. Use shift='effects'.")


def mean_shift(
    refit: Refitter, index: pd.Index, subjects: Any, rows: Any, shift: str, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """Meza, Osorio and De la Cruz (2012), equations (43) and (44)."""
    model = refit.compiled
    grouping = model.rows.grouping
    _require_shiftable(refit, shift, subjects, rows)
    if rows is None:
        require_subjects(model, "The mean-shift test of a subject")
        chosen = positions(index, subjects, "subjects")
        labels = index[chosen]
        n_candidates = len(index)
        items: list[Any] = [np.arange(*grouping.entry_starts[0][i : i + 2]) for i in chosen]
    else:
        visits = np.unique(model.rows.visit)
        used = model.rows.table.frame.index[visits]
        chosen = positions(used, rows, "rows")
        labels = used[chosen]
        n_candidates = len(used)
        items = [np.flatnonzero(model.rows.visit == visits[i]) for i in chosen]
    df = np.array([len(entries) if shift == "errors" else model.design.sizes[0] for entries in items])
    if df.max() > _MOST_SHIFTS:
        raise UnsupportedError(f"A subject has over {_MOST_SHIFTS} rows to shift. Test chosen `rows`, or the effects.")

    refit = refit.by_maximum_likelihood()
    outcomes = repeat(_shifted, (refit, shift), items, "outlier test", n_jobs, progress)
    count_failures(outcomes, "their tests are NaN")
    llf, df = stacked(outcomes, 2).T
    statistic = np.maximum(2 * (llf - refit.estimate.llf), 0)
    pvalue = special.chdtrc(df, statistic)
    columns = {"statistic": statistic, "df": df, "pvalue": pvalue, "bonferroni": np.minimum(pvalue * n_candidates, 1)}
    return pd.DataFrame(columns, labels)


def _shifted(shared: tuple[Refitter, str], entries: Index) -> tuple[float, int] | str:
    """The log-likelihood with free shifts, and their number. They start where they leave nothing to explain."""
    refit, shift = shared
    model = refit.compiled
    estimate = refit.estimate
    rows = model.rows
    p = model.space.n_fixed
    subject = rows.grouping.subject_of_entry[entries[0]]
    x = refit.origin[0]
    u = refit.origin[1].copy()
    effects = slice(*rows.effect_start[subject : subject + 2])
    b = model.effects(estimate.x, estimate.u)
    unused: dict[int, float] = {}
    if shift == "effects":
        variant = with_shifted_effects(model, subject)
        places = rows.places[0][subject]
        shifts = b[places]
        u[places] = 0
        slopes = rows.evaluate(model.equations.effect_slopes[: len(places)], estimate.x, b)[:, entries]
        unused = {p + k: 0.0 for k in _dependent(slopes)}  # effects that this subject's rows cannot tell apart
    else:
        if len(entries) == np.diff(rows.grouping.entry_starts[0])[subject]:
            u[effects] = b[effects] = 0
        variant = with_shifted_entries(model, entries)
        shifts = rows.evaluate([model.equations.y - model.equations.mean()], estimate.x, b)[0, entries]
    # The shifts come after the fixed effects, and move the places of all other parameters.
    held = {k if k < p else k + len(shifts): value for k, value in estimate.held_on_request.items()} | unused
    found = refit.comparable(variant, (np.insert(x, p, shifts), u), held=held)
    return found if isinstance(found, str) else (found.llf, len(shifts) - len(unused))


def _dependent(vectors: Array) -> list[int]:
    """The rows that the earlier ones span."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    unit = vectors / np.where(lengths > 0, lengths, 1)
    ranks = [np.linalg.matrix_rank(unit[: k + 1], _SPANNED) for k in range(len(unit))]
    return np.flatnonzero(np.diff(ranks, prepend=0) == 0).tolist()
