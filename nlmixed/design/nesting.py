"""How a model's groups lie within each other, and so in what order its rows go."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from nlmixed.design.columns import Columns
from nlmixed.design.rows import Order
from nlmixed.design.variables import source_of
from nlmixed.errors import UnsupportedError
from nlmixed.formula.expression import Expr
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.translate import Translator
from nlmixed.specification.random_effects import Block, Group, Level, group_name
from nlmixed.specification.specification import Specification
from nlmixed.structures.covariance import PdDiag


def _count(group: Group, translator: Translator, rows: Columns) -> int:
    return len(rows.labels(source_of(group, translator)).levels)


def nested(levels: Sequence[Level], translator: Translator, rows: Columns) -> list[Level]:
    """The levels from the outermost in, if each group lies in one group of the level before."""
    if len(levels) == 1:
        return list(levels)
    counts = {level.name: _count(level.group, translator, rows) for level in levels}
    ordered = sorted(levels, key=lambda level: (counts[level.name], len(level.group)))
    for outer, inner in pairwise(ordered):
        if _count(outer.group + inner.group, translator, rows) > counts[inner.name]:
            raise UnsupportedError(
                f"{outer.name!r} and {inner.name!r} are crossed, and crossed random effects are not supported. "
                + _instead_of_crossing(outer, inner, ordered)
            )
    seen: set[Syntax] = set()
    for k, level in enumerate(ordered):  # a/b is called b, as in nlme
        ordered[k] = Level(tuple(node for node in level.group if node not in seen) or level.group, level.blocks)
        seen.update(level.group)
    return ordered


def _instead_of_crossing(first: Level, second: Level, levels: Sequence[Level]) -> str:
    shared = tuple(node for node in first.group if node in second.group)
    if not shared:
        return (
            f"If {second.name} is numbered afresh within each {first.name}, write (1 | {first.name}/{second.name}). "
            "Otherwise make one of them a fixed effect."
        )
    name = group_name(shared)
    within = [level for level in levels if set(level.group) > set(shared)]
    whole = [level for level in levels if set(level.group) == set(shared)]
    has_slopes = any(part.terms.terms for level in within for block in level.blocks for part in block.parts)
    if has_slopes or len(whole) + len(within) < len(levels):
        return "Make one of them a fixed effect."
    of_shared = [_block_text(block) for level in whole for block in level.blocks] or ["~ 1"]
    factors = (":".join(f"factor({node})" for node in level.group if node not in shared) for level in within)
    blocks = ", ".join([*of_shared, *(f"pdIdent(~ 0 + {text})" for text in factors)])
    return (
        f"They cross only within {name}, so leave the random terms out of the formula and give "
        f"random='pdBlocked(list({blocks}))', groups='{name}'. Its `{', '.join(of_shared)}` is the effect of "
        f"{name} itself. Test with df='kenward-roger', as the default degrees of freedom do not suit."
    )


def _block_text(block: Block) -> str:
    formula = f"~ {block.parts[0].where}"
    return f"pdDiag({formula})" if isinstance(block.pattern, PdDiag) else formula


def row_order(spec: Specification, levels: Sequence[Level], time: Expr | None, rows: Columns) -> Order:
    translator = spec.translator
    groups = [level.group for level in levels] or list(spec.groups)
    inner = list(spec.serial.groups) if spec.serial else []
    if inner and not groups:
        groups = inner
        inner = []
    if not groups and translator.schedule:
        groups = [(Syntax("name", translator.schedule.subject),)]
    if not levels:  # with no random effects, the outermost groups are the subjects
        inner = groups[1:] + inner
        groups = groups[:1]
    if spec.serial and spec.serial.groups and inner:
        _refuse_wider_correlation(spec.serial.groups, groups, translator, rows)
    sources = [(group_name(group), source_of(group, translator)) for group in groups]
    blocks = [source_of(group, translator) for group in inner if group not in groups]
    if spec.serial and not sources:
        sources = [("", ())]  # one series
    return Order(sources, blocks, time, translator.schedule)


def _refuse_wider_correlation(
    correlated: Sequence[Group], groups: Sequence[Group], translator: Translator, rows: Columns
) -> None:
    of_errors = tuple(node for group in correlated for node in group)
    of_effects = tuple(node for group in groups for node in group)
    if not set(of_effects) <= set(of_errors) and (
        _count(of_errors + of_effects, translator, rows) > _count(of_errors, translator, rows)
    ):
        raise UnsupportedError(
            f"The correlation's groups are wider than the innermost group, {group_name(groups[-1])!r}. Errors can be "
            f"correlated only within that: write `| {'/'.join(map(group_name, groups))}`."
        )
