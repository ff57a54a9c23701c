"""The estimated random effects."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.labelled import effects_frame
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import ModelError, listing
from nlmixed.inference import wald
from nlmixed.prediction import skewed
from nlmixed.prediction.covariance import effect_covariances
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.joint_censoring import fitted_evidence
from nlmixed.prediction.layout import new_loadings, subject_of_effect
from nlmixed.prediction.residuals import shrunken_errors
from nlmixed.prediction.targets import read_level
from nlmixed.results.base import ResultsBase
from nlmixed.results.common import CommonResults

_SKEWED_DRAWS = 4000  # for the ends of an interval, whose error is then about 4% of a standard deviation


class EffectMethods(CommonResults):
    def _effect_covariances(self) -> list[Array]:
        """By subject."""
        raise NotImplementedError

    def _effect_spread(self, alpha: float) -> tuple[Array, Array, Array]:
        """By effect: its standard deviation, and the ends of its interval."""
        raise NotImplementedError

    def _effect_level(self, level: Any) -> int:
        """The number, from 0, of a level that has random effects."""
        if not self._compiled.design.levels:
            raise ModelError("This model has no random effects. Its coefficients are in `fe_params`.")
        if self._compiled.is_crossed and level != 0:
            return self._crossed_level(level)
        if not (count := read_level(self._compiled, level)):
            raise ModelError(
                "Level 0 is the population, which has no random effects. Its coefficients are `fe_params`."
            )
        return count - 1

    def _crossed_level(self, level: Any) -> int:
        names = [grouping.name for grouping in self._compiled.design.levels]
        if level is None and len(names) == 1:
            return 0
        if level in range(1, len(names) + 1):
            return int(level) - 1
        if level not in names:
            raise ModelError(
                f"The groups are crossed, so name one of them as the `level`: {listing(names, len(names))}."
            )
        return names.index(level)

    def _by_crossed_group(self, describe: Callable[[Index, list[str]], Any]) -> dict[Hashable, Any]:
        """Under each level's name and group's label: what `describe` makes of its effects' places and names."""
        model = self._compiled
        return {
            (level.name, label): describe(places, [effect.name for effect in model.design.effects_of(k)])
            for k, level in enumerate(model.design.levels)
            for label, places in zip(model.rows.grouping.index(k), model.rows.places[k], strict=True)
        }

    @cached_property
    def _effect_labels(self) -> pd.Index:
        """A name for each effect that is unique within its subject."""
        rows = self._compiled.rows
        labels = np.empty(rows.n_effects, object)
        for k, level in enumerate(self._compiled.design.levels):
            names = [effect.name for effect in self._compiled.design.effects_of(k)]
            groups = ["/".join(map(str, label[1:])) for label in rows.grouping.index(k)] if k else []
            labels[rows.places[k]] = [[f"{level.name}[{g}].{name}" for name in names] for g in groups] if k else names
        return pd.Index(labels)

    @cached_property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """Each subject's random effects as `ranef` has them, those of its inner groups included.

        Crossed groups have no subjects, and each group stands under its level's name and its label.
        """
        if self._compiled.is_crossed:
            return self._by_crossed_group(lambda places, names: pd.Series(self._b[places], names))
        rows = self._compiled.rows
        spans = map(slice, rows.effect_start[:-1], rows.effect_start[1:]) if rows.n_effects else []
        return {
            subject: pd.Series(self._b[span], self._effect_labels[span], copy=True)
            for subject, span in zip(rows.grouping.index(), spans, strict=False)
        }

    @cached_property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of each subject's `random_effects`, given its data, and for a fit its estimates."""
        if self._compiled.is_crossed:
            noise = self._evidence.spread.by_noise
            return self._by_crossed_group(lambda at, names: pd.DataFrame(noise[at] @ noise[at].T, names, names))
        matrices = self._effect_covariances() if self.random_effects else []
        return {
            subject: pd.DataFrame(matrix, effects.index, effects.index)
            for (subject, effects), matrix in zip(self.random_effects.items(), matrices, strict=True)
        }

    def ranef(self, level: int | str | None = None, *, standard: bool = False) -> Any:
        """The random effects, with a row for each group: a fit's conditional modes, or a posterior's means.

        A fit's skewed effects are their conditional means.

        Parameters
        ----------
        level : int or str, optional
            A level of grouping, by its name or its number from 1 for the outermost.
        standard : bool
            Divide each effect by its estimated standard deviation.

        Returns
        -------
        DataFrame or dict
            With several levels and no `level`, a dict of frames by the levels' names.
        """
        levels = self._compiled.design.levels
        if level is None and len(levels) > 1:
            return {grouping.name: self.ranef(k, standard=standard) for k, grouping in enumerate(levels, 1)}
        b = _standard(self._evidence, self._b) if standard else self._b
        return effects_frame(self._compiled, b, self._effect_level(level))

    def coef(self, level: int | str | None = None) -> pd.DataFrame:
        """Each group's coefficients: the fixed effects plus its random effects and those of the groups around it.

        Parameters
        ----------
        level : int or str, optional
            A level of grouping. The default is the innermost. A crossed one must be named, and adds only its own.
        """
        model = self._compiled
        last = self._effect_level(level)
        grouping = model.rows.grouping
        fixed = model.design.fixed
        columns = {
            c.name: np.full(grouping.counts[last], value) for c, value in zip(fixed, self._evidence.x, strict=False)
        }
        partner = {(c.parameter, id(c.column)): c.name for c in fixed}
        for k in [last] if model.is_crossed else range(last + 1):
            values = self._b[model.rows.places[k]][slice(None) if k == last else grouping.ancestors(k, last)]
            for effect, by_group in zip(self._compiled.design.effects_of(k), values.T, strict=True):
                name = partner.get((effect.parameter, id(effect.column)), effect.name)
                columns[name] = columns.get(name, 0) + by_group
        return pd.DataFrame(columns, grouping.index(last))

    def ranef_table(self, level: int | str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The random effects of one level in long form, with conditional standard deviations and intervals.

        Parameters
        ----------
        level : int or str, optional
            A level of grouping. The default is the innermost.
        alpha : float
            The intervals have the coverage 1 - `alpha`. Those of a fit take its parameters as known.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower` and `upper`, by effect and group.
        """
        k = self._effect_level(level)
        sd, lower, upper = self._effect_spread(alpha)
        columns = {"estimate": self._b, "sd": sd, "lower": lower, "upper": upper}
        stacked = {
            name: pd.concat(dict(effects_frame(self._compiled, v, k).items()), names=["effect"])
            for name, v in columns.items()
        }
        return pd.DataFrame(stacked)

    def shrinkage(self) -> pd.Series:
        """One less the ratio of the estimates' spread to the fitted standard deviation.

        There is a value for each random effect and for each outcome's residuals. Above about 0.3 the data say
        little about single subjects, and plots of their estimates mislead. With heavy tails each subject's
        estimates are scaled by its weight first. A censored outcome, or one that has no single mean and variance, is
        judged by its quantile residuals.
        """
        model = self._compiled
        rows = model.rows
        found: dict[str, pd.Series] = {}
        scaled, errors = np.split(self._averaged(self._standardised), [rows.n_effects])
        for k, level in enumerate(model.design.levels):
            observed = effects_frame(model, scaled, k)[rows.grouping.sizes(k) > 0]
            found |= {f"{name} | {level.name}": values for name, values in observed.items()}
        for k, name in enumerate(model.spec.outcome_names if rows.n_outcomes > 1 else ["Residual"]):
            found[name] = pd.Series(errors[rows.outcome == k])
        return pd.Series({name: 1 - values.std() for name, values in found.items()}, name="shrinkage")

    def _standardised(self, state: Evidence) -> Array:
        """The effects and then the errors, over their standard deviations given their subject's weights."""
        rows = state.rows
        weights = state.weights
        b = state.b + skewed.mean_from_location(state.model, state.x, rows) if state.model.space.skew else state.b
        effects = _standard(state, b) * np.sqrt(weights.effects.mean())[subject_of_effect(rows)]
        errors = shrunken_errors(state, weights.errors.mean())
        return np.concatenate([effects, errors])


def _standard(state: Evidence, b: Array) -> Array:
    sd = np.linalg.norm(new_loadings(state.model, state.x, state.rows), axis=1)
    return b / np.where(sd > 0, sd, np.nan)


class RandomEffects(ResultsBase, EffectMethods):
    @cached_property
    def _b(self) -> Array:
        return self._compiled.effects(self._estimate.x, self._estimate.u)

    @cached_property
    def _evidence(self) -> Evidence:
        return fitted_evidence(self._compiled, self._x, self._estimate.u)

    def _states(self, count: int | None = None) -> Iterable[Evidence]:
        return repeat(self._evidence, count or 1)

    def _effect_covariances(self) -> list[Array]:
        return effect_covariances(self._evidence)

    def _effect_spread(self, alpha: float) -> tuple[Array, Array, Array]:
        evidence = self._evidence
        inflation = evidence.inflation()[subject_of_effect(evidence.rows)]
        sd = np.linalg.norm(evidence.spread.by_noise, axis=1) * np.sqrt(inflation)
        half = wald.quantile(alpha, np.inf) * sd
        if self._compiled.space.skew:
            u = skewed.conditional_draws(self._compiled, self._x, evidence.u, evidence.over, _SKEWED_DRAWS, 0)
            lower, upper = self._b + np.quantile(evidence.moves_at(u), [alpha / 2, 1 - alpha / 2], axis=0)
            return sd, lower, upper
        return sd, self._b - half, self._b + half
