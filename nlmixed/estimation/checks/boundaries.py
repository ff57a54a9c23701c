"""Estimates on an end of their range: flags them, and says which term to drop."""

from __future__ import annotations

import math
from itertools import compress

import numpy as np
from scipy.linalg.lapack import dgeev

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.skewness import SkewBlock
from nlmixed.core.space import Array, CovarianceBlock, ParameterSpace, Role, ScalarBlock
from nlmixed.errors import listing
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.optimise.curvature import Curvature, block_information
from nlmixed.formula.unknown import Mask
from nlmixed.structures.correlation import CorLin
from nlmixed.structures.parameter import Parameter

_PERFECT = 1 - 1e-4  # a correlation that prints as 1
_NEGLIGIBLE = 1e-6  # a variance, against that with which one group estimates its effect
_NAMED = 3  # perfect correlations in a note
_INVOLVED = 0.1  # an effect's weight in the combination that has no variance
# Of a scalar parameter's coordinate.
_DRIFTING = 0.05  # its share in a flat direction, from which it is taken to be running off
_LEAST_LENGTH = 1e-2  # of such a direction among the scalars: one that hardly moves them says nothing of them
_HUGE_VARIANCE = 1e4
_STOPPED_SHORT = 0.02  # of an end, in standard errors, as an optimiser may
_AT_THE_END = 2e-3  # a gap that always counts as none
_NEAR_THE_END = 0.1  # the widest that can
_AT_A_CORNER = 2e-5  # relative: twice the width over which the kernel rounds one off
_SAME_SKEWNESS = 0.05  # standard errors from a boundary, within which it gains under 0.002 in log-likelihood
_FAINT_SKEWNESS = 0.2  # a correlation with the half-normal part, for a skewness of 0.008
_PLAIN_SKEWNESS = 2  # standard errors from 0, from which the singular information there no longer spoils an interval
_STEP = 1e-6  # of a difference along a direction in x
_NO_OVERDISPERSION = 50  # a negative binomial's theta


def flag(estimate: Estimate, solution: Curvature, flat: Array) -> None:
    """`flat` has the directions in x in which the likelihood does not curve."""
    space = solution.model.space
    for block in space.covariances:
        information = block_information(solution.information / solution.multiplier**2, block)
        is_zero = block.matrix(estimate.x).diagonal() * information.diagonal() < _NEGLIGIBLE
        if is_zero.any():
            _flag_variances(estimate, block, is_zero)
        _flag_correlations(estimate, space, block, information, ~is_zero)
    _flag_scalars(solution.model, estimate, flat)
    flag_corner(solution.model, estimate)
    if space.skew:
        _flag_skewness(space, space.skew, estimate, flat)


def cornered_range(model: CompiledModel) -> ScalarBlock | None:
    """The block that begins with corLin's range, in which the likelihood has a corner at each observed distance."""
    serial = model.spec.serial
    return model.correlation.within if serial and isinstance(serial.structure, CorLin) else None


def flag_corner(model: CompiledModel, estimate: Estimate) -> None:
    """At a corner the curvature says nothing."""
    if (within := cornered_range(model)) is None:
        return
    place = within.where.start
    gaps = np.abs(model.correlated.distances / within.working(estimate.x)[0] - 1)
    if place not in (*estimate.held, *estimate.boundary) and gaps.min(initial=1) < _AT_A_CORNER:
        estimate.boundary.append(place)
        estimate.notes.append(
            f"The likelihood has a corner at this {within.names[0]}, an observed distance. It has no standard error."
        )


def _flag_variances(estimate: Estimate, block: CovarianceBlock, is_zero: Mask) -> None:
    """Sets those of some effects to 0, and flags the parameters that vanish with them."""
    probe = (np.eye(len(is_zero)) + 1) * np.outer(~is_zero, ~is_zero)  # it has no zeros but in their rows and columns
    vanishing = block.where.start + np.flatnonzero(block.pattern._natural(probe) == 0)
    if not block.own(estimate.held):
        estimate.x[block.where] *= np.abs(block.basis[:, ~is_zero]).sum(axis=(1, 2)) > 0
    if flagged := [k for k in vanishing.tolist() if k not in estimate.held]:
        effects = listing([name for name, zero in zip(block.effects, is_zero, strict=True) if zero])
        estimate.notes.append(f"The variance of {effects} by {block.group} is 0. Dropping it leaves the fit unchanged.")
        estimate.boundary += flagged


def _flag_correlations(
    estimate: Estimate, space: ParameterSpace, block: CovarianceBlock, information: Array, is_kept: Mask
) -> None:
    """Among the effects that keep a variance."""
    first = block.where.start
    places = range(first, block.where.stop)
    known = {*estimate.held, *estimate.boundary}
    correlations = [k for k in places if space.roles[k] is Role.EFFECT_CORRELATION and k not in known]
    d = block.matrix(estimate.x)
    if not correlations or not _is_singular(d, information, is_kept):
        return
    values = block.natural(estimate.x)
    extreme = [k for k in correlations if abs(values[k - first]) > _PERFECT]
    is_compound = len(places) == 2  # one sd and one correlation, whose lower end is above -1
    estimate.boundary += extreme or (correlations if is_compound else [])
    named = [(space.names[k], k - first) for k in extreme]
    estimate.notes.append(_singular_note(block, d, information, is_kept, named, values))


def _is_singular(d: Array, information: Array, is_kept: Mask) -> bool:
    """Whether some combination of the kept effects has a negligible variance."""
    product = d @ information if is_kept.all() else d[is_kept][:, is_kept] @ information[is_kept][:, is_kept]
    return bool(dgeev(product, compute_vl=False, compute_vr=False)[0].min() < _NEGLIGIBLE)


def _singular_note(
    block: CovarianceBlock, d: Array, information: Array, is_kept: Mask, extreme: list[tuple[str, int]], values: Array
) -> str:
    """It names the weakest of the effects that are tied. Each pair with a correlation of 1 must lose a member."""
    kept = np.flatnonzero(is_kept)
    sd = np.sqrt(d.diagonal()[kept])
    correlation = d[np.ix_(kept, kept)] / np.outer(sd, sd)
    shares = (d.diagonal() * information.diagonal())[kept]
    if extreme:
        is_tied = np.abs(correlation) > _PERFECT
        rank = np.argsort(np.argsort(shares))
        dropped = [k for k in range(len(kept)) if np.any(is_tied[k] & (rank > rank[k]))] or [int(np.argmin(shares))]
        problem = " and ".join(f"{name} is {values[k]:+.0f}" for name, k in extreme[:_NAMED])
        problem += f", as are {len(extreme) - _NAMED} more" if len(extreme) > _NAMED else ""
    else:
        is_involved = np.abs(np.linalg.eigh(correlation)[1][:, 0]) > _INVOLVED
        dropped = [int(np.argmin(np.where(is_involved, shares, np.inf)))]
        problem = f"The covariance matrix by {block.group} is singular"
    effects = " and ".join(repr(block.effects[kept[k]]) for k in dropped)
    return f"{problem}, on the boundary. Consider dropping {effects}, or using pdDiag."


def _flag_scalars(model: CompiledModel, estimate: Estimate, flat: Array) -> None:
    space = model.space
    x = estimate.x
    is_drifting = estimate.covariance.diagonal() > _HUGE_VARIANCE
    if flat.shape[1]:
        lengths = np.linalg.norm(flat[space.theta.stop :], axis=0)
        is_drifting |= np.abs(flat / np.maximum(lengths, _LEAST_LENGTH)).max(axis=1) > _DRIFTING
    for block in space.scalars:
        for k, parameter in enumerate(block.parameters, block.where.start):
            is_closed_end = _is_at_a_closed_end(parameter, x[k], estimate.covariance[k, k])
            if k in estimate.held or not (is_closed_end or is_drifting[k]):
                continue
            estimate.boundary.append(k)
            if is_closed_end:
                x[k] = round(x[k] / (math.pi / 2)) * math.pi / 2
            estimate.notes.append(_scalar_note(space.names[k], space.roles[k], parameter, x[k], is_closed_end))


def _is_at_a_closed_end(parameter: Parameter, coordinate: float, variance: float) -> bool:
    if parameter.ends not in ("closed", "closed-log", "mirror"):
        return False
    gap = abs(coordinate if parameter.ends == "mirror" else math.sin(2 * coordinate))
    reach = _STOPPED_SHORT * math.sqrt(variance) if variance > 0 else 0.0
    return gap < min(max(_AT_THE_END, reach), _NEAR_THE_END)


def _scalar_note(name: str, role: Role, parameter: Parameter, coordinate: float, is_closed_end: bool) -> str:
    value = parameter._constrain(coordinate)
    is_high = value**2 > parameter.lower * parameter.upper  # over the geometric middle of its range
    if role is Role.TAIL and (not is_high if parameter.name == "fraction" else is_high):
        return f"{name} runs off towards the normal distribution: the data show no heavy tail there."
    if role is Role.SHAPE and parameter.name == "theta" and value > _NO_OVERDISPERSION:
        return f"{name} runs off to infinity: the data show no overdispersion, and family='poisson' fits as well."
    if is_closed_end:
        return f"{name} is at the end of its range. Holding it there leaves the fit unchanged."
    return f"The likelihood is flat in {name}, which has run towards a limit. A simpler structure fits as well."


def _flag_skewness(space: ParameterSpace, skew: SkewBlock, estimate: Estimate, flat: Array) -> None:
    """Its boundaries are 0, where the information is singular, and the infinite skewness of a lean of length 1."""
    x = estimate.x
    has_variance = skew.factor(x).any(axis=1)
    is_free = np.array([k not in estimate.held for k in skew.places])
    estimate.boundary += compress(skew.places, is_free & ~has_variance)
    is_free &= has_variance
    free = list(compress(skew.places, is_free))
    if not free:
        return
    correlations = skew.correlations(x)[is_free]
    slopes = _correlation_slopes(skew, x)[is_free]
    covariance = np.nan_to_num(estimate.covariance)
    errors = np.sqrt(np.maximum(np.einsum("ik,kl,il->i", slopes, covariance, slopes), 0))
    is_flat = np.abs(slopes @ flat).max(axis=1, initial=0) > _DRIFTING
    is_faint = np.abs(correlations) < _FAINT_SKEWNESS
    names = listing([space.names[k] for k in free])
    # Monte Carlo noise keeps an estimate just off a boundary. It is put there if the noise is all that it gains.
    reach = max(_SAME_SKEWNESS, math.sqrt(2 * estimate.llf_error))
    if np.all(is_faint & (is_flat | (np.abs(correlations) < np.maximum(_AT_THE_END, reach * errors)))):
        x[skew.where] = space.impose(x, {k: estimate.held.get(k, 0.0) for k in skew.places})[skew.where]
        note = f"The skewness is 0 for {names}, where its information is singular. The symmetric model fits as well."
    elif _is_infinitely_skewed(x[skew.where], covariance[skew.where, skew.where], reach):
        if len(free) == skew.size:  # beside a held one the chart turns at the boundary, and x has no variance across it
            x[skew.where] /= np.linalg.norm(x[skew.where])
            outwards = np.zeros(len(x))
            outwards[skew.where] = x[skew.where]
            estimate.covariance = _held_along(estimate.covariance, outwards)
        part = repr(skew.effects[0]) if skew.size == 1 else "a combination of the effects"
        note = (
            f"The skewness is at the end of its range: {part} by {skew.group} is a half distribution, with a sharp "
            "edge. Chance often gives that. Test the skewness by `anova`, and find its intervals by `profile`."
        )
    elif is_flat.any():
        note = f"The likelihood is flat in {names}: the data do not show the skewness. Try the symmetric model."
    else:
        if np.any(np.abs(correlations) < 3 * _PLAIN_SKEWNESS * errors):  # a cube has three times the relative error
            estimate.notes.append(
                "Near a skewness of 0 its standard error and interval are rough. Use `profile`, or `anova` against "
                "the symmetric model."
            )
        return
    estimate.boundary += free
    estimate.notes.append(note)


def _held_along(covariance: Array, direction: Array) -> Array:
    """Given no move that way. Just off a boundary, the other estimates still share its large uncertainty."""
    shared = np.nan_to_num(covariance) @ direction
    variance = shared @ direction
    return covariance - np.outer(shared, shared) / variance if variance > 0 else covariance


def _correlation_slopes(skew: SkewBlock, x: Array) -> Array:
    """(effects, x). An entry of the factor has the unit of its row's standard deviation."""
    units = np.ones(len(x))
    of_rows = (np.abs(skew.basis).max(axis=2) * np.linalg.norm(skew.factor(x), axis=1)).max(axis=1)
    units[skew.theta] = np.where(of_rows > 0, of_rows, 1)
    steps = np.diag(_STEP * units)
    return (skew.correlations(x + steps) - skew.correlations(x - steps)).T / (2 * _STEP * units)


def _is_infinitely_skewed(coordinates: Array, covariance: Array, reach: float) -> bool:
    """Whether the coordinates have the length 1, to within `reach` standard errors."""
    length = float(np.linalg.norm(coordinates))
    error = math.sqrt(max(float(coordinates @ covariance @ coordinates), 0)) / length if length else 0.0
    return abs(length - 1) < min(max(_AT_THE_END, reach * error), _NEAR_THE_END)
