"""Dense covariance matrices for one subject."""

from __future__ import annotations

import numpy as np

from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.layout import effect_paths, loadings_of


def _alone(evidence: Evidence, subject: int) -> tuple[slice, Rows]:
    """A subject's entries, and the same as rows of their own."""
    rows = evidence.rows
    entries = slice(*rows.grouping.entry_starts[0][subject : subject + 2])
    wanted = np.zeros((rows.table.size, rows.n_outcomes), bool)
    wanted[rows.visit[entries], rows.outcome[entries]] = True
    return entries, Rows(rows.table, wanted, rows.order, evidence.model.design.sizes, is_new=True)


def response_covariance(evidence: Evidence, subject: int, level: int) -> tuple[Array, Array]:
    """R, and Z D Z' for the levels past `level`."""
    model = evidence.model
    x = evidence.x
    entries, rows = _alone(evidence, subject)
    root = CorrelatedRows(model.correlation, rows).whitener(x).coloured(np.eye(rows.n)) * evidence.sd[entries, None]
    slopes = evidence.columns[entries, 1 + model.space.n_fixed :]
    path = rows.path
    effects = np.zeros((rows.n, rows.n))
    loadings = np.einsum("nd,nde->ne", slopes, loadings_of(model, model.space.factor(x), rows)[path])
    for k, span in list(enumerate(model.design.spans))[level:]:
        nodes = rows.grouping.nodes(k)
        relation = rows.order.relations[k] if model.is_crossed else None
        kinship = relation.root[nodes] @ relation.root[nodes].T if relation else nodes[:, None] == nodes
        effects += loadings[:, span] @ loadings[:, span].T * kinship
    return root @ root.T, effects


def effect_covariances(evidence: Evidence) -> list[Array]:
    """Each subject's Var(b | y). Two effects share the noise of the groups that lie around both."""
    rows = evidence.rows
    loadings = evidence.spread.by_noise
    found = []
    around = effect_paths(rows)
    for first, last, inflation in zip(rows.effect_start, rows.effect_start[1:], evidence.inflation(), strict=False):
        noise = loadings[first:last]
        seen = around[first:last]
        found.append(inflation * np.einsum("id,jd,ijd->ij", noise, noise, seen[:, None] == seen))
    return found
