"""The errors of rows to predict, given the observed errors that they are correlated with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes
from nlmixed.design.table import Index
from nlmixed.errors import DataError
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.targets import Target

_ROUNDING = 1e-6  # by which the share of an error's variance that is explained may pass 1


class Kriging(NamedTuple):
    """By entry, in units of its error's standard deviation, and given the observed errors."""

    shift: Array  # the error's mean
    variance: Array  # and its variance
    slopes: Array  # (entries, p + q): how much `shift` falls as the fixed and random effects rise


@dataclass(frozen=True, eq=False)
class Forecast(Target):
    """A target in the same table as its known rows, which `over` correlates."""

    over: CorrelatedRows | None = None
    block: Index | None = None  # of correlated errors, by row of the table
    coordinates: Array | None = None  # by row of the table

    def kriging(self, evidence: Evidence) -> Kriging | None:
        """None if the errors are independent."""
        if self.block is None:
            return None
        explained, carried = self.regression(evidence, evidence.white)
        return Kriging(carried[:, 0], np.maximum(1 - explained, 0), carried[:, 1:])

    def regression(self, evidence: Evidence, white: Array) -> tuple[Array, Array]:
        """By entry: the share of its error's variance that the known errors explain, and its error's mean if their
        whitened values are each column of `white`. Each pass serves one entry of every block at once.
        """
        assert self.block is not None
        rows = self.rows
        known = self.known
        whitener = evidence.over.whitener(evidence.x)
        n_blocks = self.block.max() + 1
        wanted_block = self.block[rows.visit]
        known_block = self.block[known.visit]
        turn = np.arange(rows.n) - np.searchsorted(wanted_block, wanted_block)
        white = np.ascontiguousarray(white)
        explained = np.zeros(rows.n)
        means = np.zeros((rows.n, white.shape[1]))
        for k in range(turn.max() + 1):
            is_due = turn == k
            entry_of_block = np.full(n_blocks, -1)
            entry_of_block[wanted_block[is_due]] = np.flatnonzero(is_due)
            partner = entry_of_block[known_block]
            cross = np.zeros(known.n)
            paired = np.flatnonzero(partner >= 0)
            cross[paired] = self._correlations(evidence, partner[paired], paired)
            cross = whitener.whitened(cross)[paired]
            explained += np.bincount(partner[paired], cross**2, rows.n)
            firsts = changes(partner[paired]).nonzero()[0]  # a block's known rows stand together
            means[partner[paired[firsts]]] = np.add.reduceat(cross[:, None] * white[paired], firsts)
        if (is_invalid := explained > 1 + _ROUNDING).any():
            raise DataError(
                f"The fitted correlation is not positive definite between {rows.rows_text(is_invalid)} and the rows "
                "observed, as when a negative one meets a larger group. Use `predict`, which does not need it."
            )
        return explained, means

    def _correlations(self, evidence: Evidence, wanted: Index, known: Index) -> Array:
        correlation = evidence.model.correlation
        x = evidence.x
        values = correlation.outcome_matrix(x)[self.rows.outcome[wanted], self.known.outcome[known]]
        first = self.rows.visit[wanted]
        second = self.known.visit[known]
        if correlation.serial and self.coordinates is not None and (apart := first != second).any():
            ends = self.coordinates[first[apart]], self.coordinates[second[apart]]
            values[apart] *= correlation.between_visits(x, *ends)
        return values
