"""The likelihood of censored rows whose errors go together: in time, between outcomes, or through a heavy tail.

With the curve linearised, a subject's responses and random effects are jointly normal or t. The observed rows then
have a density in closed form, and the censored ones are drawn in turn. For a curve that is nonlinear in its random
effects these are drawn last, and each draw is weighted by its true density over the linearised one, so the
linearisation only sets the Monte Carlo error.

The uniforms are held still, which makes the result a smooth function of x, with an exact gradient.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from nlmixed._kernels.mixtures import mixture_density
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.censored.curve import CurveDistances
from nlmixed.estimation.censored.slots import Slots, padded, squares, unpadded
from nlmixed.estimation.censored.steps import Limits, Steps
from nlmixed.estimation.censored.tangent import ByTangent, Tangent
from nlmixed.estimation.integration.joint_density import TAIL_STEP
from nlmixed.estimation.optimise.chart import tail_places
from nlmixed.formula.expression import leaves

_MOST_CELLS = 30_000_000  # in one array over subjects, their rows and effects, and the draws or those rows again
_LEAST_DRAWS = 64
_WIDENING = 1.2  # of the effects' draws, since a curve that levels off gives them longer tails than its tangent does
_KEPT_GAMMAS = 6  # sets, for some degrees of freedom and those beside them, which most differences leave alone


class CensoredRows:
    """The uniforms, for the leading `n_drawn` subjects of the `slots`.

    The likelihood of a linear curve needs no draws of the effects, nor of a subject with nothing censored. `draws_all`
    makes them all the same, and takes fewer than `n_draws` if memory asks for that.
    """

    def __init__(self, model: CompiledModel, n_draws: int, seed: int = 0, draws_all: bool = False) -> None:
        self.model = model
        self.slots = slots = Slots(model)
        self.is_linear = not leaves(model.equations.effect_slopes, "effect")
        draws_effects = draws_all or not self.is_linear
        n_subjects, n_censored = slots.censored.shape
        self.n_drawn = n_subjects if draws_effects else int((slots.censored >= 0).any(axis=1).sum())
        size = slots.entries.shape[1] + slots.effects.shape[1]
        while draws_all and n_draws > _LEAST_DRAWS and size * n_subjects * n_draws > _MOST_CELLS:
            n_draws //= 2
        if size * max(n_subjects * size, self.n_drawn * n_draws) > _MOST_CELLS:
            raise UnsupportedError(
                f"With {n_subjects:,} subjects of up to {size:,} rows and effects, {n_draws:,} draws of the censored "
                "rows take too much memory. Use a smaller `n_draws`, or independent normal errors."
            )
        censored = slots.censored[: self.n_drawn]
        lower, upper = (padded(end, censored) for end in model.equations.ranges_of_censoring(model.rows))
        self.limits = Limits(lower, upper, (censored >= 0).sum(axis=0))

        uniforms = self._uniforms(1 + n_censored + draws_effects * slots.effects.shape[1], n_draws, seed)
        self.n_draws = uniforms.shape[2]
        self.row_uniforms = uniforms[1 : 1 + n_censored]
        self.effect_steps, self.log_ratios = self._widened_normals(uniforms[1 + n_censored :])
        # One order of the weight's draws serves every subject, since the other uniforms are shifted apart.
        sizes, self._size_of_subject = np.unique(slots.n_observed[: self.n_drawn], return_inverse=True)
        first = uniforms[0, :1]
        self._gammas = lru_cache(_KEPT_GAMMAS)(lambda df: special.gammaincinv((df + sizes[:, None]) / 2, first))

    def _uniforms(self, width: int, n_draws: int, seed: int) -> Array:
        """(width, drawn subjects, draws): Sobol's points, shifted for each subject and folded."""
        from scipy.stats import qmc

        rng = np.random.default_rng(seed)
        points = qmc.Sobol(width, seed=rng).random_base2(math.ceil(math.log2(n_draws)))
        shifted = (points.T[:, None] + rng.random((width, self.n_drawn, 1))) % 1
        return np.asarray(1 - np.abs(2 * shifted - 1))

    def _widened_normals(self, uniforms: Array) -> tuple[Array, Array]:
        """The steps of the effects, and by draw the log of their standard density over the widened one."""
        is_effect = self.slots.effects[: self.n_drawn, : len(uniforms), None] >= 0
        normal = special.ndtri(uniforms).swapaxes(0, 1) * is_effect
        log_ratios = is_effect * math.log(_WIDENING) - (_WIDENING**2 - 1) * normal**2 / 2
        return _WIDENING * normal, log_ratios.sum(axis=1)

    def scales(self, x: Array, distances: Array) -> Array:
        """(drawn subjects, draws or 1): 1 / sqrt(weight), given the observed rows."""
        if self.model.spec.tails.is_normal:
            return np.ones((self.n_drawn, 1))
        df = self.model.tails(x)[1][1]
        gammas = self._gammas(df)[self._size_of_subject]
        return np.asarray(np.sqrt((df + distances[: self.n_drawn, None]) / 2 / gammas))

    def at(self, x: Array, b: Array) -> Simulated | None:
        """With the curve linearised at the effects b. None if x is not admissible."""
        try:
            found = Simulated(self, Tangent(self.slots, x, b))
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.deviances).all() else None


class Simulated:
    """The draws at one x. Only `deviances` and `u` are in the model's order, and the rest in that of the slots."""

    def __init__(self, rows: CensoredRows, tangent: Tangent) -> None:
        slots = rows.slots
        self.rows = rows
        self.tangent = tangent
        self.drawn = slice(rows.n_drawn)
        n_censored = slots.censored.shape[1]
        centre = tangent.centre[self.drawn]
        rest = tangent.rest[self.drawn]
        self.scales = rows.scales(tangent.x, tangent.distances)
        lower, upper, counts = rows.limits
        limits = Limits(lower - centre[:, :n_censored], upper - centre[:, :n_censored], counts)
        self.of_rows = Steps(limits, rest[:, :n_censored, :n_censored], self.scales, rows.row_uniforms)
        self.steps = np.concatenate([self.of_rows.values, rows.effect_steps], axis=1)
        draws = centre[:, :, None] + rest[:, :, : self.steps.shape[1]] @ self.steps * self.scales[:, None]
        self.values = draws[:, :n_censored]
        self.effects = draws[:, n_censored:]  # spherical, or their means where they are not drawn

        log_weights = self.of_rows.log_probabilities.sum(axis=1) + rows.log_ratios
        if not rows.is_linear:
            # The errors' squared distance from the tangent is that of all variables, less the effects' own.
            self.curve = CurveDistances(tangent, self.values, self.effects)
            self.excess = self.curve.values + squares(self.effects) - tangent.distances[:, None]
            log_weights += (squares(self.steps) - self.excess / self.scales**2) / 2
        log_weights[np.isnan(log_weights)] = -math.inf  # the curve is undefined at such a draw
        totals = special.logsumexp(log_weights, axis=1, keepdims=True)
        self.shares = np.exp(log_weights - totals)  # (drawn subjects, draws), summing to 1
        deviances = tangent.log_dets + slots.n_observed * math.log(2 * math.pi) + self._mixture(tangent.x)[0]
        deviances[self.drawn] -= 2 * (totals[:, 0] - math.log(rows.n_draws))
        self.deviances = deviances[slots.rank]

    def _mixture(self, x: Array) -> Array:
        """The observed rows' part of the deviances, and its derivatives in their distances."""
        rows = self.rows
        return np.asarray(mixture_density(rows.model.tails(x)[1], self.tangent.distances, rows.slots.n_observed))

    @cached_property
    def u(self) -> Array:
        """The spherical effects' conditional means."""
        slots = self.rows.slots
        means = self.tangent.centre[:, slots.censored.shape[1] :].copy()
        means[self.drawn] = np.einsum("svm,sm->sv", np.nan_to_num(self.effects), self.shares)
        return unpadded(means, slots.effects)

    @cached_property
    def score(self) -> Array:
        """The deviance's gradient in x."""
        tangent = self.tangent
        n_censored = self.values.shape[1]
        score = np.zeros(len(tangent.x))
        by = tangent.no_derivatives()
        by.distances[:] = self._mixture(tangent.x)[1]
        if self.rows.is_linear:
            by_steps = np.zeros_like(self.steps)
            by_scales = np.zeros_like(self.shares)
        else:
            by_steps, by_scales = self._pull_weights(by, score)
        of_rows = self.of_rows.pull(by_steps[:, :n_censored], -2 * self.shares)
        by.centre[self.drawn, :n_censored] -= of_rows.shift
        by.rest[self.drawn, :n_censored, :n_censored] += of_rows.root
        if not self.rows.model.spec.tails.is_normal:
            self._pull_scales(by_scales + of_rows.scales, by, score)
        return score + tangent.pull(by)

    def _pull_weights(self, by: ByTangent, score: Array) -> tuple[Array, Array]:
        """Of a nonlinear curve. Adds to `by` and the `score`, and gives the derivatives in the steps and scales."""
        by_excess = self.shares / self.scales**2
        by_draws = self.curve.pull(by_excess, by, score)
        by_draws[:, self.values.shape[1] :] += 2 * by_excess[:, None] * self.effects
        by.distances[:] -= by_excess.sum(axis=1)
        by.centre[:] += by_draws.sum(axis=2)
        by.rest[:] += by_draws * self.scales[:, None] @ self.steps.swapaxes(1, 2)
        by_scaled_steps = self.tangent.rest.swapaxes(1, 2) @ by_draws
        by_steps = by_scaled_steps * self.scales[:, None] - 2 * self.shares[:, None] * self.steps
        by_scales = np.einsum("svm,svm->sm", by_scaled_steps, self.steps)
        by_scales -= 2 * by_excess * np.where(by_excess != 0, self.excess, 0) / self.scales
        return by_steps, by_scales

    def _pull_scales(self, by_scales: Array, by: ByTangent, score: Array) -> None:
        """To the distances, and to the degrees of freedom, on which the observed rows' part depends too."""
        rows = self.rows
        x = self.tangent.x
        distances = self.tangent.distances
        df = rows.model.tails(x)[1][1]
        by.distances[self.drawn] += (by_scales * self.scales).sum(axis=1) / (2 * (df + distances[self.drawn]))

        def through_tail(at: Array) -> float:
            return float(self._mixture(at)[0].sum() + np.vdot(by_scales, rows.scales(at, distances)))

        for place in tail_places(rows.model.space, {}):
            step = TAIL_STEP * np.eye(len(x))[place]
            score[place] += (through_tail(x + step) - through_tail(x - step)) / (2 * TAIL_STEP)
