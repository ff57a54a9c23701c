"""The factors that the errors' covariance runs over: the visits, and the arms that have a matrix each."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nlmixed.design.columns import Codes, Columns
from nlmixed.design.variables import Factor, factor_codes, read_variable, source_of
from nlmixed.errors import MANY, DataError, listing
from nlmixed.formula.expression import Expr, column
from nlmixed.formula.labels import level_text
from nlmixed.formula.syntax import Syntax, column_name, label, quoted
from nlmixed.formula.translate import Translator
from nlmixed.specification.error_model import Serial
from nlmixed.specification.random_effects import group_name
from nlmixed.structures.visits import VisitCovariance

_NUMBERED = re.compile(r"(\D*?)((?:(?<=\s)-|^-)?\d+(?:\.\d+)?)(\D*)")  # "Week 12", "VIS01" or "Day -1"


class VisitFactors(NamedTuple):
    """`visit` is None where the correlation runs over numbers, and `arm` where all subjects share one covariance."""

    visit: Codes | None = None
    arm: Codes | None = None

    @property
    def coordinates(self) -> list[Expr]:
        """The number of the visit's level, from 1."""
        return [1 + column(self.visit)] if self.visit else []

    @property
    def arm_columns(self) -> list[Expr]:
        return [column(self.arm)] if self.arm else []

    @property
    def visit_labels(self) -> tuple[str, ...]:
        return _labels(self.visit)

    @property
    def arm_labels(self) -> tuple[str, ...]:
        return _labels(self.arm)

    @property
    def visit_names(self) -> tuple[str, ...]:
        """For the names of parameters, where a bare number would say nothing."""
        if self.visit is None or all(isinstance(level, str) for level in self.visit.levels):
            return self.visit_labels
        return tuple(f"{self.visit.name}[{text}]" for text in self.visit_labels)

    def parameter_names(self, function: str, subjects: Sequence[str]) -> list[str]:
        """Such as "sd(VIS1)", or arm after arm "sd(VIS1 | placebo)"."""
        arms = [f" | {arm}" for arm in self.arm_labels] or [""]
        return [f"{function}({subject}{arm})" for arm in arms for subject in subjects]


def _labels(codes: Codes | None) -> tuple[str, ...]:
    return tuple(map(level_text, codes.levels)) if codes else ()


def read_factors(serial: Serial | None, translator: Translator, rows: Columns) -> VisitFactors:
    if serial is None:
        return VisitFactors()
    arm = factor_codes(group_name(serial.arm), source_of(serial.arm, translator), rows) if serial.arm else None
    if not (serial.coordinates and serial.structure._takes_factor()):
        return VisitFactors(None, arm)
    visit = _visit_factor(serial, serial.coordinates[0], translator, rows)
    if visit and len(visit.levels) < 2:
        raise DataError(
            f"{visit.name} has only the level {_labels(visit)[0]!r} in the rows used, so {serial.structure._name()} "
            "has no visits to correlate. Leave it out."
        )
    if visit and serial.structure._is_ordered and _kind(visit, rows) == "text" and _is_misordered(visit):
        raise DataError(_order_text(serial, visit))
    return VisitFactors(visit, arm)


def _visit_factor(serial: Serial, node: Syntax, translator: Translator, rows: Columns) -> Codes | None:
    """mmrm's terms take any variable for a factor, and nlme's structures only one that holds no numbers."""
    meant = translator.unaliased(node)
    if meant.is_call("factor", "as.factor", "ordered"):
        factor = read_variable(node, translator, rows)
        return factor.codes if isinstance(factor, Factor) else None
    name = column_name(meant)
    has_labels = name is not None and name in rows.table.columns and rows.table.holds_names(name)
    if has_labels or isinstance(serial.structure, VisitCovariance):
        return factor_codes(label(node), source_of([node], translator), rows)
    return None


def _kind(visit: Codes, rows: Columns) -> str | None:
    """That of its column, if its levels are in the column's own order."""
    name = visit.source[0]
    is_plain = isinstance(name, str) and visit.levels == tuple(rows.labels(visit.source).levels.tolist())
    return rows.table.kind(name) if isinstance(name, str) and is_plain else None


def _numbers_in(visit: Codes) -> list[float] | None:
    """Those of labels that differ only in a number."""
    matches = [_NUMBERED.fullmatch(text) for text in _labels(visit)]
    found = [match for match in matches if match]
    if len(found) < len(matches) or len({(match[1], match[3]) for match in found}) > 1:
        return None
    return [float(match[2]) for match in found]


def _is_misordered(visit: Codes) -> bool:
    """As the alphabet puts "Week 12" before "Week 2"."""
    numbers = _numbers_in(visit)
    return numbers is not None and numbers not in (sorted(numbers), sorted(numbers, reverse=True))


def _order_text(serial: Serial, visit: Codes) -> str:
    return (
        f"{serial.structure._name()} depends on the order of the visits, and that of {visit.name} is "
        f"{listing(_labels(visit), MANY)}. Make the column a categorical with its levels in the order of time, or "
        f"write factor({quoted(str(visit.source[0]))}, levels = c(...))."
    )


def doubts_about_levels(serial: Serial | None, factors: VisitFactors, rows: Columns) -> Iterator[str]:
    """Where the levels' numbers may not be the times that the user has in mind."""
    visit = factors.visit
    if serial is None or visit is None or not serial.structure._is_ordered or len(visit.levels) < 3:
        return
    kind = _kind(visit, rows)
    if _is_misordered(visit) or kind == "text" and _numbers_in(visit) is None:
        yield _order_text(serial, visit)
    if kind is None or not serial.structure._is_stationary:
        return
    name = serial.structure._name()
    remedy = "To correlate visits by the time between them, use sp_exp or corCAR1 on a numeric time."
    declared = rows.table.labels(str(visit.source[0])).levels.tolist()
    spanned = declared[declared.index(visit.levels[0]) : declared.index(visit.levels[-1])]
    if skipped := [level for level in spanned if level not in visit.levels]:
        yield f"No row that is used has {visit.name} {listing(skipped)}, so {name} counts no lag for it. {remedy}"
    elif kind == "number" and not np.allclose(gaps := [b - a for a, b in pairwise(visit.levels)], gaps[0]):
        yield f"{name} takes the visits {listing(visit.levels, MANY)} of {visit.name} as equally spaced. {remedy}"
