"""Satterthwaite's and Kenward and Roger's degrees of freedom for the fixed effects.

Both ask how much Phi = (X' V^-1 X)^-1 would vary from sample to sample. So both work from `slopes`: Phi's
derivatives along axes on which the variance parameters' errors are independent, each with a variance of 1.
Satterthwaite's takes a curve as linearised at the modes, and heavy tails by their scale matrices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.blas import suited_threads
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear import by_pattern
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.inference.satterthwaite import degrees_of_freedom, lost_information
from nlmixed.inference.variance_axes import observed_axes

_STEP = 1e-4  # in standard errors
_SAME_DF = 1e-6  # relative: degrees of freedom that differ only by the error of the differences
_NO_CHANGE = 1e-12  # Kenward and Roger's A2, where the variance parameters do not move Phi
_ROUNDING = 1e-9  # by which A1 may fall short of its bound, q A2


@dataclass(frozen=True)
class Satterthwaite:
    """The matrices cover all fixed effects, with zeros for those that are held."""

    covariance: Array  # for the test statistics
    phi: Array
    slopes: Array  # (axes, p, p)
    n_rows: int

    def test(self, contrasts: Array) -> tuple[float, float]:
        """The denominator degrees of freedom, and the factor for F.

        A row l has 2 (l' Phi l)^2 / var(l' Phi l). Several are made uncorrelated, and the mean of F is matched
        (Fai and Cornelius 1996).
        """
        variances, turn = np.linalg.eigh(contrasts @ self.phi @ contrasts.T)
        rows = turn.T @ contrasts
        log_slopes = np.einsum("kmi,mi->km", rows @ self.slopes, rows) / variances
        df = degrees_of_freedom(np.square(log_slopes).sum(axis=0), self.n_rows)
        if np.allclose(df, df[0], rtol=_SAME_DF):
            return float(df.mean()), 1.0
        if df.min() <= 2:  # F then has no mean
            return 2.0, 1.0
        return float(2 + 1 / np.mean(1 / (df - 2))), 1.0


class KenwardRoger(Satterthwaite):
    def test(self, contrasts: Array) -> tuple[float, float]:
        """Kenward and Roger (1997), section 4: the scaled F matches two moments, and is exact where an F test is."""
        q = len(contrasts)
        if q < 2:
            return super().test(contrasts)
        unit = np.linalg.solve(np.linalg.cholesky(contrasts @ self.phi @ contrasts.T), contrasts)
        changes = unit @ self.slopes @ unit.T
        a1 = float(np.square(np.einsum("kii->k", changes)).sum())
        a2 = float(np.square(changes).sum())
        if a2 < _NO_CHANGE:
            return math.inf, 1.0
        if a1 > q * a2 * (1 - _ROUNDING):  # one mean square is the denominator, and what follows is 0 / 0 at 2 df
            return 2 * q / a2, 1.0
        # The letters and the numbers are the paper's.
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        scale = df * (1 - a2 / q) / (df - 2)
        if not (df > 0 and scale > 0):
            raise UnsupportedError(
                "There are too few groups for Kenward and Roger's F test of these effects: no F distribution has its "
                "moments. Use Satterthwaite's."
            )
        return float(df), float(scale)


def require_suitable(model: CompiledModel, estimate: Estimate, name: str) -> None:
    if not model.equations.is_gaussian:
        remedy = "bootstrap(kind='subject')" if model.spec.lack_of_distribution else "profile() or bootstrap()"
        raise UnsupportedError(f"df={name!r} is not for models with a family or censoring. Use {remedy}.")
    if name == "kenward-roger" and not (model.equations.is_linear and model.spec.tails.is_normal):
        raise UnsupportedError(f"df={name!r} is for linear models with normal errors and effects. Use 'satterthwaite'.")
    if estimate.traits.is_two_stage or not estimate.converged:
        raise UnsupportedError(f"df={name!r} needs a fit that has reached the maximum of its likelihood. Refit first.")
    if name == "kenward-roger" and not estimate.reml:
        raise UnsupportedError("df='kenward-roger' is derived for REML. Refit with reml=True, or use 'satterthwaite'.")


def approximation(model: CompiledModel, estimate: Estimate, name: str) -> Satterthwaite:
    require_suitable(model, estimate, name)
    nesting = Nesting(model, estimate.held, estimate.reml)
    linear_model = LinearModel.at(nesting, estimate.x, model.effects(estimate.x, estimate.u))
    free = np.array(nesting.free, np.intp)

    def widened(matrices: Array) -> Array:
        full = np.zeros((*matrices.shape[:-2], model.space.n_fixed, model.space.n_fixed))
        full[..., free[:, None], free] = matrices
        return full

    if name == "kenward-roger":
        from nlmixed.inference.kenward_roger import adjustment

        adjusted, phi, slopes = map(widened, adjustment(linear_model, estimate))
        return KenwardRoger(adjusted, phi, slopes, model.rows.n)
    with suited_threads(model):
        solution = linear_model.solve(estimate.x)
        lost = _lost(solution, estimate)
        phi = _phi(solution, lost, nesting.p)
        slopes = _slopes(linear_model, estimate, phi, lost)
    return Satterthwaite(widened(phi), widened(phi), widened(slopes), model.rows.n)


def _lost(solution: Solution | None, estimate: Estimate) -> Array | None:
    """The information that linearising loses, if any."""
    if solution is None or solution.model.equations.is_linear:
        return None
    observed = estimate.covariance[np.ix_(solution.free, solution.free)]
    lost = lost_information(solution.fixed_root.T @ solution.fixed_root, observed)
    return lost if lost.any() else None


def _phi(solution: Solution | None, lost: Array | None, p: int) -> Array:
    if solution is None:
        return np.full((p, p), np.nan)
    if lost is not None:
        return np.asarray(np.linalg.inv(solution.fixed_root.T @ solution.fixed_root + lost), float)
    return solution.inverse_root @ solution.inverse_root.T


def _slopes(linear_model: LinearModel, estimate: Estimate, phi: Array, lost: Array | None) -> Array:
    """From the observed information, as in lmerTest."""
    model = linear_model.model
    axes = observed_axes(model, estimate, "satterthwaite")
    if lost is None and (point := by_pattern.point_at(linear_model, estimate.x)):
        return point.covariance_slopes(axes)
    p = linear_model.nesting.p
    steps = np.zeros((len(axes), len(estimate.x)))
    steps[:, model.space.n_fixed :] = _STEP * axes
    if model.is_crossed:  # a factorisation is too costly to difference, and the last was that of phi
        return -phi @ linear_model.factorisation().information_slopes(steps / _STEP) @ phi

    def phi_after(step: Array) -> Array:
        return _phi(linear_model.solve(estimate.x + step), lost, p)

    changes = [phi_after(step) - phi_after(-step) for step in steps]
    # A correlation that is a step from the limit of its range counts as known, like any parameter on a boundary.
    return np.nan_to_num(np.reshape(changes, (len(steps), p, p))) / (2 * _STEP)
