"""Patterns for the random effects' covariance D.

D = L L', and the factor L is linear in unconstrained numbers theta. So a zero variance or a
correlation of 1 is an ordinary point, and not a limit at infinity.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf

from nlmixed._kernels.covariance import sds_and_correlations, triangle_axes
from nlmixed.errors import ModelError
from nlmixed.structures.text import Structure

Array = NDArray[np.float64]
Reported = tuple[str, str, float, float]  # "sd" or "cor", of which effects, lower, upper

_ROUNDING = 1e-12  # in a row of length 1: by this much held correlations may miss being possible


@dataclass(frozen=True)
class Covariance(Structure):
    """The covariance matrix of some random effects.

    Parameters
    ----------
    value : str, list of str or array_like
        The formula of the effects, such as ``"a + b ~ 1"`` or ``"~ age"``. Or a matrix to start
        from, relative to the residual variance as in nlme, with the formula in `form`.
    form : str or list of str, optional
        The formula, where `value` is not.
    by : str, optional
        A factor that is constant within a subject. Each of its levels gets a matrix of its own.
    """

    value: Any = None
    form: Any = None
    by: Any = None

    def _basis(self, q: int) -> Array:
        """The matrices B_k of L = sum of theta_k B_k."""
        raise NotImplementedError

    def _reported(self, labels: Sequence[str]) -> list[Reported]:
        raise NotImplementedError

    def _natural(self, d: Array) -> Array:
        """The reported parameters of D, which may be a stack of matrices."""
        raise NotImplementedError

    def _project(self, d: Array) -> Array:
        """The theta of the member that is nearest to a positive semidefinite matrix."""
        return self._natural(d)

    def _axes(self, information: Array) -> Array:
        """Columns of moderate changes in theta, given one group's information about the effects."""
        return np.diag(self._project(np.diag(1 / information.diagonal())))

    def _to_polar(self, natural: Array) -> Array:
        """Coordinates that match the reported parameters one for one, so that any can be held."""
        return natural

    def _from_polar(self, polar: Array, held: Mapping[int, float], q: int) -> Array:
        """Theta, with the held parameters at their values. NaN if no matrix has those values."""
        return np.array([held.get(k, value) for k, value in enumerate(polar)])


def _sds(d: Array) -> Array:
    return np.sqrt(d.diagonal(0, -2, -1))


@lru_cache(maxsize=64)
def lower_triangle(q: int, offset: int = 0) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column of each entry, row by row."""
    return np.tril_indices(q, offset)


@lru_cache(maxsize=16)
def _triangle_basis(q: int) -> Array:
    rows, columns = lower_triangle(q)
    basis = np.zeros((len(rows), q, q))
    basis[np.arange(len(rows)), rows, columns] = 1
    basis.flags.writeable = False  # models share it
    return basis


def semidefinite_cholesky(d: Array) -> Array:
    """A lower triangular L with L L' = d, for a d that may be singular."""
    factor, has_failed = dpotrf(d, lower=True)
    if not has_failed:
        return np.asarray(factor)
    scale = np.where(np.diag(d) > 0, np.sqrt(np.abs(np.diag(d))), 1)
    values, vectors = np.linalg.eigh(d / np.outer(scale, scale))
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r")
    return scale[:, None] * np.transpose(root)


def _quotient(product: float, factor: float) -> float:
    """What `factor` must be multiplied by to give `product`. NaN if nothing does."""
    if factor:
        return product / factor
    return 0 if abs(product) < _ROUNDING else math.nan


class PdSymm(Covariance):
    """A general covariance matrix. nlme's pdLogChol and pdNatural are the same model."""

    def _basis(self, q: int) -> Array:
        return _triangle_basis(q)

    def _reported(self, labels: Sequence[str]) -> list[Reported]:
        sds: list[Reported] = [("sd", label, 0, math.inf) for label in labels]
        return sds + [("cor", f"{first}, {second}", -1, 1) for i, second in enumerate(labels) for first in labels[:i]]

    def _natural(self, d: Array) -> Array:
        q = d.shape[-1]
        return np.asarray(sds_and_correlations(d.reshape(-1, q, q))).reshape(*d.shape[:-2], q * (q + 1) // 2)

    def _project(self, d: Array) -> Array:
        return semidefinite_cholesky(d)[lower_triangle(len(d))]

    def _axes(self, information: Array) -> Array:
        return np.asarray(triangle_axes(information))

    def _to_polar(self, natural: Array) -> Array:
        q = math.isqrt(2 * len(natural))  # there are q (q + 1) / 2 of them
        i, j = lower_triangle(q, -1)
        correlation = np.eye(q)
        correlation[i, j] = correlation[j, i] = natural[q:]
        rows = semidefinite_cholesky(correlation)
        rows *= np.where(np.diag(rows) < 0, -1, 1)
        left = np.sqrt(np.cumsum(rows[:, ::-1] ** 2, axis=1))[:, ::-1]
        return np.concatenate([natural[:q], np.arctan2(rows[i, j], left[i, j + 1])])

    def _from_polar(self, polar: Array, held: Mapping[int, float], q: int) -> Array:
        """Row i of L is sd_i times a unit vector. Each entry takes a share of the length that is left."""
        rows = np.zeros((q, q))
        sd = np.array([held.get(i, polar[i]) for i in range(q)])
        k = q
        for i in range(q):
            left = 1.0
            for j in range(i):
                if k in held:
                    wanted = held[k] * math.copysign(1, sd[i] * sd[j]) - rows[i, :j] @ rows[j, :j]
                    rows[i, j] = _quotient(float(wanted), rows[j, j])
                    rest = left**2 - rows[i, j] ** 2
                    left = math.copysign(math.sqrt(max(rest, 0)), left) if rest > -_ROUNDING else math.nan
                else:
                    rows[i, j] = left * math.sin(polar[k])
                    left *= math.cos(polar[k])
                k += 1
            rows[i, i] = left
        return (sd[:, None] * rows)[lower_triangle(q)]


class PdDiag(Covariance):
    """Independent effects, each with its own variance."""

    def _basis(self, q: int) -> Array:
        return np.eye(q)[:, :, None] * np.eye(q)

    def _reported(self, labels: Sequence[str]) -> list[Reported]:
        return [("sd", label, 0, math.inf) for label in labels]

    def _natural(self, d: Array) -> Array:
        return _sds(d)

    def _axes(self, information: Array) -> Array:
        return np.diag(information.diagonal() ** -0.5)


def _all(labels: Sequence[str]) -> str:
    return " = ".join(labels) if len(labels) < 3 else f"{labels[0]} = ... = {labels[-1]}"


class PdIdent(Covariance):
    """Independent effects with one variance."""

    def _basis(self, q: int) -> Array:
        return np.eye(q)[None]

    def _reported(self, labels: Sequence[str]) -> list[Reported]:
        return [("sd", _all(labels), 0, math.inf)]

    def _natural(self, d: Array) -> Array:
        return np.sqrt(np.mean(_sds(d) ** 2, axis=-1, keepdims=True))


class PdCompSymm(Covariance):
    """Effects with one variance and one correlation."""

    def _basis(self, q: int) -> Array:
        mean = np.full((q, q), 1 / q)  # theta holds the roots of D's two eigenvalues
        return np.array([mean, np.eye(q) - mean])

    def _reported(self, labels: Sequence[str]) -> list[Reported]:
        if len(labels) < 2:
            raise ModelError(f"pdCompSymm needs two or more effects, but has only {labels[0]!r}. Use pdIdent.")
        return [("sd", _all(labels), 0, math.inf), ("cor", _all(labels), -1 / (len(labels) - 1), 1)]

    def _natural(self, d: Array) -> Array:
        q = d.shape[-1]
        variance = np.trace(d, axis1=-2, axis2=-1) / q
        covariance = (d.sum(axis=(-2, -1)) / q - variance) / (q - 1)
        return np.stack([np.sqrt(variance), covariance / np.where(variance > 0, variance, 1)], axis=-1)

    def _project(self, d: Array) -> Array:
        along = d.sum() / len(d)
        return np.sqrt(np.maximum([along, (np.trace(d) - along) / (len(d) - 1)], 0))

    def _to_polar(self, natural: Array) -> Array:
        return np.array([natural[0], math.asin(min(1, max(-1, natural[1])))])

    def _from_polar(self, polar: Array, held: Mapping[int, float], q: int) -> Array:
        sd = held.get(0, polar[0])
        rho = held.get(1, math.sin(polar[1]))
        return sd * np.sqrt([1 + (q - 1) * rho, 1 - rho]) if rho >= -1 / (q - 1) else np.full(2, np.nan)


@dataclass(frozen=True)
class PdBlocked(Covariance):
    """Independent blocks of effects.

    Parameters
    ----------
    value : list
        A formula or a structure for each block.
    pdClass : str or list of str, optional
        The pattern of the blocks that are plain formulas. The default is ``"pdSymm"``.
    """

    pdClass: Any = None


COVARIANCES: dict[str, type[Covariance]] = {
    **{cls._name(): cls for cls in (PdSymm, PdDiag, PdIdent, PdCompSymm, PdBlocked)},
    "pdLogChol": PdSymm,
    "pdNatural": PdSymm,
}
