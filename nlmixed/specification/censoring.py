"""`censored(...)` and `Surv(...)` on the left of a formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nlmixed.formula.syntax import Syntax

_TYPES = ("right", "left", "interval2", "counting")


@dataclass(frozen=True)
class Limits:
    """Of `censored`. Every row has them, so responses can be drawn as the data were."""

    left: Syntax | None
    right: Syntax | None

    @property
    def nodes(self) -> list[Syntax]:
        return [node for node in (self.left, self.right) if node is not None]


@dataclass(frozen=True)
class Events:
    """Of `Surv(y, observed)`. A row that was not observed is censored at its own value."""

    observed: Syntax
    is_left: bool
    entry: Syntax | None = None  # the start of `Surv(start, stop, event)`

    @property
    def nodes(self) -> list[Syntax]:
        return [node for node in (self.observed, self.entry) if node is not None]


@dataclass(frozen=True)
class Intervals:
    """Of `Surv(lower, upper, type = "interval2")`. A missing end is open, so a row needs only one."""

    upper: Syntax

    @property
    def nodes(self) -> list[Syntax]:
        return []


Censoring = Limits | Events | Intervals


def read_censoring(node: Syntax, env: Mapping[str, Any]) -> tuple[Syntax, Censoring | None]:
    """The response inside the call, and how it is censored."""
    call = node.bare()
    if not call.is_call("censored", "Surv") or call.value in env:
        return node, None
    if call.value == "Surv":
        return _read_surv(call)
    bound = call.bind(("y", "left", "right"), 1)
    if len(bound) == 1:
        raise call.error(f"censored needs a limit, as in censored({bound['y']}, left = 2).")
    return bound["y"], Limits(bound.get("left"), bound.get("right"))


def _read_surv(call: Syntax) -> tuple[Syntax, Censoring | None]:
    bound = call.bind(("time", "time2", "event", "type"), 1)
    has_three = "time2" in bound and "event" in bound
    kind = bound.get("type", Syntax("string", "counting" if has_three else "right"))
    if kind.kind != "string" or kind.value not in _TYPES:
        raise kind.error('The type of Surv must be "right", "left", "interval2" or "counting".')
    if has_three != (kind.value == "counting"):
        raise call.error(
            'Surv takes a start, a stop and an event for delayed entry, whose type is "counting", and not otherwise. '
            'For an interval write Surv(lo, hi, type = "interval2").'
        )
    if has_three:
        return bound["time2"], Events(bound["event"], False, bound["time"])
    if kind.value == "interval2":
        if "time2" not in bound:
            raise call.error('An interval needs both ends, as in Surv(lo, hi, type = "interval2").')
        return bound["time"], Intervals(bound["time2"])
    observed = bound.get("event") or bound.get("time2")
    return bound["time"], None if observed is None else Events(observed, kind.value == "left")
