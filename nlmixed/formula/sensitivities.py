"""The states of a program, with all the derivatives that it reads, become one "solve" node for each solution.

A block holds the states' derivatives along some directions, as (0, 2) does along the first and the third. Its equations
are the total derivatives of those of the block before it. The node's "solved" readers pick its results.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels.evaluator import OPCODES
from nlmixed._kernels.solver import Solver
from nlmixed.formula.derivative import directions, gradient, times
from nlmixed.formula.dynamics import TIME, System, Variable, state_variable, variable
from nlmixed.formula.expression import ONE, ZERO, Expr, apply, leaves, nodes_of, substitute, total
from nlmixed.formula.program import Compiler

Block = tuple[int, ...]
Code = NDArray[np.intc]

# In the error of a step. The states then choose nearly every step, so that programs with and without derivatives agree,
# and yet a sensitivity is followed while its state stands still.
_SENSITIVITY_WEIGHT = 0.02
_ROW_COST = 10  # nanoseconds for each instruction of the slopes: some thirty evaluations, shared by a batch


@lru_cache(maxsize=256)
def with_solvers(outputs: tuple[Expr, ...]) -> tuple[Expr, ...]:
    by_inputs: dict[Expr, list[Expr]] = {}
    for node in nodes_of(outputs, ("state",)):
        by_inputs.setdefault(node.args[0], []).append(node)
    replacements: dict[Expr, Expr] = {}
    for inputs, states in by_inputs.items():
        replacements |= _solved(inputs, states)
    return substitute(Expr("inputs", outputs), replacements).args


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
        self._lay_out()
        self._compile()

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
        keys += [Variable("side", k) for k in range(self.n_switches)]
        self.pins = {variable(key): register for register, key in enumerate([*keys, *parameters])}

    def _variable(self, key: Variable) -> Expr:
        """ZERO for a derivative that is 0 throughout."""
        if variable(key) not in self.pins:
            return ZERO
        parts = self.parts[key.along]
        if key.kind == "rate" and key.along and (parts.size is ZERO or key.number not in self.system.scaled):
            return ZERO
        if key.kind == "delay" and key.along and all(time is ZERO for time in parts.times):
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

    def _shift(self, slopes: Sequence[Expr]) -> list[Expr]:
        """y(t + d) - y(t), by Taylor's series. As d is 0 but for its derivatives, the series ends at their order."""
        if all(self._variable(Variable("delay", 0, block)) is ZERO for block in self.parts if block):
            return []
        delay = variable(Variable("delay"))
        moving = [*map(state_variable, range(len(slopes))), TIME]
        sums = [ZERO] * len(slopes)
        derivatives = list(slopes)
        power = delay
        for order in range(1, self.order + 1):
            sums = [s + times(power, d) * (1 / math.factorial(order)) for s, d in zip(sums, derivatives, strict=True)]
            derivatives = [total(map(times, gradient(d, moving), [*slopes, ONE])) for d in derivatives]
            power = power * delay
        return list(substitute(Expr("inputs", tuple(self._by_component(sums))), {delay: ZERO}).args)

    def _compile(self) -> None:
        system = self.system
        slopes = list(system.slopes)
        for state in range(len(slopes) - len(system.marks) if system.has_events else 0):
            slopes[state] += variable(Variable("rate", state))
        states = list(map(state_variable, range(len(slopes))))
        programs = (
            self._by_component(slopes),
            self._by_component(system.homogeneous) if system.homogeneous else [],
            [entry for slope in slopes for entry in gradient(slope, states)],
            self._shift(slopes),
        )
        constants = nodes_of(tuple(output for outputs in programs for output in outputs), ("constant",))
        self.pins |= {node: register for register, node in enumerate(constants, len(self.pins))}
        self.constants = [(self.pins[node], node.value) for node in constants]
        compiled = [_PinnedCompiler(outputs, self.pins).program() for outputs in programs]
        self.slopes, self.homogeneous, self.jacobian, self.shift = (program.code for program in compiled)
        self.n_registers = max(program.n_registers for program in compiled)
        self.orders = np.array([self._end_of(order) for order in range(self.order + 1)], np.intc)

    def _end_of(self, order: int) -> tuple[int, int]:
        """How many blocks have at most this order, and how many instructions give their slopes."""
        n_components = sum(len(block) <= order for block, _ in self.components)
        is_store = (self.slopes[:, 0] == OPCODES["store"]) & (self.slopes[:, 1] < n_components)
        return sum(len(block) <= order for block in self.parts), int(np.flatnonzero(is_store)[-1]) + 1

    def node(self, operands: Sequence[int], results: Sequence[tuple[int, int]]) -> SolverNode:
        return SolverNode(self, np.array(operands, np.intc), np.array(results, np.intc))


@dataclass(frozen=True, eq=False)
class SolverNode:
    """A routine, with the registers that a program has given it."""

    routine: Routine
    operands: Code
    results: Code

    @property
    def cost(self) -> float:
        return _ROW_COST * len(self.routine.slopes)

    def start(self) -> Any:
        return Solver(self.routine, self.operands, self.results)


class _PinnedCompiler(Compiler):
    """For code whose variables and constants stand in given registers."""

    def __init__(self, outputs: Iterable[Expr], pins: dict[Expr, int]) -> None:
        super().__init__(tuple(outputs), frozenset())
        self.pins = pins
        self.n_registers = len(pins)

    def compute(self, node: Expr) -> None:
        if node in self.pins:
            self.register[node, self.stage[node]] = self.pins[node]
        else:
            super().compute(node)

    def release(self, node: Expr, stage: int) -> None:
        if node not in self.pins:
            super().release(node, stage)
