"""A posterior's random effects, residuals and outlying subjects: the methods of a fit, averaged over the draws."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.bayes.base import PosteriorBase
from nlmixed.core.labelled import effects_frame, subject_index
from nlmixed.core.space import Array
from nlmixed.errors import require_alpha
from nlmixed.estimation.integration.modes import find_modes
from nlmixed.prediction.evidence import Evidence, conditional_modes
from nlmixed.prediction.weights import Weights
from nlmixed.results.diagnostics import DiagnosticMethods, moments_in

_STATES = 1000  # evenly spaced draws: a mean's Monte Carlo error is then about a thirtieth of its posterior sd
_STATES_AT_MODES = 400  # each costs a search, but varies only with the parameters
_MODE_TOLERANCE = 1e-4  # posterior sds of the effects


class DrawnEvidence(Evidence):
    """At one draw, whose effects are known and not to be integrated out."""

    @cached_property
    def weights(self) -> Weights:
        if not self.model.spec.tails.is_heavy:
            return Weights.prior(self.model, self.x, self.rows.grouping.n_subjects)
        return self.weights_given_effects(self.distances)


class PosteriorEffects(PosteriorBase, DiagnosticMethods):
    @cached_property
    def _subject_index(self) -> pd.Index:
        return subject_index(self._compiled)

    def _states(self, count: int | None = None) -> Iterator[Evidence]:
        for x, u in self._joint_draws(count or min(self._n_joint_draws, _STATES)):
            yield DrawnEvidence(self._compiled, x, u)

    def _states_at_modes(self) -> Iterable[Evidence]:
        model = self._compiled
        for x, u in self._joint_draws(min(self._n_joint_draws, _STATES_AT_MODES)):
            if model.space.skew:
                u = conditional_modes(model, x, model.correlated, u, reweighted=False)
            elif model.space.q:
                density = model.density(x, model.equations.joint, model.tails(x), with_slopes=False)
                u = find_modes(density, model.rows, model.spherical(x, self._b), _MODE_TOLERANCE).u
            yield Evidence(model, x, u)

    @cached_property
    def _subject_moments(self) -> Array:
        return self._averaged(lambda state: moments_in(state, state.weights))

    @cached_property
    def _effect_draws(self) -> Array:
        """(draws, effects)"""
        return np.concatenate(self._run.draws.effects(self._compiled))

    @cached_property
    def _b(self) -> Array:
        return np.asarray(self._effect_draws.mean(axis=0))

    @cached_property
    def _evidence(self) -> Evidence:
        x = self._centre()
        return Evidence(self._compiled, x, self._compiled.spherical(x, self._b))

    def _effect_covariances(self) -> list[Array]:
        parts = np.split(self._effect_draws - self._b, self._compiled.rows.effect_start[1:-1], axis=1)
        return [part.T @ part / max(len(part) - 1, 1) for part in parts]

    @cached_property
    def _effect_sd(self) -> Array:
        return np.asarray(self._effect_draws.std(axis=0, ddof=int(self._n_joint_draws > 1)))

    def _effect_spread(self, alpha: float) -> tuple[Array, Array, Array]:
        tail = require_alpha(alpha) / 2
        lower, upper = np.quantile(self._effect_draws, [tail, 1 - tail], axis=0)
        return self._effect_sd, lower, upper

    def ranef_sd(self, level: int | str | None = None) -> Any:
        """The posterior standard deviations of the random effects, laid out as in `ranef`.

        Parameters
        ----------
        level : int or str, optional
            As in `ranef`.
        """
        levels = self._compiled.design.levels
        if level is None and len(levels) > 1:
            return {grouping.name: self.ranef_sd(grouping.name) for grouping in levels}
        return effects_frame(self._compiled, self._effect_sd, self._effect_level(level))
