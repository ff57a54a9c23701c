"""Parameters that the data cannot tell apart, by name."""

from __future__ import annotations

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held, Role
from nlmixed.design.matrix import Coefficient
from nlmixed.errors import ModelError, listing
from nlmixed.estimation.linear import by_pattern
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, error_scales
from nlmixed.estimation.linear.nesting import Nesting, free_places
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.optimise.chart import covariance_axes
from nlmixed.estimation.optimise.curvature import Curvature, block_information

_ALIASED = 1e-7  # the share of a column that must be left once the earlier ones are taken out, as in R
_INVOLVED = 1e-3  # a parameter's weight in a combination that vanishes, above rounding
_NAMED = 8  # parameters in a message
_DEGENERATE = 1e-3  # a `separability` that is low by itself
_DEGENERATED = 0.05  # and one that is low beside the start's
_ABSORBED = 1e-9  # the share of an effect's information that REML leaves
_SPARE_PROBES = 3  # random responses beyond one for each parameter, so that no rank is lost by chance
_NO_INFORMATION = 1e-11  # an eigenvalue, over the largest, that is the rounding of 0
_GENERIC_RIDGE = 0.1  # of the information's diagonal: it keeps a generic D's correlations away from 1
_GENERIC_MOVES = (0.02, 0.1)  # of the errors' coordinates from their starts, which are often special, as 0 is
_STEP = 1e-5  # of a central difference, in a chart's units


class UnidentifiedError(ModelError):
    """No data could tell some variance parameters apart, so no other start will help."""


def dependent_columns(root: Array, names: list[str]) -> tuple[list[str], list[str]]:
    """The columns of a triangular factor that are 0, and those in the weakest combination of the others."""
    norms = np.linalg.norm(root, axis=0)
    flat = [name for name, norm in zip(names, norms, strict=True) if norm == 0]
    if flat:
        return flat, []
    scaled = root / norms
    first = int(np.argmax(np.abs(scaled.diagonal()) <= max(_ALIASED, np.abs(scaled.diagonal()).min())))
    weakest = np.abs(np.linalg.svd(scaled[: first + 1, : first + 1])[2][-1])
    return [], [name for name, share in zip(names, weakest, strict=False) if share > _INVOLVED * weakest.max()]


def separability(solution: Curvature) -> float:
    """From 1 for fixed effects whose estimates are uncorrelated, down to 0 for those that cannot be told apart."""
    root = solution.fixed_root
    lengths = np.linalg.norm(root, axis=0) + np.finfo(float).tiny
    return float(np.linalg.svd(root / lengths, compute_uv=False).min(initial=1))


def has_run_off(solution: Curvature, start: Curvature) -> bool:
    """Whether the fixed effects have gone to where the curve degenerates, as a logistic does into a line."""
    return solution.is_singular or separability(solution) < min(_DEGENERATE, _DEGENERATED * separability(start))


def describe_singular(solution: Curvature) -> str:
    names = [solution.model.space.names[k] for k in solution.free]
    flat, tied = dependent_columns(solution.fixed_root, names)
    return (
        f"the curve does not depend on {listing(flat)}"
        if flat
        else f"the data cannot tell {listing(tied, _NAMED)} apart"
    )


def check_aliasing(model: CompiledModel, held: Held) -> None:
    """Refuses design columns of one parameter that are combinations of each other."""
    design = model.design
    for parameter in design.spec.fixed:
        free = [c for k, c in enumerate(design.fixed) if c.parameter == parameter and k not in held]
        if not free:
            continue
        rows = design.view(k for k, names in enumerate(design.uses) if parameter in names)
        root = triangle(np.column_stack([rows.array(c.column) for c in free]))
        if np.any(np.abs(root.diagonal()) <= _ALIASED * np.linalg.norm(root, axis=0)):
            raise _aliasing_error(model, held, free, root)


def _aliasing_error(model: CompiledModel, held: Held, coefficients: list[Coefficient], root: Array) -> ModelError:
    """`root` is the triangle of their columns."""
    flat, tied = dependent_columns(root, [c.name for c in coefficients])
    needless = flat or tied[-1:]
    by_holding = ""
    if any(":" in c.term and c.name in needless for c in coefficients):
        hold = {model.space.names[k]: value for k, value in held.items() if k < model.space.n_fixed}
        hold |= dict.fromkeys(needless, 0)
        by_holding = f"For an empty cell, keep the rest of the term with fit(hold={hold}). "
    if flat:
        return ModelError(
            f"The column {listing(flat)} is 0 in every row used. {by_holding}Drop the term, or merge levels."
        )
    return ModelError(
        f"The columns {listing(tied, _NAMED)} are aliased: {tied[-1]!r} is a combination of the others in the rows "
        f"used. {by_holding}Drop one of these terms, or centre a covariate whose values are far from 0."
    )


def check_absorbed(solution: Solution, held: Held) -> None:
    """Refuses a random effect whose columns lie among the fixed effects', which REML projects away."""
    model = solution.model
    nesting = solution.nesting
    if not nesting.reml or not nesting.levels or nesting.p < min(model.rows.grouping.counts):
        return
    restricted = solution.linear_model
    by_ml = LinearModel.of(Nesting(model, held, reml=False), restricted.columns, restricted.fitted)
    unrestricted = by_ml.solve(solution.x) or solution
    left, whole = (np.einsum("sii->i", s.posterior.expected) for s in (solution, unrestricted))
    for block in model.space.covariances:
        for name, is_absorbed in zip(block.effects, (left < _ABSORBED * whole)[block.span], strict=True):
            if is_absorbed and not block.own(held):
                raise ModelError(
                    f"The variance by {block.group} cannot be identified: the fixed effects already give each "
                    f"{block.group} its own {name!r}. Keep it as a fixed effect or as a random one."
                )


def check_before_fitting(start: Solution, held: Held) -> None:
    """A curve is linearised at drawn effects, since subjects that differ can identify what equal ones cannot."""
    model = start.model
    solution: Solution | None = start
    if not model.equations.is_linear:
        u = np.random.default_rng(0).standard_normal(model.rows.n_effects)
        solution = LinearModel.at(start.nesting, start.x, model.effects(start.x, u)).solve(start.x)
    if solution is not None:
        try:
            check_identified(solution, held)
        except ModelError as error:
            raise UnidentifiedError(*error.args) from None


def check_identified(solution: Solution, held: Held) -> None:
    """Refuses variance parameters that leave every subject's covariance the same when they move together.

    Along such a direction the deviance is flat whatever the response, so gradients for random responses reveal it.
    """
    model = solution.model
    space = model.space
    # A scored outcome's sigma and shape are not in its working model.
    last = space.theta.stop if model.equations.is_scored else model.tail_blocks[0].where.start
    places = free_places(range(space.n_fixed, last), held)
    gradients = _random_gradients(solution, held, len(places) + _SPARE_PROBES) if places else None
    if gradients is None:
        return
    _, values, vectors = np.linalg.svd(gradients[:, places])
    is_flat = values < _ALIASED * max(values[0], 1)
    if not is_flat.any():
        return
    shares = np.abs(vectors[is_flat]).max(axis=0)
    names = [space.names[k] for k, share in zip(places, shares, strict=True) if share > _INVOLVED]
    problem = f"tell {listing(names, _NAMED)} apart" if len(names) > 1 else f"say anything about {names[0]!r}"
    remedy = "Drop one of the terms, or hold one of the parameters."
    if model.spec.levels and "fixed" in model.spec.options and "random" not in model.spec.options:
        example = " + ".join(model.spec.fixed) + " ~ 1"
        remedy = f"With no `random`, every term of `fixed` is random too. Give one, such as random={example!r}."
    raise ModelError(f"The variance structure cannot be identified: with this design no data can {problem}. {remedy}")


def _generic_errors(solution: Solution, held: Held, rng: np.random.Generator) -> Array:
    """x with a D of 0, and errors of the solution's size whose parameters are all unlike and none on a boundary."""
    model = solution.model
    space = model.space
    x = space.impose(space.default(), model.given_starts)
    x[: space.n_fixed] = solution.x[: space.n_fixed]
    x[space.theta] = 0
    scales = [k for k, role in enumerate(space.roles) if k in space.sigmas or role is Role.SHAPE]
    x[scales] = solution.x[scales]
    x[space.theta.stop :] += rng.uniform(*_GENERIC_MOVES, space.size - space.theta.stop)
    x = space.impose(x, {k: v for k, v in held.items() if k >= space.theta.stop})
    excess = error_scales(model, x, solution.linear_model.fitted)[0] - solution.error_scales[0]
    for outcome, k in model.equations.sigma_of.items():
        x[k] -= excess[model.rows.outcome == outcome].mean()
    return x


def _random_gradients(solution: Solution, held: Held, count: int) -> Array | None:
    """(count, x): of the deviance for random responses, in the reported parameters, each in moderate changes.

    They are taken at a generic point, where no rank is lost by accident. Its D is moderate beside its own errors:
    beside a D that dwarfs those all responses would look alike, and one that they dwarf would not be seen.
    """
    space = solution.model.space
    rng = np.random.default_rng(0)
    x = _generic_errors(solution, held, rng)
    if (without_effects := solution.linear_model.solve(x.copy())) is None:
        return None
    information = without_effects.information
    for block in space.covariances:
        of_block = block_information(information, block)
        spread = np.linalg.inv(of_block + _GENERIC_RIDGE * np.diag(of_block.diagonal()))
        x[block.where] = block.pattern._project(spread * rng.uniform(0.5, 1))
    axes = np.hstack([covariance_axes(space, information, {}), np.eye(space.size)[:, space.theta.stop :]])
    is_quicker = by_pattern.is_quicker(solution)
    gradients = _typical_gradients(solution, x) if is_quicker else _drawn_gradients(solution, x, count, rng)
    if gradients is None:
        return None
    moves = (space.natural(x + _STEP * axes.T) - space.natural(x - _STEP * axes.T)) / (2 * _STEP)
    sizes = np.linalg.norm(moves, axis=0)
    by_reported = np.linalg.lstsq(moves / np.where(sizes > 0, sizes, 1), (gradients @ axes).T, rcond=None)[0]
    return np.asarray(by_reported.T, float)


def _drawn_gradients(solution: Solution, x: Array, count: int, rng: np.random.Generator) -> Array | None:
    columns = solution.linear_model.columns.copy()
    sd = np.exp(solution.error_scales[0])
    gradients = []
    for _ in range(count):
        columns[:, -1] = rng.standard_normal(len(columns)) * rng.uniform(0.5, 2) * sd
        probe = LinearModel.of(solution.nesting, columns, solution.linear_model.fitted).solve(x)
        if probe is None:
            return None
        gradients.append(probe.gradient(True))
    return np.array(gradients)


def _typical_gradients(solution: Solution, x: Array) -> Array | None:
    """Rows that span what the gradients do, without drawing any: a root of the expected information."""
    point = by_pattern.point_at(solution.linear_model, x)
    if point is None:
        return None
    values, vectors = np.linalg.eigh(point.expected_hessian())
    values[values < _NO_INFORMATION * values[-1]] = 0
    gradients = np.zeros((len(values), len(x)))
    gradients[:, solution.model.space.n_fixed :] = (vectors * np.sqrt(values)).T
    return gradients
