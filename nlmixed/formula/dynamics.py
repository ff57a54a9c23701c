"""A system of differential equations, as the solver needs it and as expressions hold it.

An "inputs" node has the `System` for its value, and for its arguments all that the solver reads in a row. A "state"
node is one state of that solution. Its further arguments are the leaves in which it is differentiated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from nlmixed.errors import UnsupportedError
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import (
    ONE,
    TRACED,
    ZERO,
    Expr,
    apply,
    by_code,
    column,
    leaves,
    nodes_in_order,
    select,
    substitute,
    total,
)

FAILURE = -1  # in the place of a state: why the solver has stopped, as a key of FAILURES, or 0
FAILURE_TIME = -2
FAILURES = {
    1: "it takes more than `max_steps` steps. Raise that in `solver`, if the solution truly changes so often",
    2: "a state runs off to infinity, or its derivative is undefined",
    3: "the doses reach no steady state, as when they come faster than they are cleared, or a state only accumulates",
    4: "the dose has a negative lag, rate or duration, or one of its values is undefined",
}
_WITH_ROUNDING = 1 + 1e-12
_ROUGH_RTOL = 1e-5
_ROUGH_STEPS = 3  # times fewer steps are allowed with it, as about that many fewer are needed
_JUMPS = ("less", "less_equal", "equal", "floor")


class Route(IntEnum):
    NO_DOSE = 0
    BOLUS = 1
    INFUSION = 2
    ENDLESS_INFUSION = 3


class RateCode(IntEnum):
    """NONMEM's, in the column RATE."""

    MODELLED_RATE = -1
    MODELLED_DURATION = -2


class RowColumns(NamedTuple):
    """What the design says of each row. All but the last are the solver's first operands."""

    is_fresh: Expr  # 1 where the states take their initial values, and no earlier row counts
    start: Expr  # the time at which they do
    time: Expr
    route: Expr
    state: Expr  # that is dosed
    amount: Expr
    interval: Expr
    n_further: Expr  # doses
    steady: Expr  # NONMEM's SS
    rate: Expr  # or a RateCode


ROW = RowColumns(*(column(("events", name)) for name in RowColumns._fields))
N_FIELDS = len(ROW) + 1  # with the two values of `_pace` in the place of the rate


class Variable(NamedTuple):
    """A quantity inside the solver, or its derivative in the directions `along`."""

    kind: Literal["state", "time", "parameter", "side", "bend", "rate", "delay", "lead"]
    number: int = 0
    along: tuple[int, ...] = ()


class Mark(NamedTuple):
    """A further state that each dose sets: its amount, or else the time since it came."""

    source: int  # the state whose doses count, or -1 for all
    is_amount: bool


def variable(key: Variable | Mark) -> Expr:
    return Expr("variable", (), key)


def state_variable(number: int) -> Expr:
    return variable(Variable("state", number))


TIME = variable(Variable("time"))


class Tolerances(NamedTuple):
    rtol: float = 1e-8  # which leaves a log-likelihood smooth enough for differences of its gradient
    atol: float = 1e-10
    max_steps: int = 5_000  # from one row or dose to the next

    def loosened(self) -> Tolerances:
        """For searches whose results are refined, or only compared."""
        factor = max(_ROUGH_RTOL / self.rtol, 1)
        return Tolerances(self.rtol * factor, self.atol, max(self.max_steps // _ROUGH_STEPS, 1))


@dataclass(frozen=True, eq=False)
class System:
    """Its expressions are in variables and constants alone."""

    slopes: tuple[Expr, ...]  # dy/dt without the infusions, the marks' included
    homogeneous: tuple[Expr, ...] | None  # A y, if the slopes are A y + c and A is constant
    marks: tuple[Mark, ...]  # the last states
    n_parameters: int
    n_switches: int  # times at which a "side" goes from 0 to 1
    has_events: bool
    scaled: frozenset[int]  # the states whose doses have sizes that the model gives
    downstream: tuple[frozenset[int], ...]  # by state, those that it acts on at any remove, and itself
    tolerances: Tolerances

    def parts(self, inputs: Sequence[Any]) -> Parts:
        """Of a sequence that is laid out as the arguments of an "inputs" node."""
        initial = N_FIELDS + self.n_parameters
        dose = initial + len(self.slopes)
        return Parts(
            inputs[:N_FIELDS], inputs[N_FIELDS:initial], inputs[initial:dose], inputs[dose], inputs[dose + 1 :]
        )

    def reach(self, slopes: Sequence[Expr]) -> frozenset[int]:
        """The states that change in a direction, along which the inputs have these slopes."""
        parts = self.parts([slope is not ZERO for slope in slopes])
        if any(parts.times) or self.bends:  # an event that moves shifts them all
            return frozenset(range(len(self.slopes)))
        sources = set(self.scaled if parts.size else ())
        for state, slope in enumerate(self.slopes):
            read = [key.number for key in leaves([slope], "variable") if key.kind == "parameter"]
            if parts.initial[state] or any(parts.parameters[k] for k in read):
                sources.add(state)
        return frozenset[int]().union(*(self.downstream[state] for state in sources))

    @cached_property
    def bends(self) -> list[Expr]:
        """The comparisons that a solution can cross between two events. The slopes are continuous there."""
        return [node for node in _flowing(self.slopes) if node.op in ("less", "less_equal")]

    @property
    def reads_time(self) -> bool:
        return bool(self.n_switches) or TIME.value in leaves(self.slopes, "variable")

    @property
    def is_homogeneous(self) -> bool:
        """Whether the effects of doses add up."""
        if self.homogeneous is None or self.marks:
            return False
        return all(a is b for a, b in zip(self.slopes, self.homogeneous, strict=True))


class Parts(NamedTuple):
    fields: Sequence[Any]
    parameters: Sequence[Any]
    initial: Sequence[Any]
    size: Any  # of the row's dose: a bolus's amount, or an infusion's rate
    times: Sequence[Any]  # from the row to the start and the end of its dose, and then those of the switches


class Dosing(NamedTuple):
    """Each maps some states to an expression."""

    lag: Mapping[int, Expr]
    bioavailability: Mapping[int, Expr]
    duration: Mapping[int, Expr]
    rate: Mapping[int, Expr]


def state(inputs: Expr, number: int) -> Expr:
    return apply("state", inputs, value=number)


def inputs_of(
    slopes: Sequence[Expr], initial: Sequence[Expr], marks: Sequence[Mark], dosing: Dosing | None, limits: Tolerances
) -> Expr:
    """The "inputs" node. The slopes are in TIME and the states' variables, of which the marks are the last."""
    n = len(slopes)
    slopes = [*slopes, *(ZERO if mark.is_amount else ONE for mark in marks)]
    slopes, switches = _with_sides(_without_abs(slopes))
    _refuse_jumps(slopes)
    states = [state_variable(k) for k in range(len(slopes))]
    jacobian = [gradient(slope, states) for slope in slopes]
    downstream = _downstream(slopes)
    hoisted = _Hoisted()
    entries = [entry for row in jacobian for entry in row]
    if leaves(entries, "variable") or TIME.value in leaves(slopes, "variable"):
        pace = ZERO, ZERO
        homogeneous = None
        inner = tuple(map(hoisted, slopes))
    else:
        pace = _pace(jacobian, downstream)
        homogeneous, inner = _linear_slopes(slopes, jacobian, hoisted)
    scaled = frozenset([*dosing.bioavailability, *dosing.duration, *dosing.rate] if dosing else ())
    sizes = len(hoisted.parameters), len(switches)
    system = _system(inner, homogeneous, tuple(marks), *sizes, dosing is not None, scaled, downstream, limits)
    fields = ROW[:-1] if dosing else (ROW.is_fresh, ZERO, ROW.time, *[ZERO] * (len(ROW) - 4))
    dose = _dose(dosing, n) if dosing else (ZERO, ZERO, ZERO)
    arguments = *fields, *pace, *hoisted.parameters, *initial, *[ZERO] * len(marks), *dose, *switches
    return apply("inputs", *arguments, value=system)


_system = lru_cache(maxsize=64)(System)  # so that a model that is built again finds its programs compiled


def _linear_slopes(
    slopes: Sequence[Expr], matrix: Sequence[Sequence[Expr]], hoisted: _Hoisted
) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """A y, and A y + c."""
    states = [state_variable(k) for k in range(len(slopes))]
    products = tuple(total(hoisted(a) * y for a, y in zip(row, states, strict=True)) for row in matrix)
    offsets = [hoisted(substitute(slope, dict.fromkeys(states, ZERO))) for slope in slopes]
    return products, tuple(product + offset for product, offset in zip(products, offsets, strict=True))


def without_doses(inputs: Expr) -> Expr:
    """The node as the rows with no dose read it."""
    parts = inputs.value.parts(inputs.args)
    return apply("inputs", *parts.fields, *parts.parameters, *parts.initial, *parts.times[2:], value=inputs.value)


def _dose(dosing: Dosing, n: int) -> tuple[Expr, Expr, Expr]:
    """Its size, start and end. A given rate is kept, so that the bioavailability scales the duration."""

    def of_state(given: Mapping[int, Expr], default: Expr) -> Expr:
        return by_code(ROW.state, [given.get(k, default) for k in range(n)])

    amount = ROW.amount * of_state(dosing.bioavailability, ONE)
    lag = of_state(dosing.lag, ZERO)
    rate = ROW.rate
    if dosing.rate:
        rate = select(ROW.rate == RateCode.MODELLED_RATE, of_state(dosing.rate, ONE), rate)
    duration = amount / rate
    if dosing.duration:
        is_modelled = ROW.rate == RateCode.MODELLED_DURATION
        duration = select(is_modelled, of_state(dosing.duration, ONE), duration)
        rate = select(is_modelled, amount / duration, rate)
    return select(ROW.route == Route.BOLUS, amount, rate), lag, lag + select(ROW.route == Route.INFUSION, duration, 0)


def _flowing(roots: Sequence[Expr]) -> list[Expr]:
    """The nodes that change between two events."""
    found: dict[Expr, None] = {}
    for node in nodes_in_order(roots):
        if node.op == "variable" and node.value.kind != "side" or any(arg in found for arg in node.args):
            found[node] = None
    return list(found)


def _without_abs(slopes: Sequence[Expr]) -> list[Expr]:
    """So that each bend has a comparison."""
    while found := [node for node in _flowing(slopes) if node.op == "abs"]:
        (x,) = found[0].args
        slopes = [substitute(slope, {found[0]: select(x < 0, -x, x)}) for slope in slopes]
    return list(slopes)


def _with_sides(slopes: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Each comparison such as `time < t0` becomes a switch, at which the solver stops. Also gives their times."""
    times: dict[Expr, Expr] = {}
    replacements = {}
    for node in _flowing(slopes):
        if node.op not in ("less", "less_equal") or leaves([node], "variable") != [TIME.value]:
            continue
        gap = node.args[0] - node.args[1]
        (slope,) = gradient(gap, [TIME])
        if not leaves([slope], "variable") and not any(part.op in _JUMPS for part in _flowing([gap])):
            is_flat = slope == 0  # as in dose * time < limit for a placebo: the comparison then never changes
            time = select(is_flat, 0, -substitute(gap, {TIME: ZERO}) / slope)
            side = times.setdefault(time, variable(Variable("side", len(times))))
            switched = select(slope > 0, 1 - side, side)
            replacements[node] = select(is_flat, substitute(node, {TIME: ZERO}), switched)
    return [substitute(slope, replacements) for slope in slopes], list(times)


def _refuse_jumps(slopes: Sequence[Expr]) -> None:
    """The sensitivities would miss the jump that the solution makes when the place of theirs moves."""
    flowing = dict.fromkeys(_flowing(slopes))
    if any(node.op in ("call", "digamma", "lgamma") for node in flowing):
        raise UnsupportedError(
            "In `ode`, a state or the time cannot go into gamma, lgamma, digamma or a Python function that cannot be "
            "traced. Write it with arithmetic and the elementary functions."
        )
    readers = [node for node in flowing if not _is_continuous_choice(node)]
    read = [*slopes, *(arg for node in readers for arg in node.args)]
    has_jump = any(node.op in _JUMPS and node in flowing for node in read)
    if has_jump or any(node.op == "select" and node.args[0] in flowing for node in readers):
        raise UnsupportedError(
            "A derivative in `ode` may jump only at a given time, as in ifelse(time < t0, a, b), and here one jumps "
            "with a state, with tad() or with a rounded time. Use pmin, pmax or a steep smooth function such as plogis."
        )


def _is_continuous_choice(node: Expr) -> bool:
    """Whether it is a minimum, a maximum or an absolute value."""
    if node.op != "select" or node.args[0].op not in ("less", "less_equal"):
        return False
    compared = set(node.args[0].args)
    choices = set(node.args[1:])
    return choices == compared or any(compared == {x, ZERO} and choices == {x, -x} for x in compared)


def _downstream(slopes: Sequence[Expr]) -> tuple[frozenset[int], ...]:
    acts = np.eye(len(slopes), dtype=bool)
    for k, slope in enumerate(slopes):
        acts[[key.number for key in leaves([slope], "variable") if key.kind == "state"], k] = True
    for k in range(len(slopes)):  # Warshall's closure
        acts |= np.outer(acts[:, k], acts[k])
    return tuple(frozenset(np.flatnonzero(row).tolist()) for row in acts)


def _pace(matrix: Sequence[Sequence[Expr]], downstream: Sequence[frozenset[int]]) -> tuple[Expr, Expr]:
    """A bound on the eigenvalues, and whether the states are compartments. Only those that act on each other count.

    The bound is the largest sum in a column. Compartments only pass on what they lose, or a part of it. With their
    fastest loss added to the diagonal no entry is negative, and that loss bounds the eigenvalues.
    """
    maximum = TRACED["maximum"]
    losses = [-matrix[j][j] for j in range(len(matrix))]
    are_compartments = ONE
    sums = []
    for j, loss in enumerate(losses):
        passed_on = [matrix[i][j] for i in sorted(downstream[j] - {j}) if j in downstream[i]]
        sums.append(abs(loss) + total(map(abs, passed_on)))
        for condition in (total(passed_on) <= _WITH_ROUNDING * loss, *(gain >= 0 for gain in passed_on)):
            are_compartments = are_compartments * condition
    return select(are_compartments, reduce(maximum, losses), reduce(maximum, sums)), are_compartments


class _Hoisted:
    """Puts a "parameter" variable in the place of each largest part that has no variable, so that a row computes it."""

    def __init__(self) -> None:
        self.parameters: dict[Expr, Expr] = {}

    def __call__(self, root: Expr) -> Expr:
        inner: dict[Expr, Expr] = {}

        def of(node: Expr) -> Expr:
            if node in inner or node.op == "constant":
                return inner.get(node, node)
            return self.parameters.setdefault(node, variable(Variable("parameter", len(self.parameters))))

        for node in nodes_in_order([root]):
            if node.op == "variable":
                inner[node] = node
            elif node.op == "div" and node.args[0] in inner and node.args[1] not in inner:
                inner[node] = of(node.args[0]) * of(1 / node.args[1])
            elif any(arg in inner for arg in node.args):
                inner[node] = apply(node.op, *map(of, node.args), value=node.value)
        return of(root)
