"""What a population analysis reports: the objective function value, the variability in per cent, and residuals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nlmixed import limits
from nlmixed.core.space import Array
from nlmixed.design.design import EffectBlock
from nlmixed.errors import ModelError, Seed, UnsupportedError, require_count, require_draws, require_seed
from nlmixed.formula.expression import ONE
from nlmixed.formula.log_scale import is_logarithm
from nlmixed.formula.syntax import label
from nlmixed.prediction import decorrelated, simulation
from nlmixed.prediction.targets import fitted_target
from nlmixed.results.diagnostics import DiagnosticMethods, Diagnostics
from nlmixed.results.labelling import table_by_row
from nlmixed.results.report import Table
from nlmixed.structures.covariance import PdIdent
from nlmixed.structures.family import Gaussian

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("DV", "PRED", "IPRED", "IWRES", "CWRES", "NPDE")
_LARGEST_EXPONENT = 700  # whose exp is still finite
_DRAWS_BY_RESPONSE = 3  # of a subject: with fewer, the draws' covariance is too near singular to decorrelate by


class GoodnessMethods(DiagnosticMethods):
    def _goodness_of_fit(self, n_sim: int, seed: Seed) -> Array:
        """(entries, columns)."""
        model = self._compiled
        rows = model.rows
        model.require_subjects("residual_table", "Use `residuals`.")
        if not model.equations.is_gaussian or model.spec.tails.is_heavy:
            raise UnsupportedError("CWRES and NPDE need normal errors that are not censored. Use `residuals`.")
        size = rows.layout.most_entries
        if size > limits.DENSE_BLOCK:
            raise ModelError(f"A subject has {size:,} responses, and a dense matrix may have {limits.DENSE_BLOCK:,}.")
        n_sim = require_count("n_sim", n_sim, max(_DRAWS_BY_RESPONSE * size, 100))
        require_draws(n_sim, rows.n, "n_sim")
        rng = np.random.default_rng(require_seed(seed))
        draws = np.column_stack([simulation.simulate(model, state.x, rng) for state in self._states(n_sim)])
        if (lost := np.flatnonzero(~np.isfinite(draws).all(axis=1))).size:
            raise ModelError(
                f"NPDE cannot be computed: the curve is undefined in {rows.rows_text(lost)} at some draws of the "
                "random effects. Write a parameter that must be positive as exp(...)."
            )
        y = rows.values(model.equations.y)
        predictions = [y - self._residuals("response", level) for level in (0, None)]
        conditional = self._averaged(decorrelated.conditional_weighted, self._states_at_modes())
        weighted = [self._residuals("pearson"), conditional]
        return np.column_stack([y, *predictions, *weighted, decorrelated.normalised_errors(rows, y, draws)])

    def residual_table(self, n_sim: int = 1000, *, seed: Seed = 0) -> pd.DataFrame:
        """The predictions and residuals of each row used, under NONMEM's names.

        Parameters
        ----------
        n_sim, seed : int
            For the data sets from which NPDE is found.

        Returns
        -------
        DataFrame
            On the caller's index: the response `DV`, the predictions `PRED` and `IPRED` without and with the random
            effects, the individual and the conditional weighted residuals `IWRES` and `CWRES`, and the normalised
            prediction distribution errors `NPDE`. They stand under the outcome's name if there are several.
        """
        model = self._compiled
        return table_by_row(model, fitted_target(model, 0), self._goodness_of_fit(n_sim, seed), _COLUMNS)

    def plot_gof(self, x: str | None = None, *, n_sim: int = 1000, seed: Seed = 0, fig: Figure | None = None) -> Figure:
        """The usual goodness-of-fit panel of `residual_table`, with six plots for each outcome.

        Parameters
        ----------
        x : str, optional
            A column to plot the residuals along. The default is the model's time.
        n_sim, seed : int
            As in `residual_table`.
        fig : Figure or SubFigure, optional
            To draw in.
        """
        from nlmixed.plots import axis, goodness

        model = self._compiled
        along = axis.main_covariate(model, x)
        figure: Figure = goodness.plot_gof(
            model, pd.DataFrame(self._goodness_of_fit(n_sim, seed), None, _COLUMNS), along, fig
        )
        return figure


class PopulationResults(GoodnessMethods, Diagnostics):
    @property
    def ofv(self) -> float:
        """NONMEM's objective function value: -2 `llf`, less log(2 pi) for each normal response that is not censored."""
        model = self._compiled
        if self.reml or not model.spec.tails.is_normal:
            raise UnsupportedError("The objective function value is for normal tails and no REML. Use -2 * llf.")
        is_normal = np.array([isinstance(family, Gaussian) for family in model.equations.families])
        has_density = is_normal[model.rows.outcome] & (model.rows.values(model.equations.is_censored) == 0)
        return float(-2 * self.llf - math.log(2 * math.pi) * np.count_nonzero(has_density))

    @property
    def _is_population_analysis(self) -> bool:
        spec = self._compiled.spec
        has_events = spec.timeline is not None and spec.timeline.events is not None
        return (has_events or self._estimate.traits.is_nonmem) and spec.tails.is_normal and not self.reml

    def _population_facts(self) -> list[tuple[str, str]]:
        is_shown = self._is_population_analysis and self._estimate.traits.maximises and math.isfinite(self.llf)
        return [("Objective (OFV)", f"{self.ofv:.3f}")] if is_shown else []

    def _population_tables(self) -> list[Table]:
        if not self._is_population_analysis:
            return []
        rows = [
            [name, *("" if math.isnan(v) else f"{v:z.1f}" for v in values)] for name, *values in self._variability()
        ]
        return [Table("Variability", ["CV%", "Shrinkage%"], rows)]

    def _variability(self) -> Iterator[tuple[str, float, float]]:
        """The CV of a log-normal effect, and how far the sd of an effect's modes falls short of its own."""
        model = self._compiled
        curves = [outcome.curve for outcome in model.spec.outcomes]
        sds = np.linalg.norm(model.space.factor(self._estimate.x), axis=2)
        for covariance in model.space.covariances:
            block = next(block for block in model.design.blocks if block.span == covariance.span)
            occasions = _occasions(block)
            first_of_level = model.design.spans[block.level].start
            for k, effect in enumerate(block.effects[:1] if occasions else block.effects, block.first):
                sd = sds[covariance.strata[0], k]
                cv = shrinkage = math.nan
                if (occasions or effect.column is ONE) and is_logarithm(effect.parameter, curves):
                    cv = 100 * math.sqrt(math.expm1(min(sd**2, _LARGEST_EXPONENT)))
                if not occasions and not block.by and sd > 0:
                    modes = self._b[model.rows.places[block.level][:, k - first_of_level]]
                    shrinkage = 100 * (1 - np.std(modes, ddof=1) / sd)
                name = f"{effect.parameter} | {occasions}" if occasions else f"{effect.name} | {covariance.group}"
                yield name, cv, shrinkage


def _occasions(block: EffectBlock) -> str:
    """Their name, if the block has one effect for each occasion and one variance."""
    part, *others = block.spec.parts
    terms = part.terms
    if others or terms.intercept or len(terms.terms) != 1 or not isinstance(block.spec.pattern, PdIdent):
        return ""
    is_factor = all(node.is_call("factor") for node in terms.variables)
    return ":".join(label(node.args[0]) for node in terms.variables) if is_factor else ""
