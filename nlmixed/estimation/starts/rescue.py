"""The search over other starts, for a fit that failed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.starts.restarts import merit

MOST_STARTS = 4
_MARGIN = 2.0  # how far a rescue's log-likelihood may lie under that of the fit it replaces
_SAME_FAILURE = 0.1  # in log-likelihood, between two runs that stopped at one place
_REPEATS = 2  # earlier failures at the place of a new one, which show that the start is not at fault


@dataclass(frozen=True)
class State:
    failed: tuple[Estimate, ...]  # the first start's fit comes first
    found: Estimate | None = None
    repeats: int = 0


def step(state: State, other: Estimate) -> State:
    """Takes in the fit from one more start."""
    if other.converged:
        return replace(state, found=other) if merit(other) > merit(state.failed[0]) - _MARGIN else state
    repeats = sum(abs(merit(other) - merit(earlier)) < _SAME_FAILURE for earlier in state.failed)
    return replace(state, failed=(*state.failed, other), repeats=repeats)


def should_stop(state: State) -> bool:
    return state.found is not None or state.repeats >= _REPEATS


def rescued(failed: Estimate, others: Iterable[Estimate]) -> Estimate:
    """The first of the others that converges and is about as good, or else the best failure."""
    state = State((failed,))
    for other in others:
        state = step(state, other)
        if should_stop(state):
            break
    return state.found or max(state.failed, key=merit)
