"""The likelihood of censored rows whose errors go together: in time, between outcomes, or through a heavy tail.

With the curve linearised, a subject's responses and random effects are jointly normal or t. The observed rows then
have a density in closed form. The censored ones are drawn in turn, each within its limits and given those before, and
the mean product of those steps' probabilities is the probability of all together. That is the simulator of Geweke,
Hajivassiliou and Keane. For a curve that is nonlinear in its random effects these are drawn last, and each draw is
weighted by its true density over the linearised one, so the linearisation only sets the Monte Carlo error.

The uniforms are held still, which makes the result a smooth function of x.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmixed._kernels.mixtures import mixture_density
from nlmixed.core.by_draw import at_draws
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import UnsupportedError
from nlmixed.formula.expression import leaves

_MOST_CELLS = 30_000_000  # in one array over subjects, their rows and effects, and the draws or those rows again
_LEAST_DRAWS = 64
_WIDENING = 1.2  # of the effects' draws, since a curve that levels off gives them longer tails than its tangent does
_LEAST_UNIFORM = 1e-300


class Simulated(NamedTuple):
    deviances: Array  # by subject
    shares: Array  # (drawn subjects, draws): each draw's, summing to 1
    values: Array  # (drawn subjects, their censored rows, draws)
    u: Array  # the spherical effects' conditional means
    effects: Array  # (drawn subjects, their effects, draws): spherical, or their means where they are not drawn
    scales: Array  # (drawn subjects, draws or 1): 1 / sqrt(weight)


def _slots(owner: Index, chosen: Index, n_subjects: int) -> Index:
    """(subjects, most): the chosen elements of each subject, padded with -1. `owner` is sorted."""
    counts = np.bincount(owner[chosen], minlength=n_subjects)
    slots = np.full((n_subjects, counts.max(initial=0)), -1)
    slots[np.arange(slots.shape[1]) < counts[:, None]] = chosen
    return slots


def _padded(values: Array, slots: Index, filler: float = 0.0) -> Array:
    return np.concatenate([values, np.full((1, *values.shape[1:]), filler)])[slots]


def _squares(draws: Array) -> Array:
    """(subjects, draws): summed over the variables."""
    return np.einsum("svm,svm->sm", draws, draws)


class CensoredRows:
    """Each subject's variables stand in the order: observed rows, censored rows, effects.

    The likelihood of a linear curve needs no draws of the effects, nor of a subject with nothing censored. `draws_all`
    makes them all the same, and takes fewer than `n_draws` if memory asks for that.
    """

    def __init__(self, model: CompiledModel, n_draws: int, seed: int = 0, draws_all: bool = False) -> None:
        self.model = model
        rows = model.rows
        equations = model.equations
        grouping = rows.grouping
        n_subjects = grouping.n_subjects
        self.subject = grouping.subject_of_entry
        self.is_linear = not leaves(equations.effect_slopes, "effect")
        self.draws_effects = draws_all or not self.is_linear
        self.y = rows.values(equations.y)
        is_censored = rows.values(equations.is_censored) != 0
        self.observed = _slots(self.subject, np.flatnonzero(~is_censored), n_subjects)
        self.censored = _slots(self.subject, np.flatnonzero(is_censored), n_subjects)
        owner = np.repeat(np.arange(n_subjects), np.diff(rows.effect_start))
        self.effects = _slots(owner, np.arange(rows.n_effects), n_subjects)
        self.entries = np.hstack([self.observed, self.censored])
        self.n_observed = (self.observed >= 0).sum(axis=1)
        # Those with the most censored rows come first, so that each step takes a leading part of them.
        counts = (self.censored >= 0).sum(axis=1)
        order = np.argsort(-counts, kind="stable")
        self.drawn = order if self.draws_effects else order[counts[order] > 0]
        self.n_at_step = (self.censored >= 0).sum(axis=0)
        size = self.entries.shape[1] + self.effects.shape[1]
        while draws_all and n_draws > _LEAST_DRAWS and size * n_subjects * n_draws > _MOST_CELLS:
            n_draws //= 2
        if size * max(n_subjects * size, len(self.drawn) * n_draws) > _MOST_CELLS:
            raise UnsupportedError(
                f"With {n_subjects:,} subjects of up to {size:,} rows and effects, {n_draws:,} draws of the censored "
                "rows take too much memory. Use a smaller `n_draws`, or independent normal errors."
            )
        self.lower, self.upper = (
            _padded(end, self.censored[self.drawn]) for end in equations.ranges_of_censoring(rows)
        )
        self.uniforms = self._uniforms(n_draws, seed)
        self._effect_draws = self._widened_normals() if self.draws_effects else None
        self._gammas: dict[float, Array] = {}  # for the last degrees of freedom, which most differences leave alone

    def _uniforms(self, n_draws: int, seed: int) -> Array:
        """(1 + censored rows + effects, drawn subjects, draws): Sobol's points, shifted for each subject and folded."""
        from scipy.stats import qmc

        rng = np.random.default_rng(seed)
        width = 1 + self.censored.shape[1] + (self.effects.shape[1] if self.draws_effects else 0)
        points = qmc.Sobol(width, seed=rng).random_base2(math.ceil(math.log2(n_draws)))
        shifted = (points.T[:, None] + rng.random((width, len(self.drawn), 1))) % 1
        return np.asarray(1 - np.abs(2 * shifted - 1))

    def _widened_normals(self) -> tuple[Array, Array]:
        """The steps of the effects, and by draw the log of their standard density over the widened one."""
        is_effect = self.effects[self.drawn, :, None] >= 0
        normal = special.ndtri(self.uniforms[1 + self.censored.shape[1] :]).swapaxes(0, 1) * is_effect
        log_ratios = is_effect * math.log(_WIDENING) - (_WIDENING**2 - 1) * normal**2 / 2
        return _WIDENING * normal, log_ratios.sum(axis=1)

    def _loadings(self, x: Array, slopes: Array) -> Array:
        """(entries, a subject's effects): Z L."""
        model = self.model
        rows = model.rows
        loadings = np.zeros((rows.n, self.effects.shape[1]))
        if model.space.q:
            factor = model.space.factor(x)[model.strata_at(0)[self.subject]]
            places = rows.path - rows.effect_start[self.subject, None]
            np.put_along_axis(loadings, places, np.einsum("qn,nqr->nr", slopes, factor), axis=1)
        return loadings

    def _root(self, error_root: Array, loadings: Array) -> Array:
        """(subjects, variables, variables): the Cholesky factor of their covariance. Padding is standard normal."""
        n_subjects, n_effects = self.effects.shape
        of_rows = _padded(np.hstack([loadings, error_root]), self.entries)
        of_effects = np.broadcast_to(np.eye(n_effects, of_rows.shape[2]), (n_subjects, n_effects, of_rows.shape[2]))
        half = np.concatenate([of_rows, of_effects], axis=1)
        covariance = half @ half.swapaxes(1, 2)
        subjects, places = np.nonzero(self.entries < 0)
        covariance[subjects, places, places] = 1
        return np.linalg.cholesky(covariance)

    def _scales(self, x: Array, distances: Array) -> Array:
        """(drawn subjects, draws): 1 / sqrt(weight), given the observed rows."""
        if self.model.spec.tails.is_normal:
            return np.ones((len(self.drawn), 1))
        df = self.model.tails(x)[1][1]
        if df not in self._gammas:
            # One order of the draws serves every subject, since the other uniforms are shifted apart.
            sizes, which = np.unique(self.n_observed[self.drawn], return_inverse=True)
            self._gammas = {df: special.gammaincinv((df + sizes[:, None]) / 2, self.uniforms[0, :1])[which]}
        return np.asarray(np.sqrt((df + distances[self.drawn, None]) / 2 / self._gammas[df]))

    def _draw_censored(self, root: Array, centre: Array, scales: Array) -> tuple[Array, Array]:
        """The standard normal steps that put each row within its limits, and the log of their probability."""
        steps = np.zeros((*centre.shape, self.uniforms.shape[2]))
        log_weights = np.zeros(self.uniforms.shape[1:])
        for j, count in enumerate(self.n_at_step):
            so_far = (root[:count, j : j + 1, :j] @ steps[:count, :j])[:, 0]
            ends = [
                (end[:count, j, None] - centre[:count, j, None]) / scales[:count] for end in (self.lower, self.upper)
            ]
            lower, upper = ((end - so_far) / root[:count, j, j, None] for end in ends)
            is_mirrored = lower > -upper  # the lower tail keeps its digits
            below = special.ndtr(np.where(is_mirrored, -upper, lower))
            within = special.ndtr(np.where(is_mirrored, -lower, upper)) - below
            uniforms = np.where(is_mirrored, 1 - self.uniforms[1 + j, :count], self.uniforms[1 + j, :count])
            step = special.ndtri(np.maximum(below + uniforms * within, _LEAST_UNIFORM))
            steps[:count, j] = np.where(is_mirrored, -step, step)
            log_weights[:count] += np.log(within)
        return steps, log_weights

    def at(self, x: Array, b: Array) -> Simulated | None:
        """With the curve linearised at the effects b. None if x is not admissible."""
        model = self.model
        rows = model.rows
        equations = model.equations
        whitener = model.correlated.whitener(x, False)
        values = rows.evaluate([equations.mean(), equations.log_sd, *equations.effect_slopes], x, b)
        if not (whitener.is_valid and np.isfinite(values).all()):
            return None
        sd = np.exp(values[1])
        mean = values[0] - np.einsum("qn,nq->n", values[2:], b[rows.path]) if model.space.q else values[0]
        position = np.arange(rows.n) - rows.grouping.entry_starts[0][self.subject]
        loadings = self._loadings(x, values[2:])
        try:
            root = self._root(whitener.coloured(np.eye(position.max() + 1)[position]) * sd[:, None], loadings)
        except np.linalg.LinAlgError:
            return None

        first = self.observed.shape[1]
        n_censored = self.censored.shape[1]
        white = np.linalg.solve(root[:, :first, :first], _padded(self.y - mean, self.observed)[:, :, None])
        distances = np.square(white).sum(axis=(1, 2))
        deviances = 2 * np.log(np.einsum("sii->si", root)[:, :first]).sum(axis=1)
        deviances += self.n_observed * math.log(2 * math.pi)
        deviances += mixture_density(model.tails(x)[1], distances, self.n_observed)[0]
        centre = (root[:, first:, :first] @ white)[:, :, 0]
        centre[:, :n_censored] += _padded(mean, self.censored)

        rest = root[self.drawn, first:, first:]
        scales = self._scales(x, distances)
        steps, log_weights = self._draw_censored(rest, centre[self.drawn, :n_censored], scales)
        if self._effect_draws is not None:
            effect_steps, log_ratios = self._effect_draws
            steps = np.concatenate([steps, effect_steps], axis=1)
            log_weights += log_ratios
        draws = centre[self.drawn, :, None] + rest[:, :, : steps.shape[1]] @ steps * scales[:, None]
        if not self.is_linear:
            # The squared distance of all variables is the errors' from the tangent, plus the effects' own.
            whole = distances[self.drawn, None] + _squares(steps) * scales**2
            from_tangent = whole - _squares(draws[:, n_censored:])
            log_weights -= (self._from_curve(x, draws, sd)[self.drawn] - from_tangent) / scales**2 / 2
        log_weights[np.isnan(log_weights)] = -math.inf  # the curve is undefined at such a draw
        totals = special.logsumexp(log_weights, axis=1, keepdims=True)
        deviances[self.drawn] -= 2 * (totals[:, 0] - math.log(log_weights.shape[1]))
        if not np.isfinite(deviances).all():
            return None
        shares = np.exp(log_weights - totals)
        centre[self.drawn] = np.einsum("svm,sm->sv", np.nan_to_num(draws), shares)
        u = centre[:, n_censored:][self.effects >= 0]
        return Simulated(deviances, shares, draws[:, :n_censored], u, draws[:, n_censored:], scales)

    def in_order(self, slots: Index, draws: Array) -> Array:
        """From (drawn subjects, `slots`, draws) to a row for each entry or effect that the slots hold."""
        return np.nan_to_num(draws[np.argsort(self.drawn)][slots[np.sort(self.drawn)] >= 0])

    def _from_curve(self, x: Array, draws: Array, sd: Array) -> Array:
        """(subjects, draws): the errors' squared distance from the curve."""
        model = self.model
        rows = model.rows
        by_subject = draws[np.argsort(self.drawn)]
        n_censored = self.censored.shape[1]
        y = np.repeat(self.y[:, None], draws.shape[2], axis=1)
        y[self.censored[self.censored >= 0]] = by_subject[:, :n_censored][self.censored >= 0]
        u = by_subject[:, n_censored:]
        b = np.empty((rows.n_effects, draws.shape[2]))
        factor = model.space.factor(x)
        for level, (places, span) in enumerate(zip(rows.places, model.design.spans, strict=True)):
            b[places] = factor[model.strata_at(level), span, span] @ u[self.effects >= 0][places]
        curve = at_draws(rows, [model.equations.mean()], x, b)[0]
        y -= curve
        y /= sd[:, None]
        white = model.correlated.whitener(x, False).whitened(y)
        return np.add.reduceat(np.square(white, out=white), rows.grouping.entry_starts[0][:-1])
