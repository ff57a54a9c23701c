"""The right side of a linear formula, expanded into terms by R's rules."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

from nlmixed import limits
from nlmixed.formula.syntax import ONE, Syntax

Term = tuple[Syntax, ...]  # the variables whose product it is

_MOST_REPEATS = 100  # products formed for each term allowed, since many of them may be the same term


@dataclass(frozen=True)
class Terms:
    intercept: bool
    terms: tuple[Term, ...]  # main effects first, then interactions by order
    offsets: tuple[Syntax, ...] = ()
    bars: tuple[Syntax, ...] = ()  # lme4's `(x | g)`
    idle_powers: tuple[Syntax, ...] = ()  # `x^2`, which crosses x with itself and so is only x

    @cached_property
    def variables(self) -> tuple[Syntax, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    def plain(self) -> Terms:
        """Refuse what belongs only in the main formula of a linear model."""
        for offset in self.offsets:
            raise offset.error(f"offset({offset}) can stand only in the main formula of lme, gls or glmm.")
        for bar in self.bars:
            raise bar.error(f"{bar} can stand only in the main formula of lme, gls or glmm.")
        return self


def is_lone_intercept(node: Syntax) -> bool:
    """lme4's `y ~ 1 | g`. With more terms on either side of the bar, the writer seldom means what lme4 reads."""
    return node.is_operator("|") and node.args[0] == ONE and node.args[1].kind != "sum"


@lru_cache(maxsize=512)
def _expand_cached(node: Syntax, source: str) -> Terms:
    if is_lone_intercept(node):
        return Terms(True, (), bars=(node,))
    expansion = _Expansion()
    found = expansion.expand(node, adding=True)
    rank = {variable: k for k, variable in enumerate(expansion.variables)}
    terms = tuple(tuple(sorted(term, key=rank.__getitem__)) for term in sorted(found, key=len))
    return Terms(expansion.intercept, terms, tuple(expansion.offsets), tuple(expansion.bars), tuple(expansion.idle))


def expand_terms(node: Syntax) -> Terms:
    return _expand_cached(node, node.source)


_Set = dict[frozenset[Syntax], None]  # an ordered set of terms


class _Expansion:
    def __init__(self) -> None:
        self.intercept = True
        self.variables: dict[Syntax, None] = {}
        self.offsets: list[Syntax] = []
        self.bars: list[Syntax] = []
        self.idle: list[Syntax] = []

    def expand(self, node: Syntax, adding: bool | None) -> _Set:
        """`adding` is True or False under a top-level `+` or `-`, and None inside a product."""
        if node.kind == "group":
            if node.bare().is_operator("|", "||") and adding is not None:
                return self.random_term(node.bare(), adding)
            return self.expand(node.args[0], adding)
        if node.kind == "sum":
            return self.sum(tuple(zip(node.keys, node.args, strict=True)), adding)
        if node.is_operator("+", "-"):
            return self.sum(((node.value, node.args[0]),), adding)
        if node.kind == "number":
            if node.value not in (0, 1) or adding is None:
                raise node.error("A number in a linear formula must be 0 or 1. Put arithmetic inside I().")
            self.intercept = (node.value == 1) == adding
            return {}
        if node.is_operator("*", ":", "/", "%in%", "^"):
            return self.product(node)
        if node.is_operator("~", "|", "||") or node.kind == "string":
            raise node.error("This cannot be a term. A random term needs parentheses, as in (1 | g).")
        if node.is_call("offset"):
            return self.offset(node, adding)
        self.variables[node] = None
        return {frozenset([node]): None}

    def offset(self, node: Syntax, adding: bool | None) -> _Set:
        value = node.bind(["x"], 1)["x"]
        if adding:
            self.offsets.append(value)
        elif adding is False and value in self.offsets:
            self.offsets.remove(value)
        else:
            raise node.error("An offset can only be added to the other terms, or taken away once it is among them.")
        return {}

    def random_term(self, bar: Syntax, adding: bool) -> _Set:
        if adding:
            self.bars.append(bar)
        elif bar in self.bars:
            self.bars.remove(bar)
        else:
            raise bar.error("The formula has no such random term to take away. Write it as it stands there.")
        return {}

    def sum(self, signed: tuple[tuple[str | None, Syntax], ...], adding: bool | None) -> _Set:
        terms: _Set = {}
        for sign, arg in signed:
            found = self.expand(arg, adding if sign == "+" or adding is None else not adding)
            terms = terms | found if sign == "+" else {term: None for term in terms if term not in found}
            _check_size(len(terms), arg)
        return terms

    def product(self, node: Syntax) -> _Set:
        left = self.expand(node.args[0], None)
        if node.value == "^":
            power = node.args[1]
            if power.kind != "number" or power.value < 1 or power.value % 1:
                raise power.error("Here `^` crosses terms and needs a whole number. For a power write I(x^2).")
            if len(left) == 1 and power.value > 1:
                self.idle.append(node)
            terms = left
            for _ in range(min(int(power.value), len(left)) - 1):
                count = len(terms)
                terms = _cross(left, terms, node)
                if len(terms) == count:
                    break
            return terms
        right = self.expand(node.args[1], None)
        if node.value == "/":
            return left | _cross({frozenset().union(*left): None}, right, node)
        if node.value == "%in%":
            return _cross(left, {frozenset().union(*right): None}, node)
        return (left | right if node.value == "*" else {}) | _cross(left, right, node)


def _cross(left: _Set, right: _Set, node: Syntax) -> _Set:
    _check_size(len(left) * len(right) // _MOST_REPEATS, node)
    terms: _Set = {}
    for a in left:
        terms.update((a | b, None) for b in right)
        _check_size(len(terms), node)
    return terms


def _check_size(count: int, node: Syntax) -> None:
    if count > limits.TERMS:
        raise node.error(f"The formula expands to more than {limits.TERMS} terms. Use fewer interactions.")
