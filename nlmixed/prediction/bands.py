"""Degrees of freedom and limits for the intervals of a prediction."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.rows import Rows
from nlmixed.design.selection import complete
from nlmixed.design.table import Table
from nlmixed.errors import listing
from nlmixed.formula.expression import ONE
from nlmixed.inference import wald
from nlmixed.inference.satterthwaite import degrees_of_freedom, lost_information
from nlmixed.prediction.evidence import Evidence, variance_steps
from nlmixed.prediction.predictive import Predictive

_ROUNDING = 1e-9  # so that a whole number of draws is not rounded up
_LEAST_SUBJECT_DF = 3  # since a variance near 0 takes those of a subject's own curve towards 0
STRAY = 0.1  # of the draws in one tail: so many may be undefined, and the limits still stand


class SmallSample(NamedTuple):
    """What it costs each entry that the variance parameters are estimated."""

    df: Array  # Satterthwaite's, 2 / Var(log v) for the entry's variance v
    extra_variance: Array  # twice what they add to the prediction (Kackar and Harville 1984; Prasad and Rao 1990)
    extra_factors: tuple[Array, Array] | None = None  # A and B, for which A B' is that between entries


def small_sample(
    predictive: Predictive, fitted: Evidence, free: Sequence[int], covariance: Array, of_response: bool
) -> SmallSample:
    """By the delta method from the `covariance` of x. `fitted` is the evidence behind the `free` fixed effects."""
    space = predictive.model.space
    steps = variance_steps(predictive.model, covariance)
    among_free = np.ix_(free, free)
    lost = lost_information(fitted.spread.information[among_free], covariance[among_free])

    def at(x: Array) -> Array:
        """(2, entries): the log of the variance, and the centre."""
        evidence = fitted.with_variances(x)
        fixed = np.zeros((space.n_fixed,) * 2)
        information = evidence.spread.information[among_free] + lost
        units = np.sqrt(np.abs(np.outer(information.diagonal(), information.diagonal()))) + np.finfo(float).tiny
        fixed[among_free] = np.linalg.pinv(information / units, hermitian=True) / units
        known = evidence if predictive.evidence is fitted else predictive.evidence.with_variances(x)
        moved = predictive.with_evidence(known, fixed)
        return np.array([np.log(moved.response_variance if of_response else moved.variance), moved.linearised_centre])

    with np.errstate(divide="ignore", invalid="ignore"):
        centre = at(predictive.x)
        slopes = np.zeros((2, predictive.rows.n, len(steps)))
        for j, (k, step) in enumerate(steps.items()):
            slopes[..., j] = np.nan_to_num((at(predictive.x + step) - centre) / step[k], posinf=0, neginf=0)
        weighted = slopes @ covariance[np.ix_(list(steps), list(steps))]
        of_log_variance, of_centre = np.maximum((weighted * slopes).sum(axis=2), 0)
    df = degrees_of_freedom(of_log_variance, fitted.rows.n)
    least = _LEAST_SUBJECT_DF if predictive.level else 1
    return SmallSample(np.maximum(df, least), 2 * of_centre, (2 * weighted[1], slopes[1]))


def quantiles(batches: Iterable[Array], n_entries: int, tail: float, n_draws: int) -> Array:
    """(2, entries): the quantiles that cut off `tail` at each end. Only the draws in the tails are kept."""
    count = math.ceil(tail * n_draws - _ROUNDING)
    ends = np.full((2, count, n_entries), np.inf)
    failures = np.zeros(n_entries)
    for draws in batches:
        failures += np.isnan(draws).sum(axis=0)
        for end, sign in zip(ends, (1, -1), strict=True):
            end[:] = np.partition(np.vstack([end, sign * draws]), count - 1, axis=0)[:count]
    # Where the curve is undefined for more than a stray draw, a limit would describe only a part of the population.
    return np.where(failures > STRAY * count, np.nan, ends.max(axis=1) * [[1], [-1]])


def widened(
    limits: Array, centre: Array, variance: Array, cost: SmallSample, alpha: float, drawn_alpha: float
) -> Array:
    """Limits that take the variance parameters as known and cover 1 - `drawn_alpha`, moved out as normal ones would."""
    extra = cost.extra_variance
    share = np.divide(extra, variance, out=np.zeros(len(extra)), where=(extra > 0) & (variance > 0))
    ratio = wald.quantile(alpha, cost.df) / wald.quantile(drawn_alpha, np.inf)
    return centre + (limits - centre) * np.sqrt(1 + share) * ratio


def response_needs(model: CompiledModel, rows: Rows, has_new_effects: bool) -> tuple[str | None, NDArray[np.bool_]]:
    """Why these rows' responses have no distribution, or None, and which entries lack a value that it needs."""
    equations = model.equations
    table = rows.table
    is_blank = np.zeros(rows.n, bool)
    if lack := model.spec.lack_of_distribution:
        return lack, is_blank
    strata = [part for block in model.design.blocks if block.by and has_new_effects for part in block.by.source]
    if absent := [n for n in names_in(strata) if n not in table.columns or table.is_missing(n)[rows.visit].any()]:
        return f"the random effects' covariance depends on {listing(absent)}, which some rows lack", is_blank
    for k, curve in enumerate(equations.curves()):
        terms = [term.log_sd(lambda level: ONE) for term in equations.variance_terms if term.outcome == k]
        names = names_in([curve, *terms, equations.log_sigmas.get(k, ONE)])
        if absent := [name for name in names if name not in table.columns]:
            return f"the variance depends on {listing(absent)}, which the new data lack", is_blank
        is_blank |= (rows.outcome == k) & ~complete(table, names)[rows.visit]
    if trials_of(model, rows) is None:
        return f"the new data lack {listing(names_in([equations.trials]))}, for the number of trials", is_blank
    return None, is_blank


def trials_of(model: CompiledModel, rows: Rows) -> Array | None:
    """By entry, or None if they cannot be known. cbind(k, n - k) needs only n, since k cancels."""
    trials = model.equations.trials
    table = rows.table
    if not (names := names_in([trials])):
        return np.ones(rows.n)
    found = []
    for filler in (0.0, 1.0):
        filled = {
            name: np.nan_to_num(table.numbers(name), nan=filler)
            if name in table.columns
            else np.full(table.size, filler)
            for name in names
        }
        columns = Columns(Table(filled), rows.visit)
        found.append(np.choose(rows.outcome, [columns.array(response.trials) for response in model.design.responses]))
    is_known = found[0] == found[1]
    return np.where(is_known, found[0], np.nan) if np.any(is_known & (found[0] > 0)) else None
