"""The random effects' true distribution given the observed rows, as an importance sample.

The linearised model proposes, and each proposal is weighted by the exact density. So a distribution that is skewed or
has heavy tails is drawn as it is. All subjects share one set of Sobol's points, and so a subject's draws depend on its
own rows alone: not on its label, nor on which others are there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.core.unfolded import kernel_effects
from nlmixed.core.variants import members, with_subjects
from nlmixed.prediction import skewed
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.kriging import Forecast
from nlmixed.prediction.layout import effect_paths, subject_of_effect
from nlmixed.prediction.targets import Target, take_or

MOST_EFFECTS = 40  # of a subject: with more, a few proposals would take all the weight
_DRAWS_PER_PROPOSAL = 4  # each proposal is used with several values of a draw's other uniforms
_USUAL_PROPOSALS = 1024  # however few the draws: with 256 a 95% band of sparse data covers 94%
_LEAST_PROPOSALS = 256  # whatever the memory
_MOST_CELLS = 10_000_000  # proposals times effects, past which there are fewer proposals
_PILOT_SHARE = 4  # the pilot has this many times fewer
_PRIOR_SHARE = 8  # and so many times fewer are added that ignore the data, to bound the weights
_PRIOR_DF = 3  # of the proposals that ignore the data, whose tails must outlast those of the effects' distribution
_SHRINKAGE = 5  # effective proposals for each effect, at which a pilot's moments count as much as the linearised ones
_LEAST_EFFECTIVE = 0.04  # of the proposals: with a smaller share a subject keeps the linearised model's draws
_LEAST_UNIFORM = 1e-12  # a uniform of 0 would give an infinite draw


def has_closed_form(model: CompiledModel) -> bool:
    """Whether the effects' conditional distribution is the normal or scale mixture that `Evidence` describes."""
    tails = model.spec.tails
    return model.equations.is_linear_in_effects and (tails.is_normal or tails.is_shared and not tails.is_skewed)


def can_be_drawn(evidence: Evidence) -> bool:
    """Whether the rows fall into subjects, each with a joint density of its rows and not too many effects."""
    model = evidence.model
    if model.is_crossed or model.spec.lack_of_distribution or model.equations.is_jointly_censored:
        return False
    has_exact_draws = model.space.skew is not None and kernel_effects(model).is_normal
    return has_exact_draws or 0 < evidence.rows.layout.most_effects <= MOST_EFFECTS


class _Envelope(NamedTuple):
    """A t distribution for each subject. Arrays are padded to the most effects, with a root of 1 there."""

    centre: Array  # (subjects, effects)
    root: Array  # (subjects, effects, effects), lower triangular
    df: float

    def points(self, normal: Array, uniform: Array) -> Array:
        """(proposals, subjects, effects)"""
        stretch = np.sqrt(self.df / 2 / special.gammaincinv(self.df / 2, uniform))
        return self.centre + np.tensordot(normal * stretch[:, None], self.root, (1, 2))

    def log_density(self, points: Array, sizes: Array) -> Array:
        """(proposals, subjects), less a constant that all envelopes share. Padding in the points must be 0."""
        white = (points - self.centre).swapaxes(0, 1) @ np.linalg.inv(self.root).swapaxes(1, 2)
        squares = np.einsum("sme,sme->ms", white, white)
        log_det = np.log(np.einsum("see->se", self.root)).sum(axis=1)
        shape = (self.df + sizes) / 2
        constant = special.gammaln(shape) - special.gammaln(self.df / 2) - sizes / 2 * math.log(self.df)
        return np.asarray(constant - log_det - shape * np.log1p(squares / self.df))


class ConditionalSample:
    """Of an evidence's spherical effects at its x. `n_draws` says about how many draws will be taken from it."""

    def __init__(self, evidence: Evidence, n_draws: int, seed: int) -> None:
        model = evidence.model
        rows = evidence.rows
        self._rows = rows
        self._owner = subject_of_effect(rows)
        if model.space.skew:  # these draws have equal weights
            self._u = skewed.conditional_draws(model, evidence.x, evidence.u, evidence.rough, n_draws, seed)
            self._cumulative = np.ones((len(self._u), rows.grouping.n_subjects)).cumsum(axis=0)
            self.effective_sizes = self._cumulative[-1]
            return
        self._evidence = evidence
        self._rng = np.random.default_rng([seed, 1])
        self._sizes = evidence.sizes[1]
        width = min(max(rows.layout.most_effects, model.rows.layout.most_effects), MOST_EFFECTS)
        self._is_effect = np.arange(width) < self._sizes[:, None]
        wanted = min(max(n_draws // _DRAWS_PER_PROPOSAL, _USUAL_PROPOSALS), _MOST_CELLS // self._is_effect.size)
        count = 2 ** int(math.log2(max(wanted, _LEAST_PROPOSALS)))

        linearised = self._linearised(evidence)
        unit = np.broadcast_to(np.eye(width), linearised.root.shape)
        prior = _Envelope(np.zeros(self._is_effect.shape), unit, _PRIOR_DF)
        pilot = count // _PILOT_SHARE
        adapted = self._adapted(linearised, *self._weighted([(linearised, pilot), (prior, pilot // _PILOT_SHARE)]))
        prior_count = count // _PRIOR_SHARE
        points, shares = self._weighted([(adapted, count // 2), (linearised, count // 2), (prior, prior_count)])
        self.effective_sizes = _effective_sizes(shares)
        if (is_poor := self.effective_sizes < _LEAST_EFFECTIVE * count).any():
            normal = special.ndtri(self._uniforms(2 * count)[: len(points), 1:])
            points[:, is_poor] = linearised.centre[is_poor] + np.tensordot(normal, linearised.root[is_poor], (1, 2))
            shares[:, is_poor] = 1 / len(points)
        # In order of the first effect, so that evenly spaced places among the draws spread evenly over the effects.
        order = np.argsort(points[:, :, 0], axis=0, kind="stable")
        self._u = np.take_along_axis(points, order[:, :, None], axis=0)[:, self._is_effect]
        self._cumulative = np.take_along_axis(shares, order, axis=0).cumsum(axis=0)

    def draws(self, places: Array) -> Array:
        """(places, effects): the spherical effects at these places in (0, 1). Evenly spread ones give equal weights."""
        count, n_subjects = self._cumulative.shape
        subjects = np.arange(n_subjects)
        ladder = (self._cumulative / self._cumulative[-1] + subjects).T.ravel()
        picks = np.searchsorted(ladder, places[:, None] + subjects) - count * subjects
        return np.take_along_axis(self._u, picks[:, self._owner], axis=0)

    def _linearised(self, evidence: Evidence) -> _Envelope:
        first = self._rows.effect_start[self._owner]
        place = np.arange(self._rows.n_effects) - first
        width = self._is_effect.shape[1]
        root = np.eye(width) * ~self._is_effect[:, :, None]
        loadings = evidence.spread.spherical_noise * np.sqrt(evidence.inflation())[self._owner, None]
        for loading, seen in zip(loadings.T, effect_paths(self._rows).T, strict=True):
            root[self._owner, place, seen - first] += loading
        centre = np.zeros(self._is_effect.shape)
        centre[self._is_effect] = evidence.u
        return _Envelope(centre, np.linalg.cholesky(root @ root.swapaxes(1, 2)), _PRIOR_DF + width)

    def _adapted(self, linearised: _Envelope, points: Array, shares: Array) -> _Envelope:
        """With the moments of a pilot sample, as far as its effective size bears them out."""
        effective = _effective_sizes(shares)
        trust = effective / (effective + _SHRINKAGE * self._sizes)
        mean = np.einsum("ms,mse->se", shares, points)
        gaps = ((points - mean) * np.sqrt(shares)[:, :, None]).swapaxes(0, 1)
        padding = np.eye(len(mean.T)) * ~self._is_effect[:, :, None]
        covariance = linearised.root @ linearised.root.swapaxes(1, 2)
        covariance += trust[:, None, None] * (gaps.swapaxes(1, 2) @ gaps + padding - covariance)
        centre = linearised.centre + trust[:, None] * (mean - linearised.centre)
        return linearised._replace(centre=centre, root=np.asarray(np.linalg.cholesky(covariance), float))

    def _uniforms(self, count: int) -> Array:
        """(count, 1 + effects): for the stretch of a t distribution, and then for the effects."""
        from scipy.stats import qmc

        sobol = qmc.Sobol(1 + self._is_effect.shape[1], seed=self._rng)
        return np.asarray(sobol.random_base2(int(math.log2(count))).clip(_LEAST_UNIFORM))

    def _weighted(self, mixture: Sequence[tuple[_Envelope, int]]) -> tuple[Array, Array]:
        """So many points from each envelope, and their shares (proposals, subjects) under the whole mixture."""
        parts = []
        for envelope, count in mixture:
            uniforms = self._uniforms(count)
            parts.append(envelope.points(special.ndtri(uniforms[:, 1:]), uniforms[:, 0]))
        points = np.concatenate(parts)
        points *= self._is_effect
        proposed = np.full(points.shape[:2], -math.inf)
        for envelope, count in mixture:
            proposed = np.logaddexp(proposed, math.log(count) + envelope.log_density(points, self._sizes))
        values = self._evidence.deviances_at(points[:, self._is_effect]).T
        log_weights = np.where(np.isfinite(values), -values / 2 - proposed, -math.inf)
        with np.errstate(invalid="ignore"):
            return points, np.nan_to_num(special.softmax(log_weights, axis=0))


def _effective_sizes(shares: Array) -> Array:
    """By subject. It is 0 where no proposal has a density."""
    squares = np.square(shares).sum(axis=0)
    return np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)


def narrowed(evidence: Evidence, target: Target) -> tuple[Evidence, Target]:
    """Without the known subjects that the target has no rows of. It must have one."""
    model = evidence.model
    known = evidence.rows
    grouping = known.grouping
    chosen = np.unique(target.subjects[target.subjects >= 0])
    if len(chosen) == grouping.n_subjects:
        return evidence, target
    whole = model.with_data(model.design.with_rows(known), model.equations, evidence.over, model.strata_of(known))
    over = with_subjects(whole, chosen).correlated
    nodes = []
    for level, old_nodes in enumerate(target.nodes):
        is_kept = np.isin(grouping.ancestors(0, level), chosen)
        nodes.append(take_or(np.cumsum(is_kept) - 1, old_nodes, -1))
    target = replace(target, known=over.rows, nodes=nodes)
    if isinstance(target, Forecast):
        target = replace(target, over=over)
    return Evidence(model, evidence.x, evidence.u[members(known.effect_start, chosen)], over), target
