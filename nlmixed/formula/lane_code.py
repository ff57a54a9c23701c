"""Expressions to the code that a solver runs at each stage of each step, on one batch of lanes.

So few lanes cannot repay the evaluator's cost for each instruction, and sensitivity equations are nearly all sums of
products. So here a whole sum is one instruction, which stage_loops.h adds up in the processor's own registers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.formula.expression import ONE, Expr, nodes_in_order
from nlmixed.formula.program import instruction_words

_PRODUCTS = ("mul", "zmul")
_SUMMED = ("add", "sub", "neg", *_PRODUCTS)
_FUNCTION_COST = 20  # of a division or any other function, in products


class Kind(IntEnum):
    """As in stages.h. An instruction begins with its kind and its target: a register, or -1 - k for output k."""

    SUM = 0  # then how many products it adds and how many it subtracts, and their pairs of factors
    CHAIN_RULE = 1  # the same, where a factor of 0 wins over one that is not finite
    QUOTIENT = 2
    OTHER = 3  # three operands, and an instruction of the evaluator that reads them from its registers 1 to 3


class LaneCode(NamedTuple):
    words: NDArray[np.intc]
    ends: list[int]  # by output: how many words give it and those before it
    costs: list[int]  # of those words, in products
    n_registers: int


class _Instruction(NamedTuple):
    kind: Kind
    operands: list[Expr]
    n_added: int = 0


def lane_code(outputs: Sequence[Expr], pins: Mapping[Expr, int]) -> LaneCode:
    """`pins` has the registers of the variables and the constants, with that of ONE."""
    return _Writer(outputs, pins).code()


class _Writer:
    def __init__(self, outputs: Sequence[Expr], pins: Mapping[Expr, int]) -> None:
        self.outputs = outputs
        self.uses = Counter([*outputs, *(arg for node in nodes_in_order(outputs) for arg in node.args)])
        self.registers = dict(pins)
        self.n_pinned = self.n_registers = len(pins)
        self.free: list[int] = []
        self.words: list[int] = []
        self.cost = 0

    def code(self) -> LaneCode:
        ends = []
        costs = []
        for k, output in enumerate(self.outputs):
            if self.uses[output] == 1 and output not in self.registers:
                self.compute(output, -1 - k)
            else:
                self.compute(output, None)
                self.write(_Instruction(Kind.SUM, [output, ONE], 1), output, -1 - k)
            ends.append(len(self.words))
            costs.append(self.cost)
        return LaneCode(np.array(self.words, np.intc), ends, costs, self.n_registers)

    def compute(self, root: Expr, target: int | None) -> None:
        """With all that it needs. A `target` of None is a new register."""
        stack: list[tuple[Expr, _Instruction | None]] = [(root, None)]
        while stack:
            node, instruction = stack.pop()
            if instruction is not None:
                self.write(instruction, node, target if node is root else None)
            elif node not in self.registers:
                instruction = self.instruction(node)
                stack.append((node, instruction))
                stack.extend((operand, None) for operand in instruction.operands)

    def instruction(self, root: Expr) -> _Instruction:
        """A sum takes in the sums and products that nothing else reads."""
        if root.op not in _SUMMED:
            return _Instruction(Kind.QUOTIENT if root.op == "div" else Kind.OTHER, list(root.args))
        kind = Kind.SUM
        factors: dict[int, list[Expr]] = {1: [], -1: []}
        stack = [(root, 1)]
        while stack:
            node, sign = stack.pop()
            if node is not root and (node.op not in _SUMMED or self.uses[node] > 1 or node in self.registers):
                factors[sign] += [node, ONE]
            elif node.op in _PRODUCTS:
                factors[sign] += node.args
                kind = Kind.CHAIN_RULE if node.op == "zmul" else kind
            else:
                stack.append((node.args[-1], sign if node.op == "add" else -sign))
                stack.extend((first, sign) for first in node.args[:-1])
        return _Instruction(kind, factors[1] + factors[-1], len(factors[1]) // 2)

    def write(self, instruction: _Instruction, node: Expr, target: int | None) -> None:
        operands = [self.registers[operand] for operand in instruction.operands]
        if target is None:
            target = self.registers[node] = self.new_register()
        self.words += [instruction.kind, target]
        if instruction.kind is Kind.OTHER:
            self.words += [*operands, 0, 0][:3]
            self.words += instruction_words(node.op, 0, *range(1, 1 + len(operands)), node.value or 0)
            self.cost += _FUNCTION_COST
        elif instruction.kind is Kind.QUOTIENT:
            self.words += operands
            self.cost += _FUNCTION_COST // 4
        else:
            self.words += [instruction.n_added, len(operands) // 2 - instruction.n_added, *operands]
            self.cost += 1 + len(operands) // 2
        for operand, register in zip(instruction.operands, operands, strict=True):
            self.uses[operand] -= 1
            if not self.uses[operand] and register >= self.n_pinned:
                self.free.append(register)

    def new_register(self) -> int:
        if self.free:
            return self.free.pop()
        self.n_registers += 1
        return self.n_registers - 1
