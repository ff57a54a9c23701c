"""How the estimates move under a small perturbation w of the model or the data, for local influence.

With the estimates' covariance V, the inverse of the observed information, and Delta = d2 loglik / dx dw, they move by
V Delta dw. Each subject's score is analytic, and Delta is made of its differences.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import subject_index
from nlmixed.core.space import Array
from nlmixed.core.variants import Responses, require_repeatable
from nlmixed.errors import ModelError, UnsupportedError, listing, require_choice
from nlmixed.estimation.estimate import Estimate, Likelihood
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import Approach
from nlmixed.estimation.methods import ascent
from nlmixed.estimation.methods.marginal_objective import MarginalObjective
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.joint import JointObjective
from nlmixed.estimation.settings import settings_for
from nlmixed.inference import wald
from nlmixed.resampling.repeat import Refitter
from nlmixed.structures.family import Gaussian

_STEP = 1e-3  # in a log variance, or in standard deviations of a response: a central difference is then good to 1e-6
_NOT_FINITE = "The likelihood is not finite beside the estimates, so it has no curvature. Use get_influence()."


class Perturbed(NamedTuple):
    """Of the chosen parameters, as they are reported."""

    sensitivity: pd.DataFrame  # their derivatives, with a row for each w
    covariance: Array
    likelihood: str  # how it was integrated


class _Objective(MarginalObjective):
    hessian_steps: Any = JointObjective.hessian_steps  # both ways, since one Hessian is all that is needed


class _Maximum:
    """The marginal likelihood near its maximum."""

    def __init__(self, model: CompiledModel, estimate: Estimate) -> None:
        self.model = model
        self.estimate = estimate
        self.x = estimate.x
        self._joint = self._joint_of(model)
        if not estimate.traits.draws:
            chosen = marginal.chosen_rule(model, n_points=estimate.options.get("n_points", 1))
        elif (chosen := marginal.chosen_rule(model)).kind is Likelihood.IMPORTANCE:  # any accurate rule has its maximum
            chosen = marginal.chosen_rule(model, seed=estimate.seed)
        rule, kind, n_points = chosen
        self.likelihood = kind.text(n_points)
        rule = marginal.cheapest_equal(model, rule)
        modes = marginal.modes_of(self._joint, self.x, estimate.u) if rule.count > 1 else None
        self._rule = marginal.at_modes(rule, modes)

    def _joint_of(self, model: CompiledModel) -> JointDensity:
        return JointDensity(model, self.estimate.held, self.estimate.options.get("curvature"))

    def scores(self, x: Array, variant: CompiledModel | None = None) -> Array:
        """(subjects, x): of the log-likelihood, of the model or of one with other responses."""
        joint = self._joint if variant is None else self._joint_of(variant)
        found = marginal.integral(joint, self._rule, x, self.estimate.u, True)
        if found.deviance == math.inf:
            raise ModelError(_NOT_FINITE)
        return -found.scores / 2

    def covariance(self) -> Array:
        """Of x, which moves only as the held parameters allow."""
        estimate = self.estimate
        curvature = ascent.linearised_at(Nesting(self.model, estimate.held, False), self.x, estimate.u)
        objective = _Objective(self._joint, curvature, estimate.u, estimate.held, self._rule)
        z = np.zeros(objective.chart.size)
        hessian = objective.hessian(z, None)
        if not np.isfinite(hessian).all():
            raise ModelError(_NOT_FINITE)
        jacobian = objective.chart.jacobian(z)
        return np.asarray(jacobian @ trust_region.inverse_curvature(hessian)[0] @ jacobian.T)


def _by_case(maximum: _Maximum) -> Array:
    """A subject's log-likelihood is multiplied by w."""
    return maximum.scores(maximum.x)


def _by_scale(maximum: _Maximum) -> Array:
    """The variances of a subject's errors are multiplied by w."""
    move = np.zeros(len(maximum.x))
    move[maximum.model.space.sigmas] = _STEP / 2
    return (maximum.scores(maximum.x + move) - maximum.scores(maximum.x - move)) / (2 * _STEP)


def _by_effects(maximum: _Maximum) -> Array:
    """The covariance of a subject's random effects is multiplied by w."""

    def scores(log_w: float) -> Array:
        factors = np.ones(len(maximum.x))
        factors[maximum.model.space.theta] = math.exp(log_w / 2)
        return maximum.scores(maximum.x * factors) * factors

    return (scores(_STEP) - scores(-_STEP)) / (2 * _STEP)


def _by_response(maximum: _Maximum) -> Array:
    """A response gains w of its errors' standard deviations. Each pass moves one response of every subject."""
    model = maximum.model
    rows = model.rows
    equations = model.equations
    variance = equations.pick(equations.observation(k).variance for k in range(rows.n_outcomes))
    sd = np.sqrt(rows.evaluate([variance], maximum.x, model.effects(maximum.x, maximum.estimate.u))[0])
    steps = _STEP * np.minimum(sd, _room(model))
    with_responses = Responses(model)
    y = rows.values(equations.y)
    subject = rows.grouping.subject_of_entry
    turn = np.arange(rows.n) - rows.grouping.entry_starts[0][subject]
    delta = np.full((rows.n, len(maximum.x)), np.nan)
    for k in np.unique(turn[steps > 0]):
        is_moved = (turn == k) & (steps > 0)
        move = np.where(is_moved, steps, 0)
        change = maximum.scores(maximum.x, with_responses(y + move))
        change -= maximum.scores(maximum.x, with_responses(y - move))
        delta[is_moved] = change[subject[is_moved]] * (sd[is_moved] / (2 * steps[is_moved]))[:, None]
    return delta


def _room(model: CompiledModel) -> Array:
    """By entry: how far its response can move either way. It is 0 for a count, a category or a censored value."""
    rows = model.rows
    y = rows.values(model.equations.y)
    room = np.zeros(rows.n)
    for k, (family, response) in enumerate(zip(model.equations.families, model.design.responses, strict=True)):
        if not family._is_discrete:
            lowest = -math.inf if isinstance(family, Gaussian) else 0
            highest = 1 if family._is_proportion else math.inf
            below = y - np.maximum(rows.values(response.ends.left), lowest)
            above = np.minimum(rows.values(response.ends.right), highest) - y
            room = np.where(rows.outcome == k, np.maximum(np.minimum(below, above), 0), room)
    return room


PERTURBATIONS: dict[str, Callable[[_Maximum], Array]] = {
    "case": _by_case,
    "scale": _by_scale,
    "effects": _by_effects,
    "response": _by_response,
}


def _require_defined(model: CompiledModel, perturbation: str) -> None:
    require_choice("perturbation", perturbation, PERTURBATIONS)
    model.require_subjects("Local influence", "Look at `residuals` and `ranef_table`.")
    if model.equations.is_jointly_censored:
        raise UnsupportedError(
            "Local influence does not take censored errors that are correlated or heavy-tailed. Use get_influence()."
        )
    if lack := model.spec.lack_of_distribution:
        raise UnsupportedError(
            f"Local influence needs a likelihood, and there is none, as {lack}. Use get_influence()."
        )
    if perturbation == "response":
        try:
            require_repeatable(model, "Responses cannot be replaced")
        except UnsupportedError:
            raise UnsupportedError(
                "Responses cannot be perturbed with Surv(...), prior weights or loglik(...). Use perturbation='case'."
            ) from None
        if not _room(model).any():
            raise UnsupportedError("Counts and categories cannot be moved by a little. Use perturbation='case'.")
    elif (count := model.rows.grouping.n_subjects) < 3:
        raise UnsupportedError(
            f"Perturbing subjects needs at least 3 of them, and this model has {count}. Use perturbation='response'."
        )
    has_formula = any(outcome.dispersion is not None for outcome in model.spec.outcomes)
    if perturbation == "scale" and (has_formula or not model.space.sigmas):
        raise UnsupportedError("This model's errors have no single scale to perturb. Use 'effects' or 'case'.")
    if perturbation == "effects" and not model.space.q:
        raise ModelError("This model has no random effects to perturb. Use perturbation='scale' or 'case'.")


def _chosen(model: CompiledModel, estimate: Estimate, params: Any) -> list[int]:
    """Their places. One on a boundary stays there under a small perturbation, and so counts as held."""
    space = model.space
    free = [k for k in range(space.size) if k not in estimate.held and k not in estimate.boundary]
    groups = {"fixed": [k for k in free if k < space.n_fixed], "variance": [k for k in free if k >= space.n_fixed]}
    if params is None:
        places = free
    elif isinstance(params, str) and params in groups and params not in space.names:
        places = groups[params]
    else:
        names = list(params) if pd.api.types.is_list_like(params) else [params]
        places = sorted({space.place(name, "params") for name in names})
    if still := [space.names[k] for k in places if k not in free]:
        raise ModelError(f"{listing(still)} is held or on a boundary, so nothing moves it. Leave it out of `params`.")
    if not places:
        raise ModelError("No estimated parameter is chosen, so there is nothing to influence. See `params` and `hold`.")
    return places


def _at_maximum(refit: Refitter) -> Estimate:
    """The fit itself if it maximises the marginal likelihood, and otherwise one from there that does."""
    model = refit.compiled
    estimate = refit.estimate
    traits = estimate.traits
    is_exact = model.equations.is_linear and not model.equations.frozen_levels and estimate.kind is Likelihood.EXACT
    if traits.approach is Approach.INTEGRATED or traits.draws or is_exact and traits.maximises:
        return refit.by_maximum_likelihood().estimate
    settings = replace(settings_for(model, "laplace", False), held=estimate.held_on_request)
    found = refit(model, refit.origin, **vars(settings))
    if isinstance(found, str):
        raise ModelError(f"Local influence needs the fit by method='laplace', which did not converge: {found}.")
    return found


def _labels(model: CompiledModel, perturbation: str, delta: Array) -> tuple[pd.Index, Array]:
    """With the rows of Delta that they name. Responses stand in the order of the data."""
    if perturbation != "response":
        return subject_index(model), delta
    rows = model.rows
    entries = np.lexsort([rows.outcome, rows.visit])
    entries = entries[~np.isnan(delta[entries, 0])]
    index = rows.table.index[rows.visit[entries]]
    if rows.n_outcomes > 1:
        outcomes = np.array(model.spec.outcome_names)[rows.outcome[entries]]
        index = pd.MultiIndex.from_arrays([index.to_flat_index(), outcomes], names=[index.name, "outcome"])
    return index, delta[entries]


def perturbed(refit: Refitter, perturbation: str, params: Any) -> Perturbed:
    model = refit.compiled
    space = model.space
    _require_defined(model, perturbation)
    _chosen(model, replace(refit.estimate, boundary=[]), params)  # so that a wrong name costs no refit
    maximum = _Maximum(model, _at_maximum(refit))
    places = _chosen(model, maximum.estimate, params)
    with np.errstate(all="ignore"):
        covariance = maximum.covariance()
        index, delta = _labels(model, perturbation, PERTURBATIONS[perturbation](maximum))
    sd = np.sqrt(covariance.diagonal())
    jacobian = wald.jacobian(space, maximum.x, wald.STEP * np.where(sd > 0, sd, 1))[places]
    sensitivity = pd.DataFrame(delta @ covariance @ jacobian.T, index, [space.names[k] for k in places])
    return Perturbed(sensitivity, jacobian @ covariance @ jacobian.T, maximum.likelihood)
