"""Separation: responses at an end of their range that the model can predict perfectly, so no maximum exists."""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import listing
from nlmixed.estimation.ending import Ending, Stop
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ONE, ZERO, Expr, coefficient, constant, leaves, total
from nlmixed.formula.unknown import Mask
from nlmixed.structures.family import Binomial, Poisson

_WIDE = 3.0  # a predictor's standard error that raises the question
_CERTAIN = 4.0  # and a value that does: log odds for a probability of 98%
_NAMED = 8  # coefficients in a message
_ROUNDING = 1e-6  # relative, in the solution of the linear programme
_NO_ODDS = -10.0  # log odds that no data set can tell from those of a probability of 0
_NO_EXCESS = 1e-3  # a share of the variance that no data set can tell from no overdispersion
_NULL = 1e-9  # a relative singular value


def examine(model: CompiledModel, estimate: Estimate) -> Stop | None:
    """The ending, if some parameter's true estimate is infinite."""
    if model.equations.is_gaussian:
        return None
    if cause := _of_zero_part(model, estimate) or _of_overdispersion(model, estimate):
        return Ending.SEPARATED.stop(cause)
    if not (sides := _sides(model)).any():
        return None
    cause = _by_coefficients(model, estimate, _located(model), sides) or _by_groups(model, estimate, sides)
    return Ending.SEPARATED.stop(cause) if cause else None


def _located(model: CompiledModel) -> Expr:
    """The predictor, with a threshold as an ordinal outcome's intercept: all of them can move together."""
    equations = model.equations
    curves = enumerate(equations.curves())
    return equations.pick(curve - total(map(coefficient, equations.threshold_places(k)[:1])) for k, curve in curves)


def _of_zero_part(model: CompiledModel, estimate: Estimate) -> str:
    """A 0 gains as its odds rise, and any other response as they fall. A family may also explain every 0 by itself."""
    equations = model.equations
    parts = [equations.observation(k).zero for k in range(len(equations.families))]
    has_part = np.array([part is not None for part in parts])[model.rows.outcome]
    if not has_part.any():
        return ""
    log_odds = equations.pick(ZERO if part is None else part for part in parts)
    sides = np.where(model.rows.values(equations.y) == 0, 1.0, -1.0) * has_part
    if cause := _by_coefficients(model, estimate, log_odds, sides):
        return cause
    is_nil = has_part & (model.rows.evaluate([log_odds], estimate.x)[0] < _NO_ODDS)
    if is_nil.any() and _leaves_a_direction(model, log_odds, estimate, has_part & ~is_nil):
        return (
            f"the probability of an extra 0 runs off to 0 in {model.rows.rows_text(is_nil)}, where the family has "
            "enough zeros of its own. Simplify `ziformula`, or leave it out"
        )
    return ""


def _of_overdispersion(model: CompiledModel, estimate: Estimate) -> str:
    """A family's own theta stops at the end of its range, but that of `dispformula` has no end."""
    equations = model.equations
    for k, outcome in enumerate(model.spec.outcomes):
        family = outcome.family
        if outcome.dispersion is None or not family._is_discrete:
            continue
        observation = equations.observation(k)
        shapes = observation.shape, constant(family._plain_shape)
        log_variances = [family._log_variance(observation.eta, observation.response.trials, shape) for shape in shapes]
        fitted, plain = model.rows.evaluate(log_variances, estimate.x)
        entries = model.rows.outcome == k
        is_nil = entries & (fitted - plain < _NO_EXCESS)
        predictor = equations.at_level(outcome.dispersion, 0)
        if is_nil.any() and _leaves_a_direction(model, predictor, estimate, entries & ~is_nil):
            return (
                f"the overdispersion runs off to 0 in {model.rows.rows_text(is_nil)}, which vary no more than the "
                "family without it allows. Simplify `dispformula`, or leave it out"
            )
    return ""


def _leaves_a_direction(model: CompiledModel, predictor: Expr, estimate: Estimate, entries: Mask) -> bool:
    """Whether the predictor's free coefficients can move without changing it in these entries."""
    places = free_places(leaves([predictor], "coefficient"), estimate.held)
    if not places or not entries.any():
        return bool(places)
    columns = model.rows.evaluate(gradient(predictor, [coefficient(k) for k in places]), estimate.x, by_entry=True)
    return bool(np.linalg.matrix_rank(columns[entries] / np.abs(columns).max(axis=0)) < len(places))


def _sides(model: CompiledModel) -> Array:
    """By entry: 1 or -1 if its likelihood rises all the way as its predictor goes to that infinity, and else 0."""
    y = model.rows.values(model.equations.y)
    sides = np.zeros(model.rows.n)
    for k, family in enumerate(model.equations.families):
        entries = model.rows.outcome == k
        if isinstance(family, Binomial):
            sides[entries & (y == 0)] = -1
            sides[entries & (y == 1)] = 1
        elif isinstance(family, Poisson) and family.link == "log":
            least_count = 0 if family._has_zeros else 1
            sides[entries & (y <= least_count)] = -1
        response = model.design.responses[k]
        ends = response.ends
        if response.categories:
            sides[entries & (y == response.scores[0])] = -1
            sides[entries & (y == response.scores[-1])] = 1
        elif model.spec.outcomes[k].censoring:
            side = ends.is_right(response.y) - ends.is_left(response.y) + ends.is_between
            sides[entries] = model.rows.values(side)[entries]
    return sides


def _by_coefficients(model: CompiledModel, estimate: Estimate, curve: Expr, sides: Array) -> str:
    places = free_places(range(model.space.n_fixed), estimate.held)
    slopes = dict(zip(places, gradient(curve, [coefficient(k) for k in places]), strict=True))
    if not (places := [k for k in places if slopes[k].is_data and slopes[k] is not ZERO]):
        return ""
    values = model.rows.evaluate([*(slopes[k] for k in places), curve], estimate.x, by_entry=True)
    columns = values[:, :-1]
    predictor = values[:, -1]
    variances = np.einsum("np,np->n", columns @ estimate.covariance[np.ix_(places, places)], columns)
    if estimate.converged and variances.max() < _WIDE**2 and (sides * predictor).max() < _CERTAIN:
        return ""
    columns /= np.abs(columns).max(axis=0) + np.finfo(float).tiny
    if (direction := _escape(columns, sides)) is None:
        return ""
    margins = sides * (columns @ direction)
    names = [model.space.names[k] for k, share in zip(places, np.abs(direction), strict=True) if share > _ROUNDING]
    return (
        f"the responses in {model.rows.rows_text(margins > _ROUNDING * margins.max())} are predicted perfectly as "
        f"{listing(names, _NAMED)} {'runs' if len(names) == 1 else 'run'} off to infinity. Drop the term, merge "
        "levels, or use `sample` with informative priors"
    )


def _escape(columns: Array, sides: Array) -> Array | None:
    """The sparsest direction that takes some rows towards their side and no row away from its response."""
    from scipy.optimize import linprog

    p = columns.shape[1]
    fixed = triangle(columns[sides == 0]) if not sides.all() else np.zeros((1, p))
    _, values, vectors = np.linalg.svd(fixed, full_matrices=False)
    fixed = vectors[values > _NULL * values[0]]
    if len(fixed) == p:
        return None
    signed = np.unique(columns[sides != 0] * sides[sides != 0, None], axis=0)
    rising = np.vstack([signed, signed.sum(axis=0)])
    found = linprog(
        np.ones(2 * p),
        np.hstack([-rising, rising]),
        np.append(np.zeros(len(signed)), -1),
        np.hstack([fixed, -fixed]) if len(fixed) else None,
        np.zeros(len(fixed)) if len(fixed) else None,
    )
    if not found.success:
        return None
    direction = found.x[:p] - found.x[p:]
    return direction / np.abs(direction).max()


def _by_groups(model: CompiledModel, estimate: Estimate, sides: Array) -> str:
    """Binary responses that never differ within a group send its variance to infinity."""
    if not sides.all() or len(model.spec.outcomes) > 1:
        return ""
    for block in model.space.covariances:
        sizes = model.rows.grouping.sizes(block.level)
        totals = np.bincount(model.rows.grouping.nodes(block.level), sides, len(sizes))
        is_constant = sizes.max() > 1 and np.array_equal(np.abs(totals), sizes)
        has_intercept = any(effect.column is ONE for effect in model.design.effects[block.span])
        if is_constant and has_intercept and not block.own(estimate.held):
            return (
                f"the response never varies within a {block.group}, so the variance by {block.group} runs off to "
                f"infinity. Analyse one row for each {block.group}"
            )
    return ""


def lone_trials(model: CompiledModel, estimate: Estimate) -> str:
    """A warning of a random effect for each single trial, or nothing. Such a response cannot be overdispersed."""
    if not model.space.q or not all(isinstance(family, Binomial) for family in model.equations.families):
        return ""
    counts = model.rows.grouping.counts
    block = max(reversed(model.space.covariances), key=lambda block: counts[block.level])
    is_related = model.is_crossed and model.rows.order.relations[block.level]
    is_lone = counts[block.level] == model.rows.n and np.all(model.rows.values(model.equations.trials) == 1)
    if not is_lone or is_related or len(block.own(estimate.held)) == len(block.basis):
        return ""
    return (
        f"Each {block.group} has one binary response, so only the shape of the link tells the variance by "
        f"{block.group} from the size of the fixed effects. Drop that random effect."
    )
