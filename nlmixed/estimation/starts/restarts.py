"""Other starts, for a fit that failed and for `n_starts`, and the distinct optima that they lead to."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.starts import search, start
from nlmixed.estimation.starts.candidates import MOVED_SHARE
from nlmixed.estimation.starts.start import Start
from nlmixed.structures.correlation import CorLin, CorSpher

_PATIENCE = 30  # starts in a row at which the model cannot be computed
_POOLED_OPTIMA = 5  # beside the best
_SAME_START = 0.02  # relative
_SHAKE = 0.7  # the sd of a move in a scalar's coordinate
_SHAKE_IN_RANGE = 0.3  # one with two ends spans only pi / 2
_CLIMB_STEPS = 4  # enough to rank the peaks
_CLIMB_TOL = 0.05
_HIGHER_PEAK = 0.1  # in deviance
# Two runs to one optimum.
_LEVEL = 0.005  # in log-likelihood
_NOISE_ERRORS = 4.0  # and by so many Monte Carlo errors more
_NOISE = 0.25  # with what the gap between two samples' own maxima costs
_SAME_ESTIMATE = 0.5  # in standard errors


def other_starts(nesting: Nesting, given: Held, held: Held, first: Start | None, seed: int) -> Iterator[Start]:
    """The user's own values, the optima of a wide pooled search, and then random moves from those without end."""
    model = nesting.model
    rng = np.random.default_rng(seed)
    if model.equations.is_scored:
        assert first is not None
        yield from _around(first, held, rng)
        return
    p = model.space.n_fixed
    centres = [] if first is None else [first.x[:p]]
    fresh: list[Array] = []
    if search.is_needed(model):
        if (as_given := search.as_given(model, given, held)) is not None:
            fresh.append(as_given)
        with suppress(ModelError):
            optima = search.pooled_optima(model, given, held, wide=True, seed=seed + 1)
            fresh += [optima.best, *optima.others[:_POOLED_OPTIMA]]
    for beta in fresh:
        if not any(np.allclose(beta, other, rtol=_SAME_START, atol=0) for other in centres):
            with suppress(ModelError):
                found = start.from_fixed_effects(nesting, beta, given, held)
                centres.append(beta)
                yield found
    failures = 0
    for k in count():
        if failures > _PATIENCE or not centres:
            return
        beta = centres[k // 2 % len(centres) if k % 2 else 0]  # every other move is from the first
        if not model.equations.is_linear:
            beta = beta * 2 ** (rng.uniform(-1, 1, p) * (rng.random(p) < MOVED_SHARE) / (1 + failures))
        try:
            yield _shaken(start.from_fixed_effects(nesting, beta, given, held), held, rng)
            failures = 0
        except ModelError:
            failures += 1


def _around(first: Start, held: Held, rng: np.random.Generator) -> Iterator[Start]:
    """Random moves of every parameter but the thresholds, for a model that least squares cannot search."""
    nesting = first.solution.nesting
    model = nesting.model
    p = model.space.n_fixed
    is_movable = np.ones(p, bool)
    for k in range(len(model.spec.outcomes)):
        is_movable[model.equations.threshold_places(k)] = False
    failures = 0
    while failures <= _PATIENCE:
        x = first.x.copy()
        is_moved = is_movable & (rng.random(p) < MOVED_SHARE)
        x[:p] *= 2 ** (rng.uniform(-1, 1, p) * is_moved / (1 + failures))
        try:
            yield _shaken(start.resume(nesting, model.space.clipped(x), np.zeros_like(first.u), held), held, rng)
            failures = 0
        except ModelError:
            failures += 1


def higher_peak(nesting: Nesting, estimate: Estimate, given: Held) -> Start | None:
    """A correlation that ends at its range has a peak between each two distances, and a start can mislead.

    So the model as linearised at the estimate climbs a few steps from each range of the grid.
    """
    model = nesting.model
    held = estimate.held
    serial = model.spec.serial
    if serial is None or not isinstance(serial.structure, CorLin | CorSpher):
        return None
    others = start.other_ranges(model, estimate.x, model.given_starts | given | held)
    linear_model = LinearModel.at(nesting, estimate.x, model.effects(estimate.x, estimate.u))

    def climbed(x: Array) -> Solution | None:
        if (solution := linear_model.solve(x, newton.can_profile(nesting, held))) is None:
            return None
        chart = newton.variance_chart(solution, held)
        return newton.maximise(solution, chart, _CLIMB_STEPS, _CLIMB_TOL, confirm=False).solution

    if not others or (present := climbed(estimate.x)) is None:
        return None
    best = min(filter(None, map(climbed, others)), key=lambda solution: solution.deviance, default=present)
    if best.deviance < present.deviance - _HIGHER_PEAK:
        return start.resume(nesting, best.best(), best.posterior.u, held)
    return None


def _shaken(origin: Start, held: Held, rng: np.random.Generator) -> Start:
    """With random variances, correlations and tails."""
    nesting = origin.solution.nesting
    x = origin.x.copy()
    space = nesting.model.space
    for block in space.covariances:
        q = len(block.effects)
        directions = rng.standard_normal((q, q + 2))
        sd = np.sqrt(block.matrix(x).diagonal()) * np.exp(rng.normal(0, 1, q))
        factor = directions * (sd / np.linalg.norm(directions, axis=1))[:, None]
        x[block.where] = block.pattern._project(factor @ factor.T)
    for scalars in space.scalars:
        for k, parameter in enumerate(scalars.parameters, scalars.where.start):
            x[k] += rng.normal(0, _SHAKE_IN_RANGE if parameter.ends.startswith("closed") else _SHAKE)
    return start.resume(nesting, x, np.zeros_like(origin.u), held)


def merit(estimate: Estimate) -> float:
    """A quasi family has no likelihood, and is judged by that of its working model."""
    value = estimate.history[-1][0] if math.isnan(estimate.llf) else estimate.llf
    return -math.inf if math.isnan(value) else value


def best_of(estimates: Sequence[Estimate], n_fixed: int) -> Estimate:
    """The best that converged, or else the best, with the distinct optima. Of equals, the earliest is kept."""
    groups: list[list[Estimate]] = []
    for estimate in (estimate for estimate in estimates if estimate.converged):
        group = next((group for group in groups if _is_same(group[0], estimate, n_fixed)), None)
        if group is None:
            groups.append([estimate])
        else:
            group.append(estimate)
    if not groups:
        return max(estimates, key=merit)
    highest = max((group[0] for group in groups), key=merit)
    best = next(group[0] for group in groups if _is_level(group[0], highest))
    groups.sort(key=lambda group: (group[0] is not best, -merit(group[0])))
    best.optima = [(group[0].llf, len(group), group[0].x) for group in groups]
    reached = f"{len(groups[0])} of {len(estimates)} starts reached this optimum"
    others = f", and the others found {len(groups) - 1} more (see `optima`)" if len(groups) > 1 else ""
    failed = len(estimates) - sum(map(len, groups))
    best.notes.append(f"{reached}{others}." + (f" {failed} did not converge." if failed else ""))
    return best


def _is_level(a: Estimate, b: Estimate) -> bool:
    is_random = a.kind is Likelihood.IMPORTANCE
    noise = _NOISE_ERRORS * math.hypot(a.llf_error, b.llf_error) + _NOISE if is_random else 0
    return abs(merit(a) - merit(b)) < _LEVEL + noise


def _is_same(a: Estimate, b: Estimate, n_fixed: int) -> bool:
    gaps = np.abs(a.x - b.x)[:n_fixed]
    return _is_level(a, b) and not np.any(gaps > _SAME_ESTIMATE * np.sqrt(a.covariance.diagonal()[:n_fixed]))
