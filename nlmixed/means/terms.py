"""The hypotheses of type II and III tests, which do not depend on how the factors are coded.

Let Z have an indicator for every level and cell of every term. Then Z = X M for the design X that was fitted, and a
row c over X's coefficients is the estimable function c M of Z's. The rows that test a term give no weight to the terms
that do not contain it, and are orthogonal to those that test the terms which do. The types differ in what "contain"
and "orthogonal" mean:

    type II    a term contains another if it has all its variables; uncorrelated estimates (Fox and Weisberg's Anova)
    type III   it must also have no more covariates; orthogonal as rows over Z (SAS's, and lmerTest's)

An empty cell only makes X narrower, and so needs no rule of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from nlmixed.core.space import Array
from nlmixed.design.columns import Columns
from nlmixed.design.design import Design
from nlmixed.design.response import threshold_parameter
from nlmixed.design.variables import Factor, read_variable
from nlmixed.formula.expression import ONE, Expr
from nlmixed.formula.syntax import Syntax

_RANK = 1e-7  # a singular value of M that is the rounding of 0, when the columns of X and Z have length 1
_NO_LENGTH = 1e-12  # relative: the length of a row over coefficients that are all held
_THRESHOLDS = "(thresholds)"  # as a term, which is not tested
_BATCH_CELLS = 4_000_000  # of X and Z, that are in memory at once


class Term(NamedTuple):
    name: str
    variables: frozenset[Syntax]
    covariates: frozenset[Syntax]
    columns: Sequence[Expr]  # of Z

    def contains(self, other: Term, type: int) -> bool:
        return other.variables < self.variables and (type == 2 or other.covariates == self.covariates)


def hypotheses(design: Design, type: int, covariance: Array) -> dict[str, Array]:
    """By term, independent rows over the fixed effects. `covariance` is theirs, with 0 for those that are held."""
    found = {}
    for parameter in design.spec.fixed:
        places = [k for k, c in enumerate(design.fixed) if c.parameter == parameter]
        rows = design.view(k for k, names in enumerate(design.uses) if parameter in names)
        terms = _terms(design, parameter, rows)
        if not places:
            continue
        if terms[0].name == _THRESHOLDS:  # the first of them does an intercept's work
            name = threshold_parameter(design.spec.outcomes[design.spec.outcome_names.index(parameter)])
            places.insert(0, next(k for k, c in enumerate(design.fixed) if c.parameter == name))
        x_columns = [design.fixed[k].column for k in places]
        m, x_lengths, z_lengths = _relation(x_columns, [c for term in terms for c in term.columns], rows)
        owner = np.repeat(np.arange(len(terms)), [len(term.columns) for term in terms])
        root = _root(covariance[np.ix_(places, places)] * np.outer(x_lengths, x_lengths)) if type == 2 else None
        for k, term in enumerate(terms):
            is_within = np.array([other.contains(term, type) for other in terms])[owner]
            is_own = owner == k
            measure = (m * z_lengths)[:, is_own | is_within] if root is None else root
            tested = _hypothesis(m[:, ~is_own & ~is_within], m[:, is_own], measure)
            tested = _as_differences(tested, m[:, is_own], z_lengths[is_own])
            found[term.name] = np.zeros((len(tested), len(design.fixed)))
            found[term.name][:, places] = tested * x_lengths
    found.pop(_THRESHOLDS, None)
    return found


def _terms(design: Design, parameter: str, rows: Columns) -> list[Term]:
    formula = design.spec.fixed[parameter]
    translator = replace(design.translator, functions=[], of_data={})  # so that the model's keeps no trace of this
    variables = {node: read_variable(node, translator, rows) for node in formula.variables}
    names = dict.fromkeys(c.term for c in design.aliasing.full if c.parameter == parameter)
    terms = []
    if len(names) == len(formula.terms) and formula.intercept:  # thresholds have taken its place
        names = {_THRESHOLDS: None} | names
    for name, nodes in zip(names, [(), *formula.terms] if formula.intercept else formula.terms, strict=True):
        columns = _cell_columns([variables[node] for node in nodes])
        covariates = frozenset(node for node in nodes if not isinstance(variables[node], Factor))
        terms.append(Term(name, frozenset(nodes), covariates, columns))
    return terms


def _cell_columns(variables: Sequence[Any]) -> list[Expr]:
    """The columns of Z for the product of these variables. Those with no factor at its first level come first."""
    product = [(False, ONE)]  # with whether a factor is at its first level
    for variable in variables:
        if isinstance(variable, Factor):
            parts = [(k == 0, column) for k, (_, column) in enumerate(variable.columns(all_levels=True))]
        else:
            parts = [(False, column) for _, column in variable]
        product = [(so_far or is_first, left * right) for is_first, right in parts for so_far, left in product]
    return [column for _, column in sorted(product, key=lambda pair: pair[0])]


def _relation(x_columns: Sequence[Expr], z_columns: Sequence[Expr], rows: Columns) -> tuple[Array, Array, Array]:
    """M for columns scaled to length 1, and the lengths of X's and of Z's. It is found by QR, in batches of rows."""
    triangle = np.zeros((0, len(x_columns)))
    projected = np.zeros((0, len(z_columns)))
    n_batches = math.ceil(rows.size * (len(x_columns) + len(z_columns)) / _BATCH_CELLS)
    for positions in np.array_split(rows.positions, n_batches):
        batch = Columns(rows.table, positions)
        x, z = (np.column_stack([batch.array(column) for column in columns]) for columns in (x_columns, z_columns))
        is_known = np.isfinite(x).all(axis=1) & np.isfinite(z).all(axis=1)
        turn, triangle = np.linalg.qr(np.vstack([triangle, x[is_known]]))
        projected = turn.T @ np.vstack([projected, z[is_known]])
    x_lengths, z_lengths = (np.linalg.norm(matrix, axis=0) for matrix in (triangle, projected))
    x_lengths[x_lengths == 0] = 1
    z_lengths[z_lengths == 0] = 1
    return np.linalg.lstsq(triangle / x_lengths, projected / z_lengths, rcond=None)[0], x_lengths, z_lengths


def _root(covariance: Array) -> Array:
    free = np.flatnonzero(covariance.diagonal() > 0)
    root = np.zeros_like(covariance)
    root[np.ix_(free, free)] = np.linalg.cholesky(covariance[np.ix_(free, free)])
    return root


def _split(matrix: Array) -> tuple[Array, Array]:
    """Orthonormal rows c: those that span the matrix's columns, and those with c matrix = 0."""
    if not matrix.size:
        return np.zeros((0, len(matrix))), np.eye(len(matrix))
    vectors, values, _ = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > _RANK)
    return vectors.T[:rank], vectors.T[rank:]


def _hypothesis(others: Array, own: Array, measure: Array) -> Array:
    """From the columns of M for the terms that must have no weight, and for the term itself.

    Two rows c are orthogonal if their products c `measure` are.
    """
    _, free_of_others = _split(others)
    of_term, of_containing = (part @ free_of_others for part in _split(free_of_others @ own))
    if not (len(of_term) and len(of_containing)):
        return of_term
    inverse = linalg.pinv(of_containing @ measure, atol=_NO_LENGTH * np.linalg.norm(measure), rtol=0)
    return of_term - of_term @ measure @ inverse @ of_containing


def _as_differences(rows: Array, own: Array, lengths: Array) -> Array:
    """The same hypothesis as differences from the first level, as lmerTest has it.

    The statistic is the same for any basis of the rows, but Satterthwaite's degrees of freedom are not.
    """
    weights = rows @ own
    chosen: list[int] = []
    left = weights.copy()
    for k in range(weights.shape[1]):
        length = np.linalg.norm(left[:, k])
        if length > _RANK and len(chosen) < len(rows):
            chosen.append(k)
            direction = left[:, k] / length
            left -= np.outer(direction, direction @ left)
    return linalg.solve(weights[:, chosen] * lengths[chosen], rows) if chosen else rows
