"""Data sets drawn from a fit or a posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import (
    DataError,
    DataWarning,
    Seed,
    require_choice,
    require_count,
    require_draws,
    require_seed,
    warn,
)
from nlmixed.prediction import bands, simulation, undefined
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.forecast import correlated_rows
from nlmixed.prediction.targets import UNSEEN, Target, fitted_target, new_target, read_kept
from nlmixed.results.common import CommonResults
from nlmixed.results.labelling import table_by_row


class Replicate(NamedTuple):
    state: Evidence  # that it was drawn from
    b: Array
    y: Array  # by entry


def _with_categories(model: CompiledModel, draws: pd.DataFrame) -> pd.DataFrame:
    """With the labels of ordered categories in place of their scores, unless they are those numbers."""
    for name, response in zip(model.spec.outcome_names, model.design.responses, strict=True):
        if list(response.categories) != response.scores:
            for column in [column for column in draws if draws.columns.nlevels == 1 or column[0] == name]:
                codes = draws[column].fillna(0).to_numpy(int) - 1
                draws[column] = pd.Categorical.from_codes(codes, pd.Index(response.categories), ordered=True)
    return draws


class SimulationMethods(CommonResults):
    def _replicates(self, count: int, target: Target, trials: Array, rng: np.random.Generator) -> Iterator[Replicate]:
        """The target's known groups keep their effects, and its known subjects their weights' distribution."""
        model = self._compiled
        rows = target.rows
        over = correlated_rows(model, rows)
        last = None
        for state in self._states(count):
            if state is not last:
                kept = target.carried(state.b)
                weights = state.weights.of(target.subjects)
                last = state
            error_weight, effect_weight = weights.draw(rng)
            b = np.where(target.source < 0, simulation.draw_effects(model, state.x, rows, effect_weight, rng), kept)
            yield Replicate(state, b, simulation.draw_response(model, state.x, b, error_weight, rng, over, trials))

    def simulate(
        self,
        n_sim: int = 1,
        new: Any = None,
        level: int | str = 0,
        *,
        unseen: str = "raise",
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw responses from the fitted model, with its tails, families, correlation and variance functions.

        A posterior takes each data set's parameters, and any effects that are kept, from another of its draws.

        Parameters
        ----------
        n_sim : int
            The number of data sets.
        new : DataFrame, optional
            A design, with its group columns. The default is the rows of the fit.
        level : int or str
            How many levels of random effects keep their estimates. By default all are drawn anew.
        unseen : {"raise", "population", "nan"}
            What to do with a new group at such a level. "population" draws its random effects.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A column for each data set, under its outcome's name if there are several. Values are on the scale of
            the formula's left side, and binomial ones are proportions. They are cut off at the limits of
            censored(...), but not at the times of Surv(...). Ordered categories have their labels.
        """
        model = self._compiled
        n_sim = require_count("n_sim", n_sim)
        require_choice("unseen", unseen, UNSEEN)
        level, left_out = read_kept(model, level)
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(require_seed(seed))
        if new is None:
            target = fitted_target(model, level, left_out)
        else:
            target = new_target(model, new, level, unseen, with_errors=True, left_out=left_out)
        rows = target.rows
        if (trials := bands.trials_of(model, rows)) is None:
            raise DataError("The new data do not give the binomial's number of trials. Add the columns in cbind().")
        require_draws(n_sim, max(rows.n, target.rows.table.size * rows.n_outcomes), "n_sim")
        draws = np.empty((n_sim, rows.n))
        for draw, replicate in zip(draws, self._replicates(n_sim, target, trials, rng), strict=True):
            draw[:] = replicate.y
        if (is_lost := ~np.isfinite(draws) & np.isfinite(trials)).any():
            warn(
                f"{is_lost.sum():,} simulated values, in {rows.rows_text(np.nonzero(is_lost)[1])}, are not finite: "
                f"{undefined.AT_DRAWS}.",
                DataWarning,
            )
        return _with_categories(model, table_by_row(model, target, draws.T, range(n_sim)))
