"""The standard and the global two-stage methods (Davidian, section 9.4): fit each subject, then the population."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel, Supplied
from nlmixed.core.space import Array, CovarianceBlock, Held, ParameterSpace
from nlmixed.errors import DataError
from nlmixed.estimation import ending
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.ending import Ending, Stop
from nlmixed.estimation.estimate import Estimate, History, Likelihood, Settings
from nlmixed.estimation.integration import accuracy
from nlmixed.estimation.integration.marginal import default_points, marginal_log_likelihood
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.methods import penalised
from nlmixed.estimation.methods.individual import Individuals, PooledErrors
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart, error_axes
from nlmixed.estimation.starts.start import Start

_STS_NOTE = (
    "The sds of 'sts' include the error of each subject's own estimates, and so are too large. 'gts' removes it."
)
_LIKELIHOOD_NOTE = "The log-likelihood is that at the two-stage estimates, which do not maximise it."
_MOST_DIMENSIONS = 5  # for quadrature
_ROUGH_MODES = 1e-2  # in their standard deviations: they are only a start
_NEWTON_STEPS = 100
_PROGRESS = 0.9  # a round that does not bring the change down by this factor shows weights that swing
_FREE_ROUNDS = 3  # the step is halved for that only after so many rounds
_LEAST_SHARE = 0.1  # and down to this share
_NEARLY_SETTLED = 1e-4  # a change from which the Hessian is confirmed
_STEP = 1e-4  # of a central difference, in standard errors
_FEWEST_DEGREES = 0.5  # of freedom: none, but for rounding


class _FirstStage:
    """Alternates between the subjects' parameters and the errors'."""

    def __init__(self, start: Start, settings: Settings) -> None:
        model = start.solution.model
        self.settings = settings
        self.individuals = Individuals(model, start.x, settings.held)
        self.x = start.x
        modes = penalised.weighted_modes(model, start.x, start.u, start.solution.linear_model.fitted, _ROUGH_MODES)
        b = model.effects(start.x, start.u) if modes is None else modes.b  # shrunken, and so a safe start
        self.deviations = np.einsum("skq,sq->sk", self.individuals.b, b.reshape(-1, model.space.q))
        self.columns = self.individuals.columns(self.deviations)
        self.history: History = [(math.nan, start.x)]
        self.stop = Ending.OUT_OF_STEPS.stop(settings.maxiter)
        chart, minimum = self._alternate(error_axes(start.solution, settings.held))

        # Independent errors of x, each of one standard error; and the directions in which the deviance is flat.
        in_chart, flat = trust_region.inverse_curvature(np.nan_to_num(minimum.hessian))
        values, vectors = np.linalg.eigh(in_chart) if len(in_chart) else (np.empty(0), in_chart)
        jacobian = chart.jacobian(minimum.z)
        self.errors = jacobian @ vectors * np.sqrt(np.maximum(values, 0))
        self.flat = jacobian @ flat

    @property
    def fitted(self) -> Supplied:
        return self.individuals.fitted(self.columns)

    def _alternate(self, axes: Array) -> tuple[Chart, trust_region.Minimum[Any]]:
        """Gives the last fit of the errors' parameters."""
        individuals = self.individuals
        settings = self.settings
        is_restricted = settings.options.get("pooling", "reml") == "reml"
        hessian = None
        share = 1.0
        before = math.inf
        for count in range(settings.maxiter):
            move = individuals.fit(self.x, self.deviations, self.fitted) - self.deviations
            information = individuals.whitened_grams(self.x, self.columns, self.fitted)[0][:, :-1, :-1]
            change = float(np.einsum("si,sij,sj->", move, information, move))
            if change > _PROGRESS * before and count >= _FREE_ROUNDS and share > _LEAST_SHARE:
                share /= 2
            self.deviations = self.deviations + share * move
            self.columns = individuals.columns(self.deviations)
            chart = Chart(individuals.model.space, self.x, settings.held, axes)
            errors = PooledErrors(individuals, chart, self.columns, is_restricted)
            confirm = change < _NEARLY_SETTLED
            minimum = trust_region.minimise(errors, chart.size, _NEWTON_STEPS, settings.tol, None, hessian, confirm)
            self.x = minimum.point.x
            self.history.append((math.nan, self.x))
            settings.tick()
            if change + minimum.fall < settings.tol * len(self.deviations):
                self.stop = ending.CONVERGED if minimum.converged else Ending.STALLED.stop()
                break
            hessian = minimum.hessian
            before = change
        return chart, minimum

    def linear_model(self, nesting: Nesting) -> LinearModel:
        """Each curve linearised at its subject's own estimates. Its residuals are orthogonal to the derivatives
        there, so with the errors' parameters held this likelihood is that of Davidian's (9.69), times a constant.
        """
        individuals = self.individuals
        subject = nesting.model.rows.grouping.subject_of_entry
        maps = np.concatenate([individuals.b, individuals.a, self.deviations[..., None]], axis=2)
        columns: Any = sum(self.columns[:, j, None] * maps[subject, j] for j in range(individuals.k))
        columns[:, -1] += self.columns[:, -1]
        return LinearModel.of(nesting, np.ascontiguousarray(columns), self.fitted)


def fit(start: Start, settings: Settings) -> Estimate:
    model = start.solution.model
    first = _FirstStage(start, settings)
    solution = first.linear_model(start.solution.nesting).solve(first.x)
    if solution is None:
        raise diagnosis.not_finite(model, first.x, None)
    if settings.traits.is_global:
        solution, covariance, flat, stop = _global(first, solution, settings)
        x = solution.best()
    else:
        x, covariance = _standard(first, model, settings)
        flat = first.flat
        stop = ending.CONVERGED
    u = penalised.conditional_modes(model, x)
    if u is None:
        raise diagnosis.not_finite(model, x, None)
    likelihood, llfobs, llf_error = _likelihood(model, x, u)
    llf = float(llfobs.sum())
    estimate = Estimate(
        x=x,
        u=u,
        llf=llf,
        likelihood=likelihood.text(),
        covariance=covariance,
        method=settings.method,
        reml=False,
        held=settings.held,
        history=[*first.history, (llf, x)],
        llfobs=llfobs,
        llf_error=llf_error,
        fixed_sandwich=_sandwich(first, x, settings.traits.is_global),
        notes=[_LIKELIHOOD_NOTE] if settings.traits.is_global else [_STS_NOTE, _LIKELIHOOD_NOTE],
    )
    return diagnosis.examined(estimate.ended(stop if first.stop.converged else first.stop), solution, flat)


def _sandwich(first: _FirstStage, x: Array, is_global: bool) -> Array:
    """Of the estimating equations sum A' W r = 0, with the W of (9.64) or the identity, and the factor m / (m - 1)."""
    individuals = first.individuals
    model = individuals.model
    a = individuals.a
    free = individuals.free
    weighted: Any = a
    if is_global:
        precision = individuals.whitened_grams(first.x, first.columns, first.fitted)[0][:, :-1, :-1]
        spread = individuals.b @ model.space.factor(x)[model.strata_at(0)]
        # W = (C + B D B')^-1, with no inverse of the precision C^-1
        weighted = np.linalg.solve(
            np.eye(individuals.k) + precision @ spread @ spread.transpose(0, 2, 1), precision @ a
        )
    residuals = first.deviations - a @ (x - first.x)[free]
    bread = np.einsum("skp,skq->pq", weighted, a)
    scale = 1 / np.sqrt(bread.diagonal())
    terms = np.einsum("skp,sk->sp", weighted, residuals)
    influence = terms * scale @ np.linalg.pinv(bread * np.outer(scale, scale)) * scale
    covariance = np.zeros((model.space.n_fixed,) * 2)
    covariance[np.ix_(free, free)] = influence.T @ influence * len(a) / max(len(a) - 1, 1)
    return covariance


def _likelihood(model: CompiledModel, x: Array, u: Array) -> tuple[Likelihood, Array, float]:
    """How it was found, its terms by subject, and its error."""
    if model.equations.is_linear_in_effects:
        return Likelihood.EXACT, marginal_log_likelihood(model, x, u, "laplace")[0], 0.0
    if model.space.q > _MOST_DIMENSIONS:
        terms, errors = marginal_log_likelihood(model, x, u, seed=0)
        return Likelihood.IMPORTANCE, terms, float(np.linalg.norm(errors))
    terms = marginal_log_likelihood(model, x, u)[0]
    return Likelihood.QUADRATURE, terms, accuracy.rule_error(model, x, u, float(terms.sum()), default_points(model))


def _global(first: _FirstStage, solution: Solution, settings: Settings) -> tuple[Solution, Array, Array, Stop]:
    """Maximises (9.63). The first stage's errors pass into D's, as D is what they leave of the estimates' spread."""
    space = solution.model.space
    errors = range(space.theta.stop, space.size)
    held = settings.held | dict(zip(errors, space.natural(first.x)[errors], strict=True))
    maximum = newton.maximise(solution, newton.variance_chart(solution, held), 2 * _NEWTON_STEPS, settings.tol)
    covariance, flat = maximum.covariance()
    solution = maximum.solution
    passed = first.errors.copy()
    for error in passed.T:
        ahead, behind = (solution.linear_model.solve(solution.x + h * error) for h in (_STEP, -_STEP))
        if ahead and behind:
            error -= covariance @ (ahead.gradient(False) - behind.gradient(False)) / (4 * _STEP)
    stop = ending.CONVERGED if maximum.converged else Ending.STALLED.stop()
    return solution, covariance + passed @ passed.T, np.hstack([flat, first.flat]), stop


def _standard(first: _FirstStage, model: CompiledModel, settings: Settings) -> tuple[Array, Array]:
    """Least squares on the subjects' estimates, and the covariance of what it leaves, with normal-theory errors."""
    individuals = first.individuals
    space = model.space
    x = first.x.copy()
    a = individuals.a
    free = individuals.free
    m = len(first.deviations)
    rank = np.linalg.matrix_rank(individuals.b)
    individuals.refuse(rank < space.q, "has no estimate of each random effect, which 'sts' needs")
    weights = np.linalg.pinv(a.reshape(m * individuals.k, -1)).reshape(len(free), m, individuals.k)
    change = np.einsum("psk,sk->p", weights, first.deviations)
    x[free] += change
    residuals = first.deviations - a @ change
    left = m - np.einsum("skp,psk->k", a, weights)  # each parameter's residual degrees of freedom
    if left.min() < _FEWEST_DEGREES:
        raise DataError(f"The {m} subjects are too few for 'sts' with these covariates. Use fewer terms.")
    stratum = model.strata_at(0)
    covariance = first.errors @ first.errors.T
    for s in np.unique(stratum):
        weighted = weights[:, stratum == s]
        scaled = residuals[stratum == s] * np.sqrt(m / left)
        spread = scaled.T @ scaled / len(scaled)
        covariance[np.ix_(free, free)] += np.einsum("psk,qsk->pq", weighted @ spread, weighted)

    effects = np.einsum("sqk,sk->sq", np.linalg.pinv(individuals.b), residuals)
    for block in space.covariances:
        of_block = effects[np.isin(stratum, block.strata), block.span]
        df = len(of_block) * (m - 1) / m
        sample = of_block.T @ of_block / df
        estimated = partial(_with_matrix, space, x, block, settings.held)
        for move in _wishart_errors(triangle(of_block) / math.sqrt(df), df):
            error = (estimated(sample + _STEP * move) - estimated(sample - _STEP * move)) / (2 * _STEP)
            covariance += np.outer(error, error)
        x = estimated(sample)
    return x, covariance


def _with_matrix(space: ParameterSpace, x: Array, block: CovarianceBlock, held: Held, matrix: Array) -> Array:
    """x with the block as near to the matrix as its pattern and the held values allow."""
    x = x.copy()
    x[block.where] = block.pattern._project(matrix)
    return space.impose(x, held)


def _wishart_errors(root: Array, df: float) -> Iterator[Array]:
    """Independent errors of the sample covariance R' R, each of one standard error."""
    for i, j in zip(*np.tril_indices(root.shape[1]), strict=True):
        product = np.outer(root[i], root[j]) / math.sqrt(2 * df if i == j else df)
        yield product + product.T
