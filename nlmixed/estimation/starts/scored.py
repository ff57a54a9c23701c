"""The start of a model that least squares cannot fit: its likelihood is maximised with no random effects."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.design.response import threshold_design
from nlmixed.errors import ModelError
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.starts import pooled, search, start
from nlmixed.estimation.starts.candidates import level_places, parameter_places
from nlmixed.estimation.starts.start import Start
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import coefficient, leaves
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import LINKS

_LOG_SCALES = np.arange(-15.0, 15.1, 1.5)  # tried for each dispersion: near enough for the steps that follow
_ROUNDS = 3  # each with fresh axes, since those of a poor point suit no other
_STEPS = 25
_TOL = 0.05  # in deviance: the random effects will move the maximum by more
_SETTLED = 20.0  # a round that gains less has not left the reach of its axes
_NO_INFORMATION = 1e-10  # relative: along such a direction only the random effects tell the parameters apart
_INVOLVED = 1e-3  # a parameter's share in such a direction, above rounding
_DIFFERENCE = 1e-4  # along an axis
_GROSS = 20.0  # a mean deviance of the rows that no count in the millions has, if its mean is right
_MOST_MODE_ROUNDS = 20  # each at least about halves a gross misfit


def first_start(nesting: Nesting, given: Held, held: Held) -> Start:
    """The user's own values compete with the pooled maximum, which can lie far from that of a mixed model."""
    model = nesting.model
    start.require_enough_rows(nesting)
    _refuse_shifts(model, held)
    known = model.given_starts | given | held
    x = _first_values(model, known)
    if _deviance(model, x) == math.inf:
        raise diagnosis.not_finite(model, x, None)
    loadings = {k: known.get(k, 0.0) for k in _loadings(model, x, held)}
    if _deviance(model, unloaded := model.space.impose(x, loadings)) < math.inf:
        x = unloaded
    points = [_pooled_maximum(model, x, held | loadings)]
    if given:
        points.append(_pooled_maximum(model, x, known | loadings))
    points = [_with_effects(nesting, point, known) for point in points]
    u = np.zeros(model.rows.n_effects)
    x = min(points, key=lambda point: _laplace(model, point, u)[0]) if given else points[0]
    if model.space.q and _deviance(model, x) > _GROSS * model.rows.n:
        x, u = _by_modes(model, x, held | loadings)
    return start.resume(nesting, x, u, held)


def is_far(first: Start) -> bool:
    """Whether the rows fit very badly even at the modes, as large counts can."""
    model = first.solution.model
    return model.space.q > 0 and _laplace(model, first.x, first.u)[0] > _GROSS * model.rows.n


def _refuse_shifts(model: CompiledModel, held: Held) -> None:
    """A fixed effect that only shifts an ordinal curve does what its thresholds do."""
    curves = model.equations.curves(0)
    for k, curve in enumerate(curves):
        thresholds = model.equations.threshold_places(k)
        is_spaced = model.equations.families[k]._has_spaced_thresholds
        anchors = thresholds[:1] if is_spaced else thresholds  # a held spacing fixes no origin
        if not thresholds or not held.keys().isdisjoint(anchors):
            continue
        shared = leaves([*curves[:k], *curves[k + 1 :]], "coefficient")
        places = free_places(sorted(set(leaves([curve], "coefficient")) - set(shared)), held)
        for place, slope in zip(places, gradient(curve, [coefficient(j) for j in places]), strict=True):
            if slope.op == "constant":
                name = model.space.names[place]
                raise ModelError(
                    f"{name!r} only shifts the curve, as the thresholds do. Leave it out of `fixed`, where it can "
                    f"still be random, or fit with hold={{{name!r}: 0}}."
                )


def _deviance(model: CompiledModel, x: Array) -> float:
    """With random effects of 0, and independent errors."""
    value = float(model.rows.evaluate([model.equations.row_deviance], x).sum())
    return value if math.isfinite(value) else math.inf


def _first_values(model: CompiledModel, known: Held) -> Array:
    space = model.space
    x = space.impose(space.default(), {k: value for k, value in known.items() if k >= space.theta.stop})
    fixed = _thresholds(model, known) | {k: value for k, value in known.items() if k < space.n_fixed}
    x[: space.n_fixed] = _curves(model, fixed)
    scales = [[k] for k in space.sigmas]
    for outcome in model.spec.outcomes:
        for name in leaves(() if outcome.dispersion is None else [outcome.dispersion], "parameter"):
            scales.append(level_places(model, parameter_places(model, name)))
    for places in scales:
        if places and known.keys().isdisjoint(places):
            x = min((_with_value(x, places, value) for value in _LOG_SCALES), key=lambda x: _deviance(model, x))
    if _deviance(model, x) == math.inf:  # a parameter of loglik(...) may have to be positive
        levels = [k for k, c in enumerate(model.design.fixed) if c.column.op == "constant" and k not in fixed]
        return min(x, _with_value(x, levels, 1.0), _with_value(x, levels, 0.5), key=lambda x: _deviance(model, x))
    return x


def _with_value(x: Array, places: list[int], value: float) -> Array:
    x = x.copy()
    x[places] = value
    return x


def _thresholds(model: CompiledModel, known: Held) -> Held:
    """Those that give each category its share of the responses, when the predictor is 0, moved with any known."""
    found: Held = {}
    for k, response in enumerate(model.design.responses):
        if places := model.equations.threshold_places(k):
            y = model.rows.values(response.y)[model.rows.outcome == k]
            shares = np.array([np.mean(y <= score) for score in response.scores[:-1]])
            cuts = LINKS[model.equations.families[k].link].forward(shares)
            if model.equations.families[k]._has_spaced_thresholds:
                _, matrix = threshold_design(model.spec.outcomes[k], response)
                cuts = np.asarray(np.linalg.lstsq(matrix, cuts, rcond=None)[0], float)
            elif given := [j for j, place in enumerate(places) if place in known]:
                cuts = cuts + np.interp(cuts, cuts[given], [known[places[j]] - cuts[j] for j in given])
            found |= dict(zip(places, cuts, strict=True))
    return found


def _curves(model: CompiledModel, known: Held) -> Array:
    """The fixed effects, with the curves' own from least squares on the scale of the link."""
    outcomes = model.spec.outcomes
    if model.spec.is_linear:  # a predictor with no intercept has nothing to match the level with
        outcomes = [outcome for k, outcome in enumerate(outcomes) if not model.equations.threshold_places(k)]
    names = leaves([outcome.curve for outcome in outcomes], "parameter")
    others = {k: known.get(k, 0.0) for k, c in enumerate(model.design.fixed) if c.parameter not in names}
    beta = search.flat(model, known)
    if len(known | others) == len(beta) or any(isinstance(outcome.family, WrittenOut) for outcome in outcomes):
        return beta
    if model.spec.is_linear:
        return pooled.linked_least_squares(model, known | others)
    if search.as_given(model, known, others) is None:
        with suppress(ModelError):
            return search.pooled_optima(model, known, others).best
    return beta


class _Point(NamedTuple):
    x: Array
    deviance: float
    score: Array


class _Pooled:
    """The axes come from the outer product of the rows' scores, and a step of 1 moves a row's density moderately."""

    has_cheap_hessian = False

    def __init__(self, model: CompiledModel, x: Array, places: list[int], b: Array | None = None) -> None:
        self.rows = model.rows
        self.b = b
        self.origin = x
        self.places = places
        deviance = model.equations.row_deviance
        self.outputs = [deviance, *gradient(deviance, [coefficient(k) for k in places])]
        scores = np.nan_to_num(self.rows.evaluate(self.outputs, x, b)[1:], posinf=0, neginf=0) / 2
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        values, vectors = np.linalg.eigh((scores / lengths) @ (scores / lengths).T)
        is_kept = values > _NO_INFORMATION * values[-1]
        self.is_confounded = np.abs(vectors[:, ~is_kept]).max(axis=1, initial=0) > _INVOLVED
        self.axes = vectors[:, is_kept] * np.sqrt(self.rows.n / values[is_kept]) / lengths

    def at(self, z: Array) -> _Point:
        x = self.origin.copy()
        x[self.places] += self.axes @ z
        sums = self.rows.evaluate(self.outputs, x, self.b).sum(axis=1)
        return _Point(x, sums[0] if np.isfinite(sums).all() else math.inf, sums[1:] @ self.axes)

    def gradient(self, z: Array, point: _Point) -> Array:
        return point.score

    def hessian(self, z: Array, point: _Point) -> Array:
        def nearby(z: Array) -> Array | None:
            there = self.at(z)
            return there.score if there.deviance < math.inf else None

        rows = trust_region.differenced(nearby, z, point.score, [_DIFFERENCE])
        return (rows + rows.T) / 2


def _pooled_places(model: CompiledModel, held: Held) -> list[int]:
    return free_places(sorted(leaves([model.equations.row_deviance], "coefficient")), held)


def _loadings(model: CompiledModel, x: Array, held: Held) -> list[int]:
    """The fixed effects that pooled rows cannot tell from others and that multiply a random effect.

    They tie the outcomes of a joint model together. At 0 each outcome gives its own start.
    """
    equations = model.equations
    multipliers = leaves(gradient(equations.predictor(), equations.effects), "coefficient")
    if not (multipliers and (places := _pooled_places(model, held))):
        return []
    is_confounded = _Pooled(model, x, places).is_confounded
    return [k for k, is_lost in zip(places, is_confounded, strict=True) if is_lost and k in multipliers]


def _pooled_maximum(model: CompiledModel, x: Array, held: Held, b: Array | None = None) -> Array:
    """Given the random effects b, which by default are 0."""
    places = _pooled_places(model, held)
    for _ in range(_ROUNDS if places else 0):
        objective = _Pooled(model, x, places, b)
        size = objective.axes.shape[1]
        first = objective.at(np.zeros(size))
        if not size or first.deviance == math.inf:
            break
        by_scores = 2 * model.rows.n * np.eye(size)  # their outer product, on these axes
        guess = by_scores if first.deviance < _GROSS * model.rows.n else None
        found = trust_region.minimise(objective, size, _STEPS, _TOL, first, guess, confirm=False)
        x = found.point.x
        if found.converged and first.deviance - found.point.deviance < _SETTLED:
            break
    return model.space.clipped(x)


def _with_effects(nesting: Nesting, x: Array, known: Held) -> Array:
    """x with the covariance of the random effects that the subjects' scores suggest."""
    model = nesting.model
    for _ in range(start.SCORING_STEPS if model.space.q else 0):
        x = start.scored(diagnosis.solved(nesting, x, None))
    x = start.with_given_covariances(model, x)
    theta = model.space.theta
    return model.space.impose(x, {k: value for k, value in known.items() if theta.start <= k < theta.stop})


def _by_modes(model: CompiledModel, x: Array, held: Held) -> tuple[Array, Array]:
    """x and its modes, after rounds that take the modes for the random effects themselves.

    Where the pooled rows fit very badly, as large counts do, their scores overstate the information by any factor. The
    variances then start near 0, and the fixed effects follow the largest group.
    """
    origin = np.zeros(model.rows.n_effects)
    deviance, u = _laplace(model, x, origin)
    trial = model.space.impose(_with_wide_effects(model, x), held)
    for _ in range(_MOST_MODE_ROUNDS):
        trial_deviance, trial_u = _laplace(model, trial, origin)
        if not trial_deviance < deviance - _SETTLED:
            break
        x = trial
        u = trial_u
        deviance = trial_deviance
        trial = _pooled_maximum(model, x, held, model.effects(x, u))
    return x, u


def _laplace(model: CompiledModel, x: Array, u: Array) -> tuple[float, Array]:
    """The deviance, and the modes."""
    if model.is_crossed:
        from nlmixed.estimation.crossed.laplace import laplace

        crossed = laplace(model, model.equations.joint, x, u)
        return (math.inf, u) if crossed is None else (crossed.deviance, crossed.point.u)
    found = marginal.integral(JointDensity(model, {}), marginal.quadrature_rule(model, 1), x, u, False)
    return found.deviance, found.u


def _with_wide_effects(model: CompiledModel, x: Array) -> Array:
    """Each random effect moves its predictor by at least 1, which is much on the scale of a link."""
    slopes = model.rows.evaluate(gradient(model.equations.predictor(), model.equations.effects), x)
    squares = np.square(slopes).mean(axis=1)
    wanted = np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)
    x = x.copy()
    for block in model.space.covariances:
        matrix = block.matrix(x)
        x[block.where] = block.pattern._project(matrix + np.diag(np.maximum(wanted[block.span] - matrix.diagonal(), 0)))
    return x
