"""An importance sample that is fit for its job: adapted to each subject, and confirmed by a fresh one.

Where a subject's posterior is far from its envelope, a few draws take all the weight. Newton's method would then climb
the spikes that those draws make as they move, and the curvature there means nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from nlmixed import limits
from nlmixed._kernels.integrate import Rule
from nlmixed._kernels.streams import stream_states
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.estimation.estimate import Estimate
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import SeveralModes

_GOOD_SHARE = 0.3  # of effective draws, above which an envelope suits; a t envelope of a normal gives about 0.8
_WIDTHS = (1.5, 2.25)  # of the envelope, tried where it does not suit
_MOST_MULTIPLE = 8  # of the draws, for one subject
_FIRST_OWN_STREAM = 2  # 0 is the first sample's, and 1 the EM iterations'
_CONFIRMED = 0.25  # the squared distance, in standard errors, between two samples' maxima: half of one
_NOISE_ERRORS = 4  # Monte Carlo errors, by which their log-likelihoods may differ
_SAME_ERRORS = 1.25  # the ratio within which two samples' standard errors must lie


@dataclass(frozen=True)
class Design:
    """How each subject's draws are made. `serial` tells independent samples apart."""

    model: CompiledModel
    seed: int | None
    n_draws: int
    multiples: Index
    widths: Array
    serial: int = 0
    modes: SeveralModes | None = None  # which share a subject's draws

    @classmethod
    def plain(cls, model: CompiledModel, seed: int | None, n_draws: int) -> Design:
        n = model.rows.grouping.n_subjects
        return cls(model, seed, n_draws, np.ones(n, np.intp), np.ones(n))

    def fresh(self) -> Design:
        return replace(self, serial=self.serial + 1)

    def enlarged(self, factor: int) -> Design:
        """With draws that neither this sample, its adapted form nor their check has had."""
        return replace(self, n_draws=min(factor * self.n_draws, limits.QUADRATURE_NODES), serial=self.serial + 3)

    def rule(self, n_draws: int | None = None) -> Rule:
        """With `n_draws`, that of the first so many."""
        n_draws = n_draws or self.n_draws
        counts = np.minimum(self.multiples * (n_draws + n_draws % 2), limits.QUADRATURE_NODES)
        stream = _FIRST_OWN_STREAM + self.serial if self.serial else 0
        states = stream_states(len(counts), self.seed, stream)
        rule = Rule(counts.max(), states=states, counts=counts, widths=self.widths, grid=marginal.grid_of(self.model))
        return marginal.at_modes(rule, self.modes)


def adapted(design: Design, joint: JointDensity, x: Array, u: Array) -> Design:
    """Each subject gets the width with the most effective draws, and more draws if those are still few."""
    plain = replace(Design.plain(design.model, design.seed, design.n_draws), serial=design.serial, modes=design.modes)

    def shares(width: float) -> Array:
        rule = replace(plain, widths=plain.widths * width).rule()
        return np.nan_to_num(marginal.integral(joint, rule, x, u, False).effective_shares, posinf=0)

    best = shares(1.0)
    widths = plain.widths
    is_poor = best < _GOOD_SHARE
    if not is_poor.any():
        return plain
    for width in _WIDTHS:
        wider = shares(width)
        widths = np.where(is_poor & (wider > best), width, widths)
        best = np.where(is_poor, np.maximum(best, wider), best)
    multiples = np.ceil(_GOOD_SHARE / np.maximum(best, _GOOD_SHARE / _MOST_MULTIPLE)).astype(np.intp)
    return replace(design, multiples=multiples, widths=widths).fresh()  # these draws were chosen for looking good


def is_confirmed(estimate: Estimate, other: marginal.Integral) -> bool:
    """Whether another rule's integral at the estimate has about the same maximum, and the same likelihood there."""
    if other.deviance == math.inf:
        return False
    score = np.where(np.isin(np.arange(len(estimate.x)), estimate.boundary), 0, other.score) / 2
    noise = math.hypot(estimate.llf_error, other.error)
    is_level = abs(estimate.llf + other.deviance / 2) < _NOISE_ERRORS * noise + _CONFIRMED / 2
    return bool(is_level and score @ np.nan_to_num(estimate.covariance) @ score < _CONFIRMED)


def have_same_errors(model: CompiledModel, estimate: Estimate, other: Array) -> bool:
    """Whether another covariance has about the estimate's standard errors."""
    is_compared = estimate.covariance.diagonal() > 0
    if estimate.boundary:  # the variances' own errors then mean little
        is_compared[model.space.n_fixed :] = False
    ratios = np.sqrt(estimate.covariance.diagonal()[is_compared] / other.diagonal()[is_compared])
    return bool(np.all((ratios < _SAME_ERRORS) & (ratios > 1 / _SAME_ERRORS)))
