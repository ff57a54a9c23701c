"""The fixed effects whose sandwich standard errors are too small, because one subject nearly decides them.

The fit passes close to such a subject, so its score is near 0 and hides its variance. If subject i has the share h_i of
an estimate's variance, the sandwich sees on average at most the share 1 - sum(h_i^2) of that variance.
"""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.checks.information import linearised_model
from nlmixed.estimation.estimate import Estimate

_LEAST_SEEN = 2 / 3  # of a variance: with less, a 95% interval covers under 89%


def dominated(model: CompiledModel, estimate: Estimate) -> list[int]:
    """Their places. None is named where the linearised model does not have the fit's information."""
    if estimate.traits.is_two_stage or model.equations.is_scored:
        return []
    solution = linearised_model(model, estimate).solve(estimate.x)
    if solution is None or solution.is_singular:
        return []

    def distances(step: Array) -> Array:
        return solution.with_step(solution.step + step).subject_terms()[1]

    centre = solution.subject_terms()[1]
    n_subjects = len(centre)
    covariance = solution.inverse_root @ solution.inverse_root.T
    found = []
    for place, step in zip(solution.free, covariance / np.sqrt(covariance.diagonal())[:, None], strict=True):
        shares = (distances(step) + distances(-step)) / 2 - centre  # step' X_i' V_i^-1 X_i step
        seen = (1 - shares @ shares) * n_subjects / (n_subjects - 1)  # with the sandwich's own factor
        if seen < _LEAST_SEEN:
            found.append(place)
    return found
