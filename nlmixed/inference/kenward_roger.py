"""Kenward and Roger's (1997) covariance of the fixed effects, by patterns of visits or else on sparse matrices.

The term in V's second derivatives is left out. It is 0 when V is linear in its parameters, and otherwise it
would make the answer depend on how they are written.

The variance parameters' covariance is from their expected information, as in pbkrtest. For one of mmrm's terms with no
random effects it is from the observed information, as in mmrm and SAS.
"""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear import by_pattern
from nlmixed.estimation.linear.linear_model import LinearModel
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.inference.variance_axes import axes_of, observed_axes
from nlmixed.inference.whitened_model import WhitenedModel

_NO_SLOPE = 1e-7  # of the whitened errors in a parameter: what differencing leaves of 0


def adjustment(linear_model: LinearModel, estimate: Estimate) -> tuple[Array, Array, Array]:
    """The adjusted covariance, Phi, and the `slopes` of small_sample.py."""
    model = linear_model.model
    point = by_pattern.point_at(linear_model, estimate.x)
    if model.correlation.term and not model.space.q:
        axes = observed_axes(model, estimate, "kenward-roger")
        return _by_pattern(point, axes) if point else _on_sparse_matrices(linear_model, estimate, axes)
    if point is None:
        return _on_sparse_matrices(linear_model, estimate)
    chart = _error_chart(model, estimate)
    free = chart.jacobian(np.zeros(chart.size))[model.space.n_fixed :].T
    information = free @ point.expected_hessian() @ free.T / 2
    has_slope = information.diagonal() > _NO_SLOPE**2  # a parameter on the end of its range counts as known
    return _by_pattern(point, axes_of(information[has_slope][:, has_slope]) @ free[has_slope])


def _by_pattern(point: by_pattern.PatternPoint, axes: Array) -> tuple[Array, Array, Array]:
    """Until the last step the fixed effects are in coordinates in which Phi = I."""
    p = np.tensordot(axes, point.explained[:, :-1, :-1], 1)
    q = np.sum([sums.twice_moved(axes) for sums in point.sums], axis=0)
    root = point.solution.inverse_root
    phi = root @ root.T
    bias = root @ (q - (p @ p).sum(axis=0)) @ root.T
    return phi + bias + bias.T, phi, point.covariance_slopes(axes)


def _on_sparse_matrices(
    linear_model: LinearModel, estimate: Estimate, observed: Array | None = None
) -> tuple[Array, Array, Array]:
    """`observed` has the axes of the errors' parameters, if they are not to come from the expected information."""
    model = linear_model.model
    x = estimate.x
    whitened = WhitenedModel(linear_model, x, "'kenward-roger'", "Use 'satterthwaite'.")
    effects = [whitened.by_group(change) for change in _covariance_changes(model, estimate)]
    errors = whitened.error_changes(_error_chart(model, estimate, observed))
    errors = [change for change in errors if abs(change).max() > _NO_SLOPE]  # the others are on an end, and so known
    phi = whitened.phi
    moved = whitened.moved(effects, errors)
    if not moved:
        return phi, phi, np.empty((0, *phi.shape))
    y = whitened.solved_design
    p = np.array([y.T @ product for product in moved])
    axes = np.eye(len(moved))
    if observed is None:
        axes = axes_of(whitened.twice_information(effects, errors, is_restricted=True) / 2)
    slopes = phi @ np.tensordot(axes, p, 1) @ phi
    bias = np.zeros_like(phi)  # Phi (sum of W_ab (Q_ab - P_a Phi P_b)) Phi
    for axis, slope in zip(axes, slopes, strict=True):
        along = sum(weight * product for weight, product in zip(axis, moved, strict=True)) @ phi
        bias += along.T @ whitened.solve(along) - slope @ whitened.design.T @ y @ slope
    return phi + bias + bias.T, phi, slopes


def _covariance_changes(model: CompiledModel, estimate: Estimate) -> list[Array]:
    """(stratum, q, q) changes that span D's free directions, also where D is singular."""
    space = model.space
    found = []
    for block in space.covariances:
        places = free_places(range(space.size)[block.where], estimate.held)
        if block.own(estimate.held):
            chart = Chart(space, estimate.x, estimate.held, np.eye(space.size)[:, places])
            steps = chart.jacobian(np.zeros(len(places)))[block.where].T
            at = chart.point(np.zeros(len(places)))[block.where]
        else:  # each pattern is a linear space of matrices, with the same directions at I as anywhere
            steps = np.eye(len(places))
            at = block.pattern._project(np.eye(len(block.effects)))
        for half in np.tensordot(steps, block.basis, 1) @ np.tensordot(at, block.basis, 1).T:
            found.append(np.zeros((space.n_strata, space.q, space.q)))
            found[-1][block.strata, block.span, block.span] = half + half.T
    return found


def _error_chart(model: CompiledModel, estimate: Estimate, axes: Array | None = None) -> Chart:
    """Along these axes, which cover all of x after the fixed effects, or else along each free one of the errors'."""
    space = model.space
    identity = np.eye(space.size)
    if axes is None:
        columns = identity[:, free_places(range(space.theta.stop, space.size), estimate.held)]
    else:
        columns = identity[:, space.n_fixed :] @ axes.T
    return Chart(space, estimate.x, estimate.held, columns)
