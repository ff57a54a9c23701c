"""A logarithm or a logit whose likelihood rises all the way to infinity, as when a clearance is 0 or an Emax is 1.

That is an estimate on the end of its range, like a variance of 0, and the other estimates and their errors are sound.
But Newton's method would follow it for twenty steps, to where nothing is determined. So it is held once little is
left to gain. Out there the deviance falls as exp(-|x|), so its slope is also its curvature and the gain that is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.estimation.estimate import Estimate, History
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.moderation import log_units

# In the logarithm's own unit.
_NEGLIGIBLE = 2e-3  # a slope of the deviance, and the root of the sum of the subjects' squared ones
_STILL_NEGLIGIBLE = 1e-2  # the slope once the other parameters have settled
_FURTHER = 5.0  # a move that takes nearly all that is left to gain
_ROUNDING = 1e-5  # of a deviance


class OnPlateau(Exception):
    """The fixed effect at `place` is. `held` has it, and zeros for the variances of its random effects."""

    def __init__(self, model: CompiledModel, point: Integral, place: int, unit: float, history: History) -> None:
        self.history = history  # of the iterations before the point
        self.model = model
        self.point = point
        self.place = place
        self.unit = unit
        self.outwards = -math.copysign(1, point.score[place])
        self.held: Held = {place: float(point.x[place])} | dict.fromkeys(_variance_places(model, place), 0.0)

    def _slope(self, estimate: Estimate) -> float:
        """The deviance's fall, outwards."""
        assert estimate.scores is not None
        return 2 * self.outwards * float(estimate.scores[:, self.place].sum()) / self.unit

    def is_confirmed_by(self, estimate: Estimate) -> bool:
        """By the fit with it `held`."""
        return estimate.converged and 0 < self._slope(estimate) < _STILL_NEGLIGIBLE

    def reported(self, estimate: Estimate) -> Estimate:
        """That fit, as one in which these were estimated."""
        name = self.model.space.names[self.place]
        estimate.covariance[self.place, self.place] = 2 / (self._slope(estimate) * self.unit**2)
        estimate.held = {k: value for k, value in estimate.held.items() if k not in self.held}
        estimate.history = [*self.history, *estimate.history]
        estimate.boundary += [k for k in self.held if k != self.place]
        without = ", and drop its random effect" if len(self.held) > 1 else ""
        estimate.warn(
            f"{name!r} has no finite estimate: the likelihood rises, by under "
            f"{_STILL_NEGLIGIBLE / 2:g} more, as it goes on to {'' if self.outwards > 0 else 'minus '}infinity. Its "
            "value, test and interval mean nothing, but the others are sound. Write that limit into the "
            f"model{without}."
        )
        return estimate


class PlateauWatch:
    """Over those of the `free` fixed effects that are each a whole logarithm."""

    def __init__(self, model: CompiledModel, free: list[int]) -> None:
        self.model = model
        self.history: History = []
        units = log_units(model, model.design.fixed)
        parameters = [coefficient.parameter for coefficient in model.design.fixed]
        self.units = {k: units[k] for k in free if units[k] and parameters.count(parameters[k]) == 1}

    def examine(self, point: Integral, deviance_at: Callable[[Array], float]) -> None:
        """Raises `OnPlateau`. A slope that grows on the way is that of a plateau which the fit is leaving."""
        if self.history and self.history[-1][1] is point.x:  # the Hessian asks again
            return
        for place, unit in self.units.items():
            slopes = point.scores[:, place] / unit
            slope = abs(slopes.sum())
            if not slope or max(slope, math.sqrt(slopes @ slopes)) > _NEGLIGIBLE:
                continue
            x = point.x.copy()
            x[place] -= math.copysign(_FURTHER / unit, slopes.sum())
            if -_ROUNDING < point.deviance - deviance_at(x) < 2 * slope + _ROUNDING:
                raise OnPlateau(self.model, point, place, unit, self.history)
        self.history.append((-point.deviance / 2, point.x))


def _variance_places(model: CompiledModel, place: int) -> list[int]:
    """Those that are 0 if its parameter has no random effect."""
    is_kept = np.array([effect.parameter != model.design.fixed[place].parameter for effect in model.design.effects])
    places = []
    for block in model.space.covariances:
        kept = is_kept[block.span]
        whole = np.eye(len(kept)) + 1
        is_lost = (block.pattern._natural(whole * np.outer(kept, kept)) == 0) & (block.pattern._natural(whole) != 0)
        places += (block.where.start + np.flatnonzero(is_lost)).tolist()
    return places
