"""Responses drawn from a model."""

from __future__ import annotations

import math

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.observation import NO_MEAN
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.errors import ModelError, UnsupportedError
from nlmixed.formula.expression import ZERO, Expr, leaves
from nlmixed.prediction import skewed
from nlmixed.prediction.laws import Law, law_terms
from nlmixed.prediction.weights import Weights
from nlmixed.specification.censoring import Limits
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import POSITIVE_LINKS, Gaussian


def simulate(
    model: CompiledModel,
    x: Array,
    rng: np.random.Generator,
    over: CorrelatedRows | None = None,
    trials: Array | None = None,
) -> Array:
    """One response for each entry of the fitted rows, or `over` others, with new weights and random effects.

    It is on the scale of `equations.y`: a proportion if binomial, and transformed if the formula's left side is.
    """
    rows = (over or model.correlated).rows
    error_weight, effect_weight = Weights.prior(model, x, rows.grouping.n_subjects).draw(rng)
    b = draw_effects(model, x, rows, effect_weight, rng)
    return draw_response(model, x, b, error_weight, rng, over, trials)


def draw_effects(model: CompiledModel, x: Array, rows: Rows, weight: Array, rng: np.random.Generator) -> Array:
    """b ~ N(0, D / weight), or its skewed form, with a weight for each subject."""
    normal = rng.standard_normal(rows.n_effects)
    u = normal / np.repeat(np.sqrt(weight), np.diff(rows.effect_start))
    if model.space.skew:
        u[rows.places[0]] = skewed.new_effects(model, x, normal[rows.places[0]], weight, rng)
    return model.effects(x, rows.related(u), rows)


def draw_response(
    model: CompiledModel,
    x: Array,
    b: Array,
    weight: Array,
    rng: np.random.Generator,
    over: CorrelatedRows | None = None,
    trials: Array | None = None,
) -> Array:
    """y given the random effects and each subject's error weight. `trials` replaces the rows' own."""
    if lack := model.spec.lack_of_distribution:
        raise UnsupportedError(f"Responses cannot be simulated: {lack}. Resample subjects instead.")
    if any(isinstance(family, WrittenOut) for family in model.equations.families):
        raise UnsupportedError(NO_MEAN)
    over = over or model.correlated
    rows = over.rows
    whitener = over.whitener(x)
    if not whitener.is_valid:
        raise ModelError("The fitted correlation is not positive definite at these rows' times. Use other times.")
    mean, log_sd = rows.evaluate([model.equations.mean(), normal_log_sd(model)], x, b)
    noise = whitener.coloured(rng.standard_normal(rows.n)) / np.sqrt(weight)[rows.grouping.subject_of_entry]
    if model.equations.is_gaussian:
        return mean + error_sd(log_sd, mean) * noise
    trials = rows.values(model.equations.trials) if trials is None else trials
    y = mean + error_sd(log_sd, mean) * noise
    return _within_limits(model, rows, with_laws(model, x, b, rows, y, trials, rng))


def _within_limits(model: CompiledModel, rows: Rows, y: Array) -> Array:
    """Those of censored(...) apply to any data. Those of Surv(...) belong to its own responses, and so do not."""
    for k, (outcome, response) in enumerate(zip(model.spec.outcomes, model.design.responses, strict=True)):
        if isinstance(outcome.censoring, Limits):
            limited = np.clip(y, rows.values(response.ends.left), rows.values(response.ends.right))
            y = np.where(rows.outcome == k, limited, y)
    return y


def normal_log_sd(model: CompiledModel) -> Expr:
    """log sd for the normal outcomes. It is 0 for those with a family, so as not to ask new rows for their trials."""
    equations = model.equations
    return equations.pick(
        equations.observation(k).log_sigma if isinstance(family, Gaussian) else ZERO
        for k, family in enumerate(equations.families)
    )


def error_sd(log_sd: Array, mean: Array) -> Array:
    """A power of a mean of 0 can come out as NaN through its logarithm, and stands for no error at all."""
    with np.errstate(over="ignore"):
        return np.where(np.isnan(log_sd) & (mean == 0), 0, np.exp(log_sd))


def family_parameters(model: CompiledModel, x: Array, outcome: int) -> tuple[float, float]:
    """Sigma and the family's shape. Each is 1 where there is none."""
    equations = model.equations
    places = leaves([equations.shapes[outcome]], "coefficient")
    sigma = math.exp(x[equations.sigma_of[outcome]]) if outcome in equations.sigma_of else 1.0
    return sigma, float(model.space.natural(x)[next(iter(places))]) if places else 1.0


def with_laws(
    model: CompiledModel, x: Array, b: Array, rows: Rows, y: Array, trials: Array, rng: np.random.Generator
) -> Array:
    """Fills y with draws where an outcome has a family. A mean out of range gives NaN."""
    if all(isinstance(family, Gaussian) for family in model.equations.families):
        return y
    return _filled(model, rows, rows.evaluate(law_terms(model), x, b), y, trials, rng, None)


def with_laws_at(
    model: CompiledModel,
    eta: Array,
    other_terms: Array,
    rows: Rows,
    y: Array,
    trials: Array,
    rng: np.random.Generator,
    uniforms: Array,
) -> Array:
    """The same for (draws, entries), from the main predictor and the values of the other `law_terms`.

    Where the predictor leaves its link's range, it gives the nearest end of the mean's.
    """
    is_positive = [f.link in POSITIVE_LINKS and not isinstance(f, Gaussian) for f in model.equations.families]
    eta = np.where(np.array(is_positive)[rows.outcome], np.maximum(eta, 0), eta)
    return _filled(model, rows, np.array(np.broadcast_arrays(eta, *other_terms)), y, trials, rng, uniforms)


def _filled(
    model: CompiledModel,
    rows: Rows,
    terms: Array,
    y: Array,
    trials: Array,
    rng: np.random.Generator,
    uniforms: Array | None,
) -> Array:
    for k, family in enumerate(model.equations.families):
        entries = rows.outcome == k
        if isinstance(family, WrittenOut):
            y[..., entries] = np.nan
        elif not isinstance(family, Gaussian):
            with np.errstate(all="ignore"):
                y[..., entries] = Law(model, rows, k, terms, entries).draw(trials[entries], rng, uniforms)
    return y
