"""The many spellings of `random` and `groups`, read into levels of covariance blocks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any

import numpy as np

from nlmixed.errors import DataWarning, FormulaError, ModelError, listing, require_choice, warn
from nlmixed.formula.parser import parse, sides, split_bar
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.terms import Terms, expand_terms
from nlmixed.structures import text
from nlmixed.structures.covariance import COVARIANCES, Covariance, PdBlocked, PdDiag, PdSymm

Group = tuple[Syntax, ...]  # the columns whose combinations are the groups

_ONE_BLOCK = (
    "The formulas in `random` are joined, and every level of `groups` gets all their effects. nlme gives each level "
    "one formula: for that, name the levels, as in random={'outer': '~ 1', 'inner': '~ 0 + x'}."
)


@dataclass(frozen=True)
class Part:
    """`parameter ~ terms`."""

    parameter: str
    terms: Terms
    where: Syntax


@dataclass(frozen=True)
class Block:
    pattern: Covariance
    parts: tuple[Part, ...]
    start: Any = None  # a matrix, relative to the residual variance
    by: Syntax | None = None


@dataclass(frozen=True)
class Level:
    group: Group
    blocks: tuple[Block, ...]

    @property
    def name(self) -> str:
        return group_name(self.group)


def group_name(group: Group) -> str:
    return ":".join(column_name(node) or str(node) for node in group)


def read_name(value: Any, option: str, columns: Sequence[str]) -> Syntax:
    """An option that is a column's plain name, an expression, or a one-sided formula."""
    if isinstance(value, str) and value in columns:
        return Syntax("name", value)
    if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
        raise ModelError(f"{option} must name a column of the data. Put the values in the frame, and pass the name.")
    node = parse(value, option)
    if node.is_operator("~"):
        if len(node.args) == 2:
            raise node.error(f"{option} takes a formula with no left side, such as '~ id'.")
        return node.args[0]
    return node


def read_groups(node: Syntax) -> list[Group]:
    """`a/b` is two levels, and `a:b` one."""
    node = node.bare()
    if node.is_operator("/"):
        return read_groups(node.args[0]) + read_groups(node.args[1])
    if node.is_operator(":", "*"):
        return [tuple(column for arg in node.args for group in read_groups(arg) for column in group)]
    if node.is_call("factor", "as.factor", "C", "ordered") and len(node.args) == 1:
        return read_groups(node.args[0])
    if node.kind == "sum":
        raise node.error("Groups cannot be crossed here. Nest them with `/`, or combine them with `:`.")
    return [(node,)]


def crosses(node: Syntax) -> bool:
    return node.bare().kind == "sum"


def read_crossing(node: Syntax) -> list[Group]:
    """As lme4 reads groups: `a + b` is two levels that may cross, and `a/b` is a and a:b."""
    return [group for summand in node.bare().summands() for group in accumulate(read_groups(summand))]


def merged(levels: Iterable[Level]) -> list[Level]:
    """Levels with the same groups become one, with independent blocks."""
    found: dict[frozenset[Syntax], Level] = {}
    for level in levels:
        earlier = found.get(frozenset(level.group), Level(level.group, ()))
        found[frozenset(level.group)] = Level(earlier.group, earlier.blocks + level.blocks)
    return list(found.values())


def formulas(value: Any, option: str) -> list[Syntax]:
    """One formula, R's list(...) of them, or a Python list."""
    if isinstance(value, list | tuple):
        return [node for item in value for node in formulas(item, option)]
    node = parse(value, option).bare()
    if node.is_call("list", "c"):
        if any(node.keys):
            raise node.error(f"The formulas in {option} take no names here.")
        return formulas(node.args, option)
    return [node]


def read_parts(left: Syntax | None, right: Syntax, outcomes: Sequence[str] | None) -> list[Part]:
    """`a + b ~ terms`. In a linear model the `outcomes` are the parameters, and are meant by default."""
    terms = expand_terms(right).plain()
    if left is None:
        if outcomes is None:
            raise right.error("Name the parameters on the left of `~`, as in 'a + b ~ 1'.")
        return [Part(name, terms, right) for name in outcomes]
    parts = [Part(column_name(node) or label(node), terms, node) for node in left.bare().summands()]
    for part in parts:
        if outcomes is not None and part.parameter not in outcomes:
            raise part.where.error(
                f"{part.parameter!r} is not a response. Write {listing(outcomes)}, or leave the left side out, as in "
                "'~ 1 | id'."
            )
    return parts


def _is_plain_formula(item: Any) -> bool:
    """And not a pattern around one, such as pdDiag(~ x)."""
    return text.is_formula(item) and parse(item, "random").bare().is_operator("~")


def _is_bare_list(items: Sequence[Any]) -> bool:
    """As list(~ 1 | a, ~ x | b), with a level in each item. list(a ~ 1 | g, b ~ 1 | g) is one block instead."""
    if not all(map(_is_plain_formula, items)):
        return False
    both = [sides(parse(item), "~ 1 | id") for item in items]
    bars = [split_bar(right)[1] for _, right in both]
    if None in bars or len(bars) < 2:
        return False
    return len(set(bars)) > 1 or all(left is None for left, _ in both)


def _repeat_an_effect(entries: Sequence[Terms]) -> bool:
    """If so, they cannot be the parts of one block."""
    effects = [term for terms in entries for term in terms.terms] + [() for terms in entries if terms.intercept]
    return len(set(effects)) < len(effects)


@dataclass
class RandomReader:
    columns: Sequence[str]
    env: Mapping[str, Any]
    outcomes: Sequence[str] | None
    may_cross: bool = False  # as the data will show; otherwise each level lies within the one before
    is_bare_list: bool = False  # list(~ 1 | a, ~ 1 | b), which nlme nests though nothing says so

    def levels(self, random: Any, groups: list[Group] | None) -> list[Level]:
        if isinstance(random, str) and (call := parse(random, "random")).is_call("reStruct"):
            random = str(call.bind(["object"], 1)["object"])
        by_level = self._lme4_terms(random) or self._by_level(random) or self._by_place(random, groups or [])
        read = [self._read_level(name, value) for name, value in by_level or [(None, random)]]
        self.may_cross |= any(crosses(node) for _, nodes in read for node in nodes)
        levels = [Level(group, blocks) for blocks, nodes in read for group in self._groups(nodes) or groups or [()]]
        if not all(level.group for level in levels):
            raise ModelError("The random effects have no groups. Write '... | id' in `random`, or give groups='id'.")
        # nlme's list(id = ~ 1, id = ~ 0 + x) is one level with independent blocks.
        runs = [levels] if self.may_cross else (run for _, run in groupby(levels, lambda level: level.group))
        levels = [level for run in runs for level in merged(run)]
        arrange = sorted if self.may_cross else list
        if groups and arrange(map(group_name, groups)) != arrange(level.name for level in levels):
            raise ModelError("`groups` and `random` name different groups. Give them in one of the two.")
        return levels

    def _groups(self, nodes: list[Syntax]) -> tuple[Group, ...]:
        """The levels that all the nodes name. With no node there are none."""
        read = read_crossing if self.may_cross else read_groups
        nestings = {tuple(read(node)) for node in nodes}
        if len(nestings) > 1:
            raise nodes[-1].error(
                "These formulas have different groups. For several levels write list(outer = ..., inner = ...)."
            )
        return nestings.pop() if nestings else ()

    def _read_level(self, name: Any, value: Any) -> tuple[tuple[Block, ...], list[Syntax]]:
        """The blocks, and all that names their groups."""
        groups = [] if name is None else [read_name(name, "random", self.columns)]
        return tuple(self._blocks(value, PdSymm, None, groups)), groups

    def _lme4_terms(self, random: Any) -> list[tuple[Any, Any]] | None:
        """`(x | a) + (1 | b)`, or a list of such. A curve's terms name parameters, as in (Asym + xmid | a)."""
        items = random if isinstance(random, list | tuple) else [random]
        if not items or not all(isinstance(item, str) for item in items):
            return None
        nodes = [parse(item, "random") for item in items]
        if not all(crosses(node) or node.kind == "group" and node.bare().is_operator("|", "||") for node in nodes):
            return None
        self.may_cross = True
        return [(None, self._as_formula(term.bare())) for node in nodes for term in node.bare().summands()]

    def _as_formula(self, term: Syntax) -> Any:
        if term.is_operator("~") or term.kind == "call":
            return term
        if not term.is_operator("|", "||"):
            raise term.error("A random term needs parentheses and a group, as in (1 | g).")
        effects, group = term.args
        if self.outcomes is None and any(node.kind == "number" for node in effects.bare().summands()):
            raise effects.error(f"Name the parameters that vary, as in (a + b | {group}).")
        formula = f"~ {effects} | {group}" if self.outcomes else f"{effects} ~ 1 | {group}"
        return formula if term.value == "|" else PdDiag(formula)

    def _by_level(self, random: Any) -> list[tuple[Any, Any]] | None:
        if isinstance(random, Mapping):
            if not random:
                raise ModelError("`random` is empty. For a model with no random effects use gls or gnls.")
            return list(random.items())
        node = parse(random, "random") if isinstance(random, str) else None
        if node is not None and node.is_call("list") and any(node.keys):
            if not all(node.keys):
                raise node.error("Name every level, as in list(Dog = ~ day, Side = ~ 1).")
            names = (Syntax("name", key, position=node.position, source=node.source) for key in node.keys)
            return list(zip(names, node.args, strict=True))
        items = random if node is None else formulas(node, "random")
        if isinstance(items, list | tuple) and _is_bare_list(items):
            self.is_bare_list = True
            return [(None, item) for item in items]
        return None

    def _by_place(self, random: Any, groups: list[Group]) -> list[tuple[Any, Any]] | None:
        """nlme's list(pdDiag(~ x), ~ 1), whose entries go with the levels of `groups` in order."""
        items = formulas(random, "random") if isinstance(random, str) else random
        if not isinstance(items, list | tuple) or len(items) < 2 or len(groups) < 2:
            return None
        if all(map(_is_plain_formula, items)):
            both = [sides(parse(item), "~ x") for item in items]
            if any(left is not None or right.is_operator("|") for left, right in both):
                return None  # as list(a ~ 1, b ~ x), they are the parts of one block
            if not _repeat_an_effect([expand_terms(right) for _, right in both]):
                if len(items) == len(groups):
                    warn(_ONE_BLOCK, DataWarning)
                return None
        if len(items) != len(groups):
            raise ModelError(
                f"`random` has {len(items)} entries, and `groups` has {len(groups)} levels. Give one entry for each "
                "level, or join independent blocks in pdBlocked(list(...))."
            )
        return [(":".join(map(str, group)), item) for group, item in zip(groups, items, strict=True)]

    def _blocks(self, value: Any, default: type[Covariance], by: Any, groups: list[Syntax]) -> list[Block]:
        """`groups` collects what stands after each `|`."""
        if isinstance(value, str | Syntax) and not (node := parse(value, "random").bare()).is_operator("~"):
            value = node if node.is_call("list", "c") else text.build(node, COVARIANCES, self.env, Covariance)
        structure = value if isinstance(value, Covariance) else default(value)
        by = by if structure.by is None else structure.by
        form, start = (structure.value, None) if structure.form is None else (structure.form, structure.value)
        if form is None or isinstance(form, list) and not form:
            example = "a + b ~ 1" if self.outcomes is None else "~ x"
            raise FormulaError(f"{structure._name()} needs a formula, as in {structure._name()}({example}).")
        if isinstance(structure, PdBlocked):
            if start is not None:
                raise ModelError("pdBlocked takes starting matrices inside its blocks, not beside them.")
            return self._blocked(structure, form, by, groups)
        parts = self._parts(form, groups)
        stratum = None if by is None else read_name(by, "by", self.columns)
        return [Block(type(structure)(), parts, start, stratum)]

    def _parts(self, form: Any, groups: list[Syntax]) -> tuple[Part, ...]:
        parts: list[Part] = []
        for node in formulas(form, "random"):
            left, right = sides(node, "a + b ~ 1 | id")
            right, group = split_bar(right)
            groups += [] if group is None else [group]
            parts += read_parts(left, right, self.outcomes)
        return tuple(parts)

    def _blocked(self, structure: PdBlocked, form: Any, by: Any, groups: list[Syntax]) -> list[Block]:
        items = form if isinstance(form, list | tuple) else formulas(form, "random")
        names = structure.pdClass if isinstance(structure.pdClass, list | tuple) else [structure.pdClass] * len(items)
        if len(names) != len(items):
            raise ModelError("pdClass must name one pattern, or one for each block.")
        blocks: list[Block] = []
        for item, name in zip(items, names, strict=True):
            require_choice("pdClass", name or "pdSymm", set(COVARIANCES) - {"pdBlocked"})
            blocks += self._blocks(item, COVARIANCES[name or "pdSymm"], by, groups)
        return blocks


def levels_from_bars(bars: Mapping[str, Sequence[Syntax]]) -> list[Level]:
    """lme4's terms, by outcome. The k-th terms that outcomes have for a group share one block."""
    levels: dict[frozenset[Syntax], tuple[Group, dict[tuple[int, str], list[Part]]]] = {}
    for outcome, nodes in bars.items():
        seen: list[frozenset[Syntax]] = []
        for bar in nodes:
            for group in read_crossing(bar.args[1]):
                key = frozenset(group)
                blocks = levels.setdefault(key, (group, {}))[1]
                blocks.setdefault((seen.count(key), bar.value), []).extend(read_parts(None, bar.args[0], [outcome]))
                seen.append(key)
    return [
        Level(group, tuple(Block(PdSymm() if bar == "|" else PdDiag(), tuple(p)) for (_, bar), p in blocks.items()))
        for group, blocks in levels.values()
    ]
