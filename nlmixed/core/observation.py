"""The observation model: one outcome's density and moments given its predictors, as expressions.

A family gives the density of a response. A zero part and censoring are laid over it here, so they are written once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from nlmixed.design.response import Response
from nlmixed.errors import UnsupportedError
from nlmixed.formula.expression import ZERO, Expr, constant, exp, leaves, log, select, softplus
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Family
from nlmixed.structures.latent import Cumulative, Lifetime
from nlmixed.structures.standard import NORMAL, Interval, Standard, log_complement

NOTHING = constant(math.nan)  # for an outcome that lacks what another has
NO_MEAN = (
    "loglik(...) gives only a density, so the model has no mean, no residuals and no way to draw a response. "
    "Look at its parameters with `coef`, `emmeans(param=...)` or `delta_method`."
)


@dataclass(frozen=True, eq=False)
class Observation:
    family: Family
    response: Response
    eta: Expr
    log_sigma: Expr  # of normal errors, with their variance function
    shape: Expr
    zero: Expr | None = None  # the log odds of the zero part
    thresholds: tuple[Expr, ...] = ()

    @cached_property
    def log_density(self) -> Expr:
        """Before any prior weight. Of a censored row it is the log of a probability."""
        response = self.response
        if isinstance(self.family, Cumulative):
            return self.family._log_probability(response.category, self.eta, self.thresholds)
        plain = self.family._log_density(response.y, self.eta, response.trials, self.log_sigma, self.shape)
        if self.zero is not None:
            # With the odds o, a 0 has the probability (o + f(0)) / (1 + o).
            at_zero = plain + softplus(self.zero - plain) if self.family._has_zeros else self.zero
            return select(response.y == 0, at_zero, plain) - softplus(self.zero)
        if response.is_censored is ZERO:
            return plain
        seen = select(response.is_censored, self.log_probability_of_censoring, plain)
        if response.entry is ZERO:
            return seen
        assert isinstance(self.family, Lifetime)
        return seen - select(response.entry > 0, self.family._log_survival(response.entry, self.eta, self.log_sigma), 0)

    @property
    def is_concave_in_predictor(self) -> bool:
        """Whether the log density is, and the random effects reach it through eta alone."""
        family = self.family
        is_mixture = self.zero is not None and family._has_zeros
        if family.link not in family._concave_links or is_mixture or self.response.entry is not ZERO:
            return False
        return not leaves([self.shape, self.log_sigma, ZERO if self.zero is None else self.zero], "effect")

    @cached_property
    def log_probability_of_censoring(self) -> Expr:
        """That a censored row's value lies where it is known to. It is 0 in the other rows."""
        y = self.response.y
        ends = self.response.ends
        lower = select(ends.is_between, ends.floor, y)
        upper = select(ends.is_between, ends.left, y)
        standard: Standard = NORMAL
        if isinstance(self.family, Lifetime):
            standard = self.family._standard
            lower = log(lower)
            upper = log(upper)
        unit = exp(-self.log_sigma)
        interval = Interval(
            (lower - self.eta) * unit,
            (upper - self.eta) * unit,
            log_complement((lower - upper) * unit),
            has_lower=ends.is_right(y) + ends.is_between,
            has_upper=ends.is_left(y),
            has_both=ends.is_between,
        )
        return standard.log_probability(interval)

    @cached_property
    def conditional_moments(self) -> tuple[Expr, Expr]:
        """The mean and the variance apart from the zero part, and before censoring."""
        if isinstance(self.family, WrittenOut):
            raise UnsupportedError(NO_MEAN)
        if isinstance(self.family, Cumulative):
            return self.family._scored_moments(self.response.scores, self.eta, self.thresholds)
        return self.family._moments(self.eta, self.response.trials, self.log_sigma, self.shape)

    @property
    def zero_probability(self) -> Expr:
        """Of the zero part alone."""
        return ZERO if self.zero is None else exp(-softplus(-self.zero))

    @property
    def mean(self) -> Expr:
        mean = self.conditional_moments[0]
        return mean if self.zero is None else mean * exp(-softplus(self.zero))

    @property
    def variance(self) -> Expr:
        mean, variance = self.conditional_moments
        if self.zero is None:
            return variance
        return (variance + self.zero_probability * mean * mean) * exp(-softplus(self.zero))
