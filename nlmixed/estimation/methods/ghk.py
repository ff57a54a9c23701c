"""Maximises the simulated likelihood of censored rows whose errors go together. See integration/censored_rows.py."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.integration.censored_rows import CensoredRows, Simulated
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.methods.ascent import Ascent
from nlmixed.estimation.optimise import differences, trust_region
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.starts.start import Start

_DRAWS = 512
_ROUGH_SHARE = 8  # the rough sample has an eighth of the draws,
_ROUGH_DRAWS = 64  # but enough to come within a standard error, and to place the linearisation
_APPROACH_TOL = 0.1
_RELINEARISATIONS = 3
_OTHER_SAMPLES = 6  # that show the Monte Carlo error
_WORTH_A_NOTE = 0.1  # of that error, in the log-likelihood
_SAME_CURVATURE = 0.03  # relative, between the samples: the standard errors are then good to well under 1%


class _Point(NamedTuple):
    x: Array
    deviance: float = math.inf
    simulated: Simulated | None = None


class _Objective(JointObjective):
    """Its derivatives are differences. The curve stays linearised at the effects b.

    `rows` is the sample in use, at first the `rough` one.
    """

    hessian_steps = (differences.SECOND_STEP,)

    def __init__(self, rough: CensoredRows, solution: Solution, b: Array, held: Held) -> None:
        super().__init__(solution, held, math.sqrt(rough.model.rows.grouping.n_subjects))
        self.rough = rough
        self.rows = rough
        self.b = b
        self.curvatures = np.zeros(self.chart.size)  # the diagonal of the last Hessian

    def move_to(self, x: Array, rows: CensoredRows) -> None:
        """Makes x the origin, and linearises there for the sample that is to be used from now on."""
        self.chart = self.chart.moved(x)
        self.rows = rows
        self.b = _centred(rows, x, self.b)

    def turn(self, hessian: Array) -> Array:
        """Turns the axes to the eigenvectors of a Hessian at their origin, and gives it along those."""
        self.curvatures, vectors = np.linalg.eigh(hessian)
        self.chart = self.chart.turned(vectors)
        return np.diag(self.curvatures)

    def at(self, z: Array, rows: CensoredRows | None = None) -> _Point:
        x = self.chart.point(z)
        found = (rows or self.rows).at(x, self.b) if np.isfinite(x).all() else None
        return _Point(x) if found is None else _Point(x, float(found.deviances.sum()), found)

    def gradient(self, z: Array, point: _Point) -> Array:
        return differences.forward_gradient(self.at, z, point.deviance, self.curvatures)

    def hessian(self, z: Array, point: _Point) -> Array:
        hessian = None if self.rows is self.rough else self._hessian_from_rough(z, point)
        if hessian is None:
            hessian = differences.second_differences(self.at, z, point.deviance, *self.hessian_steps)
        if np.isfinite(hessian).all():
            self.curvatures = hessian.diagonal()
        return hessian

    def _hessian_from_rough(self, z: Array, point: _Point) -> Array | None:
        """Along the turned axes it is nearly diagonal, so only that part needs all the draws. None if they differ."""
        at = partial(self.at, rows=self.rough)
        hessian = differences.second_differences(at, z, at(z).deviance, *self.hessian_steps)
        curvatures = differences.curvatures_along_axes(self.at, z, point.deviance)
        is_same = np.abs(hessian.diagonal() - curvatures) < _SAME_CURVATURE * (np.abs(curvatures) + 1)
        np.fill_diagonal(hessian, curvatures)
        return hessian if is_same.all() and np.isfinite(hessian).all() else None


def _centred(rows: CensoredRows, x: Array, b: Array) -> Array:
    """The effects' conditional means, at which the curve is best linearised. They are sought from b."""
    for _ in range(1 if rows.is_linear else _RELINEARISATIONS):
        if (found := rows.at(x, b)) is None:
            raise diagnosis.not_finite(rows.model, x, b)
        b = rows.model.effects(x, found.u)
    return b


def fit(start: Start, settings: Settings) -> Estimate:
    nesting = start.solution.nesting
    model = nesting.model
    n_draws = settings.options.get("n_draws", _DRAWS)
    rows = CensoredRows(model, n_draws)
    n_rough = max(n_draws // _ROUGH_SHARE, _ROUGH_DRAWS)
    rough = CensoredRows(model, n_rough) if n_rough < n_draws else rows
    x, u, _ = linearised.rough_fit(start, settings.held)
    ascent = Ascent(nesting, settings, [(math.nan, x)])
    b = _centred(rough, x, model.effects(x, u))
    objective = _Objective(rough, diagnosis.solved(nesting, x, b), b, settings.held)
    guess = None
    # A nonlinear curve is approached twice, since the first linearisation may be poor.
    for following in [rows] if rows.is_linear else [rough, rows]:
        near = trust_region.minimise(
            objective, objective.chart.size, ascent.steps_left, _APPROACH_TOL, None, guess, False, ascent.record
        )
        objective.move_to(near.point.x, following)
        guess = objective.turn(near.hessian) if near.converged else None
    maximum = ascent.maximise(objective, None, guess)
    point = maximum.minimum.point
    if point.simulated is None:
        raise diagnosis.not_finite(model, point.x, objective.b)
    estimate = ascent.estimate(
        maximum,
        point,
        point.simulated.u,
        Likelihood.IMPORTANCE,
        llfobs=-point.simulated.deviances / 2,
        llf_error=_simulation_error(objective, point, n_draws),
        options={"n_draws": rows.uniforms.shape[2]},
    )
    if not estimate.llf_error < _WORTH_A_NOTE:
        estimate.notes.append(f"The log-likelihood is off by about {estimate.llf_error:.2g}. Use a larger `n_draws`.")
    return estimate


def _simulation_error(objective: _Objective, point: _Point, n_draws: int) -> float:
    """The sd of the log-likelihood over other sets of uniforms."""
    deviances = [point.deviance]
    for seed in range(1, 1 + _OTHER_SAMPLES):
        other = CensoredRows(objective.model, n_draws, seed).at(point.x, objective.b)
        deviances.append(math.inf if other is None else other.deviances.sum())
    return float(np.std(deviances, ddof=1) / 2)
