"""The model's equations as expressions in x, the random effects and the columns.

Starts, charts and diagnoses need a weighted least-squares model near the true one. Where the predictor's inverse link
is the mean, that is the model of the mean and the variance. Any other outcome is *scored*: its rows have the log
density for their working mean and a residual of 1, so that their information is the scores' outer product.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache

import numpy as np

from nlmixed.core import joint as joints
from nlmixed.core.error_variance import Fitted, VarianceTerm
from nlmixed.core.joint import Joint
from nlmixed.core.observation import NOTHING, Observation
from nlmixed.core.space import Array, Held, ParameterSpace, Role
from nlmixed.core.visit_sds import add_sds
from nlmixed.design.design import Design
from nlmixed.design.response import threshold_parameter, thresholds_at
from nlmixed.design.rows import OUTCOME, Rows, supplied_column
from nlmixed.errors import UnsupportedError
from nlmixed.formula.derivative import gradient, times
from nlmixed.formula.expression import (
    ONE,
    ZERO,
    Expr,
    by_code,
    coefficient,
    effect,
    exp,
    leaves,
    log,
    parameter,
    substitute,
    total,
)
from nlmixed.specification.observation import has_independent_errors, is_jointly_censored
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Gaussian

_Terms = tuple[tuple[str, Expr], ...]  # for each coefficient, its parameter and its column
WEIGHT = supplied_column("weight")  # 1 / sd, held still


@lru_cache(maxsize=256)
def _sums_of_terms(names: tuple[str, ...], fixed: _Terms, random: _Terms) -> tuple[Expr, ...]:
    terms = [(name, data, coefficient(k)) for k, (name, data) in enumerate(fixed)]
    terms += [(name, data, effect(k)) for k, (name, data) in enumerate(random)]
    by_name: dict[str, list[Expr]] = {name: [] for name in names}
    for name, data, multiplier in sorted(terms, key=lambda term: term[1] is not ONE):  # so that intercepts hoist
        if name in by_name:  # a threshold belongs to no predictor
            by_name[name].append(multiplier * data)
    return tuple(map(total, by_name.values()))


class Equations:
    """Each is one expression for all outcomes, which picks by the row's outcome."""

    def __init__(self, design: Design, space: ParameterSpace) -> None:
        self.design = design
        self.space = space
        self.outcomes = design.spec.outcomes
        self.families = [outcome.family for outcome in self.outcomes]
        self.n_levels = len(design.levels)
        self.effects = tuple(effect(k) for k in range(len(design.effects)))
        self.sigma_of: dict[int, int] = {}  # the place in x, by outcome: the first, if visits have their own
        self.log_sigmas: dict[int, Expr] = {}  # by outcome
        self.shapes: list[Expr] = []
        self.variance_terms: list[VarianceTerm] = []
        self._curves: dict[int, list[Expr]] = {}
        self._means: dict[int, Expr] = {}

    def with_design(self, design: Design) -> Equations:
        """The equations of a design that has the same parameters."""
        twin = Equations(design, self.space)
        twin.sigma_of = self.sigma_of
        twin.log_sigmas = self.log_sigmas
        twin.shapes = self.shapes
        twin.variance_terms = self.variance_terms
        return twin

    def add_sigmas(self) -> None:
        """Adds each outcome's residual scale, if its family has one."""
        space = self.space
        for k, outcome in enumerate(self.design.spec.outcomes):
            if outcome.family._has_sigma and outcome.dispersion is None:
                name = "Residual" if len(self.families) == 1 else outcome.name
                places, self.log_sigmas[k] = add_sds(self.design, space, name)
                self.sigma_of[k] = places[0]
                space.sigmas += places

    def add_variances(self) -> Held:
        """Adds the variance functions' and families' parameters, and returns their given starts."""
        space = self.space
        outcomes = self.design.spec.outcomes
        starts: Held = {}
        for k, outcome in enumerate(outcomes):
            for weighting in outcome.weights:
                term = VarianceTerm(weighting, k, self.design, space)
                self.variance_terms.append(term)
                starts |= term.starts
                if term.replaces_sigma and k in self.sigma_of:
                    space.held[self.sigma_of[k]] = 1.0
            self.shapes.append(ONE)
            if outcome.dispersion is None and (declared := outcome.family._shape()):
                shape, given = declared
                name = f"{outcome.family._name()}.{shape.name}" + (f"[{outcome.name}]" if len(outcomes) > 1 else "")
                place = space.add([shape], [name], Role.SHAPE).where.start
                self.shapes[k] = shape._constrain(coefficient(place))
                if given is not None:
                    space.held[place] = given
        return starts

    def pick(self, by_outcome: Iterable[Expr]) -> Expr:
        return by_code(OUTCOME, by_outcome)

    def parameters(self, n_levels: int) -> dict[str, Expr]:
        """phi = A beta + B b for each of the curve's parameters, with the effects of the first levels."""
        design = self.design
        fixed = tuple((c.parameter, c.column) for c in design.fixed)
        random = tuple((c.parameter, c.column) for c in design.effects[: sum(design.sizes[:n_levels])])
        names = tuple(design.spec.parameters)
        return dict(zip(names, _sums_of_terms(names, fixed, random), strict=True))

    def curves(self, n_levels: int | None = None) -> list[Expr]:
        """Each outcome's predictor."""
        n_levels = self.n_levels if n_levels is None else n_levels
        if n_levels not in self._curves:
            values = self._population if n_levels == 0 else self._replacements(n_levels)
            self._curves[n_levels] = [substitute(outcome.curve, values) for outcome in self.design.spec.outcomes]
        return self._curves[n_levels]

    def at_level(self, expression: Expr, n_levels: int) -> Expr:
        """An expression in the curve's parameters, with the random effects of the first levels."""
        return substitute(expression, self._replacements(n_levels))

    def of_population(self, expression: Expr) -> Expr:
        """An expression in the curve's parameters, with random effects of 0."""
        return substitute(expression, self._population)

    @cached_property
    def _population(self) -> dict[Expr, Expr]:
        return self._replacements(0)

    def _replacements(self, n_levels: int) -> dict[Expr, Expr]:
        return {parameter(name): value for name, value in self.parameters(n_levels).items()}

    def predictor(self, n_levels: int | None = None) -> Expr:
        return self.pick(self.curves(n_levels))

    def observation(self, k: int, n_levels: int | None = None) -> Observation:
        """Outcome k, with the random effects of the first levels in all of its predictors."""
        n_levels = self.n_levels if n_levels is None else n_levels
        outcome = self.outcomes[k]
        log_sigma, shape = self._dispersion(k, n_levels)
        if isinstance(outcome.family, Gaussian):
            log_sigma += self._variance_functions(k, lambda level: self.curves(min(level, n_levels))[k])
        zero = None if outcome.zero is None else self.at_level(outcome.zero, n_levels)
        response = self.design.responses[k]
        thresholds = thresholds_at(outcome, response, self.threshold_places(k))
        return Observation(outcome.family, response, self.curves(n_levels)[k], log_sigma, shape, zero, thresholds)

    def threshold_places(self, k: int) -> list[int]:
        name = threshold_parameter(self.outcomes[k])
        return [place for place, fixed in enumerate(self.design.fixed) if fixed.parameter == name]

    def _dispersion(self, k: int, n_levels: int) -> tuple[Expr, Expr]:
        """log sigma and the shape."""
        outcome = self.outcomes[k]
        if outcome.dispersion is None:
            return self.log_sigmas.get(k, ZERO), self.shapes[k]
        return outcome.family._dispersed(self.at_level(outcome.dispersion, n_levels))

    def _own_mean(self, k: int, n_levels: int) -> Expr:
        if self.outcomes[k].is_linked:
            return self.families[k]._mean(self.curves(n_levels)[k])
        if isinstance(self.families[k], WrittenOut) and self.has_mean:
            return NOTHING
        return self.observation(k, n_levels).mean

    @property
    def has_mean(self) -> bool:
        """Whether any outcome has one."""
        return not all(isinstance(family, WrittenOut) for family in self.families)

    def mean(self, n_levels: int | None = None) -> Expr:
        """Before any censoring."""
        n_levels = self.n_levels if n_levels is None else n_levels
        if n_levels not in self._means:
            self._means[n_levels] = self.pick(self._own_mean(k, n_levels) for k in range(len(self.families)))
        return self._means[n_levels]

    def _own_working_mean(self, k: int, n_levels: int) -> Expr:
        return self._own_mean(k, n_levels) if self.outcomes[k].is_linked else self.observation(k, n_levels).log_density

    def working_mean(self, n_levels: int | None = None) -> Expr:
        if not self.is_scored:
            return self.mean(n_levels)
        n_levels = self.n_levels if n_levels is None else n_levels
        return self.pick(self._own_working_mean(k, n_levels) for k in range(len(self.families)))

    @cached_property
    def working_residual(self) -> Expr:
        if not self.is_scored:
            return self.y - self.mean()
        return self.pick(
            self.design.responses[k].y - self._own_mean(k, self.n_levels) if outcome.is_linked else ONE
            for k, outcome in enumerate(self.outcomes)
        )

    @cached_property
    def y(self) -> Expr:
        return self.pick(response.y for response in self.design.responses)

    @cached_property
    def trials(self) -> Expr:
        return self.pick(response.trials for response in self.design.responses)

    @cached_property
    def is_censored(self) -> Expr:
        return self.pick(response.is_censored for response in self.design.responses)

    @cached_property
    def prior_weight(self) -> Expr:
        return self.pick(response.weight for response in self.design.responses)

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the density is that of least squares."""
        return self.is_glm and all(isinstance(family, Gaussian) for family in self.families)

    @cached_property
    def is_glm(self) -> bool:
        """Whether the working model has the true information."""
        return all(outcome.is_glm for outcome in self.outcomes)

    @cached_property
    def is_scored(self) -> bool:
        return not all(outcome.is_linked for outcome in self.outcomes)

    @property
    def peculiarity(self) -> str:
        """What makes it no generalized linear model, for a refusal."""
        return min(self.outcomes, key=lambda outcome: (outcome.is_linked, outcome.is_glm)).kind

    def _variance_functions(self, k: int, predictor: Fitted) -> Expr:
        """Their part of log sd."""
        terms = [term for term in self.variance_terms if term.outcome == k]
        return total(term.log_sd(lambda level: self.families[k]._mean(predictor(level))) for term in terms)

    def _log_sd(self, k: int, predictor: Fitted) -> Expr:
        response = self.design.responses[k]
        of_weight = -0.5 * log(response.weight)
        if not self.outcomes[k].is_linked:
            return of_weight
        of_family = 0.5 * self.families[k]._log_variance(predictor(self.n_levels), response.trials, self.shapes[k])
        return self.log_sigmas.get(k, ZERO) + self._variance_functions(k, predictor) + of_family + of_weight

    def _own_curve(self, k: int) -> Callable[[int], Expr]:
        return lambda level: self.curves(level)[k]

    @cached_property
    def log_sd(self) -> Expr:
        """Of a working residual, given the random effects."""
        return self.pick(self._log_sd(k, self._own_curve(k)) for k in range(len(self.families)))

    @cached_property
    def frozen_log_sd(self) -> Expr:
        """The same, reading the predictor at each level from a supplied column."""
        return self.pick(
            self._log_sd(k, lambda level: supplied_column("fitted", level)) for k in range(len(self.families))
        )

    @cached_property
    def frozen_levels(self) -> list[int]:
        keys = leaves([self.frozen_log_sd], "column")
        return [key[2] for key in keys if type(key) is tuple and key[:2] == ("supplied", "fitted")]

    @cached_property
    def variance_places(self) -> list[int]:
        """The places in x on which the standard deviations depend directly."""
        return sorted(leaves([self.frozen_log_sd], "coefficient"))

    @cached_property
    def log_sd_and_slopes(self) -> tuple[Expr, ...]:
        return self.frozen_log_sd, *gradient(self.frozen_log_sd, [coefficient(k) for k in self.variance_places])

    @cached_property
    def _mean_slopes(self) -> tuple[Expr, ...]:
        return gradient(self.working_mean(), self.effects + tuple(map(coefficient, range(self.space.n_fixed))))

    @property
    def effect_slopes(self) -> tuple[Expr, ...]:
        return self._mean_slopes[: len(self.effects)]

    @property
    def fixed_slopes(self) -> tuple[Expr, ...]:
        return self._mean_slopes[len(self.effects) :]

    def linear_places(self, free: Iterable[int]) -> list[int]:
        """Some of the `free` fixed effects in which, taken together, the predictor is linear."""
        slopes = gradient(self.predictor(0), tuple(map(coefficient, range(self.space.n_fixed))))
        places: list[int] = []
        for k in free:
            if not {k, *places} & set(leaves([slopes[k]], "coefficient")):
                places.append(k)
        return places

    @cached_property
    def is_linear(self) -> bool:
        """Whether the mean is linear in the fixed and random effects together."""
        return all(slope.is_data for slope in self._mean_slopes)

    @cached_property
    def is_linear_in_effects(self) -> bool:
        log_sd = self.log_sd if self.frozen_levels else self.frozen_log_sd  # without fitted values they are one
        return self.is_gaussian and not leaves([*self.effect_slopes, log_sd], "effect")

    @cached_property
    def working_response(self) -> Expr:
        """y - f + Z b, whose linear model in Z and X has the change in beta for its fixed effects."""
        if self.is_linear:
            return self.y - self.mean(0)
        return self.working_residual + total(times(z, b) for z, b in zip(self.effect_slopes, self.effects, strict=True))

    @cached_property
    def weighted(self) -> Joint:
        """Least squares with the supplied weights."""
        return self._least_squares(WEIGHT)

    @cached_property
    def unweighted(self) -> Joint:
        """The same where the sd is one parameter, and needs no column."""
        return self._least_squares(exp(-self.frozen_log_sd))

    def _least_squares(self, weight: Expr) -> Joint:
        if self.is_scored:  # it has no residuals to square
            return self.joint
        return joints.of_least_squares((self.mean() - self.y) * weight, self.effects)

    @cached_property
    def joint(self) -> Joint:
        """The model itself. Its curvature in the effects is the expected one where that is known. See joint.py."""
        self.require_separate_rows("This is")
        return joints.of_outcomes([self._joint(k) for k in range(len(self.families))])

    def _joint(self, k: int) -> Joint:
        outcome = self.outcomes[k]
        observation = self.observation(k)
        if isinstance(outcome.family, Gaussian) and outcome.is_linked:
            return joints.of_normal(observation, self.effects)
        if outcome.is_glm:
            return joints.of_glm(observation, self._log_sd(k, self._own_curve(k)), self.effects)
        return joints.of_density(observation, self.effects)

    @property
    def row_deviance(self) -> Expr:
        """Minus twice an entry's log density given the random effects, if the errors are independent and normal."""
        return self.joint.z * self.joint.z + self.joint.c

    def joint_with(self, curvature: str | None) -> Joint:
        if curvature == "expected" and not all(map(self._has_expected_curvature, range(len(self.families)))):
            raise UnsupportedError(f"curvature='expected' is not known for {self.peculiarity}. Leave it out.")
        return self._observed_joint if curvature == "observed" else self.joint

    def _has_expected_curvature(self, k: int) -> bool:
        outcome = self.outcomes[k]
        return outcome.is_glm or outcome.is_linked and isinstance(outcome.family, Gaussian)

    @cached_property
    def _observed_joint(self) -> Joint:
        parts = [
            joints.observed(self._joint(k), self.observation(k), self.effects, self.has_independent_errors)
            for k in range(len(self.families))
        ]
        return joints.of_outcomes(parts)

    @property
    def has_independent_errors(self) -> bool:
        return has_independent_errors(self.design.spec)

    @cached_property
    def is_jointly_censored(self) -> bool:
        return is_jointly_censored(self.design.spec)

    def require_separate_rows(self, what: str) -> None:
        if self.is_jointly_censored:
            raise UnsupportedError(
                f"{what} not available where censored errors are correlated or heavy-tailed. The manual's page on "
                "censoring lists what is."
            )

    def ranges_of_censoring(self, rows: Rows) -> tuple[Array, Array]:
        """By entry: the least and the most that a censored value can be."""
        ends = [response.ends for response in self.design.responses]
        left, right, floor = (rows.values(self.pick(part)) for part in zip(*ends, strict=True))
        is_left = rows.values(self.y) <= left
        return np.where(is_left, floor, right), np.where(is_left, left, np.inf)

    def hessian_rows(self, outcomes: Iterable[int]) -> list[Expr]:
        """(effects, fixed effects and effects), flat: minus the log density's second derivatives. 0 for the others."""
        chosen = set(outcomes)
        inputs = (*map(coefficient, range(self.space.n_fixed)), *self.effects)
        terms = [self.observation(k).log_density if k in chosen else ZERO for k in range(len(self.families))]
        slopes = gradient(-self.prior_weight * self.pick(terms), self.effects)
        return [entry for slope in slopes for entry in gradient(slope, inputs)]
