"""The covariance of a subject's visits under one of mmrm's terms, as a matrix and in the summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.prediction.evidence import Evidence
from nlmixed.results.common import CommonResults
from nlmixed.results.effects import RandomEffects
from nlmixed.results.report import Table, number_column
from nlmixed.structures.visits import Us

_ONE_MORE_DIGIT = 10  # so that the least variance shows four
_MOST_SHOWN = 12  # visits, past which a matrix is too wide for a page


class VisitMethods(CommonResults):
    def visit_covariance(self, correlation: bool = False) -> pd.DataFrame:
        """The errors' covariance over the visits, for a model with a term such as ``us(visit | subject)``.

        Any `weights` multiply it further, and under heavy tails it is the scale matrix.

        Parameters
        ----------
        correlation : bool
            Give the correlations instead.

        Returns
        -------
        DataFrame
            With a row and a column for each visit. If each arm has a matrix, they are stacked, and
            ``.loc[arm]`` picks one.
        """
        factors = self._compiled.correlation.factors
        if not (self._compiled.correlation.term and factors.visit):
            raise UnsupportedError(
                "This model has no covariance term over a visit factor, such as us(visit | subject). The parameters "
                "of its errors are in `params`."
            )
        visits = pd.Index(factors.visit.levels, name=factors.visit.name, tupleize_cols=False)
        matrices = self._visit_correlations if correlation else self._visit_covariances
        frames = [pd.DataFrame(matrix, visits, visits) for matrix in matrices]
        if factors.arm is None:
            return frames[0]
        arms = factors.arm.levels if len(factors.arm.source) == 1 else factors.arm_labels
        return pd.concat(frames, keys=arms, names=[factors.arm.name])

    @property
    def _visit_correlations(self) -> Array:
        return self._averaged(_correlations)

    @property
    def _visit_covariances(self) -> Array:
        return self._averaged(_covariances)


def _correlations(state: Evidence) -> Array:
    """(arms, visits, visits)."""
    correlation = state.model.correlation
    size = len(correlation.factors.visit_labels)
    later, earlier = np.tril_indices(size, -1)
    matrices = np.tile(np.eye(size), (correlation.n_arms, 1, 1))
    for arm, matrix in enumerate(matrices):
        first, second = (np.column_stack([1.0 + visit, np.full(len(visit), arm)]) for visit in (later, earlier))
        matrix[later, earlier] = matrix[earlier, later] = correlation.between_visits(state.x, first, second)
    return matrices


def _covariances(state: Evidence) -> Array:
    model = state.model
    sd = model.space.natural(state.x)[model.space.sigmas].reshape(model.correlation.n_arms, -1)
    return _correlations(state) * sd[:, :, None] * sd[:, None, :]


class VisitResults(VisitMethods, RandomEffects):
    @property
    def _shows_matrices(self) -> bool:
        correlation = self._compiled.correlation
        return correlation.term is not None and 0 < len(correlation.factors.visit_labels) <= _MOST_SHOWN

    def _visit_facts(self) -> list[tuple[str, str]]:
        correlation = self._compiled.correlation
        if correlation.term is None or correlation.within is None:
            return []
        factors = correlation.factors
        text = correlation.term._title
        if factors.visit:
            text += f", over {len(factors.visit.levels)} visits of {factors.visit.name}"
        if factors.arm:
            text += f", for each {factors.arm.name}"
        count = len(self._compiled.space.sigmas) + len(correlation.within.names)
        return [("Covariance", f"{text} ({count} parameters)")]

    def _with_visit_tables(self, variances: Table) -> list[Table]:
        """The table of the variance parameters, and then the matrices. A correlation is not shown twice."""
        if not self._shows_matrices:
            return [variances]
        correlation = self._compiled.correlation
        if isinstance(correlation.term, Us):
            in_matrix = np.zeros(len(self._names), bool)
            in_matrix[correlation.where] = self._has_error[correlation.where]
            rows = zip(variances.rows, in_matrix[self.k_fe :], strict=True)
            variances = variances._replace(rows=[row for row, is_shown in rows if not is_shown])
        tables = [variances]
        visits = correlation.factors.visit_labels
        arms = [f", {arm}" for arm in correlation.factors.arm_labels] or [""]
        for arm, covariance, correlations in zip(arms, self._visit_covariances, self._visit_correlations, strict=True):
            guide = np.full(covariance.size, covariance.diagonal().min() / _ONE_MORE_DIGIT)
            cells = number_column(covariance.ravel(), guide)
            tables.append(_lower_triangle(f"Covariance{arm}", visits, cells))
            tables.append(_lower_triangle(f"Correlation{arm}", visits, [f"{r:z.3f}" for r in correlations.ravel()]))
        return tables

    def _visit_notes(self) -> list[str]:
        """Only each subject's own part of a matrix need be positive definite for the likelihood."""
        correlation = self._compiled.correlation
        if correlation.term and correlation.factors.visit and np.linalg.eigvalsh(self._visit_correlations).min() <= 0:
            return [
                "No subject has all the visits, and the matrix over all of them is not positive definite. Use a "
                "simpler structure."
            ]
        return []


def _lower_triangle(title: str, visits: tuple[str, ...], cells: list[str]) -> Table:
    size = len(visits)
    rows = [[visit, *cells[k * size :][: k + 1], *[""] * (size - k - 1)] for k, visit in enumerate(visits)]
    return Table(title, visits, rows)
