"""Maximises the simulated likelihood of censored rows whose errors go together. See censored/simulator.py."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array, Held
from nlmixed.estimation.censored.simulator import CensoredRows, Simulated
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate, Likelihood, Settings
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.methods.ascent import Ascent
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.starts.start import Start

_DRAWS = 512
_ROUGH_SHARE = 8  # the rough sample has an eighth of the draws,
_ROUGH_DRAWS = 64  # but enough to come within a standard error, and to place the linearisation
_APPROACH_TOL = 0.1
_RELINEARISATIONS = 3
_OTHER_SAMPLES = 6  # that show the Monte Carlo error
_WORTH_A_NOTE = 0.1  # of that error, in the log-likelihood


class _Point(NamedTuple):
    """Without the draws, which are large."""

    x: Array
    deviance: float = math.inf
    score: Array | None = None


class _Objective(JointObjective):
    """The curve stays linearised at the effects b. `rows` is the sample in use."""

    hessian_steps = (1e-4,)  # one way only, since each costs a simulation

    def __init__(self, rows: CensoredRows, solution: Solution, b: Array, held: Held) -> None:
        super().__init__(solution, held, math.sqrt(rows.model.rows.grouping.n_subjects))
        self.rows = rows
        self.b = b

    def move_to(self, x: Array, rows: CensoredRows) -> None:
        """Makes x the origin, and linearises there for the sample that is to be used from now on."""
        self.chart = self.chart.moved(x)
        self.rows = rows
        self.b = _centred(rows, x, self.b)

    def at(self, z: Array) -> _Point:
        x = self.chart.point(z)
        found = self.rows.at(x, self.b) if np.isfinite(x).all() else None
        if found is None or not np.isfinite(found.score).all():
            return _Point(x)
        return _Point(x, float(found.deviances.sum()), found.score)

    def gradient(self, z: Array, point: _Point) -> Array:
        assert point.score is not None
        return point.score @ self.chart.jacobian(z)


def _simulated(rows: CensoredRows, x: Array, b: Array) -> Simulated:
    if (found := rows.at(x, b)) is None:
        raise diagnosis.not_finite(rows.model, x, b)
    return found


def _centred(rows: CensoredRows, x: Array, b: Array) -> Array:
    """The effects' conditional means, at which the curve is best linearised. They are sought from b."""
    for _ in range(1 if rows.is_linear else _RELINEARISATIONS):
        b = rows.model.effects(x, _simulated(rows, x, b).u)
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
    llf_error = _simulation_error(objective, point, n_draws)
    simulated = _simulated(rows, point.x, objective.b)
    estimate = ascent.estimate(
        maximum,
        point,
        simulated.u,
        Likelihood.IMPORTANCE,
        llfobs=-simulated.deviances / 2,
        llf_error=llf_error,
        options={"n_draws": rows.n_draws},
    )
    if not estimate.llf_error < _WORTH_A_NOTE:
        estimate.notes.append(f"The log-likelihood is off by about {estimate.llf_error:.2g}. Use a larger `n_draws`.")
    return estimate


def _simulation_error(objective: _Objective, point: _Point, n_draws: int) -> float:
    """The sd of the log-likelihood over other sets of uniforms."""

    def deviance(seed: int) -> float:
        other = CensoredRows(objective.model, n_draws, seed).at(point.x, objective.b)
        return math.inf if other is None else float(other.deviances.sum())

    deviances = [point.deviance, *map(deviance, range(1, 1 + _OTHER_SAMPLES))]
    return float(np.std(deviances, ddof=1) / 2)
