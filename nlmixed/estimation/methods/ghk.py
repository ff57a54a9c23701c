"""Maximises the simulated likelihood of censored rows whose errors go together. See integration/censored_rows.py."""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.integration.censored_rows import CensoredRows, Simulated
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.methods.ascent import Ascent
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.starts.start import Start

_DRAWS = 512
_APPROACH_DRAWS = 64  # enough to come within a standard error, and to place the linearisation
_APPROACH_TOL = 0.1
_APPROACHES = 2  # of a nonlinear curve, each linearised where the one before ended
_RELINEARISATIONS = 3
_OTHER_SAMPLES = 6  # that show the Monte Carlo error
_WORTH_A_NOTE = 0.1  # of that error, in the log-likelihood
_SECOND_STEP = 5e-4  # a mixed derivative's relative error is of this size, and rounding grows as its inverse square


class _Point(NamedTuple):
    x: Array
    deviance: float = math.inf
    simulated: Simulated | None = None


class _Objective(JointObjective):
    """Its derivatives are differences. The curve stays linearised at the effects b."""

    def __init__(self, rows: CensoredRows, solution: Solution, b: Array, held: Held) -> None:
        super().__init__(solution, held, math.sqrt(rows.model.rows.grouping.n_subjects))
        self.rows = rows
        self.b = b

    def at(self, z: Array) -> _Point:
        x = self.chart.point(z)
        found = self.rows.at(x, self.b) if np.isfinite(x).all() else None
        return _Point(x) if found is None else _Point(x, float(found.deviances.sum()), found)

    def gradient(self, z: Array, point: _Point) -> Array:
        return trust_region.differenced_gradient(self.at, z)

    def hessian(self, z: Array, point: _Point) -> Array:
        """From second differences of the deviance, which take a quarter of the values that the gradient's would."""
        steps = _SECOND_STEP * np.eye(len(z))
        ahead = np.array([self.at(z + step).deviance for step in steps]) - point.deviance
        behind = np.array([self.at(z - step).deviance for step in steps]) - point.deviance
        changes = np.diag(ahead + behind)
        for j, k in combinations(range(len(z)), 2):
            both = self.at(z + steps[j] + steps[k]).deviance - point.deviance
            changes[j, k] = changes[k, j] = both - ahead[j] - ahead[k]
        return changes / _SECOND_STEP**2


def _centred(rows: CensoredRows, x: Array, u: Array) -> Array:
    """The effects' conditional means, at which the curve is best linearised."""
    model = rows.model
    for _ in range(1 if rows.is_linear else _RELINEARISATIONS):
        if (found := rows.at(x, model.effects(x, u))) is None:
            raise diagnosis.not_finite(model, x, model.effects(x, u))
        u = found.u
    return u


def fit(start: Start, settings: Settings) -> Estimate:
    nesting = start.solution.nesting
    model = nesting.model
    n_draws = settings.options.get("n_draws", _DRAWS)
    rows = CensoredRows(model, n_draws)
    rough = CensoredRows(model, min(n_draws, _APPROACH_DRAWS))
    x, u, _ = linearised.rough_fit(start, settings.held)
    ascent = Ascent(nesting, settings, [(math.nan, x)])

    def objective_at(sample: CensoredRows, x: Array, u: Array) -> _Objective:
        b = model.effects(x, _centred(rows, x, u))
        return _Objective(sample, diagnosis.solved(nesting, x, b), b, settings.held)

    for _ in range(1 if rows.is_linear else _APPROACHES):
        objective = objective_at(rough, x, u)
        near = trust_region.minimise(
            objective, objective.chart.size, ascent.steps_left, _APPROACH_TOL, confirm=False, record=ascent.record
        )
        if near.point.simulated is not None:
            x = near.point.x
            u = near.point.simulated.u
    chart = objective.chart.moved(x)
    objective = objective_at(rows, x, u)
    objective.chart = chart  # so that the last Hessian serves as a guess
    maximum = ascent.maximise(objective, None, near.hessian if near.converged else None)
    point = maximum.minimum.point
    if point.simulated is None:
        raise diagnosis.not_finite(model, x, objective.b)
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
