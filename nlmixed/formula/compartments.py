"""Concentration under a history of doses, as a recurrence over the rows (Davidian 9.30, 9.95).

A linear compartment model is a sum of exponential modes. The state of each mode is carried from
one dosing event to the next, and an observation decays it from the last event before it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from nlmixed.formula.curves import Convention, decay_difference, exprel, fast_absorption
from nlmixed.formula.expression import ZERO, Expr, apply, column, exp, select, total


class Doses(NamedTuple):
    """The columns that describe the events. The design computes them from the dose rows."""

    event: Expr  # 1 where a dose is given or an infusion ends
    carry: Expr  # 1 where the state of an earlier event still counts
    since: Expr  # time since the last event
    amount: Expr  # the dose given at this row
    duration: Expr  # of that dose, or 0 for a bolus
    interval: Expr  # between doses if this one is at steady state, else 0
    rate: Expr  # of all infusions running since the last event


DOSES = Doses(*(column(("doses", name)) for name in Doses._fields))


class Compartments(NamedTuple):
    arguments: tuple[str, ...]  # all are required, but a last `interval`
    build: Callable[..., Expr]  # takes the doses, then the parameters by name
    needs_constant_parameters: bool = False
    convention: Callable[..., Convention] | None = None  # from the parameters, by name


def _state(doses: Doses, decay: Expr, gain: Expr) -> Expr:
    """The state just after the last event before each row; an event decays it and adds `gain`."""
    factor = select(doses.carry, select(doses.event, decay, 1), 0)
    return apply("lag", apply("scan", factor, select(doses.event, gain, 0)), doses.carry)


def _accumulation(rate: Expr, interval: Expr) -> Expr:
    return -1 / apply("expm1", -rate * interval)


def _mode(doses: Doses, rate: Expr, inflow: Expr, bolus: Expr, left_after_one: Expr) -> Expr:
    """At steady state the trough is what one dose leaves after an interval, accumulated."""
    decay = exp(-rate * doses.since)
    trough = select(doses.interval, left_after_one * _accumulation(rate, doses.interval), 0)
    return _state(doses, decay, inflow + bolus + trough) * decay + inflow


def _intravenous(doses: Doses, rate: Expr, volume: Expr) -> Expr:
    amount = doses.amount / volume
    inflow = doses.rate / volume * doses.since * exprel(-rate * doses.since)
    left = amount * exprel(-rate * doses.duration) * exp(-rate * (doses.interval - doses.duration))
    return _mode(doses, rate, inflow, select(doses.duration, 0, amount), left)


def _oral(doses: Doses, rate: Expr, volume: Expr, ka: Expr) -> Expr:
    added = doses.amount / volume * select(doses.interval, _accumulation(ka, doses.interval), 1)
    depot = _state(doses, exp(-ka * doses.since), added)
    inflow = depot * ka * decay_difference(rate, ka, doses.since)
    return _mode(doses, rate, inflow, ZERO, added * ka * decay_difference(rate, ka, doses.interval))


def _one(doses: Doses, V: Expr, Cl: Expr, ka: Expr | None = None) -> Expr:
    return _intravenous(doses, Cl / V, V) if ka is None else _oral(doses, Cl / V, V, ka)


def _two_rates(V: Expr, Cl: Expr, V2: Expr, Q: Expr) -> tuple[Expr, Expr, Expr]:
    """The fast and the slow one, and their difference."""
    k10 = Cl / V
    k12 = Q / V
    k21 = Q / V2
    gap = ((k10 + k12 - k21) ** 2 + 4 * k12 * k21) ** 0.5
    fast = (k10 + k12 + k21 + gap) / 2
    return fast, k10 * k21 / fast, gap


def _two(doses: Doses, V: Expr, Cl: Expr, V2: Expr, Q: Expr, ka: Expr | None = None) -> Expr:
    fast, slow, gap = _two_rates(V, Cl, V2, Q)
    k21 = Q / V2
    return total(
        share * (_intravenous(doses, rate, V) if ka is None else _oral(doses, rate, V, ka))
        for rate, share in ((fast, (fast - k21) / gap), (slow, (k21 - slow) / gap))
    )


def _logged(doses: Doses, lV: Expr, lCl: Expr, lKa: Expr | None = None) -> Expr:
    return _one(doses, exp(lV), exp(lCl), None if lKa is None else exp(lKa))


def _oral_one(ka: Expr, V: Expr, Cl: Expr) -> Convention:
    return fast_absorption(ka, Cl / V)


def _oral_two(ka: Expr, V: Expr, Cl: Expr, V2: Expr, Q: Expr) -> Convention:
    return fast_absorption(ka, _two_rates(V, Cl, V2, Q)[1])


def _oral_logged(lV: Expr, lKa: Expr, lCl: Expr) -> Convention:
    return fast_absorption(lKa, lCl - lV)


_ROWS = ("Subject", "time", "dose")
COMPARTMENTS: dict[str, Compartments] = {
    "bolus1": Compartments((*_ROWS, "V", "Cl", "interval"), _one),
    "infusion1": Compartments((*_ROWS, "duration", "V", "Cl", "interval"), _one),
    "oral1": Compartments((*_ROWS, "ka", "V", "Cl", "interval"), _one, False, _oral_one),
    "bolus2": Compartments((*_ROWS, "V", "Cl", "V2", "Q", "interval"), _two, True),
    "infusion2": Compartments((*_ROWS, "duration", "V", "Cl", "V2", "Q", "interval"), _two, True),
    "oral2": Compartments((*_ROWS, "ka", "V", "Cl", "V2", "Q", "interval"), _two, True, _oral_two),
    "phenoModel": Compartments((*_ROWS, "lCl", "lV"), _logged, True),
    "quinModel": Compartments(
        ("Subject", "time", "conc", "dose", "interval", "lV", "lKa", "lCl"), _logged, False, _oral_logged
    ),
}
