"""The other peaks of a curve with a kink at an estimated point, such as a broken stick.

Its likelihood has a corner wherever the kink passes a value in the data, and can have a peak between each two.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.design.rows import supplied_column
from nlmixed.errors import ModelError
from nlmixed.estimation import bounded, corner, run
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.starts import start
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, leaves, substitute

_TRIAL = supplied_column("kink")  # by row, a value of the effect that moves the kink
_NEWTON_STEPS = 30  # one will do if the kink moves in proportion to its effect
_SOLVED = 1e-9  # relative, of the last step
_DIGITS = 7  # of their range, to which two corners are one
_AT_THE_ESTIMATE = 1e-5  # of that range: a trial so near is the estimate itself
_SPREAD_TRIALS = 40  # values, spread over the data
_NEAR_TRIALS = 6  # and so many more on each side of the estimate
_MOST_PEAKS = 3  # of those trials, at which the method itself is run
_PROMISING = 1.0  # in deviance: what fitting the variances anew could make up for
_HIGHER = 0.005  # in log-likelihood: more than two runs to one peak differ by
_NOISE_ERRORS = 3  # and so many of their Monte Carlo errors


class _Peak(NamedTuple):
    """A trial that is better than those on each side of it."""

    low: float
    value: float
    high: float


def on_the_highest_peak(nesting: Nesting, settings: Settings, estimate: Estimate) -> Estimate:
    """Moves each kink in turn. One with a random effect is at no single place, and is left as it is."""
    model = nesting.model
    names = set(leaves(model.spec.kinks, "parameter")) - {effect.parameter for effect in model.design.effects}
    if not (names and estimate.converged and settings.traits.maximises and estimate.method == settings.method):
        return estimate
    if model.equations.is_scored:
        estimate.notes.append("The curve has a kink, so the likelihood may have several peaks. Try other starts.")
        return estimate
    for k in nesting.free:
        if model.design.fixed[k].parameter in names:
            estimate = _moved(nesting, settings, estimate, k)
    return estimate


def _moved(nesting: Nesting, settings: Settings, estimate: Estimate, k: int) -> Estimate:
    """Runs that are free leap from gap to gap, so the peaks are compared with the effect held.

    They are compared by ML: restricted likelihoods of different designs are not comparable.
    """
    model = nesting.model
    by_ml = replace(settings, reml=False)
    fits = []
    for peak in _peaks(model, estimate, k)[: 1 if settings.traits.draws else _MOST_PEAKS]:
        if (found := _run_from(model, by_ml, estimate.x, {k: peak.value})) is not None:
            fits.append((found, peak))
    if not fits:
        return estimate
    highest, peak = max(fits, key=lambda pair: pair[0].llf)
    base = _run_from(model, by_ml, estimate.x, {k: estimate.x[k]}) if settings.reml else estimate
    if base is None or not _is_higher(highest, base):
        return estimate
    name = model.space.names[k]
    best = _run_from(model, settings, highest.x, {})
    if best is None or not peak.low <= best.x[k] <= peak.high or not settings.reml and _is_higher(highest, best):
        best = corner.between(nesting, settings, highest.x, k, peak.low, peak.high)
    if best is None:
        estimate.warn(
            f"This is a local optimum. With the curve's kink at {name} = {peak.value:.6g} the log-likelihood is higher "
            f"by {highest.llf - base.llf:.2g}: for that fit give hold={{{name!r}: {peak.value:.6g}}}."
        )
        return estimate
    best.notes.append(
        f"The likelihood has several peaks in {name}, the place of a kink. The fit first reached one at "
        f"{estimate.x[k]:.4g}, which is lower by about {highest.llf - base.llf:.2g}. Wald's interval knows of one only."
    )
    best.optima = [(best.llf, 0, best.x), *estimate.optima] if estimate.optima else []
    return best


def _is_higher(a: Estimate, b: Estimate) -> bool:
    return a.llf > b.llf + _HIGHER + _NOISE_ERRORS * (a.llf_error + b.llf_error)


def _run_from(model: CompiledModel, settings: Settings, x: Array, also_held: Held) -> Estimate | None:
    """From the fixed effects of x. None unless it converges."""
    held = settings.held | also_held
    with suppress(ModelError):
        first = start.from_fixed_effects(Nesting(model, held, settings.reml), x[: model.space.n_fixed], {}, held)
        if (estimate := bounded.run(run.plain, first, replace(settings, held=held))).converged:
            return estimate
    return None


def _peaks(model: CompiledModel, estimate: Estimate, k: int) -> list[_Peak]:
    """The highest first, by the linearised model with the estimate's own variances and weights."""
    x = estimate.x
    b = model.effects(x, estimate.u)
    nesting = Nesting(model, estimate.held | {k: x[k]}, False)
    fitted = model.fitted_columns(x, b)
    profile = newton.can_profile(nesting, estimate.held)

    def deviance(value: float) -> float:
        moved = model.space.impose(x, {k: value})
        solution = LinearModel.at(nesting, moved, b, fitted).solve(moved, profile)
        return np.inf if solution is None or solution.is_singular else solution.deviance

    values = _trials(model, x, k)
    losses = np.array([deviance(value) for value in values]) - deviance(x[k])
    peaks = []
    for j in np.argsort(losses):
        if 0 < j < len(values) - 1 and losses[j] < _PROMISING and losses[j] <= min(losses[j - 1], losses[j + 1]):
            peaks.append(_Peak(*values[j - 1 : j + 2].tolist()))
    return [peak for peak in peaks if peak.value != x[k]]


def _trials(model: CompiledModel, x: Array, k: int) -> Array:
    """Corners, the middles of the gaps between them, and the estimate, in order."""
    found = np.concatenate([_corners(model, kink, x, k) for kink in model.spec.kinks])
    found = np.clip(found, model.space.lower[k], model.space.upper[k])
    if not len(found) or not np.ptp(found):
        return np.empty(0)
    corners = found[np.unique(np.round((found - found.min()) / np.ptp(found), _DIGITS), return_index=True)[1]]
    values = np.union1d(corners, (corners[:-1] + corners[1:]) / 2)
    values = values[np.abs(values - x[k]) > _AT_THE_ESTIMATE * np.ptp(found)]
    here = np.searchsorted(values, x[k])
    nearby = values[max(here - _NEAR_TRIALS, 0) : here + _NEAR_TRIALS]
    spread = np.linspace(0, len(values) - 1, _SPREAD_TRIALS).round().astype(int)
    return np.unique([*values[spread], *nearby, x[k]])


def _corners(model: CompiledModel, kink: Expr, x: Array, k: int) -> Array:
    """The values of effect k that put the kink on a row, by Newton's method in each row."""
    sides = kink.args[0] if kink.op == "abs" else kink.args[0] - kink.args[1]
    gap = model.equations.of_population(sides)
    step = substitute(gap / gradient(gap, [coefficient(k)])[0], {coefficient(k): _TRIAL})
    values = np.full(model.rows.n, x[k])
    for _ in range(_NEWTON_STEPS):
        by_row = values if model.rows.is_entry is None else values[model.rows.grouping.entry_of_row]
        move = model.rows.evaluate([step], x, supplied={_TRIAL.value: by_row})[0]
        values = values - move
        is_moving = np.abs(move) > _SOLVED * (np.abs(values) + abs(x[k]))
        if not is_moving.any():
            break
    return values[np.isfinite(values) & ~is_moving]
