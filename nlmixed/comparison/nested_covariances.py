"""Whether one model can reproduce another's marginal covariance, and whether it is then on a boundary."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from nlmixed.comparison.matching import (
    LOG_OF_NOTHING,
    SAME_DEVIANCE,
    Fit,
    Restriction,
    solve,
)
from nlmixed.core.space import Array
from nlmixed.design.rows import supplied_column
from nlmixed.design.table import Index
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.linear.linear_model import LinearModel, error_scales
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.optimise.chart import Chart, covariance_axes
from nlmixed.estimation.optimise.curvature import block_information
from nlmixed.structures.family import Gaussian

# A point with nothing special about it: each move is drawn from a range
_ERROR_MOVE = (0.2, 0.4)  # in x, from the defaults of the errors' parameters
_LEAST_MOVE = 1e-3  # in x: the search for a valid correlation ends here
_RIDGE = 0.1  # of the diagonal, so that an effects' information which is singular has an inverse
_MIXING = (0.1, 0.4)  # the entries by which the root of that inverse is mixed, to give D
_SMALL_MEAN = (0.2, 0.6)  # keeps a negative binomial at the end of its range as near to the Poisson as can be

# Matching it
_SPARE_PROBES = 4  # deviances, beyond two for each unknown
_EXACT = 1e-8  # in a subject's deviance: a match that nothing could better

# Reading the match
_CENTRAL_STEP = 1e-4  # in x
_LEVEL = 1e-2  # a slope of the deviances in x that says a parameter is at an end of its range
_INDEPENDENT = 1e-4  # the least singular value of unit slopes that can be told apart
_NO_VARIANCE = 1e-4  # an eigenvalue of D, as a ratio of signal to noise, that counts as 0


class _Covariance:
    """A model's marginal covariance, linearised at random effects of 0."""

    def __init__(self, fit: Fit, x: Array, fitted: Array, rng: np.random.Generator) -> None:
        model = fit.model
        held = fit.estimate.held_on_request
        self.model = model
        self.held = held
        space = model.space
        supplied = {supplied_column("fitted", level).value: fitted for level in model.equations.frozen_levels}
        self.base = LinearModel.at(Nesting.at_given_beta(model), x, None, supplied)
        self.errors = free_places(range(space.theta.stop, model.tail_blocks[0].where.start), held)
        self.x = x = np.concatenate([x[: space.n_fixed], space.default()[space.n_fixed :]])
        x[space.sigmas] = fit.estimate.x[space.sigmas]
        step = rng.uniform(*_ERROR_MOVE, len(self.errors))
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
            half = np.linalg.cholesky(np.linalg.inv(precision * (1 + _RIDGE * np.eye(len(precision)))))
            half = half @ (np.eye(len(precision)) + rng.uniform(*_MIXING, precision.shape))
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


def covariance_restriction(small: Fit, large: Fit, x_small: Array, x_large: Array) -> Restriction | None:
    """Two covariances are the same if they give random residuals the same density."""
    rng = np.random.default_rng(0)
    space = large.model.space
    is_normal = np.array([isinstance(family, Gaussian) for family in small.model.equations.families])
    small_means = rng.uniform(*_SMALL_MEAN, len(small.order))
    fitted = np.where(is_normal[small.model.rows.outcome], small.predictor(x_small), small_means)
    a = _Covariance(small, x_small, fitted, rng)
    b = _Covariance(large, x_large, large.taken_from(small, fitted), rng)
    coarser = min(large, small, key=lambda fit: fit.model.rows.grouping.n_subjects)
    grouping = coarser.model.rows.grouping
    groups = [fit.taken_from(coarser, grouping.subject_of_entry) for fit in (small, large)]
    axes = np.hstack([covariance_axes(space, b.information, b.held), np.eye(space.size)[:, b.errors]])
    for _ in range(1 + (2 * axes.shape[1] + _SPARE_PROBES) // grouping.n_subjects):
        residual = a.draw(rng)
        a.add_probe(residual)
        b.add_probe(large.taken_from(small, residual))
    target = a.deviances(a.x, groups[0])

    def miss(x: Array) -> Array:
        return b.deviances(x, groups[1]) - target

    x = _matched(a, b, miss, axes)
    return None if x is None else _read_match(b, miss, x)


def _matched(a: _Covariance, b: _Covariance, miss: Callable[[Array], Array], axes: Array) -> Array | None:
    """The larger model's x at which nothing is missed, if there is one."""
    space = b.model.space

    def solved(start: Array, kept: Sequence[int] = ()) -> tuple[float, Array]:
        chart = Chart(space, start, b.held, axes[:, ~axes[list(kept)].any(axis=0)])
        x = chart.point(solve(lambda z: miss(chart.point(z)), chart.size))
        return float(np.nan_to_num(np.abs(miss(x)).max(), nan=math.inf)), x

    gap, x = solved(_by_name(a, b))
    if gap > SAME_DEVIANCE:
        gap, x = solved(b.x)
    for k in b.errors:  # a parameter on the log scale only creeps towards 0
        if gap > _EXACT and space.lower[k] == 0 and k not in space.sigmas and x[k] < b.x[k] - 1:
            gap, x = min((gap, x), solved(x - LOG_OF_NOTHING * np.eye(space.size)[k]), key=lambda found: found[0])
    powers = [k for k in b.errors if space.lower[k] == -math.inf and space.names[k] not in a.model.space.names]
    if (
        gap > SAME_DEVIANCE and powers
    ):  # |v|^power jumps at a power of 0 where v is 0, so no search approaches that point
        gap, x = solved(space.impose(_by_name(a, b), dict.fromkeys(powers, 0.0)), powers)
    return None if gap > SAME_DEVIANCE else x


def _read_match(b: _Covariance, miss: Callable[[Array], Array], x: Array) -> Restriction:
    steps = _CENTRAL_STEP * np.eye(len(x))[b.errors]
    changes = [miss(x + h) - miss(x - h) for h in steps]
    slopes = np.array(changes) / (2 * _CENTRAL_STEP) if changes else np.empty((0, 0))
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
