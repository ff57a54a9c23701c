"""From settings to an estimate: finds the start, and runs the method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation import restricted, search, start
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear_model import Nesting
from nlmixed.estimation.methods import METHODS


def fit(model: CompiledModel, settings: Settings, origin: tuple[Array, Array | None] | None = None) -> Estimate:
    """`origin` is an x to start from, with its spherical effects if they are known. Nothing is warned of."""
    if restricted.is_rescaled_ml(model, settings):
        return restricted.rescaled(model, fit(model, replace(settings, reml=False), origin))
    nesting, held = Nesting(model, settings.held, settings.reml), settings.held
    with np.errstate(all="ignore"):
        if origin is None:
            given = search.read_start(model, model.spec.options.get("start"))
            is_linear = model.equations.is_linear
            beta = np.zeros(model.space.n_fixed) if is_linear else search.pooled_optima(model, given, held)[0]
            first = start.from_fixed_effects(
                nesting,
                model.space.impose(np.r_[beta, model.space.default()[len(beta) :]], held)[: len(beta)],
                given,
                held,
            )
        else:
            first = start.resume(
                nesting, origin[0], np.zeros(model.rows.n_effects) if origin[1] is None else origin[1], held
            )
        estimate = METHODS[settings.method].fit(model, first, settings)
    estimate.options, estimate.seed = settings.options | estimate.options, settings.seed
    return estimate
