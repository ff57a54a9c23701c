"""Whether one model is a special case of another, and whether that case lies on a boundary.

Formulas do not show it: a random intercept is a compound symmetry, and a spline can span a line. So the smaller
model is set to a point with nothing special about it, and the larger is fitted to reproduce first its mean and then
its covariance. It is nested if both fits are exact.
"""

from __future__ import annotations

import numpy as np

from nlmixed.comparison.matching import (
    Fit,
    Restriction,
    matched_means,
    paired_outcomes,
    unit_of,
)
from nlmixed.comparison.nested_covariances import covariance_restriction
from nlmixed.comparison.nested_densities import density_restriction
from nlmixed.comparison.nested_tails import tail_restriction
from nlmixed.core.space import Array
from nlmixed.structures.counts import Betabinomial, Nbinom1
from nlmixed.structures.family import Binomial, NegativeBinomial, Poisson

_ON_BOUND = 1e-5  # of the predictor's range: what a fixed effect's distance from its bound may move it by
_LIMITS = ((Poisson, NegativeBinomial), (Poisson, Nbinom1), (Binomial, Betabinomial))  # at an end of the shape's range


def restriction(small: Fit, large: Fit) -> Restriction | None:
    """None if the first model is not a special case of the second."""
    if small.model.equations.is_scored or large.model.equations.is_scored:
        return density_restriction(small, large)
    if not _has_nested_families(small, large) or (tails := tail_restriction(small, large)) is None:
        return None
    means = matched_means(small, large)
    if means is None or (n_bounds := _bounds_met(small, large, means[1])) is None:
        return None
    with np.errstate(all="ignore"):
        found = covariance_restriction(small, large, *means)
    return found and Restriction(found.n_ends + tails.n_ends + n_bounds, found.is_identified and tails.is_identified)


def _bounds_met(small: Fit, large: Fit, x: Array) -> int | None:
    """How many bounds of the larger model's own the special case x lies on. None if it lies beyond one."""
    space = large.model.space
    other = small.model.space
    shared = {(other.names[k], other.lower[k], other.upper[k]) for k in small.free}
    places = [
        k for k in space.bounded if k in large.free and (space.names[k], space.lower[k], space.upper[k]) not in shared
    ]
    if not places:
        return 0
    unit = unit_of(large.predictor(x))
    reach = np.abs(large.slopes(x)).max(axis=0)[[large.free.index(k) for k in places]] / unit
    room = np.minimum(x - space.lower, space.upper - x)[places] * reach
    return None if np.any(room < -_ON_BOUND) else int(np.count_nonzero(~(room > _ON_BOUND)))


def _has_nested_families(small: Fit, large: Fit) -> bool:
    for plain, other, _ in paired_outcomes(small, large):
        a = plain.family
        b = other.family
        if a.link != b.link or type(a) is not type(b) and (type(a), type(b)) not in _LIMITS:
            return False
        if b._has_spaced_thresholds and not a._has_spaced_thresholds:
            return False
    return True
