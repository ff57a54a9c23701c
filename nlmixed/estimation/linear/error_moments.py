"""The errors' second moments given the data, Omega = E[e e'], and the part of EM's Q function that they give.

Omega is e e' + Z Var(b | y) Z'. Errors are correlated only within a leaf, so within each it is F F', where F has a row
for each entry and 1 + q columns. Then tr(R^-1 Omega) is the sum of the squares of the whitened F.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes
from nlmixed.estimation.linear.linear_model import LinearModel, Solution, log_sds


def whitened(linear_model: LinearModel, x: Array, columns: Array) -> Array:
    """So that the errors at x are independent, with a variance of 1."""
    model = linear_model.model
    scaled = columns * np.exp(-log_sds(model, x, linear_model.fitted))[:, None]
    return np.asarray(model.correlated.whitener(x).whitened(scaled))


class ErrorMoments:
    """At a solution that is not profiled, with the fixed effects moved by its `step`."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.linear_model = solution.linear_model
        self.model = solution.model

    @staticmethod
    def has_closed_form(model: CompiledModel) -> bool:
        """Whether `best_outcome_covariance` applies: R is Sigma x C, or else the outcomes are independent."""
        n_outcomes = len(model.spec.outcomes)
        if not len(model.space.sigmas) == len(model.equations.sigma_of) == n_outcomes:
            return False
        return not model.correlation.outcome_pairs or changes(model.rows.visit).sum() * n_outcomes == model.rows.n

    @cached_property
    def _slopes(self) -> Array:
        """Z L, with the outermost level first."""
        model = self.model
        q = model.space.q
        factor = model.space.factor(self.solution.x)
        inner_first = [k for span in reversed(model.design.spans) for k in range(span.start, span.stop)]
        z = self.linear_model.columns[:, :q]
        if model.stratum is None:
            return np.asarray(z @ factor[0, inner_first])
        stratum = model.stratum[model.rows.grouping.subject_of_entry]
        return np.asarray(np.einsum("nd,nde->ne", z, factor[:, inner_first][stratum]))

    @cached_property
    def effects_part(self) -> Array:
        """Z E[b], by entry."""
        if not self.model.space.q:
            return np.zeros(self.model.rows.n)
        return np.asarray(np.einsum("nq,nq->n", self._slopes, self.solution.posterior.u[self.model.rows.path]))

    @cached_property
    def root(self) -> Array:
        """F."""
        model = self.model
        columns = self.linear_model.columns
        errors = columns[:, -1] - columns[:, model.space.q : -1] @ self.solution.step - self.effects_part
        if not model.space.q:
            return np.asarray(errors[:, None])
        roots = _effect_roots(model, whitened(self.linear_model, self.solution.x, self._slopes))
        by_entry = np.repeat(roots, model.rows.grouping.sizes(-1), axis=0)
        return np.column_stack([errors, np.einsum("nd,nde->ne", self._slopes, by_entry)])

    def deviance(self, x: Array) -> float:
        """log |R| + tr(R^-1 Omega), with the errors' parameters of x."""
        whitener = self.model.correlated.whitener(x, with_slopes=False)
        if not whitener.is_valid:
            return math.inf
        log_sd = log_sds(self.model, x, self.linear_model.fitted)
        white = whitener.whitened(self.root * np.exp(-log_sd)[:, None])
        total = float(whitener.total_log_det() + 2 * log_sd.sum() + np.vdot(white, white))
        return total if math.isfinite(total) else math.inf

    def best_outcome_covariance(self) -> Array:
        """x with the Sigma that minimises that: the mean over visits of the products of errors whitened by C alone."""
        model = self.model
        space = model.space
        pairs = model.correlation.outcome_pairs
        first = model.correlation.between.where.start
        x = space.impose(self.solution.x, {first + k: 0.0 for k in range(len(pairs))})
        x[space.sigmas] = 0
        white = whitened(self.linear_model, x, self.root)
        outcome = model.rows.outcome
        variances = np.bincount(outcome, np.einsum("nk,nk->n", white, white)) / np.bincount(outcome)
        x[space.sigmas] = np.log(variances) / 2
        correlations = {}
        for k, (i, j) in enumerate(pairs, first):
            mean = np.vdot(white[outcome == i], white[outcome == j]) / np.count_nonzero(outcome == i)
            correlations[k] = float(mean / math.sqrt(variances[i] * variances[j]))
        return space.impose(x, correlations)


def _effect_roots(model: CompiledModel, white: Array) -> Array:
    """(leaves, q, q): a factor of Var(u | y) for the effects along each leaf's path, from the whitened Z L.

    From the innermost level out, a group's effects given the outer ones are -gain outer + noise_root z.
    """
    grouping = model.rows.grouping
    spans = model.design.spans
    firsts = grouping.first_entries(-1)
    gram = np.stack([np.add.reduceat(white * column[:, None], firsts) for column in white.T], axis=1)
    stages = []
    for level, span in reversed(list(enumerate(spans))):
        outer = slice(span.start)
        lower = np.linalg.cholesky(gram[:, span, span] + np.eye(span.stop - span.start))
        noise_root = np.linalg.inv(lower).transpose(0, 2, 1)
        gain = noise_root @ noise_root.transpose(0, 2, 1) @ gram[:, span, outer]
        stages.append((level, noise_root, gain))
        if level:
            left = gram[:, outer, outer] - gram[:, outer, span] @ gain
            gram = np.add.reduceat(left, grouping.children(level - 1, level)[:-1])
    roots = np.zeros((grouping.n_leaves, model.space.q, model.space.q))
    for level, noise_root, gain in reversed(stages):
        span = spans[level]
        node = grouping.ancestors(level, len(spans) - 1)
        roots[:, span] = -gain[node] @ roots[:, : span.start]
        roots[:, span, span] = noise_root[node]
    return roots
