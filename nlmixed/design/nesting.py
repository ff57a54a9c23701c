"""How a model's groups lie within each other or cross, and so in what order its rows go."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from nlmixed.design.columns import Columns
from nlmixed.design.dummy_group import may_be_dummy, unfolded
from nlmixed.design.relation import read_relations
from nlmixed.design.rows import Order
from nlmixed.design.variables import source_of
from nlmixed.errors import ModelError, UnsupportedError
from nlmixed.formula.expression import Expr
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.translate import Translator
from nlmixed.specification.random_effects import Group, Level, group_name, merged
from nlmixed.specification.specification import Specification


def _count(group: Group, translator: Translator, rows: Columns) -> int:
    return len(rows.labels(source_of(group, translator)).levels)


def _lies_within(inner: Group, outer: Group, translator: Translator, rows: Columns) -> bool:
    """Whether each inner group has one outer label."""
    inner_codes, inner_labels = rows.labels(source_of(inner, translator))
    outer_codes = rows.labels(source_of(outer, translator)).codes
    outer_of_group = np.empty(len(inner_labels) + 1, np.intp)  # the last is for a missing label
    outer_of_group[inner_codes] = outer_codes
    return np.array_equal(outer_of_group[inner_codes], outer_codes)


def arranged(spec: Specification, translator: Translator, rows: Columns) -> tuple[list[Level], bool]:
    """The levels, and whether they are crossed. Nested ones go from the outermost in, and crossed ones as written."""
    is_open = spec.nesting_is_open
    levels = _kept_nested(spec, translator, rows) if is_open else spec.levels
    if _has_dummy_group(spec, translator, rows):
        inner = levels[1:] if is_open else _within_each_other(levels[1:])
        levels = merged([*unfolded(levels[0], translator, rows), *inner])
        if any(level.group == spec.levels[0].group for level in levels):  # all rows are then one subject
            return levels, True
        is_open = True
    if "relmat" in spec.options or _errors_cross(spec, levels, translator, rows):
        return levels if is_open else _within_each_other(levels), True
    if not is_open or len(levels) == 1:
        return levels, False
    nested = _as_nested(levels, translator, rows)
    return (levels, True) if nested is None else (nested, False)


def _has_dummy_group(spec: Specification, translator: Translator, rows: Columns) -> bool:
    """Whether the outermost level is one group of all rows, as when nlme's users write crossed effects."""
    if not (spec.levels and "random" in spec.options and may_be_dummy(spec.levels[0])):
        return False
    return _count(spec.levels[0].group, translator, rows) == 1


def _kept_nested(spec: Specification, translator: Translator, rows: Columns) -> list[Level]:
    """The levels as lme4 writes them. Where `random` nests b in a, and labels of b recur in several a, b is a:b."""
    levels = list(spec.levels)
    for k in range(1, spec.n_nested):
        outer = levels[k - 1].group
        if not _lies_within(levels[k].group, outer, translator, rows):
            levels[k] = Level(outer + levels[k].group, levels[k].blocks)
    return merged(levels)


def _as_nested(levels: Sequence[Level], translator: Translator, rows: Columns) -> list[Level] | None:
    """From the outermost in, or None if the data show that they cross."""
    ordered = sorted(levels, key=lambda level: (_count(level.group, translator, rows), len(level.group)))
    if not all(_lies_within(inner.group, outer.group, translator, rows) for outer, inner in pairwise(ordered)):
        return None
    seen: set[Syntax] = set()
    for k, level in enumerate(ordered):  # a/b is called b, as in nlme
        ordered[k] = Level(tuple(node for node in level.group if node not in seen) or level.group, level.blocks)
        seen.update(level.group)
    return ordered


def _errors_cross(spec: Specification, levels: Sequence[Level], translator: Translator, rows: Columns) -> bool:
    """Whether the groups of correlated errors cross those of the only level."""
    if len(levels) != 1 or spec.serial is None or not spec.serial.groups:
        return False
    of_errors = tuple(node for group in spec.serial.groups for node in group)
    of_effects = levels[0].group
    if set(of_effects) <= set(of_errors) or _lies_within(of_errors, of_effects, translator, rows):
        return False
    return not _lies_within(of_effects, of_errors, translator, rows)


def _within_each_other(levels: Sequence[Level]) -> list[Level]:
    """nlme's nested levels as lme4 writes them: b within a is a:b."""
    groups = accumulate(level.group for level in levels)
    return [Level(group, level.blocks) for group, level in zip(groups, levels, strict=True)]


def crossed_order(spec: Specification, levels: Sequence[Level], time: Expr | None) -> Order:
    translator = spec.translator
    if translator.schedule:
        raise UnsupportedError(
            "Curves with a history of doses take only nested random effects. Make a crossed factor a fixed effect."
        )
    if spec.tails.is_skewed:
        raise UnsupportedError(
            "Skewed random effects belong to independent subjects, and crossed or related groups leave none. Leave out "
            "`dist` and `re_dist`."
        )
    if not spec.tails.is_normal:
        raise UnsupportedError(
            "Heavy tails give each independent subject a weight, and crossed or related groups leave no such subjects. "
            "Leave out `dist`, `resid_dist` and `re_dist`."
        )
    groups = spec.serial.groups if spec.serial else ()
    if spec.serial and not groups:
        if len(levels) > 1:
            raise ModelError(
                f"With crossed random effects, name the groups within which errors are correlated, as in "
                f"{spec.serial.structure._name()}(form = ~ time | {levels[0].name})."
            )
        groups = (levels[0].group,)
    names = [level.name for level in levels]
    relations = read_relations(spec.options.get("relmat", {}), names)
    sources = [(level.name, source_of(level.group, translator)) for level in levels]
    return Order(sources, [source_of(group, translator) for group in groups], time, None, True, relations)


def doubts_about(spec: Specification, rows: Columns) -> Iterator[str]:
    yield from _implied_nesting(spec, rows)
    yield from _borrowed_nesting(spec, rows)
    yield from _starred_groups(spec)


def _borrowed_nesting(spec: Specification, rows: Columns) -> Iterator[str]:
    """A doubt, if (1 | b) in a further predictor has joined the level b that `random` nests in another."""
    for outer, inner in pairwise(spec.levels[: spec.n_nested]):
        formulas = [spec.fixed.get(part.parameter) for block in inner.blocks for part in block.parts]
        has_bar = any(terms.bars for terms in formulas if terms is not None)
        if has_bar and not _lies_within(inner.group, outer.group, spec.translator, rows):
            yield (
                f"`random` nests {inner.name} within {outer.name}, so in `ziformula` and `dispformula` too a label of "
                f"{inner.name} means another group in each. If that is meant, write {outer.name}:{inner.name} there."
            )


def _starred_groups(spec: Specification) -> Iterator[str]:
    groups = [node for terms in spec.fixed.values() for bar in terms.bars for node in bar.args[1].bare().summands()]
    for node in groups:
        if node.is_operator("*"):
            first, second = node.args
            yield (
                f"After a bar, {node} is the one grouping {first}:{second}, where glmmTMB would read three. Write "
                f"{first}:{second}, or for all three {first} + {second} + {first}:{second}."
            )


def _implied_nesting(spec: Specification, rows: Columns) -> Iterator[str]:
    """A doubt, if a list of formulas with bars may have been meant as crossed groups."""
    for outer, inner in pairwise(spec.levels) if spec.nesting_is_implied else ():
        if not _lies_within(inner.group, outer.group, spec.translator, rows):
            names = " + ".join(level.name for level in spec.levels)
            yield (
                f"As in nlme, the list in `random` nests {inner.name} within {outer.name}, so that a label of "
                f"{inner.name} means another group in each. For crossed groups add groups={names!r}. To keep them "
                f"nested, write list({outer.name} = ..., {inner.name} = ...)."
            )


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
    if not set(of_effects) <= set(of_errors) and not _lies_within(of_errors, of_effects, translator, rows):
        raise UnsupportedError(
            f"The correlation's groups are wider than the innermost group, {group_name(groups[-1])!r}. Errors can be "
            f"correlated only within that: write `| {'/'.join(map(group_name, groups))}`."
        )
