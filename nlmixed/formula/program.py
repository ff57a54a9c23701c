"""Expressions to a register program for the evaluator.

The program has three stages, by how often a value changes: once a call (coefficients), once a
group (random effects and what is constant beside them), and once a row. Costly functions of the
data alone are not in it at all: they become columns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels.evaluator import OPCODES
from nlmixed.formula.expression import Expr, nodes_in_order
from nlmixed.formula.guards import guards
from nlmixed.formula.operations import ROW_TO_ROW

CALL_STAGE, GROUP_STAGE, ROW_STAGE = range(3)
STEP_SIZE = 5  # words in an instruction, as in instructions.h
_LEAF_STAGES = {"effect": GROUP_STAGE, "variable": ROW_STAGE}
_CHEAP = frozenset(("constant", "column", "add", "sub", "mul", "zmul", "neg", "equal", "select"))

# One instruction for two: (operation, which operand, that operand's operation).
_FUSED = {
    ("add", 0, "mul"): "mul_add",  # a b + c
    ("add", 1, "mul"): "mul_add",
    ("sub", 0, "mul"): "mul_sub",  # a b - c
    ("sub", 1, "mul"): "sub_mul",  # c - a b
    ("add", 0, "zmul"): "zmul_add",
    ("add", 1, "zmul"): "zmul_add",
    ("zmul", 0, "zmul"): "zmul_zmul",
    ("zmul", 1, "zmul"): "zmul_zmul",
}


@dataclass(frozen=True, eq=False)
class Program:
    """Rows of `code` are (operation, target register, a, b, c)."""

    code: NDArray[np.intc]
    stage_ends: tuple[int, ...]
    n_registers: int
    n_outputs: int
    constants: NDArray[np.float64]
    columns: tuple[Expr, ...]  # data expressions that the program reads as arrays
    functions: tuple[tuple[Callable[..., Any], tuple[int, ...]], ...]  # with their argument registers
    nodes: tuple[Any, ...] = ()  # each has a `cost`, and a `start` that gives a Node of the evaluator


def instruction_words(op: str, target: int, *operands: int) -> tuple[int, ...]:
    """An operand that is not given is 0."""
    return (OPCODES[op], target, *operands, 0, 0, 0)[:STEP_SIZE]


@lru_cache(maxsize=256)
def compile_program(outputs: tuple[Expr, ...], group_columns: frozenset[Expr] = frozenset()) -> Program:
    """The program that stores `outputs`. `group_columns` are constant within each group."""
    return Compiler(outputs, group_columns).program()


class Compiler:
    def __init__(self, outputs: tuple[Expr, ...], group_columns: frozenset[Expr]) -> None:
        self.outputs = outputs
        self.arrays = data_arrays(outputs)
        needed = guards(nodes_in_order(outputs, self.arrays.__contains__), outputs)
        self.order = nodes_in_order([*needed.values(), *outputs], self.arrays.__contains__)
        self.stage: dict[Expr, int] = {}
        for node in self.order:
            if node in self.arrays:
                self.stage[node] = GROUP_STAGE if node in group_columns else ROW_STAGE
            elif node.op in ROW_TO_ROW:
                self.stage[node] = ROW_STAGE
            else:
                if_leaf = _LEAF_STAGES.get(node.op, CALL_STAGE)
                self.stage[node] = max((self.stage[arg] for arg in node.args), default=if_leaf)
        self.fused: dict[Expr, tuple[str, tuple[Expr, ...]]] = {}
        self.guard(needed)
        self.fuse()
        # A value is a node as seen from a stage; each counts its readers, to free its register.
        self.readers = Counter((a, self.stage[n]) for n in self.order for a in self.operands(n))
        self.readers.update((node, ROW_STAGE) for node in outputs)
        self.register: dict[tuple[Expr, int], int] = {}
        self.code: list[list[tuple[int, ...]]] = [[], [], []]
        self.free: list[list[int]] = [[], [], []]
        self.n_registers = 0
        self.constants: list[float] = []
        self.columns: list[Expr] = []
        self.functions: list[tuple[Callable[..., Any], tuple[int, ...]]] = []
        self.nodes: list[Any] = []

    def guard(self, needed: dict[Expr, Expr]) -> None:
        """Gives the costly instructions the rows in which they are needed, as a third operand."""
        for node, rows in needed.items():
            if self.stage[node] >= self.stage[rows]:
                self.fused[node] = f"{node.op}_if", (node.args[0], node.args[-1], rows)

    def fuse(self) -> None:
        """Takes each product that has one reader in its own stage into that reader's instruction."""
        uses = Counter([*self.outputs, *(arg for node in self.order for arg in self.operands(node))])
        absorbed = set()
        for node in self.order:
            if node.is_data:  # a fused product is not rounded, and a comparison of data must agree with NumPy's
                continue
            for k, product in enumerate(node.args):
                op = _FUSED.get((node.op, k, product.op))
                if op is None or uses[product] > 1 or product.is_data or product in self.fused:
                    continue
                if self.stage[product] == self.stage[node]:
                    self.fused[node] = op, (*product.args, node.args[1 - k])
                    absorbed.add(product)
                    break
        self.order = [node for node in self.order if node not in absorbed]

    def operands(self, node: Expr) -> tuple[Expr, ...]:
        if node in self.fused:
            return self.fused[node][1]
        return () if node in self.arrays else node.args

    def program(self) -> Program:
        places: dict[Expr, list[int]] = {}
        for k, node in enumerate(self.outputs):
            places.setdefault(node, []).append(k)
        for node in self.order:
            if node.op == "solve":
                self.solve(node)
            elif node.op != "solved":
                self.compute(node)
            for k in places.get(node, ()):
                self.emit(ROW_STAGE, "store", k, self.fetch(node, ROW_STAGE))
                self.release(node, ROW_STAGE)
        return Program(
            np.array([row for stage in self.code for row in stage], np.intc).reshape(-1, STEP_SIZE),
            tuple(np.cumsum([len(stage) for stage in self.code]).tolist()),
            self.n_registers,
            len(self.outputs),
            np.array(self.constants, float),
            tuple(self.columns),
            tuple(self.functions),
            tuple(self.nodes),
        )

    def emit(self, stage: int, op: str, target: int, *operands: int) -> None:
        self.code[stage].append(instruction_words(op, target, *operands))

    def allocate(self, stage: int | None) -> int:
        """A register that a stage has finished with, or a new one."""
        if stage is not None and self.free[stage]:
            return self.free[stage].pop()
        self.n_registers += 1
        return self.n_registers - 1

    def outlives_stage(self, node: Expr) -> bool:
        return any((node, later) in self.readers for later in range(self.stage[node] + 1, 3))

    def fetch(self, node: Expr, stage: int) -> int:
        """The register from which `stage` reads a node."""
        home = self.register[node, self.stage[node]]
        if (self.stage[node], stage) != (GROUP_STAGE, ROW_STAGE):
            return home
        if (node, stage) not in self.register:
            self.register[node, stage] = self.allocate(stage)
            self.emit(stage, "spread", self.register[node, stage], home)
        return self.register[node, stage]

    def release(self, node: Expr, stage: int) -> None:
        self.readers[node, stage] -= 1
        is_kept = stage == self.stage[node] and self.outlives_stage(node)
        if not self.readers[node, stage] and (node, stage) in self.register and not is_kept:
            self.free[stage].append(self.register[node, stage])

    def solve(self, node: Expr) -> None:
        """One instruction, which fills the registers of all the "solved" nodes that read it."""
        operands = [self.fetch(arg, ROW_STAGE) for arg in node.args]
        results = []
        for reader in self.order:
            if reader.op == "solved" and reader.args[0] is node:
                self.register[reader, ROW_STAGE] = self.allocate(ROW_STAGE)
                results.append((reader.value, self.register[reader, ROW_STAGE]))
        self.emit(ROW_STAGE, "solve", 0, len(self.nodes))
        self.nodes.append(node.value.node(operands, results))
        for arg in node.args:
            self.release(arg, ROW_STAGE)

    def compute(self, node: Expr) -> None:
        stage = self.stage[node]
        op = node.op
        operands = [self.fetch(arg, stage) for arg in self.operands(node)]
        target = self.register[node, stage] = self.allocate(stage)
        if node in self.arrays:
            op = "column" if stage == ROW_STAGE else "group_column"
            operands = [len(self.columns)]
            self.columns.append(node)
        elif node in self.fused:
            op = self.fused[node][0]
        elif op == "constant":
            operands = [len(self.constants)]
            self.constants.append(node.value)
        elif op == "call":
            self.functions.append((node.value, tuple(operands)))
            operands = [len(self.functions) - 1]
        elif op in ROW_TO_ROW:
            operands.append(self.allocate(None))  # carries the last row to the next block
        elif node.value is not None:
            operands.append(node.value)
        self.emit(stage, op, target, *operands)
        if stage == CALL_STAGE and self.outlives_stage(node):
            self.emit(stage, "fill", target)
        for arg in self.operands(node):
            self.release(arg, stage)


@lru_cache(maxsize=256)
def data_arrays(outputs: tuple[Expr, ...]) -> frozenset[Expr]:
    """The columns, and the functions of them that cost more to compute than to read."""
    costly: set[Expr] = set()
    arrays: set[Expr] = set()
    for node in nodes_in_order(outputs):
        if node.is_data and (node.op not in _CHEAP or not costly.isdisjoint(node.args)):
            costly.add(node)
        if node.op == "column":
            arrays.add(node)
    arrays |= costly
    return frozenset(arrays.intersection(nodes_in_order(outputs, arrays.__contains__)))
