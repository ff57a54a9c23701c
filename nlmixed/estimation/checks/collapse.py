"""Rows that the model can meet with no error at all, so that the likelihood rises without bound."""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import listing
from nlmixed.estimation.checks import idle_rows
from nlmixed.estimation.ending import Ending, Stop
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import error_scales
from nlmixed.estimation.optimise.curvature import Curvature
from nlmixed.formula.unknown import Mask

_MET = 0.01  # a residual, in its own standard deviations, that no true error would leave in every row
_COLLAPSED = 1e-4  # of a standard deviation, over that of the outcome's other rows: no real strata differ so much
_USUAL = 0.9  # the quantile of those, since most rows may have collapsed
_ALL_OUTLYING = 2.0  # the median residual in scales, which is only 1 even for Cauchy's distribution
_NEARLY_MET = 0.1  # a residual in scales, while those are still on their way to 0
_SINGULAR = 1e-4  # the least variance of a combination of the errors, over that at the correlation's own start


def examine(model: CompiledModel, estimate: Estimate) -> Stop | None:
    """The ending, if a variance has gone to 0 around such rows."""
    has_heavy_errors = model.spec.tails.is_heavy
    if not model.equations.is_gaussian or not (model.equations.variance_terms or has_heavy_errors):
        return None
    b = model.effects(estimate.x, estimate.u)
    sd = np.exp(error_scales(model, estimate.x, model.fitted_columns(estimate.x, b))[0])
    errors = np.abs(model.rows.evaluate([model.equations.y - model.equations.mean()], estimate.x, b)[0]) / sd
    cause = _by_variance_function(model, estimate.x, b, sd, errors) or _by_heavy_tails(model, errors)
    return Ending.UNBOUNDED.stop(cause) if cause else None


def has_singular_errors(model: CompiledModel, x: Array, held: Held) -> bool:
    """Whether random effects have taken over some combination of the errors. Whitening then magnifies noise.

    A correlation that decays with time can be all but singular in earnest, and does not count.
    """
    serial = model.spec.serial
    if not model.space.q or serial is None or serial.structure._is_ordered:
        return False
    places = range(len(x))[model.correlation.where]
    start = model.space.impose(model.space.default(), {k: v for k, v in held.items() if k in places})
    whiteners = [model.correlated.whitener(at, False) for at in (start, x)]
    if not all(whitener.is_valid for whitener in whiteners):
        return False
    noise = np.random.default_rng(0).standard_normal(model.rows.n)
    at_start, here = (np.square(whitener.whitened(noise)).max() for whitener in whiteners)
    return bool(at_start < _SINGULAR * here)


def _by_variance_function(model: CompiledModel, x: Array, b: Array, sd: Array, errors: Array) -> str:
    rows = model.rows
    if not sd.min() < _COLLAPSED * sd.max():
        return ""
    least = np.array([_COLLAPSED * np.quantile(sd[rows.outcome == k], _USUAL) for k in range(rows.n_outcomes)])
    least = least[rows.outcome]
    is_collapsed = sd < least
    if model.space.q:  # where random effects can take up those rows, a variance of 0 is only a boundary
        effect_sd = np.linalg.norm(model.space.factor(x), axis=2).max(axis=0)
        through_effects = effect_sd @ np.abs(rows.evaluate(model.equations.effect_slopes, x, b))
        is_collapsed &= (through_effects < least) | _outnumber_the_effects(model, is_collapsed)
    if not is_collapsed.any() or not np.all(errors[is_collapsed] <= _MET):
        return ""
    advice = "Leave those rows out, or merge their stratum with another"
    if idle_rows.are_met_exactly(model, x, b)[is_collapsed].all():
        advice = idle_rows.remedy(model, is_collapsed).rstrip(".")
    return f"the model meets {rows.rows_text(is_collapsed)} exactly and the variance there runs off to 0. {advice}"


def _outnumber_the_effects(model: CompiledModel, is_chosen: Mask) -> Mask:
    """By entry: whether its innermost group has more chosen entries than random effects."""
    nodes = model.rows.grouping.nodes(-1)
    return (np.bincount(nodes, is_chosen) > model.space.q)[nodes]


def _by_heavy_tails(model: CompiledModel, errors: Array) -> str:
    """The scale shrinks around the subjects with no error, and the tail is left to explain all the others."""
    grouping = model.rows.grouping
    if not model.spec.tails.is_heavy or not np.median(errors) > _ALL_OUTLYING:
        return ""
    is_met = grouping.sum_by_subject(np.where(errors <= _NEARLY_MET, 0.0, 1.0)) == 0
    if not is_met.any() or not grouping.names[0]:
        return ""
    return (
        f"the model meets {grouping.names[0]} {listing(grouping.index()[is_met].tolist())} with next to no error, and "
        "with heavy tails the scale runs off to 0 around them. Leave them out, or use normal errors"
    )


def constant_strata(model: CompiledModel, estimate: Estimate, curvature: Curvature) -> str:
    """A warning of the strata with their own variance in which the response never varies, or nothing."""
    equations = model.equations
    for term in equations.variance_terms if equations.is_gaussian else ():
        if term.reference is None or any(k in estimate.held for k in term.places):
            continue
        slopes = dict(zip(equations.variance_places, curvature.error_scales[1], strict=True))
        members = [slopes[k] != 0 for k in term.places]
        members.insert(term.reference, (model.rows.outcome == term.outcome) & ~np.any(members, axis=0))
        responses = [model.rows.values(equations.y)[is_member] for is_member in members]
        if names := [name for name, y in zip(term.strata, responses, strict=True) if len(y) > 1 and not np.ptp(y)]:
            return (
                f"The response never varies in the stratum {listing(names)} of {term.name}, as a baseline that was "
                "subtracted would not, so its variance means nothing. Leave those rows out."
            )
    return ""
