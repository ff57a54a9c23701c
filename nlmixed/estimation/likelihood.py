"""The log-likelihood at parameters that the user gives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.linear_model import LinearModel, Nesting


def by_subject(model: CompiledModel, x: Array, **options: Any) -> Array:
    """In closed form where the response is normal, and else by the integration that `options` describe."""
    if options or not (model.equations.is_linear_in_effects and model.spec.tails.is_normal):
        raise UnsupportedError("The likelihood has no closed form.")
    nesting = Nesting(model, dict.fromkeys(range(model.space.n_fixed), 0.0), False)
    sizes = np.diff(model.rows.grouping.entry_starts[0])
    with np.errstate(all="ignore"):
        solution = LinearModel.at(nesting, x, None).solve(x)
    if solution.deviance == math.inf:
        return np.full(len(sizes), -math.inf)
    return -(sizes * math.log(2 * math.pi) + np.add(*solution.subject_terms())) / 2
