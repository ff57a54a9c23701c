"""The states of differential equations, predicted and simulated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.errors import (
    DataWarning,
    ModelError,
    Seed,
    require_count,
    require_draws,
    require_flag,
    require_seed,
    warn,
)
from nlmixed.estimation.checks.solver_failure import solver_failure
from nlmixed.formula.expression import Expr, leaves, parameter, substitute
from nlmixed.formula.parser import parse
from nlmixed.prediction import simulation
from nlmixed.prediction.targets import Target, chosen_target, fitted_target, new_target, read_level
from nlmixed.prediction.weights import Weights
from nlmixed.results.predictions import CurveMethods, Predictions
from nlmixed.specification.differential import Timeline

What = str | Sequence[str] | None


class StateMethods(CurveMethods):
    @property
    def _timeline(self) -> Timeline:
        if self._compiled.spec.timeline is None:
            raise ModelError("This model has no `ode`, and so no states. Use `predict` or `simulate`.")
        return self._compiled.spec.timeline

    def _quantities(self, what: What, level: int) -> dict[str, Expr]:
        model = self._compiled
        timeline = self._timeline
        translator = model.spec.translator.with_parameters(model.spec.parameters)
        translator.states = timeline.states
        texts = [] if what is None else [what] if isinstance(what, str) else list(what)
        if what is not None and not (texts and all(isinstance(text, str) for text in texts)):
            raise ModelError("`what` must be an expression or a list of them, as in ['depot', 'central / V'].")
        states = dict(zip(timeline.states, timeline.solutions, strict=False))
        found = {text: states[text] if text in states else translator(parse(text, "what")) for text in texts} or states
        values = {parameter(name): value for name, value in model.equations.parameters(level).items()}
        found = {text: substitute(substitute(node, timeline.solutions), values) for text, node in found.items()}
        if leaves(found.values(), "variable"):
            raise ModelError("`what` can read tad() and podo() only as the model itself does.")
        return found

    def predict_states(
        self, new: Any = None, level: int | str | None = None, *, what: What = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """The states of the differential equations, or any expressions in them.

        Parameters
        ----------
        new, level, unseen
            As in `predict`.
        what : str or list of str, optional
            Expressions in the states, the parameters, the columns and the names in `define`. The default is each state.

        Returns
        -------
        DataFrame
            A column for each, on the index of `new`.
        """
        model = self._compiled
        quantities = self._quantities(what, read_level(model, level))
        target = chosen_target(model, new, level, "mean", unseen)
        b = target.carried(self._b)
        values = self._values_at(target, list(quantities.values())).T
        if np.isnan(values).any() and (
            failure := solver_failure(model, self._evidence.x, b, target.rows, len(target.nodes))
        ):
            warn(f"Some states are NaN: {failure}.", DataWarning)
        return pd.DataFrame(_by_visit(target, values), target.index, list(quantities))

    def simulate_states(
        self, n_sim: int = 1, new: Any = None, *, what: What = None, uncertainty: bool = False, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw the states of new subjects, as under a new regimen. For responses with their errors use `simulate`.

        Parameters
        ----------
        n_sim : int
            The number of draws. In each, every subject has new random effects.
        new : DataFrame, optional
            The doses and the times, with the group columns. The default is the rows of the fit.
        what : str or list of str, optional
            As in `predict_states`.
        uncertainty : bool
            Also draw the parameters for each: from a posterior, or the normal approximation to a fit's estimates.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A column for each draw, under the name of its state or expression.
        """
        model = self._compiled
        quantities = self._quantities(what, len(model.design.levels))
        n_sim = require_count("n_sim", n_sim)
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(require_seed(seed))
        target = fitted_target(model, 0) if new is None else new_target(model, new, 0, with_errors=True)
        rows = target.rows
        require_draws(n_sim, max(rows.n, rows.table.size) * len(quantities), "n_sim")
        points = np.tile(self._evidence.x, (n_sim, 1))
        if require_flag("uncertainty", uncertainty):
            points = self._uncertain_points(n_sim, rng)
        outputs = list(quantities.values())
        draws = np.empty((rows.n, len(outputs), n_sim))
        for k, x in enumerate(points):
            _, weight = Weights.prior(model, x, rows.grouping.n_subjects).draw(rng)
            b = simulation.draw_effects(model, x, rows, weight, rng)
            draws[..., k] = rows.evaluate(outputs, x, b, by_entry=True)
        if (is_lost := ~np.isfinite(draws).all(axis=(0, 1))).any():
            warn(
                f"In {is_lost.sum():,} of the draws some values are not finite: the model is undefined there.",
                DataWarning,
            )
        columns = pd.MultiIndex.from_product([list(quantities), range(n_sim)])
        return pd.DataFrame(_by_visit(target, draws.reshape(rows.n, -1)), target.index, columns)

    def _uncertain_points(self, n: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class StateResults(StateMethods, Predictions):
    def _uncertain_points(self, n: int, rng: np.random.Generator) -> Array:
        """Draws of x, whose variances stay positive since it holds their roots or logarithms."""
        covariance = self._usable_covariance
        if not np.isfinite(covariance).all():
            raise ModelError("This fit has no standard errors for its fixed effects. Leave `uncertainty` out.")
        sd = np.sqrt(covariance.diagonal())
        unit = np.where(sd > 0, sd, 1)
        moves = rng.multivariate_normal(np.zeros(len(sd)), covariance / np.outer(unit, unit), n, method="eigh") * sd
        return np.array([self._compiled.space.clipped(x) for x in self._x + moves])


def _by_visit(target: Target, values: Array) -> Array:
    """From entries to the reported rows. A row's outcomes share its states."""
    rows = target.rows
    out = np.full((rows.table.size, values.shape[1]), np.nan)
    out[rows.visit[~target.is_blanked]] = values[~target.is_blanked]
    return np.asarray(out[target.positions])
