"""The profile likelihood: the best log-likelihood with one parameter held, as a function of its value.

zeta is the signed root of twice the fall from the maximum. It is a straight line where Wald's interval is right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from nlmixed.core.space import Array, Role
from nlmixed.errors import ConvergenceWarning, ModelError, listing, require_alpha, warn
from nlmixed.estimation import bounded, restricted
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.settings import settings_of
from nlmixed.resampling.repeat import Refitter, count_failures, repeat, require_maximised
from nlmixed.resampling.tables import Tabulated, interval_frame
from nlmixed.structures.text import numbers

_RISE = 0.6  # in zeta, from one point to the next
_WIDE_GAP = 1.7 * _RISE  # in zeta: too wide to interpolate across
_LEAST_RISE = 1e-9  # keeps the next step finite where zeta did not rise
_LEFT_TOP = 0.05  # a zeta past which a level stretch is a plateau, and not the flat top
_MULTIPLIES = 1.1  # a ratio of two successive zetas that is no plateau
_LEVEL = 1e-3  # a change in the log-likelihood that counts as none
_MOST_OF_ROOM = 0.8  # of the way to the end of the range, in one step: an open end is never reached
_AT_END = 1e-9  # the relative distance at which a walk has reached that end all the same
_PRECISION = 2e-4  # in zeta at a limit, which gives about four digits
_NOISY_PRECISION = 0.05  # the same, for a Monte Carlo likelihood
_ROOT_PRECISION = 1e-12  # relative: so that the root finder adds nothing to those
_GAIN = 0.01  # how far a refit may rise above the fit by the optimiser's tolerance alone
_ROUGH_GAIN = 0.2  # the same, for a linearised or a Monte Carlo fit
_SURE_ERRORS = 4  # of the likelihood's own, which are allowed on top of those

# The walk's steps
_MOST_SCALAR_MOVE = 0.5  # in x, for the first step's size: near an end of a range the standard error there is huge
_BLIND_STEP = 0.1  # of the value: the first step where there is no standard error
_GROWTH = 3  # the most from one step to the next
_LEVEL_GROWTH = 10  # the same, after two level steps
_RETREAT = 0.4  # of a step whose refit failed
_RETREAT_FROM_END = 0.7  # the same, if it went to the end of the range, which may be the only place that fails
_PLATEAU_STEPS = 6  # level ones, after which the profile is taken never to fall further
_TOP_STEPS = 20  # the same on the flat top, since an estimate that has run off can be many orders of magnitude out
_MOST_STEPS = 45
_MOST_FAILURES = 4
_MOST_REFINEMENTS = 12


class _Point(NamedTuple):
    value: float
    llf: float
    height: float  # |zeta|
    fit: Refitter


class _Side(NamedTuple):
    """The profile on one side of the estimate, from there outwards."""

    values: Array
    llf: Array
    heights: Array
    end: float  # the limit, if the cut-off is never reached: that of the range, or NaN if refits failed
    failures: list[str]

    def limit(self, cutoff: float) -> float:
        return _crossing(self.values, self.heights, cutoff) if self.heights.max() >= cutoff else self.end


@dataclass(frozen=True, repr=False)
class Profile(Tabulated):
    """The profile likelihood of some parameters.

    Attributes
    ----------
    frame : DataFrame
        A row for each point: the `parameter`, its `value`, the best `llf` there, and `zeta`, the
        signed root of twice the fall from the maximum.
    alpha : float
        The profiles reach as far as the intervals with the coverage 1 - `alpha`.
    n_failed : int
        How many refits did not converge. They are not in `frame`.
    """

    frame: pd.DataFrame
    alpha: float
    n_failed: int
    _sides: dict[str, Sequence[_Side]] = field(default_factory=dict)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """The values that a likelihood ratio test at the level `alpha` does not reject, in the columns 0 and 1.

        A limit is the end of the parameter's range if the likelihood never falls far enough, and NaN
        if refits failed before it did.

        Parameters
        ----------
        alpha : float, optional
            One less the intervals' coverage.
        """
        if not self._sides:
            raise ModelError("A profile on a grid has no intervals. Leave `grid` out.")
        tail = require_alpha(self.alpha if alpha is None else alpha) / 2
        if tail < self.alpha / 2:
            raise ModelError(f"These profiles do not reach so far. Call profile(alpha={alpha}).")
        ends = [[side.limit(-special.ndtri(tail)) for side in sides] for sides in self._sides.values()]
        return interval_frame(ends, list(self._sides))

    def _table(self) -> tuple[str, pd.DataFrame]:
        title = f"Profile likelihood ({self.n_failed} refits failed)" if self.n_failed else "Profile likelihood"
        if not self._sides:
            return title, self.frame
        return title, self.conf_int().set_axis([f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"], axis=1)


def profile(refit: Refitter, params: Any, grid: Any, alpha: float, n_jobs: int | None, progress: bool) -> Profile:
    require_maximised(refit, "A profile", "Use conf_int() or bootstrap(kind='subject').")
    space = refit.compiled.space
    estimate = refit.estimate
    cutoff = -special.ndtri(require_alpha(alpha) / 2)
    places = _chosen_places(refit, params, grid)
    is_rescaled = restricted.is_rescaled_ml(refit.compiled, settings_of(estimate))
    needs_ml = [k for k in places if k < space.n_fixed or is_rescaled]
    bases = dict.fromkeys(places, refit) | dict.fromkeys(needs_ml, refit.by_maximum_likelihood() if needs_ml else refit)
    if grid is not None:
        return _on_grid(bases[places[0]], places[0], grid, alpha, n_jobs, progress)

    sides = repeat(_walk, (bases, cutoff), [(k, s) for k in places for s in (-1, 1)], "profile", n_jobs, progress)
    frames = []
    for k, below, above in zip(places, sides[::2], sides[1::2], strict=True):
        values = np.append(below.values[:0:-1], above.values)
        llf = np.append(below.llf[:0:-1], above.llf)
        zeta = np.append(-below.heights[:0:-1], above.heights)
        frames.append(pd.DataFrame({"parameter": space.names[k], "value": values, "llf": llf, "zeta": zeta}))
    _check_maximum(frames, [bases[k].estimate for k in places])
    outcomes = [outcome for side in sides for outcome in (*side.values[1:], *side.failures)]
    n_failed = count_failures(outcomes, "a limit that they hide is NaN")
    by_name = {space.names[k]: sides[2 * j : 2 * j + 2] for j, k in enumerate(places)}
    return Profile(pd.concat(frames, ignore_index=True), float(alpha), n_failed, dict(by_name))


def _chosen_places(refit: Refitter, params: Any, grid: Any) -> list[int]:
    space = refit.compiled.space
    estimate = refit.estimate
    free = [name for k, name in enumerate(space.names) if k not in estimate.held_on_request]
    chosen = free if params is None else params
    names = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    places = list(dict.fromkeys(space.place(name, "params") for name in names))
    if not places or grid is not None and len(places) > 1:
        where = "" if grid is None else " on this grid"
        raise ModelError(f"Name the parameter to profile{where} in `params`.")
    if grid is None and (held := [space.names[k] for k in places if k in estimate.held_on_request]):
        raise ModelError(f"{listing(held)} is held, so it has no interval. Estimate it, or give a `grid`.")
    return places


def _check_maximum(frames: list[pd.DataFrame], estimates: list[Estimate]) -> None:
    """A linearised fit is not quite the maximum of its own likelihood, and so is allowed more."""
    gains = [frame["llf"].max() - estimate.llf for frame, estimate in zip(frames, estimates, strict=True)]
    frame = frames[np.argmax(gains)]
    estimate = estimates[np.argmax(gains)]
    is_linearised = estimate.kind is Likelihood.LINEARISED
    allowed = _ROUGH_GAIN if is_linearised or estimate.seed is not None else _GAIN
    if max(gains) > _SURE_ERRORS * estimate.llf_error + allowed:
        best = frame.loc[frame["llf"].idxmax()]
        remedy = "Use method='laplace' or 'agq'" if is_linearised else "Refit from there"
        warn(
            f"At {best['parameter']} = {best['value']:.5g} the log-likelihood is {max(gains):.3g} above that of the "
            f"fit, so the intervals are too wide. {remedy}.",
            ConvergenceWarning,
        )


def _held_at(refit: Refitter, k: int, value: float) -> Estimate | str:
    space = refit.compiled.space
    held = space.read_held({space.names[j]: v for j, v in (refit.estimate.held_on_request | {k: value}).items()})
    return refit.comparable(refit.compiled, refit.origin_with(held), held=held)


def _grid_point(shared: tuple[Refitter, int], value: float) -> float | str:
    refit, k = shared
    found = _held_at(refit, k, value)
    return found if isinstance(found, str) else found.llf


def _on_grid(refit: Refitter, k: int, grid: Any, alpha: float, n_jobs: int | None, progress: bool) -> Profile:
    space = refit.compiled.space
    estimate = refit.estimate
    values = np.unique(numbers(list(grid) if pd.api.types.is_list_like(grid) else grid, "grid"))
    if not len(values):
        raise ModelError("`grid` is empty. List the values to hold the parameter at.")
    for value in values:
        space.impose(refit.start, space.read_held({space.names[k]: value}))
    outcomes = repeat(_grid_point, (refit, k), values.tolist(), "profile", n_jobs, progress)
    n_failed = count_failures(outcomes, "are left out of the profile")
    found = [(value, llf) for value, llf in zip(values, outcomes, strict=True) if not isinstance(llf, str)]
    centre, top = max(
        [(space.reported(estimate.x, estimate.held)[k], estimate.llf), *found],
        key=lambda point: point[1],
    )
    rows = [(space.names[k], v, llf, np.sign(v - centre) * math.sqrt(2 * (top - llf))) for v, llf in found]
    return Profile(pd.DataFrame(rows, columns=["parameter", "value", "llf", "zeta"]), float(alpha), n_failed)


def _crossing(values: Array, heights: Array, cutoff: float) -> float:
    """Where the profile first reaches the cut-off, by monotone cubic interpolation."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    distances = np.abs(values - values[0])
    j = int(np.argmax(heights >= cutoff))
    is_new = np.diff(distances, prepend=-1) > 0
    curve = PchipInterpolator(distances[is_new], heights[is_new] - cutoff)
    if curve(distances[j]) <= 0:
        return float(values[j])
    root = brentq(curve, distances[j - 1], distances[j], xtol=_ROOT_PRECISION * distances[j])
    return float(values[0] + np.sign(values[j] - values[0]) * root)


class _Walk:
    """Away from the estimate, in steps that each raise zeta by about the same."""

    def __init__(self, refit: Refitter, k: int, sign: int, cutoff: float) -> None:
        self.refit = refit
        self.k = k
        self.sign = sign
        space = refit.compiled.space
        estimate = refit.estimate
        self.points = [_Point(space.reported(estimate.x, estimate.held)[k], estimate.llf, 0.0, refit)]
        self.failures: list[str] = []
        self.floor = self._floor(cutoff)
        self.end = float(space.upper[k] if sign > 0 else space.lower[k])
        scalars = [p for block in space.scalars for j, p in enumerate(block.parameters, block.where.start) if j == k]
        self.reported_end = self.end
        if scalars and scalars[0].ends == "closed-log":  # only the search stops there, as at 500 degrees of freedom
            self.reported_end = 0.0 if sign < 0 else (math.inf if self.end > 1 else 1.0)
        self.is_closed = math.isfinite(self.end) and not (scalars and scalars[0].ends == "open")
        if self.is_closed and k in space.bounded:  # the curve may be undefined on the bound itself
            value = self.points[0].value
            is_met = k in estimate.on_bounds and abs(self.end - value) < abs(self._other_end() - value)
            self.end = value if is_met else bounded.edge(refit.compiled, estimate.x, k, self.end, abs(value - self.end))

    def _other_end(self) -> float:
        space = self.refit.compiled.space
        return space.lower[self.k] if self.sign > 0 else space.upper[self.k]

    def visit(self, value: float) -> _Point | None:
        inner = [p for p in self.points if self.sign * (value - p.value) > 0]
        near = (inner or self.points)[-1].fit
        found = _held_at(near, self.k, value)
        if isinstance(found, str) and self.floor == -math.inf:
            self.failures.append(found)
            return None
        if isinstance(found, str) or found.llf < self.floor:
            llf = self.floor
        else:
            llf = found.llf
            near = Refitter(near.compiled, found)
        point = _Point(value, llf, math.sqrt(2 * max(self.points[0].llf - llf, 0)), near)
        self.points.insert(len(inner) or 1, point)
        return point

    def _floor(self, cutoff: float) -> float:
        """Any correlation fits as well as the model in which one of its effects has no variance. That is a second
        peak, which a walk could miss. It is -inf unless it keeps the whole range within the interval.
        """
        space = self.refit.compiled.space
        estimate = self.refit.estimate
        found = [-math.inf]
        for block in space.covariances:
            if not block.where.start <= self.k < block.where.stop:
                continue
            for j in range(block.where.start, self.k):
                is_sd = space.roles[j] in (Role.EFFECT_SD, Role.ERROR_SD) and j not in estimate.held
                if is_sd and self.k in space.read_held({space.names[j]: 0}):
                    without = _held_at(self.refit, j, 0)
                    if not isinstance(without, str):
                        found.append(without.llf)
        return max(found) if 2 * (estimate.llf - max(found)) < cutoff**2 else -math.inf

    def first_step(self) -> float:
        space = self.refit.compiled.space
        estimate = self.refit.estimate
        if self.k in estimate.on_bounds:
            # zeta^2 = (distance / error + z)^2 - z^2, if the free estimate is z errors out
            step, error = bounded.scoring_step(self.refit.compiled, estimate, self.k)
            if error > 0:
                return math.hypot(step, _RISE * error) - abs(step)
        moves = np.diag(np.sqrt(np.clip(np.nan_to_num(estimate.covariance.diagonal()), 0, None)))
        moves[space.theta.stop :] = np.minimum(moves[space.theta.stop :], _MOST_SCALAR_MOVE)
        value = self.points[0].value
        spread = np.abs(space.natural(estimate.x + np.vstack([moves, -moves, self.refit.start - estimate.x])) - value)
        return _RISE * float(np.nanmax(spread[:, self.k])) or _BLIND_STEP * (abs(value) or 1)

    def _is_leaving_a_bound(self) -> bool:
        """The first step from one can be far too short, as at the 0 of sqrt(a). Then zeta is small, but multiplies."""
        before, last = self.points[-2:]
        return self.k in self.refit.estimate.on_bounds and last.height > _MULTIPLIES * before.height

    def _is_on_plateau(self, level_steps: int) -> bool:
        enough = _PLATEAU_STEPS if self.points[-1].height > _LEFT_TOP else _TOP_STEPS
        return level_steps >= enough and not self._is_leaving_a_bound()

    def outwards(self, cutoff: float) -> float:
        """Until zeta passes the cut-off. Returns the limit to report if it never does."""
        step = self.first_step()
        level_steps = 0
        for _ in range(_MOST_STEPS):
            last = self.points[-1]
            room = abs(self.end - last.value)
            if last.height >= cutoff or room <= _AT_END * abs(self.end) < math.inf or self._is_on_plateau(level_steps):
                return self.reported_end
            is_final = self.is_closed and step > _MOST_OF_ROOM * room
            step = room if is_final else min(step, _MOST_OF_ROOM * room)
            point = self.visit(self.end if is_final else last.value + self.sign * step)
            if point is not None:
                level_steps = level_steps + 1 if abs(point.llf - last.llf) < _LEVEL else 0
                most = _GROWTH if level_steps < 2 else _LEVEL_GROWTH
                step *= min(most, _RISE / max(point.height - last.height, _LEAST_RISE))
            elif len(self.failures) == _MOST_FAILURES:
                break
            else:
                step *= _RETREAT_FROM_END if is_final else _RETREAT
        is_level = level_steps > 1 and self.points[-1].height > _LEFT_TOP
        return self.reported_end if is_level or not self.failures else math.nan

    def refine(self, cutoff: float) -> None:
        """Fills wide gaps, and then closes in on the cut-off as far as the likelihood's own error allows."""
        estimate = self.refit.estimate
        precision = _PRECISION if estimate.seed is None else max(_NOISY_PRECISION, estimate.llf_error)
        for _ in range(_MOST_REFINEMENTS):
            values, _, heights = self.columns()
            if heights.max() < cutoff:
                return
            j = int(np.argmax(heights >= cutoff))
            rises = np.diff(heights[: j + 1])
            if rises.max() > _WIDE_GAP:
                value = values[rises.argmax() :][:2].mean()
            elif np.abs(heights[j - 1 : j + 1] - cutoff).min() > precision:
                value = _crossing(values, heights, cutoff)
            else:
                return
            if self.visit(value) is None:
                return

    def columns(self) -> Array:
        return np.array([point[:3] for point in self.points]).T


def _walk(shared: tuple[dict[int, Refitter], float], item: tuple[int, int]) -> _Side:
    bases, cutoff = shared
    k, sign = item
    walk = _Walk(bases[k], k, sign, cutoff)
    end = walk.outwards(cutoff)
    walk.refine(cutoff)
    values, llf, heights = walk.columns()
    return _Side(values, llf, heights, end, walk.failures)
