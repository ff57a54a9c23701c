"""The CR2 sandwich of Bell and McCaffrey (2002), clustered by subject, and the degrees of freedom that go with it.

It follows Pustejovsky and Tipton (2018), with the fitted covariance as the working model. A subject's rows are turned
and scaled so that their covariance V = Q diag(v) Q' becomes I. There the design is U R, where U has orthonormal
columns over all subjects. The subject's part of the estimate's error is then T' e, from its residuals e and

    T = diag(v) B^(-1/2) U R'^-1        B = diag(v) (I - U U') diag(v)

and the covariance is the sum over subjects of T' e e' T. Curves and families are taken as they were linearised, on
the scale of the response.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmixed import limits
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.checks.information import linearised_model
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import LinearModel, error_scales

_FULL_LEVERAGE = 1e-10  # the rounding of 0 in one less a leverage: that residual is 0 whatever the data
_BATCH_CELLS = 4_000_000  # of the subjects' matrices that are decomposed at once
_MOST_CELLS = 50_000_000  # of the factors of the errors' correlation, which are found all at once
_UNBIASED = 0.99  # the least share of a variance that the estimator must see, on average


@dataclass(frozen=True)
class ClusterRobust:
    """Each array has a column for every fixed effect, of zeros for one that is held."""

    starts: Index  # the subjects' first rows
    basis: Array  # U, which has columns only for the free effects
    adjusted: Array  # T
    residuals: Array
    model_based: Array  # R^-1 R'^-1

    @cached_property
    def covariance(self) -> Array:
        by_subject = np.add.reduceat(self.adjusted * self.residuals[:, None], self.starts)
        return np.asarray(by_subject.T @ by_subject)

    @cached_property
    def unseen(self) -> list[int]:
        """The effects that rest on some subject alone, whose residuals therefore do not show all their variance."""
        rows = np.eye(len(self.model_based))
        seen = np.array([self._moments(row[None])[0].sum() for row in rows])
        return np.flatnonzero(seen < _UNBIASED * self.model_based.diagonal()).tolist()

    def _moments(self, contrasts: Array) -> tuple[Array, Array]:
        """The covariances of the subjects' terms C T' e under the working model.

        That of subject i's with its own is within[i], and with another's it is -shared[i] shared[j]'.
        """
        weights = self.adjusted @ contrasts.T
        squares = np.stack([np.add.reduceat(weights * w[:, None], self.starts) for w in weights.T], axis=1)
        shared = np.stack([np.add.reduceat(self.basis * w[:, None], self.starts) for w in weights.T], axis=1)
        return squares - shared @ shared.swapaxes(1, 2), shared

    def test(self, contrasts: Array) -> tuple[float, float]:
        """The denominator degrees of freedom, and the factor for F.

        The estimated covariance is matched to a Wishart's total variance, which makes the statistic Hotelling's T²
        (the HTZ test). For one row that is Satterthwaite's rule.
        """
        q = len(contrasts)
        within, shared = self._moments(contrasts)
        unit = np.linalg.inv(np.linalg.cholesky(contrasts @ self.model_based @ contrasts.T))
        shares, turn = np.linalg.eigh(unit @ within.sum(axis=0) @ unit.T)
        if shares.min() < _FULL_LEVERAGE:
            return math.nan, math.nan
        unit = (turn / np.sqrt(shares)).T @ unit  # so that the estimate's mean is I
        within = unit @ within @ unit.T
        shared = unit @ shared
        variance = _spread(within) + _spread_of_pairs(shared) - _spread(shared @ shared.swapaxes(1, 2))
        wishart_df = q * (q + 1) / variance
        df = wishart_df - q + 1
        return (df, df / wishart_df) if df > 0 else (math.nan, math.nan)


def _spread(matrices: Array) -> float:
    """The sum of tr(P)² + tr(P P), which is what each covariance P adds to the variance of the estimate's entries."""
    return float(np.square(np.einsum("iss->i", matrices)).sum() + np.einsum("ist,its->", matrices, matrices))


def _spread_of_pairs(shared: Array) -> float:
    """The same over P = shared[i] shared[j]' for all i and j, in time that is linear in the subjects."""
    total = 0.0
    for row in shared.swapaxes(0, 1):
        products = np.tensordot(row, shared, (0, 0))
        total += np.square(products).sum() + np.einsum("atb,bta->", products, products)
    return float(total)


def cluster_robust(model: CompiledModel, estimate: Estimate) -> ClusterRobust:
    linear_model = linearised_model(model, estimate)
    free = linear_model.nesting.free
    whitened = linear_model.columns[:, model.space.q :].copy()  # X, and the residuals from the fixed effects
    eigenvalues = np.empty(model.rows.n)
    for entries, covariances in _subject_covariances(linear_model, estimate.x):
        values, vectors = np.linalg.eigh(covariances)
        if not values.min() > 0:
            raise UnsupportedError("cov_type='CR2' needs errors with a variance above 0 in every row. Use 'sandwich'.")
        whitened[entries] = vectors.swapaxes(1, 2) @ whitened[entries] / np.sqrt(values)[..., None]
        eigenvalues[entries] = values

    basis, root = np.linalg.qr(whitened[:, :-1])
    residuals = whitened[:, -1] - basis @ (basis.T @ whitened[:, -1])
    inverse_root = np.zeros((model.space.n_fixed, len(free)))
    inverse_root[free] = np.linalg.inv(root)
    adjusted = np.empty_like(basis)
    for entries in _batches(model):
        adjusted[entries] = _adjusted(basis[entries], eigenvalues[entries])
    starts = model.rows.grouping.entry_starts[0][:-1]
    return ClusterRobust(starts, basis, adjusted @ inverse_root.T, residuals, inverse_root @ inverse_root.T)


def _adjusted(basis: Array, eigenvalues: Array) -> Array:
    """diag(v) B^(-1/2) U for a stack of subjects. B is never formed, since that would square its condition."""
    size = basis.shape[1]
    left, turn = np.linalg.eigh(np.eye(size) - basis @ basis.swapaxes(1, 2))
    is_left = left > _FULL_LEVERAGE
    factor = eigenvalues[..., None] * turn * np.sqrt(np.where(is_left, left, 0))[:, None]  # B = factor factor'
    vectors, singular, _ = np.linalg.svd(factor)
    is_kept = np.arange(size) < is_left.sum(axis=1, keepdims=True)
    inverse = np.divide(1, singular, out=np.zeros_like(singular), where=is_kept)
    return np.asarray(eigenvalues[..., None] * (vectors * inverse[:, None]) @ (vectors.swapaxes(1, 2) @ basis))


def _batches(model: CompiledModel) -> Iterator[Index]:
    """The entries of subjects that have one size, as arrays (subjects, size)."""
    starts = model.rows.grouping.entry_starts[0]
    sizes = np.diff(starts)
    for size in np.unique(sizes):
        firsts = starts[:-1][sizes == size]
        count = max(1, _BATCH_CELLS // size**2)
        for k in range(0, len(firsts), count):
            yield firsts[k : k + count, None] + np.arange(size)


def _subject_covariances(linear_model: LinearModel, x: Array) -> Iterator[tuple[Index, Array]]:
    """For each batch, its entries and V = Z D Z' + the errors' covariance."""
    model = linear_model.model
    grouping = model.rows.grouping
    starts = grouping.entry_starts[0]
    largest = int(np.diff(starts).max())
    is_correlated = model.correlation.visits is not None
    if largest > limits.DENSE_BLOCK or is_correlated and largest * model.rows.n > _MOST_CELLS:
        raise UnsupportedError(
            f"cov_type='CR2' decomposes each subject's covariance, and one has {largest:,} rows, which is too many. "
            "Use 'sandwich'."
        )
    sd = np.exp(error_scales(model, x, linear_model.fitted)[0])
    if is_correlated:  # one identity matrix for each subject finds the factors of all
        position = np.arange(model.rows.n) - starts[grouping.subject_of_entry]
        error_factor = model.correlated.whitener(x).coloured(position[:, None] == np.arange(largest)) * sd[:, None]
    loadings = _loadings(linear_model, x)
    for entries in _batches(model):
        size = entries.shape[1]
        errors = error_factor[entries, :size] if is_correlated else sd[entries][..., None] * np.eye(size)
        covariances = errors @ errors.swapaxes(1, 2)
        for group, loading in loadings:
            is_shared = group[entries][:, :, None] == group[entries][:, None, :]
            covariances += is_shared * (loading[entries] @ loading[entries].swapaxes(1, 2))
        yield entries, covariances


def _loadings(linear_model: LinearModel, x: Array) -> list[tuple[Index, Array]]:
    """By level: each entry's group, and its row of Z L."""
    model = linear_model.model
    grouping = model.rows.grouping
    factor = model.space.factor(x)
    stratum = model.strata_at(0)[grouping.subject_of_entry]
    found = []
    for level, span in enumerate(model.design.spans):
        z = linear_model.columns[:, model.space.q - span.stop : model.space.q - span.start]  # the innermost are first
        loading = np.empty_like(z)
        for k, matrix in enumerate(factor):
            loading[stratum == k] = z[stratum == k] @ matrix[span, span]
        found.append((grouping.nodes(level), loading))
    return found
