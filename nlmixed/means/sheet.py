"""Labelled rows of estimates, which are means or contrasts, and the frames and notes that are made of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import ModelError, UnsupportedError, require_alpha, require_choice
from nlmixed.formula.labels import level_text
from nlmixed.means.adjustment import STEPWISE, TITLES, read_adjustment
from nlmixed.means.contrasts import Contrasts, Levels, read_contrasts, require_size
from nlmixed.means.estimates import Draws, Estimates, Group, Wald
from nlmixed.means.letters import letters
from nlmixed.means.scales import Scale

_LABEL_DIGITS = 7  # significant, of a covariate's value, as R prints it
_SIDES = {"two-sided": 0, "two.sided": 0, "less": -1, "greater": 1}


def value_text(value: Any) -> str:
    return f"{value:.{_LABEL_DIGITS}g}" if isinstance(value, float) else level_text(value)


def _named(name: str, value: Any) -> str:
    """In a contrast's label a number stands after its variable's name, as in emmeans."""
    text = value_text(value)
    return name + text if isinstance(value, int | float) or text.replace(".", "", 1).isdigit() else text


@dataclass(frozen=True, eq=False)
class Sheet:
    labels: pd.DataFrame  # the columns of `by` come first
    by: Sequence[str]
    estimates: Estimates  # on the scale of the model, where tests and intervals are made
    scales: Sequence[Scale]  # of each row
    is_undone: bool  # whether the rows are shown on the response's scale
    noun: str  # what a row is: "mean", "slope", "contrast", "ratio" or "odds ratio"
    remarks: Sequence[str] = ()  # on how the means were made
    weights: Array | None = field(default=None, repr=False)  # (contrasts, means), if these are contrasts
    are_pairs: bool = False
    adjust: str = "none"  # as it was asked for

    @property
    def compared(self) -> list[str]:
        return [name for name in self.labels if name not in self.by]

    @property
    def quantity(self) -> str:
        """What the rows are means or contrasts of."""
        return ", ".join(dict.fromkeys(scale.response if self.is_undone else scale.quantity for scale in self.scales))

    @cached_property
    def index(self) -> pd.Index:
        if self.labels.shape[1] > 1:
            return pd.MultiIndex.from_frame(self.labels)
        return pd.Index(self.labels.iloc[:, 0] if self.labels.shape[1] else ["overall"])

    @cached_property
    def shown_scales(self) -> Sequence[Scale]:
        return self.scales if self.is_undone else [Scale()] * len(self.scales)

    @cached_property
    def shown(self) -> Estimates:
        return self.estimates.on_scales(self.shown_scales)

    def _split(self, by: Sequence[str]) -> list[Index]:
        """The rows of each group, in the order in which the groups first come."""
        if not by:
            return [np.arange(len(self.labels))]
        numbers = self.labels.groupby(list(by), sort=False).ngroup().to_numpy()
        return [np.flatnonzero(numbers == number) for number in range(numbers.max() + 1)]

    @cached_property
    def groups(self) -> list[Group]:
        groups = []
        for rows in self._split(self.by):
            used = rows[self.estimates.is_estimable[rows]]
            n_means = len(used) if self.weights is None else int(self.weights[used].any(axis=0).sum())
            groups.append(Group(rows, n_means))
        return groups

    def method(self, adjust: Any = None) -> str:
        """The adjustment that is used."""
        method = read_adjustment(self.adjust if adjust is None else adjust, self.are_pairs)
        if isinstance(self.estimates, Draws) and method != "none":
            raise UnsupportedError(
                "A posterior's intervals are not adjusted for their number. Leave `adjust` out, and take joint "
                "probabilities from draws()."
            )
        return method

    # Frames

    def _frame(self, **columns: Array) -> pd.DataFrame:
        first = {"estimate": self.shown.estimate, "se": self.shown.se}
        if isinstance(self.estimates, Wald):
            first["df"] = self.estimates.df
        return pd.DataFrame(first | columns, self.index.copy())

    def intervals(self, alpha: float, adjust: Any = None) -> pd.DataFrame:
        limits = self.estimates.limits(self.shown_scales, require_alpha(alpha), self.method(adjust), self.groups)
        return self._frame(lower=limits[:, 0], upper=limits[:, 1])

    def tests(self, null: Any = 0, adjust: Any = None, alternative: str = "two-sided") -> pd.DataFrame:
        """`null` is on the scale of the model."""
        require_choice("alternative", alternative, _SIDES)
        try:
            values = np.broadcast_to(np.asarray(null, float), len(self.labels))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise ModelError(f"`null` must be a finite number, or one for each of the {len(self.labels)} rows.")
        statistics, pvalues = self.estimates.tests(values, self.method(adjust), self.groups, _SIDES[alternative])
        return self._frame(statistic=statistics, pvalue=pvalues)

    def summary(self, alpha: float, adjust: Any = None) -> pd.DataFrame:
        frame = self.intervals(alpha, adjust)
        if self.weights is not None:
            frame[["statistic", "pvalue"]] = self.tests(0, adjust)[["statistic", "pvalue"]].to_numpy()
        return frame

    # Other sheets

    def regridded(self) -> Sheet:
        """With the response's scale as the one on which rows are compared."""
        for scale in self.scales:
            scale.require_reversible()
        if not any(scale.steps for scale in self.scales):
            return self
        remark = "Tests and intervals are made on the scale of the response."
        estimates = self.estimates.on_scales(self.scales)
        scales = [scale.undone() for scale in self.scales]
        return replace(self, estimates=estimates, scales=scales, remarks=[*self.remarks, remark])

    def _levels(self, names: Sequence[str], rows: Index) -> Levels:
        labels = list(zip(*(self.labels[name].iloc[rows].tolist() for name in names), strict=True)) or [()]
        texts = [" ".join(map(_named, names, label)) for label in labels]
        return Levels(":".join(names), texts, [label[0] for label in labels] if len(names) == 1 else labels)

    def _read_by(self, by: Any) -> list[str]:
        names = self.by if by is None else list(by) if isinstance(by, list | tuple) else [by]
        for name in names:
            require_choice("by", name, self.labels.columns)
        return list(dict.fromkeys(names))

    def _contrast_scale(self, rows: Index, contrasts: Contrasts) -> tuple[Scale, str]:
        """The scale of one group's contrasts, and what they then are."""
        scale, *others = dict.fromkeys(self.scales[row] for row in rows)
        if any(other.steps != scale.steps for other in others):
            raise ModelError("These outcomes are on different scales. Compare them after regrid(), or one at a time.")
        if not (self.is_undone and contrasts.sum_to_zero and (ratio := scale.of_differences())):
            return scale.kept(), "contrast"
        return ratio[0], ratio[1] if self.weights is None else "ratio"

    def contrasted(self, method: Any, ref: Any = None, adjust: Any = None, by: Any = None) -> Sheet:
        by = self._read_by(by)
        groups = self._split(by)
        names = [name for name in (*self.compared, *self.by) if name not in by]
        levels = self._levels(names, groups[0])
        if any(self._levels(names, rows).labels != levels.labels for rows in groups[1:]):
            raise ModelError("These groups do not have the same rows. Take one outcome at a time.")
        contrasts = read_contrasts(method, levels, ref, "-")
        ratios = read_contrasts(method, levels, ref, "/")
        count = len(contrasts.matrix)
        require_size(count * len(groups), len(self.labels))
        weights = np.zeros((count * len(groups), len(self.labels)))
        weights[:, np.concatenate(groups)] = linalg.block_diag(*[contrasts.matrix] * len(groups))
        scales, nouns = zip(*(self._contrast_scale(rows, contrasts) for rows in groups), strict=True)
        labels = self.labels[by].iloc[np.repeat([rows[0] for rows in groups], count)].reset_index(drop=True)
        name = "contrast"
        while name in by:
            name += "_"
        labels[name] = [text for scale in scales for text in (ratios if scale.steps else contrasts).labels]
        default = "none" if isinstance(self.estimates, Draws) else contrasts.adjustment
        sheet = replace(
            self,
            labels=labels,
            by=by,
            estimates=self.estimates.combined(weights),
            scales=[scale for scale in scales for _ in range(count)],
            noun=nouns[0] if len(set(nouns)) == 1 else "contrast",
            weights=weights,
            are_pairs=contrasts.are_pairs,
            adjust=default if adjust is None else adjust,
        )
        sheet.method()  # refuses an adjustment now, and not when the table is shown
        return sheet

    def letters(self, alpha: float, adjust: Any, reverse: bool) -> list[str]:
        """Within each group. A row that cannot be compared with all the estimable others has none."""
        pairs = self.contrasted("pairwise", adjust=adjust)
        pvalues = pairs.tests()["pvalue"].to_numpy()
        is_tied = (pairs.estimates.se == 0) & (pairs.estimates.estimate == 0)
        pvalues = np.where(is_tied, 1, pvalues)
        found = [""] * len(self.labels)
        for group, compared in zip(self.groups, pairs.groups, strict=True):
            table = np.zeros((len(group.rows),) * 2)
            table[np.triu_indices(len(table), 1)] = pvalues[compared.rows]
            table += table.T
            estimate = self.shown.estimate[group.rows]
            order = np.argsort(-estimate if reverse else estimate, kind="stable")
            order = order[~np.isnan(estimate[order])]
            table = table[np.ix_(order, order)]
            if np.isnan(table).any():
                raise ModelError("Some of these pairs cannot be tested, so they have no letters. See pairs().")
            for row, text in zip(group.rows[order], letters(table < require_alpha(alpha)), strict=True):
                found[row] = text
        return found

    # Notes

    def notes(self, adjust: Any = None) -> list[str]:
        notes = [*self.remarks, *self._scale_notes(), *self.estimates.source.notes]
        notes += self._adjustment_notes(adjust)
        if not self.estimates.is_estimable.all():
            notes.append(
                "A row that is not estimable rests on an aliased column, as when a combination of levels has no data. "
                "Leave levels out with `at`, or average over the observed ones with weights='flat' or 'cells'."
            )
        return notes

    def _scale_notes(self) -> list[str]:
        notes = []
        for scale in dict.fromkeys(self.scales):
            if self.is_undone and scale.steps:
                made = "Intervals" if self.weights is None else "Tests and intervals"
                notes.append(
                    f"Each draw is taken back from the {scale.name} scale."
                    if isinstance(self.estimates, Draws)
                    else f"{made} are made on the {scale.name} scale, and the results are taken back from it."
                )
            elif self.is_undone and scale.name:
                notes.append(
                    f"Contrasts are still on the {scale.name} scale. For those of the response, call regrid() first."
                )
            elif scale.name:
                notes.append(f"Results are on the {scale.name} scale, not that of the response.")
        return list(dict.fromkeys(notes))

    def _adjustment_notes(self, adjust: Any) -> list[str]:
        method = self.method(adjust)
        counts = sorted({int(np.count_nonzero(self.estimates.se[group.rows] > 0)) for group in self.groups} - {0})
        if method == "none" or len(self.labels) == 1 or not counts:
            return []
        if counts == [1]:
            return ["Nothing is adjusted, since no group has more than one row to test."]
        family = f"{counts[-1]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        family += f" {self.noun}s" if self.weights is None else " comparisons"
        if self.by:
            family += f" within each {' and '.join(self.by)}"
        notes = [f"Adjustment: {TITLES[method]}, for {family}."]
        if method in STEPWISE:
            notes.append("That method has no intervals of its own, so these are Bonferroni's.")
        if method != read_adjustment(self.adjust if adjust is None else adjust, are_pairs=True):
            notes.append("Tukey's method is only for all pairs of some means, so Šidák's is used.")
        return notes
