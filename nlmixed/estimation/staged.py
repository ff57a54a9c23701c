"""Chooses the first start: the fixed effects of a pooled fit, searched for more widely if that fit looks wrong."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation import linearised, pooled, search
from nlmixed.estimation.candidates import covariates
from nlmixed.estimation.nesting import Nesting
from nlmixed.estimation.start import Start, from_fixed_effects

_UNEXPLAINED = 0.3  # the share of the pooled residuals' squares that a step function must explain to raise doubt


def first_start(nesting: Nesting, given: Held, held: Held) -> Start:
    """`given` has the user's starting values."""
    model = nesting.model
    if model.equations.is_linear and model.equations.is_gaussian:
        return from_fixed_effects(nesting, np.zeros(model.space.n_fixed), given, held)
    if model.spec.is_linear:
        is_given = any(k in given for k in nesting.free)
        beta = search.flat(model, given) if is_given else pooled.linked_least_squares(model, held)
        return from_fixed_effects(nesting, beta, given, held)
    optima = search.pooled_optima(model, given, held)
    if optima.is_wide or len(optima.rivals) > 1 and _is_useless(model, given, held):
        return _best_rival(nesting, optima.rivals, given, held)
    start = from_fixed_effects(nesting, optima.best, given, held)
    if _lacks_fit(start) and (wider := search.pooled_optima(model, given, held, wide=True)).merit < optima.merit - 10:
        return _best_rival(nesting, [*wider.rivals, optima.best], given, held)
    return start


def _is_useless(model: CompiledModel, given: Held, held: Held) -> bool:
    """Whether the user's start fits worse than a constant, and so says nothing of which solution is meant."""
    x, target = model.space.default(), pooled.linked_response(model)
    for beta in search.as_given(model, given, held):
        x[: len(beta)] = beta
        return not np.mean((target - model.rows.evaluate([model.equations.predictor()], x)[0]) ** 2) < target.var()
    return False


def _lacks_fit(start: Start) -> bool:
    """Whether the pooled residuals still follow one of the curve's covariates."""
    model, solution = start.solution.model, start.solution
    residuals = solution.linear_model.columns[:, -1]
    for outcome in range(len(model.spec.outcomes)):
        own = np.flatnonzero(model.rows.outcome == outcome)
        own = own[:: 1 + len(own) // 2000]
        n_bins, squares = min(max(len(own) // 8, 2), 12), residuals[own] @ residuals[own]
        bins = np.arange(len(own)) * n_bins // len(own)
        for covariate in covariates(model, outcome):
            if not isinstance(covariate.value, str) or model.space.q and model.rows.is_constant_within(covariate):
                continue  # a dose or a subject's own value, with which the random effects go too
            ordered = residuals[own[np.argsort(model.rows.values(covariate)[own], kind="stable")]]
            explained = np.sum(np.bincount(bins, ordered) ** 2 / np.bincount(bins))
            if explained > (_UNEXPLAINED + n_bins / len(own)) * squares:
                return True
    return False


def _best_rival(nesting: Nesting, rivals: list[Array], given: Held, held: Held) -> Start:
    """Pooled fits that are about as good may differ a lot with random effects, as when two terms trade places."""
    model = nesting.model
    if len(rivals) == 1 or not model.equations.is_gaussian:  # a family's working likelihoods do not compare
        return from_fixed_effects(nesting, rivals[0], given, held)
    best, highest = None, -math.inf
    for beta in rivals:
        with suppress(ModelError):
            start = from_fixed_effects(nesting, beta, given, held)
            if (llf := linearised.rough_fit(model, start, held)[0]) > highest + 0.5:
                best, highest = start, llf
    return best or from_fixed_effects(nesting, rivals[0], given, held)
