"""Formula text evaluated directly, without fitting a model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from nlmixed.design.columns import Columns
from nlmixed.design.table import Table
from nlmixed.formula import expression
from nlmixed.formula.derivative import gradient
from nlmixed.formula.parser import parse
from nlmixed.formula.translate import Translator

R = json.loads((Path(__file__).parent / "reference" / "formulas.json").read_text())
DATA = pd.DataFrame(R["data"])


class Curve:
    """An expression in the columns of `data` and the named parameters."""

    def __init__(self, text, names=(), data=DATA, env=None, define=None):
        table = Table(data)
        define = {name: parse(body) for name, body in (define or {}).items()}
        self.names, self.columns = list(names), Columns(table)
        self.root = Translator(table.columns, env or {}, define, self.names)(parse(text))

    def at(self, values=(), root=None):
        given = dict(zip(self.names, values, strict=True))

        def leaf(node):
            return np.float64(given[node.value]) if node.op == "parameter" else self.columns.array(node)

        return np.broadcast_to(expression.evaluate(self.root if root is None else root, leaf), self.columns.size)

    def slopes(self, root=None):
        return gradient(self.root if root is None else root, [expression.parameter(name) for name in self.names])

    def jacobian(self, values, root=None):
        return np.column_stack([self.at(values, slope) for slope in self.slopes(root)])

    def numerical_jacobian(self, values, root=None, step=1e-4):
        """By the five-point rule."""
        weights = {-2: 1, -1: -8, 1: 8, 2: -1}
        return np.column_stack(
            [
                sum(weight * self.at(values + k * move, root) for k, weight in weights.items()) / (12 * step)
                for move in step * np.eye(len(values))
            ]
        )
