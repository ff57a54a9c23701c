"""nls's indexed parameters: `a[f]` in a curve is the parameter a, with one value for each level of the factor f."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import ONE, Syntax, column_name
from nlmixed.formula.terms import Terms, expand_terms


def without_indices(curves: Sequence[Syntax], taken: Collection[str]) -> tuple[list[Syntax], dict[str, Syntax]]:
    """The curves with `a` for each `a[f]`, and those `a[f]` by parameter. The `taken` names are not parameters."""
    indexed: dict[str, Syntax] = {}
    plain: set[str] = set()

    def stripped(node: Syntax) -> Syntax:
        if node.kind == "name":
            plain.add(node.value)
        if not node.is_operator("[") or node.args[0].kind != "name" or node.args[0].value in taken:
            return replace(node, args=tuple(map(stripped, node.args)))
        name, index = node.args
        if column_name(index) is None:
            raise index.error(f"A parameter's index must be a column, as in {name}[group].")
        if indexed.setdefault(name.value, node) != node:
            raise node.error(f"{name} already has another index. Give each its own parameter.")
        return name

    found = [stripped(curve) for curve in curves]
    for name, node in indexed.items():
        if name in plain:
            raise node.error(f"{name} also stands with no index. Write {node} everywhere.")
    return found, indexed


def indexed_terms(indexed: Mapping[str, Syntax], declared: Mapping[str, Terms]) -> dict[str, Terms]:
    """The formula of each indexed parameter, which `fixed` may name but not contradict."""
    found = {}
    for name, node in indexed.items():
        found[name] = expand_terms(parse(f"0 + factor({node.args[1]})"))
        if declared.get(name) not in (None, expand_terms(ONE), found[name]):
            raise node.error(f"{name} has both an index and a formula in `fixed`. Leave the index out.")
    return found
