"""The results class, joined from its parts."""

from __future__ import annotations

from typing import Any

from nlmixed.estimation.estimate import Estimate
from nlmixed.results.base import ResultsBase


class NonlinearMixedLMResults(ResultsBase):
    """What `NonlinearMixedLM.fit` returns."""


def wrapped_results(model: Any, estimate: Estimate, cov_type: str | None = None) -> Any:
    return NonlinearMixedLMResults(model, estimate, cov_type)
