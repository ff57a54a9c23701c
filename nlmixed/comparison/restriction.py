"""Whether one model is a special case of another, and whether that case lies on a boundary.

Formulas do not show it: a random intercept is a compound symmetry, and a spline can span a line. So the smaller
model is set to a point with nothing special about it, and the larger is fitted to reproduce first its mean and then
its covariance. It is nested if both fits are exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import leastsq

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Role
from nlmixed.design.rows import supplied_column
from nlmixed.design.table import Index
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.linear.linear_model import LinearModel, error_scales
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.optimise.chart import Chart, covariance_axes
from nlmixed.estimation.optimise.curvature import block_information
from nlmixed.estimation.starts.candidates import level_places
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, constant, leaves
from nlmixed.specification.outcome import Outcome
from nlmixed.structures.counts import Betabinomial, Nbinom1
from nlmixed.structures.family import Binomial, Gaussian, NegativeBinomial, Poisson
from nlmixed.structures.tails import Normal

# Matching two models
_SAME_MEAN = 1e-7  # of the predictor's range: what an exact match leaves
_LEAST_SPREAD = 1e-4  # of the predictor's size: stands in for the range of a constant one
_SAME = 2e-3  # in a subject's deviance: loose, since a match on a boundary is only approached
_EXACT = 1e-8  # in the same: a match that nothing could better
_LOG_OF_NOTHING = 40  # exp(-40) is lost in rounding beside 1
_LEAST_MOVE = 1e-3  # in x: the search for a valid correlation ends here

# The least-squares solver
_HUGE = 1e50  # stands for a residual that is not finite, and can still be squared
_SOLVED = 1e-10  # residuals under it become 0, which ends the search at once
_FORWARD_STEP = 1e-7  # about the root of the rounding error

# Reading the match
_CENTRAL_STEP = 1e-4  # in x
_LEVEL = 1e-2  # a slope of the deviances in x that says a parameter is at an end of its range
_INDEPENDENT = 1e-4  # the least singular value of unit slopes that can be told apart
_ON_BOUND = 1e-5  # of the predictor's range: what a fixed effect's distance from its bound may move it by
_NO_VARIANCE = 1e-4  # an eigenvalue of D, as a ratio of signal to noise, that counts as 0
_LIMITS = ((Poisson, NegativeBinomial), (Poisson, Nbinom1), (Binomial, Betabinomial))  # at an end of the shape's range
_OF_EFFECTS = (Role.EFFECT_SD, Role.EFFECT_CORRELATION)


class Fit(NamedTuple):
    """`order` lists the model's entries in an order that all the compared fits share."""

    model: CompiledModel
    estimate: Estimate
    order: Index

    def taken_from(self, other: Fit, values: NDArray[Any]) -> NDArray[Any]:
        """The other's values by entry, in this model's order."""
        reordered = np.empty_like(values)
        reordered[self.order] = values[other.order]
        return reordered

    @property
    def free(self) -> list[int]:
        return free_places(range(self.model.space.n_fixed), self.estimate.held_on_request)

    def predictor(self, x: Array) -> Array:
        return self.model.rows.evaluate([self.model.equations.predictor(0)], x)[0]

    def slopes(self, x: Array) -> Array:
        outputs = gradient(self.model.equations.predictor(0), [coefficient(k) for k in self.free])
        return self.model.rows.evaluate(outputs, x, by_entry=True) if outputs else np.empty((self.model.rows.n, 0))


class Restriction(NamedTuple):
    n_ends: int  # how many of the larger model's parameters can leave the special case only one way
    is_identified: bool  # whether all the others still matter there


def _solve(residuals: Callable[[Array], Array], size: int, slopes: Callable[[Array], Array] | None = None) -> Array:
    """Levenberg-Marquardt from 0, for residuals that may reach 0."""

    def tamed(z: Array) -> Array:
        values = np.clip(np.nan_to_num(residuals(z), nan=_HUGE), -_HUGE, _HUGE)
        return values if np.abs(values).max() > _SOLVED else np.zeros_like(values)

    def differences(z: Array) -> Array:
        here = tamed(z)
        if not here.any():
            return np.zeros((len(here), size))
        return np.array([tamed(z + h) - here for h in _FORWARD_STEP * np.eye(size)]).T / _FORWARD_STEP

    if not size:
        return np.zeros(0)
    scale = {} if slopes else {"diag": np.ones(size), "factor": 1}
    with np.errstate(all="ignore"):
        return leastsq(tamed, np.zeros(size), Dfun=slopes or differences, full_output=True, maxfev=80, **scale)[0]


def matched_means(small: Fit, large: Fit) -> tuple[Array, Array] | None:
    """An x for each model, at which their predictors are the same."""
    x = small.estimate.x.copy()
    free = small.free
    spread = np.sqrt(np.nan_to_num(small.estimate.covariance.diagonal()[free]))
    x[free] += np.random.default_rng(0).uniform(0.05, 0.1, len(free)) * np.minimum(spread, np.abs(x[free]) + spread / 9)
    target = large.taken_from(small, small.predictor(x))
    unit = np.ptp(target) + _LEAST_SPREAD * np.abs(target).max() or 1.0

    def point(z: Array) -> Array:
        moved = large.estimate.x.copy()
        moved[large.free] += z
        return moved

    def residuals(z: Array) -> Array:
        return (large.predictor(point(z)) - target) / unit

    z = _solve(residuals, len(large.free), lambda z: large.slopes(point(z)) / unit)
    return (x, point(z)) if np.abs(residuals(z)).max() < _SAME_MEAN else None


def restriction(small: Fit, large: Fit) -> Restriction | None:
    """None if the first model is not a special case of the second."""
    if small.model.equations.is_scored or large.model.equations.is_scored:
        return _by_densities(small, large)
    if not _has_nested_families(small, large) or (tails := _tails(small, large)) is None:
        return None
    means = matched_means(small, large)
    if means is None or (n_bounds := _bounds_met(small, large, means[1])) is None:
        return None
    with np.errstate(all="ignore"):
        found = _covariances(small, large, *means)
    return found and Restriction(found.n_ends + tails.n_ends + n_bounds, found.is_identified and tails.is_identified)


def _by_densities(small: Fit, large: Fit) -> Restriction | None:
    """For scored outcomes: the rows' densities must match with no random effects, and those go by their names."""
    if small.model.spec.serial != large.model.spec.serial or large.model.space.bounded:
        return None
    if small.model.space.q and any(a.family._has_zeros != b.family._has_zeros for a, b, _ in _pairs(small, large)):
        return None  # a hurdle can match a mixture where the random effects are 0, and nowhere else
    if (tails := _tails(small, large)) is None or (n_added := _added_effects(small, large)) is None:
        return None
    space = large.model.space
    overdispersions = _added_overdispersions(small, large)
    of_small = _row_deviance(small.model, ())
    of_large = _row_deviance(large.model, overdispersions)
    target = large.taken_from(small, small.model.rows.evaluate([of_small], small.estimate.x)[0])
    zero_parts = _added_zero_parts(small, large)
    origin = large.estimate.x.copy()
    for places in zero_parts:
        origin[places] = 0
        origin[level_places(large.model, places)] = -_LOG_OF_NOTHING
    vanished = [k for places in zero_parts for k in places]
    if not large.estimate.held.keys().isdisjoint(vanished):
        return None
    free = free_places(sorted(set(leaves([of_large], "coefficient")) - set(vanished)), large.estimate.held)
    outputs = [of_large, *gradient(of_large, [coefficient(k) for k in free])]

    def values(z: Array) -> Array:
        x = origin.copy()
        x[free] += z
        return large.model.rows.evaluate(outputs, x)

    z = _solve(lambda z: values(z)[0] - target, len(free), lambda z: values(z)[1:].T)
    if not np.abs(values(z)[0] - target).max() < _SAME:
        return None
    # A zero part or an overdispersion vanishes at an end of its range. Its covariates and effects then act on nothing.
    ends = [*zero_parts, *overdispersions.values()]
    vanishing = {large.model.design.fixed[k].parameter for places in ends for k in places if k < space.n_fixed}
    is_idle = any(len(places) > 1 for places in ends)
    is_idle |= any(effect.parameter in vanishing for effect in large.model.design.effects)
    return Restriction(n_added + len(ends) + tails.n_ends, tails.is_identified and not is_idle)


def _pairs(small: Fit, large: Fit) -> list[tuple[Outcome, Outcome, int]]:
    """The two models' outcomes that have the same responses, with the number of the larger's."""
    numbers = np.unique(np.column_stack([fit.model.rows.outcome[fit.order] for fit in (small, large)]), axis=0)
    return [(small.model.spec.outcomes[i], large.model.spec.outcomes[j], j) for i, j in numbers]


def _places_of(fit: Fit, predictor: Expr) -> list[int]:
    names = leaves([predictor], "parameter")
    return [k for k, c in enumerate(fit.model.design.fixed) if c.parameter in names]


def _added_overdispersions(small: Fit, large: Fit) -> dict[int, list[int]]:
    """By the larger model's outcome: the free places of a shape, such as theta, that only it has."""
    found = {}
    for plain, other, k in _pairs(small, large):
        if other.family._shape() and not plain.family._shape():
            shape = large.model.equations.observation(k).shape
            found[k] = free_places(sorted(leaves([shape], "coefficient")), large.estimate.held)
    return {k: places for k, places in found.items() if places}


def _row_deviance(model: CompiledModel, without_overdispersion: Collection[int]) -> Expr:
    """Those outcomes' shapes are put at their limits, which lie beyond the range of a fit."""
    densities = []
    for k, family in enumerate(model.equations.families):
        observation = model.equations.observation(k)
        if k in without_overdispersion:
            observation = replace(observation, shape=constant(family._plain_shape))
        densities.append(observation.log_density)
    return -2 * model.equations.prior_weight * model.equations.pick(densities)


def _added_zero_parts(small: Fit, large: Fit) -> list[list[int]]:
    """The places of the coefficients in each zero part that only the larger model has."""
    pairs = _pairs(small, large)
    parts = [_places_of(large, b.zero) for a, b, _ in pairs if a.zero is None and b.zero is not None]
    return [places for places in parts if places]


def _added_effects(small: Fit, large: Fit) -> int | None:
    """How many variances the larger model adds. None unless it has all variances and correlations of the smaller."""
    for fit in (small, large):
        if any(block.own(fit.estimate.held) for block in fit.model.space.covariances):
            return None
    names = [
        {n for n, role in zip(s.names, s.roles, strict=True) if role in _OF_EFFECTS}
        for s in (small.model.space, large.model.space)
    ]
    if not names[0] <= names[1]:
        return None
    space = large.model.space
    return sum(space.roles[space.names.index(name)] is Role.EFFECT_SD for name in names[1] - names[0])


def _bounds_met(small: Fit, large: Fit, x: Array) -> int | None:
    """How many bounds of the larger model's own the special case x lies on. None if it lies beyond one."""
    space = large.model.space
    other = small.model.space
    shared = {(other.names[k], other.lower[k], other.upper[k]) for k in small.free}
    places = [
        k for k in space.bounded if k in large.free and (space.names[k], space.lower[k], space.upper[k]) not in shared
    ]
    if not places:
        return 0
    predictor = large.predictor(x)
    unit = np.ptp(predictor) + _LEAST_SPREAD * np.abs(predictor).max() or 1.0
    reach = np.abs(large.slopes(x)).max(axis=0)[[large.free.index(k) for k in places]] / unit
    room = np.minimum(x - space.lower, space.upper - x)[places] * reach
    return None if np.any(room < -_ON_BOUND) else int(np.count_nonzero(~(room > _ON_BOUND)))


def _has_nested_families(small: Fit, large: Fit) -> bool:
    for plain, other, _ in _pairs(small, large):
        a = plain.family
        b = other.family
        if a.link != b.link or type(a) is not type(b) and (type(a), type(b)) not in _LIMITS:
            return False
        if b._has_spaced_thresholds and not a._has_spaced_thresholds:
            return False
    return True


def _skewness(small: Fit, large: Fit) -> Restriction | None:
    """At no skewness the information is singular. The statistic is still chi-square for one parameter, but
    with more it is a maximum over their directions. An effect with no variance has no skewness.
    """
    ours, theirs = (
        {name: fit.estimate.held.get(k) for k, name in enumerate(fit.model.space.names) if k in _skew_places(fit)}
        for fit in (small, large)
    )
    for name in ours | theirs:
        if theirs.get(name, 0) not in (None, ours.get(name, 0)):
            return None
    freed = [name for name, value in theirs.items() if value is None and ours.get(name, 0) is not None]
    is_symmetric = all(value == 0 for value in ours.values())
    has_new_effect = bool(freed) and not _own_effects(large) <= _own_effects(small)
    return Restriction(0, not (is_symmetric and len(freed) > 1 or has_new_effect))


def _skew_places(fit: Fit) -> range:
    return fit.model.space.skew.places if fit.model.space.skew else range(0)


def _own_effects(fit: Fit) -> set[str]:
    """The names of a subject's effects that may vary."""
    x = fit.model.space.impose(np.ones(fit.model.space.size), fit.estimate.held_on_request)
    blocks = [block for block in fit.model.space.covariances if block.level == 0]
    return {name for b in blocks for name, variance in zip(b.effects, b.matrix(x).diagonal(), strict=True) if variance}


def _tails(small: Fit, large: Fit) -> Restriction | None:
    """The normal is the limit of each heavy tail. A contaminated normal reaches it in two ways."""
    a = small.model.spec.tails
    b = large.model.spec.tails
    if a.is_heavy and a.is_shared != b.is_shared or (skewness := _skewness(small, large)) is None:
        return None
    n_ends = 0
    is_identified = skewness.is_identified
    pairs = [(a.errors, b.errors)]
    if not b.is_shared:
        pairs.append((a.effects, b.effects))
    for k, (tail, other) in enumerate(pairs):
        ours, theirs = (
            [fit.estimate.held.get(j) for j in range(fit.model.space.size)[fit.model.tail_blocks[k].where]]
            for fit in (small, large)
        )
        if tail._kind == other._kind:
            if any(value is not None and value != mine for mine, value in zip(ours, theirs, strict=True)):
                return None
        elif isinstance(tail, Normal) and None in theirs:
            n_ends += 1
            is_identified = is_identified and theirs.count(None) == 1
        else:
            return None
    return Restriction(n_ends, is_identified)


class _Covariance:
    """A model's marginal covariance, linearised at random effects of 0."""

    def __init__(self, fit: Fit, x: Array, fitted: Array, rng: np.random.Generator) -> None:
        model = self.model = fit.model
        held = self.held = fit.estimate.held_on_request
        space = model.space
        supplied = {supplied_column("fitted", level).value: fitted for level in model.equations.frozen_levels}
        self.base = LinearModel.at(Nesting.at_given_beta(model), x, None, supplied)
        self.errors = free_places(range(space.theta.stop, model.tail_blocks[0].where.start), held)
        self.x = x = np.concatenate([x[: space.n_fixed], space.default()[space.n_fixed :]])
        x[space.sigmas] = fit.estimate.x[space.sigmas]
        step = rng.uniform(0.2, 0.4, len(self.errors))
        x[self.errors] += step
        while not model.correlated.whitener(space.impose(x, held)).is_valid and step.max(initial=0) > _LEAST_MOVE:
            step = step / 2
            x[self.errors] -= step
        x[:] = space.impose(x, {k: v for k, v in held.items() if k >= space.theta.stop})
        if (solution := self.base.solve(x)) is None:
            raise diagnosis.not_finite(model, x, None)
        self.information = solution.information
        for block in space.covariances:
            precision = block_information(self.information, block)
            half = np.linalg.cholesky(np.linalg.inv(precision * (1 + 0.1 * np.eye(len(precision)))))
            half = half @ (np.eye(len(precision)) + rng.uniform(0.1, 0.4, precision.shape))
            x[block.where] = block.pattern._project(half @ half.T)
        x[:] = space.impose(x, held)
        self.probes: list[LinearModel] = []

    def draw(self, rng: np.random.Generator) -> Array:
        model = self.model
        rows = self.model.rows
        b = model.effects(self.x, rows.related(rng.standard_normal(rows.n_effects)))
        inner_first = reversed(range(len(model.design.sizes)))
        by_entry = [b[rows.places[k]][rows.grouping.nodes(k)] for k in inner_first]
        effects = (np.hstack(by_entry) * self.base.columns[:, :-1]).sum(axis=1) if by_entry else 0
        return effects + rng.standard_normal(rows.n) * np.exp(error_scales(model, self.x, self.base.fitted)[0])

    def add_probe(self, residual: Array) -> None:
        columns = np.column_stack([self.base.columns[:, :-1], residual])
        self.probes.append(LinearModel.of(self.base.nesting, columns, self.base.fitted))

    def deviances(self, x: Array, group: Index) -> Array:
        """Of each probe, summed within groups of subjects. `group` is by entry."""
        if self.model.is_crossed:  # all rows are one subject, and the probes share one factorisation
            if self.base.solve(x) is None:
                return np.full(len(self.probes), np.nan)
            residuals = np.column_stack([probe.columns[:, -1] for probe in self.probes])
            return np.asarray(self.base.factorisation().deviances(residuals))
        owner = group[self.model.rows.grouping.entry_starts[0][:-1]]
        solutions = [probe.solve(x) for probe in self.probes]
        if any(solution is None for solution in solutions):
            return np.full(len(solutions) * (group.max() + 1), np.nan)
        return np.concatenate([np.bincount(owner, sum(s.subject_terms()), group.max() + 1) for s in solutions if s])

    def n_zero_eigenvalues(self, x: Array) -> int:
        count = 0
        for block in self.model.space.covariances:
            unit = np.sqrt(block_information(self.information, block).diagonal())
            n_zero = np.count_nonzero(np.linalg.eigvalsh(block.matrix(x) * np.outer(unit, unit)) < _NO_VARIANCE)
            count += min(int(n_zero), len(block.basis))
        return count


def _covariances(small: Fit, large: Fit, x_small: Array, x_large: Array) -> Restriction | None:
    """Two covariances are the same if they give random residuals the same density."""
    rng = np.random.default_rng(0)
    space = large.model.space
    is_normal = np.array([isinstance(family, Gaussian) for family in small.model.equations.families])
    # Small means keep a negative binomial at the end of its range as near to the Poisson as can be.
    fitted = np.where(
        is_normal[small.model.rows.outcome], small.predictor(x_small), rng.uniform(0.2, 0.6, len(small.order))
    )
    a = _Covariance(small, x_small, fitted, rng)
    b = _Covariance(large, x_large, large.taken_from(small, fitted), rng)
    coarser = min(large, small, key=lambda fit: fit.model.rows.grouping.n_subjects)
    groups = [fit.taken_from(coarser, coarser.model.rows.grouping.subject_of_entry) for fit in (small, large)]
    axes = np.hstack([covariance_axes(space, b.information, b.held), np.eye(space.size)[:, b.errors]])
    for _ in range(1 + (2 * axes.shape[1] + 4) // coarser.model.rows.grouping.n_subjects):
        residual = a.draw(rng)
        a.add_probe(residual)
        b.add_probe(large.taken_from(small, residual))
    target = a.deviances(a.x, groups[0])

    def miss(x: Array) -> Array:
        return b.deviances(x, groups[1]) - target

    def solved(start: Array, kept: Sequence[int] = ()) -> tuple[float, Array]:
        chart = Chart(space, start, b.held, axes[:, ~axes[list(kept)].any(axis=0)])
        x = chart.point(_solve(lambda z: miss(chart.point(z)), chart.size))
        return float(np.nan_to_num(np.abs(miss(x)).max(), nan=math.inf)), x

    gap, x = solved(_by_name(a, b))
    if gap > _SAME:
        gap, x = solved(b.x)
    for k in b.errors:  # a parameter on the log scale only creeps towards 0
        if gap > _EXACT and space.lower[k] == 0 and k not in space.sigmas and x[k] < b.x[k] - 1:
            gap, x = min((gap, x), solved(x - _LOG_OF_NOTHING * np.eye(space.size)[k]), key=lambda found: found[0])
    powers = [k for k in b.errors if space.lower[k] == -math.inf and space.names[k] not in small.model.space.names]
    if gap > _SAME and powers:  # |v|^power jumps at a power of 0 where v is 0, so no search approaches that point
        gap, x = solved(space.impose(_by_name(a, b), dict.fromkeys(powers, 0.0)), powers)
    if gap > _SAME:
        return None
    steps = _CENTRAL_STEP * np.eye(space.size)[b.errors]
    slopes = np.reshape([miss(x + h) - miss(x - h) for h in steps], (len(steps), len(target))) / (2 * _CENTRAL_STEP)
    lengths = np.nan_to_num(np.linalg.norm(slopes, axis=1))
    is_end = lengths < _LEVEL  # the map from x to a parameter's range levels out at its ends
    inner = slopes[~is_end] / lengths[~is_end, None]
    is_identified = is_end.sum() < 2 and (not len(inner) or np.linalg.svd(inner, compute_uv=False)[-1] > _INDEPENDENT)
    return Restriction(int(is_end.sum()) + b.n_zero_eigenvalues(x) - b.n_zero_eigenvalues(b.x), bool(is_identified))


def _by_name(a: _Covariance, b: _Covariance) -> Array:
    """The larger model's x with the smaller's values under the same names, and its other random effects at 0."""
    space = b.model.space
    known = dict(zip(a.model.space.names, a.model.space.natural(a.x), strict=True))
    values = dict.fromkeys(range(space.size)[space.theta], 0.0)
    for k in (*values, *b.errors):
        if space.lower[k] < known.get(space.names[k], math.nan) < space.upper[k]:
            values[k] = known[space.names[k]]
    return space.impose(space.impose(b.x, values), b.held)
