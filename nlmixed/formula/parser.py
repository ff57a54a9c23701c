"""A precedence-climbing parser for R's expression syntax and patsy's spellings. It runs no code."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from nlmixed import limits
from nlmixed.errors import FormulaError
from nlmixed.formula.syntax import PLAIN_NAME, Kind, Syntax, error_at

_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?:\w+::)?(?P<name>{PLAIN_NAME.pattern})
    |`(?P<quoted>[^`]+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%\*%|%%|\*\*|<=|>=|==|!=|&&|\|\||[-+*/^~|&!<>:=,()\[\]])""",
    re.VERBOSE,
)

_BINARY = {
    "~": 1,
    **dict.fromkeys(("|", "||"), 2),
    **dict.fromkeys(("&", "&&"), 3),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/"), 7),
    **dict.fromkeys(("%in%", "%%", "%/%", "%*%"), 8),
    ":": 9,
    "^": 11,
}
_UNARY = {"~": 1, "!": 4, "+": 10, "-": 10}
_LARGEST_NUMBER = 1e308  # a larger one would be infinite, and its text "inf" would be read back as a name


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(source: str) -> Iterator[_Token]:
    position = 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            character = source[position]
            problem = "opens a quote that is never closed" if character in "`'\"" else "has no meaning here"
            raise error_at(source, position, f"The character {character!r} {problem}.")
        kind = match.lastgroup or ""
        if kind != "space":
            text = "^" if kind == "symbol" and match[kind] == "**" else match[kind]
            yield _Token("name" if kind == "quoted" else kind, text, position)
        position = match.end()
    yield _Token("end", "", len(source))


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = list(_tokens(source))
        self.index = 0

    def peek(self, ahead: int = 0) -> str | None:
        """The symbol that comes next, if it is one."""
        token = self.tokens[min(self.index + ahead, len(self.tokens) - 1)]
        return token.text if token.kind == "symbol" else None

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.tokens[self.index]
        found = "the text ends" if token.kind == "end" else f"found {token.text!r}"
        return error_at(self.source, token.position, f"Expected {wanted}, but {found}.")

    def node(self, kind: Kind, token: _Token, value: Any, args: Any = (), keys: Any = ()) -> Syntax:
        return Syntax(kind, value, tuple(args), tuple(keys), token.position, self.source)

    def expression(self, floor: int, depth: int) -> Syntax:
        """Read operators that bind tighter than `floor`."""
        left = self.operand(depth)
        while (power := _BINARY.get(self.peek() or "", 0)) > floor:
            depth += 1
            if self.peek() in ("+", "-"):
                first = self.tokens[self.index]
                args = [left]
                signs = ["+"]
                while self.peek() in ("+", "-"):
                    signs.append(self.take().text)
                    args.append(self.expression(power, depth))
                left = self.node("sum", first, None, args, signs)
            else:
                token = self.take()
                right = self.expression(power - (token.text == "^"), depth)  # ^ groups to the right
                left = self.node("operator", token, token.text, (left, right))
        return left

    def operand(self, depth: int) -> Syntax:
        token = self.tokens[self.index]
        if depth > limits.FORMULA_DEPTH:
            message = f"The formula nests more than {limits.FORMULA_DEPTH} levels deep. Simplify it."
            raise error_at(self.source, token.position, message)
        if token.kind == "end" or token.kind == "symbol" and token.text not in (*_UNARY, "(", "["):
            raise self.unexpected("a name, a number or '('")
        self.take()
        if token.kind == "number":
            return self.node("number", token, min(float(token.text.removesuffix("L")), _LARGEST_NUMBER))
        if token.kind == "string":
            return self.node("string", token, re.sub(r"\\(.)", r"\1", token.text[1:-1]))
        if token.kind == "name":
            if self.peek() != "(":
                return self.subscripted(self.node("name", token, token.text), depth)
            self.take()
            return self.subscripted(self.node("call", token, token.text, *self.arguments(")", depth + 1)), depth)
        if token.text == "[":
            return self.node("call", token, "c", *self.arguments("]", depth + 1))
        if token.text in _UNARY:
            return self.node("operator", token, token.text, [self.expression(_UNARY[token.text], depth + 1)])
        inner = self.expression(0, depth + 1)
        if self.peek() != ")":
            raise self.unexpected("')'")
        self.take()
        return self.node("group", token, None, [inner])

    def subscripted(self, operand: Syntax, depth: int) -> Syntax:
        """With the `[condition]` that follows it, if one does."""
        if self.peek() != "[":
            return operand
        token = self.take()
        condition = self.expression(0, depth + 1)
        if self.peek() != "]":
            raise self.unexpected("']'")
        self.take()
        return self.node("operator", token, "[", (operand, condition))

    def arguments(self, closer: str, depth: int) -> tuple[list[Syntax], list[str | None]]:
        args: list[Syntax] = []
        keys: list[str | None] = []
        while self.peek() != closer:
            if args:
                if self.peek() != ",":
                    raise self.unexpected(f"',' or {closer!r}")
                self.take()
            keys.append(None)
            if self.peek(1) == "=" and self.tokens[self.index].kind in ("name", "string"):
                token = self.take()
                self.take()  # the sign
                keys[-1] = token.text[1:-1] if token.kind == "string" else token.text
            args.append(self.expression(0, depth))
        self.take()
        return args, keys


def parse(text: object, option: str = "formula") -> Syntax:
    """The syntax tree of `text`. `option` names the argument that it came in."""
    if isinstance(text, Syntax):
        return text
    if isinstance(text, float):  # as a number among a structure's arguments is read
        raise FormulaError(f"{option} has the number {text:g} where a formula belongs. A formula has a `~`.")
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be text in R's syntax, not {type(text).__name__}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"{option} is longer than {limits.FORMULA_LENGTH} characters. Shorten it.")
    return _parse(text)


@lru_cache(maxsize=512)
def _parse(text: str) -> Syntax:
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.tokens[parser.index].kind != "end":
        raise parser.unexpected("an operator or the end")
    if _height(tree) > limits.FORMULA_DEPTH:
        raise tree.error(f"The formula nests more than {limits.FORMULA_DEPTH} levels deep. Simplify it.")
    return tree


def _height(tree: Syntax) -> int:
    height = 0
    layer = [tree]
    while layer:
        height += 1
        layer = [arg for node in layer for arg in node.args]
    return height


def sides(node: Syntax, example: str) -> tuple[Syntax | None, Syntax]:
    """The left side, if there is one, and the right side of a formula."""
    node = node.bare()
    if not node.is_operator("~"):
        raise node.error(f"A formula with `~` is needed here, as in {example!r}.")
    return (node.args[0] if len(node.args) == 2 else None), node.args[-1]


def split_bar(node: Syntax) -> tuple[Syntax, Syntax | None]:
    """Split `terms | groups`."""
    return (node.args[0], node.args[1]) if node.is_operator("|") else (node, None)
