"""Two fits set side by side, and the least squares by which the larger is made to reproduce the smaller."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import leastsq

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import coefficient
from nlmixed.specification.outcome import Outcome

Key = TypeVar("Key")

SAME_DEVIANCE = 2e-3  # in a subject's deviance: loose, since a match on a boundary is only approached
LOG_OF_NOTHING = 40  # exp(-40) is lost in rounding beside 1
_SAME_MEAN = 1e-7  # of the predictor's range: what an exact match leaves
_LEAST_SPREAD = 1e-4  # of the predictor's size: stands in for the range of a constant one
_NUDGE = (0.05, 0.1)  # standard errors, by which the estimates are moved off any coincidence
_NUDGE_OF_ZERO = 9  # a small estimate caps that error at its own size plus the error over this, so 0 moves too

# The least-squares solver
_HUGE = 1e50  # stands for a residual that is not finite, and can still be squared
_SOLVED = 1e-10  # residuals under it become 0, which ends the search at once
_FORWARD_STEP = 1e-7  # about the root of the rounding error
_MOST_EVALUATIONS = 80  # an exact match takes far fewer


class Fit(NamedTuple):
    """`order` lists the model's entries in an order that all the compared fits share."""

    model: CompiledModel
    estimate: Estimate
    order: Index

    def taken_from(self, other: Fit, values: NDArray[Any]) -> NDArray[Any]:
        """The other's values by entry, in this model's order."""
        reordered = np.empty_like(values)
        reordered[self.order] = values[other.order]
        return reordered

    @property
    def free(self) -> list[int]:
        return free_places(range(self.model.space.n_fixed), self.estimate.held_on_request)

    def held_values(self, places: Iterable[int]) -> dict[str, float | None]:
        """By name, with None for a parameter that was estimated."""
        names = self.model.space.names
        return {names[k]: self.estimate.held.get(k) for k in places}

    def predictor(self, x: Array) -> Array:
        return self.model.rows.evaluate([self.model.equations.predictor(0)], x)[0]

    def slopes(self, x: Array) -> Array:
        outputs = gradient(self.model.equations.predictor(0), [coefficient(k) for k in self.free])
        return self.model.rows.evaluate(outputs, x, by_entry=True) if outputs else np.empty((self.model.rows.n, 0))


class Restriction(NamedTuple):
    n_ends: int  # how many of the larger model's parameters can leave the special case only one way
    is_identified: bool  # whether all the others still matter there


def paired_outcomes(small: Fit, large: Fit) -> list[tuple[Outcome, Outcome, int]]:
    """The two models' outcomes that have the same responses, with the number of the larger's."""
    numbers = np.unique(np.column_stack([fit.model.rows.outcome[fit.order] for fit in (small, large)]), axis=0)
    return [(small.model.spec.outcomes[i], large.model.spec.outcomes[j], j) for i, j in numbers]


def freed(ours: Mapping[Key, float | None], theirs: Mapping[Key, float | None]) -> list[Key] | None:
    """The parameters that only the larger model estimates. None if it holds one which the smaller lets differ.

    Each model gives its held values, with None for a parameter that it estimates. One that it lacks is held at 0.
    """
    if any(theirs.get(name, 0) not in (None, ours.get(name, 0)) for name in {*ours, *theirs}):
        return None
    return [name for name, value in theirs.items() if value is None and ours.get(name, 0) is not None]


def unit_of(predictor: Array) -> float:
    return float(np.ptp(predictor) + _LEAST_SPREAD * np.abs(predictor).max()) or 1.0


def solve(residuals: Callable[[Array], Array], size: int, slopes: Callable[[Array], Array] | None = None) -> Array:
    """Levenberg-Marquardt from 0, for residuals that may reach 0."""

    def tamed(z: Array) -> Array:
        values = np.clip(np.nan_to_num(residuals(z), nan=_HUGE), -_HUGE, _HUGE)
        return values if np.abs(values).max() > _SOLVED else np.zeros_like(values)

    def differences(z: Array) -> Array:
        here = tamed(z)
        if not here.any():
            return np.zeros((len(here), size))
        return np.array([tamed(z + h) - here for h in _FORWARD_STEP * np.eye(size)]).T / _FORWARD_STEP

    if not size:
        return np.zeros(0)
    scale = {} if slopes else {"diag": np.ones(size), "factor": 1}
    with np.errstate(all="ignore"):
        return leastsq(
            tamed, np.zeros(size), Dfun=slopes or differences, full_output=True, maxfev=_MOST_EVALUATIONS, **scale
        )[0]


def matched_means(small: Fit, large: Fit) -> tuple[Array, Array] | None:
    """An x for each model, at which their predictors are the same."""
    x = small.estimate.x.copy()
    free = small.free
    spread = np.sqrt(np.nan_to_num(small.estimate.covariance.diagonal()[free]))
    spread = np.minimum(spread, np.abs(x[free]) + spread / _NUDGE_OF_ZERO)
    x[free] += np.random.default_rng(0).uniform(*_NUDGE, len(free)) * spread
    target = large.taken_from(small, small.predictor(x))
    unit = unit_of(target)

    def point(z: Array) -> Array:
        moved = large.estimate.x.copy()
        moved[large.free] += z
        return moved

    def residuals(z: Array) -> Array:
        return (large.predictor(point(z)) - target) / unit

    z = solve(residuals, len(large.free), lambda z: large.slopes(point(z)) / unit)
    return (x, point(z)) if np.abs(residuals(z)).max() < _SAME_MEAN else None
