"""The states of a program, with all the derivatives that it reads, become one "solve" node for each solution.

A block holds the states' derivatives along some directions, as (0, 2) does along the first and the third. Its equations
are the total derivatives of those of the block before it. The node's "solved" readers pick its results.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels.solver import Solver
from nlmixed.formula.derivative import directions, gradient, times
from nlmixed.formula.dynamics import TIME, System, Variable, state_variable, variable
from nlmixed.formula.expression import ONE, ZERO, Expr, apply, leaves, nodes_of, substitute, total
from nlmixed.formula.lane_code import lane_code

Block = tuple[int, ...]
Code = NDArray[np.intc]

# In the error of a step. The states then choose nearly every step, so that programs with and without derivatives agree,
# and yet a sensitivity is followed while its state stands still.
_SENSITIVITY_WEIGHT = 0.02
_ROW_COST = 3  # nanoseconds for each product in the slopes: some twenty evaluations, shared by a batch
# Where nothing is stiff, collocation's error goes as the power 10 / 6 of its estimate. Hairer and Wanner (1996, IV.8)
# loosen their tolerance in the same way.
_LENIENCY = 10, 0.4  # a factor, and the power of rtol

# Both are 0 but for their derivatives: a shift along the solution, and how far earlier shifts have moved the time.
_DELAY = variable(Variable("delay"))
_LEAD = variable(Variable("lead"))


@lru_cache(maxsize=256)
def with_solvers(outputs: tuple[Expr, ...]) -> tuple[Expr, ...]:
    by_inputs: dict[Expr, list[Expr]] = {}
    for node in nodes_of(outputs, ("state",)):
        by_inputs.setdefault(node.args[0], []).append(node)
    replacements: dict[Expr, Expr] = {}
    for inputs, states in by_inputs.items():
        replacements |= _solved(inputs, states)
    return substitute(Expr("inputs", outputs), replacements).args


@lru_cache(maxsize=256)
def with_rough_solvers(outputs: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """The same with loose tolerances."""
    solved = with_solvers(outputs)
    loose = {node: Expr("solve", node.args, node.value.loosened()) for node in nodes_of(solved, ("solve",))}
    return substitute(Expr("inputs", solved), loose).args


def _solved(inputs: Expr, states: Sequence[Expr]) -> dict[Expr, Expr]:
    system: System = inputs.value
    known = directions(inputs)
    used = sorted({leaf for node in states for leaf in node.args[1:]}, key=lambda leaf: known[leaf].number)
    number = {leaf: k for k, leaf in enumerate(used)}
    wanted = [tuple(number[leaf] for leaf in node.args[1:]) for node in states]
    blocks = {part for block in wanted for size in range(len(block) + 1) for part in combinations(block, size)}
    jets: dict[Block, tuple[Expr, ...]] = {(): inputs.args}
    for block in sorted(blocks, key=lambda block: (len(block), block))[1:]:
        jets[block] = tuple(gradient(before, used)[block[-1]] for before in jets[block[:-1]])
    routine = Routine(system, jets, [known[leaf].states for leaf in used])
    solve = apply("solve", *routine.operands, value=routine)
    places = [
        routine.components.get((block, node.value), node.value) for node, block in zip(states, wanted, strict=True)
    ]
    return {node: apply("solved", solve, value=place) for node, place in zip(states, places, strict=True)}


class Routine:
    """What solver.pyx and stepper.pyx read. `jets` has the inputs' derivatives, and `reach` each direction's states."""

    def __init__(self, system: System, jets: dict[Block, tuple[Expr, ...]], reach: Sequence[frozenset[int]]) -> None:
        n = len(system.slopes)
        self.system = system
        self.parts = {block: system.parts(inputs) for block, inputs in jets.items()}
        self.order = max(map(len, jets))
        pairs = [(block, state) for block in jets for state in range(n) if all(state in reach[k] for k in block)]
        self.components = {pair: place for place, pair in enumerate(pairs)}
        self.slots = np.array([[self.components.get((b, state), -1) for state in range(n)] for b in jets], np.intc)
        self.states = np.array([state for _, state in pairs], np.intc)
        self.weights = np.array([_SENSITIVITY_WEIGHT if block else 1.0 for block, _ in pairs])
        first_mark = n - len(system.marks)
        self.marks = np.array([(k, *mark) for k, mark in enumerate(system.marks, first_mark)], np.intc).reshape(-1, 3)
        self.tolerances = system.tolerances
        self.n_switches = system.n_switches
        self.is_linear = system.homogeneous is not None
        # Each link of a chain of states, each derivative and a constant input puts the series' terms off by one.
        self.extra_terms = max(map(len, system.downstream)) + self.order
        self.bends = system.bends
        self.bends_move = bool(self.bends) and self.order > 1  # first derivatives are continuous there
        self._lay_out()
        self._compile()

    def loosened(self) -> Routine:
        twin = copy.copy(self)
        twin.tolerances = self.tolerances.loosened()
        return twin

    @property
    def leniency(self) -> float:
        """See stepper.pxd. Across a bend no method has a high order."""
        factor, power = _LENIENCY
        return 1.0 if self.bends else min(factor * self.tolerances.rtol**power, 1.0)

    def _lay_out(self) -> None:
        """The operands and the first registers, in the order in which solver.pyx expects them."""
        parameters = {
            Variable("parameter", k, block): value
            for block, parts in self.parts.items()
            for k, value in enumerate(parts.parameters)
            if value is not ZERO or not block
        }
        self.n_parameters = len(parameters)
        self.operands = [*self.parts[()].fields, *parameters.values()]
        self.operands += [self.parts[block].initial[state] for block, state in self.components]
        self.operands += [parts.size for parts in self.parts.values()]
        self.operands += [parts.times[k] for k in range(2 + self.n_switches) for parts in self.parts.values()]
        keys = [Variable("state", state, block) for block, state in self.components] + [TIME.value]
        keys += [Variable("rate", state, block) for block, state in self.components]
        keys += [Variable("delay", 0, block) for block in self.parts]
        keys += [Variable("lead", 0, block) for block in self.parts]
        keys += [Variable("side", k) for k in range(self.n_switches)]
        keys += [Variable("bend", k) for k in range(len(self.bends))]
        self.pins = {variable(key): register for register, key in enumerate([*keys, *parameters])}

    def _variable(self, key: Variable) -> Expr:
        """ZERO for a derivative that is 0 throughout."""
        if variable(key) not in self.pins:
            return ZERO
        parts = self.parts[key.along]
        if key.kind == "rate" and key.along and (parts.size is ZERO or key.number not in self.system.scaled):
            return ZERO
        if key.kind in ("delay", "lead") and key.along and not self.bends_move and all(t is ZERO for t in parts.times):
            return ZERO
        return variable(key)

    def _along(self, expression: Expr, direction: int) -> Expr:
        keys = leaves([expression], "variable")
        moved = [self._variable(key._replace(along=tuple(sorted((*key.along, direction))))) for key in keys]
        return total(map(times, gradient(expression, list(map(variable, keys))), moved))

    def _by_component(self, by_state: Sequence[Expr]) -> list[Expr]:
        found: dict[tuple[Block, int], Expr] = {}
        for block, state in self.components:
            found[block, state] = self._along(found[block[:-1], state], block[-1]) if block else by_state[state]
        return list(found.values())

    def _by_block(self, expression: Expr) -> list[Expr]:
        found: dict[Block, Expr] = {}
        for block in self.parts:
            found[block] = self._along(found[block[:-1]], block[-1]) if block else expression
        return list(found.values())

    def _shift(self, slopes: Sequence[Expr]) -> list[Expr]:
        """y(t + d) - y(t), by Taylor's series. As d is 0 but for its derivatives, the series ends at their order."""
        if all(self._variable(Variable("delay", 0, block)) is ZERO for block in self.parts if block):
            return []
        sides = {bend: variable(Variable("bend", k)) for k, bend in enumerate(self.bends)}
        slopes = [substitute(slope, sides) for slope in slopes]
        sums = [ZERO] * len(slopes)
        derivatives = slopes
        power = _DELAY
        for order in range(1, self.order + 1):
            sums = [s + times(power, d) * (1 / math.factorial(order)) for s, d in zip(sums, derivatives, strict=True)]
            derivatives = [_in_time(derivative, slopes) for derivative in derivatives]
            power = power * _DELAY
        return _unshifted(self._by_component([substitute(part, {TIME: TIME + _LEAD}) for part in sums]))

    def _crossings(self, gaps: Sequence[Expr], slopes: Sequence[Expr]) -> list[Expr]:
        """For each bend and block, Newton's step in the time towards a gap of 0."""
        steps = []
        for gap in gaps:
            over = -1 / _in_time(gap, slopes)
            steps += [times(part, over) for part in self._by_block(substitute(gap, {TIME: TIME + _LEAD}))]
        return _unshifted(steps)

    def _with_infusions(self) -> list[Expr]:
        """The slopes, of which all but the marks' can have a dose's rate added."""
        slopes = list(self.system.slopes)
        if self.system.has_events:
            for state in range(len(slopes) - len(self.system.marks)):
                slopes[state] += variable(Variable("rate", state))
        return slopes

    def _pin_constants(self, programs: Sequence[Sequence[Expr]]) -> None:
        constants = nodes_of((ONE, *(output for outputs in programs for output in outputs)), ("constant",))
        self.pins |= {node: register for register, node in enumerate(constants, len(self.pins))}
        self.constants = [(self.pins[node], node.value) for node in constants]

    def _compile(self) -> None:
        system = self.system
        slopes = self._with_infusions()
        states = list(map(state_variable, range(len(slopes))))
        jacobian = [entry for slope in slopes for entry in gradient(slope, states)]
        gaps = [bend.args[0] - bend.args[1] for bend in self.bends]
        programs = (
            self._by_component(slopes),
            self._by_component(system.homogeneous) if system.homogeneous else [],
            jacobian,
            self._shift(slopes),
            gaps,
            self._crossings(gaps, slopes) if self.bends_move else [],
        )
        self._pin_constants(programs)
        codes = [lane_code(outputs, self.pins) for outputs in programs]
        self.slopes, self.homogeneous, self.jacobian, self.shift, self.gaps, self.crossings = codes
        self.n_registers = max(code.n_registers for code in codes)
        self.orders = np.array([self._end_of(order) for order in range(self.order + 1)], np.intc)
        self.is_affine = all(key.kind != "state" for key in leaves(jacobian, "variable"))
        self.tile_places = _tile_places(np.reshape([entry is not ZERO for entry in jacobian], (len(states), -1)))
        self.n_tiles = int(self.tile_places.max()) + 1
        self.implicit_cost = self._implicit_products() / self._explicit_products()

    def _end_of(self, order: int) -> tuple[int, int, int]:
        """How many blocks and components have at most this order, and how many words give their slopes."""
        n_components = sum(len(block) <= order for block, _ in self.components)
        return sum(len(block) <= order for block in self.parts), n_components, self.slopes.ends[n_components - 1]

    def _explicit_products(self) -> float:
        """What a step costs: seven slopes, their sums, and the control of the step in each lane.

        The numbers here and below are rough counts of the products in stage_loops.h. They only choose the method.
        """
        return 7 * self.slopes.costs[-1] + 45 * len(self.states) + 200

    def _implicit_products(self) -> float:
        """Likewise: Newton's method in the states, the slopes at six points, and a solve for each block."""
        n = len(self.system.slopes)
        has_tile = self.tile_places >= 0
        n_eliminations = int((np.triu(has_tile, 1).sum(axis=1) * np.tril(has_tile).sum(axis=0)).sum())
        factoring = 5 * self.jacobian.costs[-1] + 200 * n + 25 * self.n_tiles + 80 * n_eliminations
        iteration = 5 * self.slopes.costs[n - 1] + 60 * n + 16 * self.n_tiles + 100
        newton = factoring + iteration if self.is_affine else (3 if self.order else 2) * factoring + 4 * iteration
        solves = 16 * self.n_tiles * (len(self.states) / n - 1)
        return newton + 6 * self.slopes.costs[-1] + solves + 25 * len(self.states) + 5 * n**3 + 400

    def node(self, operands: Sequence[int], results: Sequence[tuple[int, int]]) -> SolverNode:
        return SolverNode(self, np.array(operands, np.intc), np.array(results, np.intc))


def _in_time(expression: Expr, slopes: Sequence[Expr]) -> Expr:
    """Its derivative along a solution."""
    return total(map(times, gradient(expression, [*map(state_variable, range(len(slopes))), TIME]), [*slopes, ONE]))


def _unshifted(jets: Sequence[Expr]) -> list[Expr]:
    return list(substitute(Expr("inputs", tuple(jets)), {_DELAY: ZERO, _LEAD: ZERO}).args)


def _tile_places(has_entry: NDArray[np.bool_]) -> Code:
    """Numbers the entries of the Jacobian that elimination can fill. The others get -1."""
    is_filled = has_entry | np.eye(len(has_entry), dtype=bool)
    for k in range(len(is_filled)):
        is_filled[k:, k:] |= np.outer(is_filled[k:, k], is_filled[k, k:])
    return np.where(is_filled, np.cumsum(is_filled).reshape(is_filled.shape) - 1, -1).astype(np.intc)


@dataclass(frozen=True, eq=False)
class SolverNode:
    """A routine, with the registers that a program has given it."""

    routine: Routine
    operands: Code
    results: Code

    @property
    def cost(self) -> float:
        return _ROW_COST * self.routine.slopes.costs[-1]

    def start(self) -> Any:
        return Solver(self.routine, self.operands, self.results)
