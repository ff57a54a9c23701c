"""A start for skewed random effects.

A skewness of 0 is a stationary point of the skew-normal likelihood, from which no method would move, and each direction
of skewness can have a maximum of its own. So the likelihood is probed all round, and climbed from the best directions.
D is the covariance whatever the skewness, so the symmetric model's other estimates suit every probe.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from nlmixed._kernels.integrate import Rule
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.skewness import SkewBlock, coordinates_of
from nlmixed.core.space import Array, Held, ParameterSpace
from nlmixed.estimation.checks import collapse
from nlmixed.estimation.estimate import Settings
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import Integral
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods.ascent import linearised_at
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.starts.interior import off_the_boundary

_LEANS = (0.7, 0.95)  # of the probes: coefficients of skewness of 0.34 and 0.85
_MOST_PAIRED = 4  # effects, past which the diagonals between two are too many to probe
_MOST_CLIMBS = 3
_APART = 0.5  # the cosine under which two directions are taken to lead to different maxima
_HOPELESS = 6.0  # in deviance behind the best probe: a climb seldom makes up so much more than the best one's does
_MOST_STEPS = 100
_ROUGH_TOL = 1e-2  # of the symmetric fit, which only centres the probes
_CLIMB_TOL = 1e-4  # enough to rank the maxima
_PROBE_MODES = 1e-3  # posterior standard deviations


def best_start(joint: JointDensity, x: Array, u: Array, nesting: Nesting, settings: Settings) -> Integral:
    """From a rough fit's x and u. A skewness that x already has, from `start` or an earlier fit, is climbed too."""
    space = joint.model.space
    skew = space.skew
    assert skew is not None
    held = settings.held
    rule = _search_rule(joint.model, settings)

    def climbed(x: Array, u: Array, held: Held, tol: float) -> Integral:
        objective = MarginalObjective(joint, linearised_at(nesting, x, u), u, held, rule)
        size = objective.chart.size
        first = objective.at(np.zeros(size))
        if first.deviance == math.inf:
            return first
        most_steps = min(settings.maxiter, _MOST_STEPS)
        found = trust_region.minimise(objective, size, most_steps, tol, first, objective.guess(first), confirm=False)
        return found.point

    x = _with_held_skewness(space, skew, x, held)
    if len(skew.own(held)) == skew.size:
        return climbed(x, u, held, _CLIMB_TOL)
    is_given = np.any(skew.to_polar(x, skew.own(held)))
    maxima = [climbed(x, u, held, _CLIMB_TOL)] if is_given else []
    without = dict.fromkeys(skew.places, 0.0) | held
    centre = space.impose(x, without)
    if skew.allows(centre, skew.own(without)):
        symmetric = climbed(centre, u, without, _ROUGH_TOL)
        if not collapse.has_singular_errors(joint.model, symmetric.x, held):  # from which no climb would lead away
            centre = symmetric.x
            u = symmetric.u
    centre = _off_the_boundary(nesting, centre, u, held)
    probes = [
        (marginal.integral(joint, rule, probe, u, False, _PROBE_MODES), direction)
        for direction, probe in _probes(skew, centre, held, u[joint.model.rows.places[0]])
    ]
    maxima += [climbed(probe.x, probe.u, held, _CLIMB_TOL) for probe in _promising(probes)]
    return min(maxima, key=lambda found: found.deviance)


def _search_rule(model: CompiledModel, settings: Settings) -> Rule:
    """The method's own if that is Laplace's, and else a coarse quadrature."""
    if not settings.traits.has_many_nodes or settings.options.get("n_points") == 1:
        return marginal.quadrature_rule(model, 1)
    return marginal.coarse_rule(model)


def _with_held_skewness(space: ParameterSpace, skew: SkewBlock, x: Array, held: Held) -> Array:
    """If it needs other correlations, those of x become the ones that are left given the half-normal part."""
    given = skew.own(held)
    if not skew.allows(x, given):
        shared = np.zeros(skew.size)
        shared[list(given)] = skew.correlations_of(np.array(list(given.values())))
        for block in space.covariances:
            if block.level == 0:
                matrix = block.matrix(x)
                common = np.sqrt(matrix.diagonal()) * shared[block.span]
                rest = np.sqrt(1 - shared[block.span] ** 2)
                theta = block.pattern._project(np.outer(common, common) + matrix * np.outer(rest, rest))
                x = space.with_covariance(x, block, theta)
    x = space.impose(x, held)
    space.check_skewness(x, held)
    return x


def _off_the_boundary(nesting: Nesting, x: Array, u: Array, held: Held) -> Array:
    """A variance of 0 is stationary too, and may not be the best once its effect can be skewed."""
    space = nesting.model.space
    moved = off_the_boundary(nesting, x, u, held)
    return space.impose(moved, held) if space.skew and space.skew.allows(moved, space.skew.own(held)) else x


def _directions(free: list[int], size: int) -> Iterator[Array]:
    axes = np.eye(size)[free]
    for axis in axes:
        yield from (axis, -axis)
    for first, second in combinations(axes, 2) if len(free) <= _MOST_PAIRED else ():
        for diagonal in (first + second, first - second):
            yield from (diagonal / math.sqrt(2), -diagonal / math.sqrt(2))


def _probes(skew: SkewBlock, x: Array, held: Held, effects: Array) -> Iterator[tuple[Array, Array]]:
    """Directions in the polar coordinates, each with an x. The subjects' `effects` suggest one more."""
    given = skew.own(held)
    free = [j for j in range(skew.size) if j not in given]
    directions = list(_directions(free, skew.size))
    if len(free) > 1:
        centred = effects - effects.mean(axis=0)
        leaning = x.copy()
        leaning[skew.where] = coordinates_of(np.sum(centred**2, axis=1) @ centred / len(centred))
        if np.any(polar := skew.to_polar(leaning, given)):
            directions.append(polar / np.linalg.norm(polar))
    for direction in directions:
        for length in _LEANS:
            probe = x.copy()
            probe[skew.where] = skew.nearest(x, coordinates_of(length * direction), given)
            yield direction, probe


def _promising(probes: list[tuple[Integral, Array]]) -> list[Integral]:
    """The best, and the best of those that point elsewhere."""
    ranked = sorted(probes, key=lambda probe: probe[0].deviance)
    chosen = ranked[:1]
    for probe, direction in ranked[1:]:
        is_new = all(direction @ other < _APART for _, other in chosen)
        if is_new and probe.deviance < ranked[0][0].deviance + _HOPELESS:
            chosen.append((probe, direction))
    return [probe for probe, _ in chosen[:_MOST_CLIMBS]]
