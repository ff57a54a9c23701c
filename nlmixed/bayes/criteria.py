"""Each subject's marginal likelihood at the draws, and the criteria that compare models by it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmixed import limits
from nlmixed._kernels.integrate import Rule
from nlmixed.bayes.base import PosteriorBase
from nlmixed.core.labelled import subject_index
from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.estimation.integration import marginal
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.modes import SeveralModes

_POINTS = (3, 5, 7, 10, 15, 22, 32, 48)
_MOST_NODES = 3500  # in a grid
_RANDOM_NODES = 1000
_SUBJECT_ERROR = 0.02  # in the deviance, against the next finer grid
_TOTAL_ERROR = 0.05
_PROBES = 6  # draws at which the grids are compared
_MOST_GRID_EFFECTS = 2  # for which the finest grid beats importance sampling, even if no finer one confirms it
_MODE_TOLERANCE = 1e-3  # posterior sds of the effects: the mode only centres the nodes
_BUDGET = 400_000  # nodes times draws, past which the criteria use fewer draws
_SOLVER_COST = 30  # nodes of a curve in closed form that cost as much as one which solves differential equations
_ROUGH_NODES = 100
_CALIBRATIONS = 10  # draws at which those are set beside the rule, which leaves an error of about 0.1
_LEAST_DRAWS = 500  # with which the mean deviance is good to about 0.2


class Criteria(NamedTuple):
    mean_deviance: float
    central_deviance: float
    log_cpo: Array  # by subject
    method: str  # of integration, in words


class PosteriorCriteria(PosteriorBase):
    @cached_property
    def _joint(self) -> JointDensity:
        return JointDensity(self._compiled, {})

    @cached_property
    def _modes(self) -> SeveralModes | None:
        draws = self._run.draws
        with np.errstate(all="ignore"):
            return marginal.modes_of(self._joint, np.array(self._x[0, -1]), draws.u.mean(axis=(0, 1)))

    @property
    def _solves_equations(self) -> bool:
        return self._compiled.spec.timeline is not None

    @property
    def _solutions_by_node(self) -> int:
        """Separate heavy tails repeat a rule along their grid of weights, which only a solver makes too costly."""
        has_grid = marginal.grid_of(self._compiled) is not None
        return marginal.GRID_NODES if has_grid and self._solves_equations else 1

    def _integrals(self, points: Iterable[Array], rule: Rule) -> Iterator[marginal.Integral]:
        """Each search for the effects' modes starts from their posterior means, and from any other modes there."""
        start = self._run.draws.u.mean(axis=(0, 1))
        rule = marginal.at_modes(rule, self._modes)
        found = None
        for x in points:
            if found is None or not np.array_equal(found.x, x):
                with np.errstate(all="ignore"):
                    found = marginal.integral(self._joint, rule, np.array(x), start, False, _MODE_TOLERANCE)
            yield found

    @cached_property
    def _rule(self) -> tuple[Rule, str]:
        """The coarsest grid that the next finer one confirms at some draws. Importance sampling if none is."""
        compiled = self._compiled
        flat = self._x.reshape(-1, len(self._names))
        size = compiled.n_dimensions
        if marginal.is_exact(compiled):
            return marginal.quadrature_rule(compiled, 1), "in closed form"
        probes = flat[:: 1 + len(flat) // _PROBES]
        last: tuple[Rule, str] | None = None
        last_deviances = np.empty(0)
        most_nodes = _RANDOM_NODES if self._solves_equations else _MOST_NODES
        grids = [n for n in _POINTS if n**size * self._solutions_by_node <= most_nodes]
        for n in grids if len(grids) > 1 else ():
            rule = marginal.quadrature_rule(compiled, n)
            deviances = np.array([found.deviances for found in self._integrals(probes, rule)])
            if last is not None:
                gaps = deviances - last_deviances
                is_small = np.abs(gaps).mean(axis=0).max() < _SUBJECT_ERROR
                if is_small and np.abs(gaps.sum(axis=1)).mean() < _TOTAL_ERROR:
                    return last
            last = rule, f"by adaptive quadrature with {n} points"
            last_deviances = deviances
        if last is not None and size <= _MOST_GRID_EFFECTS:
            return last
        rule = marginal.importance_rule(compiled, _RANDOM_NODES, self.seed)
        error = np.mean([np.linalg.norm(found.errors) for found in self._integrals(probes, rule)])
        return rule, f"by importance sampling, with an error of {error:.1g} in the deviance"

    def log_likelihood(self) -> pd.DataFrame:
        """Each subject's log-likelihood, with its random effects integrated out, at each draw.

        Returns
        -------
        DataFrame
            A column for each subject, and the rows of `draws`.
        """
        flat = self._x.reshape(-1, len(self._names))
        subjects = subject_index(self._compiled)
        if len(flat) * len(subjects) > limits.DRAWS:
            raise ModelError(
                f"{len(flat):,} draws for each of {len(subjects):,} subjects are over the limit of {limits.DRAWS:,} "
                "numbers. Sample with fewer `draws`. The criteria, such as `lpml`, have no such limit."
            )
        values = np.empty((len(flat), len(subjects)))
        for row, found in zip(values, self._integrals(flat, self._rule[0]), strict=True):
            row[:] = -found.deviances / 2
        return pd.DataFrame(values, self.draws.index, subjects, copy=False)

    def _deviances(self, points: Array, rule: Rule) -> Iterator[Array]:
        """By subject, at each point. Where each of many nodes would solve differential equations, a few random nodes
        stand in for the rule. Their error changes little with x, so its mean at some of the points is taken out.
        """
        correction: Array | float = 0.0
        if self._solves_equations and (rule.has_grid or rule.count > 2 * _ROUGH_NODES):
            some = points[:: math.ceil(len(points) / _CALIBRATIONS)]
            rough = marginal.importance_rule(self._compiled, _ROUGH_NODES, self.seed, on_grid=False)
            pairs = zip(self._integrals(some, rule), self._integrals(some, rough), strict=True)
            correction = np.mean([fine.deviances - coarse.deviances for fine, coarse in pairs], axis=0)
            rule = rough
        for found in self._integrals(points, rule):
            yield found.deviances + correction

    @cached_property
    def _criteria(self) -> Criteria:
        rule, method = self._rule
        flat = self._x.reshape(-1, len(self._names))
        cost = rule.count * (_SOLVER_COST if self._solves_equations else 1)
        affordable = max(_BUDGET // cost, _LEAST_DRAWS)
        flat = flat[:: max(1, len(flat) // affordable)]
        total = 0.0
        inverses = np.full(self._compiled.rows.grouping.n_subjects, -math.inf)
        for deviances in self._deviances(flat, rule):
            total += float(deviances.sum())
            inverses = np.logaddexp(inverses, deviances / 2)
        try:
            central = next(self._integrals([self._centre()], rule)).deviance
        except ModelError:  # rounding has put a mean on an open end of its range
            central = math.nan
        central = central if central < math.inf else math.nan
        return Criteria(total / len(flat), central, math.log(len(flat)) - inverses, method)

    @property
    def p_dic(self) -> float:
        """The effective number of parameters: the mean deviance less the deviance at the posterior means."""
        return self._criteria.mean_deviance - self._criteria.central_deviance

    @property
    def dic(self) -> float:
        """The deviance information criterion: the mean deviance plus `p_dic`. Smaller is better."""
        return self._criteria.mean_deviance + self.p_dic

    @property
    def eaic(self) -> float:
        """The expected AIC: the mean deviance plus twice the number of parameters."""
        return self._criteria.mean_deviance + 2 * self.n_params

    @property
    def ebic(self) -> float:
        """The expected BIC. The penalty counts subjects, or observations where the data are one series."""
        n_subjects = self._compiled.rows.grouping.n_subjects
        return self._criteria.mean_deviance + self.n_params * math.log(n_subjects if n_subjects > 1 else self.nobs)

    @property
    def log_cpo(self) -> pd.Series:
        """The log density of each subject's responses given the other subjects, by the harmonic mean."""
        return pd.Series(self._criteria.log_cpo, subject_index(self._compiled), name="log_cpo", copy=True)

    @property
    def lpml(self) -> float:
        """The log pseudo-marginal likelihood: the sum of `log_cpo`. Larger is better."""
        return float(self._criteria.log_cpo.sum())
