"""A start from given fixed effects: the variances come from the residuals that those leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlmixed._kernels.covariance import scoring_step
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import DataError, ModelError
from nlmixed.estimation.checks import diagnosis, identifiability
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.moderation import moderate_fitted, with_moderate_spreads
from nlmixed.estimation.optimise.curvature import LEAST_STRENGTH, block_information
from nlmixed.structures.text import numbers

SCORING_STEPS = 2  # the first is from D = 0
_EXACT_FIT = 1e-28  # residual squares, over the response's, that are all rounding
_EXACT_WITHIN = 1e-12  # the same for the sd within groups, over the whole residual sd
_FEWEST_DEGREES = 5  # of freedom within groups, for an sd that is better than a guess
_GUESSED_SHARE = 0.7  # of the whole residual sd, for that within groups
_LEAST_SHARE = 1e-6
_SPREADS = (0.1, 0.5, 1, 2)  # in log, of the moves that tell a poor start from a model that no start identifies


@dataclass(frozen=True)
class Start:
    x: Array
    known_u: Array | None  # None for those of the solution, which a linear model seldom needs
    solution: Solution  # of the model linearised there
    notes: Sequence[str] = ()  # on how it was chosen
    is_warm: bool = False  # whether it needs no warm-up

    @property
    def u(self) -> Array:
        return self.solution.posterior.u if self.known_u is None else self.known_u


def resume(nesting: Nesting, x: Array, u: Array, held: Held) -> Start:
    """From a point that an earlier fit reached."""
    x = nesting.model.space.impose(x, held)
    b = nesting.model.effects(x, u)
    return Start(x, u, diagnosis.solved(nesting, x, b, newton.can_profile(nesting, held)))


def require_enough_rows(nesting: Nesting) -> None:
    n = nesting.model.rows.n
    if n <= nesting.p:
        raise DataError(f"There are {n} observations for {nesting.p} fixed effects. Use fewer terms.")


def from_fixed_effects(nesting: Nesting, beta: Array, given: Held, held: Held) -> Start:
    model = nesting.model
    space = model.space
    require_enough_rows(nesting)
    is_linear = model.equations.is_linear and model.equations.is_gaussian
    known = {k: v for k, v in (model.given_starts | given | held).items() if k >= space.theta.stop}
    x = space.impose(space.default(), known)
    x[: space.n_fixed] = [held.get(k, value) for k, value in enumerate(beta)]
    if is_linear and model.equations.frozen_levels:  # the variance needs fitted values
        unweighted = triangle(LinearModel.at(nesting, x, None).columns[:, space.q :])
        x[nesting.free] += np.linalg.lstsq(unweighted[:-1, :-1], unweighted[:-1, -1], rcond=None)[0]
    linear_model = LinearModel.at(nesting, x, None, moderate_fitted(model, x, None))
    solution = _solved(linear_model, _balanced(linear_model, x, known), True)
    if solution.is_singular:
        _refuse_if_structural(solution, held)
    identifiability.check_absorbed(solution, held)

    profile = newton.can_profile(nesting, held)
    is_only_fixed_known = not known and all(k < space.n_fixed for k in given)
    x = _with_variances(solution, known, profile and is_only_fixed_known)
    x = with_given_covariances(model, with_moderate_spreads(model, x))
    x = space.impose(x, {k: v for k, v in (given | held).items() if k >= space.n_fixed})
    solution = _best_correlation(_solved(linear_model, x, profile), known)
    return Start(solution.best(is_linear), None if is_linear else np.zeros(model.rows.n_effects), solution)


def _with_variances(solution: Solution, known: Held, is_scale_free: bool) -> Array:
    """The errors' scale, and then D by scoring. If it `is_scale_free`, no variance is held or given."""
    model = solution.model
    x = _with_error_scale(solution, known)
    if is_scale_free and model.equations.is_linear and solution.nesting.has_analytic_hessian:
        # Newton's method needs only D / sigma^2, which one step from the solution at hand gives well enough.
        sigma = model.space.sigmas[0]
        return scored(solution.with_multiplier(math.exp(x[sigma] - solution.x[sigma])))
    for _ in range(SCORING_STEPS if model.space.q else 0):
        x = scored(_solved(solution.linear_model, x, False))
    return x


def _solved(linear_model: LinearModel, x: Array, profile: bool) -> Solution:
    solution = linear_model.solve(x, profile)
    if solution is None or linear_model.model.equations.is_linear and _is_exact_fit(solution):
        raise diagnosis.not_finite(linear_model.model, x, None)
    return solution


def _is_exact_fit(solution: Solution) -> bool:
    response = solution.root[:, -1]
    return solution.squares < _EXACT_FIT * float(response @ response)


def _balanced(linear_model: LinearModel, x: Array, known: Held) -> Array:
    """Several outcomes get sigmas in proportion to their own residuals."""
    model = linear_model.model
    if len(model.spec.outcomes) == 1:
        return x
    solution = _solved(linear_model, x, False)
    columns = linear_model.columns[:, model.space.q :]
    residuals = (columns[:, -1] - columns[:, :-1] @ solution.step) * np.exp(-solution.error_scales[0])
    x = x.copy()
    for outcome, k in model.equations.sigma_of.items():
        variance = np.mean(residuals[model.rows.outcome == outcome] ** 2)
        if k not in known:
            x[k] += math.log(variance + np.finfo(float).tiny) / 2
    return x


def _with_error_scale(solution: Solution, known: Held) -> Array:
    model = solution.model
    x = solution.x.copy()
    multiplier = _multiplier_within(solution, known) if model.design.sizes else solution.multiplier
    for k in free_places(model.space.sigmas, known):
        x[k] += math.log(multiplier)
    for term in model.equations.variance_terms:
        if term.replaces_sigma:
            x[free_places(term.places, known)] *= multiplier
    return x


def _multiplier_within(solution: Solution, known: Held) -> float:
    """Of sigma, from the residuals within the innermost groups where there are enough of those."""
    model = solution.model
    whole = solution.multiplier
    if model.is_crossed:
        return _GUESSED_SHARE * whole
    starts = model.rows.grouping.entry_starts[-1]
    taken = np.minimum(starts[1:] - starts[:-1], model.design.sizes[-1])  # by each group's own effects
    degrees = model.rows.n - int(taken.sum()) - solution.nesting.p
    within = solution.root_within() / math.sqrt(degrees) if degrees > 0 else math.inf
    if within < _EXACT_WITHIN * whole and model.equations.is_linear and any(k not in known for k in model.space.sigmas):
        raise DataError(
            f"The model fits each {model.design.levels[-1].name} exactly, so there is no error variance to "
            "estimate. If the response is constant within groups, keep one row for each."
        )
    if degrees <= _FEWEST_DEGREES:
        return _GUESSED_SHARE * whole
    return min(whole, max(within, _LEAST_SHARE * whole))


def scored(solution: Solution) -> Array:
    """One step of Fisher scoring in D, which for balanced data lands on the estimate. D stays off the boundary."""
    x = solution.x.copy()
    observed = solution.posterior.observed / solution.nesting.counts
    for block in solution.model.space.covariances:
        expected = block_information(solution.information, block)
        d = scoring_step(block.matrix(x), expected, block.mean_of(observed), LEAST_STRENGTH)
        x[block.where] = block.pattern._project(d)
    return x


def with_given_covariances(model: CompiledModel, x: Array) -> Array:
    for block in model.space.covariances:
        if block.start is not None:
            q = len(block.effects)
            values = np.array(numbers(block.start, "A starting covariance matrix"))
            matrix = values.reshape(q, q) if len(values) == q * q else None
            if matrix is None or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < 0:
                raise ModelError(f"The start for {block.group} must be a {q} by {q} covariance matrix.")
            x[block.where] = block.pattern._project(matrix) * math.exp(x[model.space.sigmas[:1]].sum())
    return x


def _best_correlation(solution: Solution, known: Held) -> Solution:
    """A range that was not given is picked from a grid, since its likelihood may have several peaks."""
    for x in other_ranges(solution.model, solution.x, known):
        other = solution.linear_model.solve(x, solution.profile)
        if other is not None and other.deviance < solution.deviance:
            solution = other
    return solution


def other_ranges(model: CompiledModel, x: Array, known: Held) -> list[Array]:
    """x with each range on the grid of its spatial correlation, unless that is `known`."""
    within = model.correlation.within
    serial = model.spec.serial
    if serial is None or within is None or within.where.start in known:
        return []
    points = []
    for value in serial.structure._other_starts(model.correlation.spacing):
        points.append(x.copy())
        points[-1][within.where.start] = within.parameters[0]._unconstrain(value, "")
    return points


def _refuse_if_structural(solution: Solution, held: Held) -> None:
    """An error if the fixed effects cannot be told apart here or anywhere near."""
    model = solution.model
    nesting = solution.nesting
    identifiability.check_aliasing(model, held)
    rng = np.random.default_rng(0)
    for spread in () if model.equations.is_linear else _SPREADS:
        x = solution.x.copy()
        factors, shifts = spread * rng.standard_normal((2, nesting.p))
        x[nesting.free] = np.where(x[nesting.free] == 0, _SPREADS[0] * shifts, x[nesting.free] * np.exp(factors))
        if (nearby := LinearModel.at(nesting, x, None).solve(x)) is not None:
            if not nearby.is_singular:
                return
            solution = nearby
    raise ModelError(
        "The fixed effects cannot be identified: at the start and all around it "
        f"{identifiability.describe_singular(solution)}. If other values would identify them, give those in `start`. "
        "Otherwise drop a parameter, or fix it with `hold`."
    )
