"""Chooses the first start: the fixed effects of a pooled fit, searched for more widely if that fit looks wrong."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.starts import orientation, pooled, search
from nlmixed.estimation.starts.candidates import covariates
from nlmixed.estimation.starts.start import Start, from_fixed_effects

_CLEARLY_BETTER = 10.0  # in pooled deviance, which ignores that a subject's rows go together
_RIVAL_MARGIN = 0.5  # in log-likelihood, within which a few rounds cannot rank two solutions
_PREFERENCE = 2.0  # log-likelihood that an unconventional solution must gain
_PREFERENCE_BY_SUBJECT = 1.0
_APART = 0.3  # relative, in some fixed effect: more than a few rounds leave between two runs to one solution
_UNEXPLAINED = 0.3  # the share of the pooled residuals' squares that a step function must explain to raise doubt
_MOST_ROWS = 2000  # to which that function is fitted
_ROWS_BY_STEP = 8
_MOST_STEPS = 12


class _Tried(NamedTuple):
    """A start, and where a few rounds of the mixed model take it."""

    start: Start
    llf: float
    x: Array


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
    if optima.is_wide or len(optima.rivals) > 1 and search.is_useless(model, given, held):
        return _best_rival(nesting, optima.rivals, given, held)
    start = from_fixed_effects(nesting, optima.best, given, held)
    if _lacks_fit(model, start.solution.linear_model.columns[:, -1]):
        wider = search.pooled_optima(model, given, held, wide=True)
        if wider.merit < optima.merit - _CLEARLY_BETTER:
            return _best_rival(nesting, [*wider.rivals, optima.best], given, held)
    return start


def better_start(nesting: Nesting, estimate: Estimate, given: Held) -> Start | None:
    """Where the pooled search leads, if that is a clearly better fit than any near the estimate."""
    model = nesting.model
    held = estimate.held
    beta = estimate.x[: model.space.n_fixed]
    residual = model.equations.y - model.equations.mean(0)
    residuals = model.rows.evaluate([residual], estimate.x)[0]
    lacks_fit = _lacks_fit(model, residuals)
    if not lacks_fit and len(model.spec.outcomes) == 1:
        at_start = model.rows.evaluate([residual], search.flat(model, given | held))[0]
        total = search.total_squares(model.rows.values(model.equations.y))
        if search.is_good_start(at_start @ at_start, residuals @ residuals, total):
            return None
    optima = search.pooled_optima(model, given, held)
    if lacks_fit:
        optima = min(optima, search.pooled_optima(model, given, held, wide=True), key=lambda found: found.merit)
    elif optima.is_plain:
        return None
    if optima.merit < search.pooled_merit(optima.problem, beta, held) - _CLEARLY_BETTER:
        return _best_rival(nesting, optima.rivals, given, held)
    return None


def _lacks_fit(model: CompiledModel, residuals: Array) -> bool:
    """Whether the pooled residuals still follow one of the curve's covariates."""
    for outcome in range(len(model.spec.outcomes)):
        entries = (model.rows.outcome == outcome).nonzero()[0]
        entries = entries[:: 1 + len(entries) // _MOST_ROWS]
        n_bins = min(max(len(entries) // _ROWS_BY_STEP, 2), _MOST_STEPS)
        squares = residuals[entries] @ residuals[entries]
        bins = np.arange(len(entries)) * n_bins // len(entries)
        for covariate in covariates(model, outcome):
            if not isinstance(covariate.value, str) or model.space.q and model.rows.is_constant_within(covariate):
                continue  # a dose or a subject's own value, with which the random effects go too
            ordered = residuals[entries[model.rows.values(covariate)[entries].argsort(kind="stable")]]
            explained = (np.bincount(bins, ordered) ** 2 / np.bincount(bins)).sum()
            if explained > (_UNEXPLAINED + n_bins / len(entries)) * squares:
                return True
    return False


def _best_rival(nesting: Nesting, rivals: list[Array], given: Held, held: Held) -> Start:
    """Pooled fits that are about as good may differ a lot with random effects, as when two terms trade places."""
    model = nesting.model
    if len(rivals) == 1 or not model.equations.is_gaussian:  # a family's working likelihoods do not compare
        return from_fixed_effects(nesting, rivals[0], given, held)
    tried: list[_Tried] = []
    for beta in rivals:
        with suppress(ModelError):
            start = from_fixed_effects(nesting, beta, given, held)
            reached = linearised.rough_fit(start, held, is_only_a_start=False)
            tried.append(_Tried(start, -reached.deviance / 2, reached.x))
    if not tried:
        return from_fixed_effects(nesting, rivals[0], given, held)
    best = tried[0]
    for other in tried[1:]:
        if _standing(model, other) > _standing(model, best) + _RIVAL_MARGIN:
            best = other
    return replace(best.start, notes=list(islice(_other_solutions(model, best, tried), 1)))


def _standing(model: CompiledModel, tried: _Tried) -> float:
    """The data seldom say which of two exchangeable rates is which: only the random effects tell them apart."""
    is_usual = orientation.is_conventional(model, tried.x) and orientation.is_consistent(model, tried.x)
    return tried.llf + is_usual * (_PREFERENCE + _PREFERENCE_BY_SUBJECT * model.rows.grouping.n_subjects)


def _other_solutions(model: CompiledModel, best: _Tried, tried: list[_Tried]) -> Iterator[str]:
    p = model.space.n_fixed
    for other in sorted(tried, key=lambda one: -one.llf):
        is_apart = not np.allclose(other.x[:p], best.x[:p], rtol=_APART, atol=0)
        if is_apart and other.llf > best.llf - _RIVAL_MARGIN and model.space.is_within_bounds(other.x):
            gain = other.llf - best.llf
            fits = f"is higher by about {gain:.1f} in log-likelihood" if gain > _RIVAL_MARGIN else "fits as well"
            meaning = "".join(f" There {text}." for text in orientation.departures(model, other.x))
            yield f"Another solution {fits}.{meaning} For it give start={search.values_text(model, other.x)}."
