"""The default priors: weak, proper, and scaled so that a change of units changes no inference."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from nlmixed.bayes.assignment import Assignment, Choice, Matrix
from nlmixed.bayes.predictors import predictors_of
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation.estimate import Estimate
from nlmixed.formula.expression import leaves
from nlmixed.priors import LKJ, HalfT, LogNormal, Normal, ReciprocalUniform, Uniform, _Scalar
from nlmixed.structures.continuous import InverseGaussian, LinkedGaussian
from nlmixed.structures.family import Gaussian
from nlmixed.structures.parameter import Parameter

_WIDTH = 5  # of a coefficient's prior, in units of what one observation would leave unknown
_DF = 3  # of the half-t priors: the fewest for which a variance is finite
_LEAST_EIGENVALUE = 1e-15  # of the slopes' correlations: under it lies only rounding
_LOG_SIGMA_ERRORS = 10  # the prior sd of log sigma beside a variance function, in standard errors of its estimate
_LOG_SIGMA_SDS = (5, 50)  # the least and the most that it may be
_MIRROR_WIDTH = 10  # in the parameter's units
_LOG_RANGE_SD = 2  # so that a positive parameter may be 50 times its start, or a fiftieth of it


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _normal(mean: float, sd: float) -> Normal:
    return Normal(round(mean, 2 - math.floor(math.log10(sd))) + 0.0, _rounded(sd))


def _unit_spreads(slopes: Array) -> Array:
    """The standard errors that one typical observation would give, from the slopes (coefficients, entries)."""
    sizes = np.sqrt(np.mean(slopes**2, axis=1))
    unit = slopes / np.where(sizes > 0, sizes, 1)[:, None]
    values, vectors = np.linalg.eigh(unit @ unit.T / slopes.shape[1])
    return np.sqrt(vectors**2 @ (1 / np.maximum(values, _LEAST_EIGENVALUE))) / sizes


class _Scales:
    """The sizes of things, from the predictor's slopes at a preliminary fit."""

    def __init__(self, compiled: CompiledModel, estimate: Estimate, held: Held) -> None:
        self.compiled = compiled
        self.estimate = estimate
        self.free = [k for k in range(compiled.space.n_fixed) if k not in held]
        self.is_linear = compiled.spec.is_linear
        predictors = predictors_of(compiled, estimate, self.free)
        self.level = predictors.level
        self.spreads = predictors.outcome_spreads
        self.weights = 1 / predictors.spread
        self.slopes = predictors.slopes * self.weights

    @cached_property
    def fixed(self) -> dict[int, tuple[float, float]]:
        slopes = self.slopes[: len(self.free)]
        spreads = _unit_spreads(slopes)
        if not self.is_linear:
            centres = self.estimate.x[self.free]
            width = _WIDTH / 2
        else:  # about the coefficients that predict each outcome's mean everywhere
            sizes = np.linalg.norm(slopes, axis=1)
            centres = np.linalg.lstsq(slopes.T / sizes, self.level * self.weights, rcond=None)[0] / sizes
            width = _WIDTH * math.sqrt(1 + np.mean((centres @ slopes - self.level * self.weights) ** 2))
        return dict(zip(self.free, zip(centres, width * spreads, strict=True), strict=True))

    def effects(self, matrix: Matrix) -> Array:
        assert matrix.block is not None
        spreads = _unit_spreads(self.slopes[len(self.free) :][matrix.block.span])
        return spreads if len(matrix.sds) == len(spreads) else spreads.max(keepdims=True)

    def residual(self, outcome: int) -> _Scalar:
        equations = self.compiled.equations
        place = equations.sigma_of[outcome]
        if isinstance(equations.families[outcome], LinkedGaussian | InverseGaussian):  # sigma has units there
            return HalfT(_DF, _rounded(_WIDTH * math.exp(self.estimate.x[place])))
        if not isinstance(equations.families[outcome], Gaussian):
            return HalfT(_DF, 1)  # a coefficient of variation, or the scale of a logarithm
        if any(term.outcome == outcome for term in equations.variance_terms):
            # The unit of sigma depends on the variance function's parameters. Only a prior that is flat in
            # log sigma does not push them, by an amount that would depend on the data's units.
            error = np.nan_to_num(np.sqrt(self.estimate.covariance[place, place]), posinf=0)
            spread = float(np.clip(_LOG_SIGMA_ERRORS * error, *_LOG_SIGMA_SDS))
            return LogNormal(round(float(self.estimate.x[place]), 1) + 0.0, _rounded(spread))
        return HalfT(_DF, _rounded(self.spreads[outcome]))


def _by_range(parameter: Parameter) -> _Scalar:
    low = parameter.lower
    high = parameter.upper
    if parameter.name in ("df", "theta", "damping") and low >= 0:
        return ReciprocalUniform()
    if math.isfinite(low) and math.isfinite(high):
        return Uniform(low, high)
    if parameter.ends == "mirror":
        return HalfT(_DF, _rounded(_MIRROR_WIDTH * parameter.unit))
    if low == 0:
        return LogNormal(round(math.log(parameter.start), 1) + 0.0, _LOG_RANGE_SD)
    start = 0 if low < 0 < high and abs(parameter.start) <= parameter.unit else parameter.start
    return _normal(start, _WIDTH * parameter.unit)


def add_defaults(assignment: Assignment, compiled: CompiledModel, estimate: Estimate, held: Held) -> None:
    """Gives a prior to each free parameter that has none."""
    space = compiled.space
    wanting = set(range(space.size)) - set(held) - set(assignment.covered())

    def sized(k: int, scale: float) -> float:
        if not 0 < scale < math.inf:
            raise ModelError(
                f"The data do not show the size of {space.names[k]}, so it has no default. Give it a prior."
            )
        return float(scale)

    def give(k: int, prior: _Scalar, is_working: bool = False) -> None:
        assignment.scalars[k] = Choice(prior, "working" if is_working else "reported", True)
        wanting.remove(k)

    scales = _Scales(compiled, estimate, held)
    for k in wanting & set(scales.free):
        give(k, _normal(float(scales.fixed[k][0]), sized(k, scales.fixed[k][1])))
    for matrix in assignment.matrices:
        if wanting & set(matrix.cors):
            matrix.prior = LKJ(1)
            matrix.is_default = True
            wanting -= set(matrix.cors)
        for k, scale in zip(matrix.sds, scales.effects(matrix), strict=True) if matrix.block else ():
            if k in wanting:
                give(k, HalfT(_DF, _rounded(sized(k, scale))))
    for outcome, log_sigma in compiled.equations.log_sigmas.items():
        for k in wanting & set(leaves([log_sigma], "coefficient")):
            give(k, scales.residual(outcome))
    for block in space.scalars:
        starts = [parameter.start for parameter in block.parameters]
        rescaled = block.change_unit(starts, block.unit)
        for j, parameter in enumerate(block.parameters):
            if block.where.start + j in wanting:
                give(block.where.start + j, _by_range(parameter), rescaled[j] != starts[j])
