"""An outcome's distribution given its predictors: its draws, and where a response lies in it."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.formula.expression import ZERO, Expr, column, evaluate, exp
from nlmixed.structures.family import scipy_law
from nlmixed.structures.latent import Cumulative, Lifetime
from nlmixed.structures.standard import NORMAL, Standard, within

_ETA = column(("predictor",))


def law_terms(model: CompiledModel) -> list[Expr]:
    """What a `Law` needs: the predictor, sigma, the shape, the chance of the zero part, and any thresholds."""
    equations = model.equations
    observations = map(equations.observation, range(len(equations.families)))
    by_outcome = [(o.eta, exp(o.log_sigma), o.shape, o.zero_probability, *o.thresholds) for o in observations]
    return [equations.pick(term) for term in zip_longest(*by_outcome, fillvalue=ZERO)]


class Law:
    """`terms` are the values of `law_terms`, as (terms, ..., entries). Its own arrays have only the `entries`."""

    def __init__(
        self, model: CompiledModel, rows: Rows, outcome: int, terms: Array, entries: NDArray[np.bool_]
    ) -> None:
        self.observation = observation = model.equations.observation(outcome)
        self.family = observation.family
        self.rows = rows
        self.entries = entries
        terms = terms[..., entries]
        self.eta, self.sigma, self.shape, self.zero = terms[:4]
        self.thresholds = terms[4:][: len(observation.thresholds)]
        self.mean = evaluate(self.family._mean(_ETA), lambda _: self.eta)

    def _data(self, data: Expr) -> Array:
        return self.rows.values(data)[self.entries]

    def draw(self, trials: Array, rng: np.random.Generator, uniforms: Array | None = None) -> Array:
        """Before any censoring. A mean that is out of range gives NaN. Hidden variables take any `uniforms`."""
        family = self.family
        if isinstance(family, Lifetime) and uniforms is not None:
            return family._quantile(self.mean, self.sigma, uniforms)
        if isinstance(family, Cumulative):
            hidden = self.eta + family._standard.quantile(rng.random(self.eta.shape) if uniforms is None else uniforms)
            y = np.array(self.observation.response.scores)[(hidden > self.thresholds).sum(axis=0)]
            return np.where(np.isnan(hidden), np.nan, y)
        y = np.full(self.mean.shape, np.nan)
        trials = np.broadcast_to(trials, y.shape)
        drawn = np.isfinite(self.mean + self.sigma + self.shape + self.zero) & (self.mean >= 0) & (trials > 0)
        y[drawn] = family._draw(self.mean[drawn], trials[drawn], self.sigma[drawn], self.shape[drawn], rng)
        if self.observation.zero is not None:
            y[drawn & (rng.random(y.shape) < self.zero)] = 0
        return y

    def draw_between(self, lower: Array, upper: Array, uniforms: Array) -> Array:
        """A normal response or a lifetime, given that it lies between those ends."""
        family = self.family
        standard: Standard = NORMAL
        if isinstance(family, Lifetime):
            standard = family._standard
            with np.errstate(divide="ignore"):
                lower, upper = np.log(np.maximum([lower, upper], 0))
        z = within(standard, (lower - self.eta) / self.sigma, (upper - self.eta) / self.sigma, uniforms)
        hidden = self.eta + self.sigma * z
        return np.asarray(np.exp(hidden) if isinstance(family, Lifetime) else hidden)

    @property
    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        return self.mean, self._data(self.observation.response.trials), self.sigma, self.shape

    def _outside(self) -> tuple[Array, Array]:
        """The probabilities under and over all that is known of each response."""
        family = self.family
        response = self.observation.response
        if isinstance(family, Cumulative):
            law = scipy_law(family._standard.scipy_name, self.eta)
            cuts = np.array([-np.inf, *self.thresholds[:, 0], np.inf])
            category = self._data(response.category).astype(np.intp)
            return law.cdf(cuts[category]), law.sf(cuts[category + 1])
        y = self._data(response.y)
        ends = response.ends
        is_left = self._data(ends.is_left(response.y)) != 0
        is_right = self._data(ends.is_right(response.y)) != 0
        is_between = self._data(ends.is_between) != 0
        below = family._outside(np.where(is_between, self._data(ends.floor), y), *self._parameters)[0]
        above = family._outside(np.where(is_between, self._data(ends.left), y), *self._parameters)[1]
        below = np.where(is_left & ~is_between, 0, below)
        above = np.where(is_right, 0, above)
        if self.observation.zero is None:
            return below, above
        return np.where(y == 0, 0, self.zero + (1 - self.zero) * below), (1 - self.zero) * above

    def quantile_residuals(self, density: Array, uniforms: Array) -> Array:
        """Dunn and Smyth's (1996). Each is taken from its own tail, so that one far out keeps its digits."""
        observation = self.observation
        response = observation.response
        below, above = self._outside()
        has_mass = (self._data(response.is_censored) != 0) | self.family._is_discrete
        if observation.zero is not None:
            has_mass |= self._data(response.y) == 0
        mass = np.where(has_mass, density, 0)
        if response.entry is not ZERO:
            above = above / self.family._outside(self._data(response.entry), *self._parameters)[1]
            below = 1 - above - mass
        below = below + uniforms * mass
        above = above + (1 - uniforms) * mass
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))
