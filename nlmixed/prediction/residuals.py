"""Residuals of the fitted rows, and their correlation in time or space."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlmixed.core.joint import slopes_of_censoring
from nlmixed.core.observation import NO_MEAN, NOTHING
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, run_starts
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError, UnsupportedError, require_choice
from nlmixed.formula.expression import exp, select
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.joint_censoring import CensoredEvidence
from nlmixed.prediction.laws import Law, law_terms
from nlmixed.prediction.simulation import family_parameters
from nlmixed.prediction.weights import Weights
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Gaussian

KINDS = ("response", "pearson", "normalized", "deviance", "quantile")
MOST_PAIRS = 20_000_000
_LAGS_BY_DIGIT = 10  # the default is this times log10 of the longest series, as in R's acf


def residuals(evidence: Evidence, kind: str, level: int, seed: int = 0) -> Array:
    """By entry. As in nlme, a normal residual is divided by its error's standard deviation at every level."""
    kind = "normalized" if kind == "normalised" else kind
    require_choice("kind", kind, KINDS)
    model = evidence.model
    rows = evidence.rows
    x = evidence.x
    equations = evidence.model.equations
    if not equations.has_mean:
        raise UnsupportedError(NO_MEAN)
    if kind == "quantile":
        return _quantile_residuals(evidence, level, seed)
    if kind == "deviance" and not equations.is_glm:
        raise UnsupportedError(f"There are no deviance residuals with {equations.peculiarity}. Use kind='quantile'.")
    if not (equations.is_glm or equations.is_jointly_censored):
        return _moment_residuals(evidence, kind, level)
    y = evidence.expected_responses if isinstance(evidence, CensoredEvidence) else rows.values(equations.y)
    mean = rows.evaluate([equations.mean(level)], x, evidence.b)[0]
    if kind == "response":
        return y - mean
    values = (y - mean) / evidence.sd
    for k, family in enumerate(equations.families):
        if not isinstance(family, Gaussian):
            entries = rows.outcome == k
            shape = family_parameters(model, x, k)[1]
            trials = model.design.responses[k].trials
            variances = [
                family._log_variance(equations.curves(n)[k], trials, equations.shapes[k]) for n in (level, None)
            ]
            at_level, given_all = np.exp(rows.evaluate(variances, x, evidence.b)[:, entries] / 2)
            values[entries] *= given_all / at_level
            if kind == "deviance":
                deviance = family._unit_deviance(y[entries], mean[entries], rows.values(trials)[entries], shape)
                values[entries] = (
                    np.sign(values[entries]) * np.sqrt(np.maximum(deviance, 0)) * given_all / evidence.sd[entries]
                )
    return evidence.over.whitener(x).whitened(values) if kind == "normalized" else values


def _moment_residuals(evidence: Evidence, kind: str, level: int) -> Array:
    """A censored normal response counts as its expected value, given its limits and the random effects."""
    equations = evidence.model.equations
    parts = []
    for k, outcome in enumerate(equations.outcomes):
        is_normal = isinstance(outcome.family, Gaussian)
        if isinstance(outcome.family, WrittenOut) or outcome.censoring and not is_normal:
            parts.append(NOTHING)
            continue
        given_all = equations.observation(k)
        at_level = equations.observation(k, level)
        response = given_all.response
        y = response.y
        if outcome.censoring:  # a normal's mean within limits is eta + variance d log P / d eta
            slope, _ = slopes_of_censoring(given_all, equations.effects)
            y = select(response.is_censored, given_all.eta + given_all.variance * slope, y)
        variance = given_all.variance if is_normal else at_level.variance
        residual = y - at_level.mean
        parts.append(residual if kind == "response" else residual * (response.weight / variance) ** 0.5)
    if all(part is NOTHING for part in parts):
        raise UnsupportedError(f"Censored lifetimes have no {kind} residuals. Use kind='quantile'.")
    values = evidence.rows.evaluate([equations.pick(parts)], evidence.x, evidence.b)[0]
    return _decorrelated(evidence, values) if kind == "normalized" else values


def _decorrelated(evidence: Evidence, values: Array) -> Array:
    """An outcome with no residuals is correlated with no other, and keeps its NaN."""
    is_lacking = np.isnan(values)
    whitened = evidence.over.whitener(evidence.x).whitened(np.where(is_lacking, 0, values))
    return np.where(is_lacking, np.nan, whitened)


def _quantile_residuals(evidence: Evidence, level: int, seed: int) -> Array:
    model = evidence.model
    if lack := model.spec.lack_of_distribution:
        raise UnsupportedError(f"There are no quantile residuals, as {lack}. Use kind='pearson'.")
    if level < model.equations.n_levels:
        raise ModelError("Quantile residuals are those given all random effects. Leave `level` out.")
    rng = np.random.default_rng(seed)
    if isinstance(evidence, CensoredEvidence):
        return evidence.drawn_errors(rng)
    rows = evidence.rows
    uniforms = rng.random(rows.n)
    weights = _drawn_error_weights(evidence, rng)[rows.grouping.subject_of_entry]
    terms = rows.evaluate(law_terms(model), evidence.x, evidence.b)
    values = np.full(rows.n, np.nan)
    for k, outcome in enumerate(model.spec.outcomes):
        entries = rows.outcome == k
        law = Law(model, rows, k, terms, entries)
        if isinstance(outcome.family, Gaussian) and not outcome.censoring:
            errors = rows.values(model.equations.y)[entries] - law.mean
            values[entries] = errors / law.sigma * np.sqrt(weights[entries])
        elif not isinstance(outcome.family, WrittenOut):
            density = rows.evaluate([exp(law.observation.log_density)], evidence.x, evidence.b)[0]
            values[entries] = law.quantile_residuals(density[entries], uniforms[entries])
    return _decorrelated(evidence, values)


def _drawn_error_weights(evidence: Evidence, rng: np.random.Generator) -> Array:
    """By subject: those given which the errors are normal."""
    if Weights.prior(evidence.model, evidence.x).errors.is_normal:  # `weights` needs a curvature, as at a mode
        return np.ones(evidence.rows.grouping.n_subjects)
    return evidence.weights.errors.draw(rng)


def shrunken_errors(evidence: Evidence, weights: Array) -> Array:
    """By entry: residuals that would have an sd of 1 at the true random effects, or NaN where there are none.

    `weights` are the subjects' under heavy tails.
    """
    equations = evidence.model.equations
    rows = evidence.rows
    pearson = evidence.columns[:, 0] / evidence.sd * np.sqrt(weights)[rows.grouping.subject_of_entry]
    has_pearson = np.array([outcome.is_linked and not outcome.censoring for outcome in equations.outcomes])
    if has_pearson.all():
        return np.asarray(pearson)
    if equations.is_jointly_censored:  # its quantile residuals are draws, and so are not shrunk
        return np.where(has_pearson[rows.outcome], pearson, np.nan)
    return np.where(has_pearson[rows.outcome], pearson, _quantile_residuals(evidence, equations.n_levels, 0))


def _lagged(group: Index, most: int) -> Iterator[tuple[Index, Index]]:
    """The pairs of places in one group that are 1, 2, ... apart."""
    first = np.arange(len(group))
    for lag in range(1, most + 1):
        first = first[first + lag < len(group)]
        first = first[group[first] == group[first + lag]]
        yield first, first + lag


def autocorrelation(values: Array, group: Index, max_lag: int | None) -> pd.DataFrame:
    """The mean product of residuals a number of rows apart in one group, over their mean square."""
    longest = int(np.diff(run_starts(changes(group))).max())
    if max_lag is None:
        max_lag = int(_LAGS_BY_DIGIT * math.log10(longest))
    max_lag = min(max_lag, longest - 1)
    found = [(values @ values, len(values))]
    found += [(values[first] @ values[second], len(first)) for first, second in _lagged(group, max_lag)]
    sums, counts = map(np.array, zip(*found, strict=True))
    return pd.DataFrame({"acf": sums / counts / (sums[0] / counts[0]), "n_pairs": counts}).rename_axis("lag")


def variogram(
    values: Array, group: Index, coordinates: Array, norm: float, bins: int | Array, max_distance: float, robust: bool
) -> pd.DataFrame:
    """Half the mean squared difference of residuals in one group, in classes of distance."""
    sizes = np.diff(run_starts(changes(group)))
    if (n_pairs := int(sizes @ (sizes - 1)) // 2) > MOST_PAIRS:
        raise ModelError(
            f"The groups have {n_pairs:,} pairs of rows, and a variogram may have {MOST_PAIRS:,}. Use `acf`."
        )
    parts = [
        (np.linalg.norm(coordinates[first] - coordinates[second], norm, axis=1), np.abs(values[first] - values[second]))
        for first, second in _lagged(group, int(sizes.max()))
    ]
    distance, difference = map(np.concatenate, zip(*parts, strict=True))
    is_near = distance <= max_distance
    distance = distance[is_near]
    difference = difference[is_near]
    if not len(distance):
        raise DataError("No group has two rows within `max_distance`, so there is no variogram.")
    if isinstance(bins, int):
        distinct = np.unique(distance)
        edges = distinct if len(distinct) <= bins else np.unique(np.quantile(distance, np.linspace(0, 1, bins + 1)))[1:]
    else:
        edges = bins
    pairs = pd.DataFrame({"distance": distance, "term": np.sqrt(difference) if robust else difference**2})
    classes = pairs.groupby(np.searchsorted(edges, distance))
    count = classes.size()
    mean = classes["term"].mean()
    estimate = mean**4 / (0.457 + 0.494 / count) if robust else mean  # Cressie and Hawkins (1980)
    table = {"distance": classes["distance"].median(), "semivariance": estimate / 2, "n_pairs": count}
    return pd.DataFrame(table).reset_index(drop=True)
