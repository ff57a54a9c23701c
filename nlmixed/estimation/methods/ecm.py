"""Wang's (2015, section 2.3) pseudo-data ECM.

A cycle linearises the curve at the fixed effects and at the last E step's random effects. In that linear model it
maximises Q, the expected complete-data log-likelihood, in beta and D, then in Sigma, and then in the errors' other
parameters. As in the paper, the E step is taken anew before each of the three.

Under a shared heavy tail the weights are missing data too, and the tail's parameters maximise the likelihood itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.trust_region import decrement
from nlmixed.core.space import Array, Held
from nlmixed.estimation.linear import em
from nlmixed.estimation.linear.error_moments import ErrorMoments, whitened
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised, shared_weight
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart, error_axes, tail_places
from nlmixed.estimation.optimise.differences import DifferencedObjective
from nlmixed.estimation.starts.start import Start

_FIRST_MODES = 1e-2  # in their standard deviations: the E steps go on from there
_NEWTON_STEPS = 20  # of a CM step with no closed form; one or two are usual
_EXACT_STEP = 1e-10  # in Q's deviance, so that such a step is far more exact than the fit
_MOST_HALVINGS = 20  # of a cycle that leaves the curve's domain
_MOST_SEARCHED = 6  # parameters with no closed form, past which a cycle costs more than a whole fit by Newton's method


class Iterate(NamedTuple):
    """A point, and the pseudo-data model that is made there."""

    b: Array  # at which the curve is linearised
    solution: Solution  # at the point's own fixed effects, and not at their best
    weighted: Solution  # the same with each subject's expected weight
    u: Array  # the spherical effects' conditional means
    deviance: float

    @property
    def x(self) -> Array:
        return self.solution.x


class _ErrorObjective(DifferencedObjective):
    """-2 Q in some of the errors' parameters."""

    def __init__(self, moments: ErrorMoments, chart: Chart) -> None:
        self.moments = moments
        self.chart = chart

    def at(self, z: Array) -> trust_region.Point:
        x = self.chart.point(z)
        return trust_region.Point(x, self.moments.deviance(x))


class _SearchedStep:
    """A CM step with no closed form. It keeps its Hessian for the next cycle."""

    def __init__(self, axes: Array, held: Held) -> None:
        self.axes = axes
        self.held = held
        self.hessian: Array | None = None

    def __call__(self, moments: ErrorMoments) -> Array:
        chart = Chart(moments.model.space, moments.solution.x, self.held, self.axes)
        objective = _ErrorObjective(moments, chart)
        minimum = trust_region.minimise(objective, chart.size, _NEWTON_STEPS, _EXACT_STEP, None, self.hessian, False)
        self.hessian = minimum.hessian
        return np.asarray(minimum.point.x)


class Cycles:
    def __init__(self, start: Start, held: Held) -> None:
        self.start = start
        self.held = held
        self.nesting: Nesting = start.solution.nesting
        self.model = model = start.solution.model
        self.has_tails = model.spec.tails.is_shared
        between = model.correlation.between.where
        of_sigma = [*model.space.sigmas, *range(between.start, between.stop)]
        axes = error_axes(start.solution, held)
        moves_others = np.delete(axes, of_sigma, axis=0).any(axis=0)
        has_closed_form = ErrorMoments.has_closed_form(model) and not any(k in held for k in of_sigma)
        self._error_steps: list[Callable[[ErrorMoments], Array]] = []
        if has_closed_form:
            self._error_steps.append(ErrorMoments.best_outcome_covariance)
        elif not moves_others.all():
            self._error_steps.append(_SearchedStep(axes[:, ~moves_others], held))
        if moves_others.any():
            self._error_steps.append(_SearchedStep(axes[:, moves_others], held))
        n_searched = np.count_nonzero(moves_others) if has_closed_form else axes.shape[1]
        self.is_quick = n_searched <= _MOST_SEARCHED

    def __iter__(self) -> Iterator[Iterate]:
        """The start, and then one for each cycle. They end only where the model can no longer be computed."""
        model = self.model
        start = self.start
        u = start.u
        if model.space.q and not model.equations.is_linear:
            modes = penalised.weighted_modes(model, start.x, u, start.solution.linear_model.fitted, _FIRST_MODES)
            u = u if modes is None else modes.u
        iterate = self._linearised(start.x, model.effects(start.x, u))
        while iterate is not None:
            yield iterate
            iterate = self._following(iterate)

    def _linearised(self, x: Array, b: Array) -> Iterate | None:
        return self._e_step(LinearModel.at(self.nesting, x, b), x, np.zeros(self.nesting.p), b)

    def _e_step(self, pseudo_data: LinearModel, x: Array, step: Array, b: Array) -> Iterate | None:
        """`step` is how far the fixed effects have moved since the pseudo-data were made."""
        best = pseudo_data.solve(x)
        if best is None or best.is_singular:
            return None
        solution = best.with_step(step)
        if not self.has_tails:
            missed = best.root[:-1] @ np.append(step, -1)
            return Iterate(b, solution, solution, solution.posterior.u, best.deviance + float(missed @ missed))
        log_det, distances = solution.subject_terms()
        deviance = float(shared_weight.subject_deviances(self.model, x, log_det, distances).sum())
        u = solution.posterior.u
        weighted = pseudo_data.weighted(shared_weight.radial(self.model, x, distances)[1]).solve(x)
        return None if weighted is None else Iterate(b, solution, weighted.with_step(step), u, deviance)

    def _following(self, iterate: Iterate) -> Iterate | None:
        if (x := self._cm_steps(iterate)) is None:
            return None
        b = self.model.effects(iterate.x, iterate.u)
        for _ in range(_MOST_HALVINGS):
            if (following := self._linearised(x, b)) is not None:
                return following
            x = self.model.space.impose((x + iterate.x) / 2, self.held)
            b = (b + iterate.b) / 2
        return None

    def _cm_steps(self, iterate: Iterate) -> Array | None:
        pseudo_data = iterate.solution.linear_model
        step = _fixed_step(iterate.weighted)
        x = em.covariance_step(iterate.weighted)
        x[self.nesting.free_index] += step
        for error_step in self._error_steps:
            if (expected := self._e_step(pseudo_data, x, step, iterate.b)) is None:
                return None
            x = error_step(ErrorMoments(expected.weighted))
        if not tail_places(self.model.space, self.held):
            return x
        if (solution := pseudo_data.solve(x)) is None:
            return None
        distances = solution.with_step(step).subject_terms()[1]
        return shared_weight.best_tails(self.model, x, distances, self.held, rescale=False)[0]

    def remaining(self, iterate: Iterate, enough: float = math.inf) -> float:
        """How far a fixed point is, as Newton's decrement. The cheap parts come first, and it stops at `enough`."""
        model = self.model
        moved = model.spherical(iterate.x, iterate.b) - iterate.u
        left = 2 * iterate.weighted.offset + float(moved @ moved) / model.rows.grouping.n_subjects
        if left < enough:
            left += em.remaining(iterate.weighted.linear_model.solve(iterate.x) or iterate.weighted, self.held)
        if left < enough and self.has_tails:  # with the weights taken as known, the maximum seems nearer than it is
            objective = shared_weight.MixtureObjective(iterate.solution, self.held)
            z = np.zeros(objective.chart.size)
            point = objective.at(z)
            left = max(left, decrement(objective.hessian(z, point), objective.gradient(z, point)))
        return left


def _fixed_step(solution: Solution) -> Array:
    """Least squares of w - Z E[b] on X, in the metric of R alone."""
    if not solution.free:
        return np.empty(0)
    model = solution.model
    linear_model = solution.linear_model
    columns = linear_model.columns[:, model.space.q :].copy()
    columns[:, -1] -= ErrorMoments(solution).effects_part
    white = whitened(linear_model, solution.x, columns)
    lengths = np.linalg.norm(white[:, :-1], axis=0)
    return np.asarray(np.linalg.lstsq(white[:, :-1] / lengths, white[:, -1], rcond=None)[0] / lengths)
