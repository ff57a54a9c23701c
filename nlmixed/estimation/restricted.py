"""REML for a nonlinear curve as nlme computes it.

nlme keeps the ML fixed effects and variance ratios, multiplies all variances by N / (N - p), and reports the
linearised model's restricted likelihood there. ``reml="full"`` maximises that likelihood instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.estimation import newton
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear_model import LinearModel
from nlmixed.estimation.nesting import Nesting


def is_rescaled_ml(model: CompiledModel, settings: Settings) -> bool:
    return settings.reml and not model.equations.is_linear and "reml" not in settings.options


def rescaled(model: CompiledModel, ml: Estimate) -> Estimate:
    space, nesting = model.space, Nesting(model, ml.held, True)
    profile = newton.can_profile(nesting, ml.held)
    solution = LinearModel.at(nesting, ml.x, model.effects(ml.x, ml.u)).solve(ml.x, profile)
    multiplier = (model.rows.n / nesting.n_effective) ** 0.5 if profile else 1.0
    stretch = np.ones(space.size)
    stretch[space.theta] = multiplier
    note = "As in nlme, REML only rescales the ML variances. Use reml='full' to maximise the restricted likelihood."
    return replace(
        ml,
        x=space.scaled(ml.x, multiplier),
        u=ml.u / multiplier,
        llf=-solution.deviance / 2,
        covariance=ml.covariance * np.outer(stretch, stretch),
        reml=True,
        notes=[*ml.notes, note],
    )
