"""The log-likelihood at parameters that the user gives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import ModelError, suggestion
from nlmixed.estimation.integration.marginal import marginal_log_likelihood
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting

_OPTIONS = ("method", "n_points", "n_draws", "seed")


def by_subject(model: CompiledModel, x: Array, **options: Any) -> Array:
    """In closed form where the response is normal, and else by the integration that `options` describe."""
    if options or not model.is_normal:
        for option in options.keys() - _OPTIONS:
            raise ModelError(f"The likelihood has no option {option!r}. {suggestion(option, _OPTIONS)}")
        return marginal_log_likelihood(model, x, np.zeros(model.rows.n_effects), **options)[0]
    nesting = Nesting.at_given_beta(model)
    sizes = np.diff(model.rows.grouping.entry_starts[0])
    with np.errstate(all="ignore"):
        solution = LinearModel.at(nesting, x, None).solve(x)
    if solution is None:
        return np.full(len(sizes), -math.inf)
    return -(sizes * math.log(2 * math.pi) + np.add(*solution.subject_terms())) / 2
