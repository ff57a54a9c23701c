"""The marginal likelihood at given parameters, by Laplace's method, adaptive quadrature or importance sampling."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, softmax

from nlmixed import limits
from nlmixed._kernels import integrate, threads
from nlmixed._kernels.integrate import Rule
from nlmixed._kernels.streams import stream_states
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.errors import ModelError, Seed, UnsupportedError, require_choice, require_count, require_seed
from nlmixed.estimation.estimate import Likelihood
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import SeveralModes, all_modes, has_linear_effects
from nlmixed.estimation.method import lacks_likelihood

MOST_POINTS = 100
_LEAST_PORTION = 0.05  # of a subject's draws, for one mode: its height tells its mass only roughly
GRID_NODES = 10  # about so many nodes of the weights' grid are worth a whole rule
_SEARCH_NODES = 20  # a search for the mode costs about as much as so many nodes
_POINTS = {1: 25, 2: 15, 3: 11, 4: 7, 5: 5}  # by a subject's effects. With more of those, draws are the default
_POINTS_WITH_GRID = {1: 15, 2: 9, 3: 5}  # fewer, as each of the weights' nodes takes a whole rule
_FEWEST_POINTS = 3  # for still more effects
_COARSE_SKEWED_POINTS = {2: 5, 3: 4, 4: 3, 5: 3}  # Laplace's one can mistake the direction of the skewness
_USUAL_CELLS = 1_000_000  # draws times rows, which the default number of draws aims at
_USUAL_DRAWS = (500, 4000)  # the least and the most of that default
_LEAST_DRAWS = 20  # that a user may ask for


@dataclass
class Integral:
    """All by subject. The deviance is infinite where the model cannot be computed."""

    x: Array
    u: Array  # the modes
    deviances: Array
    errors: Array  # Monte Carlo standard errors of the deviances
    modes_converged: bool
    effective_shares: Array  # of the rule's nodes
    moments: Array  # see Estimate.subject_moments
    scores: Array  # of the deviances, in x; empty unless asked for
    deviance: float

    @property
    def score(self) -> Array:
        """The deviance's gradient in x."""
        return np.einsum("sk->k", self.scores)  # several times quicker than `sum` along the first axis

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of the log-likelihood."""
        return float(np.linalg.norm(self.errors)) / 2


def default_points(model: CompiledModel, dimensions: int | None = None) -> int:
    """As many as keep a subject's grid to a few thousand nodes."""
    dimensions = max(dimensions or model.n_dimensions, 1)
    if grid_of(model) is not None:
        return _POINTS_WITH_GRID.get(dimensions, _FEWEST_POINTS)
    if model.space.skew and dimensions == max(_POINTS) + 1:  # quadrature is its default, and the fewest are too rough
        return _FEWEST_POINTS + 1
    return _POINTS.get(dimensions, _FEWEST_POINTS)


def default_draws(model: CompiledModel) -> int:
    least, most = _USUAL_DRAWS
    return min(max(_USUAL_CELLS // model.rows.n, least), most)


def grid_of(model: CompiledModel) -> float | None:
    """Where the grid of separate weights begins, or None if the model needs none."""
    tails = model.spec.tails
    return 0.0 if tails.is_heavy and not tails.is_shared and model.space.q else None


def allows(model: CompiledModel, n_points: int, dimensions: int | None = None) -> bool:
    return n_points <= MOST_POINTS and n_points ** (dimensions or model.n_dimensions) <= limits.QUADRATURE_NODES


def quadrature_rule(
    model: CompiledModel, n_points: int, grid: float | None = None, dimensions: int | None = None
) -> Rule:
    """One point with no `grid` is Laplace's method. More points always have one, if the model needs it."""
    dimensions = dimensions or model.n_dimensions
    grid = grid_of(model) if grid is None and n_points > 1 else grid
    if n_points > MOST_POINTS:
        raise ModelError(f"n_points may be at most {MOST_POINTS}. Beyond 25 there is seldom any change.")
    if not allows(model, n_points, dimensions):
        most = int(limits.QUADRATURE_NODES ** (1 / dimensions))
        half = ", with the half-normal one of the skewness" if model.space.skew else ""
        fewer = f"n_points={most} or fewer, " if most > 2 else ""
        raise UnsupportedError(
            f"A subject has up to {dimensions} random effects{half}, so its grid would have {n_points}^{dimensions} "
            f"nodes, and the limit is {limits.QUADRATURE_NODES:,}. Use {fewer}Laplace's method, or a Monte Carlo one."
        )
    return Rule(n_points**dimensions, *hermite_nodes(n_points), grid=grid)


def coarse_rule(model: CompiledModel) -> Rule:
    """The cheapest whose maximum lies near that of the likelihood."""
    needs_points = model.space.skew and not model.equations.is_linear_in_effects
    n_points = _COARSE_SKEWED_POINTS.get(model.n_dimensions, 1) if needs_points else 1
    return quadrature_rule(model, n_points, grid_of(model))


def hermite_nodes(n_points: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, with the logs of their weights over the normal density's kernel."""
    nodes, weights = roots_hermitenorm(n_points) if n_points > 1 else (np.zeros(1), np.ones(1))
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def importance_rule(
    model: CompiledModel, n_draws: int, seed: int | None, rows: Rows | None = None, on_grid: bool = True
) -> Rule:
    """Off any grid of weights it costs several times less, but can miss a ridge that separate tails give."""
    if n_draws > limits.QUADRATURE_NODES:
        raise ModelError(f"n_draws may be at most {limits.QUADRATURE_NODES:,}. Use fewer.")
    states = stream_states((rows or model.rows).grouping.n_subjects, seed, 0)
    return Rule(n_draws + n_draws % 2, states=states, grid=grid_of(model) if on_grid else None)


def cheapest_equal(model: CompiledModel, rule: Rule) -> Rule:
    """Given the weights' ratio, one point is exact for a linear model. Only the posterior moments need more."""
    is_closed = model.space.skew is not None and is_exact(model)
    is_enough = is_closed or rule.has_grid and model.equations.is_linear_in_effects
    return quadrature_rule(model, 1, grid_of(model)) if is_enough else rule


def modes_of(joint: JointDensity, x: Array, u: Array) -> SeveralModes | None:
    """Those that the curve gives. Any that come from separate tails alone are left to the grid of weights."""
    model = joint.model
    if not model.space.q or has_linear_effects(model) or (density := joint.at(x)) is None:
        return None
    return all_modes(density, joint.rows, joint.effects.unfold(x, u))


def at_modes(rule: Rule, modes: SeveralModes | None) -> Rule:
    """The rule at each of these modes. Laplace's method keeps to one, as it does in other programs."""
    if modes is None or rule.count == 1:
        return rule
    places = np.full(modes.rows.grouping.n_subjects, -1, np.intp)
    places[modes.subjects] = np.arange(len(modes.subjects))
    portions = np.where(np.isfinite(modes.values), softmax(-modes.values / 2, axis=1).clip(_LEAST_PORTION), 0)
    return rule.at_modes(places, modes.centres, portions)


def whole_integral(joint: JointDensity, rule: Rule, x: Array, u: Array) -> Integral:
    """As `integral` with no scores, after a search for other modes."""
    rule = cheapest_equal(joint.model, rule)
    return integral(joint, at_modes(rule, modes_of(joint, x, u)) if rule.count > 1 else rule, x, u, False)


def integral(joint: JointDensity, rule: Rule, x: Array, u: Array, with_scores: bool, tol: float = 3e-8) -> Integral:
    """The modes are sought from u, to within `tol` posterior standard deviations."""
    n_subjects = joint.rows.grouping.n_subjects
    density = joint.at(x)
    u = joint.effects.unfold(x, u)
    summary = np.full((n_subjects, integrate.N_COLUMNS), math.inf)
    scores = np.zeros((n_subjects if with_scores else 0, len(x)))
    if density is not None:
        parts = (joint.slopes, joint.curvature, joint.places(x)) if with_scores else (joint.values, None, None)
        arguments = density, *parts, rule, tol, u, summary, scores if with_scores else None
        n_nodes = (rule.count + _SEARCH_NODES) * (GRID_NODES if rule.has_grid else 1)
        cost = joint.cost(parts[0], n_nodes)
        if integrate.suits_batches(density, rule):
            cost *= density.layout.batched_cost()
        threads.run(integrate.integrate, n_subjects, cost, *arguments)
    deviances, errors, converged, shares = summary.T[: integrate.MOMENTS]
    moments = summary[:, integrate.MOMENTS :]
    u = joint.effects.fold(x, u)
    return Integral(x, u, deviances, errors, bool(converged.all()), shares, moments, scores, float(deviances.sum()))


class ChosenRule(NamedTuple):
    rule: Rule
    kind: Likelihood
    n_points: int | None  # for each effect, unless the nodes are random


def chosen_rule(
    model: CompiledModel,
    method: str | None = None,
    n_points: int | None = None,
    n_draws: int | None = None,
    seed: Seed = None,
) -> ChosenRule:
    """The rule that a user asks for. The default is quadrature, up to five effects a subject."""
    if reason := lacks_likelihood(model):
        raise UnsupportedError(f"This {reason}. Fit the binomial, Poisson or negative binomial family without those.")
    if method is None:
        method = _default_method(model, n_points is not None, n_draws is not None or seed is not None)
    require_choice("method", method, ("quadrature", "importance", "laplace"))
    given = {"n_points": n_points, "n_draws": n_draws, "seed": seed}
    for option, owner in (("n_points", "quadrature"), ("n_draws", "importance"), ("seed", "importance")):
        if given[option] is not None and method != owner:
            raise ModelError(f"`{option}` belongs to method={owner!r}, not {method!r}. Leave it out.")
    if method == "importance":
        n_draws = default_draws(model) if n_draws is None else require_count("n_draws", n_draws, _LEAST_DRAWS)
        rule = importance_rule(model, n_draws, require_seed(seed))
        return ChosenRule(rule, Likelihood.EXACT if is_exact(model) else Likelihood.IMPORTANCE, None)
    if n_points is None:
        n_points = 1 if method == "laplace" else default_points(model)
    kind = Likelihood.LAPLACE if require_count("n_points", n_points) == 1 else Likelihood.QUADRATURE
    return ChosenRule(quadrature_rule(model, n_points), Likelihood.EXACT if is_exact(model) else kind, n_points)


def _default_method(model: CompiledModel, asks_for_points: bool, asks_for_draws: bool) -> str:
    has_small_grid = model.n_dimensions <= max(_POINTS)
    return "quadrature" if not asks_for_draws and (asks_for_points or has_small_grid) else "importance"


def is_exact(model: CompiledModel) -> bool:
    """Whether every rule gives the closed form."""
    tails = model.spec.tails
    return not model.space.q or model.equations.is_linear_in_effects and (tails.is_shared or not tails.is_heavy)


def marginal_log_likelihood(
    model: CompiledModel, x: Array, u: Array, method: str | None = None, **options: int | None
) -> tuple[Array, Array]:
    """By subject, with the Monte Carlo errors. The other arguments are those of `chosen_rule`."""
    if model.is_crossed:
        return _by_crossed_laplace(model, x, u, method, **options), np.zeros(1)
    found = whole_integral(JointDensity(model, {}), chosen_rule(model, method, **options).rule, x, u)
    return -found.deviances / 2, found.errors / 2


def _by_crossed_laplace(model: CompiledModel, x: Array, u: Array, method: str | None, **options: int | None) -> Array:
    from nlmixed.estimation.crossed.laplace import laplace

    if method not in (None, "laplace") or any(value is not None for value in options.values()):
        model.require_subjects("Quadrature or importance sampling", "Use method='laplace', with no other option.")
    chosen_rule(model, "laplace")  # refuses a model with no likelihood
    with np.errstate(all="ignore"):
        found = laplace(model, model.equations.joint, x, u)
    return np.array([-math.inf if found is None else -found.deviance / 2])
