"""What can be fitted, but probably does not mean what the user meant. Each doubt is a warning and a note."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.design import dose_doubts, event_doubts, lookalikes, nesting, occasion_doubts, response_doubts
from nlmixed.design.columns import Codes, names_in
from nlmixed.design.design import Design
from nlmixed.design.table import Labels
from nlmixed.design.variables import source_of
from nlmixed.formula.expression import Expr, leaves
from nlmixed.formula.keys import Position
from nlmixed.specification.observation import has_correlated_outcomes
from nlmixed.specification.specification import Specification


def doubts_about(design: Design) -> list[str]:
    found = [
        *_labels(design),
        *_numbers_as_labels(design),
        *_numeric_subset(design),
        *_idle_powers(design),
        *_idle_resid_cov(design.spec),
        *response_doubts.doubts_about(design),
        *design.aliasing.notes(),
        *nesting.doubts_about(design.spec, design.used),
        *occasion_doubts.doubts_about(design),
        *dose_doubts.doubts_about(design),
        *event_doubts.doubts_about(design),
    ]
    return list(dict.fromkeys(found))


def _labels(design: Design) -> Iterator[str]:
    """A twin matters in each row that `subset` reads, since it can decide whether the row is used."""
    table = design.table
    for name in design.column_names:
        if table.kind(name) not in ("text", "category"):
            continue
        is_dosed = _is_dosed(design, name)
        are_groups = name in design.group_names
        used = design.rows.columns.labels((name,))
        read = table.labels(name) if is_dosed or name in design.subset_names else used
        levels = read.levels.tolist()
        if lookalikes.has_twins(levels, are_groups):
            yield from lookalikes.twins(name, _commonest_first(read), are_groups)
        yield from lookalikes.run_ons(name, levels)
        yield from lookalikes.placeholders(name, (read if is_dosed else used).levels.tolist())


def _commonest_first(labels: Labels) -> list[object]:
    counts = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.levels))
    return labels.levels[np.argsort(-counts, kind="stable")].tolist()


def _numbers_as_labels(design: Design) -> Iterator[str]:
    rows = design.rows.columns
    for part in _label_sources(design):
        name = repr(part) if isinstance(part, str) else f"an expression in {', '.join(names_in([part]))}"
        if not isinstance(part, str) or design.table.labels(part).levels.dtype.kind == "f":
            yield from lookalikes.rounding_twins(name, rows.labels((part,)).levels)


def _label_sources(design: Design) -> list[str | Expr]:
    """All that gives levels, groups or strata."""
    outcomes = design.spec.outcomes
    expressions = [c.column for c in (*design.fixed, *design.effects)] + [outcome.curve for outcome in outcomes]
    keys = leaves(expressions + design.coordinates, "column")
    sources = [source for _, source in design.order.levels] + list(design.order.blocks)
    sources += [key.source for key in keys if isinstance(key, Codes)]
    sources += [(key.name,) for key in keys if isinstance(key, Position)]
    sources += [block.by.source for block in design.blocks if block.by]
    sources += [source_of(w.strata, design.translator) for outcome in outcomes for w in outcome.weights]
    return list(dict.fromkeys(part for source in sources for part in source))


def _is_dosed(design: Design, name: str) -> bool:
    """Whether the column says whose dose a row is. A dose under an odd label is among no subject's rows."""
    schedule = design.translator.schedule
    if timeline := design.spec.timeline:
        return timeline.events is not None and name in timeline.series
    return schedule is not None and schedule.subject == name


def _numeric_subset(design: Design) -> Iterator[str]:
    if design.selection.subset.is_number:
        yield (
            f"subset={design.spec.options['subset']!r} is a number, and keeps each row in which it is not 0. R would "
            "take it for the numbers of the rows. Write a condition, such as 'age > 8'."
        )


def _idle_powers(design: Design) -> Iterator[str]:
    random = [part.terms for level in design.levels for block in level.blocks for part in block.parts]
    for terms in (*design.spec.fixed.values(), *random):
        for node in terms.idle_powers:
            yield f"In a linear formula {node} is only {node.args[0]}, as in R. For the power write I({node})."


def _idle_resid_cov(spec: Specification) -> Iterator[str]:
    if spec.options.get("resid_cov") == "general" and not has_correlated_outcomes(spec):
        yield (
            "resid_cov='general' has no effect: it correlates the errors of normal outcomes, and the model has fewer "
            "than two. Its outcomes are joined only by their random effects. Leave it out."
        )
