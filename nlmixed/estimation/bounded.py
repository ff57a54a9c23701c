"""Bounds on the fixed effects, for any method that can hold a parameter: an active set around its runs.

A run that leaves the bounds is repeated with the first effect that crossed held on its bound. Each held effect is then
let go in turn, and stays only if no better fit lies inside. So a bound that is not met changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.checks.identifiability import UnidentifiedError
from nlmixed.estimation.ending import Ending
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.starts import search, start
from nlmixed.estimation.starts.restarts import merit
from nlmixed.estimation.starts.start import Start

Runner = Callable[[Start, Settings], Estimate]

_GAPS = (0, 1e-12, 1e-8, 1e-4)  # relative: the first at which the curve can be computed stands for the bound
_ROUNDS_BY_BOUND = 4  # of letting go: an active set seldom needs more than one for each bound

# The walk inwards from a bound.
_FIRST_STEP = 1e-3  # of the parameter's size
_GROWTH = 4  # from one step to the next
_LEVEL_GROWTH = 32  # while the likelihood has not moved: a start that stuck at the bound shows no size
_MOST_STEPS = 30
_LEVEL = 1e-3  # in log-likelihood: what two runs to one optimum differ by
_FLAT = 1e-7  # and what the whole range changes it by, if the curve does not depend on the effect

# The evidence of a better fit inside that denies convergence, if the method cannot get there.
_ROUGH_GAIN = 0.2  # in a linearised log-likelihood, whose maximum is not quite the method's fixed point
_FAR_INSIDE = 0.5  # standard errors, of a scoring step
_NOISE_ERRORS = 4  # Monte Carlo errors that a log-likelihood may be off by


def run(runner: Runner, first: Start, settings: Settings) -> Estimate:
    """What the runner gives, within the bounds."""
    space = first.solution.model.space
    if not free_places(space.bounded, settings.held):
        return runner(first, settings)
    return _ActiveSet(runner, first, settings).estimate()


def edge(model: CompiledModel, x: Array, k: int, bound: float, size: float) -> float:
    """The bound, or a value just inside if the curve or a derivative is not finite on it, as log(a) is at 0."""
    space = model.space
    inwards = 1 if bound == space.lower[k] else -1
    size = min(max(size, abs(bound)) or 1.0, space.upper[k] - space.lower[k])
    unit = 10.0 ** math.floor(math.log10(size))  # so that the value is a round number
    outputs = [model.equations.working_mean(), *model.equations.fixed_slopes]
    for gap in _GAPS:
        value = bound + inwards * gap * unit
        if np.isfinite(model.rows.evaluate(outputs, space.impose(x, {k: value}))).all():
            return value
    return bound


def scoring_step(model: CompiledModel, estimate: Estimate, k: int) -> tuple[float, float]:
    """The step that the linearised model would give an effect on its bound if it were free, and its standard error."""
    nesting = Nesting(model, {j: value for j, value in estimate.held.items() if j != k}, False)
    with suppress(ModelError):
        solution = diagnosis.solved(nesting, estimate.x, model.effects(estimate.x, estimate.u))
        if not solution.is_singular:
            row = nesting.free.index(k)
            return float(solution.step[row]), float(np.linalg.norm(solution.inverse_root[row]))
    return math.nan, math.nan


class _ActiveSet:
    """`active` is always the values at which some bounded effects are held, by place."""

    def __init__(self, runner: Runner, first: Start, settings: Settings) -> None:
        self.runner = runner
        self.first = first
        self.settings = settings
        self.model = first.solution.model
        self.space = self.model.space
        self.places = free_places(self.space.bounded, settings.held)
        self.runs: dict[frozenset[tuple[int, float]], Estimate | ModelError] = {}
        self.sizes = np.abs(first.x)  # the largest values seen
        self.edges: dict[tuple[int, float], float] = {}
        traits = settings.traits
        self.can_walk = traits.maximises and not traits.draws and search.is_needed(self.model)  # else it is convex

    def estimate(self) -> Estimate:
        free = self._run({}, None)
        is_inside = isinstance(free, Estimate) and self.space.is_within_bounds(free.x)
        if isinstance(free, Estimate) and is_inside and free.converged:
            return free
        found = self._settled({}, self.space.clipped(self.first.x))
        if found is not None:
            found = self._best_from(found)
        if isinstance(free, Estimate) and is_inside and not _replaces(found, free):
            return free  # its failure has nothing to do with the bounds
        if found is None and isinstance(free, ModelError):
            raise free
        if found is None:
            raise ModelError("The model cannot be computed on the bounds that its fit crosses. Widen `bounds`.")
        return self._flagged(found)

    def _run(self, active: Held, x: Array | None) -> Estimate | ModelError:
        """From the fixed effects of x, or else from the first start. Its variances are off any boundary."""
        key = frozenset(active.items())
        if key not in self.runs:
            held = self.settings.held | active
            try:
                origin = self.first
                if x is not None:
                    point = np.append(x[: self.space.n_fixed], origin.x[self.space.n_fixed :])
                    nesting = Nesting(self.model, held, self.settings.reml)
                    origin = replace(start.resume(nesting, point, np.zeros_like(origin.u), held), notes=origin.notes)
                self.runs[key] = found = self.runner(origin, replace(self.settings, held=held))
                for k in held.keys() & self.space.bounded:  # an extrapolated step may round it over its bound
                    found.x[k] = held[k]
            except UnidentifiedError:
                raise
            except ModelError as error:
                self.runs[key] = error
        return self.runs[key]

    def _settled(self, active: Held, x: Array) -> Estimate | None:
        """From an x within the bounds, holds more effects until a run converges within them. Else the best failure."""
        failures: list[Estimate] = []
        while True:
            found = self._run(active, x)
            reached = found.x if isinstance(found, Estimate) else x
            if isinstance(found, Estimate) and self.space.is_within_bounds(reached):
                if _replaces(found, *failures):
                    return found
                failures.append(found)
            if (blocked := self._blocked(active, x, reached)) is None:
                return max(failures, key=merit, default=None)
            k, bound, share = blocked
            self.sizes = np.maximum(self.sizes, np.abs(np.nan_to_num(reached, posinf=0, neginf=0)))
            x = self.space.clipped(x + share * np.nan_to_num(reached - x))
            x[k] = self._edge(x, k, bound)
            active = active | {k: x[k]}

    def _blocked(self, active: Held, x: Array, reached: Array) -> tuple[int, float, float] | None:
        """The effect to hold next, its bound, and the share of the way from x at which that lies.

        If a failed run crossed none, it is the bound that it closed in on most: the curve may end there.
        """
        ends = [(k, end[k]) for k in self.places if k not in active for end in (self.space.lower, self.space.upper)]
        ends = [(k, bound) for k, bound in ends if math.isfinite(bound)]
        nearest = self.space.clipped(reached)
        crossed = [(k, bound) for k, bound in ends if nearest[k] == bound != reached[k]]
        if crossed:
            shares = [float((bound - x[k]) / (reached[k] - x[k])) for k, bound in crossed]
            return *crossed[int(np.argmin(shares))], min(shares)
        if not ends:
            return None
        tiny = np.finfo(float).tiny
        gaps = [abs(reached[k] - bound) / (abs(x[k] - bound) + abs(reached[k] - bound) + tiny) for k, bound in ends]
        return *ends[int(np.argmin(gaps))], 0.0

    def _edge(self, x: Array, k: int, bound: float) -> float:
        if (k, bound) not in self.edges:
            self.edges[k, bound] = edge(self.model, x, k, bound, self.sizes[k])
        return self.edges[k, bound]

    def _active(self, estimate: Estimate) -> Held:
        return {k: estimate.held[k] for k in self.places if k in estimate.held}

    def _bound(self, k: int, value: float) -> float:
        return min(self.space.lower[k], self.space.upper[k], key=lambda bound: abs(bound - value))

    def _inwards(self, k: int, value: float) -> int:
        return 1 if self._bound(k, value) == self.space.lower[k] else -1

    def _best_from(self, estimate: Estimate) -> Estimate:
        """Lets go of one effect at a time, until none leads to a better fit."""
        visited = []
        for _ in range(_ROUNDS_BY_BOUND * len(self.places)):
            visited.append(self._active(estimate))
            is_doubtful = False
            for k in visited[-1]:
                other, leans_inwards = self._released(estimate, k)
                if other is not None and self._active(other) not in visited:
                    estimate = other
                    break
                is_doubtful |= leans_inwards
            else:
                return estimate.ended(Ending.STALLED.stop()) if is_doubtful and estimate.converged else estimate
        return estimate.ended(Ending.STALLED.stop())

    def _released(self, estimate: Estimate, k: int) -> tuple[Estimate | None, bool]:
        """The fit with effect k let go, if that is as good; and whether there is other evidence of one."""
        others = {j: value for j, value in self._active(estimate).items() if j != k}
        key = frozenset(others.items())
        inner = self._highest_inside(estimate, k) if self.can_walk else estimate
        if inner is not estimate:
            self.runs.pop(key, None)
        found = self._settled(others, inner.x)
        if self.can_walk:
            slack = _ROUGH_GAIN if estimate.kind is Likelihood.LINEARISED else _LEVEL
            leans_inwards = merit(inner) > merit(estimate) + slack
        else:
            free = self.runs[key]
            step, error = scoring_step(self.model, estimate, k)
            has_failed = isinstance(free, ModelError) or not free.converged
            leans_inwards = has_failed and step * self._inwards(k, estimate.x[k]) > _FAR_INSIDE * error
        if found is None or not found.converged:
            return None, leans_inwards
        is_worse = self.can_walk and not self.settings.reml and merit(found) < merit(estimate) - slack
        return None if is_worse else found, leans_inwards

    def _highest_inside(self, estimate: Estimate, k: int) -> Estimate:
        """Walks inwards with the effect held, until the likelihood falls. A free run could leap back over the bound."""
        active = self._active(estimate)
        lower = self.space.lower[k]
        upper = self.space.upper[k]
        size = min(max(self.sizes[k], abs(active[k])) or 1.0, upper - lower)
        step = _FIRST_STEP * size
        best = last = estimate
        for _ in range(_MOST_STEPS):
            value = active[k] + self._inwards(k, active[k]) * step
            if not lower < value < upper:
                break
            found = self._settled(active | {k: value}, self.space.impose(last.x, {k: value}))
            if found is not None:
                if merit(found) < merit(best) - _LEVEL:
                    return best
                if merit(found) > merit(best) + _LEVEL:
                    best = found
                last = found
            is_level = best is estimate and _LEVEL_GROWTH**2 * step < upper - lower
            step *= _LEVEL_GROWTH if is_level else _GROWTH
        if best is estimate and last is not estimate and abs(merit(last) - merit(best)) < _FLAT:
            estimate.ended(Ending.FLAT.stop(repr(self.space.names[k])))
        return best

    def _flagged(self, estimate: Estimate) -> Estimate:
        for k, value in self._active(estimate).items():
            bound = self._bound(k, value)
            side = "lower" if self._inwards(k, value) > 0 else "upper"
            where = "on" if value == bound else "as near as the curve can be computed to"
            estimate.boundary.append(k)
            estimate.notes.append(
                f"{self.space.names[k]} is {where} its {side} bound of {bound:g}. The fit is that with it held there, "
                "and the other standard errors take it as known. For its interval use `profile`."
            )
        return estimate


def _replaces(found: Estimate | None, *failures: Estimate) -> bool:
    """A fit on a bound is no answer if a failed run was clearly higher."""
    if found is None or not found.converged:
        return False
    return all(merit(found) > merit(failed) - _ROUGH_GAIN - _NOISE_ERRORS * failed.llf_error for failed in failures)
