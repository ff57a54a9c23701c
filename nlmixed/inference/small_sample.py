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
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.inference import wald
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

    def test(self, contrasts: Array) -> tuple[float, float]:
        """The denominator degrees of freedom, and the factor for F.

        A row l has 2 (l' Phi l)^2 / var(l' Phi l). Several are made uncorrelated, and the mean of F is matched
        (Fai and Cornelius 1996).
        """
        variances, turn = np.linalg.eigh(contrasts @ self.phi @ contrasts.T)
        rows = turn.T @ contrasts
        with np.errstate(divide="ignore"):
            df = 2 * variances**2 / np.square(np.einsum("kmi,mi->km", rows @ self.slopes, rows)).sum(axis=0)
        if np.allclose(df, df[0], rtol=_SAME_DF):
            return float(df.mean()), 1.0
        return 2.0 if df.min() <= 2 else float(2 + 1 / np.mean(1 / (df - 2))), 1.0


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
        if a1 > q * a2 * (
            1 - _ROUNDING
        ):  # one mean square is the denominator, and the formulas below are 0 / 0 at 2 df
            return 2 * q / a2, 1.0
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
        raise UnsupportedError(f"df={name!r} is not for models with a family. Use {remedy}.")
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

        return KenwardRoger(*map(widened, adjustment(linear_model, estimate)))
    with suited_threads(model):
        lost = _lost(linear_model, estimate)
        phi = widened(_phi(linear_model, estimate.x, lost))
        return Satterthwaite(phi, phi, widened(_slopes(linear_model, estimate, lost)))


def _lost(linear_model: LinearModel, estimate: Estimate) -> Array | None:
    """The information that linearising loses, if any."""
    if linear_model.model.equations.is_linear or (solution := linear_model.solve(estimate.x)) is None:
        return None
    free = linear_model.nesting.free
    lost = wald.lost_information(solution.fixed_root.T @ solution.fixed_root, estimate.covariance[np.ix_(free, free)])
    return lost if lost.any() else None


def _phi(linear_model: LinearModel, x: Array, lost: Array | None) -> Array:
    solution = linear_model.solve(x)
    if solution is None:
        return np.full((linear_model.nesting.p,) * 2, np.nan)
    if lost is not None:
        return np.asarray(np.linalg.inv(solution.fixed_root.T @ solution.fixed_root + lost), float)
    return solution.inverse_root @ solution.inverse_root.T


def _slopes(linear_model: LinearModel, estimate: Estimate, lost: Array | None) -> Array:
    """From the observed information, as in lmerTest."""
    model = linear_model.model
    axes = observed_axes(model, estimate, "satterthwaite")
    if point := by_pattern.point_at(linear_model, estimate.x):
        return point.covariance_slopes(axes)
    p = linear_model.nesting.p
    steps = np.zeros((len(axes), len(estimate.x)))
    steps[:, model.space.n_fixed :] = _STEP * axes
    if model.is_crossed:  # a factorisation is too costly to difference
        phi = _phi(linear_model, estimate.x, lost)
        return -phi @ linear_model.factorisation().information_slopes(steps / _STEP) @ phi
    x = estimate.x
    changes = [_phi(linear_model, x + step, lost) - _phi(linear_model, x - step, lost) for step in steps]
    # A correlation that is a step from the limit of its range counts as known, like any parameter on a boundary.
    return np.nan_to_num(np.reshape(changes, (len(steps), p, p))) / (2 * _STEP)
