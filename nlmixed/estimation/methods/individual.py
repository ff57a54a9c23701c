"""The first of two stages: each subject's own parameters, with the errors' parameters pooled (Davidian 9.57-9.61).

A subject's parameters are those of the population at a reference x, plus `deviations`. In those coordinates the
second stage is deviation_i = A_i (beta - reference) + B_i b_i + error.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.space import Array, Held
from nlmixed.design.matrix import Coefficient
from nlmixed.design.rows import supplied_column
from nlmixed.errors import DataError, listing
from nlmixed.estimation.linear.linear_model import error_scales
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.estimation.optimise.differences import DifferencedObjective
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ONE, Expr, effect, parameter, substitute, total

_OTHERWISE = "Leave them out, or use method='lb', which needs no fit to each subject."
_DEPENDENT = 1e-13  # a relative eigenvalue of the columns' products that is all rounding
_SPANNED = 1e-7  # the share of a column that is left by a basis that spans it
# Levenberg-Marquardt.
_MOST_STEPS = 300
_FIRST_DAMPING = 1e-3  # relative to the curvature
_LEAST_DAMPING = 1e-14
_MOST_DAMPING = 1e12
_AFTER_SUCCESS = 0.2  # a factor of the damping
_AFTER_FAILURE = 8.0
_SETTLED = 1e-12  # the relative fall in the squares that is left
_SHORT = 1e-6  # and the absolute one, past which a subject has stopped short
_PLATEAU = 1e-10  # a curvature, over its largest so far: a parameter has run off


def _grams(model: CompiledModel, columns: Array) -> Array:
    """(subjects, k, k), from (entries, k)."""
    return np.stack([model.rows.grouping.sum_by_subject(columns * c[:, None]) for c in columns.T], axis=1)


def _scales(grams: Array) -> Array:
    """Products of the columns' lengths."""
    lengths = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))
    lengths = np.where(lengths > 0, lengths, 1)
    return lengths[:, :, None] * lengths[:, None, :]


def _coordinates(model: CompiledModel, basis: list[Array], values: Array) -> Array | None:
    """(subjects, basis), if within every subject the values are a combination of the basis."""
    columns = np.column_stack([*basis, values])
    grams = _grams(model, columns)
    scales = _scales(grams)[:, :-1, :-1]
    found = np.einsum("sij,sj->si", np.linalg.pinv(grams[:, :-1, :-1] / scales, _DEPENDENT) / scales, grams[:, :-1, -1])
    left = values - np.einsum("nk,nk->n", columns[:, :-1], found[model.rows.grouping.subject_of_entry])
    return found if np.abs(left).max() <= _SPANNED * np.abs(values).max() else None


def _spanning_columns(model: CompiledModel, name: str, coefficients: list[Coefficient]) -> tuple[list[Expr], Array]:
    """The fewest columns that span all of a parameter's within every subject.

    With them come the coordinates of the coefficients' own columns, as (subjects, spanning columns, coefficients).
    """
    rows = model.rows
    is_used = np.array([name in names for names in model.design.uses])[rows.outcome]
    columns = {
        j: np.where(is_used, rows.values(c.column), 0) for j, c in enumerate(coefficients) if c.parameter == name
    }
    ones = is_used.astype(float)
    has_level = any(_coordinates(model, [ones], column) is not None for column in columns.values())
    chosen = [ONE] if has_level else []
    basis = [ones] if has_level else []
    maps = np.zeros((rows.grouping.n_subjects, len(columns) + 1, len(coefficients)))
    for j, column in columns.items():
        found = _coordinates(model, basis, column) if basis else None
        if found is None:
            chosen.append(coefficients[j].column)
            basis.append(column)
            found = np.eye(len(basis))[-1]
        maps[:, : len(basis), j] = found
    return chosen, maps[:, : len(basis)]


class Individuals:
    """Each subject has `k` unknowns, and `a` and `b` are the stacks of A_i and B_i."""

    def __init__(self, model: CompiledModel, x: Array, held: Held) -> None:
        self.model = model
        self.reference = x
        self.held = held
        self.free = free_places(range(model.space.n_fixed), held)
        coefficients = [*model.design.effects, *(model.design.fixed[k] for k in self.free)]
        self.unknowns: list[Expr] = []
        values = {}
        by_parameter = []
        for name, of_population in model.equations.parameters(0).items():
            columns, how = _spanning_columns(model, name, coefficients)
            unknowns = [effect(len(self.unknowns) + j) for j in range(len(columns))]
            terms = (unknown * column for unknown, column in zip(unknowns, columns, strict=True))
            values[parameter(name)] = of_population + total(terms)
            self.unknowns += unknowns
            by_parameter.append(how)
        maps = np.concatenate(by_parameter, axis=1)
        self.b = maps[:, :, : model.space.q]
        self.a = maps[:, :, model.space.q :]
        self.k = k = len(self.unknowns)
        curve = model.equations.pick(substitute(outcome.curve, values) for outcome in model.spec.outcomes)
        self.outputs = (*gradient(curve, self.unknowns), model.equations.y - curve)
        self.rows = model.rows.with_effects([k])
        sizes = np.diff(model.rows.grouping.entry_starts[0])
        self.refuse(sizes < k, f"has fewer observations than its {k} parameters")
        if sizes.max() == k:
            raise DataError(
                f"No subject has more rows than its {k} parameters, so none shows an error. Use method='lb'."
            )

    def refuse(self, is_bad: Any, problem: str) -> None:
        if is_bad.any():
            grouping = self.model.rows.grouping
            labels = listing(grouping.index()[is_bad].tolist())
            raise DataError(
                f"A two-stage method fits each subject alone, and {grouping.names[0]} {labels} {problem}. {_OTHERWISE}"
            )

    def columns(self, deviations: Array) -> Array:
        """By entry: the curve's derivatives, and then the residual."""
        return self.rows.evaluate(self.outputs, self.reference, deviations.ravel(), by_entry=True)

    def fitted(self, columns: Array) -> Supplied:
        return {supplied_column("fitted", 1).value: self.model.rows.values(self.model.equations.y) - columns[:, -1]}

    def whitened_grams(self, x: Array, columns: Array, fitted: Supplied) -> tuple[Array, float]:
        """Of the columns, in the metric of the errors' covariance at x, and the log determinant of that."""
        log_sd = error_scales(self.model, x, fitted)[0]
        whitener = self.model.correlated.whitener(x)
        if not whitener.is_valid:
            return np.full((len(self.a), self.k + 1, self.k + 1), np.nan), math.nan
        white = whitener.whitened(columns * np.exp(-log_sd)[:, None])
        return _grams(self.model, white), 2 * float(log_sd.sum()) + whitener.total_log_det()

    def fit(self, x: Array, deviations: Array, fitted: Supplied) -> Array:
        """Levenberg-Marquardt for all subjects at once. The kernel of pooled.py cannot whiten."""
        grams = self.whitened_grams(x, self.columns(deviations), fitted)[0]
        self.refuse(~np.isfinite(grams).all(axis=(1, 2)), "has no finite, positive variance around its own curve")
        damping = np.full(len(grams), _FIRST_DAMPING)
        unit = np.zeros((len(grams), self.k))
        for _ in range(_MOST_STEPS):
            unit = np.maximum(unit, np.diagonal(grams, axis1=1, axis2=2)[:, :-1])
            ridges = np.eye(self.k) * np.where(unit > 0, unit, 1)[:, None]
            step, full = (
                np.linalg.solve(grams[:, :-1, :-1] + size * ridges, grams[:, :-1, -1:])[..., 0]
                for size in (damping[:, None, None], _LEAST_DAMPING)
            )
            is_open = np.einsum("sk,sk->s", full, grams[:, :-1, -1]) > _SETTLED * (1 + grams[:, -1, -1])
            if not (is_open & (damping < _MOST_DAMPING)).any():
                break
            trial = self.whitened_grams(x, self.columns(deviations + step), fitted)[0]
            is_better = is_open & (trial[:, -1, -1] < grams[:, -1, -1]) & np.isfinite(trial).all(axis=(1, 2))
            deviations = np.where(is_better[:, None], deviations + step, deviations)
            grams[is_better] = trial[is_better]
            damping *= np.where(is_better, _AFTER_SUCCESS, _AFTER_FAILURE)
            damping = np.clip(damping, _LEAST_DAMPING, _MOST_DAMPING)
        weakest = np.linalg.eigvalsh(grams[:, :-1, :-1] / _scales(ridges))[:, 0]
        is_short = np.einsum("sk,sk->s", full, grams[:, :-1, -1]) > _SHORT
        self.refuse(is_short | ~(weakest > _PLATEAU), "has data that do not determine all of its parameters")
        return deviations


class PooledErrors(DifferencedObjective):
    """The deviance in the errors' parameters, with each subject's own at their best in its linearised curve.

    `is_restricted` allows for the degrees of freedom that those take, as REML does.
    """

    def __init__(self, individuals: Individuals, chart: Chart, columns: Array, is_restricted: bool) -> None:
        self.individuals = individuals
        self.chart = chart
        self.columns = columns
        self.is_restricted = is_restricted
        self.fitted = individuals.fitted(columns)

    def at(self, z: Array) -> trust_region.Point:
        x = self.chart.point(z)
        grams, deviance = self.individuals.whitened_grams(x, self.columns, self.fitted)
        try:
            step = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[..., 0]
        except np.linalg.LinAlgError:
            return trust_region.Point(x)
        deviance += grams[:, -1, -1].sum() - np.vdot(step, grams[:, :-1, -1])
        deviance += np.linalg.slogdet(grams[:, :-1, :-1])[1].sum() if self.is_restricted else 0
        return trust_region.Point(x, deviance if math.isfinite(deviance) else math.inf)
