"""From settings to an estimate: finds the start, and runs the method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation import restricted, search, start
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.methods import METHODS
from nlmixed.estimation.nesting import Nesting


def fit(model: CompiledModel, settings: Settings, origin: tuple[Array, Array | None] | None = None) -> Estimate:
    """`origin` is an x to start from, with its spherical effects if they are known. Nothing is warned of."""
    if restricted.is_rescaled_ml(model, settings):
        return restricted.rescaled(model, fit(model, replace(settings, reml=False), origin))
    nesting, held = Nesting(model, settings.held, settings.reml), settings.held
    with np.errstate(all="ignore"):
        if origin is None:
            first = start.staged(nesting, search.read_start(model, model.spec.options.get("start")), held)
        else:
            x, u = origin
            first = start.resume(nesting, x, np.zeros(model.rows.n_effects) if u is None else u, held)
        estimate = METHODS[settings.method].fit(model, first, settings)
    estimate.options, estimate.seed = settings.options | estimate.options, settings.seed
    return estimate
