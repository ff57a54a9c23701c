"""Draws of the censored responses from their distribution given all responses, with the parameters taken as known."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.prediction.conditional import ConditionalSample, can_be_drawn
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.laws import Law, law_terms
from nlmixed.prediction.layout import repeatedly
from nlmixed.prediction.level_chain import chain_draws

_MOST_CELLS = 20_000_000  # censored entries times draws
_LEAST_DRAWS = 500  # whatever the memory
_BATCH_CELLS = 500_000
_LEAST_EFFECTIVE = 0.02  # of the draws: an importance sample that is worth fewer gives way to a chain
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, less their whole parts, cover (0, 1) evenly in every run of them


class Imputed(NamedTuple):
    """Draws and their shares, as (censored entries, draws)."""

    values: Array
    shares: Array

    def mean(self) -> Array:
        return np.asarray((self.values * self.shares).sum(axis=1))

    def sd(self) -> Array:
        return np.sqrt(((self.values - self.mean()[:, None]) ** 2 * self.shares).sum(axis=1))

    def quantiles(self, probabilities: Iterable[float]) -> Iterator[Array]:
        order = np.argsort(self.values, axis=1)
        reached = np.take_along_axis(self.shares, order, axis=1).cumsum(axis=1)
        entries = np.arange(len(order))
        for probability in probabilities:
            yield self.values[entries, order[entries, (reached[:, :-1] < probability).sum(axis=1)]]


def imputed(evidence: Evidence, n_draws: int, seed: int) -> Imputed:
    """Fewer draws are taken where so many would not fit in memory."""
    model = evidence.model
    is_censored = model.rows.values(model.equations.is_censored) != 0
    if model.equations.is_jointly_censored:
        from nlmixed.prediction.joint_censoring import sample_of

        sample = sample_of(model, evidence.x, evidence.b, n_draws, seed)
        return Imputed(sample.values, sample.shares[model.rows.grouping.subject_of_entry[is_censored]])
    n_draws = min(n_draws, max(_MOST_CELLS // is_censored.sum(), _LEAST_DRAWS))
    terms = law_terms(model)
    batches = (evidence.values_at(terms, u).swapaxes(1, 2) for u in _effect_draws(evidence, n_draws, seed))
    return _within_limits(model, batches, n_draws, np.random.default_rng(seed))


def _effect_draws(evidence: Evidence, n_draws: int, seed: int) -> Iterator[Array]:
    """The spherical effects as (draws, effects), for each of the `_batches`."""
    batches = _batches(evidence.model, n_draws)
    if not evidence.model.space.q:
        return (np.empty((len(batch), 0)) for batch in batches)
    if can_be_drawn(evidence):
        sample = ConditionalSample(evidence, n_draws, seed)
        if sample.effective_sizes.min() > _LEAST_EFFECTIVE * n_draws:
            return (sample.draws((batch + 0.5) / n_draws) for batch in batches)
    chain = chain_draws(evidence, np.random.default_rng([seed, 1]))
    return (np.array(list(islice(chain, len(batch)))) for batch in batches)


def _batches(model: CompiledModel, n_draws: int) -> list[Index]:
    """The draws' numbers."""
    return np.array_split(np.arange(n_draws), min(math.ceil(n_draws * model.rows.n / _BATCH_CELLS), n_draws))


def given_effects(
    model: CompiledModel, points: Iterator[tuple[Array, Array]], n_draws: int, rng: np.random.Generator
) -> Imputed:
    """One value for each of the `points`, which are draws of x and of the spherical effects. Errors are independent."""
    at = repeatedly(model.rows, law_terms(model))

    def next_terms(count: int) -> Array:
        return np.stack([at(x, model.effects(x, u)) for x, u in islice(points, count)], axis=1)

    return _within_limits(model, (next_terms(len(batch)) for batch in _batches(model, n_draws)), n_draws, rng)


def _within_limits(model: CompiledModel, batches: Iterable[Array], n_draws: int, rng: np.random.Generator) -> Imputed:
    """From the values of `law_terms` as (terms, draws, entries), for each of the `_batches`."""
    rows = model.rows
    is_censored = rows.values(model.equations.is_censored) != 0
    lower, upper = model.equations.ranges_of_censoring(rows)
    uniforms = (rng.random() + _GOLDEN * np.arange(n_draws)) % 1
    values = np.empty((is_censored.sum(), n_draws))
    for numbers, terms in zip(_batches(model, n_draws), batches, strict=True):
        for k in np.unique(rows.outcome[is_censored]):
            entries = is_censored & (rows.outcome == k)
            law = Law(model, rows, k, terms, entries)
            drawn = law.draw_between(lower[entries], upper[entries], uniforms[numbers, None])
            values[np.ix_(entries[is_censored], numbers)] = drawn.T
    return Imputed(values, np.broadcast_to(1 / n_draws, values.shape))
