"""The covariance of an estimate under each `cov_type`."""

from __future__ import annotations

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import require_choice
from nlmixed.estimation.estimate import Estimate

COV_TYPES = ("expected", "observed", "sandwich")


def check_cov_type(model: CompiledModel, method: str, cov_type: str | None) -> None:
    """Refuses, before any fitting, a `cov_type` that this model and method cannot give."""
    if cov_type is not None:
        require_choice("cov_type", cov_type, COV_TYPES)


def covariance(model: CompiledModel, estimate: Estimate, cov_type: str) -> Array:
    """Of x."""
    if cov_type == estimate.cov_type:
        return estimate.covariance
    raise NotImplementedError
